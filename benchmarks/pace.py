"""At a radar's pace: tracking and schedules over Mosquitto, and looking ahead for a long time."""

import asyncio
import gc
import json
import time
from itertools import islice
from typing import Any

import numpy as np

import dtp
import sim
from benchmarks.common import line_table, random_triggers, report, scan_file, scan_table
from benchmarks.mqtt import Rig, serving, until
from benchmarks.tracking import DWELL_S, LINE, dwell
from benchmarks.unit import Unit
from dtp.programmer.schedules.standing import MAX_PART_BYTES
from sim.play.virtual import VirtualPlayer
from sim.scenario.timeline import Timeline

_MINUTE = round(60 / DWELL_S)
_TRACKED_MINUTES = 10
_NOTICE_S = 0.04
_SLOW_BITS_PER_S = 10e6


async def _tracking() -> None:
    unit, dwells = Unit(scan_table(*LINE).spec, 0.1, 0.6, 0), _TRACKED_MINUTES * _MINUTE
    losses_db, megabytes, words = [], [], []

    def read(topic: str, fields: dict[str, Any]) -> None:
        if topic == "dtp/control":
            weights = unit.weights(dtp.ControlWord(**fields))
            bearings = [(35 + 15 * np.sin(fields["time_s"] / 7.5), 0)]  # at up to 2°/s
            losses_db.append(unit.loss_db(weights, bearings))
            reading = {"boot": fields["boot"], "seq": fields["seq"]}
            rig.link.publish(
                "dtp/reading", json.dumps(reading | {"power_db": unit.read(weights, bearings)})
            )

    async with serving(scan_file(*LINE), "--deadline-ms", 1e3 * DWELL_S) as rig:
        rig.on_payload = read
        gc.disable()  # the rig's own pauses would send triggers in bursts
        for first in range(0, dwells, _MINUTE):
            triggers = [dwell(first + k, True) for k in range(_MINUTE)]
            await rig.stream(triggers, 1 / DWELL_S)
            await until(lambda: len(rig.answers) == _MINUTE)
            megabytes.append(rig.megabytes())
            words += [(ms, w["elapsed_ms"]) for ms, w in rig.answers.values() if "mask" in w]
            rig.answers.clear()
            gc.collect()
        gc.enable()
    round_trips_ms, elapsed_ms = np.array(words).T
    row = [dwells - len(words), int((elapsed_ms > 1e3 * DWELL_S).sum())]
    row += [*np.percentile(round_trips_ms, (50, 99)), *np.percentile(losses_db[200:], (50, 95))]
    headings = ["superseded", "late", "round trip ms", "p99", "loss dB", "p95"]
    report(f"{dwells:,} tracked dwells over Mosquitto; MB: {megabytes}", headings, [row])


def tracking() -> None:
    asyncio.run(_tracking())


async def _scheduled(rig: Rig, dwells: list[dict[str, Any]]) -> tuple[float, float]:
    """The seconds to the first part, and to the last."""
    times: list[float] = []
    is_whole, payload = asyncio.Event(), json.dumps({"id": "s", "dwells": dwells})

    def note(topic: str, fields: dict[str, Any]) -> None:
        if topic == "dtp/sequence":
            times.append(time.perf_counter())
            if fields["first"] + len(fields["words"]) == fields["total"]:
                is_whole.set()

    rig.on_payload, began = note, time.perf_counter()
    rig.link.publish("dtp/schedule", payload)
    await is_whole.wait()
    return times[0] - began, times[-1] - began


async def _schedules() -> None:
    rows, triggers = [], random_triggers(True, 2)
    raster = [
        {"scan": {"az_deg": k % 41 - 20}, "notches": [{"az_deg": [40, 42]}]} for k in range(4000)
    ]
    async with serving(line_table()) as rig:
        await _scheduled(rig, list(islice(triggers, 1000)))  # starts the workers
        for label, dwells in (
            ("a raster", raster),
            ("all different", list(islice(triggers, 4000))),
        ):
            began = time.perf_counter()
            for each in dwells:
                await rig.ask("dtp", each)
            singly_s = time.perf_counter() - began
            first_s, whole_s = await _scheduled(rig, dwells)
            rows.append([label, singly_s, first_s, whole_s, singly_s / whole_s])
        report("4,000 dwells", ["", "s, singly", "first part", "whole", "times sooner"], rows)
        rows = []
        for count in (10_000, 100_000):
            seconds = await _scheduled(rig, list(islice(triggers, count)))
            rows.append([count, *seconds, rig.megabytes()])
        report("Dwells that all differ", ["dwells", "s to the first part", "whole", "MB"], rows)


