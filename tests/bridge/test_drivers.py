"""The vendors' libraries against stand-ins, from a calibration to tracking over a broker."""

import json
import sys
import time
from importlib.util import find_spec

import numpy as np
import pytest

import dtp
from dtp.bridge.devices import HardwareError
from dtp.bridge.rig_file import load_rig
from lookup_tables import build_table
from tests.rig import run_dtp, wait_until
from tests.stand_ins import KIT, NOISE_DBFS, WIRING, Board, Meter
from tests.unit import toml_of

try:
    import iio  # noqa: F401
except (ImportError, OSError, AttributeError, TypeError):
    pytest.skip("libiio is not installed", allow_module_level=True)


@pytest.fixture(scope="module")
def kit_file(shared_table):
    return shared_table("kit.dtp", dtp.load_spec(KIT), workers=1)


@pytest.fixture
def board():
    with Board() as served:
        yield served


def calibrated(folder, board, name, *more, **rig):
    (folder / "kit.toml").write_text(toml_of(KIT))
    board.rig_file(folder / "rig.toml", **rig)
    done = run_dtp(
        *("calibrate", "kit.toml", "--hardware", "rig.toml", "--az", board.az_deg),
        *("--out", name, "--json", *more),
        cwd=folder,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def left_by(path, board):
    rows = np.genfromtxt(path, delimiter=",", names=True)
    ratios = (
        board.responses / 10 ** (rows["gain_db"] / 20) / np.exp(1j * np.radians(rows["phase_deg"]))
    )
    ratios /= ratios.mean()
    return np.std(20 * np.log10(np.abs(ratios))), np.std(np.angle(ratios, deg=True))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("receiver", ["pluto", "scpi"])
def test_one_command_calibrates_a_board_with_any_phases(tmp_path, seed, receiver):
    with Board(seed) as board, Meter(board.level_db) as meter:
        board.az_deg = 12.0
        section = meter.section() if receiver == "scpi" else None
        assert calibrated(tmp_path, board, "cal.csv", receiver=section)["readings"] == 48
    gain_db, phase_deg = left_by(tmp_path / "cal.csv", board)
    assert gain_db < 0.2 and phase_deg < 1.5
    assert not board.excited().weights(1.0).any(), "a probe is left on the hardware"
    for device, *channel, name, value in board.written:
        assert device != "dac" and ("OUTPUT" not in channel or not device.startswith("BEAM"))
        assert value == "0" or not name.startswith(("tx", "tr", "bias_enable"))
        assert device != "gpio" or channel == ["OUTPUT", "voltage0"], "only VCTRL_1 is set"


@pytest.mark.slow
@pytest.mark.parametrize("beacon_hz", [10.004e9, 10.3671e9, 10.698e9])
def test_a_board_that_has_just_booted_finds_its_beacon(
    kit_file, board, tmp_path, caplog, beacon_hz
):
    table, board.beacon_hz, board.power_db = dtp.load_table(kit_file), beacon_hz, 15
    beamformer, receiver, _ = load_rig(board.rig_file(tmp_path / "rig.toml"), table.spec)
    assert np.isnan(receiver.read())
    beamformer.apply(dtp.Programmer(table).answer({"scan": {"az_deg": 0}}))
    assert beamformer.tuned_hz == pytest.approx(beacon_hz, abs=1e4)
    assert receiver.read() == pytest.approx(board.level_db() + NOISE_DBFS, abs=0.3)
    assert f"set array.frequency_hz = {beacon_hz / 1e9:.4f}e9" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("given", "tuned_hz"), [("", 10.5e9), ("beacon_hz = 10.2e9", 10.2e9)])
