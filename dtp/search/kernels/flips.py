"""Compiled tabu search over single flips, on stored fields.

The cost is a weighted squared hinge that starts a little below each limit. Directions that no
flip can bring to the hinge cost nothing and are skipped. The weight of a direction that stays
over its limit grows, which pushes the search out of the minimum that it is in.
"""

import math
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.compilation import inner_kernel, kernel

f32 = np.float32
MINIMISED, MINIMISED_V, CEILING, FLOOR = range(4)
EXCESS_WEIGHT = 3.0  # dB of score for each dB by which a fixed limit is missed


class Window(NamedTuple):
    """The genes that may flip and the directions that are watched. Reals are float32."""

    stored: Floats
    """Field by direction, component and gene."""
    beam_shares: Floats
    sizes: Ints
    edges: Ints
    kind: Ints
    inverse_limit: Floats
    """1 over the limit's relative power; 0 ignores the direction."""
    knee: Floats
    """Where the hinge starts, as a share of the limit's power."""
    reach: float
    """A direction matters if its amplitude is within this of the knee's."""
    rest_weights: Floats


class State(NamedTuple):
    """What a search changes, in place."""

    bits: Bools
    field: Floats
    weights: Floats
    edge_counts: Ints
    free_at: Ints
    """The step from which each gene may flip again."""


class Tuning(NamedTuple):
    tenure: int
    weight_growth: float
    weight_decay: float
    summed_cuts: bool
    stop_when_met: bool


@inner_kernel
def _next_random(state: int) -> int:
    return (state * 48271) % 2147483647


@inner_kernel
def _add_real(cost: Floats, a: Floats, sign: Floats, norm: Floats, at: tuple) -> None:
    re, _, slope, start = at
    for g in range(len(cost)):
        x = re + sign[g] * a[g]
        over = x * x * norm[g] * slope - start
        over = over if over > 0 else f32(0)
        cost[g] += over * over


@inner_kernel
def _add_complex(cost: Floats, a: Floats, b: Floats, sign: Floats, norm: Floats, at: tuple) -> None:
    re, im, slope, start = at
    for g in range(len(cost)):
        x, y = re + sign[g] * a[g], im + sign[g] * b[g]
        over = (x * x + y * y) * norm[g] * slope - start
        over = over if over > 0 else f32(0)
        cost[g] += over * over


@inner_kernel
def _add_polarised(
    cost: Floats, a: Floats, field: Floats, sign: Floats, norm: Floats, at: tuple
) -> None:
    _, _, slope, start = at
    f0, f1, f2, f3 = field[0], field[1], field[2], field[3]
    for g in range(len(cost)):
        level = (f0 + sign[g] * a[0, g]) ** 2 + (f1 + sign[g] * a[1, g]) ** 2
        level += (f2 + sign[g] * a[2, g]) ** 2 + (f3 + sign[g] * a[3, g]) ** 2
        over = level * norm[g] * slope - start
        over = over if over > 0 else f32(0)
        cost[g] += over * over


@inner_kernel
def _sample_powers(field: Floats, power: Floats) -> None:
    first = field[0]
    for s in range(len(power)):
        power[s] = first[s] * first[s]
    for c in range(1, len(field)):
        part = field[c]
        for s in range(len(power)):
            power[s] += part[s] * part[s]


@inner_kernel
def _flip_costs(
    window: Window, state: State, hot: Ints, scale: Floats, sign: Floats, norm: Floats, cost: Floats
) -> None:
    stored, field = window.stored, state.field
    components = stored.shape[1]
    for g in range(len(cost)):
        cost[g] = 0
    for s in hot:
        root = f32(math.sqrt(state.weights[s]))
        root = -root if window.kind[s] == FLOOR else root
        at = (field[0, s], field[min(components - 1, 1), s], root * scale[s], root * window.knee[s])
        if components == 1:
            _add_real(cost, stored[s, 0], sign, norm, at)
        elif components == 2:
            _add_complex(cost, stored[s, 0], stored[s, 1], sign, norm, at)
        else:
            _add_polarised(cost, stored[s], field[:, s], sign, norm, at)


@inner_kernel
def _best_flip(window: Window, state: State, cost: Floats, step: int, need: int) -> int:
    """`need` is 1 if a gene must go on, -1 if one must go off. Tabu genes are a last resort."""
    last_of_edge = 0
    for edge in range(len(state.edge_counts)):
        last_of_edge |= (state.edge_counts[edge] == 1) << edge
    best, lowest = -1, np.inf
    for g in range(len(state.bits)):
        value = cost[g] + (1e30 if state.free_at[g] > step else 0.0)
        if value < lowest:
            on = state.bits[g]
            if need != (1 if on else -1) and not (on and window.edges[g] & last_of_edge):
                best, lowest = g, value
    return best


@inner_kernel
def _remember(kept: Bools, scores: Floats, bits: Bools, score: float) -> None:
    """Keep the best few sets, lowest score first. Equal scores are taken for the same set."""
    place = 0
    while scores[place] < score - 1e-4:
        place += 1
        if place == len(scores):
            return
    if scores[place] < score + 1e-4:
        return
    for k in range(len(scores) - 1, place - 1, -1):
        scores[k] = score if k == place else scores[k - 1]
        for g in range(len(bits)):
            kept[k, g] = bits[g] if k == place else kept[k - 1, g]


