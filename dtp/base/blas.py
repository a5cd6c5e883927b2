"""Hold BLAS to one thread: dtp shares out the cores itself, and its matrices are small."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_threads_before: dict[str, tuple[Any, int]] = {}


@cache
def _libraries(_has_scipy: bool) -> list[Any]:
    """List the loaded BLAS libraries.

    SciPy brings its own, so they are listed again once it is loaded.
    """
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread within the block.

    It may be nested, and entered by many threads. threadpoolctl's `limit` is too slow.
    """
    global _users
    with _lock:
        _users += 1
        for library in _libraries("scipy.linalg" in sys.modules):
            if library.filepath not in _threads_before:
                _threads_before[library.filepath] = library, library.num_threads
                library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while _threads_before and not _users:
                library, count = _threads_before.popitem()[1]
                library.set_num_threads(count)
