"""Position files: text, OSKAR layouts, HFSS element exports, workbooks, `.mat` and `.npy`."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import MAX_ELEMENTS
from dtp.base.arrays import Floats, Ints
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats import joining
from dtp.formats.positions.columns import named_axes, recognise, unnamed_axes
from dtp.formats.positions.units import UNIT_WORDS, heading_unit, title_unit, wavelengths_per
from dtp.formats.sheets.binary import upright_text
from dtp.formats.sheets.reader import Column, Sheet, Wishes, in_order, read_sheet
from dtp.model.spec import Origin

log = logging.getLogger(__name__)

_MOST_MEGABYTES = 32
_WISHES = Wishes(as_text=joining.TEXT_KEYS, ragged=True)


class Layout(NamedTuple):
    positions: Floats
    """Rows of x, y and z in wavelengths, in the file's order."""
    unit: str
    note: str = ""
    """What was read, in words."""
    keys: Origin = Origin()
    """With the file's own labels."""


def read_layout(
    path: Path,
    frequency_hz: float | None = None,
    unit: str | None = None,
    columns: Sequence[str] | None = None,
    sheet_name: str | None = None,
) -> Layout:
    """`columns` names the file's columns, whatever its header says."""
    with upright_text(path, _MOST_MEGABYTES, sheet_name) as text:
        sheet = _sheet(path, text, columns)
        axes = named_axes(path, sheet) if sheet.named else unnamed_axes(path, sheet, columns)
        index = axes.pop("element", None)
        layout = _in_wavelengths(path, sheet, axes, frequency_hz, unit)
        _check_rows(path, layout.positions, np.resize(sheet.line_numbers, len(layout.positions)))
        return layout._replace(keys=_keys(path, sheet, index))


def _with_keys(headings: list[str]) -> list[str | None] | None:
    """Of two columns that could be one key, the first is."""
    names = recognise(headings)
    for place, heading in enumerate(headings if names else ()):
        assert names
        if not names[place] and (key := joining.label_named(heading)) not in names:
            names[place] = key
    return names


def _sheet(path: Path, text: str, columns: Sequence[str] | None) -> Sheet:
    if columns:
        sheet = read_sheet(
            path, text, in_order(columns), MAX_ELEMENTS, _WISHES._replace(ragged=False)
        )
        if sheet.named:  # what the spec skips is not to be asked about
            return replace(sheet, others={}, spare={})
        if len(sheet.columns) == len(columns) and not sheet.preamble:
            return sheet
    named = read_sheet(path, text, _with_keys, MAX_ELEMENTS, _WISHES)
    if columns and (len(sheet.columns) == len(columns) or not {"x", "y"} <= named.columns.keys()):
        return sheet
    return named


def _in_wavelengths(
    path: Path, sheet: Sheet, axes: dict[str, Column], frequency_hz: float | None, unit: str | None
) -> Layout:
    units = {axis: heading_unit(path, column.heading) for axis, column in axes.items()}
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
                f"{', '.join(UNIT_WORDS)}, or name it in the header, as in '{axis} (mm)'"
            )
        positions[:, "xyz".index(axis)] = column.values * wavelengths_per(own, frequency_hz, path)
        places = [k + 1 for k, each in enumerate(sheet.columns.values()) if each is column]
        source = (
            repr(column.heading) if sheet.named else f"column {places[0]}" if places else "a row"
        )
        notes.insert(0, f"{axis} from {source}, in {own}")
    return Layout(positions, str(own), f"{path.name}: {'; '.join(notes)}")


def _keys(path: Path, sheet: Sheet, index: Column | None) -> Origin:
    numbers = (
        [f"{value:.0f}" for value in index.values] if index else sheet.texts.get("element", [])
    )
    if len(set(numbers)) == 1 and not any(map(str.isdigit, numbers[0])):  # a kind, as in "port 7"
        numbers = []
    joining.check_labels(path, sheet, numbers)
    names = sheet.texts.get("name") or ([] if sheet.named else next(iter(sheet.spare.values()), []))
    if "" in names or len(set(names)) < len(names):  # then they are kinds, and no names
        names = []
    labels = numbers or names
    grid = joining.grid_in(path, sheet) if {"row", "col"} <= sheet.texts.keys() else []
    if not joining.runs_in_order(labels):
        log.warning(
            "%s: its elements are not in the order of their numbers. Words, faults and lists "
            "follow its rows, counted from 0; `dtp check` prints the map",
            path,
        )
    for heading, cells in sheet.spare.items() if sheet.named and not labels else ():
        counted = joining.numbers_of(cells) if len(set(cells)) == len(cells) else None
        if counted and np.ptp(counted) == len(cells) - 1 and counted != sorted(counted):
            log.warning(
                "%s: the column %s numbers the rows in another order, and is not used; call "
                "it element if other files use those numbers",
                path,
                shorten(heading),
            )
    is_a_grid = len(set(grid)) == len(grid)
    return Origin(
        labels=tuple(labels), names=tuple(names) * bool(numbers), grid=tuple(grid) * is_a_grid
    )


def _check_rows(path: Path, positions: Floats, line_numbers: Ints) -> None:
    endless = np.flatnonzero(~(np.abs(positions) < 1e12).all(axis=1))
    if len(endless):
        raise InputError(f"{path}, line {line_numbers[endless[0]]}: the position is out of range")
    _, first, which = np.unique(positions + 0.0, axis=0, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[which.ravel()] != np.arange(len(positions)))
    if len(repeats):
        earlier = line_numbers[first[which.ravel()[repeats[0]]]]
        later = line_numbers[repeats[0]]
        raise InputError(f"{path}, line {later}: is a duplicate of the position on line {earlier}")
