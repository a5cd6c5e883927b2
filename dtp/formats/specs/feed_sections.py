"""What a spec says of the array as built: `[hardware]`, `[control]`, and the files they name."""

import cmath
import logging
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dtp.antenna import layout
from dtp.antenna.feed import Control, Feed
from dtp.antenna.geometry import MAX_ELEMENTS, Geometry
from dtp.antenna.hardware import MOST_GAIN_DB, Hardware, Responses, Tolerances
from dtp.base.arrays import Ints
from dtp.base.errors import InputError
from dtp.base.validation import Count, Model, Number, Positive, Whole, described_as
from dtp.formats.feed.calibration import Meaning, Measured, read_calibration
from dtp.formats.feed.networks import read_coupling
from dtp.formats.feed.state_names import CodedPart
from dtp.formats.feed.states import read_states
from dtp.formats.sheets import joining
from dtp.formats.sheets.grid import load
from dtp.formats.sheets.headings import ColumnRule, Form, Kind
from dtp.formats.sheets.reader import read_columns
from dtp.formats.text.decoding import beside
from dtp.model.spec import Origin, Spec

log = logging.getLogger(__name__)

_MOST_MEGABYTES = 32


def numbered_kind(what: str, column: str, option: str, also: str = "") -> Kind:
    """Return the kind of a sheet with one number for each element.

    Its `column` may `also` have another heading.
    """
    number = r"( (no|nr|num|number|id|index))?"
    fields = [ColumnRule(column, re.escape(name) + number) for name in (also, column) if name]
    form = Form((*fields, *joining.KEYS), (column,))
    return Kind(what, (form,), f"element, {column}", option, {1: (column,)})


WIRING = numbered_kind("wiring", "switch", "control.switches_columns")
_REFLECTIONS = {"open": 1 + 0j, "short": -1 + 0j, "matched": 0j}


class ControlSection(Model):
    phase_bits: Annotated[Count, Field(le=8)] | None = None
    phase_trim_deg: Annotated[Number, Field(ge=0, le=90)] = 0.0
    gain_bits: Annotated[Count, Field(le=8)] | None = None
    gain_step_db: Annotated[Number, Field(ge=0.01, le=40)] = 0.5
    switches: Annotated[
        str | tuple[Count] | tuple[Count, Count] | None,
        described_as("a tile's size, such as [2, 2], or a wiring file's name"),
    ] = None
    switches_sheet: str | None = None
    switches_columns: tuple[str, ...] = ()


class Reflection(Model):
    magnitude: Annotated[Number, Field(ge=0, le=1)]
    phase_deg: Annotated[Number, Field(ge=-360, le=360)] = 0.0


class MeasuredFeed(Model):
    """The files of a feed. A spec has these keys, and so does a simulated manifold."""

    phase_states: str | None = None
    gain_states: str | None = None
    phase_states_columns: tuple[str, ...] = ()
    gain_states_columns: tuple[str, ...] = ()
    coupling: str | None = None
    reference_ohms: Annotated[
        Positive | Literal["file"] | None, described_as('the feed\'s impedance, or "file"')
    ] = None
    off_reflection: Annotated[
        Literal["open", "short", "matched"] | Reflection | None,
        described_as('"open", "short", "matched", or { magnitude = 0.8, phase_deg = 120 }'),
    ] = None


class HardwareSection(Tolerances, MeasuredFeed):
    calibration: Annotated[
        str | Responses | None, described_as("a file's name, or lists gain_db and phase_deg")
    ] = None
    calibration_columns: tuple[str, ...] = ()
    calibration_kind: Meaning | None = None
    """What was measured, as by default; or what is to be applied."""
    calibration_sheet: str | None = None
    """A workbook's sheet, or a `.mat` file's variable."""
    failed: tuple[Whole, ...] = ()
    stuck_on: tuple[Whole, ...] = ()
    """Element numbers, besides those that the calibration marks."""


def build_feed(
    given: HardwareSection,
    control: ControlSection,
    geometry: Geometry,
    origin: Origin,
    folder: Path,
) -> tuple[Feed, list[str]]:
    """Return the feed that a spec describes, and what was read for it, in words."""
    if "gain_step_db" in control.model_fields_set and not control.gain_bits:
        raise InputError("control.gain_step_db: needs control.gain_bits")
    if control.gain_bits and control.gain_step_db * 2**control.gain_bits > MOST_GAIN_DB:
        raise InputError(f"control.gain_step_db: the steps add up to more than {MOST_GAIN_DB} dB")
    element_keys = joining.ElementKeys(geometry.positions, origin)
    switches = None
    if isinstance(control.switches, str):
        switches = _wiring(beside(folder, control.switches), element_keys, control)
    elif control.switches:
        switches = tiles(geometry, control.switches, "control.switches", "a wiring file")
    tolerances = Tolerances(**{name: getattr(given, name) for name in Tolerances.model_fields})
    hardware = Hardware(tolerances, None, switches)
    notes = []
    if given.calibration is not None:
        found = _calibration(given, element_keys, folder)
        hardware = Hardware(
            tolerances, found.responses, switches, found.delays, found.failed, found.stuck_on
        )
        notes.append(found.note)
    hardware = hardware.with_broken(
        geometry.check_elements("hardware.failed", given.failed),
        geometry.check_elements("hardware.stuck_on", given.stuck_on),
    )
    settable = Control(
        control.phase_bits, control.phase_trim_deg, control.gain_bits, control.gain_step_db
    )
    return Feed(geometry.size, settable, hardware), [note for note in notes if note]


