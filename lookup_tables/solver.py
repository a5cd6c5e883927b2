"""Solve a table's entries and cells. Each depends only on the spec, the seed and its number.

With `auto`, all scans grow from one root set and all notches from their scan's set. With a
sidelobe limit, a scan keeps its inner neighbours' set if it can, and else changes it little.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from dtp.antenna.feed import Codes
from dtp.base.arrays import Bools, unpack_mask
from dtp.base.blas import one_blas_thread
from dtp.base.errors import InputError
from dtp.base.work_budget import WorkBudget
from dtp.model import any_scan, proofs
from dtp.model.demand import Demand
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.lookup import Patch, Setting
from dtp.model.spec import Spec
from dtp.model.table import Entry, Table
from dtp.model.verdict import Verdict
from dtp.search.offline.budget import Budget, Method, Run
from dtp.search.offline.methods.auto import MOST_GENES_TO_BREED, Auto, is_bred, polish
from dtp.search.offline.thinning import kernels_for
from dtp.search.online.mending import mended, repaired_with_retries
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Candidate, Problem
from dtp.search.warmup import warm_up
from lookup_tables.cells import CellSolver, first_cells
from lookup_tables.inheritance import Inheritance
from lookup_tables.neighbours import NeighbourSearch, better_for_a_table
from lookup_tables.plan import EntryOrder
from lookup_tables.proving import prover_for

_POLISH_STEPS = 1600  # longer moves a scan's set far from the root for little gain
_WORSE_THAN_ROOT_DB = 0.25  # within this, sharing the root's set is worth more: no toggles
# most notches take under a tenth of these
_REPAIR_STEPS_SMALL = 3000
_REPAIR_STEPS_LARGE = 800
_MORE_WITH_TRIM = 8  # there are three times the moves, and they are smaller
_CELLS_FOR_ALL_GENERATIONS = 11_000  # a little more than 20×10 has

# of a build's seconds
_ROOT_FRACTION = 0.3
_SCANS_FRACTION = 0.2

ANY_SCAN_JOB = -1
"""The number of the patch for the demand with no notch."""


class EntryJob(NamedTuple):
    numbers: list[int]
    start: Entry | None = None
    """The one to grow them from."""
    start_db: float = 0.0
    """The start's objective, at the worst scan if it was found for them all."""
    neighbours: dict[int, Entry] = {}  # noqa: RUF012
    """The entries' inner neighbours, by number."""


class CellJob(NamedTuple):
    number: int
    """The number of a cell; or, from -2 down, of a run of an earlier table's patches."""
    starts: list[Setting]
    """The set to start from, for each scan."""


