"""New tables, restarts, metrics and logs of a service that is left running."""

import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

import dtp
from dtp.programmer.messages import Faults
from dtp.programmer.messages.kept import KeptFaults
from dtp.service import keeping
from dtp.service.broker import Broker
from dtp.service.recorder import Recorder
from sim.scenario.record import read_record
from tests.manual import blocks
from tests.rig import (
    BrokerProcess,
    free_port,
    hopeless,
    needs_mosquitto,
    run_dtp,
    trigger,
    wait_until,
)
from tests.unit import table_of

CALIBRATION = {"gain_db": [0, 1.5] * 50, "phase_deg": [0] * 100}


def on_of(word):
    return dtp.ControlWord(**word).on


def fetched(port, path):
    try:
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/{path}") as answer:
            return answer.status, answer.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()
    except URLError:
        return None, ""


def samples(port):
    families = text_string_to_metric_families(fetched(port, "metrics")[1])
    return {each.name: each.value for family in families for each in family.samples}


def new_boot(rig, start):
    """Start a programmer, and return it with its first status."""
    boots = {each.get("boot") for each in rig.all("status")}
    process = start()
    online = wait_until(
        lambda: [m for m in rig.all("status", state="online") if m["boot"] not in boots]
    )
    return process, online[0]


@pytest.mark.parametrize("by_signal", [True, False])
def test_a_new_table_goes_into_force_and_loses_no_trigger(
    by_signal, tmp_path, mosquitto, processes, watch, line_file, line_table
):
    path, rig = Path(shutil.copy(line_file, tmp_path / "live.dtp")), watch(mosquitto.port)
    options = [] if by_signal else ["--watch"]
    service = processes.dtp("serve", path, "--broker", mosquitto.url, *options)
    assert rig.wait("status", state="online")["table"] == line_table.checksum
    rig.publish("fault", {"failed": [50]})
    rig.publish("schedule", {"id": "s", "dwells": [{"scan": {"az_deg": 5}}]})
    rig.wait("sequence", id="s")

    def replace_with(shape, **sections):
        table = table_of(tmp_path, shape, **sections)
        (tmp_path / "t.dtp").replace(path)
        if by_signal:
            service.send_signal(signal.SIGHUP)
        return table

    replace_with([90])
    assert "another array" in rig.wait("event", code="invalid")["message"]
    new = replace_with([100], thinning={"active": 60})
    asked = 0
    while not rig.all("status", table=new.checksum):
        assert rig.ask(trigger(asked := asked + 1))["acceptable"]
    wait_until(lambda: on_of(rig.all("control", final=True)[-1]).sum() == 60)
    assert not on_of(rig.ask(trigger("after")))[50]
    wait_until(lambda: on_of(rig.all("sequence")[-1]["words"][0]).sum() == 60)


@pytest.mark.parametrize("broker_forgets", [False, True])
def test_faults_and_a_calibration_outlive_a_kill(broker_forgets, tmp_path, mosquitto, serve, watch):
    state = tmp_path / "state.json"
    options = ["--state", state] * broker_forgets
    rig = watch(mosquitto.port)
    rig.publish("fault", {"failed": [1]}, retain=True).wait_for_publish()
    service, _ = new_boot(rig, lambda: serve(mosquitto.url, *options))
    rig.publish("fault", {"failed": [48, 51]})
    rig.publish("calibration", CALIBRATION)
    rig.wait("status", calibrations=1, failed=[48, 51])
    wait_until(lambda: not broker_forgets or "gain_db" in state.read_text())
    service.kill()
    if broker_forgets:
        mosquitto.kill()
        rig = watch(mosquitto.start().port)
    service, status = new_boot(rig, lambda: serve(mosquitto.url, *options))
    assert (status["failed"], status["calibrations"]) == ([48, 51], 1)
    service.kill()
    rig.publish("fault", {"failed": [7]}, retain=True).wait_for_publish()
    assert new_boot(rig, lambda: serve(mosquitto.url, *options))[1]["failed"] == [7]


def test_a_full_disk_leaves_the_state_file_whole(tmp_path, monkeypatch):
    def kept(*failed):
        return KeptFaults(array="a", time=1.0, message=Faults(failed=failed))

    def full(_):
        raise OSError(28, "No space left on device")

    file = keeping.StateFile(tmp_path / "s.json")
    file.put("fault", kept(3))
    file.write()
    with monkeypatch.context() as broken:
        broken.setattr(os, "fsync", full)
        file.put("fault", kept(4))
        file.write()
    assert "No space" in file.problem and keeping.StateFile(file.path).kept == [kept(3)]
    file.write()
    assert keeping.StateFile(file.path).kept == [kept(4)] and len(list(tmp_path.iterdir())) == 1


