"""Compiled field of an array in one direction: summed directly, or read from a grid.

A direction is (u, v, w). `frequency_ratio` is the frequency over the centre frequency.
"""

import math
from typing import NamedTuple

import numpy as np

from dtp.antenna.element import COSINE, EMBEDDED, ISOTROPIC, Element
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.compilation import inline_kernel, inner_kernel, kernel, leaf_kernel

f32 = np.float32

TAPS = 8
"""Lagrange taps an axis. At 4 samples a lobe their error is below 0.002 dB."""
_NEGLIGIBLE_CORNER = 1e-9  # its weight in a pattern's cell; in a principal cut, most have none
_ROUNDING_POWER = 1e-12  # of a field's power: float32 rounding leaves less than this


class Sources(NamedTuple):
    """Elements and their drive."""

    points: Floats
    """x, y and z rows, in wavelengths."""
    weights: Complexes
    """Each source's weight, as complex64."""
    ids: Ints
    """Each source's place in an embedded pattern table."""
    element: Element
    are_in_order: bool
    """Whether `ids` count from 0 through all elements."""
    patterns: Complexes
    """Work space for embedded patterns, by polarisation and element."""


class Field(NamedTuple):
    """All the elements in order, with their array factor on a grid where they are alike."""

    sources: Sources
    layers: int
    """The grid's number of layers: 1 if the array is flat, and 0 if it has no grid."""
    grid: Complexes
    """The array factor along the array's own axes, centred on u = v = 0.

    A line has one sample along v.
    """
    step_u: float
    step_v: float
    axis: tuple[float, float]
    """The cosine and sine of the turn from x to the array's own first axis."""
    reach: float
    """The highest w, times the frequency ratio, that the layers hold."""
    curved: bool
    terms: Floats
    """Work space, float32: a row for each of four components."""


@inner_kernel
def _within_half_a_turn(cycles: np.float32) -> tuple[np.float32, np.float32]:
    """Return the cosine and sine by a half-angle series, which vectorises, unlike libm's."""
    x = cycles * f32(math.pi)
    q = x * x
    s = f32(1 / 362880) - q * f32(1 / 39916800)
    s = x * (f32(1) + q * (f32(-1 / 6) + q * (f32(1 / 120) + q * (f32(-1 / 5040) + q * s))))
    c = f32(1 / 40320) + q * (f32(-1 / 3628800) + q * f32(1 / 479001600))
    c = f32(1) + q * (f32(-1 / 2) + q * (f32(1 / 24) + q * (f32(-1 / 720) + q * c)))
    return c * c - s * s, f32(2) * s * c


@inner_kernel
def turn(cycles: float) -> tuple[np.float32, np.float32]:
    """Return the cosine and the sine of 2π `cycles`."""
    return _within_half_a_turn(f32(cycles - np.rint(cycles)))


@inner_kernel
def _bracket(axis: Floats, value: float) -> tuple[int, int, float]:
    """Return the entries either side of a value, and how far it is from the first to the second."""
    low, high = 0, len(axis) - 1
    if high > 1:  # most axes are even
        guess = int(min(max((value - axis[0]) / (axis[high] - axis[0]) * high, 0.0), high - 1.0))
        if axis[guess] <= value < axis[guess + 1]:
            low, high = guess, guess + 1
    while high - low > 1:
        middle = (low + high) // 2
        if axis[middle] <= value:
            low = middle
        else:
            high = middle
    if high == low:
        return low, high, 0.0
    return low, high, min(max((value - axis[low]) / (axis[high] - axis[low]), 0.0), 1.0)


@inner_kernel
def _cell(element: Element, u: float, v: float, w: float, frequency_ratio: float) -> tuple:
    phi = math.atan2(v, u) if v != 0 else math.pi * (u < 0)  # a line's cut has no v
    phi -= 2 * math.pi * math.floor((phi - element.phi_rad[0]) / (2 * math.pi))
    return (
        _bracket(element.frequency_ratios, frequency_ratio),
        _bracket(element.theta_rad, math.acos(min(max(w, -1.0), 1.0))),
        _bracket(element.phi_rad, phi),
    )


