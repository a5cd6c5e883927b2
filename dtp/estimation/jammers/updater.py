"""The tracker's updater: an assumed-density filter (Maybeck, 1982) for one reading of power.

Inside a null a reading gives |F| and not on which side the jammer is, so a Kalman filter's
linearisation fails. But the few values that decide a reading are jointly normal. Their true
posterior moments are found by quadrature, and are carried to the whole state by regression.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dtp.base.arrays import Floats
from dtp.estimation import model
from dtp.estimation.jammers import kernels
from dtp.estimation.jammers.belief import FIRST_ERROR, LOG_NOISE, Belief
from dtp.estimation.jammers.settings import FILTER
from dtp.estimation.model import NEPERS_A_DB, Observation, Scatter


class Update(NamedTuple):
    belief: Belief
    explained: float
    """The chance that the reading is no outlier."""
    cost: float
    """The negative log of its likelihood, as a density of the log of its amplitude."""
    excess_db: float
    """The reading's level over what was expected, less what the known scatter can explain."""


@cache
def _draws(size: int) -> Floats:
    """Return symmetric normal draws, with just the covariance that the kernels about them leave."""
    half = np.random.default_rng(size).standard_normal((FILTER.kernel_count // 2, size))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half]) * math.sqrt(1 - FILTER.kernel_variance)


def updated(belief: Belief, seen: Observation, outlier_chance: float) -> Update:
    """Return the belief given one reading."""
    expected = belief.expect(seen.weights, belief.predictions(seen.time_s, seen.frequency_ratio))
    scatter = belief.scatter
    size = len(expected.mean)
    count = len(belief.tracks)
    # LAPACK is called directly: on so few values, NumPy's checks take longer than the work.
    root, is_singular = lapack.dpotrf(expected.covariance, lower=True)
    if is_singular:
        raise np.linalg.LinAlgError("the belief's covariance is not positive")
    priors = [1.0]
    for track in belief.tracks:
        chance = track.probability_active + FILTER.blink_chance * (1 - 2 * track.probability_active)
        priors = [each * fraction for fraction in (1 - chance, chance) for each in priors]

    log_noise = float(belief.mean[LOG_NOISE])
    over_noise = expected.mean.copy()
    for place in (0, *expected.firsts[:-1]):
        over_noise[place] -= log_noise
    log_power = min(max(seen.power_db * NEPERS_A_DB - log_noise, -60.0), 60.0)
    amplitude = math.exp(log_power / 2)
    is_clipped = bool(scatter.is_clipped(seen.power_db))
    first, second, weights, scores = kernels.posterior_moments(
        over_noise,
        np.ascontiguousarray(root),
        np.array(expected.firsts),
        _draws(size),
        FILTER.kernel_variance,
        np.array([each * (1 - outlier_chance) for each in priors]),
        (amplitude, seen.noise_power, is_clipped),
        scatter[:3],
    )
    # Densities of the log of the amplitude do not depend on its unit.
    to_log = float(clipped_density(scatter, seen.power_db)) if is_clipped else amplitude
    outlier = outlier_chance / model.OUTLIER_SPAN_NEPERS / max(to_log, 1e-100)
    explained = sum(likelihoods := weights.tolist())
    total = explained + outlier
    shift = first / total
    second.reshape(-1)[:: size + 1] += outlier
    second /= total
    variances, axes, _ = lapack.dsyev(second - shift * shift[:, None])
    gain = lapack.dtrtri(root, lower=True)[0] @ expected.cross
    turned = axes.T @ gain
    changes = np.minimum(np.maximum(variances, 1e-3), FILTER.most_growth) - 1

    # Covariance matching: fields that fall further off than predicted mean larger errors.
    excess = (sum(second.diagonal().tolist()) - size) / (2 * count) if count else 0.0
    growth = math.exp(FILTER.learning_rate * min(max(excess, -1), 3))
    joint = len(belief.covariance)
    factors = np.ones(joint)
    factors[FIRST_ERROR:] = math.sqrt(growth)
    covariance = kernels.changed_covariance(belief.covariance, turned, changes, factors)
    independent = belief.variances
    if len(independent):
        independent = (independent + changes @ turned[:, joint:] ** 2) * growth

    chances = [(each + outlier * p) / total for each, p in zip(likelihoods, priors, strict=True)]
    tracks = expected.with_deviations(
        track._replace(
            probability_active=sum(each for bits, each in enumerate(chances) if bits >> k & 1)
        )
        for k, track in enumerate(belief.tracks)
    )
    learned = scatter.with_variances(
        variance * math.exp(FILTER.learning_rate * min(score / total, 4))
        for variance, score in zip(scatter[:3], scores.tolist(), strict=True)
    )
    mean = belief.mean + shift @ gain
    after = Belief(belief.geometry, belief.time_s, mean, covariance, independent, tracks, learned)
    # A fading jammer's power is seldom more than (1 + 2.5 σ)² times its usual one.
    interference = belief.interference(expected, seen.noise_power) - 1
    peak = 1 + interference * (1 + 2.5 * math.sqrt(scatter.fading)) ** 2 / (1 + scatter.fading)
    excess_db = (log_power - math.log(peak * seen.noise_power + 1e-30)) / NEPERS_A_DB
    cost = -math.log(total * max(to_log, 1e-100))
    return Update(after, explained / total, cost, excess_db - 2 * scatter.error_db)


def clipped_density(scatter: Scatter, power_db: Floats | float) -> Floats:
    """Return the probability density of a reading's log amplitude, once the receiver clips."""
    deviations = (power_db - scatter.ceiling_db) / scatter.error_db
    return np.exp(-np.minimum(deviations**2, 400) / 2) / math.sqrt(2 * math.pi * scatter.reading)
