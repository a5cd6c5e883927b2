"""The settings of every search method. The names here are public API."""

from dtp.search.offline.methods.auto import Auto
from dtp.search.offline.methods.bde import BooleanDe
from dtp.search.offline.methods.binary_de import BinaryDe
from dtp.search.offline.methods.biwo import Biwo, Ibiwo
from dtp.search.offline.methods.ift import Ift
from dtp.search.offline.methods.oga import Oga
from dtp.search.offline.methods.sga import Sga, Tsga
from dtp.search.weighting.de import De, Ide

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
