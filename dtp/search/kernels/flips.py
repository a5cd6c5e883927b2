"""Compiled tabu search (Glover, 1989) over single moves, on stored fields.

A move m flips a gene or steps one code, of a phase shifter or an attenuator. Either adds one stored
column to the field F in every sampled direction s. The search takes the move with the lowest

    cost(m) = Σ_s weight_s · max(|F_s ± stored_sm|² / (beam² limit_s²) - knee_s, 0)²,

a squared hinge that starts a little below each limit. Directions that no move can bring to the
hinge cost nothing and are skipped. The weight of a direction that stays over its limit grows,
which pushes the search out of the minimum that it is in. Fields are in units of one element's.
"""

import math
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.compilation import inner_kernel, kernel
from dtp.search.kernels.draw import BARRED, Draw, charge, is_within, note_flip

f32 = np.float32
MINIMISED, MINIMISED_V, CEILING, FLOOR = range(4)
EXCESS_WEIGHT = 3.0  # dB of score for each dB by which a fixed limit is missed


_SAME_SCORE = 1e-4


class MoveWindow(NamedTuple):
    """The genes that may flip and the directions that are sampled. Reals are float32."""

    stored: Floats
    """Field by direction, component and move. The flips come first."""
    beam_fractions: Floats
    sizes: Ints
    edges: Ints
    kind: Ints
    inverse_limit: Floats
    """1 over the limit's relative power; 0 ignores the direction."""
    knee: Floats
    """Where the hinge starts, as a fraction of the limit's power."""
    reach: float
    """A direction matters if its amplitude is within this of the knee's."""
    rest_weights: Floats
    toggles: Floats
    """The toggles from the reference sets that switching each gene on adds. Empty with no limit."""


class SearchState(NamedTuple):
    """The state that a search changes, in place."""

    bits: Bools
    field: Floats
    weights: Floats
    edge_counts: Ints
    free_at: Ints
    """The step from which each move may be taken again."""
    spare_toggles: Floats
    """One number: how much further the set may move from the reference sets."""


class CodeSteps(NamedTuple):
    """The devices that may move. Each has a step up, and later in the window a step down."""

    state_indices: Ints
    """Each device's index in its row of `factors`. The search changes this in place."""
    factors: Complexes
    lowest: Ints
    highest: Ints
    genes: Ints
    """The place of each one's gene in the window; -1 if that is not there, and stays on."""
    fields: Floats
    """Each element's field when it is on, by direction, component and element.

    Of E elements, device d belongs to element d % E.
    """
    beams: Complexes
    losses: Floats
    """What each state's trim takes from the beam's amplitude, by device and state."""
    loss_allowed: float


class Scratch(NamedTuple):
    """Work space: first by direction, and then by move."""

    power: Floats
    scale: Floats
    """What turns relative power into a fraction of the limit."""
    wake: Floats
    """The power from which a direction may reach its hinge in one move."""
    active: Ints
    """The indices of the active constraints: the directions that are near their limits."""
    sign: Floats
    norm: Floats
    """1 over the beam's power after the move."""
    cost: Floats


class Tuning(NamedTuple):
    tenure: int
    """A move is not undone for up to so many steps. Longer wanders more, and refines less."""
    weight_growth: float
    """The growth of a violated direction's weight at each step, as a fraction of its rest weight.
    """
    weight_decay: float
    """The fraction of the way back to the rest weights, every 16 steps."""
    summed_cuts: bool
    stop_when_met: bool


@inner_kernel
def _next_random(state: int) -> int:
    return (state * 48271) % 2147483647


@inner_kernel
def _add_real(cost: Floats, a: Floats, sign: Floats, norm: Floats, at: tuple) -> None:
    """Add one direction's hinge to each move's cost. `at` is its field, slope and knee."""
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
def _move_costs(
    window: MoveWindow, state: SearchState, work: Scratch, active_count: int, beam: float
) -> None:
    """Fill `work.cost`, by the module's equation."""
    stored = window.stored
    field = state.field
    sign = work.sign
    norm = work.norm
    cost = work.cost
    components = stored.shape[1]
    for m in range(len(cost)):
        after = f32(beam) + sign[m] * window.beam_fractions[m]
        norm[m] = f32(1) / (after * after + f32(1e-6))
        cost[m] = 0
    for s in work.active[:active_count]:
        root = f32(math.sqrt(state.weights[s]))
        root = -root if window.kind[s] == FLOOR else root
        slope = root * work.scale[s]
        start = root * window.knee[s]
        at = (field[0, s], field[min(components - 1, 1), s], slope, start)
        if components == 1:
            _add_real(cost, stored[s, 0], sign, norm, at)
        elif components == 2:
            _add_complex(cost, stored[s, 0], stored[s, 1], sign, norm, at)
        else:
            _add_polarised(cost, stored[s], field[:, s], sign, norm, at)


