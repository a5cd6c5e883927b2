"""Differential evolution over real numbers, and the improved form of Li, Xu, Shi, Zhang & Lv."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from dtp.base.arrays import Floats
from dtp.base.validation import Count, Fraction, Model, Positive
from dtp.search.evolution import binomial_crossover, distinct_others, keep_better


class Minimum(NamedTuple):
    point: Floats
    costs: list[float]
    """The lowest after each iteration."""


class De(Model):
    """Differential evolution of weights (Li et al.).

    `population` is NP, `scale_factor` F and `crossover_rate` CR. It runs for up to so many
    `iterations`.

    >>> from dtp.search.methods import De
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.synthesise(spec, algorithm=De(iterations=5))
    """

    population: Annotated[Count, Field(ge=4, le=2000)] = 40
    iterations: Count = 400
    scale_factor: Positive = 0.6
    crossover_rate: Fraction = 0.8

    def mutants(self, members: Floats, costs: Floats, rng: np.random.Generator) -> Floats:
        base, first, second = members[distinct_others(rng, len(members), 3)]
        return base + self.scale_factor * (first - second)

    def minimise(
        self, cost: Callable[[Floats], Floats], low: Floats, high: Floats, rng: np.random.Generator
    ) -> Minimum:
        """Minimise `cost`, which takes a row for each member.

        The search ends early at a cost of 0.
        """
        return deque(self.steps(cost, low, high, rng), maxlen=1)[0]

    def steps(
        self, cost: Callable[[Floats], Floats], low: Floats, high: Floats, rng: np.random.Generator
    ) -> Iterator[Minimum]:
        members = rng.uniform(low, high, (self.population, len(low)))
        costs = cost(members)
        history = [float(costs.min())]
        yield Minimum(members[np.argmin(costs)].copy(), history)
        while len(history) <= self.iterations and history[-1] != 0:
            mutants = self.mutants(members, costs, rng)
            inside = np.clip(mutants, low, high)  # one that leaves goes half way to the bound
            mutants = np.where(mutants == inside, mutants, (members + inside) / 2)
            trials = binomial_crossover(rng, members, mutants, self.crossover_rate)
            keep_better(members, costs, trials, cost(trials))
            history.append(float(costs.min()))
            yield Minimum(members[np.argmin(costs)].copy(), history)


class Ide(De):
    """Improved differential evolution: the difference vector points to the second-best member.

    Its settings are those of `De`.

    >>> from dtp.search.methods import Ide
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.synthesise(spec, algorithm=Ide(iterations=5))
    """

    def mutants(self, members: Floats, costs: Floats, rng: np.random.Generator) -> Floats:
        base, other = members[distinct_others(rng, len(members), 2)]
        return base + self.scale_factor * (members[np.argsort(costs)[1]] - other)
