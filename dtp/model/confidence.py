"""Limits that hold despite errors: how likely a set is to meet them, and where to aim.

`dtp.antenna.kernels.risk` has the statistics.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from dtp.antenna.directions import Sector, angle_directions, directions
from dtp.antenna.kernels import fields, risk
from dtp.antenna.pattern import Extreme, power_db
from dtp.base.arrays import Floats
from dtp.model.verdict import CONFIDENCE, SIDELOBES, Bound, Fault, Verdict

if TYPE_CHECKING:
    from dtp.model.goal import Goal

_RADIANS_A_LOBE = 2 * math.pi / math.sqrt(12)  # the RMS phase slope of a uniform aperture
_NARROWEST_APERTURE = 0.7  # the RMS width of a thinned set, over the filled array's
_SIDELOBES_SHARE = 0.15  # of the risk: a little margin there buys a lot
_SIDELOBES_AT_THE_LIMIT = 4  # how many a search usually leaves there
_AT_THE_AIM = 0.5  # the share of a notch's sides that a search usually leaves at its aim
_MISSED = (1.5, 1.1)  # on a plane and a line, patches that go uncounted; from sampled errors
_SURE_TO_PASS = 0.999  # the rest of such a notch need not be counted
_LOWEST_AIM = 0.6  # in spreads: digging further gains almost nothing


def _allowed_risk(goal: "Goal") -> float:
    return -math.log(goal.antenna.hardware.tolerances.confidence)


def _sides_rad(goal: "Goal", sector: Sector) -> tuple[float, float]:
    """Across the band too."""
    (left, right), (low, high) = map(np.radians, (sector.az_deg, sector.elevations_deg))
    antenna, (bottom, top) = goal.antenna, goal.antenna.band

    def swept(first: float, last: float) -> float:
        return max(last * top, last * bottom) - min(first * top, first * bottom)

    along = swept(math.sin(left), math.sin(right)) * math.cos((low + high) / 2)
    across = swept(math.sin(low), math.sin(high))
    width, depth = (antenna.extent[:2] * _RADIANS_A_LOBE).tolist()
    return (
        (max(along * width, across * depth), 0.0)
        if antenna.collinear
        else (along * width, across * depth)
    )


def _gain_over_the_beam(goal: "Goal", sector: Sector) -> Floats:
    """The element's power at a sector's corners and middle."""
    if not goal.antenna.element.kind:
        return np.ones(1)
    az, el = (np.linspace(*ends, 3) for ends in (sector.az_deg, sector.elevations_deg))
    gains = goal.antenna.element_power(
        np.vstack([directions(*goal.scan_uv), angle_directions(az[:, None], el)])
    )
    return gains[1:] / max(gains[0], 1e-30)


def deepest_notch_db(goal: "Goal", sector: Sector | None = None) -> float:
    """What the errors alone leave, with a perfect null and the most elements on.

    With no sector, it is for a single direction in which the element is as strong as at the scan.
    """
    antenna, most = goal.antenna, goal.spec.active_range[1]
    sides, gain = (0.0, 0.0), 1.0
    if sector:
        sides, gain = _sides_rad(goal, sector), float(_gain_over_the_beam(goal, sector).mean())
    b, allowed = 2.0, 1 - antenna.hardware.tolerances.confidence
    for _ in range(6):
        patches = math.prod(
            1 + _NARROWEST_APERTURE * side * b / math.sqrt(2 * math.pi) for side in sides
        )
        b = math.sqrt(2 * math.log(patches / allowed))
    leaking = antenna.leakage * (antenna.size - most)
    return power_db(b * b * antenna.variance * gain / 2 / (most + 2 * leaking))


def deepest_db(goal: "Goal") -> float:
    """For the hardest of the demand's notches or, if it has none, for a single direction."""
    depths_db = [deepest_notch_db(goal, bound.sector) for bound in goal.notches]
    return max(depths_db or [deepest_notch_db(goal, None)])


