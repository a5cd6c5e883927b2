"""Binary differential evolution, the baseline of Zhang et al. (2010): real genes, quantised."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from dtp.base.arrays import Bools, Floats
from dtp.base.validation import Count, Fraction, Model, Positive
from dtp.search.evolution import binomial_crossover, distinct_others, keep_better
from dtp.search.offline.budget import Run


def quantise(reals: Floats, bits: int) -> Bools:
    """Return each real in [0, 1] as a whole number of `bits` bits, highest first."""
    codes = np.minimum(reals * 2**bits, 2**bits - 1).astype(np.int64)
    return (codes[..., None] >> np.arange(bits - 1, -1, -1) & 1 > 0).reshape(len(reals), -1)


class BinaryDe(Model):
    """Differential evolution on real numbers that encode the switches (Zhang et al. 2010).

    `population` is NP, `scale_factor` F and `crossover_rate` CR. Each number holds so many `bits`.
    It runs for so many `generations` when no budget is given.

    >>> from dtp.search.methods import BinaryDe
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.thin(spec, algorithm=BinaryDe(generations=5))
    """

    population: Annotated[Count, Field(ge=4)] = 50
    generations: Count = 300
    scale_factor: Positive = 0.1
    crossover_rate: Fraction = 0.9
    bits: Annotated[Count, Field(le=30)] | None = None
    """The number of bits for each real.

    Default: 6 if that divides the genes, else 5, as in the paper's two cases.
    """

    def __call__(self, run: Run) -> None:
        bits = self.bits or (5 if run.genes % 6 else 6)

        def cost(reals: Floats) -> Floats:
            return run.evaluate(run.repair(quantise(reals, bits)[:, : run.genes]))

        members = run.rng.random((self.population, math.ceil(run.genes / bits)))
        costs = cost(members)
        for _ in run.generations(self.generations):
            base, first, second = members[distinct_others(run.rng, self.population, 3)]
            mutants = np.clip(base + self.scale_factor * (first - second), 0, 1)
            trials = binomial_crossover(run.rng, members, mutants, self.crossover_rate)
            keep_better(members, costs, trials, cost(trials))


METHODS = {"binary-de": BinaryDe()}
