"""Settings in a sheet: with a row for each element, or as a codebook with a row for each beam.

A codebook has the same quantities as a set, each in a column for every element: `phase_deg_0`,
`phase_deg_1` and so on. The hex of a table's or a schedule's export serves too.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Final

import numpy as np

from dtp.base.arrays import Bools, Floats, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import checked, shorten
from dtp.formats.feed.responses import complex_numbers, degrees, gains_db
from dtp.formats.sequences import dwells
from dtp.formats.sets.digits import bits_in
from dtp.formats.sets.documents import as_switched
from dtp.formats.sets.given import GivenSet, checked_amplitudes, with_gains, with_phases
from dtp.formats.sheets import joining
from dtp.formats.sheets.headings import (
    DECIBELS,
    DEGREES,
    UNCLEAR,
    ColumnRule,
    Form,
    Kind,
    Match,
    Unit,
    matched,
)
from dtp.formats.sheets.reader import Column, Sheet
from dtp.model.demand import Demand
from dtp.model.spec import Spec

_LINEAR = Unit("linear", r"lin|linear|v|volts?")
_LEVELS = (*DECIBELS, _LINEAR)
_OF = r"((weight|w|excitation|taper|rel|relative|norm|normali[sz]ed) )*"
_CODE = r" ?(code|state|word|index|idx)s?"
_BLANK_IF_OFF: Final = "number or blank"
_QUANTITIES = (
    ColumnRule("on", r"(is )?(on|active|enabled?)|on off|state", type="text"),
    ColumnRule(
        "amplitude", rf"{_OF}(amp|ampl|amplitude|mag|magnitude|taper)", _LEVELS, _BLANK_IF_OFF
    ),
    ColumnRule("gain", rf"{_OF}gain", _LEVELS, _BLANK_IF_OFF),
    ColumnRule("power", rf"{_OF}power", _LEVELS, _BLANK_IF_OFF),
    ColumnRule("attenuation", r"att|attn|atten|attenuation|loss", DECIBELS, _BLANK_IF_OFF),
    ColumnRule("phase", rf"{_OF}(phase|ph|phs)( shift)?", DEGREES, _BLANK_IF_OFF),
    ColumnRule("re", rf"{_OF}(re|real( part)?)", (), _BLANK_IF_OFF),
    ColumnRule("im", rf"{_OF}(im|imag|imaginary( part)?)", (), _BLANK_IF_OFF),
    ColumnRule("complex", r"(complex )?(weights?|w|excitation)|complex", type="text"),
    ColumnRule("phase_code", rf"(phase|ph|phs){_CODE}"),
    ColumnRule("gain_code", rf"(gain|att|atten|attenuator|attenuation){_CODE}"),
)
_SIZES = ("amplitude", "gain", "power", "attenuation")
_BEAM = ColumnRule("id", r"beam( (id|name|no|nr|number|index))?", type="text")
_OF_AN_ELEMENT = (
    *_QUANTITIES,
    ColumnRule("switch", r"switch", type="unused"),
    *joining.KEYS,
    _BEAM,
    *dwells.SCAN,
)
SETS = Kind(
    "a set",
    tuple(Form(_OF_AN_ELEMENT, (each.name,)) for each in _QUANTITIES if each.name != "im"),
    "element, on, amplitude, phase_deg",
    "--columns",
)
_ELEMENT_NUMBER = re.compile(
    r"(?:(?<![a-z])(?:element|elem|el|e|channel|ch|antenna|ant|port)[ _#]*)?(\d{1,5})", re.I
)


@lru_cache(1 << 12)
def _quantity_in(heading: str) -> tuple[Match, int] | None:
    """Return what a heading such as `phase_deg_3` or `Ch 3 Phase (deg)` gives, and for which
    element."""
    if len(numbers := _ELEMENT_NUMBER.findall(heading[:200])) != 1:
        return None
    match = matched(re.sub(r"[(\[]\s*[)\]]", "", _ELEMENT_NUMBER.sub(" ", heading)), _QUANTITIES)
    return (match, int(numbers[0])) if match and match.unit is not UNCLEAR else None


def _numbered(is_text: bool) -> ColumnRule:
    def name_of(heading: str) -> str | None:
        found = _quantity_in(heading)
        is_of_this_type = found and (found[0].field.type == "text") == is_text
        return f"{found[0].name}@{found[1]}" if found and is_of_this_type else None

    return ColumnRule("", name_of, type="text" if is_text else _BLANK_IF_OFF)


_OF_A_BEAM = (
    ColumnRule("mask", r"mask( hex( element 0 is top bit)?)?", type="text"),
    *(
        ColumnRule(name, f"{name.replace('_', ' ')}( hex)?", type="text")
        for name in ("phases", "gains", "switch_mask")
    ),
    _numbered(is_text=True),
    _numbered(is_text=False),
    ColumnRule("id", r"((dwell|beam) )?(id|name)", type="text"),
    ColumnRule("id", r"((dwell|beam) )?(no|nr|number|index)|dwell|beam", type="text"),
    *dwells.SCAN,
    *dwells.NOTCH_EDGES,
    dwells.FREQUENCY,
    # An export's own figures, which are measured again.
    ColumnRule(
        "figure",
        r"active|acceptable|reason|blanked|checksum|confidence|slot|time s|hpbw deg|dc power w"
        r"|(psll|notch|keep out|(gain|eirp|trim) loss|active reflection) db|gain dbi|eirp dbm",
        type="unused",
    ),
)
CODEBOOK = Kind(
    "a codebook",
    (
        Form(_OF_A_BEAM, ("mask",)),
        *(Form(_OF_A_BEAM, (f"{each.name}@1",)) for each in _QUANTITIES if each.name != "im"),
    ),
    "beam, az_deg, phase_deg_0, phase_deg_1",
    "--columns",
)


def with_elements_named(named: Sequence[str], size: int) -> list[str]:
    """Expand each name that ends in * to a column for each element."""
    return [
        each
        for name in named
        for each in ([f"{name[:-1]} {k}" for k in range(size)] if name.endswith("*") else [name])
    ]


def from_rows_of_elements(spec: Spec, sheet: Sheet) -> Iterator[GivenSet]:
    """Yield one setting, or one for each value in the columns that name a beam."""
    element_keys = joining.ElementKeys(spec.antenna.positions, spec.origin)
    angles = [sheet.columns[each.name].values for each in dwells.SCAN if each.name in sheet.columns]
    beams: dict[tuple[object, ...], list[int]] = {}
    for row, key in enumerate(zip(sheet.texts.get("id", [""] * len(sheet)), *angles, strict=True)):
        beams.setdefault(key, []).append(row)
    for rows in beams.values():
        own = sheet.of_rows(np.array(rows)) if len(beams) > 1 else sheet
        own = own.of_rows(joining.rows_for(own, element_keys))
        yield _with_its_beam(_setting(spec, own, own.path, rows[0] == 0), own, 0)


def from_rows_of_beams(spec: Spec, sheet: Sheet, named: Sequence[str]) -> Iterator[GivenSet]:
    """Yield a setting for each row. Elements are in the array's order, counted from 0 or from 1."""
    size = spec.antenna.size
    by_quantity: dict[str, dict[int, str]] = {}
    for name, _, number in (name.partition("@") for name in sheet.headings if "@" in name):
        by_quantity.setdefault(name, {})[int(number)] = f"{name}@{number}"
    for name, own in by_quantity.items():
        if sorted(own) not in (list(range(size)), list(range(1, size + 1))):
            raise InputError(
                f"{sheet.path}: has {len(own)} columns of {name}, for the elements {min(own)} to "
                f"{max(own)}, and the array has {size} elements"
            )
    names = {name: [own[k] for k in sorted(own)] for name, own in by_quantity.items()}
    numbers = {
        name: _side_by_side(sheet, own, named)
        for name, own in names.items()
        if own[0] in sheet.columns
    }
    for row in range(len(sheet)):
        of_the_beam = replace(
            sheet,
            columns={
                name: each._replace(values=each.values[row]) for name, each in numbers.items()
            },
            texts={
                name: [sheet.texts[each][row] for each in own]
                for name, own in names.items()
                if name not in numbers
            },
            headings={name: sheet.headings[own[0]] or name for name, own in names.items()},
            line_numbers=np.full(size, sheet.line_numbers[row]),
        )
        given = _setting(spec, of_the_beam, sheet.place(row), row == 0)
        yield _with_its_beam(_with_hex(given, sheet, row), sheet, row)


