"""The report and the live page, in a real browser."""

import json
import signal
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest

import dtp
import sim
from dtp.service.broker import Broker
from lookup_tables import build_table
from sim.views.monitor import Monitor, is_own_name
from tests.rig import BrokerProcess, free_port, listening, trigger, wait_until
from tests.stand_ins import KIT, Board
from tests.unit import table_of

MARKUP = "</script><img src=x onerror=alert(1)>/*script*/"


def pictures(page):
    return page.eval_on_selector_all("canvas", "all => all.map(each => each.toDataURL())")


@pytest.mark.parametrize("shape", [[40], [10, 8]])
def test_the_report(page, tmp_path, shape):
    table = build_table(dtp.load_spec({"array": {"shape": shape}, "table": {}}), tmp_path / "t.dtp")
    content = {
        "name": MARKUP,
        "duration_s": 2,
        "scans": [{"az_deg": [-20, 0], "step_deg": 2, "dwell_s": 0.2}],
        "jammers": [{"name": MARKUP, "track": [[0, 40], [2, 60]], "depth_db": -28}],
        "failures": [{"time_s": 1, "count": 2}],
        "require": {"worst_psll_db": {"max": -60}},
    }
    sim.simulate(sim.load_scenario(content), table).save(tmp_path)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert page.inner_text("h1") == MARKUP and page.locator("img").count() == 0
    assert page.inner_text("#verdict").startswith("Failed: worst sidelobe level")
    assert "_db" not in page.inner_text("body")
    before = pictures(page)
    page.locator("#time").fill("220")
    assert len(before) == 5 + len(shape) and all(
        a != b for a, b in zip(before, pictures(page), strict=True)
    )
    page.click("#play")
    page.wait_for_function("document.getElementById('time').value > 222")
    page.click("#play")
    before = pictures(page)[0]
    assert page.get_by_label("MVDR").is_checked()
    page.get_by_label("MVDR").uncheck()
    assert pictures(page)[0] != before
    for width in (1400, 390):
        page.set_viewport_size({"width": width, "height": 800})
        page.wait_for_function(f"document.documentElement.scrollWidth <= {width}")
        assert page.locator("#chart-0").bounding_box()["width"] > 0.8 * width
    assert "achieved" in page.inner_text("#notches")
    assert page.errors == [] and len(requests) == 1


def test_the_live_page(page, processes, watch, line_file):
    broker, port = BrokerProcess("embedded", processes).start(), free_port()
    service = processes.dtp("serve", line_file, "--broker", broker.url)
    processes.dtp("monitor", line_file, "--broker", broker.url, "--port", port)
    wait_until(lambda: listening(port))
    page.goto(f"http://127.0.0.1:{port}/")

    def shows(words):
        page.get_by_text(words).wait_for()

    shows("The programmer is online")
    before = pictures(page)
    watch(broker.port).ask(trigger(MARKUP))
    shows(f"trigger {MARKUP}")
    assert pictures(page)[1:3] != before[1:3] and page.locator("img").count() == 0
    service.send_signal(signal.SIGSTOP)
    shows("its heartbeat has stopped")
    service.send_signal(signal.SIGCONT)
    shows("The programmer is online")
    broker.kill()
    shows("The broker is gone")
    broker.start()
    shows("The programmer is online")
    again = watch(broker.port)
    again.wait("status", state="online")
    again.ask(trigger("again", -33))
    shows("Beam az -33.0°")
    assert page.input_value("#time") == page.get_attribute("#time", "max") != "0"
    service.terminate()
    shows("The programmer is offline")
    assert page.errors == []
    for options, status in (
        ({"headers": {"Host": "other.example"}}, 403),
        ({"method": "POST"}, 405),
    ):
        with pytest.raises(HTTPError) as refusal:
            build_opener(ProxyHandler({})).open(
                Request(f"http://127.0.0.1:{port}/state", **options)
            )
        assert refusal.value.code == status


@pytest.mark.parametrize(
    ("name", "own"),
    [("127.0.0.1", True), ("::1", True), ("Rig", True), ("rig.example", False), ("", False)],
)
def test_the_names_that_the_monitor_answers_to(name, own):
    assert is_own_name(name, ["rig"]) == own


