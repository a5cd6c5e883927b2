"""Other ways to run the same array, for comparison: on the same errors, and with no delay."""

from collections.abc import Collection, Sequence

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.antenna.states import SortedStates
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.model.demand import Notch
from dtp.search.kernels.rows import sector_rows
from sim.world.circuit import CircuitSetting, Excited
from sim.world.emitters import Arrival

_NULLING_STEPS = 8
_MOST_NULLS = 96
_CODE_STEPS = 64
_LEAST_GAIN = 0.02
_NULL_FLOOR = 1e-4  # of one direction's own weight: deeper nulls than this only cost gain


def taylor_taper(antenna: Antenna) -> Floats:
    """Return a Taylor taper along each of the array's own axes.

    The attenuators also even out the known gains.
    """
    from scipy.signal.windows import taylor

    window = taylor(1001, nbar=4, sll=30)
    taper = np.ones(antenna.size)
    for values in antenna.geometry.own.T[: antenna.geometry.axis_count]:
        taper *= np.interp(
            values / (np.ptp(values) + 0.5), np.linspace(-0.5, 0.5, len(window)), window
        )
    gains = np.abs(antenna.feed.calibrated(np.ones(antenna.size, complex)))
    taper /= np.where(gains > 0.3 * np.median(gains), gains, 1.0)  # a dead one cannot be evened
    return taper / taper.max()


