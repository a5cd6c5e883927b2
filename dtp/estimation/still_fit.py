"""The fit of jammers that stand still, on an array with unknown errors.

A jammer's response is a plane wave plus an error at each element, with a normal prior. The fit is
Gauss-Newton on the readings' amplitudes. The errors are marginalised, as in Gaussian process
regression: the fit is solved in the space of the readings, which are far fewer than the elements,
and its cost is the negative log of the model's evidence.

Shapes: J jammers, P polarisations, M readings, N elements. Powers are over one element's noise.
"""

import math
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.base.allowance import Allowance
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.estimation.model import mirror_image, plane_waves

_NUDGE_LOBES = 0.005  # for slopes by differences
_LONGEST_STEP_LOBES = 0.2  # further than this, the linear model of a lobe is wrong
_OUTLIER_DEVIATIONS = 3.5  # from what the other readings predict
_COST_OF_AN_OUTLIER = 3.0  # about one reading in twenty may be one
_PRIOR_READINGS = 4.0  # the weight of the present guess when the variances are estimated again
_ELEMENT_VARIANCES = (0.02**2, 0.3**2)
_READING_VARIANCES = (0.012**2, 0.17**2)


class Readings(NamedTuple):
    weights: Complexes
    """(M, N): a row for each probe."""
    powers: Floats
    overlaps: Complexes
    """(M, M): the weights' Gram matrix. Its diagonal is each probe's noise."""
    patterns: Floats
    """Each probe's power on the grid on which jammers are sought."""

    @classmethod
    def none(cls, elements: int, directions: int) -> "Readings":
        weights = np.empty((0, elements), np.complex64)
        overlaps = np.empty((0, 0), np.complex64)
        return cls(weights, np.empty(0), overlaps, np.empty((0, directions), np.float32))

    @property
    def noise(self) -> Floats:
        return self.overlaps.diagonal().real

    @property
    def levels_db(self) -> Floats:
        """Each reading over noise alone."""
        return 10 * np.log10(self.powers / self.noise)

    def with_one_more(self, weights: Complexes, power: float, pattern: Floats) -> "Readings":
        rows = np.vstack([self.weights, weights])
        overlaps = np.pad(self.overlaps, (0, 1))
        overlaps[:, -1] = rows @ weights.conj()
        overlaps[-1] = overlaps[:, -1].conj()
        return Readings(
            rows, np.append(self.powers, power), overlaps, np.vstack([self.patterns, pattern])
        )

    def part(self, part: slice) -> "Readings":
        return Readings(
            self.weights[part], self.powers[part], self.overlaps[part, part], self.patterns[part]
        )

    def latest(self, count: int) -> "Readings":
        return self.part(slice(max(len(self.powers) - count, 0), None))


class Variances(NamedTuple):
    """As they are thought to be."""

    element: float = 0.1**2
    """Of an element's relative error; this is about 0.5 dB and 5°."""
    reading: float = 0.03**2
    """Of a reading's relative amplitude; this is about 0.25 dB."""


class Jammers(NamedTuple):
    uv: Floats
    """(J, 2), along the array's own axes."""
    strengths: Floats
    """Each one's power over the noise, at one element."""
    errors: Complexes | None = None
    """(J, P, N): the response, less the plane wave."""


class Fit(NamedTuple):
    jammers: Jammers
    cost: float
    expected: Floats
    """Each reading, as the model has it."""
    outliers: Bools
    variances: Variances
    """As these readings suggest."""
    slopes: Complexes
    """(J, P, M): of each reading's amplitude, by the field of each jammer and polarisation."""
    precision: Floats
    """(M, M): the inverse of the readings' covariance."""
    noise: float = 1.0
    """One element's noise over what was assumed, if that was fitted too."""
    noise_deviation: float = 0.0
    """Of the natural log of `noise`."""


def unit_waves(antenna: Antenna, uv: Floats) -> Complexes:
    """Plane waves with a mean power of 1 an element."""
    waves = plane_waves(antenna, uv)
    if not antenna.element.kind:
        return waves
    powers = (np.abs(waves) ** 2).sum(axis=(1, 2), keepdims=True)
    return waves / np.sqrt(powers / antenna.size + np.float32(1e-20))


