"""The feed: from a setting of switches and codes to the weights that radiate.

Element k has the drive

    v_k = s_k · c_k · P_k[phase code] · A_k[gain code],

where s is 1 when it is on and the leakage when it is off, c is its calibration, and P and A are
what its phase shifter and its attenuator give. `dtp.antenna.coupling` takes the drives to the
ports. A feed never changes.

A search sees codes as steps along each device's `SortedStates`, counted from the steering, so it
needs to know nothing of how even they are.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtp.antenna.coupling import Ports
from dtp.antenna.directions import Scan
from dtp.antenna.geometry import Geometry
from dtp.antenna.hardware import Hardware
from dtp.antenna.kernels.fields import steering_weights
from dtp.antenna.states import SortedStates, even_gains, even_phases
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import InputError

_WIDE_GAP = 2.5  # times the usual one: the shifter does not span the circle
_COMMON_PHASES = np.arange(12) / 12  # in turns


@dataclass(frozen=True)
class Control:
    """What a word can set, besides the switches."""

    phase_bits: int | None = None
    phase_trim_deg: float = 0.0
    """How far a phase may lie from that of the steering code."""
    gain_bits: int | None = None
    gain_step_db: float = 0.5
    undoes_pattern_phases: bool = True
    """Whether steering codes allow for embedded patterns. In tables before format 5 they do not."""


class Codes(NamedTuple):
    """Offsets in sorted device states, each of the shape (N,). None means no offset."""

    trim: Ints | None = None
    """Each phase shifter's offset from its steering code."""
    attenuation: Ints | None = None
    """Each attenuator's offset from its highest gain."""

    @property
    def are_set(self) -> bool:
        return self.trim is not None or self.attenuation is not None


STEERED = Codes()


class Steering(NamedTuple):
    """The feed's setting for one scan, with every element on at its highest gain."""

    drive: Complexes
    state_indices: Ints | None
    """Each phase shifter's index among its sorted states; None if the rig steers exactly."""


class Excitation(NamedTuple):
    """The drives and weights that a setting gives.

    `weights` radiate; receiver noise goes as Σ|drive|².
    """

    steering: Steering
    on: Bools
    codes: Codes
    drive: Complexes
    weights: Complexes
    ports: Ports | None

    @property
    def noise_power(self) -> float:
        return float(np.vdot(self.drive, self.drive).real)


