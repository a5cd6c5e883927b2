"""What a calibration leaves: the errors of its fit, and those that change from word to word.

A reading's own error is relative, so it vanishes in a null. An error that depends on the codes or
on the switches adds to the field, and does not. That tells the two apart.
"""

import math
from typing import NamedTuple

import numpy as np

from dtp.antenna import layout
from dtp.antenna.geometry import Geometry
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.estimation.beacon.fit import FINAL_FLOOR, BeaconFit
from dtp.estimation.beacon.settings import BEACON

_ERROR_VALUES = 2000  # so many simulated errors give their RMS to 2%
_MOST_DRAWS = 40


class Leftovers(NamedTuple):
    errors: Complexes
    """Draws of the fit's errors, by draw; for each element, and then for any shared state."""
    word_variance: float
    """The variance of each part of an element's relative error, from one word to the next."""
    is_sure: bool
    """Whether that is beyond all chance."""
    floor: float
    """A reading's additive variance over its relative one, as `BeaconFit.step` takes it."""


def leftovers(fit: BeaconFit) -> Leftovers:
    found = _split(fit)
    if found.is_sure:  # the readings near nulls were trusted too far
        by_states, fit.by_states = fit.by_states, None
        for _ in range(3):
            fit.step(found.floor)
        fit.by_states = by_states
        found = _split(fit)
    return found


def _split(fit: BeaconFit) -> Leftovers:
    """Split the residuals into relative errors and additive ones.

    The fit absorbs some of each kind of error, the more so near nulls. So each kind is simulated,
    and the true residuals' squares near and far from nulls are matched to a mix of the two.
    """
    rng = np.random.default_rng(1)
    is_low = fit.model < np.quantile(fit.model[fit.valid], BEACON.near_null_fraction)
    bound = 5 * np.sqrt(
        np.median((fit.residuals**2 / (fit.model + 0.1))[fit.valid]) / 0.455 * (fit.model + 0.5)
    )
    counted = fit.valid & (np.abs(fit.residuals) < bound)
    bins = np.array([is_low / (fit.model + 0.1), ~is_low / fit.model]) * counted
    draws = min(-(-_ERROR_VALUES // len(fit.responses)), _MOST_DRAWS)

    def simulated(variances: Floats) -> tuple[Complexes, Floats]:
        noises = rng.normal(0, np.sqrt(variances), (draws, len(variances)))
        errors = np.array([fit.solve(noise) for noise in noises])
        left = noises - np.array(
            [(fit.phases.conj() * fit.field_change(each)).real for each in errors]
        )
        return errors, bins @ (left**2).mean(axis=0)

    relative_errors, relative_squares = simulated(fit.model)
    added_errors, added_squares = simulated(np.ones(len(fit.model)))
    squares = bins @ fit.residuals**2
    mix = np.column_stack([relative_squares, added_squares])
    relative, added = np.linalg.solve(mix + 1e-12 * np.eye(2), squares)
    deviation = (
        math.sqrt(3.5 / max(int(np.count_nonzero(bins[0])), 1))
        * max(relative, 0)
        * relative_squares[0]
        / (added_squares[0] + 1e-12)
    )
    deviation = 1.5 * deviation + fit.probes.rounding_variance
    if added < BEACON.counted_deviations * deviation:
        relative, added = (
            squares.sum() / (relative_squares.sum() + 1e-12),
            fit.probes.rounding_variance,
        )
    elif relative < 0:
        relative, added = 0.0, squares.sum() / added_squares.sum()
    errors = math.sqrt(relative) * relative_errors + math.sqrt(added) * added_errors
    of_words = max(added - fit.probes.rounding_variance, 0.0) / float(np.mean(fit.model[fit.valid]))
    floor = float(np.clip(added / (relative + 1e-12), FINAL_FLOOR, 5))
    return Leftovers(errors, of_words, bool(added > BEACON.sure_deviations * deviation), floor)


def terms_of(fit: BeaconFit, rows: slice) -> Complexes:
    """Return each element's part of these probes' fields."""
    probes = fit.probes
    phasors = (probes.phasors[rows, 0] + np.complex64(1j) * probes.phasors[rows, 1]) / np.float32(
        probes.scale
    )
    fractions = np.where(probes.on[rows], 1, fit.off_fractions)
    return np.asarray(phasors * (fit.responses * fractions), np.complex64)


def by_codes(fit: BeaconFit, state_indices: Ints, count: int) -> Complexes:
    """Return the part of each field that came through each phase code; shape (M, codes)."""
    parts = []
    for rows in fit.blocks():
        terms = terms_of(fit, rows)
        places = (state_indices[rows] + count * np.arange(len(terms))[:, None]).ravel()
        real, imaginary = (
            np.bincount(places, part.ravel(), count * len(terms))
            for part in (terms.real, terms.imag)
        )
        parts.append((real + 1j * imaginary).reshape(-1, count))
    return np.vstack(parts)


def _by_neighbours(fit: BeaconFit, geometry: Geometry, wave: Complexes) -> Complexes:
    """Return what neighbours that are off would scatter, along each of the array's axes; shape (M,
    2)."""
    columns = np.zeros((len(fit.powers), 2), complex)
    spacing = np.median(layout.nearest(geometry.own, geometry.own, 2)[0])
    for rank in range(2, min(2 + 2 * geometry.axis_count, geometry.size + 1)):
        distances, others = layout.nearest(geometry.own, geometry.own, rank)
        gaps = np.abs(geometry.own[others] - geometry.own)
        ratios = wave[others] / wave * (distances < 1.3 * spacing)
        for rows in fit.blocks():
            scattered = terms_of(fit, rows) * (0.6 - fit.probes.on[rows][:, others])
            columns[rows] += scattered @ (
                ratios[:, None] * np.eye(2)[(gaps[:, 1] > gaps[:, 0]) * 1]
            )
    return columns


def _explained_deviations(fit: BeaconFit, columns: Complexes) -> float:
    """Return how far these columns explain the residuals beyond chance, in deviations."""
    roots = np.sqrt(fit.weights * fit.inliers)
    slopes = fit.phases.conj()[:, None] * columns * roots[:, None]
    slopes = np.hstack([slopes.real, slopes.imag])
    residuals = fit.residuals * roots
    terms, _, rank, _ = np.linalg.lstsq(slopes, residuals, rcond=1e-6)
    explained = float(np.sum((slopes @ terms) ** 2) / np.mean(residuals**2))
    return (explained - rank) / math.sqrt(2 * max(int(rank), 1))


def likely_cause(
    fit: BeaconFit, geometry: Geometry, wave: Complexes, state_indices: Ints | None
) -> str:
    """Return the likely cause of errors that change from word to word, in words.

    `state_indices` are the probes' phase states, if they have any.
    """
    switches = _explained_deviations(fit, _by_neighbours(fit, geometry, wave))
    codes = (
        0.0
        if state_indices is None
        else _explained_deviations(fit, by_codes(fit, state_indices, int(state_indices.max()) + 1))
    )
    if switches > max(codes, 2 * BEACON.sure_deviations):
        return (
            "they depend on which neighbours are off, as with coupled elements and switches that "
            "reflect; give hardware.coupling and off_reflection"
        )
    if codes > BEACON.sure_deviations:
        return "they depend on the phase codes; learn their states, or give hardware.phase_states"
    if state_indices is None:
        return "they may depend on the switches, as with coupling, or on the rig's own steering"
    return "they may depend on each element's own phase codes, or on the switches, as with coupling"