def test_with_no_beacon_it_tunes_as_it_is_told(kit_file, board, tmp_path, given, tuned_hz):
    table, board.power_db = dtp.load_table(kit_file), -100
    beamformer = load_rig(board.rig_file(tmp_path / "rig.toml", more=given), table.spec).beamformer
    beamformer.apply(dtp.Programmer(table).answer({"scan": {"az_deg": 0}}))
    assert float(board.values["pll", "OUTPUT", "altvoltage0", "frequency"]) * 4 == tuned_hz + 2199e6


def test_a_beacon_that_clips_gives_advice_and_no_calibration(board, tmp_path):
    board.power_db = 55
    (tmp_path / "kit.toml").write_text(toml_of(KIT))
    rig = board.rig_file(tmp_path / "rig.toml")
    done = run_dtp("calibrate", "kit.toml", "--hardware", rig, "--out", "cal.csv", cwd=tmp_path)
    assert done.returncode == 1 and "lower receiver.gain_db" in done.stderr
    assert not (tmp_path / "cal.csv").exists() and not board.excited().weights(1.0).any()


@pytest.mark.slow
def test_the_attenuators_law_is_measured_and_its_notches_hold(tmp_path):
    with Board(law=lambda gain: 10 ** ((gain - 127) * 0.125 / 20)) as board:
        board.power_db = 38  # all eight elements together would clip
        calibrated(tmp_path, board, "cal.csv", "--gain-states", "gains.csv")
        rows = np.genfromtxt(tmp_path / "gains.csv", delimiter=",", names=True)
        rx_gains = np.rint(127 * 10 ** (-0.025 * rows["code"]))
        assert len(rows) == 64 and np.allclose(rows["gain_db"], (rx_gains - 127) / 8, atol=0.05)
        files = {
            "calibration": str(tmp_path / "cal.csv"),
            "gain_states": str(tmp_path / "gains.csv"),
        }
        spec = dtp.load_spec(KIT | {"hardware": files, "table": {}, "accept": {"psll_db": -20}})
        programmer = dtp.Programmer(build_table(spec, tmp_path / "t.dtp", workers=1))
        notch = {"az_deg": [38, 44], "depth_db": -36}
        word = programmer.answer({"scan": {"az_deg": 0}, "notches": [notch], "deadline_ms": 9000})
        load_rig(tmp_path / "rig.toml", spec).beamformer.apply(word)
        fields = [abs(board.wave(az) @ board.excited().weights(1.0)) for az in (0, *range(38, 45))]
    assert word.acceptable and 20 * np.log10(max(fields[1:]) / fields[0]) < -34


def test_a_jammer_is_tracked_through_the_bridge(
    kit_file, board, broker, processes, watch, tmp_path
):
    rig = watch(broker.port)
    processes.dtp("serve", kit_file, "--broker", broker.url)
    hardware = board.rig_file(tmp_path / "rig.toml")
    processes.dtp("bridge", kit_file, "--broker", broker.url, "--hardware", hardware)
    rig.wait("status", state="online")
    rig.wait("bridge", state="online")
    assert rig.ask({"id": "c", "scan": {"az_deg": 0}, "calibrate": {}, "deadline_ms": 60_000})[
        "final"
    ]
    losses_db = []
    for number in range(200):
        board.az_deg = 38 + number / 100
        scan_deg = 5 * (number % 5) - 10
        trigger = {"id": number, "scan": {"az_deg": scan_deg}, "time_s": number / 200}
        word = rig.ask(trigger | {"track": {"noise_db": NOISE_DBFS}, "deadline_ms": 5000})
        rig.wait("reading", seq=word["seq"])
        losses_db.append(board.loss_to_mvdr_db(scan_deg))
    assert losses_db[0] > 8 and np.median(losses_db[100:]) < 2


