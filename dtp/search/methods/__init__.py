"""The search methods, one to a module. A thinning method is its settings, called with a `Run`."""

from dtp.errors import InputError
from dtp.search.methods.auto import Auto
from dtp.search.methods.bde import BooleanDe
from dtp.search.methods.binary_de import BinaryDe
from dtp.search.methods.biwo import Biwo, Ibiwo
from dtp.search.methods.de import De, Ide
from dtp.search.methods.ift import Ift
from dtp.search.methods.oga import Oga
from dtp.search.methods.sga import Sga, Tsga
from dtp.search.run import Method
from dtp.validation import shorten, suggestion

__all__ = [
    "Auto",
    "BinaryDe",
    "Biwo",
    "BooleanDe",
    "De",
    "Ibiwo",
    "Ide",
    "Ift",
    "Oga",
    "Sga",
    "Tsga",
]

METHODS: dict[str, Method] = {
    "auto": Auto(),
    "tsga": Tsga(),
    "sga": Sga(),
    "bde": BooleanDe(),
    "binary-de": BinaryDe(),
    "oga": Oga(),
    "biwo": Biwo(),
    "ibiwo": Ibiwo(),
    "ift": Ift(),
}


def resolve(algorithm: str | Method) -> tuple[str, Method]:
    """The name and the method, from either."""
    if not isinstance(algorithm, str):
        names = [name for name, method in METHODS.items() if type(method) is type(algorithm)]
        own_name = getattr(algorithm, "__name__", type(algorithm).__name__)
        return names[0] if names else own_name, algorithm
    if algorithm.lower() not in METHODS:
        hint = suggestion(algorithm, list(METHODS))
        raise InputError(f"unknown algorithm {shorten(algorithm)}; {hint}")
    return algorithm.lower(), METHODS[algorithm.lower()]
