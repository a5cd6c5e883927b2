"""What a cover answers, found by looking up demands from all over its envelope."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints
from dtp.model.envelope import Envelope, bounding_box
from dtp.model.table import Table, lookup_of, patches_of

_DEMANDS = 20_000  # the fraction is then good to about a tenth of a percent
_MOST_ROUNDS = 20  # of drawing, where the beam takes up most of the ranges
_MOST_WITH_A_HOLE = 99.99


class SampledAnswers(NamedTuple):
    """The look-up's answers for demands with a notch of the full width.

    Angles are rows of azimuth and elevation.
    """

    scans_deg: Floats
    centres_deg: Floats
    is_in_envelope: Bools
    sets: Ints
    """-1 where the look-up gives none."""
    notch_db: Floats
    """The level that the notch is proved to be under; NaN where there is no set."""


class Survey:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._lookup = lookup_of(table)
        self._grid = table.spec.grid
        cover = self._grid.cover
        assert cover
        self._clear = Envelope(table.spec).clear
        ranges_deg = np.array([cover.az_deg, cover.el_deg])
        self.widths_deg = np.minimum(cover.width_deg, np.ptp(ranges_deg, axis=1))
        self.centre_ranges_deg = ranges_deg + np.outer(self.widths_deg / 2, (1, -1))

    @property
    def holes(self) -> int:
        """Pairs of a cell and a scan that have no set; and scans that have none with no notch."""
        cells = (each for each in patches_of(self._table) if each.cell and not each.setting)
        pairs = sum(int.from_bytes(each.scans).bit_count() for each in cells)
        return pairs + self._lookup.plain.count(-1)

    @cached_property
    def covered_percent(self) -> float:
        """The percentage that is covered.

        It is 100 only if the proofs leave no hole, however small.
        """
        sets = self.at_random.sets
        fraction = float((sets >= 0).mean()) if len(sets) else float(not self.holes)
        return min(round(100 * fraction, 2), _MOST_WITH_A_HOLE if self.holes else 100.0)

    @cached_property
    def at_random(self) -> SampledAnswers:
        return self.drawn(_DEMANDS)

    def drawn(self, count: int) -> SampledAnswers:
        """Draw demands that lie evenly in the envelope. They are the same at each call."""
        rng = np.random.default_rng(0)
        lowest_deg, highest_deg = self.centre_ranges_deg.T
        kept = np.empty((0, 4))
        for _ in range(_MOST_ROUNDS):
            scans_deg = np.column_stack(
                [
                    rng.uniform(axis.start, axis.stop, count)
                    if self._grid.any_scan
                    else rng.choice(axis.angles_deg, count)
                    for axis in self._grid.scan_axes
                ]
            )
            centres_deg = rng.uniform(lowest_deg, highest_deg, (count, 2))
            is_clear = self._is_clear(scans_deg, centres_deg)
            kept = np.vstack([kept, np.hstack([scans_deg, centres_deg])[is_clear]])[:count]
            if len(kept) == count:
                break
        return self.answers(kept[:, :2], kept[:, 2:])

    def _edges_deg(self, centres_deg: Floats) -> Floats:
        return centres_deg.repeat(2, axis=1) + np.outer(self.widths_deg / 2, (-1, 1)).ravel()

    def _is_clear(self, scans_deg: Floats, centres_deg: Floats) -> Bools:
        def boxes(edges_deg: Floats) -> Floats:
            return bounding_box(edges_deg[:, :2], np.sin(np.radians(edges_deg[:, 2:])))

        offsets = boxes(self._edges_deg(centres_deg)) - boxes(scans_deg.repeat(2, axis=1))
        clearances = np.maximum(offsets[:, ::2], -offsets[:, 1::2])
        return (clearances - self._clear).max(axis=1) >= 0

    def answers(self, scans_deg: Floats, centres_deg: Floats) -> SampledAnswers:
        lookup = self._lookup
        demands = zip(scans_deg.tolist(), self._edges_deg(centres_deg).tolist(), strict=True)
        found = (lookup.find(az, el, notch) for (az, el), notch in demands)
        patches = np.array([each.patch if each else -1 for each in found], np.int64)
        sets = np.append(lookup.patches.sets, -1)[patches]
        notch_db = np.append(lookup.patches.notch_db, np.nan)[patches]
        is_clear = self._is_clear(scans_deg, centres_deg)
        return SampledAnswers(scans_deg, centres_deg, is_clear, sets, notch_db)

    def neighbouring_sets(self, count: int = 2000) -> Ints:
        """Return pairs of different sets, for notches side by side in azimuth at one scan."""
        drawn = self.at_random
        moved_deg = drawn.centres_deg[:count] + self.widths_deg * (1, 0)
        sets, beside = drawn.sets[:count], self.answers(drawn.scans_deg[:count], moved_deg).sets
        return np.column_stack([sets, beside])[(sets >= 0) & (beside >= 0) & (sets != beside)]
