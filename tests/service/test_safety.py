"""The word in force is right for the hardware, across restarts and outages."""

import json

import dtp
from tests.rig import BrokerProcess, needs_mosquitto, run_dtp, trigger, wait_until
from tests.unit import table_of

pytestmark = needs_mosquitto


def test_a_fault_while_it_was_down_replaces_the_retained_word(processes, watch, line_file):
    broker = BrokerProcess("mosquitto", processes).start()
    first, rig = processes.dtp("serve", line_file, "--broker", broker.url), watch(broker.port)
    rig.wait("status", state="online")
    before = dtp.ControlWord(**rig.ask(trigger("t")))
    first.kill()
    failed = int(before.on.argmax())
    rig.publish("fault", {"failed": [failed]}, retain=True)
    processes.dtp("serve", line_file, "--broker", broker.url)
    after = dtp.ControlWord(**rig.wait("control", id=None, final=True))
    assert after.boot != before.boot and after.acceptable and not after.on[failed]
    assert (after.scan, after.notches) == (before.scan, before.notches)


def test_a_word_that_the_broker_drops_in_silence_ends_in_an_event(processes, watch, tmp_path):
    table_of(tmp_path, [32, 32], control={"phase_bits": 6})
    settings = "allow_anonymous true\nmessage_size_limit 1500"
    broker = BrokerProcess("mosquitto", processes, settings).start()
    processes.dtp("serve", tmp_path / "t.dtp", "--broker", broker.url)
    rig = watch(broker.port)
    rig.wait("status", state="online")
    assert "message_size_limit" in rig.ask(trigger("t", notch=None))["message"]


def test_a_broker_that_retains_nothing_is_named(processes, line_file):
    settings = "allow_anonymous true\nretain_available false"
    broker = BrokerProcess("mosquitto", processes, settings).start()
    service = processes.dtp("serve", line_file, "--broker", broker.url)
    wait_until(lambda: "retain" in service.log.read_text())


def test_a_rig_calibrates_tracks_and_plays_a_schedule(processes, watch, tmp_path):
    (tmp_path / "s.toml").write_text("[array]\nshape = [40]\n[control]\nphase_bits = 6\n")
    table_of(tmp_path, [40], control={"phase_bits": 6})
    broker = BrokerProcess("mosquitto", processes).start()
    at, rig = ("--broker", broker.url), watch(broker.port)
    service = processes.dtp("serve", "t.dtp", *at, "--record", "log.jsonl", cwd=tmp_path)
    flaws = "--phase-error-deg 60 --stuck-off 9 --beacon 0 --jammer 33"
    manifold = processes.dtp("manifold", "t.dtp", *at, *flaws.split(), cwd=tmp_path)
    rig.wait("status", state="online")
    wait_until(lambda: "follows" in manifold.log.read_text())
    done = run_dtp("calibrate", "s.toml", *at, "--out", "cal.csv", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["failed"] == rig.wait("fault")["failed"] == [9]

    for k in range(80):
        word = rig.ask(trigger(k, k % 11 - 5, None, track={}, time_s=k / 100))
        rig.wait("reading", seq=word["seq"])
    assert abs(word["jammers"][0]["az_deg"] - 33) < 0.2

    dwells = [{"scan": {"az_deg": k}, "time_s": 10 + k / 100} for k in range(5)]
    rig.publish("schedule", {"id": "s", "dwells": [*dwells, dwells[0] | {"time_s": 9}]})
    wait_until(lambda: any(each["played"] + each["skipped"] == 6 for each in rig.all("manifold")))
    assert (
        rig.all("manifold")[-1]["scan"]["az_deg"] == 4
    )  # the dwell whose time had passed is left out
    service.terminate()
    service.wait()
    replay = json.loads(run_dtp("sim", "log.jsonl", "--json", cwd=tmp_path).stdout)["summary"]
    assert (replay["triggers"], replay["unanswered"]) == (87, 0)
