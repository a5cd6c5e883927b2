"""The lowest sidelobes under limits, as a cone programme for Clarabel.

A pattern has far more directions than matter. So a few are held down, the pattern is measured,
and those that rise are added, until none does.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dtp.antenna import layout
from dtp.antenna.directions import direction_rows
from dtp.antenna.geometry import SUM
from dtp.antenna.pattern import Pattern
from dtp.antenna.views import by_view
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.model.goal import Goal
from dtp.search import sampling
from dtp.search.weighting.solver import ConeForm

MOST_VARIABLES = 2100
"""The time grows with their cube: so many take minutes."""
SIDELOBE = -1.0
"""This stands in place of a direction's limit, if it is held to the level that is minimised."""
_LOWEST_LEVEL = 1e-5  # below -100 dB, single precision shows
_CELL_LOBES = 0.4  # less than any sidelobe is wide
_WELL_CLEAR = 0.9  # of its limit: such a direction is let go, and comes back if it must


class Unknowns(NamedTuple):
    """The map from unknowns x to the elements' factors: `grouping @ x + fixed * top`, where `top`
    bounds every x."""

    grouping: sparse.csr_array
    fixed: Floats
    amplitudes: bool
    """Whether x lies between 0 and `top`. If not, x is within ±`top`."""
    counts: tuple[float, float] | None = None
    """The range for the sum of the factors, over `top`."""
    weakest_beam: float = 0.0
    """A lower limit on the beam over `top`, if one is known. A proof needs it to bound x."""


class Solution(NamedTuple):
    factors: Complexes | None
    """The factor on each element; None if the solver found none."""
    level: float
    """What they hold the sidelobe directions to."""
    proven_level: float
    """No factors within the limits do better. It is 0 with no certificate, and ∞ if none exist."""


def symmetric_groups(goal: Goal, ids: Ints, symmetry: layout.Symmetry) -> Ints | None:
    try:
        return layout.symmetry_groups(goal.geometry.own[ids], symmetry)
    except InputError:
        return None


def drive_fields(goal: Goal, on: Bools, directions: Floats, channel: int = SUM) -> Complexes:
    """Return the field of each element's steered drive with this set on, by direction, polarisation
    and element.

    For a given set, the whole field is linear in the drives, coupled or not.
    """
    antenna = goal.antenna
    if not (antenna.has_views or goal.feed.coupling):
        return goal.geometry.element_fields(goal.steering.drive, directions)
    fields = goal.geometry.element_fields(np.ones(antenna.size), directions)
    about = goal.excite(on)
    for rows, _, frequency_ratio in by_view(
        antenna, np.column_stack([directions, np.full(len(directions), channel)])
    ):
        if ports := antenna.view(about, channel, frequency_ratio).ports:
            fields[rows] = ports.by_drive(fields[rows])
        fields[rows] *= goal.steering.drive * antenna.view_factors(about, channel, frequency_ratio)
    return fields


def beam_strengths(goal: Goal, frequency_ratio: float = 1.0) -> Floats:
    """Return the size of each element's field towards the beam, at one frequency ratio."""
    directions = direction_rows(*goal.scan.squinted(frequency_ratio), frequency_ratio)
    return np.linalg.norm(goal.geometry.element_fields(goal.steering.drive, directions)[0], axis=0)