def test_the_live_page_during_a_calibration_and_a_schedule(
    page, processes, watch, mosquitto, tmp_path
):
    table_of(tmp_path, [24], control={"phase_bits": 6})
    on_the_broker, port = (tmp_path / "t.dtp", "--broker", mosquitto.url), free_port()
    rig = watch(mosquitto.port)
    processes.dtp("serve", *on_the_broker)
    processes.dtp("monitor", *on_the_broker, "--port", port)
    wait_until(lambda: listening(port))
    page.goto(f"http://127.0.0.1:{port}/")

    def shows(words):
        for width in (1400, 390):
            page.set_viewport_size({"width": width, "height": 800})
            page.get_by_text(words).first.wait_for()
            page.wait_for_function(f"document.documentElement.scrollWidth <= {width}")

    shows("The programmer is online")
    rig.publish("fault", {"failed": [99]})
    shows("Invalid")
    assert (
        page.locator("#alerts").bounding_box()["y"] < page.locator("#aperture").bounding_box()["y"]
    )
    rig.publish("fault", {"failed": [3], "stuck_on": [20]})
    shows("Stuck on: 20.")
    assert page.inner_text("#alerts") == ""

    unit = "--beacon", "0@30", "--phase-error-deg", 20, "--stuck-off", 3, "--stuck-on", 20
    manifold = processes.dtp("manifold", *on_the_broker, *unit, "--reading-ms", 20)
    rig.wait("bridge", state="online")
    rig.publish("trigger", {"id": "c", "scan": {"az_deg": 0}, "calibrate": {}})
    shows("Calibrating: probe")
    assert "Sidelobes 0.0" not in page.inner_text("body")
    shows("A calibration is in force: it leaves")
    assert int(page.get_attribute("#time", "max")) < 10

    page.click("#play")
    dwells = [{"scan": {"az_deg": -3 * k}, "time_s": 0.3 * k} for k in range(6)]
    rig.publish("schedule", {"id": "sweep", "dwells": dwells})
    shows("6 of 6 words sent")
    last = rig.wait("sequence", id="sweep", total=6)["words"][-1]["seq"]
    wait_until(lambda: any(each["seq"] >= last and each["played"] for each in rig.all("manifold")))
    page.wait_for_function("Number(document.getElementById('time').max) > 4")
    page.reload()
    shows("dwell 6 of 6 in the schedule sweep")
    shows("Beam az -15.0°")
    manifold.kill()
    shows("The hardware is gone")
    assert "not live" in page.inner_text("main") and page.errors == []


def test_the_live_page_forgets_what_a_restart_has_outdated(
    page, processes, watch, mosquitto, tmp_path
):
    pytest.importorskip("iio")
    build_table(dtp.load_spec(KIT), tmp_path / "kit.dtp", workers=1)
    on_the_broker, port = (tmp_path / "kit.dtp", "--broker", mosquitto.url), free_port()
    rig = watch(mosquitto.port)
    programmer = processes.dtp("serve", *on_the_broker)
    processes.dtp("monitor", *on_the_broker, "--port", port)
    wait_until(lambda: listening(port))
    page.goto(f"http://127.0.0.1:{port}/")

    def shows(words, place="body"):
        page.locator(place).filter(has_text=words).wait_for()

    def restart_the_broker(meanwhile):
        mosquitto.kill()
        shows("The broker is gone")
        meanwhile.kill()
        mosquitto.start()
        return watch(mosquitto.port)

    with Board() as board:
        hardware = "--hardware", board.rig_file(tmp_path / "rig.toml")
        shows("The programmer is online")
        assert rig.ask(trigger("first", 5, None))["toggles"] == 8
        shows("8 toggles")
        shows("not live: no hardware", "#clock")
        bridge = processes.dtp("bridge", *on_the_broker, *hardware)
        shows("s, live", "#clock")

        rig.publish("trigger", {"id": "c", "scan": {"az_deg": 0}, "calibrate": {}})
        shows("A calibration is in force")
        rig = restart_the_broker(meanwhile=programmer)
        processes.dtp("serve", *on_the_broker)
        shows("The programmer is online")
        assert "A calibration is in force" not in page.inner_text("body")

        board.writes_until_it_hangs_up = 1
        rig.ask(trigger("second", 10, None))
        shows("The hardware has a fault: the beamformer did not apply")
        shows("s, live", "#clock")

        dwells = [{"scan": {"az_deg": -5 * k}, "time_s": 0.3 * k} for k in range(3)]
        rig.publish("schedule", {"id": "sweep", "dwells": dwells})
        shows("dwell 3 of 3")
        bridge.kill()
        shows("its bridge is offline")
        bridge = processes.dtp("bridge", *on_the_broker, *hardware)
        shows("Beam az 10.0°")
        shows("s, live", "#clock")

        restart_the_broker(meanwhile=bridge)
        shows("The hardware has not reported")
        assert "not live" in page.inner_text("#clock") and page.errors == []


def test_the_moment_of_a_fault_is_measured_again_and_is_not_acceptable(line_table):
    monitor = Monitor(line_table, Broker.from_url("mqtt://127.0.0.1:1"))
    word = dtp.Programmer(line_table).answer(trigger("t"))
    failed = word.on.nonzero()[0][30:40].tolist()
    monitor._on_message("dtp/control", word.to_json().encode(), False)
    monitor._on_message("dtp/fault", json.dumps({"failed": failed}).encode(), False)
    before, after = (monitor._frame(number) for number in (0, 1))
    assert before["picture"]["acceptable"] and not after["picture"]["acceptable"]
    assert float(after["readings"]["Sidelobes"].removesuffix(" dB")) > word.psll_db + 1
