"""Index a table's sets, and those solved since, by the demands that they answer.

Scanning mostly shifts the pattern in (u, v), so a set is found by its notch's offset from the
beam, and then serves many scans. These are only candidates: each is verified afterwards.
"""

from collections.abc import Iterator

import numpy as np

from dtp.antenna.directions import Scan, angle_directions
from dtp.antenna.feed import STEERED, Codes
from dtp.base.arrays import Bools, Floats, Ints, unpack_mask
from dtp.model.demand import Demand
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.model.table import Table, lookup_of
from dtp.model.verdict import Verdict
from dtp.programmer.messages import Source
from dtp.search.kernels.shortlist import KEY_SIZE, Index, Store, best_start, demand_key, shortlist
from dtp.search.problem import Problem

CACHE_SETS = 1024
_MOST_CHECKS = 6  # by then a search is quicker than more tries
_MOST_UNSCREENED_CHECKS = {"table": 3, "cache": 1}
_COUNT_SLACK = 0.02  # of the elements, and as much again for each notch
_SAME_DEMAND = 1e-16  # a squared distance in (u, v)
_NOTHING = np.zeros(0, bool)


def _scan_weight(spec: Spec) -> float:
    antenna = spec.antenna
    if spec.accept.keep_out:  # they do not move with the beam
        return 1.0
    if not (antenna.geometry.alike and antenna.feed.steers_exactly) or antenna.geometry.band != (
        1.0,
        1.0,
    ):
        return 1.0
    return 1e-4 if antenna.geometry.linear and antenna.shifts_with_scan else 0.02


def _sorted(keys: Floats, rows: Ints) -> Index:
    order = np.argsort(keys[:, 0], kind="stable")
    return Index(np.pad(keys[order], ((0, 0), (0, KEY_SIZE - keys.shape[1]))), rows[order])


def make_store(table: Table, cache_sets: int) -> Store:
    geometry = table.spec.antenna.geometry
    weight = _scan_weight(table.spec)
    scans = angle_directions(table.column("scan_az_deg"), table.column("scan_el_deg"))[:, :2]
    notched = ~np.isnan(table.column("notch_db"))
    rows = np.flatnonzero(notched & (table.column("acceptable") > 0))
    offsets = (angle_directions(*table.notch_centres_deg())[:, :2] - scans)[rows]
    keys = np.column_stack(
        [offsets * (1, not geometry.linear), weight * scans[rows], np.ones(len(rows))]
    )
    if weight < 1:  # real weights mirror every notch through the beam
        keys = np.vstack([keys, keys * (-1, -1, 1, 1, 1)])
        rows = np.tile(rows, 2)
    masks = np.pad(table.masks, ((0, cache_sets + 1), (0, 0)))
    is_a_start = ~notched & ~table.blanked
    if not is_a_start.any():  # a search cannot begin from no beam, so it begins from all on
        is_a_start, masks[: len(table)][~notched] = ~notched, 0xFF
    return Store(
        masks,
        _sorted(scans[is_a_start], np.flatnonzero(is_a_start)),
        _sorted(keys, rows),
        _sorted(keys[:0], rows[:0]),
        weight,
        geometry.linear,
        geometry.resolution,
    )


def with_key(index: Index, key: Floats, row: int) -> Index:
    """Return the index with `row` under a new key, in place of any that it had."""
    others = index.rows != row
    keys = index.keys[others]
    rows = index.rows[others]
    place = int(np.searchsorted(keys[:, 0], key[0]))
    return Index(
        np.concatenate([keys[:place], key[None], keys[place:]]),
        np.concatenate([rows[:place], [row], rows[place:]]),
    )


class StoredSets:
    """Rows of sets: the table's, then a cache of those solved since, and last the one in force."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._store = make_store(table, CACHE_SETS)
        self._cover = lookup_of(table) if table.spec.grid.cover else None
        self._solved = 0
        self._cached_codes: dict[int, tuple[Scan, Codes]] = {}
        self._source_in_force: Source = "table"
        self.entries = len(table)
        self.in_force: Bools = np.zeros(0, bool)

    def in_the_cover(self, demand: Demand) -> tuple[Bools, Codes] | None:
        """Return the cover's set for a demand's scan and its one notch, if there is one."""
        if self._cover is None or len(demand.notches) > 1:
            return None
        edges_deg = demand.notches[0].edges_deg if demand.notches else None
        found = self._cover.find(demand.scan.az_deg, demand.scan.el_deg, edges_deg, True)
        if found is None:
            return None
        setting = self._cover.sets[found.set]
        return unpack_mask(setting.mask, self._table.spec.antenna.size), setting.codes

    def at_frequency_ratio(self, frequency_ratio: float) -> Store:
        """Return the store for a demand at `frequency_ratio` times the table's frequency."""
        return (
            self._store
            if frequency_ratio == 1
            else self._store._replace(frequency_ratio=frequency_ratio)
        )

    def source_of(self, row: int) -> Source:
        if row == len(self._store.masks) - 1:
            return self._source_in_force
        return "table" if row < self.entries else "cache"

    def put_in_force(self, on: Bools, is_from_the_table: bool) -> None:
        self.in_force = on
        self._source_in_force = "table" if is_from_the_table else "cache"
        self._store.masks[-1] = np.packbits(on)

    def add(self, goal: Goal, verdict: Verdict, frequency_ratio: float) -> None:
        """Remember a solved set. In a full cache, it takes the oldest one's place."""
        row = self.entries + self._solved % CACHE_SETS
        self._solved += 1
        self._store.masks[row] = np.packbits(verdict.on)
        self._cached_codes.pop(row, None)
        if verdict.codes.are_set:
            self._cached_codes[row] = goal.scan, verdict.codes
        key = demand_key(
            self.at_frequency_ratio(frequency_ratio),
            goal.scan_uv,
            goal.sectors[: len(goal.own_notches)],
        )
        self._store = self._store._replace(solved=with_key(self._store.solved, key, row))

    def codes_at(self, row: int, scan: Scan) -> Codes:
        """Return a row's codes if they were set for this very scan, as they round otherwise at
        another."""
        if row < self.entries:
            return self._table.codes(row) if self._table.scan(row).uv == scan.uv else STEERED
        own, codes = self._cached_codes.get(row, (scan, STEERED))
        return codes if own.uv == scan.uv else STEERED

    def codes_for(self, goal: Goal, row: int) -> Codes:
        """Return the codes of a table's entry, as far as they serve the goal's scan."""
        codes = self._table.codes(row)
        if self._table.scan(row).uv == goal.scan_uv and goal.antenna is self._table.spec.antenna:
            return codes
        return goal.feed.at_another_scan(goal.steering, codes)


