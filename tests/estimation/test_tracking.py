import numpy as np
import pytest

import dtp
from tests.unit import Unit, table_of

SECTIONS = {"thinning": {"active": [65, 85]}, "accept": {"psll_db": -17}}
DWELL_S = 0.005


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return table_of(tmp_path_factory.mktemp("t"), [100], **SECTIONS)


def play(
    table, jammers, dwells=450, scans=range(-10, 11, 2), deliver=None, programmer=None, **more
):
    """The words, and the loss with each. `jammers(time_s)` gives the bearings that radiate."""
    programmer, built = programmer or dtp.Programmer(table), Unit(table.spec, 0.1, 0.6)
    words, losses_db = [], []
    for k in range(dwells):
        trigger = {"scan": {"az_deg": scans[k % len(scans)]}, "time_s": k * DWELL_S, "track": {}}
        words.append(word := programmer.answer(trigger | more, evaluations=10**6))
        bearings = jammers(k * DWELL_S)
        losses_db.append(built.loss_db(word, *bearings))
        for each in (deliver or (lambda k, *reading: [reading]))(
            k, word, built.read(word, *bearings)
        ):
            programmer.reading(*each)
    assert all(word.acceptable and word.final for word in words)
    return words, np.array(losses_db)


def moving(time_s):
    return [25 + 3 * time_s]


@pytest.mark.slow
def test_it_follows_a_jammer_and_keeps_the_demands_own_notch(table):
    words, losses_db = play(table, moving, notches=[{"az_deg": [-50, -49], "depth_db": -30}])
    (found,) = words[-1].jammers
    assert np.median(losses_db[200:]) < 1 and np.percentile(losses_db[200:], 95) < 4
    assert found.az_deg == pytest.approx(moving(449 * DWELL_S)[0], abs=4 * found.az_error_deg)
    assert found.jnr_db == pytest.approx(30, abs=3) and found.az_deg_per_s == pytest.approx(
        3, abs=0.5
    )
    assert Unit(table.spec).level_db(words[-1], (-50, -49)) <= -30
    stated = np.array([word.interference_db for word in words], float)
    assert np.isnan(stated[0]) and np.nanpercentile(losses_db - stated, 99) < 6


def test_a_staring_beam(table):
    assert np.median(play(table, moving, scans=[3])[1][200:]) < 1


def test_a_reported_failure_is_not_taken_for_a_new_jammer(table):
    programmer, built = dtp.Programmer(table), Unit(table.spec, 0.1, 0.6)
    broken = Unit(table.spec, 0.1, 0.6, [38, 55])
    for k in range(310):
        if k == 305:
            programmer.set_failed([38, 55])
        trigger = {"scan": {"az_deg": k % 11}, "time_s": k * DWELL_S, "track": {}}
        word = programmer.answer(trigger, evaluations=10**6)
        programmer.reading(word, (built if k < 300 else broken).read(word, *moving(k * DWELL_S)))
    assert len(word.jammers) == 1 and word.interference_db < 3


@pytest.mark.slow
def test_readings_that_are_late_lost_wild_and_in_another_unit(table):
    held = []

    def deliver(k, word, power_db):
        held.extend([(word, power_db - 95 + 20 * (k % 23 == 5))] * (k % 7 != 0))
        return [held.pop() for _ in held[:]] if k % 3 == 0 else []

    assert np.median(play(table, moving, 600, deliver=deliver)[1][300:]) < 1.5


@pytest.mark.slow
def test_it_coasts_through_silence_and_drops_a_jammer_that_is_gone(table):
    words, losses_db = play(table, lambda t: moving(t) * (t < 2 and int(t / 0.1) % 2 == 0), 900)
    assert np.percentile(losses_db[200:400], 90) < 4
    assert words[395].jammers and words[-1].jammers == ()


def test_with_no_jammer_it_toggles_nothing_extra(table):
    tracked = play(table, lambda _: [], 60)[0]
    plain = dtp.Programmer(table)
    assert [w.mask for w in tracked] == [plain.answer({"scan": w.scan}).mask for w in tracked]
    assert tracked[-1].interference_db == 0


@pytest.mark.slow
def test_a_jump_withholds_the_all_clear_until_the_jammer_is_found_again(table):
    words, losses_db = play(table, lambda t: [25 if t < 1 else -40], 500)
    assert all(word.interference_db is None for word in words[204:210])
    assert np.median(losses_db[400:]) < 1


@pytest.mark.slow
def test_a_plane_with_tiles_codes_and_a_failed_element(tmp_path):
    control = {"switches": [2, 1], "phase_bits": 6}
    table = table_of(tmp_path, [16, 16], accept={"psll_db": -15}, control=control)
    programmer = dtp.Programmer(table)
    programmer.set_failed([100])
    words, losses_db = play(table, lambda t: [(30 + 4 * t, 12)], 400, programmer=programmer)
    assert np.median(losses_db[200:]) < 2 and not any(word.on[100] for word in words)
    assert words[-1].jammers[0].el_deg == pytest.approx(12, abs=1)


def test_a_schedule_is_nulled_for_its_own_times(table):
    programmer = dtp.Programmer(table)
    play(table, moving, 300, programmer=programmer)
    dwells = [{"scan": {"az_deg": k}, "time_s": 1.5 + k * DWELL_S, "track": {}} for k in range(9)]
    built = Unit(table.spec, 0.1, 0.6)
    assert np.median([built.loss_db(w, *moving(w.time_s)) for w in programmer.schedule(dwells)]) < 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dBFS", "whole array", "lag", "pause"])
def test_adapting_gives_no_false_all_clear(table, kind):
    built, readings = Unit(table.spec, 0.5, 5), []

    def read(word):
        is_silent = kind == "pause" and len(readings) % 8 > 3
        readings.append(built.read(word, *[31] * (not is_silent)) - 70 * (kind == "dBFS"))
        return readings[-2 if kind == "lag" and len(readings) > 1 else -1]

    adapt = {"noise_db": 19} if kind == "whole array" else {}
    word = dtp.Programmer(table).adapt({"scan": {"az_deg": 4}, "adapt": adapt}, read)
    if word.interference_db is None:
        assert word.reason and kind != "dBFS"
    else:
        assert built.loss_db(word, 31) < word.interference_db + 3


def test_a_fault_after_adapting_keeps_the_null(table):
    built, programmer = Unit(table.spec, 0.5, 5), dtp.Programmer(table)
    word = programmer.adapt({"scan": {"az_deg": 4}}, lambda word: built.read(word, 31))
    built.dead = [int(np.flatnonzero(word.on)[30])]
    assert built.loss_db(programmer.set_failed(built.dead), 31) < 4
