import json
import logging
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import dtp
from dtp.formats.specs.examples import examples
from dtp.model.lookup import SINE_BITS, fixed_angle, offsets
from dtp.search.methods import Auto
from lookup_tables import build_table, export_table, plot_coverage, table_info, verify_table
from tests.firmware import (
    as_dict,
    from_c,
    from_python,
    from_verilog,
    needs_cc,
    needs_icarus,
    random_demands,
)
from tests.mixes import Mix
from tests.reference import Reference, unit
from tests.rig import run_dtp


def steps(start, stop, step, **more):
    return {"start": start, "stop": stop, "step": step} | more


def covering(features, folder, any_scan=False, **sections):
    table = {
        "scan_az_deg": steps(-10, 23, 11),
        "cover": {"az_deg": [-58, 41], "width_deg": 2, "clear_lobes": 4},
        "any_scan": any_scan,
    }
    if {"plane", "scattered", "turned"} & set(features.split()):
        table["scan_el_deg"] = steps(-4, 6, 10)
        table["cover"] = {
            "az_deg": [-55, -15],
            "el_deg": [-5, 20],
            "width_deg": 3,
            "clear_lobes": 3,
        }
    return Mix(features, folder, table=table | sections.pop("table", {}), **sections)


def strays(demands, seed=0):
    """Moved out of the envelope, or onto its edge, in every way that a float can be."""
    rng = np.random.default_rng(seed)
    moved = demands + rng.normal(0, 1, demands.shape) * rng.choice(
        [0, 1e-4, 1, 30], (len(demands), 1)
    )
    moved = np.where(demands == 0, 0, moved).clip(-90, 90)
    moved[:, 2] = rng.random(len(demands)) > 0.1
    moved[:, 3:] = np.sort(moved[:, 3:].reshape(-1, 2, 2)).reshape(-1, 4)
    return moved


@pytest.fixture(scope="module")
def line_cover(shared_table):
    spec = dtp.load_spec("line100-cover")
    return dtp.load_table(shared_table("line100-cover.dtp", spec, algorithm=Auto(generations=8)))


@pytest.mark.slow
@needs_cc
@needs_icarus
@pytest.mark.parametrize(
    ("features", "any_scan"),
    [
        ("wide calibration leakage", True),
        ("plane cosine band", True),
        ("pattern band errors monopulse gains", True),
        ("scattered broken", True),
        ("turned phases cosine", False),
        ("bent embedded reflecting phases delays band", False),
        ("trim own_phase_states gain_states switches", False),
        ("trim mirror gain_objective", False),
    ],
)
def test_python_c_and_verilog_give_one_answer_and_a_direct_sum_confirms_it(
    features, any_scan, tmp_path
):
    mix = covering(features, tmp_path, any_scan)
    table = mix.table()
    lobes = mix.spec.antenna.geometry.nominal_lobes(mix.positions)
    inside = random_demands(mix.spec, 300, lobes=lobes)
    demands = np.vstack([inside, strays(inside)])
    answers = from_python(table, demands)
    assert answers == from_c(table, demands, tmp_path)
    assert answers[::6] == from_verilog(table, demands[::6], tmp_path)

    info = table_info(table)
    answered = np.mean([answer is not None for answer in answers[:300]])
    assert answered == 1 if not info["holes"] else abs(100 * answered - info["covered_percent"]) < 6
    assert answered > 0.85 and verify_table(table) == []
    given = [(a, row) for a, row in zip(answers, demands, strict=True) if a and row[2]]
    for answer, row in given[::10]:
        setting = answer.scan, answer.mask, answer.phases, answer.gains
        assert mix.notch_db(row[3:], *setting) <= -26
        assert not np.array(answer.mask)[mix.failed].any()
    for answer, _ in given[:: 400 if mix.is_plane else 60]:
        assert mix.psll_db(answer.scan, answer.mask, answer.phases, answer.gains) <= -12


