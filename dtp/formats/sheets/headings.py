"""What a kind of sheet declares of its columns, and the one matcher of headings.

A heading matches whole: a known name, and then nothing or a known unit. Names and units are
patterns over a heading's words, in lower case and joined by spaces.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple


class Unit(NamedTuple):
    name: str
    spellings: str
    factor: float = 1.0
    """The factor to the first of its quantity."""


SECONDS = (
    Unit("s", r"s|secs?|seconds?"),
    Unit("ms", r"ms|msecs?|milli(s|secs?|seconds?)", 1e-3),
    Unit("us", r"[uµμ]s|[uµμ]secs?|micro(s|secs?|seconds?)", 1e-6),
    Unit("ns", r"ns|nsecs?|nano(s|secs?|seconds?)", 1e-9),
    Unit("ps", r"ps|psecs?|picoseconds?", 1e-12),
    Unit("min", r"min|minutes?", 60.0),
    Unit("h", r"h|hrs?|hours?", 3600.0),
)
DEGREES = (
    Unit("deg", r"degs?|degrees?|°"),
    Unit("rad", r"rads?|radians?", math.degrees(1)),
    Unit("mrad", r"mrads?|milliradians?", math.degrees(1e-3)),
    Unit("urad", r"[uµμ]rads?|microradians?", math.degrees(1e-6)),
    Unit("mdeg", r"mdeg", 1e-3),
)
HERTZ = tuple(Unit(f"{k}Hz", f"{k.lower()}hz", 1e3**n) for n, k in enumerate(("", *"kMG")))
DECIBELS = (Unit("dB", r"db(i|c|m|w|fs|[uµμm]v)?"),)
UNCLEAR = Unit("?", "")
"""A known name has something in brackets after it, and that is none of its units."""


class ColumnRule(NamedTuple):
    """A column that a kind of sheet may have."""

    name: str
    spellings: str | Callable[[str], str | None]
    """A function is for headings that have a grammar of their own. It gives the column's name."""
    units: tuple[Unit, ...] = ()
    type: Literal["number", "number or blank", "text", "unused"] = "number"
    """A blank is an empty cell or a lost reading. What is unused draws no warning."""
    may_repeat: bool = False
    """Whether the first of two such columns is meant. If not, the sheet is refused."""
    needs_unit: bool = False
    """Whether a heading matches only with one of the `units` in brackets, or after an underscore.
    """


class Form(NamedTuple):
    """One form of a kind's header. Of two fields with one name, the first is preferred."""

    fields: tuple[ColumnRule, ...]
    required: tuple[str, ...]


class Kind(NamedTuple):
    """A kind of sheet. A header is of the first of its forms that it fits."""

    what: str
    forms: tuple[Form, ...]
    header: str
    """An example of a valid header, for messages."""
    option: str
    """The option in which users name the columns themselves."""
    bare: Mapping[int, Sequence[str]] | None = {}
    """The names by the count of columns, if there is no header.

    With None they are "0", "1" and so on.
    """


class Match(NamedTuple):
    name: str
    field: ColumnRule
    unit: Unit | None = None
    rank: int = 0


def heading_words(heading: str) -> list[str]:
    """Return a heading's words in lower case, split at punctuation and at camelCase."""
    whole = re.sub(
        r"dB(?:FS|[icmW]|[uµm]V)?|[kMG]?Hz", lambda unit: f" {unit[0].lower()} ", heading
    )
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\b[xyz])(?=[A-Z][a-z])", " ", whole)
    return re.findall(r"[^\W_]+|°", spaced.lower()) or ["#"] * (heading.strip() == "#")


def unit_named(word: str, units: Sequence[Unit]) -> Unit | None:
    return next((unit for unit in units if re.fullmatch(unit.spellings, word)), None)


def _split_off_unit(words: list[str], units: Sequence[Unit]) -> tuple[str, Unit | None]:
    unit = unit_named(words[-1], units) if words else None
    while unit and words and (words[-1] == "in" or unit_named(words[-1], units) is unit):
        words = words[:-1]
    return " ".join(words), unit


def unit_in(heading: str, units: Sequence[Unit]) -> Unit | None:
    """Return the unit of a heading whose name does not matter."""
    unit = _split_off_unit(heading_words(heading), units)[1]
    return UNCLEAR if units and not unit and re.search(r"[(\[]\s*\w", heading) else unit


def matched(heading: str, fields: Sequence[ColumnRule]) -> Match | None:
    """Match a heading to one of the fields.

    A group `n` in a field's pattern goes into its name, as for the second notch.
    """
    words = heading_words(heading[:200])
    outside = " ".join(heading_words(re.split(r"[(\[]", heading[:200])[0]))
    unclear = None
    for rank, field in enumerate(fields):
        if callable(field.spellings):
            if name := field.spellings(heading):
                return Match(name, field, None, rank)
            continue
        options = (" ".join(words), None), _split_off_unit(words, field.units), (outside, UNCLEAR)
        for name, unit in options[1:2] if field.needs_unit else options[: 3 if field.units else 1]:
            if field.needs_unit and not (unit and re.search(r"[(\[_]", heading)):
                continue
            if (name or unit not in (None, UNCLEAR)) and (
                found := re.fullmatch(field.spellings, name)
            ):
                number = found.groupdict().get("n") or 1
                match = Match(field.name.format(n=int(number)), field, unit, rank)
                if unit is not UNCLEAR:
                    return match
                unclear = unclear or match._replace(rank=len(fields))
    return unclear


def recognised(headings: Sequence[str], kind: Kind) -> list[Match | None] | None:
    """Match each heading to a field. Returns None if they are no header of this kind."""
    for fields, required in kind.forms:
        matches = [matched(heading, fields) for heading in headings]
        if set(required) <= {match.name for match in matches if match}:
            return matches
    return None