@inner_kernel
def _bar_distant_flips(toggles: Floats, spare: float, sign: Floats, cost: Floats) -> None:
    for g in range(len(toggles)):
        if sign[g] * toggles[g] > max(spare, 0.0):
            cost[g] = BARRED


@inner_kernel
def _best_flip(window: MoveWindow, state: SearchState, cost: Floats, step: int, need: int) -> int:
    """Return the cheapest gene that may flip, or -1.

    `need` is 1 if a gene must go on, -1 if one must go off. Tabu genes are a last resort.
    """
    last_of_edge = 0
    for edge in range(len(state.edge_counts)):
        last_of_edge |= (state.edge_counts[edge] == 1) << edge
    best = -1
    lowest = BARRED / 2
    for g in range(len(state.bits)):
        value = cost[g] + (1e30 if state.free_at[g] > step else 0.0)
        if value < lowest:
            on = state.bits[g]
            if need != (1 if on else -1) and not (on and window.edges[g] & last_of_edge):
                best = g
                lowest = value
    return best


@inner_kernel
def _remember(kept: Bools, scores: Floats, bits: Bools, score: float) -> None:
    """Keep the best few sets, lowest score first. Equal scores are taken for the same set."""
    place = 0
    while scores[place] < score - _SAME_SCORE:
        place += 1
        if place == len(scores):
            return
    if scores[place] < score + _SAME_SCORE:
        return
    for k in range(len(scores) - 1, place - 1, -1):
        scores[k] = score if k == place else scores[k - 1]
        for g in range(len(bits)):
            kept[k, g] = bits[g] if k == place else kept[k - 1, g]


@inner_kernel
def _raise_objective_peaks(window: MoveWindow, power: Floats, beam: float, peaks: Floats) -> None:
    """Raise the weights of the objective's peaks over all directions, active or not."""
    for s in range(len(power)):
        kind = window.kind[s]
        if kind <= MINIMISED_V:
            peaks[kind] = max(peaks[kind], power[s] * window.inverse_limit[s] / beam**2)


@inner_kernel
def _set_hinges(window: MoveWindow, work: Scratch, beam: float, target: float) -> None:
    """Set each direction's scale, and the power above which its constraint is active.

    `target` is the relative power that stands as the limit where the level is minimised.
    """
    for s in range(len(work.scale)):
        kind = window.kind[s]
        work.scale[s] = window.inverse_limit[s] / (target if kind <= MINIMISED_V else 1.0)
        gap = max(beam * math.sqrt(window.knee[s] / work.scale[s]) - window.reach, 0.0)
        work.wake[s] = -1.0 if kind == FLOOR else gap * gap


@inner_kernel
def _weigh_violations(
    window: MoveWindow, weights: Floats, work: Scratch, beam: float, aim: tuple, peaks: Floats
) -> int:
    """List the active constraints, and return their number. Those over the limit gain
    weight, and `peaks` gets the highest power over the limit for each kind."""
    target, growth = aim
    power = work.power
    active = work.active
    active_count = 0
    for s in range(len(power)):
        active[active_count] = s
        active_count += power[s] >= work.wake[s]
    for kind in range(len(peaks)):
        peaks[kind] = 1e-12
    for s in active[:active_count]:
        kind = window.kind[s]
        level = power[s] * window.inverse_limit[s] / beam**2
        level = 1 / max(level, 1e-12) if kind == FLOOR else level
        peaks[kind] = max(peaks[kind], level)
        over = level > (target if kind <= MINIMISED_V else 1.0)
        weights[s] += window.rest_weights[s] * growth * over
    return active_count


