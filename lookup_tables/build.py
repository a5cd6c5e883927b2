"""Build a table on this machine's cores or on a cluster, or resume a build."""

import logging
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from dtp.base.blas import one_blas_thread
from dtp.base.errors import InputError
from dtp.base.validation import check_kind, check_seed, checked
from dtp.base.workers import LocalWorkers, Workers, core_count
from dtp.base.writing import check_writable, followed
from dtp.formats.specs.feed_sections import with_hardware
from dtp.formats.tables import table_file
from dtp.model.spec import Spec
from dtp.model.table import Table
from dtp.search.methods import Auto
from dtp.search.offline.budget import Budget, Method
from dtp.search.offline.methods import resolve
from dtp.search.warmup import warm_up
from lookup_tables.draft import Draft, drafting
from lookup_tables.solver import ANY_SCAN_JOB, CellJob, EntryJob, Solver

log = logging.getLogger(__name__)

OnProgress = Callable[[int, int], None]
_SAVE_SECONDS = 0.5
_ESTIMATE_AFTER_SECONDS = 1.0


def build_table(
    spec: Spec,
    path: str | Path,
    *,
    algorithm: str | Method = "auto",
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: OnProgress | None = None,
    seconds: float | None = None,
    earlier: Table | None = None,
) -> Table:
    """Build the `spec`'s `[table]` into the file at `path`, or resume a build that is there.

    `algorithm` finds each scan's set, and `seed` makes the entries repeat, whoever solves them: so
    many local `workers`, or the Dask cluster whose address is `scheduler`. `on_progress` gets the
    entries and cells that are done, and those in all. With `seconds`, the searches share about so
    much wall time, and the entries no longer repeat. The sets of an `earlier` table are kept
    wherever they still answer, and are else mended with the fewest toggles.

    >>> spec = dtp.load_spec({"array": {"shape": [16]}, "table": {}})
    >>> lookup_tables.build_table(spec, "line16.dtp", workers=1)
    <Table: 1 entries, 1 acceptable; 16 elements>
    """
    check_kind("spec", spec, Spec)
    if earlier is not None:
        check_kind("earlier", earlier, Table)
    path = Path(path)
    name, method = resolve(algorithm)
    check_seed(seed)
    checked(Budget, {"seconds": seconds})
    solver = Solver(spec, method, seed, seconds, workers or core_count(), earlier)
    check_writable(path)
    path = followed(path)
    settings = method.model_dump_json(exclude={"threads"}) if isinstance(method, BaseModel) else ""
    more = (f" {seconds:g} s" if seconds else "") + (f" from {earlier.checksum}" if earlier else "")
    header = table_file.make_header(spec, name, settings + more, seed)
    # A plain function's name does not tell whether its code has changed.
    if (table := _already_built(path, header)) and settings:
        log.info("%s is already built from this spec and seed.", path)
        return table
    if solver.cells:
        log.info("Scans: %s. Cells of the cover: %s.", f"{solver.plan.scans:,}", len(solver.cells))
    else:
        log.info("Entries: %s, in about %s.", f"{solver.plan.entries:,}", _size(solver.plan.bytes))
    pool: AbstractContextManager[Workers] = LocalWorkers(solver, workers)
    if scheduler:
        from lookup_tables.cluster import ClusterWorkers

        pool = ClusterWorkers(solver, scheduler)
    warm_up(spec.antenna, *solver.kernels)
    with pool as running, drafting(path, header) as draft:
        _Build(solver, running, draft, on_progress).finish(workers)
    return table_file.load_table(path)


def repair_table(
    table: Table,
    path: str | Path,
    *,
    failed: Collection[int] = (),
    stuck_on: Collection[int] = (),
    calibration: str | Path | None = None,
    workers: int | None = None,
    on_progress: OnProgress | None = None,
) -> Table:
    """Write to `path` a table for changed hardware, with as few changes to its sets as are found.

    `failed` and `stuck_on` are element numbers, which add to those that `table` has already.
    `calibration` is a file that replaces its calibration. `workers` and `on_progress` are as for
    `build_table`.

    >>> spec = dtp.load_spec({"array": {"shape": [16]}, "table": {}})
    >>> table = lookup_tables.build_table(spec, "line16.dtp", workers=1)
    >>> bool(lookup_tables.repair_table(table, "mended.dtp", failed=[7], workers=1).on(0)[7])
    False
    """
    check_kind("table", table, Table)
    spec = with_hardware(table.spec, failed, stuck_on, calibration)
    how: dict[str, Any] = {"seed": table.seed, "workers": workers, "on_progress": on_progress}
    return build_table(spec, path, earlier=table, **how)


