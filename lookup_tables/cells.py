"""Find the sets of a cover, a cell at a time. A cell's patches depend on nothing but its seed.

A set is optimised at the scan where the cell is hardest, a little deeper than it need be, and is
then proved at every other scan that it can be. Real weights make the pattern even, so it is tried
in the cell's mirror image too. A cell that cannot be solved is halved, and what the smallest cells
cannot get is a hole.
"""

import math
from collections.abc import Sequence

import numpy as np

from dtp.antenna.directions import direction_rows
from dtp.base.arrays import Bools, Floats, unpack_mask
from dtp.base.errors import InputError
from dtp.base.work_budget import WorkBudget
from dtp.model import proofs
from dtp.model.envelope import Cell, Envelope, is_empty, mirrored, overlap
from dtp.model.goal import Goal
from dtp.model.lookup import Box, Patch, Setting, fixed_box, real_box
from dtp.model.spec import Spec
from dtp.model.verdict import Verdict
from dtp.search.online.mending import mended
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem
from lookup_tables.proving import GridProver

MAX_PROOFS = 2_000_000
"""The most that a cover may have of the largest cells, times the scans."""
# Codes round differently at each scan, which fills a notch by about so much.
_SHARING_MARGINS_DB = (3.0, 1.0)
_STEPS_FOR_FEW_GENES, _STEPS_FOR_MANY = 3000, 400
_MORE_STEPS_WITH_CODES = 4
# Times the steps, in a cell that cannot be halved.
_LAST_EFFORTS_WITH_FEW_GENES, _LAST_EFFORTS_WITH_MANY = (1, 3, 9), (1, 3, 9, 27)
# Further off than this, a longer search hardly ever succeeds.
_NEAR_MISS_WITH_FEW_GENES_DB, _NEAR_MISS_WITH_MANY_DB = 2.5, 4.0
# In a row, of cells that cannot be halved. More genes make a long search likelier to succeed.
_FAILURES_WITH_FEW_GENES, _FAILURES_WITH_MANY = 2, 6
_HOPELESS_DB = 4.0  # for each halving that is left, and once more
_MISSES_IN_A_ROW = 8  # then a set is not tried at scans that are further off
_FINEST_ON_A_LINE, _FINEST_ON_A_PLANE = 8, 3  # cells to a notch's width


def first_cells(spec: Spec) -> list[Cell]:
    """Return the largest cells, but for those that hold no notch at any scan."""
    envelope = Envelope(spec)
    cells = envelope.cells(2 * np.maximum(envelope.widths, envelope.lobes))
    if len(cells) * len(envelope.scans) > MAX_PROOFS:
        raise InputError(
            f"table.cover: has {len(cells):,} cells at each of {len(envelope.scans):,} scans; the "
            f"limit is {MAX_PROOFS:,} in all. Use larger steps, narrower ranges or any_scan"
        )
    cells = [cell for cell in cells if not is_empty(_needs(envelope, cell)).all()]
    if not cells:
        raise InputError(
            f"table.cover: no notch within its ranges is clear of the beam, which takes "
            f"{envelope.clear[0]:.2f} in u. Lower clear_lobes, or widen az_deg"
        )
    return cells


def _needs(envelope: Envelope, cell: Cell) -> Floats:
    """Return the boxes that must be quiet, by side and scan.

    Those of the mirror image are mirrored back.
    """
    return np.stack([envelope.needs(cell), mirrored(envelope.needs(cell.mirrored()))])


def _union(boxes: Floats, side: int) -> Box:
    """Return the union of some boxes, as the look-up will hold it for one side."""
    union = np.where([True, False, True, False], boxes.min(axis=0), boxes.max(axis=0))
    return fixed_box(mirrored(union) if side else union)


