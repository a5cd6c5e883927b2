"""From a setting to the waves at the ports.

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
    """By frequency, element and code. One element serves for all."""
    scales: Floats

    def gives(self, codes: Ints, scale: float) -> Complexes:
        """Between two frequencies, its gain in dB and its phase each go linearly."""
        own = self.values[:, np.arange(len(codes)) % self.values.shape[1], codes]
        if len(own) == 1:
            return own[0]
        (below, _), *above = neighbours(self.scales, scale)
        return own[below] * np.prod([(own[k] / own[below]) ** share for k, share in above], axis=0)


class Network(NamedTuple):
    matrices: Complexes
    """S by frequency, port and port."""
    scales: Floats
    off_reflection: complex
    has_isolated_pattern: bool
    """If so, the currents (I - S) a radiate, and not the waves."""

    def at(self, scale: float) -> Complexes:
        if len(self.scales) == 1:
            return self.matrices[0]
        below, above = (
            np.float32(share) * self.matrices[k] for k, share in neighbours(self.scales, scale)
        )
        return below + above


class Setting(NamedTuple):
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
    """In periods of the centre frequency."""
    shifter: Device | None = None
    attenuator: Device | None = None
    network: Network | None = None

    @cached_property
    def is_dispersive(self) -> bool:
        parts = self.shifter, self.attenuator, self.network
        return self.delays is not None or any(each and len(each.scales) > 1 for each in parts)

    def drive(self, setting: Setting, scale: float) -> Complexes:
        drive = np.where(setting.closed, 1, self.leakage) * self.responses * setting.factors
        if self.delays is not None:
            drive = drive * np.exp(-2j * np.pi * self.delays * (scale - 1))
        for device, codes in (
            (self.shifter, setting.phase_codes),
            (self.attenuator, setting.gain_codes),
        ):
            if device and codes is not None:
                drive = drive * device.gives(codes, scale)
        return drive

    def radiating(self, closed: Bools, drives: Complexes, scale: float) -> Complexes:
        """The weights on the elements' patterns."""
        network = self.network
        if network is None or not (network.off_reflection or network.has_isolated_pattern):
            return drives
        s = network.at(scale)
        waves = drives.astype(complex)
        if len(off := np.flatnonzero(~closed)) and network.off_reflection:
            returned = network.off_reflection * s[off]
            waves[off] += np.linalg.solve(np.eye(len(off)) - returned[:, off], returned @ waves)
        return waves - s @ waves if network.has_isolated_pattern else waves

    def by_drive(self, closed: Bools, fields: Complexes, scale: float) -> Complexes:
        """The transpose of that: from each weight's field to each drive's, along the last axis."""
        network = self.network
        if network is None or not (network.off_reflection or network.has_isolated_pattern):
            return fields
        s = network.at(scale)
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

    def __init__(self, circuit: Circuit, setting: Setting, signs: Floats | float = 1.0) -> None:
        self.circuit = circuit
        self.setting = setting
        self._signs = signs
        self._weights: dict[float, Complexes] = {}
        self.drive = signs * circuit.drive(setting, setting.carrier)
        self.noise_power = float(np.sum(np.abs(self.drive) ** 2))
        """In one element's noise: each has an amplifier before its switch."""

    def weights(self, scale: float) -> Complexes:
        scale = scale if self.circuit.is_dispersive else self.setting.carrier
        if scale not in self._weights:
            is_carrier = scale == self.setting.carrier
            drive = (
                self.drive if is_carrier else self._signs * self.circuit.drive(self.setting, scale)
            )
            radiating = self.circuit.radiating(self.setting.closed, drive, scale)
            self._weights[scale] = radiating.astype(np.complex64)
        return self._weights[scale]