class Programme:
    def __init__(
        self, goal: Goal, on: Bools, unknowns: Unknowns, is_a_relaxation: bool = False
    ) -> None:
        """Set up the convex problem for a set.

        A relaxation counts levels against the elements in phase, which no beam exceeds.
        """
        self._goal = goal
        self._on = on
        self._unknowns = unknowns
        self._is_a_relaxation = is_a_relaxation
        count = unknowns.grouping.shape[1]
        if count > MOST_VARIABLES:
            raise InputError(
                f"the convex problem has {count:,} unknowns; the limit is {MOST_VARIABLES:,}"
            )
        self.directions = np.empty((0, 4))
        self.limits = np.empty(0)
        self._rows: Floats = np.empty((0, goal.geometry.components, count + 1))
        terms = drive_fields(goal, on, direction_rows(*goal.scan_uv))[0]
        along = strengths = beam_strengths(goal)
        self._unit = float(strengths.mean()) + 1e-30
        if not is_a_relaxation:
            total = terms.sum(axis=1)
            if np.abs(total).max() <= 1e-2 * strengths.sum():
                total = terms[:, 0]
            self._polarisation = total.conj() / np.linalg.norm(total)
            along = self._polarisation @ terms
        self._floors: Floats = np.empty((0, count + 1))
        self._beam = self._by_unknown(along[None])[0].real / self._unit

    def _by_unknown(self, terms: Complexes | Floats) -> Complexes:
        return np.column_stack([terms @ self._unknowns.grouping, terms @ self._unknowns.fixed])

    def add(self, directions: Floats, limits: Floats | float, channel: int = SUM) -> None:
        """Hold a channel's amplitude in these directions to `limits`, relative to the beam."""
        antenna = self._goal.antenna
        terms = drive_fields(self._goal, self._on, directions, channel)
        rows = self._by_unknown(terms.reshape(-1, antenna.size)) / self._unit
        parts = np.stack([rows.real, rows.imag], axis=1)
        parts = parts.reshape(len(directions), *self._rows.shape[1:])
        if len(antenna.geometry.frequency_ratios) > 1:
            frequency_ratios, which = np.unique(directions[:, 3], return_inverse=True)
            parts /= np.array(
                [self._beam_at(frequency_ratio) for frequency_ratio in frequency_ratios]
            )[which, None, None]
        self._rows = np.concatenate([self._rows, parts])
        self.directions = np.vstack([self.directions, directions])
        self.limits = np.append(self.limits, np.broadcast_to(limits, len(directions)))

    def hold_up(self, directions: Floats, limit: float) -> None:
        """Keep the field in these directions over `limit`. That is not convex, so this asks for
        more: that the part of it in phase with the beam is."""
        along = self._polarisation @ drive_fields(self._goal, self._on, directions)
        self._floors = np.vstack(
            [self._floors, self._by_unknown(along).real / (self._unit * limit)]
        )

    def let_go_of_all_but_sidelobes(self) -> None:
        self.keep(self.limits == SIDELOBE)
        self._floors = self._floors[:0]

    def _beam_at(self, frequency_ratio: float) -> float:
        """Return the beam's amplitude at a frequency over that at the centre, as each counts
        against its own."""
        goal = self._goal
        if self._is_a_relaxation:
            return float(
                (beam_strengths(goal, frequency_ratio) / (beam_strengths(goal) + 1e-30)).max()
            )
        squinted = direction_rows(*goal.scan.squinted(frequency_ratio), frequency_ratio)
        return math.sqrt(goal.filled.powers(squinted)[0] / goal.filled.beam_power)

    def keep(self, which: Bools) -> None:
        self._rows = self._rows[which]
        self.directions = self.directions[which]
        self.limits = self.limits[which]

    def let_go_of_clear_ones(self, pattern: Pattern, level: float) -> None:
        levels = np.sqrt(pattern.powers(self.directions) / pattern.beam_power)
        self.keep((levels > _WELL_CLEAR * level) | (self.limits != SIDELOBE))

    def _linear_limits(self, usual_level: float) -> tuple[Any, Floats]:
        """Return A and b of A y ≤ b: the range of x, the count, the floors and the lowest level."""
        unknowns = self._unknowns
        size = self._goal.antenna.size
        count = unknowns.grouping.shape[1]
        top_row = np.eye(1, count + 2, count)
        one = sparse.eye_array(count, count + 2)
        top = sparse.csr_array(top_row.repeat(count, 0))
        rows: list[Any] = [one - top, -one if unknowns.amplitudes else -one - top]
        if not (unknowns.counts or unknowns.fixed.any()):  # then nothing depends on `top`
            rows = [-one] * unknowns.amplitudes + [top[:1], -top[:1]]
        if unknowns.counts:
            sums = np.append(unknowns.grouping.sum(axis=0).real, [0, 0])
            for way, end in zip((-1, 1), unknowns.counts, strict=True):
                rows.append(sparse.csr_array(way * (sums - end * top_row) / size))
        rows.append(sparse.csr_array(np.pad(-self._floors / size, ((0, 0), (0, 1)))))
        matrix = sparse.vstack([*rows, sparse.csr_array(-np.eye(1, count + 2, count + 1))])
        ends = np.zeros(matrix.shape[0])
        ends[-1 - len(self._floors) :] = -1
        ends[-1] = -_LOWEST_LEVEL / usual_level
        return matrix, ends

    def _standard_form(self, usual_level: float) -> ConeForm:
        """Return the problem with the beam at 1 and a cone for each direction: |F| ≤ its limit or
        the level."""
        size = self._goal.antenna.size
        count = self._unknowns.grouping.shape[1]
        is_sidelobe = self.limits == SIDELOBE
        rows = self._rows[:, np.abs(self._rows).max(axis=(0, 2), initial=0) > 1e-4]  # real patterns
        row_scales = size * np.where(is_sidelobe, usual_level, self.limits)
        cones = np.zeros((len(rows), 1 + rows.shape[1], count + 2))
        cones[:, 1:, :-1] = -rows / row_scales[:, None, None]
        cones[is_sidelobe, 0, -1] = -1
        cone_ends = np.zeros(cones.shape[:2])
        cone_ends[:, 0] = ~is_sidelobe
        linear, linear_ends = self._linear_limits(usual_level)
        beam = np.append(self._beam / size, 0)
        return ConeForm(beam, sparse.csr_array(linear), linear_ends, cones, cone_ends)

    def solve(self, usual_level: float, ridge: float = 0.0) -> Solution:
        """Solve the problem. A `ridge` prefers even weights among equal ones.

        The unknowns are x, `top` and the level over `usual_level`, so that all are near 1.
        """
        unknowns = self._unknowns
        size = self._goal.antenna.size
        count = unknowns.grouping.shape[1]
        form = self._standard_form(usual_level)
        curvature = np.append(np.full(count, ridge / count), [0, 0])
        proven = 0.0
        if self._is_a_relaxation and unknowns.weakest_beam > 0:
            primal, dual = form.solve(curvature)
            proven = usual_level * form.certified(dual, size * self._unit / unknowns.weakest_beam)
            proven *= proven > 2 * _LOWEST_LEVEL  # that floor is ours, and not the array's
        else:
            primal = form.primal(curvature)
        if primal is None:
            return Solution(None, math.inf, proven)
        x = primal[:count]
        top = primal[count]
        level = primal[-1] * usual_level
        factors = unknowns.grouping @ (x.clip(0) if unknowns.amplitudes else x)
        largest = top if unknowns.fixed.any() else np.abs(factors).max()
        return Solution(factors / max(largest, 1e-30), max(float(level), _LOWEST_LEVEL), proven)


