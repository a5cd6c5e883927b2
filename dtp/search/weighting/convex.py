"""The weights with the lowest sidelobes that meet the notches: the optimum, for one main lobe."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtp.antenna import layout, views
from dtp.antenna.directions import direction_rows
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.base.errors import InputError
from dtp.model.goal import Goal
from dtp.model.verdict import CONFIDENCE, SIDELOBES, Verdict
from dtp.search import sampling
from dtp.search.weighting import cone
from dtp.search.weighting.fitness import beam_edge, judged, off_beam_deg

_MOST_ROUNDS = 40
_MOST_WIDENINGS = 8
_CLOSE_ENOUGH_DB = 0.05  # between the pattern's true sidelobes and the programme's bound on them
_NOTCH_MARGIN_DB = 0.03  # so that the tops between the directions that are held stay within
_MANY_DIRECTIONS = 600  # with fewer, a round is so quick that none need be let go
_RIDGE = 0.05  # of the level: without it, far sidelobes spring up wherever none is held

# lobes; a line's radius is 1.55 at a growth of 1.3
_FIRST_RADIUS = 1.5
_RADII = (0.7, 3.5)


class Optimum(NamedTuple):
    taper: Complexes
    verdict: Verdict
    levels_db: list[float]
    """The programme's level after each round."""
    cause: str | None = None
    """Why no weights can meet the demand, if that is proven."""


def obstacle(goal: Goal, on: Bools) -> str | None:
    """Return why the problem is too large, if it is."""
    if (count := _unknowns(goal, on).grouping.shape[1]) > cone.MOST_VARIABLES:
        return f"there are {count:,} unknowns, over the limit of {cone.MOST_VARIABLES:,}"
    return None


def _unknowns(goal: Goal, on: Bools) -> cone.Unknowns:
    settings = goal.spec.weights
    ids = np.flatnonzero(on)
    pairs = (
        cone.symmetric_groups(goal, ids, "mirror")
        if settings.symmetric or goal.antenna.reversible
        else None
    )
    if settings.symmetric and pairs is None:
        raise InputError("weights.symmetric: the elements have no mirror symmetry")
    groups = np.arange(len(ids)) if pairs is None else pairs
    shape = goal.antenna.size, int(groups.max()) + 1
    grouping = sparse.csr_array((np.ones(len(ids), complex), (ids, groups)), shape)
    if settings.vary == "amplitude-phase":  # opposite elements have conjugate weights
        signs = (
            np.where(np.bincount(groups)[groups] > 1, -1j, 0)
            if pairs is not None
            else np.zeros(len(ids), complex)
        )
        first = np.unique(groups, return_index=True)[1]
        signs[first] = 1j if pairs is None else -signs[first]
        grouping = sparse.csr_array(
            sparse.hstack([grouping, sparse.csr_array((signs, (ids, groups)), shape)])
        )
    return cone.Unknowns(grouping, goal.feed.leakage * ~on, settings.vary == "amplitude")