class CellSolver:
    """The solver of a cover's cells.

    A target is a side and a scan: side 0 is the cell itself, and side 1 its mirror image.

    `starts` has each scan's set with no notch. No search runs past the `deadline`.
    """

    def __init__(
        self, prover: GridProver, starts: Sequence[Setting], seed: int, deadline: float = math.inf
    ) -> None:
        self._prover = prover
        self._envelope = envelope = prover.envelope
        self._antenna = antenna = prover.spec.antenna
        self._starts = starts
        self._rng = np.random.default_rng(seed)
        self._deadline = deadline
        finest = _FINEST_ON_A_LINE if antenna.geometry.collinear else _FINEST_ON_A_PLANE
        self._least_sides = np.maximum(envelope.widths, envelope.lobes / 4) / finest
        steps = _STEPS_FOR_FEW_GENES if prover.genes.few else _STEPS_FOR_MANY
        steps *= _MORE_STEPS_WITH_CODES if antenna.feed.has_free_codes else 1
        self._evaluations = steps * prover.genes.count
        self._patches: list[Patch] = []
        self._keeps_near_its_starts = False
        self._failures_in_a_row = 0
        few = prover.genes.few
        self._failures_before_less_effort = _FAILURES_WITH_FEW_GENES if few else _FAILURES_WITH_MANY
        self._last_efforts = _LAST_EFFORTS_WITH_FEW_GENES if few else _LAST_EFFORTS_WITH_MANY
        self._near_miss_db = _NEAR_MISS_WITH_FEW_GENES_DB if few else _NEAR_MISS_WITH_MANY_DB

    def patch_with_no_notch(self, is_inherited: bool) -> Patch:
        """Return the patch for `any_scan`, whose entries are proved only at the grid's scans."""
        self._keeps_near_its_starts = is_inherited
        found = self._notched(0, None, self._last_attempts(()))
        setting = Setting.of(found.on, found.codes)
        is_proved = self._prover.level_db(setting, 0, None) is not None
        return Patch(None, None, b"\x80", setting if is_proved else None)

    def patches(self, cell: Cell, wanted_scans: Bools) -> list[Patch]:
        self._cover(cell, np.tile(wanted_scans, (2, 1)), [])
        return self._patches

    def mended_patches(self, earlier: list[Patch], cells: list[Cell]) -> list[Patch]:
        """Keep each patch for the scans at which it is proved again, and solve the rest anew.

        The patches are another table's, and have one set. `cells` are this table's largest.
        """
        self._keeps_near_its_starts = earlier[0].setting is not None
        settings: list[Setting] = []
        for patch in earlier:
            pending = np.zeros((2, len(self._starts)), bool)
            pending[0] = unpack_mask(patch.scans, len(self._starts))
            pending[0] &= ~self._proved_again(patch, pending[0])
            assert patch.cell
            if pending.any() and (cell := _within(real_box(patch.cell), cells)):
                self._cover(cell, pending, settings)
                settings = list(
                    dict.fromkeys(each.setting for each in self._patches if each.setting)
                )
        return self._patches

    def _proved_again(self, patch: Patch, scans: Bools) -> Bools:
        levels_db = np.full(len(scans), np.nan)
        if patch.setting is None or patch.box is None:
            return ~np.isnan(levels_db)
        on = self._prover.free_genes.switchable(unpack_mask(patch.setting.mask, self._antenna.size))
        setting = patch.setting._replace(mask=_bits(on))
        notches = self._prover.notches(real_box(patch.box))
        for scan in np.flatnonzero(scans & ~is_empty(notches)).tolist():
            level_db = self._prover.level_db(setting, scan, notches[scan])
            levels_db[scan] = np.nan if level_db is None else level_db
        if (served := ~np.isnan(levels_db)).any():
            worst_db = float(levels_db[served].max())
            self._patches.append(Patch(patch.cell, patch.box, _bits(served), setting, worst_db))
        return served

    def _cover(self, cell: Cell, pending: Bools, earlier: list[Setting]) -> None:
        """Give each `pending` target a set or a hole. The `earlier` sets are tried first."""
        needs = _needs(self._envelope, cell)
        pending = pending & ~is_empty(needs)
        for setting in earlier:
            pending &= ~self._offer(setting, cell, needs, pending)
        halvings = np.rint(np.log2(np.maximum(cell.sides / self._least_sides, 1)))
        hardness = self._hardness(needs)
        untried = pending.copy()
        failures = 0
        while untried.any():
            order = np.argsort(np.where(untried, -hardness, np.inf), axis=None, kind="stable")
            side, scan = divmod(int(order[0]), len(self._starts))
            notch = self._prover.notches(real_box(_union(needs[untried], side)))[scan]
            is_shared = untried.sum() > 2 and not self._antenna.mirrored
            margins_db = _SHARING_MARGINS_DB if is_shared else (0.0,)
            attempts = [(margins_db[0], 1)] if halvings.any() else self._last_attempts(margins_db)
            found = self._notched(scan, notch, attempts)
            if not halvings.any():
                self._failures_in_a_row = 0 if found.acceptable else self._failures_in_a_row + 1
            if found.acceptable:
                earlier = [*earlier, Setting.of(found.on, found.codes)]
                pending &= ~self._offer(earlier[-1], cell, needs, untried, scan)
                untried &= pending
            if not pending[side, scan]:
                continue
            if halvings.any() and found.shortfall_db < _HOPELESS_DB * (halvings.sum() + 1):
                lobes = np.where(halvings > 0, cell.sides / self._envelope.lobes, 0)
                for half in cell.halves(int(lobes.argmax())):
                    self._cover(half, pending, earlier)
                return
            untried.flat[order[: 1 << failures]] = False  # the next hardest would fail too
            failures += 1
        for side, scans in enumerate(pending):
            if scans.any():
                self._patches.append(Patch(_centres(cell, side), None, _bits(scans)))

    def _last_attempts(self, margins_db: Sequence[float]) -> list[tuple[float, int]]:
        """Return the last attempts at a cell, each a margin and an effort."""
        with_room = [(margin_db, 1) for margin_db in margins_db if margin_db]
        is_tiring = self._failures_in_a_row >= self._failures_before_less_effort
        efforts = self._last_efforts[:1] if is_tiring else self._last_efforts
        return with_room + [(0.0, effort) for effort in efforts]

    def _hardness(self, needs: Floats) -> Floats:
        """Return each target's hardness: the notch's size, times the element's power there over the
        scan's."""
        lows, highs = needs[..., ::2], needs[..., 1::2]
        sizes = (highs - lows + self._envelope.lobes).prod(axis=-1)
        if len(self._starts) == 1:
            return sizes
        scans = self._envelope.scans[:, ::2]
        notches = scans + (lows + highs) / 2 * np.array([1, -1])[:, None, None]
        power = self._antenna.geometry.element_power
        at_notch = power(direction_rows(notches[..., 0], notches[..., 1])).reshape(sizes.shape)
        return sizes * at_notch / np.maximum(power(direction_rows(*scans.T)), 1e-12)

    def _notched(
        self, scan: int, notch: Floats | None, attempts: list[tuple[float, int]]
    ) -> Verdict:
        """Return the best set that is found, judged with the last attempt's margin."""
        prover = self._prover
        genes = prover.free_genes if self._keeps_near_its_starts else prover.genes
        problem = Problem(prover.spec, prover.demand(scan, notch), genes=genes)
        start = self._starts[scan]
        on = genes.switchable(unpack_mask(start.mask, self._antenna.size))
        found = problem.goal.check(on, start.codes)
        is_blanked = start.mask == _bits(problem.goal.blank_set)
        if is_blanked or proofs.find(problem.goal, found):
            return found
        for margin_db, effort in attempts:
            aim = _deeper(problem.goal, margin_db)
            limits = self._deadline, effort * self._evaluations
            seed = int(self._rng.integers(1 << 30))
            if self._keeps_near_its_starts:
                found = mended(problem.aimed_at(aim), found.on, found.codes, *limits, seed)
            else:
                budget = WorkBudget(*limits)
                found, _ = reoptimise(problem.aimed_at(aim), aim.recheck(found), budget, seed)
            if found.acceptable or found.shortfall_db > self._near_miss_db + margin_db:
                break
        return found

    def _offer(
        self, setting: Setting, cell: Cell, needs: Floats, wanted: Bools, near: int = 0
    ) -> Bools:
        """Prove a set for the `wanted` targets, outwards from a scan. Returns those it serves."""
        scans = self._envelope.scans
        order = np.argsort(np.abs(scans - scans[near]).sum(axis=1), kind="stable")
        levels_db = np.full(wanted.shape, np.nan)
        for side in np.flatnonzero(wanted.any(axis=1)).tolist():
            box = _union(needs[wanted], side)
            notches = self._prover.notches(real_box(box))
            misses = 0
            for scan in order[wanted[side, order]].tolist():
                level_db = self._prover.level_db(setting, scan, notches[scan])
                levels_db[side, scan] = np.nan if level_db is None else level_db
                if (misses := misses + 1 if level_db is None else 0) == _MISSES_IN_A_ROW:
                    break
            if (served := ~np.isnan(levels_db[side])).any():
                worst_db = float(levels_db[side, served].max())
                patch = Patch(_centres(cell, side), box, _bits(served), setting, worst_db)
                self._patches.append(patch)
        return ~np.isnan(levels_db)


def _within(centres: Floats, cells: list[Cell]) -> Cell | None:
    """Return a box as a part of whichever cell, or cell's mirror image, holds its middle."""
    middle = centres.reshape(2, 2).mean(axis=1).repeat(2)
    for cell in (*cells, *(each.mirrored() for each in cells)):
        if not is_empty(overlap(middle, cell.centres)):
            return Cell(centres, cell.clear)
    return None


def _deeper(goal: Goal, margin_db: float) -> Goal:
    return goal.eased({bound.name: bound.limit_db - margin_db for bound in goal.own_notches})


def _centres(cell: Cell, side: int) -> Box:
    return fixed_box(mirrored(cell.centres) if side else cell.centres)


def _bits(scans: Bools) -> bytes:
    return np.packbits(scans).tobytes()
