"""The directions in which a search watches the pattern, each with its role and its limit."""

import math
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import angle_directions, directions
from dtp.antenna.geometry import Symmetry
from dtp.antenna.sector_kernels import sector_counts
from dtp.arrays import Bools, Floats, Ints
from dtp.demand import Sector
from dtp.goal import Bound, Goal

# Roles. The first two are minimised; the rest have fixed limits.
OBJECTIVE, OBJECTIVE_V, SIDELOBE, UPPER, LOWER, BEAM_EDGE = range(6)

NEAREST_SIDELOBE = 0.75
"""In lobes from the beam: nearer than this, every array is still on its main lobe."""
_HALF_POWER = 0.7065


class Samples(NamedTuple):
    towards: Floats
    """Rows of u, v, w and frequency scale."""
    role: Ints
    limit: Floats
    """Amplitude relative to the beam; 1 where the level is minimised."""

    def take(self, index: Ints | Bools) -> "Samples":
        return Samples(self.towards[index], self.role[index], self.limit[index])


def uniform(towards: Floats, role: int, limit_db: float = 0.0) -> Samples:
    count = len(towards)
    return Samples(towards, np.full(count, role), np.full(count, 10 ** (limit_db / 20)))


def join(parts: list[Samples]) -> Samples:
    return Samples(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def lobes_from_beam(goal: Goal, towards: Floats) -> Floats:
    """Offsets along u and v from the beam, in lobes."""
    offsets = (towards[:, :2] * towards[:, 3:] - goal.scan.uv) / goal.antenna.lobes
    return offsets * (1, not goal.antenna.linear)


def in_sector(goal: Goal, sector: Sector, u: Floats, v: Floats, slack_lobes: float = 0.1) -> Bools:
    """Which directions lie in a sector, or within `slack_lobes` of it."""
    slack_u, slack_v = slack_lobes * goal.antenna.lobes
    low, high = np.sin(np.radians(sector.elevations_deg))
    across = np.clip(v, low, high)
    left, right = (np.sqrt(1 - across**2) * math.sin(math.radians(az)) for az in sector.az_deg)
    inside = (u >= left - slack_u) & (u <= right + slack_u)
    return inside & (goal.antenna.linear | (np.abs(v - across) <= slack_v))


def bound_samples(goal: Goal, bound: Bound, per_lobe: float) -> Samples:
    row = np.array(goal.antenna.sector_row(bound.sector))
    box, counts = row[:6].reshape(3, 2), sector_counts(row, goal.antenna.lobe_pair, float(per_lobe))
    az, el, scale = (
        np.linspace(ends[0], ends[1], count) if count > 1 else ends[:1]
        for ends, count in zip(box, counts, strict=True)
    )
    towards = angle_directions(np.degrees(az)[:, None, None], np.degrees(el)[:, None], scale)
    return uniform(towards, LOWER if bound.lower else UPPER, bound.limit_db)


def beam_edge_samples(goal: Goal) -> Samples:
    """Where the widest allowed beam would be at half power."""
    growth, az, el = goal.spec.thinning.max_beam_growth, goal.scan.az_deg, goal.scan.el_deg
    points = []
    for axis, (below, above) in enumerate(goal.filled.half_power_offsets_deg()):
        for offset in (-below * growth, above * growth):
            points.append((az, el + offset) if axis else (az + offset, el))
    angles = np.array(points)
    angles = angles[np.abs(angles).max(axis=1) < 90]
    towards = angle_directions(angles[:, 0], angles[:, 1])
    return uniform(towards, BEAM_EDGE, 20 * math.log10(_HALF_POWER))


def fixed_samples(goal: Goal, per_lobe: float) -> Samples:
    """Notches, masks and the beam's edges."""
    bounds = [bound_samples(goal, bound, per_lobe) for bound in goal.bounds]
    return join([*bounds, beam_edge_samples(goal)])


def _search_scales(goal: Goal) -> list[float]:
    """The top of the band sees all that the rest does, but for the element's own change."""
    antenna = goal.antenna
    if antenna.flat and len(antenna.element.scales) == 1 and not antenna.element.kind:
        return antenna.scales[-1:]
    return sorted({antenna.scales[0], antenna.scales[-1]})


def cut_directions(goal: Goal, axis: int, per_lobe: float) -> Floats:
    """Along u or v through the beam, from rim to rim."""
    parts = []
    for scale in _search_scales(goal):
        along, across = goal.scan.uv[axis], goal.scan.uv[1 - axis]
        rim, step = math.sqrt(max(scale**2 - across**2, 0)), goal.antenna.lobes[axis] / per_lobe
        steps = np.arange(math.ceil((-rim - along) / step), math.floor((rim - along) / step) + 1)
        values = np.concatenate([[-rim], along + steps * step, [rim]]) / scale
        pair = (across / scale, values) if axis else (values, across / scale)
        parts.append(directions(pair[0], pair[1], scale))
    return np.concatenate(parts)


def visible_directions(goal: Goal, per_lobe: float) -> Floats:
    """A grid about the beam that covers visible space, and its rim."""
    if goal.antenna.linear:
        return cut_directions(goal, 0, per_lobe)
    steps = goal.antenna.lobes / per_lobe
    parts = []
    for scale in _search_scales(goal):
        u, v = (
            centre + step * np.arange(-int((scale + centre) / step), (scale - centre) / step)
            for centre, step in zip(goal.scan.uv, steps, strict=True)
        )
        rows, columns = np.nonzero(u[:, None] ** 2 + v**2 < scale**2)
        around = 4 * math.ceil(math.pi / 2 / steps.min())
        turn = np.arange(around) * 2 * math.pi / around
        parts.append(directions(u[rows] / scale, v[columns] / scale, scale))
        parts.append(directions(np.cos(turn), np.sin(turn), scale))
    return np.concatenate(parts)


def ray_directions(goal: Goal, turn: float, lobes_out: Floats) -> Floats:
    """Outwards from the beam, `turn` of a circle from the u axis. Past the rim, the rim repeats."""
    beam = np.array(goal.scan.uv)
    way = goal.antenna.lobes * (math.cos(2 * math.pi * turn), math.sin(2 * math.pi * turn))
    along, speed = beam @ way, way @ way
    to_rim = (math.sqrt(along**2 + speed * max(1 - beam @ beam, 0)) - along) / speed
    return directions(*(beam + np.minimum(lobes_out, to_rim)[:, None] * way).T)


def keep_rising(levels: Floats, samples_a_ray: int) -> None:
    """Zero, in place, the levels that fall along their ray. The highest left is a sidelobe's."""
    rising = np.diff(levels, prepend=np.inf) > 1e-6
    rising[:, ::samples_a_ray] = False
    levels *= rising


def sidelobe_directions(goal: Goal, towards: Floats, symmetry: Symmetry) -> Floats:
    """Without the main lobe's core, and without directions whose level another one repeats."""
    offsets = lobes_from_beam(goal, towards)
    keep = np.hypot(*offsets.T) >= NEAREST_SIDELOBE
    towards, offsets = towards[keep], offsets[keep]
    if not goal.antenna.shifts_with_scan:
        return towards
    keys = np.rint(offsets * 1024).astype(np.int64)
    keys = np.abs(keys) if symmetry == "quadrant" else keys
    return towards[np.unique(np.abs(keys[:, 0] * (1 << 24) + keys[:, 1]), return_index=True)[1]]


def objective_samples(goal: Goal, symmetry: Symmetry, per_lobe: float) -> Samples:
    """What the spec's objective minimises, and the sidelobe limit where that is not the same."""
    thinning = goal.spec.thinning

    def distinct(towards: Floats, role: int, limit_db: float = 0.0) -> Samples:
        return uniform(sidelobe_directions(goal, towards, symmetry), role, limit_db)

    parts = [uniform(np.empty((0, 4)), OBJECTIVE)]
    if thinning.objective.startswith("planes"):
        for axis, role in enumerate((OBJECTIVE, OBJECTIVE_V)):
            parts.append(distinct(cut_directions(goal, axis, max(per_lobe, 12)), role))
    elif thinning.sidelobe_region:
        region = Bound("", thinning.sidelobe_region.about(goal.scan), 0.0)
        parts.append(distinct(bound_samples(goal, region, per_lobe).towards, OBJECTIVE))
    elif thinning.objective == "psll":
        return distinct(visible_directions(goal, per_lobe), OBJECTIVE)
    if goal.psll_limit_db is not None:
        parts.append(distinct(visible_directions(goal, per_lobe), SIDELOBE, goal.psll_limit_db))
    return join(parts)
