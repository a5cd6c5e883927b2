"""Measure many sets at once, as the fitness of a researcher's own method."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dtp.antenna import element
from dtp.antenna.directions import angle_directions, direction_rows
from dtp.antenna.kernels import batch
from dtp.antenna.kernels.fields import stored_fields
from dtp.antenna.pattern import FLOOR_DB
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.base.blas import one_blas_thread
from dtp.base.errors import InputError
from dtp.base.workers import core_count
from dtp.model.demand import Demand
from dtp.model.design import checked_sets
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.search.offline.thinning import demand_for
from dtp.search.warmup import warm_up

_TRUSTED_DB = -60.0  # below this the grid's own error shows, so the set is measured in full
_CLOSE_DB = 0.02  # as is one that comes so close to a limit
_CLOSE_GROWTH = 1e-3
_RAYS = 72
_CELLS_FOR_THREADS = 200_000  # of all the sets' grids: about two milliseconds of work
_VALUES_AT_ONCE = 1 << 22


class Evaluator:
    """A measure of many sets at once, which agrees with `measure` to 0.05 dB.

    `spec` is the array, and `demand` the scan and the notches (by default, the spec's). Each method
    takes `sets` of 0 and 1, of the shape (B, N) or (B, ny, nx). Levels are dB relative to each
    set's own beam. An array with a band, coupling, heights or embedded patterns is measured one
    set at a time, which is about twice as quick as `measure`.

    >>> evaluator = dtp.Evaluator(dtp.load_spec({"array": {"shape": [100]}}))
    >>> evaluator.psll_db(np.ones((3, 100))).round(2)
    array([-13.26, -13.26, -13.26])
    """

    def __init__(self, spec: Spec, demand: Demand | None = None) -> None:
        self._goal = goal = Goal(spec, demand_for(spec, demand))
        geometry = goal.geometry
        warm_up(spec.antenna)
        is_plain = geometry.band == (1.0, 1.0) and not goal.feed.coupling
        is_plain &= geometry.transform.layers == 1 and geometry.element.kind != element.EMBEDDED
        # A line's gains are tabulated in one cut only.
        self._is_quick = is_plain and not (
            geometry.linear and goal.scan.el_deg and geometry.element.kind
        )

    def __repr__(self) -> str:
        return f"<Evaluator: {self._goal.antenna.size} elements>"

    def psll_db(self, sets: ArrayLike) -> Floats:
        """Return the peak sidelobe level of each of the `sets`; shape (B,)."""
        rows = checked_sets(self._goal.spec, sets)
        levels_db = self._quick(rows, sidelobes=True)[:, batch.SIDELOBE]
        for k in np.flatnonzero(~(levels_db > _TRUSTED_DB)):
            levels_db[k] = self._goal.check(rows[k]).psll_db
        return levels_db

    def notch_db(self, sets: ArrayLike) -> Floats:
        """Return the highest level in each of the demand's notches; shape (B, notches)."""
        rows = checked_sets(self._goal.spec, sets)
        count = len(self._goal.own_notches)
        found = self._quick(rows, sectors=count)
        levels_db = found[:, batch.FIRST_SECTOR :]
        is_trusted = (levels_db > _TRUSTED_DB).all(axis=1) & ~np.isnan(found[:, batch.SIDELOBE])
        for k in np.flatnonzero(~is_trusted) if count else ():
            levels_db[k] = self._goal.check(rows[k]).notch_db
        return levels_db

    def acceptable(self, sets: ArrayLike) -> Bools:
        """Return whether each of the `sets` meets every limit of the spec and the demand; shape
        (B,)."""
        goal = self._goal
        rows = checked_sets(goal.spec, sets)
        has_limit = goal.psll_limit_db is not None
        found = self._quick(rows, has_limit, widths=True, sectors=len(goal.bounds))
        # Each excess is in units of what counts as too close to call.
        growths = found[:, batch.WIDTH_AZ : batch.FIRST_SECTOR] / self._filled_widths_deg
        allowed = goal.spec.thinning.max_beam_growth
        excesses = [(growths.max(axis=1) - allowed) / _CLOSE_GROWTH]
        if goal.psll_limit_db is not None:
            excesses.append((found[:, batch.SIDELOBE] - goal.psll_limit_db) / _CLOSE_DB)
        for bound, levels_db in zip(goal.bounds, found[:, batch.FIRST_SECTOR :].T, strict=True):
            is_judged = not bound.is_absolute and bound.limit_db > _TRUSTED_DB
            excess = (levels_db - bound.limit_db) * (-1 if bound.lower else 1) / _CLOSE_DB
            excesses.append(excess * is_judged)
        worst = np.where(np.isnan(found[:, batch.SIDELOBE]), 0.0, np.max(excesses, axis=0))
        fewest, most = goal.active_range
        may_pass = (worst < 1) & (fewest <= (counts := rows.sum(axis=1))) & (counts <= most)
        for k in np.flatnonzero(may_pass & ((worst > -1) | goal.has_further_limits)):
            may_pass[k] = goal.check(rows[k]).acceptable
        return may_pass

    def level_db(self, sets: ArrayLike, az_deg: ArrayLike, el_deg: ArrayLike = 0.0) -> Floats:
        """Return the level of the `sets` towards `az_deg` and `el_deg`, at the centre frequency.

        The angles are broadcast together. The result has the shape (B, *their shape).
        """
        goal, geometry = self._goal, self._goal.geometry
        rows = checked_sets(goal.spec, sets)
        try:
            shape = np.broadcast(np.asarray(az_deg, float), np.asarray(el_deg, float)).shape
        except (TypeError, ValueError):
            raise InputError("az_deg and el_deg: should be numbers, of shapes that match") from None
        if goal.feed.coupling:
            weights = np.array([goal.excite(on).weights for on in rows]).reshape(rows.shape)
        else:
            weights = np.where(rows, self._drives[1], self._drives[0])
        directions = np.vstack([direction_rows(*goal.scan_uv), angle_directions(az_deg, el_deg)])
        ones = geometry.sources(np.ones(geometry.size, np.complex64))
        powers = np.empty((len(rows), len(directions)))
        step = max(_VALUES_AT_ONCE // max(geometry.size, len(rows)), 1)
        for part in (slice(first, first + step) for first in range(0, len(directions), step)):
            parts = stored_fields(ones, geometry.size, directions[part], geometry.components)
            with one_blas_thread():
                fields = (parts[:, ::2] + 1j * parts[:, 1::2]).swapaxes(0, 1) @ weights.T
            powers[:, part] = (np.abs(fields) ** 2).sum(axis=0).T
        relative = powers[:, 1:] / np.maximum(powers[:, :1], 1e-30)
        return _in_db(relative).reshape(len(rows), *shape)

    @cached_property
    def _drives(self) -> Complexes:
        """Each element's weight when it is off and when it is on; shape (2, N)."""
        size = self._goal.antenna.size
        return np.array(
            [self._goal.excite(np.full(size, on)).weights for on in (False, True)], np.complex64
        )

    @cached_property
    def _filled_widths_deg(self) -> Floats:
        return np.array([*self._goal.filled.hpbw_deg(), 1.0][:2])

    @cached_property
    def _rays(self) -> Floats:
        """The rays' angles in radians.

        An even pattern repeats after half a turn, unless the rim cuts its main lobe short.
        """
        goal = self._goal
        lobes = goal.geometry.lobes
        count = 2 if goal.geometry.linear else _RAYS * (1 if lobes.max() < 2.5 * lobes.min() else 5)
        is_clear = math.hypot(*goal.scan_uv) + 4 * lobes[: goal.geometry.axis_count].max() < 1
        turns = np.arange(count // 2 if goal.antenna.mirrored and is_clear else count) / count
        return 2 * np.pi * turns

    def _quick(
        self, rows: Bools, sidelobes: bool = False, widths: bool = False, sectors: int = 0
    ) -> Floats:
        """Return the levels as `batch_levels` gives them, but in dB; NaN where only `measure` can
        tell."""
        goal, geometry = self._goal, self._goal.geometry
        if not self._is_quick:
            return np.full((len(rows), batch.FIRST_SECTOR + sectors), np.nan)
        scan_rad = math.radians(goal.scan.az_deg), math.radians(goal.scan.el_deg)
        drives, axes, rays = self._drives, geometry.transform.axes, self._rays
        plane = None if geometry.linear else True

        def measured(part: Bools) -> Floats:
            field = geometry.field(drives[1].copy())
            how = geometry.coverage, scan_rad, goal.sectors[:sectors], rays, (sidelobes, widths)
            return batch.batch_levels(part, drives, axes, field, *how, plane)

        parts = min(core_count(), len(rows) * geometry.transform.cells // _CELLS_FOR_THREADS)
        if parts > 1:
            with ThreadPoolExecutor(parts) as pool:
                found = np.vstack(list(pool.map(measured, np.array_split(rows, parts))))
        else:
            found = measured(rows)
        for columns in (batch.SIDELOBE, slice(batch.FIRST_SECTOR, None)):
            found[:, columns] = _in_db(found[:, columns])
        return found


def _in_db(powers: Floats) -> Floats:
    return 10 * np.log10(np.maximum(powers, 10 ** (FLOOR_DB / 10)))
