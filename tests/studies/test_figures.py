"""Gain and EIRP, the trade, patterns for other tools, detection and sweeps."""

import csv
import json

import numpy as np
import pytest
from scipy.io import loadmat

import dtp
import sim
from dtp.formats.patterns.reader import read_pattern
from lookup_tables import build_table
from sim.world.detector import detection_chance
from tests.reference import Reference, unit
from tests.rig import run_dtp
from tests.unit import table_of, toml_of

RATED = {"element": {"cosine": 1}, "element_gain_dbi": 5, "element_power_dbm": 20}


def sheet(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_gain_and_eirp_by_hand():
    spec = dtp.load_spec({"array": {"shape": [20]} | RATED, "demand": {"scan": {"az_deg": 60}}})
    gain = dtp.measure(spec, np.arange(20) % 4 > 0).gain
    assert gain.gain_dbi == pytest.approx(5 + 10 * np.log10(15 * 0.5**2), abs=0.01)
    assert gain.eirp_dbm == pytest.approx(25 + 20 * np.log10(15 * 0.5), abs=0.01)
    assert (gain.gain_loss_db, gain.eirp_loss_db) == pytest.approx((1.249, 2.499), abs=0.001)


def test_a_triggers_floor_is_kept_or_is_proved_impossible(tmp_path):
    programmer = dtp.Programmer(table_of(tmp_path, [40], array=RATED))
    filled_dbm = 25 + 20 * np.log10(40)
    words = [
        programmer.answer({"scan": {"az_deg": 0}, "min_eirp_dbm": floor}, evaluations=10**5)
        for floor in (filled_dbm - 0.5, filled_dbm + 0.5)
    ]
    assert words[0].acceptable and words[0].on.sum() >= 38 and words[1].impossible
    with pytest.raises(dtp.InputError, match="element_gain_dbi"):
        dtp.Programmer(table_of(tmp_path, [8])).answer({"scan": {"az_deg": 0}, "min_gain_dbi": 5})


def test_a_mask_in_dbi():
    thinning = {"masks": [{"az_deg": [20, 40], "upper_dbi": -4}]}
    spec = dtp.load_spec({"array": {"shape": [40], "element_gain_dbi": 5}, "thinning": thinning})
    design = dtp.thin(spec, evaluations=10**6)
    level_db = Reference(spec.antenna.positions, design.on).sector_db((20, 40))
    assert design.acceptable and level_db + 5 + 10 * np.log10(design.on.sum()) <= -4
    assert not dtp.measure(spec, np.arange(40) % 4 > 0).acceptable


def test_failed_elements_do_not_radiate_in_a_measure():
    spec, on = dtp.load_spec({"array": {"shape": [30]}}), np.ones(30, bool)
    expected_db = Reference(spec.antenna.positions, np.arange(30) != 14).psll_db()
    assert dtp.measure(spec, on, failed=[14]).psll_db == pytest.approx(expected_db, abs=0.05)


def test_a_spec_with_no_grid_gives_a_table_at_boresight(tmp_path):
    table = build_table(dtp.load_spec({"array": {"shape": [12]}}), tmp_path / "t.dtp", workers=1)
    assert [entry.demand.scan.az_deg for entry in table] == [0]


def test_the_trade(tmp_path):
    (tmp_path / "s.toml").write_text(toml_of({"array": {"shape": [30]} | RATED}))
    options = "--counts", "21,24,30", "--failures", 0.1, "--seconds", 1, "--plot", "t.pdf"
    assert run_dtp("trade", "s.toml", "--out", "t.csv", *options, cwd=tmp_path).returncode == 0
    rows = sheet(tmp_path / "t.csv")
    whole, failed = rows[::2], rows[1::2]
    assert whole["active"].tolist() == [21, 24, 30]
    assert whole["eirp_loss_db"] == pytest.approx(20 * np.log10(30 / whole["active"]), abs=0.001)
    assert whole["range_percent"] == pytest.approx(100 * (whole["active"] / 30) ** 0.75, abs=0.01)
    assert whole["psll_db"][2] == pytest.approx(-13.26, abs=0.1) and whole["psll_db"][1] < -16
    assert (whole["bound_db"][:2] <= whole["psll_db"][:2]).all()
    assert failed["solved_psll_p50_db"][0] < failed["left_psll_p50_db"][0]
    assert b"/FontFile2" in (tmp_path / "t.pdf").read_bytes()


@pytest.mark.slow
def test_a_pattern_in_each_format(tmp_path):
    array = {"shape": [6, 4], "frequency_hz": 1e9, "monopulse": "az"} | RATED
    sections = {"array": array, "demand": {"scan": {"az_deg": 20, "el_deg": -10}}}
    (tmp_path / "s.toml").write_text(toml_of(sections))
    on = np.arange(24) % 5 > 0
    np.savetxt(tmp_path / "on.txt", on, "%d")
    for name, *more in ("p.csv",), ("p.mat",), ("p.ffd",), ("d.csv", "--channel", "az"):
        done = run_dtp("pattern", "s.toml", "on.txt", "--out", name, *more, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    positions = dtp.load_spec(sections).antenna.positions
    total = Reference(positions, on, (20, -10), lambda directions: directions[..., 2].clip(0))
    halves = Reference(positions, on * np.sign(positions[:, 0]), (20, -10), total.gain)
    for name, reference in (("d.csv", halves), ("p.csv", total)):
        rows = sheet(tmp_path / name)
        expected = reference.amplitude(unit(rows["az_deg"], rows["el_deg"])) / total.beam
        assert 10 ** (rows["level_db"] / 20) == pytest.approx(expected, abs=2e-3)
    beam_dbi = 5 + 10 * np.log10(total.beam**2 / on.sum())
    assert rows["gain_dbi"] - rows["level_db"] == pytest.approx(beam_dbi, abs=0.01)
    element = loadmat(tmp_path / "p.mat")
    assert element["MagnitudePattern"].shape == (181, 361)
    assert element["MagnitudePattern"][80, 200] == pytest.approx(beam_dbi, abs=0.01)
    read = read_pattern(tmp_path / "p.ffd")
    theta, phi = np.meshgrid(np.radians(read.theta_deg), np.radians(read.phi_deg), indexing="ij")
    directions = np.stack(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1
    )
    beam_volts = np.sqrt(376.73 / (2 * np.pi) * 10 ** (beam_dbi / 10))  # rE for 1 W
    sizes = np.linalg.norm(read.field[0], axis=-1) / beam_volts
    assert sizes == pytest.approx(total.amplitude(directions) / total.beam, abs=2e-3)


@pytest.mark.parametrize(
    ("swerling", "pulses", "chance", "snr_db"),
    [(0, 1, 0.9, 13.2), (0, 1, 0.5, 11.2), (1, 1, 0.9, 21.1), (1, 1, 0.5, 12.8), (0, 10, 0.9, 5.3)],
)
def test_the_textbook_snr_for_a_false_alarm_in_a_million(swerling, pulses, chance, snr_db):
    """As on Marcum's and Swerling's curves, to their tenth of a dB."""
    below, above = detection_chance(
        10 ** (snr_db / 10 + np.array([-0.01, 0.01])), 1e-6, pulses, swerling
    )
    assert below < chance < above


@pytest.mark.parametrize("swerling", [0, 1])
@pytest.mark.parametrize("pulses", [1, 7])
def test_detection_against_drawn_noise(swerling, pulses):
    rng, count = np.random.default_rng(0), 200_000
    noise = rng.normal(0, 0.5**0.5, (2, count, pulses, 2)) @ (1, 1j)
    threshold = np.quantile((np.abs(noise[0]) ** 2).sum(axis=1), 0.99)
    echoes = np.sqrt(2 * (rng.exponential(size=(count, 1)) if swerling else 1))
    drawn = np.mean((np.abs(echoes + noise[1]) ** 2).sum(axis=1) > threshold)
    assert detection_chance(np.array(2.0), 0.01, pulses, swerling) == pytest.approx(drawn, abs=0.01)


def test_a_search_finds_a_target_that_no_one_cues(line_table):
    content = {
        "duration_s": 1,
        "radar": {"snr_db": 13.2 - 20 + 12.04, "pfa": 1e-6, "reference_range_m": 1000},
        "scans": [{"az_deg": [-4, 4], "step_deg": 2, "dwell_s": 0.1}],
        "targets": [{"az_deg": 2, "cued": False, "range_m": 2000}],
    }
    results = sim.simulate(sim.load_scenario(content), line_table)
    assert results.summary["filled_detection_percent"] == pytest.approx(90, abs=1)
    assert 30 < results.summary["detection_percent"] < 80 and results.summary["triggers"] == 10


def test_a_sweep_over_two_keys(line_file, tmp_path):
    content = {
        "table": str(line_file),
        "duration_s": 0.1,
        "step_s": 0.05,
        "jammers": [{"az_deg": 33}],
    }
    (tmp_path / "s.toml").write_text(toml_of(content))
    vary = "--vary", "jammers.0.jnr_db=0,60", "--vary", "radar.snr_db=0,7"
    assert run_dtp("sim", "s.toml", *vary, "--out", "run", cwd=tmp_path).returncode == 0
    rows = [*csv.DictReader((tmp_path / "run" / "sweep.csv").read_text().splitlines())]
    sinr_db = np.array([row["mean_sinr_db"] for row in rows], float).reshape(2, 2)
    assert np.diff(sinr_db).ravel() == pytest.approx([7, 7], abs=0.01)
    assert sinr_db[0, 0] > sinr_db[1, 0] + 20 and (tmp_path / "run" / "sweep.png").exists()
    done = run_dtp("sim", "s.toml", "--vary", "radar.snr=1,2", "--json", cwd=tmp_path)
    assert done.returncode == 2 and "snr_db" in done.stderr


def test_a_builds_seconds_bound_its_searches(tmp_path):
    """With so little time, the entry is worse than the default's."""
    (tmp_path / "s.toml").write_text(toml_of({"array": {"shape": [120]}}))
    levels_db = []
    for name, *more in ("a.dtp",), ("b.dtp", "--seconds", 0.001):
        run_dtp("table", "build", "s.toml", "--out", name, "--workers", 1, *more, cwd=tmp_path)
        run_dtp("table", "export", name, "--out", "e.json", cwd=tmp_path)
        levels_db.append(json.loads((tmp_path / "e.json").read_text())["entries"][0]["psll_db"])
    assert levels_db[0] < levels_db[1] < -13