@pytest.mark.slow
def test_a_word_that_was_not_wholly_applied_is_not_latched(kit_file, board, tmp_path):
    table = dtp.load_table(kit_file)
    beamformer, *_ = load_rig(board.rig_file(tmp_path / "rig.toml"), table.spec)
    programmer = dtp.Programmer(table)
    beamformer.apply(programmer.answer({"scan": {"az_deg": -10}}))
    before = board.excited().weights(1.0)
    word = programmer.answer({"scan": {"az_deg": 10}})
    board.writes_until_it_hangs_up = 5
    with pytest.raises(HardwareError, match="ip:127"):
        beamformer.apply(word)
    assert np.array_equal(board.excited().weights(1.0), before)
    beamformer.apply(word)
    codes = np.angle(board.excited().weights(1.0) / board.responses) * 64 / np.pi
    assert np.array_equal(np.rint(codes) % 128, word.phase_codes)


def late():
    time.sleep(0.7)
    return b"-1\n"


@pytest.mark.parametrize("mishap", [late, lambda: None, lambda: b"9.91E37\n", lambda: b"OVLD\n"])
def test_a_meter_that_fails_loses_one_reading_and_is_connected_again(
    kit_file, board, tmp_path, mishap
):
    with Meter(lambda: -40.0) as meter:
        path = board.rig_file(tmp_path / "rig.toml", meter.section(timeout_ms=500))
        receiver = load_rig(path, dtp.load_table(kit_file).spec).receiver
        meter.mishaps.append(mishap)
        with pytest.raises(HardwareError):
            receiver.read()

        def answer():
            try:
                return receiver.read()
            except HardwareError:  # on a busy machine it may time out again
                return None

        assert wait_until(answer) == -40
        assert meter.commands.count("UNIT:POW DBM") == meter.connections >= 2


SWAPPED = {"BEAM0": (6, 7, 4, 5), "BEAM1": (3, 2, 0, 1)}
REVERSED = {label: tuple(7 - k for k in chip) for label, chip in WIRING.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrong", "advice", "order"),
    [
        ({}, "are right", None),
        ({"phase_sign": -1}, "change phase_sign", None),
        ({"wiring": REVERSED}, "another order", [7, 6, 5, 4, 3, 2, 1, 0]),
        ({"wiring": SWAPPED}, "another order", [0, 1, 3, 2, 4, 5, 6, 7]),
    ],
)
def test_the_wiring_check_says_what_to_change(tmp_path, wrong, advice, order):
    places = []
    with Board(3, **wrong) as board:
        for name, az_deg, range_m in (("a.csv", 0.0, 3.0), ("b.csv", 10.0, 0.3)):
            board.az_deg, board.range_wavelengths = az_deg, range_m * 10.5e9 / 299_792_458
            calibrated(tmp_path, board, name, "--range-m", range_m)
            places += ["--az", az_deg, "--range-m", range_m]
    done = run_dtp("wiring", "kit.toml", "a.csv", "b.csv", *places, "--json", cwd=tmp_path)
    found = json.loads(done.stdout)
    assert advice in found["advice"] and found.get("order") == order
    assert done.returncode == bool(wrong)
    assert ("phase_sign" in found["advice"]) == ("phase_sign" in wrong)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[beamformer]\ndriver = "adar1000"\nboard = "cn0566"', "uri"),
        ('[beamformer]\ndriver = "adar1000"\nuri = "ip:127.0.0.1"', "board or channels"),
        (
            '[beamformer]\ndriver = "adar1000"\nuri = "ip:127.0.0.1"\nchannels.A = [0, 1, 2, 2]',
            "each of the array's elements once",
        ),
    ],
)
def test_a_rig_file_is_checked_before_anything_is_connected(tmp_path, text, message):
    (tmp_path / "rig.toml").write_text(text)
    with pytest.raises(dtp.InputError, match=message):
        load_rig(tmp_path / "rig.toml", dtp.load_spec(KIT))


def test_a_missing_library_says_what_to_install(board, tmp_path, monkeypatch):
    assert find_spec("adi")
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(dtp.InputError, match=r"dtp\[hardware\].*libiio"):
        load_rig(board.rig_file(tmp_path / "rig.toml"), dtp.load_spec(KIT))
