"""Solve a table's entries. Each depends only on the spec, the seed and its number.

With `auto`, all scans grow from one root set and all notches from their scan's set, so that
neighbouring entries differ in few elements.
"""

from typing import NamedTuple

import numpy as np

from dtp.base.allowance import Allowance
from dtp.base.arrays import Bools, unpack_mask
from dtp.model import proofs
from dtp.model.genes import Genes
from dtp.model.spec import Spec
from dtp.model.table import Entry
from dtp.model.verdict import Verdict
from dtp.search.offline.budget import Budget, Method, Run
from dtp.search.offline.methods.auto import Auto, polish
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem
from dtp.search.warmup import OFFLINE, one_blas_thread, warm_up
from lookup_tables.plan import Plan

_POLISH_STEPS = 1600  # longer moves a scan's set far from the root for little gain
_WORSE_THAN_ROOT_DB = 0.25  # within this, sharing the root's set is worth more: no toggles
# most notches take under a tenth of these
_REPAIR_STEPS_SMALL = 3000
_REPAIR_STEPS_LARGE = 800
_MORE_WITH_TRIM = 8  # there are three times the moves, and they are smaller
# further off than this, more tries hardly ever succeed
_ATTEMPTS = 4
_NEAR_MISS_DB = 4.0


class Job(NamedTuple):
    numbers: list[int]
    start: bytes
    """The mask to grow them from; empty if there is none."""
    start_db: float = 0.0


class Solver:
    def __init__(self, spec: Spec, method: Method, seed: int) -> None:
        self.spec = spec
        self.method = method
        self._seed = seed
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
        Auto(
            generations=self.method.generations * (2 if self._genes.few else 5) // 5 or 1,
            threads=threads,
        )(run)
        best = run.outcome()
        return Job([], np.packbits(best.verdict.on).tobytes(), best.objective_db)

    def solve(self, job: Job) -> list[Entry]:
        warm_up(self.spec.antenna, *OFFLINE)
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
                entries.append(Entry.measured(number, demand, found, problem.goal.explain(found)))
        return entries

    def _scan(self, problem: Problem, root: Bools | None, root_db: float, seed: int) -> Verdict:
        if root is None:
            return self._by_the_method(problem, Budget(), seed)
        start = problem.assess(self._genes.contract(root))
        as_good = start.verdict.acceptable and start.objective_db <= root_db + _WORSE_THAN_ROOT_DB
        if as_good or proofs.find(problem.goal, start.verdict):
            return start.verdict
        run = Run(problem, Budget(), seed)
        polish(run, start, _POLISH_STEPS)
        return self._repaired(problem, run.outcome().verdict, seed)

    def _notch(self, problem: Problem, start: Verdict, seed: int) -> Verdict:
        if start.acceptable or proofs.find(problem.goal, start):
            return start
        if isinstance(self.method, Auto):
            return self._repaired(problem, start, seed)
        return self._by_the_method(problem, Budget(stop_when_acceptable=True), seed)

    def _by_the_method(self, problem: Problem, budget: Budget, seed: int) -> Verdict:
        run = Run(problem, budget, seed)
        self.method(run)
        return run.outcome().verdict

    def _repaired(self, problem: Problem, verdict: Verdict, seed: int) -> Verdict:
        """A near miss gets more tries."""
        genes = self._genes.count
        steps = _REPAIR_STEPS_SMALL if self._genes.few else _REPAIR_STEPS_LARGE
        steps *= _MORE_WITH_TRIM if self.spec.antenna.trim_steps else 1
        for attempt in range(_ATTEMPTS):
            if verdict.acceptable or (attempt and verdict.shortfall_db > _NEAR_MISS_DB):
                break
            verdict, _ = reoptimise(
                problem, verdict, Allowance(evaluations=steps * genes), seed + attempt
            )
        return verdict
