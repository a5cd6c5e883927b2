"""The one place that says whether a set of elements is acceptable for a demand."""

import copy
import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dtp.antenna.kernels.sectors import HIGHEST, LOWEST, SECTOR_SIZE, sector_counts
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Complexes
from dtp.base.errors import InputError
from dtp.model import confidence, proofs
from dtp.model.demand import Demand
from dtp.model.spec import Spec
from dtp.model.verdict import BEAM, SIDELOBES, Bound, Fault, Verdict, level_faults

MAX_SECTOR_LOBES = 30_000
"""Measuring so many takes about a tenth of a second."""
_ALWAYS_WITHIN_LIMIT = 1 / 40  # with lobes this wide, a quick table hit is spared the count
_GROWTH_GUARD = 1e-4
_DB_PER_GROWTH = 50.0  # ranks a beam 2% too wide with a level 1 dB too high
_BROKEN_RULE_DB = 1000.0  # ranks a set that the hardware cannot have below every other
_EDGE_OFF_DB = 10.0


class Goal:
    """A demand, with the spec's limits filled in where it names none."""

    def __init__(
        self,
        spec: Spec,
        demand: Demand,
        failed: Collection[int] = (),
        stuck_on: Collection[int] = (),
    ) -> None:
        self.spec, self.demand, self.antenna = spec, demand, spec.antenna
        self.scan, self.scan_uv = demand.scan, demand.scan.uv
        self.failed, self.stuck_on = list(failed), list(stuck_on)
        self.steering: Complexes = self.antenna.calibrated(self.antenna.steering(self.scan))
        """Each element's weight when it is on, with its calibration."""
        self.sources = self.antenna.sources(self.steering)
        notches = [
            Bound(f"notch {index}", notch, notch.depth_db or spec.accept.notch_db)
            for index, notch in enumerate(demand.notches)
        ]
        masks = [
            Bound(f"mask {index}", mask.about(self.scan), limit_db, lower)
            for index, mask in enumerate(spec.thinning.masks)
            for lower, limit_db in ((False, mask.upper_db), (True, mask.lower_db))
            if limit_db is not None
        ]
        self._set_limits(
            spec.accept.psll_db if demand.psll_db is None else demand.psll_db, notches, masks
        )

    def _set_limits(self, psll_db: float | None, notches: list[Bound], masks: list[Bound]) -> None:
        self.psll_limit_db, self.psll_margin_db, self.notches = psll_db, 0.0, notches
        if self.antenna.variance:
            self.psll_margin_db, self.notches = confidence.with_margins(self)
        self.bounds = self.notches + masks
        rows = [
            self.antenna.sector_row(sector, LOWEST if lower else HIGHEST, limit_db - margin_db / 2)
            for _, sector, limit_db, lower, margin_db in self.bounds
        ]
        self.sectors = np.array(rows) if rows else np.empty((0, SECTOR_SIZE))
        """The bounds as the kernels take them, notches first. Their limits only screen sets."""
        antenna = self.antenna
        lobe_area = antenna.resolution[0] * antenna.resolution[1]
        if lobe_area < _ALWAYS_WITHIN_LIMIT or len(antenna.scales) > 1:
            self._check_extent()

    def _check_extent(self) -> None:
        cells = sum(
            math.prod(sector_counts(row, self.antenna.resolution, 1.0)) for row in self.sectors
        )
        if cells > MAX_SECTOR_LOBES:
            raise InputError(
                f"notches: they cover about {cells:,} sidelobes across the band; "
                f"the limit is {MAX_SECTOR_LOBES:,}"
            )

    def eased(self, limits_db: Mapping[str, float | None]) -> "Goal":
        """The same goal with other limits, by their names. None drops one."""

        def changed(bounds: list[Bound]) -> list[Bound]:
            pairs = ((bound, limits_db.get(bound.name, bound.limit_db)) for bound in bounds)
            return [bound._replace(limit_db=limit) for bound, limit in pairs if limit is not None]

        other, masks = copy.copy(self), self.bounds[len(self.notches) :]
        other._set_limits(
            limits_db.get(SIDELOBES, self.psll_limit_db), changed(self.notches), changed(masks)
        )
        return other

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

    def pattern(self, on: Bools, taper: Complexes | None = None) -> Pattern:
        drive: Any = on if taper is None else on * taper
        if leakage := self.antenna.leakage:
            drive = drive + np.float32(leakage) * ~on
        return Pattern(self.antenna, self.steering * drive, self.scan)

    def check(self, on: Bools, taper: Complexes | None = None) -> Verdict:
        """Measure a set in full. It is acceptable if the verdict has no fault.

        A `taper` weights the elements; which of them are on is then not judged.
        """
        pattern = self.pattern(on, taper)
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
            faults.append(Fault(BEAM, problem, excess_db))
        notch_db = tuple(extreme.level_db for extreme in extremes[: len(self.notches)])
        verdict = Verdict(on, sidelobe.level_db, notch_db, widths_deg[0], tuple(faults), pattern)
        if self.antenna.variance:
            confidence.judge(self, verdict, sidelobe, extremes)
        return verdict

    def _element_faults(self, on: Bools) -> list[Fault]:
        faults = []
        active, (fewest, most) = int(np.count_nonzero(on)), self.spec.active_range
        if not fewest <= active <= most:
            problem = f"is {active}, outside {fewest} to {most}"
            faults.append(
                Fault("the number of elements on", problem, max(fewest - active, active - most))
            )
        if self.failed and on[self.failed].any():
            faults.append(Fault("a failed element", "is on", _BROKEN_RULE_DB))
        if self.stuck_on and not on[self.stuck_on].all():
            faults.append(Fault("an element that is stuck on", "is off", _BROKEN_RULE_DB))
        if self.spec.thinning.keep_aperture and not self.keeps_aperture(on):
            faults.append(Fault("an outermost row or column", "has no element on", _EDGE_OFF_DB))
        if (switches := self.antenna.hardware.switches) is not None:
            split = self.antenna.switch_states(on, self.failed, self.stuck_on)[switches] & ~on
            split[self.failed] = False
            if split.any():
                subject = f"switch {switches[split.argmax()]}"
                faults.append(Fault(subject, "has elements both on and off", _BROKEN_RULE_DB))
        return faults

    def keeps_aperture(self, on: Bools) -> bool:
        edges = self.antenna.edges
        return bool(np.bitwise_or.reduce(edges[on]) == np.bitwise_or.reduce(edges))

    def explain(self, verdict: Verdict) -> str | None:
        """Why a set falls short, and first whether every set must."""
        return proofs.reason(proofs.find(self, verdict), verdict)
