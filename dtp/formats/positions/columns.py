"""Which column of a position file is which axis. Where that is unclear, the file is refused."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.positions.units import unit_named
from dtp.formats.sheets.reader import Column, Sheet, heading_words

log = logging.getLogger(__name__)

_AXES = {
    "x": r"x|x(?:pos|coord|loc)\w*|(?:pos|coord|loc)x|east(?:ing)?",
    "y": r"y|y(?:pos|coord|loc)\w*|(?:pos|coord|loc)y|north(?:ing)?",
    "z": r"z|z(?:pos|coord|loc)\w*|(?:pos|coord|loc)z|up|height|alt(?:itude)?",
    "down": r"down",
}
_SURVEY_LETTERS = {"e": "x", "n": "y", "u": "z", "h": "z", "d": "down"}
_NOT_A_POSITION = re.compile(
    r"err(or)?|index|idx|id|i|n|normal|sigma|std|tol\w*|rot\w*|size|delta|dir\w*|row|col\w*"
)
_NO_COORDINATE = re.compile(
    r"el(em(ent)?)?|no|nr|num(ber)?|k|name|label|ant(enna)?|port|channel|ch|switch|tile"
    r"|module|on|active|amp\w*|mag\w*|weights?|taper|gain|phase|delay"
    r"|pol\w*|temp\w*|serial|unnamed|db|deg"
)
_OTHER_COORDINATES = re.compile(r"\b(lat(itude)?\W+lon\w*|(r|rho|radius)\b.*\b(phi|theta|angle))\b")
_HOW = 'Name them x, y and z in a header, or in array.columns, such as ["skip", "x", "y"]'


def axis_named(heading: str) -> str | None:
    words = heading_words(heading)
    axes = {axis for axis, names in _AXES.items() for word in words if re.fullmatch(names, word)}
    if len(axes) != 1 or len(words) > 5 or any(map(_NOT_A_POSITION.fullmatch, words)):
        return None
    return axes.pop()


def recognise(headings: list[str]) -> list[str | None] | None:
    """Single letters mean east, north and up only if both E and N are there."""
    names = [axis_named(heading) for heading in headings]
    if "x" in names or {"y", "z"} <= set(names):
        return names
    words = [heading_words(heading) for heading in headings]
    letters = [
        _SURVEY_LETTERS.get(w[0]) if w and all(map(unit_named, w[1:])) else None for w in words
    ]
    return (
        [a or b for a, b in zip(letters, names, strict=True)]
        if {"x", "y"} <= set(letters)
        else None
    )


def named_axes(path: Path, sheet: Sheet) -> dict[str, Column]:
    """An axis that the header lacks is 0, unless a column that is not understood could be it."""
    axes = dict(sheet.columns)
    if down := axes.pop("down", None):
        axes.setdefault("z", down._replace(values=-down.values))
    for heading, values in sheet.others.items() if len(axes) < 3 else ():
        known = any(
            _NO_COORDINATE.fullmatch(w) or _NOT_A_POSITION.fullmatch(w)
            for w in heading_words(heading)
        )
        if (
            heading_words(heading)
            and not known
            and np.ptp(values)
            and not _counts(Column("", values))
        ):
            missing = min(set("xyz") - set(axes))
            if len(axes) == 1:
                raise InputError(f"{path}: the column {shorten(heading)} is not understood. {_HOW}")
            log.warning(
                "%s: the column %s is not read; call it %s if it is that",
                path,
                shorten(heading),
                missing,
            )
    return axes


def _counts(column: Column) -> bool:
    values = column.values
    return bool(np.array_equal(np.sort(values), np.arange(len(values)) + np.rint(values.min())))


def unnamed_axes(path: Path, sheet: Sheet, order: Sequence[str] | None) -> dict[str, Column]:
    """The axes, and as "element" any column that numbers the rows."""
    index: dict[str, Column] = {}
    columns = list(sheet.columns.values())
    if order:
        if len(order) != len(columns):
            raise InputError(
                f"{path}: has {len(columns)} columns of numbers; array.columns names {len(order)}"
            )
        return {name: c for name, c in zip(order, columns, strict=True) if name != "skip"}
    if _OTHER_COORDINATES.search(sheet.preamble.lower().rpartition("\n")[2]):
        raise InputError(f"{path}: holds polar or geographic coordinates; give x, y and z")
    if sheet.unknown_header:
        raise InputError(
            f"{path}: the header {shorten(sheet.unknown_header)} is not understood. {_HOW}"
        )
    three_rows = len(columns[0].values) == 3 < len(columns) and not all(
        c.typed_whole for c in columns
    )
    if three_rows and columns[3].values.any() and not _counts(columns[0]):  # and not OSKAR's six
        rows = np.array([column.values for column in columns]).T
        return {axis: Column("", row) for axis, row in zip("xyz", rows, strict=True)}
    for place in (0, -1):
        rest = columns[1:] if place == 0 else columns[:-1]
        if rest and _counts(columns[place]) and len(columns[0].values) > 2:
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
