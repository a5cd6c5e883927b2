"""The weights with the lowest sidelobes that meet the notches: the optimum, for one main lobe."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtp.antenna.directions import directions
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.base.errors import InputError
from dtp.model.goal import Goal
from dtp.model.verdict import CONFIDENCE, SIDELOBES, Verdict
from dtp.search import sampling
from dtp.search.weighting import cone
from dtp.search.weighting.fitness import beam_edge, judged, off_beam_deg

_MOST_ROUNDS, _MOST_WIDENINGS = 40, 8
_CLOSE_ENOUGH_DB = 0.05  # between the pattern's true sidelobes and the programme's bound on them
_NOTCH_MARGIN_DB = 0.03  # so that the tops between the directions that are held stay within
_MANY_DIRECTIONS = 600  # with fewer, a round is so quick that none need be let go
_RIDGE = 0.05  # of the level: without it, far sidelobes spring up wherever none is held
_RIDGE_COST_DB = 0.1  # at most; it is usually 0.01
_FIRST_RADIUS, _RADII = 1.5, (0.7, 3.5)  # lobes; a line's radius is 1.55 at a growth of 1.3


class Optimum(NamedTuple):
    taper: Complexes
    verdict: Verdict
    levels_db: list[float]
    """The programme's level after each round."""
    cause: str | None
    """Why no weights can meet the demand."""


def obstacle(goal: Goal, on: Bools) -> str | None:
    """Why the problem is not convex, or not small enough."""
    settings = goal.spec.weights
    if any(bound.lower for bound in goal.bounds):
        return "a mask's lower_db makes the problem non-convex"
    if settings.vary == "amplitude-phase" and goal.antenna.phase_bits:
        return "phases in steps of control.phase_bits make the problem non-convex"
    if (count := _unknowns(goal, on).mixing.shape[1]) > cone.MOST_VARIABLES:
        return f"there are {count:,} unknowns, over the limit of {cone.MOST_VARIABLES:,}"
    return None


def _unknowns(goal: Goal, on: Bools) -> cone.Unknowns:
    settings, ids = goal.spec.weights, np.flatnonzero(on)
    pairs = (
        cone.symmetric_groups(goal, ids, "mirror")
        if settings.symmetric or cone.reversible(goal)
        else None
    )
    if settings.symmetric and pairs is None:
        raise InputError("weights.symmetric: the elements have no mirror symmetry")
    groups = np.arange(len(ids)) if pairs is None else pairs
    shape = goal.antenna.size, int(groups.max()) + 1
    mixing = sparse.csr_array((np.ones(len(ids), complex), (ids, groups)), shape)
    if settings.vary == "amplitude-phase":  # opposite elements have conjugate weights
        signs = (
            np.where(np.bincount(groups)[groups] > 1, -1j, 0)
            if pairs is not None
            else np.zeros(len(ids), complex)
        )
        first = np.unique(groups, return_index=True)[1]
        signs[first] = 1j if pairs is None else -signs[first]
        mixing = sparse.csr_array(
            sparse.hstack([mixing, sparse.csr_array((signs, (ids, groups)), shape)])
        )
    return cone.Unknowns(mixing, goal.antenna.leakage * ~on, settings.vary == "amplitude")


