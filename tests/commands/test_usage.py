"""Slips that new users make."""

import json

import numpy as np
import pytest

import dtp
import sim
from tests.reference import Reference
from tests.rig import run_dtp

LAYOUT = "x (mm),y (mm)\n" + "".join(
    f"{15.8 * (k % 6):.1f},{15.8 * (k // 6):.1f}\n" for k in range(30)
)
SPEC = '[array]\npositions = "layout.csv"\nfrequency_hz = "9.5 GHz"\n'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "layout.csv").write_text(LAYOUT)
    (tmp_path / "spec.toml").write_text(SPEC)
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("weights", "spec.toml", "--out", "layout.csv"), "input"),
        (("thin", "spec.toml", "--out", "design.xlsx"), ".json"),
        (("sim", "spec.toml"), "is a spec"),
    ],
)
def test_refusals_lose_nothing(folder, arguments, words):
    done = run_dtp(*arguments, cwd=folder)
    assert done.returncode == 2 and words in done.stderr
    assert (folder / "layout.csv").read_text() == LAYOUT and len(list(folder.iterdir())) == 2


def test_check_says_what_was_read_beside_a_script_named_sim(folder):
    (folder / "sim.py").write_text("raise SystemExit('the wrong sim')")
    done = run_dtp("check", "spec.toml", "--plot", "array.png", cwd=folder)
    assert done.returncode == 0 and (folder / "array.png").stat().st_size > 5000
    assert all(words in done.stdout for words in ("30", "mm", "9.5 GHz", "0.5007"))


def test_measure_judges_a_set_from_elsewhere(folder):
    on = np.arange(30) % 7 != 0
    np.savetxt(folder / "set.txt", on)
    run_dtp("measure", "spec.toml", "set.txt", "--out", "d.json", "--plot", "d.png", cwd=folder)
    design = json.loads((folder / "d.json").read_text())
    assert design["psll_db"] == pytest.approx(
        Reference(design["positions"], on).psll_db(), abs=0.03
    )


def test_scripts_get_input_errors_take_numpy_numbers_and_print_briefly(line_table):
    spec = dtp.load_spec({"array": {"shape": np.array([12]), "spacing": np.float32(0.5)}})
    programmer = dtp.Programmer(line_table)
    for slip in (
        lambda: dtp.Scan(az_deg=200),
        lambda: programmer.set_failed([100]),
        lambda: dtp.thin("spec.toml"),
        lambda: dtp.measure(spec, [1, 0]),
    ):
        with pytest.raises(dtp.InputError):
            slip()
    word = programmer.answer({"scan": {"az_deg": np.int64(3)}})
    assert all(
        len(repr(each)) < 120
        for each in (word, line_table, dtp.thin(spec, evaluations=np.int64(99)))
    )


def played(table, **jammer):
    scenario = {"duration_s": 1, "step_s": 0.1, "targets": [{"az_deg": 0, "update_s": 1}]}
    return sim.simulate(sim.load_scenario(scenario | {"jammers": [{"jnr_db": 30} | jammer]}), table)


def test_a_track_in_milliradians(line_table, tmp_path):
    (tmp_path / "t.csv").write_text("time (ms),az (mrad)\n0,500\n1000,500\n")
    tracked, still = (
        played(line_table, track=str(tmp_path / "t.csv")),
        played(line_table, az_deg=np.degrees(0.5)),
    )
    assert tracked.summary["mean_sinr_db"] == pytest.approx(still.summary["mean_sinr_db"])


def test_clock_times_and_a_late_jammer_are_noticed(line_table, caplog):
    played(line_table, track=[[1.7e9, 20], [1.7e9 + 1, 21]])
    assert "clock" in caplog.text
    played(line_table, az_deg=20, start_s=5)
    assert "start_s" in caplog.text


def test_a_jammer_in_the_first_sidelobes_gets_its_notch(line_table):
    on = dtp.Programmer(line_table).answer({"scan": {"az_deg": 0}}).on
    near_deg = np.linspace(2.5, 4, 31)
    peak_deg = near_deg[dtp.measure(line_table.spec, on).pattern.level_db(near_deg).argmax()]
    summary = played(line_table, az_deg=peak_deg, notch_width_deg=0.2).summary
    assert summary["acceptable_percent"] == 100 and summary["sinr_over_fixed_db"] > 8


def test_the_baselines_rank_as_their_hardware_does(line_table):
    summary = played(line_table, az_deg=8.9, reported=False).summary
    order = [summary[f"{name}_mean_sinr_db"] for name in ("filled", "taylor", "mvdr", "no_jammer")]
    assert order == sorted(order) and order[-1] == pytest.approx(20, abs=0.01)
    assert summary["phase_only_mean_sinr_db"] > order[1]  # it is told of the unreported jammer
    assert summary["p5_sinr_db"] < summary["mean_sinr_db"] < order[-1]
