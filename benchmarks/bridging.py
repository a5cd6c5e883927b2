"""The bridge's own time for a word, beside a bare hop over the same Mosquitto."""

import asyncio
import time
from typing import Any

import numpy as np

import dtp
from benchmarks.common import line_table, report
from benchmarks.mqtt import serving
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.running import in_background


class _Instant:
    """A beamformer and a receiver that take no time, and note when a word reaches them."""

    applied_at = 0.0

    def apply(self, word: dtp.ControlWord) -> None:
        self.applied_at = time.perf_counter()

    def read(self) -> float:
        return 0.0


async def _times() -> None:
    table, devices = dtp.load_table(line_table()), _Instant()
    programmer, bridge = dtp.Programmer(table), dtp.Bridge(table, devices, devices, prefix="b")
    heard: asyncio.Queue[float] = asyncio.Queue()

    def note(*_: Any) -> None:
        heard.put_nowait(time.perf_counter())

    rows = []
    async with serving(line_table()) as rig:
        link = Link(Broker("127.0.0.1", rig.port), ["b/reading", "bare"], note)
        async with (
            in_background(link.run(), link.connected),
            in_background(bridge.run(link.broker), bridge.online),
        ):
            for k in range(1000):
                word = programmer.answer({"scan": {"az_deg": k % 21}, "track": {}}).to_json()
                began = time.perf_counter()
                link.publish("bare", word)
                hop_s = await heard.get() - began
                began = time.perf_counter()
                link.publish("b/control", word)
                read_s = await heard.get() - began
                rows.append([hop_s, devices.applied_at - began - hop_s, read_s - 2 * hop_s])
    headings = ["ms, one hop", "more until it is applied", "more than two hops, with its reading"]
    report("The bridge; 1,000 words", headings, [(1e3 * np.median(rows, axis=0)).tolist()])


def own_time() -> None:
    asyncio.run(_times())
