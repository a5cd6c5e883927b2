"""Run a build's jobs on Dask distributed."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, Self

from dtp.errors import DtpError, InputError
from dtp.parallel import Job, Result

_CONNECT_SECONDS = 10
_JOBS_A_THREAD = 4


def _same(shared: Any) -> Any:
    return shared


class ClusterWorkers:
    """Jobs are pure, so Dask may run one again when it loses a worker."""

    def __init__(self, shared: Any, scheduler: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'dtp[cluster]'") from None
        self._distributed, self._shared, self._scheduler = distributed, shared, scheduler

    def __enter__(self) -> Self:
        try:
            self._client = self._distributed.Client(
                self._scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {self._scheduler}: {error}") from None
        # A task, unlike scattered data, is remade if the worker that holds it dies.
        self._held = self._client.submit(_same, self._shared, pure=False)
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def run(self, work: Callable[[Any, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        waiting = iter(jobs)
        running = self._distributed.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for job in islice(waiting, count):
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
                f"the cluster failed: {type(error).__name__}: {error}. Its workers need the same "
                "dtp installed. What is solved is kept; run the same command to resume"
            ) from None
