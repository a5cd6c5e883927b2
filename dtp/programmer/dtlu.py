"""The dynamic thinning logic unit: retrieve an acceptable set, or re-optimise one."""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dtp.antenna.pattern import sector_box
from dtp.arrays import Bools, Floats, Ints
from dtp.demand import Demand
from dtp.errors import InputError
from dtp.goal import Goal, Verdict
from dtp.programmer.index import SolvedIndex, TableIndex
from dtp.programmer.messages import Source
from dtp.programmer.screen import screen_notch, unpack_sets
from dtp.search.genes import Genes
from dtp.search.mend import Allowance, mend
from dtp.search.problem import Problem
from dtp.table import Table

CACHE_SETS = 1024
_MOST_CHECKS = 6
_MOST_SCREEN_SAMPLES = 64
_FLIPS_AN_ELEMENT_OF_EXCESS = 3


@dataclass(frozen=True)
class Selection:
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
        self._index = TableIndex(table)
        self._solved = SolvedIndex(self._spec.antenna, range(len(table), len(table) + CACHE_SETS))
        self._masks = np.pad(table.masks, ((0, CACHE_SETS + 1), (0, 0)))
        """The table's sets, then the cache's, and last the one in force."""
        self._on = np.zeros(self._spec.antenna.size, bool)
        self._source: Source = "table"
        self._in_force = np.empty(0, np.int64)
        self._working = ~self._on
        self.failed: tuple[int, ...] = ()
        self._genes = Genes(self._spec, "none")

    def set_failed(self, failed: Collection[int]) -> bool:
        """Replace the failed elements. Returns whether that changed anything."""
        size, now = self._spec.antenna.size, tuple(sorted({int(k) for k in failed}))
        if now and not 0 <= now[0] <= now[-1] < size:
            wrong = now[0] if now[0] < 0 else now[-1]
            raise InputError(f"failed: there is no element {wrong}; they are 0 to {size - 1}")
        changed, self.failed = now != self.failed, now
        if changed:
            self._genes = Genes(self._spec, "none", now)
            self._working = self._genes.expand(np.ones(self._genes.count, bool))
        return changed

    def retrieve(self, demand: Demand, deadline: float = math.inf) -> Selection:
        """The acceptable stored set with the fewest toggles, or else the best one to start from."""
        problem = Problem(self._spec, demand, self.failed, self._genes)
        nearby = self._index.near_notches(demand)
        # Entries with no notch seldom suit one that has, so they are fetched only if need be.
        rows = nearby if len(nearby) else self._index.near_scan(demand)
        rows = np.concatenate((rows, self._solved.near(demand), self._in_force))
        sets, toggles, excess = self._screened(problem.goal, rows)
        best: Selection | None = None
        seen: set[bytes] = set()
        passing = zip(excess.tolist(), toggles.tolist(), range(len(rows)), strict=True)
        for _, _, k in sorted(item for item in passing if not item[0]):
            if (key := sets[k].tobytes()) not in seen:
                seen.add(key)
                found = Selection(problem, problem.goal.check(sets[k]), self._source_of(rows[k]))
                if found.verdict.acceptable:
                    return found
                if best is None or found.verdict.shortfall_db < best.verdict.shortfall_db:
                    best = found
                if len(seen) >= _MOST_CHECKS or time.perf_counter() > deadline:
                    break
        if best is None:
            best = self._best_start(problem, rows)
        judged = mend(problem, best.verdict, Allowance(evaluations=0), 0)
        settled = best.verdict.acceptable or bool(judged.impossible)
        return Selection(problem, best.verdict, best.source, judged.reason, settled)

    def _screened(self, goal: Goal, rows: Ints) -> tuple[Bools, Ints, Floats]:
        """The rows' sets, their toggles, and how far each misses the notches (0 if it may not)."""
        sets, toggles = unpack_sets(self._masks, rows, self._working, self._on)
        excess = np.zeros(len(rows))
        for bound in goal.notches:
            box, counts = sector_box(goal.antenna, bound.sector, 6)
            samples = min(counts[0] * counts[1], _MOST_SCREEN_SAMPLES)
            sources, limit = goal.filled.field.sources, 10 ** (bound.limit_db / 20)
            screen_notch(sources, goal.scan.uv, box, samples, limit, sets, excess)
        return sets, toggles, excess

    def _best_start(self, problem: Problem, rows: Ints) -> Selection:
        """The set that promises the fewest flips, both from the last word and from the table.

        The second term keeps a long run from drifting away from the table's low sidelobes.
        """
        rows = np.concatenate((self._index.near_scan(problem.goal.demand)[:1], rows))
        sets, toggles, excess = self._screened(problem.goal, rows)
        drift = np.count_nonzero(sets != sets[0], axis=1) * (rows >= self._entries)
        flips = _FLIPS_AN_ELEMENT_OF_EXCESS * excess * sets.shape[1]
        k = int(np.argmin(flips + toggles * len(self._in_force) + drift))
        return Selection(problem, problem.goal.check(sets[k]), self._source_of(rows[k]))

    def _source_of(self, row: int) -> Source:
        if row == len(self._masks) - 1:
            return self._source
        return "table" if row < self._entries else "cache"

    @staticmethod
    def optimise(start: Selection, allowance: Allowance, seed: int = 0) -> Selection:
        """Search from `start` until a set is acceptable or the allowance ends."""
        found = mend(start.problem, start.verdict, allowance, seed)
        source = start.source if found.verdict is start.verdict else "optimised"
        return Selection(start.problem, found.verdict, source, found.reason, True, found.evaluations)

    def adopt(self, selection: Selection) -> None:
        """Note the set that is now in force."""
        self._on, self._source = selection.verdict.on, "table" if selection.source == "table" else "cache"
        self._masks[-1] = np.packbits(self._on)
        if not len(self._in_force):
            self._in_force = np.array([len(self._masks) - 1])
        if selection.source == "optimised" and selection.verdict.acceptable:
            self._masks[self._solved.add(selection.problem.goal.demand)] = self._masks[-1]
