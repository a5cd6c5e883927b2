import csv
import json

import numpy as np
import pytest

import dtp
import sim
from dtp.formats.sequences.tracks import read_track
from dtp.formats.specs.examples import SCENARIOS, examples
from sim.scenario.figures import SUMMARY_FIGURES
from tests.reference import Reference, unit
from tests.rig import run_dtp, trigger, wait_until

SWEEP = {"scans": [{"az_deg": [-10, 10], "step_deg": 5, "dwell_s": 0.1}]}
JAMMER = {"az_deg": 30, "jnr_db": 40, "depth_db": -40}


@pytest.fixture
def play(line_table):
    def run(duration_s=1, options=None, **content):
        scenario = sim.load_scenario({"duration_s": duration_s, "step_s": 0.01} | content)
        return sim.simulate(scenario, line_table, **(options or {}))

    return run


def test_sinr_against_a_hand_sum(play, line_table):
    results = play(
        radar={"snr_db": 5, "element_power_w": 2}, jammers=[JAMMER], targets=[{"az_deg": 7}]
    )
    word = dtp.Programmer(line_table).answer(
        {"scan": {"az_deg": 7}, "notches": [{"az_deg": [29, 31], "depth_db": -40}]},
        evaluations=10**6,
    )
    for prefix, on in (("", word.on), ("filled_", np.ones(100)), ("fixed_", line_table.on(9 * 62))):
        jammed = Reference(line_table.spec.antenna.positions, on, (7, 0)).amplitude(unit(30))
        expected_db = 5 + 10 * np.log10(on.sum() ** 2 / (on.sum() + 1e4 * jammed**2))
        assert results.series[f"{prefix}sinr_db"] == pytest.approx(expected_db, abs=0.01)
        assert results.series[f"{prefix}power_w"] == pytest.approx(2 * on.sum())
    assert set(results.summary) == set(SUMMARY_FIGURES)


def test_the_same_seed_gives_the_same_run(play):
    content = SWEEP | {
        "jammers": [JAMMER | {"bearing_error_deg": 1}],
        "failures": [{"time_s": 0.4, "count": 3}],
    }
    first, again, other = (play(seed=seed, **content) for seed in (1, 1, 2))
    np.testing.assert_equal(first.series, again.series)
    np.testing.assert_equal(first.triggers, again.triggers)
    assert first.summary != other.summary


def test_a_late_word_is_a_loss(play):
    prompt, slow = (
        play(manifold={"switching_ms": ms}, **SWEEP).series["gain_db"] for ms in (0, 50)
    )
    assert prompt.min() > 18
    assert (slow[10:15] < 5).all() and (slow[15:20] > 18).all()


def test_a_jammer_that_leaves_its_notch_is_a_loss(play):
    jammer = {"track": [[0, 20], [1, 40]], "notch_width_deg": 2}
    stale, fresh = (
        play(jammers=[jammer | more]).series["jammer_0_db"] for more in ({}, {"update_s": 0.02})
    )
    assert stale[:4].max() <= -35 and stale.max() > -28
    assert fresh.max() <= -35


def test_blinking_rasters_and_bursts(play):
    results = play(
        scans=[{"az_deg": [0, 4], "el_deg": [0, 2], "step_deg": 2, "dwell_s": 0.1}],
        jammers=[JAMMER | {"blink": {"on_s": 0.2, "off_s": 0.3}}],
        bursts=[{"time_s": 0.95, "count": 200, "spacing_ms": 0.01}],
    )
    triggers = results.triggers
    assert triggers["az_deg"][:7].tolist() == [0, 2, 4, 0, 2, 4, 0]
    assert triggers["el_deg"][:7].tolist() == [0, 0, 0, 2, 2, 2, 0]
    assert triggers["notches"][:7].tolist() == [1, 1, 0, 0, 0, 1, 1]
    assert results.summary["superseded"] > 150 and results.summary["unanswered"] == 0
    assert triggers["outcome"][-1] != "superseded"


def test_a_failure_hurts_until_it_is_reported(play):
    failure = {"time_s": 0.3, "elements": [40, 44, 52], "report_delay_s": 0.3}
    level_db = play(jammers=[JAMMER | {"notch_width_deg": 0.5}], failures=[failure]).series[
        "jammer_0_db"
    ]
    assert level_db[:30].max() <= -40 < level_db[31:59].min() and level_db[70:].max() <= -40


def test_deadlines_are_counted_in_evaluations(play):
    jammer = {"az_deg": 40, "notch_width_deg": 30, "depth_db": -70}
    results = play(jammers=[jammer], programmer={"deadline_ms": 10}, **SWEEP)
    assert results.summary["missed_deadlines"] == 10 and results.summary["acceptable_percent"] == 0
    assert 8 < results.summary["median_latency_ms"] <= 10


def test_monte_carlo(line_table):
    content = SWEEP | {
        "duration_s": 0.5,
        "step_s": 0.01,
        "jammers": [JAMMER | {"bearing_error_deg": 2}],
    }
    scenario = sim.load_scenario(content | {"require": {"mean_sinr_db": {"min": -99}}})
    results = sim.monte_carlo(scenario, 5, line_table, workers=2)
    singles = [sim.simulate(scenario, line_table, seed=k).summary["mean_sinr_db"] for k in range(5)]
    assert results.percentiles["mean_sinr_db"]["p50"] == np.median(singles)
    assert results.requirements[0]["value"] == min(singles) < max(singles)