@inner_kernel
def _best_step(state: SearchState, devices: CodeSteps, cost: Floats, step: int) -> int:
    """Return the cheapest step of a device that is on, within its range and the loss allowed; or
    -1."""
    count = len(devices.state_indices)
    first = len(state.bits)
    spare = devices.loss_allowed
    for d in range(count):
        if devices.genes[d] < 0 or state.bits[devices.genes[d]]:
            spare -= devices.losses[d, devices.state_indices[d]]
    best = -1
    lowest = np.inf
    for k in range(2 * count):
        move = first + k
        if cost[move] < lowest and state.free_at[move] <= step:
            d = k if k < count else k - count
            state_index = devices.state_indices[d] + (1 if k < count else -1)
            is_on = devices.genes[d] < 0 or state.bits[devices.genes[d]]
            is_open = is_on and devices.lowest[d] <= state_index <= devices.highest[d]
            if is_open and devices.losses[d, state_index] - devices.losses[
                d, devices.state_indices[d]
            ] <= max(spare, 0.0):
                best = move
                lowest = cost[move]
    return best


@inner_kernel
def _change_by_step(devices: CodeSteps, d: int, way: int) -> complex:
    """Return the relative change of an element's drive that one step of a code makes."""
    state_index = devices.state_indices[d]
    after = devices.factors[d, min(max(state_index + way, 0), devices.factors.shape[1] - 1)]
    before = devices.factors[d, state_index]
    return after * before.conjugate() / (before.real**2 + before.imag**2) - 1


@kernel
def set_step_columns(
    stored: Floats, beam_fractions: Floats, devices: CodeSteps, first: int
) -> None:
    """Fill the columns of every step, which follow the `first` ones of a window."""
    count = len(devices.state_indices)
    elements = len(devices.beams)
    changes = np.empty((2, 2 * count), f32)
    for k in range(2 * count):
        change = _change_by_step(devices, k % count, 1 if k < count else -1)
        changes[0, k], changes[1, k] = change.real, change.imag
        beam_fractions[first + k] = (devices.beams[k % elements] * change).real
    for s in range(stored.shape[0]):
        for c in range(0, stored.shape[1], 2):
            re, im = devices.fields[s, c], devices.fields[s, c + 1]
            for start in range(0, 2 * count, elements):
                out_re, out_im = stored[s, c, first + start :], stored[s, c + 1, first + start :]
                cos, sin = changes[0, start:], changes[1, start:]
                for e in range(elements):
                    out_re[e] = re[e] * cos[e] - im[e] * sin[e]
                    out_im[e] = re[e] * sin[e] + im[e] * cos[e]


@inner_kernel
def _take_step(window: MoveWindow, state: SearchState, devices: CodeSteps, move: int) -> int:
    """Take a device's step, and bring its element's columns up to date. Returns the move back."""
    count = len(devices.state_indices)
    first = len(state.bits)
    stored = window.stored
    d = (move - first) % count
    e = d % len(devices.beams)
    gene = devices.genes[d]
    way = 1 if move - first < count else -1
    for s in range(stored.shape[0]):
        for c in range(stored.shape[1]):
            added = stored[s, c, move]
            state.field[c, s] += added
            devices.fields[s, c, e] += added
            if gene >= 0:
                stored[s, c, gene] += added
    if gene >= 0:
        window.beam_fractions[gene] += window.beam_fractions[move]
    devices.beams[e] *= 1 + _change_by_step(devices, d, way)
    devices.state_indices[d] += way
    for k in range(e, 2 * count, len(devices.beams)):
        change = _change_by_step(devices, k % count, 1 if k < count else -1)
        window.beam_fractions[first + k] = (devices.beams[e] * change).real
        cos, sin = f32(change.real), f32(change.imag)
        for s in range(stored.shape[0]):
            for c in range(0, stored.shape[1], 2):
                re, im = devices.fields[s, c, e], devices.fields[s, c + 1, e]
                stored[s, c, first + k] = re * cos - im * sin
                stored[s, c + 1, first + k] = re * sin + im * cos
    return move + way * count


@inner_kernel
def _flip_gene(
    window: MoveWindow, state: SearchState, gene: int, way: float, columns: Floats, is_copied: bool
) -> None:
    """Flip a gene, and add its stored fields to the set's.

    `columns` holds the gene's stored fields in one run of memory, once it `is_copied`.
    """
    for c in range(len(columns)):
        column = columns[c]
        part = state.field[c]
        if not is_copied:
            for s in range(len(column)):
                column[s] = window.stored[s, c, gene]
        for s in range(len(column)):
            part[s] += way * column[s]
    state.bits[gene] = way > 0
    for edge in range(len(state.edge_counts)):
        state.edge_counts[edge] += int(way) * (window.edges[gene] >> edge & 1)


