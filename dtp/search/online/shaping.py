"""Many codes at once: the nearest weights that meet the limits, rounded to codes.

The unknowns are each element's change of amplitude, if it has an attenuator, and its change at
right angles to that, if its phase may be trimmed. The beam is held, so the weights that are nearest
to even ones are those with the most gain. They are quantised, then refined by ±1 code.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dtp.antenna.feed import Codes, Feed
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.search import sampling
from dtp.search.kernels.projection import nearest_within
from dtp.search.moves import Moves
from dtp.search.sampling import Samples

_SWEEPS = 17  # single steps finish what is left
_NOTCH_ROWS = 28  # at most; a search samples a notch some times more finely than its rank
_LOWEST_AIM = 0.5  # of a limit, however coarse the codes are
_BEAM_WEIGHT = 30.0  # the beam then moves by a thousandth of what it otherwise would
TAPER_NEPERS = 1.0
"""An attenuator with less range than this cannot taper an array, and only helps its switches."""


class Wishes(NamedTuple):
    """A further cost on the new weights w: |rows · w - targets|², in one element's noise."""

    rows: Complexes
    targets: Complexes


def can_taper(feed: Feed) -> bool:
    return bool(feed.attenuator and feed.attenuator.span >= TAPER_NEPERS)


def rounding_error(feed: Feed) -> float:
    """Return the RMS error that rounding to codes makes, as a fraction of an element's drive."""
    gaps = [2 * math.pi * feed.shifter.usual_gap] if feed.shifter and feed.trims else []
    gaps += [feed.attenuator.usual_gap] if feed.attenuator else []
    return math.hypot(*gaps) / math.sqrt(12)


def shaped(
    moves: Moves,
    samples: Samples,
    elements: Ints,
    caution: float = 1.0,
    wishes: Wishes | None = None,
    evenness: float = 0.0,
) -> Codes:
    """Solve for new codes of these `elements`, which are on.

    It aims `caution` deviations of the rounding within each limit. With an `evenness` of 1 it seeks
    the weights that are nearest to even ones, and with 0 those nearest to the present ones.
    """
    source = moves.source
    feed = source.goal.feed
    factors = moves.factors[elements]
    amplitudes = np.abs(factors)
    kinds = [*[1.0] * bool(feed.attenuator), *[1j] * feed.trims]

    def by_unknown(rows: Complexes) -> Complexes:
        """Convert from rows on every drive to rows on the unknowns."""
        own = rows[..., elements] * (moves.on_drive[elements] / amplitudes)
        return np.concatenate([own * kind for kind in kinds], axis=-1)

    columns = moves.drive_fields(samples.directions, elements)
    columns /= amplitudes
    slopes = _slopes(columns, kinds)
    fields = np.ascontiguousarray(moves.field(samples.directions), np.float32)
    beam = moves.pattern.beam_power**0.5 / source.unit
    blur = caution * rounding_error(feed) * math.sqrt(amplitudes @ amplitudes / 2)
    limits = _aims(samples, beam, blur)

    rows, residuals = _notch_rows(samples, slopes, fields, limits)
    if feed.attenuator:
        along = by_unknown(moves.beam_terms).real
        rows.append(along[None] * (_BEAM_WEIGHT / np.linalg.norm(along)))
        residuals.append(np.zeros(1))
    if wishes:
        wished = by_unknown(moves.by_drive(wishes.rows)) / source.unit
        left = (wishes.rows @ moves.excitation.weights - wishes.targets) / source.unit
        rows += [wished.real, wished.imag]
        residuals += [left.real, left.imag]

    z = np.zeros(slopes.shape[2], np.float32)
    if evenness:
        even = (amplitudes.mean() * factors.conj() / amplitudes - amplitudes) * evenness
        z[:] = np.concatenate([(even / kind).real for kind in kinds])
    basis = np.empty((0, len(z)), np.float32)
    if rows:
        penalties = np.vstack(rows, dtype=float)
        root = np.linalg.cholesky(penalties @ penalties.T + np.eye(len(penalties)))
        inverse = lapack.dtrtri(root, lower=True)[0]
        basis = (inverse @ penalties).astype(np.float32)
        z -= (inverse @ (np.concatenate(residuals) + penalties @ z)).astype(np.float32) @ basis
    nearest_within(slopes, fields, limits, basis, z, _SWEEPS)

    changes = np.array(kinds) @ z.reshape(len(kinds), -1)
    turned = 1 + changes / amplitudes if feed.attenuator else np.exp(changes / amplitudes)
    return _rounded(moves, elements, factors * np.where(turned.real > 0, turned, 1e-3))


def _slopes(columns: Floats, kinds: list[complex]) -> Floats:
    """Return the fields' slopes, by direction, component and unknown.

    A quarter turn takes (re, im) to (-im, re).
    """
    count = columns.shape[2]
    slopes = np.empty((*columns.shape[:2], count * len(kinds)), np.float32)
    slopes[:, :, :count] = columns
    if kinds[-1] == 1j:
        np.negative(columns[:, 1::2], out=slopes[:, 0::2, -count:])
        slopes[:, 1::2, -count:] = columns[:, 0::2]
    return slopes


def _aims(samples: Samples, beam: float, blur: float) -> Floats:
    limits = samples.limit * beam
    lowered = np.maximum(limits - blur, _LOWEST_AIM * limits)
    return np.where(samples.role == sampling.LOWER, -limits - blur, lowered)


def _notch_rows(
    samples: Samples, slopes: Floats, fields: Floats, limits: Floats
) -> tuple[list[Floats], list[Floats]]:
    """Return rows of Q and q.

    Their weight brings the notches' main modes to about half their limits.
    """
    deep = np.flatnonzero((samples.role == sampling.UPPER) & (samples.limit < 0.1))
    if not len(deep):
        return [], []
    deep = deep[np.linspace(0, len(deep) - 1, min(len(deep) // 2 + 1, _NOTCH_ROWS)).astype(int)]
    rows, residuals = slopes[deep], fields[:, deep].T
    strength = math.sqrt(np.vdot(residuals, residuals) / np.vdot(rows, rows) / len(deep))
    weights = (strength / limits[deep])[:, None]
    return [(rows * weights[..., None]).reshape(-1, slopes.shape[2])], [
        (residuals * weights).ravel()
    ]


def _rounded(moves: Moves, elements: Ints, wanted: Complexes) -> Codes:
    """Round the wanted factors to codes.

    The strongest element gets the highest gain. That shifts the rest by whole steps.
    """
    feed = moves.source.goal.feed
    factors = moves.factors.copy()
    factors[elements] = wanted
    if feed.attenuator:
        step = feed.attenuator.usual_gap
        top = float(np.abs(factors[moves.excitation.on]).max())
        if can_taper(feed):
            factors *= math.exp(-step * round(math.log(top) / step))
    return feed.nearest_codes(moves.excitation.steering, factors)
