"""The latest readings, side by side, as a refit takes them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dtp.antenna.directions import direction_rows
from dtp.antenna.geometry import Geometry
from dtp.antenna.kernels import fields as field_kernels
from dtp.base.arrays import Bools, Floats
from dtp.base.work_budget import WorkBudget
from dtp.estimation.model import Observation

_STEADY_DEVIATIONS_DB = (8, 16, 32), (0.4, 0.75, 1.2)  # by the number of levels
_SCANNING_UV = 0.03  # scans this far apart do not share a main lobe on any but a tiny array
_DIP_DB = 3.5


class WordPattern:
    """A word's array factor on the grid of the transform. It is worked out when first needed."""

    def __init__(self, geometry: Geometry, seen: Observation) -> None:
        self._geometry = geometry
        self._seen = seen

    @cached_property
    def amplitudes(self) -> Floats:
        geometry = self._geometry
        seen = self._seen
        grid = geometry.transform
        if geometry.flat and seen.frequency_ratio == 1:
            return np.abs(grid.forward(seen.weights)).ravel()
        u, v = np.meshgrid(grid.u, grid.v, indexing="ij")
        rim = np.maximum(np.hypot(u, v), 1)
        directions = geometry.from_own(direction_rows(u / rim, v / rim))
        tuned = geometry if seen.frequency_ratio == 1 else geometry.tuned(seen.frequency_ratio)
        return np.sqrt(field_kernels.powers(tuned.field(seen.weights), directions)).astype(
            np.float32
        )


class ReadingWindow:
    """The M latest readings of an array of N elements, in the order in which they came."""

    def __init__(
        self, geometry: Geometry, seen: Sequence[Observation], patterns: Sequence[WordPattern]
    ) -> None:
        self.geometry = geometry
        self.count = len(seen)
        self.latest = seen[-1]
        self._patterns = patterns
        times_s = np.array([each.time_s for each in seen])
        self.time_s = float(times_s.max())
        self.ago_s = times_s - self.time_s
        self.span_s = float(np.ptp(times_s))
        self.powers_db = np.array([each.power_db for each in seen])
        self.noise_powers = np.array([each.noise_power for each in seen]) + 1e-12
        self.levels_db = self.powers_db - 10 * np.log10(self.noise_powers)
        self.frequency_ratios = np.array([each.frequency_ratio for each in seen], float)
        self.beams_uv = np.array([each.beam_uv for each in seen])
        weights = np.array([each.weights for each in seen], np.complex64)
        self.weights = np.stack([weights.real, weights.imag], axis=1)
        """(M, 2, N)."""
        self.different_words = len({each.weights.tobytes() for each in seen})

    def patterns(self, which: Bools, budget: WorkBudget) -> Floats:
        """Return the amplitude patterns of these readings' words, by reading and cell."""
        rows = []
        for k in np.flatnonzero(which).tolist():
            budget.checkpoint()
            rows.append(self._patterns[k].amplitudes)
        return np.array(rows, np.float32)

    @property
    def is_scanning(self) -> bool:
        return bool(np.ptp(self.beams_uv, axis=0).max() > _SCANNING_UV)

    @property
    def is_steady(self) -> bool:
        """Whether the levels have no dips, and are too alike for jammers in the sidelobes."""
        dips = int(np.count_nonzero(self.levels_db < np.median(self.levels_db) - _DIP_DB))
        return dips < 3 and is_steady(self.levels_db)

    def may_be_silent(self, noise_db: float, error_db: float) -> Bools:
        """Mark readings that lie at the noise three or more in a row: the jammers may have paused,
        or not begun."""
        is_at_the_noise = np.abs(self.levels_db - noise_db) < max(3 * error_db, 0.7)
        if self.count < 3:
            return np.zeros(self.count, bool)
        starts = is_at_the_noise[:-2] & is_at_the_noise[1:-1] & is_at_the_noise[2:]
        return np.convolve(starts, np.ones(3)) > 0


def is_steady(levels_db: Floats) -> bool:
    """Return whether the levels are too alike to come from jammers in the sidelobes.

    Those scatter levels by 2 to 6 dB, but a few may be alike by chance. One in twelve may be an
    outlier.
    """
    count = len(levels_db)
    allowed_db = float(np.interp(count, *_STEADY_DEVIATIONS_DB))
    offsets_db = np.sort(np.abs(levels_db - np.median(levels_db)))[: count - count // 12]
    return count >= _STEADY_DEVIATIONS_DB[0][0] and float(np.mean(offsets_db**2)) < allowed_db**2
