"""The waves at the ports, given a setting.

Element k has the drive v_k = s_k c_k P_k[phase code] A_k[gain code]. A port that is off reflects Γ
of what reaches it, so the waves a that enter the ports obey a = v + Γ S a.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Complexes, Floats, Ints
from sim.world.radiation import neighbours


class Device(NamedTuple):
    """A phase shifter or an attenuator."""

    values: Complexes
    """The complex gains, by frequency, element and code. One element serves for all."""
    frequency_ratios: Floats

    def gives(self, codes: Ints, frequency_ratio: float) -> Complexes:
        """Return what these codes give at a frequency.

        Between two frequencies, its gain in dB and its phase each go linearly.
        """
        own = self.values[:, np.arange(len(codes)) % self.values.shape[1], codes]
        if len(own) == 1:
            return own[0]
        (below, _), *above = neighbours(self.frequency_ratios, frequency_ratio)
        return own[below] * np.prod(
            [(own[k] / own[below]) ** fraction for k, fraction in above], axis=0
        )


class CouplingNetwork(NamedTuple):
    matrices: Complexes
    """S by frequency, port and port."""
    frequency_ratios: Floats
    off_reflection: complex
    has_isolated_pattern: bool
    """Whether the currents (I - S) a radiate, and not the waves."""

    def at(self, frequency_ratio: float) -> Complexes:
        if len(self.frequency_ratios) == 1:
            return self.matrices[0]
        below, above = (
            np.float32(fraction) * self.matrices[k]
            for k, fraction in neighbours(self.frequency_ratios, frequency_ratio)
        )
        return below + above


class CircuitSetting(NamedTuple):
    closed: Bools
    """The switches, as they really are."""
    phase_codes: Ints | None = None
    gain_codes: Ints | None = None
    factors: Complexes | Floats | float = 1.0
    """What is set without codes: a rig's own steering, or a fixed taper."""
    carrier: float = 1.0
    """The scale of the frequency that it is set for."""


@dataclass(frozen=True)
class Circuit:
    responses: Complexes
    """c, at the centre frequency."""
    leakage: float = 0.0
    delays: Floats | None = None
    """Each delay, in periods of the centre frequency."""
    shifter: Device | None = None
    attenuator: Device | None = None
    network: CouplingNetwork | None = None

    @cached_property
    def is_dispersive(self) -> bool:
        parts = self.shifter, self.attenuator, self.network
        return self.delays is not None or any(
            each and len(each.frequency_ratios) > 1 for each in parts
        )

    def drive(self, setting: CircuitSetting, frequency_ratio: float) -> Complexes:
        drive = np.where(setting.closed, 1, self.leakage) * self.responses * setting.factors
        if self.delays is not None:
            drive = drive * np.exp(-2j * np.pi * self.delays * (frequency_ratio - 1))
        for device, codes in (
            (self.shifter, setting.phase_codes),
            (self.attenuator, setting.gain_codes),
        ):
            if device and codes is not None:
                drive = drive * device.gives(codes, frequency_ratio)
        return drive

    def radiating(self, closed: Bools, drives: Complexes, frequency_ratio: float) -> Complexes:
        """Return the weights on the elements' patterns."""
        network = self.network
        if network is None or not (network.off_reflection or network.has_isolated_pattern):
            return drives
        s = network.at(frequency_ratio)
        waves = drives.astype(complex)
        if len(off := np.flatnonzero(~closed)) and network.off_reflection:
            returned = network.off_reflection * s[off]
            waves[off] += np.linalg.solve(np.eye(len(off)) - returned[:, off], returned @ waves)
        return waves - s @ waves if network.has_isolated_pattern else waves

    def by_drive(self, closed: Bools, fields: Complexes, frequency_ratio: float) -> Complexes:
        """Apply the transpose of `radiating`: from each weight's field to each drive's, along the
        last axis."""
        network = self.network
        if network is None or not (network.off_reflection or network.has_isolated_pattern):
            return fields
        s = network.at(frequency_ratio)
        rows = fields.reshape(-1, len(s))
        rows = rows - rows @ s if network.has_isolated_pattern else rows
        if len(off := np.flatnonzero(~closed)) and network.off_reflection:
            returned = network.off_reflection * s[off]
            rows = (
                rows
                + np.linalg.solve(np.eye(len(off)) - returned[:, off].T, rows[:, off].T).T
                @ returned
            )
        return rows.reshape(fields.shape)


class Excited:
    """A circuit with a setting applied. `signs` are those of a difference channel."""

    def __init__(
        self, circuit: Circuit, setting: CircuitSetting, signs: Floats | float = 1.0
    ) -> None:
        self.circuit = circuit
        self.setting = setting
        self._signs = signs
        self._weights: dict[float, Complexes] = {}
        self.drive = signs * circuit.drive(setting, setting.carrier)
        self.noise_power = float(np.sum(np.abs(self.drive) ** 2))
        """Σ|v|², in units of one element's noise: each has an amplifier before its switch."""

    def weights(self, frequency_ratio: float) -> Complexes:
        frequency_ratio = frequency_ratio if self.circuit.is_dispersive else self.setting.carrier
        if frequency_ratio not in self._weights:
            is_carrier = frequency_ratio == self.setting.carrier
            drive = (
                self.drive
                if is_carrier
                else self._signs * self.circuit.drive(self.setting, frequency_ratio)
            )
            radiating = self.circuit.radiating(self.setting.closed, drive, frequency_ratio)
            self._weights[frequency_ratio] = radiating.astype(np.complex64)
        return self._weights[frequency_ratio]
