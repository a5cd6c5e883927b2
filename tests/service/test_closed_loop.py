"""Calibrations and readings, between real processes."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sim
from tests.rig import BrokerProcess, needs_mosquitto, run_dtp, trigger, wait_until

pytestmark = needs_mosquitto


@pytest.fixture
def served(processes, line_file, watch, tmp_path):
    broker = BrokerProcess("mosquitto", processes).start()
    rig = watch(broker.port)
    processes.dtp("serve", line_file, "--broker", broker.url, "--record", tmp_path / "log.jsonl")
    rig.wait("status", state="online")
    return broker, rig


def test_a_manifold_that_measures_itself_gets_the_notch_and_the_record_replays(
    served, processes, line_file, tmp_path
):
    broker, rig = served
    before = rig.ask(trigger("a"))
    errors = "--amplitude-error-db", 1, "--phase-error-deg", 8
    processes.dtp("manifold", line_file, "--broker", broker.url, *errors, "--calibrate")
    again = rig.wait("control", id=None, final=True)
    assert again["mask"] != before["mask"] or again["notch_db"] != before["notch_db"]
    word = rig.ask(trigger("b", -10))
    applied = rig.wait("manifold", seq=word["seq"])
    assert word["acceptable"] and applied["notch_db"] == pytest.approx(word["notch_db"], abs=0.05)
    rig.publish("calibration", {"gain_db": [0], "phase_deg": [0]})
    assert "100" in rig.wait("event", code="invalid")["message"]
    assert rig.ask(trigger("c", -10))["notch_db"] == word["notch_db"]
    wait_until(lambda: (tmp_path / "log.jsonl").read_text().count('"c"') == 2)
    replayed = sim.simulate(sim.load_scenario(tmp_path / "log.jsonl"))
    assert '"calibration"' in (tmp_path / "log.jsonl").read_text()
    assert replayed.summary["triggers"] == 3 and replayed.summary["acceptable_percent"] == 100


def test_send_and_the_sample_client_adapt(served, processes, line_file):
    broker, rig = served
    client = Path(__file__).parents[2] / "docs" / "rig_client.py"
    played = subprocess.run(
        [sys.executable, client, "127.0.0.1", str(broker.port), "--adapt"],
        capture_output=True,
        timeout=90,
    )
    assert played.returncode == 0 and rig.wait("control", final=True)["readings"] > 0
    printed = subprocess.check_output([*played.args[:-1], "--track"], text=True, timeout=90)
    (tracked,) = json.loads(printed.splitlines()[0].removeprefix("jammers:"))
    assert abs(tracked["az_deg"] + 28.01) < 0.1 and abs(tracked["az_deg_per_s"] - 2) < 0.5
    receiver = "--jammer", "33@30", "--noise-db", -95, "--phase-error-deg", 5
    processes.dtp("manifold", line_file, "--broker", broker.url, *receiver)
    rig.wait("manifold")
    done = run_dtp(
        "send",
        "--broker",
        broker.url,
        "--az",
        4,
        "--adapt",
        64,
        "--noise-db",
        -95,
        "--deadline-ms",
        30_000,
        "--json",
    )
    word = json.loads(done.stdout)
    assert done.returncode == 0 and word["source"] == "adapted" and word["interference_db"] < 2
    on = np.unpackbits(np.frombuffer(bytes.fromhex(word["mask"]), np.uint8))[:100]
    offset = np.sin(np.radians(33)) - np.sin(np.radians(4))
    assert abs(on @ np.exp(1j * np.pi * np.arange(100) * offset)) < 0.03 * on.sum()


def test_stray_readings_and_silence_end_in_one_word(served):
    _, rig = served
    rig.publish("trigger", trigger("quiet", adapt={"readings": 20}, deadline_ms=600))
    probe = rig.wait("control", probe=True)
    rig.publish("reading", {"boot": "other", "seq": probe["seq"], "power_db": 60})
    rig.publish("reading", {"boot": probe["boot"], "seq": probe["seq"] + 900, "power_db": 60})
    rig.publish("reading", {"boot": probe["boot"], "seq": probe["seq"], "power_db": float("nan")})
    word = rig.wait("control", id="quiet", final=True)
    assert (word["readings"], word["mask"], word["acceptable"]) == (0, probe["mask"], True)
    rig.publish("trigger", trigger("old", adapt={}, deadline_ms=30_000))
    rig.wait("control", id="old", probe=True)
    assert rig.ask(trigger("new"))["final"] and rig.wait("event", id="old")["code"] == "superseded"
    assert len([each for each in rig.endings() if each["id"] in ("quiet", "old")]) == 2
