"""What a new table can take from an earlier one: its entries and its cover's patches."""

from itertools import groupby

import numpy as np

from dtp.base.arrays import Bools, unpack_mask
from dtp.base.errors import InputError
from dtp.model.demand import Demand
from dtp.model.lookup import Patch
from dtp.model.spec import Spec
from dtp.model.table import Entry, Table, patches_of

DemandKey = tuple[float | None, ...]
_DECIMALS = 6  # grids with other steps reach the same angle with other rounding


def key_of(demand: Demand) -> DemandKey:
    """Return a key that is equal for equal demands of any two tables."""
    notch = demand.notches[0] if demand.notches else None
    edges = (*notch.az_deg, *(notch.el_deg or (None, None))) if notch else (None,) * 4
    angles = demand.scan.az_deg, demand.scan.el_deg, *edges
    return tuple(None if angle is None else round(angle, _DECIMALS) for angle in angles)


def numbers_by_demand(table: Table) -> dict[DemandKey, int]:
    rows = table.figures[:, :6].tolist()
    return {
        tuple(round(angle, _DECIMALS) if angle == angle else None for angle in row): number
        for number, row in enumerate(rows)
    }


class Inheritance:
    """An earlier table's sets, as starts for a build.

    The builder judges each again, for the new `spec`.
    """

    def __init__(self, earlier: Table, spec: Spec) -> None:
        if earlier.spec.antenna.fingerprint != spec.antenna.fingerprint:
            raise InputError(
                "--from: that table is for another array; the layout, the switches or the bits of "
                "the codes differ"
            )
        if earlier.spec.antenna.feed.control != spec.antenna.feed.control:
            raise InputError("--from: that table has another phase trim or other gain steps")
        self._earlier = earlier
        self._numbers = numbers_by_demand(earlier)
        before, now = earlier.spec.grid, spec.grid
        self._has_a_cover = bool(before.cover and now.cover) and before.any_scan == now.any_scan
        self._scan_count = 1 if before.any_scan else before.scan_count
        self._scan_before = np.zeros(1, int)
        """For each new scan, its number in the earlier cover, or -1."""
        if not now.any_scan:
            keys = (key_of(Demand(scan=scan)) for scan in now.scans)
            self._scan_before = np.array([self._numbers.get(key, -1) for key in keys])
        is_same = self._has_a_cover and before.cover == now.cover
        is_same &= not now.any_scan or before.scan_axes == now.scan_axes
        self.covered_scans: Bools = (self._scan_before >= 0) & is_same
        """The scans for which the earlier patches, holes included, make up the whole envelope."""

    def entry_for(self, demand: Demand) -> Entry | None:
        number = self._numbers.get(key_of(demand))
        if number is None or (entry := self._earlier[number]).blanked:
            return None
        return entry

    def patch_with_no_notch(self) -> Patch | None:
        patches = patches_of(self._earlier) if self._has_a_cover else ()
        return next((each for each in patches if each.cell is None and each.setting), None)

    def runs_of_patches(self) -> list[list[Patch]]:
        """Return the earlier patches for the new grid's scans, in their order.

        Those of one run have the same set.
        """
        patches = []
        for patch in patches_of(self._earlier) if self._has_a_cover else ():
            scans = unpack_mask(patch.scans, self._scan_count)[self._scan_before]
            scans &= self._scan_before >= 0 if patch.setting else self.covered_scans
            if patch.cell and scans.any():
                patches.append(patch._replace(scans=np.packbits(scans).tobytes()))
        return [list(run) for _, run in groupby(patches, lambda each: each.setting)]
