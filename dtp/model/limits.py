"""A demand's limits in full: the spec's are filled in wherever the demand names none."""

import math
from collections.abc import Collection
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from dtp.antenna.directions import Sector
from dtp.antenna.kernels.fields import Sources
from dtp.antenna.pattern import Pattern, half_power_offsets_deg
from dtp.base.arrays import Bools, Floats
from dtp.model.demand import FLOORS, OWN_LIMITS, Demand
from dtp.model.gain import Beam, Gain
from dtp.model.spec import KeepOut, Spec
from dtp.model.verdict import EIRP, GAIN, Bound

_floors_of = attrgetter(*FLOORS)


class Limits:
    """The limits that a set must meet, and the array that it must meet them on.

    `Goal` judges sets by it.
    """

    psll_margin_db = 0.0
    """How far within the sidelobe limits a search aims, so that they hold despite the errors."""
    sectors: Floats
    """The bounds as the kernels take them, notches first. Their limits only screen sets."""

    def __init__(
        self, spec: Spec, demand: Demand, failed: Collection[int], stuck_on: Collection[int]
    ) -> None:
        self.spec = spec
        self.antenna = spec.antenna
        self.geometry = spec.antenna.geometry
        self.feed = spec.antenna.feed
        self.demand = demand
        self.scan = demand.scan
        self.scan_uv = demand.scan.uv
        self.failed, self.stuck_on = spec.broken_elements(failed, stuck_on)
        self.steering = self.antenna.steer(self.scan)
        if self.antenna.mirrored:
            self.filled_beam = Beam(self.antenna.size**2, self.antenna.size)

        self.psll_limit_db = spec.accept.psll_db if demand.psll_db is None else demand.psll_db
        self.notches = [
            Bound(f"notch {index}", notch, notch.depth_db or spec.accept.notch_db)
            for index, notch in enumerate(demand.notches)
        ]
        """The demand's, and after them the keep-outs."""
        if sites := spec.accept.keep_out:
            self.notches += [self._keep_out(index, site) for index, site in enumerate(sites)]
        self.supply = self.feed.hardware.supply
        self.most_w = math.inf
        if self.supply or demand.max_power_w is not None:
            spec.check_floors(demand)
            stated_w = (demand.max_power_w, spec.accept.max_power_w, math.inf)
            self.most_w = next(watts for watts in stated_w if watts is not None)
        self.masks = self._masks() if spec.thinning.masks else []
        self.most_losses_db = self._most_losses_db()
        """The largest allowed losses of the gain and of the EIRP, by their names, where the demand
        has floors.
        """
        self.active_range: tuple[float, float] = spec.active_range
        self.kept_edges = self.edges_of(slice(None)) if spec.thinning.keep_aperture else 0
        """A bit for each outermost row or column that must keep an element on."""

    @property
    def sources(self) -> Sources:
        """The steered elements. They hold work space, so each use gets its own."""
        return self.geometry.sources(self.steering.drive)

    @property
    def bounds(self) -> list[Bound]:
        return self.notches + self.masks

    @property
    def own_notches(self) -> list[Bound]:
        """The notches that the demand itself names."""
        return [bound for bound in self.notches if not bound.is_keep_out]

    @property
    def keep_outs(self) -> list[Bound]:
        return [bound for bound in self.notches if bound.is_keep_out]

    @cached_property
    def filled(self) -> Pattern:
        """The pattern with every element on. It has no grid, so ask it for few levels."""
        weights = (
            self.antenna.filled(self.steering).weights
            if self.feed.coupling
            else self.steering.drive
        )
        return Pattern(self.antenna, weights, self.scan, gridded=False)

    def filled_half_power_offsets_deg(self) -> tuple[tuple[float, float], ...]:
        if field := self.antenna.filled_at_boresight:
            return half_power_offsets_deg(self.geometry, field, self.scan, is_at_boresight=True)
        return self.filled.half_power_offsets_deg()

    @cached_property
    def filled_null_widths_deg(self) -> list[float]:
        return self.filled.null_widths_deg()

    @cached_property
    def filled_beam(self) -> Beam:
        drive = self.steering.drive
        return Beam(self.filled.beam_power, float(np.vdot(drive, drive).real))

    @property
    def filled_gain(self) -> Gain:
        return Gain.of(self.filled_beam, self.filled_beam, self.antenna.rating)

    def _masks(self) -> list[Bound]:
        masks = list(enumerate(self.spec.thinning.masks))
        relative = [
            Bound(f"mask {index}", mask.about(self.scan), limit_db, lower)
            for index, mask in masks
            for lower, limit_db in ((False, mask.upper_db), (True, mask.lower_db))
            if limit_db is not None
        ]
        return relative + [
            self._absolute(f"mask {index} in dBi", mask.about(self.scan), mask.upper_dbi)
            for index, mask in masks
            if mask.upper_dbi is not None
        ]

    def _absolute(self, name: str, sector: Sector, limit_dbi: float) -> Bound:
        limit_db = limit_dbi - (self.filled_gain.gain_dbi or 0.0)
        return Bound(name, sector, min(max(limit_db, -200.0), 20.0), limit_dbi=limit_dbi)

    def _keep_out(self, index: int, site: KeepOut) -> Bound:
        """Return a keep-out as a bound.

        For a limit on EIRP, a search aims at the level that the most elements on would need.
        """
        name = f"keep-out {index}" + (f" ({site.name})" if site.name else "")
        limit_db = site.depth_db or self.spec.accept.notch_db
        if site.max_eirp_dbm is not None:
            fill_db = 20 * math.log10(self.spec.active_range[1] / self.antenna.size)
            limit_db = site.max_eirp_dbm - (self.filled_gain.eirp_dbm or 0.0) - fill_db
            limit_db = min(max(limit_db, -200.0), 20.0)
        return Bound(name, site, limit_db, limit_dbm=site.max_eirp_dbm, is_keep_out=True)

    def _most_losses_db(self) -> dict[str, float]:
        asked, usual = _floors_of(self.demand), _floors_of(self.spec.accept)
        if asked == usual == (None, None, None):
            return {}
        self.spec.check_floors(self.demand)
        loss_db, gain_dbi, eirp_dbm = (
            floor if own is None else own for own, floor in zip(asked, usual, strict=True)
        )
        filled = self.filled_gain
        most = {} if loss_db is None else {GAIN: loss_db}
        if gain_dbi is not None:
            most[GAIN] = min(most.get(GAIN, math.inf), filled.gain_dbi - gain_dbi)
        return most | ({} if eirp_dbm is None else {EIRP: filled.eirp_dbm - eirp_dbm})

    def fewest_for_the_floors(self) -> float:
        """Return the fewest elements that can meet the floors.

        With even weights, gain goes as the count and EIRP as its square.
        """
        fewest, most = self.active_range
        for name, most_db in self.most_losses_db.items():
            fraction = 10 ** (-max(most_db, 0) / (10 if name == GAIN else 20))
            fewest = max(fewest, math.ceil(fraction * self.antenna.size - 1e-6))
        return min(fewest, most)

    def edges_of(self, on: Bools | slice) -> int:
        """Return a bit for each outermost row or column in which one of these elements lies."""
        return int(np.bitwise_or.reduce(self.geometry.edges[on]))

    def working_edges(self) -> int:
        working = np.ones(self.antenna.size, bool)
        working[self.failed] = False
        return self.edges_of(working)

    def allow_any_count(self) -> None:
        self.active_range = (0, math.inf)

    def demand_as_asked(self) -> dict[str, Any]:
        """Return the demand as a word's JSON values. Each notch has the depth that it must have."""
        notches = [
            bound.sector.model_dump(mode="json", exclude_none=True) | {"depth_db": bound.limit_db}
            for bound in self.own_notches
        ]
        own = {"psll_limit_db": self.demand.psll_db}
        own |= {name: getattr(self.demand, name) for name in OWN_LIMITS}
        limits = {name: value for name, value in own.items() if value is not None}
        return {"scan": self.scan.model_dump(), "notches": notches} | limits
