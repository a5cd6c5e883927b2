"""Keep-outs and the DC supply, from a spec to a word, an export and a scenario."""

import csv
import json

import numpy as np
import pytest

import dtp
import sim
from dtp.base.work_budget import WorkBudget
from dtp.programmer.control.actions import Job, Publish
from dtp.programmer.control.controller import Controller
from lookup_tables import export_table, plot_coverage, table_info, verify_table
from tests.rig import run_dtp
from tests.unit import Unit, table_of

SITE = {"az_deg": [30, 33], "depth_db": -33}
GROUPS = [{"name": "chip", "tile": [4], "awake_w": 1}, {"name": "rail", "tile": [16], "max_on": 14}]
POWER = {"element_w": 0.25, "groups": GROUPS}
STEPS = 300_000


def watts(on):
    return 0.25 * on.sum() + on.reshape(-1, 4).any(axis=1).sum()


def fullest_rail(on):
    return on.reshape(-1, 16).sum(axis=1).max()


def line(**sections):
    return dtp.load_spec({"array": {"shape": [64]}} | sections)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return table_of(
        tmp_path_factory.mktemp("sites"),
        [64],
        thinning={"active": [40, 56]},
        accept={"psll_db": -14, "notch_db": -28, "keep_out": [SITE]},
        power=POWER,
        table={"scan_az_deg": {"start": 1, "stop": 41, "step": 10}},
    )


def test_entries_keep_the_site_and_the_one_that_points_at_it_is_blanked(table, tmp_path):
    assert table.blanked.tolist() == [False, False, False, True, False]
    assert not table.on(3).any() and table.select({"scan": {"az_deg": 31}}) is None
    assert verify_table(table) == [] and len(plot_coverage(table).axes) == 2
    sets = np.array([table.on(k) for k in (0, 1, 2, 4)])
    info = table_info(table)
    assert info["blanked"] == 1 and info["element_duty"] == sets.mean(axis=0).tolist()
    assert info["dc_power_w"]["max"] == max(map(watts, sets)) and info["filled_power_w"] == 32
    assert list(info["fullest_group"].values()) == [4, max(map(fullest_rail, sets))]
    for suffix in ("csv", "json", "mat", "h", "mem", "v"):
        export_table(table, tmp_path / f"t.{suffix}")
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines()))
    assert [row["blanked"] for row in rows] == list("00010")
    assert [float(row["dc_power_w"]) for row in rows] == [watts(table.on(k)) for k in range(5)]


def test_no_word_lights_the_site_even_with_no_time_to_search(table):
    programmer, unit = dtp.Programmer(table), Unit(table.spec)
    words = [
        programmer.answer(
            {"scan": {"az_deg": az}, "notches": [{"az_deg": [-50, -48]}]}, evaluations=n
        )
        for az in np.arange(-20, 45, 3.3)
        for n in (1, STEPS)
    ]
    beams = [word for word in words if not word.blanked]
    assert max(unit.level_db(word, SITE["az_deg"]) for word in beams) < -32.95
    assert all(not word.on.any() and word.reason for word in words if word.blanked)
    assert sum(word.acceptable for word in words[1::2]) >= 16
    assert all(fullest_rail(word.on) <= 14 and word.dc_power_w == watts(word.on) for word in words)


def test_a_site_comes_before_a_notch_that_cannot_be_met(table):
    notch = {"az_deg": [-60, -20], "depth_db": -60}
    demand = {"scan": {"az_deg": 6}, "notches": [notch]}
    word = dtp.Programmer(table).answer(demand, evaluations=STEPS)
    assert not word.acceptable and not word.blanked
    assert Unit(table.spec).level_db(word, SITE["az_deg"]) < -32.95


def test_no_interim_word_lights_the_site_and_a_fault_gets_a_word_at_once(table):
    controller, unit, now = Controller(table), Unit(table.spec), 0.0

    def words_of(actions):
        """Each job takes so long that an interim word falls due."""
        nonlocal now
        words = []
        while actions:
            action = actions.pop(0)
            if isinstance(action, Job):
                now += 0.01
                actions += controller.wake(now)
                outcome = action.outcome(WorkBudget(evaluations=STEPS))
                actions += controller.finished(action, outcome, now)
            elif isinstance(action, Publish) and isinstance(action.message, dtp.ControlWord):
                words.append(action.message)
        return words

    for az in (3, 14, -9, 7):
        words = words_of(controller.trigger(dtp.Trigger(scan={"az_deg": az}), now))
        assert all(unit.level_db(word, SITE["az_deg"]) < -32.95 for word in words)
    unit.dead = np.flatnonzero(words[-1].on)[[10, 11, 12]].tolist()
    assert unit.level_db(words[-1], SITE["az_deg"]) > -33
    *interim, final = words_of(controller.faults(unit.dead, (), now))
    assert [word.blanked for word in interim] == [True]
    assert unit.level_db(final, SITE["az_deg"]) < -32.95


def test_adapting_keeps_the_site_and_the_supply(table):
    programmer, unit = dtp.Programmer(table), Unit(table.spec)
    words = []

    def read(word):
        words.append(word)
        return unit.read(word, (-35.0, 0.0))

    demand = {
        "scan": {"az_deg": 1},
        "max_power_w": 28.5,
        "adapt": {"readings": 30},
        "deadline_ms": 60_000,
    }
    final = programmer.adapt(demand, read, evaluations=STEPS)
    assert len(words) > 5 and unit.loss_db(final, (-35.0, 0.0)) < 6
    for word in words:
        assert unit.level_db(word, SITE["az_deg"]) < -32.95
        assert fullest_rail(word.on) <= 14 and watts(word.on) <= 28.5


