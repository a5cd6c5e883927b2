"""The default method: the TSGA, with each offspring refined by tabu search.

Crossing two large arrays undoes more than it gains, so those start from a relaxed solution.
Work comes in batches of a fixed size with seeds of their own, so threads change no result.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats
from dtp.base.validation import Count, Model
from dtp.base.workers import core_count
from dtp.search.offline.budget import Run
from dtp.search.offline.methods.sga import one_point_crossover
from dtp.search.offline.refinement import LocalSearch, Shape
from dtp.search.offline.relaxation import Relaxation
from dtp.search.offline.zoning import zone_fills
from dtp.search.problem import Candidate

_MOST_GENES_TO_BREED = 260
_POPULATION, _BROOD = 12, 8
_STALE_GENERATIONS = 12
_RADII = 6
_OPERATIONS_A_STEP = 6e7  # with no budget, a slower transform than this gets fewer steps


class _Member(NamedTuple):
    found: Candidate
    shape: Shape


class Auto(Model):
    generations: Count = 30
    """With no budget given. A large array's effort scales with it too."""
    threads: Count | None = None
    """Default: one for each core."""

    def __call__(self, run: Run) -> None:
        threads = self.threads or core_count()
        with ThreadPoolExecutor(threads) as pool:
            search = _Search(run, pool, threads)
            try:
                if run.genes <= _MOST_GENES_TO_BREED:
                    search.breed(self.generations)
                else:
                    search.relax_and_refine(self.generations)
            finally:
                search.abandoned = True


