"""Let a package offer names without importing numpy and numba, so that `--help` is quick."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: str, names_by_module: dict[str, str]) -> Callable[[str], Any]:
    """A module `__getattr__`. Each value lists a module's names, with spaces between."""
    homes = {name: module for module, names in names_by_module.items() for name in names.split()}

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return load
