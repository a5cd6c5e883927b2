"""The public API: names that load on first use, and classes whose `help` shows no internals."""

from collections.abc import Callable
from importlib import import_module
from inspect import Parameter, Signature, signature
from typing import Any


def lazy_names(package: str, names_by_module: dict[str, str]) -> Callable[[str], Any]:
    """Return a module `__getattr__`. Each value lists a module's names, with spaces between."""
    homes = {name: module for module, names in names_by_module.items() for name in names.split()}

    def load(name: str) -> Any:
        if name == "__version__":
            from importlib.metadata import version

            return version("dtp")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return load


def listed_names(cls: type) -> list[str]:
    """Return a class's names, but for private ones and those in its `__internal__`."""
    internal = getattr(cls, "__internal__", "").split()
    return [name for name in type.__dir__(cls) if name[0] != "_" and name not in internal]


class Public(type):
    """The metaclass of a public class.

    `help` and completion leave out the names in its `__internal__`, which dtp's own modules use,
    and which scripts of earlier releases may.
    """

    def __dir__(cls) -> list[str]:
        return listed_names(cls)


class Result(Public):
    """The metaclass of a public class that only dtp makes, so that `help` names no inner types."""

    @property
    def __signature__(cls) -> Signature:
        _self, *parameters = signature(cls.__init__).parameters.values()  # type: ignore[misc]
        return Signature([each.replace(annotation=Parameter.empty) for each in parameters])