@needs_cc
def test_the_lines_example_answers_its_whole_envelope_with_few_sets(line_cover, tmp_path):
    info = table_info(line_cover)
    assert (info["covered_percent"], info["holes"]) == (100, 0)
    assert info["sets"] < 60 and info["firmware_bytes"] < 4000
    demands = random_demands(line_cover.spec, 3000)
    # Notches that touch the clearance, at scans on the range's ends.
    for az_deg in (-45, -0.3, 45):
        edge_deg = np.degrees(np.arcsin(np.sin(np.radians(az_deg)) + np.array([0.1, -0.1])))
        rows = [[edge_deg[0], edge_deg[0] + 2], [edge_deg[1] - 2, edge_deg[1]], [58, 60], [60, 60]]
        demands = np.vstack([demands, [[az_deg, 0, 1, *row, 0, 0] for row in rows]])
    answers = from_c(line_cover, demands, tmp_path, "-O2")
    assert None not in answers
    positions = line_cover.spec.antenna.positions
    for answer, row in list(zip(answers, demands, strict=True))[-200:]:
        assert Reference(positions, answer.mask, answer.scan).sector_db(row[3:5]) <= -35


@needs_cc
@pytest.mark.parametrize("flags", [("-O2", "-ffast-math"), ("-fsanitize=undefined,address",)])
def test_c_refuses_what_is_no_angle(line_cover, tmp_path, flags):
    good = [10, 0, 1, 40, 41, 0, 0]
    bad = [np.nan, -np.nan, np.inf, -np.inf, 90.001, -1e30, 256, 410]
    demands = [[*good[:k], value, *good[k + 1 :]] for k in (0, 1, 3, 4, 5, 6) for value in bad]
    demands += [[10, 0, 1, 41, 40, 0, 0], [10, 0, 1, -90, 90, -90, 90], [-90, 90, 0, 0, 0, 0, 0]]
    *refused, last = from_c(line_cover, np.array([*demands, good]), tmp_path, *flags)
    assert last and not any(refused)


def test_integer_offsets_are_within_the_error_that_the_proofs_allow():
    from dtp.model.envelope import LOOKUP_ERROR

    rng, worst = np.random.default_rng(0), 0
    for az, el, *edges in rng.uniform(-90, 90, (3000, 6)):
        edges = [*sorted(edges[:2]), *sorted(edges[2:])]
        u, v, _ = unit(edges[:2], np.array([[*edges[2:], np.clip(0, *edges[2:])]]).T).T
        true = np.array([u.min(), u.max(), v.min(), v.max()]) - unit(az, el)[:2].repeat(2)
        found = offsets(fixed_angle(az), fixed_angle(el), tuple(map(fixed_angle, edges)))
        worst = max(worst, np.abs(np.array(found) / 2**SINE_BITS - true).max())
    assert 1e-6 < worst < LOOKUP_ERROR


def test_select_gives_nothing_that_was_not_proved(line_cover):
    scan, notch = {"az_deg": 12.3}, {"az_deg": [40, 42]}
    choice = line_cover.select(dtp.Demand(scan=scan, notches=[notch]))
    assert choice.scan.az_deg == 12.3 and choice.phase_codes is None
    assert dtp.measure(line_cover.spec, choice.on, {"scan": scan, "notches": [notch]}).acceptable
    assert line_cover.select({"id": 1, "scan": scan, "notches": [notch | {"depth_db": -30}]})
    for more in (
        {"notches": [notch | {"depth_db": -36}]},
        {"notches": [notch, notch]},
        {"notches": [{"az_deg": [40, 42.1]}]},
        {"notches": [{"az_deg": [59, 61]}]},
        {"notches": [{"az_deg": [15, 16]}]},
        {"notches": [notch | {"el_deg": [0, 1]}]},
        {"scan": {"az_deg": 45.1}},
        {"psll_db": -19},
        {"max_gain_loss_db": 3},
        {"active": 70},
    ):
        assert line_cover.select({"scan": scan} | more) is None, more
    with pytest.raises(dtp.InputError, match="unknown key 'notch'"):
        line_cover.select({"scan": scan, "notch": notch})


