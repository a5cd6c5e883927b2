"""The fit of some jammers' paths to a window of readings, and how likely that makes the readings.

It is Gauss-Newton on the amplitudes. The elements' errors have a normal prior and are marginalised,
as in Gaussian process regression, so the fit is solved in the space of the readings. The scatter is
learned with it, by MacKay's fixed point. Its cost is the negative log of the evidence, by Laplace's
approximation, and can be set beside the filter's own.

Shapes: M readings, N elements. Powers are over the noise that the fit began with.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from dtp.base.arrays import Bools, Complexes, Floats
from dtp.base.work_budget import WorkBudget
from dtp.estimation import model
from dtp.estimation.jammers import kernels
from dtp.estimation.jammers.belief import (
    ERROR_VARIANCES,
    LOG_POWER,
    PLACE,
    RATE,
    SMEAR,
    TRACK_SIZE,
    smeared,
)
from dtp.estimation.jammers.settings import FIT
from dtp.estimation.jammers.updater import clipped_density
from dtp.estimation.jammers.window import ReadingWindow
from dtp.estimation.model import NEPERS_A_DB, SMEAR_POINTS, Scatter

_IGNORED = 1e6  # times a reading's variance
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Path(NamedTuple):
    state: Floats
    """The state as a track has it, at the window's time, with its power in the readings' unit."""
    is_smeared: bool = False
    prior: Floats | None = None
    """The state that readings before the window gave it, if they confirmed it."""


class Noise(NamedTuple):
    """A prior of log N."""

    log_power: float
    deviation: float
    cost: float = 0.0
    is_learned: bool = False


@dataclass(frozen=True)
class Hypothesis:
    paths: tuple[Path, ...]
    noise: Noise
    log_noise: float
    scatter: Scatter
    error_variance: float
    """The variance of an element's error, about `settled_errors`.

    With 0 they are left to the stray power.
    """
    settled_errors: Floats
    """Real parts first."""
    errors: Floats | None = None
    """What the readings add to those."""
    excluded: Bools | None = None
    """The readings that are outliers, or were taken in a pause."""


class Fit(NamedTuple):
    found: Hypothesis
    cost: float
    expected_db: Floats
    """Each reading's mean level over the noise."""
    unexplained: Floats
    """Each reading's power over N, less the noise and the paths."""
    excluded: Bools
    outliers: Bools
    """The excluded readings that no pause explains."""
    jacobian: Floats
    """The amplitudes' slopes by log N and by each path's state; shape (M, unknowns)."""
    by_errors: Floats
    """The amplitudes' slopes by the elements' errors; shape (M, 2N)."""
    precision: Floats
    """(M, M), or its diagonal: the inverse of the amplitudes' covariance, with the errors' part."""
    covariance: Floats
    """The covariance of the unknowns."""


def reading_cost(scatter: Scatter) -> float:
    """Return the prior's cost of the receiver's error.

    Without it, a noisy receiver would explain any jammer away.
    """
    return (
        max(math.log(scatter.reading / Scatter().reading) / FIT.receiver_prior_nepers, 0) ** 2 / 2
    )


def fitted(window: ReadingWindow, start: Hypothesis, steps: int, budget: WorkBudget) -> Fit:
    solver = _GaussNewton(window, start)
    for _ in range(steps):
        budget.checkpoint()
        solver.linearise()
        solver.step()
    solver.linearise()
    return solver.result()


