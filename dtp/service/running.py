"""Run asyncio services: beside other work, or as a process that ends promptly on a signal."""

import asyncio
import gc
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, TypeVar

_Result = TypeVar("_Result")


@asynccontextmanager
async def in_background(
    work: Coroutine[Any, Any, None], ready: asyncio.Event | None = None
) -> AsyncIterator[asyncio.Task[None]]:
    """Run `work` for the length of the block, which starts once `ready`. Its errors surface."""
    task = asyncio.create_task(work)
    try:
        if ready:
            waiting = asyncio.create_task(ready.wait())
            try:
                await asyncio.wait([task, waiting], return_when=asyncio.FIRST_COMPLETED)
            finally:
                waiting.cancel()
            if task.done():
                task.result()
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()


@contextmanager
def short_collections() -> Iterator[None]:
    """Keep what exists out of garbage collection: a pass over numba's objects takes 100 ms."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


class _Abandonable(ThreadPoolExecutor):
    """An executor that exit does not wait for, as aiomqtt may be connecting to a silent host."""

    def submit(
        self, function: Callable[..., _Result], /, *args: Any, **kwargs: Any
    ) -> Future[_Result]:
        future: Future[_Result] = Future()

        def call() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*args, **kwargs))
                except BaseException as error:
                    future.set_exception(error)

        threading.Thread(target=call, daemon=True).start()
        return future


def run_async(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Run a coroutine like `asyncio.run`, on the selector loop that aiomqtt needs on Windows."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.get_loop().set_default_executor(_Abandonable())
        return runner.run(work)


def run_interruptibly(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Run work that Ctrl-C and SIGTERM cancel.

    It can tidy up, and then `KeyboardInterrupt` follows.
    """

    async def main() -> _Result:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM) if sys.platform != "win32" else ():
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        return await task

    try:
        return run_async(main())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


def run_until_signalled(work: Coroutine[Any, Any, None]) -> None:
    """Run a service. Ctrl-C and SIGTERM end it without an error."""
    with suppress(KeyboardInterrupt):
        run_interruptibly(work)
