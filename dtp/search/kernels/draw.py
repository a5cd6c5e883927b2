"""The DC supply within a tabu search. A group's cap bars a flip, and the watts have a price.

A group draws its awake power until its last element is off, so true watts would give the search
no slope. The price is charged on

    element_w · n + Σ_groups awake_w · f(n_g / size_g),   f(0) = 0,   f(x) = 1 - (1 - x)² / 2,

which is concave, so that nearly empty groups drain. The price rises while the set draws too much.
"""

from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Floats, Ints
from dtp.base.compilation import inner_kernel

_PRICE_RISE, _PRICE_FALL = 1.03, 0.97  # at each step
_LOWEST_PRICE, _HIGHEST_PRICE = 0.02, 1e3
FIRST_PRICE = 0.2
UNLIMITED_W = 1e15
"""Stands for infinity, which fast arithmetic does not keep."""
BARRED = 1e35


class Draw(NamedTuple):
    """The load of flips on the supply. With no supply, or no limit on it, `groups` has no rows."""

    groups: Ints
    amounts: Ints
    """The groups that each flip touches, and its elements in each."""
    counts: Ints
    """The elements on in each group. The search changes this in place, as it does `meter`."""
    sizes: Ints
    caps: Ints
    awake_w: Floats
    meter: Floats
    """The watts over the limit, the elements over their caps, and the price of `step_w`."""
    element_w: float
    step_w: float


_NO_ROWS, _NONE = np.zeros((0, 0), np.int64), np.zeros(0, np.int64)
UNLIMITED = Draw(_NO_ROWS, _NO_ROWS, _NONE, _NONE, _NONE, np.zeros(0), np.zeros(3), 0.0, 1.0)


@inner_kernel
def is_within(draw: Draw) -> bool:
    return draw.meter[0] <= 1e-9 and draw.meter[1] == 0


@inner_kernel
def _wakefulness(count: int, size: int) -> float:
    return 1 - 0.5 * (1 - count / size) ** 2 if count else 0.0


@inner_kernel
def charge(draw: Draw, sizes: Ints, sign: Floats, cost: Floats, must_grow: bool) -> None:
    """Add the price to each flip's `cost`, in units of the costs' spread."""
    meter = draw.meter
    flips = len(draw.groups)
    if meter[2]:  # it is 0 if the watts have no limit
        meter[2] *= _PRICE_RISE if meter[0] > 1e-9 else _PRICE_FALL
        meter[2] = min(max(meter[2], _LOWEST_PRICE), _HIGHEST_PRICE)
    total, least = 0.0, BARRED
    for m in range(flips):
        total += cost[m]
        least = min(least, cost[m])
    price = meter[2] * (total / flips - least + 1e-9) / draw.step_w
    for m in range(flips):
        way = int(sign[m])
        watts = draw.element_w * sizes[m] * way
        excess = 0
        for k in range(draw.groups.shape[1]):
            g = draw.groups[m, k]
            before = draw.counts[g]
            after = before + way * draw.amounts[m, k]
            change = _wakefulness(after, draw.sizes[g]) - _wakefulness(before, draw.sizes[g])
            watts += draw.awake_w[g] * change
            excess += max(after - draw.caps[g], 0) - max(before - draw.caps[g], 0)
        is_barred = excess > 0 or (meter[1] > 0 and excess == 0 and not must_grow)
        cost[m] = BARRED if is_barred else cost[m] + price * watts


@inner_kernel
def note_flip(draw: Draw, flip: int, way: int, size: int) -> None:
    draw.meter[0] += draw.element_w * size * way
    for k in range(draw.groups.shape[1]):
        g = draw.groups[flip, k]
        before = draw.counts[g]
        after = before + way * draw.amounts[flip, k]
        draw.counts[g] = after
        draw.meter[0] += draw.awake_w[g] * (int(after > 0) - int(before > 0))
        draw.meter[1] += max(after - draw.caps[g], 0) - max(before - draw.caps[g], 0)
