"""Position files: text, OSKAR layouts, HFSS element exports, workbooks, `.mat` and `.npy`."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.antenna.geometry import MAX_ELEMENTS
from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.positions.units import AXES, LENGTHS, title_unit, wavelengths_per
from dtp.formats.sheets import cells, joining
from dtp.formats.sheets.grid import Places, load
from dtp.formats.sheets.headings import ColumnRule, Form, Kind, heading_words
from dtp.formats.sheets.reader import Column, Sheet, read_columns
from dtp.model.spec import Origin

log = logging.getLogger(__name__)

_MOST_MEGABYTES = 32
_FIELDS = (
    *AXES,
    ColumnRule("down", "down", LENGTHS),
    *(label._replace(may_repeat=True) for label in joining.LABELS),
    ColumnRule("file", "file name", type="unused"),  # HFSS's
)
_SURVEY = tuple(
    ColumnRule(name, letter, LENGTHS)
    for name, letter in (("x", "e"), ("y", "n"), ("z", "u|h"), ("down", "d"))
)
POSITIONS = Kind(
    "positions",
    (
        Form(_FIELDS, ("x",)),
        Form(_FIELDS, ("y", "z")),
        Form(_SURVEY + _FIELDS, ("x", "y")),
        Form(_FIELDS, ("y",)),
    ),
    "x (mm), y (mm)",
    "array.columns",
    bare=None,
)
_HOW = 'Name them x, y and z in a header, or in array.columns, such as ["skip", "x", "y"]'
_NO_COORDINATE = re.compile(
    r"el(em(ent)?)?|no|nr|num(ber)?|id|index|name|label|ant(enna)?|port|channel|ch|switch|tile"
    r"|module|on|active|amp\w*|mag\w*|weights?|taper|gain|phase|delay|err(or)?|sigma|std|rot\w*"
    r"|pol\w*|temp\w*|serial|unnamed|db|deg"
)
_OTHER_COORDINATES = re.compile(r"\b(lat(itude)?\W+lon\w*|(r|rho|radius)\b.*\b(phi|theta|angle))\b")


class Positions(NamedTuple):
    positions: Floats
    """Rows of x, y and z in wavelengths, in the file's order."""
    unit: str
    note: str = ""
    """What was read, in words."""
    keys: Origin = Origin()
    """The elements' keys, with the file's own labels."""


def read_layout(
    path: Path,
    frequency_hz: float | None = None,
    unit: str | None = None,
    columns: Sequence[str] | None = None,
    sheet_name: str | None = None,
) -> Positions:
    """Read a file of positions. `columns` names its columns, whatever its header says."""
    try:
        sheet = read_columns(
            load(path, _MOST_MEGABYTES, sheet_name).upright(),
            POSITIONS,
            MAX_ELEMENTS,
            columns or (),
        )
    except InputError as error:
        _refuse_other_coordinates(path, str(error).partition("the header")[2])
        raise
    axes = _unnamed_axes(path, sheet) if "0" in sheet.columns else _named_axes(path, sheet)
    index = axes.pop("element", None)
    layout = _in_wavelengths(path, sheet, axes, frequency_hz, unit)
    _check_rows(sheet, layout.positions)
    return layout._replace(keys=_keys(path, sheet, index))


def _refuse_other_coordinates(path: Path, header: str) -> None:
    if _OTHER_COORDINATES.search(header.lower()):
        raise InputError(f"{path}: holds polar or geographic coordinates; give x, y and z")


def _counts(values: Floats) -> bool:
    return bool(np.array_equal(np.sort(values), np.arange(len(values)) + np.rint(values.min())))


def _named_axes(path: Path, sheet: Sheet) -> dict[str, Column]:
    """Return the columns of the axes that the header names.

    A missing axis is 0. But one axis alone is no line if another could be there.
    """
    axes = dict(sheet.columns)
    if (down := axes.pop("down", None)) and "z" in axes:
        sheet.say_unused(["down"], "another column gives z")
    elif down:
        axes["z"] = down._replace(values=-down.values)
    for heading, column in sheet.spare.items() if len(axes) == 1 else ():
        is_known = heading.startswith("column ") or any(
            map(_NO_COORDINATE.fullmatch, heading_words(heading))
        )
        numbers = joining.numbers_of(column)
        varies = len(set(column)) > 1 and not (numbers and _counts(np.array(numbers)))
        if varies and all(map(cells.split_number, column)) and not is_known:
            raise InputError(f"{path}: the column {shorten(heading)} is not understood. {_HOW}")
    return axes


