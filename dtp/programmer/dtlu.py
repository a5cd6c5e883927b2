"""The dynamic thinning logic unit: retrieve an acceptable set, or re-optimise one."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dtp.model.demand import Demand
from dtp.model.genes import Genes
from dtp.model.goal import Verdict, is_impossible
from dtp.model.table import Table
from dtp.programmer.index import make_store, with_key
from dtp.programmer.messages import Source
from dtp.search.kernels.shortlist import demand_key, shortlist
from dtp.search.online.allowance import Allowance
from dtp.search.online.reoptimise import mend
from dtp.search.problem import Problem

CACHE_SETS = 1024
_MOST_CHECKS = 6
_FLIPS_AN_ELEMENT_OF_EXCESS = 3


class Selection(NamedTuple):
    """A set for a demand, measured against that demand as it was asked."""

    problem: Problem
    verdict: Verdict
    source: Source
    reason: str | None = None
    settled: bool = True
    """False if a search from this set could do better."""
    evaluations: int = 0


class Dtlu:
    """`optimise` may run on another thread; the other methods belong to one."""

    def __init__(self, table: Table) -> None:
        self._spec, self._entries = table.spec, len(table)
        self._store = make_store(table, CACHE_SETS)
        self._solved = 0
        self._in_force = np.zeros(0, bool)
        self._source: Source = "table"
        self.failed: tuple[int, ...] = ()
        self._genes = Genes(self._spec, "none")

    def set_failed(self, failed: Collection[int]) -> bool:
        """Replace the failed elements. Returns whether that changed anything."""
        now = tuple(sorted({int(k) for k in failed}))
        self._spec.antenna.check_elements("failed", now)
        changed, self.failed = now != self.failed, now
        if changed:
            self._genes = Genes(self._spec, "none", now)
        return changed

    def retrieve(self, demand: Demand, deadline: float = math.inf) -> Selection:
        """The acceptable stored set with the fewest toggles, or else the best one to start from."""
        problem = Problem(self._spec, demand, self.failed, self._genes)
        goal = problem.goal
        notches = goal.sectors[: len(goal.notches)]
        rows, sets, toggles, excess = shortlist(
            self._store, goal.sources, goal.scan_uv, notches, self._genes.working, self._in_force
        )
        best: Selection | None = None
        allowance = Allowance(deadline)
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
                if len(seen) >= _MOST_CHECKS or allowance.seconds_left < 0:
                    break
        if best is None:
            # Counting the way back to the table keeps a long run from drifting off its low lobes.
            stored = rows < self._entries
            drift = np.zeros(len(rows))
            drift[~stored] = (sets[~stored, None] != sets[stored]).sum(axis=2).min(axis=1)
            k = int(
                np.argmin(_FLIPS_AN_ELEMENT_OF_EXCESS * excess * len(sets[0]) + toggles + drift)
            )
            best = Selection(problem, goal.check(sets[k]), self._source_of(int(rows[k])))
        reason = goal.explain(best.verdict)
        return best._replace(reason=reason, settled=reason is None or is_impossible(reason))

    def _source_of(self, row: int) -> Source:
        if row == len(self._store.masks) - 1:
            return self._source
        return "table" if row < self._entries else "cache"

    @staticmethod
    def optimise(start: Selection, allowance: Allowance, seed: int = 0) -> Selection:
        """Search from `start` until a set is acceptable or the allowance ends."""
        verdict, evaluations = mend(start.problem, start.verdict, allowance, seed)
        source = start.source if verdict is start.verdict else "optimised"
        return Selection(start.problem, verdict, source, verdict.reason, True, evaluations)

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