def with_measured(
    feed: Feed,
    given: MeasuredFeed,
    is_isolated: bool,
    geometry: Geometry,
    origin: Origin,
    folder: Path,
) -> tuple[Feed, list[str]]:
    """Return the feed with whatever is `given` in place of its own; and what was read, in words."""
    element_keys = joining.ElementKeys(geometry.positions, origin)
    changes: dict[str, object] = {}
    notes = []
    for kind, bits in (("phase", feed.phase_bits), ("gain", feed.gain_bits)):
        if (name := getattr(given, key := f"{kind}_states")) is not None:
            if not bits:
                raise InputError(f"{key}: needs control.{kind}_bits")
            named = getattr(given, f"{key}_columns")
            step_db = feed.control.gain_step_db
            part = CodedPart.shifter(bits) if kind == "phase" else CodedPart(bits, step_db, "dB")
            changes[key], note = read_states(
                beside(folder, name), part, element_keys, geometry.band, named
            )
            notes.append(note)
    coupling = feed.hardware.coupling
    reflection = coupling.off_reflection if coupling else 0j
    if isinstance(stated := given.off_reflection, Reflection):
        reflection = cmath.rect(stated.magnitude, math.radians(stated.phase_deg))
    elif stated:
        reflection = _REFLECTIONS[stated]
    if given.coupling is not None:
        coupling, note = read_coupling(
            beside(folder, given.coupling), element_keys, geometry.band, given.reference_ohms
        )
        notes.append(note)
    if coupling:
        changes["coupling"] = replace(coupling, off_reflection=reflection, isolated=is_isolated)
    elif reflection or is_isolated:
        raise InputError(
            f"{'off_reflection' if reflection else 'element.isolated'}: needs coupling, a "
            "Touchstone file"
        )
    return feed.built_as(**changes) if changes else feed, notes


def with_hardware(
    spec: Spec,
    failed: Collection[int] = (),
    stuck_on: Collection[int] = (),
    calibration: str | Path | None = None,
) -> Spec:
    """Return a copy with more broken elements, and perhaps with a new calibration from a file."""
    antenna = spec.antenna
    hardware, check = antenna.feed.hardware, antenna.geometry.check_elements
    if calibration is not None:
        found = read_calibration(
            Path(calibration), joining.ElementKeys(antenna.positions, spec.origin)
        )
        delays = hardware.delays if found.delays is None else found.delays
        hardware = replace(hardware, calibration=found.responses, delays=delays)
        hardware = hardware.with_broken(found.failed, found.stuck_on)
    hardware = hardware.with_broken(check("failed", failed), check("stuck_on", stuck_on))
    changed = ("calibration", "delays", "failed", "stuck_on")
    return replace(spec, antenna=antenna.built_as(**{k: getattr(hardware, k) for k in changed}))


def _calibration(
    given: HardwareSection, element_keys: joining.ElementKeys, folder: Path
) -> Measured:
    if isinstance(given.calibration, str):
        how = given.calibration_columns, given.calibration_kind, given.calibration_sheet
        return read_calibration(beside(folder, given.calibration), element_keys, *how)
    assert given.calibration
    power = -1 if given.calibration_kind == "correction" else 1
    return Measured(given.calibration.responses**power, None, (), (), "")


def tiles(geometry: Geometry, size: Sequence[int], key: str, remedy: str) -> Ints:
    """Return each element's tile, where (tx, ty) has the number `ty * tiles_across + tx`.

    Tiles at the far edges may be smaller.
    """
    size = (*size, 1)[:2]
    x, y, _ = geometry.own.T
    rows = layout.find_lattice_axis(y)
    along = layout.find_lattice_axis(x)
    if rows is None or along is None or geometry.lattice is None:
        raise InputError(f"{key}: tiles need a lattice; give {remedy} for this layout")
    staggered = len(set(((along.index + rows.index) % 2).tolist())) == 1 and rows.sites > 1
    columns = along.index // (2 if staggered else 1) // size[0]
    return rows.index // size[1] * (columns.max() + 1) + columns


def read_numbers(
    path: Path,
    kind: Kind,
    element_keys: joining.ElementKeys,
    sheet_name: str | None,
    named: Sequence[str],
) -> Ints:
    """Read each element's switch or group from a sheet of a `numbered_kind`."""
    name = kind.forms[0].required[0]
    sheet = read_columns(
        load(path, _MOST_MEGABYTES, sheet_name).upright(), kind, MAX_ELEMENTS, named
    )
    if not (sheet.headings[name] or named) and sheet.preamble.strip():
        raise InputError(f"{path}: needs a header with the column {name} and, if wanted, element")
    values = sheet.columns[name].values
    is_whole = (values >= 0) & (values < 1 << 20) & (values == np.floor(values))
    sheet.refuse(~is_whole, f"a {name} should be a whole number from 0 to 1,048,575")
    return values.astype(np.int64)[joining.rows_for(sheet, element_keys)]


def _wiring(path: Path, element_keys: joining.ElementKeys, control: ControlSection) -> Ints:
    switches = read_numbers(
        path, WIRING, element_keys, control.switches_sheet, control.switches_columns
    )
    if switches.min() > 0:
        log.warning("%s: switches count from 0, and no element is on switch 0", path)
    return switches
