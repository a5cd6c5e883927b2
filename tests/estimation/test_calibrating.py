import csv
import json
import zlib

import numpy as np
import pytest

import dtp
from tests.reference import unit
from tests.rig import run_dtp
from tests.unit import Unit, table_of

BITS = {"phase_bits": 6}
AT_5 = {"scan": {"az_deg": 5}}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return table_of(tmp_path_factory.mktemp("t"), [48], control=BITS, array={"frequency_hz": 3e9})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "control", "phase_deg", "stuck"),
    [([60], {}, 10, []), ([60], BITS, 1000, [20, 41]), ([8, 6], BITS, 20, [])],
)
def test_it_finds_responses_and_broken_elements(tmp_path, shape, control, phase_deg, stuck):
    table = table_of(tmp_path, shape, control=control)
    built, programmer = Unit(table.spec, 1, phase_deg, [3, 30], stuck), dtp.Programmer(table)
    found = programmer.calibrate(AT_5, lambda word: built.read(word, 5) - 93)
    left = built.left(found.gain_db, found.phase_deg)
    assert (list(found.failed), list(found.stuck_on)) == ([3, 30], stuck)
    assert left[0] < 0.2 and left[1] < 1.3
    assert (found.amplitude_error_db, found.phase_error_deg) == pytest.approx(left, rel=0.4)
    word = programmer.answer({"scan": {"az_deg": 0}, "notches": [{"az_deg": [40, 41]}]})
    assert not word.on[[3, 30]].any() and word.on[stuck].all()
    assert built.level_db(word, (40, 41)) < word.notch_db[0] + 3

    found.save(tmp_path / "cal.csv")
    saved = dtp.load_spec(
        {"array": {"shape": shape}, "hardware": {"calibration": "cal.csv"}}, tmp_path
    )
    assert np.abs(saved.antenna.feed.hardware.calibration[5]) == pytest.approx(
        10 ** (found.gain_db[5] / 20), 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_four_readings_an_element_do_not_hide_stuck_ones(tmp_path, seed):
    table = table_of(tmp_path, [100], control=BITS)
    stuck = [14 + seed, 75 + 7 * seed]
    built = Unit(table.spec, 2, 1000, [20, 86, 94], stuck)
    trigger = AT_5 | {"calibrate": {"readings": 400}}
    found = dtp.Programmer(table).calibrate(trigger, lambda word: built.read(word, 5))
    assert (found.failed, found.stuck_on) == ([20, 86, 94], stuck)
    assert built.left(found.gain_db, found.phase_deg)[0] < 1.5 * found.amplitude_error_db < 0.4


def test_a_near_beacon(table):
    built, wavelength_m = Unit(table.spec, 1, 10), 299792458 / 3e9
    rays = 4 / wavelength_m * unit(5) - (built.positions - built.positions.mean(axis=0))
    distances = np.linalg.norm(rays, axis=1)
    wave = np.exp(-2j * np.pi * distances) * distances.mean() / distances

    def read(word):
        weights = built.weights(word)
        return 10 * np.log10(np.sum(np.abs(weights) ** 2) + 1000 * abs(wave @ weights) ** 2)

    found = dtp.Programmer(table).calibrate(AT_5 | {"calibrate": {"range_m": 4}}, read)
    assert max(built.left(found.gain_db, found.phase_deg)) < 0.3


@pytest.mark.parametrize(
    "spoil",
    [
        lambda power_db, k: power_db + 2 * k / 288,
        lambda power_db, k: power_db + (15 if k % 20 == 7 else 0),
        lambda power_db, k: None if k % 10 == 3 else power_db,
    ],
    ids=["drift", "outliers", "lost"],
)
def test_what_it_survives(table, spoil):
    built, count = Unit(table.spec, 1, 10), iter(range(10_000))
    found = dtp.Programmer(table).calibrate(AT_5, lambda w: spoil(built.read(w, 5), next(count)))
    left = built.left(found.gain_db, found.phase_deg)
    assert left[0] < 0.22 and left[1] < 1.5


@pytest.mark.parametrize(
    ("read", "readings", "cause"),
    [
        (lambda built, word: built.read(word), None, "no beacon"),
        (lambda built, word: min(built.read(word, 5), 43), None, "saturated"),
        (lambda built, word: built.read(word, 5), 60, "too few"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(table, read, readings, cause):
    built, programmer = Unit(table.spec, 1, 10), dtp.Programmer(table)
    before = programmer.answer(AT_5)
    with pytest.raises(dtp.CalibrationError, match=cause):
        programmer.calibrate(AT_5 | {"calibrate": {"readings": readings}}, lambda w: read(built, w))
    assert programmer.dcc.latest.final and programmer.answer(AT_5).phases == before.phases


def test_a_chamber_with_no_broker(tmp_path):
    (tmp_path / "s.toml").write_text("[array]\nshape = [24]\n[control]\nphase_bits = 6\n")
    built = Unit(dtp.load_spec(tmp_path / "s.toml"), 1, 40, [7])
    assert (
        run_dtp("calibrate", "s.toml", "--az", 5, "--plan", "p.csv", cwd=tmp_path).returncode == 0
    )
    lines = ["Chamber 2", "Probe;Power (dBm)"]
    for row in csv.DictReader((tmp_path / "p.csv").read_text().splitlines()):
        parts = {name: row[name].removeprefix("0x") for name in ("mask", "phases")}
        crc32 = zlib.crc32(bytes.fromhex("".join(parts.values())))
        word = dtp.ControlWord(
            boot="", seq=0, elements=24, phase_bits=6, crc32=crc32, **parts, **AT_5
        )
        lines.append(f"{row['probe']};{built.read(word, 5) - 90:.2f}".replace(".", ","))
    (tmp_path / "r.csv").write_text("\n".join(lines))
    options = "--az 5 --readings r.csv --out cal.csv --plot cal.png --json"
    figures = json.loads(run_dtp("calibrate", "s.toml", *options.split(), cwd=tmp_path).stdout)
    saved = np.genfromtxt(tmp_path / "cal.csv", delimiter=",", names=True)
    assert figures["failed"] == [7] and built.left(saved["gain_db"], saved["phase_deg"])[1] < 1.5
    assert (tmp_path / "cal.png").exists()
