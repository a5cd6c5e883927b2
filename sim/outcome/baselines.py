"""Other ways to run the same array, for comparison: on the same errors, and with no delay."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna, code_weights
from dtp.base.arrays import Complexes, Floats
from dtp.model.demand import Notch
from dtp.search.kernels.rows import sector_rows


class Contender(NamedTuple):
    prefix: str
    """Of its columns."""
    label: str
    needs: str


CONTENDERS = (
    Contender("", "dynamic thinning", "a switch for each element or tile"),
    Contender("fixed_", "fixed thinned set", "fewer elements, and no switches"),
    Contender("filled_", "filled array", "every element on"),
    Contender("taylor_", "Taylor taper", "a fixed attenuator for each element (30 dB, n̄ = 4)"),
    Contender(
        "phase_only_",
        "phase-only nulling",
        "fine phase shifters, and every jammer's bearing, which it is told",
    ),
    Contender("mvdr_", "MVDR", "a receiver for each element"),
    Contender("no_jammer_", "no jammer", "nothing can do better: the filled array, unjammed"),
)
_NULLING_STEPS = 8
_MOST_NULLS = 96
_CODE_STEPS = 64
_NULL_FLOOR = 1e-4  # of one direction's own weight: deeper nulls than this only cost gain


def taylor_taper(antenna: Antenna) -> Floats:
    """Along each of the array's own axes. The attenuators also even out the known gains."""
    from scipy.signal.windows import taylor

    window = taylor(1001, nbar=4, sll=30)
    taper = np.ones(antenna.size)
    for values in antenna.own.T[: 2 - antenna.collinear]:
        taper *= np.interp(
            values / (np.ptp(values) + 0.5), np.linspace(-0.5, 0.5, len(window)), window
        )
    gains = np.abs(antenna.calibrated(np.ones(antenna.size, complex)))
    taper /= np.where(gains > 0.3 * np.median(gains), gains, 1.0)  # a dead one cannot be evened
    return taper / taper.max()


def phase_only(
    antenna: Antenna, steering: Complexes, notches: Sequence[Notch], failed: Collection[int]
) -> Complexes:
    """The steering, with the least change of phase that nulls the notches as far as is known."""
    if not notches:
        return steering
    rows = np.vstack(
        [sector_rows(np.array(antenna.sector_row(n)), antenna.resolution, 2.0) for n in notches]
    )
    known = antenna.calibrated(steering).copy()
    known[list(failed)] = 0
    terms = antenna.element_fields(known, rows[:: -(-len(rows) // _MOST_NULLS)]).reshape(
        -1, antenna.size
    )
    shifts = np.zeros(antenna.size)
    for _ in range(_NULLING_STEPS):
        turned = terms * np.exp(1j * shifts)
        fields = turned.sum(axis=1)
        slopes = np.vstack([-turned.imag, turned.real])
        gram = slopes @ slopes.T
        gram += np.eye(len(gram)) * (_NULL_FLOOR * gram.diagonal().mean() + 1e-30)
        wanted = slopes @ shifts - np.concatenate([fields.real, fields.imag])
        shifts += np.clip(np.linalg.solve(gram, wanted) @ slopes - shifts, -0.5, 0.5)
    weights = steering * np.exp(1j * shifts)
    if bits := antenna.phase_bits:
        return _best_codes(weights, terms / steering, bits)
    return weights


def _best_codes(weights: Complexes, terms: Complexes, bits: int) -> Complexes:
    """The nearest codes, and then single steps that win back what the rounding cost the nulls.

    `terms` is each element's field at a weight of 1, by null direction and element.
    """
    codes = np.rint(np.angle(weights) / (2 * np.pi) * 2**bits).astype(int)
    powers = (np.abs(terms) ** 2).sum(axis=0)
    phasors = code_weights(bits)
    for _ in range(_CODE_STEPS):
        now = phasors[codes % 2**bits]
        changes = phasors[(codes + np.array([[1], [-1]])) % 2**bits] - now
        gains = 2 * ((terms @ now).conj() @ terms * changes).real + np.abs(changes) ** 2 * powers
        way, element = np.unravel_index(gains.argmin(), gains.shape)
        if gains[way, element] >= 0:
            break
        codes[element] += 1 - 2 * way
    return phasors[codes % 2**bits]


def mvdr_sinr(antenna: Antenna, filled: Complexes, towards: Floats, strengths: Floats) -> float:
    """For a target's power of 1, with the true covariance. `towards` has the target first."""
    target, *jammers = antenna.element_fields(np.abs(filled) > 0.1 * np.abs(filled).mean(), towards)
    rows = np.reshape(
        [np.sqrt(each) * jammer for each, jammer in zip(strengths, jammers, strict=True)],
        (-1, antenna.size),
    )
    weights = filled - rows.conj().T @ np.linalg.solve(
        np.eye(len(rows)) + rows @ rows.conj().T, rows @ filled
    )
    received = (np.abs(weights) ** 2).sum() + (np.abs(rows @ weights) ** 2).sum()
    return float((np.abs(target @ weights) ** 2).sum() / (received + 1e-30))
