"""Two savings that numba offers no public way to. Importing this fails if its parts have moved.

Its cache looks at a kernel's own file only, and so goes stale when a kernel that it calls changes.
And it optimises each inner kernel again at every level of calls, which doubles the time to compile.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.caching import Cache, FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)
_NEWEST_NUMBA_TESTED = (0, 68)
_IS_TESTED = numba.version_info.short <= _NEWEST_NUMBA_TESTED
_RELIED_ON = (
    Cache._load_overload,
    CompileResult._reduce,
    JITCodeLibrary._optimize_final_module,
    JITCodeLibrary._get_module_for_linking,
    rtsys.initialize,
)


@cache
def _warn_of_no_cache() -> None:
    log.warning(
        "no folder for compiled code can be written, so every start compiles it again; "
        "set NUMBA_CACHE_DIR to one that can"
    )


def _reduced(compiled: Any) -> tuple[Any, ...]:
    """Return a compiled function's state, without its helpers' empty environments: loading them
    would import much of the compiler."""
    *parts, environments = compiled._reduce()
    return *parts, tuple(each for each in environments if each.consts)


class DiskCache(NullCache):
    """A cache of compiled code, which is stale when `digest()` changes and survives damage."""

    def __init__(self, function: Callable[..., Any], digest: Callable[[], bytes]) -> None:
        self._function = function
        self._digest = digest

    @cached_property
    def _files(self) -> Any:
        try:
            files = FunctionCache(self._function)
            if not hasattr(files._cache_file, "_source_stamp"):
                return None
        except RuntimeError:
            return _warn_of_no_cache()
        except AttributeError:
            return None
        files._cache_file._source_stamp = self._digest()
        if _IS_TESTED:
            files._impl.reduce = _reduced
        return files

    @property
    def is_usable(self) -> bool:
        return self._files is not None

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
    """Code that its callers will optimise and assemble."""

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


INNER_OPTIONS: dict[str, Any] = {"no_cpython_wrapper": True}
if _IS_TESTED:
    INNER_OPTIONS["pipeline_class"] = _LinkOnlyCompiler
