"""Calibration files: each element's response or its correction, its delay, and whether it works."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from dtp.antenna.antenna import MAX_ELEMENTS
from dtp.antenna.hardware import MOST_GAIN_DB, responses
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats import joining
from dtp.formats.sheets import cells
from dtp.formats.sheets.binary import upright_text
from dtp.formats.sheets.reader import (
    Column,
    Sheet,
    Wishes,
    heading_words,
    in_order,
    namer,
    read_sheet,
    refuse_rows,
)

Kind = Literal["response", "correction"]
ColumnName = Literal[
    "element",
    "row",
    "col",
    "gain_db",
    "phase_deg",
    "phase_rad",
    "re",
    "im",
    "complex",
    "delay_ns",
    "failed",
    "stuck_on",
    "skip",
]

_MOST_MEGABYTES = 32
_OF = r"((measured|meas|relative|rel|cal|calibration|correction|corr|element|insertion|s21) )*"
_AS = r"( (error|offset|correction|corr|measured))?"
_UNIT = r"( in)?( (db|deg|degrees?|°|rad|radians?|lin|linear))?"
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_NAMES = {
    "gain": rf"{_OF}(gain|amp|ampl|amplitude|mag|magnitude|s21){_AS}{_UNIT}|db",
    "phase": rf"{_OF}(phase|angle|arg){_AS}{_UNIT}",
    "re": rf"{_OF}(re|real( part)?)",
    "im": rf"{_OF}(im|imag|imaginary( part)?)",
    "complex": rf"{_OF}(complex( (gain|response|weight))?|response|correction|weights?"
    r"|cal|coefficients?|value)",
    "delay": rf"{_OF}((group|cable|time) )?(delay|tau){_AS}( in)?( \w+)?",
    "failed": r"(is )?(failed|dead|flag|flagged|bad|broken|faulty)",
    "working": r"(is )?(ok|good|working|alive|valid|enabled)",
    "status": r"status|state",
    "stuck": r"stuck( on)?",
}
_FLAGS = ("failed", "working", "status", "stuck")
_WISHES = Wishes(
    (*joining.TEXT_KEYS, *_FLAGS, "complex", "*"), ("gain", "phase", "re", "im", "delay")
)
_YES = {"1", "1.0", "true", "yes", "y", "x"}
_NO = {"", "0", "0.0", "false", "no", "n"}
_BROKEN = {"dead", "failed", "bad", "broken", "faulty"}
_SOUND = {"ok", "good", "working", "alive"}
_name_of = namer(_NAMES)


class Measured(NamedTuple):
    """In the elements' order."""

    responses: Complexes
    """At the centre frequency, with any delay's phase. A dead element's is 0."""
    delays: Floats | None
    """In periods of the centre frequency."""
    failed: tuple[int, ...]
    stuck_on: tuple[int, ...]
    note: str


def _recognise(headings: list[str]) -> list[str | None] | None:
    names = [_name_of(heading) or joining.key_named(heading) for heading in headings]
    found = set(names)
    is_polar = "gain" in found and found & {"phase", "delay"}
    if is_polar or {"re", "im"} <= found:  # then a column such as "value" is something else
        return [None if name == "complex" else name for name in names]
    return names if "complex" in found or ("delay" in found and "phase" not in found) else None


