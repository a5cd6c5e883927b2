"""Limits that hold despite errors: how likely a set is to meet them, and where to aim.

`dtp.antenna.kernels.risk` has the statistics.
"""

import math
from itertools import islice

import numpy as np

from dtp.antenna.directions import Sector, direction_rows
from dtp.antenna.geometry import SUM
from dtp.antenna.kernels import fields, risk
from dtp.antenna.pattern import Extreme, power_db
from dtp.antenna.views import Levels, View
from dtp.base.arrays import Floats
from dtp.model.limits import Limits
from dtp.model.verdict import CONFIDENCE, NULL, SIDELOBES, Bound, Verdict, Violation, limit_key

_RADIANS_A_LOBE = 2 * math.pi / math.sqrt(12)  # the RMS phase slope of a uniform aperture
_NARROWEST_APERTURE = 0.7  # the RMS width of a thinned set, over the filled array's
_SIDELOBES_FRACTION = 0.15  # of the risk: a little margin there buys a lot
_SIDELOBES_AT_THE_LIMIT = 4  # how many a search usually leaves there
_AT_THE_AIM = 0.65  # the fraction of a notch's sides that a search usually leaves at its aim
_MISSED = (1.5, 1.1)  # on a plane and a line, patches that go uncounted; from sampled errors
_SURE_TO_PASS = 0.999  # the rest of such a notch need not be counted
_HEAVY_TAILS = 4.0  # see `_effective_variance`; more is more cautious where errors are large
_COUPLED_PEAKS = 8  # the highest, which hold most of the risk
_LOWEST_AIM = 0.6  # in standard deviations: going deeper gains almost nothing


def _allowed_risk(goal: Limits) -> float:
    return -math.log(goal.feed.hardware.tolerances.confidence)


def _sides_rad(goal: Limits, sector: Sector) -> tuple[float, float]:
    """Return the two sides of a sector in radians of phase, across the band too."""
    left, right, low, high = map(math.radians, sector.edges_deg)
    bottom, top = goal.geometry.band

    def swept(first: float, last: float) -> float:
        return max(last * top, last * bottom) - min(first * top, first * bottom)

    along = swept(math.sin(left), math.sin(right))
    along *= 1 if sector.is_uv else math.cos((low + high) / 2)
    across = swept(math.sin(low), math.sin(high))
    width, depth = (goal.geometry.extent[:2] * _RADIANS_A_LOBE).tolist()
    return (
        (max(along * width, across * depth), 0.0)
        if goal.geometry.collinear
        else (along * width, across * depth)
    )


def _gain_over_the_beam(goal: Limits, sector: Sector) -> Floats:
    """Return the element's power at a sector's corners and middle."""
    if not goal.geometry.element.kind:
        return np.ones(1)
    directions = np.concatenate([direction_rows(*goal.scan_uv), sector.outline()])
    gains = goal.geometry.element_power(directions)
    return gains[1:] / max(gains[0], 1e-30)


def deepest_notch_db(goal: Limits, sector: Sector | None = None) -> float:
    """Return the level in dB that the errors alone leave, with a perfect null and the most elements
    on.

    With no sector, it is for a single direction in which the element is as strong as at the scan.
    """
    most = goal.spec.active_range[1]
    sides = (0.0, 0.0)
    gain = 1.0
    if sector:
        sides = _sides_rad(goal, sector)
        gain = float(_gain_over_the_beam(goal, sector).mean())
    b = 2.0
    allowed = 1 - goal.feed.hardware.tolerances.confidence
    for _ in range(6):
        patches = math.prod(
            1 + _NARROWEST_APERTURE * side * b / math.sqrt(2 * math.pi) for side in sides
        )
        b = math.sqrt(2 * math.log(patches / allowed))
    leaking = goal.feed.leakage * (goal.geometry.size - most)
    return power_db(b * b * goal.feed.variance * gain / 2 / (most + 2 * leaking))


def deepest_db(goal: Limits) -> float:
    """Return the deepest level that the errors allow, for the hardest of the demand's notches or,
    if it has none, for a single direction."""
    depths_db = [deepest_notch_db(goal, bound.sector) for bound in goal.own_notches]
    return max(depths_db or [deepest_notch_db(goal, None)])


def _effective_variance(goal: Limits) -> float:
    """Return the variance of an element's relative error, raised where the normal model is too
    kind.

    Large errors make the beam itself vary, have heavy tails, and dent the main lobe's flank so
    that it counts as sidelobe. Each of these grows with σ² / √N for N elements.
    """
    variance = goal.feed.variance
    return variance * (1 + _HEAVY_TAILS * math.sqrt(variance / goal.spec.active_range[0]))


