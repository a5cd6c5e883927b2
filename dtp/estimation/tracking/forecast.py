"""What the tracker expects of a dwell: a cost for the search, and what to tell the rig."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Complexes
from dtp.estimation.model import NEPERS_A_DB, QuadraticCost, Sighting, bearing_of, mirror_image
from dtp.estimation.tracking.belief import LOG_NOISE, LOG_POWER, RATE, Belief

LOST_LOBES = 0.25
"""A track whose bearing has this standard deviation can no longer be nulled."""

# More dither learns the errors and the bearing sooner, and hears more of the jammer meanwhile.
_FIELD_DITHER = 0.6  # of the field's standard deviation
# of a random set's slope; of the noise's amplitude
_SLOPE_SHARE = 0.5
_SLOPE_DITHER = 0.2
_USUAL_FILL = 0.7
_NEGLIGIBLE = 0.015  # of the noise, 0.06 dB: a search for less would only cost time and toggles
_TRUSTED_S = 2.0  # after so long without a reading, nothing is asserted


class Forecast(NamedTuple):
    """It never changes, so a word can be made from it while the next reading is worked on."""

    belief: Belief
    wants_variety: bool = False
    """Whether words should differ, so that a jammer that has no track can be located."""
    doubt: str | None = "no reading has come yet"
    """Why the readings do not bear out an expected interference."""
    remark: str | None = None
    read_s: float = 0.0
    """The time of the latest reading."""


class Dwell:
    """A forecast for one time, and for one frequency: `scale` times the table's."""

    def __init__(self, forecast: Forecast, time_s: float, scale: float) -> None:
        self._forecast = forecast
        self._belief = belief = forecast.belief
        self._time_s = time_s
        self._followed: list[int] = []
        """The tracks that are not lost by then."""
        if belief.tracks:
            self._outlook = belief.outlook(time_s, scale)
            doubts_lobes = map(belief.lobes_of_doubt, self._outlook.deviations.tolist())
            self._followed = [k for k, doubt in enumerate(doubts_lobes) if doubt < 2 * LOST_LOBES]

    def _log_jnr(self, index: int) -> float:
        mean = self._belief.mean
        return float(mean[self._belief.tracks[index].part][LOG_POWER] - mean[LOG_NOISE])

    def cost(self, rng: np.random.Generator) -> QuadraticCost | None:
        """E[A |F|²] / N over each track's bearing, which widens the null with the doubt.

        In a perfect null a reading would not show which way the model is wrong, and in a flat one
        not where the jammer is. So the field, and its slope along one axis, are aimed a little off
        zero at a shared random phase.
        """
        if not self._followed:
            return None
        belief = self._belief
        outlook = self._outlook
        factors = 1 + belief.errors
        axes = 2 - belief.antenna.collinear
        noise_amplitude = math.sqrt(_USUAL_FILL * len(factors))
        rows = np.empty((len(self._followed), 1 + axes, *outlook.waves.shape[1:]), np.complex64)
        targets = np.zeros(rows.shape[:3], np.complex64)
        for own, aims, k in zip(rows, targets, self._followed, strict=True):
            amplitude = math.exp(self._log_jnr(k) / 2)
            own[0] = amplitude * factors * outlook.waves[k]
            own[1:] = (
                own[0]
                * (1j * outlook.deviations[k, :axes, None] * outlook.slopes[k, :axes])[:, None]
            )
            which, sign, turns = rng.random(3).tolist()
            axis = 1 + int(which * axes)
            phasor = cmath.exp(2j * math.pi * turns)
            usual_slope = _SLOPE_SHARE * math.sqrt(np.vdot(own[axis, 0], own[axis, 0]).real)
            slope = min(usual_slope, math.sqrt(usual_slope * _SLOPE_DITHER * noise_amplitude))
            aims[0, 0] = _FIELD_DITHER * amplitude * belief.tracks[k].field_deviation * phasor
            aims[axis, 0] = math.copysign(slope, sign - 0.5) * phasor
        negligible = _NEGLIGIBLE * len(factors) * len(rows)
        return QuadraticCost(rows.reshape(-1, len(factors)), targets.ravel(), negligible=negligible)

    def interference_db(self, weights: Complexes) -> tuple[float | None, str | None]:
        """The expected reading over noise alone, with every track radiating; and any remark."""
        belief = self._belief
        forecast = self._forecast
        if forecast.doubt:
            return None, "; ".join(filter(None, (forecast.doubt, forecast.remark)))
        if (age_s := abs(self._time_s - forecast.read_s)) > _TRUSTED_S:
            return None, f"the latest reading is {age_s:.1f} s from this word"
        if len(self._followed) < len(belief.tracks):
            return None, "a track is lost: its bearing is too uncertain at this time"
        if not belief.tracks:
            return 0.0, forecast.remark
        jamming = belief.expect(weights, self._outlook).jamming(len(belief.tracks)).sum()
        noise = math.exp(belief.mean[LOG_NOISE]) * float(np.vdot(weights, weights).real)
        return 10 * math.log10(1 + jamming / noise), forecast.remark

    def sightings(self) -> tuple[Sighting, ...]:
        return tuple(map(self._sighting, self._followed))

    def _sighting(self, index: int) -> Sighting:
        antenna = self._belief.antenna
        track = self._belief.tracks[index]
        place = self._outlook.places[index]
        bearing = bearing_of(antenna, place, 4)
        az, el = math.radians(bearing.az_deg), math.radians(bearing.el_deg)
        # The inverse of the slopes of u = cos(el) sin(az) and v = sin(el), in degrees.
        el_by_v = math.degrees(1) / max(math.cos(el), 1e-3)
        az_by_u = el_by_v / max(math.cos(az), 1e-3)
        az_by_v = az_by_u * math.sin(az) * math.sin(el) / max(math.cos(el), 1e-3)
        slopes = antenna.to_own([(az_by_u, az_by_v), (0, el_by_v)])
        az_rate, el_rate = (slopes @ self._belief.mean[track.part][RATE]).tolist()
        az_variance, el_variance = (slopes**2 @ self._outlook.deviations[index] ** 2).tolist()
        motion = {
            "az_deg_per_s": round(az_rate, 3),
            "el_deg_per_s": round(el_rate, 3),
            "az_error_deg": round(math.sqrt(az_variance), 4),
            "el_error_deg": round(math.sqrt(el_variance), 4),
            "silent": track.sounding < 0.5,
        }
        mirror = None
        if track.only_beam_uv is not None:
            image = mirror_image(antenna, place, antenna.to_own(track.only_beam_uv))
            mirror = None if image is None else bearing_of(antenna, image)
        return Sighting(bearing, round(self._log_jnr(index) / NEPERS_A_DB, 1), mirror, motion)