class Rivals:
    """The baselines' settings for one scan.

    Each knows of the hardware what the programmer does: the `known` antenna.

    Fields are by direction and element. `exact` is the steering of a rig with no phase codes.
    """

    def __init__(self, known: Antenna, scan: Scan, exact: Complexes, carrier: float) -> None:
        self._known = known
        self._feed = known.feed
        self._ids = known.geometry.ids
        self._steering = known.steer(scan)
        self._exact = exact
        self._carrier = carrier

    def _setting(
        self,
        closed: Bools,
        state_indices: Ints | None,
        gains: Ints | None,
        factors: Complexes | Floats | float,
    ) -> CircuitSetting:
        shifter, attenuator = self._feed.shifter, self._feed.attenuator
        return CircuitSetting(
            closed,
            shifter.codes(state_indices, self._ids)
            if shifter and state_indices is not None
            else None,
            attenuator.codes(0 * self._ids if gains is None else gains, self._ids)
            if attenuator
            else None,
            factors if shifter else factors * self._exact,
            self._carrier,
        )

    def steered(self, closed: Bools, taper: Floats | float = 1.0) -> CircuitSetting:
        return self._setting(closed, self._steering.state_indices, None, taper)

    def fields_in(self, notches: Sequence[Notch], failed: Collection[int]) -> Complexes:
        """Return the field of each element as it is steered, over these notches."""
        geometry = self._known.geometry
        rows = np.vstack(
            [
                sector_rows(np.array(geometry.sector_row(each)), geometry.resolution, 2.0)
                for each in notches
            ]
        )
        fields = geometry.element_fields(
            np.ones(geometry.size), rows[:: -(-len(rows) // _MOST_NULLS)]
        )
        is_working = ~np.isin(self._ids, list(failed))
        if self._feed.coupling:
            fields = self._feed.coupling.loaded(is_working).by_drive(fields)
        return fields.reshape(-1, geometry.size) * (self._steering.drive * is_working)

    def phase_only(self, closed: Bools, fields: Complexes) -> CircuitSetting:
        """Return the steering, with the least change of phase that nulls these fields."""
        shifts = np.zeros(len(self._ids))
        for _ in range(_NULLING_STEPS):
            turned = fields * np.exp(1j * shifts)
            shifts += np.clip(
                _least_change(1j * turned, turned @ (1 - 1j * shifts)) - shifts, -0.5, 0.5
            )
        if self._feed.shifter is None:
            return self._setting(closed, None, None, np.exp(1j * shifts))
        return self._setting(closed, self._phase_indices(fields, shifts)[0], None, 1.0)

    def gain_and_phase(self, closed: Bools, fields: Complexes) -> CircuitSetting:
        """Return the least change of gain and phase that nulls these fields.

        The gains then make up for rounding the phases.

        They are the array's own gain codes, or else as fine as can be.
        """
        both = _least_change(np.hstack([fields, 1j * fields]), fields.sum(axis=1))
        wanted = 1 + both[: len(self._ids)] + 1j * both[len(self._ids) :]
        sizes = np.abs(wanted) / np.abs(wanted).max()
        feed = self._feed
        gains = None
        factors = sizes + 0j
        if feed.attenuator:
            gains = feed.attenuator.nearest(
                -np.log(sizes * np.abs(feed.full_gains) + 1e-9), self._ids
            )
            factors = feed.gain_factors(gains)
        state_indices = None
        shifts = np.angle(wanted) - np.angle(factors)
        turns = np.exp(1j * shifts)
        if feed.shifter:
            state_indices, turns = self._phase_indices(fields * factors, shifts)
        turned = fields * turns
        if feed.attenuator and gains is not None:
            gains = _stepped(feed.attenuator, gains, turned / feed.full_gains, wraps=False)
            return self._setting(closed, state_indices, gains, 1.0 if feed.shifter else turns)
        sizes = np.maximum(sizes + _least_change(turned, turned @ sizes), _LEAST_GAIN)
        return self._setting(
            closed, state_indices, None, sizes / sizes.max() * (1.0 if feed.shifter else turns)
        )

    def _phase_indices(self, fields: Complexes, shifts: Floats) -> tuple[Ints, Complexes]:
        """Return the phase states for these shifts from the steering, and the factors that they
        really give."""
        shifter = self._feed.shifter
        assert shifter and self._steering.state_indices is not None
        steered = shifter.values(self._steering.state_indices, self._ids)
        nearest = shifter.nearest((np.angle(steered) + shifts) / (2 * np.pi), self._ids)
        state_indices = _stepped(shifter, nearest, fields / steered, wraps=True)
        return state_indices, shifter.values(state_indices, self._ids) / steered


def _least_change(slopes: Complexes, left: Complexes) -> Floats:
    """Return the shortest real x with slopes · x + left = 0, as far as that is worth its gain."""
    rows = np.vstack([slopes.real, slopes.imag]).astype(float)
    gram = rows @ rows.T
    gram += np.eye(len(gram)) * (_NULL_FLOOR * gram.diagonal().mean() + 1e-30)
    return -np.linalg.solve(gram, np.concatenate([left.real, left.imag])) @ rows


def _stepped(device: SortedStates, state_indices: Ints, fields: Complexes, wraps: bool) -> Ints:
    """Refine rounded states by single steps. `fields` are for a state of 1."""
    ids = np.arange(len(state_indices))
    powers = (np.abs(fields) ** 2).sum(axis=0)
    state_indices = state_indices.copy()
    for _ in range(_CODE_STEPS):
        now = device.values(state_indices, ids)
        others = state_indices + np.array([[1], [-1]])
        others = others % device.state_count if wraps else others.clip(0, device.state_count - 1)
        changes = device.values(others, ids) - now
        costs = 2 * ((fields @ now).conj() @ fields * changes).real + np.abs(changes) ** 2 * powers
        way, element = np.unravel_index(costs.argmin(), costs.shape)
        if costs[way, element] >= 0:
            break
        state_indices[element] = others[way, element]
    return state_indices


def mvdr_sinr(
    filled: Excited,
    target: Arrival,
    jammers: Sequence[list[Arrival]],
    strengths: Floats,
    own_noise: float,
) -> Floats:
    """Return the SINR of the MVDR beamformer for each instant, with the true covariance and a
    target's power of 1.

    It weights each working element's own signal: w = (I + RᴴR)⁻¹ v, where v is the filled array's
    drive and the rows of R are the jammers' fields over the noise.
    """
    circuit, setting, drive = filled.circuit, filled.setting, filled.drive
    is_working = np.abs(drive) > 0.1 * np.abs(drive).mean()
    noise = 1 + own_noise / max(filled.noise_power, 1e-30)

    def by_drive(arrival: Arrival) -> Complexes:
        waves = (
            circuit.by_drive(setting.closed, arrival.waves, arrival.frequency_ratio) * is_working
        )
        if arrival.frequency_ratio == setting.carrier:
            return waves
        return waves * (
            circuit.drive(setting, arrival.frequency_ratio) / np.where(is_working, drive, 1)
        )

    wanted = by_drive(target)
    rows = [
        by_drive(arrival) * np.sqrt(strength / noise)[:, None, None]
        for source, strength in zip(jammers, strengths, strict=True)
        for arrival in source
    ]
    heard = np.concatenate([wanted[:, :0], *rows], axis=1, dtype=complex)
    back = heard.conj().swapaxes(1, 2)
    weights = drive[:, None] - back @ np.linalg.solve(
        np.eye(heard.shape[1]) + heard @ back, heard @ drive[:, None]
    )
    signal, *others = (
        (np.abs(each) ** 2).sum(axis=(1, 2))
        for each in (wanted @ weights, weights, heard @ weights)
    )
    return signal / (noise * sum(others) + 1e-30)
