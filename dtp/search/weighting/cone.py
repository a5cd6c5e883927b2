"""The lowest sidelobes under limits, as a cone programme for Clarabel.

A pattern has far more directions than matter. So a few are held down, the pattern is measured,
and those that rise are added, until none does.
"""

import math
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from dtp.antenna import geometry
from dtp.antenna.directions import directions
from dtp.antenna.element import EMBEDDED
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import DtpError, InputError
from dtp.model.goal import Goal
from dtp.search import sampling

MOST_VARIABLES = 2100
"""The time grows with their cube: so many take minutes."""
SIDELOBE = -1.0
"""In place of a direction's limit: it is held to the level that is minimised."""
_LOWEST_LEVEL = 1e-5  # below -100 dB, single precision shows
_CELL_LOBES = 0.4  # less than any sidelobe is wide
_WELL_CLEAR = 0.9  # of its limit: such a direction is let go, and comes back if it must


class Unknowns(NamedTuple):
    """The elements' factors are `mixing @ x + fixed * top`, where `top` bounds every x."""

    mixing: sparse.csr_array
    fixed: Floats
    amplitudes: bool
    """Whether x lies between 0 and `top`. If not, x is within ±`top`."""
    counts: tuple[float, float] | None = None
    """For the sum of the factors, over `top`."""


class Solution(NamedTuple):
    factors: Complexes
    level: float
    """No factors hold these directions any lower."""


def symmetric_groups(goal: Goal, ids: Ints, symmetry: geometry.Symmetry) -> Ints | None:
    try:
        return geometry.symmetry_groups(goal.antenna.own[ids], symmetry)
    except InputError:
        return None


def reversible(goal: Goal) -> bool:
    """Whether turning the weights about the centre leaves every level as it is.

    The problem is convex, so the mean of the two is then as good: symmetry costs nothing.
    """
    antenna = goal.antenna
    alike = antenna.element.kind != EMBEDDED and antenna.hardware.calibration is None
    return alike and antenna.flat and antenna.phase_bits is None


