"""Position files: CSV and text, OSKAR layouts and HFSS element exports."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light
from scipy.spatial import KDTree

from dtp.antenna.antenna import MAX_ELEMENTS
from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheet import Column, Sheet, heading_words, read_sheet
from dtp.formats.text import read_text

log = logging.getLogger(__name__)

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "mil": 2.54e-5, "ft": 0.3048}
_UNIT_WORDS = {
    "m": r"m|met(?:er|re)s?",
    "cm": r"cm|centimet(?:er|re)s?",
    "mm": r"mm|millimet(?:er|re)s?",
    "um": r"[uµμ]m|microns?|micromet(?:er|re)s?",
    "in": r"in|inch(?:es)?",
    "mil": r"mils?",
    "ft": r"ft|feet",
    "wavelength": r"wavelengths?|wl|lambdas?0?|λ0?",
}
_AXES = {
    "x": r"x|x(?:pos|coord|loc)\w*|(?:pos|coord|loc)x|east(?:ing)?",
    "y": r"y|y(?:pos|coord|loc)\w*|(?:pos|coord|loc)y|north(?:ing)?",
    "z": r"z|z(?:pos|coord|loc)\w*|(?:pos|coord|loc)z|up|height",
}
_NOT_A_POSITION = re.compile(
    r"err(or)?|index|idx|id|i|n|normal|sigma|std|tol\w*|rot\w*|size|delta|dir\w*|row|col\w*"
)
_OTHER_COORDINATES = re.compile(r"\b(lat(itude)?\W+lon\w*|(r|rho|radius)\b.*\b(phi|theta|angle))\b")
_MOST_MEGABYTES = 32
_PLAUSIBLE_SPACING, _USUAL_SPACING = (0.06, 10.0), (0.15, 2.5)


def _unit_named(word: str) -> str | None:
    return next((unit for unit, words in _UNIT_WORDS.items() if re.fullmatch(words, word)), None)


def _axis_named(heading: str) -> str | None:
    words = heading_words(heading)
    axes = {axis for axis, names in _AXES.items() for word in words if re.fullmatch(names, word)}
    if len(axes) != 1 or len(words) > 5 or any(map(_NOT_A_POSITION.fullmatch, words)):
        return None
    return axes.pop()


def _heading_unit(path: Path, heading: str) -> str | None:
    words = heading_words(heading)
    units = [unit for unit in map(_unit_named, words) if unit]
    units = units[1:] if len(units) > 1 and units[0] == "in" else units  # "x in mm"
    bracketed = re.search(r"[(\[]\s*([^\s)\]]+)\s*[)\]]", heading)
    if len(set(units)) > 1 or (not units and (bracketed or {"km", "nm", "deg"} & set(words))):
        raise InputError(
            f"{path}: the unit of the column {shorten(heading)} is unclear; "
            f"use one of {', '.join(_UNIT_WORDS)}"
        )
    return units[0] if units else None


def _title_unit(preamble: str) -> str | None:
    """From "units: mm", "in metres" or "(mm)", if the title and comments name just one."""
    pattern = r"(?:\bunits?\b[\s:=,;]*(?:are |is )?(?:in )?|\bin\s+|[(\[])([^\W\d_]+)\b(?!/)"
    units = {_unit_named(word) for word in re.findall(pattern, preamble.lower())} - {None}
    return units.pop() if len(units) == 1 else None


def _is_index(values: Floats) -> bool:
    return bool(np.array_equal(np.sort(values), np.arange(len(values)) + np.rint(values.min())))


def _unnamed_axes(path: Path, sheet: Sheet, order: Sequence[str] | None) -> dict[str, Column]:
    columns = list(sheet.columns.values())
    if order:
        if len(order) != len(columns):
            raise InputError(
                f"{path}: has {len(columns)} columns of numbers; array.columns names {len(order)}"
            )
        return {name: c for name, c in zip(order, columns, strict=True) if name in _AXES}
    if _OTHER_COORDINATES.search(sheet.preamble.lower().rpartition("\n")[2]):
        raise InputError(f"{path}: holds polar or geographic coordinates; give x, y and z")
    for place in (0, -1):
        rest = columns[1:] if place == 0 else columns[:-1]
        if len(rest) >= 2 and _is_index(columns[place].values):
            points = np.column_stack([column.values for column in rest])
            if len(np.unique(points, axis=0)) == len(points):
                columns = rest
    while len(columns) > 3 and not columns[-1].values.any():  # OSKAR's columns of errors
        columns.pop()
    if not 2 <= len(columns) <= 3:
        raise InputError(
            f"{path}: has {len(columns)} columns of numbers and no header that names x and y. "
            'Add one, or give array.columns, such as ["skip", "x", "y", "z"]. '
            "With decimal commas, separate the values by semicolons or tabs"
        )
    return dict(zip("xyz", columns, strict=False))


def wavelengths_per(unit: str, frequency_hz: float | None, place: object) -> float:
    if unit == "wavelength":
        return 1.0
    if frequency_hz is None:
        raise InputError(f"{place}: lengths are in {unit}, so array.frequency_hz is needed")
    return METRES[unit] * frequency_hz / speed_of_light


def read_positions(
    path: Path,
    frequency_hz: float | None = None,
    unit: str | None = None,
    columns: Sequence[str] | None = None,
) -> Floats:
    """Rows of x, y and z in wavelengths, in the file's order."""
    sheet = read_sheet(path, read_text(path, _MOST_MEGABYTES), _axis_named, "xy", MAX_ELEMENTS)
    axes = sheet.columns if sheet.named else _unnamed_axes(path, sheet, columns)
    units = {axis: _heading_unit(path, column.heading) for axis, column in axes.items()}
    stated = set(units.values()) - {None} or {_title_unit(sheet.preamble)} - {None}
    if unit and stated and unit not in stated:
        raise InputError(f"{path}: says its unit is {stated.pop()}, but array.unit is {unit}")
    from_hfss = re.search(r"source name\W+file name", sheet.preamble.lower())
    common = unit or (stated.pop() if len(stated) == 1 else "m" if from_hfss else None)
    positions = np.zeros((len(sheet.line_numbers), 3))
    for axis, column in axes.items():
        if not (own := units[axis] or common):
            raise InputError(
                f"{path}: gives no unit for {axis}. Set array.unit to one of "
                f"{', '.join(_UNIT_WORDS)}, or name it in the header, as in '{axis} (mm)'"
            )
        positions[:, "xyz".index(axis)] = column.values * wavelengths_per(own, frequency_hz, path)
    _check_rows(path, positions, sheet.line_numbers)
    return positions


