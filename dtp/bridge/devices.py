"""What the bridge asks of hardware, and how it calls code that may block for good."""

import asyncio
import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, Protocol

from dtp.base.errors import DtpError
from dtp.programmer.messages import ControlWord

_LOUDEST_DB = 1000  # SCPI's mark for no reading is 9.91E37


class HardwareError(DtpError):
    """An instrument could not be reached, or did not do what it was told."""


class ClippedError(HardwareError):
    """A receiver's samples reached full scale, so the true power is above `power_db`."""

    def __init__(self, message: str, power_db: float) -> None:
        super().__init__(message)
        self.power_db = power_db


class Beamformer(Protocol):
    def apply(self, word: ControlWord) -> Any:
        """Apply a word, and return once it is wholly in force.

        If it cannot be, latch nothing, and raise.
        """


class Receiver(Protocol):
    def read(self) -> Any:
        """Return the power in dB, from a measurement that begins after the call."""


def as_power_db(given: Any) -> float:
    """Convert a receiver's result to dB. Raises `HardwareError` for anything but a level."""
    try:
        if abs(power_db := float(given)) <= _LOUDEST_DB:
            return power_db
    except (TypeError, ValueError):
        pass
    raise HardwareError(f"it gave {str(given)[:40]}, which is not a valid reading")


def problem_in(error: BaseException) -> str:
    return str(error) if isinstance(error, DtpError) else f"{type(error).__name__}: {error}"


class Caller:
    """A thread that calls one function in turn, and never holds up the process's exit.

    A coroutine function does not block, and so runs on the loop. So does any awaitable that a
    plain function returns.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._calls: SimpleQueue[tuple[Future[Any], tuple[Any, ...]] | None] | None = None

    def start(self, *arguments: Any) -> "asyncio.Future[Any]":
        return asyncio.ensure_future(self._call(arguments))

    async def _call(self, arguments: tuple[Any, ...]) -> Any:
        if inspect.iscoroutinefunction(self._function):
            return await self._function(*arguments)
        if self._calls is None:
            self._calls = SimpleQueue()
            threading.Thread(target=self._serve, args=(self._calls,), daemon=True).start()
        future: Future[Any] = Future()
        self._calls.put((future, arguments))
        result = await asyncio.wrap_future(future)
        return await result if inspect.isawaitable(result) else result

    def close(self) -> None:
        if self._calls:
            self._calls.put(None)
        self._calls = None

    def _serve(self, calls: "SimpleQueue[tuple[Future[Any], tuple[Any, ...]] | None]") -> None:
        for future, arguments in iter(calls.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._function(*arguments))
                except ClippedError as error:
                    future.set_exception(error)
                except BaseException as error:  # a future cannot carry every kind
                    future.set_exception(HardwareError(problem_in(error)))
