"""Run a build's jobs on Dask distributed."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import count, islice
from typing import Any, Self

from dtp.base.compilation import source_version
from dtp.base.errors import DtpError, InputError
from dtp.base.workers import Job, Result

log = logging.getLogger(__name__)
_CONNECT_SECONDS = 10
_REMIND_SECONDS = 30
_JOBS_A_THREAD = 4  # so that no worker idles while results travel


def _same(shared: Any) -> Any:
    return shared


class ClusterWorkers:
    """Workers on a Dask cluster.

    Jobs are pure, so Dask may run one again when it loses a worker.
    """

    def __init__(self, shared: Any, scheduler: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'dtp[cluster]'") from None
        self._distributed = distributed
        self._shared = shared
        self._scheduler = scheduler

    def __enter__(self) -> Self:
        try:
            self._client = self._distributed.Client(
                self._scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {self._scheduler}: {error}") from None
        try:
            self._await_workers()
            self._check_workers()
        except BaseException:
            self._client.close()
            raise
        # A task, unlike scattered data, is remade if the worker that holds it dies.
        self._held = self._client.submit(_same, self._shared, pure=False)
        return self

    def _await_workers(self) -> None:
        """Wait for a worker without limit, as a cluster that scales on demand may take minutes."""
        for second in count():
            if self._client.nthreads():
                return
            if second % _REMIND_SECONDS == 0:
                advice = f"start one with: dask worker {self._scheduler}"
                log.warning("the scheduler has no workers, so the build is waiting; %s", advice)
            time.sleep(1)

    def _check_workers(self) -> None:
        def version_of_dtp() -> str | None:
            """Return a worker's version of dtp.

            Nested, so that Dask sends its code to a worker that cannot import this module.
            """
            try:
                from dtp.base.compilation import source_version
            except ImportError:
                from importlib.util import find_spec

                return "an older one" if find_spec("dtp") else None
            return source_version()

        ours = source_version()
        for worker, theirs in self._client.run(version_of_dtp).items():
            if theirs != ours:
                has = f"has another version of dtp ({theirs})" if theirs else "lacks dtp"
                raise DtpError(f"the worker {worker} {has}; install this one ({ours}) there")

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def run(self, work: Callable[[Any, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        waiting = iter(jobs)
        running = self._distributed.as_completed(loop=self._client.loop)

        def submit(more: int) -> None:
            for job in islice(waiting, more):
                running.add(self._client.submit(work, self._held, job, pure=False))

        try:
            submit(_JOBS_A_THREAD * max(sum(self._client.nthreads().values()), 4))
            for future in running:
                result = future.result()
                submit(1)
                yield result
        except DtpError:
            raise
        except Exception as error:  # Dask passes on whatever a worker or the link raised
            raise DtpError(
                f"the cluster failed: {type(error).__name__}: {error}. Its scheduler and workers "
                "need the same dtp. What is solved is kept; run the same command to resume"
            ) from None
