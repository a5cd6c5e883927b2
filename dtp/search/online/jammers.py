"""From power readings to the jammers that explain them, on an array with unknown errors.

A jammer is a plane wave, plus an unknown error at each element with a normal prior. The fit is
Gauss-Newton on the readings' amplitudes. It is solved in the space of the readings, which are far
fewer than the elements, and its cost is the negative log of the model's evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import directions
from dtp.base.arrays import Bools, Complexes, Floats

_NUDGE_LOBES = 0.005  # for slopes by differences
_LONGEST_STEP_LOBES = 0.2  # further than this, the linear model of a lobe is wrong
_WILD = 3.5  # spreads from what the other readings predict
_COST_OF_A_WILD_ONE = 3.0  # about one reading in twenty may be
_PRIOR_READINGS = 4.0  # the weight of the present guess when the spreads are estimated again


class Readings(NamedTuple):
    weights: Complexes
    """A row for each probe."""
    powers: Floats
    """Over one element's noise."""
    overlaps: Complexes
    """The weights' Gram matrix. Its diagonal is each probe's noise."""
    patterns: Floats
    """Each probe's power on the grid on which jammers are sought."""

    @property
    def noise(self) -> Floats:
        return self.overlaps.diagonal().real

    def with_one_more(self, weights: Complexes, power: float, pattern: Floats) -> "Readings":
        rows, overlaps = np.vstack([self.weights, weights]), np.pad(self.overlaps, (0, 1))
        overlaps[:, -1] = rows @ weights.conj()
        overlaps[-1] = overlaps[:, -1].conj()
        return Readings(
            rows, np.append(self.powers, power), overlaps, np.vstack([self.patterns, pattern])
        )

    def latest(self, count: int) -> "Readings":
        part = slice(max(len(self.powers) - count, 0), None)
        return Readings(
            self.weights[part], self.powers[part], self.overlaps[part, part], self.patterns[part]
        )


class Spreads(NamedTuple):
    """Variances, as they are thought to be."""

    element: float = 0.1**2
    """Of an element's relative error; this is about 0.5 dB and 5°."""
    reading: float = 0.03**2
    """Of a reading's relative amplitude; this is about 0.25 dB."""


class Jammers(NamedTuple):
    uv: Floats
    """Along the array's own axes."""
    strengths: Floats
    """Each one's power over the noise, at one element."""
    errors: Complexes | None = None
    """By jammer, polarisation and element: the response, less the plane wave."""


class Fit(NamedTuple):
    jammers: Jammers
    cost: float
    expected: Floats
    """Each reading, as the model has it."""
    wild: Bools
    spreads: Spreads
    """As these readings suggest."""
    slopes: Complexes
    """Of each reading's amplitude, by the field of each jammer and polarisation."""
    precision: Floats
    """The inverse of the readings' covariance."""


def plane_waves(antenna: Antenna, uv: Floats) -> Complexes:
    """By direction, polarisation and element, with a mean power of 1 an element."""
    towards = antenna.from_own(directions(uv[:, 0], uv[:, 1]))
    waves = antenna.element_fields(np.ones(antenna.size, np.complex64), towards)
    if not antenna.element.kind:
        return waves
    powers = (np.abs(waves) ** 2).sum(axis=(1, 2), keepdims=True)
    return waves / np.sqrt(powers / antenna.size + np.float32(1e-20))


def responses_to(antenna: Antenna, jammers: Jammers) -> Complexes:
    """Their plane waves, with what is known of the elements' errors."""
    waves = plane_waves(antenna, jammers.uv)
    return waves if jammers.errors is None else waves + jammers.errors


def cost_with_no_model(readings: Readings) -> float:
    """If the readings' amplitudes were simply scattered, but for a few wild ones."""
    amplitudes = np.sqrt(readings.powers)
    middle = np.median(amplitudes)
    spread = max(1.4 * float(np.median(np.abs(amplitudes - middle))), 0.03 * float(middle))
    costs = np.minimum(((amplitudes - middle) / spread) ** 2 / 2, _WILD**2 / 2)
    return float(costs.sum()) + len(costs) * math.log(spread)