def _already_built(path: Path, header: table_file.Header) -> Table | None:
    if not path.exists():
        return None
    try:
        with table_file.opened(path) as database:
            same = table_file.read_header(database) == header
        return table_file.load_table(path) if same else None
    except InputError:
        if path.suffix.lower() != ".dtp" and path.stat().st_size:
            raise InputError(f"{path}: exists and is not a table; it was left as it is") from None
        return None


def _size(size_bytes: int) -> str:
    return f"{size_bytes / 1e6:.1f} MB" if size_bytes >= 1e6 else f"{size_bytes / 1e3:.0f} kB"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


class _Build:
    """A build under way. Its progress counts the entries, and the cells of a cover."""

    def __init__(
        self, solver: Solver, workers: Workers, draft: Draft, on_progress: OnProgress | None
    ) -> None:
        self._solver = solver
        self._workers = workers
        self._draft = draft
        self._plan = solver.plan
        self._on_progress = on_progress or (lambda done, total: None)
        self._done = draft.done(self._plan.entries)
        self._cells_done = draft.cells_done() if solver.cells else set()
        self._count = int(self._done.sum()) + len(self._cells_done - {ANY_SCAN_JOB})
        self._total = self._plan.entries + len(solver.cover_jobs)
        self._saved_at = time.monotonic()

    def finish(self, threads: int | None) -> None:
        plan = self._plan
        if self._count:
            log.info(
                "Resuming: %s of %s are already solved.", f"{self._count:,}", f"{self._total:,}"
            )
        self._on_progress(self._count, self._total)
        if scans_left := int((~self._done[:: plan.entries_a_scan]).sum()):
            with one_blas_thread():
                root = self._solver.root(threads)
            if self._solver.spec.grid.any_scan and ANY_SCAN_JOB not in self._cells_done:
                self._draft.add_patches(ANY_SCAN_JOB, [self._solver.set_for_any_scan(root.start)])
            self._keep(self._scan_entries(root), scans_left, "scans")
        if self._solver.cells:
            self._keep(self._cells(), self._total - self._count, "cover")
        else:
            self._keep(self._entries(self._notch_jobs()), self._total - self._count, "notches")
        self._draft.seal(plan.entries)

    def _scan_entries(self, root: EntryJob) -> Iterator[int]:
        waves = self._plan.waves()
        if not self._solver.follows_neighbours:
            waves = [[run for wave in waves for run in wave]]
        for wave in waves:
            runs = ([number for number in run if not self._done[number]] for run in wave)
            yield from self._entries(self._scan_job(root, run) for run in runs if run)

    def _scan_job(self, root: EntryJob, numbers: list[int]) -> EntryJob:
        inner = {each for number in numbers for each in self._plan.inner_neighbours(number)}
        wanted = inner - set(numbers) if self._solver.follows_neighbours else ()
        return root._replace(numbers=numbers, neighbours={k: self._draft.entry(k) for k in wanted})

    def _notch_jobs(self) -> Iterator[EntryJob]:
        quick = isinstance(self._solver.method, Auto)
        size = (32 if self._solver.spec.antenna.size <= 300 else 8) if quick else 1
        for scan, done in enumerate(self._done.reshape(self._plan.scans, -1)):
            first = scan * self._plan.entries_a_scan
            numbers = (np.flatnonzero(~done[1:]) + first + 1).tolist()
            for at in range(0, len(numbers), size):
                yield EntryJob(numbers[at : at + size], self._draft.entry(first))

    def _entries(self, jobs: Iterator[EntryJob]) -> Iterator[int]:
        """Solve the jobs' entries into the draft, and yield how many each job had."""
        for entries in self._workers.run(Solver.solve, jobs):
            self._draft.add(entries)
            yield len(entries)

    def _cells(self) -> Iterator[int]:
        starts = [self._draft.entry(number).setting for number in range(self._plan.scans)]
        if self._solver.spec.grid.any_scan:
            starts = [self._draft.setting_of(ANY_SCAN_JOB) or starts[len(starts) // 2]]
        numbers = (k for k in self._solver.cover_jobs if k not in self._cells_done)
        for number, patches in self._workers.run(
            Solver.solve_cell, (CellJob(k, starts) for k in numbers)
        ):
            self._draft.add_patches(number, patches)
            yield 1

    def _keep(self, solving: Iterator[int], count: int, what: str) -> None:
        """Save and report as the work goes on."""
        began = time.monotonic()
        solved = 0
        estimated = False
        for more in solving:
            solved += more
            self._count += more
            now = time.monotonic()
            if now - self._saved_at > _SAVE_SECONDS:
                self._draft.save()
                self._saved_at = now
            if not estimated and now - began > _ESTIMATE_AFTER_SECONDS and 4 <= solved < count:
                left = _duration((now - began) / solved * (count - solved))
                log.info("Estimated time for the %s: %s more.", what, left)
                estimated = True
            self._on_progress(self._count, self._total)
        self._draft.save()