def with_margins(goal: Limits) -> tuple[float, list[Bound]]:
    """Return the margin for sidelobes, and the notches with theirs: a first guess for a search."""
    fewest, most = goal.spec.active_range
    deviation = math.sqrt(_effective_variance(goal) / 2 / (0.6 * fewest + 0.4 * most))
    allowed = _allowed_risk(goal) / len(goal.geometry.channels)

    def margin_db(limit_db: float, unit: float, sides: tuple[float, ...], fraction: float) -> float:
        b = 10 ** (limit_db / 20) / max(unit, 1e-12)
        a = risk.highest_amplitude(b, sides[0], sides[1], fraction * allowed)
        return 20 * math.log10(b / max(a, min(_LOWEST_AIM, b)))

    psll_margin_db = 0.0
    notches_fraction = 1.0
    if goal.psll_limit_db is not None:
        each = (_SIDELOBES_FRACTION if goal.notches else 1) / _SIDELOBES_AT_THE_LIMIT
        psll_margin_db = margin_db(goal.psll_limit_db, deviation, (0.0, 0.0), each)
        notches_fraction -= _SIDELOBES_FRACTION
    notches = []
    for bound in goal.notches:
        unit = deviation * math.sqrt(_gain_over_the_beam(goal, bound.sector).mean())
        sides = tuple(_AT_THE_AIM * side for side in _sides_rad(goal, bound.sector))
        margin = margin_db(bound.limit_db, unit, sides, notches_fraction / len(goal.notches))
        notches.append(bound._replace(margin_db=margin))
    return psll_margin_db, notches


class _Risks:
    """The risk of each limit in one view. A risk r means a chance exp(-r) that the limit holds."""

    def __init__(self, goal: Limits, view: View, levels: Levels) -> None:
        self._goal = goal
        self._view = view
        self._field = view.pattern.field
        self._variance = _effective_variance(goal)
        self._is_coupled = view.excitation.ports is not None
        self._imbalance = goal.feed.hardware.tolerances.imbalance
        self._weight_power, self._slope_covariance = risk.weight_moments(self._field)
        self._variances = self._variances_for(levels) if self._is_coupled else {}

    def _coupled_variances(self, directions: Floats) -> Floats:
        """Return the errors' variance in each direction, allowing for coupling.

        The kernels put the errors on the radiating weights. With coupling they are on the drives,
        so this scales them to match in each direction.
        """
        _, pattern, _, excitation = self._view
        assert excitation.ports
        fields = pattern.geometry.element_fields(np.ones(pattern.geometry.size), directions)
        true = np.abs(excitation.ports.by_drive(fields) * excitation.drive) ** 2
        taken = np.abs(fields * excitation.weights) ** 2
        return self._variance * true.sum((1, 2)) / (taken.sum((1, 2)) + 1e-30)

    def _variances_for(self, levels: Levels) -> dict[Extreme | str, float]:
        """Return the variance at each extreme, and the worst in each notch by its name, in one
        solve."""
        extremes = [levels.sidelobe, *levels.sectors, *filter(None, [levels.null])]
        places: dict[Extreme | str, Floats] = {each: direction_rows(*each[1:]) for each in extremes}
        for bound, found in zip(self._goal.notches, levels.sectors, strict=False):
            places[bound.name] = bound.sector.outline(found.frequency_ratio)
        variances = iter(self._coupled_variances(np.concatenate([*places.values()])).tolist())
        return {key: max(islice(variances, len(rows))) for key, rows in places.items()}

    def _at(self, found: Extreme, limit_db: float) -> tuple[float, float]:
        """Return the chance that one point passes its limit, and the standard deviation there."""
        gain = fields.noise_gain(
            self._field, found.u, found.v, found.frequency_ratio, self._imbalance
        )
        variance = self._variances.get(found, self._variance)
        unit = math.sqrt(variance / self._beam_power(found.frequency_ratio) * gain / 2) + 1e-15
        level = 10 ** (found.level_db / 20)
        limit = 10 ** (limit_db / 20)
        return risk.passing(level / unit, limit / unit)[0], unit

    def _beam_power(self, frequency_ratio: float) -> float:
        beam = self._view.beam
        if frequency_ratio == 1:
            return beam.beam_power
        return max(beam.summed_power(*beam.scan.squinted(frequency_ratio), frequency_ratio), 1e-30)

    def point(self, found: Extreme, limit_db: float) -> float:
        chance = self._at(found, limit_db)[0]
        return _combined(chance, chance)

    def notch(self, bound: Bound, limit_db: float, row: Floats, found: Extreme) -> float:
        geometry = self._goal.geometry
        highest = self._at(found, limit_db)[0]
        if highest > _SURE_TO_PASS:
            return _combined(highest, highest)
        patches = risk.sector_risk(
            self._field,
            self._view.beam.field,
            row,
            10 ** (limit_db / 20),
            self._goal.scan_uv,
            geometry.resolution,
            self._imbalance,
            self._slope_covariance,
            self._variances.get(bound.name, self._variance),
        )
        patches = highest + _MISSED[geometry.collinear] * max(patches - highest, 0.0)
        return _combined(max(highest, min(patches, 0.5)), patches)  # as on either side of a null

    def sidelobes(self, found: Extreme, limit_db: float) -> float:
        geometry = self._view.pattern.geometry
        highest, unit = self._at(found, limit_db)
        # The deviation is largest where the element is strongest.
        widest = math.sqrt(
            self._variance * self._weight_power / self._beam_power(found.frequency_ratio) / 2
        )
        limit = 10 ** (limit_db / 20)
        patches = 0.0
        floor = max(limit - risk.SAFE_DEVIATIONS * max(unit, widest), 0.2 * limit)
        for index, frequency_ratio in enumerate(
            geometry.frequency_ratios if 10 ** (found.level_db / 20) > floor else ()
        ):
            peaks = self._view.high_sidelobes(20 * math.log10(floor), index)
            relative = self._variance / self._beam_power(frequency_ratio)
            if self._is_coupled and len(peaks):
                _, u, v = peaks[np.argsort(-peaks[:, 0])[:_COUPLED_PEAKS]].T
                variances = self._coupled_variances(direction_rows(u, v, frequency_ratio))
                relative = variances.max().item() / self._beam_power(frequency_ratio)
            axes = geometry.axis_count
            here = risk.peak_risk(
                self._field, peaks, limit, frequency_ratio, self._imbalance, relative, axes
            )
            # On a flat array, every frequency sees the same sidelobes.
            patches = max(patches, here) if geometry.flat else patches + here / 2
        return _combined(highest, patches)