def responses_to(antenna: Antenna, jammers: Jammers) -> Complexes:
    """Their plane waves, with what is known of the elements' errors."""
    waves = unit_waves(antenna, jammers.uv)
    return waves if jammers.errors is None else waves + jammers.errors


def cost_with_no_model(readings: Readings) -> float:
    """If the readings' amplitudes were simply scattered, but for a few outliers."""
    amplitudes = np.sqrt(readings.powers)
    middle = np.median(amplitudes)
    deviation = max(1.4 * float(np.median(np.abs(amplitudes - middle))), 0.03 * float(middle))
    costs = np.minimum(((amplitudes - middle) / deviation) ** 2 / 2, _OUTLIER_DEVIATIONS**2 / 2)
    return float(costs.sum()) + len(costs) * math.log(deviation)


class _GaussNewton:
    """One fit in progress. `predict`, `step` and `flag_outliers` are called in turn."""

    def __init__(
        self, antenna: Antenna, readings: Readings, start: Jammers, variances: Variances
    ) -> None:
        self.antenna = antenna
        self.readings = readings
        self.variances = variances
        self.uv = start.uv
        self.strengths = start.strengths
        self.axes = 2 - antenna.collinear
        self.noise = 1.0
        self.noise_deviation = 0.0
        self.seen = np.sqrt(readings.powers)
        self.reading_variance = variances.reading * np.maximum(readings.powers, readings.noise)
        self.error_prior = variances.element / 2 * readings.overlaps
        self.shape = (len(self.uv), antenna.components // 2, len(self.seen))
        self.from_errors: Complexes = np.zeros(self.shape, np.complex64)
        """What the elements' errors add to each field."""
        if start.errors is not None:
            self.from_errors = self._fields_of(start.errors).reshape(self.shape)

    def _fields_of(self, responses: Complexes) -> Complexes:
        return responses.reshape(-1, self.antenna.size) @ self.readings.weights.T

    def doubt(self, outliers: Bools) -> None:
        """An outlier gets so much more variance that it does not pull the fit."""
        powers = self.readings.powers
        self.outliers = outliers
        self.outlier_variance = outliers * np.maximum(powers, np.median(powers))

    def predict(self, with_slopes: bool) -> None:
        nudges = np.vstack([np.zeros(2), np.diag(_NUDGE_LOBES * self.antenna.lobes)[: self.axes]])
        places = self.uv + nudges[: None if with_slopes else 1, None]
        waves = unit_waves(self.antenna, places.reshape(-1, 2))
        self.ideal = self._fields_of(waves).reshape(-1, *self.shape)
        self.fields = self.ideal[0] + self.from_errors
        self.jamming = self.strengths[:, None] * (self.fields.real**2 + self.fields.imag**2).sum(1)
        self.model = np.sqrt(self.noise * self.readings.noise + self.jamming.sum(axis=0))

    def step(self, fits_noise: bool) -> None:
        """In log strengths, lobes and log noise, each damped by a unit prior."""
        count = len(self.uv)
        size = len(self.seen)
        self.slopes = self.strengths[:, None, None] * self.fields / self.model
        flat = self.slopes.reshape(-1, size)
        self.error_covariance = (self.error_prior * (flat.conj().T @ flat)).real
        self.used_variance = self.outlier_variance
        own = np.diag(self.reading_variance + self.used_variance)
        self.covariance = self.error_covariance + own
        self.precision = np.linalg.inv(self.covariance)

        moved = (self.ideal[1:] - self.ideal[0]) / _NUDGE_LOBES
        by_direction = (self.slopes.conj() * moved).real.sum(axis=2).reshape(-1, size)
        by_noise = [self.noise * self.readings.noise / (2 * self.model)] * fits_noise
        jacobian = np.vstack([self.jamming / (2 * self.model), by_direction, *by_noise])
        residual = self.seen - self.model + (self.slopes.conj() * self.from_errors).real.sum((0, 1))
        weighted = jacobian @ self.precision
        normal = weighted @ jacobian.T + np.eye(len(jacobian))
        change = np.linalg.solve(normal, weighted @ residual)
        in_lobes = change[count : count * (1 + self.axes)]
        change /= max(np.abs(change).max(), np.abs(in_lobes).max() / _LONGEST_STEP_LOBES, 1)

        self.pulls = self.precision @ (residual - change @ jacobian)
        self.from_errors = (self.slopes * self.pulls) @ self.error_prior.T
        self.strengths = self.strengths * np.exp(change[:count])
        uv = self.uv.copy()
        uv[:, : self.axes] += in_lobes.reshape(self.axes, count).T * self.antenna.lobes[: self.axes]
        self.uv = uv / np.maximum(np.hypot(uv[:, :1], uv[:, 1:]), 1)
        if fits_noise:
            self.noise *= math.exp(change[-1])
            self.noise_deviation = math.sqrt(np.linalg.inv(normal)[-1, -1])

    def flag_outliers(self) -> None:
        """By each reading's leave-one-out residual."""
        used = self.used_variance
        precisions = self.precision.diagonal()
        residuals = self.pulls / precisions
        surprise = residuals**2 / np.maximum(1 / precisions - used, self.reading_variance)
        # One outlier makes its neighbours look like outliers too, so only the worst is new.
        suspect = (used > 0) | (surprise == surprise[used == 0].max(initial=0))
        self.outliers = (surprise > _OUTLIER_DEVIATIONS**2) & suspect
        self.outlier_variance = self.outliers * residuals**2

    def result(self) -> Fit:
        from_prior = float(self.pulls @ self.error_covariance @ self.pulls)
        misfit = (self.seen - self.model) ** 2 / (self.reading_variance + self.used_variance)
        log_volume = np.linalg.slogdet(self.covariance)[1]
        cost = (from_prior + np.minimum(misfit, 50).sum() + log_volume) / 2
        cost += _COST_OF_AN_OUTLIER * np.count_nonzero(self.used_variance)
        cost += len(self.uv) * (2 + math.log(self.readings.patterns.shape[1]))
        pulled = (self.variances.element / 2 * self.slopes * self.pulls).astype(np.complex64)
        return Fit(
            Jammers(self.uv, self.strengths, pulled @ self.readings.weights.conj()),
            float(cost),
            self.model**2,
            self.outliers,
            self._variances_again(from_prior),
            self.slopes,
            self.precision,
            self.noise,
            self.noise_deviation,
        )

    def _variances_again(self, from_prior: float) -> Variances:
        """MacKay's update: each variance times what it explained, over its degrees of freedom."""
        own = self.reading_variance
        prior = _PRIOR_READINGS
        element = (from_prior + prior) / ((self.error_covariance * self.precision).sum() + prior)
        reading = (own @ self.pulls**2 + prior) / (own @ self.precision.diagonal() + prior)
        return Variances(
            float(np.clip(self.variances.element * element, *_ELEMENT_VARIANCES)),
            float(np.clip(self.variances.reading * reading, *_READING_VARIANCES)),
        )


def fit(
    antenna: Antenna,
    readings: Readings,
    start: Jammers,
    variances: Variances,
    steps: int,
    allowance: Allowance,
    outliers: Bools | None = None,
    fits_noise: bool = False,
) -> Fit:
    """Refine `start` in so many steps. `outliers` marks the readings that are already doubted."""
    solver = _GaussNewton(antenna, readings, start, variances)
    solver.doubt(np.zeros(len(readings.powers), bool) if outliers is None else outliers)
    for _ in range(steps):
        allowance.checkpoint()
        solver.predict(with_slopes=True)
        solver.step(fits_noise)
        solver.flag_outliers()
    solver.predict(with_slopes=False)
    return solver.result()


def with_image(antenna: Antenna, jammers: Jammers, index: int, beam_uv: Floats) -> Jammers | None:
    """With one jammer moved to its mirror image, and its errors mirrored to match."""
    image = mirror_image(antenna, jammers.uv[index], beam_uv)
    if image is None:
        return None
    uv = jammers.uv.copy()
    uv[index] = image
    if jammers.errors is None:
        return jammers._replace(uv=uv)
    errors = jammers.errors.copy()
    waves = unit_waves(antenna, np.array([jammers.uv[index], image]))
    errors[index] = np.exp(1j * np.angle(waves[0] * waves[1])) * errors[index].conj()
    return Jammers(uv, jammers.strengths, errors)


def without_weakest(jammers: Jammers) -> Jammers:
    keep = np.arange(len(jammers.uv)) != np.argmin(jammers.strengths)
    errors = None if jammers.errors is None else jammers.errors[keep]
    return Jammers(jammers.uv[keep], jammers.strengths[keep], errors)