def highest_apart(
    goal: Goal, directions: Floats, excess: Floats, amplitudes: bool = True
) -> Floats:
    """Return the highest direction in each small cell, of those whose `excess` is over 1.

    With real `amplitudes`, cells on opposite sides of the beam may be as one.
    """
    order = np.flatnonzero(excess > 1)
    order = order[np.argsort(-excess[order])]
    cells = np.rint(sampling.lobes_from_beam(goal, directions[order]) / _CELL_LOBES).astype(
        np.int64
    )
    keys = cells[:, 0] * (1 << 24) + cells[:, 1]
    return directions[
        order[
            np.unique(
                np.abs(keys) if amplitudes and goal.antenna.mirrored else keys, return_index=True
            )[1]
        ]
    ]


def ring(goal: Goal, radii: Floats, count: int) -> Floats:
    """Return the visible part of an ellipse about the beam, with its radii in lobes."""
    turns = (
        np.arange(2 if goal.geometry.collinear else count)
        * 2
        * math.pi
        / (2 if goal.geometry.collinear else count)
    )
    offsets = np.column_stack([np.cos(turns), np.sin(turns)]) * radii * goal.geometry.lobes
    u, v = (goal.scan_uv + goal.geometry.from_own(offsets)).T
    frequency_ratio = goal.geometry.frequency_ratios[-1]
    return direction_rows(u / frequency_ratio, v / frequency_ratio, frequency_ratio)[
        np.hypot(u, v) <= frequency_ratio
    ]


def peaks_above(pattern: Pattern, level: float) -> Floats:
    """Return the sidelobes' tops, at each of the searched frequencies."""
    parts = [
        direction_rows(tops[:, 1], tops[:, 2], frequency_ratio)
        for index, frequency_ratio in enumerate(pattern.geometry.frequency_ratios)
        for tops in [pattern.high_sidelobes(20 * math.log10(level), index)]
    ]
    return np.vstack(parts)
