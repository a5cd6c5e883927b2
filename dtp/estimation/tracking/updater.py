"""The tracker's updater: an assumed-density filter (Maybeck, 1982) for one reading of power.

Inside a null a reading gives |F| and not on which side the jammer is, so a Kalman filter's
linearisation fails. But the few values that decide a reading are jointly normal. Their true
posterior moments are found by quadrature, and are carried to the whole state by regression.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Floats
from dtp.estimation import kernels
from dtp.estimation.tracking.belief import FIRST_ERROR, Belief, Observation

# narrower kernels are truer, and need more draws
_DRAWS = 192
_KERNEL_VARIANCE = 0.12
_BLINK_CHANCE = 0.03  # between two readings, that a jammer goes on or off
_OUTLIER_SPAN_NEPERS = 8.0  # an outlier's amplitude may lie anywhere within about 70 dB
_MOST_GROWTH = 1.5  # of a variance in one update
_LEARNING_RATE = 0.04  # for the variances of the errors and of a reading
_READING_VARIANCES = (0.008**2, 0.2**2)


class Update(NamedTuple):
    belief: Belief
    explained: float
    """The chance that the reading is no outlier."""
    reading_variance: float
    """Of a reading's relative amplitude, as this one suggests."""


@cache
def _draws(size: int) -> Floats:
    """Symmetric, and with just the covariance that the kernels about them leave."""
    half = np.random.default_rng(size).standard_normal((_DRAWS // 2, size))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half]) * math.sqrt(1 - _KERNEL_VARIANCE)


def updated(
    belief: Belief, seen: Observation, power: float, reading_variance: float, outlier_chance: float
) -> Update:
    """The belief given one reading, whose `power` is in the belief's unit."""
    expected = belief.expect(seen.weights, belief.outlook(seen.time_s, seen.scale))
    size = len(expected.mean)
    count = len(belief.tracks)
    root = np.linalg.cholesky(expected.covariance)
    chances = np.array([track.sounding for track in belief.tracks])
    chances += _BLINK_CHANCE * (1 - 2 * chances)
    sounding = np.arange(1 << count)[:, None] >> np.arange(count) & 1
    priors = np.where(sounding, chances, 1 - chances).prod(axis=1)

    amplitude = math.sqrt(power)
    noise_power = float((np.abs(seen.weights) ** 2).sum())
    reading = amplitude, reading_variance * power, noise_power
    first, second, weights, misfit = kernels.posterior_moments(
        expected.mean, root, _draws(size), _KERNEL_VARIANCE, priors * (1 - outlier_chance), reading
    )
    outlier = outlier_chance / (_OUTLIER_SPAN_NEPERS * amplitude)
    total = weights.sum() + outlier
    shift = first / total
    second = (second + outlier * np.eye(size)) / total
    variances, axes = np.linalg.eigh(second - np.outer(shift, shift))

    gain = np.linalg.inv(root) @ expected.cross
    turned = axes.T @ gain
    changes = np.minimum(np.maximum(variances, 1e-3), _MOST_GROWTH) - 1
    # Covariance matching: fields that fall further off than predicted mean larger errors.
    excess = float(np.trace(second) - size) / (2 * count)
    growth = math.exp(_LEARNING_RATE * min(max(excess, -1), 3))
    joint = len(belief.covariance)
    scales = np.ones(joint)
    scales[FIRST_ERROR:] = math.sqrt(growth)
    covariance = kernels.changed_covariance(belief.covariance, turned, changes, scales)
    independent = belief.variances + changes @ turned[:, joint:] ** 2

    explained = float(weights.sum() / total)
    chances = (weights + outlier * priors) @ sounding / total
    deviations = np.sqrt(expected.covariance.diagonal()[1:].reshape(count, -1)[:, 1:].sum(axis=1))
    tracks = tuple(
        track._replace(sounding=chance, field_deviation=deviation)
        for track, chance, deviation in zip(
            belief.tracks, chances.tolist(), deviations.tolist(), strict=True
        )
    )
    reading_variance *= math.exp(_LEARNING_RATE * min((misfit + outlier) / total - 1, 4))
    after = replace(
        belief,
        mean=belief.mean + shift @ gain,
        covariance=covariance,
        variances=independent * growth,
        tracks=tracks,
    )
    return Update(
        after, explained, min(max(reading_variance, _READING_VARIANCES[0]), _READING_VARIANCES[1])
    )
