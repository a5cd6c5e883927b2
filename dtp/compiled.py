"""One set of numba options for every inner loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The flags that would assume away infinities stay off.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "cache": True, "fastmath": _FAST_MATH, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    return cast(_Function, numba.njit(**_OPTIONS)(function))


def leaf_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing, so it can skip numba's atomic reference counting."""
    return cast(_Function, numba.njit(**_OPTIONS, _nrt=False)(function))


def inline_kernel(function: _Function) -> _Function:
    """A leaf kernel that is merged into its callers: passing its arguments would cost the most."""
    return cast(_Function, numba.njit(**_OPTIONS, _nrt=False, forceinline=True)(function))
