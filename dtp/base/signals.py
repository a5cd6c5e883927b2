"""Ctrl-C and SIGTERM for work that uses threads."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupt(stop: Callable[[], None]) -> Iterator[None]:
    """Defer Ctrl-C and SIGTERM to the end of the block.

    A first interrupt calls `stop`, and `KeyboardInterrupt` is raised once the block has ended.

    Raised at once, it could leave a thread pool's lock held, and the pool would never shut down.
    A second interrupt is not deferred.
    """
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if is_main and signal.getsignal(number) is signal.default_int_handler
    ]
    was_interrupted = False

    def note(*_: object) -> None:
        nonlocal was_interrupted
        if was_interrupted:
            raise KeyboardInterrupt
        was_interrupted = True
        stop()

    for number in numbers:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
    if was_interrupted:
        raise KeyboardInterrupt