class _Search:
    def __init__(self, goal: Goal, on: Bools) -> None:
        self.goal, self.on, self.settings = goal, on, goal.spec.weights
        self.in_a_cut = goal.antenna.collinear or self.settings.cut_only
        self.programme = cone.Programme(goal, _unknowns(goal, on))
        self.radii: Floats = np.full(2, _FIRST_RADIUS)
        self.sectors = [
            sampling.sector_directions(goal, bound.sector, 24 if self.in_a_cut else 12)
            for bound in goal.bounds
        ]
        self.limits = [
            10 ** ((b.limit_db - b.margin_db - _NOTCH_MARGIN_DB) / 20) for b in goal.bounds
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
        for bound, limit in zip(goal.bounds, self.limits, strict=True):
            self.programme.add(
                sampling.sector_directions(goal, bound.sector, 4 if self.in_a_cut else 2), limit
            )

    def is_outside(self, towards: Floats) -> Bools:
        if width_deg := self.settings.main_beam_deg:
            return off_beam_deg(self.goal, towards) >= width_deg / 2 - 1e-9
        return np.hypot(*(sampling.lobes_from_beam(self.goal, towards) / self.radii).T) >= 1 - 1e-9

    def outside(self, towards: Floats) -> Floats:
        return towards[self.is_outside(towards)]

    def edge(self, count: int) -> Floats:
        """Of the main lobe's region."""
        goal, count = self.goal, 2 if self.in_a_cut else count
        if not self.settings.main_beam_deg:
            return cone.ring(goal, self.radii, count)
        return beam_edge(goal, count)

    def widen(self, pattern: Pattern) -> bool:
        """Move the region's edge so that the beam is as wide as allowed. False once it is."""
        goal, before = self.goal, self.radii
        growths = np.resize(np.divide(pattern.hpbw_deg(), goal.filled.hpbw_deg()), 2)
        if self.in_a_cut or goal.antenna.turn_rad:
            growths[:] = growths[0] if self.settings.cut_only else growths.max()
        # A beam's width grows as the root of the distance to its first null.
        change = np.clip((0.999 * goal.spec.thinning.max_beam_growth / growths) ** 2, 0.8, 1.4)
        self.radii = np.clip(before * change, *_RADII)
        if np.abs(self.radii / before - 1).max() < 0.002:
            self.radii = before
            return False
        self.programme.keep(
            self.is_outside(self.programme.towards) | (self.programme.limits != cone.SIDELOBE)
        )
        self.programme.add(self.edge(24), cone.SIDELOBE)
        return True

    def add_violations(self, verdict: Verdict, level: float) -> None:
        goal, pattern, programme = self.goal, verdict.pattern, self.programme

        def over(towards: Floats, limit: float) -> Floats:
            excess = np.sqrt(pattern.powers(towards) / pattern.beam_power) / (1.002 * limit)
            return cone.highest_apart(goal, towards, excess, self.amplitudes)

        highest = pattern.highest_sidelobe(0 if self.settings.cut_only else None)
        peaks = np.empty((0, 4)) if self.in_a_cut else cone.peaks_above(pattern, level)
        tops = np.vstack([peaks, self.outside(self.cut), self.edge(360), directions(*highest[1:])])
        programme.add(over(tops, level), cone.SIDELOBE)
        for bound, towards, limit in zip(goal.bounds, self.sectors, self.limits, strict=True):
            worst = directions(*pattern.sector_extreme(bound.sector)[1:])
            programme.add(np.vstack([_highest(pattern, towards, limit), over(worst, limit)]), limit)

    def add_margin(self) -> None:
        """The errors' part grows with the weights' unevenness, which the first margins ignore."""
        deep = (self.programme.limits != cone.SIDELOBE) & (self.programme.limits < 0.5)
        self.programme.limits[deep] *= 0.8
        self.limits = [0.8 * limit for limit in self.limits]


def _highest(pattern: Pattern, towards: Floats, limit: float) -> Floats:
    """Of a sector's samples, in their order: the tops that pass the limit."""
    levels = np.pad(np.sqrt(pattern.powers(towards) / pattern.beam_power), 1)
    tops = np.flatnonzero(
        (levels[1:-1] >= levels[:-2])
        & (levels[1:-1] >= levels[2:])
        & (levels[1:-1] > 1.002 * limit)
    )
    return towards[tops[np.argsort(-levels[tops + 1])[:100]]]


def _rank(verdict: Verdict) -> tuple[float, float]:
    return sum(f.excess_db for f in verdict.violations if f.subject != SIDELOBES), verdict.psll_db


def optimum(goal: Goal, on: Bools) -> Optimum:
    search, level, cause, levels_db = _Search(goal, on), 0.03, None, list[float]()
    widenings, programme = (
        0 if goal.spec.weights.main_beam_deg else _MOST_WIDENINGS,
        search.programme,
    )
    found: list[tuple[Verdict, Complexes]] = []
    for _ in range(_MOST_ROUNDS):
        solution = programme.solve(level, _RIDGE)
        if solution is None:
            if cause:
                break
            cause = "no weights meet the notches and the beamwidth together"
            programme.keep(programme.limits == cone.SIDELOBE)
            search.limits, widenings = [1e9] * len(search.limits), 0
            continue
        level, verdict = solution.level, judged(goal, on, solution.factors)
        levels_db.append(20 * math.log10(level))
        found.append((verdict, solution.factors))
        close = verdict.psll_db < levels_db[-1] + _CLOSE_ENOUGH_DB
        unmet = {violation.subject for violation in verdict.violations} - {SIDELOBES}
        if (
            not widenings
            and close
            and (
                cause
                or not unmet
                or (unmet == {CONFIDENCE} and verdict.risks.get(SIDELOBES, 0) > 0.04)
            )
        ):
            break
        if len(programme.limits) > _MANY_DIRECTIONS and len(levels_db) > 1:
            programme.let_go_of_clear_ones(verdict.pattern, level)
        search.add_violations(verdict, level)
        if widenings and not (widenings := (widenings - 1) * search.widen(verdict.pattern)):
            edges = sampling.beam_edges(goal)
            programme.add(edges.towards, 10 ** (edges.limit_db / 20))
        if unmet == {CONFIDENCE}:
            search.add_margin()
    verdict, taper = found[-1] if cause else min(found, key=lambda each: _rank(each[0]))
    floor_db = levels_db[-1] - _RIDGE_COST_DB
    if not cause and goal.psll_limit_db is not None and floor_db > goal.psll_limit_db:
        cause = f"with this main lobe, no weights have sidelobes below {floor_db:.1f} dB"
    return Optimum(taper, verdict, levels_db, None if verdict.acceptable else cause)
