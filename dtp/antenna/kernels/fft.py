"""The array factor on a grid, by a compiled, zero-padded FFT, and the adjoint of that.

Elements off a lattice are first spread onto one: a non-uniform FFT of type 1. Most rows of the
transform are zero on the way in and unwanted on the way out, and this skips both. scipy.fft took
three times as long on 64×64, and on a line its call alone was a fifth of a table hit.
"""

from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.compilation import inline_kernel, inner_kernel, kernel

u64 = np.uint64  # an unsigned index spares numba its test for a negative one


class FftAxis(NamedTuple):
    sites: Ints
    """Each element's first place along the axis."""
    fractions: Floats
    """How much of each element goes to that place and to the next few; float32."""
    rows: Ints
    """For each place, its bit-reversed row."""
    padding: int
    """The transform is at least this many times the places, so its first stages only copy."""
    cosines: Floats
    sines: Floats
    """The twiddle factors, one for each row of the transform. A stage's start at its half."""
    bins: Ints
    """For each sample of the grid, its row."""
    centring: Complexes
    """Refers the phase to the centre, as interpolation needs, and undoes the spreading's blur."""


@inline_kernel
def _butterfly(re: Floats, im: Floats, a: u64, b: u64, c: float, s: float) -> None:
    x, y = re[b] * c - im[b] * s, re[b] * s + im[b] * c
    re[b], im[b], re[a], im[a] = re[a] - x, im[a] - y, re[a] + x, im[a] + y


@inline_kernel
def _butterfly_back(re: Floats, im: Floats, a: u64, b: u64, c: float, s: float) -> None:
    x, y = re[a] - re[b], im[a] - im[b]
    re[a] = re[a] + re[b]
    im[a] = im[a] + im[b]
    re[b] = x * c + y * s
    im[b] = y * c - x * s


@inner_kernel
def _down_rows(re: Floats, im: Floats, columns: int, axis: FftAxis) -> None:
    """Transform a flattened table in place, down its rows, so that the inner loop runs along
    memory.
    """
    half = axis.padding
    length = len(axis.sines)
    cosines = axis.cosines
    sines = axis.sines
    for first in axis.rows:
        for row in range(first + 1, first + half):
            for j in range(columns):
                to = u64(row * columns + j)
                source = u64(first * columns + j)
                re[to], im[to] = re[source], im[source]
    while half < length:
        for first in range(0, length, 2 * half):
            if columns == 1:  # a line: there the rows themselves lie along memory
                for k in range(half):
                    at = u64(half + k)
                    _butterfly(re, im, u64(first + k), u64(first) + at, cosines[at], sines[at])
                continue
            for k in range(half):
                a = (first + k) * columns
                c = cosines[u64(half + k)]
                s = sines[u64(half + k)]
                for j in range(columns):
                    _butterfly(re, im, u64(a + j), u64(a + half * columns + j), c, s)
        half *= 2


@inner_kernel
def _up_rows(re: Floats, im: Floats, columns: int, axis: FftAxis) -> None:
    """Apply the adjoint of `_down_rows`, in place."""
    half = len(axis.sines) // 2
    length = len(axis.sines)
    cosines = axis.cosines
    sines = axis.sines
    while half >= axis.padding:
        for first in range(0, length, 2 * half):
            if columns == 1:
                for k in range(half):
                    at = u64(half + k)
                    _butterfly_back(re, im, u64(first + k), u64(first) + at, cosines[at], sines[at])
                continue
            for k in range(half):
                a = (first + k) * columns
                c = cosines[u64(half + k)]
                s = sines[u64(half + k)]
                for j in range(columns):
                    _butterfly_back(re, im, u64(a + j), u64(a + half * columns + j), c, s)
        half //= 2
    for first in axis.rows:
        for row in range(first + 1, first + axis.padding):
            for j in range(columns):
                to = u64(first * columns + j)
                source = u64(row * columns + j)
                re[to], im[to] = re[to] + re[source], im[to] + im[source]


