"""The columns of a measured response, which calibrations and tables of states share."""

import numpy as np

from dtp.antenna.hardware import MOST_GAIN_DB, responses
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheets import cells
from dtp.formats.sheets.headings import DECIBELS, DEGREES, ColumnRule, Unit
from dtp.formats.sheets.reader import Column, Sheet

OF = r"((measured|meas|relative|rel|cal|calibration|correction|corr|element|insertion|s21) )*"
AS = r"( (error|offset|correction|corr|measured))?"
_LEVELS = (*DECIBELS, Unit("linear", r"lin|linear"))
_FORMS = ("complex", "re", "im", "gain", "phase")
POLAR = (
    ColumnRule(
        "gain", rf"{OF}(gain|amp|ampl|amplitude|mag|magnitude|s21){AS}|", _LEVELS, "number or blank"
    ),
    ColumnRule("phase", rf"{OF}(phase|angle|arg)( shift)?{AS}", DEGREES, "number or blank"),
    ColumnRule("re", rf"{OF}(re|real( part)?)", (), "number or blank"),
    ColumnRule("im", rf"{OF}(im|imag|imaginary( part)?)", (), "number or blank"),
)
COMPLEX = ColumnRule(
    "complex",
    rf"{OF}(complex( (gain|response|weight))?|response|correction|weights?|cal"
    r"|coefficients?|value)",
    type="text",
)


def responses_in(sheet: Sheet, is_excused: Bools | bool = False) -> Complexes:
    """Return each row's complex response, or NaN if it has no gain.

    A row that `is_excused` may lack its phase.
    """
    columns = sheet.columns
    if "complex" in sheet.texts:
        if not any(map(cells.to_complex, sheet.texts["complex"])):
            raise InputError(
                f"{sheet.path}: its values are real, so they could be gains in dB or linear; give "
                "a header such as gain_db, phase_deg"
            )
        _say_overruled(sheet, ("complex",))
        return complex_numbers(sheet, "complex")
    if {"re", "im"} <= columns.keys() and not {"gain", "phase"} <= columns.keys():
        _say_overruled(sheet, ("re", "im"))
        real, imaginary = columns["re"].values, columns["im"].values
        sheet.refuse(np.isinf(real) | np.isinf(imaginary), "the value is not finite")
        sheet.refuse(~np.isnan(real) & np.isnan(imaginary), "has no imaginary part")
        return real + 1j * imaginary
    _say_overruled(sheet, ("gain", "phase"))
    none = np.zeros(len(sheet))
    gain_db = gains_db(sheet, columns["gain"]) if "gain" in columns else none
    phase_deg = degrees(sheet, columns["phase"]) if "phase" in columns else none
    sheet.refuse(np.abs(phase_deg) > 1e9, "the phase is out of range")
    sheet.refuse(
        np.isnan(phase_deg) & ~(np.isnan(gain_db) | is_excused), "has a gain, but no phase"
    )
    return np.where(gain_db <= -MOST_GAIN_DB, np.nan, responses(gain_db, phase_deg))


def _say_overruled(sheet: Sheet, used: tuple[str, ...]) -> None:
    """Report the columns that are not used, as they give the response in another form."""
    if others := [name for name in _FORMS if name in sheet.headings and name not in used]:
        taken = " and ".join(
            shorten(sheet.headings[name]) for name in used if name in sheet.headings
        )
        sheet.say_unused(others, f"the response is taken from {taken or 'the other columns'}")


def complex_numbers(sheet: Sheet, name: str) -> Complexes:
    """Parse a column of text such as 0.9+0.1i, with NaN for a blank."""
    return np.array(
        [_complex(sheet.place(row), cell) for row, cell in enumerate(sheet.texts[name])]
    )


def _complex(place: str, cell: str) -> complex:
    if cells.is_blank(cell):
        return complex(np.nan)
    if (value := cells.to_complex(cell)) is not None:
        return value
    if number := cells.split_number(cell):
        return complex(float(number[0].replace(",", ".")))
    raise InputError(f"{place}: {shorten(cell)} is not a number such as 0.9+0.1i")


def gains_db(sheet: Sheet, column: Column) -> Floats:
    if column.unit in DECIBELS:
        sheet.refuse(column.values > MOST_GAIN_DB, "the gain is out of range")
        return np.maximum(column.values, -MOST_GAIN_DB)
    if column.unit and "gain" not in column.heading.lower():  # a linear gain could be of power
        sheet.refuse(column.values < 0, "a linear amplitude cannot be negative")
        return 20 * np.log10(np.maximum(column.values, 10 ** (-MOST_GAIN_DB / 20)))
    raise InputError(
        f"{sheet.path}: the unit of {shorten(column.heading)} is unclear; "
        "call it gain_db or 'amplitude (linear)'"
    )


def degrees(sheet: Sheet, column: Column) -> Floats:
    if not column.unit and np.nan_to_num(column.values).any():
        raise InputError(
            f"{sheet.path}: {shorten(column.heading)} could be radians or degrees; "
            "call it phase_deg or phase_rad"
        )
    return column.scaled