def _side_by_side(sheet: Sheet, names: list[str], named: Sequence[str]) -> Column:
    """Return the columns of one quantity, with values of the shape (beams, elements)."""
    columns, wanted = [sheet.columns[name] for name in names], set(names)
    found = filter(None, map(_quantity_in, named or [column.heading for column in columns]))
    units = {match.unit for match, number in found if f"{match.name}@{number}" in wanted} or {None}
    if len(units) > 1:
        raise InputError(f"{sheet.path}: the columns like {shorten(columns[0].heading)} mix units")
    return Column(columns[0].heading, np.column_stack([c.values for c in columns]), units.pop())


def _with_hex(given: GivenSet, sheet: Sheet, row: int) -> GivenSet:
    place, spec = sheet.place(row), given.spec
    feed, size = spec.antenna.feed, spec.antenna.size
    try:
        mask, phases, gains, switches = (
            bytes.fromhex(sheet.texts[name][row].lower().removeprefix("0x"))
            if name in sheet.texts
            else b""
            for name in ("mask", "phases", "gains", "switch_mask")
        )
    except ValueError:
        raise InputError(f"{place}: its mask, phases, gains or switch_mask is not hex") from None
    if "mask" in sheet.texts:
        if len(mask) != (size + 7) // 8:
            raise InputError(f"{place}: its mask is not for the spec's {size} elements")
        given = given._replace(on=given.on & unpack_mask(mask, size))
    if switches:
        given = given._replace(on=as_switched(spec, place, given.on, switches))
    given = with_gains(given, place, feed.gain_bits, list(gains))
    return with_phases(given, place, feed.phase_bits, list(phases))


