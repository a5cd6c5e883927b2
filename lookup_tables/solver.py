"""Solve a table's entries. Each depends only on the spec, the seed and its number.

With `auto`, all scans grow from one root set and all notches from their scan's set, so that
neighbouring entries differ in few elements.
"""

from typing import NamedTuple

import numpy as np

from dtp.arrays import Bools, unpack_mask
from dtp.goal import Verdict
from dtp.search.genes import Genes
from dtp.search.mend import Allowance, Mended, mend
from dtp.search.methods.auto import Auto, polish
from dtp.search.problem import Problem
from dtp.search.run import Budget, Method, Run
from dtp.spec import Spec
from dtp.table import Entry
from dtp.warmup import one_blas_thread, warm_up
from lookup_tables.plan import Plan

_POLISH_STEPS = 1600
_WORSE_THAN_ROOT_DB = 0.25
_MEND_STEPS_SMALL, _MEND_STEPS_LARGE = 3000, 800
_RETRIES = 3


class Job(NamedTuple):
    numbers: list[int]
    start: bytes
    """The mask to grow them from; empty if there is none."""
    start_db: float = 0.0


class Solver:
    def __init__(self, spec: Spec, method: Method, seed: int) -> None:
        self.spec, self.method, self._seed = spec, method, seed
        self.plan = Plan(spec)
        self._genes = Genes(spec, spec.thinning.symmetry)

    def _seed_for(self, number: int) -> int:
        return int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0])

    def root(self, threads: int | None) -> Job:
        """The start that every scan's job shares, as a job with no numbers."""
        if not isinstance(self.method, Auto):
            return Job([], b"")
        run = Run(
            Problem(self.spec, self.plan.central_demand, genes=self._genes), Budget(), self._seed
        )
        small = self._genes.count <= 300
        Auto(generations=self.method.generations * (2 if small else 5) // 5 or 1, threads=threads)(
            run
        )
        assert run.best
        return Job([], np.packbits(run.best.verdict.on).tobytes(), run.best.objective_db)

    def solve(self, job: Job) -> list[Entry]:
        warm_up()
        entries = []
        with one_blas_thread():
            for number in job.numbers:
                demand = self.plan.demand(number)
                problem = Problem(self.spec, demand, genes=self._genes)
                on = unpack_mask(job.start, self.spec.antenna.size) if job.start else None
                if demand.notches and on is not None:
                    found = self._notch(problem, problem.goal.check(on), self._seed_for(number))
                else:
                    found = self._scan(problem, on, job.start_db, self._seed_for(number))
                entries.append(Entry.measured(number, demand, found.verdict, found.reason))
        return entries

    def _scan(self, problem: Problem, root: Bools | None, root_db: float, seed: int) -> Mended:
        run = Run(problem, Budget(), seed)
        if root is None:
            self.method(run)
        else:
            start = problem.assess(self._genes.contract(root))
            run.offer(start)
            hopeless = start.verdict.faults and problem.goal.why_impossible(start.verdict)
            worse = start.verdict.faults or start.objective_db > root_db + _WORSE_THAN_ROOT_DB
            if worse and not hopeless:
                polish(run, start, _POLISH_STEPS)
        assert run.best
        return self._as_far_as_it_goes(problem, run.best.verdict, seed, mending=root is not None)

    def _notch(self, problem: Problem, start: Verdict, seed: int) -> Mended:
        if isinstance(self.method, Auto) or start.acceptable or problem.goal.why_impossible(start):
            return self._as_far_as_it_goes(problem, start, seed, mending=True)
        run = Run(problem, Budget(stop_when_acceptable=True), seed)
        self.method(run)
        assert run.best
        return self._as_far_as_it_goes(problem, run.best.verdict, seed, mending=False)

    def _as_far_as_it_goes(
        self, problem: Problem, start: Verdict, seed: int, mending: bool
    ) -> Mended:
        """A published method's entries are its own work, so they are only judged."""
        genes = self._genes.count
        steps = _MEND_STEPS_SMALL if genes <= 300 else _MEND_STEPS_LARGE
        found = mend(problem, start, Allowance(evaluations=steps * genes * mending), seed)
        for retry in range(1, 1 + _RETRIES * mending):
            if found.impossible or not 0 < found.verdict.shortfall_db < 4:
                break
            found = mend(problem, found.verdict, Allowance(evaluations=steps * genes), seed + retry)
        return found
