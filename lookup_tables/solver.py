"""Solve a table's entries. Each depends only on the spec, the seed and its number.

With `auto`, all scans grow from one root set and all notches from their scan's set, so that
neighbouring entries differ in few elements.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from dtp.antenna.feed import Codes
from dtp.base.allowance import Allowance
from dtp.base.arrays import Bools, unpack_mask
from dtp.model import proofs
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.model.table import Entry
from dtp.model.verdict import Verdict
from dtp.search.offline.budget import Budget, Method, Run
from dtp.search.offline.methods.auto import MOST_GENES_TO_BREED, Auto, polish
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
_CELLS_FOR_ALL_GENERATIONS = 11_000  # a little more than 20×10 has

# of a build's seconds
_ROOT_SHARE = 0.3
_SCANS_SHARE = 0.2


class Job(NamedTuple):
    numbers: list[int]
    start: Entry | None = None
    """The one to grow them from."""
    start_db: float = 0.0
    """Its objective."""


class Solver:
    """With `seconds` for the whole build, each entry gets its share, of so many `workers`."""

    def __init__(
        self, spec: Spec, method: Method, seed: int, seconds: float | None = None, workers: int = 1
    ) -> None:
        self.spec = spec
        self.method = method
        self._seed = seed
        self.plan = plan = Plan(spec)
        self._genes = Genes(spec, spec.thinning.symmetry)
        whole_s = seconds or math.inf
        notches = plan.entries - plan.scans
        shares = np.array(
            [_ROOT_SHARE, _SCANS_SHARE, (1 - _ROOT_SHARE - _SCANS_SHARE) * (notches > 0)]
        )
        shares[0] *= isinstance(method, Auto)
        shares *= (
            np.array([1, min(workers / plan.scans, 1), min(workers / max(notches, 1), 1)])
            / shares.sum()
        )
        self._root_s, self._scan_s, self._notch_s = (
            whole_s * (share or 1) for share in shares.tolist()
        )

    def _seed_for(self, number: int) -> int:
        return int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0])

    def root(self, threads: int | None) -> Job:
        """The start that every scan's job shares, as a job with no numbers."""
        if not isinstance(self.method, Auto):
            return Job([])
        demand = self.plan.central_demand
        run = Run(Problem(self.spec, demand, genes=self._genes), _budget(self._root_s), self._seed)
        Auto(generations=self._root_generations(self.method.generations), threads=threads)(run)
        best = run.outcome()
        return Job([], Entry.measured(0, demand, best.verdict, None), best.objective_db)

    def _root_generations(self, usual: int) -> int:
        """Tiles make a large array's genes few enough to breed, and a band doubles its directions.
        Each step then takes many times as long, and the late generations gain little."""
        usual = (usual * 2 // 5 or 1) if self._genes.few else usual
        geometry = self.spec.antenna.geometry
        slowness = geometry.transform.cells * len(geometry.scales) / _CELLS_FOR_ALL_GENERATIONS
        if self._genes.count > MOST_GENES_TO_BREED or slowness <= 1:
            return usual
        return max(round(usual / slowness), usual // 4, 1)

    def solve(self, job: Job) -> list[Entry]:
        warm_up(self.spec.antenna, *OFFLINE)
        entries = []
        with one_blas_thread():
            for number in job.numbers:
                demand = self.plan.demand(number)
                problem = Problem(self.spec, demand, genes=self._genes)
                solve = self._notch if demand.notches else self._scan
                found = solve(problem, job, self._seed_for(number))
                entries.append(Entry.measured(number, demand, found, problem.goal.explain(found)))
        return entries

    def _setting(self, goal: Goal, start: Entry) -> tuple[Bools, Codes]:
        codes = start.codes
        if start.demand.scan != goal.scan:
            codes = goal.feed.at_another_scan(goal.steering, codes)
        return unpack_mask(start.mask, self.spec.antenna.size), codes

    def _scan(self, problem: Problem, job: Job, seed: int) -> Verdict:
        deadline = time.perf_counter() + self._scan_s
        if job.start is None:
            return self._by_the_method(problem, _budget(self._scan_s), seed)
        on, codes = self._setting(problem.goal, job.start)
        start = problem.assess(self._genes.contract(on), codes)
        as_good = start.objective_db <= job.start_db + _WORSE_THAN_ROOT_DB
        if (start.verdict.acceptable and as_good) or proofs.find(problem.goal, start.verdict):
            return start.verdict
        if problem.counts_elements or codes.attenuation is not None:
            return self._repaired(problem, start.verdict, seed, deadline)
        run = Run(problem, _budget(self._scan_s / 2), seed)
        polish(run, start, _POLISH_STEPS)
        return self._repaired(problem, run.outcome().verdict, seed, deadline)

    def _notch(self, problem: Problem, job: Job, seed: int) -> Verdict:
        deadline = time.perf_counter() + self._notch_s
        assert job.start
        start = problem.goal.check(*self._setting(problem.goal, job.start))
        if start.acceptable or proofs.find(problem.goal, start):
            return start
        if isinstance(self.method, Auto):
            return self._repaired(problem, start, seed, deadline)
        return self._by_the_method(
            problem, _budget(self._notch_s).replace(stop_when_acceptable=True), seed
        )

    def _by_the_method(self, problem: Problem, budget: Budget, seed: int) -> Verdict:
        run = Run(problem, budget, seed)
        self.method(run)
        return run.outcome().verdict

    def _repaired(self, problem: Problem, verdict: Verdict, seed: int, deadline: float) -> Verdict:
        """A near miss gets more tries."""
        steps = _REPAIR_STEPS_SMALL if self._genes.few else _REPAIR_STEPS_LARGE
        steps *= _MORE_WITH_TRIM if problem.goal.feed.has_free_codes else 1
        for attempt in range(_ATTEMPTS):
            if verdict.acceptable or (attempt and verdict.shortfall_db > _NEAR_MISS_DB):
                break
            allowance = Allowance(deadline, steps * self._genes.count)
            verdict, _ = reoptimise(problem, verdict, allowance, seed + attempt)
        return verdict


def _budget(seconds: float) -> Budget:
    return Budget(seconds=None if seconds == math.inf else seconds)