@inline_kernel
def _corner(cell: tuple, corner: int) -> tuple[tuple[int, int, int], float]:
    """Return the frequency, theta and phi of one of a cell's eight corners, and its weight."""
    f, fraction_f = (cell[0][1], cell[0][2]) if corner & 4 else (cell[0][0], 1 - cell[0][2])
    t, fraction_t = (cell[1][1], cell[1][2]) if corner & 2 else (cell[1][0], 1 - cell[1][2])
    p, fraction_p = (cell[2][1], cell[2][2]) if corner & 1 else (cell[2][0], 1 - cell[2][2])
    return (f, t, p), fraction_f * fraction_t * fraction_p


@inner_kernel
def _shared_pattern(table: Complexes, cell: tuple) -> float:
    total = 0.0
    for corner in range(8 if cell[0][2] else 4):
        (f, t, p), fraction = _corner(cell, corner)
        total += fraction * table[f, t, p, 0, 0].real
    return total


@inner_kernel
def _cosine_power(base: float, exponent: float) -> float:
    """Return max(base, 0) ** exponent.

    The usual exponents avoid `pow`, which takes as long as an interpolation.
    """
    base = max(base, 0.0)
    if exponent == 1:
        return base
    return base * math.sqrt(base) if exponent == 1.5 else base**exponent


@inner_kernel
def common_gain(element: Element, u: float, v: float, w: float, frequency_ratio: float) -> float:
    """Return the factor of the field that all elements share."""
    if element.kind == ISOTROPIC or element.kind == EMBEDDED:
        return 1.0
    if element.kind == COSINE:
        return _cosine_power(w, element.cosine) if w >= 0 else 0.0
    return _shared_pattern(element.table, _cell(element, u, v, w, frequency_ratio))


@inner_kernel
def _patterns(element: Element, cell: tuple, own: Complexes) -> None:
    """Fill `own` with every element's field, by polarisation and element."""
    for p in range(len(own)):
        out = own[p]
        for k in range(len(out)):
            out[k] = 0
        for corner in range(8 if cell[0][2] else 4):
            (f, t, around), fraction = _corner(cell, corner)
            if fraction > _NEGLIGIBLE_CORNER:
                values = element.table[f, t, around, p]
                for k in range(len(out)):
                    a, b = out[k], values[k]
                    out[k] = complex(
                        a.real + f32(fraction) * b.real, a.imag + f32(fraction) * b.imag
                    )


@inner_kernel
def _multiply(re: Floats, im: Floats, by: Complexes) -> None:
    for k in range(len(re)):
        a, b = re[k], im[k]
        re[k] = a * by[k].real - b * by[k].imag
        im[k] = a * by[k].imag + b * by[k].real


@inner_kernel
def _phased(
    points: Floats, weights: Complexes, gain: np.float32, wave: tuple, terms: Floats
) -> None:
    """Fill two rows with the parts of gain · weight · exp(j2π wave · point), by element."""
    x, y, z = points[0], points[1], points[2]
    out_re, out_im = terms[0], terms[1]
    su, sv, sw = wave
    for k in range(len(x)):  # apart, as doubles would halve the lanes of the next loop
        cycles = x[k] * su + y[k] * sv + z[k] * sw
        out_re[k] = cycles - np.rint(cycles)
    for k in range(len(x)):
        c, s = _within_half_a_turn(out_re[k])
        out_re[k] = gain * (weights[k].real * c - weights[k].imag * s)
        out_im[k] = gain * (weights[k].real * s + weights[k].imag * c)


@inline_kernel
def _common_terms(
    sources: Sources, u: float, v: float, w: float, frequency_ratio: float, terms: Floats
) -> None:
    """Fill two rows with each element's field in a direction, without any embedded pattern."""
    gain = f32(common_gain(sources.element, u, v, w, frequency_ratio))
    wave = frequency_ratio * u, frequency_ratio * v, frequency_ratio * w
    _phased(sources.points, sources.weights, gain, wave, terms)


@inner_kernel
def element_terms(
    sources: Sources, u: float, v: float, w: float, frequency_ratio: float, terms: Floats
) -> int:
    """Fill a real and an imaginary row for each polarisation. Returns the number of rows."""
    element = sources.element
    _common_terms(sources, u, v, w, frequency_ratio, terms)
    if element.kind != EMBEDDED:
        return 2
    out_re, out_im = terms[0], terms[1]
    _patterns(element, _cell(element, u, v, w, frequency_ratio), sources.patterns)
    ids = sources.ids
    for p in range(len(sources.patterns) - 1, -1, -1):  # the first rows hold the drives until last
        own = sources.patterns[p]
        field_re, field_im = terms[2 * p], terms[2 * p + 1]
        if p:
            for k in range(len(ids)):
                field_re[k], field_im[k] = out_re[k], out_im[k]
        if sources.are_in_order:
            _multiply(field_re, field_im, own)
        else:
            for k in range(len(ids)):
                term = complex(field_re[k], field_im[k]) * own[ids[k]]
                field_re[k], field_im[k] = term.real, term.imag
    return 2 * len(sources.patterns)