@pytest.mark.parametrize("name", sorted(examples(SCENARIOS).keys() - {"radar-loop"}))
def test_the_examples_meet_their_requirements(name, tmp_path):
    """The demo's scenario has tests of its own."""
    figures = ["--figures"] * (name in ("two-jammers", "guarded-site"))
    done = run_dtp("sim", name, "--out", tmp_path, *figures, "--json")
    run = json.loads((tmp_path / "run.json").read_text())
    assert done.returncode == 0 and json.loads(done.stdout)["summary"] == run["summary"]
    rows = list(csv.DictReader((tmp_path / "series.csv").read_text().splitlines()))
    assert [float(row["sinr_db"]) for row in rows] == run["series"]["sinr_db"]
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert (tmp_path / "run.pdf").exists() == bool(figures)


def test_a_failed_requirement_exits_1(line_file, tmp_path):
    text = f"table = '{line_file}'\nduration_s = 1\n[require]\nworst_psll_db = {{ max = -40 }}\n"
    (tmp_path / "s.toml").write_text(text)
    done = run_dtp("sim", tmp_path / "s.toml", "--out", tmp_path)
    assert done.returncode == 1 and "FAILED: worst_psll_db" in done.stdout


def test_a_rigs_programmer_is_used_and_its_record_replays(
    broker, processes, watch, line_file, play, tmp_path
):
    rig = watch(broker.port)
    processes.dtp("serve", line_file, "--broker", broker.url, "--record", tmp_path / "log.jsonl")
    boot = rig.wait("status", state="online")["boot"]
    live = play(
        options={"broker": broker.url},
        jammers=[JAMMER],
        failures=[{"time_s": 0.55, "elements": [50]}],
        **SWEEP,
    )
    assert live.summary["unanswered"] == 0 and {word["boot"] for word in rig.all("control")} == {
        boot
    }
    assert rig.all("fault")[0] == {"failed": [50]} and rig.wait("fault", failed=[])
    rig.ask(trigger("last", 44, None))
    with (tmp_path / "log.jsonl").open("a") as file:
        file.write('{"time": 17')
    replayed = sim.simulate(sim.load_scenario(tmp_path / "log.jsonl"))
    assert replayed.triggers["az_deg"].tolist() == [*live.triggers["az_deg"], 44]
    assert set(replayed.series["filled_active"]) == {99, 100}


def test_a_rigs_manifold_sets_the_time_of_switching(broker, processes, line_file, play):
    manifold = processes.dtp("manifold", line_file, "--broker", broker.url, "--switching-ms", 60)
    wait_until(lambda: "follows" in manifold.log.read_text())
    gain_db = play(options={"broker": broker.url, "rig_manifold": True}, **SWEEP).series["gain_db"]
    assert (gain_db[10:16] < 5).all() and gain_db.max() > 18


@pytest.mark.parametrize(
    "text",
    [
        "time_s,az_deg,el_deg\n0,-10,2\n1.5,20,4\n",
        "Track 7\nEl;Time (ms);Azimuth\n2;0;350\n4;1500,0;20\n",
        "0 -10 2\n1.5 20 4\n",
    ],
)
def test_tracks_from_files(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert read_track(tmp_path / "t.csv").at(0.75) == pytest.approx((5, 3))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"jamers": []}, "did you mean 'jammers'?"),
        ({"require": {"sinr_db": {"min": 0}}}, "unknown figure 'sinr_db'"),
        ({"jammers": [{"track": [[1, 0], [0, 5]]}]}, "jammers[0].track: time should rise"),
        ({"jammers": [{}]}, "give either az_deg or track"),
        ({"failures": [{"time_s": 0, "elements": [100]}]}, "no element 100"),
        ({"scans": [{"az_deg": [0, 1], "dwell_s": 1e-12}]}, "limit of 200,000 triggers"),
        ({"step_s": 1e-9}, "samples"),
    ],
)
def test_bad_scenarios(play, content, words):
    with pytest.raises(dtp.InputError) as refusal:
        play(**content)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('{"time": 2, "kind": "triger", "message": {}}', "line 2: the kind 'triger'"),
        ('{"time": 2, "kind": "trigger", "message": {}}', "line 2: scan: is required"),
        ('{"time": 2, "kind": "start", "message": {"version": 6}}', "newer format 6"),
    ],
)
def test_a_damaged_record_is_refused(tmp_path, line_table, line, words):
    start = '{"time": 1, "kind": "start", "message": {"version": 1}}'
    (tmp_path / "log.jsonl").write_text(f"{start}\n{line}\n")
    with pytest.raises(dtp.InputError, match=words):
        sim.simulate(sim.load_scenario(tmp_path / "log.jsonl"), line_table)


def test_a_dwell_that_never_gets_a_word_has_missed_its_deadline(line_table):
    scans = [{"az_deg": [-20, 20], "step_deg": 10, "dwell_s": 0.002}]
    content = {"duration_s": 0.04, "scans": scans, "programmer": {"lookup_ms": 5}}
    summary = sim.simulate(sim.load_scenario(content), line_table).summary
    assert summary["missed_deadlines"] == summary["superseded"] > 5
