"""How low any on/off set could go: the optimum with amplitudes anywhere from 0 to 1."""

import math
import time

import numpy as np
from scipy import sparse

from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Floats, Ints
from dtp.model.goal import Goal
from dtp.model.verdict import Verdict
from dtp.search import sampling
from dtp.search.weighting import cone

# each round's level is a bound; later ones are tighter
_MOST_ROUNDS = 20
_MOST_SECONDS = 60.0
_CLOSE_ENOUGH = 1.012  # 0.1 dB
_RAYS = 72


def main_lobe_radius(goal: Goal, verdict: Verdict) -> float:
    """Return the main lobe's radius in lobes: the first null, or further if the beam's skirt is
    still high."""
    lobes_out = np.arange(0.5, 6, 0.01)
    count = 2 if goal.geometry.collinear else _RAYS
    nulls = []
    skirts = []
    for turn in np.arange(count) / count:
        levels = (
            verdict.pattern.powers(sampling.ray_directions(goal, turn, lobes_out))
            / verdict.pattern.beam_power
        )
        rises = np.flatnonzero(np.diff(levels) >= 0)
        nulls.append(lobes_out[rises[0]] if len(rises) else lobes_out[-1])
        skirts.append(lobes_out[np.argmax(levels <= 10 ** (verdict.psll_db / 10))])
    return float(max(np.median(nulls), *skirts, _furthest_skirt(goal, verdict)))


def _furthest_skirt(goal: Goal, verdict: Verdict) -> float:
    """Return the furthest reach of the beam's skirt, in lobes.

    On a curved array the beam blurs towards the band's edges, and so is wider there.
    """
    if goal.geometry.flat:
        return 0.0
    directions = sampling.visible_directions(goal, 16 if goal.geometry.collinear else 4)
    levels = verdict.pattern.powers(directions) / verdict.pattern.beam_power
    within = directions[levels > 1.05 * 10 ** (verdict.psll_db / 10)]
    return float(np.hypot(*sampling.lobes_from_beam(goal, within).T).max(initial=0))


def _groups(goal: Goal) -> tuple[Ints, bool]:
    """Group the elements that may share an amplitude at no cost, and say if it is by quadrants."""
    antenna = goal.antenna
    if antenna.feed.hardware.switches is not None:
        return np.unique(antenna.feed.hardware.switches, return_inverse=True)[1], False
    if antenna.mirrored and goal.scan_uv == (0, 0) and not goal.bounds:
        quadrants = cone.symmetric_groups(goal, antenna.geometry.ids, "quadrant")
        if quadrants is not None:
            return quadrants, True
    pairs = (
        cone.symmetric_groups(goal, antenna.geometry.ids, "mirror") if antenna.reversible else None
    )
    return antenna.geometry.ids if pairs is None else pairs, False


def lower_bound(goal: Goal, verdict: Verdict) -> tuple[float | None, float]:
    """Return a level in dB and a radius in lobes: beyond it, no set that meets the notches is
    lower.

    The level is None if nothing is proven. The proof is for a field that is linear in the switches
    alone, so there is none with phase trim, gain codes or coupling.
    """
    radius = main_lobe_radius(goal, verdict)
    if goal.feed.has_free_codes or goal.feed.coupling:
        return None, radius
    antenna = goal.antenna
    groups, quadrants = _groups(goal)
    grouping = sparse.csr_array(
        (np.full(antenna.size, 1 - antenna.feed.leakage + 0j), (antenna.geometry.ids, groups))
    )
    fewest, most = ((1 - antenna.feed.leakage) * end for end in goal.spec.active_range)
    strengths = np.sort(cone.beam_strengths(goal))
    weakest_beam = max(strengths[: goal.spec.active_range[0]].sum(), strengths[strengths > 0][0])
    leaking = np.full(antenna.size, antenna.feed.leakage)
    unknowns = cone.Unknowns(grouping, leaking, True, (fewest, most), float(weakest_beam))
    programme = cone.Programme(goal, np.ones(antenna.size, bool), unknowns, is_a_relaxation=True)

    def distinct(directions: Floats) -> Floats:
        return sampling.sidelobe_directions(
            goal, directions, "quadrant" if quadrants else "none", radius - 1e-9
        )

    near = sampling.visible_directions(goal, 3 if antenna.geometry.collinear else 2)
    near = near[
        np.hypot(*sampling.lobes_from_beam(goal, near).T) < (np.inf if antenna.size < 500 else 8)
    ]
    programme.add(
        distinct(np.vstack([near, cone.ring(goal, np.full(2, radius), 48)])), cone.SIDELOBE
    )
    for bound in goal.bounds:
        if not (bound.lower or bound.is_absolute):
            per_lobe = 8 if antenna.geometry.collinear else 3
            directions = sampling.sector_directions(goal, bound.sector, per_lobe)
            programme.add(directions, 10 ** (bound.limit_db / 20))
    began = time.perf_counter()
    level = 10 ** (verdict.psll_db / 20)
    highest = 0.0
    for _ in range(_MOST_ROUNDS):
        solution = programme.solve(max(level, 1e-4))
        if solution.factors is None:
            break
        level = solution.level
        highest = max(highest, solution.proven_level)
        factors = solution.factors + antenna.feed.leakage
        pattern = Pattern(antenna, goal.steering.drive * factors, goal.scan)
        tops = distinct(
            np.vstack([cone.peaks_above(pattern, level), cone.ring(goal, np.full(2, radius), 360)])
        )
        excess = np.sqrt(pattern.powers(tops) / pattern.beam_power) / level
        if excess.max(initial=0) < _CLOSE_ENOUGH or time.perf_counter() - began > _MOST_SECONDS:
            break
        programme.add(cone.highest_apart(goal, tops, excess), cone.SIDELOBE)
    # A set that misses its notches can be lower than any that meets them. A lower bound holds too.
    return min(20 * math.log10(highest), verdict.psll_db) if highest else None, radius
