"""Gain codes, and shifters and attenuators as measured, each confirmed by a direct sum."""

import json
import zlib

import numpy as np
import pytest
from scipy.io import loadmat

import dtp
from lookup_tables import export_table
from tests.reference import unit
from tests.rig import run_dtp
from tests.unit import Unit, table_of, toml_of

CODES = {"phase_bits": 7, "phase_trim_deg": 45, "gain_bits": 6, "gain_step_db": 0.5}
PLENTY = 10**6


def notched(az_deg, edges, depth_db):
    return {"scan": {"az_deg": az_deg}, "notches": [{"az_deg": edges, "depth_db": depth_db}]}


def write_states(path, values, codes=None):
    codes = range(len(values)) if codes is None else codes
    rows = np.column_stack([codes, 20 * np.log10(np.abs(values)), np.angle(values, deg=True)])
    np.savetxt(path, rows, "%.6g", ",", header="code,gain_db,phase_deg", comments="")


def uneven(count, gain_db, phase_deg, seed=0):
    errors = np.random.default_rng(seed).normal(0, [[gain_db], [phase_deg]], (2, count))
    turns = np.arange(count) / count + errors[1] / 360
    return 10 ** (errors[0] / 20) * np.exp(2j * np.pi * turns)


@pytest.fixture(scope="module")
def kit(tmp_path_factory):
    sections = {"thinning": {"objective": "gain"}, "accept": {"psll_db": -15}, "control": CODES}
    return table_of(tmp_path_factory.mktemp("kit"), [8], **sections)


@pytest.mark.parametrize(
    ("shape", "psll_db", "edges", "depth_db"),
    [([8], -15, (44, 50), -35), ([20], -22, (-50, -46), -45), ([12, 12], -25, (40, 44), -55)],
)
def test_a_word_with_gain_codes_gives_what_it_says(tmp_path, shape, psll_db, edges, depth_db):
    sections = {"thinning": {"objective": "gain"}, "accept": {"psll_db": psll_db}}
    table = table_of(tmp_path, shape, control=CODES, **sections)
    word = dtp.Programmer(table).answer(notched(-7, edges, depth_db), evaluations=PLENTY)
    built = Unit(table.spec)
    assert word.acceptable and word.version == 4
    assert built.level_db(word, edges) == pytest.approx(word.notch_db[0], abs=0.05)
    assert word.crc32 == zlib.crc32(bytes.fromhex(word.mask + word.phases + word.gains))
    weights = built.weights(word)
    beam, size = abs(built.waves(-7) @ weights) ** 2, len(weights)
    lost_db = 10 * np.log10([size * np.vdot(weights, weights).real / beam, size**2 / beam])
    assert (word.gain_loss_db, word.eirp_loss_db) == pytest.approx(lost_db, abs=0.02)
    assert word.gain_loss_db < 1.5


def test_gain_codes_need_no_phase_codes_and_active_still_thins(tmp_path):
    sections = {"thinning": {"active": 36}, "accept": {"psll_db": -20}}
    table = table_of(tmp_path, [40], control={"gain_bits": 6}, **sections)
    word = dtp.Programmer(table).answer(notched(5, (30, 33), -42), evaluations=PLENTY)
    assert word.acceptable and word.on.sum() == 36 and word.phases is None
    assert Unit(table.spec).level_db(word, (30, 33)) <= -42


def test_codes_are_chosen_by_what_they_really_give(tmp_path):
    """The shifter's codes are out of order, and the attenuator turns the phase."""
    shifter = np.random.default_rng(1).permutation(uneven(64, 0.6, 4))
    attenuator = 10 ** (-0.45 * np.arange(32) / 20) * np.exp(0.012j * np.arange(32))
    write_states(tmp_path / "p.csv", shifter)
    write_states(tmp_path / "a.csv", attenuator)
    table_of(
        tmp_path,
        [32],
        control={"phase_bits": 6, "phase_trim_deg": 35, "gain_bits": 5},
        hardware={"phase_states": "p.csv", "gain_states": "a.csv"},
        accept={"psll_db": -20},
    )
    table = dtp.load_table(tmp_path / "t.dtp")
    built = Unit(table.spec)
    built.phase_states, built.gain_states = shifter, attenuator
    dwells = [notched(az_deg, (40, 43), -45) for az_deg in (-20, 3, 11)]
    for word in dtp.Programmer(table, deadline_ms=5000).schedule(dwells):
        assert word.acceptable and word.gain_loss_db < 2.5
        assert built.level_db(word, (40, 43)) == pytest.approx(word.notch_db[0], abs=0.05)