class _TaperSearch:
    def __init__(self, goal: Goal, on: Bools) -> None:
        self.goal = goal
        self.on = on
        self.settings = goal.spec.weights
        self.in_a_cut = goal.geometry.collinear or self.settings.cut_only
        self.programme = cone.Programme(goal, on, _unknowns(goal, on))
        # In a wider region the level would pass the solver's precision, and lobes would rise in it.
        self.radii: Floats = np.full(2, _RADII[1] if self.settings.main_beam_deg else _FIRST_RADIUS)
        self.bounds = [bound for bound in goal.bounds if not bound.lower]
        self.sectors = [
            sampling.sector_directions(goal, bound.sector, 24 if self.in_a_cut else 12)
            for bound in self.bounds
        ]
        self.raised = np.empty((0, 2))
        """Where a mask wants a high level, in lobes from the beam. That is no sidelobe here."""
        for bound in (bound for bound in goal.bounds if bound.lower):
            directions = sampling.sector_directions(goal, bound.sector, 8 if self.in_a_cut else 4)
            self.programme.hold_up(directions, 10 ** ((bound.limit_db + 2 * _NOTCH_MARGIN_DB) / 20))
            self.raised = np.vstack([self.raised, sampling.lobes_from_beam(goal, directions)])
        self.limits = [
            10 ** ((b.limit_db - b.margin_db - _NOTCH_MARGIN_DB) / 20) for b in self.bounds
        ]
        self.cut = sampling.cut_directions(goal, 0, 48) if self.in_a_cut else np.empty((0, 4))
        coarse = (
            sampling.cut_directions(goal, 0, 3)
            if self.in_a_cut
            else sampling.visible_directions(goal, 1.3)
        )
        self.amplitudes = self.settings.vary == "amplitude"
        if self.amplitudes:
            coarse = sampling.sidelobe_directions(goal, coarse, "none", 0)
        self.programme.add(self.outside(coarse), cone.SIDELOBE)
        self.programme.add(self.edge(24), cone.SIDELOBE)
        for bound, limit in zip(self.bounds, self.limits, strict=True):
            self.programme.add(
                sampling.sector_directions(goal, bound.sector, 4 if self.in_a_cut else 2), limit
            )

    def is_outside(self, directions: Floats) -> Bools:
        lobes = sampling.lobes_from_beam(self.goal, directions)
        is_outside = (np.hypot(*(lobes / self.radii).T) >= 1 - 1e-9) | self.is_beyond_the_width(
            directions
        )
        return is_outside & self.is_clear_of_masks(directions)

    def is_clear_of_masks(self, directions: Floats) -> Bools:
        if not len(self.raised) or not len(directions):
            return np.ones(len(directions), bool)
        return (
            layout.nearest(self.raised, sampling.lobes_from_beam(self.goal, directions))[0]
            > _FIRST_RADIUS
        )

    def is_beyond_the_width(self, directions: Floats) -> Bools:
        width_deg = self.settings.main_beam_deg or math.inf
        return off_beam_deg(self.goal, directions) >= width_deg / 2 - 1e-9

    def outside(self, directions: Floats) -> Floats:
        return directions[self.is_outside(directions)]

    def edge(self, count: int) -> Floats:
        """Return directions on the edge of the main lobe's region."""
        goal = self.goal
        count = 2 if self.in_a_cut else count
        directions = cone.ring(goal, self.radii, count)
        if self.settings.main_beam_deg:
            directions = np.vstack([beam_edge(goal, count), directions])
        return directions[self.is_clear_of_masks(directions)]

    def widen(self, pattern: Pattern) -> bool:
        """Move the region's edge so that the beam is as wide as allowed. False once it is."""
        goal = self.goal
        before = self.radii
        growths = np.resize(np.divide(pattern.hpbw_deg(), goal.filled.hpbw_deg()), 2)
        if self.in_a_cut or goal.geometry.turn_rad:
            growths[:] = growths[0] if self.settings.cut_only else growths.max()
        # A beam's width grows as the root of the distance to its first null.
        change = np.clip((0.999 * goal.spec.thinning.max_beam_growth / growths) ** 2, 0.8, 1.4)
        self.radii = np.clip(before * change, *_RADII)
        if np.abs(self.radii / before - 1).max() < 0.002:
            self.radii = before
            return False
        self.programme.keep(
            self.is_outside(self.programme.directions) | (self.programme.limits != cone.SIDELOBE)
        )
        self.programme.add(self.edge(24), cone.SIDELOBE)
        return True

    def add_violations(self, verdict: Verdict, level: float) -> None:
        goal = self.goal
        pattern = verdict.pattern
        programme = self.programme

        def over(directions: Floats, limit: float) -> Floats:
            excess = np.sqrt(pattern.powers(directions) / pattern.beam_power) / (1.002 * limit)
            return cone.highest_apart(goal, directions, excess, self.amplitudes)

        highest = pattern.highest_sidelobe(0 if self.settings.cut_only else None)
        peaks = np.empty((0, 4)) if self.in_a_cut else cone.peaks_above(pattern, level)
        tops = np.vstack(
            [peaks, self.outside(self.cut), self.edge(360), direction_rows(*highest[1:])]
        )
        programme.add(over(tops[self.is_clear_of_masks(tops)], level), cone.SIDELOBE)
        for bound, directions, limit in zip(self.bounds, self.sectors, self.limits, strict=True):
            worst = direction_rows(*pattern.sector_extreme(bound.sector)[1:])
            programme.add(
                np.vstack([_highest(pattern, directions, limit), over(worst, limit)]), limit
            )
        if goal.antenna.has_views:
            for view in views.views_of(pattern, verdict.excitation):
                self._add_violations_in(view)

    def _add_violations_in(self, view: views.View) -> None:
        goal = self.goal
        accept = self.goal.spec.accept
        add = self.programme.add
        levels = views.levels_in(view, goal.sectors)
        for bound, limit, worst in zip(goal.notches, self.limits, levels.sectors, strict=False):
            if worst.level_db > 20 * math.log10(limit):
                coarse = sampling.sector_directions(goal, bound.sector, 4 if self.in_a_cut else 2)
                add(np.vstack([coarse, direction_rows(*worst[1:])]), limit, view.channel)
        if levels.null is None:
            return add(direction_rows(*levels.sidelobe[1:]), cone.SIDELOBE)
        if accept.difference_null_db is not None:
            aim_db = accept.difference_null_db - _NOTCH_MARGIN_DB
            add(direction_rows(*levels.null[1:]), 10 ** (aim_db / 20), view.channel)
        if accept.difference_psll_db is not None:
            aim_db = accept.difference_psll_db - _NOTCH_MARGIN_DB
            for index, frequency_ratio in enumerate(view.pattern.geometry.frequency_ratios):
                _, u, v = view.high_sidelobes(aim_db, index).T
                add(direction_rows(u, v, frequency_ratio), 10 ** (aim_db / 20), view.channel)

    def add_margin(self) -> None:
        """Lower the notches' limits by a fifth.

        The errors' part grows with the weights' unevenness, which the first margins ignore.
        """
        deep = (self.programme.limits != cone.SIDELOBE) & (self.programme.limits < 0.5)
        self.programme.limits[deep] *= 0.8
        self.limits = [0.8 * limit for limit in self.limits]