class Feed:
    def __init__(
        self, size: int, control: Control | None = None, hardware: Hardware | None = None
    ) -> None:
        self.size = size
        self.control = control = control or Control()
        self.hardware = hardware = hardware or Hardware()
        _check(size, control, hardware)
        self._ids = np.arange(size)
        self.leakage = hardware.tolerances.leakage
        self.variance = hardware.tolerances.variance
        known = hardware.calibration
        self._calibration_turns = None if known is None else np.angle(known) / (2 * np.pi)

        self.phase_bits = control.phase_bits
        self.gain_bits = control.gain_bits
        self.shifter: SortedStates | None = None
        self.attenuator: SortedStates | None = None
        if control.phase_bits:
            self.shifter = SortedStates(
                hardware.phase_states or even_phases(control.phase_bits), True
            )
        if control.gain_bits:
            even = even_gains(control.gain_bits, control.gain_step_db)
            self.attenuator = SortedStates(hardware.gain_states or even, False)
        self.trims = bool(control.phase_trim_deg)
        self.has_free_codes = self.trims or self.attenuator is not None
        """Whether a search may move anything but the switches."""

        coupling = hardware.coupling
        self.coupling = coupling if coupling and coupling.changes_the_pattern else None
        """The coupling, if it makes the weights differ from the drives."""
        self.steers_exactly = not (self.shifter or self.coupling or hardware.gain_states)
        self.is_real = self.steers_exactly and known is None
        """Whether every weight is a real number times its exact steering phase."""
        tables = hardware.phase_states, hardware.gain_states, self.coupling
        self.is_dispersive = hardware.delays is not None or any(
            table and len(table.frequency_ratios) > 1 for table in tables
        )

    def built_as(self, **hardware: object) -> "Feed":
        """Return a copy with some parts of its hardware replaced."""
        return Feed(self.size, self.control, replace(self.hardware, **hardware))  # type: ignore[arg-type]

    def tuned(self, frequency_ratio: float) -> "Feed":
        """Return a copy with `frequency_ratio` times the centre frequency as the new centre."""
        hardware = self.hardware
        changes: dict[str, object] = {
            name: table.tuned(frequency_ratio)
            for name, table in hardware.tables.items()
            if len(table.frequency_ratios) > 1
        }
        if hardware.delays is not None:
            changes["calibration"] = self.calibrated(self._delayed(frequency_ratio))
            changes["delays"] = hardware.delays * frequency_ratio
        return self.built_as(**changes) if changes else self

    def _delayed(self, frequency_ratio: float) -> Complexes:
        delays = np.zeros(self.size) if self.hardware.delays is None else self.hardware.delays
        return np.exp(-2j * np.pi * delays * (frequency_ratio - 1)).astype(np.complex64)

    def calibrated(self, weights: Complexes) -> Complexes:
        known = self.hardware.calibration
        return weights if known is None else (weights * known).astype(np.complex64)

    @cached_property
    def responses(self) -> Complexes:
        """Each element's calibration; 1 if there is none."""
        return self.calibrated(np.ones(self.size, complex))

    # From a setting to the weights

    def steer(self, geometry: Geometry, scan: Scan) -> Steering:
        """Steer to a scan, by the codes nearest to the steering phase less each element's own."""
        if self.shifter is None:
            phasors, state_indices = steering_weights(geometry.points, *scan.uv), None
        else:
            u, v = scan.uv
            turns = geometry.positions @ -np.array([u, v, math.sqrt(max(1 - u * u - v * v, 0))])
            if self._calibration_turns is not None:
                turns -= self._calibration_turns
            if geometry.embedded and self.control.undoes_pattern_phases:
                turns -= geometry.pattern_turns(u, v)
            if self.attenuator and self.hardware.gain_states:
                turns -= np.angle(self.full_gains) / (2 * np.pi)
            state_indices = self._steering_indices(self.shifter, turns)
            phasors = self.shifter.values(state_indices, self._ids)
        if self.hardware.gain_states:
            phasors = phasors * self.full_gains
        return Steering(self.calibrated(phasors), state_indices)

    @cached_property
    def full_gains(self) -> Complexes:
        """What each attenuator gives at its first state."""
        if self.attenuator is None:
            return np.ones(self.size, np.complex64)
        return self.attenuator.values(np.zeros(self.size, np.int64), self._ids)

    def _steering_indices(self, shifter: SortedStates, turns: Floats) -> Ints:
        if self.hardware.phase_states is None:
            return np.rint(turns * shifter.state_count).astype(np.int64) & (shifter.state_count - 1)
        if shifter.widest_gap < _WIDE_GAP * shifter.usual_gap:
            return shifter.nearest(turns, self._ids)
        # A common phase is free, so take the one that leaves the fewest elements in the gap.
        options = shifter.nearest(turns + _COMMON_PHASES[:, None], self._ids)
        errors = np.angle(shifter.values(options, self._ids)) - 2 * np.pi * turns
        coherence = np.abs(np.exp(1j * errors).mean(axis=1))
        return options[np.argmax(coherence > coherence.max() - 1e-4)]

    def phase_factors(self, steering: Steering, trim: Ints, ids: Ints | None = None) -> Complexes:
        """Return the factors that a phase trim puts on the drives of the elements `ids`."""
        assert self.shifter and steering.state_indices is not None
        ids = self._ids if ids is None else ids
        if self.hardware.phase_states is None:  # even steps are the same from any code
            return self.shifter.values(trim % np.int64(self.shifter.state_count), ids)
        state_indices = steering.state_indices[ids]
        trimmed = self.shifter.values((state_indices + trim) % self.shifter.state_count, ids)
        return trimmed / self.shifter.values(state_indices, ids)

    def gain_factors(self, attenuation: Ints, ids: Ints | None = None) -> Complexes:
        assert self.attenuator
        ids = self._ids if ids is None else ids
        return self.attenuator.values(attenuation, ids) / self.full_gains[ids]

    def factors(self, steering: Steering, codes: Codes) -> Complexes:
        """Return the factor that these codes put on each element's drive; shape (N,)."""
        factors = np.ones(self.size, np.complex64)
        if codes.trim is not None:
            factors *= self.phase_factors(steering, codes.trim)
        if codes.attenuation is not None:
            factors *= self.gain_factors(codes.attenuation)
        return factors

    def excite(
        self, steering: Steering, on: Bools, codes: Codes = STEERED, taper: Complexes | None = None
    ) -> Excitation:
        """Return the drives and radiating weights of a setting.

        A `taper` is a further factor on each element that is on.
        """
        fractions: np.ndarray = on if taper is None else on * taper
        if self.leakage:
            fractions = fractions + np.float32(self.leakage) * ~on
        if codes.are_set:
            fractions = fractions * self.factors(steering, codes)
        drive = steering.drive * fractions
        if self.coupling is None:
            return Excitation(steering, on, codes, drive, drive, None)
        ports = self.coupling.loaded(on)
        return Excitation(steering, on, codes, drive, ports.radiating(drive), ports)

    def dispersion(self, steering: Steering, codes: Codes, frequency_ratio: float) -> Complexes:
        """Return each drive at a frequency ratio over that at the centre, for fixed codes."""
        factors = self._delayed(frequency_ratio)
        for device, state_indices in zip(
            (self.shifter, self.attenuator), self._state_indices(steering, codes), strict=True
        ):
            if device and device.is_dispersive:
                factors *= device.values_at(
                    frequency_ratio, state_indices, self._ids
                ) / device.values(state_indices, self._ids)
        return factors

    def worst_reflection_db(self, excitation: Excitation) -> float | None:
        """Return the highest active reflection coefficient of a port that is on, if S is known."""
        if self.hardware.coupling is None:
            return None
        ports = excitation.ports or self.hardware.coupling.loaded(excitation.on)
        return 20 * math.log10(max(ports.worst_reflection(excitation.drive), 1e-15))

    # What a search may move

    def trim_range(self, steering: Steering, attenuation: Ints | None) -> tuple[Ints, Ints]:
        """Return each element's lowest and highest trim, about the code that offsets its
        attenuator's phase."""
        assert self.shifter and steering.state_indices is not None
        shifter = self.shifter
        middle: Ints = np.zeros(self.size, np.int64)
        if attenuation is not None and self.hardware.gain_states:
            middle = self._trim_for_phase(steering, -np.angle(self.gain_factors(attenuation)))
        reach_rad = math.radians(self.control.phase_trim_deg) + 1e-6
        if self.hardware.phase_states is None:
            steps = int(reach_rad / (2 * np.pi) * shifter.state_count)
            return middle - steps, middle + steps
        centre = self.phase_factors(steering, middle)
        ends = []
        for way in (-1, 1):
            end = self._trim_for_phase(steering, np.angle(centre) + way * reach_rad)
            end = np.where(way * (end - middle) < 0, middle, end)
            is_past = np.abs(np.angle(self.phase_factors(steering, end) / centre)) > reach_rad
            ends.append(end - way * is_past)
        return ends[0], ends[1]

    def _trim_for_phase(self, steering: Steering, turn_rad: Floats) -> Ints:
        assert self.shifter and steering.state_indices is not None
        if self.hardware.phase_states is None:
            return np.rint(turn_rad * (self.shifter.state_count / (2 * np.pi))).astype(np.int64)
        steered_rad = np.angle(self.shifter.values(steering.state_indices, self._ids))
        state_indices = self.shifter.nearest((steered_rad + turn_rad) / (2 * np.pi), self._ids)
        return self._trim_to(steering, state_indices)

    def _trim_to(self, steering: Steering, state_indices: Ints) -> Ints:
        assert self.shifter and steering.state_indices is not None
        half = self.shifter.state_count // 2
        return (state_indices - steering.state_indices + half) % self.shifter.state_count - half

    def nearest_codes(self, steering: Steering, factors: Complexes) -> Codes:
        """Return the allowed codes that come nearest to these factors on the drives."""
        attenuation = None
        turns_rad = np.angle(factors)
        if self.attenuator:
            wanted = np.abs(factors * self.full_gains)
            attenuation = self.attenuator.nearest(-np.log(wanted + 1e-15), self._ids)
            if self.hardware.gain_states:
                turns_rad = turns_rad - np.angle(self.gain_factors(attenuation))
        if not (self.shifter and (self.trims or self.hardware.gain_states)):
            return Codes(None, attenuation)
        return self.within_the_trim(
            steering, Codes(self._trim_for_phase(steering, turns_rad), attenuation)
        )

    def within_the_trim(self, steering: Steering, codes: Codes) -> Codes:
        """Return the codes, with each phase code brought within the range that its gain code
        allows."""
        trim = np.zeros(self.size, np.int64) if codes.trim is None else codes.trim
        return Codes(trim.clip(*self.trim_range(steering, codes.attenuation)), codes.attenuation)

    def at_another_scan(self, steering: Steering, codes: Codes) -> Codes:
        """Carry codes over to another scan.

        The taper stays, but the trim goes, as the steering codes round differently.
        """
        if codes.attenuation is None or not self.hardware.gain_states:
            return Codes(None, codes.attenuation)
        return self.nearest_codes(steering, np.abs(self.gain_factors(codes.attenuation)) + 0j)

    # What the rig is sent

    def _state_indices(self, steering: Steering, codes: Codes) -> tuple[Ints, Ints]:
        none = np.zeros(self.size, np.int64)
        phases = none if steering.state_indices is None else steering.state_indices
        if self.shifter and codes.trim is not None:
            phases = (phases + codes.trim) % self.shifter.state_count
        return phases, none if codes.attenuation is None else codes.attenuation

    def rig_codes(self, steering: Steering, codes: Codes) -> tuple[Ints | None, Ints | None]:
        """Return the phase codes and the gain codes, where the array has them."""
        if not (self.shifter or self.attenuator):
            return None, None
        phases, gains = self._state_indices(steering, codes)
        return (
            self.shifter.codes(phases, self._ids) if self.shifter else None,
            self.attenuator.codes(gains, self._ids) if self.attenuator else None,
        )

    def codes_of(self, steering: Steering, phases: Ints | None, gains: Ints | None) -> Codes:
        """Convert the rig's phase and gain codes to `Codes`. This is the inverse of `rig_codes`."""
        trim = attenuation = None
        if self.shifter and phases is not None:
            trim = self._trim_to(steering, self.shifter.indices_of("phases", phases, self._ids))
        if self.attenuator and gains is not None:
            attenuation = self.attenuator.indices_of("gains", gains, self._ids)
        return Codes(trim if trim is not None and trim.any() else None, attenuation)

    def beyond_the_trim(self, steering: Steering, codes: Codes) -> int:
        """Count the phase codes that lie further from the steering than the trim allows."""
        if codes.trim is None:
            return 0
        lowest, highest = self.trim_range(steering, codes.attenuation)
        return int(np.count_nonzero((codes.trim < lowest) | (codes.trim > highest)))

    def switch_states(
        self, on: Bools, failed: Collection[int] = (), stuck_on: Collection[int] = ()
    ) -> Bools:
        """Return whether each shared switch is closed.

        A broken element decides that only where no working one shares its switch.
        """
        switches = self.hardware.switches
        assert switches is not None
        free = np.ones(self.size, bool)
        free[[*failed, *stuck_on]] = False
        closed = np.zeros(switches.max() + 1, bool)
        closed[switches[on]] = True
        closed[switches[free]] = False
        closed[switches[free & on]] = True
        return closed


def _check(size: int, control: Control, hardware: Hardware) -> None:
    hardware.check(size)
    for kind, bits in (("phase", control.phase_bits), ("gain", control.gain_bits)):
        if states := getattr(hardware, f"{kind}_states"):
            if not bits:
                raise InputError(f"hardware.{kind}_states: needs control.{kind}_bits")
            states.check(f"hardware.{kind}_states", size, bits)
    if not control.phase_trim_deg:
        return
    if not control.phase_bits:
        raise InputError("control.phase_trim_deg: needs control.phase_bits")
    if control.phase_trim_deg < (step_deg := 360 / 2**control.phase_bits):
        raise InputError(f"control.phase_trim_deg: is less than one code, which is {step_deg:g}°")
