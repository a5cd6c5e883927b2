"""What measuring a set against a demand gives."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dtp.antenna.directions import Sector
from dtp.antenna.feed import Codes, Excitation
from dtp.antenna.geometry import SUM
from dtp.antenna.pattern import Extreme, Pattern
from dtp.base.arrays import Bools, Ints
from dtp.base.lazy import Result
from dtp.model.gain import Beam, Gain

GUARD_DB = 0.003
"""A level must clear its limit by this, which covers the error of finding its peak."""

SIDELOBES = "the highest sidelobe"
BEAM = "the beam"
CONFIDENCE = "the confidence"
NULL = "the null"
COUNT = "the number of elements on"
GAIN = "the gain"
EIRP = "the EIRP"
APERTURE = "an outermost row or column"
POWER = "the DC power"
BLANKED = "; so every switch is off"
"""How the reason of a blanked set ends. Tables store it so."""


class Bound(NamedTuple):
    """A limit on the level throughout a sector."""

    name: str
    sector: Sector
    limit_db: float
    lower: bool = False
    margin_db: float = 0.0
    """How far within the limit a search aims, so that the limit holds despite the errors."""
    limit_dbi: float | None = None
    limit_dbm: float | None = None
    """The limit, if it is a gain or an EIRP. `limit_db` is then the level that a search aims for.
    """
    is_keep_out: bool = False

    @property
    def is_absolute(self) -> bool:
        return self.limit_dbi is not None or self.limit_dbm is not None

    def limit_for(self, verdict: "Verdict") -> float:
        """Return the limit in dB, relative to that set's beam."""
        if self.limit_dbi is not None:
            return self.limit_dbi - (verdict.gain.gain_dbi or 0.0)
        if self.limit_dbm is None:
            return self.limit_db
        pattern = verdict.pattern  # each frequency's level counts from its own beam
        strongest = pattern.beam_powers(np.linspace(*pattern.geometry.band, 3)).max()
        rise_db = 10 * math.log10(max(strongest / pattern.beam_power, 1.0))
        return round(self.limit_dbm - (verdict.gain.eirp_dbm or 0.0) - rise_db, 3)


class Violation(NamedTuple):
    """One limit that a set misses."""

    subject: str
    problem: str
    excess_db: float
    where: Extreme | None = None
    limit_db: float = 0.0
    lower: bool = False
    channel: int = SUM

    @property
    def is_sum_sidelobe(self) -> bool:
        return self.subject == SIDELOBES and self.channel == SUM


class Difference(NamedTuple):
    """The levels of one difference channel, in dB relative to the sum beam."""

    axis: str
    psll_db: float
    null_db: float
    notch_db: tuple[float, ...]


@dataclass(slots=True, repr=False)
class Verdict(metaclass=Result):
    """A set of elements, measured against a demand. `measure` gives one, and a design has one.

    `on` has the shape (N,). `psll_db`, `notch_db` and `keep_out_db` are dB relative to the beam,
    and `hpbw_deg` is the half-power width in azimuth. `pattern` gives any other level or width.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> dtp.measure(spec, np.ones(40))
    <Verdict: 40 of 40 on, sidelobes -13.24 dB, acceptable>
    """

    on: Bools = field(repr=False)
    psll_db: float
    notch_db: tuple[float, ...]
    hpbw_deg: float
    faults: tuple[Violation, ...] = field(repr=False)
    """The public name of `violations`. It has nothing to do with broken hardware."""
    pattern: Pattern = field(repr=False)
    confidence: float | None = None
    """With errors: the chance that a unit meets the notches and the sidelobe limit."""
    risks: dict[tuple[str, int] | str, float] = field(default_factory=dict, repr=False)
    """For each of those limits, about the chance that it is missed; see `limit_key`."""
    trim: Ints | None = field(default=None, repr=False)
    """With phase trim: how many codes each phase shifter lies from its steering code."""
    difference: tuple[Difference, ...] = ()
    _excitation: Excitation | None = field(default=None, repr=False)
    _filled: Beam | None = field(default=None, repr=False)
    seconds: float = field(default=0.0, repr=False, compare=False)
    """What measuring it took."""
    is_partial: bool = field(default=False, repr=False)
    """Whether measuring stopped at a missed notch. Its other levels may then be too low."""
    keep_out_db: tuple[float, ...] = ()
    """The highest level in each keep-out."""
    lights_a_site: bool = field(default=False, repr=False)
    """Whether it misses a keep-out, or is too likely to. Such a set must not be applied."""
    dc_power_w: float | None = None
    __internal__ = "codes excitation faults is_partial rank risks seconds"

    def __repr__(self) -> str:
        state = "acceptable" if self.acceptable else f"not acceptable: {self.faults[0].subject}"
        state += f" {self.faults[0].problem}" if self.faults else ""
        count = f"{self.on.sum()} of {len(self.on)} on"
        return f"<Verdict: {count}, sidelobes {self.psll_db:.2f} dB, {state}>"

    @property
    def excitation(self) -> Excitation:
        assert self._excitation
        return self._excitation

    @property
    def codes(self) -> Codes:
        return self.excitation.codes

    @property
    def gain(self) -> Gain:
        """The figures `gain_loss_db` and `eirp_loss_db`; and `gain_dbi` and `eirp_dbm`, if they are
        known."""
        assert self._filled
        beam = Beam(self.pattern.beam_power, self.excitation.noise_power)
        return Gain.of(beam, self._filled, self.pattern.antenna.rating)

    @property
    def violations(self) -> tuple[Violation, ...]:
        return self.faults

    @property
    def acceptable(self) -> bool:
        return not self.faults

    @property
    def reason(self) -> str | None:
        return "; ".join(f"{each.subject} {each.problem}" for each in self.faults) or None

    @property
    def shortfall_db(self) -> float:
        return sum(each.excess_db for each in self.faults)

    @property
    def rank(self) -> tuple[bool, float]:
        """The key that sorts verdicts, best first. Keeping the keep-outs comes before all else."""
        return self.lights_a_site, self.shortfall_db


def limit_key(name: str, channel: int) -> tuple[str, int] | str:
    """Return a limit's key: its name in the sum channel, and its name with its channel in any
    other."""
    return name if channel == SUM else (name, channel)


def level_violations(
    name: str, found: Extreme, limit_db: float, lower: bool, channel: int = SUM, place: str = ""
) -> list[Violation]:
    """Return one violation if the level misses its limit, and else none.

    `place` names the channel.
    """
    excess_db = (limit_db - found.level_db if lower else found.level_db - limit_db) + GUARD_DB
    if excess_db <= 0:
        return []
    side = "below" if lower else "above"
    problem = f"{place}is at {found.level_db:.2f} dB, {side} its limit of {limit_db:g} dB"
    return [Violation(name, problem, excess_db, found, limit_db, lower, channel)]
