"""The array factor of a flat array on a grid of (u, v): by FFT, or by a separable sum."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft

from dtp.antenna.geometry import LatticeAxis
from dtp.antenna.kernels.fft import PADDING, FftAxis, lattice_grid
from dtp.antenna.kernels.fields import TAPS
from dtp.base.arrays import Complexes, Floats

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
        self.operations = len(positions) * len(self.u) * len(self.v)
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


def _fft_axis(axis: LatticeAxis, reach: float, single: bool) -> tuple[FftAxis, Floats, float]:
    """The plan along one axis, the grid's values along it, and their step."""
    least = max(PADDING * axis.sites, math.ceil(1 / (axis.pitch * _COARSEST_STEP)))
    bits = 0 if single else (least - 1).bit_length()
    length, step = 1 << bits, 1 / (axis.pitch * (1 << bits))
    values = np.zeros(1) if single else _axis(step, reach)
    bins = np.rint(values / step).astype(np.int64)
    digits = np.arange(axis.sites)[:, None] >> np.arange(bits) & 1
    plan = FftAxis(
        axis.index,
        digits @ (1 << np.arange(bits)[::-1]),
        np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64),
        bins % length,
        np.exp(-1j * np.pi * (axis.sites - 1) * bins / length).astype(np.complex64),
    )
    return plan, values, step


def _adjoint_down_rows(values: Complexes, axis: FftAxis) -> Complexes:
    length, turned = len(axis.twiddles), values * axis.centring.conj()[:, None]
    folded = np.zeros((length, values.shape[1]), np.complex64)
    for first in range(0, len(turned), length):
        folded[axis.bins[first : first + length]] += turned[first : first + length]
    return scipy.fft.fft(folded, axis=0)[: len(axis.rows)]


class LatticeTransform:
    """For positions on a lattice: a zero-padded FFT along each axis."""

    def __init__(self, axes: tuple[LatticeAxis, LatticeAxis], reach: float, linear: bool) -> None:
        self._x, self.u, self.step_u = _fft_axis(axes[0], reach, False)
        self._y, self.v, self.step_v = _fft_axis(axes[1], reach, linear)
        self.operations = 100 * len(self.u) * len(self.v)  # as slow as so many in a matrix product

    def forward(self, weights: Complexes) -> Complexes:
        return lattice_grid(np.ascontiguousarray(weights, np.complex64), self._x, self._y)

    def adjoint(self, grid: Complexes) -> Complexes:
        aperture = _adjoint_down_rows(_adjoint_down_rows(grid, self._x).T, self._y)
        return aperture[self._y.sites, self._x.sites]
