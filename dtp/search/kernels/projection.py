"""Compiled search for the least change of some real unknowns that keeps fields within limits.

It minimises |z|² + |Q z + q|² subject to |f_s + J_s z| ≤ limit_s, by Hildreth's method (1957): each
limit in turn takes the step that meets it, and gives back what it no longer needs. A deep notch's
directions are nearly alike, and alone would take thousands of turns. As rows of Q they are solved
at once, and every step then keeps to them.
"""

import math

import numpy as np

from dtp.base.arrays import Floats
from dtp.base.compilation import inner_kernel, kernel

f32 = np.float32

_CLOSE_ENOUGH = 0.004  # of a limit: 0.03 dB


@inner_kernel
def _dot(a: Floats, b: Floats) -> np.float32:
    total = f32(0)
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@inner_kernel
def _add(target: Floats, fraction: np.float32, row: Floats) -> None:
    for k in range(len(row)):
        target[k] += fraction * row[k]


@inner_kernel
def _stiffness(slopes: Floats, way: Floats) -> float:
    """Return Gershgorin's bound on the field that a unit step along one direction's `way` gives."""
    largest = 0.0
    for c in range(len(slopes)):
        total = 0.0
        for other in range(len(slopes)):
            total += abs(float(_dot(way[c], slopes[other])))
        largest = max(largest, total)
    return largest + 1e-12


def nearest_within(
    slopes: Floats, fields: Floats, limits: Floats, basis: Floats, z: Floats, sweeps: int
) -> bool:
    """Move z, in place, from the optimum with no limits. Returns whether it met them all.

    `slopes` is J by direction, component and unknown, and `fields` is f by component and direction.
    A negative limit is a lower one. (I + QᵀQ)⁻¹ = I - BᵀB, where B is the `basis`.
    """
    rows = slopes.reshape(-1, len(z))
    ways = (rows - (rows @ basis.T) @ basis).reshape(slopes.shape)
    return _sweep(slopes, ways, fields, limits, z, sweeps)


@kernel
def _sweep(
    slopes: Floats, ways: Floats, fields: Floats, limits: Floats, z: Floats, sweeps: int
) -> bool:
    """Run Hildreth's sweeps.

    `ways` is J (I - BᵀB): the cheapest change of z that moves each field.
    """
    samples, components, _ = slopes.shape
    stiffness = np.zeros(samples)
    prices = np.zeros((samples, components), f32)
    field = np.empty(components, f32)
    is_near = np.ones(samples, np.bool_)
    for sweep in range(sweeps):
        worst = 0.0
        is_whole = sweep % 4 == 0
        for s in range(samples):
            if not (is_whole or is_near[s]):
                continue
            power = 0.0
            for c in range(components):
                field[c] = fields[c, s] + _dot(slopes[s, c], z) + stiffness[s] * prices[s, c]
                power += field[c] ** 2
            size = math.sqrt(power) + 1e-12
            limit = abs(limits[s])
            over = 1 - limit / size
            is_missed = over * limits[s] > 0
            is_near[s] = is_missed or size > 0.85 * limit
            if is_missed and not stiffness[s]:
                stiffness[s] = _stiffness(slopes[s], ways[s])
            for c in range(components if stiffness[s] else 0):
                price = f32(field[c] * over / stiffness[s] * is_missed)
                change = prices[s, c] - price
                if change != 0:
                    _add(z, change, ways[s, c])
                    worst = max(worst, abs(change) * stiffness[s] / limit)
                    prices[s, c] = price * (limits[s] > 0)  # a lower limit is not convex
        if is_whole and worst < _CLOSE_ENOUGH:
            return True
    return False