@kernel
def tabu_search(
    window: MoveWindow,
    state: SearchState,
    devices: CodeSteps | None,
    draw: Draw,
    beam: float,
    counts: tuple[int, int, int],
    tuning: Tuning,
    steps: tuple[int, int],
    seed: int,
    kept: tuple[Bools, Floats, Ints],
) -> tuple[int, float]:
    """Take a move at each of a range of steps. Returns the last step, and the beam's amplitude.

    `counts` is the elements on, and the fewest and most allowed. `kept` gets the best few sets,
    their scores (which start as infinities), and the states of the very best.
    """
    samples, components, width = window.stored.shape
    active, fewest, most = counts
    first_step, last_step = steps
    kept_bits, scores, kept_indices = kept
    genes = len(state.bits)
    by_gene = np.empty((genes, components, samples), f32)
    copied = np.zeros(genes, np.bool_)
    by_direction = np.empty((3, samples), f32)
    by_move = np.empty((3, width), f32)
    constraints = np.empty(samples + 1, np.int64)
    work = Scratch(
        by_direction[0],
        by_direction[1],
        by_direction[2],
        constraints,
        by_move[0],
        by_move[1],
        by_move[2],
    )
    for m in range(width):
        work.sign[m] = -1 if m < genes and state.bits[m] else 1
    peaks = np.zeros(4)
    target = 0.0
    best_level = np.inf
    hinges_for = -1.0

    for step in range(first_step, last_step + 1):
        _sample_powers(state.field, work.power)
        if target == 0:
            _raise_objective_peaks(window, work.power, beam, peaks)
            target = max(peaks[MINIMISED], peaks[MINIMISED_V], 1e-12)
        if abs(hinges_for - beam * math.sqrt(target)) > 0.002 * hinges_for:
            hinges_for = beam * math.sqrt(target)
            _set_hinges(window, work, beam, target)
        aim = (target, tuning.weight_growth)
        active_count = _weigh_violations(window, state.weights, work, beam, aim, peaks)
        if step % 16 == 15:
            for s in range(samples):
                state.weights[s] += (window.rest_weights[s] - state.weights[s]) * f32(
                    tuning.weight_decay
                )

        if fewest <= active <= most and is_within(draw):
            if tuning.summed_cuts or max(peaks[MINIMISED], peaks[MINIMISED_V]) < target:
                _raise_objective_peaks(window, work.power, beam, peaks)
            level = max(peaks[MINIMISED], peaks[MINIMISED_V])
            missed = max(peaks[CEILING], peaks[FLOOR], 1.0)
            objective = peaks[MINIMISED] * peaks[MINIMISED_V] if tuning.summed_cuts else level
            score = 10 * (math.log10(objective) + EXCESS_WEIGHT * math.log10(missed))
            if devices is not None and score <= scores[0] - _SAME_SCORE:
                for e in range(len(kept_indices)):
                    kept_indices[e] = devices.state_indices[e]
            if score < scores[-1]:
                _remember(kept_bits, scores, state.bits, score)
            if missed == 1 and tuning.stop_when_met:
                return step, beam
            if missed == 1 and level < best_level:
                best_level = target = level
        if step == last_step:
            break

        _move_costs(window, state, work, active_count, beam)
        need = 1 if active < fewest or (genes > 0 and active <= 1) else -1 if active > most else 0
        if len(draw.groups):
            charge(draw, window.sizes, work.sign, work.cost, need > 0)
        _bar_distant_flips(window.toggles, state.spare_toggles[0], work.sign, work.cost)
        move = _best_flip(window, state, work.cost, step, need)
        if devices is not None and need == 0:
            other = _best_step(state, devices, work.cost, step)
            if other >= 0 and (move < 0 or work.cost[other] < work.cost[move]):
                move = other
        if move < 0:
            return step, beam

        way = work.sign[move]
        undo = move
        beam = max(beam + way * window.beam_fractions[move], 1e-3)
        if move < genes:
            _flip_gene(window, state, move, way, by_gene[move], copied[move])
            copied[move] = devices is None  # a code's step changes its gene's column
            work.sign[move] = -way
            active += int(way) * window.sizes[move]
            if len(window.toggles):
                state.spare_toggles[0] -= way * window.toggles[move]
            if len(draw.groups):
                note_flip(draw, move, int(way), window.sizes[move])
        elif devices is not None:
            undo = _take_step(window, state, devices, move)
        seed = _next_random(seed)
        state.free_at[undo] = step + 2 + seed % tuning.tenure
    return last_step, beam
