"""Calibration files: each element's response or its correction, its delay, and whether it works."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from dtp.antenna.geometry import MAX_ELEMENTS
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.feed.responses import AS, COMPLEX, OF, POLAR, responses_in
from dtp.formats.sheets import joining
from dtp.formats.sheets.grid import load
from dtp.formats.sheets.headings import SECONDS, ColumnRule, Form, Kind
from dtp.formats.sheets.reader import Sheet, read_columns

Meaning = Literal["response", "correction"]
_MOST_MEGABYTES = 32
_FIELDS = (
    *POLAR,
    ColumnRule("delay", rf"{OF}((cable|time) )?(delay|tau){AS}", SECONDS, "number or blank"),
    ColumnRule("delay", rf"{OF}group (delay|tau){AS}", SECONDS, "number or blank"),
    ColumnRule("failed", r"(is )?(failed|dead|flag|flagged|bad|broken|faulty)", type="text"),
    ColumnRule("working", r"(is )?(ok|good|working|alive|valid|enabled)", type="text"),
    ColumnRule("status", r"status|state", type="text"),
    ColumnRule("stuck", r"stuck( on)?", type="text"),
    *joining.KEYS,
)
CALIBRATION = Kind(
    "a calibration",
    (
        Form(_FIELDS, ("gain", "phase")),
        Form(_FIELDS, ("re", "im")),
        Form(_FIELDS, ("gain", "delay")),
        Form((COMPLEX, *_FIELDS), ("complex",)),
        Form(_FIELDS, ("delay",)),
        Form(_FIELDS, ("phase",)),
    ),
    "element, gain_db, phase_deg",
    "hardware.calibration_columns",
    {1: ("complex",)},
)
_YES = {"1", "1.0", "true", "yes", "y", "x"}
_NO = {"", "0", "0.0", "false", "no", "n"}
_BROKEN = {"dead", "failed", "bad", "broken", "faulty"}
_SOUND = {"ok", "good", "working", "alive"}


class Measured(NamedTuple):
    """A calibration file's content, in the elements' order."""

    responses: Complexes
    """Each response at the centre frequency, with any delay's phase. A dead element's is 0."""
    delays: Floats | None
    """Each delay, in periods of the centre frequency."""
    failed: tuple[int, ...]
    stuck_on: tuple[int, ...]
    note: str


def read_calibration(
    path: Path,
    element_keys: joining.ElementKeys,
    named: Sequence[str] = (),
    meaning: Meaning | None = None,
    sheet_name: str | None = None,
) -> Measured:
    sheet = read_columns(
        load(path, _MOST_MEGABYTES, sheet_name).upright(), CALIBRATION, MAX_ELEMENTS, named
    )
    if not (meaning or named) and re.search("corr", " ".join(sheet.headings.values()), re.I):
        raise InputError(
            f"{path}: its header mentions corrections. Set hardware.calibration_kind to "
            '"correction" for what is to be applied, or "response" for what was measured'
        )
    is_marked = _flagged(sheet, "failed") | _flagged(sheet, "working")
    values = responses_in(sheet, is_marked)
    delays = _delays(sheet, element_keys)
    is_dead = np.isnan(values) | (values == 0) | is_marked | _flagged(sheet, "status")
    sheet.refuse(np.isnan(delays) & ~is_dead, "has a gain, but no delay")
    sheet.refuse(np.isinf(values) | np.isinf(delays), "the value is not finite")
    if is_dead.all():
        raise InputError(f"{path}: marks every element as dead")
    is_stuck = _flagged(sheet, "stuck") & ~is_dead
    rows = joining.rows_for(sheet, element_keys)
    delays = np.where(is_dead, 0, delays)
    # A network analyser's phase holds the delay already, and its group delay is that phase's slope.
    has_phase = bool({"phase", "im", "complex"} & sheet.headings.keys())
    is_a_slope = has_phase and bool(
        re.search(r"group|s21", " ".join(named or sheet.headings.values()), re.I)
    )
    values = np.where(is_dead, 1, values) * np.exp(-2j * np.pi * delays * (not is_a_slope))
    if meaning == "correction":
        values = 1 / values
        delays = -delays
    values[is_dead] = 0
    failed, stuck_on = (
        tuple(np.flatnonzero(flags[rows]).tolist()) for flags in (is_dead, is_stuck)
    )
    taken = (
        "corrections, so each response is the inverse" if meaning == "correction" else "responses"
    )
    used = ", ".join(repr(heading or name) for name, heading in sheet.headings.items())
    note = f"{path.name}: taken as {taken}; from {used}"
    if "delay" in sheet.columns:
        note += "; the delay is the phase's slope" if is_a_slope else "; a delay adds to the phase"
    return Measured(values[rows], delays[rows] if np.ptp(delays) else None, failed, stuck_on, note)


def _delays(sheet: Sheet, element_keys: joining.ElementKeys) -> Floats:
    """Return each row's delay, in periods of the centre frequency."""
    if (column := sheet.columns.get("delay")) is None:
        return np.zeros(len(sheet))
    if column.unit is None:
        raise InputError(
            f"{sheet.path}: the unit of {shorten(column.heading)} is unclear; call it delay_ns"
        )
    if element_keys.origin.frequency_hz is None:
        raise InputError(f"{sheet.path}: gives delays, so array.frequency_hz is needed")
    return column.scaled * element_keys.origin.frequency_hz


def _flagged(sheet: Sheet, name: str) -> Bools:
    """Return which rows a column of flags marks as broken. A status must say so in words."""
    broken, sound = {
        "failed": (_YES | _BROKEN, _NO | _SOUND),
        "working": (_NO - {""} | _BROKEN, _YES | _SOUND),
        "status": (_BROKEN, _SOUND | {""}),
        "stuck": (_YES, _NO),
    }[name]
    words = [cell.lower() for cell in sheet.texts.get(name, [""] * len(sheet))]
    if name in sheet.texts:
        unclear = np.array([word not in broken and word not in sound for word in words])
        heading = shorten(sheet.headings[name])
        sheet.refuse(unclear, f"its {heading} is unclear; use a column failed, of 0 and 1")
    return np.array([word in broken for word in words])
