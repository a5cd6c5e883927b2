"""Changing any column that is read changes the result, or draws a warning or a refusal."""

import logging
import re
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtp
from dtp.commands.judging import judge_alone
from dtp.formats.feed.calibration import read_calibration
from dtp.formats.feed.state_names import CodedPart
from dtp.formats.feed.states import read_states
from dtp.formats.patterns.reader import read_pattern
from dtp.formats.positions.reader import read_layout
from dtp.formats.sequences.dwells import read_dwells
from dtp.formats.sequences.probes import read_readings
from dtp.formats.sequences.tracks import read_track
from dtp.formats.sets.reader import read_sets
from dtp.formats.sheets.joining import ElementKeys

K = np.arange(8.0)
SPEC = dtp.load_spec(
    {"array": {"shape": [8], "frequency_hz": 1e9}, "control": {"phase_bits": 4, "gain_bits": 4}}
)
KEYS = ElementKeys(SPEC.antenna.positions, SPEC.origin)
SIZES, PHASES = 10 ** (-K / 40), 22.5 * K
RESPONSES = SIZES * np.exp(1j * np.radians(PHASES))
FORMS = {
    "gain_db": -K / 2,
    "phase_deg": PHASES,
    "re": RESPONSES.real,
    "im": RESPONSES.imag,
    "weight": RESPONSES,
}
THETA, PHI = (each.ravel() for each in np.mgrid[0:91:30.0, 0:360:90.0])


def settings_in(path):
    judged = (judge_alone(each, Path(), True).design for each in read_sets(SPEC, path))
    return [(each.verdict.excitation.weights, each.goal.demand, each.psll_db) for each in judged]


# For each kind: its reader, the columns that it always has here, and those that it may have.
KINDS = {
    "set": (
        settings_in,
        {},
        FORMS
        | {"amplitude": SIZES, "attenuation_db": K / 2, "power_db": -K / 2, "on": K * 0 + 1}
        | {"phase_code": K, "gain_code": K, "element": K},
    ),
    "codebook": (
        settings_in,
        {f"phase_deg_{k}": K[1:4] * 20 * k for k in range(8)},
        {"az_deg": -6.4 * K[1:4], "el_deg": 0 * K[:3], "frequency_ghz": 1.5 + 0 * K[:3]},
    ),
    "calibration": (
        lambda path: read_calibration(path, KEYS)[:4],
        {},
        FORMS | {"delay_ns": K / 50, "failed": 0 * K, "stuck_on": 0 * K, "element": K},
    ),
    "states": (
        lambda path: vars(read_states(path, CodedPart.shifter(4), KEYS, (1, 1))[0]),
        {"code": K},
        FORMS | {"loss_db": K / 2},
    ),
    "positions": (
        lambda path: read_layout(path, 1e9),
        {"x_mm": 150 * K},
        {"y_mm": K % 2 * 150, "z_mm": K, "down_mm": -K, "element": K},
    ),
    "dwells": (
        lambda path: read_dwells(path, 99)[0],
        {"az_deg": K},
        {"el_deg": K, "time_s": K, "psll_db": -10 - K, "active": K * 0 + 6, "id": K}
        | {"active_min": K * 0 + 4, "active_max": K * 0 + 7, "frequency_ghz": 1 + K}
        | {"notch_az_low_deg": 40 + K, "notch_az_high_deg": 50 + K, "notch_depth_db": -30 - K},
    ),
    "track": (read_track, {"time_s": 2 * K, "az_deg": K}, {"el_deg": K, "bearing_deg": K}),
    "readings": (
        lambda path: read_readings(path, 99),
        {},
        {"probe": K, "power_db": K, "Marker 1 Y (dBm)": K, "amplitude_db": K},
    ),
    "pattern": (
        lambda path: vars(read_pattern(path)),
        {"theta": THETA, "phi": PHI},
        {"gain_dbi": -THETA / 9, "phase_deg": THETA, "re": 1 - THETA / 99, "im": THETA / 999}
        | {"re(E_theta)": 1 - THETA / 99, "im(E_theta)": THETA / 999}
        | {"re(E_phi)": THETA / 500, "im(E_phi)": THETA / 700},
    ),
}


def outcome(read, path, columns):
    """What is read, as text; None if the user is warned or refused."""
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    path.write_text("\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]))
    heard, log = BufferingHandler(100), logging.getLogger("dtp")
    heard.setLevel(logging.WARNING)
    log.addHandler(heard)
    try:
        with np.printoptions(threshold=10**6):
            found = repr(read(path))
    except dtp.InputError:
        return None
    finally:
        log.removeHandler(heard)
    # That a setting's phases are its own is said of the whole, and excuses no column.
    said = [record.getMessage() for record in heard.buffer]
    return (
        None
        if any(not re.search("are not those that|point the beam", each) for each in said)
        else found
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=60)
@given(data=st.data())
def test_no_column_is_read_for_nothing(tmp_path_factory, kind, data):
    read, always, optional = KINDS[kind]
    chosen = data.draw(
        st.lists(st.sampled_from(list(optional)), min_size=1, max_size=4, unique=True)
    )
    columns = always | {name: optional[name] for name in chosen}
    path = tmp_path_factory.getbasetemp() / f"{kind}.csv"
    if (before := outcome(read, path, columns)) is None:
        return
    for name, values in columns.items():
        changed = values.copy()
        row = len(values) - 2
        changed[row] += (
            1 if name in ("failed", "stuck_on") else -1 if abs(changed[row]) >= 1 else -0.1
        )
        assert outcome(read, path, columns | {name: changed}) != before, name
