"""Compiled inner loops of tracking and calibrating."""

import math

import numpy as np

from dtp.antenna.kernels.fields import turn
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.compilation import inner_kernel, kernel, leaf_kernel

f32 = np.float32


@inner_kernel
def _amplitude_and_slopes(
    values: Floats, sounding: int, noise_power: float, slopes: Floats
) -> float:
    """√p, and its slopes by `values`: log N, and for each of J tracks log A and its field's parts.

    The last of `slopes` holds J. Bit j of `sounding` says whether track j radiates.
    """
    tracks = int(slopes[-1])
    power = noise_power * values[0]
    width = (len(values) - 1) // max(tracks, 1)
    slopes[0] = power
    for j in range(tracks):
        first = 1 + j * width
        strength = values[first] * (sounding >> j & 1)
        field_power = 0.0
        for part in range(first + 1, first + width):
            field_power += values[part] ** 2
            slopes[part] = 2 * strength * values[part]
        slopes[first] = strength * field_power
        power += slopes[first]
    amplitude = math.sqrt(power)
    for part in range(len(values)):
        slopes[part] /= 2 * amplitude
    return amplitude


@kernel
def posterior_moments(
    mean: Floats,
    root: Floats,
    draws: Floats,
    kernel_variance: float,
    priors: Floats,
    reading: tuple[float, float, float],
) -> tuple[Floats, Floats, Floats, float]:
    """The moments of z given one reading, where values = mean + root · z and z is standard normal.

    The prior is a sum of narrow normal kernels about the `draws`, and each kernel gets a Kalman
    update of its own (Alspach and Sorenson, 1972). So a ring of equally likely fields is weighed
    as a ring. `priors` has the chance of each combination of sounding tracks. `reading` is its
    amplitude, that amplitude's variance, and Σ|w|².

    Returns Σ weight · z and Σ weight · z zᵀ, the weights by combination, and Σ weight · the
    reading's squared error over its variance. The weights add up to the reading's likelihood.
    """
    seen, variance, noise_power = reading
    count, size = draws.shape
    tracks = int(math.log2(len(priors)) + 0.5)
    width = (size - 1) // max(tracks, 1)
    first = np.zeros(size)
    second = np.zeros((size, size))
    weights = np.zeros(len(priors))
    values = np.empty(size)
    slopes = np.empty(size + 1)
    gain = np.empty(size)
    z = np.empty(size)
    slopes[-1] = tracks
    misfit = 0.0
    for i in range(count):
        for a in range(size):
            total = mean[a]
            for b in range(a + 1):
                total += root[a, b] * draws[i, b]
            values[a] = math.exp(total) if a == 0 or (a - 1) % width == 0 else total
        for sounding in range(len(priors)):
            if priors[sounding] < 1e-5:
                continue
            residual = seen - _amplitude_and_slopes(values, sounding, noise_power, slopes)
            innovation = variance
            for b in range(size):
                total = 0.0
                for a in range(b, size):
                    total += slopes[a] * root[a, b]
                gain[b] = kernel_variance * total
                innovation += gain[b] * total
            if residual**2 > 36 * innovation:
                continue
            weight = priors[sounding] / count * math.exp(-(residual**2) / innovation / 2)
            weight /= math.sqrt(2 * math.pi * innovation)
            weights[sounding] += weight
            share = variance / innovation
            misfit += weight * (share * residual**2 / innovation + 1 - share)
            for a in range(size):
                z[a] = draws[i, a] + gain[a] * residual / innovation
                first[a] += weight * z[a]
            for a in range(size):
                second[a, a] += weight * kernel_variance
                for b in range(size):
                    second[a, b] += weight * (z[a] * z[b] - gain[a] * gain[b] / innovation)
    return first, second, weights, misfit


