"""A demand's limits in full: the spec's are filled in wherever the demand names none."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.model.demand import Demand
from dtp.model.spec import Spec
from dtp.model.verdict import Bound


class Limits:
    """What a set must meet, and the array that it must meet it on. `Goal` judges sets by it."""

    psll_margin_db = 0.0
    """How far within the sidelobe limits a search aims, so that they hold despite the errors."""
    sectors: Floats
    """The bounds as the kernels take them, notches first. Their limits only screen sets."""

    def __init__(
        self, spec: Spec, demand: Demand, failed: Collection[int], stuck_on: Collection[int]
    ) -> None:
        self.spec = spec
        self.antenna = spec.antenna
        self.demand = demand
        self.scan = demand.scan
        self.scan_uv = demand.scan.uv
        self.failed, self.stuck_on = spec.broken_elements(failed, stuck_on)
        self.steering: Complexes = self.antenna.calibrated(self.antenna.steering(self.scan))
        """Each element's weight when it is on, with its calibration."""
        self.sources = self.antenna.sources(self.steering)

        self.psll_limit_db = spec.accept.psll_db if demand.psll_db is None else demand.psll_db
        self.notches = [
            Bound(f"notch {index}", notch, notch.depth_db or spec.accept.notch_db)
            for index, notch in enumerate(demand.notches)
        ]
        self.masks = [
            Bound(f"mask {index}", mask.about(self.scan), limit_db, lower)
            for index, mask in enumerate(spec.thinning.masks)
            for lower, limit_db in ((False, mask.upper_db), (True, mask.lower_db))
            if limit_db is not None
        ]
        self.active_range: tuple[float, float] = spec.active_range
        self.kept_edges = self.edges_of(slice(None)) if spec.thinning.keep_aperture else 0
        """A bit for each outermost row or column that must keep an element on."""

    @property
    def bounds(self) -> list[Bound]:
        return self.notches + self.masks

    @cached_property
    def filled(self) -> Pattern:
        """The pattern with every element on. It has no grid, so ask it for few levels."""
        return Pattern(self.antenna, self.steering, self.scan, gridded=False)

    def edges_of(self, on: Bools | slice) -> int:
        """A bit for each outermost row or column in which one of these elements lies."""
        return int(np.bitwise_or.reduce(self.antenna.edges[on]))

    def working_edges(self) -> int:
        working = np.ones(self.antenna.size, bool)
        working[self.failed] = False
        return self.edges_of(working)

    def allow_any_count(self) -> None:
        self.active_range = (0, math.inf)

    def demand_as_asked(self) -> dict[str, Any]:
        """The scan and the notches as JSON values, each notch with the depth that it must have."""
        notches = [
            bound.sector.model_dump(mode="json", exclude_none=True) | {"depth_db": bound.limit_db}
            for bound in self.notches
        ]
        return {"scan": self.scan.model_dump(), "notches": notches}