def _with_its_beam(given: GivenSet, sheet: Sheet, row: int) -> GivenSet:
    """Return a copy with the name, the scan, the notches and the frequency that a row gives."""
    dwell = dwells.dwell_in(sheet, row)
    if "frequency_hz" in dwell:
        given = given._replace(spec=given.spec.at_frequency(dwell["frequency_hz"]))
    if dwell["notches"] and not dwell["scan"]:
        raise InputError(f"{sheet.place(row)}: has a notch, so it needs a column az_deg too")
    asked = {key: dwell[key] for key in ("scan", "notches") if dwell[key]}
    return given._replace(
        demand=checked(Demand, asked, sheet.place(row)) if asked else None,
        name=str(dwell["id"]) if "id" in sheet.texts else None,
    )


def _setting(spec: Spec, sheet: Sheet, place: object, is_first: bool) -> GivenSet:
    """Read a setting from a sheet whose rows are the elements in order.

    Only the first of a file's warns.
    """
    on = np.ones(len(sheet), bool)
    if "on" in sheet.texts:
        bits = [
            bits_in(sheet.place(row), cell or "?") for row, cell in enumerate(sheet.texts["on"])
        ]
        sheet.refuse(np.array([len(own) > 1 for own in bits]), "on should be one 0 or 1")
        on = np.array(bits)[:, 0]
    used, amplitudes, phases_rad = _weights(sheet, on)
    unused = [
        name
        for name in (*_SIZES, "phase", "re", "im", "complex")
        if name in sheet.headings.keys() - used
    ]
    if unused and is_first:
        taken = " and ".join(shorten(sheet.headings[name]) for name in sorted(used))
        sheet.say_unused(unused, f"the weights are taken from {taken or 'the other columns'}")
    if amplitudes is not None:
        checked_amplitudes(place, amplitudes)
        on = on if "on" in sheet.texts else amplitudes > 0
    feed = spec.antenna.feed
    phases, gains = (
        [code if code % 1 else int(code) for code in sheet.columns[name].values.tolist()]
        if name in sheet.columns
        else []
        for name in ("phase_code", "gain_code")
    )
    given = GivenSet(spec, on, amplitudes=amplitudes, phases_rad=phases_rad)
    given = with_gains(given, place, feed.gain_bits, gains)
    return with_phases(given, place, feed.phase_bits, phases)


