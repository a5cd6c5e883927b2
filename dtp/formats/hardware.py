"""What a spec says of the array as built: `[hardware]`, `[control]`, and the files they name."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from dtp.antenna import geometry
from dtp.antenna.antenna import MAX_ELEMENTS, Antenna
from dtp.antenna.hardware import Calibration, Hardware, Tolerances
from dtp.base.arrays import Ints
from dtp.base.errors import InputError
from dtp.base.validation import Count, Model, Number, described_as
from dtp.formats import joining
from dtp.formats.calibration_file import ColumnName, Kind, Measured, read_calibration
from dtp.formats.sheets.binary import upright_text
from dtp.formats.sheets.reader import Wishes, by_heading, namer, read_sheet, refuse_rows
from dtp.formats.text import beside

log = logging.getLogger(__name__)

_MOST_MEGABYTES = 32
_switch_named = namer({"switch": r"switch( (no|nr|num|number|id|index))?"})


class Control(Model):
    phase_bits: Annotated[Count, Field(le=8)] | None = None
    phase_trim_deg: Annotated[Number, Field(ge=0, le=90)] = 0.0
    switches: Annotated[
        str | tuple[Count] | tuple[Count, Count] | None,
        described_as("a tile's size, such as [2, 2], or a wiring file's name"),
    ] = None
    switches_sheet: str | None = None


class HardwareSection(Tolerances):
    calibration: Annotated[
        str | Calibration | None, described_as("a file's name, or lists gain_db and phase_deg")
    ] = None
    calibration_columns: tuple[ColumnName, ...] = ()
    calibration_kind: Kind | None = None
    """What was measured, as by default; or what is to be applied."""
    calibration_sheet: str | None = None
    """A workbook's sheet, or a `.mat` file's variable."""


def build_hardware(
    given: HardwareSection, control: Control, antenna: Antenna, roster: joining.Roster, folder: Path
) -> tuple[Hardware, str]:
    """And how the calibration was taken, in words."""
    switches = None
    if isinstance(control.switches, str):
        switches = read_wiring(beside(folder, control.switches), roster, control.switches_sheet)
    elif control.switches:
        switches = _tiles(antenna, (*control.switches, 1)[:2])
    tolerances = Tolerances(**{name: getattr(given, name) for name in Tolerances.model_fields})
    if given.calibration is None:
        return Hardware(tolerances, None, switches), ""
    if isinstance(given.calibration, str):
        how = given.calibration_columns, given.calibration_kind, given.calibration_sheet
        found = read_calibration(beside(folder, given.calibration), roster, *how)
    else:
        power = -1 if given.calibration_kind == "correction" else 1
        found = Measured(given.calibration.responses**power, None, (), (), "")
    hardware = Hardware(
        tolerances, found.responses, switches, found.delays, found.failed, found.stuck_on
    )
    return hardware, found.note


def _tiles(antenna: Antenna, size: Sequence[int]) -> Ints:
    """Tile (tx, ty) is switch `ty * tiles_across + tx`. Those at the far edges may be smaller."""
    x, y, _ = antenna.own.T
    rows = geometry.find_lattice_axis(y)
    along = geometry.find_lattice_axis(x)
    if rows is None or along is None or antenna.lattice is None:
        raise InputError(
            "control.switches: tiles need a lattice; give a wiring file for this layout"
        )
    staggered = len(set(((along.index + rows.index) % 2).tolist())) == 1 and rows.sites > 1
    columns = along.index // (2 if staggered else 1) // size[0]
    return rows.index // size[1] * (columns.max() + 1) + columns


def read_wiring(path: Path, roster: joining.Roster, sheet_name: str | None = None) -> Ints:
    """Each element's switch."""
    recognise = by_heading(lambda each: _switch_named(each) or joining.key_named(each), "switch")
    with upright_text(path, _MOST_MEGABYTES, sheet_name) as text:
        sheet = read_sheet(path, text, recognise, MAX_ELEMENTS, Wishes(joining.TEXT_KEYS))
        if not sheet.named and (len(sheet.columns) != 1 or sheet.preamble.strip()):
            raise InputError(
                f"{path}: needs a header with the column switch and, if wanted, element"
            )
        values = sheet.columns["switch" if sheet.named else "0"].values
        is_whole = (values >= 0) & (values < 1 << 20) & (values == np.floor(values))
        refuse_rows(path, sheet, ~is_whole, "a switch should be a whole number from 0 to 1,048,575")
        if values.min() > 0:
            log.warning("%s: switches count from 0, and no element is on switch 0", path)
        return values.astype(np.int64)[joining.rows_for(path, sheet, roster)]
