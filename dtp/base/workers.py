"""Run independent jobs on this machine's cores."""

import math
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from itertools import islice
from multiprocessing.connection import wait as wait_for_handles
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

from dtp.base.errors import DtpError, InputError

MAX_WORKERS = 256
_MOST_ON_WINDOWS = 61  # `ProcessPoolExecutor` refuses more there
START_METHOD_VARIABLE = "DTP_START_METHOD"
STARTING_SECONDS = 60.0
"""A new worker may have to compile."""
_BEFORE_SPAWNING_SECONDS = 0.7
_BACKGROUND_NICENESS = 10
_NO_JOB: Any = object()

Job = TypeVar("Job")
Result = TypeVar("Result")
_shared: Any = None


def core_count() -> int:
    """Count the cores that this process may run on, within any container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(cores or 1, cpu_quota())), 1)


def cpu_quota(root: Path = Path("/")) -> float:
    """Return the limit on CPU time, in cores: the tightest of this process's control group and
    those above."""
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
    """Release inherited sockets, or a forked worker would keep its parent's connections open."""
    with suppress(OSError), Path(os.devnull).open() as nothing:
        for entry in Path("/proc/self/fd").iterdir():
            with suppress(OSError):
                if int(entry.name) > 2 and entry.is_socket():
                    os.dup2(nothing.fileno(), int(entry.name))


def _start_worker(shared: Any, is_in_a_file: bool, in_background: bool) -> None:
    global _shared
    if in_background and sys.platform == "linux":
        signal.set_wakeup_fd(-1)
        _let_go_of_sockets()
        os.nice(_BACKGROUND_NICENESS)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C for all
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if in_background and hasattr(signal, "SIGHUP"):  # to a service it means "reload"
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent

    def end_with_parent() -> None:
        wait_for_handles([parent.sentinel])
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    _shared = (
        pickle.loads(shared.read_bytes()) if is_in_a_file else shared
    )  # as its parent wrote it


def _call(work: Callable[[Any, Job], Result], job: Job) -> Result:
    return work(_shared, job)


def may_fork() -> bool:
    """Return whether workers may be forked.

    A fork inherits the loaded kernels, and so is ready at once. But it also inherits any lock that
    another thread holds, and then hangs. A script's own choice of a method is obeyed.
    """
    chosen = os.environ.get(START_METHOD_VARIABLE) or multiprocessing.get_start_method(
        allow_none=True
    )
    return sys.platform == "linux" and chosen in (None, "fork") and len(sys._current_frames()) == 1


def is_worth_workers(worked_s: float) -> bool:
    """Return whether work that has taken `worked_s` so far is worth starting workers for.

    A spawned worker takes a second or two to start, so short work is done without.
    """
    return worked_s > _BEFORE_SPAWNING_SECONDS or may_fork()


@contextmanager
def _without_the_script() -> Iterator[None]:
    """Hide the main script while workers are spawned.

    A spawned process first runs the main script again, unless there seems to be none. dtp's workers
    need nothing from it, so a script needs no `__main__` guard.
    """
    main = sys.modules["__main__"]
    hidden = {key: value for key, value in vars(main).items() if key in ("__file__", "__spec__")}
    vars(main).update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        vars(main).update(hidden)


def outcome_of(future: Future[Result], patience_s: float | None = None) -> Result:
    """Wait for a job's result.

    Raises `DtpError` if its worker has gone, or takes longer than `patience_s`.
    """
    try:
        return future.result(patience_s)
    except BrokenProcessPool:
        raise DtpError("a worker process was killed, perhaps for lack of memory") from None
    except TimeoutError:
        raise DtpError(f"a worker process did not answer in {patience_s:.0f} s") from None


class LocalWorkers:
    """Processes that each hold `shared`. One worker means this process.

    Workers `in_background` serve a service, and give way to it. Work that `is_urgent` is not waited
    for at the end.
    """

    def __init__(
        self,
        shared: Any,
        count: int | None = None,
        in_background: bool = False,
        is_urgent: bool = False,
    ) -> None:
        self._shared = shared
        self._in_background = in_background
        self._is_urgent = is_urgent or in_background
        self.count = core_count() if count is None else count
        if not 1 <= self.count <= MAX_WORKERS:
            raise InputError(f"workers: should be from 1 to {MAX_WORKERS}, not {count}")
        if sys.platform == "win32":
            self.count = min(self.count, _MOST_ON_WINDOWS)
        self._pool: ProcessPoolExecutor | None = None
        self._processes: list[Any] = []
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def start(self) -> bool:
        """Start every worker now. Returns False if they cannot be given what they share."""
        if self._pool:
            return True
        is_forked = may_fork()
        context: Any = multiprocessing.get_context("fork" if is_forked else "spawn")
        shared = self._shared
        needs_the_script = False
        if not is_forked:
            try:
                pickled = pickle.dumps(shared)
            except (pickle.PicklingError, AttributeError, TypeError):  # such as a user's lambda
                return False
            # On Linux a script may have no guard, as a fork needs none.
            if (needs_the_script := b"__main__" in pickled) and sys.platform == "linux":
                return False
            # Through the pipe that starts a worker, it would block until that has imported dtp.
            shared = Path(self._resources.enter_context(tempfile.TemporaryDirectory()), "shared")
            shared.write_bytes(pickled)
        arguments = (shared, not is_forked, self._in_background)
        self._pool = ProcessPoolExecutor(self.count, context, _start_worker, arguments)
        before = set(multiprocessing.active_children())
        with nullcontext() if needs_the_script else _without_the_script():
            for _ in range(self.count):  # each spawns one; the first forks all
                self._pool.submit(time.sleep, 0 if is_forked else 0.05)
        self._processes = list(set(multiprocessing.active_children()) - before)
        return True

    @property
    def are_alive(self) -> bool:
        return not wait_for_handles([process.sentinel for process in self._processes], 0)

    def kill(self) -> None:
        """Kill every worker, as one that has stalled would ignore a gentler signal."""
        for process in self._processes:
            process.kill()

    def retire(self) -> None:
        """Let every job that was submitted end, and then the workers. This blocks."""
        if self._pool:
            self._pool.shutdown()
        self._resources.close()

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._pool:
            if error or self._is_urgent:
                self.kill()
            self._pool.shutdown(cancel_futures=True)
        self._resources.close()

    def submit(self, work: Callable[[Any, Job], Result], job: Job) -> Future[Result]:
        """Start `work(shared, job)` in a worker. If that cannot be done, the future says so."""
        try:
            if self.start() and self._pool:
                return self._pool.submit(_call, work, job)
            failure: Exception = DtpError("worker processes cannot be given their work")
        except BrokenProcessPool as error:
            failure = error
        except OSError as error:
            failure = DtpError(f"a worker process cannot start: {error}")
        future: Future[Result] = Future()
        future.set_exception(failure)
        return future

    def run(self, work: Callable[[Any, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        waiting = iter(jobs)
        began = time.perf_counter()
        can_start = self.count > 1
        while not self._pool:
            if can_start and is_worth_workers(time.perf_counter() - began):
                can_start = self.start()
            elif (job := next(waiting, _NO_JOB)) is _NO_JOB:
                return
            else:
                yield work(self._shared, job)
        running: set[Future[Result]] = set()
        while True:
            running.update(
                self.submit(work, job) for job in islice(waiting, 3 * self.count - len(running))
            )
            if not running:
                return
            ended, running = wait(running, return_when=FIRST_COMPLETED)
            yield from map(outcome_of, ended)
