"""The one place that says whether a set of elements is acceptable for a demand."""

import copy
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dtp.antenna import views
from dtp.antenna.antenna import SUM, Antenna
from dtp.antenna.kernels.sectors import HIGHEST, LOWEST, SECTOR_SIZE, sector_counts
from dtp.antenna.pattern import Pattern
from dtp.antenna.views import Levels, View
from dtp.base.arrays import Bools, Complexes, Ints
from dtp.base.errors import InputError
from dtp.model import confidence, proofs
from dtp.model.demand import Demand
from dtp.model.limits import Limits
from dtp.model.spec import Spec
from dtp.model.verdict import (
    APERTURE,
    BEAM,
    COUNT,
    NULL,
    SIDELOBES,
    Bound,
    Difference,
    Verdict,
    Violation,
    level_violations,
)

MAX_SECTOR_LOBES = 30_000
"""Measuring so many takes about a tenth of a second."""

_ALWAYS_WITHIN_LIMIT = 1 / 40  # with lobes this wide, a quick table hit is spared the count
_GROWTH_GUARD = 1e-4
_DB_PER_GROWTH = 50.0  # ranks a beam 2% too wide with a level 1 dB too high
_BROKEN_RULE_DB = 1000.0  # ranks a set that the hardware cannot have below every other
_EDGE_OFF_DB = 10.0


