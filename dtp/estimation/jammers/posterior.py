"""What a fit leaves: a belief for the filter to go on from, and a cost for the next probe."""

import math
from dataclasses import replace

import numpy as np

from dtp.estimation.jammers.belief import FIRST_ERROR, LOG_POWER, Belief, JammerTrack
from dtp.estimation.jammers.fit import Fit, as_complex
from dtp.estimation.jammers.window import ReadingWindow
from dtp.estimation.model import QuadraticCost


def belief_from(window: ReadingWindow, fit: Fit, confirmed_readings: int) -> Belief:
    """Convert a fit of a window to a belief.

    A track that earlier readings confirmed counts as having had `confirmed_readings` of them.

    With H the slopes by the errors, J those by the unknowns θ, P the precision and s the errors'
    variance in each part, the errors are s HᵀP (r - Jθ), and given θ their covariance is
    s - s² HᵀPH.
    """
    found = fit.found
    belief = Belief.empty(window.geometry)
    count = len(fit.covariance)
    belief.mean[:count] = [
        found.log_noise,
        *(value for path in found.paths for value in path.state),
    ]
    belief.mean[FIRST_ERROR:] = found.settled_errors + (0 if found.errors is None else found.errors)
    belief.covariance[:count, :count] = fit.covariance
    if len(fit.by_errors):
        variance = found.error_variance / 2
        weighted = variance * (fit.precision.astype(np.float32) @ fit.by_errors)
        by_unknowns = -(weighted.T @ fit.jacobian)
        cross = by_unknowns @ fit.covariance
        if len(belief.variances):
            learned = variance * np.einsum("me,me->e", weighted, fit.by_errors)
            belief.variances[:] = np.maximum(variance - learned, variance / 100)
        else:
            by_errors = fit.by_errors.astype(float)
            given = variance * (
                np.eye(len(cross)) - variance * by_errors.T @ fit.precision @ by_errors
            )
            belief.covariance[FIRST_ERROR:, FIRST_ERROR:] = given + cross @ by_unknowns.T
            belief.covariance[FIRST_ERROR:, :count] = cross
            belief.covariance[:count, FIRST_ERROR:] = cross.T

    beam_uv = None if window.is_scanning else tuple(window.beams_uv[-1].tolist())
    tracks = tuple(
        JammerTrack(
            slot,
            window.time_s,
            path.is_smeared,
            confirmed_readings * (path.prior is not None),
            only_beam_uv=beam_uv,
        )
        for slot, path in enumerate(found.paths)
    )
    belief = replace(belief, time_s=window.time_s, tracks=tracks, scatter=found.scatter)
    expected = belief.expect(
        window.latest.weights, belief.predictions(window.time_s, window.latest.frequency_ratio)
    )
    return replace(belief, tracks=expected.with_deviations(tracks))


def probe_cost(
    belief: Belief, fit: Fit | None, frequency_ratio: float, caution: float
) -> QuadraticCost:
    """Return the expected power: that of the estimated responses, plus the variance that is left.

    That variance is the errors' prior, less what the readings have shown of them. `caution` weighs
    it: 1 gives the true expectation, and less tries sets that may be better.
    """
    waves = np.vstack(
        [
            each.waves * math.exp((belief.mean[each.track.part][LOG_POWER] - belief.mean[0]) / 2)
            for each in belief.predictions(belief.time_s, frequency_ratio)
        ]
    )
    rows = (waves * (1 + belief.errors)).astype(np.complex64)
    targets = np.zeros(len(rows), np.complex64)
    if fit is None or not len(fit.by_errors):
        return QuadraticCost(rows, targets)
    variance = fit.found.error_variance
    root = np.linalg.cholesky(fit.precision).T.astype(np.float32)
    shown = as_complex(root @ fit.by_errors) * np.float32(math.sqrt(caution) * variance / 2)
    known = (shown[None] * waves[:, None]).reshape(-1, waves.shape[1])
    strength = float(np.vdot(waves, waves).real) / waves.shape[1]
    return QuadraticCost(rows, targets, caution * variance * strength, known)
