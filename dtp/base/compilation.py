"""One set of numba options for every inner loop, and a disk cache that cannot go stale."""

import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The flags that would assume away infinities stay off.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_NEWEST_NUMBA_TESTED = (0, 68)  # a newer one compiles inner kernels its own way, more slowly
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (dtp[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source_digest(path: Path) -> bytes:
    """Of a module and of all of dtp that it imports: their code and constants are compiled in."""
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for module, names in _IMPORT.findall(source):
        place = _ROOT.joinpath(*module.decode().split("."))
        for each in (place, *(place / name for name in re.findall(r"\w+", names.decode()))):
            if each.with_suffix(".py").is_file():
                digest.update(_source_digest(each.with_suffix(".py")))
    return digest.digest()


def source_version() -> str:
    """The version and a digest of the source: two checkouts of one version may differ."""
    from importlib.metadata import version

    digest = hashlib.sha256()
    for path in sorted(_ROOT.glob("dtp/**/*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version('dtp')}+{digest.hexdigest()[:8]}"


@cache
def _warn_of_no_cache() -> None:
    log.warning(
        "no folder for compiled code can be written, so every start compiles it again; "
        "set NUMBA_CACHE_DIR to one that can"
    )


def _reduced(compiled: Any) -> tuple[Any, ...]:
    """Without its helpers' empty environments: loading them would import much of the compiler."""
    *parts, environments = compiled._reduce()
    return *parts, tuple(each for each in environments if each.consts)


class _DiskCache(NullCache):
    """Numba's cache, which by itself looks at a kernel's own file only, and fails if damaged."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _files(self) -> Any:
        try:
            files = FunctionCache(self._function)
        except RuntimeError:
            return _warn_of_no_cache()
        files._cache_file._source_stamp = _source_digest(Path(self._function.__code__.co_filename))
        if numba.version_info.short <= _NEWEST_NUMBA_TESTED:
            files._impl.reduce = _reduced
        return files

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self._files is None:
            return None
        rtsys.initialize(context)  # all that loading needs; the public way sets up the compiler
        try:
            found = self._files._load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self._files.flush()
            return None
        # Two processes that save at once can leave one's index beside the other's code.
        return found if found and found.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._files is not None:
            with suppress(OSError):  # a full disk only costs the next start its speed
                self._files.save_overload(signature, compiled)


class _LinkOnlyLibrary(JITCodeLibrary):
    """Code that its callers will optimise and assemble. Numba would do both at every level too."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which it keeps
        self._finalized = False
        names = (each.name for each in self._final_module.global_variables)
        places = (f'@"{name}" = common global i64 0\n' for name in names if "NumbaEnv" in name)
        self._final_module = llvm.parse_assembly("".join(places))  # numba writes to these


class _LinkOnlyCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _LinkOnlyLibrary(target.codegen(), "inner"), *rest)


def _inner(function: _Function, **options: bool) -> _Function:
    tested = numba.version_info.short <= _NEWEST_NUMBA_TESTED
    pipeline = _LinkOnlyCompiler if tested else Compiler
    options |= {"no_cpython_wrapper": True}
    return cast(_Function, numba.njit(**_OPTIONS, **options, pipeline_class=pipeline)(function))


def is_on_disk(function: Any) -> bool | None:
    """Whether any form of a kernel is in the cache. None if there is no cache."""
    files = function._cache._files
    with suppress(Exception):  # a damaged pickle can raise anything
        return files and bool(files._cache_file._load_index())
    return False


def _compiled(function: _Function, **options: bool) -> _Function:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    dispatcher._cache = _DiskCache(function)
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    return _compiled(function)


def leaf_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing, so it can skip numba's atomic reference counting."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: _Function) -> _Function:
    """A leaf kernel that only kernels may call. It takes far less time to compile."""
    return _inner(function, _nrt=False)


def allocating_inner_kernel(function: _Function) -> _Function:
    return _inner(function)


def inline_kernel(function: _Function) -> _Function:
    """An inner kernel, merged into its callers: passing its arguments would cost the most."""
    return _inner(function, _nrt=False, forceinline=True)