@inner_kernel
def _row_sum(row: Floats) -> float:
    total = 0.0
    for k in range(len(row)):
        total += row[k]
    return total


@inner_kernel
def height(u: float, v: float) -> float:
    return math.sqrt(max(1 - u * u - v * v, 0.0))


@inner_kernel
def _embedded_field(
    table: Complexes, cell: tuple, polarisation: int, terms: Floats
) -> tuple[float, float]:
    """Sum the `_phased` terms with the patterns at each corner of a cell, and interpolate the sums.

    That is three times as quick as interpolating every element's pattern first.
    """
    re, im = terms[0], terms[1]
    total_re = total_im = 0.0
    for corner in range(8 if cell[0][2] else 4):
        (f, t, around), fraction = _corner(cell, corner)
        if fraction > _NEGLIGIBLE_CORNER:
            values = table[f, t, around, polarisation]
            sum_re = sum_im = f32(0)
            for k in range(len(values)):
                sum_re += re[k] * values[k].real - im[k] * values[k].imag
                sum_im += re[k] * values[k].imag + im[k] * values[k].real
            total_re += fraction * float(sum_re)
            total_im += fraction * float(sum_im)
    return total_re, total_im


@inline_kernel
def _summed_field(
    field: Field, u: float, v: float, w: float, frequency_ratio: float
) -> tuple[float, float, float, float]:
    """Return the real and imaginary parts of each polarisation in turn, by a direct sum."""
    sources, terms = field.sources, field.terms
    element = sources.element
    _common_terms(sources, u, v, w, frequency_ratio, terms)
    if element.kind != EMBEDDED:
        return _row_sum(terms[0]), _row_sum(terms[1]), 0.0, 0.0
    cell = _cell(element, u, v, w, frequency_ratio)
    last = element.table.shape[3] - 1
    re, im = _embedded_field(element.table, cell, 0, terms)
    other_re, other_im = _embedded_field(element.table, cell, last, terms) if last else (0.0, 0.0)
    return re, im, other_re, other_im


@leaf_kernel
def summed_power(field: Field, u: float, v: float, w: float, frequency_ratio: float) -> float:
    """Return the power in one direction, by a direct sum."""
    re, im, other_re, other_im = _summed_field(field, u, v, w, frequency_ratio)
    return re * re + im * im + other_re * other_re + other_im * other_im


@inner_kernel
def is_point_symmetric(field: Field, u: float, v: float, frequency_ratio: float) -> bool:
    """Return whether |F(d + Δ)| = |F(d - Δ)| about the direction d = (u, v), for every Δ.

    That holds on a flat array of isotropic elements, if each one's field towards d is real.
    """
    if field.curved or field.sources.element.kind != ISOTROPIC:
        return False
    terms = field.terms
    element_terms(field.sources, u, v, height(u, v), frequency_ratio, terms)
    excess = 0.0
    for k in range(terms.shape[1]):
        excess += terms[1, k] ** 2 - _ROUNDING_POWER * terms[0, k] ** 2
    return excess < 0


