"""The directions in which a search samples the pattern, each with its role and its limit."""

import math
from typing import NamedTuple

import numpy as np

from dtp.antenna.directions import Sector, direction_rows
from dtp.antenna.geometry import SUM
from dtp.antenna.layout import Symmetry
from dtp.base.arrays import Bools, Floats, Ints
from dtp.model.goal import Goal
from dtp.model.verdict import NULL
from dtp.search.kernels.rows import cut_rows, sector_rows

# Roles. The first two are minimised; the rest have fixed limits.
OBJECTIVE, OBJECTIVE_V, SIDELOBE, UPPER, LOWER, BEAM_EDGE = range(6)

NEAREST_SIDELOBE = 0.75
"""In lobes from the beam: nearer than this, every array is still on its main lobe."""
_BETWEEN_SAMPLES_DB = 0.2  # the most that a peak rises over its nearest sample
_NARROW_BAND = 0.015  # of the centre frequency: across it, an element's pattern hardly changes
_HALF_POWER_DB = -3.018  # a little past half power


class Samples(NamedTuple):
    directions: Floats
    """Rows of u, v, w, the frequency ratio and, if any is in a difference channel, the channel."""
    role: Ints
    limit: Floats
    """Amplitude relative to the beam; 1 where the level is minimised."""

    def take(self, index: Ints | Bools) -> "Samples":
        return Samples(self.directions[index], self.role[index], self.limit[index])


class Group(NamedTuple):
    """Directions that share a role and a limit."""

    directions: Floats
    role: int
    limit_db: float = 0.0
    channel: int = SUM


def join(groups: list[Group]) -> Samples:
    counts = [len(group.directions) for group in groups]
    directions = np.concatenate([group.directions for group in groups])
    if any(channels := [group.channel for group in groups]):
        directions = np.column_stack([directions, np.repeat(channels, counts)])
    return Samples(
        directions,
        np.array([group.role for group in groups]).repeat(counts),
        np.array([10 ** (group.limit_db / 20) for group in groups]).repeat(counts),
    )


def lobes_from_beam(goal: Goal, directions: Floats) -> Floats:
    """Return offsets from the beam along the array's own axes, in lobes."""
    offsets = (
        goal.geometry.to_own(directions[:, :2] * directions[:, 3:4] - goal.scan_uv)
        / goal.geometry.lobes
    )
    return offsets * (1, not goal.geometry.collinear)


def in_sector(goal: Goal, sector: Sector, u: Floats, v: Floats, slack_lobes: float = 0.1) -> Bools:
    """Return which directions lie in a sector, or within `slack_lobes` of it."""
    slack_u, slack_v = slack_lobes * np.array(goal.geometry.resolution[:2])
    low, high = np.sin(np.radians(sector.elevations_deg))
    across = np.clip(v, low, high)
    left, right = (np.sqrt(1 - across**2) * math.sin(math.radians(az)) for az in sector.az_deg)
    inside = (u >= left - slack_u) & (u <= right + slack_u)
    return inside & (goal.geometry.linear | (np.abs(v - across) <= slack_v))


def sector_directions(goal: Goal, sector: Sector, per_lobe: float) -> Floats:
    row = np.array(goal.geometry.sector_row(sector))
    return sector_rows(row, goal.geometry.resolution, float(per_lobe))


def bound_groups(goal: Goal, per_lobe: float) -> list[Group]:
    """Return the groups of directions for the notches and masks."""
    return [
        Group(
            sector_directions(goal, sector, per_lobe),
            LOWER if lower else UPPER,
            limit_db - margin_db,
        )
        for _, sector, limit_db, lower, margin_db, *_ in goal.bounds
    ]


def beam_edges(goal: Goal) -> Group:
    """Return the directions in which the widest allowed beam would be at half power."""
    growth = goal.spec.thinning.max_beam_growth
    rows = []
    for axis, (below, above) in enumerate(goal.filled_half_power_offsets_deg()):
        for offset in (-below * growth, above * growth):
            az = math.radians(goal.scan.az_deg + offset * (1 - axis))
            el = math.radians(goal.scan.el_deg + offset * axis)
            if max(abs(az), abs(el)) < math.pi / 2:
                flat = math.cos(el)
                rows.append((flat * math.sin(az), math.sin(el), flat * math.cos(az), 1.0))
    return Group(np.array(rows).reshape(-1, 4), BEAM_EDGE, _HALF_POWER_DB)