@needs_cc
@needs_icarus
def test_a_table_with_no_cover_selects_an_acceptable_entry_that_holds_the_notch(
    line_table, tmp_path
):
    rng = np.random.default_rng(0)
    lows = rng.uniform(-64, 62, 300)
    demands = np.array(
        [
            [az, 0, 1, x, x + 1.5, 0, 0]
            for az, x in zip(rng.uniform(-50, 50, 300), lows, strict=True)
        ]
    )
    demands[::10, 2] = 0
    answers = from_python(line_table, demands)
    assert answers == from_c(line_table, demands, tmp_path)
    assert answers[:60] == from_verilog(line_table, demands[:60], tmp_path)
    entries = [entry for entry in line_table if entry.acceptable]
    for answer, (az, _, has_notch, low, high, *_) in zip(answers, demands, strict=True):
        serving = [
            tuple(line_table.on(e.number))
            for e in entries
            if abs(e.scan_az_deg - az) <= 2.5
            and (e.notch_az_low_deg <= low and high <= e.notch_az_high_deg if e.notch_db else 0)
            + (e.notch_db is None) * 2
            == 2 - has_notch
        ]
        assert answer.mask in serving if serving else answer is None


@pytest.mark.slow
def test_a_grating_lobe_is_a_hole_and_is_shown(tmp_path, caplog):
    grid = {"scan_az_deg": steps(0, 30, 30), "cover": {"az_deg": [-70, -40], "width_deg": 2}}
    content = {
        "array": {"shape": [40], "spacing": 0.75},
        "accept": {"notch_db": -25},
        "table": grid,
    }
    table = build_table(dtp.load_spec(content), tmp_path / "t.dtp", algorithm=Auto(generations=1))
    on_the_lobe = {"scan": {"az_deg": 30}, "notches": [{"az_deg": [-57, -56]}]}
    assert table.select(on_the_lobe) is None
    assert table.select(on_the_lobe | {"scan": {"az_deg": 0}})
    info = table_info(table)
    assert info["holes"] and 70 < info["covered_percent"] < 95
    with caplog.at_level(logging.WARNING):
        export_table(table, tmp_path / "t.json")
    assert "has holes" in caplog.text
    document = json.loads((tmp_path / "t.json").read_text())
    assert document["version"] == 5
    assert {
        tuple(each["scans"]) for each in document["cover"]["patches"] if "mask" not in each
    } == {(1,)}
    assert "with holes" in plot_coverage(table).get_suptitle()


@pytest.mark.parametrize(
    ("features", "cause"),
    [
        ("phases", "phase codes round differently"),
        ("reflecting", "coupling"),
        ("bent", "heights"),
        ("embedded", "pattern of its own"),
        ("band delays", "across the band"),
    ],
)
def test_any_scan_is_refused_where_it_cannot_be_proved(features, cause, tmp_path):
    with pytest.raises(dtp.InputError, match=f"table.any_scan: .*{cause}"):
        covering(features, tmp_path, any_scan=True)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"notch_az_deg": steps(0, 5, 1, width=1)}, "takes the place of notch_az_deg"),
        ({"cover": None, "any_scan": True}, "any_scan needs cover"),
        ({"cover": {"az_deg": [0, 5], "width_deg": 1, "clear_lobes": 30}}, "no notch within"),
        ({"scan_az_deg": steps(-50, 50, 0.0002)}, "the limit is 2,000,000 in all"),
        ({"scan_az_deg": steps(0, 85, 5), "any_scan": True}, "reach the horizon"),
    ],
)
def test_a_cover_that_cannot_be_built_is_refused(table, words, tmp_path):
    with pytest.raises(dtp.InputError, match=words):
        covering("", tmp_path, table=table).table()


