"""The service on a real Mosquitto: round trips beside a bare echo, and rates."""

import asyncio
import json
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import dtp
from benchmarks.common import (
    OUT,
    dtp_command,
    line_table,
    random_triggers,
    report,
    scan_file,
    start_mosquitto,
)
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.running import in_background
from lookup_tables import build_table
from tests.rig import Relay


class Rig:
    """Sends triggers, and notes when and how each was answered."""

    def __init__(self, port: int) -> None:
        topics = [f"{p}/{t}" for p in ("dtp", "echo") for t in ("control", "event", "status")]
        self.link = Link(Broker("127.0.0.1", port), [*topics, "dtp/sequence"], self._on_message)
        self.on_payload: Callable[[str, dict[str, Any]], None] = lambda topic, fields: None
        self.port, self.count = port, 0
        self.status: dict[str, dict[str, Any]] = {}
        self.sent: dict[int, float] = {}
        self.answers: dict[int, tuple[float, dict[str, Any]]] = {}
        self.answered = asyncio.Event()
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def _on_message(self, topic: str, payload: bytes, _retained: bool) -> None:
        now, fields = time.perf_counter(), json.loads(payload)
        self.on_payload(topic, fields)
        if topic.endswith("status"):
            self.status[topic.split("/")[0]] = fields
        elif "words" not in fields and fields.get("final", True) and fields["id"] in self.sent:
            self.answers.setdefault(fields["id"], ((now - self.sent[fields["id"]]) * 1e3, fields))
            self.answered.set()

    def send(self, prefix: str, trigger: dict[str, Any]) -> int:
        self.count += 1
        payload = json.dumps(trigger | {"id": self.count})
        self.sent[self.count] = time.perf_counter()
        self.link.publish(f"{prefix}/trigger", payload)
        return self.count

    def megabytes(self) -> int:
        return round(psutil.Process(self.processes["dtp"].pid).memory_info().rss / 1e6)

    async def ask(self, prefix: str, trigger: dict[str, Any]) -> tuple[float, dict[str, Any]]:
        number = self.send(prefix, trigger)
        while number not in self.answers:
            self.answered.clear()
            await self.answered.wait()
        return self.answers[number]

    async def stream(self, triggers: list[dict[str, Any]], rate_hz: float) -> list[int]:
        began, numbers = time.perf_counter(), []
        for k, trigger in enumerate(triggers):
            await asyncio.sleep(max(began + k / rate_hz - time.perf_counter(), 0))
            numbers.append(self.send("dtp", trigger))
        return numbers


async def until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.02)


@asynccontextmanager
async def serving(table: Path, *options: object, bits_per_s: float = 0) -> AsyncIterator[Rig]:
    """`bits_per_s` limits the link from the programmer to the broker."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        rig = Rig(probe.getsockname()[1])
    url = Relay(rig.port, bits_per_s).url if bits_per_s else f"mqtt://127.0.0.1:{rig.port}"
    serve = dtp_command("serve", table, "--broker", url, *options)
    try:
        rig.processes["broker"] = start_mosquitto(rig.port)
        await asyncio.sleep(0.3)
        rig.processes["echo"] = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.echo", str(rig.port)], stderr=subprocess.DEVNULL
        )
        rig.processes["dtp"] = subprocess.Popen(serve, stderr=subprocess.DEVNULL)
        async with in_background(rig.link.run(), rig.link.connected):
            await until(lambda: len(rig.status) == 2)
            yield rig
    finally:
        for process in reversed(rig.processes.values()):
            process.terminate()
            process.wait()


async def _round_trips() -> None:
    triggers, rows = random_triggers(True, 2), []
    async with serving(line_table()) as rig:
        first = (await rig.ask("dtp", next(triggers)))[1]["elapsed_ms"]
        for name, pause_s in (("paced at 200 Hz", 0.005), ("back to back", 0.0)):
            answers: dict[str, list[tuple[float, dict[str, Any]]]] = {"echo": [], "dtp": []}
            for prefix in ["echo", "dtp"] * 10:  # in turns, so that both see the same machine
                for trigger in islice(triggers, 100):
                    began = time.perf_counter()
                    answers[prefix].append(await rig.ask(prefix, trigger))
                    await asyncio.sleep(max(began + pause_s - time.perf_counter(), 0))
            echo = np.percentile([ms for ms, _ in answers["echo"]], (50, 99))
            words = [word for _, word in answers["dtp"]]
            hits = np.percentile(
                [ms for ms, w in answers["dtp"] if w["source"] == "table"], (50, 99)
            )
            fractions = [
                100 * np.mean([w["acceptable"] for w in words]),
                100 * np.mean([w["source"] == "table" for w in words]),
            ]
            rows.append(
                [
                    name,
                    *echo,
                    *hits,
                    hits[0] / echo[0],
                    np.median([w["elapsed_ms"] for w in words]),
                    *fractions,
                ]
            )
        headings = [
            "ms",
            "echo p50",
            "p99",
            "hit p50",
            "p99",
            "ratio",
            "elapsed",
            "acceptable %",
            "table %",
        ]
        report(f"Round trips, line of 100 (first trigger: elapsed_ms {first})", headings, rows)
        rows = []
        for rate_hz in (250, 500, 750, 1000, 1500, 2000, 4000):
            numbers = await rig.stream(list(islice(triggers, 2 * rate_hz)), rate_hz)
            await until(lambda numbers=numbers: numbers[-1] in rig.answers)
            worded = [rig.answers[n][0] for n in numbers if "mask" in rig.answers[n][1]]
            seconds = rig.sent[numbers[-1]] - rig.sent[numbers[0]]
            rows.append(
                [
                    rate_hz,
                    round(len(worded) / seconds),
                    100 * len(worded) / len(numbers),
                    np.median(worded),
                ]
            )
        report(
            "Steady streams", ["triggers/s", "words/s", "got a word %", "round trip p50 ms"], rows
        )


async def _searches() -> None:
    """Paced by 5 ms, so that the processor's caches go cold as they do in a rig."""
    line, plane = scan_file([100], [65, 85], -19, -35), OUT / "plane64x64.dtp"
    build_table(dtp.load_spec("plane64x64"), plane)
    hopeless = {"depth_db": -90}
    rows = []
    for label, table, triggers in (
        ("line 100, new notch", line, random_triggers(True, 3)),
        ("64×64, table hit", plane, random_triggers(False, 4, 0)),
        ("64×64, new notch", plane, random_triggers(False, 4)),
        ("line 100, hopeless in 50 ms", line, random_triggers(True, 3, **hopeless)),
        ("64×64, hopeless in 50 ms", plane, random_triggers(False, 4, **hopeless)),
    ):
        deadline_ms = 50 if "hopeless" in label else 500
        async with serving(table, "--deadline-ms", deadline_ms) as rig:
            words = []
            for trigger in islice(triggers, 100):
                words.append((await rig.ask("dtp", trigger))[1])
                await asyncio.sleep(0.005)
            megabytes = rig.megabytes()
        elapsed = [word["elapsed_ms"] for word in words if word["source"] != "cache"]
        acceptable = sum(word["acceptable"] for word in words)
        rows.append(
            [label, acceptable, elapsed[0], np.median(elapsed), max(elapsed), round(megabytes)]
        )
    headings = ["100 triggers", "acceptable", "first ms", "median ms", "worst ms", "MB"]
    report("elapsed_ms in the service, without cache hits", headings, rows)


def round_trips() -> None:
    asyncio.run(_round_trips())
    asyncio.run(_searches())
