"""Where the service runs jobs: a thread for each kind, and processes for a long schedule."""

import asyncio
import logging
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from typing import Any, Self

from dtp.base.errors import DtpError
from dtp.base.work_budget import WorkBudget
from dtp.base.workers import LocalWorkers, core_count, may_fork
from dtp.model.table import Table
from dtp.programmer.control.actions import Job
from dtp.programmer.schedules.solver import DwellSolver

log = logging.getLogger(__name__)

_BETWEEN_STARTS_S = 5.0  # of the workers, which may be failing at once
_KINDS = ("search", "estimate", "track", "schedule")
_MOST_PROCESSES = 8  # more only wait for the one link
_LONGEST_GIVING_WAY_S = 0.02  # at one checkpoint, so that endless words do not starve the tracker
_SWITCH_SECONDS = 0.0005  # Python's 5 ms would let a thread hold up a trigger for a whole dwell


def process_count() -> int:
    """Return the number of worker processes: 0 on one core, where a thread does as well."""
    return min(core_count(), _MOST_PROCESSES) if core_count() > 1 else 0


class _RightOfWay:
    """A gate that pauses the tracker while any word is being made, as threads share one
    interpreter."""

    def __init__(self) -> None:
        self._words_under_way = 0
        self._changed = threading.Condition()

    def run(self, job: Job, budget: WorkBudget) -> Any:
        with self._changed:
            self._words_under_way += 1
        try:
            return job.outcome(budget)
        finally:
            with self._changed:
                self._words_under_way -= 1
                self._changed.notify_all()

    def wait(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._words_under_way, _LONGEST_GIVING_WAY_S)


class Lanes:
    """The threads and processes that run jobs, so that none waits behind one of another kind.

    `on_finished` is called on the event loop.
    """

    def __init__(self, table: Table, on_finished: Callable[[Job, Any], None]) -> None:
        self._table = table
        self._on_finished = on_finished
        self._budgets: dict[Job, WorkBudget] = {}
        self._threads = {kind: ThreadPoolExecutor(1, kind) for kind in _KINDS}
        self._workers: LocalWorkers | None = None
        self._ready: list[Future[None]] = []
        """One for each worker, once they are started."""
        self._start_again_at = 0.0
        self._right_of_way = _RightOfWay()

    def __enter__(self) -> Self:
        """Start the workers if they can be forked, which is cheap but safe only before there are
        threads."""
        self._usual_switch_s = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        if process_count() and may_fork():
            self._start_workers()
        return self

    def start_threads(self) -> None:
        """Start the threads, before the first trigger."""
        self._threads["search"].submit(int).result()

    def __exit__(self, *_: object) -> None:
        self._on_finished = lambda job, outcome: None
        for budget in self._budgets.values():
            budget.cancelled = True
        for thread in self._threads.values():
            thread.shutdown(cancel_futures=True)
        self._end_workers()
        sys.setswitchinterval(self._usual_switch_s)

    def start(self, job: Job) -> None:
        self._budgets[job] = budget = WorkBudget(job.deadline)
        stall = None
        workers = self._ready_workers() if job.task is not None else None
        if workers:
            running = workers.submit(DwellSolver.run_alone, job.task)
            stall = asyncio.get_running_loop().call_later(job.patience_s, self._on_stall, workers)
        elif job.kind == "schedule":
            running = self._threads[job.kind].submit(self._right_of_way.run, job, budget)
        else:
            budget.give_way = self._right_of_way.wait if job.kind == "track" else None
            running = self._threads[job.kind].submit(job.outcome, budget)
        asyncio.wrap_future(running).add_done_callback(partial(self._finished, job, workers, stall))

    def run_in_place(self, job: Job, budget: WorkBudget) -> Any:
        """Run a job on this thread, as it takes less time than waking another does."""
        if job.kind == "null":
            return self._right_of_way.run(job, budget)
        return job.outcome(budget)

    def stop(self, job: Job) -> None:
        """Cancel a thread's job. A process's batch is short, and is left to end by itself."""
        if budget := self._budgets.get(job):
            budget.cancelled = True

    @staticmethod
    def workers_for(table: Table) -> LocalWorkers | None:
        """Start the workers for `take_table`.

        Starting them takes a while, so call this on another thread.
        """
        if not process_count():
            return None
        workers = LocalWorkers(DwellSolver(table), process_count(), in_background=True)
        with suppress(OSError):
            workers.start()
        return workers

    def take_table(self, table: Table, workers: LocalWorkers | None) -> None:
        """Change to a new table's workers.

        The old ones finish first, as one may be reading a schedule.
        """
        if self._workers:
            threading.Thread(target=self._workers.retire, daemon=True).start()
        self._table, self._workers = table, None
        if workers:
            self._start_workers(workers)

    def _start_workers(self, started: LocalWorkers | None = None) -> None:
        self._workers = started or LocalWorkers(
            DwellSolver(self._table), process_count(), in_background=True
        )
        self._ready = [
            self._workers.submit(DwellSolver.get_ready, None) for _ in range(self._workers.count)
        ]
        self._start_again_at = time.monotonic() + _BETWEEN_STARTS_S

    def _end_workers(self) -> None:
        if self._workers:
            self._workers.__exit__(None)
        self._workers = None

    def _ready_workers(self) -> LocalWorkers | None:
        """Return the worker processes; None while they start or if they cannot, and a thread then
        does their work."""
        if self._workers is None and time.monotonic() > self._start_again_at:
            self._start_workers()
        if self._workers is None or not all(each.done() for each in self._ready):
            return None
        if not self._workers.are_alive or any(each.exception() for each in self._ready):
            log.warning(
                "the worker processes have ended, or cannot start; a thread does their work"
            )
            self._end_workers()
        return self._workers

    def _on_stall(self, workers: LocalWorkers) -> None:
        log.warning("a worker process has stalled, and is ended")
        workers.kill()

    def _finished(
        self,
        job: Job,
        workers: LocalWorkers | None,
        stall: asyncio.TimerHandle | None,
        running: asyncio.Future[Any],
    ) -> None:
        del self._budgets[job]
        if stall:
            stall.cancel()
        error = BrokenProcessPool() if running.cancelled() else running.exception()
        if isinstance(error, BrokenProcessPool):
            error = DtpError("a worker process stalled or was killed, perhaps for lack of memory")
            if workers is self._workers:
                self._end_workers()
        self._on_finished(job, error or running.result())
