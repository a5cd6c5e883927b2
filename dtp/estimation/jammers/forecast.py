"""What the tracker expects of a dwell: a cost for the search, and what to tell the rig."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.feed import Excitation
from dtp.antenna.geometry import Geometry
from dtp.base.arrays import Floats
from dtp.estimation.jammers.belief import (
    FIRST_ERROR,
    LOG_NOISE,
    LOG_POWER,
    RATE,
    SMEAR,
    Belief,
    TrackPrediction,
)
from dtp.estimation.jammers.fit import Fit
from dtp.estimation.jammers.kernels import null_rows
from dtp.estimation.jammers.posterior import probe_cost
from dtp.estimation.jammers.settings import NULLING, WITHHOLDING
from dtp.estimation.model import (
    NEPERS_A_DB,
    JammerEstimate,
    QuadraticCost,
    bearing_of,
    mirror_image,
)

LOST_LOBES = 0.25
"""A track whose bearing has this standard deviation can no longer be nulled."""


class Forecast(NamedTuple):
    """What is expected of the jammers.

    It never changes, so a word can be made from it while the next reading is worked on.
    """

    belief: Belief
    wants_variety: bool = False
    """Whether words should differ, so that a jammer that has no track can be located."""
    uncertainty: str | None = "no reading has come yet"
    """Why the readings do not confirm an expected interference."""
    remark: str | None = None
    read_s: float | None = 0.0
    """The time of the latest reading. None says that the jammers stand still."""
    probed: Fit | None = None
    """What probes showed of the elements' errors, while the jammers stand still."""


