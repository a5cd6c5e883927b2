"""A list of dwells: a sheet with a row for each, or a schedule's JSON."""

import json
import logging
import math
import re
from itertools import groupby
from pathlib import Path
from typing import Any

from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheets import cells
from dtp.formats.sheets.binary import text_as_laid_out
from dtp.formats.sheets.reader import Column, Sheet, Wishes, heading_words, namer, read_sheet
from dtp.formats.sheets.units import DEGREES, HERTZ, SECONDS, in_unit

log = logging.getLogger(__name__)

_MOST_MEGABYTES = 64
_UNIT = r"( in)?( [^ ]+)?"
_AZ, _EL = r"(az|azimuth)", r"(el|elev|elevation)"
_LOW, _HIGH = r"(low|lo|min|from|start)", r"(high|hi|max|to|stop|end)"
_NOTCH = {
    "az_low": rf"({_AZ} )?{_LOW}{_UNIT}",
    "az_high": rf"({_AZ} )?{_HIGH}{_UNIT}",
    "el_low": rf"{_EL} {_LOW}{_UNIT}",
    "el_high": rf"{_EL} {_HIGH}{_UNIT}",
    "depth": r"(depth|depth db|db)",
}
_dwell_named = namer(
    {
        "id": r"(dwell )?(id|name|no|nr|number)|dwell",
        "time": rf"(t|time|start( time)?){_UNIT}",
        "az": rf"((scan|beam) )?{_AZ}{_UNIT}",
        "el": rf"((scan|beam) )?{_EL}{_UNIT}",
        "theta": rf"((scan|beam) )?theta{_UNIT}",
        "phi": rf"((scan|beam) )?phi{_UNIT}",
        "frequency": rf"(f|freq|frequency){_UNIT}",
        "psll": r"psll( db)?",
        "active": r"active",
        "fewest": rf"active {_LOW}",
        "most": rf"active {_HIGH}",
        "deadline": r"deadline ms",
        "track": r"track",
    }
)
_notch_named = namer(_NOTCH)


def _name_of(heading: str) -> str | None:
    """A notch's columns are named "notch N part"."""
    # A row of units may repeat the unit that a heading ends in.
    words = " ".join(word for word, _ in groupby(heading_words(heading.replace("dB", "db"))))
    if notch := re.fullmatch(r"notch ?(\d*) (.*)", words):
        part = _notch_named(notch[2])
        return part and f"notch {notch[1] or 1} {part}"
    return _dwell_named(heading) or _dwell_named(words)


def _recognise(headings: list[str]) -> list[str | None] | None:
    names = [*map(_name_of, headings)]
    return names if {"az", "theta"} & set(names) else None


def read_dwells(path: Path, most_rows: int) -> tuple[list[Any], list[int] | None]:
    """Triggers as dicts and, from a sheet, the line of each."""
    text = text_as_laid_out(path, _MOST_MEGABYTES)
    if text.lstrip().startswith(("{", "[")):
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: is not valid JSON: {error}") from None
        dwells = document.get("dwells") if isinstance(document, dict) else document
        if not isinstance(dwells, list) or not dwells:
            raise InputError(f"{path}: should hold a list of dwells")
        return dwells, None
    sheet = read_sheet(path, text, _recognise, most_rows, Wishes(("id", "track"), "*"))
    if not sheet.named:
        raise InputError(
            f"{path}: needs a header that names az_deg and, if wanted, el_deg and time_s"
        )
    for heading in sheet.spare:
        if _name_of(heading) and not any(sheet.spare[heading]):
            continue
        if "notch" in heading.lower():
            raise InputError(
                f"{path}: the column {shorten(heading)} is not understood; give a notch as "
                "notch_az_low_deg and notch_az_high_deg"
            )
        if heading in sheet.others and heading:
            log.warning("%s: the column %s is not read", path, shorten(heading))
    values = {name: _in_its_unit(path, name, column) for name, column in sheet.columns.items()}
    dwells = [_dwell(path, sheet, values, row) for row in range(len(sheet.line_numbers))]
    return dwells, sheet.line_numbers.tolist()


def _in_its_unit(path: Path, name: str, column: Column) -> list[float]:
    units = {"time": SECONDS, "frequency": HERTZ}.get(name)
    if re.search(r"az|^el|el_|theta|phi", name):
        units = DEGREES
    return (in_unit(path, column, units) if units else column.values).tolist()


def _dwell(path: Path, sheet: Sheet, values: dict[str, list[float]], row: int) -> dict[str, Any]:
    given = {name: column[row] for name, column in values.items() if not math.isnan(column[row])}
    place = f"{path}, line {sheet.line_numbers[row]}"
    scan = {f"{axis}_deg": given[axis] for axis in ("az", "el", "theta", "phi") if axis in given}
    if missing := [
        axis for axis in ("az", "el", "theta", "phi") if axis in values and axis not in given
    ]:
        raise InputError(f"{place}, column {shorten(sheet.headings[missing[0]])}: has no value")
    dwell: dict[str, Any] = {"id": row, "scan": scan}
    if "id" in sheet.texts:
        label = sheet.texts["id"][row]
        dwell["id"] = int(float(label)) if re.fullmatch(r"\d{1,15}(\.0)?", label) else label or None
    keys = {
        "time": "time_s",
        "frequency": "frequency_hz",
        "psll": "psll_db",
        "deadline": "deadline_ms",
    }
    dwell |= {key: given[name] for name, key in keys.items() if name in given}
    counts = {
        name: int(given[name]) if given[name] % 1 == 0 else given[name]
        for name in ("active", "fewest", "most")
        if name in given
    }
    if counts:
        dwell["active"] = counts.get("active") or [counts.get("fewest"), counts.get("most")]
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