@kernel
def to_grid(weights: Complexes, x: FftAxis, y: FftAxis) -> Complexes:
    """Transform weights, of the shape (layers, N), to the array factor on a (u, v) grid.

    A sample's layers lie side by side.
    """
    layers = len(weights)
    columns = len(y.bins)
    grid = np.empty((len(x.bins), columns * layers), np.complex64)
    for layer in range(layers):
        re = np.zeros((len(y.sines), len(x.rows)), np.float32)
        im = np.zeros((len(y.sines), len(x.rows)), np.float32)
        for k in range(weights.shape[1]):
            for m in range(y.fractions.shape[1]):
                row = u64(y.rows[u64(y.sites[k] + m)])
                fraction = y.fractions[k, m]
                a, b = fraction * weights[layer, k].real, fraction * weights[layer, k].imag
                for n in range(x.fractions.shape[1]):
                    re[row, u64(x.sites[k] + n)] += a * x.fractions[k, n]
                    im[row, u64(x.sites[k] + n)] += b * x.fractions[k, n]
        _down_rows(re.reshape(-1), im.reshape(-1), len(x.rows), y)
        turned_re = np.zeros((len(x.sines), columns), np.float32)
        turned_im = np.zeros((len(x.sines), columns), np.float32)
        for site in range(len(x.rows)):
            row = u64(x.rows[site])
            for j in range(columns):
                a, b = re[u64(y.bins[j]), site], im[u64(y.bins[j]), site]
                c, s = y.centring[j].real, y.centring[j].imag
                turned_re[row, j], turned_im[row, j] = a * c - b * s, a * s + b * c
        _down_rows(turned_re.reshape(-1), turned_im.reshape(-1), columns, x)
        for i in range(len(x.bins)):
            row = u64(x.bins[i])
            c = x.centring[i].real
            s = x.centring[i].imag
            if layers == 1:  # this loop vectorises
                for j in range(columns):
                    a, b = turned_re[row, j], turned_im[row, j]
                    grid[i, j] = complex(a * c - b * s, a * s + b * c)
            else:
                for j in range(columns):
                    a, b = turned_re[row, j], turned_im[row, j]
                    grid[i, u64(j * layers + layer)] = complex(a * c - b * s, a * s + b * c)
    return grid


@kernel
def from_grid(grid: Complexes, x: FftAxis, y: FftAxis) -> Complexes:
    """Apply the adjoint of `to_grid`, for one layer."""
    columns = len(y.bins)
    turned_re = np.zeros((len(x.sines), columns), np.float32)
    turned_im = np.zeros((len(x.sines), columns), np.float32)
    for i in range(len(x.bins)):
        row = u64(x.bins[i])
        c = x.centring[i].real
        s = x.centring[i].imag
        for j in range(columns):
            a, b = grid[i, j].real, grid[i, j].imag
            turned_re[row, j] += a * c + b * s
            turned_im[row, j] += b * c - a * s
    _up_rows(turned_re.reshape(-1), turned_im.reshape(-1), columns, x)
    re = np.zeros((len(y.sines), len(x.rows)), np.float32)
    im = np.zeros((len(y.sines), len(x.rows)), np.float32)
    for j in range(columns):
        row = u64(y.bins[j])
        c = y.centring[j].real
        s = y.centring[j].imag
        for site in range(len(x.rows)):
            a, b = turned_re[u64(x.rows[site]), j], turned_im[u64(x.rows[site]), j]
            re[row, site] += a * c + b * s
            im[row, site] += b * c - a * s
    _up_rows(re.reshape(-1), im.reshape(-1), len(x.rows), y)
    weights = np.empty(len(x.sites), np.complex64)
    for k in range(len(weights)):
        a = b = np.float32(0)
        for m in range(y.fractions.shape[1]):
            row = u64(y.rows[u64(y.sites[k] + m)])
            for n in range(x.fractions.shape[1]):
                fraction = y.fractions[k, m] * x.fractions[k, n]
                a += fraction * re[row, u64(x.sites[k] + n)]
                b += fraction * im[row, u64(x.sites[k] + n)]
        weights[k] = complex(a, b)
    return weights
