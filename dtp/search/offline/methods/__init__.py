"""The thinning methods. Each module here lists its own in `METHODS`, by the name that users type.

A method is its settings, called with a `Run`.
"""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from dtp.base.errors import InputError
from dtp.base.validation import shorten, suggestion
from dtp.search.offline.budget import Method


@cache
def all_methods() -> dict[str, Method]:
    modules = (import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__))
    return {name: method for module in modules for name, method in module.METHODS.items()}


def resolve(algorithm: str | Method) -> tuple[str, Method]:
    """Return the name and the method, from either."""
    methods = all_methods()
    if callable(algorithm):
        names = [name for name, method in methods.items() if type(method) is type(algorithm)]
        own_name = getattr(algorithm, "__name__", type(algorithm).__name__)
        return names[0] if names else own_name, algorithm
    name = str(algorithm).lower()
    if name not in methods:
        hint = suggestion(name, list(methods))
        raise InputError(f"unknown algorithm {shorten(algorithm)}; {hint}")
    return name, methods[name]
