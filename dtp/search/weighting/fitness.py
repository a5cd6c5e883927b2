"""The problem of amplitude and phase synthesis, with the fitness of Li et al."""

import math
from dataclasses import replace

import numpy as np

from dtp.antenna import layout
from dtp.antenna.directions import direction_rows
from dtp.antenna.pattern import power_db
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.model.goal import Goal
from dtp.model.verdict import SIDELOBES, Verdict, level_violations
from dtp.search import sampling
from dtp.search.weighting.cone import drive_fields

_MOST_STORED_VALUES = 1 << 26
_RAY_LOBES = np.arange(0.2, 4.01, 0.05)
_MARGIN_DB = 0.1  # the samples miss the very tops of peaks
_NO_LIMIT_DB = -100.0
_BEAM_WEIGHT = 30.0


def fitness(
    sidelobe_excess_db: Floats, null_excess_db: Floats, alpha: float, beta: float
) -> Floats:
    """Return α |MSLL - DSLL| + β |NULL - DNULL|, with each term counted only while it is above its
    aim."""
    return alpha * np.maximum(sidelobe_excess_db, 0) + beta * np.maximum(null_excess_db, 0)


def off_beam_deg(goal: Goal, directions: Floats) -> Floats:
    return np.degrees(
        np.arccos(np.clip(directions[:, :3] @ direction_rows(*goal.scan.uv)[0, :3], -1, 1))
    )


def sidelobe_grid(goal: Goal) -> Floats:
    if goal.geometry.collinear or goal.spec.weights.cut_only:
        return sampling.cut_directions(goal, 0, max(20, 500 * goal.geometry.lobes[0]))
    return sampling.visible_directions(goal, 8)


def beam_edge(goal: Goal, count: int) -> Floats:
    """Return directions at half of `main_beam_deg` from the beam: 2 in its cut, or so many around
    it."""
    half = math.radians(goal.spec.weights.main_beam_deg or 0) / 2
    beam = direction_rows(*goal.scan_uv)[0, :3]
    turn = goal.geometry.turn_rad if count == 2 else 0.0
    along = np.array([math.cos(turn), math.sin(turn), 0])
    along = along - beam * (along @ beam)
    along /= np.linalg.norm(along) + 1e-30
    turns = np.arange(count)[:, None] * 2 * math.pi / count
    rows = math.cos(half) * beam + math.sin(half) * (
        np.cos(turns) * along + np.sin(turns) * np.cross(beam, along)
    )
    return direction_rows(*rows[rows[:, 2] >= 0, :2].T)


def judged(goal: Goal, on: Bools, taper: Complexes) -> Verdict:
    """Measure a taper.

    `[weights]` may confine sidelobes to a cut, and count a beam's wide skirt among them.
    """
    settings = goal.spec.weights
    verdict = goal.check(on, taper=taper)
    if not (settings.cut_only or settings.main_beam_deg):
        return verdict
    pattern = verdict.pattern
    highest = pattern.highest_sidelobe(0 if settings.cut_only else None)
    if settings.main_beam_deg:
        directions = sidelobe_grid(goal)
        in_a_cut = goal.geometry.collinear or settings.cut_only
        outside = directions[off_beam_deg(goal, directions) >= settings.main_beam_deg / 2]
        powers = pattern.powers(np.vstack([outside, beam_edge(goal, 2 if in_a_cut else 360)]))
        highest = highest._replace(
            level_db=max(highest.level_db, power_db(powers.max(initial=0) / pattern.beam_power))
        )
    faults = [violation for violation in verdict.violations if violation.subject != SIDELOBES]
    if goal.psll_limit_db is not None:
        faults += level_violations(SIDELOBES, highest, goal.psll_limit_db, False)
    return replace(verdict, psll_db=highest.level_db, faults=tuple(faults))


