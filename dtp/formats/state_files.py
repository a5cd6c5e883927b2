"""What each code of a phase shifter or an attenuator gives: a sheet, or a two-port file a code."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dtp.antenna.states import States
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.formats import joining
from dtp.formats.networks import is_touchstone, needed_frequencies, read_network
from dtp.formats.responses import COMPLEX, OF, POLAR, responses_in
from dtp.formats.sheets.binary import text_as_laid_out
from dtp.formats.sheets.headings import DECIBELS, HERTZ, Field, Form, Kind
from dtp.formats.sheets.reader import Sheet, read_sheet

_MOST_MEGABYTES = 64
_MOST_ROWS = 1 << 20
_FIELDS = (
    Field(
        "code", r"((phase|gain|attenuator|control) )?(code|state|setting)( (no|nr|number|index))?"
    ),
    *POLAR,
    Field("loss", rf"{OF}(loss|attenuation)", DECIBELS),
    Field("frequency", r"f|freq|frequency", HERTZ),
    *joining.KEYS,
)
STATES = Kind(
    "a table of states",
    (
        *(Form(_FIELDS, ("code", name)) for name in ("phase", "gain", "loss")),
        Form(_FIELDS, ("code", "re", "im")),
        Form((COMPLEX, *_FIELDS), ("code", "complex")),
    ),
    "code, gain_db, phase_deg",
    "hardware.phase_states_columns or gain_states_columns",
)


def read_states(
    path: Path,
    bits: int,
    needs_phases: bool,
    roster: joining.Roster,
    band: tuple[float, float],
    named: Sequence[str] = (),
) -> tuple[States, str]:
    """And what was read, in words. `path` may be a folder, or a pattern such as `states/*.s2p`."""
    if path.is_dir() or "*" in path.name:
        found = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
        values, codes, known_hz, note = _from_networks(path, [*filter(is_touchstone, found)], bits)
    else:
        sheet = read_sheet(path, text_as_laid_out(path, _MOST_MEGABYTES), STATES, _MOST_ROWS, named)
        if (
            not ({"phase", "im", "complex"} if needs_phases else {"gain", "loss", "im", "complex"})
            & sheet.headings.keys()
        ):
            raise InputError(
                f"{path}: needs the column {'phase_deg' if needs_phases else 'gain_db'}"
            )
        values, codes, known_hz = _from_sheet(sheet, bits, roster)
        whose = "each element's own" if values.shape[1] > 1 else "shared by all elements"
        note = f"{len(codes)} states, {whose}"
    scales, _ = needed_frequencies(path, known_hz, roster.origin.frequency_hz, band)
    states = States(values.astype(np.complex64), codes, scales)
    states.check(str(path), len(roster.positions), bits)
    return states, f"{path.name}: {note}"


def _from_sheet(sheet: Sheet, bits: int, roster: joining.Roster) -> tuple[Complexes, Ints, Floats]:
    given = sheet.columns["code"].values
    is_a_code = (given >= 0) & (given < 1 << bits) & (given % 1 == 0)
    sheet.refuse(~is_a_code, f"a code of {bits} bits is a whole number from 0 to {(1 << bits) - 1}")
    values = responses_in(sheet)
    if (loss := sheet.columns.get("loss")) and "gain" not in sheet.columns:
        sheet.refuse(
            np.full(len(given), not loss.unit or loss.values.max() < 0),
            "a loss is in dB above 0; call it loss_db, or else give gain_db",
        )
        values = values * 10 ** (-loss.values.clip(-400, 400) / 20)
    sheet.refuse(
        ~(np.abs(values) > 1e-10),
        "the state has no value; leave its row out if it is not to be used",
    )
    hertz = sheet.columns["frequency"].scaled if "frequency" in sheet.columns else 0 * given
    codes, code_at = np.unique(given.astype(np.int64), return_inverse=True)
    known_hz, frequency_at = np.unique(hertz, return_inverse=True)
    cell_at = frequency_at * len(codes) + code_at
    is_keyed = joining.has_keys(sheet)
    if len(known_hz) * len(codes) > len(given):
        raise InputError(f"{sheet.path}: does not have every one of its codes at every frequency")
    table = np.empty(
        (len(known_hz) * len(codes), len(roster.positions) if is_keyed else 1), complex
    )
    order = np.argsort(cell_at, kind="stable")
    for cell, rows in enumerate(
        np.split(order, np.searchsorted(cell_at[order], np.arange(1, len(table))))
    ):
        code = codes[cell % len(codes)]
        if not len(rows):
            raise InputError(
                f"{sheet.path}: has no code {code} at {known_hz[cell // len(codes)]:g} Hz"
            )
        if is_keyed:
            try:
                rows = rows[joining.rows_for(sheet.of_rows(rows), roster)]
            except InputError as error:
                raise InputError(f"{error}, for the code {code}") from None
        else:
            joining.refuse_repeats(
                sheet.of_rows(rows), [code] * len(rows), [f"code {code}"] * len(rows)
            )
        table[cell] = values[rows]
    return table.reshape(len(known_hz), len(codes), -1).swapaxes(1, 2), codes, known_hz


def _from_networks(
    folder: Path, paths: list[Path], bits: int
) -> tuple[Complexes, Ints, Floats, str]:
    """S21 of each. Numbers in the names are the codes if they can be, or else the order."""
    if not 2 <= len(paths) <= 1 << bits:
        raise InputError(
            f"{folder}: has {len(paths)} two-port files, and {bits} bits take 2 to {1 << bits}"
        )
    parts = [re.findall(r"(?:(?<![^\W_])-)?\d+(?:[.,p]\d+)?", path.stem) for path in paths]
    varying = [each for each in zip(*parts, strict=False) if len(set(each)) > 1]
    if len(set(map(len, parts))) > 1 or len(varying) != 1:
        raise InputError(
            f"{folder}: its files' names should differ in one number, the code or the "
            "control voltage"
        )
    is_binary = all(re.fullmatch(f"[01]{{{bits}}}", each) for each in varying[0])
    numbers = np.array(
        [int(each, 2) if is_binary else float(re.sub("[,p]", ".", each)) for each in varying[0]]
    )
    if len(set(numbers.tolist())) < len(paths):
        raise InputError(f"{folder}: two of its files have the same number in their names")
    paths = [paths[k] for k in np.argsort(numbers)]
    are_codes = ((numbers % 1 == 0) & (numbers >= 0) & (numbers < 1 << bits)).all()
    codes = np.sort(numbers).astype(np.int64) if are_codes else np.arange(len(paths))
    networks = [read_network(path) for path in paths]
    known_hz = networks[0].frequencies_hz
    for network in networks:
        own_hz = network.frequencies_hz
        if (
            network.s.shape[1] != 2
            or own_hz.shape != known_hz.shape
            or not np.allclose(own_hz, known_hz)
        ):
            raise InputError(
                f"{network.path}: should have two ports, and the frequencies of {paths[0].name}"
            )
    ends = (f"code {codes[k]} is {paths[k].name}" for k in (0, 1, -1))
    values = np.stack([network.s[:, 1, 0] for network in networks], axis=1)[:, None]
    return values, codes, known_hz, f"S21 of {len(paths)} files; {', '.join(dict.fromkeys(ends))}"
