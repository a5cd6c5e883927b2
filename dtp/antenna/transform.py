"""The array factor of a flat array on a grid of (u, v): by FFT, or by a separable sum."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft

from dtp.antenna.field_kernels import TAPS
from dtp.antenna.geometry import LatticeAxis
from dtp.arrays import Complexes, Floats

SAMPLES_PER_LOBE = 4
_COARSEST_STEP = 1 / 24  # a small array's grid must still follow its element pattern
_FACTOR_VALUES = 1 << 23


def _axis(step: float, reach: float) -> Floats:
    half = math.ceil(reach / step) + TAPS // 2
    return np.arange(-half, half + 1) * step


class SeparableTransform:
    """For any positions: exp(j2π(xu + yv)) is a product, so the sum is one matrix product."""

    def __init__(self, positions: Floats, lobes: Floats, reach: float, linear: bool) -> None:
        self.step_u, self.step_v = np.minimum(lobes / SAMPLES_PER_LOBE, _COARSEST_STEP).tolist()
        self.u = _axis(self.step_u, reach)
        self.v = np.zeros(1) if linear else _axis(self.step_v, reach)
        self._positions = positions
        self._block = max(_FACTOR_VALUES // (len(self.u) + len(self.v)), 1)
        self._kept: list[tuple[slice, Complexes, Complexes]] = []

    def _factors(self) -> Iterator[tuple[slice, Complexes, Complexes]]:
        if self._kept:
            yield from self._kept
            return
        for first in range(0, len(self._positions), self._block):
            part = slice(first, first + self._block)
            along_u, along_v = (
                np.exp(2j * np.pi * np.outer(self._positions[part, i], axis)).astype(np.complex64)
                for i, axis in enumerate((self.u, self.v))
            )
            if len(self._positions) <= self._block:
                self._kept = [(part, along_u, along_v)]
            yield part, along_u, along_v

    def forward(self, weights: Complexes) -> Complexes:
        grid = np.zeros((len(self.u), len(self.v)), np.complex64)
        for part, along_u, along_v in self._factors():
            grid += along_u.T @ (weights[part, None].astype(np.complex64) * along_v)
        return grid

    def adjoint(self, grid: Complexes) -> Complexes:
        mirrored = grid.conj().astype(np.complex64)
        parts = [((u @ mirrored) * v).sum(axis=1) for _, u, v in self._factors()]
        return np.concatenate(parts).conj()


class _FftAxis:
    def __init__(self, axis: LatticeAxis, reach: float, flat: bool) -> None:
        least = max(SAMPLES_PER_LOBE * axis.sites, math.ceil(1 / (axis.pitch * _COARSEST_STEP)))
        self.length = 1 if flat else scipy.fft.next_fast_len(least, real=True)
        self.step = 1 / (axis.pitch * self.length)
        self.values = np.zeros(1) if flat else _axis(self.step, reach)
        bins = np.rint(self.values / self.step).astype(np.int64)
        self.bins = bins % self.length
        # Interpolation needs the phase referred to the centre, and the FFT starts at a corner.
        self.centring = np.exp(-1j * np.pi * (axis.sites - 1) * bins / self.length).astype("c8")
        self.sites, self.index = axis.sites, axis.index

    def forward(self, values: Complexes, axis: int) -> Complexes:
        spectrum = scipy.fft.ifft(values, self.length, axis, norm="forward").take(self.bins, axis)
        spectrum *= self.centring if axis else self.centring[:, None]
        return spectrum

    def adjoint(self, values: Complexes) -> Complexes:
        """Along the first axis."""
        turned = values * self.centring.conj()[:, None]
        folded = np.zeros((self.length, values.shape[1]), np.complex64)
        for first in range(0, len(turned), self.length):
            folded[self.bins[first : first + self.length]] += turned[first : first + self.length]
        return scipy.fft.fft(folded, axis=0)[: self.sites]


class LatticeTransform:
    """For positions on a lattice: a zero-padded FFT along each axis."""

    def __init__(self, axes: tuple[LatticeAxis, LatticeAxis], reach: float, linear: bool) -> None:
        self._x, self._y = _FftAxis(axes[0], reach, False), _FftAxis(axes[1], reach, linear)
        self.u, self.v = self._x.values, self._y.values
        self.step_u, self.step_v = self._x.step, self._y.step

    def forward(self, weights: Complexes) -> Complexes:
        aperture = np.zeros((self._x.sites, self._y.sites), np.complex64)
        aperture[self._x.index, self._y.index] = weights
        along_u = self._x.forward(aperture, 0)
        return self._y.forward(along_u, 1) if len(self.v) > 1 else along_u

    def adjoint(self, grid: Complexes) -> Complexes:
        return self._y.adjoint(self._x.adjoint(grid).T)[self._y.index, self._x.index]
