"""Run independent jobs on this machine's cores."""

import math
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from itertools import islice
from multiprocessing.connection import wait as wait_for_handles
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

from dtp.base.errors import DtpError, InputError

MAX_WORKERS = 256
_BACKGROUND_NICENESS = 10

Job = TypeVar("Job")
Result = TypeVar("Result")
_shared: Any = None


def core_count() -> int:
    """The cores that this process may run on, or fewer if a container's quota allows fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(cores or 1, cpu_quota())), 1)


def cpu_quota(root: Path = Path("/")) -> float:
    """In cores: the tightest of this process's control group and those above it."""
    quotas = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            own = Path(group.lstrip("/"))
            for level in (own, *own.parents):
                folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / level
                with suppress(OSError, ValueError):  # no such file, or "max"
                    quota, period = " ".join((folder / n).read_text() for n in names).split()
                    quotas.append(int(quota) / int(period))
    return min(quota for quota in quotas if quota > 0)


class Workers(Protocol):
    def run(self, work: Callable[[Any, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        """Yield `work(shared, job)` for each job, as each ends."""


def _let_go_of_sockets() -> None:
    """A forked worker would keep its parent's connections open after the parent closed them."""
    with suppress(OSError), Path(os.devnull).open() as nothing:
        for entry in Path("/proc/self/fd").iterdir():
            with suppress(OSError):
                if int(entry.name) > 2 and entry.is_socket():
                    os.dup2(nothing.fileno(), int(entry.name))


def _start_worker(shared: Any, stop: Any, in_background: bool) -> None:
    global _shared
    _shared = shared
    if in_background and sys.platform == "linux":
        signal.set_wakeup_fd(-1)
        _let_go_of_sockets()
        os.nice(_BACKGROUND_NICENESS)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C for all
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    assert parent

    def end_with_parent() -> None:
        wait_for_handles([parent.sentinel, stop])
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _call(work: Callable[[Any, Job], Result], job: Job) -> Result:
    return work(_shared, job)


class LocalWorkers:
    """Processes that each hold `shared`. One worker means this process.

    Workers `in_background` serve a service, and give way to it.
    """

    def __init__(self, shared: Any, count: int | None = None, in_background: bool = False) -> None:
        self._shared = shared
        self._in_background = in_background
        self.count = core_count() if count is None else count
        if not 1 <= self.count <= MAX_WORKERS:
            raise InputError(f"workers: should be from 1 to {MAX_WORKERS}, not {count}")
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        if self.count > 1:
            # A fork inherits the loaded kernels, and needs no `__main__` guard in a script.
            context: Any = multiprocessing.get_context(
                "fork" if sys.platform == "linux" else "spawn"
            )
            self._stopped, self._stop = context.Pipe(duplex=False)
            arguments = (self._shared, self._stopped, self._in_background)
            self._pool = ProcessPoolExecutor(self.count, context, _start_worker, arguments)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._pool:
            if error or self._in_background:
                self._stop.send_bytes(b"stop")
            self._pool.shutdown(cancel_futures=True)
            self._stop.close()
            self._stopped.close()

    def submit(self, work: Callable[[Any, Job], Result], job: Job) -> Future[Result]:
        """Start `work(shared, job)`. There must be two workers or more."""
        assert self._pool
        return self._pool.submit(_call, work, job)

    def run(self, work: Callable[[Any, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        if self._pool is None:
            yield from (work(self._shared, job) for job in jobs)
            return
        waiting = iter(jobs)
        running: set[Future[Result]] = set()
        try:
            while True:
                for job in islice(waiting, 3 * self.count - len(running)):
                    running.add(self._pool.submit(_call, work, job))
                if not running:
                    return
                ended, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in ended)
        except BrokenProcessPool:
            raise DtpError("a worker process was killed, perhaps for lack of memory") from None