class DwellForecast:
    """A forecast for one time, and for one frequency: `frequency_ratio` times the table's."""

    def __init__(
        self, forecast: Forecast, time_s: float, frequency_ratio: float, is_tracked: bool = True
    ) -> None:
        self._forecast = forecast
        self._is_tracked = is_tracked
        self._frequency_ratio = frequency_ratio
        self._belief = belief = forecast.belief
        self._time_s = belief.time_s if forecast.read_s is None else time_s
        self._predictions = belief.predictions(self._time_s, frequency_ratio)
        self._followed = [
            each
            for each in self._predictions
            if belief.uncertainty_lobes(each.deviations.tolist()) < 2 * LOST_LOBES
        ]
        """The predictions of the tracks that are not lost by then."""

    def _log_jnr(self, prediction: TrackPrediction) -> float:
        """Return the log of a track's mean power over the noise."""
        mean = self._belief.mean
        log_power = mean[prediction.track.part][LOG_POWER] + math.log1p(self._belief.scatter.fading)
        return float(log_power - mean[LOG_NOISE])

    def cost(self, rng: np.random.Generator) -> QuadraticCost | None:
        """Return the cost E[A |F|²] / N over each track's bearing, whose null widens with the
        uncertainty.

        In a perfect null a reading would not show which way the model is wrong, and in a flat one
        not where the jammer is. So the field, and its slope along one axis, are aimed a little off
        zero at a shared random phase.
        """
        if not self._followed:
            return None
        belief = self._belief
        geometry = belief.geometry
        if not self._is_tracked:  # nothing will read it, so it is not dithered
            expected = probe_cost(belief, self._forecast.probed, self._frequency_ratio, 1.0)
            return in_every_channel(geometry, expected)
        axes = geometry.axis_count
        noise_amplitude = math.sqrt(NULLING.usual_fill * geometry.size)
        rows = []
        targets = []
        for prediction in self._followed:
            amplitude = math.exp(self._log_jnr(prediction) / 2)
            spreads = self._widths(prediction)[:axes, None] * prediction.slopes[:axes]
            own, fractions, norms = null_rows(
                prediction.waves, belief.mean[FIRST_ERROR:], amplitude, spreads
            )
            which, sign, turns = rng.random(3).tolist()
            axis = 1 + int(which * axes)
            fractions *= cmath.exp(2j * math.pi * turns)
            usual_slope = NULLING.slope_fraction * norms[axis]
            slope = min(
                usual_slope, math.sqrt(usual_slope * NULLING.slope_dither * noise_amplitude)
            )
            aims = np.zeros(own.shape[:2], np.complex64)
            aims[0] = (
                NULLING.field_dither * amplitude * prediction.track.field_deviation * fractions
            )
            aims[axis] = math.copysign(slope, sign - 0.5) * fractions
            rows.append(own.reshape(-1, geometry.size))
            targets.append(aims.ravel())
        negligible = NULLING.negligible * geometry.size * len(rows)
        cost = QuadraticCost(np.concatenate(rows), np.concatenate(targets), negligible=negligible)
        return in_every_channel(geometry, cost)

    def _widths(self, prediction: TrackPrediction) -> Floats:
        """Return the bearing's deviations, and a smear that may be passing for the elements'
        errors.

        A smear of δ lobes leaves about as much field as errors of δ RMS do, and takes hundreds of
        readings to prove. Nulling it anyway costs little, and least on a plane.
        """
        if prediction.track.is_smeared:
            return prediction.deviations
        geometry = self._belief.geometry
        lobes = min(
            geometry.axis_count * self._belief.error_variance**0.5, NULLING.widest_unproven_lobes
        )
        return np.hypot(prediction.deviations, lobes * geometry.lobes)

    def interference_db(self, excitation: Excitation) -> tuple[float | None, str | None]:
        """Return the expected dB over noise with every track radiating, and any remark."""
        belief = self._belief
        forecast = self._forecast
        if forecast.uncertainty:
            return None, "; ".join(filter(None, (forecast.uncertainty, forecast.remark)))
        if (age_s := abs(self._time_s - belief.time_s)) > WITHHOLDING.trusted_s:
            return None, f"the latest reading is {age_s:.1f} s from this word"
        if len(self._followed) < len(belief.tracks):
            return None, "a track is lost: its bearing is too uncertain at this time"
        if not belief.tracks:
            return 10 * math.log10(1 + belief.scatter.stray), forecast.remark
        expected = belief.expect(np.asarray(excitation.weights, np.complex64), self._predictions)
        level = belief.interference(expected, excitation.noise_power)
        if level > 1 + WITHHOLDING.most_uncertainty:
            uncertainty = (
                expected.jamming(known=0) * (1 + belief.scatter.fading) / excitation.noise_power
            )
            if uncertainty + belief.scatter.stray > WITHHOLDING.most_uncertainty:
                return None, "a jammer is too strong for how well its field is known"
        return 10 * math.log10(level), forecast.remark

    def jammer_estimates(self) -> tuple[JammerEstimate, ...]:
        """Return the jammers, the strongest first."""
        return tuple(map(self._estimate, sorted(self._followed, key=self._log_jnr, reverse=True)))

    def _estimate(self, prediction: TrackPrediction) -> JammerEstimate:
        belief = self._belief
        geometry = belief.geometry
        track = prediction.track
        state = belief.mean[track.part]
        bearing = bearing_of(geometry, prediction.place, 4)
        az, el = math.radians(bearing.az_deg), math.radians(bearing.el_deg)
        # The inverse of the slopes of u = cos(el) sin(az) and v = sin(el), in degrees.
        el_by_v = math.degrees(1) / max(math.cos(el), 1e-3)
        az_by_u = el_by_v / max(math.cos(az), 1e-3)
        az_by_v = az_by_u * math.sin(az) * math.sin(el) / max(math.cos(el), 1e-3)
        slopes = geometry.to_own([(az_by_u, az_by_v), (0, el_by_v)])
        more: dict[str, Any] = {
            "fluctuation_db": round(belief.scatter.fluctuation_db, 1),
            "width_deg": round(math.sqrt(12) * math.hypot(*(slopes @ state[SMEAR]).tolist()), 3),
        }
        if self._is_tracked:
            az_rate, el_rate = (slopes @ state[RATE]).tolist()
            az_variance, el_variance = (slopes**2 @ prediction.deviations**2).tolist()
            more |= {
                "az_deg_per_s": round(az_rate, 3),
                "el_deg_per_s": round(el_rate, 3),
                "az_error_deg": round(math.sqrt(az_variance), 4),
                "el_error_deg": round(math.sqrt(el_variance), 4),
                "silent": track.probability_active < 0.5,
            }
        mirror = None
        if track.only_beam_uv is not None:
            image = mirror_image(geometry, prediction.place, geometry.to_own(track.only_beam_uv))
            mirror = None if image is None else bearing_of(geometry, image)
        return JammerEstimate(
            bearing, round(self._log_jnr(prediction) / NEPERS_A_DB, 1), mirror, more
        )


def in_every_channel(geometry: Geometry, cost: QuadraticCost) -> QuadraticCost:
    """Return the cost summed over the channels.

    With monopulse, the difference channels are nulled too. Nothing reads them, so they need no
    dither.
    """
    if len(geometry.channels) == 1:
        return cost
    rows = np.vstack([cost.rows * geometry.channel_signs(each) for each in geometry.channels])
    return cost._replace(rows=rows, targets=np.pad(cost.targets, (0, len(rows) - len(cost.rows))))
