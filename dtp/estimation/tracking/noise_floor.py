"""The noise under a tracker's readings: as it was given, or else as the readings show it."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Floats
from dtp.estimation import model
from dtp.estimation.model import BELOW_THE_NOISE_DB, NEPERS_A_DB, robust_deviation
from dtp.estimation.tracking.belief import Observation

_KEPT = 32
_FEWEST_PATTERNS = 8
_TOO_OFTEN = 4, 16  # so many under the noise, of so many readings, are no outliers
_QUIET_DB = 1.0
_GIVEN_DEVIATION_DB = 0.5
_ASSUMED_DEVIATION_DB = 2.0
_HIDDEN_DEVIATION_DB = 6.0
_HIDDEN_DB = 10.0  # under the lowest readings, while a jammer hides the noise
_SCANNING_UV = 0.03  # scans this far apart do not share a main lobe on any but a tiny array


class _Level(NamedTuple):
    level_db: float
    """The reading over Σ|w|², in the rig's unit."""
    pattern: int
    beam_uv: tuple[float, float]


class NoiseFloor:
    """It also turns readings into powers, in a unit that it fixes at the first one."""

    def __init__(self) -> None:
        self._levels: deque[_Level] = deque(maxlen=_KEPT)
        self._unit_db: float | None = None
        self._given_db: float | None = None
        self._noise_db = 0.0
        self._deviation_db = _ASSUMED_DEVIATION_DB
        self._scatter_db = 0.0
        self.has_moved = False
        """Whether the latest reading overthrew the noise that was assumed."""
        self.doubt: str | None = None

    def assume(self, noise_db: float, is_learned: bool) -> None:
        self._unit_db = noise_db if self._unit_db is None else self._unit_db
        self._noise_db = noise_db
        self._deviation_db = _ASSUMED_DEVIATION_DB if is_learned else _GIVEN_DEVIATION_DB

    @property
    def log_noise(self) -> float:
        return (self._noise_db - (self._unit_db or 0)) * NEPERS_A_DB

    def prior(self) -> tuple[float, Floats]:
        """The mean and the variance of `log_noise`."""
        return self.log_noise, np.array([[(self._deviation_db * NEPERS_A_DB) ** 2]])

    def follow(self, log_noise: float, variance: float) -> None:
        """While there are tracks, the filter knows the noise best."""
        self._noise_db = log_noise / NEPERS_A_DB + (self._unit_db or 0)
        self._deviation_db = max(math.sqrt(max(variance, 0)) / NEPERS_A_DB, 0.2)

    @property
    def remark(self) -> str | None:
        return model.noise_remark(self._given_db, self._noise_db)

    @property
    def is_quiet(self) -> bool:
        """Whether noise alone explains the latest reading."""
        return abs(self._levels[-1].level_db - self._noise_db) < max(
            _QUIET_DB, 4 * self._scatter_db
        )

    @property
    def wants_variety(self) -> bool:
        """A steady level needs other patterns to show whether it is noise; a scan gives them."""
        return not self.doubt and len(self._levels) >= _FEWEST_PATTERNS

    def take(self, seen: Observation, is_masked: bool) -> float:
        """Returns the reading's power. `is_masked` says that a track explains some of it."""
        self.has_moved = seen.noise_db is not None and seen.noise_db != self._given_db
        if self.has_moved:
            assert seen.noise_db is not None
            self._given_db = seen.noise_db
            self.assume(seen.noise_db, is_learned=False)
        noise_power = float((np.abs(seen.weights) ** 2).sum())
        level_db = seen.power_db - 10 * math.log10(noise_power + 1e-30)
        self._unit_db = level_db if self._unit_db is None else self._unit_db
        self._levels.append(_Level(level_db, hash(seen.weights.tobytes()), seen.beam_uv))
        if not is_masked:
            self._learn_from_steady_levels()
        self._learn_from_low_levels()
        return 10 ** (min(max(seen.power_db - self._unit_db, -200), 200) / 10)

    def _levels_db(self) -> Floats:
        return np.array([each.level_db for each in self._levels])

    def _is_steady(self) -> bool:
        return model.is_steady(self._levels_db())

    def _learn_from_steady_levels(self) -> None:
        """A level that no change of pattern moves is the noise, or a jammer in the main lobe."""
        self.doubt = None
        if not self._is_steady():
            return
        levels_db = self._levels_db()
        level_db = float(np.median(levels_db))
        is_varied = len({each.pattern for each in self._levels}) >= _FEWEST_PATTERNS
        if is_varied or abs(level_db - self._noise_db) < _QUIET_DB:
            self._scatter_db = robust_deviation(levels_db)
        if not is_varied or abs(level_db - self._noise_db) < _QUIET_DB:
            return
        is_scanning = np.ptp([each.beam_uv for each in self._levels], axis=0).max() > _SCANNING_UV
        if is_scanning or level_db < (self._given_db or 0.0):
            self._noise_db = level_db
            self._deviation_db = _GIVEN_DEVIATION_DB
            self.has_moved = True
        else:
            self.doubt = model.steady_above_the_noise(level_db - self._noise_db)

    def _learn_from_low_levels(self) -> None:
        low, recent = _TOO_OFTEN
        if len(self._levels) < low:
            return
        lowest_db = float(np.sort(self._levels_db()[-recent:])[low - 1])
        if lowest_db < self._noise_db - BELOW_THE_NOISE_DB - 2 * self._scatter_db:
            self._noise_db = lowest_db - _HIDDEN_DB
            self._deviation_db = _HIDDEN_DEVIATION_DB
            self.has_moved = True
