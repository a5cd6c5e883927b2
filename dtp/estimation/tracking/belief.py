"""The tracker's state, its predictor, and what it expects of a word's weights.

The state is normal. It holds log N; for each track log A, its place (u, v) along the array's own
axes and its rates per second; and each element's error e, real parts first. The names are those
of `dtp.estimation.model`. Powers are in the unit of the tracker's readings.
"""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.estimation import kernels
from dtp.estimation.model import MOST_JAMMERS, plane_waves

LOG_NOISE = 0
LOG_POWER = 0
PLACE = slice(1, 3)
RATE = slice(3, 5)
TRACK_SIZE = 5
FIRST_ERROR = 1 + MOST_JAMMERS * TRACK_SIZE

ERROR_VARIANCES = (0.012**2, 0.2**2)
"""The range within which the variance of an element's error is first guessed."""

_MOST_CORRELATED = 256  # elements: with more, the errors' covariance is kept as its diagonal
# Random walks, as variances a second. More follows a change sooner, and makes a null less steady.
_RATE_WALK = 0.004**2  # (u per second)²: about 0.2°/s
# nepers²
_POWER_WALK = 0.1**2
_NOISE_WALK = 0.005**2
_ERROR_WALK = 0.001**2


class Observation(NamedTuple):
    """One reading, and the word that it was taken with."""

    time_s: float
    power_db: float
    weights: Complexes
    antenna: Antenna
    """At the word's frequency, which is `scale` times the table's."""
    scale: float
    beam_uv: tuple[float, float]
    noise_db: float | None
    """As the word's trigger gave it."""


class Track(NamedTuple):
    slot: int
    """Its place in the state."""
    heard_s: float
    """When a reading last showed it."""
    sounding: float = 1.0
    """The chance that it radiates now."""
    field_deviation: float = 1.0
    """Of the field that it gave in the latest reading, as that was predicted."""
    only_beam_uv: tuple[float, float] | None = None
    """The scan, while it has been heard at just one. It may then be its own mirror image."""

    @property
    def part(self) -> slice:
        return slice(1 + self.slot * TRACK_SIZE, 1 + (self.slot + 1) * TRACK_SIZE)


class Expectation(NamedTuple):
    """What decides a reading: log N, and for each track log A and its field's real parts."""

    mean: Floats
    covariance: Floats
    cross: Floats
    """The covariance of each of these with the state."""

    def jamming(self, tracks: int) -> Floats:
        """Each track's expected power, if it radiates."""
        means = self.mean[1:].reshape(tracks, -1)
        variances = self.covariance.diagonal()[1:].reshape(tracks, -1)
        return np.exp(means[:, 0]) * (means[:, 1:] ** 2 + variances[:, 1:]).sum(axis=1)


class Outlook(NamedTuple):
    """The tracks at one time and frequency. Each array is by track first."""

    time_s: float
    places: Floats
    deviations: Floats
    """Of u and of v."""
    waves: Complexes
    """a(d), by polarisation and element."""
    slopes: Floats
    """Of each element's phase in radians, by u and by v."""