def polish(run: Run, start: Candidate, steps: int) -> None:
    """Refine a set that is already good, about the main lobe that it has."""
    run.offer(start)
    pattern, local = start.verdict.pattern, LocalSearch(run.problem)
    nulls = [pattern.first_null_offset(phi_deg) or np.inf for phi_deg in (0, 90)]
    radii = np.minimum(nulls / pattern.antenna.lobes, 2.5)
    for shrink in (0.92, 0.85):
        shape = Shape(*(radii * shrink))
        run.offer(local.refine(run.outcome().bits, shape, steps // 2, run.rng, lambda: False)[0])


class _Search:
    def __init__(self, run: Run, pool: ThreadPoolExecutor, threads: int) -> None:
        self._run, self._pool, self._threads = run, pool, threads
        self._problem, self._local = run.problem, LocalSearch(run.problem)
        self.abandoned = False
        goal = run.problem.goal
        nulls = [goal.filled.first_null_offset(phi_deg) or 0.0 for phi_deg in (0, 90)]
        self._null_lobes: Floats = np.clip(nulls / goal.antenna.lobes, 0.9, 1.6)
        self._widest = min(run.problem.spec.thinning.max_beam_growth, 2.0) + 0.45

    def _out_of_time(self) -> bool:
        limit = self._run.budget.seconds
        return self.abandoned or (limit is not None and self._run.seconds >= limit)

    def _evaluations_left(self) -> float:
        return (self._run.budget.evaluations or math.inf) - self._run.evaluations

    def _refine_all(self, starts: list[tuple[Bools, Shape]], steps: int) -> list[_Member]:
        run = self._run
        steps = max(int(min(steps, self._evaluations_left() / len(starts) / run.genes)), 1)

        def refine(
            job: tuple[tuple[Bools, Shape], np.random.Generator],
        ) -> tuple[_Member, int] | None:
            (bits, shape), rng = job
            if run.best and self._out_of_time():
                return None
            found, evaluations = self._local.refine(bits, shape, steps, rng, self._out_of_time)
            return _Member(found, shape), evaluations

        jobs = zip(starts, run.rng.spawn(len(starts)), strict=True)
        members = []
        for member, evaluations in filter(None, self._pool.map(refine, jobs)):
            run.evaluations += evaluations
            run.offer(member.found)
            members.append(member)
            if run.done and run.spent < 1:  # a target is reached; the rest need not run
                break
        return members

    def _newcomer(self) -> tuple[Bools, Shape]:
        rng, genes = self._run.rng, self._problem.genes
        total = genes.sizes.sum()
        fill = np.clip(rng.uniform(0.55, 0.85), genes.fewest / total, genes.most / total)
        fills = zone_fills(genes, self._problem.spec.thinning.zones, fill)
        radii = self._null_lobes * rng.uniform(1.05, self._widest) * rng.uniform(0.95, 1.05, 2)
        tilt_db = rng.normal(0, 4) * (self._problem.spec.thinning.objective == "planes-sum")
        return self._run.random_sets(1, fills)[0], Shape(radii[0], radii[1], tilt_db)

    def _offspring(self, population: list[_Member]) -> tuple[Bools, Shape]:
        run, rng = self._run, self._run.rng
        mother, father = (
            population[k] for k in rng.integers(len(population), size=(2, 2)).min(axis=1)
        )
        cut = rng.integers(run.genes, size=1)
        child = one_point_crossover(mother.found.bits[None], father.found.bits[None], cut)[0]
        child ^= rng.random(run.genes) < 0.02
        radii = np.array(mother.shape[:2]) * np.exp(rng.normal(0, 0.04) + rng.normal(0, 0.03, 2))
        tilt_db = mother.shape.tilt_db and mother.shape.tilt_db + rng.normal(0, 1)
        return self._problem.genes.repair(child, rng), Shape(radii[0], radii[1], tilt_db)

    def breed(self, generations: int) -> None:
        """Short refinements first, for a quick good answer; then longer; then start afresh."""
        population: list[_Member] = []
        steps, stale = self._run.genes + 20, 0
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
                population, stale = [], 0
            steps = min(int(steps * 1.4), 20 * self._run.genes + 200)

    def _anneal_all(
        self, relaxation: Relaxation, radii: list[float], share: float, default_steps: int
    ) -> list[_Member]:
        """One relaxed start for each radius, in `share` of the budget."""
        run, budget = self._run, self._run.budget
        most_steps = math.inf if run.bounded else default_steps
        if budget.evaluations:
            most_steps = max(budget.evaluations * share / len(radii) / run.genes, 1)
        seconds = (budget.seconds or math.inf) * share / math.ceil(len(radii) / self._threads)

        def anneal(job: tuple[float, np.random.Generator]) -> tuple[Candidate, int]:
            started = run.seconds

            def progress(steps: int) -> float:
                late = self._out_of_time()
                return max(steps / most_steps, (run.seconds - started) / seconds, late)

            bits, steps = relaxation.anneal(*job, progress)
            return self._problem.assess(bits), steps

        jobs = zip(radii, run.rng.spawn(len(radii)), strict=True)
        members = []
        for (found, steps), radius in zip(self._pool.map(anneal, jobs), radii, strict=True):
            run.evaluations += steps * run.genes
            run.offer(found)
            members.append(_Member(found, Shape(radius, radius)))
        return members

    def relax_and_refine(self, effort: int) -> None:
        """Find the main lobe's size with short anneals, anneal at length, and end with tabu."""
        run, relaxation = self._run, Relaxation(self._problem)
        slowness = self._problem.goal.antenna.transform.operations / _OPERATIONS_A_STEP
        steps = math.ceil(effort / min(max(slowness, 1), 5))
        radii = self._null_lobes[0] * np.linspace(1.1, self._widest + 0.05, _RADII)
        members = self._anneal_all(relaxation, radii.tolist(), 0.2, 5 * steps)
        if not run.done:
            best = min(members, key=lambda member: member.found.score).shape.radius_u
            gap = (radii[1] - radii[0]) / 4
            members += self._anneal_all(relaxation, [best - gap, best + gap], 0.45, 20 * steps)
        members.sort(key=lambda member: member.found.score)
        for _ in run.generations(max(effort // 10, 1)):
            starts = [(member.found.bits, member.shape) for member in (members * 2)[:2]]
            members = members[:1] + self._refine_all(starts, 1500)
            members.sort(key=lambda member: member.found.rank)


METHODS = {"auto": Auto()}