@inline_kernel
def _taps(position: float, size: int) -> tuple[np.uint64, tuple]:
    """Return the first index and the Lagrange weights about a fractional index."""
    first = min(max(int(position) - TAPS // 2 + 1, 0), size - TAPS)
    t = position - first
    a, b, c, d = t * (t - 1), (t - 2) * (t - 3), (t - 4) * (t - 5), (t - 6) * (t - 7)
    no_a, no_b, no_c, no_d = b * c * d, a * c * d, a * b * d, a * b * c
    return np.uint64(first), (
        no_a * (t - 1) / -5040,
        no_a * t / 720,
        no_b * (t - 3) / -240,
        no_b * (t - 2) / 144,
        no_c * (t - 5) / -144,
        no_c * (t - 4) / 240,
        no_d * (t - 7) / -720,
        no_d * (t - 6) / 5040,
    )


@inner_kernel
def _interpolate(grid: Complexes, cells_u: float, cells_v: float) -> tuple[float, float]:
    """Interpolate the grid at an offset in cells from its centre.

    Unsigned indices spare numba its test for negative ones.
    """
    rows, columns = grid.shape
    i0, along_u = _taps(cells_u + rows // 2, rows)
    re = im = 0.0
    if columns == 1:
        for i in range(TAPS):
            value = grid[i0 + np.uint64(i), 0]
            re += along_u[i] * value.real
            im += along_u[i] * value.imag
        return re, im
    j0, along_v = _taps(cells_v + columns // 2, columns)
    for i in range(TAPS):
        row_re = row_im = f32(0)
        for j in range(TAPS):
            value = grid[i0 + np.uint64(i), j0 + np.uint64(j)]
            row_re += f32(along_v[j]) * value.real
            row_im += f32(along_v[j]) * value.imag
        re += along_u[i] * row_re
        im += along_u[i] * row_im
    return re, im


@inner_kernel
def _interpolate_layers(
    grid: Complexes, layers: int, cells_u: float, cells_v: float, t: float, work: Floats
) -> tuple[float, float]:
    """Interpolate the grid, with the layers summed as a Chebyshev series in `t`."""
    fractions = work[0]
    rows, columns = grid.shape[0], grid.shape[1] // layers
    i0, along_u = _taps(cells_u + rows // 2, rows)
    j0 = np.uint64(0)
    along_v = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    across = 1
    if columns > 1:
        j0, along_v = _taps(cells_v + columns // 2, columns)
        across = TAPS
    before = t
    term = 1.0
    for m in range(layers):
        for j in range(TAPS):
            fractions[np.uint64(j * layers + m)] = along_v[j] * term
        before, term = term, 2 * t * term - before
    first = j0 * np.uint64(layers)
    re = f32(0)
    im = f32(0)
    for q in range(across * layers):
        column_re = column_im = f32(0)
        for i in range(TAPS):
            value = grid[i0 + np.uint64(i), first + np.uint64(q)]
            column_re += f32(along_u[i]) * value.real
            column_im += f32(along_u[i]) * value.imag
        re += fractions[q] * column_re
        im += fractions[q] * column_im
    return float(re), float(im)


@inline_kernel
def to_own(field: Field, u: float, v: float) -> tuple[float, float]:
    return u * field.axis[0] + v * field.axis[1], v * field.axis[0] - u * field.axis[1]


@inline_kernel
def from_own(field: Field, u: float, v: float) -> tuple[float, float]:
    return u * field.axis[0] - v * field.axis[1], v * field.axis[0] + u * field.axis[1]


@inline_kernel
def _array_factor(
    field: Field, u: float, v: float, w: float, frequency_ratio: float
) -> tuple[float, float]:
    along, across = to_own(field, frequency_ratio * u, frequency_ratio * v)
    cells_u, cells_v = along / field.step_u, across / field.step_v
    if field.layers == 1:
        return _interpolate(field.grid, cells_u, cells_v)
    t = 2 * frequency_ratio * w / field.reach - 1
    return _interpolate_layers(field.grid, field.layers, cells_u, cells_v, t, field.terms)


@inline_kernel
def power_at(field: Field, u: float, v: float, w: float, frequency_ratio: float) -> float:
    """Return the power in any direction, behind the array too."""
    if not field.layers or (field.curved and w < 0):
        return summed_power(field, u, v, w, frequency_ratio)
    re, im = _array_factor(field, u, v, w, frequency_ratio)
    return (re * re + im * im) * common_gain(field.sources.element, u, v, w, frequency_ratio) ** 2


@inline_kernel
def power_above(field: Field, u: float, v: float, frequency_ratio: float, floor: float) -> float:
    """Return the power in front of the array.

    A level below `floor` may be given as any other below it.

    An element's power is at most 1, so a low array factor spares the look-up in its table.
    """
    if not field.layers:
        return summed_power(field, u, v, height(u, v), frequency_ratio)
    element = field.sources.element
    re, im = _array_factor(field, u, v, height(u, v) if field.layers > 1 else 0.0, frequency_ratio)
    level = re * re + im * im
    if element.kind == COSINE:
        return level * _cosine_power(1 - u * u - v * v, element.cosine)
    if element.kind == ISOTROPIC or level < floor:
        return level
    return level * common_gain(element, u, v, height(u, v), frequency_ratio) ** 2


@inline_kernel
def power(field: Field, u: float, v: float, frequency_ratio: float) -> float:
    """Return the power in a direction in front of the array."""
    return power_above(field, u, v, frequency_ratio, 0.0)


@leaf_kernel
def noise_gain(field: Field, u: float, v: float, frequency_ratio: float, imbalance: float) -> float:
    """Return the power that errors of unit variance add, as if they were at their worst phase
    throughout.

    Errors of amplitude and of phase are not equal (`imbalance`). So where the terms line up, as
    beside the beam and half way to a grating lobe, the added field is not circular.
    """
    terms = field.terms
    total = f32(0)
    aligned_re = f32(0)
    aligned_im = f32(0)
    for row in range(
        0, element_terms(field.sources, u, v, height(u, v), frequency_ratio, terms), 2
    ):
        for k in range(len(field.sources.weights)):
            re, im = terms[row, k], terms[row + 1, k]
            total += re * re + im * im
            aligned_re += re * re - im * im
            aligned_im += re * im
    return float(total) + imbalance * math.sqrt(aligned_re**2 + 4 * aligned_im**2)


@kernel
def steering_weights(points: Floats, u: float, v: float) -> Complexes:
    x = points[0]
    y = points[1]
    z = points[2]
    w = height(u, v)
    weights = np.empty(len(x), np.complex64)
    for k in range(len(x)):
        c, s = turn(-(x[k] * u + y[k] * v + z[k] * w))
        weights[k] = complex(c, s)
    return weights


@kernel
def powers(field: Field, directions: Floats) -> Floats:
    """Return the power for each row of u, v, w and frequency ratio."""
    out = np.empty(len(directions))
    for i in range(len(directions)):
        u = directions[i, 0]
        v = directions[i, 1]
        w = directions[i, 2]
        frequency_ratio = directions[i, 3]
        out[i] = power_at(field, u, v, w, frequency_ratio)
    return out


@kernel
def components(field: Field, directions: Floats, count: int) -> Floats:
    """Return the field's first `count` real components, for each row of u, v, w and frequency
    ratio."""
    out = np.empty((count, len(directions)), np.float32)
    for i in range(len(directions)):
        u = directions[i, 0]
        v = directions[i, 1]
        w = directions[i, 2]
        frequency_ratio = directions[i, 3]
        if field.layers:
            parts = _array_factor(field, u, v, w, frequency_ratio)
            gain = common_gain(field.sources.element, u, v, w, frequency_ratio)
            for row in range(count):
                out[row, i] = gain * parts[row]
        else:
            sums = _summed_field(field, u, v, w, frequency_ratio)
            for row in range(count):
                out[row, i] = sums[row]
    return out


@inner_kernel
def _store(sources: Sources, directions: Floats, terms: Floats, out: Floats) -> None:
    total = sources.points.shape[1]
    _, count, groups = out.shape
    embedded = sources.element.kind == EMBEDDED
    in_place = total == groups and count == (2 * sources.element.table.shape[3] if embedded else 2)
    for i in range(len(directions)):
        u = directions[i, 0]
        v = directions[i, 1]
        w = directions[i, 2]
        frequency_ratio = directions[i, 3]
        element_terms(sources, u, v, w, frequency_ratio, out[i] if in_place else terms)
        for row in range(0 if in_place else count):
            target = out[i, row]
            for g in range(groups):
                target[g] = 0
            for first in range(0, total, groups):
                member = terms[row, first : first + groups]
                for g in range(groups):
                    target[g] += member[g]


@kernel
def stored_fields(sources: Sources, groups: int, directions: Floats, count: int) -> Floats:
    """Return BAC's table by direction, component and group.

    Source k belongs to group k % groups.
    """
    out = np.empty((len(directions), count, groups), np.float32)
    _store(sources, directions, np.empty((4, sources.points.shape[1]), np.float32), out)
    return out


@kernel
def radiated_power(points: Floats, weights: Complexes) -> float:
    """Return the mean power over the sphere for isotropic elements.

    That is Σ_k Σ_m w_k conj(w_m) sin(2π r_km) / (2π r_km), with distances r in wavelengths.
    """
    total = 0.0
    for k in range(len(weights)):
        total += abs(weights[k]) ** 2
        for m in range(k):
            dx, dy = points[0, k] - points[0, m], points[1, k] - points[1, m]
            angle = 2 * math.pi * math.sqrt(dx**2 + dy**2 + (points[2, k] - points[2, m]) ** 2)
            total += 2 * (weights[k] * weights[m].conjugate()).real * math.sin(angle) / angle
    return total