def test_a_shifter_that_does_not_span_the_circle(tmp_path):
    shifter = np.exp(1j * np.radians(np.linspace(0, 280, 32)))
    write_states(tmp_path / "p.csv", shifter)
    table = table_of(tmp_path, [48], control={"phase_bits": 5}, hardware={"phase_states": "p.csv"})
    word = dtp.Programmer(table).answer(notched(17, (-30, -28), -32), evaluations=PLENTY)
    built = Unit(table.spec)
    built.phase_states = shifter
    assert word.acceptable and built.level_db(word, (-30, -28)) <= -32


def test_the_manuals_formula_for_a_steering_code(tmp_path):
    table = table_of(tmp_path, [7, 4], control={"phase_bits": 5})
    word = dtp.Programmer(table).answer({"scan": {"az_deg": 23, "el_deg": -9}})
    iy, ix = np.divmod(np.arange(28), 7)
    places = 0.5 * np.column_stack([ix - (7 - 1) / 2, iy - (4 - 1) / 2])
    codes = np.round(-(2**5) * places @ unit(23, -9)[:2]) % 2**5
    assert (word.phase_codes == codes)[word.on].all()


@pytest.mark.slow
def test_the_objective_gain_gives_up_only_what_the_limits_need():
    def design(objective, **accept):
        sections = {"thinning": {"objective": objective}, "accept": {"psll_db": -12} | accept}
        return dtp.thin(dtp.load_spec({"array": {"shape": [8, 4]}} | sections), evaluations=10**5)

    assert design("psll").on.sum() < 32
    filled = design("gain", psll_db=-11)
    assert filled.on.all() and filled.figures()["eirp_loss_db"] == pytest.approx(0, abs=1e-6)
    fewest = design("fewest", max_gain_loss_db=1.5)
    assert fewest.acceptable and fewest.on.sum() == np.ceil(32 / 10**0.15)


def test_every_export_has_the_gains(kit, tmp_path):
    for suffix in ("json", "csv", "mat", "h", "mem"):
        export_table(kit, tmp_path / f"e.{suffix}")
    gains = json.loads((tmp_path / "e.json").read_text())["entries"][0]["gains"]
    codes = list(bytes.fromhex(gains))
    assert any(codes) and loadmat(tmp_path / "e.mat")["gains"][0].tolist() == codes
    assert gains in (tmp_path / "e.csv").read_text()
    assert gains in (tmp_path / "e_gains.mem").read_text()
    assert "gains" in (tmp_path / "e.h").read_text()
    export_table(table_of(tmp_path, [8]), tmp_path / "e.mem")
    assert [each.name for each in tmp_path.glob("e_*.mem")] == ["e_valid.mem"]


def test_weights_keep_their_limits_once_rounded_and_measure_agrees(tmp_path):
    sections = {
        "array": {"shape": [24]},
        "control": {"phase_bits": 6, "gain_bits": 6},
        "accept": {"psll_db": -22},
        "demand": notched(10, [40, 43], -42),
    }
    (tmp_path / "s.toml").write_text(toml_of(sections))
    made = json.loads(
        run_dtp("weights", "s.toml", "--out", "w.json", "--json", cwd=tmp_path).stdout
    )
    judged = json.loads(run_dtp("measure", "s.toml", "w.json", "--json", cwd=tmp_path).stdout)
    assert made["acceptable"] and judged["notch_db"] == pytest.approx(made["notch_db"], abs=0.01)
    steps = -40 * np.log10(np.abs(dtp.synthesise(dtp.load_spec(sections)).values))
    assert steps == pytest.approx(steps.round(), abs=1e-3)