@kernel
def tabu_search(
    window: Window,
    state: State,
    beam: float,
    counts: tuple[int, int, int],
    tuning: Tuning,
    steps: tuple[int, int],
    seed: int,
    kept: Bools,
    scores: Floats,
) -> int:
    """Flip a gene at each of a range of steps; fill `kept` and `scores`. Returns the last step.

    `counts` is the elements on, and the fewest and most allowed. `scores` starts as infinities.
    """
    samples, components, width = window.stored.shape
    bits, field, weights, kind = state.bits, state.field, state.weights, window.kind
    active, fewest, most = counts
    by_gene = np.empty((len(bits), components, samples), f32)  # copied out as genes first flip
    copied = np.zeros(len(bits), np.bool_)
    power, scale, rest = np.empty(samples, f32), np.empty(samples, f32), window.rest_weights
    wake, hot = np.empty(samples, f32), np.empty(samples + 1, np.int64)
    sign, norm, cost = np.empty(width, f32), np.empty(width, f32), np.empty(width, f32)
    for g in range(width):
        sign[g] = -1 if g < len(bits) and bits[g] else 1
    peaks = np.zeros(4)
    target, best_level, woken_for = 0.0, np.inf, -1.0
    for step in range(steps[0], steps[1] + 1):
        _sample_powers(field, power)
        if target == 0:
            for s in range(samples):
                if kind[s] <= MINIMISED_V:
                    target = max(target, power[s] * window.inverse_limit[s] / beam**2)
            target = max(target, 1e-12)
        if abs(woken_for - beam * math.sqrt(target)) > 0.002 * woken_for:
            woken_for = beam * math.sqrt(target)
            for s in range(samples):
                scale[s] = window.inverse_limit[s] / (target if kind[s] <= MINIMISED_V else 1.0)
                gap = max(beam * math.sqrt(window.knee[s] / scale[s]) - window.reach, 0.0)
                wake[s] = -1.0 if kind[s] == FLOOR else gap * gap
        count = 0
        for s in range(samples):
            hot[count] = s
            count += power[s] >= wake[s]
        peaks[0], peaks[1], peaks[2], peaks[3] = 1e-12, 1e-12, 1e-12, 1e-12
        for s in hot[:count]:
            level = power[s] * window.inverse_limit[s] / beam**2
            level = 1 / max(level, 1e-12) if kind[s] == FLOOR else level
            peaks[kind[s]] = max(peaks[kind[s]], level)
            over = level > (target if kind[s] <= MINIMISED_V else 1.0)
            weights[s] += rest[s] * tuning.weight_growth * over
        if step % 16 == 15:
            for s in range(samples):
                weights[s] += (rest[s] - weights[s]) * f32(tuning.weight_decay)
        if fewest <= active <= most:
            if tuning.summed_cuts or max(peaks[MINIMISED], peaks[MINIMISED_V]) < target:
                for s in range(samples):  # the highest may now be one that was skipped
                    if kind[s] <= MINIMISED_V:
                        level = power[s] * window.inverse_limit[s] / beam**2
                        peaks[kind[s]] = max(peaks[kind[s]], level)
            level = max(peaks[MINIMISED], peaks[MINIMISED_V])
            missed = max(peaks[CEILING], peaks[FLOOR], 1.0)
            objective = peaks[MINIMISED] * peaks[MINIMISED_V] if tuning.summed_cuts else level
            score = 10 * (math.log10(objective) + EXCESS_WEIGHT * math.log10(missed))
            if score < scores[-1]:
                _remember(kept, scores, bits, score)
            if missed == 1:
                if tuning.stop_when_met:
                    return step
                if level < best_level:
                    best_level = target = level
        if step == steps[1]:
            break
        for g in range(width):
            after = f32(beam) + sign[g] * window.beam_shares[g]
            norm[g] = f32(1) / (after * after + f32(1e-6))
        _flip_costs(window, state, hot[:count], scale, sign, norm, cost)
        need = 1 if active < fewest or active <= 1 else -1 if active > most else 0
        flip = _best_flip(window, state, cost, step, need)
        if flip < 0:
            return step
        way = sign[flip]
        for c in range(components):
            column, part = by_gene[flip, c], field[c]
            if not copied[flip]:
                for s in range(samples):
                    column[s] = window.stored[s, c, flip]
            for s in range(samples):
                part[s] += way * column[s]
        copied[flip], bits[flip], sign[flip] = True, way > 0, -way
        beam = max(beam + way * window.beam_shares[flip], 1e-3)
        active += int(way) * window.sizes[flip]
        for edge in range(len(state.edge_counts)):
            state.edge_counts[edge] += int(way) * (window.edges[flip] >> edge & 1)
        seed = _next_random(seed)
        state.free_at[flip] = step + 2 + seed % tuning.tenure
    return steps[1]
