"""What a spec says of the array as built: `[hardware]`, `[control]`, and the files they name."""

import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dtp.antenna import geometry
from dtp.antenna.antenna import MAX_ELEMENTS, Antenna
from dtp.antenna.hardware import MOST_GAIN_DB, Calibration, Hardware, Tolerances, responses
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.base.validation import Count, Model, described_as, shorten
from dtp.formats.sheets.binary import sheet_text
from dtp.formats.sheets.reader import Column, Sheet, by_heading, heading_words, read_sheet
from dtp.formats.text import beside

log = logging.getLogger(__name__)

_MOST_MEGABYTES = 32
_ELEMENT = r"((el|elem|element|antenna|ant) ?)?(no|nr|num|number|id|index|idx)?|k|n"
_UNIT = r"( in)?( (db|deg|degrees?|°|rad|radians?|lin|linear))?"
_CALIBRATION = {
    "element": _ELEMENT,
    "gain": rf"(gain|amp|ampl|amplitude|mag|magnitude|s21)( error| offset)?{_UNIT}|db",
    "phase": rf"(phase|angle|arg)( error| offset)?{_UNIT}",
    "re": r"re|real( part)?",
    "im": r"im|imag|imaginary( part)?",
}
_WIRING = {"element": _ELEMENT, "switch": r"switch( (no|nr|num|number|id|index))?"}


class Control(Model):
    phase_bits: Annotated[Count, Field(le=8)] | None = None
    switches: Annotated[
        str | tuple[Count] | tuple[Count, Count] | None,
        described_as("a tile's size, such as [2, 2], or a wiring file's name"),
    ] = None


class HardwareSection(Tolerances):
    calibration: Annotated[
        str | Calibration | None, described_as("a file's name, or lists gain_db and phase_deg")
    ] = None
    calibration_columns: tuple[
        Literal["element", "gain_db", "phase_deg", "re", "im", "skip"], ...
    ] = ()


def build_hardware(
    given: HardwareSection, control: Control, antenna: Antenna, folder: Path
) -> Hardware:
    calibration = (
        given.calibration.responses if isinstance(given.calibration, Calibration) else None
    )
    if isinstance(given.calibration, str):
        calibration = read_calibration(
            beside(folder, given.calibration), antenna.size, given.calibration_columns
        )
    switches = None
    if isinstance(control.switches, str):
        switches = read_wiring(beside(folder, control.switches), antenna.size)
    elif control.switches:
        switches = _tiles(antenna, (*control.switches, 1)[:2])
    tolerances = Tolerances(**{name: getattr(given, name) for name in Tolerances.model_fields})
    return Hardware(tolerances, calibration, switches)


def _tiles(antenna: Antenna, size: Sequence[int]) -> Ints:
    """Tile (tx, ty) is switch `ty * tiles_across + tx`. Those at the far edges may be smaller."""
    x, y, _ = antenna.own.T
    rows, along = geometry.find_lattice_axis(y), geometry.find_lattice_axis(x)
    if rows is None or along is None or antenna.lattice is None:
        raise InputError(
            "control.switches: tiles need a lattice; give a wiring file for this layout"
        )
    staggered = len(set(((along.index + rows.index) % 2).tolist())) == 1 and rows.sites > 1
    columns = along.index // (2 if staggered else 1) // size[0]
    return rows.index // size[1] * (columns.max() + 1) + columns


def _namer(patterns: dict[str, str]) -> Callable[[str], str | None]:
    def name_of(heading: str) -> str | None:
        words = " ".join(heading_words(heading.replace("dB", "db"))) or (
            "n" if heading.strip() == "#" else "?"
        )
        return next(
            (name for name, pattern in patterns.items() if re.fullmatch(pattern, words)), None
        )

    return name_of


def _calibration_header(headings: list[str]) -> list[str | None] | None:
    name_of = _namer(_CALIBRATION)
    return by_heading(name_of, "gain", "phase")(headings) or by_heading(name_of, "re", "im")(
        headings
    )