def read_calibration(
    path: Path,
    roster: joining.Roster,
    order: Sequence[str] = (),
    kind: Kind | None = None,
    sheet_name: str | None = None,
) -> Measured:
    """`order` names the file's columns, whatever its header says."""
    with upright_text(path, _MOST_MEGABYTES, sheet_name) as text:
        sheet = _named_by(path, text, order) if order else _sheet(path, text)
        if kind is None and any(re.search("corr", each, re.I) for each in sheet.headings.values()):
            raise InputError(
                f"{path}: its header speaks of corrections. Set hardware.calibration_kind to "
                '"correction" for what is to be applied, or "response" for what was measured'
            )
        values = _values(path, sheet)
        delays = _delays(path, sheet, roster)
        is_dead = np.isnan(values) | (values == 0) | _flagged(path, sheet, "failed")
        is_dead |= _flagged(path, sheet, "working") | _flagged(path, sheet, "status")
        refuse_rows(path, sheet, np.isnan(delays) & ~is_dead, "has a gain, but no delay")
        refuse_rows(path, sheet, np.isinf(values) | np.isinf(delays), "the value is not finite")
        if is_dead.all():
            raise InputError(f"{path}: marks every element as dead")
        is_stuck = _flagged(path, sheet, "stuck") & ~is_dead
        rows = joining.rows_for(path, sheet, roster)

    delays = np.where(is_dead, 0, delays)
    values = np.where(is_dead, 1, values) * np.exp(-2j * np.pi * delays)
    if kind == "correction":
        values = 1 / values
        delays = -delays
    values[is_dead] = 0
    failed, stuck_on = (
        tuple(np.flatnonzero(flags[rows]).tolist()) for flags in (is_dead, is_stuck)
    )
    taken = "corrections, so each response is the inverse" if kind == "correction" else "responses"
    used = ", ".join(repr(heading or name) for name, heading in sheet.headings.items())
    note = f"{path.name}: taken as {taken}; from {used}"
    note += "; a delay adds to the phase" * ("delay" in sheet.columns)
    return Measured(values[rows], delays[rows] if np.ptp(delays) else None, failed, stuck_on, note)


def _sheet(path: Path, text: str) -> Sheet:
    sheet = read_sheet(path, text, _recognise, MAX_ELEMENTS, _WISHES)
    if sheet.named:
        return sheet
    if len(sheet.texts) == 1:
        return replace(sheet, texts={"complex": sheet.texts["0"]}, headings={"complex": ""})
    found = (
        f"the header {shorten(sheet.unknown_header)} is not understood"
        if sheet.unknown_header
        else "has no header"
    )
    raise InputError(
        f"{path}: {found}. Name its {len(sheet.headings)} columns (gain_db and phase_deg, or re "
        "and im, and perhaps element) in a header or in hardware.calibration_columns"
    )


def _named_by(path: Path, text: str, order: Sequence[str]) -> Sheet:
    """The spec's names stand as the headings, so they give the units too."""
    names = [name if name == "skip" else _name_of(name) or name for name in order]
    if not _recognise([name for name in order if name != "skip"]):
        raise InputError(
            "hardware.calibration_columns: should name gain_db and phase_deg, or re and im"
        )
    sheet = read_sheet(
        path, text, in_order(names), MAX_ELEMENTS, _WISHES._replace(may_be_blank="*")
    )
    if not sheet.named and len(sheet.headings) != len(order):
        return _sheet(path, text)
    headings = {name: given for name, given in zip(names, order, strict=True) if name != "skip"}
    places = {name: name if sheet.named else str(names.index(name)) for name in headings}
    columns = {}
    texts = {}
    for name, place in places.items():
        if place in sheet.texts:
            texts[name] = sheet.texts[place]
        elif name in _WISHES.as_text:
            texts[name] = [f"{value:g}" for value in sheet.columns[place].values]
        else:
            columns[name] = sheet.columns[place]._replace(heading=headings[name])
    return replace(sheet, columns=columns, texts=texts, headings=headings, spare={})