def with_margins(goal: "Goal") -> tuple[float, list[Bound]]:
    """The margin for sidelobes, and the notches with theirs: a first guess for a search."""
    antenna, (fewest, most) = goal.antenna, goal.spec.active_range
    spread = math.sqrt(antenna.variance / 2 / (0.6 * fewest + 0.4 * most))
    allowed, psll_margin_db = _allowed_risk(goal), 0.0

    def margin_db(limit_db: float, unit: float, sides: tuple[float, ...], share: float) -> float:
        b = 10 ** (limit_db / 20) / max(unit, 1e-12)
        a = risk.highest_amplitude(b, sides[0], sides[1], share * allowed)
        return 20 * math.log10(b / max(a, min(_LOWEST_AIM, b)))

    share = 1.0
    if goal.psll_limit_db is not None:
        each = (_SIDELOBES_SHARE if goal.notches else 1) / _SIDELOBES_AT_THE_LIMIT
        psll_margin_db, share = (
            margin_db(goal.psll_limit_db, spread, (0.0, 0.0), each),
            1 - _SIDELOBES_SHARE,
        )
    notches = []
    for bound in goal.notches:
        unit = spread * math.sqrt(_gain_over_the_beam(goal, bound.sector).mean())
        sides = tuple(_AT_THE_AIM * side for side in _sides_rad(goal, bound.sector))
        margin = margin_db(bound.limit_db, unit, sides, share / len(goal.notches))
        notches.append(bound._replace(margin_db=margin))
    return psll_margin_db, notches


def judge(goal: "Goal", verdict: Verdict, sidelobe: Extreme | None, notches: list[Extreme]) -> None:
    """Add the confidence to a verdict with these levels, and a fault if it is too low."""
    antenna, pattern = goal.antenna, verdict.pattern
    weight_power, spread = risk.weight_spread(pattern.field)
    variance = antenna.variance / pattern.beam_power
    imbalance = antenna.hardware.tolerances.imbalance

    def at_the_highest(found: Extreme, limit_db: float) -> tuple[float, float]:
        """The chance that the highest point passes, and the spread there."""
        gain = fields.noise_gain(pattern.field, found.u, found.v, found.scale, imbalance)
        unit = math.sqrt(variance * gain / 2) + 1e-15
        level, limit = 10 ** (found.level_db / 20), 10 ** (limit_db / 20)
        return risk.passing(level / unit, limit / unit)[0], unit

    def add(name: str, exclusive: float, patches: float) -> None:
        """Of the expected `patches`, so many exclude each other. The rest come as if at random."""
        verdict.risks[name] = -math.log(max(1 - exclusive, 1e-9)) + max(patches - exclusive, 0.0)

    for bound, row, found in zip(goal.notches, goal.sectors, notches, strict=False):
        if (highest := at_the_highest(found, bound.limit_db)[0]) > _SURE_TO_PASS:
            add(bound.name, highest, highest)
            continue
        limit, lobes = 10 ** (bound.limit_db / 20), antenna.resolution
        patches = risk.sector_risk(
            pattern.field, row, limit, goal.scan_uv, lobes, imbalance, spread, antenna.variance
        )
        patches = highest + _MISSED[antenna.collinear] * max(patches - highest, 0.0)
        add(bound.name, max(highest, min(patches, 0.5)), patches)  # as on either side of a null
    if goal.psll_limit_db is not None and sidelobe:
        highest, unit = at_the_highest(sidelobe, goal.psll_limit_db)
        widest = max(unit, math.sqrt(variance * weight_power / 2))  # where the element is strongest
        limit, patches = 10 ** (goal.psll_limit_db / 20), 0.0
        floor = max(limit - risk.SAFE_SPREADS * widest, 0.2 * limit)
        if 10 ** (sidelobe.level_db / 20) > floor:
            for index, scale in enumerate(antenna.scales):
                peaks = pattern.high_sidelobes(20 * math.log10(floor), index)
                beam = float(pattern.powers(directions(*goal.scan.squinted(scale), scale))[0])
                relative, axes = antenna.variance / max(beam, 1e-30), 2 - antenna.collinear
                here = risk.peak_risk(pattern.field, peaks, limit, scale, imbalance, relative, axes)
                # On a flat array, every frequency sees the same sidelobes.
                patches = max(patches, here) if antenna.flat else patches + here / 2
        add(SIDELOBES, highest, patches)
    total, allowed = sum(verdict.risks.values()), _allowed_risk(goal)
    verdict.confidence = math.exp(-total)
    if total > allowed:
        wanted = antenna.hardware.tolerances.confidence
        problem = f"is {math.floor(verdict.confidence * 1e4) / 1e4:g}, below {wanted:g}"
        # Near the limit, each dB of margin divides the risk by about e.
        verdict.faults += (Fault(CONFIDENCE, problem, math.log(total / allowed) + 0.01),)
