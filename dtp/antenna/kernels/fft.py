"""A lattice's array factor by a compiled, zero-padded FFT.

scipy.fft with its padding, wrapping and centring took three times as long on 64×64, and on a
line its call overhead alone was a fifth of a table hit.
"""

from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.compilation import inline_kernel, kernel, leaf_kernel

PADDING = 4
"""The transform is at least this many times the lattice, so its first two stages only copy."""


class FftAxis(NamedTuple):
    sites: Ints
    """Each element's place along the axis."""
    rows: Ints
    """For each place, its bit-reversed row."""
    twiddles: Complexes
    """One for each row of the transform."""
    bins: Ints
    """For each sample of the grid, its row."""
    centring: Complexes
    """Interpolation needs the phase referred to the centre, and an FFT starts at a corner."""


@inline_kernel
def _butterfly(re: Floats, im: Floats, a: np.uint64, b: np.uint64, j: int, turn: complex) -> None:
    x = re[b, j] * turn.real - im[b, j] * turn.imag
    y = re[b, j] * turn.imag + im[b, j] * turn.real
    re[b, j], im[b, j] = re[a, j] - x, im[a, j] - y
    re[a, j], im[a, j] = re[a, j] + x, im[a, j] + y


@leaf_kernel
def _butterflies(re: Floats, im: Floats, twiddles: Complexes) -> None:
    """In place, down the rows, so that the inner loop runs along memory."""
    half, (length, columns) = PADDING, re.shape
    while half < length:
        stride = length // (2 * half)
        for first in range(0, length, 2 * half):
            for k in range(half):
                a, b = np.uint64(first + k), np.uint64(first + k + half)
                turn = twiddles[np.uint64(k * stride)]
                if columns == 1:  # a line: entering a vector loop would cost more than the work
                    _butterfly(re, im, a, b, columns - 1, turn)
                else:
                    for j in range(columns):
                        _butterfly(re, im, a, b, j, turn)
        half *= 2


@kernel
def lattice_grid(weights: Complexes, x: FftAxis, y: FftAxis) -> Complexes:
    re = np.zeros((len(y.twiddles), len(x.rows)), np.float32)
    im = np.zeros_like(re)
    for k in range(len(weights)):
        first = y.rows[y.sites[k]]
        for row in range(first, min(first + PADDING, len(re))):
            re[row, x.sites[k]], im[row, x.sites[k]] = weights[k].real, weights[k].imag
    _butterflies(re, im, y.twiddles)
    columns = len(y.bins)
    turned_re = np.zeros((len(x.twiddles), columns), np.float32)
    turned_im = np.zeros_like(turned_re)
    for site in range(len(x.rows)):
        first = x.rows[site]
        for j in range(columns):
            value = np.complex64(complex(re[y.bins[j], site], im[y.bins[j], site])) * y.centring[j]
            turned_re[first, j], turned_im[first, j] = value.real, value.imag
        for row in range(first + 1, first + PADDING):
            for j in range(columns):
                turned_re[row, j], turned_im[row, j] = turned_re[first, j], turned_im[first, j]
    _butterflies(turned_re, turned_im, x.twiddles)
    grid = np.empty((len(x.bins), columns), np.complex64)
    for i in range(len(x.bins)):
        row, c, s = x.bins[i], x.centring[i].real, x.centring[i].imag
        for j in range(columns):
            a, b = turned_re[row, j], turned_im[row, j]
            grid[i, j] = complex(a * c - b * s, a * s + b * c)
    return grid
