"""Build a table on this machine's cores or on a cluster, or resume a build."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from dtp.base.errors import InputError
from dtp.base.validation import check_kind, check_seed, checked
from dtp.base.workers import LocalWorkers, Workers, core_count
from dtp.base.writing import check_writable, followed
from dtp.formats import table_file
from dtp.model.spec import Spec
from dtp.model.table import Table
from dtp.search.methods import Auto
from dtp.search.offline.budget import Budget, Method
from dtp.search.offline.methods import resolve
from dtp.search.warmup import OFFLINE, one_blas_thread, warm_up
from lookup_tables.draft import Draft, drafting
from lookup_tables.solver import Job, Solver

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
) -> Table:
    """Build the spec's `[table]` into the file at `path`, or resume a build that is there.

    `algorithm` finds each scan's set, and `seed` makes the entries repeat, whoever solves them:
    so many local `workers`, or the Dask cluster whose address is `scheduler`. `on_progress` gets
    the entries done and in all. With `seconds`, the searches share about so much wall time, and
    the entries no longer repeat.
    """
    check_kind("spec", spec, Spec)
    path = Path(path)
    name, method = resolve(algorithm)
    check_seed(seed)
    checked(Budget, {"seconds": seconds})
    solver = Solver(spec, method, seed, seconds, workers or core_count())
    check_writable(path)
    path = followed(path)
    settings = method.model_dump_json(exclude={"threads"}) if isinstance(method, BaseModel) else ""
    header = table_file.make_header(
        spec, name, settings + f" {seconds:g} s" if seconds else settings, seed
    )
    # A plain function's name does not tell whether its code has changed.
    if (table := _already_built(path, header)) and settings:
        log.info("%s is already built from this spec and seed.", path)
        return table
    log.info("Entries: %s, in about %s.", f"{solver.plan.entries:,}", _size(solver.plan.bytes))
    pool: AbstractContextManager[Workers] = LocalWorkers(solver, workers)
    if scheduler:
        from lookup_tables.cluster import ClusterWorkers

        pool = ClusterWorkers(solver, scheduler)
    warm_up(spec.antenna, *OFFLINE)
    with pool as running, drafting(path, header) as draft:
        _Build(solver, running, draft, on_progress).finish(workers)
    return table_file.load_table(path)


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
    def __init__(
        self, solver: Solver, workers: Workers, draft: Draft, on_progress: OnProgress | None
    ) -> None:
        self._solver = solver
        self._workers = workers
        self._draft = draft
        self._plan = solver.plan
        self._on_progress = on_progress or (lambda done, total: None)
        self._done = draft.done(self._plan.entries).reshape(self._plan.scans, -1)
        self._count = int(self._done.sum())

    def finish(self, threads: int | None) -> None:
        plan = self._plan
        if self._count:
            log.info("Resuming: %s entries are already solved.", f"{self._count:,}")
        self._on_progress(self._count, plan.entries)
        scans = (np.flatnonzero(~self._done[:, 0]) * plan.entries_a_scan).tolist()
        if scans:
            with one_blas_thread():
                root = self._solver.root(threads)
            size = min(len(scans) // 64 + 1, 32)
            batches = (scans[first : first + size] for first in range(0, len(scans), size))
            self._run((root._replace(numbers=batch) for batch in batches), len(scans), "scans")
        self._run(self._notch_jobs(), plan.entries - self._count, "notches")
        self._draft.seal(plan.entries)

    def _notch_jobs(self) -> Iterator[Job]:
        quick = isinstance(self._solver.method, Auto)
        size = (32 if self._solver.spec.antenna.size <= 300 else 8) if quick else 1
        for scan, done in enumerate(self._done):
            first = scan * self._plan.entries_a_scan
            numbers = (np.flatnonzero(~done[1:]) + first + 1).tolist()
            for at in range(0, len(numbers), size):
                yield Job(numbers[at : at + size], self._draft.entry(first))

    def _run(self, jobs: Iterator[Job], count: int, what: str) -> None:
        began = saved = time.monotonic()
        solved = 0
        estimated = False
        for entries in self._workers.run(Solver.solve, jobs):
            self._draft.add(entries)
            solved += len(entries)
            self._count += len(entries)
            now = time.monotonic()
            if now - saved > _SAVE_SECONDS:
                self._draft.save()
                saved = now
            if not estimated and now - began > _ESTIMATE_AFTER_SECONDS and solved < count:
                left = _duration((now - began) / solved * (count - solved))
                log.info("Estimated time for the %s: %s more.", what, left)
                estimated = True
            self._on_progress(self._count, self._plan.entries)
        self._draft.save()