class TaperProblem:
    """The problem of finding a taper.

    A point holds amplitudes in [0, 1], and then any phases, in turns from the steering phase.
    """

    def __init__(self, goal: Goal, on: Bools) -> None:
        self._goal = goal
        self._settings = goal.spec.weights
        self._ids = np.flatnonzero(on)
        self._groups = self._amplitude_groups()
        self._amplitudes = int(self._groups.max()) + 1
        phases = len(self._ids) * (self._settings.vary == "amplitude-phase")
        self.low = np.concatenate([np.zeros(self._amplitudes), np.full(phases, -0.5)])
        self.high = self.low + 1
        self._samples = self._sampled()
        geometry = goal.geometry
        directions = self._samples.directions
        if len(directions) * len(self._ids) * geometry.components > _MOST_STORED_VALUES:
            raise InputError(
                f"weights: {len(self._ids)} elements in {len(directions):,} directions are over "
                f"the limit of {_MOST_STORED_VALUES:,} stored values; set weights.cut_only = true"
            )
        directions = np.vstack([directions, direction_rows(*goal.scan.uv)])
        fields = drive_fields(goal, on, directions)[:, :, self._ids]
        self._fields = fields.transpose(1, 2, 0).copy()

    def _amplitude_groups(self) -> Ints:
        wanted = self._settings.symmetric
        if wanted or (wanted is None and self._settings.vary == "amplitude"):
            try:
                return layout.symmetry_groups(self._goal.antenna.positions[self._ids], "mirror")
            except InputError:
                if wanted:
                    raise InputError(
                        "weights.symmetric: the elements have no mirror symmetry"
                    ) from None
        return np.arange(len(self._ids))

    def _sampled(self) -> sampling.Samples:
        """Sample rays through the main lobe first, then plain sidelobes, notches and the beam's
        edges."""
        goal = self._goal
        width_deg = self._settings.main_beam_deg
        in_a_cut = goal.geometry.collinear or self._settings.cut_only
        turns = np.arange(2 if in_a_cut else 48) / (2 if in_a_cut else 48)
        rays = np.vstack([sampling.ray_directions(goal, turn, _RAY_LOBES) for turn in turns])
        self._on_rays = len(rays)
        rest = sidelobe_grid(goal)
        far = np.hypot(*sampling.lobes_from_beam(goal, rest).T) > _RAY_LOBES[-1]
        if width_deg:
            far |= off_beam_deg(goal, rest) >= width_deg / 2
        limit_db = _NO_LIMIT_DB if goal.psll_limit_db is None else goal.psll_limit_db
        parts = [sampling.Group(np.vstack([rays, rest[far]]), sampling.SIDELOBE, limit_db)]
        parts += sampling.bound_groups(goal, 16)
        return sampling.join(parts if width_deg else [*parts, sampling.beam_edges(goal)])

    def _weights(self, points: Floats) -> Complexes:
        amplitudes = points[:, self._groups]
        turns = points[:, self._amplitudes :]
        if bits := self._goal.antenna.phase_bits:
            turns = np.rint(turns * 2**bits) / 2**bits
        return amplitudes * (np.exp(2j * math.pi * turns) if turns.size else 1 + 0j)

    def taper(self, point: Floats) -> Complexes:
        """Return a weight for every element, the largest of size 1, on top of the steering."""
        taper = np.zeros(self._goal.antenna.size, complex)
        taper[self._ids] = self._weights(point[None])[0]
        taper /= max(np.abs(taper).max(), 1e-30)
        return taper

    def costs(self, points: Floats) -> Floats:
        levels = np.linalg.norm(self._weights(points).astype(np.complex64) @ self._fields, axis=0)
        levels = levels[:, :-1] / np.maximum(levels[:, -1:], 1e-20)
        sampling.keep_rising(levels[:, : self._on_rays], len(_RAY_LOBES))
        role = self._samples.role
        ratio = np.maximum(levels, 1e-15) / self._samples.limit
        ratio[:, role == sampling.LOWER] **= -1

        def excess_db(*wanted: int) -> Floats:
            return 20 * np.log10(ratio[:, np.isin(role, wanted)].max(axis=1, initial=1e-15))

        sidelobes_db = excess_db(sampling.SIDELOBE)
        nulls_db = excess_db(sampling.UPPER, sampling.LOWER)
        alpha = self._settings.alpha
        beta = self._settings.beta
        cost = fitness(sidelobes_db + _MARGIN_DB, nulls_db + _MARGIN_DB, alpha, beta)
        return cost + _BEAM_WEIGHT * np.maximum(excess_db(sampling.BEAM_EDGE), 0)