def _values(path: Path, sheet: Sheet) -> Complexes:
    """NaN for an element with no gain."""
    columns = sheet.columns
    if "complex" in sheet.texts:
        pairs = zip(sheet.line_numbers, sheet.texts["complex"], strict=True)
        values = np.array([_complex(path, line, cell) for line, cell in pairs])
        if not any(map(cells.to_complex, sheet.texts["complex"])):
            raise InputError(f"{path}: its values are real, so they could be gains in dB or linear")
        return values
    if {"re", "im"} <= columns.keys() and not {"gain", "phase"} <= columns.keys():
        real, imaginary = columns["re"].values, columns["im"].values
        refuse_rows(path, sheet, np.isinf(real) | np.isinf(imaginary), "the value is not finite")
        refuse_rows(path, sheet, ~np.isnan(real) & np.isnan(imaginary), "has no imaginary part")
        return real + 1j * imaginary
    none = np.zeros(len(sheet.line_numbers))
    gain_db = _gain_db(path, sheet, columns["gain"]) if "gain" in columns else none
    phase_deg = _degrees(path, columns["phase"]) if "phase" in columns else none
    refuse_rows(path, sheet, np.isinf(phase_deg), "the value is not finite")
    is_flagged = _flagged(path, sheet, "failed") | _flagged(path, sheet, "working")
    refuse_rows(
        path,
        sheet,
        np.isnan(phase_deg) & ~(np.isnan(gain_db) | is_flagged),
        "has a gain, but no phase",
    )
    return np.where(gain_db <= -MOST_GAIN_DB, np.nan, responses(gain_db, phase_deg))


def _complex(path: Path, line: int, cell: str) -> complex:
    if cells.is_blank(cell):
        return complex(np.nan)
    if (value := cells.to_complex(cell)) is not None:
        return value
    if number := cells.split_number(cell):
        return complex(float(number[0].replace(",", ".")))
    raise InputError(f"{path}, line {line}: {shorten(cell)} is not a number such as 0.9+0.1i")


def _gain_db(path: Path, sheet: Sheet, column: Column) -> Floats:
    heading = column.heading.lower()
    if "db" in heading:
        refuse_rows(path, sheet, column.values > MOST_GAIN_DB, "the gain is out of range")
        return np.maximum(column.values, -MOST_GAIN_DB)
    if "lin" in heading and "gain" not in heading:  # a linear gain could be of power
        refuse_rows(path, sheet, column.values < 0, "a linear amplitude cannot be negative")
        return 20 * np.log10(np.maximum(column.values, 10 ** (-MOST_GAIN_DB / 20)))
    raise InputError(
        f"{path}: the unit of {shorten(column.heading)} is unclear; "
        "call it gain_db or 'amplitude (linear)'"
    )


def _degrees(path: Path, column: Column) -> Floats:
    heading = column.heading.lower()
    if "rad" in heading:
        return np.degrees(column.values)
    if not re.search("deg|°", heading) and np.nan_to_num(column.values).any():
        raise InputError(
            f"{path}: {shorten(column.heading)} could be radians or degrees; "
            "call it phase_deg or phase_rad"
        )
    return column.values


def _delays(path: Path, sheet: Sheet, roster: joining.Roster) -> Floats:
    """In periods of the centre frequency."""
    if (column := sheet.columns.get("delay")) is None:
        return np.zeros(len(sheet.line_numbers))
    unit_s = _SECONDS.get(heading_words(column.heading)[-1])
    if unit_s is None:
        raise InputError(
            f"{path}: the unit of {shorten(column.heading)} is unclear; call it delay_ns"
        )
    if roster.origin.frequency_hz is None:
        raise InputError(f"{path}: gives delays, so array.frequency_hz is needed")
    return column.values * unit_s * roster.origin.frequency_hz


def _flagged(path: Path, sheet: Sheet, name: str) -> Bools:
    """Which rows a column of flags marks as broken. A status must say so in words."""
    broken, sound = {
        "failed": (_YES | _BROKEN, _NO | _SOUND),
        "working": (_NO - {""} | _BROKEN, _YES | _SOUND),
        "status": (_BROKEN, _SOUND | {""}),
        "stuck": (_YES, _NO),
    }[name]
    words = [cell.lower() for cell in sheet.texts.get(name, [""] * len(sheet.line_numbers))]
    if name in sheet.texts:
        unclear = np.array([word not in broken and word not in sound for word in words])
        heading = shorten(sheet.headings[name])
        refuse_rows(
            path, sheet, unclear, f"its {heading} is unclear; use a column failed, of 0 and 1"
        )
    return np.array([word in broken for word in words])
