"""The proof of a cover's patches. It is the one verdict, on the whole of each box."""

from functools import cached_property

import numpy as np

from dtp.antenna.directions import Scan
from dtp.base.arrays import Floats, unpack_mask
from dtp.model import any_scan
from dtp.model.demand import Demand, UvNotch
from dtp.model.envelope import Envelope
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.lookup import Setting
from dtp.model.spec import Spec


class GridProver:
    """A prover of sets at one scan of the grid, on the array itself."""

    level_offset_db = 0.0

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        """The spec of the array on which sets are searched for and judged."""
        self.envelope = Envelope(spec)
        self._scans = spec.grid.scans

    @cached_property
    def genes(self) -> Genes:
        return Genes(self.spec, self.spec.thinning.symmetry)

    @cached_property
    def free_genes(self) -> Genes:
        """The genes with no symmetry, which would double a repair's toggles."""
        return Genes(self.spec, "none")

    def notches(self, offsets: Floats) -> Floats:
        """Return, for each scan, the box in (u, v) that a set must keep quiet to serve these
        offsets."""
        return self.envelope.directions(self.envelope.proved(offsets))

    def demand(self, scan: int, notch: Floats | None) -> Demand:
        notches = () if notch is None else (UvNotch.over(notch.tolist()),)
        return Demand(scan=self._scans[scan], notches=notches)

    def level_db(self, setting: Setting, scan: int, notch: Floats | None) -> float | None:
        """Return the highest level in the notch, or 0 with none.

        None if the set is not acceptable.
        """
        goal = Goal(self.spec, self.demand(scan, notch))
        codes = setting.codes
        verdict = goal.check(unpack_mask(setting.mask, goal.antenna.size), codes)
        if not verdict.acceptable or goal.feed.beyond_the_trim(goal.steering, codes):
            return None
        return max(verdict.notch_db, default=0.0) + self.level_offset_db


class AnyScanProver(GridProver):
    """A prover of sets for the whole range of scans at once, on the array that bounds them all."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        bounding = any_scan.AnyScan(spec)
        self.spec = bounding.spec
        self.level_offset_db = bounding.level_offset_db
        self._dilation = bounding.dilation
        self._band = spec.antenna.geometry.band
        self._scans = [Scan()]
        guarded = spec.thinning.replace(max_beam_growth=any_scan.guarded_growth(spec))
        self._real = spec.replace(thinning=guarded)
        self._probing_scans = any_scan.probing_scans(spec)
        self._last_passed: Setting | None = None

    def notches(self, offsets: Floats) -> Floats:
        """Return the box in (u, v) that must be held low to serve these offsets across the band.

        At f times the centre frequency, the direction u lies at the offset Δ + (f - 1) u.
        """
        proved = self.envelope.proved(offsets)
        directions = self.envelope.directions(proved)
        swept = np.array(
            [(frequency_ratio - 1) * directions.reshape(2, 2) for frequency_ratio in self._band]
        )
        drift = np.column_stack([swept.min(axis=(0, 2)), swept.max(axis=(0, 2))]).ravel()
        return (proved + drift) / self._dilation

    def level_db(self, setting: Setting, scan: int, notch: Floats | None) -> float | None:
        level_db = super().level_db(setting, scan, notch)
        return level_db if level_db is None or self._passes_the_probes(setting) else None

    def _passes_the_probes(self, setting: Setting) -> bool:
        """Return whether a set is acceptable at each probing scan.

        The bounding array does not bound the beam's width in angle, so that is measured too.
        """
        if setting != self._last_passed:
            on = unpack_mask(setting.mask, self.spec.antenna.size)
            goals = (Goal(self._real, Demand(scan=each)) for each in self._probing_scans)
            if all(goal.check(on, setting.codes).acceptable for goal in goals):
                self._last_passed = setting
        return setting == self._last_passed


def prover_for(spec: Spec) -> GridProver:
    any_scan.check(spec)
    return AnyScanProver(spec) if spec.grid.any_scan else GridProver(spec)
