"""`auto` for small arrays: the TSGA, with each offspring refined by tabu search."""

import numpy as np

from dtp.base.arrays import Bools
from dtp.search.evolution import one_point_crossover
from dtp.search.offline.batches import Batches, Member
from dtp.search.offline.refinement import Shape
from dtp.search.offline.zoning import zone_fills

# small, as each member has had a long local search
_POPULATION = 12
_BROOD = 8
_STALE_GENERATIONS = 12  # with no gain for so long, a fresh start does better


class Breeding(Batches):
    def _newcomer(self) -> tuple[Bools, Shape]:
        rng = self._run.rng
        genes = self._problem.genes
        total = genes.sizes.sum()
        fill = np.clip(rng.uniform(0.55, 0.85), genes.fewest / total, genes.most / total)
        fills = zone_fills(genes, self._problem.spec.thinning.zones, fill)
        radii = (
            self._null_lobes
            * rng.uniform(self._narrowest, self._widest)
            * rng.uniform(0.95, 1.05, 2)
        )
        tilt_db = rng.normal(0, 4) * (self._problem.spec.thinning.objective == "planes-sum")
        return self._run.random_sets(1, fills)[0], Shape(radii[0], radii[1], tilt_db)

    def _offspring(self, population: list[Member]) -> tuple[Bools, Shape]:
        run = self._run
        rng = self._run.rng
        mother, father = (
            population[k] for k in rng.integers(len(population), size=(2, 2)).min(axis=1)
        )
        cut = rng.integers(run.genes, size=1)
        child = one_point_crossover(mother.found.bits[None], father.found.bits[None], cut)[0]
        child ^= rng.random(run.genes) < 0.02
        radii = np.array(mother.shape[:2]) * np.exp(rng.normal(0, 0.04) + rng.normal(0, 0.03, 2))
        tilt_db = mother.shape.tilt_db and mother.shape.tilt_db + rng.normal(0, 1)
        return self._problem.genes.repair(child, rng), Shape(radii[0], radii[1], tilt_db)

    def run(self, generations: int) -> None:
        """Breed with short refinements first, for a quick good answer; then with longer ones; then
        afresh."""
        population: list[Member] = []
        steps = self._run.genes + 20
        stale = 0
        for _ in self._run.generations(generations):
            bred = _BROOD - 1 if len(population) >= _BROOD - 2 else 0
            starts = [self._offspring(population) for _ in range(bred)]
            starts += [self._newcomer() for _ in range(_BROOD - bred)]
            before = population[0].found.rank if population else None
            members = population + self._refine_all(starts, steps)
            if not members:
                return
            distinct = {round(member.found.score, 4): member for member in members}
            population = sorted(distinct.values(), key=lambda m: m.found.rank)[:_POPULATION]
            stale = stale + 1 if population[0].found.rank == before else 0
            if stale == _STALE_GENERATIONS:
                population = []
                stale = 0
            steps = min(int(steps * 1.4), 20 * self._run.genes + 200)
