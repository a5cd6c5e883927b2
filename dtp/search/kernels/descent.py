"""Compiled steps of the relaxation's gradient descent."""

import math
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.compilation import inner_kernel, leaf_kernel

f32 = np.float32


class Landscape(NamedTuple):
    """The inputs that stay the same throughout a descent. Reals are float32."""

    members: Ints
    sizes: Floats
    counts: tuple[float, float]
    """The fewest and most on."""
    steering: Complexes
    fixed: Floats
    """Each element's amplitude with its gene off."""
    fixed_beam: float
    stored: Floats
    """Fields in the directions that have limits of their own: by direction, component and gene."""
    base: Floats
    limits: Floats
    """Negative for a lower one."""


class Descent(NamedTuple):
    """The state that a descent changes, in place."""

    amplitudes: Floats
    velocity: Floats
    slope: Floats
    prices: Floats
    """The multiplier of each limit."""
    weights: Complexes
    """Each element's weight, for the next transform."""


@leaf_kernel
def weigh(grid: Complexes, gains: Floats, usual: float, squarings: int) -> tuple[float, float]:
    """Turn fields, in place, into the gradient of a high norm, less a factor.

    `usual` is about the peak power. Returns the true one, and the factor's inverse.
    """
    total = f32(1e-20)
    peak = f32(1e-20)
    inverse = f32(1 / usual)
    for k in range(len(grid)):
        re, im = grid[k].real, grid[k].imag
        level = (re * re + im * im) * gains[k] * inverse
        capped = level if level < f32(2.5) else f32(2.5)  # so that the powers stay finite
        fraction = capped * capped if capped > f32(0.05) else f32(0)
        fraction *= fraction
        fraction = fraction * fraction if squarings > 2 else fraction
        fraction = fraction * fraction if squarings > 3 and fraction > f32(1e-12) else fraction
        fraction = fraction * fraction if squarings > 4 and fraction > f32(1e-12) else fraction
        total += fraction * level
        peak += fraction * level * level
        grid[k] = complex(re * (fraction * gains[k]), im * (fraction * gains[k]))
    return usual * np.float64(peak / total), usual * np.float64(total)


@inner_kernel
def _project(amplitudes: Floats, sizes: Floats, fewest: float, most: float) -> None:
    """Shift and clip, in place, to the nearest amplitudes in [0, 1] with an allowed sum."""
    shift = f32(0)
    low = -4.0
    high = 4.0
    wanted = 0.0
    for attempt in range(22):
        total = free = f32(0)
        for g in range(len(sizes)):
            moved = amplitudes[g] + shift
            moved = moved if moved > 0 else f32(0)
            moved = moved if moved < 1 else f32(1)
            total += sizes[g] * moved
            free += sizes[g] if 0 < moved < 1 else f32(0)
        wanted = min(max(np.float64(total), fewest), most) if attempt == 0 else wanted
        if abs(total - wanted) < 0.2:
            break
        low, high = (np.float64(shift), high) if total < wanted else (low, np.float64(shift))
        newton = shift + (wanted - total) / max(np.float64(free), 1e-3)
        shift = f32(newton if low < newton < high else (low + high) / 2)
    for g in range(len(sizes)):
        moved = amplitudes[g] + shift
        moved = moved if moved > 0 else f32(0)
        amplitudes[g] = moved if moved < 1 else f32(1)


@inner_kernel
def _price_limits(land: Landscape, state: Descent, beam: float) -> None:
    """Raise the price of each limit that is missed, and add what they all pull to the slope."""
    x = state.amplitudes
    slope = state.slope
    samples, components, _ = land.stored.shape
    for s in range(samples):
        f0 = f1 = f2 = f3 = 0.0
        for c in range(components):
            total = land.base[c, s]
            stored = land.stored[s, c]
            for g in range(len(x)):
                total += stored[g] * x[g]
            f0, f1, f2, f3 = total, f0, f1, f2
        size = math.sqrt(f0**2 + f1**2 + f2**2 + f3**2) + 1e-9
        limit = abs(land.limits[s])
        sign = math.copysign(1.0, land.limits[s])
        urgency = 30.0 if limit > 0.3 else 1.0
        excess = urgency * sign * (size / beam / limit - 1) + 0.1
        state.prices[s] = min(max(state.prices[s] + 0.05 / samples * min(max(excess, -1), 1), 0), 5)
        price = sign * state.prices[s]
        for c in range(components - 1, -1, -1) if price else range(0, 0, -1):
            pull = f32(price * f0 / size)
            stored = land.stored[s, c]
            own = f32(price * size / beam / components)
            for g in range(len(x)):
                slope[g] += pull * stored[g] / land.sizes[g] - own
            f0, f1, f2 = f1, f2, f3


@leaf_kernel
def descend(
    land: Landscape,
    state: Descent,
    gradient: Complexes,
    norm: tuple[float, float],
    rates: tuple[float, float, float],
    size: float,
) -> float:
    """Take one step, from the adjoint of what `weigh` made. Returns the slope's usual `size`.

    `rates` are the step's length, the momentum, and the push away from one half.
    """
    x = state.amplitudes
    slope = state.slope
    members = land.members
    peak, total = norm
    beam = f32(land.fixed_beam)
    for g in range(len(x)):
        beam += land.sizes[g] * x[g]
        slope[g] = 0
    for rank in range(len(members)):
        for g in range(len(x)):
            k = members[rank, g]
            if k >= 0:
                a, b = gradient[np.uint64(k)], land.steering[np.uint64(k)]
                slope[g] += a.real * b.real + a.imag * b.imag
    factor = f32(math.sqrt(peak) / total)
    level = f32(math.sqrt(peak) / beam)
    for g in range(len(x)):
        slope[g] = slope[g] * factor / land.sizes[g] - level
    _price_limits(land, state, np.float64(beam))
    count = first = second = f32(0)
    for g in range(len(x)):
        fraction = f32(1) if 0 < x[g] < 1 else f32(1e-4)
        count = count + fraction
        first = first + fraction * slope[g]
        second = second + fraction * slope[g] ** 2
    deviation = math.sqrt(max(np.float64(second / count - (first / count) ** 2), 1e-30))
    size = 0.9 * size + 0.1 * deviation if size else deviation
    length, momentum, push = f32(rates[0]), f32(rates[1]), f32(rates[2])
    fewest, most = land.counts
    inverse = f32(1 / size)
    for g in range(len(x)):
        state.velocity[g] = (
            momentum * state.velocity[g] - slope[g] * inverse + push * (x[g] - f32(0.5))
        )
        x[g] += length * state.velocity[g]
    _project(x, land.sizes, fewest, most)
    for rank in range(len(members)):
        for g in range(len(x)):
            k = members[rank, g]
            if k >= 0:
                at = np.uint64(k)
                amplitude = land.fixed[at] + (f32(1) - land.fixed[at]) * x[g]
                state.weights[at] = complex(
                    land.steering[at].real * amplitude, land.steering[at].imag * amplitude
                )
    return size