class Shortlist:
    """The stored sets that are near a demand. The first is the entry of the nearest scan.

    A screen of a few directions rules most of them out. It sums the switches' own fields, so it
    cannot judge a set that has codes or that is coupled; those are chosen by nearness instead.
    """

    def __init__(
        self,
        stored: StoredSets,
        problem: Problem,
        frequency_ratio: float,
        with_the_one_in_force: bool,
    ) -> None:
        self._stored = stored
        self._problem = problem
        goal, genes = problem.goal, problem.genes
        self.rows, self.sets, self._figures = shortlist(
            stored.at_frequency_ratio(frequency_ratio),
            goal.sources,
            goal.scan_uv,
            goal.sectors[: len(goal.notches)],
            len(goal.demand.notches),
            goal.feed.leakage,
            genes.free,
            genes.stuck,
            stored.in_force if with_the_one_in_force else _NOTHING,
        )
        self._toggles, self._excess, self._distances = self._figures.tolist()
        self.starts_from_the_scan = problem.counts_elements or bool(goal.feed.attenuator)
        """Whether the nearest scan's entry, which gives up the least, is the one to search from."""
        self.is_unscreened = goal.feed.has_free_codes or bool(goal.feed.coupling)

    def codes_of_the_scan(self) -> Codes:
        goal = self._problem.goal
        return self._stored.codes_for(goal, int(self.rows[0])) if goal.feed.attenuator else STEERED

    def best_start(self) -> int:
        return best_start(self.rows, self.sets, self._figures, self._stored.entries)

    def worth_measuring(self) -> Iterator[tuple[int, Codes, bool]]:
        """Yield the places in the list that are worth measuring.

        Each has its codes, and whether it was stored for this very demand: those are measured
        whatever the screen says, and however little time is left.
        """
        goal = self._problem.goal
        feed = goal.feed
        tried = set()
        for place, codes in self._screened():
            tried.add((place, codes.are_set))
            yield place, codes, self._distances[place] < _SAME_DEMAND
        geometry = goal.geometry
        lobe = max(geometry.lobe_pair[: geometry.axis_count])
        reach = lobe**2 if feed.coupling and not feed.attenuator else 0.0
        checks = dict.fromkeys(_MOST_UNSCREENED_CHECKS, 0)
        for place in sorted(range(len(self.rows)), key=self._distances.__getitem__):
            distance = self._distances[place]
            is_own = distance < _SAME_DEMAND
            if not (is_own or distance < reach or feed.has_free_codes):
                return
            codes = self._stored.codes_at(int(self.rows[place]), goal.scan)
            if (place, codes.are_set) in tried:
                continue
            if is_own or codes.are_set or distance < reach:
                source = self._stored.source_of(int(self.rows[place]))
                checks[source] += not is_own
                if is_own or checks[source] <= _MOST_UNSCREENED_CHECKS[source]:
                    yield place, codes, is_own

    def _screened(self) -> Iterator[tuple[int, Codes]]:
        """Yield the sets that pass the screen: the best by the objective first, and then by
        toggles."""
        problem = self._problem
        if problem.goal.feed.attenuator:  # no set is acceptable by its switches alone
            yield 0, self.codes_of_the_scan()
            return
        merit = self._toggles
        passing = [place for place, excess in enumerate(self._excess) if not excess]
        if problem.counts_elements:
            size = problem.goal.antenna.size
            costs = size * problem.fractions(self.sets) * (-1 if problem.objective == "gain" else 1)
            merit = merit + size * costs
            # One that gave up far more than the scan's entry is no answer.
            most = costs[0] + _COUNT_SLACK * size * (1 + len(problem.goal.notches))
            passing = [place for place in passing if costs[place] <= most]
        supply = problem.goal.supply
        seen: set[bytes] = set()
        for place in sorted(passing, key=merit.__getitem__):
            on = self.sets[place]
            is_over_power = supply and supply.watts(on) > problem.goal.most_w
            if len(seen) < _MOST_CHECKS and not (is_over_power or on.tobytes() in seen):
                seen.add(on.tobytes())
                yield place, STEERED
