"""One set of numba options for every inner loop, and a disk cache that cannot go stale."""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

log = logging.getLogger(__name__)
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The flags that would assume away infinities stay off.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
# Unless `forceinline` is stated, a kernel inherits it from the first caller that is compiled. All
# below an inline kernel would then be copied into every caller: nine times the code to optimise.
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "forceinline": False}

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (dtp[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source_digest(path: Path) -> bytes:
    """Hash a module and all of dtp that it imports, whose code and constants are compiled in."""
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for module, names in _IMPORT.findall(source):
        place = _ROOT.joinpath(*module.decode().split("."))
        for each in (place, *(place / name for name in re.findall(r"\w+", names.decode()))):
            if each.with_suffix(".py").is_file():
                digest.update(_source_digest(each.with_suffix(".py")))
    return digest.digest()


def source_version() -> str:
    """Return the version and a digest of the source: two checkouts of one version may differ."""
    from importlib.metadata import version

    digest = hashlib.sha256()
    for path in sorted(_ROOT.glob("dtp/**/*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version('dtp')}+{digest.hexdigest()[:8]}"


@cache
def _private() -> Any:
    """Return the module that leans on numba's private parts, or None if this numba lacks them."""
    try:
        return import_module("dtp.base.numba_private")
    except (ImportError, AttributeError):
        log.warning("numba %s is not one that dtp can cache code for", numba.__version__)
        return None


def _inner(function: _Function, **options: bool) -> _Function:
    if private := _private():
        options |= private.INNER_OPTIONS | {"no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(**_OPTIONS | (options if private else {}))(function))


def has_a_disk_cache(function: Any) -> bool:
    """Return whether a kernel that one process compiles can be loaded by another."""
    return bool(_private() and function._cache.is_usable)


def _compiled(function: _Function, **options: bool) -> _Function:
    """Compile with dtp's disk cache, or else with none, as numba's public cache could run stale
    code."""
    if (private := _private()) is None:
        return cast(_Function, numba.njit(**_OPTIONS)(function))
    dispatcher = numba.njit(**_OPTIONS, **options, no_cfunc_wrapper=True)(function)
    digest = partial(_source_digest, Path(function.__code__.co_filename))
    dispatcher._cache = private.DiskCache(function, digest)
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    return _compiled(function)


def leaf_kernel(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing, so it can skip numba's atomic reference counting."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: _Function) -> _Function:
    """Compile a leaf kernel that only kernels may call, which takes far less time to compile."""
    return _inner(function, _nrt=False)


def allocating_inner_kernel(function: _Function) -> _Function:
    return _inner(function)


def inline_kernel(function: _Function) -> _Function:
    """Compile an inner kernel into its callers, where passing its arguments would cost the most."""
    return _inner(function, _nrt=False, forceinline=True)