def _highest(pattern: Pattern, directions: Floats, limit: float) -> Floats:
    """Return the tops that pass the limit among a sector's samples, in their order."""
    levels = np.pad(np.sqrt(pattern.powers(directions) / pattern.beam_power), 1)
    tops = np.flatnonzero(
        (levels[1:-1] >= levels[:-2])
        & (levels[1:-1] >= levels[2:])
        & (levels[1:-1] > 1.002 * limit)
    )
    return directions[tops[np.argsort(-levels[tops + 1])[:100]]]


def _rank(verdict: Verdict) -> tuple[float, float]:
    return sum(f.excess_db for f in verdict.violations if f.subject != SIDELOBES), verdict.psll_db


def _proof(goal: Goal, on: Bools, search: _TaperSearch) -> str | None:
    """Return why no amplitudes can meet the demand, from a relaxation and its dual certificate.

    The search's own programme proves nothing: it has margins, and a main lobe of its choosing.
    """
    unknowns = _unknowns(goal, on)
    strengths = cone.beam_strengths(goal)[on]
    is_plain = not (goal.feed.leakage or goal.feed.coupling or goal.feed.hardware.gain_states)
    if not (unknowns.amplitudes and is_plain) or any(each.is_absolute for each in goal.bounds):
        return None
    programme = cone.Programme(
        goal, on, unknowns._replace(weakest_beam=float(strengths.min())), is_a_relaxation=True
    )
    for bound, directions in zip(search.bounds, search.sectors, strict=True):
        programme.add(directions[:: len(directions) // 400 + 1], 10 ** (bound.limit_db / 20))
    if search.bounds and programme.solve(1.0).proven_level:  # with no sidelobes, only if infeasible
        return "no amplitudes meet the notches"
    if not goal.spec.weights.main_beam_deg or goal.psll_limit_db is None:
        return None
    held = search.programme.directions[search.programme.limits == cone.SIDELOBE]
    programme.add(held[search.is_beyond_the_width(held)], cone.SIDELOBE)
    proven = programme.solve(10 ** (goal.psll_limit_db / 20)).proven_level
    if not 10 ** (goal.psll_limit_db / 20) < proven < 1:
        return None
    floor_db = math.floor(200 * math.log10(proven)) / 10
    return f"with this main lobe, no amplitudes have sidelobes below {floor_db:.1f} dB"


def improvements(goal: Goal, on: Bools) -> Iterator[Optimum]:
    """Yield the best weights so far, after each round. Only the last may have a `cause`."""
    search = _TaperSearch(goal, on)
    level = 0.03
    levels_db = list[float]()
    programme = search.programme
    widenings = 0 if goal.spec.weights.main_beam_deg else _MOST_WIDENINGS
    has_let_go = False
    best = Optimum(on + 0j, judged(goal, on, on + 0j), levels_db)
    yield best
    for _ in range(_MOST_ROUNDS):
        taper, solved_level, _ = programme.solve(level, _RIDGE)
        if taper is None and has_let_go:
            break
        if taper is None:  # the notches and the beamwidth are too much: at least lower sidelobes
            programme.let_go_of_all_but_sidelobes()
            search.limits = [1e9] * len(search.limits)
            widenings = 0
            has_let_go = True
            continue
        level = solved_level
        verdict = judged(goal, on, taper)
        levels_db.append(20 * math.log10(level))
        if has_let_go or len(levels_db) == 1 or _rank(verdict) < _rank(best.verdict):
            best = Optimum(taper, verdict, levels_db)
            yield best
        unmet = {violation.subject for violation in verdict.violations} - {SIDELOBES}
        is_hopeless = unmet == {CONFIDENCE} and verdict.risks.get(SIDELOBES, 0) > 0.04
        is_close = verdict.psll_db < levels_db[-1] + _CLOSE_ENOUGH_DB
        is_close |= len(search.raised) > 0 and len(levels_db) > _MOST_WIDENINGS + 2
        if is_close and not widenings and (has_let_go or not unmet or is_hopeless):
            break
        if len(programme.limits) > _MANY_DIRECTIONS and len(levels_db) > 1:
            programme.let_go_of_clear_ones(verdict.pattern, level)
        search.add_violations(verdict, level)
        if widenings and not (widenings := (widenings - 1) * search.widen(verdict.pattern)):
            edges = sampling.beam_edges(goal)
            programme.add(edges.directions, 10 ** (edges.limit_db / 20))
        if unmet == {CONFIDENCE}:
            search.add_margin()
    if not best.verdict.acceptable:
        yield best._replace(cause=_proof(goal, on, search))
