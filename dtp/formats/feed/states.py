"""What each code of a phase shifter or an attenuator gives: a sheet, or a two-port file a code."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dtp.antenna.states import States, bracket
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.formats.feed.networks import is_touchstone, needed_frequencies, read_network
from dtp.formats.feed.responses import COMPLEX, OF, POLAR, responses_in
from dtp.formats.feed.state_names import CodedPart, coded_files
from dtp.formats.sheets import joining
from dtp.formats.sheets.grid import load
from dtp.formats.sheets.headings import DECIBELS, DEGREES, HERTZ, ColumnRule, Form, Kind
from dtp.formats.sheets.reader import Sheet, read_columns

log = logging.getLogger(__name__)
_LEAST_S21_DB = -45.0  # no part's best state loses so much
_REVERSED_DB = 10.0
_FEWEST_FOR_NOISE = 7  # frequencies
_NOISY_RAD = 0.6  # the median bend of pure noise is π/2
_MOST_PERIODS = 1.3  # a shifter made of lines spans one
_MOST_MEGABYTES = 64
_MOST_ROWS = 1 << 20
_FIELDS = (
    ColumnRule(
        "code",
        r"((phase|gain|attenuator|control) )?(code|state|setting)( (no|nr|number|index))?",
        (*DECIBELS, *DEGREES),
    ),
    *POLAR,
    ColumnRule("loss", rf"{OF}(loss|attenuation)", DECIBELS),
    ColumnRule("frequency", r"f|freq|frequency", HERTZ),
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
    part: CodedPart,
    element_keys: joining.ElementKeys,
    band: tuple[float, float],
    named: Sequence[str] = (),
) -> tuple[States, str]:
    """Read a device's states, and say in words what was read.

    `path` may be a sheet, a folder, or a pattern such as `states/*.s2p`.
    """
    needs_phases = part.unit == "deg"
    if path.is_dir() or "*" in path.name:
        found = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
        values, codes, known_hz, note = _from_networks(path, [*filter(is_touchstone, found)], part)
    else:
        sheet = read_columns(load(path, _MOST_MEGABYTES), STATES, _MOST_ROWS, named)
        if (
            not ({"phase", "im", "complex"} if needs_phases else {"gain", "loss", "im", "complex"})
            & sheet.headings.keys()
        ):
            raise InputError(
                f"{path}: needs the column {'phase_deg' if needs_phases else 'gain_db'}"
            )
        values, codes, known_hz = _from_sheet(sheet, part, element_keys)
        whose = "each element's own" if values.shape[1] > 1 else "shared by all elements"
        note = f"{len(codes)} states, {whose}"
    frequency_ratios, _ = needed_frequencies(path, known_hz, element_keys.origin.frequency_hz, band)
    states = States(values.astype(np.complex64), codes, frequency_ratios)
    states.check(str(path), len(element_keys.positions), part.bits)
    _check_for_noise(path, states)
    _check_delays(path, states, band)
    return states, f"{path.name}: {note}"


def _check_for_noise(path: Path, states: States) -> None:
    """Warn of states that are only noise.

    Against the strongest state, a real phase is smooth in frequency, and noise is not.
    """
    if len(states.frequency_ratios) < _FEWEST_FOR_NOISE:
        return
    strongest = np.abs(states.values).mean(axis=(0, 1)).argmax()
    relative = states.values / states.values[:, :, strongest, None]
    bends_rad = np.angle(relative[2:] * relative[:-2] / relative[1:-1] ** 2)
    if (is_noise := np.median(np.abs(bends_rad), axis=(0, 1)) > _NOISY_RAD).any():
        log.warning(
            "%s: %d of its states look like noise, the first being code %d: their phases jump "
            "from one frequency to the next. Measure with more power, or leave them out",
            path,
            is_noise.sum(),
            states.codes[is_noise.argmax()],
        )


def _check_delays(path: Path, states: States, band: tuple[float, float]) -> None:
    """Warn of states that are delays of more than a period.

    Codes are chosen by their phase at the centre, which cannot tell delays a turn apart.
    """
    low, high, _ = bracket(states.frequency_ratios, 1.0)
    low = max(high - 1, 0) if low == high else low
    if low == high or band[0] == band[1]:
        return
    changes = states.values[high] / states.values[low]
    turns = np.unwrap(np.angle(changes / changes[:, :1]), axis=1) / (2 * np.pi)
    periods = float(
        np.ptp(turns, axis=1).max() / (states.frequency_ratios[high] - states.frequency_ratios[low])
    )
    if periods > _MOST_PERIODS:
        log.warning(
            "%s: its states are delays that span %.1f periods. Codes are chosen by their phase at "
            "the centre frequency, and not by delay, so the band's edges may suffer; "
            "the figures allow for that. `dtp measure` judges codes that you choose by delay",
            path,
            periods,
        )


def _from_sheet(
    sheet: Sheet, part: CodedPart, element_keys: joining.ElementKeys
) -> tuple[Complexes, Ints, Floats]:
    bits, column = part.bits, sheet.columns["code"]
    given = column.values
    if column.unit:
        unit = "dB" if column.unit in DECIBELS else "deg"
        given = part.codes_of(sheet.path, column.scaled, unit).astype(float)
    is_a_code = (given >= 0) & (given < 1 << bits) & (given % 1 == 0)
    sheet.refuse(~is_a_code, f"a code of {bits} bits is a whole number from 0 to {(1 << bits) - 1}")
    values = responses_in(sheet)
    if (loss := sheet.columns.get("loss")) and {"gain", "im", "complex"} & sheet.headings.keys():
        sheet.say_unused(["loss"], "the other columns give each state's gain")
    elif loss:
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
        (len(known_hz) * len(codes), len(element_keys.positions) if is_keyed else 1), complex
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
                rows = rows[joining.rows_for(sheet.of_rows(rows), element_keys)]
            except InputError as error:
                raise InputError(f"{error}, for the code {code}") from None
        else:
            joining.refuse_repeats(
                sheet.of_rows(rows), [code] * len(rows), [f"code {code}"] * len(rows)
            )
        table[cell] = values[rows]
    return table.reshape(len(known_hz), len(codes), -1).swapaxes(1, 2), codes, known_hz


def _from_networks(
    folder: Path, paths: list[Path], part: CodedPart
) -> tuple[Complexes, Ints, Floats, str]:
    """Read each state's S21 from its Touchstone file."""
    paths, codes = coded_files(folder, paths, part)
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
    _check_direction(folder, np.array([network.s for network in networks]))
    ends = (f"code {codes[k]} is {paths[k].name}" for k in (0, 1, -1))
    values = np.stack([network.s[:, 1, 0] for network in networks], axis=1)[:, None]
    return values, codes, known_hz, f"S21 of {len(paths)} files; {', '.join(dict.fromkeys(ends))}"


def _check_direction(folder: Path, s: Complexes) -> None:
    """Warn of a part that was off or reversed, and so passed only noise.

    `s` is by state, frequency, port and port.
    """
    forward_db, back_db = 20 * np.log10(np.abs(s[..., (1, 0), (0, 1)]).max(axis=(0, 1)) + 1e-15)
    if forward_db < _LEAST_S21_DB or back_db > forward_db + _REVERSED_DB:
        is_reversed = back_db > forward_db + _REVERSED_DB
        log.warning(
            "%s: its states may be only noise: S21, which dtp reads, is at most %.0f dB. %s",
            folder,
            forward_db,
            f"S12 reaches {back_db:.0f} dB: swap the ports" if is_reversed else "Was the part on?",
        )