def fixed_groups(goal: Goal, per_lobe: float) -> list[Group]:
    """Return the groups that have limits of their own: bounds, the beam's edges and difference
    channels."""
    groups = [*bound_groups(goal, per_lobe), beam_edges(goal)]
    limit_db = goal.spec.accept.difference_psll_db
    for channel in goal.geometry.channels[1:]:
        groups += [group for _, group in difference_bounds(goal, channel, per_lobe)]
        if limit_db is not None:
            directions = difference_sidelobes(
                goal, min(per_lobe, 8 if goal.geometry.collinear else 4)
            )
            aim_db = limit_db - goal.psll_margin_db - _BETWEEN_SAMPLES_DB
            groups.append(Group(directions, SIDELOBE, aim_db, channel))
    return groups


def difference_bounds(goal: Goal, channel: int, per_lobe: float) -> list[tuple[str, Group]]:
    """Return a difference channel's notches and null, each with the name of its limit."""
    notches = zip(goal.notches, bound_groups(goal, per_lobe), strict=False)
    named = [(bound.name, group._replace(channel=channel)) for bound, group in notches]
    if (null_db := goal.spec.accept.difference_null_db) is not None:
        frequency_ratios = sorted(set(goal.geometry.band))
        directions = np.vstack(
            [
                direction_rows(*goal.scan.squinted(frequency_ratio), frequency_ratio)
                for frequency_ratio in frequency_ratios
            ]
        )
        named.append((NULL, Group(directions, UPPER, null_db, channel)))
    return named


def difference_edge(goal: Goal) -> Floats:
    """Return directions round the ellipse beyond which a difference pattern is sidelobe."""
    geometry = goal.geometry
    parts = []
    count = 2 if geometry.collinear else 48
    turns = 2 * np.pi * np.arange(count) / count
    offsets = np.column_stack([np.cos(turns), np.sin(turns) * (count > 2)])
    for frequency_ratio in _searched_ratios(goal):
        u, v = (
            goal.scan_uv + geometry.from_own(offsets * geometry.difference_beam_uv)
        ).T / frequency_ratio
        parts.append(direction_rows(u, v, frequency_ratio)[np.hypot(u, v) <= 1])
    return np.vstack(parts)


def difference_sidelobes(goal: Goal, per_lobe: float) -> Floats:
    """Return a grid over a difference channel's sidelobe region, and along its inner edge."""
    geometry = goal.geometry
    directions = sidelobe_directions(goal, visible_directions(goal, per_lobe), "none", 0.0)
    offsets = lobes_from_beam(goal, directions) * geometry.lobes / geometry.difference_beam_uv
    return np.vstack([directions[np.hypot(*offsets.T) >= 1], difference_edge(goal)])


def _searched_ratios(goal: Goal) -> list[float]:
    """Return the frequency ratios at which sidelobes are sampled.

    The top of the band sees all that the rest does, but for the element's own change.
    """
    antenna = goal.antenna
    geometry = antenna.geometry
    low, high = geometry.frequency_ratios[0], geometry.frequency_ratios[-1]
    element_changes = geometry.element.kind and high - low > _NARROW_BAND
    if geometry.alike and not (element_changes or antenna.dispersive):
        return [high]
    return sorted({low, high})


def cut_directions(
    goal: Goal, axis: int, per_lobe: float, from_lobes: float = 0.0, distinct: bool = False
) -> Floats:
    """Return directions along an own axis through the beam.

    `distinct` leaves out a side that mirrors the other.
    """
    antenna = goal.antenna
    lobe = antenna.geometry.lobe_pair[axis]
    mirrored = distinct and antenna.mirrored
    along, across = antenna.geometry.to_own(goal.scan_uv).tolist()
    if (
        antenna.geometry.collinear and not antenna.geometry.linear
    ):  # all of space counts, and this cut sees most
        across = 0.0
    parts = [
        cut_rows(
            (along, across), axis, frequency_ratio, lobe / per_lobe, lobe * from_lobes, mirrored
        )
        for frequency_ratio in _searched_ratios(goal)
    ]
    return antenna.geometry.from_own(np.concatenate(parts))


