"""Units of length, as files name them."""

import re
from pathlib import Path

from dtp.antenna.directions import LIGHT_M_PER_S
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheets.reader import heading_words

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "mil": 2.54e-5, "ft": 0.3048}
UNIT_WORDS = {
    "m": r"m|met(?:er|re)s?",
    "cm": r"cm|centimet(?:er|re)s?",
    "mm": r"mm|millimet(?:er|re)s?",
    "um": r"[uµμ]m|microns?|micromet(?:er|re)s?",
    "in": r"in|inch(?:es)?",
    "mil": r"mils?",
    "ft": r"ft|feet",
    "wavelength": r"wavelengths?|wl|lambdas?0?|λ0?",
}


def unit_named(word: str) -> str | None:
    return next((unit for unit, words in UNIT_WORDS.items() if re.fullmatch(words, word)), None)


def heading_unit(path: Path, heading: str) -> str | None:
    words = heading_words(heading)
    units = [unit for unit in map(unit_named, words) if unit]
    units = units[1:] if len(units) > 1 and units[0] == "in" else units  # "x in mm"
    bracketed = re.search(r"[(\[]\s*([^\s)\]]+)\s*[)\]]", heading)
    if len(set(units)) > 1 or (not units and (bracketed or {"km", "nm", "deg"} & set(words))):
        raise InputError(
            f"{path}: the unit of the column {shorten(heading)} is unclear; "
            f"use one of {', '.join(UNIT_WORDS)}"
        )
    return units[0] if units else None


def title_unit(preamble: str) -> str | None:
    """From "units: mm", "in metres" or "(mm)", if the title and comments name just one."""
    pattern = r"(?:\bunits?\b[\s:=,;]*(?:are |is )?(?:in )?|\bin\s+|[(\[])([^\W\d_]+)\b(?!/)"
    units = {unit_named(word) for word in re.findall(pattern, preamble.lower())} - {None}
    return units.pop() if len(units) == 1 else None


def wavelengths_per(unit: str, frequency_hz: float | None, place: object) -> float:
    if unit == "wavelength":
        return 1.0
    if frequency_hz is None:
        raise InputError(f"{place}: lengths are in {unit}, so array.frequency_hz is needed")
    return METRES[unit] * frequency_hz / LIGHT_M_PER_S
