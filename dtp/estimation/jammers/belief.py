"""What is believed of the jammers, the noise and the elements; and what that expects of a word.

The state is normal. It holds log N in the readings' unit; for each track log A, its place (u, v)
along the array's own axes, its rates per second and its smear δ; and each element's error e, real
parts first. The names are those of `dtp.estimation.model`.
"""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from dtp.antenna.geometry import Geometry
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.estimation.jammers import kernels
from dtp.estimation.jammers.settings import FILTER
from dtp.estimation.model import (
    MOST_JAMMERS,
    SMEAR_FRACTIONS,
    SMEAR_POINTS,
    Scatter,
    mirror_image,
    phase_slopes,
    plane_waves,
)

LOG_NOISE = 0
LOG_POWER = 0
PLACE = slice(1, 3)
RATE = slice(3, 5)
SMEAR = slice(5, 7)
TRACK_SIZE = 7
FIRST_ERROR = 1 + MOST_JAMMERS * TRACK_SIZE
ERROR_VARIANCES = (0.012**2, 0.3**2)
"""The range of the variance of an element's error: from 0.07 dB and 0.5°, to 1.8 dB and 12°."""


class JammerTrack(NamedTuple):
    slot: int
    """The track's place in the state."""
    heard_s: float
    """The time at which a reading last showed it."""
    is_smeared: bool = False
    readings: int = 0
    """The number of readings that have confirmed it."""
    probability_active: float = 1.0
    """The chance that it radiates now."""
    field_deviation: float = 1.0
    """The standard deviation of the field that it gave in the latest reading, as that was
    predicted.
    """
    only_beam_uv: tuple[float, float] | None = None
    """The scan, while it may as well be its own mirror image through that."""

    @property
    def part(self) -> slice:
        return slice(1 + self.slot * TRACK_SIZE, 1 + (self.slot + 1) * TRACK_SIZE)


class Expectation(NamedTuple):
    """The quantities that decide a reading: log N, and each track's log A and its field's real
    parts."""

    mean: Floats
    covariance: Floats
    cross: Floats
    """The covariance of each of these with the state."""
    firsts: list[int]
    """Where each track's values begin, and where the last one's end."""

    def by_track(self, values: Floats) -> list[float]:
        """Return the sum over each track's field."""
        listed = values.tolist()
        return [sum(listed[first + 1 : end]) for first, end in pairwise(self.firsts)]

    def jamming(self, known: float = 1.0) -> float:
        """Return the expected J over N, with all tracks active.

        With `known` 0, only its uncertainty.
        """
        mean = self.mean
        powers = self.by_track(known * mean * mean + self.covariance.diagonal())
        return sum(
            math.exp(mean[k] - mean[0]) * p for k, p in zip(self.firsts, powers, strict=False)
        )

    def with_deviations(self, tracks: Iterable[JammerTrack]) -> tuple[JammerTrack, ...]:
        variances = self.by_track(self.covariance.diagonal())
        return tuple(
            track._replace(field_deviation=math.sqrt(variance))
            for track, variance in zip(tracks, variances, strict=True)
        )


class TrackPrediction(NamedTuple):
    """A track at one time and frequency."""

    track: JammerTrack
    ahead_s: float
    place: Floats
    deviations: Floats
    """The standard deviations of u and of v."""
    waves: Complexes
    """a(d) by mode and element. A mode is a polarisation at one of the points of a smear."""
    slopes: Floats
    """The slopes of each element's phase in radians, by u and by v."""


def smeared(waves: Complexes, slopes: Floats, smear: Floats) -> Complexes:
    """Return each wave at each point of a smear, times the root of that point's weight."""
    turns = np.sqrt(SMEAR_FRACTIONS)[:, None] * np.exp(1j * np.outer(SMEAR_POINTS, smear @ slopes))
    return (turns[:, None] * waves).reshape(-1, waves.shape[-1]).astype(np.complex64)