class _GaussNewton:
    """A Gauss-Newton fit of log N and each path's state.

    A still path's rate has a prior of no width.
    """

    def __init__(self, window: ReadingWindow, start: Hypothesis) -> None:
        self.window = window
        self.start = start
        self.scatter = start.scatter
        self.error_variance = start.error_variance
        self.has_errors = bool(start.error_variance and start.paths)
        self.errors = np.zeros_like(start.settled_errors)
        if self.has_errors and start.errors is not None:
            self.errors = start.errors
        self.unit = start.log_noise
        self.seen = np.exp(np.clip(window.powers_db * NEPERS_A_DB - self.unit, -60, 60) / 2)
        self.clipped = np.asarray(start.scatter.is_clipped(window.powers_db))
        self.may_be_silent = window.may_be_silent(self.unit / NEPERS_A_DB, start.scatter.error_db)
        self.excluded = np.zeros(window.count, bool) if start.excluded is None else start.excluded
        self.is_first = start.excluded is None

        self.unknowns = np.concatenate([[start.log_noise], *(path.state for path in start.paths)])
        priors = [self._prior(path) for path in start.paths]
        self.prior_mean = np.concatenate([[start.noise.log_power], *(mean for mean, _ in priors)])
        self.prior_deviation = np.concatenate(
            [[start.noise.deviation], *(each for _, each in priors)]
        )
        self.is_centred = np.isfinite(self.prior_mean)
        lobes = window.geometry.lobes
        longest = np.concatenate([[1], lobes, lobes / max(window.span_s, 1e-9), lobes / 2])
        longest[1:] *= FIT.longest_step_lobes
        self.longest_steps = np.concatenate([[1], np.tile(longest, len(start.paths))])

    def _prior(self, path: Path) -> tuple[Floats, Floats]:
        """Return the mean and the deviations of the prior of a path's state.

        A mean of NaN says that any value is as likely, and the deviation then only damps.
        """
        geometry = self.window.geometry
        known = int(path.prior is not None)
        axes = np.array([1, not geometry.collinear])
        deviations = np.concatenate(
            [
                [FIT.power_prior_nepers[known]],
                FIT.bearing_prior_lobes[known] * geometry.lobes * axes,
                FIT.rate_prior_uv_per_s[known] * axes * (self.window.span_s > 0),
                FIT.smear_prior_lobes[known] * geometry.lobes * axes * path.is_smeared,
            ]
        )
        mean = np.array([np.nan] * 3 + [0.0] * 4) if path.prior is None else path.prior.copy()
        if path.is_smeared and not mean[SMEAR].any():
            deviations[SMEAR] *= FIT.smear_prior_lobes[0] / FIT.smear_prior_lobes[known]
        return mean, deviations

    def _states(self) -> Floats:
        return self.unknowns[1:].reshape(-1, TRACK_SIZE)

    def _jamming(self, path: Path, state: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """Return a path's power in each reading, and its slopes by the path's state."""
        window = self.window
        geometry = window.geometry
        place = state[PLACE]
        slopes = model.phase_slopes(geometry, place)
        modes = np.ones((1, geometry.size), np.complex64)
        if geometry.element.kind:  # its pattern, without the phases that the kernel adds
            height = math.sqrt(max(1 - float(place @ place), 0))
            modes = model.plane_waves(geometry, place[None])[0]
            modes = modes * np.exp(-2j * np.pi * geometry.own @ (*place, height))
        if path.is_smeared:
            modes = smeared(
                modes, 2 * np.pi * window.frequency_ratios.mean() * slopes, state[SMEAR]
            )
        modes = modes * math.exp(min(state[LOG_POWER] - self.unit, 30) / 2)
        places = np.column_stack(
            [place + window.ago_s[:, None] * state[RATE], window.frequency_ratios]
        )
        by_mode = kernels.path_powers(
            window.weights,
            np.ascontiguousarray(geometry.own.T),
            np.ascontiguousarray(slopes, np.float32),
            places,
            np.stack([modes.real, modes.imag], axis=1).astype(np.float32),
            errors,
            self.by_errors,
        )
        by_state = np.zeros((window.count, TRACK_SIZE))
        by_state[:, :3] = by_mode.sum(axis=1)
        by_state[:, RATE] = by_state[:, PLACE] * window.ago_s[:, None]
        if path.is_smeared:
            by_state[:, SMEAR] = SMEAR_POINTS.repeat(len(modes) // 3) @ by_mode[:, :, 1:]
        return by_state[:, LOG_POWER], by_state

    def linearise(self) -> None:
        window = self.window
        scatter = self.scatter
        errors = (self.start.settled_errors + self.errors).reshape(2, -1).astype(np.float32)
        self.by_errors = np.zeros((window.count * self.has_errors, errors.size), np.float32)
        self.noise = window.noise_powers * math.exp(self.unknowns[0] - self.unit)
        stray = self.noise * scatter.stray
        columns = [(self.noise + stray)[:, None]]
        self.jamming = np.zeros(window.count)
        squares = np.zeros(window.count)
        for path, state in zip(self.start.paths, self._states(), strict=True):
            own, by_state = self._jamming(path, state, errors)
            self.jamming += own
            squares += own**2
            columns.append(by_state)
        power = self.noise + stray + self.jamming
        self.model = np.sqrt(power)
        halved = 0.5 / self.model[:, None]
        self.jacobian = np.hstack(columns) * halved
        self.parts = np.array(
            model.amplitude_variances(power, self.jamming, squares, stray, *scatter[:2])
        )
        self.own_variance = self.parts.sum(axis=0)
        self.from_errors: Floats = np.zeros(window.count)
        self.overlaps = np.zeros(window.count)
        if self.has_errors:
            self.by_errors *= halved
            self.from_errors = self.by_errors @ self.errors
            self.overlaps = (self.by_errors @ self.by_errors.T).astype(float) * (
                self.error_variance / 2
            )
            self.own_variance += 1e-6 * self.overlaps.diagonal()  # it is of single precision
        self._weigh()

    def _weigh(self) -> None:
        """Approximate each reading's likelihood as normal, and invert the readings' covariance."""
        variances = self.own_variance.copy()
        residuals = self.seen - self.model
        if self.is_first:
            spread = variances + (self.overlaps.diagonal() if self.has_errors else 0)
            self.excluded = self._exclusions(residuals**2 / spread)
            self.is_first = False
        if self.clipped.any():  # as in expectation propagation, for the tail of a normal
            deviations = np.sqrt(variances[self.clipped])
            short = np.clip(residuals[self.clipped] / deviations, -5, 30)
            hazard = np.exp(-(short**2) / 2 - _HALF_LOG_TWO_PI - log_ndtr(-short))
            residuals[self.clipped] = deviations / (hazard - short)
            variances[self.clipped] /= hazard * (hazard - short)
        self.site_variance = np.where(
            self.excluded, _IGNORED * (variances + residuals**2), variances
        )
        self.residuals = residuals + self.from_errors
        if self.has_errors:
            root = self._covariance_root()
            inverse = lapack.dtrtri(root, lower=True)[0]
            self.precision = inverse.T @ inverse
            self.precisions = self.precision.diagonal()
            self.log_volume = float(np.log(root.diagonal()).sum())
        else:
            self.precision = self.precisions = 1 / self.site_variance
            self.log_volume = float(np.log(self.site_variance).sum()) / 2
        scaled = self.jacobian * self.prior_deviation
        self.weighted = self._times_precision(scaled.T)
        self.normal = self.weighted @ scaled + np.eye(len(self.unknowns))

    def _covariance_root(self) -> Floats:
        """Return the Cholesky factor of the readings' covariance, shape (M, M)."""
        sites = np.diag(self.site_variance)
        try:
            return np.linalg.cholesky(self.overlaps + sites)
        except np.linalg.LinAlgError:  # for a huge jammer, single precision's rounding outgrows it
            by_errors = self.by_errors.astype(float)
            return np.linalg.cholesky(by_errors @ by_errors.T * (self.error_variance / 2) + sites)

    def _times_precision(self, rows: Floats) -> Floats:
        return rows @ self.precision if self.has_errors else rows * self.precision

    def _offsets(self) -> Floats:
        """Return the unknowns' offsets from the prior's mean, in its deviations."""
        is_held = self.is_centred & (self.prior_deviation > 0)
        return np.where(is_held, self.unknowns - self.prior_mean, 0) / (
            self.prior_deviation + 1e-30
        )

    def _exclusions(self, surprises: Floats) -> Bools:
        """Return which readings to leave out of the fit.

        One outlier makes its neighbours look like outliers too, so only the worst are new.
        """
        surprises = np.where(self.clipped & (self.seen < self.model), 0, surprises)
        worst = surprises[~self.excluded & ~self.may_be_silent].max(initial=0)
        is_wild = (surprises > model.OUTLIER_DEVIATIONS**2) & (
            self.excluded | (surprises > worst / 3)
        )
        if is_wild.sum() > 2 + self.window.count // 6:  # then it is the model that is wrong
            is_wild &= surprises >= np.sort(surprises)[-2 - self.window.count // 6]
        is_silent = (
            self.may_be_silent & (self.seen < self.model) & (surprises > FIT.silent_deviations**2)
        )
        return is_wild | is_silent

    def _left_out(self, pulls: Floats) -> tuple[Floats, Floats]:
        """Return each reading's residual from what the others predict, and that residual's
        variance."""
        uncertainty = (
            np.maximum(1 / self.precisions - self.site_variance, 0) if self.has_errors else 0.0
        )
        stand_in = self.residuals - self.from_errors + self.model
        return pulls / self.precisions + self.seen - stand_in, uncertainty + self.own_variance

    def step(self) -> None:
        change = np.linalg.solve(self.normal, self.weighted @ self.residuals - self._offsets())
        change *= self.prior_deviation
        change /= max(np.abs(change / self.longest_steps).max(), 1)
        pulls = self._times_precision(self.residuals - self.jacobian @ change)
        self.unknowns = self.unknowns + change
        for state in self._states():
            state[PLACE] /= max(math.hypot(*state[PLACE]), 1)
            lobes = math.hypot(*state[SMEAR] / self.window.geometry.lobes)
            state[SMEAR] /= max(lobes / FIT.widest_smear_lobes, 1)
        if self.has_errors:
            self.errors = self.error_variance / 2 * (pulls.astype(np.float32) @ self.by_errors)
        self._learn_the_scatter(pulls)
        residuals, variances = self._left_out(pulls)
        self.excluded = self._exclusions(residuals**2 / variances)

    def _learn_the_scatter(self, pulls: Floats) -> None:
        """Multiply each variance by what it explained, over what it was expected to."""
        leverage = np.einsum("um,um->m", np.linalg.solve(self.normal, self.weighted), self.weighted)
        counted = ~(self.excluded | (self.clipped & (self.seen < self.model)))
        explained = self.parts @ (pulls**2 * counted)
        expected = self.parts @ (np.maximum(self.precisions - leverage, 0) * counted)
        prior = np.array([FIT.prior_readings, 1e-9, 1e-9])
        ratios = np.clip((explained + prior) / (expected + prior), 0.2, 5)
        self.scatter = self.scatter.with_variances(self.scatter[:3] * ratios)
        if self.has_errors:
            ratio = (pulls @ self.overlaps @ pulls + FIT.prior_readings) / (
                np.vdot(self.overlaps, self.precision) + FIT.prior_readings
            )
            self.error_variance = float(np.clip(self.error_variance * ratio, *ERROR_VARIANCES))

    def _cost(self, pulls: Floats) -> float:
        """Return the cost under the normal approximation, with excluded and clipped readings at
        their true cost."""
        window = self.window
        cost = float(pulls @ self.residuals) / 2 + self.log_volume + window.count * _HALF_LOG_TWO_PI
        cost -= float(np.log(self.seen).sum())  # so that it is a density of the amplitudes' logs
        if (special := self.excluded | self.clipped).any():
            as_normal = pulls**2 / self.precisions / 2 - np.log(self.precisions * self.seen**2) / 2
            truly = np.full(
                window.count, math.log(model.OUTLIER_SPAN_NEPERS / model.OUTLIER_CHANCE)
            )
            quiet = np.log(self.seen**2 / self.noise) ** 2 / (8 * self.scatter.reading)
            quiet += math.log(self.scatter.reading) / 2 + _HALF_LOG_TWO_PI + FIT.silence_nepers
            truly = np.where(self.may_be_silent, np.minimum(truly, quiet), truly)
            if self.clipped.any():
                residuals, variances = self._left_out(pulls)
                at_the_top = -log_ndtr(-residuals / np.sqrt(variances))
                at_the_top -= np.log(clipped_density(self.scatter, window.powers_db))
                truly = np.where(self.clipped, np.minimum(truly, at_the_top), truly)
            cost += float((truly - as_normal - _HALF_LOG_TWO_PI)[special].sum())

        offsets = self._offsets()
        cost += (
            float(offsets @ offsets + np.linalg.slogdet(self.normal)[1]) / 2 + self.start.noise.cost
        )
        cost += reading_cost(self.scatter)
        geometry = window.geometry
        lobes_in_view = math.prod(2 / lobe for lobe in geometry.lobe_pair[: geometry.axis_count])
        for path in self.start.paths:
            cost += math.log(lobes_in_view) if path.prior is None else FIT.known_path_nepers
            cost += FIT.smear_nepers * path.is_smeared
        return cost

    def result(self) -> Fit:
        paths = zip(self.start.paths, self._states(), strict=True)
        found = replace(
            self.start,
            paths=tuple(path._replace(state=state) for path, state in paths),
            log_noise=float(self.unknowns[0]),
            scatter=self.scatter,
            error_variance=self.error_variance,
            errors=self.errors,
            excluded=self.excluded,
        )
        mean_power = self.model**2 + self.scatter.fading * self.jamming
        return Fit(
            found,
            self._cost(self._times_precision(self.residuals)),
            10 * np.log10(mean_power / self.noise),
            (self.seen**2 - self.noise - self.jamming) / math.exp(found.log_noise - self.unit),
            self.excluded,
            self.excluded & ~self.may_be_silent,
            self.jacobian,
            self.by_errors,
            self.precision,
            np.linalg.inv(self.normal) * np.outer(self.prior_deviation, self.prior_deviation),
        )


def as_complex(errors: Floats) -> Complexes:
    real, imaginary = errors.reshape(*errors.shape[:-1], 2, -1).swapaxes(0, -2)
    return real + 1j * imaginary