def _unnamed_axes(path: Path, sheet: Sheet) -> dict[str, Column]:
    """Return the axes, and as "element" any column that numbers the rows."""
    index: dict[str, Column] = {}
    columns = list(sheet.columns.values())
    _refuse_other_coordinates(path, sheet.preamble.rpartition("\n")[2])
    three_rows = len(columns[0].values) == 3 < len(columns) and not all(
        c.typed_whole for c in columns
    )
    if (
        three_rows and columns[3].values.any() and not _counts(columns[0].values)
    ):  # and not OSKAR's six
        rows = np.array([column.values for column in columns]).T
        return {axis: Column("", row) for axis, row in zip("xyz", rows, strict=True)}
    for place in (0, -1):
        rest = columns[1:] if place == 0 else columns[:-1]
        if rest and _counts(columns[place].values) and len(columns[0].values) > 2:
            points = np.column_stack([column.values for column in rest])
            if len(np.unique(points, axis=0)) < len(points):
                continue
            if not columns[place].typed_whole or len(rest) == 1:
                which = "first" if place == 0 else "last"
                raise InputError(
                    f"{path}: its {which} column could be an index or a coordinate. {_HOW}"
                )
            index = {"element": columns[place]} | index
            columns = rest
    while len(columns) > 3 and not columns[-1].values.any():  # OSKAR's columns of errors
        columns.pop()
    if len(columns) > 3:
        raise InputError(
            f"{path}: has {len(columns)} columns of numbers and no header that names x and y. "
            f"{_HOW}. With decimal commas, separate the values by semicolons or tabs"
        )
    return dict(zip("xyz", columns, strict=False)) | index


def _in_wavelengths(
    path: Path, sheet: Sheet, axes: dict[str, Column], frequency_hz: float | None, unit: str | None
) -> Positions:
    units = {axis: column.unit.name if column.unit else None for axis, column in axes.items()}
    stated = set(units.values()) - {None} or {title_unit(sheet.preamble)} - {None}
    if unit and stated and unit not in stated:
        raise InputError(f"{path}: says its unit is {stated.pop()}, but array.unit is {unit}")
    from_hfss = re.search(r"source name\W+file name", sheet.preamble.lower())
    common = unit or (stated.pop() if len(stated) == 1 else "m" if from_hfss else None)
    positions = np.zeros((len(next(iter(axes.values())).values), 3))
    notes = list[str]()
    for axis, column in sorted(axes.items(), reverse=True):
        if not (own := units[axis] or common):
            raise InputError(
                f"{path}: gives no unit for {min(axes)}. Set array.unit to one of "
                f"{', '.join(each.name for each in LENGTHS)}, or name it in the header, as in "
                f"'{axis} (mm)'"
            )
        positions[:, "xyz".index(axis)] = column.values * wavelengths_per(own, frequency_hz, path)
        places = [k + 1 for k, each in enumerate(sheet.columns.values()) if each is column]
        source = (
            repr(column.heading) if column.heading else f"column {places[0]}" if places else "a row"
        )
        notes.insert(0, f"{axis} from {source}, in {own}")
    return Positions(positions, str(own), f"{path.name}: {'; '.join(notes)}")


def _keys(path: Path, sheet: Sheet, index: Column | None) -> Origin:
    numbers = (
        [f"{value:.0f}" for value in index.values] if index else sheet.texts.get("element", [])
    )
    if len(set(numbers)) == 1 and not any(map(str.isdigit, numbers[0])):  # a kind, as in "port 7"
        numbers = []
    joining.check_labels(sheet, numbers)
    names = sheet.texts.get("name", [])
    if "" in names or len(set(names)) < len(names):  # then they are kinds, and no names
        names = []
    labels = numbers or names
    grid = joining.grid_in(sheet) if {"row", "col"} <= sheet.texts.keys() else []
    if not joining.runs_in_order(labels):
        log.warning(
            "%s: its elements are not in the order of their numbers. Words, faults and lists "
            "follow its rows, counted from 0; `dtp check` prints the map",
            path,
        )
    is_a_grid = len(set(grid)) == len(grid)
    return Origin(
        labels=tuple(labels), names=tuple(names) * bool(numbers), grid=tuple(grid) * is_a_grid
    )


def _check_rows(sheet: Sheet, positions: Floats) -> None:
    if len(sheet) != len(positions):  # three rows of x, y and z, with an element in each column
        numbers = np.arange(1, len(positions) + 1)
        sheet = replace(sheet, line_numbers=numbers, places=Places(tuple(sheet.line_numbers)))
    endless = np.flatnonzero(~(np.abs(positions) < 1e12).all(axis=1))
    if len(endless):
        raise InputError(f"{sheet.place(endless[0])}: the position is out of range")
    _, first, which = np.unique(positions + 0.0, axis=0, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[which.ravel()] != np.arange(len(positions)))
    if len(repeats):
        earlier = sheet.record(first[which.ravel()[repeats[0]]])
        raise InputError(f"{sheet.place(repeats[0])}: is a duplicate of the position on {earlier}")
