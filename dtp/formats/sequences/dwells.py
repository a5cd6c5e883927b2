"""A list of dwells: a sheet with a row for each, or a schedule's JSON."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheets import cells
from dtp.formats.sheets.grid import load
from dtp.formats.sheets.headings import (
    DECIBELS,
    DEGREES,
    HERTZ,
    SECONDS,
    ColumnRule,
    Form,
    Kind,
    Unit,
)
from dtp.formats.sheets.reader import Sheet, read_columns

_MOST_MEGABYTES = 64
AZIMUTH, ELEVATION = r"(az|azim|azimuth)( angle)?", r"(el|elev|elevation)( angle)?"
_LOW, _HIGH = r"(low|lo|min|from|start)", r"(high|hi|max|to|stop|end)"
_BEAM = r"((scan|beam) )?"
_NOTCH = r"notch ?(?P<n>\d{0,2}) "
_STORES_FLOATS = (".xlsx", ".xlsm", ".ods", ".mat", ".npy")


def _optional(name: str, spellings: str, units: tuple[Unit, ...] = ()) -> ColumnRule:
    return ColumnRule(name, spellings, units, "number or blank")


FREQUENCY = _optional("frequency_hz", r"f|freq|frequency", HERTZ)
_AS_THEY_ARE = (
    _optional("time_s", r"t|time|start( time)?", SECONDS),
    FREQUENCY,
    _optional("psll_db", r"psll", DECIBELS),
    _optional("deadline_ms", r"deadline ms"),
    _optional("max_gain_loss_db", r"max gain loss", DECIBELS),
    _optional("min_gain_dbi", r"min gain dbi"),
    _optional("min_eirp_dbm", r"min eirp dbm"),
    _optional("max_power_w", r"max power w"),
)
SCAN = (
    ColumnRule("az_deg", _BEAM + AZIMUTH, DEGREES),
    ColumnRule("el_deg", _BEAM + ELEVATION, DEGREES),
    ColumnRule("theta_deg", _BEAM + "theta", DEGREES),
    ColumnRule("phi_deg", _BEAM + "phi", DEGREES),
)
NOTCH_EDGES = (
    _optional("notch {n} az_low", rf"{_NOTCH}({AZIMUTH} )?{_LOW}", DEGREES),
    _optional("notch {n} az_high", rf"{_NOTCH}({AZIMUTH} )?{_HIGH}", DEGREES),
    _optional("notch {n} el_low", rf"{_NOTCH}{ELEVATION} {_LOW}", DEGREES),
    _optional("notch {n} el_high", rf"{_NOTCH}{ELEVATION} {_HIGH}", DEGREES),
)
_FIELDS = (
    ColumnRule("id", r"((dwell|beam) )?(id|name|no|nr|number)|dwell|beam", type="text"),
    *SCAN,
    *_AS_THEY_ARE,
    _optional("active", r"active"),
    _optional("fewest", rf"active {_LOW}"),
    _optional("most", rf"active {_HIGH}"),
    ColumnRule("track", r"track", type="text"),
    *NOTCH_EDGES,
    _optional("notch {n} depth", rf"{_NOTCH}(depth|db)", DECIBELS),
)
DWELLS = Kind(
    "dwells",
    (Form(_FIELDS, ("az_deg",)), Form(_FIELDS, ("theta_deg",))),
    "id, az_deg, el_deg, time_s",
    "--columns",
)


def read_dwells(
    path: Path, most_rows: int, named: Sequence[str] = ()
) -> tuple[list[Any], list[int] | None]:
    """Read triggers as dicts and, from a sheet, the line of each."""
    grid = load(path, _MOST_MEGABYTES)
    text = grid.text
    if re.match(r'\s*(\{\s*("|\}|$)|\[\s*([\[\]{]|$))', text) or path.suffix.lower() == ".json":
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: is not valid JSON: {error}") from None
        dwells = document.get("dwells") if isinstance(document, dict) else document
        if not isinstance(dwells, list) or not dwells:
            raise InputError(f"{path}: should hold a list of dwells")
        return dwells, None
    sheet = read_columns(grid, DWELLS, most_rows, named)
    for heading in sheet.spare:
        if "notch" in heading.lower():  # a word that lacked it would still be called acceptable
            raise InputError(
                f"{path}: the column {shorten(heading)} is not understood; give a notch as "
                "notch_az_low_deg and notch_az_high_deg"
            )
    ends = [name for name in ("fewest", "most") if name in sheet.columns]
    if "active" in sheet.columns and ends:
        is_given = {name: ~np.isnan(column.values) for name, column in sheet.columns.items()}
        if any((is_given["active"] & is_given[name]).any() for name in ends):
            sheet.say_unused(ends, "where a row gives active itself, that holds")
    return [dwell_in(sheet, row) for row in range(len(sheet))], sheet.line_numbers.tolist()


def dwell_in(sheet: Sheet, row: int) -> dict[str, Any]:
    """Convert a row to a trigger's dict."""
    values = ((name, column.at(row)) for name, column in sheet.columns.items() if "@" not in name)
    given = {name: value for name, value in values if not math.isnan(value)}
    place = sheet.place(row)
    dwell: dict[str, Any] = {
        each.name: given[each.name] for each in _AS_THEY_ARE if each.name in given
    }
    dwell |= {
        "id": row,
        "scan": {each.name: given[each.name] for each in SCAN if each.name in given},
    }
    if "id" in sheet.texts:
        label = sheet.texts["id"][row]
        label = label.removesuffix(".0") if sheet.path.suffix.lower() in _STORES_FLOATS else label
        dwell["id"] = (
            int(label) if re.fullmatch(r"0|[1-9]\d{0,14}", label, re.ASCII) else label or None
        )
    counts = [given[name] for name in ("active", "fewest", "most") if name in given]
    counts = [count if count % 1 else int(count) for count in counts]
    if counts and "active" not in given and len(counts) < 2:
        raise InputError(f"{place}: active needs both its min and its max")
    if counts:
        dwell["active"] = counts[0] if "active" in given else counts
    if "track" in sheet.texts:
        flag = sheet.texts["track"][row].lower()
        if flag not in ("", "0", "0.0", "1", "1.0", "yes", "no") and cells.to_truth(flag) is None:
            raise InputError(f"{place}: track should be 0 or 1, not {shorten(flag)}")
        dwell["track"] = {} if flag in ("1", "1.0", "yes", "true") else None
    numbers = sorted({int(name.split()[1]) for name in given if name.startswith("notch")})
    dwell["notches"] = [_notch(place, given, f"notch {number} ") for number in numbers]
    return dwell


def _notch(place: str, given: dict[str, float], prefix: str) -> dict[str, Any]:
    notch: dict[str, Any] = {"depth_db": given.get(f"{prefix}depth")}
    for axis in ("az", "el"):
        ends = [given.get(f"{prefix}{axis}_{end}") for end in ("low", "high")]
        if None in ends and (axis == "az" or ends != [None, None]):
            raise InputError(f"{place}: {prefix}needs both ends of its {axis}")
        notch[f"{axis}_deg"] = None if None in ends else ends
    return notch
