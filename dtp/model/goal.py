"""The one place that says whether a set of elements is acceptable for a demand."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.directions import Sector, directions
from dtp.antenna.kernels import fields as field_kernels
from dtp.antenna.kernels.sectors import HIGHEST, LOWEST, SECTOR_SIZE, beam_at, sector_counts
from dtp.antenna.pattern import Extreme, Pattern, power_db
from dtp.base.arrays import Bools, Complexes
from dtp.base.errors import InputError
from dtp.model.demand import Demand
from dtp.model.spec import Spec

GUARD_DB = 0.003
"""A level must clear its limit by this, which covers the error of finding its peak."""
MAX_SECTOR_LOBES = 30_000
_ALWAYS_WITHIN_LIMIT = 400  # elements; a quick table hit is spared the count
IMPOSSIBLE = "impossible: "
SIDELOBES = "the highest sidelobe"
_GROWTH_GUARD = 1e-4
_FULL_LOBE_POWER = 0.06  # above any ordinary sidelobe of a filled array
_DB_PER_GROWTH = 50.0  # ranks a beam 2% too wide with a level 1 dB too high


def is_impossible(reason: str | None) -> bool:
    return reason is not None and reason.startswith(IMPOSSIBLE)


class Bound(NamedTuple):
    """A limit on the level throughout a sector."""

    name: str
    sector: Sector
    limit_db: float
    lower: bool = False


class Fault(NamedTuple):
    """One way in which a set falls short."""

    subject: str
    problem: str
    excess_db: float
    where: Extreme | None = None
    limit_db: float = 0.0
    lower: bool = False


@dataclass(slots=True)
class Verdict:
    """A set of elements, measured against a demand."""

    on: Bools = field(repr=False)
    psll_db: float
    notch_db: tuple[float, ...]
    hpbw_deg: float
    faults: tuple[Fault, ...] = field(repr=False)
    pattern: Pattern = field(repr=False)

    @property
    def acceptable(self) -> bool:
        return not self.faults

    @property
    def reason(self) -> str | None:
        return "; ".join(f"{fault.subject} {fault.problem}" for fault in self.faults) or None

    @property
    def shortfall_db(self) -> float:
        return sum(fault.excess_db for fault in self.faults)


class Goal:
    """A demand, with the spec's limits filled in where it names none."""

    def __init__(self, spec: Spec, demand: Demand, failed: Collection[int] = ()) -> None:
        self.spec, self.demand, self.antenna = spec, demand, spec.antenna
        self.scan, self.scan_uv = demand.scan, demand.scan.uv
        self.failed = list(failed)
        self.psll_limit_db = spec.accept.psll_db if demand.psll_db is None else demand.psll_db
        self.notches = [
            Bound(f"notch {index}", notch, notch.depth_db or spec.accept.notch_db)
            for index, notch in enumerate(demand.notches)
        ]
        self.bounds = self.notches + [
            Bound(f"mask {index}", mask.about(self.scan), limit_db, lower)
            for index, mask in enumerate(spec.thinning.masks)
            for lower, limit_db in ((False, mask.upper_db), (True, mask.lower_db))
            if limit_db is not None
        ]
        self.steering: Complexes = self.antenna.steering(self.scan)
        self.sources = self.antenna.sources(self.steering)
        rows = [
            self.antenna.sector_row(sector, LOWEST if lower else HIGHEST, limit_db)
            for _, sector, limit_db, lower in self.bounds
        ]
        self.sectors = np.array(rows) if rows else np.empty((0, SECTOR_SIZE))
        """The bounds as the kernels take them, notches first."""
        if self.antenna.size > _ALWAYS_WITHIN_LIMIT or len(self.antenna.scales) > 1:
            self._check_extent()

    def _check_extent(self) -> None:
        cells = sum(
            math.prod(sector_counts(row, self.antenna.lobe_pair, 1.0)) for row in self.sectors
        )
        if cells > MAX_SECTOR_LOBES:
            raise InputError(
                f"notches: they cover about {cells:,} sidelobes across the band; "
                f"the limit is {MAX_SECTOR_LOBES:,}"
            )

    @cached_property
    def filled(self) -> Pattern:
        """The pattern with every element on. It has no grid, so ask it for few levels."""
        return Pattern(self.antenna, self.steering, self.scan, gridded=False)

    def demand_as_asked(self) -> dict[str, Any]:
        """The scan and the notches as JSON values, each notch with the depth that it must have."""
        notches = [
            bound.sector.model_dump(mode="json", exclude_none=True) | {"depth_db": bound.limit_db}
            for bound in self.notches
        ]
        return {"scan": self.scan.model_dump(), "notches": notches}

    def pattern(self, drive: Bools | Complexes) -> Pattern:
        return Pattern(self.antenna, self.steering * drive, self.scan)

    def check(self, on: Bools, taper: Complexes | None = None) -> Verdict:
        """Measure a set in full. It is acceptable if the verdict has no fault.

        A `taper` weights the elements; the count that is on is then not judged.
        """
        pattern = self.pattern(on if taper is None else on * taper)
        faults = self._element_faults(on) if taper is None else []
        filled = self.antenna.filled_at_boresight or self.filled.field
        widths_deg, (sidelobe, *extremes) = pattern.survey(filled, self.sectors)
        if self.psll_limit_db is not None:
            faults += level_faults(SIDELOBES, sidelobe, self.psll_limit_db, False)
        for bound, extreme in zip(self.bounds, extremes, strict=True):
            faults += level_faults(bound.name, extreme, bound.limit_db, bound.lower)
        growth = max(widths_deg[0] / widths_deg[2], widths_deg[1] / (widths_deg[3] or 1))
        allowed = self.spec.thinning.max_beam_growth
        if growth > allowed - _GROWTH_GUARD and not growth - 1e-5 < 1 <= allowed:
            problem = f"is {growth:.3f} times the filled array's width, over {allowed:g}"
            excess_db = (growth / allowed - 1 + _GROWTH_GUARD) * _DB_PER_GROWTH
            faults.append(Fault("the beam", problem, excess_db))
        notch_db = tuple(extreme.level_db for extreme in extremes[: len(self.notches)])
        return Verdict(on, sidelobe.level_db, notch_db, widths_deg[0], tuple(faults), pattern)

    def _element_faults(self, on: Bools) -> list[Fault]:
        faults = []
        active, (fewest, most) = int(np.count_nonzero(on)), self.spec.active_range
        if not fewest <= active <= most:
            problem = f"is {active}, outside {fewest} to {most}"
            faults.append(
                Fault("the number of elements on", problem, max(fewest - active, active - most))
            )
        if self.failed and on[self.failed].any():
            faults.append(Fault("a failed element", "is on", 1000.0))
        return faults

    def explain(self, verdict: Verdict) -> str | None:
        """Why a set falls short. It starts with `IMPOSSIBLE` if its faults rule out every set."""
        cause = self._why_impossible(verdict) if verdict.faults else None
        return f"{IMPOSSIBLE}{cause}; {verdict.reason}" if cause else verdict.reason

    def _why_impossible(self, verdict: Verdict) -> str | None:
        fewest, working = self.spec.active_range[0], self.antenna.size - len(self.failed)
        if working < fewest:
            return f"only {working} elements work, and at least {fewest} must be on"
        if self.filled.beam_power < 1e-6 * self.antenna.size**2:
            return "the element pattern has a null towards the scan"
        for fault in verdict.faults:
            if fault.where and not fault.lower and self._floor_db(fault.where) > fault.limit_db:
                beam_u, beam_v = self.scan_uv
                du, dv = (
                    fault.where.u - beam_u,
                    0 if self.antenna.linear else fault.where.v - beam_v,
                )
                if np.hypot(*np.divide((du, dv), self.antenna.lobes)) < 1.5:
                    return f"{fault.subject} lies on the beam"
                return f"{fault.subject} lies on a grating lobe, which no thinning removes"
        return None

    def _floor_db(self, where: Extreme) -> float:
        """A level that no allowed set gets below: there, even the least helpful elements add."""
        antenna, (_, u, v, scale) = self.antenna, where
        w = math.sqrt(max(1 - u * u - v * v, 0.0))
        filled_power = field_kernels.summed_power(self.filled.field, u, v, w, scale)
        if filled_power < _FULL_LOBE_POWER * self.filled.beam_power:
            return -math.inf
        beam_uv = beam_at(self.scan_uv, where.scale)
        towards = directions([where.u, beam_uv[0]], [where.v, beam_uv[1]], where.scale)
        there, beam = field_kernels.stored_fields(
            self.sources, antenna.size, towards, antenna.components
        )
        total = there.sum(axis=1)
        along_total = total @ there / max(np.linalg.norm(total), 1e-30)
        least = np.sort(along_total)[: self.spec.active_range[0]].mean()
        strongest = max(np.linalg.norm(beam, axis=0).max(), 1e-15)
        return power_db(max(float(least / strongest), 0.0) ** 2)


def level_faults(name: str, found: Extreme, limit_db: float, lower: bool) -> list[Fault]:
    excess_db = (limit_db - found.level_db if lower else found.level_db - limit_db) + GUARD_DB
    if excess_db <= 0:
        return []
    side = "below" if lower else "above"
    problem = f"is at {found.level_db:.2f} dB, {side} its limit of {limit_db:g} dB"
    return [Fault(name, problem, excess_db, found, limit_db, lower)]
