"""Lengths, and the columns that hold coordinates."""

import re

from dtp.antenna.directions import LIGHT_M_PER_S
from dtp.base.errors import InputError
from dtp.formats.sheets.headings import ColumnRule, Unit, unit_named

LENGTHS = (
    Unit("m", r"m|met(er|re)s?"),
    Unit("cm", r"cm|centimet(er|re)s?", 1e-2),
    Unit("mm", r"mm|millimet(er|re)s?", 1e-3),
    Unit("um", r"[uµμ]m|microns?|micromet(er|re)s?", 1e-6),
    Unit("in", r"in|inch(es)?", 0.0254),
    Unit("mil", r"mils?", 2.54e-5),
    Unit("ft", r"ft|feet", 0.3048),
    Unit("wavelength", r"wavelengths?|wl|lambdas?0?|λ0?"),
)
_PLACE = r"(pos(ition)?|coord(inate)?|loc(ation)?)s?"
_OF = (
    rf"({_PLACE}|el|elem|element|ant|antenna|array|sensor|mic|patch|feed|port|station|tile|phase"
    r"|cent(er|re)|axis|offset|local|global|rel|relative|abs|nominal|actual|measured|value|enu|ecef|itrf)"
)


def _axis(name: str, spellings: str) -> ColumnRule:
    return ColumnRule(name, rf"({_OF} )*({spellings})( {_OF})*", LENGTHS)


AXES = (
    _axis("x", rf"x|x{_PLACE}|{_PLACE}x|east(ing)?"),
    _axis("y", rf"y|y{_PLACE}|{_PLACE}y|north(ing)?"),
    _axis("z", rf"z|z{_PLACE}|{_PLACE}z|up|height|alt(itude)?"),
)


def title_unit(preamble: str) -> str | None:
    """Return the unit in "units: mm", "in metres" or "(mm)", if the title and comments name just
    one."""
    pattern = r"(?:\bunits?\b[\s:=,;]*(?:are |is )?(?:in )?|\bin\s+|[(\[])([^\W\d_]+)\b(?!/)"
    found = (unit_named(word, LENGTHS) for word in re.findall(pattern, preamble.lower()))
    units = {unit.name for unit in found if unit}
    return units.pop() if len(units) == 1 else None


def wavelengths_per(unit: str, frequency_hz: float | None, place: object) -> float:
    if unit == "wavelength":
        return 1.0
    if frequency_hz is None:
        raise InputError(f"{place}: lengths are in {unit}, so array.frequency_hz is needed")
    return next(each.factor for each in LENGTHS if each.name == unit) * frequency_hz / LIGHT_M_PER_S
