"""Compiled inner loops of the filter, the pursuit and the fit."""

import math

import numpy as np

from dtp.antenna.kernels.fields import height, turn
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.compilation import inline_kernel, inner_kernel, kernel
from dtp.estimation.model import amplitude_variances

f32 = np.float32
_variances = inline_kernel(amplitude_variances)


@inner_kernel
def _power_and_slopes(
    values: Floats, firsts: Ints, active_tracks: int, noise: tuple[float, float], slopes: Floats
) -> tuple[float, float, float]:
    """Return p, Σ J and Σ J²; and the slopes of √p by `values`.

    Those are N, and from each track's place in `firsts`, its A and its field's parts. N and A have
    slopes by their logs. Bit j of `active_tracks` says whether track j radiates. `noise` is Σ|v|²,
    Q / N.
    """
    slopes[0] = noise[0] * values[0] * (1 + noise[1])
    jamming = squares = 0.0
    for j in range(len(firsts) - 1):
        first = firsts[j]
        strength = values[first] * (active_tracks >> j & 1)
        field_power = 0.0
        for part in range(first + 1, firsts[j + 1]):
            field_power += values[part] ** 2
            slopes[part] = 2 * strength * values[part]
        slopes[first] = strength * field_power
        jamming += slopes[first]
        squares += slopes[first] ** 2
    power = slopes[0] + jamming
    halved = 0.5 / math.sqrt(power)
    for part in range(len(values)):
        slopes[part] *= halved
    return power, jamming, squares


