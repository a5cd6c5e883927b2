"""Schedules and calibrations between real processes: slow links, lost workers and restarts."""

import os
import subprocess
import sys

import psutil
import pytest

import dtp
import sim
from dtp.base.workers import START_METHOD_VARIABLE, core_count
from dtp.programmer.schedules.plans import MAX_DWELLS
from tests.rig import BrokerProcess, Relay, needs_mosquitto, trigger, wait_until
from tests.unit import Unit, table_of

needs_workers = pytest.mark.skipif(core_count() < 2, reason="one core has no worker processes")


def schedule(name, count, different=False):
    steps = count if different else 41
    dwells = [{"scan": {"az_deg": 40 * (k % steps) / steps - 20}} for k in range(count)]
    return {"id": name, "dwells": dwells}


def is_whole(rig, name, revision=0):
    parts = rig.all("sequence", id=name, revision=revision)
    return parts and sum(len(part["words"]) for part in parts) == parts[0]["total"]


def test_a_faults_word_overtakes_a_schedule_on_a_slow_link(mosquitto, serve, watch):
    relay, rig = Relay(mosquitto.port, bits_per_s=2e6), watch(mosquitto.port)
    serve(relay.url)
    rig.wait("status", state="online")
    rig.ask(trigger("first"))
    rig.publish("schedule", schedule("s", 20_000))
    wait_until(lambda: len(rig.all("sequence")) > 3)
    rig.publish("fault", {"failed": [50]})
    before = len(rig.all("sequence"))
    assert not dtp.ControlWord(**rig.wait("control", id=None, final=True)).on[50]
    rig.wait("sequence", revision=1)
    assert len(rig.all("sequence", revision=0)) <= before + 4
    assert rig.wait("event", id="s", revision=0)["code"] == "superseded"
    relay.close()


def test_a_schedule_that_is_being_read_ends_when_the_programmer_stops(
    mosquitto, serve, watch, tmp_path
):
    rig, service = watch(mosquitto.port), serve(mosquitto.url)
    rig.wait("status", state="online")
    rig.publish("schedule", schedule("s", 100_000, different=True))
    rig.ask(trigger("after"))
    service.terminate()
    assert rig.wait("event", id="s")["code"] == "shutdown"


@needs_workers
def test_a_killed_worker_ends_its_schedule_and_the_next_is_served(mosquitto, serve, watch):
    rig, service = watch(mosquitto.port), serve(mosquitto.url)
    rig.wait("status", state="online")
    workers = psutil.Process(service.pid).children()
    idle_s = sum(each.cpu_times().user for each in workers)
    rig.publish("schedule", schedule("s", 100_000, different=True))
    wait_until(lambda: sum(each.cpu_times().user for each in workers) > idle_s + 0.2)
    for worker in workers:
        worker.kill()
    assert "worker" in rig.wait("event", id="s", code="error")["message"]
    rig.publish("schedule", schedule("next", 500, different=True))
    wait_until(lambda: is_whole(rig, "next"))


@needs_workers
def test_spawned_workers_serve_a_script_that_has_threads_and_no_guard(line_file, tmp_path):
    script = f"""
import multiprocessing, threading, dtp, dtp.base.workers
dtp.base.workers._BEFORE_SPAWNING_SECONDS = 0
started = set()
real = multiprocessing.process.BaseProcess.start
def start(process):
    started.add(type(process).__name__)
    real(process)
multiprocessing.process.BaseProcess.start = start
threading.Thread(target=threading.Event().wait, daemon=True).start()
dwells = [{{"scan": {{"az_deg": k / 100}}}} for k in range(3000)]
words = dtp.Programmer(dtp.load_table({str(line_file)!r})).schedule(dwells)
print(sum(word.acceptable for word in words), *started)
"""
    (tmp_path / "script.py").write_text(script)
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True)
    assert printed.split() == ["3000", "SpawnProcess"]


