"""What is called acceptable holds on the array as built."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import dtp
from lookup_tables import build_table, export_table
from tests.reference import Reference, of_word, unit

ERRORS = {"amplitude_error_db": 0.3, "phase_error_deg": 3}
TRIGGER = {"scan": {"az_deg": 12}, "notches": [{"az_deg": [35, 37]}]}
PLENTY = 3 * 10**6


def table_of(folder, shape=(100,), psll_db=-17, notch_db=-33, **sections):
    accept = {"psll_db": psll_db, "notch_db": notch_db}
    spec = dtp.load_spec({"array": {"shape": shape}, "accept": accept, "table": {}} | sections)
    build_table(spec, folder / "t.dtp", workers=1)
    return dtp.load_table(folder / "t.dtp")


def responses(gain_db, phase_deg):
    return 10 ** (np.array(gain_db) / 20) * np.exp(1j * np.radians(phase_deg))


def measured(size, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "gain_db": rng.normal(0, 1, size).tolist(),
        "phase_deg": rng.normal(0, 15, size).tolist(),
    }


def sampled_fraction(positions, on, scan, directions, limit_db, units=3000):
    rng = np.random.default_rng(0)
    errors = responses(*(rng.normal(0, spread, (units, len(on))) for spread in ERRORS.values()))
    offsets = np.vstack([unit(*scan), directions]) - unit(*scan)
    fields = np.abs(errors @ (on[:, None] * np.exp(2j * np.pi * positions @ offsets.T)))
    return np.mean(fields[:, 1:].max(axis=1) <= fields[:, 0] * 10 ** (limit_db / 20))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "el_deg", "depth_db"), [([100], None, -35), ([16, 16], (-3, 4), -37)]
)
@pytest.mark.parametrize("confidence", [0.7, 0.95])
def test_the_confidence_is_the_fraction_of_units_that_hold(shape, el_deg, depth_db, confidence):
    notch = {"az_deg": [35, 38], "el_deg": el_deg, "depth_db": depth_db}
    demand, hardware = (
        {"scan": {"az_deg": -8}, "notches": [notch]},
        ERRORS | {"confidence": confidence},
    )
    spec = dtp.load_spec({"array": {"shape": shape}, "demand": demand, "hardware": hardware})
    design = dtp.thin(spec, evaluations=3 * PLENTY)
    directions = unit(
        *np.meshgrid(np.linspace(35, 38, 40), np.linspace(*el_deg, 20) if el_deg else 0)
    )
    fraction = sampled_fraction(
        spec.antenna.positions, design.on, (-8, 0), directions.reshape(-1, 3), depth_db
    )
    assert design.acceptable and design.verdict.confidence >= confidence
    assert -0.015 < fraction - design.verdict.confidence < 0.02 + 0.3 * (1 - fraction)


@pytest.mark.slow
@pytest.mark.parametrize("margin_db", [0.6, 1.0, 1.4])
def test_the_confidence_counts_the_sidelobes(margin_db):
    ideal = dtp.thin(dtp.load_spec({"array": {"shape": [60]}}), evaluations=PLENTY)
    limit_db = ideal.psll_db + margin_db
    spec = dtp.load_spec(
        {"array": {"shape": [60]}, "accept": {"psll_db": limit_db}, "hardware": ERRORS}
    )
    side = np.linspace(ideal.figures()["null_width_deg"] / 2, 90, 900)
    fraction = sampled_fraction(
        spec.antenna.positions, ideal.on, (0, 0), unit(np.append(side, -side)), limit_db
    )
    assert -0.03 < fraction - dtp.measure(spec, ideal.on).confidence < 0.03 + 0.3 * (1 - fraction)


def test_a_notch_below_the_errors_is_impossible_and_the_reason_says_how_deep(tmp_path):
    programmer = dtp.Programmer(table_of(tmp_path, hardware=ERRORS))
    word = programmer.answer(
        TRIGGER | {"notches": [{"az_deg": [35, 37], "depth_db": -50}]}, evaluations=PLENTY
    )
    assert word.impossible and word.reason.startswith("impossible") and "-37." in word.reason
    word = programmer.answer(TRIGGER, evaluations=PLENTY)
    assert word.acceptable and 0.95 <= word.confidence < 1


@pytest.mark.slow
@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("bits", [None, 5])
def test_a_calibration_with_leakage_gives_the_true_levels(tmp_path, bits, live):
    known, hardware = measured(100), {"leakage_db": -25}
    hardware |= {} if live else {"calibration": known}
    table = table_of(tmp_path, psll_db=-15, hardware=hardware, control={"phase_bits": bits})
    programmer, positions = dtp.Programmer(table), table.spec.antenna.positions
    word = programmer.answer(TRIGGER, evaluations=PLENTY)
    if live:
        word = programmer.set_calibration(**known, evaluations=PLENTY)
    ideal = np.exp(-2j * np.pi * positions @ unit(12))
    phases = of_word(json.loads(word.to_json()) | {"mask": "ff" * 13}, positions).weights
    weights = np.where(word.on, 1, 10 ** (-25 / 20)) * responses(**known) * phases
    true = Reference(positions, 1, (12, 0), weights=weights)
    assert word.acceptable
    assert (word.psll_db, *word.notch_db) == pytest.approx(
        (true.psll_db(), true.sector_db((35, 37))), abs=0.03
    )
    if bits:
        assert np.abs(np.angle(weights / ideal)).max() <= np.pi / 2**bits + 1e-4


@pytest.mark.parametrize("wrong", [[0] * 99, [float("nan")] * 100, "loud"])
def test_a_bad_calibration_changes_nothing(line_table, wrong):
    programmer = dtp.Programmer(line_table)
    before = programmer.answer(TRIGGER)
    with pytest.raises(dtp.InputError, match="gain_db"):
        programmer.set_calibration(wrong, [0] * 100)
    assert programmer.answer(TRIGGER).notch_db == before.notch_db


def test_stuck_elements_are_on_in_every_word(line_table):
    programmer = dtp.Programmer(line_table)
    stuck = np.flatnonzero(~programmer.answer(TRIGGER).on)[:3]
    words = [programmer.set_failed([50], stuck_on=stuck, evaluations=PLENTY)]
    words += [
        programmer.answer(TRIGGER | {"scan": {"az_deg": az}}, evaluations=PLENTY) for az in (-30, 0)
    ]
    assert all(word.acceptable and word.on[stuck].all() and not word.on[50] for word in words)
    with pytest.raises(dtp.InputError, match="50"):
        programmer.set_failed([50], stuck_on=[50])


@pytest.mark.slow
@pytest.mark.parametrize("wired", [False, True])
def test_elements_follow_their_switches(tmp_path, wired):
    iy, ix = np.divmod(np.arange(192), 16)
    switches, given = iy // 2 * 8 + ix // 2, [2, 2]
    if wired:
        switches, given = (
            np.random.default_rng(0).permutation(48)[switches],
            str(tmp_path / "wiring.csv"),
        )
        Path(given).write_text("switch\n" + "\n".join(map(str, switches)))
    table = table_of(tmp_path, (16, 12), -13, -28, control={"switches": given, "phase_bits": 6})
    programmer = dtp.Programmer(table)
    programmer.set_failed([88])
    word = programmer.answer(TRIGGER, evaluations=PLENTY)
    states = np.unpackbits(np.frombuffer(bytes.fromhex(word.switch_mask), np.uint8))
    assert word.acceptable and not states[:48].all()
    assert (word.on == (states[switches] & (np.arange(192) != 88))).all()
    assert word.crc32 == zlib.crc32(bytes.fromhex(word.mask + word.phases + word.switch_mask))


def test_exports_carry_what_the_words_do(tmp_path):
    hardware, control = ERRORS | {"calibration": measured(100)}, {"switches": [2], "phase_bits": 6}
    table = table_of(tmp_path, psll_db=-14, hardware=hardware, control=control)
    word = dtp.Programmer(table).answer({"scan": {"az_deg": 0}})
    for suffix in ("json", "csv", "mat", "h", "mem"):
        export_table(table, tmp_path / f"t.{suffix}")
    (entry,) = json.loads((tmp_path / "t.json").read_text())["entries"]
    assert (entry["phases"], entry["switch_mask"]) == (word.phases, word.switch_mask)
    assert entry["confidence"] == pytest.approx(word.confidence, abs=1e-3)
    assert f"0x{word.phases},0x{word.switch_mask}" in (tmp_path / "t.csv").read_text()
    assert bytes(loadmat(tmp_path / "t.mat")["phases"][0].astype(np.uint8)).hex() == word.phases
    assert word.phases in (tmp_path / "t.h").read_text().replace("0x", "").replace(",", "")
    assert word.phases in (tmp_path / "t_phases.mem").read_text()
    assert word.switch_mask in (tmp_path / "t_switch_mask.mem").read_text()


def test_a_stored_table_of_format_2_opens():
    table = dtp.load_table(Path(__file__).parents[1] / "data" / "format-2.table")
    word = dtp.Programmer(table).answer({"scan": {"az_deg": 0}})
    assert word.source == "table" and word.switch_mask and word.phases
    assert word.psll_db == pytest.approx(table[0].psll_db, abs=0.01)
    assert word.confidence == pytest.approx(table[0].confidence, abs=1e-3)
