"""What a table covers, and whether its stored figures and its proofs are true."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dtp.base.arrays import Floats, unpack_mask
from dtp.base.blas import one_blas_thread
from dtp.base.validation import check_kind
from dtp.base.workers import LocalWorkers
from dtp.formats.specs.feed_sections import with_hardware
from dtp.model.confidence import deepest_db
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.lookup import Patch, real_box
from dtp.model.table import Table, heat_of, lookup_of, patches_of
from dtp.search.warmup import warm_up
from lookup_tables.export.firmware import firmware_bytes
from lookup_tables.proving import GridProver, prover_for
from lookup_tables.survey import Survey

_TOLERANCE = 0.02  # dB or degrees: another processor rounds float32 differently
_ENTRIES_A_JOB = 200
_PATCHES_A_JOB = 20
_Found = TypeVar("_Found")
_LISTED = 20
_MOST_LOSSES = 2000  # each takes a sum over the elements


def range_of(values: Floats) -> dict[str, float] | None:
    values = values[~np.isnan(values)]
    if not len(values):
        return None
    return {
        "min": float(values.min()),
        "median": float(np.median(values)),
        "max": float(values.max()),
    }


def toggles_between(ones: np.ndarray, others: np.ndarray) -> Floats:
    """Return the number of toggles between packed masks, along the last axis."""
    return np.bitwise_count(ones ^ others).sum(axis=-1, dtype=float).ravel()


def table_info(table: Table) -> dict[str, Any]:
    """Return a `table`'s coverage, size and quality, as JSON values. Names end in their units.

    `spreads_over` says which entries the minima, medians and maxima are of.

    >>> lookup_tables.table_info(dtp.load_table("line100.dtp"))["scans"]
    19
    """
    check_kind("table", table, Table)
    acceptable = table.column("acceptable") > 0
    notched = ~np.isnan(table.column("notch_db"))
    impossible = int(table.impossible.sum())
    spreads = ("active", "psll_db", "notch_db")
    figures: dict[str, Any] = {
        "elements": table.spec.antenna.size,
        "entries": len(table),
        "scans": int((~notched).sum()),
        "acceptable": int(acceptable.sum()),
        "acceptable_scans": int((acceptable & ~notched).sum()),
        "impossible": impossible,
        "not_met": int((~acceptable).sum()) - impossible,
        **_of_the_lookup(table),
        "checksum": table.checksum,
        "algorithm": table.algorithm,
        "seed": table.seed,
        "accept": table.spec.accept.model_dump(),
        "grid": table.spec.table.model_dump(exclude_none=True) if table.spec.table else {},
    }
    plain = np.flatnonzero(acceptable & ~notched)
    stride = len(plain) // _MOST_LOSSES + 1
    figures["spreads_over"] = "the acceptable entries; for the losses, those with no notch" + (
        f", one in {stride}" if stride > 1 else ""
    )
    figures |= {name: range_of(table.column(name)[acceptable]) for name in spreads}
    losses_db = np.array([table.gain(number)[:2] for number in plain[::stride].tolist()], float)
    for name, values in zip(
        ("gain_loss_db", "eirp_loss_db"), losses_db.reshape(-1, 2).T, strict=True
    ):
        figures[name] = range_of(values)
    if table.confidences is not None:
        figures["confidence"] = range_of(table.confidences[acceptable])
        if not table.spec.antenna.feed.coupling:  # the notch in the grid's middle stands for all
            typical = int(np.flatnonzero(notched)[notched.sum() // 2]) if notched.any() else 0
            figures["deepest_notch_db"] = deepest_db(Goal(table.spec, table[typical].demand))
    if table.spec.accept.keep_out:
        figures["blanked"] = int(table.blanked.sum())
    if heat := heat_of(table):
        figures |= heat.figures()
    if (hardware := table.spec.antenna.feed.hardware).failed or hardware.stuck_on:
        figures |= {"failed": list(hardware.failed), "stuck_on": list(hardware.stuck_on)}
    if not acceptable.all():
        figures |= {
            f"{name}_of_all_entries": range_of(table.column(name)[~table.blanked])
            for name in spreads[1:]
        }
    return figures


def _of_the_lookup(table: Table) -> dict[str, Any]:
    """Return the figures of the look-up.

    With no cover, the envelope is the demands of the entries.
    """
    lookup = lookup_of(table)
    az, el = table.spec.grid.scan_axes
    masks = table.masks.reshape(el.count, az.count, -1, table.masks.shape[1])
    plain = masks[:, :, 0]
    by_scan = [toggles_between(plain[:, 1:], plain[:, :-1]), toggles_between(plain[1:], plain[:-1])]
    if lookup.is_cover:
        survey = Survey(table)
        figures = {
            "covered_percent": survey.covered_percent,
            "holes": survey.holes,
            "cover_notch_db": range_of(lookup.patches.notch_db),
        }
        stored = np.array([list(setting.mask) for setting in lookup.sets], np.uint8)
        by_notch = (
            toggles_between(*stored[survey.neighbouring_sets().T]) if len(stored) else np.empty(0)
        )
    else:
        figures = {"covered_percent": 100 * float(table.column("acceptable").mean())}
        across = table.spec.grid.notch_az_deg
        rows = masks[:, :, 1:].reshape(-1, across.count if across else 1, masks.shape[-1])
        by_notch = toggles_between(rows[:, 1:], rows[:, :-1])
    return figures | {
        "sets": len(lookup.sets),
        "firmware_bytes": firmware_bytes(table),
        "toggles_between_scans": range_of(np.concatenate(by_scan)),
        "toggles_between_notches": range_of(by_notch),
    }


class _Verifier:
    """A table's verifier.

    A job is a range of numbers: those of the entries, and then those of the patches.
    """

    def __init__(self, table: Table) -> None:
        self._table = table

    @cached_property
    def _prover(self) -> GridProver:
        prover = prover_for(self._table.spec)
        warm_up(prover.spec.antenna)
        return prover

    def problems(self, numbers: range) -> tuple[range, list[str]]:
        warm_up(self._table.spec.antenna)
        entries = len(self._table)
        with one_blas_thread():
            found = (
                self._of_entry(k) if k < entries else self._of_patch(k - entries) for k in numbers
            )
            return numbers, [line for lines in found for line in lines]

    def losses(self, numbers: range) -> tuple[range, list[int]]:
        """Return the entries and patches that are wrongly stored as acceptable or proved."""
        warm_up(self._table.spec.antenna)
        with one_blas_thread():
            return numbers, [number for number in numbers if self._is_lost(number)]

    def _is_lost(self, number: int) -> bool:
        table = self._table
        if number >= len(table):
            return None in self._levels_db(patches_of(table)[number - len(table)]).values()
        entry = table[number]
        goal = Goal(table.spec, entry.demand)
        return entry.acceptable and not goal.check(table.on(number), entry.codes).acceptable

    def _levels_db(self, patch: Patch) -> dict[int, float | None]:
        """Return a patch's levels, by scan. None where it is not proved."""
        if (setting := patch.setting) is None:
            return {}
        prover = self._prover
        notches = None if patch.box is None else prover.notches(real_box(patch.box))
        scans = np.flatnonzero(unpack_mask(patch.scans, len(prover.envelope.scans))).tolist()
        return {
            scan: prover.level_db(setting, scan, None if notches is None else notches[scan])
            for scan in scans
        }

    def _of_entry(self, number: int) -> list[str]:
        table = self._table
        stored = table[number]
        goal = Goal(table.spec, stored.demand)
        if stored.blanked:
            is_off = np.array_equal(table.on(number), goal.blank_set) and not stored.acceptable
            return [] if is_off else [f"entry {number}: is marked as blanked, and is not"]
        verdict = goal.check(table.on(number), table.codes(number))
        if verdict.lights_a_site:
            return [f"entry {number}: lights a keep-out: {verdict.reason}"]
        again = stored.measured(number, stored.demand, verdict, None)
        names = ("active", "psll_db", "notch_db", "hpbw_deg", "acceptable", "confidence")
        pairs = ((name, getattr(stored, name) or 0, getattr(again, name) or 0) for name in names)
        return [
            f"entry {number}: {name} is stored as {was:g}, measured {now:g}"
            for name, was, now in pairs
            if abs(was - now) > _TOLERANCE
        ]

    def _of_patch(self, number: int) -> list[str]:
        patch = patches_of(self._table)[number]
        levels_db, notch_db = self._levels_db(patch), patch.notch_db
        if missed := [scan for scan, level_db in levels_db.items() if level_db is None]:
            scan = self._table.spec.grid.scans[missed[0]]
            place = f"{len(missed)} scans, such as az {scan.az_deg:g}°, el {scan.el_deg:g}°"
            place = "every scan of the range" if self._table.spec.grid.any_scan else place
            return [f"patch {number} of the cover: is not proved for {place}"]
        worst_db = max((level_db for level_db in levels_db.values() if level_db), default=0.0)
        if notch_db is not None and abs(worst_db - notch_db) > _TOLERANCE:
            figures = f"stored as {notch_db:g}, measured {worst_db:g}"
            return [f"patch {number} of the cover: notch_db is {figures}"]
        return []


