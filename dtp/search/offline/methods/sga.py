"""The simple genetic algorithm of Jain & Mani (2012), and their TSGA, which adds zoning."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dtp.base.arrays import Floats, Ints
from dtp.base.validation import Count, Fraction, Model
from dtp.search.evolution import one_point_crossover
from dtp.search.offline.budget import Run
from dtp.search.offline.zoning import zone_fills


def rank_weights(survivors: int) -> Floats:
    """Return the roulette's chances, which fall in equal steps from the best survivor down."""
    return np.arange(survivors, 0, -1) / (survivors * (survivors + 1) / 2)


class Sga(Model):
    """The simple genetic algorithm (Jain & Mani 2012).

    Of a `population`, it keeps the better half, refills by one-point crossover with parents from
    its `selection`, and flips each gene with the chance `mutation_rate`. At first the fraction
    `thinning_factor` is off. It runs for so many `generations` when no budget is given.

    >>> from dtp.search.methods import Sga
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.thin(spec, algorithm=Sga(generations=5))
    """

    population: Annotated[Count, Field(ge=4)] = 20
    generations: Count = 300
    mutation_rate: Fraction = 0.02
    selection: Literal["roulette", "tournament"] = "roulette"
    thinning_factor: Fraction = 0.2
    """The fraction that starts off, as far as the spec's `active` allows."""

    def _fills(self, run: Run, fill: float) -> float | Floats:
        return fill

    def _parents(self, run: Run, survivors: int, pairs: int) -> Ints:
        if self.selection == "tournament":
            return run.rng.integers(survivors, size=(2, pairs, 2)).min(axis=2)
        return run.rng.choice(survivors, (2, pairs), p=rank_weights(survivors))

    def __call__(self, run: Run) -> None:
        genes = run.problem.genes
        total = genes.sizes.sum()
        fill = np.clip(1 - self.thinning_factor, genes.fewest / total, genes.most / total)
        sets = run.random_sets(self.population, self._fills(run, fill))
        costs = run.evaluate(sets)
        survivors = self.population // 2
        pairs = (self.population - survivors + 1) // 2
        for _ in run.generations(self.generations):
            order = np.argsort(costs, kind="stable")
            kept = sets[order[:survivors]]
            mothers, fathers = kept[self._parents(run, survivors, pairs)]
            cuts = run.rng.integers(1, max(run.genes, 2), pairs)
            sets = np.vstack([kept, one_point_crossover(mothers, fathers, cuts)])[: self.population]
            flips = run.rng.random(sets[1:].shape) < self.mutation_rate
            sets[1:] = run.repair(sets[1:] ^ flips)
            costs = np.concatenate([costs[order[:1]], run.evaluate(sets[1:])])


class Tsga(Sga):
    """The simple genetic algorithm from a zoned first population (Jain & Mani 2012).

    Its settings are those of `Sga`. Zones, symmetry and masks come from the spec.

    >>> from dtp.search.methods import Tsga
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.thin(spec, algorithm=Tsga(generations=5))
    """

    def _fills(self, run: Run, fill: float) -> float | Floats:
        return zone_fills(run.problem.genes, run.problem.spec.thinning.zones, fill)


METHODS = {"sga": Sga(), "tsga": Tsga()}
