"""Calibrating from several bearings, where the elements' patterns differ."""

import json
import subprocess

import numpy as np
import pytest

import dtp
from tests.chamber import Chamber, as_calibrated
from tests.rig import dtp_command, run_dtp
from tests.stand_ins import KIT, Board
from tests.unit import table_of, toml_of

LINE = {"array": {"shape": [40]}, "control": {"phase_bits": 6}}
FIVE = [-40.0, -20.0, 0.0, 20.0, 40.0]
OTHERS = np.linspace(-39, 39, 27)


@pytest.mark.slow
@pytest.mark.parametrize(("ripple_db", "ripple_deg"), [(0.3, 4), (1, 20), (1.5, 2)])
@pytest.mark.parametrize("count", [240, 60])
def test_the_errors_cover_bearings_that_were_not_seen(tmp_path, ripple_db, ripple_deg, count):
    chamber = Chamber(dtp.load_spec(LINE), ripple_db, ripple_deg, dead=[7], stuck=[30])
    found = chamber.calibrate(tmp_path, FIVE, count=count)
    stated = np.hypot(found.amplitude_error_db / 8.686, np.radians(found.phase_error_deg))
    true_db, true_deg = chamber.errors(found, OTHERS)
    assert 0.95 < stated / np.hypot(true_db / 8.686, np.radians(true_deg)) < 1.6
    assert (found.amplitude_error_db / 8.686 > np.radians(found.phase_error_deg)) == (
        ripple_deg == 2
    )
    assert set(found.failed) <= {7} and set(found.stuck_on) <= {30}
    if count == 240:  # few readings and a wide scatter can hide a broken element
        assert found.failed and found.stuck_on
    assert [each.az_deg for each in found.bearings] == FIVE


@pytest.mark.slow
def test_acceptable_notches_hold_between_the_bearings(tmp_path):
    sections = LINE | {"accept": {"psll_db": -8}, "table": {}}
    fractions = []
    for bearings in (FIVE, [0.0]):
        chamber = Chamber(dtp.load_spec(sections), 0.5, 8)
        found = chamber.calibrate(tmp_path, bearings)
        programmer = dtp.Programmer(table_of(tmp_path, as_calibrated(sections, found)))
        held = chamber.notches_held(programmer, 40, (-27, -22), 60)
        assert len(held) > 15
        fractions.append(np.mean(held))
    assert fractions[0] >= 0.9 > fractions[1]


def test_with_no_codes_on_a_plane_and_a_bearing_of_few_readings(tmp_path):
    chamber = Chamber(dtp.load_spec({"array": {"shape": [6, 5]}}), 0.3, 5)

    def is_kept(row):
        return float(row["beacon_el_deg"]) != 25 or int(row["probe"]) % 180 < 12

    found = chamber.calibrate(tmp_path, [0, 25, -25, 0, 0], [0, 0, 0, -25, 25], is_kept=is_kept)
    assert [each.readings for each in found.bearings] == [180] * 4 + [12]
    assert found.phase_error_deg == pytest.approx(
        chamber.errors(found, [12, -15], [18, -9])[1], rel=0.5
    )


def test_phase_states_are_learned_at_one_bearing_for_all(tmp_path):
    spec = dtp.load_spec(LINE | {"control": {"phase_bits": 3}})
    found = Chamber(spec, 0.3, 5).calibrate(tmp_path, [-20, 0, 20], states=True)
    left_deg = (found.phase_states.phase_deg - 45 * np.arange(8) + 180) % 360 - 180
    assert np.abs(left_deg).max() < 1 and 3 < found.phase_error_deg < 8


@pytest.mark.slow
@pytest.mark.parametrize(("count", "cause"), [(240, "at az 0°, el 0°"), (80, "no responses")])
def test_readings_of_other_probes_are_refused(tmp_path, count, cause):
    chamber = Chamber(dtp.load_spec(LINE), 0, 0)
    chamber.drive = lambda *word: np.exp(2j * np.pi * chamber.rng.random(40))
    with pytest.raises(dtp.CalibrationError, match=cause):
        chamber.calibrate(tmp_path, [0, 10, 20, 30], count=count)


def test_by_a_plan(tmp_path):
    (tmp_path / "s.toml").write_text(toml_of(LINE))
    chamber = Chamber(dtp.load_spec(LINE), 0.5, 25)

    def calibrated(*bearings):
        options = [word for az in bearings for word in ("--az", az, "--el", 0)]
        assert not run_dtp(
            "calibrate", "s.toml", "--plan", "p.csv", *options, cwd=tmp_path
        ).returncode
        chamber.read_plan(tmp_path / "p.csv", tmp_path / "r.csv")
        outputs = "--out", "c.csv", "--plot", "c.png", "--json"
        done = run_dtp(
            "calibrate", "s.toml", "--plan", "p.csv", "--readings", "r.csv", *outputs, cwd=tmp_path
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout), done.stderr

    several, said = calibrated(-30, 0, 30)
    assert (
        several["phase_error_deg"] > 20
        and len(several["bearings"]) == 3
        and "only near" not in said
    )
    one, said = calibrated(0)
    assert one["phase_error_deg"] < 1 and "hold only near that one" in said
    odd = run_dtp(
        "calibrate", "s.toml", "--plan", "p.csv", "--az", 0, "--az", 9, "--el", 1, cwd=tmp_path
    )
    assert odd.returncode == 2 and "in pairs" in odd.stderr


def test_on_hardware_it_pauses_for_the_positioner(tmp_path):
    (tmp_path / "kit.toml").write_text(toml_of(KIT))
    with Board(0) as board:
        rig = board.rig_file(tmp_path / "rig.toml")
        bearings = [word for az in (-20, 0, 25) for word in ("--az", az)]
        command = dtp_command(
            "calibrate", "kit.toml", "--hardware", rig, *bearings, "--out", "c.csv", "--json"
        )
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
            for line in process.stderr:
                if line.startswith("Put the beacon at az"):
                    board.az_deg = float(line.split()[5].rstrip("°,"))
                    print(file=process.stdin, flush=True)
            found = json.loads(process.stdout.read())
    assert found["readings"] == 3 * 48 and found["phase_error_deg"] < 3