def read_calibration(path: Path, elements: int, order: Sequence[str] = ()) -> Complexes:
    """Each element's response, in the elements' order. `order` names columns with no header."""
    sheet = read_sheet(path, sheet_text(path, _MOST_MEGABYTES), _calibration_header, MAX_ELEMENTS)
    columns = sheet.columns
    if not sheet.named:
        pairs = zip(order, columns.values(), strict=False)
        columns = {name.partition("_")[0]: column._replace(heading=name) for name, column in pairs}
        if len(order) != len(sheet.columns) or not _calibration_header(list(order)):
            found = (
                f"the header {shorten(sheet.unknown_header)} is not understood"
                if sheet.unknown_header
                else "has no header"
            )
            raise InputError(
                f"{path}: {found}. Name its {len(sheet.columns)} columns (gain_db and phase_deg, "
                "or re and im, and perhaps element) in a header or in hardware.calibration_columns"
            )
    if "gain" in columns and "phase" in columns:
        values = responses(_gain_db(path, sheet, columns["gain"]), _degrees(path, columns["phase"]))
    else:
        values = columns["re"].values + 1j * columns["im"].values
    _refuse_rows(path, sheet, ~np.isfinite(values), "the value is not finite")
    return values[element_order(path, sheet, columns.get("element"), elements)]


def _gain_db(path: Path, sheet: Sheet, column: Column) -> Floats:
    heading = column.heading.lower()
    if "db" in heading:
        _refuse_rows(path, sheet, column.values > MOST_GAIN_DB, "the gain is out of range")
        return np.maximum(column.values, -MOST_GAIN_DB)
    if "lin" in heading and "gain" not in heading:  # a linear gain could be of power
        _refuse_rows(path, sheet, column.values < 0, "a linear amplitude cannot be negative")
        return 20 * np.log10(np.maximum(column.values, 10 ** (-MOST_GAIN_DB / 20)))
    raise InputError(
        f"{path}: the unit of {shorten(column.heading)} is unclear; "
        "call it gain_db or 'amplitude (linear)'"
    )


def _degrees(path: Path, column: Column) -> Floats:
    heading, values = (
        column.heading.lower(),
        np.where(np.isfinite(column.values), column.values, np.nan),
    )
    if "rad" in heading:
        return np.degrees(values)
    if not re.search("deg|°", heading) and 0 < np.abs(values).max() <= 2 * np.pi:
        raise InputError(
            f"{path}: {shorten(column.heading)} could be radians; call it phase_deg or phase_rad"
        )
    return values


def read_wiring(path: Path, elements: int) -> Ints:
    """Each element's switch."""
    recognise = by_heading(_namer(_WIRING), "switch")
    sheet = read_sheet(path, sheet_text(path, _MOST_MEGABYTES), recognise, MAX_ELEMENTS)
    if not sheet.named and (len(sheet.columns) != 1 or sheet.preamble.strip()):
        raise InputError(f"{path}: needs a header with the column switch and, if wanted, element")
    values = sheet.columns["switch" if sheet.named else "0"].values
    _refuse_rows(
        path, sheet, ~_is_whole(values), "a switch should be a whole number from 0 to 1,048,575"
    )
    if values.min() > 0:
        log.warning("%s: switches count from 0, and no element is on switch 0", path)
    return values.astype(np.int64)[
        element_order(path, sheet, sheet.columns.get("element"), elements)
    ]


def _is_whole(values: Floats) -> Bools:
    return (values >= 0) & (values < 1 << 20) & (values == np.floor(values))


def _refuse_rows(path: Path, sheet: Sheet, wrong: Bools, why: str) -> None:
    if wrong.any():
        raise InputError(f"{path}, line {sheet.line_numbers[wrong.argmax()]}: {why}")


def element_order(path: Path, sheet: Sheet, numbers: Column | None, elements: int) -> Ints:
    """For each element, its row. Numbers run from 0 or from 1: with all there, either is plain."""
    if len(sheet.line_numbers) != elements:
        raise InputError(f"{path}: has {len(sheet.line_numbers)} rows for {elements} elements")
    if numbers is None:
        for heading, values in sheet.others.items():
            counts = np.array_equal(np.sort(values), np.arange(elements) + values.min())
            if counts and (np.diff(values) < 0).any():
                raise InputError(
                    f"{path}: the column {shorten(heading)} numbers the rows in another order. "
                    "Call it element if that is what it is, or remove it"
                )
        return np.arange(elements)
    values = numbers.values - (numbers.values.min() == 1)
    _refuse_rows(
        path, sheet, ~_is_whole(values) | (values >= elements), f"elements are 0 to {elements - 1}"
    )
    order, repeated = np.argsort(values, kind="stable"), np.zeros(elements, bool)
    repeated[order[1:]] = np.diff(values[order]) == 0
    _refuse_rows(path, sheet, repeated, "this element has a row already")
    return order