@dataclass(frozen=True)
class Belief:
    geometry: Geometry
    time_s: float
    mean: Floats
    covariance: Floats
    """The covariance of the first part of `mean`."""
    variances: Floats
    """The variances of the rest of `mean`, which is taken to be independent."""
    tracks: tuple[JammerTrack, ...] = ()
    scatter: Scatter = Scatter()  # noqa: RUF009

    @classmethod
    def empty(cls, geometry: Geometry) -> "Belief":
        size = FIRST_ERROR + 2 * geometry.size
        joint = size if geometry.size <= FILTER.most_correlated_elements else FIRST_ERROR
        return cls(geometry, 0.0, np.zeros(size), np.zeros((joint, joint)), np.zeros(size - joint))

    @property
    def errors(self) -> Complexes:
        real, imaginary = self.mean[FIRST_ERROR:].reshape(2, -1)
        return real + 1j * imaginary

    @property
    def error_variance(self) -> float:
        """The variance of an element's complex error, on average."""
        total = self.covariance.diagonal()[FIRST_ERROR:].sum() + self.variances.sum()
        return float(total / self.geometry.size)

    def with_prior(self, index: Ints, mean: Floats | float, variances: Floats | float) -> "Belief":
        """Return a copy with some of the jointly normal state begun anew, each part independent of
        all others.
        """
        means = self.mean.copy()
        joint = self.covariance.copy()
        means[index] = mean
        joint[index] = 0
        joint[:, index] = 0
        joint[index, index] = variances
        return replace(self, mean=means, covariance=joint)

    def with_unknown_errors(self, variance: float) -> "Belief":
        """Return a copy with nothing known of the errors but this variance."""
        other = self.with_prior(np.arange(FIRST_ERROR, len(self.covariance)), 0.0, variance / 2)
        other.mean[FIRST_ERROR:] = 0
        return replace(other, variances=np.full(len(self.variances), variance / 2))

    def at_time(self, time_s: float) -> "Belief":
        """Return this belief with its clock set to `time_s`."""
        tracks = tuple(t._replace(heard_s=t.heard_s + time_s - self.time_s) for t in self.tracks)
        return replace(self, time_s=time_s, tracks=tracks)

    def mirrored(self) -> "Belief | None":
        """Return a copy with each track at its image through the one beam that has heard it, and
        the errors conjugated.

        Readings at that beam fit both alike. None if some track has no such image.
        """
        signs = np.ones(len(self.mean))
        signs[FIRST_ERROR + self.geometry.size :] = -1
        mean = self.mean * signs
        for track in self.tracks:
            beam_uv = track.only_beam_uv and self.geometry.to_own(track.only_beam_uv)
            place = self.mean[track.part][PLACE]
            if beam_uv is None or (image := mirror_image(self.geometry, place, beam_uv)) is None:
                return None
            signs[track.part][PLACE.start :] = -1
            mean[track.part] *= signs[track.part]
            mean[track.part][PLACE] = image
        signs = signs[: len(self.covariance)]
        return replace(self, mean=mean, covariance=self.covariance * np.outer(signs, signs))

    def predicted(self, time_s: float) -> "Belief":
        """Return the belief at a later time, by the model of nearly constant velocity."""
        ahead_s = time_s - self.time_s
        if ahead_s <= 0:
            return self
        mean = self.mean.copy()
        joint = self.covariance.copy()
        diagonal = joint.reshape(-1)[:: len(joint) + 1]
        walk = FILTER.rate_walk * ahead_s
        for track in self.tracks:
            first = track.part.start
            for axis in range(self.geometry.axis_count):
                place = first + PLACE.start + axis
                rate = first + RATE.start + axis
                mean[place] += ahead_s * mean[rate]
                joint[place] += ahead_s * joint[rate]
                joint[:, place] += ahead_s * joint[:, rate]
                joint[place, place] += walk * ahead_s**2 / 3
                joint[place, rate] = joint[rate, place] = joint[place, rate] + walk * ahead_s / 2
                joint[rate, rate] += walk
            diagonal[first + LOG_POWER] += FILTER.power_walk * ahead_s
            if track.is_smeared:
                diagonal[track.part][SMEAR] += (
                    FILTER.smear_walk * ahead_s * mean[track.part][SMEAR] ** 2
                )
        drift_s = min(ahead_s, 100.0)
        diagonal[LOG_NOISE] += FILTER.noise_walk * drift_s
        diagonal[FIRST_ERROR:] += FILTER.error_walk * drift_s
        variances = self.variances + FILTER.error_walk * drift_s
        return Belief(self.geometry, time_s, mean, joint, variances, self.tracks, self.scatter)

    def place(self, track: JammerTrack, time_s: float) -> Floats:
        _, u, v, u_rate, v_rate, *_ = self.mean[track.part].tolist()
        u, v = u + (time_s - self.time_s) * u_rate, v + (time_s - self.time_s) * v_rate
        rim = max(math.hypot(u, v), 1.0)
        return np.array([u / rim, v / rim])

    def place_deviation(self, track: JammerTrack, time_s: float) -> list[float]:
        """Return the standard deviations of a track's u and v at a time."""
        joint = self.covariance[track.part, track.part].tolist()
        ahead_s = time_s - self.time_s
        deviations = [0.0, 0.0]
        for axis in range(self.geometry.axis_count):
            place = PLACE.start + axis
            rate = RATE.start + axis
            variance = joint[place][place] + ahead_s * (
                2 * joint[place][rate] + ahead_s * joint[rate][rate]
            )
            deviations[axis] = math.sqrt(
                max(variance, 0) + FILTER.rate_walk * abs(ahead_s) ** 3 / 3
            )
        return deviations

    def uncertainty_lobes(self, deviations: Iterable[float]) -> float:
        return max(map(operator.truediv, deviations, self.geometry.lobe_pair))

    def predictions(self, time_s: float, frequency_ratio: float) -> list[TrackPrediction]:
        """Predict each track at a time. `frequency_ratio` is the frequency over the table's."""
        if not self.tracks:
            return []
        places = np.array([self.place(track, time_s) for track in self.tracks])
        found = []
        for track, place, waves in zip(
            self.tracks, places, plane_waves(self.geometry, places, frequency_ratio), strict=True
        ):
            slopes = np.ascontiguousarray(
                phase_slopes(self.geometry, place) * (2 * np.pi * frequency_ratio)
            )
            if track.is_smeared:
                waves = smeared(waves, slopes, self.mean[track.part][SMEAR])
            deviations = np.array(self.place_deviation(track, time_s))
            found.append(
                TrackPrediction(track, time_s - self.time_s, place, deviations, waves, slopes)
            )
        return found

    def expect(self, weights: Complexes, predictions: list[TrackPrediction]) -> Expectation:
        """Return the mean and the covariance of the quantities that decide a reading with these
        weights.

        The fields F = Σ w (1 + e) a(d) are linear in e, and are made linear in d and δ.
        """
        firsts = list(accumulate([1, *(1 + 2 * len(each.waves) for each in predictions)]))
        mean = np.zeros(firsts[-1])
        jacobian = np.zeros((len(mean), len(self.mean)))
        unmodelled = [1e-8]
        mean[0] = self.mean[LOG_NOISE]
        jacobian[0, LOG_NOISE] = 1
        errors = self.mean[FIRST_ERROR:]
        for (first, end), prediction in zip(pairwise(firsts), predictions, strict=True):
            track, ahead_s, _, deviations, waves, slopes = prediction
            own, parts = track.part, slice(first + 1, end)
            by_place, curvature = kernels.field_jacobian(
                waves, weights, slopes, errors, deviations, mean[parts], jacobian[parts]
            )
            mean[first] = self.mean[own.start + LOG_POWER]
            jacobian[first, own.start + LOG_POWER] = 1
            by_state = jacobian[parts, own]
            by_state[:, PLACE] = by_place
            by_state[:, RATE] = by_place * ahead_s
            if track.is_smeared:
                by_state[:, SMEAR] = by_place * SMEAR_POINTS.repeat(len(by_place) // 3)[:, None]
            unmodelled += [1e-8, *[1e-8 + curvature] * len(by_place)]
        cross = kernels.cross_covariance(jacobian, self.covariance, self.variances)
        covariance = jacobian @ cross.T
        covariance.reshape(-1)[:: len(mean) + 1] += unmodelled
        return Expectation(mean, covariance, cross, firsts)

    def interference(self, expected: Expectation, noise_power: float) -> float:
        """Return the mean power over that of noise alone, with every track radiating."""
        jamming = expected.jamming() * (1 + self.scatter.fading)
        return 1 + self.scatter.stray + jamming / max(noise_power, 1e-30)