def test_weights_for_a_second_beam():
    mask = {"az_deg": [29.9, 30.1], "lower_db": -1}
    sections = {"thinning": {"masks": [mask]}, "weights": {"vary": "amplitude-phase"}}
    spec = dtp.load_spec({"array": {"shape": [24]}} | sections)
    weights = dtp.synthesise(spec)
    fields = np.abs(Unit(spec).waves(np.array([0, 30])) @ weights.values)
    assert weights.verdict.acceptable and 20 * np.log10(fields[1] / fields[0]) >= -1


def test_eight_elements_track_near_mvdr(kit):
    built, programmer, losses_db = Unit(kit.spec, 0.1, 0.6), dtp.Programmer(kit), []
    for k in range(300):
        trigger = {"scan": {"az_deg": k % 11 - 5}, "time_s": k / 200, "track": {}}
        word, bearing = programmer.answer(trigger, evaluations=PLENTY), 41 + k / 100
        programmer.reading(word, built.read(word, bearing))
        target, weights = built.waves(word.scan.az_deg), built.weights(word)
        best = 8 - abs(np.vdot(built.waves(bearing), target)) ** 2 / (8 + 1e-3)
        ours = abs(target @ weights) ** 2 / np.vdot(weights, weights).real
        losses_db.append(10 * np.log10(best / ours) + built.loss_db(word, bearing))
    assert np.median(losses_db[150:]) < 2


def test_adapting_on_eight_switches_does_as_well_as_a_reported_notch(tmp_path):
    table = table_of(tmp_path, [8], control={"phase_bits": 7, "phase_trim_deg": 45})
    built = Unit(table.spec)
    told = dtp.Programmer(table).answer(notched(0, (32.9, 33.1), -35), evaluations=PLENTY)
    found = dtp.Programmer(table).adapt({"scan": {"az_deg": 0}}, lambda w: built.read(w, 33))
    assert built.loss_db(found, 33) < built.loss_db(told, 33) + 3


@pytest.mark.parametrize("is_asked", [True, False])
def test_errors_by_code_are_learned_or_are_owned_up_to(tmp_path, is_asked):
    table = table_of(tmp_path, [48], control={"phase_bits": 5})
    built = Unit(table.spec, 1, 30)
    built.phase_states = uneven(32, 0.6, 4)
    trigger = {"scan": {"az_deg": 0}, "calibrate": {"states": is_asked}}
    found = dtp.Programmer(table).calibrate(trigger, lambda word: built.read(word, 0))
    if is_asked:
        states = found.phase_states
        learned = 10 ** (np.array(states.gain_db) / 20) * np.exp(1j * np.radians(states.phase_deg))
        ratios = learned / built.phase_states
        assert np.abs(ratios / ratios.mean() - 1).std() < 0.015 and found.phase_error_deg < 2
    else:
        stated = np.hypot(found.amplitude_error_db / 8.686, np.radians(found.phase_error_deg))
        true = np.std(built.phase_states / uneven(32, 0, 0))
        assert stated > 0.9 * true and "code" in found.remark


def test_with_no_trim_a_phase_code_only_makes_up_for_its_attenuator(tmp_path):
    turns_deg = 4.0 * np.arange(16)
    states = 10 ** (-0.5 * np.arange(16) / 20) * np.exp(1j * np.radians(turns_deg))
    write_states(tmp_path / "a.csv", states)
    table = table_of(
        tmp_path,
        [40],
        accept={"psll_db": -15},
        control={"phase_bits": 6, "gain_bits": 4},
        hardware={"gain_states": "a.csv"},
    )
    programmer = dtp.Programmer(table)
    for low_deg in range(30, 55, 4):
        trigger = notched(0, (low_deg, low_deg + 1.5), -50) | {"deadline_ms": 60_000}
        word = programmer.answer(trigger, evaluations=PLENTY)
        assert word.acceptable and word.gain_codes.any()
        # At boresight every steering code is 0.
        assert (word.phase_codes == np.rint(-turns_deg[word.gain_codes] * 64 / 360) % 64).all()