class Programme:
    def __init__(self, goal: Goal, unknowns: Unknowns, beam: Floats | None = None) -> None:
        """`beam` is each element's part in the level that all others count against."""
        self._goal, self._unknowns = goal, unknowns
        count = unknowns.mixing.shape[1]
        if count > MOST_VARIABLES:
            raise InputError(
                f"the convex problem has {count:,} unknowns; the limit is {MOST_VARIABLES:,}"
            )
        self.towards, self.limits = np.empty((0, 4)), np.empty(0)
        self._rows: Floats = np.empty((0, goal.antenna.components, count + 1))
        terms = goal.antenna.element_fields(goal.steering, directions(*goal.scan_uv))[0]
        self._unit = float(np.linalg.norm(np.abs(terms), axis=0).mean()) + 1e-30
        total = (
            terms.sum(axis=1)
            if np.abs(terms.sum(axis=1)).max() > 1e-2 * self._unit * terms.shape[1]
            else terms[:, 0]
        )
        along = total.conj() @ terms / np.linalg.norm(total) if beam is None else beam
        self._beam = self._by_unknown(along[None])[0].real / self._unit

    def _by_unknown(self, terms: Complexes | Floats) -> Complexes:
        return np.column_stack([terms @ self._unknowns.mixing, terms @ self._unknowns.fixed])

    def add(self, towards: Floats, limits: Floats | float) -> None:
        goal, antenna = self._goal, self._goal.antenna
        terms = antenna.element_fields(goal.steering, towards)
        rows = self._by_unknown(terms.reshape(-1, antenna.size)) / self._unit
        parts = np.stack([rows.real, rows.imag], axis=1).reshape(
            len(towards), *self._rows.shape[1:]
        )
        if len(antenna.scales) > 1:  # each frequency counts against its own beam
            u, v = np.reshape([goal.scan.squinted(scale) for scale in towards[:, 3]], (-1, 2)).T
            parts *= np.sqrt(
                goal.filled.beam_power / goal.filled.powers(directions(u, v, towards[:, 3]))
            )[:, None, None]
        self._rows = np.concatenate([self._rows, parts])
        self.towards = np.vstack([self.towards, towards])
        self.limits = np.append(self.limits, np.broadcast_to(limits, len(towards)))

    def keep(self, which: Bools) -> None:
        self._rows, self.towards, self.limits = (
            self._rows[which],
            self.towards[which],
            self.limits[which],
        )

    def let_go_of_clear_ones(self, pattern: Pattern, level: float) -> None:
        levels = np.sqrt(pattern.powers(self.towards) / pattern.beam_power)
        self.keep((levels > _WELL_CLEAR * level) | (self.limits != SIDELOBE))

    def solve(self, usual_level: float, ridge: float = 0.0) -> Solution | None:
        """None if the limits cannot be met. A `ridge` prefers even weights among equal ones.

        The unknowns are x, `top` and the level over `usual_level`, so that all are near 1.
        """
        unknowns, size = self._unknowns, self._goal.antenna.size
        count, free = unknowns.mixing.shape[1], self.limits == SIDELOBE
        rows = self._rows[:, np.abs(self._rows).max(axis=(0, 2), initial=0) > 1e-4]  # real patterns
        scales = size * np.where(free, usual_level, self.limits)
        cones = np.zeros((len(rows), 1 + rows.shape[1], count + 2))
        cones[:, 1:, :-1], cones[free, 0, -1] = -rows / scales[:, None, None], -1
        one, top = (
            sparse.eye_array(count, count + 2),
            sparse.csr_array(np.eye(1, count + 2, count).repeat(count, 0)),
        )
        signs: list[Any] = [one - top, -one if unknowns.amplitudes else -one - top]
        if not (unknowns.counts or unknowns.fixed.any()):  # then nothing depends on `top`
            signs = [-one] * unknowns.amplitudes + [top[:1], -top[:1]]
        if unknowns.counts:
            sums = np.append(unknowns.mixing.sum(axis=0).real, [0, 0]) / size
            signs += [
                sparse.csr_array([way * (sums - end / size * np.eye(1, count + 2, count)[0])])
                for way, end in zip((-1, 1), unknowns.counts, strict=True)
            ]
        linear = sparse.vstack([*signs, sparse.csr_array(-np.eye(1, count + 2, count + 1))])
        matrix = sparse.vstack(
            [
                sparse.csr_array([np.append(self._beam / size, 0)]),
                linear,
                sparse.csr_array(cones.reshape(-1, count + 2)),
            ]
        )
        ends = np.zeros(matrix.shape[0])
        ends[0], ends[linear.shape[0]] = 1, -_LOWEST_LEVEL / usual_level
        ends[1 + linear.shape[0] :: cones.shape[1]] = ~free
        kinds = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(linear.shape[0])]
        kinds += [clarabel.SecondOrderConeT(cones.shape[1])] * len(cones)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method = False, "faer"
        settings.tol_gap_rel = settings.tol_gap_abs = 1e-4
        settings.tol_feas, settings.iterative_refinement_enable = 1e-5, False
        curvature = sparse.diags_array(np.append(np.full(count, ridge / count), [0, 0]))
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(curvature),
            np.eye(1, count + 2, count + 1)[0],
            sparse.csc_matrix(matrix),
            ends,
            kinds,
            settings,
        ).solve()
        if "PrimalInfeasible" in str(found.status):
            return None
        x = np.array(found.x)
        if not np.isfinite(x).all():
            raise DtpError(f"the cone solver failed: {found.status}")
        factors = unknowns.mixing @ (x[:count].clip(0) if unknowns.amplitudes else x[:count])
        largest = x[count] if unknowns.fixed.any() else np.abs(factors).max()
        level = x[-1] if ridge else min(found.obj_val_dual, x[-1])
        return Solution(
            factors / max(largest, 1e-30), max(float(level * usual_level), _LOWEST_LEVEL)
        )


def highest_apart(goal: Goal, towards: Floats, excess: Floats, amplitudes: bool = True) -> Floats:
    """Of the directions whose `excess` is over 1, the highest in each small cell.

    With real `amplitudes`, cells on opposite sides of the beam may be as one.
    """
    order = np.flatnonzero(excess > 1)
    order = order[np.argsort(-excess[order])]
    cells = np.rint(sampling.lobes_from_beam(goal, towards[order]) / _CELL_LOBES).astype(np.int64)
    keys = cells[:, 0] * (1 << 24) + cells[:, 1]
    return towards[
        order[
            np.unique(
                np.abs(keys) if amplitudes and goal.antenna.mirrored else keys, return_index=True
            )[1]
        ]
    ]


def ring(goal: Goal, radii: Floats, count: int) -> Floats:
    """The visible part of an ellipse about the beam, with its radii in lobes."""
    turns = (
        np.arange(2 if goal.antenna.collinear else count)
        * 2
        * math.pi
        / (2 if goal.antenna.collinear else count)
    )
    offsets = np.column_stack([np.cos(turns), np.sin(turns)]) * radii * goal.antenna.lobes
    u, v = (goal.scan_uv + goal.antenna.from_own(offsets)).T
    scale = goal.antenna.scales[-1]
    return directions(u / scale, v / scale, scale)[np.hypot(u, v) <= scale]


def peaks_above(pattern: Pattern, level: float) -> Floats:
    """The sidelobes' tops, at each of the antenna's scales."""
    parts = [
        directions(tops[:, 1], tops[:, 2], scale)
        for index, scale in enumerate(pattern.antenna.scales)
        for tops in [pattern.high_sidelobes(20 * math.log10(level), index)]
    ]
    return np.vstack(parts)