@kernel
def field_jacobian(
    waves: Complexes, weights: Complexes, slopes: Floats, errors: Floats, deviations: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each track's field F = Σ_k w_k (1 + e_k) a_k, and its slopes, as real and imaginary rows.

    `waves` is (track, polarisation, element), `slopes` the phases' by u and v (track, 2, element),
    `errors` e's real and then imaginary parts, and `deviations` those of each track's u and v.
    Returns F (track, part), its slopes by place (track, part, 2) and by `errors`, and the variance
    that the phases' second-order term adds to each part, 0.1 Σ|w a|² var(φ)².
    """
    tracks, polarisations, size = waves.shape
    fields = np.zeros((tracks, 2 * polarisations))
    by_place = np.zeros((tracks, 2 * polarisations, 2))
    by_errors = np.empty((tracks, 2 * polarisations, 2 * size))
    curvature = np.zeros(tracks)
    for j in range(tracks):
        for p in range(polarisations):
            re, im = p, polarisations + p
            for k in range(size):
                ideal = waves[j, p, k] * weights[k]
                term = ideal * complex(1 + errors[k], errors[size + k])
                fields[j, re] += term.real
                fields[j, im] += term.imag
                phase_variance = 0.0
                for axis in range(2):
                    by_place[j, re, axis] -= term.imag * slopes[j, axis, k]
                    by_place[j, im, axis] += term.real * slopes[j, axis, k]
                    phase_variance += (deviations[j, axis] * slopes[j, axis, k]) ** 2
                by_errors[j, re, k] = ideal.real
                by_errors[j, re, size + k] = -ideal.imag
                by_errors[j, im, k] = ideal.imag
                by_errors[j, im, size + k] = ideal.real
                curvature[j] += 0.1 * (ideal.real**2 + ideal.imag**2) * phase_variance**2
    return fields, by_place, by_errors, curvature


@kernel
def changed_covariance(covariance: Floats, axes: Floats, changes: Floats, scales: Floats) -> Floats:
    """S (covariance + Σ_m changes_m · axes_m axes_mᵀ) S, where S is the diagonal of `scales`."""
    out = np.empty_like(covariance)
    for a in range(len(out)):
        row = out[a]
        before = covariance[a]
        for b in range(len(row)):
            row[b] = before[b]
        for m in range(len(axes)):
            axis = axes[m]
            share = changes[m] * axes[m, a]
            for b in range(len(row)):
                row[b] += share * axis[b]
        for b in range(len(row)):
            row[b] *= scales[a] * scales[b]
    return out


@kernel
def best_correlations(patterns: Floats, wanted: Floats, shifts: Ints) -> tuple[Floats, Ints]:
    """For each cell of a grid, the best correlation of `wanted` with the patterns along a path.

    `patterns` is by reading and cell, and `wanted` has a mean of 0 and a norm of 1. `shifts` is by
    path and reading: how many cells from its end a path then lay. Also returns each best path.
    """
    readings, cells = patterns.shape
    best = np.zeros(cells, f32)
    best_path = np.zeros(cells, np.int64)
    sums = np.empty((3, cells), f32)
    total = sums[0]
    squares = sums[1]
    products = sums[2]
    for path in range(len(shifts)):
        for cell in range(cells):
            total[cell] = squares[cell] = products[cell] = 0
        for i in range(readings):
            shift = shifts[path, i]
            weight = wanted[i]
            low, high = max(-shift, 0), min(cells, cells - shift)
            row = patterns[i, low + shift : high + shift]
            own_total = total[low:]
            own_squares = squares[low:]
            own_products = products[low:]
            for k in range(high - low):
                own_total[k] += row[k]
                own_squares[k] += row[k] * row[k]
                own_products[k] += row[k] * weight
        for cell in range(cells):
            scatter = squares[cell] * f32(1.001) - total[cell] ** 2 / f32(readings)
            correlation = products[cell] / math.sqrt(scatter + f32(1e-12))
            if correlation > best[cell]:
                best[cell] = correlation
                best_path[cell] = path
    return best, best_path


@kernel
def moved_fields(terms: Complexes, points: Floats, moves: Floats) -> Complexes:
    """Σ_k terms · exp(j2π points_k · move), and its slopes by the move's two parts.

    `terms` is by reading, polarisation and element; `points` is (2, element); `moves` is
    (reading, 2). The result is (3, reading, polarisation).
    """
    readings, polarisations, size = terms.shape
    out = np.empty((3, readings, polarisations), np.complex128)
    x = points[0]
    y = points[1]
    for i in range(readings):
        move_u, move_v = moves[i, 0], moves[i, 1]
        for p in range(polarisations):
            row = terms[i, p]
            re = im = re_x = im_x = re_y = im_y = f32(0)
            for k in range(size):
                c, s = turn(x[k] * move_u + y[k] * move_v)
                a, b = row[k].real * c - row[k].imag * s, row[k].real * s + row[k].imag * c
                re, im = re + a, im + b
                re_x, im_x = re_x + a * f32(x[k]), im_x + b * f32(x[k])
                re_y, im_y = re_y + a * f32(y[k]), im_y + b * f32(y[k])
            out[0, i, p] = complex(re, im)
            out[1, i, p] = 2j * math.pi * complex(re_x, im_x)
            out[2, i, p] = 2j * math.pi * complex(re_y, im_y)
    return out


@leaf_kernel
def probe_fields(phasors: Ints, on: Ints, responses: Floats, fields: Floats) -> None:
    """fields_m = Σ_k phasors_mk · responses_k, with an element's on or off response as `on` says.

    `phasors` is int8 (probe, 2, element) and `on` is uint8 (probe, element). `responses` has the
    real and imaginary rows when off, and then when on. `fields` is (probe, 2).
    """
    off_re = responses[0]
    off_im = responses[1]
    on_re = responses[2]
    on_im = responses[3]
    for m in range(len(on)):
        cos = phasors[m, 0]
        sin = phasors[m, 1]
        closed = on[m]
        re = im = f32(0)
        for k in range(len(closed)):
            share = f32(closed[k])
            a = off_re[k] + share * (on_re[k] - off_re[k])
            b = off_im[k] + share * (on_im[k] - off_im[k])
            re += f32(cos[k]) * a - f32(sin[k]) * b
            im += f32(cos[k]) * b + f32(sin[k]) * a
        fields[m, 0], fields[m, 1] = re, im


@leaf_kernel
def probe_adjoint(phasors: Ints, on: Ints, fields: Floats, sums: Floats) -> None:
    """Add Σ_m conj(phasors_mk) · fields_m to `sums`: over all probes, and then those with k on."""
    all_re = sums[0]
    all_im = sums[1]
    on_re = sums[2]
    on_im = sums[3]
    for m in range(len(on)):
        cos = phasors[m, 0]
        sin = phasors[m, 1]
        closed = on[m]
        re, im = fields[m, 0], fields[m, 1]
        for k in range(len(closed)):
            a = f32(cos[k]) * re + f32(sin[k]) * im
            all_re[k] += a
            on_re[k] += a * f32(closed[k])
        for k in range(len(closed)):
            b = f32(cos[k]) * im - f32(sin[k]) * re
            all_im[k] += b
            on_im[k] += b * f32(closed[k])
