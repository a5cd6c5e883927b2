"""The dynamic thinning logic unit: retrieve an acceptable set, or re-optimise one."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.base.errors import InputError
from dtp.model import proofs
from dtp.model.demand import Demand
from dtp.model.genes import Genes
from dtp.model.proofs import Proof
from dtp.model.table import Table
from dtp.model.verdict import Verdict
from dtp.programmer.index import make_store, with_key
from dtp.programmer.messages import Source
from dtp.search.kernels.shortlist import best_start, demand_key, shortlist
from dtp.search.online.allowance import Allowance
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem

CACHE_SETS = 1024
_MOST_CHECKS = 6  # by then a search is quicker than more tries
_LOOK_UP_SHARE = 0.4  # of the time, so that a slow array's search is left some


class Selection(NamedTuple):
    """A set for a demand, measured against that demand as it was asked."""

    problem: Problem
    verdict: Verdict
    source: Source
    reason: str | None = None
    settled: bool = True
    """False if a search from this set could do better."""
    evaluations: int = 0
    proofs: tuple[Proof, ...] = ()
    """That no set can meet the demand."""


class Dtlu:
    """`optimise` may run on another thread; the other methods belong to one."""

    def __init__(self, table: Table) -> None:
        self.spec, self._entries = table.spec, len(table)
        """With the calibration in force."""
        self._store = make_store(table, CACHE_SETS)
        self._solved = 0
        self._in_force = np.zeros(0, bool)
        self._source: Source = "table"
        self.failed: tuple[int, ...] = ()
        self.stuck_on: tuple[int, ...] = ()
        self._genes = Genes(self.spec, "none")

    def set_failed(self, failed: Collection[int], stuck_on: Collection[int] = ()) -> bool:
        """Replace the elements that are stuck off and on. Returns whether that changed anything."""
        check = self.spec.antenna.check_elements
        now = check("failed", failed), check("stuck_on", stuck_on)
        if both := set(now[0]) & set(now[1]):
            raise InputError(f"stuck_on: element {min(both)} is listed as failed too")
        changed = now != (self.failed, self.stuck_on)
        if changed:
            self.failed, self.stuck_on = now
            self._genes = Genes(self.spec, "none", *now)
        return changed

    def set_calibration(self, gain_db: ArrayLike, phase_deg: ArrayLike) -> bool:
        """Replace the calibration. Returns whether that changed anything."""
        spec, before = self.spec.calibrated(gain_db, phase_deg), self.spec.antenna.hardware
        if before.calibration is not None and np.all(
            before.calibration == spec.antenna.hardware.calibration
        ):
            return False
        self.spec = spec
        return True

    def retrieve(self, demand: Demand, deadline: float = math.inf) -> Selection:
        """The acceptable stored set with the fewest toggles, or else the best one to start from."""
        problem = Problem(self.spec, demand, self.failed, self._genes, self.stuck_on)
        goal, genes, allowance = problem.goal, self._genes, Allowance(deadline)
        notches = goal.sectors[: len(goal.notches)]
        rows, sets, toggles, excess = shortlist(
            self._store,
            goal.sources,
            goal.scan_uv,
            notches,
            goal.antenna.leakage,
            genes.free,
            genes.stuck,
            self._in_force,
        )
        best: Selection | None = None
        seen: set[bytes] = set()
        passing = [k for k, missed in enumerate(excess.tolist()) if not missed]
        for k in sorted(passing, key=toggles.tolist().__getitem__):
            if (key := sets[k].tobytes()) not in seen:
                seen.add(key)
                found = Selection(problem, goal.check(sets[k]), self._source_of(int(rows[k])))
                if found.verdict.acceptable:
                    return found
                if best is None or found.verdict.shortfall_db < best.verdict.shortfall_db:
                    best = found
                if len(seen) >= _MOST_CHECKS or allowance.spent(0) > _LOOK_UP_SHARE:
                    break
        if best is None:
            k = best_start(rows, sets, toggles, excess, self._entries)
            best = Selection(problem, goal.check(sets[k]), self._source_of(int(rows[k])))
        proven = proofs.find(goal, best.verdict)
        dropped = {proof.limit for proof in proven if proof.instead_db is None}
        settled = None in dropped or all(fault.subject in dropped for fault in best.verdict.faults)
        return best._replace(
            reason=proofs.reason(proven, best.verdict), settled=settled, proofs=tuple(proven)
        )

    def _source_of(self, row: int) -> Source:
        if row == len(self._store.masks) - 1:
            return self._source
        return "table" if row < self._entries else "cache"

    @staticmethod
    def optimise(start: Selection, allowance: Allowance, seed: int = 0) -> Selection:
        """Search from `start` until a set is acceptable or the allowance ends."""
        proven = list(start.proofs)
        verdict, evaluations = reoptimise(start.problem, start.verdict, allowance, seed, proven)
        source = start.source if verdict is start.verdict else "optimised"
        proven = [] if verdict.acceptable else proven  # the errors' floor is an estimate
        reason = proofs.reason(proven, verdict)
        return Selection(start.problem, verdict, source, reason, True, evaluations, tuple(proven))

    def adopt(self, selection: Selection) -> None:
        """Note the set that is now in force. In a full cache, it takes the oldest one's place."""
        store, goal = self._store, selection.problem.goal
        self._in_force = selection.verdict.on
        self._source = "table" if selection.source == "table" else "cache"
        store.masks[-1] = np.packbits(self._in_force)
        if selection.source == "optimised" and selection.verdict.acceptable:
            row, self._solved = self._entries + self._solved % CACHE_SETS, self._solved + 1
            store.masks[row] = store.masks[-1]
            notches = goal.sectors[: len(goal.notches)]
            key = demand_key(goal.scan_uv, notches, store.scan_weight, store.linear)
            self._store = store._replace(solved=with_key(store.solved, key, row))
