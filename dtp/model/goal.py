"""The one place that says whether a set of elements is acceptable for a demand."""

import copy
import math
import time
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np

from dtp.antenna import views
from dtp.antenna.feed import STEERED, Codes, Excitation
from dtp.antenna.geometry import SUM, Geometry
from dtp.antenna.kernels.sectors import HIGHEST, LOWEST, SECTOR_SIZE, sector_counts
from dtp.antenna.kernels.survey import NOWHERE
from dtp.antenna.pattern import CEILING_DB, Extreme, Pattern
from dtp.antenna.supply import Supply
from dtp.antenna.views import Levels, View
from dtp.base.arrays import Bools, Complexes
from dtp.base.errors import InputError
from dtp.model import confidence, proofs
from dtp.model.demand import Demand
from dtp.model.gain import Gain
from dtp.model.limits import Limits
from dtp.model.spec import Spec
from dtp.model.verdict import (
    APERTURE,
    BEAM,
    COUNT,
    EIRP,
    GAIN,
    NULL,
    POWER,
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
_WHOLE_OVER_NOTCHES = 4  # the time of a verdict on a line, over that of its notches alone
_GROWTH_GUARD = 1e-4
_DB_PER_GROWTH = 50.0  # ranks a beam 2% too wide with a level 1 dB too high
_BROKEN_RULE_DB = 1000.0  # ranks a set that the hardware cannot have below every other
_EDGE_OFF_DB = 10.0
_DB_PER_LOSS = 5.0  # likewise for a dB of gain, which is dear
_DB_PER_EXCESS_POWER = 100.0  # ranks 1% too many watts with a level 1 dB too high
_LOSS_GUARD_DB = 1e-5  # so that the filled array itself meets a loss of 0


class Goal(Limits):
    """The judge of sets against a demand, with these elements `failed` and `stuck_on`."""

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
        if self.feed.variance:
            self.psll_margin_db, self.notches = confidence.with_margins(self)
        rows = [
            self.geometry.sector_row(
                bound.sector,
                LOWEST if bound.lower else HIGHEST,
                bound.limit_db - bound.margin_db / 2,
            )
            for bound in self.bounds
        ]
        self.sectors = np.array(rows) if rows else np.empty((0, SECTOR_SIZE))
        if self.counts_lobes(self.geometry):
            self._check_extent()

    @staticmethod
    def counts_lobes(geometry: Geometry) -> bool:
        """Return whether a demand's notches could cover too many sidelobes on this array."""
        lobe_area = geometry.resolution[0] * geometry.resolution[1]
        return lobe_area < _ALWAYS_WITHIN_LIMIT or len(geometry.frequency_ratios) > 1

    def _check_extent(self) -> None:
        cells = sum(
            math.prod(sector_counts(row, self.geometry.resolution, 1.0)) for row in self.sectors
        )
        if cells > MAX_SECTOR_LOBES:
            raise InputError(
                f"notches: they cover about {cells:,} sidelobes across the band; "
                f"the limit is {MAX_SECTOR_LOBES:,}"
            )

    def eased(self, limits_db: Mapping[str, float | None]) -> "Goal":
        """Return this goal with other limits, by name, in dB or watts. None drops one."""

        def changed(bounds: list[Bound]) -> list[Bound]:
            pairs = ((bound, limits_db.get(bound.name, bound.limit_db)) for bound in bounds)
            return [bound._replace(limit_db=limit) for bound, limit in pairs if limit is not None]

        other = copy.copy(self)
        other.psll_limit_db = limits_db.get(SIDELOBES, self.psll_limit_db)
        other.notches = changed(self.notches)
        other.masks = changed(self.masks)
        losses_db = {name: limits_db[name] for name in (GAIN, EIRP) if name in limits_db}
        other.most_losses_db = {
            name: limit
            for name, limit in (self.most_losses_db | losses_db).items()
            if limit is not None
        }
        if APERTURE in limits_db:
            other.kept_edges &= self.working_edges()
        if COUNT in limits_db:
            other.allow_any_count()
        if POWER in limits_db:
            other.most_w = math.inf if (most_w := limits_db[POWER]) is None else most_w
        other._prepare()
        return other

    def steered_by(self, factors: Complexes) -> "Goal":
        """Return a copy with a fixed factor on each element's steering.

        The filled array stays as it was.
        """
        other = copy.copy(self)
        other.filled, other.filled_beam = self.filled, self.filled_beam
        other.steering = self.steering._replace(
            drive=(self.steering.drive * factors).astype(np.complex64)
        )
        return other

    def counting(self, fewest: float, most: float) -> "Goal":
        """Return this goal with another range of elements on."""
        other = copy.copy(self)
        other.active_range = fewest, most
        return other

    def only_the_keep_outs(self, with_sidelobes: bool) -> "Goal":
        """Return a copy without the demand's notches, masks and floors.

        The hardware's own limits stay.
        """
        names = [bound.name for bound in self.own_notches + self.masks]
        return self.eased(dict.fromkeys([*names, GAIN, EIRP] + [SIDELOBES] * (not with_sidelobes)))

    def is_hopeless(self, found: Sequence[proofs.Proof]) -> bool:
        """Return whether no search can help, since the array itself or a keep-out is the cause."""
        causes = {None, *(bound.name for bound in self.keep_outs)}
        return any(proof.limit in causes for proof in found)

    def within_reach(self, found: list[proofs.Proof], substitutes: bool = True) -> "Goal | None":
        """Return what is left to search for, given these proofs; None if no search can help.

        With `substitutes`, a notch that is too deep is replaced by the deepest that may be had.
        """
        if self.is_hopeless(found):
            return None
        limits_db = {str(p.limit): p.instead_db if substitutes else None for p in found}
        return self.eased(limits_db) if found else self

    def excite(
        self, on: Bools, codes: Codes = STEERED, taper: Complexes | None = None
    ) -> Excitation:
        """Return a set's excitation. Broken elements keep their state, whatever the set says."""
        if self.failed or self.stuck_on:
            on = on.copy()
            on[self.stuck_on], on[self.failed] = True, False
        return self.feed.excite(self.steering, on, codes, taper)

    def pattern(self, on: Bools, codes: Codes = STEERED) -> Pattern:
        """Return a set's pattern of the sum channel."""
        return Pattern(self.antenna, self.excite(on, codes).weights, self.scan)

    def check(
        self,
        on: Bools,
        codes: Codes = STEERED,
        taper: Complexes | None = None,
        as_a_start: bool = False,
    ) -> Verdict:
        """Measure a set in full. It is acceptable if the verdict has no violation.

        A `taper` weights the elements; which of them are on is then not judged. A set that
        is only wanted `as_a_start` for a search gets a partial verdict if it misses a notch.
        """
        began = time.perf_counter()
        antenna = self.antenna
        excitation = self.excite(on, codes, taper)
        pattern = Pattern(antenna, excitation.weights, self.scan)
        if as_a_start and (missed := self._by_its_notches_alone(on, pattern, excitation)):
            notches_seconds = time.perf_counter() - began
            missed.seconds = notches_seconds * _WHOLE_OVER_NOTCHES * antenna.view_count
            return missed
        filled = antenna.filled_at_boresight or self.filled.field
        widths_deg, (sidelobe, *extremes) = pattern.survey(
            filled, self.sectors, at_samples_only=True
        )
        is_partial = as_a_start and antenna.may_stop_early and self._misses_a_notch(extremes)
        if not is_partial:
            sidelobe = pattern.worst_in_band(sidelobe)
        by_channel = [Levels(sidelobe, extremes)]
        if antenna.has_further_measures and not is_partial:
            measured = self._in_every_view(View(SUM, pattern, pattern, excitation), by_channel[SUM])
            by_channel = self._worst_by_channel(measured) if antenna.has_views else by_channel

        verdict = self._verdict(on, pattern, excitation, by_channel, widths_deg[0])
        violations = self._element_violations(on) if taper is None else []
        self._judge(verdict, by_channel, violations, widths_deg)
        if self.feed.variance and not is_partial:
            confidence.judge(self, verdict, measured)
        verdict.is_partial = is_partial
        verdict.seconds = (time.perf_counter() - began) * (antenna.view_count if is_partial else 1)
        return verdict

    def _by_its_notches_alone(
        self, on: Bools, pattern: Pattern, excitation: Excitation
    ) -> Verdict | None:
        """Return a partial verdict with no sidelobes, if those are slow to find and a notch is
        missed.

        A search needs no start's sidelobes if it has a limit for them, and if no grating lobe
        could prove that limit impossible.
        """
        if not (self.antenna.has_slow_sidelobes and self.notches and self.psll_limit_db):
            return None
        if self.geometry.may_have_a_grating_lobe(self.scan_uv):
            return None
        sidelobe, *extremes = pattern.survey(pattern.field, self.sectors, NOWHERE)[1]
        if not self._misses_a_notch(extremes):
            return None
        levels = Levels(sidelobe, extremes)
        verdict = self._verdict(on, pattern, excitation, [levels], math.nan)
        self._judge(verdict, [levels], self._element_violations(on))
        verdict.is_partial = True
        return verdict

    def _misses_a_notch(self, extremes: list[Extreme]) -> bool:
        return any(
            found.level_db > bound.limit_db and not bound.is_absolute
            for bound, found in zip(self.notches, extremes, strict=False)
        )

    def _verdict(
        self,
        on: Bools,
        pattern: Pattern,
        excitation: Excitation,
        by_channel: list[Levels],
        hpbw_deg: float,
    ) -> Verdict:
        """Return a verdict with these levels, and with no violations yet."""
        sidelobe, extremes, _ = by_channel[SUM]
        notch_db = tuple([extreme.level_db for extreme in extremes[: len(self.notches)]])
        own = len(self.own_notches) if self.spec.accept.keep_out else len(notch_db)
        verdict = Verdict(
            on,
            sidelobe.level_db,
            notch_db[:own],
            hpbw_deg,
            (),
            pattern,
            trim=excitation.codes.trim,
            _excitation=excitation,
            _filled=self.filled_beam,
            keep_out_db=notch_db[own:],
        )
        if axes := self.geometry.difference_axes:
            verdict.difference = tuple(map(partial(_difference, own), axes, by_channel[1:]))
        return verdict

    def _judge(
        self,
        verdict: Verdict,
        by_channel: list[Levels],
        violations: list[Violation],
        widths_deg: list[float] | None = None,
    ) -> None:
        """Give a verdict these `violations`, and those of its levels, beam, gain and supply."""
        for channel, levels in enumerate(by_channel):
            violations += self._level_violations(channel, levels, verdict)
        if widths_deg:
            violations += self._beam_violations(widths_deg, verdict)
        if self.most_losses_db:
            violations += self._gain_violations(verdict.gain)
        if self.supply:
            verdict.dc_power_w, over = self._draw(self.supply, verdict.excitation.on)
            violations += over
        verdict.faults = tuple(violations)
        if verdict.keep_out_db:
            sites = {bound.name for bound in self.keep_outs}
            verdict.lights_a_site = any(each.subject in sites for each in violations)

    def recheck(self, verdict: Verdict) -> Verdict:
        """Check the switches and codes that another goal has judged."""
        return self.check(verdict.on, verdict.codes)

    def completed(self, verdict: Verdict) -> Verdict:
        return self.recheck(verdict) if verdict.is_partial else verdict

    def _in_every_view(self, centre: View, known: Levels) -> list[tuple[View, Levels]]:
        """Return the levels in every view.

        `known` is of the sum pattern at the centre. Masks bind only the sum channel.
        """
        if not self.antenna.has_views:
            return [(centre, known)]
        notches = self.sectors[: len(self.notches)]
        return [
            (view, known)
            if view.pattern is centre.pattern
            else (view, views.levels_in(view, self.sectors if view.channel == SUM else notches))
            for view in views.views_of(centre.pattern, centre.excitation)
        ]

    def _worst_by_channel(self, measured: list[tuple[View, Levels]]) -> list[Levels]:
        lower = [bound.lower for bound in self.bounds]
        return [
            views.worst_of([each for view, each in measured if view.channel == channel], lower)
            for channel in self.geometry.channels
        ]

    def _gain_violations(self, gain: Gain) -> list[Violation]:
        losses_db = {GAIN: gain.gain_loss_db, EIRP: gain.eirp_loss_db}
        return [
            Violation(
                name,
                f"is {losses_db[name]:.2f} dB under the filled array's, and may be {most_db:.2f}",
                _DB_PER_LOSS * (losses_db[name] - most_db),
            )
            for name, most_db in self.most_losses_db.items()
            if losses_db[name] > most_db + _LOSS_GUARD_DB
        ]

    def _draw(self, supply: Supply, on: Bools) -> tuple[float, list[Violation]]:
        """Return a set's watts, and the limits of the supply that it breaks."""
        watts = supply.watts(on)
        violations = []
        if watts > self.most_w:
            problem = f"is {watts:g} W, over its limit of {self.most_w:g} W"
            violations.append(
                Violation(POWER, problem, _DB_PER_EXCESS_POWER * (1 - self.most_w / watts))
            )
        counts = supply.counts(on)
        if (excess := np.maximum(counts - supply.caps, 0)).any():
            worst = int(excess.argmax())
            problem = f"has {counts[worst]} elements on, over its limit of {supply.caps[worst]}"
            violations.append(Violation(supply.name_of(worst), problem, float(excess.sum())))
        return watts, violations

    def _level_violations(self, channel: int, levels: Levels, verdict: Verdict) -> list[Violation]:
        violations = []
        place = ""
        psll_limit_db = self.psll_limit_db
        if levels.null:
            accept = self.spec.accept
            place = f"of {views.channel_name(self.geometry, channel)} "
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
            limit_db = bound.limit_for(verdict)
            violations += level_violations(bound.name, found, limit_db, bound.lower, channel, place)
        return violations

    def _beam_violations(self, widths_deg: list[float], verdict: Verdict) -> list[Violation]:
        violations = []
        az_deg, el_deg, filled_az_deg, filled_el_deg = widths_deg
        growth = max(az_deg / filled_az_deg, el_deg / (filled_el_deg or 1))
        allowed = self.spec.thinning.max_beam_growth
        if not (growth <= allowed - _GROWTH_GUARD or growth - 1e-5 < 1 <= allowed):
            problem = f"is {growth:.3f} times the filled array's width, over {allowed:g}"
            excess_db = (growth / allowed - 1 + _GROWTH_GUARD) * _DB_PER_GROWTH
            violations.append(Violation(BEAM, problem, excess_db))
        if (null_growth := self.spec.thinning.max_null_growth) is not None:
            violations += self._null_violations(verdict.pattern, null_growth)
        if verdict.psll_db >= CEILING_DB:
            violations.append(Violation(BEAM, "vanishes at the scan", CEILING_DB))
        return violations

    def _null_violations(self, pattern: Pattern, allowed: float) -> list[Violation]:
        growth = float(np.max(np.divide(pattern.null_widths_deg(), self.filled_null_widths_deg)))
        if growth <= allowed + 1e-9:
            return []
        problem = f"is {growth:.3f} times the filled array's between first nulls, over {allowed:g}"
        return [Violation(BEAM, problem, min(growth / allowed - 1, 1) * _DB_PER_GROWTH)]

    @property
    def has_further_limits(self) -> bool:
        """Whether a set may fail for more than its count, its levels and its half-power width."""
        thinning, hardware = self.spec.thinning, self.feed.hardware
        of_the_spec = thinning.max_null_growth, thinning.always_on, self.kept_edges
        of_the_array = self.failed, self.stuck_on, hardware.supply, hardware.switches is not None
        of_the_levels = self.feed.variance, self.geometry.monopulse, self.most_losses_db
        return any((*of_the_spec, *of_the_array, *of_the_levels))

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
        if always_on := self.spec.thinning.always_on:
            off = [k for k in always_on if not (on[k] or k in self.failed)]
            problem = "is off, and should be always on"
            violations += [Violation(f"element {k}", problem, _EDGE_OFF_DB) for k in off[:1]]
        if self.kept_edges and self.kept_edges & ~self.edges_of(on):
            violations.append(Violation(APERTURE, "has no element on", _EDGE_OFF_DB))
        if (switches := self.feed.hardware.switches) is not None:
            split = self.feed.switch_states(on, self.failed, self.stuck_on)[switches] & ~on
            split[self.failed] = False
            if split.any():
                subject = f"switch {switches[split.argmax()]}"
                violations.append(
                    Violation(subject, "has elements both on and off", _BROKEN_RULE_DB)
                )
        return violations

    def explain(self, verdict: Verdict) -> str | None:
        """Return why a set falls short, and first whether every set must."""
        return proofs.reason(proofs.find(self, verdict), verdict)

    @property
    def blank_set(self) -> Bools:
        """The set that radiates with every switch off: only what is stuck on."""
        return np.isin(np.arange(self.antenna.size), self.stuck_on)


def _difference(notches: int, axis: str | None, levels: Levels) -> Difference:
    assert axis and levels.null
    notch_db = tuple(extreme.level_db for extreme in levels.sectors[:notches])
    return Difference(axis, levels.sidelobe.level_db, levels.null.level_db, notch_db)
