"""Mutual coupling: from the drives to the waves that enter the ports.

An element that is off reflects Γ of what reaches it from its neighbours, and radiates that again.
With S the scattering matrix, v the drives and Γ diagonal, the port waves are

    a = M v,  where M = (I - ΓS)⁻¹.

Only the rows of M at the ports that are off differ from the identity, so only those are solved for.
The weights that radiate are a or, for the pattern of an isolated element, (I - S) a.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from dtp.antenna.states import bracket
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import InputError

MAX_PORTS = 2048
PASSIVE_NORM = 1.02
"""Solvers' and analysers' matrices are passive only to their rounding and their noise."""
_LOSS = 1e-4  # keeps a lossless resonance among reflecting ports finite


@dataclass(frozen=True, eq=False)
class Coupling:
    matrices: Complexes
    """S by frequency, port and port; complex64."""
    frequency_ratios: Floats
    """The matrices' frequencies over the centre frequency, rising."""
    off_reflection: complex = 0j
    isolated: bool = False
    """Whether the element's pattern is that of one element alone."""

    def check(self, elements: int) -> None:
        if self.matrices.shape != (len(self.frequency_ratios), elements, elements):
            raise InputError(
                f"coupling: has {self.matrices.shape[-1]} ports for {elements} elements"
            )

    @property
    def changes_the_pattern(self) -> bool:
        """Whether coupling acts beyond what embedded patterns already hold."""
        return bool(self.off_reflection) or self.isolated

    @cached_property
    def s(self) -> Complexes:
        """The matrix S, of the shape (N, N), at the centre frequency."""
        low, high, fraction = bracket(self.frequency_ratios, 1.0)
        if not fraction:
            return self.matrices[low]
        return self.matrices[low] + np.float32(fraction) * (
            self.matrices[high] - self.matrices[low]
        )

    def tuned(self, frequency_ratio: float) -> "Coupling":
        """Return a copy with `frequency_ratio` times the centre frequency as the new centre."""
        return replace(self, frequency_ratios=self.frequency_ratios / frequency_ratio)

    def loaded(self, on: Bools) -> "Ports":
        return Ports(self, on)


@cache
def _lapack() -> Any:
    """Import LAPACK, which keeps to single precision where NumPy does not."""
    from scipy.linalg import lapack  # slow to import

    return lapack


class Ports:
    """The array's ports with one set of switches closed. Shapes: N ports, O of them reflecting."""

    def __init__(self, coupling: Coupling, on: Bools) -> None:
        self._s = coupling.s
        self._isolated = coupling.isolated
        self._reflection = np.complex64(coupling.off_reflection * (1 - _LOSS))
        self._on = on
        self._off = np.flatnonzero(~on) if coupling.off_reflection else np.empty(0, np.int64)
        self._reflected = self._reflection * self._s[self._off]
        """(O, N): the rows of ΓS that are not zero."""
        if len(self._off):
            system = -self._reflected.take(self._off, axis=1)
            system.reshape(-1)[:: len(self._off) + 1] += 1
            self._factors = _lapack().cgetrf(system)[:2]

    def waves(self, drive: Complexes) -> Complexes:
        """Return the incident waves a at the ports for a drive; both have the shape (N,)."""
        waves = drive.astype(np.complex64)
        if len(self._off):
            waves[self._off] += _lapack().cgetrs(*self._factors, self._reflected @ waves)[0]
        return waves

    def radiating(self, drive: Complexes) -> Complexes:
        waves = self.waves(drive)
        return waves - self._s @ waves if self._isolated else waves

    @cached_property
    def _scattering(self) -> Complexes:
        """The rows of M - I that are not zero; shape (O, N)."""
        return _lapack().cgetrs(*self._factors, self._reflected)[0]

    @cached_property
    def _returned(self) -> Complexes:
        """The diagonal of S M."""
        if not len(self._off):
            return self._s.diagonal()
        return self._s.diagonal() + (self._s.take(self._off, axis=1) * self._scattering.T).sum(
            axis=1
        )

    def by_drive(self, fields: Complexes) -> Complexes:
        """Convert from the field of each radiating weight to that of each drive, along the last
        axis.
        """
        rows = fields.reshape(-1, len(self._s))
        if self._isolated:
            rows = rows - rows @ self._s
        if len(self._off):
            returned = _lapack().cgetrs(*self._factors, rows[:, self._off].T, trans=1)[0]
            rows = rows + returned.T @ self._reflected
        return rows.reshape(fields.shape)

    def grouped(self, parts: Floats, members: Ints, drives: Complexes) -> Floats:
        """Return the fields of groups of drives, given that of each radiating weight.

        Fields are by direction, real and imaginary part in turn, and element or group. `members`
        and `drives` are by rank and group.
        """
        count, components, size = parts.shape
        groups = members.shape[1]
        if groups > count * components:  # then it is quicker to solve for each direction
            fields = self.by_drive(parts[:, 0::2] + np.complex64(1j) * parts[:, 1::2])
            grouped = (fields.take(members, axis=2) * drives).sum(axis=2)
            return np.stack([grouped.real, grouped.imag], axis=2).reshape(count, components, -1)
        columns = (self._columns(members.ravel()) * drives.ravel()).reshape(size, -1, groups).sum(1)
        # (x + jy) B, in reals: [x y] [[Re B, Im B], [-Im B, Re B]].
        block = np.empty((2, size, 2, groups), np.float32)
        block[0, :, 0] = block[1, :, 1] = columns.real
        block[0, :, 1], block[1, :, 0] = columns.imag, -columns.imag
        product = parts.reshape(-1, 2 * size) @ block.reshape(2 * size, -1)
        return product.reshape(count, components, groups)

    def _columns(self, ports: Ints) -> Complexes:
        """Return the radiating weights for a drive of 1 at each of `ports`; shape (N, ports)."""
        columns = (
            -self._s.take(ports, axis=1)
            if self._isolated
            else np.zeros((len(self._s), len(ports)), np.complex64)
        )
        columns[ports, np.arange(len(ports))] += 1
        if len(self._off):
            scattered = self._scattering.take(ports, axis=1)
            columns[self._off] += scattered
            if self._isolated:
                columns -= self._s.take(self._off, axis=1) @ scattered
        return columns

    def flips(self, drive: Complexes, flipped_drive: Complexes) -> Complexes:
        """Return the change of each element's drive that does just what flipping its switch would
        do.

        Giving port k the drive v' and the reflection Γ' is a change of rank one. With b = S a, it
        adds M[:, k] (v' + Γ' b_k - a_k) / (1 + (Γ_k - Γ') (SM)_kk) to a.
        """
        waves = self.waves(drive)
        after = self._reflection * self._on
        before = self._reflection - after
        changes = flipped_drive + after * (self._s @ waves) - waves
        return changes / (1 + (before - after) * self._returned)

    def worst_reflection(self, drive: Complexes) -> float:
        """Return the largest |b_k / a_k| at a port that is driven."""
        waves = self.waves(drive)
        driven = self._on & (waves != 0)
        return float(np.abs((self._s @ waves)[driven] / waves[driven]).max(initial=0))