def fit(
    antenna: Antenna,
    readings: Readings,
    start: Jammers,
    spreads: Spreads,
    steps: int,
    wild: Bools | None = None,
) -> Fit:
    """`wild` marks the readings that are already doubted."""
    (uv, strengths, errors), weights = start, readings.weights
    count, axes, lobes = len(uv), 2 - antenna.collinear, antenna.lobes
    nudges = np.vstack([np.zeros(2), np.diag(_NUDGE_LOBES * lobes)[:axes]])
    seen, noise = np.sqrt(readings.powers), readings.noise
    size, prior = len(seen), spreads.element / 2 * readings.overlaps
    own = spreads.reading * np.maximum(readings.powers, noise)
    wild = np.zeros(size, bool) if wild is None else wild
    doubt = wild * np.maximum(readings.powers, np.median(readings.powers))
    if errors is None:
        errors = np.zeros((count, antenna.components // 2, antenna.size), np.complex64)
    shape = (count, errors.shape[1], size)
    added = (errors.reshape(-1, antenna.size) @ weights.T).reshape(shape)
    for step in range(steps + 1):
        waves = plane_waves(
            antenna, (uv + nudges[: None if step < steps else 1, None]).reshape(-1, 2)
        )
        ideal = (waves.reshape(-1, antenna.size) @ weights.T).reshape(-1, *shape)
        fields = ideal[0] + added
        parts = strengths[:, None] * (fields.real**2 + fields.imag**2).sum(axis=1)
        model = np.sqrt(noise + parts.sum(axis=0))
        if step == steps:
            break
        slopes = strengths[:, None, None] * fields / model
        flat = slopes.reshape(-1, size)
        from_errors = (prior * (flat.conj().T @ flat)).real
        covariance = from_errors + np.diag(own + doubt)
        precision = np.linalg.inv(covariance)
        by_direction = (slopes.conj() * (ideal[1:] - ideal[0])).real.sum(axis=2) / _NUDGE_LOBES
        jacobian = np.vstack([parts / (2 * model), by_direction.reshape(-1, size)])
        residual = seen - model + (slopes.conj() * added).real.sum(axis=(0, 1))
        weighted = jacobian @ precision
        change = np.linalg.solve(weighted @ jacobian.T + np.eye(len(jacobian)), weighted @ residual)
        change /= max(
            np.abs(change[:count]).max(), np.abs(change[count:]).max() / _LONGEST_STEP_LOBES, 1
        )
        pulls = precision @ (residual - change @ jacobian)
        added = (slopes * pulls) @ prior.T
        strengths, uv = strengths * np.exp(change[:count]), uv.copy()
        uv[:, :axes] += change[count:].reshape(axes, count).T * lobes[:axes]
        uv /= np.maximum(np.hypot(uv[:, :1], uv[:, 1:]), 1)
        used, alone = doubt, pulls / precision.diagonal()  # from what all the others predict
        surprise = alone**2 / np.maximum(1 / precision.diagonal() - used, own)
        # One wild reading makes its neighbours look wild too, so only the worst is newly doubted.
        wild = (surprise > _WILD**2) & (
            (used > 0) | (surprise == surprise[used == 0].max(initial=0))
        )
        doubt = wild * alone**2
    from_prior = float(pulls @ from_errors @ pulls)
    misfit = (seen - model) ** 2 / (own + used)
    cost = (from_prior + np.minimum(misfit, 50).sum() + np.linalg.slogdet(covariance)[1]) / 2
    cost += _COST_OF_A_WILD_ONE * np.count_nonzero(used) + count * (
        2 + math.log(readings.patterns.shape[1])
    )
    explained, left = float((from_errors * precision).sum()), float(own @ precision.diagonal())
    element = spreads.element * (from_prior + _PRIOR_READINGS) / (explained + _PRIOR_READINGS)
    reading = spreads.reading * (own @ pulls**2 + _PRIOR_READINGS) / (left + _PRIOR_READINGS)
    estimated = Spreads(
        min(max(element, 0.02**2), 0.3**2), min(max(float(reading), 0.012**2), 0.17**2)
    )
    errors = (spreads.element / 2 * slopes * pulls).astype(np.complex64) @ weights.conj()
    return Fit(
        Jammers(uv, strengths, errors), float(cost), model**2, wild, estimated, slopes, precision
    )


def mirror_image(antenna: Antenna, uv: Floats, beam_uv: Floats) -> Floats | None:
    """Through the beam, where real weights give the same power. None if it is out of sight."""
    image = np.array(
        [2 * beam_uv[0] - uv[0], uv[1] if antenna.collinear else 2 * beam_uv[1] - uv[1]]
    )
    if image @ image > 1 and antenna.lattice:
        periods = np.array([1 / axis.pitch for axis in antenna.lattice])
        image -= np.rint(image / periods) * periods
    return image if image @ image <= 1 else None


def with_image(antenna: Antenna, jammers: Jammers, index: int, beam_uv: Floats) -> Jammers | None:
    """With one jammer moved to its mirror image, and its errors mirrored to match."""
    image = mirror_image(antenna, jammers.uv[index], beam_uv)
    if image is None or jammers.errors is None:
        return None
    uv, errors = jammers.uv.copy(), jammers.errors.copy()
    waves = plane_waves(antenna, np.array([uv[index], image]))
    uv[index], errors[index] = (
        image,
        np.exp(1j * np.angle(waves[0] * waves[1])) * errors[index].conj(),
    )
    return Jammers(uv, jammers.strengths, errors)
