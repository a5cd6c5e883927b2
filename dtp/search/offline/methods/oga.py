"""The orthogonal genetic algorithm: Zhang, Jiao, Chen & Li (2012)."""

from collections.abc import Callable
from functools import cache
from typing import Annotated

import numpy as np
from pydantic import Field

from dtp.base.arrays import Bools, Floats
from dtp.base.validation import Count, Fraction, Model
from dtp.search.offline.budget import Run

_MOST_FACTORS = 1023


@cache
def orthogonal_array(factors: int) -> Bools:
    """Return the smallest two-level array with enough columns. True is the second level."""
    order = factors.bit_length()
    digits = np.arange(1 << order)[:, None] >> np.arange(order) & 1
    return digits[:, ::-1] @ digits[1 : factors + 1].T % 2 > 0


def main_effects(levels: Bools, costs: Floats) -> tuple[Floats, Floats]:
    """Return, for each factor, the summed cost of the experiments at its first and its second
    level."""
    return costs @ ~levels, costs @ levels


def orthogonal_crossover(first: Bools, second: Bools, cost: Callable[[Bools], Floats]) -> Bools:
    """Take each gene from the parent whose level of it did better in a matrix experiment.

    Past 1023 genes, neighbours share a factor, as the experiment grows with its square.
    """
    factors = min(len(first), _MOST_FACTORS)
    levels = orthogonal_array(factors)[:, np.arange(len(first)) * factors // len(first)]
    costs = np.nan_to_num(cost(np.where(levels, second, first)), posinf=0)
    at_first, at_second = main_effects(levels, costs)
    return np.where(at_first <= at_second, first, second)


class Oga(Model):
    """The orthogonal genetic algorithm (Zhang et al. 2012).

    `population` is NP, `crossover_rate` Pc and `mutation_rate` Pm. It runs for so many
    `generations` when no budget is given.

    >>> from dtp.search.methods import Oga
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.thin(spec, algorithm=Oga(generations=2))
    """

    population: Annotated[Count, Field(ge=2)] = 50
    generations: Count = 50
    crossover_rate: Fraction = 0.3
    mutation_rate: Fraction = 0.1

    def __call__(self, run: Run) -> None:
        rng = run.rng
        sets = run.random_sets(self.population)
        costs = run.evaluate(sets)

        def experiment(rows: Bools) -> Floats:
            return run.evaluate(run.repair(rows))

        for _ in run.generations(self.generations):
            pool = list(sets)
            for _ in range(rng.binomial(self.population, self.crossover_rate)):
                if not run.done:
                    first, second = rng.choice(sets, 2, replace=False)
                    pool.append(orthogonal_crossover(first, second, experiment))
            mutants = rng.choice(pool, rng.binomial(len(pool), self.mutation_rate))
            for mutant in mutants:
                mutant[rng.choice(run.genes, min(2, run.genes), replace=False)] ^= True
            new = run.repair(np.array([*pool[len(sets) :], *mutants], bool))
            sets = np.vstack([sets, new])
            costs = np.concatenate([costs, run.evaluate(new)])
            best = np.argsort(costs, kind="stable")[: self.population]
            sets = sets[best]
            costs = costs[best]


METHODS = {"oga": Oga()}