@dataclass(frozen=True)
class Belief:
    antenna: Antenna
    time_s: float
    mean: Floats
    covariance: Floats
    """Of the first of `mean`."""
    variances: Floats
    """Of the rest, which are taken to be independent."""
    tracks: tuple[Track, ...] = ()

    @classmethod
    def empty(cls, antenna: Antenna) -> "Belief":
        size = FIRST_ERROR + 2 * antenna.size
        joint = size if antenna.size <= _MOST_CORRELATED else FIRST_ERROR
        return cls(antenna, 0.0, np.zeros(size), np.zeros((joint, joint)), np.zeros(size - joint))

    @property
    def errors(self) -> Complexes:
        real, imaginary = self.mean[FIRST_ERROR:].reshape(2, -1)
        return real + 1j * imaginary

    @property
    def error_variance(self) -> float:
        """Of an element's complex error, on average."""
        total = self.covariance.diagonal()[FIRST_ERROR:].sum() + self.variances.sum()
        return float(total / self.antenna.size)

    def with_prior(self, part: slice | Ints, mean: Floats | float, covariance: Floats) -> "Belief":
        """With some of the state begun anew, and independent of the rest."""
        means = self.mean.copy()
        joint = self.covariance.copy()
        index = np.arange(len(means))[part]
        means[index] = mean
        joint[index] = 0
        joint[:, index] = 0
        joint[np.ix_(index, index)] = covariance
        return replace(self, mean=means, covariance=joint)

    def with_unknown_errors(self, variance: float) -> "Belief":
        """With nothing known of the errors but this variance."""
        count = len(self.covariance) - FIRST_ERROR
        other = self.with_prior(np.arange(count) + FIRST_ERROR, 0.0, np.eye(count) * variance / 2)
        other.mean[FIRST_ERROR:] = 0
        return replace(other, variances=np.full(len(self.variances), variance / 2))

    def recalibrated(self, antenna: Antenna) -> "Belief":
        """The tracks stay. What was learned of the errors was relative to the old calibration."""
        variance = max(antenna.variance, ERROR_VARIANCES[0], self.error_variance)
        return replace(self, antenna=antenna).with_unknown_errors(variance)

    def predicted(self, time_s: float) -> "Belief":
        """At a later time, by the model of nearly constant velocity."""
        ahead_s = time_s - self.time_s
        if ahead_s <= 0:
            return self
        mean = self.mean.copy()
        joint = self.covariance.copy()
        walk = _RATE_WALK * np.array([[ahead_s**3 / 3, ahead_s**2 / 2], [ahead_s**2 / 2, ahead_s]])
        for track in self.tracks:
            first = track.part.start
            for axis in range(2 - self.antenna.collinear):
                place = first + PLACE.start + axis
                rate = first + RATE.start + axis
                mean[place] += ahead_s * mean[rate]
                joint[place] += ahead_s * joint[rate]
                joint[:, place] += ahead_s * joint[:, rate]
                joint[place : rate + 1 : 2, place : rate + 1 : 2] += walk
            joint[first + LOG_POWER, first + LOG_POWER] += _POWER_WALK * ahead_s
        drift_s = min(ahead_s, 100.0)
        diagonal = joint.reshape(-1)[:: len(joint) + 1]
        diagonal[LOG_NOISE] += _NOISE_WALK * drift_s
        diagonal[FIRST_ERROR:] += _ERROR_WALK * drift_s
        variances = self.variances + _ERROR_WALK * drift_s
        return replace(self, time_s=time_s, mean=mean, covariance=joint, variances=variances)

    def place(self, track: Track, time_s: float) -> Floats:
        _, u, v, u_rate, v_rate = self.mean[track.part].tolist()
        u, v = u + (time_s - self.time_s) * u_rate, v + (time_s - self.time_s) * v_rate
        rim = max(math.hypot(u, v), 1.0)
        return np.array([u / rim, v / rim])

    def place_deviation(self, track: Track, time_s: float) -> list[float]:
        """In u and in v."""
        joint = self.covariance[track.part, track.part].tolist()
        ahead_s = time_s - self.time_s
        deviations = [0.0, 0.0]
        for axis in range(2 - self.antenna.collinear):
            place = PLACE.start + axis
            rate = RATE.start + axis
            variance = joint[place][place] + ahead_s * (
                2 * joint[place][rate] + ahead_s * joint[rate][rate]
            )
            deviations[axis] = math.sqrt(max(variance, 0) + _RATE_WALK * abs(ahead_s) ** 3 / 3)
        return deviations

    def lobes_of_doubt(self, deviations: Iterable[float]) -> float:
        return max(map(operator.truediv, deviations, self.antenna.lobe_pair))

    def outlook(self, time_s: float, scale: float) -> Outlook:
        """`scale` is the frequency over the table's."""
        places = np.array([self.place(track, time_s) for track in self.tracks])
        return Outlook(
            time_s,
            places,
            np.array([self.place_deviation(track, time_s) for track in self.tracks]),
            plane_waves(self.antenna, places, scale),
            np.array([phase_slopes(self.antenna, uv) for uv in places]) * (2 * np.pi * scale),
        )

    def expect(self, weights: Complexes, outlook: Outlook) -> Expectation:
        """The fields F = Σ w (1 + e) a(d) are linear in e, and are made linear in d."""
        fields, by_place, by_errors, curvature = kernels.field_jacobian(
            outlook.waves, weights, outlook.slopes, self.mean[FIRST_ERROR:], outlook.deviations
        )
        width = 1 + fields.shape[1]
        mean = np.empty(1 + width * len(self.tracks))
        jacobian = np.zeros((len(mean), len(self.mean)))
        unmodelled = np.full(len(mean), 1e-8)
        mean[0] = self.mean[LOG_NOISE]
        jacobian[0, LOG_NOISE] = 1
        for k, track in enumerate(self.tracks):
            first = 1 + k * width
            start = track.part.start
            mean[first] = self.mean[start + LOG_POWER]
            jacobian[first, start + LOG_POWER] = 1
            parts = slice(first + 1, first + width)
            mean[parts] = fields[k]
            by_state = jacobian[parts, track.part]
            by_state[:, PLACE] = by_place[k]
            by_state[:, RATE] = by_place[k] * (outlook.time_s - self.time_s)
            jacobian[parts, FIRST_ERROR:] = by_errors[k]
            unmodelled[parts] += curvature[k]
        joint = len(self.covariance)
        cross = np.array([self.covariance @ row for row in jacobian[:, :joint]])  # no repacking
        if len(self.variances):
            cross = np.hstack([cross, jacobian[:, joint:] * self.variances])
        return Expectation(mean, jacobian @ cross.T + np.diag(unmodelled), cross)


def phase_slopes(antenna: Antenna, uv: Floats) -> Floats:
    """(2, element): each element's phase in turns, by u and by v. Heights count through w."""
    across = antenna.own.T[:2]
    if antenna.flat:
        return across
    return across - np.outer(uv / max(1 - float(uv @ uv), 0.05**2) ** 0.5, antenna.own[:, 2])