def visible_directions(goal: Goal, per_lobe: float) -> Floats:
    """Return a grid about the beam that covers visible space, and its rim."""
    if goal.geometry.collinear:
        return cut_directions(goal, 0, per_lobe)
    steps = goal.geometry.lobes / per_lobe
    parts = []
    for frequency_ratio in _searched_ratios(goal):
        u, v = (
            centre
            + step
            * np.arange(-int((frequency_ratio + centre) / step), (frequency_ratio - centre) / step)
            for centre, step in zip(goal.geometry.to_own(goal.scan_uv), steps, strict=True)
        )
        rows, columns = np.nonzero(u[:, None] ** 2 + v**2 < frequency_ratio**2)
        around = 4 * math.ceil(math.pi / 2 / steps.min())
        turn = np.arange(around) * 2 * math.pi / around
        parts.append(
            direction_rows(u[rows] / frequency_ratio, v[columns] / frequency_ratio, frequency_ratio)
        )
        parts.append(direction_rows(np.cos(turn), np.sin(turn), frequency_ratio))
    return goal.geometry.from_own(np.concatenate(parts))


def ray_directions(goal: Goal, turn: float, lobes_out: Floats) -> Floats:
    """Return directions outwards from the beam, `turn` of a circle from the own axis.

    The rim repeats past it.
    """
    beam = np.array(goal.scan.uv)
    angle = 2 * math.pi * turn
    way = goal.geometry.from_own(goal.geometry.lobes * (math.cos(angle), math.sin(angle)))
    along = beam @ way
    speed = way @ way
    to_rim = (math.sqrt(along**2 + speed * max(1 - beam @ beam, 0)) - along) / speed
    return direction_rows(*(beam + np.minimum(lobes_out, to_rim)[:, None] * way).T)


def rays_to_the_widest_nulls(goal: Goal, samples_a_ray: int) -> Floats:
    """Return directions both ways along each own axis, as far as `max_null_growth` lets the first
    null lie."""
    if (growth := goal.spec.thinning.max_null_growth) is None:
        return np.empty((0, 4))
    return np.vstack(
        [
            ray_directions(goal, axis / 4 + side, np.linspace(0.5, growth * lobes, samples_a_ray))
            for axis, lobes in enumerate(goal.filled.null_lobes(1.0))
            for side in (0.0, 0.5)
        ]
    )


def keep_rising(levels: Floats, samples_a_ray: int) -> None:
    """Zero, in place, the levels that fall along their ray. The highest left is a sidelobe's."""
    rising = np.diff(levels, prepend=np.inf) > 1e-6
    rising[:, ::samples_a_ray] = False
    levels *= rising


def sidelobe_directions(
    goal: Goal, directions: Floats, symmetry: Symmetry, from_lobes: float
) -> Floats:
    """Return the directions without the main lobe's core, and without directions whose level
    another one repeats."""
    offsets = lobes_from_beam(goal, directions)
    keep = np.hypot(*offsets.T) >= from_lobes
    directions = directions[keep]
    offsets = offsets[keep]
    if not goal.antenna.mirrored:
        return directions
    keys = np.rint(offsets * 1024).astype(np.int64)
    keys = np.abs(keys) if symmetry == "quadrant" and not goal.geometry.turn_rad else keys
    return directions[np.unique(np.abs(keys[:, 0] * (1 << 24) + keys[:, 1]), return_index=True)[1]]


def objective_groups(
    goal: Goal, symmetry: Symmetry, per_lobe: float, from_lobes: float = NEAREST_SIDELOBE
) -> list[Group]:
    """Return the groups that the objective minimises, and any more for the sidelobe limit."""
    thinning = goal.spec.thinning
    groups = []

    def add(directions: Floats, role: int, limit_db: float = 0.0) -> None:
        groups.append(
            Group(sidelobe_directions(goal, directions, symmetry, from_lobes), role, limit_db)
        )

    if thinning.objective.startswith("planes"):
        for axis, role in enumerate((OBJECTIVE, OBJECTIVE_V)):
            add(cut_directions(goal, axis, max(per_lobe, 12)), role)
    elif thinning.sidelobe_region:
        add(sector_directions(goal, thinning.sidelobe_region.about(goal.scan), per_lobe), OBJECTIVE)
    elif thinning.pattern_objective == "psll":
        add(visible_directions(goal, per_lobe), OBJECTIVE)
        return groups
    if goal.psll_limit_db is not None:
        add(visible_directions(goal, per_lobe), SIDELOBE, goal.psll_limit_db - goal.psll_margin_db)
    return groups
