"""Index a table's sets, and those solved since, by the demands that they answer.

Scanning mostly shifts the pattern in (u, v), so a set is found by its notch's offset from the
beam, and then serves many scans. These are only candidates: each is verified afterwards.
"""

import numpy as np

from dtp.antenna import element
from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import angle_directions
from dtp.base.arrays import Floats, Ints
from dtp.model.table import Table
from dtp.search.kernels.shortlist import KEY_SIZE, Index, Store


def _scan_weight(antenna: Antenna) -> float:
    alike = antenna.flat and antenna.element.kind != element.EMBEDDED
    if not alike or antenna.phase_bits or antenna.band != (1.0, 1.0):
        return 1.0
    return 1e-4 if antenna.linear and antenna.shifts_with_scan else 0.02


def _sorted(keys: Floats, rows: Ints) -> Index:
    order = np.argsort(keys[:, 0], kind="stable")
    return Index(np.pad(keys[order], ((0, 0), (0, KEY_SIZE - keys.shape[1]))), rows[order])


def make_store(table: Table, cache_sets: int) -> Store:
    antenna, weight = table.spec.antenna, _scan_weight(table.spec.antenna)
    scans = angle_directions(table.column("scan_az_deg"), table.column("scan_el_deg"))[:, :2]
    notched = ~np.isnan(table.column("notch_db"))
    rows = np.flatnonzero(notched & (table.column("acceptable") > 0))
    offsets = (angle_directions(*table.notch_centres_deg())[:, :2] - scans)[rows]
    keys = np.column_stack(
        [offsets * (1, not antenna.linear), weight * scans[rows], np.ones(len(rows))]
    )
    if weight < 1:  # real weights mirror every notch through the beam
        keys, rows = np.vstack([keys, keys * (-1, -1, 1, 1, 1)]), np.tile(rows, 2)
    return Store(
        np.pad(table.masks, ((0, cache_sets + 1), (0, 0))),
        _sorted(scans[~notched], np.flatnonzero(~notched)),
        _sorted(keys, rows),
        _sorted(keys[:0], rows[:0]),
        weight,
        antenna.linear,
        antenna.resolution,
    )


def with_key(index: Index, key: Floats, row: int) -> Index:
    """The index with `row` under a new key, in place of any that it had."""
    others = index.rows != row
    keys, rows = index.keys[others], index.rows[others]
    place = int(np.searchsorted(keys[:, 0], key[0]))
    return Index(
        np.concatenate([keys[:place], key[None], keys[place:]]),
        np.concatenate([rows[:place], [row], rows[place:]]),
    )