def schedules() -> None:
    asyncio.run(_schedules())


async def _behind_a_schedule() -> None:
    raster = [{"scan": {"az_deg": k % 41 - 20}} for k in range(50_000)]
    part_ms = 1e3 * 8 * MAX_PART_BYTES / _SLOW_BITS_PER_S
    heard: list[tuple[str, bool | None]] = []
    delays_ms: dict[str, list[float]] = {"a trigger": [], "a fault": []}
    async with serving(line_table(), bits_per_s=_SLOW_BITS_PER_S) as rig:
        # Keeping the words would make the rig pause to collect them.
        rig.on_payload = lambda topic, fields: heard.append((topic, fields.get("final")))
        rig.link.publish("dtp/schedule", json.dumps({"id": "s", "dwells": raster}))
        for k in range(20):
            heard.clear()
            await until(lambda: sum(topic == "dtp/sequence" for topic, _ in heard) > 5)
            delays_ms["a trigger"].append((await rig.ask("dtp", raster[k]))[0])
            await asyncio.sleep(0.3)
            heard.clear()
            began = time.perf_counter()
            rig.link.publish("dtp/fault", json.dumps({"failed": [40 + k]}))
            while ("dtp/control", True) not in heard:
                await asyncio.sleep(0.001)
            delays_ms["a fault"].append(1e3 * (time.perf_counter() - began))
    rows = [[name, np.median(ms), max(ms), max(ms) / part_ms] for name, ms in delays_ms.items()]
    headings = ["the word for", "median ms", "worst of 20", "in parts"]
    report("Behind 50,000 dwells on 10 Mbit/s", headings, rows)


def slow_link() -> None:
    asyncio.run(_behind_a_schedule())


def _raster(dwells: int, seed: int = 0) -> sim.Scenario:
    content = {
        "duration_s": dwells * DWELL_S,
        "seed": seed,
        "programmer": {"look_ahead_s": _NOTICE_S},
        "scans": [{"az_deg": [-20, 20], "dwell_s": DWELL_S}],
        "jammers": [{"track": [[0, 30], [dwells * DWELL_S, 55]], "bearing_error_deg": 0.1}],
    }
    return sim.load_scenario(content)


async def _a_minute_ahead() -> list[Any]:
    triggers, block, slack_ms = random_triggers(True, 2), 4, []
    async with serving(line_table()) as rig:
        began = time.perf_counter() + 0.1

        def note(topic: str, fields: dict[str, Any]) -> None:
            now_s = time.perf_counter() - began
            slack_ms.extend(1e3 * (word["time_s"] - now_s) for word in fields.get("words", ()))

        rig.on_payload = note
        gc.disable()  # the rig's own pauses, of 0.1 s, would be counted against the service
        for first in range(0, _MINUTE, block):
            dwells = [next(triggers) | {"time_s": (first + k) * DWELL_S} for k in range(block)]
            await asyncio.sleep(max(began + first * DWELL_S - _NOTICE_S - time.perf_counter(), 0))
            rig.link.publish("dtp/schedule", json.dumps({"id": first % 64, "dwells": dwells}))
        await asyncio.sleep(0.5)
        gc.enable()
    return ["Mosquitto", _MINUTE, _MINUTE - sum(ms >= 0 for ms in slack_ms), min(slack_ms)]


def look_ahead() -> None:
    table, rows = dtp.load_table(line_table()), [asyncio.run(_a_minute_ahead())]
    dwells, late, slack_ms = 200_000, 0, np.inf
    for seed in range(5):  # a scenario holds so many
        scenario, manifold = _raster(dwells, seed), sim.Manifold(table.spec.antenna)
        timeline = Timeline(scenario, manifold, seed)
        endings = VirtualPlayer(table, timeline, manifold, seed).play().endings
        late += dwells - sum(not ending.is_late for ending in endings.values())
        for number, cue in enumerate(timeline.cues[1:], 1):
            slack_ms = min(slack_ms, 1e3 * (cue.time_s - cue.sent_s) - endings[number].latency_ms)
    rows.append(["virtual", 5 * dwells, late, slack_ms])
    report("Dwells of 5 ms with 40 ms of notice", ["", "dwells", "late", "least slack, ms"], rows)
