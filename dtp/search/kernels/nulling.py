"""Compiled tabu search for the moves that lower a quadratic cost, within limits on the pattern.

With x the 0 or 1 of each move, the cost is xᵀ · costs · x. So the gain of every move, and of every
pair of moves, follows from one row of that matrix (Glover, Kochenberger and Alidaee, 1998).
"""

from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.compilation import inner_kernel, kernel

f32 = np.float32


class Flips(NamedTuple):
    """The effect of flipping each gene, from the start. Reals are float32."""

    costs: Floats
    """Flipping some genes costs the sum of this over all their pairs, each with itself too."""
    fields: Floats
    """The flips' fields, by gene, component and sampled direction."""
    beams: Floats
    counts: Ints
    keys: Ints
    """Random. A set is known by the exclusive or of those that are flipped."""
    loads: Floats
    room: Floats
    """What each gene adds to each limit of the supply; and the room in each, which is used up."""


class NullingLimits(NamedTuple):
    powers: Floats
    """Relative to the beam; negative for a lower limit."""
    passing_powers: Floats
    """Looser ones, for the sets that the walk only passes through."""
    fewest: int
    most: int


@inner_kernel
def _allowed(
    flips: Flips, powers: Floats, field: Floats, beam: float, a: int, b: int, signs: Floats
) -> bool:
    """Return whether the limits hold with `a` flipped, and `b` too unless it is the same."""
    one = signs[a]
    other = signs[b] * f32(a != b)
    for k in range(len(flips.room)):
        if one * flips.loads[a, k] + other * flips.loads[b, k] > flips.room[k]:
            return False
    beam_power = f32((beam + one * flips.beams[a] + other * flips.beams[b]) ** 2)
    for s in range(len(powers)):
        level = f32(0)
        for c in range(len(field)):
            level += (
                field[c, s] + one * flips.fields[a, c, s] + other * flips.fields[b, c, s]
            ) ** 2
        limit = powers[s] * beam_power
        if level > limit > 0 or level < -limit:
            return False
    return True


@kernel
def lowest_cost(
    flips: Flips,
    limits: NullingLimits,
    field: Floats,
    start: tuple[float, int],
    tried: Ints,
    tenures: Ints,
    enough: float,
    best: Bools,
) -> float:
    """Fill `best` with the genes to flip, and return their cost. No set in `tried` is chosen.

    `start` is the beam and the count. It takes a step for each of `tenures`, and at each one
    looks at all pairs of flips as well. It stops once the cost is below `enough`.
    """
    genes = len(best)
    beam, count = start
    # of the set at which the walk stands
    key = 0
    cost = 0.0
    lowest = np.inf
    signs = np.empty(genes, f32)
    gains = np.empty(genes, f32)
    free_at = np.empty(genes, np.int64)
    for g in range(genes):
        signs[g] = 1
        gains[g] = flips.costs[g, g]
        free_at[g] = 0
    for step in range(len(tenures)):
        for a in range(genes):
            row = flips.costs[a]
            twice = 2 * signs[a]
            room = f32(lowest - cost) - gains[a]
            hits = 0
            for b in range(a + 1, genes):
                hits += gains[np.uint64(b)] + twice * signs[np.uint64(b)] * row[np.uint64(b)] < room
            for b in range(a, genes if hits else a + 1):
                there = cost + gains[a] + (gains[b] + twice * signs[b] * row[b]) * (a != b)
                on = count + signs[a] * flips.counts[a] + signs[b] * flips.counts[b] * (a != b)
                if there < lowest and limits.fewest <= on <= limits.most:
                    new = True
                    for each in tried:
                        new &= each != key ^ flips.keys[a] ^ (flips.keys[b] * (a != b))
                    if new and _allowed(flips, limits.powers, field, beam, a, b, signs):
                        lowest = there
                        for g in range(genes):
                            best[g] = (signs[g] < 0) != ((g == a) | (g == b))
        if lowest < enough:
            break
        flip = -1
        while flip < 0:
            least = f32(np.inf)
            for g in range(genes):
                on = count + signs[g] * flips.counts[g]
                if gains[g] < least and free_at[g] <= step and limits.fewest <= on <= limits.most:
                    flip = g
                    least = gains[g]
            if flip < 0:
                return lowest
            if not _allowed(flips, limits.passing_powers, field, beam, flip, flip, signs):
                free_at[flip] = step + 1
                flip = -1
        way = signs[flip]
        change = gains[flip]
        for g in range(genes):
            gains[g] += 2 * way * signs[g] * flips.costs[flip, g]
        for c in range(len(field)):
            for s in range(field.shape[1]):
                field[c, s] += way * flips.fields[flip, c, s]
        for k in range(len(flips.room)):
            flips.room[k] -= way * flips.loads[flip, k]
        beam = beam + way * flips.beams[flip]
        count = count + int(way) * flips.counts[flip]
        cost = cost + change
        key = key ^ flips.keys[flip]
        gains[flip] = -change
        signs[flip] = -way
        free_at[flip] = step + 1 + tenures[step]
    return lowest
