"""Real processes, killed, restarted and cut off."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import psutil
import pytest
import trustme

import dtp
from dtp.search.methods import Auto
from lookup_tables import build_table
from tests.rig import (
    PATIENCE_S,
    BrokerProcess,
    Relay,
    free_port,
    hopeless,
    listening,
    needs_mosquitto,
    run_dtp,
    trigger,
    wait_until,
)


def test_the_broker_is_absent_then_killed_and_restarted(
    idle_broker, serve, watch, processes, line_file
):
    service = serve(idle_broker.url)
    processes.dtp("manifold", line_file, "--broker", idle_broker.url)
    wait_until(lambda: "trying again" in service.log.read_text())
    rig = watch(idle_broker.start().port)
    rig.wait("status", state="online")
    word = rig.ask(trigger("before"))
    rig.wait("manifold", id="before")
    idle_broker.kill()
    rig = watch(idle_broker.start().port)
    assert rig.wait("control") == word
    assert rig.wait("status", state="online")["counters"]["reconnects"] == 1
    assert rig.ask(trigger("after", 0))["seq"] == 2
    assert rig.wait("manifold", id="after")["rejected"] == 0


def test_a_silent_link_is_noticed_and_replaced(broker, serve, watch):
    relay, rig = Relay(broker.port), watch(broker.port)
    serve(relay.url)
    rig.wait("status", state="online")
    rig.ask(trigger("before"))
    relay.pull_the_cable()
    wait_until(lambda: rig.all("status")[-1].get("counters", {}).get("reconnects"))
    assert rig.ask(trigger("after", 0))["seq"] == 2
    relay.close()


def test_a_retained_fault_list_counts_after_a_reconnect_only_if_it_changed(broker, serve, watch):
    relay, rig = Relay(broker.port), watch(broker.port)
    rig.publish("fault", {"failed": [3]}, retain=True).wait_for_publish()
    serve(relay.url)
    rig.wait("status", failed=[3])
    rig.publish("fault", {"failed": [3, 48]})
    rig.wait("status", failed=[3, 48])

    def failed_after_an_outage(retained_meanwhile=None):
        relay.open = False
        before = len(rig.all("status", state="offline"))
        relay.hang_up()
        wait_until(lambda: len(rig.all("status", state="offline")) > before)
        if retained_meanwhile:
            rig.publish("fault", {"failed": retained_meanwhile}, retain=True).wait_for_publish()
        relay.open = True
        return wait_until(lambda: rig.all("status")[-1].get("failed"))

    assert failed_after_an_outage() == [3, 48]
    assert failed_after_an_outage([50]) == [50]
    relay.close()


def test_a_second_programmer_yields_and_a_stale_status_locks_no_one_out(broker, serve, watch):
    rig = watch(broker.port)
    rig.publish("status", {"state": "online", "boot": "crashed"}, retain=True).wait_for_publish()
    serve(broker.url)
    boot = rig.wait("status", heartbeat=0)["boot"]
    second = serve(broker.url)
    assert second.wait(60) == 2 and f"(boot '{boot}') is online" in second.log.read_text()
    assert rig.ask(trigger("a"))["boot"] == boot and not rig.all("status", state="offline")


def test_rivals_that_meet_later_leave_the_elder_in_charge(
    broker, serve, watch, processes, line_file
):
    rig, elder = watch(broker.port), serve(broker.url)
    processes.dtp("manifold", line_file, "--broker", broker.url)
    rig.wait("status", state="online")
    rig.ask(trigger("a"))
    rig.wait("manifold", id="a")
    elder.send_signal(signal.SIGSTOP)
    younger = serve(broker.url)
    wait_until(lambda: "Online" in younger.log.read_text())
    rig.ask(trigger("b", 5))
    rig.wait("manifold", id="b")
    elder.send_signal(signal.SIGCONT)
    assert younger.wait(60) == 2
    wait_until(lambda: len({status["boot"] for status in rig.all("status", state="online")}) == 3)
    word = rig.ask(trigger("c", 10))
    assert rig.wait("manifold", id="c")["boot"] == word["boot"]
    wait_until(lambda: rig.all("status")[-1]["state"] == "online")


@needs_mosquitto
def test_a_word_over_the_brokers_limit_ends_in_an_event(processes, watch, tmp_path):
    document = {"array": {"shape": [800]}, "control": {"phase_bits": 6}, "table": {}}
    build_table(dtp.load_spec(document), tmp_path / "t.dtp", algorithm=Auto(generations=1))
    limited = BrokerProcess("mosquitto", processes, "allow_anonymous true\nmax_packet_size 1500")
    rig = watch(limited.start().port)
    service = processes.dtp("serve", tmp_path / "t.dtp", "--broker", limited.url)
    rig.wait("status", state="online")
    for name in "ab":
        assert "max_packet_size" in rig.ask(trigger(name, notch=None))["message"]
    assert service.log.read_text().count("Online") == 4


def test_send_waits_for_the_final_word(broker, serve, watch):
    rig = watch(broker.port)
    serve(broker.url)
    rig.wait("status", state="online")
    rig.ask(trigger("first"))
    done = run_dtp("send", "--broker", broker.url, "--notch", "20:60@-70", "--json")
    assert rig.all("control", final=False) and json.loads(done.stdout)["final"]


def test_a_restarted_programmer_obeys_the_retained_faults(
    broker, serve, watch, processes, line_file
):
    rig, first = watch(broker.port), serve(broker.url)
    processes.dtp("manifold", line_file, "--broker", broker.url)
    old_boot = rig.wait("status", state="online")["boot"]
    for k in range(3):
        rig.ask(trigger(k, k))
    rig.wait("manifold", seq=3)
    first.kill()
    rig.wait("status", state="offline")
    rig.publish("fault", {"failed": [49, 50]}, retain=True).wait_for_publish()
    serve(broker.url)

    def flood_until_answered():
        rig.publish("trigger", trigger(None))
        return [word for word in rig.all("control") if word["boot"] != old_boot]

    word = wait_until(flood_until_answered)[0]
    assert word["seq"] == 1 and f"{int(word['mask'], 16):0104b}"[49:51] == "00"
    assert rig.wait("manifold", boot=word["boot"])["rejected"] == 0


def test_a_burst_of_ten_thousand(broker, serve, watch, tmp_path):
    rig, service = watch(broker.port), serve(broker.url, "--record", tmp_path / "log.jsonl")
    rig.wait("status", state="online")
    before = psutil.Process(service.pid).memory_info().rss
    for k in range(10_000):
        rig.publish("trigger", trigger(k, k / 1000))
    count = 0
    while count < 10_000:  # however slow the machine, it fails only if the endings stop coming
        count = wait_until(lambda seen=count: (now := len(rig.endings())) > seen and now)
        time.sleep(0.1)
    assert rig.wait("control", id=9999, final=True) == rig.all("control")[-1]
    assert Counter(ending["id"] for ending in rig.endings()) == Counter(range(10_000))
    assert {event["code"] for event in rig.all("event")} <= {"superseded"}
    assert psutil.Process(service.pid).memory_info().rss - before < 50e6
    service.terminate()
    service.wait()
    kinds = Counter(
        json.loads(line)["kind"] for line in (tmp_path / "log.jsonl").read_text().splitlines()
    )
    assert kinds["trigger"] == 10_000 <= kinds["word"] + kinds["event"]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_mid_search(broker, serve, watch, how):
    rig, service = watch(broker.port), serve(broker.url)
    rig.wait("status", state="online")
    rig.ask(trigger("first"))
    rig.publish("trigger", hopeless("slow", deadline_ms=60_000))
    rig.wait("control", id="slow")
    service.send_signal(how)
    assert service.wait(PATIENCE_S) == 0
    assert rig.wait("event", id="slow")["code"] == "shutdown"
    assert rig.wait("status", state="offline")["counters"]["shutdown"] == 1


def test_a_signal_while_connecting(serve):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        service = serve(f"mqtts://127.0.0.1:{silent.getsockname()[1]}")
        with silent.accept()[0]:
            service.terminate()
            assert service.wait(PATIENCE_S) == 0


def test_serve_starts_its_own_broker_and_send_prints_the_answer(processes, line_file):
    port = free_port()
    service = processes.dtp("serve", line_file, "--port", port)
    wait_until(lambda: "Online" in service.log.read_text())
    assert {c.laddr.ip for c in psutil.Process(service.pid).net_connections()} == {"127.0.0.1"}
    send = ("send", "--broker", f"mqtt://127.0.0.1:{port}", "--az", -20)
    good, impossible = (
        run_dtp(*send, "--notch", "-43:-40@-36", "--json"),
        run_dtp(*send, "--notch", "-21:-19"),
    )
    assert good.returncode == 0 and json.loads(good.stdout)["notch_db"][0] <= -36
    assert impossible.returncode == 1 and "lies on the beam" in impossible.stdout
    assert "choose another --port" in run_dtp("serve", line_file, "--port", port).stderr
    service.terminate()
    assert service.wait(PATIENCE_S) == 0 and not listening(port)
    assert "cannot reach the broker" in run_dtp(*send).stderr


def test_the_client_in_the_docs(broker, serve, watch):
    serve(broker.url)
    watch(broker.port).wait("status", state="online")
    client = Path(__file__).parents[2] / "docs" / "rig_client.py"
    printed = subprocess.check_output(
        [sys.executable, client, "127.0.0.1", str(broker.port)], text=True, timeout=60
    )
    assert "acceptable: True" in printed and len(printed.split()[-1]) == 100


@needs_mosquitto
def test_tls_client_certificates_and_passwords(processes, serve, line_file, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name, subject in (
        ("server", "127.0.0.1"),
        ("client", "rig.example"),
        ("other", "rig.example"),
    ):
        issued = (trustme.CA() if name == "other" else authority).issue_cert(subject)
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    subprocess.run(
        ["mosquitto_passwd", "-b", "-c", tmp_path / "users", "rig", "s3:cret"], check=True
    )
    files = {
        "cafile": "ca.pem",
        "certfile": "server.pem",
        "keyfile": "server.key",
        "password_file": "users",
    }
    settings = "".join(f"{key} {tmp_path / name}\n" for key, name in files.items())
    broker = BrokerProcess("mosquitto", processes, settings + "require_certificate true").start()
    url, trust = broker.url.replace("mqtt", "mqtts"), ("--ca-file", tmp_path / "ca.pem")
    identity = ("--cert-file", tmp_path / "client.pem", "--key-file", tmp_path / "client.key")
    stranger = ("--cert-file", tmp_path / "other.pem", "--key-file", tmp_path / "other.key")
    (tmp_path / "login").write_text("rig:s3:cret\r\n")
    service = serve(url, *trust, *identity, "--credentials-file", tmp_path / "login")
    wait_until(lambda: "Online" in service.log.read_text())
    right, wrong = (
        os.environ | {"DTP_MQTT_USERNAME": "rig", "DTP_MQTT_PASSWORD": p}
        for p in ("s3:cret", "guess")
    )
    assert run_dtp("send", "--broker", url, *trust, *identity, env=right).returncode == 0
    for command, environment, words in (
        (("serve", line_file, "--broker", url, *trust, *identity), wrong, "refused the user name"),
        (("serve", line_file, "--broker", url, *identity), right, "no trusted certificate"),
        (("send", "--broker", url, *trust), right, "certificate required"),
        (("serve", line_file, "--broker", url, *trust, *stranger), right, "(unknown ca)"),
        (("send", "--broker", url.replace("//", "//rig:s3:cret@")), right, "out of the URL"),
    ):
        refused = run_dtp(*command, env=environment)
        assert refused.returncode == 2 and words in refused.stderr
        assert (
            "s3:cret" not in refused.stderr + service.log.read_text()
            and "guess" not in refused.stderr
        )