def test_a_state_file_that_is_something_else_is_left_alone(tmp_path, line_file):
    (tmp_path / "mine.json").write_text('{"a": 1}')
    done = run_dtp("serve", line_file, "--state", tmp_path / "mine.json", "--port", 0)
    assert done.returncode == 2 and (tmp_path / "mine.json").read_text() == '{"a": 1}'


def test_the_manifolds_list_adds_to_the_rigs(mosquitto, serve, processes, watch, line_file):
    rig, port = watch(mosquitto.port), free_port()
    new_boot(rig, lambda: serve(mosquitto.url))
    rig.publish("fault", {"failed": [48]})
    rig.wait("status", failed=[48])
    options = ["--broker", mosquitto.url, "--stuck-off", 17, "--http-port", port]
    processes.dtp("manifold", line_file, *options)
    rig.wait("status", failed=[17, 48])
    rig.wait("manifold", seq=rig.ask(trigger("a"))["seq"])
    assert fetched(port, "health")[0] == 200
    assert samples(port)["dtp_bridge_apply_seconds_count"] >= 1


def test_metrics_health_and_the_log(mosquitto, serve, watch):
    rig, port = watch(mosquitto.port), free_port()
    options = "--http-port", port, "--log-json", "--no-interim"
    service, status = new_boot(rig, lambda: serve(mosquitto.url, *options))
    assert fetched(port, "health")[0] == 200 and status["dtp_version"]
    for k in range(5):
        assert not rig.ask(hopeless(k, deadline_ms=30, az_deg=-k))["acceptable"]
    assert not rig.all("control", final=False)
    found = samples(port)
    assert found["dtp_triggers_total"] == found["dtp_word_seconds_count"] == 5
    words = rig.all("control")
    assert found["dtp_word_seconds_sum"] == pytest.approx(sum(w["elapsed_ms"] for w in words) / 1e3)
    mosquitto.kill()
    wait_until(lambda: fetched(port, "health")[0] == 503)
    lines = [json.loads(line) for line in service.log.read_text().splitlines()]
    assert 1 <= sum("not acceptable" in line["message"] for line in lines) < 5
    assert all(line["time"] and line["level"] in ("info", "warning") for line in lines)


@pytest.mark.parametrize("is_moved", [True, False])
def test_a_rotated_record_replays_by_itself(tmp_path, is_moved):
    path = tmp_path / "log.jsonl"
    recorder = Recorder(path, tmp_path / "t.dtp")
    recorder.write("fault", '{"failed": [3]}')
    path.rename(tmp_path / "old") if is_moved else path.write_text("")
    recorder.write("trigger", '{"scan": {"az_deg": 4}}')
    recorder.close()
    record = read_record(path)
    assert record.faults[0][1].failed == (3,) and len(record.triggers) == 1 and record.table


@needs_mosquitto
@pytest.mark.skipif(not shutil.which("openssl"), reason="OpenSSL is not installed")
@pytest.mark.parametrize("has_key_usage", [True, False])
def test_the_manuals_certificates_pass_the_strict_checks(has_key_usage, tmp_path, processes):
    [recipe] = [block for block in blocks("rig.md", "sh") if "openssl" in block]
    recipe = (
        recipe if has_key_usage else recipe.replace("-addext keyUsage=critical,keyCertSign", "")
    )
    subprocess.run(["sh", "-ec", recipe], cwd=tmp_path, check=True, capture_output=True)
    files = {"cafile": "ca.pem", "certfile": "server.pem", "keyfile": "server.key"}
    settings = "".join(f"{key} {tmp_path / name}\n" for key, name in files.items())
    port = BrokerProcess("mosquitto", processes, settings + "require_certificate true").start().port
    keys = (tmp_path / name for name in ("ca.pem", "client.pem", "client.key"))
    broker = Broker.from_url(f"mqtts://127.0.0.1:{port}", *keys)
    broker.tls.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13

    def connect():
        with broker.tls.wrap_socket(
            socket.create_connection(("127.0.0.1", port)), server_hostname="127.0.0.1"
        ) as secured:
            return secured.version()

    if has_key_usage:
        assert connect() and broker.certificate_alert(0.5) is None
        return
    with pytest.raises(ssl.SSLCertVerificationError) as refusal:
        connect()
    assert "keyUsage" in broker.distrust(refusal.value)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_unit_for_systemd_is_sound(tmp_path):
    text = (Path(__file__).parents[2] / "docs" / "dtp.service").read_text()
    (tmp_path / "dtp.service").write_text(text.replace("/opt/dtp/bin/dtp", sys.executable))
    done = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / "dtp.service"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "dtp.service" not in done.stderr, done.stderr