def _combined(exclusive: float, patches: float) -> float:
    """Return the chance that no patch passes its limit.

    Of the expected `patches`, so many exclude each other. The rest come as if at random.
    """
    return -math.log(max(1 - exclusive, 1e-9)) + max(patches - exclusive, 0.0)


def _risks_in(goal: Limits, verdict: Verdict, view: View, levels: Levels) -> dict[str, float]:
    risks = _Risks(goal, view, levels)
    accept = goal.spec.accept
    rows = view.own_sectors(goal.sectors) if goal.antenna.dispersive else goal.sectors
    found = {
        bound.name: risks.notch(bound, bound.limit_for(verdict), row, extreme)
        for bound, row, extreme in zip(goal.notches, rows, levels.sectors, strict=False)
    }
    psll_limit_db = goal.psll_limit_db if view.channel == SUM else accept.difference_psll_db
    if psll_limit_db is not None:
        found[SIDELOBES] = risks.sidelobes(levels.sidelobe, psll_limit_db)
    if levels.null and accept.difference_null_db is not None:
        found[NULL] = risks.point(levels.null, accept.difference_null_db)
    return found


def judge(goal: Limits, verdict: Verdict, measured: list[tuple[View, Levels]]) -> None:
    """Add the confidence to a verdict with these levels, and a violation if it is too low.

    The views' risks are added, which is cautious, since the same errors act in all of them.
    """
    for view, levels in measured:
        for name, value in _risks_in(goal, verdict, view, levels).items():
            key = limit_key(name, view.channel)
            verdict.risks[key] = verdict.risks.get(key, 0.0) + value
    total = sum(verdict.risks.values())
    allowed = _allowed_risk(goal)
    verdict.confidence = math.exp(-total)
    if total > allowed:
        at_sites = sum(verdict.risks.get(bound.name, 0.0) for bound in goal.keep_outs)
        verdict.lights_a_site |= at_sites > allowed
        wanted = goal.feed.hardware.tolerances.confidence
        problem = f"is {math.floor(verdict.confidence * 1e4) / 1e4:g}, below {wanted:g}"
        # Near the limit, each dB of margin divides the risk by about e.
        verdict.faults += (Violation(CONFIDENCE, problem, math.log(total / allowed) + 0.01),)
