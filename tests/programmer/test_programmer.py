"""The DTLU, the DCC and the manifold, called directly."""

import json
import zlib
from itertools import pairwise

import numpy as np
import pytest

import dtp
from lookup_tables import build_table
from sim import Imperfections, Manifold
from tests.reference import Reference, of_word

EFFORT = {"evaluations": 500_000}


def usual_triggers(count, width_deg=2.0, seed=0):
    rng = np.random.default_rng(seed)
    pairs = [(a, b) for a, b in rng.uniform((-45, -58), (45, 58), (4 * count, 2)) if abs(a - b) > 8]
    return [
        {
            "id": k,
            "scan": {"az_deg": az},
            "notches": [{"az_deg": [at - width_deg / 2, at + width_deg / 2]}],
        }
        for k, (az, at) in enumerate(pairs[:count])
    ]


def answer_and_confirm(programmer, table, triggers):
    """Every word's figures, and each claim of acceptance, hold under direct summation."""
    words = [json.loads(programmer.answer(trigger, **EFFORT).to_json()) for trigger in triggers]
    for word, trigger in zip(words, triggers, strict=True):
        reference = of_word(word, table.spec.antenna.positions)
        psll_db, notch_db = (
            reference.psll_db(),
            reference.sector_db(trigger["notches"][0]["az_deg"]),
        )
        assert (psll_db, notch_db) == pytest.approx(
            (word["psll_db"], word["notch_db"][0]), abs=0.05
        )
        assert not word["acceptable"] or (psll_db <= -18 and notch_db <= -35)
    return words


@pytest.mark.slow
def test_triggers_between_grid_points_come_from_the_table(line_table):
    words = answer_and_confirm(dtp.Programmer(line_table), line_table, usual_triggers(100))
    assert sum(word["acceptable"] for word in words) >= 98
    assert sum(word["source"] == "table" for word in words) >= 90
    assert [word["seq"] for word in words] == list(range(1, 101))
    for before, word in pairwise(words):
        assert word["toggles"] == (int(before["mask"], 16) ^ int(word["mask"], 16)).bit_count()
        assert word["crc32"] == zlib.crc32(bytes.fromhex(word["mask"]))


def test_the_set_in_force_stays_while_it_is_acceptable(line_table):
    programmer = dtp.Programmer(line_table)
    programmer.answer({"scan": {"az_deg": 10}, "notches": [{"az_deg": [30, 33]}]})
    assert (
        programmer.answer({"scan": {"az_deg": 10}, "notches": [{"az_deg": [31, 32]}]}).toggles == 0
    )


def test_solved_sets_are_cached_and_the_cache_is_bounded(line_table, monkeypatch):
    monkeypatch.setattr("dtp.programmer.words.index.CACHE_SETS", 2)
    programmer = dtp.Programmer(line_table)

    def source(az_deg):
        notch = {"az_deg": [az_deg, az_deg + 2], "depth_db": -43}
        return programmer.answer({"scan": {"az_deg": 0}, "notches": [notch]}, **EFFORT).source

    sources = [source(az_deg) for az_deg in (20, 35, 20, 50, 20)]
    assert sources == ["optimised", "optimised", "cache", "optimised", "optimised"]


def test_failed_elements_stay_off_until_restored(line_table):
    programmer, failed = dtp.Programmer(line_table), [3, 31, 48, 49, 77]
    first = programmer.answer(usual_triggers(1)[0])
    again = programmer.set_failed(failed, **EFFORT)
    assert (again.id, again.scan, again.acceptable) == (None, first.scan, True)
    words = answer_and_confirm(programmer, line_table, usual_triggers(40, seed=1))
    assert (
        not any(dtp.ControlWord(**word).on[failed].any() for word in words)
        and not again.on[failed].any()
    )
    assert sum(word["acceptable"] for word in words) >= 36
    programmer.set_failed([])
    assert any(programmer.answer(t).on[48] for t in usual_triggers(10, seed=2))


@pytest.mark.parametrize(
    ("failures", "words"), [(40, "only 60 elements work"), (100, "every element")]
)
def test_too_many_failures_are_said_plainly(line_table, failures, words):
    programmer = dtp.Programmer(line_table)
    programmer.set_failed(range(failures))
    word = programmer.answer(usual_triggers(1)[0])
    assert words in word.reason and not word.on[:failures].any()


