"""Where the service runs jobs: a thread for each kind, and processes for a long schedule."""

import asyncio
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

from dtp.base.allowance import Allowance
from dtp.base.errors import DtpError
from dtp.base.workers import LocalWorkers, core_count
from dtp.model.table import Table
from dtp.programmer.actions import Job
from dtp.programmer.dwells import DwellSolver

_KINDS = ("search", "estimate", "track", "schedule")
_MOST_PROCESSES = 8  # more only wait for the one link
_LONGEST_GIVING_WAY_S = 0.02  # at one checkpoint, so that endless words do not starve the tracker
_SWITCH_SECONDS = 0.0005  # Python's 5 ms would let a thread hold up a trigger for a whole dwell


def process_count() -> int:
    """0 on one core, where a thread does as well."""
    return min(core_count(), _MOST_PROCESSES) if core_count() > 1 else 0


class _RightOfWay:
    """Threads share one interpreter, so the tracker pauses while any word is being made."""

    def __init__(self) -> None:
        self._words_under_way = 0
        self._changed = threading.Condition()

    def run(self, job: Job, allowance: Allowance) -> Any:
        with self._changed:
            self._words_under_way += 1
        try:
            return job.outcome(allowance)
        finally:
            with self._changed:
                self._words_under_way -= 1
                self._changed.notify_all()

    def wait(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._words_under_way, _LONGEST_GIVING_WAY_S)


class Lanes:
    """No job waits behind one of another kind. `on_finished` is called on the event loop."""

    def __init__(self, table: Table, on_finished: Callable[[Job, Any], None]) -> None:
        self._table = table
        self._on_finished = on_finished
        self._allowances: dict[Job, Allowance] = {}
        self._threads = {kind: ThreadPoolExecutor(1, kind) for kind in _KINDS}
        self._workers: LocalWorkers | None = None
        self._processes = ExitStack()
        self._right_of_way = _RightOfWay()

    def __enter__(self) -> Self:
        self._usual_switch_s = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        self._threads["search"].submit(int).result()  # start its thread before the first trigger
        return self

    def __exit__(self, *_: object) -> None:
        self._on_finished = lambda job, outcome: None
        for allowance in self._allowances.values():
            allowance.cancelled = True
        for thread in self._threads.values():
            thread.shutdown(cancel_futures=True)
        self._processes.close()
        sys.setswitchinterval(self._usual_switch_s)

    def start(self, job: Job) -> None:
        self._allowances[job] = allowance = Allowance(job.deadline)
        if job.task is not None:
            running = self._in_a_process(job)
        elif job.kind == "schedule":
            running = self._threads[job.kind].submit(self._right_of_way.run, job, allowance)
        else:
            allowance.give_way = self._right_of_way.wait if job.kind == "track" else None
            running = self._threads[job.kind].submit(job.outcome, allowance)
        asyncio.wrap_future(running).add_done_callback(partial(self._finished, job))

    def run_in_place(self, job: Job, allowance: Allowance) -> Any:
        """For a job that takes less time than waking a thread does."""
        if job.kind == "null":
            return self._right_of_way.run(job, allowance)
        return job.outcome(allowance)

    def stop(self, job: Job) -> None:
        """A process's batch is short, and is left to end by itself."""
        if allowance := self._allowances.get(job):
            allowance.cancelled = True

    def _in_a_process(self, job: Job) -> Future[Any]:
        if self._workers is not None:
            try:
                return self._workers.submit(DwellSolver.run, job.task)
            except BrokenProcessPool:
                self._processes.close()
        workers = LocalWorkers(DwellSolver(self._table), process_count(), in_background=True)
        self._workers = self._processes.enter_context(workers)
        return self._workers.submit(DwellSolver.run, job.task)

    def _finished(self, job: Job, running: asyncio.Future[Any]) -> None:
        del self._allowances[job]
        if not running.cancelled():
            error = running.exception()
            if isinstance(error, BrokenProcessPool):
                error = DtpError("a worker process was killed, perhaps for lack of memory")
            self._on_finished(job, error or running.result())
