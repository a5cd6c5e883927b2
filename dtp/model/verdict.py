"""What measuring a set against a demand gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dtp.antenna.directions import Sector
from dtp.antenna.pattern import Extreme, Pattern
from dtp.base.arrays import Bools

GUARD_DB = 0.003
"""A level must clear its limit by this, which covers the error of finding its peak."""
SIDELOBES, BEAM, CONFIDENCE = "the highest sidelobe", "the beam", "the confidence"


class Bound(NamedTuple):
    """A limit on the level throughout a sector."""

    name: str
    sector: Sector
    limit_db: float
    lower: bool = False
    margin_db: float = 0.0
    """How far within the limit a search aims, so that the limit holds despite the errors."""


class Fault(NamedTuple):
    """One way in which a set falls short."""

    subject: str
    problem: str
    excess_db: float
    where: Extreme | None = None
    limit_db: float = 0.0
    lower: bool = False


@dataclass(slots=True)
class Verdict:
    """A set of elements, measured against a demand."""

    on: Bools = field(repr=False)
    psll_db: float
    notch_db: tuple[float, ...]
    hpbw_deg: float
    faults: tuple[Fault, ...] = field(repr=False)
    pattern: Pattern = field(repr=False)
    confidence: float | None = None
    """With errors: the chance that a unit meets the notches and the sidelobe limit."""
    risks: dict[str, float] = field(default_factory=dict, repr=False)
    """For each of those limits, about the chance that it is missed."""

    @property
    def acceptable(self) -> bool:
        return not self.faults

    @property
    def reason(self) -> str | None:
        return "; ".join(f"{fault.subject} {fault.problem}" for fault in self.faults) or None

    @property
    def shortfall_db(self) -> float:
        return sum(fault.excess_db for fault in self.faults)


def level_faults(name: str, found: Extreme, limit_db: float, lower: bool) -> list[Fault]:
    excess_db = (limit_db - found.level_db if lower else found.level_db - limit_db) + GUARD_DB
    if excess_db <= 0:
        return []
    side = "below" if lower else "above"
    problem = f"is at {found.level_db:.2f} dB, {side} its limit of {limit_db:g} dB"
    return [Fault(name, problem, excess_db, found, limit_db, lower)]