class Goal(Limits):
    """Judges sets against a demand, with these elements `failed` and `stuck_on`."""

    def __init__(
        self,
        spec: Spec,
        demand: Demand,
        failed: Collection[int] = (),
        stuck_on: Collection[int] = (),
    ) -> None:
        super().__init__(spec, demand, failed, stuck_on)
        self._prepare()

    def _prepare(self) -> None:
        antenna = self.antenna
        if antenna.variance:
            self.psll_margin_db, self.notches = confidence.with_margins(self)
        rows = [
            antenna.sector_row(sector, LOWEST if lower else HIGHEST, limit_db - margin_db / 2)
            for _, sector, limit_db, lower, margin_db in self.bounds
        ]
        self.sectors = np.array(rows) if rows else np.empty((0, SECTOR_SIZE))
        if self.counts_lobes(antenna):
            self._check_extent()

    @staticmethod
    def counts_lobes(antenna: Antenna) -> bool:
        """Whether a demand's notches could cover too many sidelobes on this array."""
        lobe_area = antenna.resolution[0] * antenna.resolution[1]
        return lobe_area < _ALWAYS_WITHIN_LIMIT or len(antenna.scales) > 1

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

        other = copy.copy(self)
        other.psll_limit_db = limits_db.get(SIDELOBES, self.psll_limit_db)
        other.notches = changed(self.notches)
        other.masks = changed(self.masks)
        if APERTURE in limits_db:
            other.kept_edges &= self.working_edges()
        if COUNT in limits_db:
            other.allow_any_count()
        other._prepare()
        return other

    def within_reach(self, found: list[proofs.Proof], substitutes: bool = True) -> "Goal | None":
        """What is left to search for, given these proofs; None if no search can help.

        With `substitutes`, a notch that is too deep is replaced by the deepest that may be had.
        """
        if any(proof.limit is None for proof in found):
            return None
        limits_db = {str(p.limit): p.instead_db if substitutes else None for p in found}
        return self.eased(limits_db) if found else self

    def pattern(
        self, on: Bools, taper: Complexes | None = None, trim: Ints | None = None
    ) -> Pattern:
        """The sum pattern, with the weights s · c · exp(jφ) times any taper."""
        drive: Any = on if taper is None else on * taper
        if leakage := self.antenna.leakage:
            drive = drive + np.float32(leakage) * ~on
        if trim is not None:
            drive = drive * self.antenna.trim_factors(trim)
        return Pattern(self.antenna, self.steering * drive, self.scan)

    def check(self, on: Bools, taper: Complexes | None = None, trim: Ints | None = None) -> Verdict:
        """Measure a set in full. It is acceptable if the verdict has no violation.

        A `taper` weights the elements; which of them are on is then not judged. `trim` moves each
        phase shifter by so many codes.
        """
        antenna = self.antenna
        pattern = self.pattern(on, taper, trim)
        filled = antenna.filled_at_boresight or self.filled.field
        widths_deg, (sidelobe, *extremes) = pattern.survey(filled, self.sectors)
        measured = [(View(SUM, pattern, pattern), Levels(sidelobe, extremes))]
        by_channel = [measured[0][1]]
        if antenna.monopulse or antenna.dispersive:
            measured = self._in_every_view(pattern, by_channel[0])
            lower = [bound.lower for bound in self.bounds]
            by_channel = [
                views.worst_of([each for view, each in measured if view.channel == channel], lower)
                for channel in antenna.channels
            ]

        violations = self._element_violations(on) if taper is None else []
        for channel, levels in enumerate(by_channel):
            violations += self._level_violations(channel, levels)
        violations += self._beam_violations(widths_deg)
        levels = by_channel[SUM]
        notch_db = tuple(extreme.level_db for extreme in levels.sectors[: len(self.notches)])
        verdict = Verdict(
            on, levels.sidelobe.level_db, notch_db, widths_deg[0], tuple(violations), pattern
        )
        verdict.trim = trim
        if antenna.monopulse:
            verdict.difference = tuple(map(_difference, antenna.difference_axes, by_channel[1:]))
        if antenna.variance:
            confidence.judge(self, verdict, measured)
        return verdict

    def _in_every_view(self, pattern: Pattern, known: Levels) -> list[tuple[View, Levels]]:
        """`known` is of the sum pattern. Masks bind only the sum channel."""
        notches = self.sectors[: len(self.notches)]
        return [
            (view, known)
            if view.pattern is pattern
            else (view, views.levels_in(view, self.sectors if view.channel == SUM else notches))
            for view in views.views_of(pattern)
        ]

    def _level_violations(self, channel: int, levels: Levels) -> list[Violation]:
        violations = []
        place = ""
        psll_limit_db = self.psll_limit_db
        if levels.null:
            accept = self.spec.accept
            place = f"of {views.channel_name(self.antenna, channel)} "
            psll_limit_db = accept.difference_psll_db
            if accept.difference_null_db is not None:
                violations += level_violations(
                    NULL, levels.null, accept.difference_null_db, False, channel, place
                )
        if psll_limit_db is not None:
            violations += level_violations(
                SIDELOBES, levels.sidelobe, psll_limit_db, False, channel, place
            )
        for bound, found in zip(self.bounds, levels.sectors, strict=False):
            violations += level_violations(
                bound.name, found, bound.limit_db, bound.lower, channel, place
            )
        return violations

    def _beam_violations(self, widths_deg: list[float]) -> list[Violation]:
        az_deg, el_deg, filled_az_deg, filled_el_deg = widths_deg
        growth = max(az_deg / filled_az_deg, el_deg / (filled_el_deg or 1))
        allowed = self.spec.thinning.max_beam_growth
        if growth <= allowed - _GROWTH_GUARD or growth - 1e-5 < 1 <= allowed:
            return []
        problem = f"is {growth:.3f} times the filled array's width, over {allowed:g}"
        return [Violation(BEAM, problem, (growth / allowed - 1 + _GROWTH_GUARD) * _DB_PER_GROWTH)]

    def _element_violations(self, on: Bools) -> list[Violation]:
        violations = []
        active = int(np.count_nonzero(on))
        fewest, most = self.active_range
        if not fewest <= active <= most:
            problem = f"is {active}, outside {fewest} to {most}"
            violations.append(Violation(COUNT, problem, max(fewest - active, active - most)))
        if self.failed and on[self.failed].any():
            violations.append(Violation("a failed element", "is on", _BROKEN_RULE_DB))
        if self.stuck_on and not on[self.stuck_on].all():
            violations.append(Violation("an element that is stuck on", "is off", _BROKEN_RULE_DB))
        if self.kept_edges and self.kept_edges & ~self.edges_of(on):
            violations.append(Violation(APERTURE, "has no element on", _EDGE_OFF_DB))
        if (switches := self.antenna.hardware.switches) is not None:
            split = self.antenna.switch_states(on, self.failed, self.stuck_on)[switches] & ~on
            split[self.failed] = False
            if split.any():
                subject = f"switch {switches[split.argmax()]}"
                violations.append(
                    Violation(subject, "has elements both on and off", _BROKEN_RULE_DB)
                )
        return violations

    def explain(self, verdict: Verdict) -> str | None:
        """Why a set falls short, and first whether every set must."""
        return proofs.reason(proofs.find(self, verdict), verdict)


def _difference(axis: str | None, levels: Levels) -> Difference:
    assert axis and levels.null
    notch_db = tuple(extreme.level_db for extreme in levels.sectors)
    return Difference(axis, levels.sidelobe.level_db, levels.null.level_db, notch_db)