@needs_workers
def test_the_service_with_spawned_workers(mosquitto, serve, watch):
    rig = watch(mosquitto.port)
    service = serve(mosquitto.url, env=os.environ | {START_METHOD_VARIABLE: "spawn"})
    rig.wait("status", state="online")
    rig.publish("schedule", schedule("s", 3000, different=True))
    wait_until(lambda: is_whole(rig, "s"))
    commands = [" ".join(each.cmdline()) for each in psutil.Process(service.pid).children()]
    assert any("spawn_main" in each for each in commands) and not rig.all("event")


@needs_mosquitto
def test_each_use_of_an_id_ends_when_the_broker_drops_its_parts(processes, serve, watch):
    settings = "allow_anonymous true\nmessage_size_limit 25000"
    broker = BrokerProcess("mosquitto", processes, settings).start()
    rig = watch(broker.port)
    serve(broker.url)
    rig.wait("status", state="online")
    for count in (1, 2):
        rig.publish("schedule", {"id": "s", "dwells": [{"scan": {"az_deg": 0}}] * 400})
        wait_until(lambda count=count: len(rig.all("event", id="s", code="error")) == count)


def test_too_many_dwells_are_refused_before_they_are_built(line_table):
    def endless():
        for count in range(10 * MAX_DWELLS):
            assert count <= MAX_DWELLS + 1
            yield {"scan": {"az_deg": 0}}

    with pytest.raises(dtp.InputError, match=f"{MAX_DWELLS:,}"):
        dtp.Programmer(line_table).schedule(endless())


def test_what_a_calibration_learned_survives_both_restarts(mosquitto, processes, watch, tmp_path):
    table_of(tmp_path, [16], control={"phase_bits": 6})
    table, url = tmp_path / "t.dtp", mosquitto.url
    rig, service = watch(mosquitto.port), processes.dtp("serve", table, "--broker", url)
    unit = Unit(dtp.load_table(table).spec, 1, 30, dead=[4])
    rig.wait("status", state="online")

    def calibrate(name, probes):
        rig.publish("trigger", {"id": name, "scan": {"az_deg": 9}, "calibrate": {}})
        for count in range(probes):
            word = wait_until(lambda count=count: rig.all("control", id=name)[count:])[0]
            power_db = unit.read(dtp.ControlWord(**word), 9)
            rig.publish("reading", {"boot": word["boot"], "seq": word["seq"], "power_db": power_db})

    calibrate("whole", 96)
    rig.wait("control", id="whole", final=True)
    learned = rig.wait("calibration")
    mosquitto.kill()
    rig = watch(mosquitto.start().port)
    assert rig.wait("calibration") == learned and rig.wait("fault")["failed"] == [4]
    rig.wait("status", state="online")
    calibrate("cut short", 3)
    service.kill()
    processes.dtp("serve", table, "--broker", url)
    word = rig.wait("control", id=None, final=True)
    assert word["scan"]["az_deg"] == 9 and word["gain_loss_db"] < 3
    assert not dtp.ControlWord(**word).on[4]


def test_a_record_with_a_refused_hop_replays(mosquitto, serve, watch, tmp_path):
    rig, service = watch(mosquitto.port), serve(mosquitto.url, "--record", tmp_path / "log.jsonl")
    rig.wait("status", state="online")
    assert rig.ask(trigger("hop", frequency_hz=1e3))["code"] == "invalid"
    rig.ask(trigger("plain"))
    service.terminate()
    service.wait()
    assert (
        sim.simulate(sim.load_scenario(tmp_path / "log.jsonl")).summary["acceptable_percent"] == 100
    )


def test_an_interrupted_reading_leaves_nothing_stuck(line_table, monkeypatch):
    programmer, unit = dtp.Programmer(line_table), Unit(line_table.spec)

    def dwell(k):
        word = programmer.answer({"scan": {"az_deg": k % 9}, "time_s": k / 200, "track": {}})
        programmer.reading(word, unit.read(word, 30))
        return word

    def interrupt(*_):
        raise KeyboardInterrupt

    dwell(0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("dtp.estimation.jammers.memory.JammerMemory.after", interrupt)
        dwell(1)
    assert [dwell(k) for k in range(2, 100)][-1].jammers[0].az_deg == pytest.approx(30, abs=0.3)
