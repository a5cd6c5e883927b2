"""The service and the manifold in this process, on each real broker."""

import asyncio
import json
from collections import Counter
from contextlib import asynccontextmanager

import aiomqtt
import pytest

import dtp
from dtp.service.broker import Broker
from dtp.service.running import in_background
from dtp.service.server import Service
from sim import Imperfections, Manifold
from sim.rig.devices import SimulatedRig
from tests.programmer.test_messages import BAD
from tests.reference import of_word
from tests.rig import hopeless, trigger, wait_until

aside = asyncio.to_thread


@pytest.fixture
def rig(broker, watch):
    return watch(broker.port)


@pytest.fixture
def running(broker, line_table):
    @asynccontextmanager
    async def run(prefix="dtp", **imperfections):
        at = Broker.from_url(broker.url)
        service = Service(line_table, at, prefix=prefix)
        hardware = Manifold(line_table.spec.antenna, Imperfections(**imperfections))
        manifold = dtp.Bridge(line_table, SimulatedRig(hardware, lambda word: 0.0), prefix=prefix)
        async with (
            in_background(service.run(), service.online),
            in_background(manifold.run(at), manifold.online),
        ):
            yield

    return run


async def test_a_trigger_reaches_the_manifold(rig, running, line_table):
    async with running():
        word = await aside(rig.ask, trigger("t1"))
        applied = await aside(rig.wait, "manifold", seq=word["seq"])
        status = await aside(
            wait_until, lambda: [s for s in rig.all("status") if s["counters"]["words"]]
        )
    assert (word["version"], word["source"], word["acceptable"]) == (1, "table", True)
    assert (applied["boot"], applied["mask"]) == (word["boot"], word["mask"])
    reference = of_word(word, line_table.spec.antenna.positions)
    assert applied["notch_db"] == pytest.approx([reference.sector_db((40, 42))], abs=0.02)
    assert status[0]["array"]["elements"] == 100 and status[0]["heartbeat"] >= 1
    assert status[0]["latency_ms"]["p50"] == word["elapsed_ms"]
    assert await aside(rig.wait, "status", state="offline")


async def test_bad_messages_get_events_and_the_service_goes_on(rig, running):
    async with running():
        for payload, _ in BAD:
            rig.publish("trigger", payload)
        rig.publish("fault", {"failed": [100]})
        event = await aside(rig.ask, {"id": "typo", "scan": {"az_deg": 1}, "notchs": []})
        assert (await aside(rig.ask, trigger("good")))["seq"] == 1
    assert event["code"] == "invalid" and "notchs" in event["message"]
    messages = [event["message"] for event in rig.all("event", code="invalid")]
    assert len(messages) == len(BAD) + 2 and any("no element 100" in text for text in messages)


async def test_a_newer_trigger_preempts_the_search(rig, running):
    async with running():
        await aside(rig.ask, trigger("first"))
        rig.publish("trigger", hopeless("slow"))
        interim = await aside(rig.wait, "control", id="slow")
        word = await aside(rig.ask, trigger("new", -10))
        event = await aside(rig.wait, "event", id="slow")
    assert (interim["final"], interim["scan"]["az_deg"]) == (False, 0)
    assert word["acceptable"] and event["code"] == "superseded"
    assert not rig.all("control", id="slow", final=True)


async def test_a_hopeless_demand_gets_the_best_set_and_the_reason(rig, running):
    async with running():
        word = await aside(rig.ask, hopeless("h", deadline_ms=200))
    assert not word["acceptable"] and "notch 0 is at" in word["reason"]


async def test_a_retained_trigger_is_stale(rig, running):
    await aside(rig.publish("trigger", trigger("old"), retain=True).wait_for_publish)
    async with running():
        assert (await aside(rig.wait, "event", id="old"))["code"] == "stale"
        assert (await aside(rig.ask, trigger("new")))["seq"] == 1


async def test_a_redelivered_trigger_gets_its_first_answer(rig, running, broker, watch):
    async with running():
        first = await aside(rig.ask, trigger("a", -1))
        await aside(rig.ask, trigger("b", 10))
        rig.publish("trigger", trigger("a", -1))
        await aside(wait_until, lambda: len(rig.all("control", id="a")) == 2)
        await aside(rig.wait, "event", code="rejected")
        retained = await aside(lambda: watch(broker.port).wait("control"))
        assert rig.all("control", id="a") == [first, first]
        assert retained["id"] == rig.all("manifold")[-1]["id"] == "b"
        rig.publish("trigger", trigger("a", -2))  # the same id with another demand is new
        assert (await aside(rig.wait, "control", seq=3))["scan"]["az_deg"] == -2


async def test_a_steady_stream_faster_than_the_search_gets_words(rig, running):
    async with running():
        for k in range(150):
            rig.publish("trigger", hopeless(k, deadline_ms=400, az_deg=k / 100))
            await asyncio.sleep(0.01)
        await aside(rig.wait, "control", id=149, final=True)
    assert len(rig.all("control", final=True)) >= 3
    assert Counter(ending["id"] for ending in rig.endings()) == Counter(range(150))


async def test_stuck_elements_close_the_loop(rig, running):
    async with running(stuck_off=[40, 60], switching_ms=5):
        assert await aside(rig.wait, "fault") == {"failed": [40, 60]}
        await aside(rig.wait, "status", failed=[40, 60])
        word = await aside(rig.ask, trigger("t"))
        applied = await aside(rig.wait, "manifold", id="t")
        rig.publish("fault", {"failed": [40, 60, 50]})
        again = await aside(rig.wait, "control", id=None, final=True)
    assert word["acceptable"] and applied["notch_db"] == pytest.approx(word["notch_db"], abs=0.002)
    assert again["scan"] == word["scan"] and f"{int(again['mask'], 16):0104b}"[40:61:10] == "000"


async def test_a_fault_during_a_search_binds_its_word(rig, running):
    async with running():
        await aside(rig.ask, trigger("first"))
        rig.publish("trigger", hopeless("h", deadline_ms=3000))
        await aside(rig.wait, "control", id="h")
        rig.publish("fault", {"failed": list(range(45, 55))})
        word = await aside(rig.wait, "control", id="h", final=True)
    assert f"{int(word['mask'], 16):0104b}"[45:55] == "0" * 10


async def test_the_manifold_survives_a_corrupt_word(rig, running):
    async with running():
        word = await aside(rig.ask, trigger("a"))
        rig.publish("control", "garbage")
        rig.publish("control", json.dumps(word | {"seq": 99, "id": "forged", "crc32": 1}))
        await aside(rig.ask, trigger("b", 0))
        assert (await aside(rig.wait, "manifold", id="b"))["rejected"] == 2
    assert not rig.all("manifold", id="forged")


async def test_prefixes_keep_programmers_apart(running, broker, watch):
    north, south = watch(broker.port, "rig/north"), watch(broker.port, "rig/south")
    async with running("rig/north"), running("rig/south"):
        one, other = await aside(north.ask, trigger("n")), await aside(south.ask, trigger("s"))
    assert one["boot"] != other["boot"] and one["seq"] == other["seq"] == 1
    assert north.all("control") == [one]


async def test_a_client_gets_only_the_retained_topics_that_it_asks_for(rig, broker):
    for name in ("fault", "status"):
        await aside(rig.publish(name, {"from": name}, retain=True).wait_for_publish)
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe("dtp/status")
        assert (await anext(client.messages)).topic.value == "dtp/status"
