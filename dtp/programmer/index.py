"""Find stored sets near a demand.

Scanning mostly shifts the pattern in (u, v), so a set is found by its notch's offset from the
beam, and then serves many scans. These are only candidates: each is verified afterwards.
"""

import math

import numpy as np
from scipy.spatial import cKDTree

from dtp.antenna import element
from dtp.antenna.antenna import Antenna, angle_directions
from dtp.arrays import Floats, Ints
from dtp.demand import Demand
from dtp.table import Table

_NEAR_SCANS, _NEAR_NOTCHES, _NEAR_SOLVED = 4, 24, 4


def _scan_weight(antenna: Antenna) -> float:
    """How much a difference of scan counts beside one of notch offset."""
    alike = antenna.flat and antenna.element.kind != element.EMBEDDED
    if not alike or antenna.phase_bits or antenna.band != (1.0, 1.0):
        return 1.0
    return 0.002 if antenna.linear and antenna.shifts_with_scan else 0.02


def _offsets(demand: Demand, linear: bool) -> list[tuple[float, float]]:
    u0, v0 = demand.scan.uv
    offsets = []
    for notch in demand.notches:
        az, el = math.radians(sum(notch.az_deg) / 2), math.radians(sum(notch.elevations_deg) / 2)
        offsets.append((math.cos(el) * math.sin(az) - u0, 0.0 if linear else math.sin(el) - v0))
    return offsets


class TableIndex:
    """Two k-d trees, so a look-up takes about the same time in a table of any size."""

    def __init__(self, table: Table) -> None:
        antenna = table.spec.antenna
        self._weight, self._linear = _scan_weight(antenna), antenna.linear
        scans = angle_directions(table.column("scan_az_deg"), table.column("scan_el_deg"))[:, :2]
        notched = ~np.isnan(table.column("notch_db"))
        self._scan_numbers = np.flatnonzero(~notched)
        self._scans = cKDTree(scans[~notched])
        numbers = np.flatnonzero(notched & (table.column("acceptable") > 0))
        az, el = (
            np.nan_to_num(table.column(f"notch_{a}_low_deg") + table.column(f"notch_{a}_high_deg"))
            for a in ("az", "el")
        )
        offsets = (angle_directions(az / 2, el / 2)[:, :2] - scans)[numbers] * (1, not self._linear)
        keys = np.hstack([offsets, self._weight * scans[numbers]])
        if self._weight < 1:  # real weights mirror every notch through the beam
            keys, numbers = np.vstack([keys, keys * (-1, -1, 1, 1)]), np.tile(numbers, 2)
        self._notch_numbers = numbers
        self._notches = cKDTree(keys) if len(numbers) else None

    def near_scan(self, demand: Demand) -> Ints:
        """Entries with no notch, nearest first."""
        count = min(_NEAR_SCANS, len(self._scan_numbers))
        return self._scan_numbers[np.atleast_1d(self._scans.query(demand.scan.uv, count)[1])]

    def near_notches(self, demand: Demand) -> Ints:
        if self._notches is None or not demand.notches:
            return self._notch_numbers[:0]
        u0, v0 = demand.scan.uv
        scan = self._weight * u0, self._weight * v0
        keys = [(*offset, *scan) for offset in _offsets(demand, self._linear)]
        count = min(max(_NEAR_NOTCHES // len(keys), 2), len(self._notch_numbers))
        return self._notch_numbers[self._notches.query(keys, count)[1]].ravel()


class SolvedIndex:
    """Slots for the sets solved in this run. When all are taken, the oldest gives way."""

    def __init__(self, antenna: Antenna, slots: range) -> None:
        self._weight, self._linear = _scan_weight(antenna), antenna.linear
        self._slots = np.array(slots, np.int64)
        self._keys = np.zeros((5, len(slots)))
        self._added = 0

    def _key(self, demand: Demand) -> Floats:
        offsets, (u0, v0) = _offsets(demand, self._linear), demand.scan.uv
        du, dv = (sum(offset[axis] for offset in offsets) for axis in (0, 1))
        return np.array([du, dv, self._weight * u0, self._weight * v0, len(offsets)])

    def add(self, demand: Demand) -> int:
        """The slot in which to keep the demand's set."""
        place = self._added % len(self._slots)
        self._keys[:, place] = self._key(demand)
        self._added += 1
        return int(self._slots[place])

    def near(self, demand: Demand) -> Ints:
        if self._added <= _NEAR_SOLVED:
            return self._slots[: self._added]
        gaps = self._keys[:, : self._added] - self._key(demand)[:, None]
        return self._slots[(gaps * gaps).sum(axis=0).argpartition(_NEAR_SOLVED)[:_NEAR_SOLVED]]