@pytest.mark.parametrize("count", [32, 56])
def test_a_limit_on_eirp_holds_whatever_the_count(count):
    array = {"shape": [64], "element_gain_dbi": 0, "element_power_dbm": 10}
    site = {"az_deg": [30, 33], "max_eirp_dbm": 14}
    spec = line(array=array, thinning={"active": count}, accept={"keep_out": [site]})
    design = dtp.thin(spec, evaluations=STEPS)
    field = np.abs(Unit(spec).waves(np.linspace(30, 33, 300)) @ design.on).max()
    assert design.acceptable and 10 + 20 * np.log10(field) < 14.05


def test_a_design_and_weights_that_point_at_the_site_are_blanked(tmp_path):
    spec = line(accept={"keep_out": [SITE]}, demand={"scan": {"az_deg": 31}})
    design = dtp.thin(spec, evaluations=1000)
    design.save(tmp_path / "d.json")
    saved = json.loads((tmp_path / "d.json").read_text())
    assert saved["blanked"] and saved["version"] == 5 and not any(saved["on"])
    assert saved["reason"].startswith("impossible") and dtp.plot_design(design)
    assert not dtp.synthesise(spec).values.any()


@pytest.mark.parametrize("symmetry", ["none", "mirror"])
def test_the_power_objective_puts_chips_to_sleep(symmetry):
    def thinned(objective):
        thinning = {"active": 44, "objective": objective, "symmetry": symmetry}
        spec = line(thinning=thinning, accept={"psll_db": -13}, power=POWER)
        return dtp.thin(spec, evaluations=3 * STEPS)

    frugal, plain = thinned("power"), thinned("psll")
    assert frugal.acceptable and fullest_rail(frugal.on) <= 14 and frugal.on.sum() == 44
    assert frugal.figures()["dc_power_w"] == watts(frugal.on) <= 23 < watts(plain.on)


def test_a_trigger_sheds_watts_and_a_cap_that_no_count_meets_is_impossible(table):
    programmer = dtp.Programmer(table)

    def answer(most_w):
        demand = {"scan": {"az_deg": 1}, "max_power_w": most_w, "psll_db": -10}
        return programmer.answer(demand, evaluations=STEPS)

    assert answer(24).acceptable and watts(answer(24).on) <= 24
    word = answer(19.9)  # 40 elements need 10 W, and their 10 chips 10 W
    assert word.impossible and "at most 39 elements" in word.reason and watts(word.on) <= 19.9


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"thinning": {"objective": "power"}}, r"needs a \[power\] section"),
        ({"accept": {"max_power_w": 5}}, r"needs a \[power\] section"),
        ({"accept": {"keep_out": [{"az_deg": [3, 4], "max_eirp_dbm": 1}]}}, "element_gain_dbi"),
        ({"power": {"groups": [{"awake_w": 1}]}}, "either tile or file"),
        ({"power": {"groups": [GROUPS[0], GROUPS[0]]}}, "a name of its own"),
        ({"hardware": {"failed": [64]}}, "hardware.failed"),
    ],
)
def test_a_spec_that_cannot_be_judged_is_refused(sections, said):
    with pytest.raises(dtp.InputError, match=said):
        line(**sections)


def test_a_schedule_weights_the_duty_by_time(table, tmp_path):
    path = tmp_path / "t.dtp"
    table_of(tmp_path, table.spec)
    (tmp_path / "d.csv").write_text("time_s,az_deg\n0,1\n3,31\n4,11\n")
    options = ["--out", "w.json", "--plot", "duty.png", "--json"]
    figures = json.loads(run_dtp("schedule", path, "d.csv", *options, cwd=tmp_path).stdout)
    words = json.loads((tmp_path / "w.json").read_text())["words"]
    mean_w = np.average([word["dc_power_w"] for word in words], weights=[3, 1, 2])
    assert figures["blanked"] == 1 and figures["dc_power_w"]["mean"] == pytest.approx(mean_w)
    assert (tmp_path / "duty.png").exists()
    assert "rail" in run_dtp("table", "info", path).stdout


def test_a_scenario_says_whether_the_world_lit_the_site(table, tmp_path, page):
    def played(**more):
        scans = [{"az_deg": [1, 41], "step_deg": 10, "dwell_s": 0.1}]
        content = {"duration_s": 0.5, "scans": scans, "require": {"sites_lit": {"max": 0}}}
        return sim.simulate(sim.load_scenario(content | more), table=table)

    sound = played()
    mean_w = np.mean([watts(table.on(k)) for k in range(5)])
    assert sound.passed and sound.summary["blanked_percent"] == pytest.approx(20, abs=1)
    assert sound.summary["energy_j"] == pytest.approx(0.5 * mean_w, rel=0.01)
    assert sound.summary["filled_energy_j"] == 16
    assert played(manifold={"phase_error_deg": 20}).summary["sites_lit"] == 1
    sound.save(tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    assert "keep-out" in page.inner_text("#pattern-key") and page.is_visible("#duty")
    assert not page.errors


@pytest.mark.slow
def test_the_trade_solves_each_scan_as_a_table_does(tmp_path):
    steps = {"start": -50, "stop": 50, "step": 50}
    sections = {"thinning": {"active": 60}, "power": {"element_w": 0.5}}
    built = table_of(tmp_path, [12, 8], table={"scan_az_deg": steps}, **sections)
    [row] = dtp.trade(built.spec, [60], seconds=3, bound=False).rows
    assert abs(row["psll_db"] - built.column("psll_db").max()) < 2.5 and row["dc_power_w"] == 30