def unacceptable_with(
    table: Table, failed: Collection[int], stuck_on: Collection[int]
) -> dict[str, Any]:
    """Return what would become of the table as it stands, if these elements broke."""
    spec = with_hardware(table.spec, failed, stuck_on)
    genes, size = Genes(spec, "none"), spec.antenna.size
    masks = np.array([np.packbits(genes.switchable(table.on(k))) for k in range(len(table))])

    def broken(patch: Patch) -> Patch:
        if patch.setting is None:
            return patch
        on = genes.switchable(unpack_mask(patch.setting.mask, size))
        return patch._replace(setting=patch.setting._replace(mask=np.packbits(on).tobytes()))

    changed = replace(table, spec=spec, masks=masks, _patches=tuple(map(broken, patches_of(table))))
    lost = _run(changed, _Verifier.losses, None)
    entries = [number for number in lost if number < len(table)]
    figures = {"entries_lost": len(entries), "first_lost": entries[:_LISTED]}
    return figures | ({"patches_lost": len(lost) - len(entries)} if spec.grid.cover else {})


def verify_table(table: Table, on_progress: Callable[[int, int], None] | None = None) -> list[str]:
    """Measure every entry of a `table` again, and prove every patch of its cover again.

    Returns a line for each that disagrees with what is stored. `on_progress` gets the entries and
    patches done, and in all.

    >>> lookup_tables.verify_table(dtp.load_table("line100.dtp"))
    []
    """
    check_kind("table", table, Table)
    return _run(table, _Verifier.problems, on_progress)


def _run(
    table: Table,
    work: Callable[[_Verifier, range], tuple[range, list[_Found]]],
    on_progress: Callable[[int, int], None] | None,
) -> list[_Found]:
    warm_up(table.spec.antenna)
    total = len(table) + len(patches_of(table))
    firsts = [*range(0, len(table), _ENTRIES_A_JOB), *range(len(table), total, _PATCHES_A_JOB)]
    jobs = list(map(range, firsts, [*firsts[1:], total]))
    found = {}
    done = 0
    with LocalWorkers(_Verifier(table), None if len(jobs) > 1 else 1) as workers:
        for numbers, own in workers.run(work, jobs):
            found[numbers.start] = own
            done += len(numbers)
            if on_progress:
                on_progress(done, total)
    return [each for first in firsts for each in found[first]]