@pytest.mark.slow
def test_quantised_phases_are_searched_and_judged(tmp_path):
    document = {
        "array": {"shape": [100]},
        "accept": {"psll_db": -18},
        "control": {"phase_bits": 4},
        "table": {},
    }
    table = build_table(dtp.load_spec(document), tmp_path / "t.dtp")
    words = answer_and_confirm(dtp.Programmer(table), table, usual_triggers(40))
    assert sum(word["acceptable"] for word in words) >= 36
    for word in words:
        reference, az_deg = of_word(word, table.spec.antenna.positions), word["scan"]["az_deg"]
        assert reference.sector_db((az_deg - 1, az_deg + 1)) < 0.05
        assert word["crc32"] == zlib.crc32(bytes.fromhex(word["mask"] + word["phases"]))


def test_impossible_demands_need_no_search(tmp_path):
    document = {"array": {"shape": [32], "spacing": 0.7}, "accept": {"psll_db": -15}, "table": {}}
    programmer = dtp.Programmer(build_table(dtp.load_spec(document), tmp_path / "t.dtp"))
    for trigger, cause in (
        ({"scan": {"az_deg": 45}}, "grating lobe"),
        ({"scan": {"az_deg": 5}, "notches": [{"az_deg": [4, 8]}]}, "notch 0 lies on the beam"),
    ):
        word = programmer.answer(trigger)
        assert not word.acceptable and cause in word.reason and programmer.evaluations == 0


def test_notches_on_a_plane(tmp_path):
    document = {
        "array": {"shape": [20, 16]},
        "accept": {"psll_db": -19, "notch_db": -38},
        "table": {},
    }
    table = build_table(dtp.load_spec(document), tmp_path / "t.dtp")
    notches = [
        {"az_deg": [30, 34], "el_deg": [-12, -8]},
        {"az_deg": [-40, -36], "el_deg": [20, 24]},
    ]
    word = dtp.Programmer(table).answer(
        {"scan": {"az_deg": 8, "el_deg": 11}, "notches": notches}, **EFFORT
    )
    reference = Reference(table.spec.antenna.positions, word.on, (8, 11))
    assert word.acceptable and word.source == "optimised"
    assert [reference.sector_db(**notch) for notch in notches] == pytest.approx(
        word.notch_db, abs=0.02
    )


def test_the_manifold_rejects_bad_words_and_keeps_its_state(line_table):
    programmer, manifold = dtp.Programmer(line_table), Manifold(line_table.spec.antenna)
    old, good, new = (programmer.answer(trigger) for trigger in usual_triggers(3))
    manifold.accept(good)
    for word, cause in (
        (new.model_copy(update={"crc32": new.crc32 ^ 1}), "bad CRC"),
        (new.model_copy(update={"mask": new.mask[:-2]}), "wrong length"),
        (old, "old sequence"),
    ):
        with pytest.raises(dtp.InputError, match=cause):
            manifold.accept(word)
    assert (manifold.word, manifold.rejected) == (good, 3)
    manifold.accept(dtp.Programmer(line_table).answer(usual_triggers(1)[0]))
    with pytest.raises(dtp.InputError, match="old sequence"):
        manifold.accept(new)


def test_the_manifolds_imperfections(line_table):
    antenna, word = line_table.spec.antenna, dtp.Programmer(line_table).answer(usual_triggers(1)[0])
    ideal = Manifold(antenna).measure(word)
    assert (ideal.psll_db, *ideal.notch_db) == pytest.approx(
        (word.psll_db, *word.notch_db), abs=0.002
    )

    def weights(seed=0, **given):
        return Manifold(antenna, Imperfections(**given), seed).pattern(
            word
        ).weights / antenna.steering(word.scan)

    off, on = int(np.argmin(word.on)), int(np.argmax(word.on))
    assert weights(leakage_db=-20)[off] == pytest.approx(0.1)
    assert weights(stuck_on=[off], stuck_off=[on])[[off, on]] == pytest.approx([1, 0])
    noisy = weights(amplitude_error_db=1, phase_error_deg=10)[word.on]
    assert (np.std(20 * np.log10(abs(noisy))), np.std(np.angle(noisy, deg=True))) == pytest.approx(
        (1, 10), rel=0.25
    )
    assert (weights(phase_error_deg=5) == weights(phase_error_deg=5)).all()
    assert (weights(1, phase_error_deg=5) != weights(phase_error_deg=5)).any()
