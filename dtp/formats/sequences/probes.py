"""The plan of a calibration's probes, and their readings, for a chamber with no MQTT."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.base.writing import check_suffix, replacing
from dtp.formats.sheets.grid import load
from dtp.formats.sheets.headings import DECIBELS, ColumnRule, Form, Kind
from dtp.formats.sheets.reader import read_columns
from dtp.formats.text.decoding import read_text

_MOST_PLAN_MEGABYTES = 512
_MOST_READINGS_MEGABYTES = 64
_HEX_COLUMNS = ("mask", "phases", "switch_mask", "gains")
_BEACON_COLUMNS = ("beacon_az_deg", "beacon_el_deg", "beacon_range_m")
_FIELDS = (
    ColumnRule("probe", r"probe( (no|nr|num|number|id|index))?|no|nr|index|idx|k|n|id|#"),
    ColumnRule(
        "power",
        r"((received|measured|rx) )?(power|reading|level|rssi)s?",
        DECIBELS,
        "number or blank",
    ),
    ColumnRule(
        "power",
        r"((rf|if|avg|average|mean|peak|channel|ch\w?|total|signal|marker|trace|s21|\d) )*"
        r"(power|pwr|level|amplitude|ampl|amp|magnitude|mag|log mag|s21|value|signal|trace)( \d)?|",
        DECIBELS,
        "number or blank",
    ),
    # Whatever an instrument calls it, the only column in dB is the power.
    ColumnRule("power", r".*", DECIBELS, "number or blank", needs_unit=True),
)
READINGS = Kind(
    "readings", (Form(_FIELDS, ("power",)),), "probe, power_db", "--columns", {1: ("power_db",)}
)


def write_plan(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a plan of probes.

    Bytes are hex after 0x, which keeps a spreadsheet from rounding them.
    """
    check_suffix(path, ".csv")
    with replacing(path) as draft, draft.open("w", newline="", encoding="ascii") as file:
        writer = csv.writer(file)
        for number, row in enumerate(rows):
            if not number:
                writer.writerow(["probe", *row])
            cells = (
                f"0x{cell.hex()}" if isinstance(cell, bytes) else cell for cell in row.values()
            )
            writer.writerow([number, *cells])


def read_plan(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each row's place, and its scan and bytes by their headings."""
    text = read_text(path, _MOST_PLAN_MEGABYTES)
    start = re.search(r'(?im)^"?probe"? *([,;\t])', text)
    if not start:
        raise InputError(
            f"{path}: is not a plan from `dtp calibrate --plan`: it has no column probe"
        )
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 20))
    rows = csv.DictReader(
        io.StringIO(text[start.start() :].lower()), delimiter=start[1], skipinitialspace=True
    )
    above = text.count("\n", 0, start.start())
    count = 0
    for row in (row for row in rows if any(row.values())):
        place = f"{path}, line {above + rows.line_num}"
        try:
            fields: dict[str, Any] = {
                name: float(row[name].replace(",", "."))
                for name in ("az_deg", "el_deg", *filter(row.get, _BEACON_COLUMNS))
            }
            fields |= {
                name: bytes.fromhex(row[name].removeprefix("0x"))
                for name in _HEX_COLUMNS
                if name in row
            }
            if int(row["probe"]) != count:
                raise InputError(
                    f"{place}: should be probe {count}; keep the plan whole and in order"
                )
        except InputError:
            raise
        except (KeyError, ValueError, TypeError, AttributeError):
            raise InputError(
                f"{place}: is not a probe as `dtp calibrate --plan` wrote it"
            ) from None
        count += 1  # noqa: SIM113
        yield place, fields


def read_readings(path: Path, most_rows: int, named: Sequence[str] = ()) -> Floats:
    """Read the powers in dB by probe, with NaN for a lost one.

    With no column `probe`, rows are in order.
    """
    sheet = read_columns(load(path, _MOST_READINGS_MEGABYTES).upright(), READINGS, most_rows, named)
    column = sheet.columns["power"]
    if not column.heading and re.search(r"(?i)\bprobe\W*$", sheet.preamble):
        raise InputError(f"{path}: needs a header with the column power_db")
    if not column.unit:
        raise InputError(f"{path}: the unit of {column.heading!r} is unclear; give dB, as power_db")
    powers_db = np.where(np.isfinite(column.values), column.values, np.nan)
    if "probe" not in sheet.columns:
        if len(np.unique(np.diff(sheet.line_numbers))) > 1:
            raise InputError(
                f"{path}: has empty lines among its readings, which may be lost ones. Write "
                "NaN for those, or add the column probe"
            )
        return powers_db
    numbers = sheet.columns["probe"].values
    is_known = (numbers >= 0) & (numbers < most_rows) & (numbers == np.floor(numbers))
    sheet.refuse(~is_known, f"a probe's number should be from 0 to {most_rows - 1:,}")
    is_repeat = np.ones(len(numbers), bool)
    is_repeat[np.unique(numbers, return_index=True)[1]] = False
    sheet.refuse(is_repeat, "this probe has a reading already")
    by_probe = np.full(int(numbers.max()) + 1, np.nan)
    by_probe[numbers.astype(int)] = powers_db
    return by_probe