@kernel
def posterior_moments(
    mean: Floats,
    root: Floats,
    firsts: Ints,
    draws: Floats,
    kernel_variance: float,
    priors: Floats,
    reading: tuple[float, float, bool],
    scatter: tuple[float, float, float],
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the moments of z given one reading, where values = mean + root · z and z is standard
    normal.

    The prior is a sum of narrow normal kernels about the `draws`, and each kernel gets a Kalman
    update of its own (Alspach and Sorenson, 1972). So a ring of equally likely fields is weighed
    as a ring. `priors` has the chance of each combination of active tracks. `reading` is its
    amplitude, Σ|v|², and whether it is clipped: then it says only that the amplitude was more.

    Returns Σ weight · z and Σ weight · z zᵀ, the weights by combination, and Σ weight · the score
    of each part of the `scatter`, by its log. The weights add up to the reading's likelihood.
    """
    seen, noise_power, is_clipped = reading
    count, size = draws.shape
    first = np.zeros(size)
    second = np.zeros((size, size))
    weights = np.zeros(len(priors))
    scores = np.zeros(3)
    values = np.empty(size)
    slopes = np.empty(size)
    gain = np.empty(size)
    z = np.empty(size)
    for i in range(count):
        for a in range(size):
            total = mean[a]
            for b in range(a + 1):
                total += root[a, b] * draws[i, b]
            values[a] = total
        values[0] = math.exp(values[0])
        for j in range(len(firsts) - 1):
            values[firsts[j]] = math.exp(values[firsts[j]])
        stray = noise_power * values[0] * scatter[2]
        for active_tracks in range(len(priors)):
            if priors[active_tracks] < 1e-5:
                continue
            power, jamming, squares = _power_and_slopes(
                values, firsts, active_tracks, (noise_power, scatter[2]), slopes
            )
            parts = _variances(power, jamming, squares, stray, scatter[0], scatter[1])
            residual = seen - math.sqrt(power)
            innovation = parts[0] + parts[1] + parts[2]
            for b in range(size):
                total = 0.0
                for a in range(b, size):
                    total += slopes[a] * root[a, b]
                gain[b] = kernel_variance * total
                innovation += gain[b] * total
            surprise = residual / math.sqrt(innovation)
            if surprise > 6 or (surprise < -6 and not is_clipped):
                continue
            likelihood = math.exp(-(surprise**2) / 2) / math.sqrt(2 * math.pi)
            learned = tail = 1.0
            if is_clipped:  # the moments of a normal's tail
                tail = math.erfc(surprise / math.sqrt(2)) / 2
                residual = likelihood / tail * math.sqrt(innovation)
                learned = likelihood / tail * (likelihood / tail - surprise)
            weight = (
                priors[active_tracks]
                / count
                * (tail if is_clipped else likelihood / math.sqrt(innovation))
            )
            weights[active_tracks] += weight
            for part in range(0 if is_clipped else 3):
                scores[part] += weight * parts[part] / innovation * (surprise**2 - 1)
            for a in range(size):
                z[a] = draws[i, a] + gain[a] * residual / innovation
                first[a] += weight * z[a]
            for a in range(size):
                second[a, a] += weight * kernel_variance
                shrink = gain[a] * learned / innovation
                for b in range(size):
                    second[a, b] += weight * (z[a] * z[b] - shrink * gain[b])
    return first, second, weights, scores


@kernel
def field_jacobian(
    waves: Complexes,
    weights: Complexes,
    slopes: Floats,
    errors: Floats,
    deviations: Floats,
    fields: Floats,
    by_errors: Floats,
) -> tuple[Floats, float]:
    """Return a track's fields F = Σ_k w_k (1 + e_k) a_k, and their slopes, as real and imaginary
    rows.

    `waves` is (mode, element), `slopes` the phases' by u and v (2, element), `errors` e's real and
    then imaginary parts, and `deviations` those of u and v. It adds F to `fields`, and fills the
    last columns of `by_errors`. Returns F's slopes by place (part, 2), and the variance that the
    phases' second-order term adds to each part, 0.1 Σ|w a|² var(φ)².
    """
    modes, size = waves.shape
    by_place = np.zeros((2 * modes, 2))
    curvature = 0.0
    for p in range(modes):
        re, im = 2 * p, 2 * p + 1
        of_real = by_errors[re, -2 * size :]
        of_imaginary = by_errors[im, -2 * size :]
        for k in range(size):
            ideal = waves[p, k] * weights[k]
            term = ideal * complex(1 + errors[k], errors[size + k])
            fields[re] += term.real
            fields[im] += term.imag
            phase_variance = 0.0
            for axis in range(2):
                by_place[re, axis] -= term.imag * slopes[axis, k]
                by_place[im, axis] += term.real * slopes[axis, k]
                phase_variance += (deviations[axis] * slopes[axis, k]) ** 2
            of_real[k], of_real[size + k] = ideal.real, -ideal.imag
            of_imaginary[k], of_imaginary[size + k] = ideal.imag, ideal.real
            curvature += 0.1 * (ideal.real**2 + ideal.imag**2) * phase_variance**2
    return by_place, curvature / modes


@kernel
def cross_covariance(jacobian: Floats, covariance: Floats, variances: Floats) -> Floats:
    """Return J C, where C is `covariance` and then the diagonal `variances`.

    C is read only once.
    """
    cross = np.zeros((len(jacobian), jacobian.shape[1]))
    joint = len(covariance)
    for a in range(joint):
        row = covariance[a]
        for m in range(len(jacobian)):
            fraction = jacobian[m, a]
            if fraction != 0:
                out = cross[m]
                for b in range(joint):
                    out[b] += fraction * row[b]
    for m in range(len(jacobian)):
        rest = cross[m, joint:]
        own = jacobian[m, joint:]
        for b in range(len(variances)):
            rest[b] = own[b] * variances[b]
    return cross


@kernel
def null_rows(
    waves: Complexes, errors: Floats, amplitude: float, spreads: Floats
) -> tuple[Complexes, Complexes, Floats]:
    """Return the field of each mode and element, and then its change over each row of `spreads`
    (radians).

    Also returns each mode's fraction of a dither, in the phase that the same change of the weights
    gives it; and the norm of each kind of row.
    """
    modes, size = waves.shape
    rows = np.empty((1 + len(spreads), modes, size), np.complex64)
    norms = np.zeros(len(rows))
    strongest, most = 0, 0.0
    for p in range(modes):
        power = 0.0
        for k in range(size):
            field = amplitude * waves[p, k] * complex(1 + errors[k], errors[size + k])
            rows[0, p, k] = field
            power += field.real**2 + field.imag**2
            for axis in range(len(spreads)):
                rows[1 + axis, p, k] = 1j * spreads[axis, k] * field
                norms[1 + axis] += spreads[axis, k] ** 2 * (field.real**2 + field.imag**2)
        norms[0] += power
        if power > most:
            strongest, most = p, power
    fractions = np.zeros(modes, np.complex128)
    total = 1e-60
    for p in range(modes):
        for k in range(size):
            fractions[p] += rows[0, p, k] * rows[0, strongest, k].conjugate()
        total += fractions[p].real ** 2 + fractions[p].imag ** 2
    for p in range(modes):
        fractions[p] *= 1 / math.sqrt(total)
    for kind in range(len(norms)):
        norms[kind] = math.sqrt(norms[kind])
    return rows, fractions, norms


@kernel
def changed_covariance(
    covariance: Floats, axes: Floats, changes: Floats, factors: Floats
) -> Floats:
    """Return S (covariance + Σ_m changes_m · axes_m axes_mᵀ) S, where S is the diagonal of
    `factors`."""
    out = np.empty_like(covariance)
    for a in range(len(out)):
        row = out[a]
        before = covariance[a]
        for b in range(len(row)):
            row[b] = before[b]
        for m in range(len(axes)):
            axis = axes[m]
            fraction = changes[m] * axes[m, a]
            for b in range(len(row)):
                row[b] += fraction * axis[b]
        for b in range(len(row)):
            row[b] *= factors[a] * factors[b]
    return out


@kernel
def best_correlations(patterns: Floats, wanted: Floats, shifts: Ints) -> tuple[Floats, Ints]:
    """Return, for each cell of a grid, the best correlation of `wanted` with the patterns along a
    path.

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
def path_powers(
    weights: Floats,
    points: Floats,
    slopes: Floats,
    places: Floats,
    modes: Floats,
    errors: Floats,
    by_errors: Floats,
) -> Floats:
    """Return each reading's power from one path of strength 1, for each mode; and its slopes by u
    and v.

    All complex values are a real and an imaginary row of float32 over the elements: the `weights`
    by reading, the `modes` (each a factor on the plane wave), and the `errors`. `points` is (3,
    element) and `slopes` (2, element), in turns. `places` has each reading's u, v and frequency
    scale. The result is (reading, mode, 3). If `by_errors` has rows, each reading's slopes by the
    errors are added to it.
    """
    readings, _, size = weights.shape
    out = np.empty((readings, len(modes), 3))
    work = np.empty((4, size), f32)
    cos, sin, term_re, term_im = work[0], work[1], work[2], work[3]
    x, y, z = points[0], points[1], points[2]
    along, across, error_re, error_im = slopes[0], slopes[1], errors[0], errors[1]
    for m in range(readings):
        u, v, frequency_ratio = places[m, 0], places[m, 1], places[m, 2]
        if (
            not m
            or u != places[m - 1, 0]
            or v != places[m - 1, 1]
            or frequency_ratio != places[m - 1, 2]
        ):
            su, sv, sw = frequency_ratio * u, frequency_ratio * v, frequency_ratio * height(u, v)
            for k in range(size):
                cos[k], sin[k] = turn(x[k] * su + y[k] * sv + z[k] * sw)
        weight_re, weight_im = weights[m, 0], weights[m, 1]
        for p in range(len(modes)):
            mode_re, mode_im = modes[p, 0], modes[p, 1]
            for k in range(size):
                term_re[k] = weight_re[k] * cos[k] - weight_im[k] * sin[k]
            for k in range(size):
                term_im[k] = weight_re[k] * sin[k] + weight_im[k] * cos[k]
            for k in range(size):
                a, b = term_re[k], term_im[k]
                term_re[k] = a * mode_re[k] - b * mode_im[k]
                term_im[k] = a * mode_im[k] + b * mode_re[k]
            re = im = re_u = im_u = re_v = im_v = f32(0)
            for k in range(size):
                a = term_re[k] * (f32(1) + error_re[k]) - term_im[k] * error_im[k]
                b = term_im[k] * (f32(1) + error_re[k]) + term_re[k] * error_im[k]
                re, im = re + a, im + b
                re_u, im_u = re_u + a * along[k], im_u + b * along[k]
                re_v, im_v = re_v + a * across[k], im_v + b * across[k]
            out[m, p, 0] = re * re + im * im
            out[m, p, 1] = 4 * math.pi * frequency_ratio * (im * re_u - re * im_u)
            out[m, p, 2] = 4 * math.pi * frequency_ratio * (im * re_v - re * im_v)
            if len(by_errors):
                by_re, by_im = by_errors[m, :size], by_errors[m, size:]
                for k in range(size):
                    by_re[k] += f32(2) * (re * term_re[k] + im * term_im[k])
                    by_im[k] += f32(2) * (im * term_re[k] - re * term_im[k])
    return out
