"""Position files: text, OSKAR layouts, HFSS element exports, workbooks, `.mat` and `.npy`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import MAX_ELEMENTS
from dtp.base.arrays import Floats, Ints
from dtp.base.errors import InputError
from dtp.formats.positions.columns import named_axes, recognise, unnamed_axes
from dtp.formats.positions.units import UNIT_WORDS, heading_unit, title_unit, wavelengths_per
from dtp.formats.sheets.binary import sheet_text
from dtp.formats.sheets.reader import read_sheet

_MOST_MEGABYTES = 32


class Layout(NamedTuple):
    positions: Floats
    """Rows of x, y and z in wavelengths, in the file's order."""
    unit: str
    note: str = ""
    """What was read, in words."""


def read_layout(
    path: Path,
    frequency_hz: float | None = None,
    unit: str | None = None,
    columns: Sequence[str] | None = None,
) -> Layout:
    text = sheet_text(path, _MOST_MEGABYTES)
    sheet = read_sheet(path, text, recognise, MAX_ELEMENTS, ragged=True)
    if columns and sheet.named and not {"x", "y"} <= sheet.columns.keys():
        sheet = read_sheet(path, text, lambda headings: None, MAX_ELEMENTS)
    axes = named_axes(path, sheet) if sheet.named else unnamed_axes(path, sheet, columns)
    units = {axis: heading_unit(path, column.heading) for axis, column in axes.items()}
    stated = set(units.values()) - {None} or {title_unit(sheet.preamble)} - {None}
    if unit and stated and unit not in stated:
        raise InputError(f"{path}: says its unit is {stated.pop()}, but array.unit is {unit}")
    from_hfss = re.search(r"source name\W+file name", sheet.preamble.lower())
    common = unit or (stated.pop() if len(stated) == 1 else "m" if from_hfss else None)
    positions, notes = np.zeros((len(next(iter(axes.values())).values), 3)), list[str]()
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
    _check_rows(path, positions, np.resize(sheet.line_numbers, len(positions)))
    return Layout(positions, str(own), f"{path.name}: {'; '.join(notes)}")


def _check_rows(path: Path, positions: Floats, line_numbers: Ints) -> None:
    endless = np.flatnonzero(~(np.abs(positions) < 1e12).all(axis=1))
    if len(endless):
        raise InputError(f"{path}, line {line_numbers[endless[0]]}: the position is out of range")
    _, first, which = np.unique(positions + 0.0, axis=0, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[which.ravel()] != np.arange(len(positions)))
    if len(repeats):
        earlier, later = line_numbers[first[which.ravel()[repeats[0]]]], line_numbers[repeats[0]]
        raise InputError(f"{path}, line {later}: is a duplicate of the position on line {earlier}")