def _weights(sheet: Sheet, on: Bools) -> tuple[set[str], Floats | None, Floats | None]:
    """Return the columns that are used, and the amplitudes and the phases in radians that they
    give."""
    columns = sheet.columns
    size = next((name for name in _SIZES if name in columns), None)

    def filled(values: np.ndarray, excused: Bools) -> np.ndarray:
        sheet.refuse(~np.isfinite(values) & ~excused, "an element that is on needs a finite weight")
        return np.where(np.isfinite(values), values, 0)

    if "complex" in sheet.texts and not size:
        used, weights = {"complex"}, filled(complex_numbers(sheet, "complex"), ~on)
        if not weights.imag.any() and weights.real.min() >= 0:  # a taper, with no steering in it
            used |= {"phase"} & columns.keys()
            return used, weights.real, _phases_rad(sheet, ~on | (weights == 0))
        return used, np.abs(weights), np.angle(weights)
    if "re" in columns and not (size and "phase" in columns):
        if "im" not in columns:
            raise InputError(
                f"{sheet.path}: has real parts and no column im; add it, or call them amplitude"
            )
        weights = filled(columns["re"].values, ~on) + 1j * filled(columns["im"].values, ~on)
        return {"re", "im"}, np.abs(weights), np.angle(weights)
    amplitudes = filled(_amplitudes(sheet, size), ~on) if size else None
    is_off = ~on if amplitudes is None else ~on | (amplitudes == 0)
    return {str(size), "phase"} & columns.keys(), amplitudes, _phases_rad(sheet, is_off)


def _phases_rad(sheet: Sheet, is_off: Bools) -> Floats | None:
    if "phase" not in sheet.columns:
        return None
    phases_deg = degrees(sheet, sheet.columns["phase"])
    is_given = np.abs(phases_deg) < 1e9
    sheet.refuse(~is_given & ~is_off, "an element that is on needs a finite phase")
    return np.radians(np.where(is_given, phases_deg, 0))


def _amplitudes(sheet: Sheet, name: str) -> Floats:
    """Return the amplitudes as factors on the field, from any of the `_SIZES`."""
    column = sheet.columns[name]
    values = column.values
    if name == "attenuation":
        if not column.unit:
            raise InputError(
                f"{sheet.path}: {shorten(column.heading)} could be dB or a code; call it "
                "attenuation_db or gain_code"
            )
        sheet.refuse(values < 0, "an attenuation is in dB above 0; or else give amplitude_db")
        return 10 ** (-values / 20)
    if name == "gain" or column.unit in DECIBELS:
        return np.where(values == -np.inf, 0, 10 ** (gains_db(sheet, column) / 20))
    sheet.refuse(
        values < 0,
        f"a linear {name} cannot be negative; call it {name}_db, or put the sign in phase_deg",
    )
    if name == "power" and not column.unit:
        raise InputError(
            f"{sheet.path}: the unit of {shorten(column.heading)} is unclear; call it power_db or "
            "'power (linear)'"
        )
    return np.sqrt(values) if name == "power" else values
