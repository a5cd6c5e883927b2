"""Boolean differential evolution: Zhang, Jiao, Weng & Zhang (2010)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from dtp.base.arrays import Bools
from dtp.base.validation import Count, Fraction, Model
from dtp.search.evolution import binomial_crossover, distinct_others, keep_better
from dtp.search.offline.budget import Run


def boolean_mutant(best: Bools, first: Bools, second: Bools, factor: Bools) -> Bools:
    """Return best OR (F AND (first XOR second)).

    That only turns bits on; crossover turns them off.
    """
    return best | (factor & (first ^ second))


class BooleanDe(Model):
    """Boolean differential evolution (Zhang et al. 2010).

    `population` is NP, and `crossover_rate` CR. It runs for so many `generations` when no budget is
    given.

    >>> from dtp.search.methods import BooleanDe
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.thin(spec, algorithm=BooleanDe(generations=5))
    """

    population: Annotated[Count, Field(ge=3)] = 50
    generations: Count = 300
    crossover_rate: Fraction = 0.2

    def __call__(self, run: Run) -> None:
        sets = run.random_sets(self.population)
        costs = run.evaluate(sets)
        for _ in run.generations(self.generations):
            first, second = sets[distinct_others(run.rng, self.population, 2)]
            factor = run.rng.random(sets.shape) < 0.5
            mutants = boolean_mutant(sets[np.argmin(costs)], first, second, factor)
            trials = run.repair(binomial_crossover(run.rng, sets, mutants, self.crossover_rate))
            keep_better(sets, costs, trials, run.evaluate(trials))


METHODS = {"bde": BooleanDe()}