def _check_rows(path: Path, positions: Floats, line_numbers: list[int]) -> None:
    endless = np.flatnonzero(~(np.abs(positions) < 1e12).all(axis=1))
    if len(endless):
        raise InputError(f"{path}, line {line_numbers[endless[0]]}: the position is out of range")
    _, first, which = np.unique(positions + 0.0, axis=0, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[which.ravel()] != np.arange(len(positions)))
    if len(repeats):
        earlier, later = line_numbers[first[which.ravel()[repeats[0]]]], line_numbers[repeats[0]]
        raise InputError(f"{path}, line {later}: is a duplicate of the position on line {earlier}")


def check_spacing(positions: Floats, place: object) -> None:
    """Catch a wrong unit or frequency by the spacing that it gives."""
    spacing = float(np.median(np.asarray(KDTree(positions).query(positions, k=2)[0])[:, 1]))
    finding = f"{place}: neighbours are {spacing:.3g} wavelengths apart"
    if not _PLAUSIBLE_SPACING[0] <= spacing <= _PLAUSIBLE_SPACING[1]:
        raise InputError(
            f"{finding}, which suggests a wrong unit or frequency_hz. "
            "If it is right, set array.check_spacing = false"
        )
    if not _USUAL_SPACING[0] <= spacing <= _USUAL_SPACING[1]:
        log.warning("%s; check the unit and frequency_hz", finding)
