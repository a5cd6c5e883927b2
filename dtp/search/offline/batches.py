"""What both forms of `auto` share: refining a batch of sets on the threads, within the budget."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats
from dtp.search.offline.budget import Run
from dtp.search.offline.refinement import LocalSearch, Shape
from dtp.search.problem import Candidate


class Member(NamedTuple):
    found: Candidate
    shape: Shape


class Batches:
    def __init__(self, run: Run, pool: ThreadPoolExecutor, threads: int) -> None:
        self._run = run
        self._pool = pool
        self._threads = threads
        self._problem = run.problem
        self.abandoned = False
        goal = run.problem.goal
        self._null_lobes: Floats = np.clip(np.resize(goal.filled.null_lobes(0.0), 2), 0.9, 1.6)
        self._widest = min(run.problem.spec.thinning.max_beam_growth, 2.0) + 0.45
        self._narrowest = 1.05
        """These radii are over the filled array's first null.

        A null lies a little past the radius.
        """
        if (growth := run.problem.spec.thinning.max_null_growth) is not None:
            self._widest = min(self._widest, 0.97 * growth)
            self._narrowest = min(self._narrowest, 0.85 * growth)

    @cached_property
    def _local(self) -> LocalSearch:
        return LocalSearch(self._problem)

    def _out_of_time(self) -> bool:
        limit = self._run.budget.seconds
        is_stopped = self.abandoned or self._run.is_stopped
        return is_stopped or (limit is not None and self._run.seconds >= limit)

    def _evaluations_left(self) -> float:
        return (self._run.budget.evaluations or math.inf) - self._run.evaluations

    def _refine_all(self, starts: list[tuple[Bools, Shape]], steps: int) -> list[Member]:
        run = self._run
        local = self._local
        steps = max(int(min(steps, self._evaluations_left() / len(starts) / run.genes)), 1)

        def refine(
            job: tuple[tuple[Bools, Shape], np.random.Generator],
        ) -> tuple[Member, int] | None:
            (bits, shape), rng = job
            if (run.best or job is not jobs[0]) and self._out_of_time():
                return None
            found, evaluations = local.refine(bits, shape, steps, rng, self._out_of_time)
            return Member(found, shape), evaluations

        jobs = list(zip(starts, run.rng.spawn(len(starts)), strict=True))
        members = []
        for member, evaluations in filter(None, self._pool.map(refine, jobs)):
            run.evaluations += evaluations
            run.offer(member.found)
            members.append(member)
            if run.done and run.spent < 1:  # a target is reached; the rest need not run
                break
        return members