@pytest.mark.parametrize("any_scan", [False, True])
def test_workers_and_a_resumed_build_give_the_same_table(any_scan, tmp_path):
    mix = covering("cosine", tmp_path, any_scan)
    seen = []

    def stop_in_the_cover(done, total):
        seen.append(done)
        if done == total - 3 and seen.count(done) == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mix.table("a.dtp", on_progress=stop_in_the_cover)
    resumed = mix.table("a.dtp", on_progress=stop_in_the_cover)
    assert len(seen) - len(set(seen)) == 1
    assert resumed.checksum == mix.table("b.dtp", workers=2).checksum


@pytest.mark.slow
def test_a_published_method_finds_the_sets_that_a_cover_grows_from(tmp_path):
    table = covering("", tmp_path, any_scan=True).table(algorithm="ift")
    assert table.algorithm == "ift" and table_info(table)["covered_percent"] == 100


def test_verify_names_a_patch_that_does_not_hold(tmp_path):
    covering("phases", tmp_path).table()
    with closing(sqlite3.connect(tmp_path / "t.dtp")) as database, database:
        database.execute("UPDATE patches SET mask = x'ffffffffffc0' WHERE job = 0")
    done = run_dtp("table", "verify", tmp_path / "t.dtp")
    assert done.returncode == 1 and "patch 0 of the cover: is not proved for" in done.stdout


def test_the_programmer_gives_the_covers_set_and_searches_where_it_has_none(tmp_path):
    table = covering("phases cosine", tmp_path).table()
    programmer = dtp.Programmer(table)
    demands = [as_dict(row) for row in random_demands(table.spec, 40)]
    for words in (map(programmer.answer, demands), programmer.schedule(demands)):
        for demand, word in zip(demands, words, strict=True):
            choice = table.select(demand)
            assert word.source == "table" and word.acceptable
            assert (word.on == choice.on).all() and (word.phase_codes == choice.phase_codes).all()
    beyond = {"scan": {"az_deg": 1}, "notches": [{"az_deg": [50, 56], "depth_db": -38}]}
    word = programmer.answer(beyond, evaluations=10**6)
    assert word.source == "optimised" and word.acceptable
    failed = np.flatnonzero(table.select(demands[0]).on)[[10, 15]]
    programmer.set_failed(failed)
    word = programmer.answer(demands[0], evaluations=10**6)
    assert word.acceptable and not word.on[failed].any()


@needs_cc
def test_the_example_is_served_over_mqtt_and_asked_from_c(processes, mosquitto, watch, tmp_path):
    assert {"line100-cover", "panel-cover"} <= set(examples())
    assert dtp.load_spec("panel-cover").table.cover.width_deg == 4
    path = tmp_path / "t.dtp"
    assert run_dtp("table", "build", "line100-cover", "--out", path, "--seconds", 2).returncode == 0
    processes.dtp("serve", path, "--broker", mosquitto.url)
    rig, table = watch(mosquitto.port), dtp.load_table(path)
    demands = random_demands(table.spec, 20)
    rig.wait("status", state="online")
    for k, answer in enumerate(from_c(table, demands, tmp_path)):
        word = rig.ask(as_dict(demands[k]) | {"id": k, "deadline_ms": 20_000})
        assert word["acceptable"]
        if answer:
            assert (word["source"], word["mask"]) == (
                "table",
                np.packbits(answer.mask).tobytes().hex(),
            )


@pytest.mark.skipif(not shutil.which("yosys"), reason="Yosys is not installed")
@needs_icarus
def test_what_yosys_synthesises_gives_the_same_answers(tmp_path):
    table = covering("phases", tmp_path).table()
    demands = random_demands(table.spec, 8)
    expected = from_python(table, demands)
    assert from_verilog(table, demands, tmp_path, synthesised=True) == expected and all(expected)
