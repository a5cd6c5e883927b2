"""Scenarios that calibrate, track and look ahead."""

import numpy as np
import pytest

import dtp
import sim
from dtp.formats.feed.networks import read_network
from dtp.formats.specs.examples import SCENARIOS, examples
from tests.unit import table_of

SCAN = {"duration_s": 2, "step_s": 0.005, "scans": [{"az_deg": [-10, 10], "dwell_s": 0.005}]}
HIDDEN = {"jammers": [{"track": [[0, 25], [2, 29]], "jnr_db": 30, "reported": False}]}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    sections = {"accept": {"psll_db": -17}, "control": {"phase_bits": 6}}
    return table_of(tmp_path_factory.mktemp("t"), [80], **sections)


@pytest.mark.slow
def test_it_calibrates_and_then_tracks(table):
    flaws = {"beacon": {}, "manifold": {"phase_error_deg": 40, "stuck_off": [5]}}
    results = sim.simulate(sim.load_scenario(SCAN | HIDDEN | flaws), table)
    figures = results.summary
    assert figures["median_jamming_db"] < 1 and figures["missed_deadlines"] == 0
    assert figures["phase_only_mean_sinr_db"] > figures["filled_mean_sinr_db"] + 2
    assert figures["notches_held_percent"] is None and figures["readings"] == figures["triggers"]


@pytest.mark.slow
@pytest.mark.parametrize(("lookup_ms", "any_late"), [(0.3, False), (20, True)])
def test_looking_ahead_counts_late_words(table, lookup_ms, any_late):
    ahead = {"programmer": {"look_ahead_s": 0.04, "lookup_ms": lookup_ms}, "duration_s": 0.5}
    results = sim.simulate(sim.load_scenario(SCAN | ahead), table)
    assert (results.summary["late_words"] > 0) == any_late
    assert any_late or np.ptp(results.series["gain_db"]) < 1


def test_trim_comes_within_its_thinning_loss_of_phase_only_nulling(tmp_path):
    scenario = sim.load_scenario("trimmed-notch")
    figures = sim.simulate(scenario.model_copy(update={"step_s": 0.02})).summary
    lost_db = figures["gain_loss_db"] + figures["lag_loss_db"]
    assert figures["mean_sinr_db"] + lost_db > figures["phase_only_mean_sinr_db"] - 0.5


def test_a_scenario_gives_the_jamming_in_each_channel(tmp_path):
    content = {"duration_s": 0.1, "step_s": 0.05, "jammers": [{"az_deg": 30, "jnr_db": 30}]}
    table = table_of(tmp_path, [60], array={"monopulse": "az"}, accept={"notch_db": -30})
    series = sim.simulate(sim.load_scenario(content), table).series
    on = dtp.Programmer(table).answer({"scan": {"az_deg": 0}, "notches": [{"az_deg": [29, 31]}]}).on
    field = (on * np.repeat([-1, 1], 30)) @ np.exp(0.5j * np.pi * np.arange(60))
    expected_db = 10 * np.log10(1 + 1000 * abs(field) ** 2 / on.sum())
    assert series["az_difference_jamming_db"][0] == pytest.approx(expected_db, abs=0.05)


def test_the_manifold_obeys_the_switch_mask(tmp_path):
    table = table_of(tmp_path, [16], control={"switches": [2]})
    programmer, manifold = dtp.Programmer(table), sim.Manifold(table.spec.antenna)
    programmer.set_failed([8])
    word = programmer.answer({"scan": {"az_deg": 0}})
    assert word.on[9] and manifold.measure(word).active == word.on.sum() + 1


def test_going_ahead_adds_no_toggles_and_lag_is_no_cost_of_thinning(table):
    def summary(dwell_s, **programmer):
        scans = [{"az_deg": [-5, 5], "dwell_s": dwell_s}]
        content = {"duration_s": 0.2, "scans": scans, "programmer": programmer}
        return sim.simulate(sim.load_scenario(content), table).summary

    live, ahead, lagging = (
        summary(0.01),
        summary(0.01, look_ahead_s=0.02),
        summary(0.002, lookup_ms=1),
    )
    assert ahead["toggles_per_s"] == live["toggles_per_s"] and ahead["lag_loss_db"] < 0.1
    assert lagging["gain_loss_db"] == pytest.approx(ahead["gain_loss_db"], abs=0.05)
    assert lagging["lag_loss_db"] > 1


@pytest.mark.slow
def test_the_demo_beats_the_taper_in_a_world_that_is_not_its_own(tmp_path):
    """The world's coupling is 10% stronger than the solver's and turned by 6°, and its switches
    are not quite open. The clock is virtual, so that the machine's speed plays no part."""
    scenario = sim.load_scenario("radar-loop")
    s = read_network(examples(SCENARIOS)["radar-loop"].with_name("dipoles64.ts")).s[0]
    rows = np.where(np.eye(64), s, s * 1.1 * np.exp(0.1j)).view(float)
    lines = (" ".join(map(str, row)) for row in rows.reshape(-1, 8))
    (tmp_path / "real.s64p").write_text("# Hz S RI R 50\n3e9 " + "\n".join(lines))
    real = {
        "coupling": str(tmp_path / "real.s64p"),
        "off_reflection": {"magnitude": 0.9, "phase_deg": -8},
    }
    world = scenario.replace(manifold=scenario.manifold.replace(**real))
    figures = sim.simulate(world).summary
    assert figures["p5_over_taylor_db"] >= 3 and figures["missed_deadlines"] == 0
    assert figures["acceptable_percent"] == 100
    assert figures["gain_phase_mean_sinr_db"] > figures["mean_sinr_db"]