class Solver:
    """The solver of a table's entries and cells.

    With `seconds` for the whole build, each search gets its share, of so many `workers`.

    The sets of an `earlier` table are kept where they still answer, and are else mended.
    """

    def __init__(
        self,
        spec: Spec,
        method: Method,
        seed: int,
        seconds: float | None = None,
        workers: int = 1,
        earlier: Table | None = None,
    ) -> None:
        self.spec = spec
        self.method = method
        self._seed = seed
        self.plan = plan = EntryOrder(spec)
        self._genes = Genes(spec, spec.thinning.symmetry)
        self.kernels = ["tabu", "peaks", *kernels_for(method, self._genes)]
        """The parts of `warm_up` that the method and the repairs need."""
        steps = _REPAIR_STEPS_SMALL if self._genes.few else _REPAIR_STEPS_LARGE
        steps *= _MORE_WITH_TRIM if spec.antenna.feed.has_free_codes else 1
        self._repair_evaluations = steps * self._genes.count
        self.cells = first_cells(spec) if spec.grid.cover else []
        self._prover = prover_for(spec) if self.cells else None
        self._inheritance = Inheritance(earlier, spec) if earlier else None
        self._free_genes = Genes(spec, "none") if earlier else self._genes
        self._runs = self._inheritance.runs_of_patches() if self._inheritance else []
        self._scans_to_cover = np.ones(1 if spec.grid.any_scan else plan.scans, bool)
        if self._inheritance:
            self._scans_to_cover = ~self._inheritance.covered_scans
        cell_count = len(self.cells) * bool(self._scans_to_cover.any())
        self.cover_jobs = [*range(ANY_SCAN_JOB - len(self._runs), ANY_SCAN_JOB), *range(cell_count)]
        is_auto = isinstance(method, Auto)
        self.follows_neighbours = is_auto and bool(spec.accept.psll_db or spec.grid.cover)
        whole_s = seconds or math.inf
        notches = len(self.cover_jobs) or plan.entries - plan.scans
        fractions = np.array(
            [
                _ROOT_FRACTION,
                _SCANS_FRACTION,
                (1 - _ROOT_FRACTION - _SCANS_FRACTION) * (notches > 0),
            ]
        )
        fractions[0] *= is_auto or spec.grid.any_scan
        fractions *= (
            np.array([1, min(workers / plan.scans, 1), min(workers / max(notches, 1), 1)])
            / fractions.sum()
        )
        self._root_s, self._scan_s, self._notch_s = (
            whole_s * (fraction or 1) for fraction in fractions.tolist()
        )

    def _seed_for(self, number: int) -> int:
        return int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0])

    def root(self, threads: int | None) -> EntryJob:
        """Return the start that every scan's job shares, as a job with no numbers."""
        method = self.method
        if self._inherits_every_scan():
            return EntryJob([])
        if isinstance(method, Auto):
            method = Auto(generations=self._root_generations(method.generations), threads=threads)
        elif not self.spec.grid.any_scan:
            return EntryJob([])
        # Keep-outs lie elsewhere in each scan's pattern, so the shared start leaves them out.
        unbound = self.spec.replace(accept=self.spec.accept.replace(keep_out=()))
        central = Problem(unbound, self.plan.central_demand, genes=self._genes)
        seconds = self._root_s
        if bounding := self._bounding_array(unbound):
            began = time.perf_counter()
            spec = bounding.spec.replace(
                thinning=bounding.spec.thinning.replace(sidelobe_region=None)
            )
            best = _searched(method, Problem(spec, Demand()), _budget(0.7 * seconds), self._seed)
            goal = central.goal
            codes = goal.feed.at_another_scan(goal.steering, best.verdict.codes)
            verdict = goal.check(best.verdict.on, codes)
            if verdict.acceptable or self.spec.grid.any_scan:
                entry = Entry.measured(0, goal.demand, verdict, None)
                return EntryJob([], entry, best.objective_db + bounding.level_offset_db)
            seconds -= min(time.perf_counter() - began, 0.7 * seconds)
        best = _searched(method, central, _budget(seconds), self._seed)
        return EntryJob(
            [], Entry.measured(0, central.goal.demand, best.verdict, None), best.objective_db
        )

    def _inherits_every_scan(self) -> bool:
        if (inheritance := self._inheritance) is None:
            return False
        if self.spec.grid.any_scan and not inheritance.patch_with_no_notch():
            return False
        return all(inheritance.entry_for(Demand(scan=scan)) for scan in self.spec.grid.scans)

    def _bounding_array(self, spec: Spec) -> any_scan.AnyScan | None:
        """Return the array that bounds every scan, on which the root is found.

        Not every spec has one.
        """
        geometry, thinning = spec.antenna.geometry, spec.thinning
        is_about_angles = thinning.masks or thinning.sidelobe_region
        is_shared = self.follows_neighbours and self.plan.scans > 1 and not is_about_angles
        is_shared &= geometry.alike and not spec.antenna.feed.coupling
        is_shared &= thinning.objective == thinning.pattern_objective
        if not (is_shared or spec.grid.any_scan):
            return None
        try:
            bounding = any_scan.AnyScan(spec, any_scan.PIXELS_FOR_A_START)
        except InputError:  # it is larger than any array may be
            return None
        # A grating lobe at one scan would hide the sidelobes at all the others.
        return None if any_scan.has_a_grating_lobe(bounding.spec.antenna.geometry) else bounding

    def _root_generations(self, usual: int) -> int:
        """Return the number of generations for the root's search.

        Tiles or a supply have a large array bred, and a band doubles its directions. Each step then
        takes many times as long, and the late generations gain little.
        """
        genes, geometry = self._genes, self.spec.antenna.geometry
        usual = (usual * 2 // 5 or 1) if genes.few or is_bred(genes) else usual
        slowness = (
            geometry.transform.cells * len(geometry.frequency_ratios) / _CELLS_FOR_ALL_GENERATIONS
        )
        slowness *= max(genes.count / MOST_GENES_TO_BREED, 1) ** 2  # more steps, of more moves
        if not is_bred(genes) or slowness <= 1:
            return usual
        return max(round(usual / slowness), usual // 4, 1)

    def solve(self, job: EntryJob) -> list[Entry]:
        warm_up(self.spec.antenna, *self.kernels)
        entries = []
        known = dict(job.neighbours)
        with one_blas_thread():
            for number in job.numbers:
                demand = self.plan.demand(number)
                problem = Problem(self.spec, demand, genes=self._genes)
                seed = self._seed_for(number)
                found, is_settled = self._inherited(demand, seed)
                if found is None or not is_settled:
                    afresh = self._afresh(problem, job, number, known, seed)
                    if found is None or afresh.acceptable or found.lights_a_site:
                        found = afresh
                known[number] = self.entry(number, problem, found)
                entries.append(known[number])
        return entries

    def _inherited(self, demand: Demand, seed: int) -> tuple[Verdict | None, bool]:
        """Return the earlier table's set, mended if need be; and whether a fresh search would be
        vain."""
        if not (entry := self._inheritance and self._inheritance.entry_for(demand)):
            return None, False
        problem = Problem(self.spec, demand, genes=self._free_genes)
        on, codes = self._setting(problem.goal, entry)
        kept = problem.goal.check(problem.genes.switchable(on), codes)
        if kept.acceptable or kept.reason == entry.reason or proofs.find(problem.goal, kept):
            return kept, True
        deadline = time.perf_counter() + (self._notch_s if demand.notches else self._scan_s) / 2
        found = mended(problem, on, codes, deadline, self._repair_evaluations, seed)
        return (found if found.acceptable or entry.acceptable else kept), found.acceptable

    def _afresh(
        self, problem: Problem, job: EntryJob, number: int, known: dict[int, Entry], seed: int
    ) -> Verdict:
        if problem.goal.demand.notches:
            return self._notch(problem, job, seed)
        if not (self.follows_neighbours and job.start):
            return self._scan(problem, job, seed)
        inner = [known[each] for each in self.plan.inner_neighbours(number)]
        return self._scan_beside(problem, job, [each for each in inner if not each.blanked], seed)

    def entry(self, number: int, problem: Problem, found: Verdict) -> Entry:
        """Return the entry to store for a set.

        One that lights a site is mended, or else blanked.
        """
        goal = problem.goal
        if found.lights_a_site:
            problem = (
                problem
                if self._inheritance is None
                else Problem(self.spec, goal.demand, genes=self._free_genes)
            )
            budget = WorkBudget(time.perf_counter() + self._notch_s / 2, self._repair_evaluations)
            found, _ = reoptimise(problem, found, budget, number, proofs.find(goal, found))
        entry = Entry.measured(number, goal.demand, found, goal.explain(found))
        return entry.blank(goal.blank_set) if found.lights_a_site else entry

    def _cell_solver(self, job: CellJob) -> CellSolver:
        assert self._prover
        warm_up(self._prover.spec.antenna, *self.kernels)
        seed = self._seed_for(self.plan.entries + job.number)
        return CellSolver(self._prover, job.starts, seed, time.perf_counter() + self._notch_s)

    def set_for_any_scan(self, root: Entry | None) -> Patch:
        inherited = self._inheritance and self._inheritance.patch_with_no_notch()
        start = inherited.setting if inherited else root.setting if root else None
        assert start
        with one_blas_thread():
            cell_solver = self._cell_solver(CellJob(len(self.cells), [start]))
            return cell_solver.patch_with_no_notch(bool(inherited))

    def solve_cell(self, job: CellJob) -> tuple[int, list[Patch]]:
        if job.number >= 0:
            with one_blas_thread():
                cell = self.cells[job.number]
                return job.number, self._cell_solver(job).patches(cell, self._scans_to_cover)
        run = self._runs[job.number - ANY_SCAN_JOB]
        starts = [run[0].setting or start for start in job.starts]
        cell_solver = self._cell_solver(CellJob(len(self.cells) - job.number, starts))
        with one_blas_thread():
            return job.number, cell_solver.mended_patches(run, self.cells)

    def _setting(self, goal: Goal, start: Entry) -> tuple[Bools, Codes]:
        codes = start.codes
        if start.demand.scan != goal.scan:
            codes = goal.feed.at_another_scan(goal.steering, codes)
        return unpack_mask(start.mask, self.spec.antenna.size), codes

    def _scan_beside(
        self, problem: Problem, job: EntryJob, inner: list[Entry], seed: int
    ) -> Verdict:
        """Return a set near those of the `inner` neighbours; or, if none is acceptable, a fresh
        one."""
        assert job.start
        settings = [self._setting(problem.goal, entry) for entry in inner or [job.start]]
        deadline = time.perf_counter() + self._scan_s / 2
        search = NeighbourSearch(problem, settings, deadline, self._repair_evaluations, seed)
        near = search.best(job.start_db)
        if near and near.acceptable:
            return near
        afresh = self._scan(problem, job, seed)
        return better_for_a_table(near, afresh) if near else afresh

    def _scan(self, problem: Problem, job: EntryJob, seed: int) -> Verdict:
        deadline = time.perf_counter() + self._scan_s
        if job.start is None or not isinstance(self.method, Auto):
            return _searched(self.method, problem, _budget(self._scan_s), seed).verdict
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

    def _notch(self, problem: Problem, job: EntryJob, seed: int) -> Verdict:
        deadline = time.perf_counter() + self._notch_s
        assert job.start
        on, codes = self._setting(problem.goal, job.start)
        start = problem.goal.check(self._genes.switchable(on | job.start.blanked), codes)
        if start.acceptable or job.start.blanked or proofs.find(problem.goal, start):
            return start
        if isinstance(self.method, Auto):
            return self._repaired(problem, start, seed, deadline)
        budget = _budget(self._notch_s).replace(stop_when_acceptable=True)
        return _searched(self.method, problem, budget, seed).verdict

    def _repaired(self, problem: Problem, verdict: Verdict, seed: int, deadline: float) -> Verdict:
        return repaired_with_retries(problem, verdict, deadline, self._repair_evaluations, seed)


def _searched(method: Method, problem: Problem, budget: Budget, seed: int) -> Candidate:
    run = Run(problem, budget, seed)
    method(run)
    return run.outcome()


def _budget(seconds: float) -> Budget:
    return Budget(seconds=None if seconds == math.inf else seconds)
