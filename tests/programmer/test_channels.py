"""Phase trim and monopulse, judged by direct sums."""

import json
from pathlib import Path

import numpy as np
import pytest

import dtp
from lookup_tables import export_table, verify_table
from tests.unit import Unit, table_of

LINE = {"thinning": {"active": [65, 85]}}
TRIM = {"phase_bits": 6, "phase_trim_deg": 35}
SIGNS = np.repeat([-1, 1], 50)


def test_trim_digs_a_notch_that_switches_cannot(tmp_path):
    table = table_of(tmp_path, [100], **LINE, accept={"psll_db": -18}, control=TRIM)
    trigger = {"scan": {"az_deg": 7}, "notches": [{"az_deg": [30, 32], "depth_db": -55}]}
    word, built = dtp.Programmer(table).answer(trigger, evaluations=10**7), Unit(table.spec)
    at_beam = (built.weights(word) * built.waves(7))[word.on]
    assert word.acceptable and word.version == 3
    assert built.level_db(word, (30, 32)) == pytest.approx(word.notch_db[0], abs=0.05)
    assert np.abs(np.angle(at_beam, deg=True)).max() <= 35 + 360 / 128
    loss_db = -20 * np.log10(abs(at_beam.mean()))
    assert loss_db < 0.5 and word.trim_loss_db == pytest.approx(loss_db, abs=0.02)


def test_a_notch_holds_in_the_difference_channel(tmp_path):
    accept = {"psll_db": -18, "difference_psll_db": -17, "difference_null_db": -30}
    table = table_of(tmp_path, [100], **LINE, accept=accept, array={"monopulse": "az"})
    trigger = {"scan": {"az_deg": 7}, "notches": [{"az_deg": [30, 32]}]}
    word, built = dtp.Programmer(table).answer(trigger, evaluations=10**7), Unit(table.spec)
    (channel,), edges = (
        word.difference,
        np.degrees(np.arcsin(np.sin(np.radians(7)) + np.array([-0.05, 0.05]))),
    )
    sidelobes_db = max(
        built.level_db(word, (low, min(low + 5, high)), SIGNS)
        for first, high in ((-90, edges[0]), (edges[1], 90))
        for low in np.arange(first, high, 5)
    )
    assert word.acceptable and built.level_db(word, (7, 7), SIGNS) <= -30
    assert built.level_db(word, (30, 32), SIGNS) == pytest.approx(channel.notch_db[0], abs=0.05)
    assert channel.notch_db[0] <= -35 and sidelobes_db == pytest.approx(channel.psll_db, abs=0.05)


def test_weights_null_every_channel():
    demand = {"scan": {"az_deg": 0}, "notches": [{"az_deg": [30, 33], "depth_db": -55}]}
    spec = dtp.load_spec({"array": {"shape": [100], "monopulse": "az"}, "demand": demand})
    weights = dtp.synthesise(spec)
    fields = Unit(spec).waves(np.linspace(30, 33, 200)) @ (SIGNS * weights.values)
    assert weights.verdict.acceptable
    assert 20 * np.log10(np.abs(fields).max() / abs(weights.values.sum())) <= -55


def test_a_table_of_format_3_keeps_its_codes(tmp_path):
    table = dtp.load_table(Path(__file__).parents[1] / "data" / "format-3.table")
    export_table(table, tmp_path / "t.json")
    entries = json.loads((tmp_path / "t.json").read_text())["entries"]
    entry = next(each for each in entries if each["notches"] and each["acceptable"])
    word = dtp.ControlWord(
        boot="",
        seq=0,
        crc32=0,
        elements=40,
        phase_bits=6,
        **{k: entry[k] for k in ("scan", "mask", "phases")},
    )
    level_db = Unit(table.spec).level_db(word, entry["notches"][0]["az_deg"])
    assert verify_table(table) == [] and level_db == pytest.approx(entry["notch_db"][0], abs=0.05)


def test_trim_needs_phase_bits():
    with pytest.raises(dtp.InputError, match="phase_bits"):
        dtp.load_spec({"array": {"shape": [8]}, "control": {"phase_trim_deg": 20}})
