"""The manifold as an MQTT client of its own."""

import asyncio
import logging
import time
from collections.abc import Callable

from dtp.base.errors import InputError
from dtp.programmer.messages import ControlWord, Event, Reading, Topics, parse
from dtp.search.warmup import warm_up
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.running import in_background
from sim.rig.manifold import Manifold

log = logging.getLogger(__name__)
_QUIET_SECONDS = 1.0


class ManifoldService:
    """`on_apply` is told of every word; the report skips to the newest if it falls behind.

    `listen` gives the reading for a probe.
    """

    def __init__(
        self,
        manifold: Manifold,
        broker: Broker,
        prefix: str = "dtp",
        on_apply: Callable[[ControlWord], None] | None = None,
        reports_itself: bool = True,
        listen: Callable[[ControlWord], float] | None = None,
        reading_ms: float = 0.0,
    ) -> None:
        self._listen, self._reading_s = listen, reading_ms / 1e3
        warm_up(manifold.antenna)
        self._manifold, self._topics = manifold, Topics.under(prefix)
        self._on_apply, self._reports_itself = on_apply, reports_itself
        self._link = Link(broker, [self._topics.control], self._on_word, self._on_link)
        self.online = self._link.connected
        self._applied: ControlWord | None = None
        self._unreported = asyncio.Event()
        self._logged = 0.0

    async def run(self) -> None:
        async with in_background(self._report()):
            await self._link.run()

    def _on_link(self, connected: bool) -> None:
        if connected:
            log.info("The manifold follows %s at %s.", self._topics.control, self._link.broker)
            if self._manifold.stuck and self._reports_itself:
                self._link.publish(self._topics.fault, self._manifold.faults.to_json(), retain=True)
            if (measured := self._manifold.calibration) and self._reports_itself:
                self._link.publish(
                    self._topics.calibration, measured.model_dump_json(), retain=True
                )
            self._unreported.set()

    def _on_word(self, _topic: str, payload: bytes, _retained: bool) -> None:
        if not payload:  # it only clears the broker's retained copy
            return
        try:
            word = parse(ControlWord, payload)
        except InputError as error:
            self._manifold.rejected += 1
            return self._reject(f"a word was rejected: {error}")
        if word == self._manifold.word:  # repeated after a reconnect
            return
        try:
            self._manifold.accept(word)
        except InputError as error:
            return self._reject(f"word {word.seq} was rejected: {error}")
        delay_s = self._manifold.imperfections.switching_ms / 1e3
        asyncio.get_running_loop().call_later(delay_s, self._apply, word)

    def _reject(self, why: str) -> None:
        self._link.publish(
            self._topics.event, Event(code="rejected", message=why).model_dump_json()
        )
        if time.monotonic() - self._logged > _QUIET_SECONDS:
            self._logged = time.monotonic()
            log.warning("%s", why)

    def _apply(self, word: ControlWord) -> None:
        last = self._applied
        if last is None or last.boot != word.boot or last.seq < word.seq:  # timers may tie
            self._applied = word
            self._unreported.set()
            if self._on_apply:
                self._on_apply(word)
            if word.probe:
                asyncio.get_running_loop().call_later(self._reading_s, self._read, word)

    def _read(self, word: ControlWord) -> None:
        if self._listen and word is self._applied:
            reading = Reading(boot=word.boot, seq=word.seq, power_db=round(self._listen(word), 4))
            self._link.publish(self._topics.reading, reading.model_dump_json())

    async def _report(self) -> None:
        while True:
            await self._unreported.wait()
            self._unreported.clear()
            if self._applied:
                applied = self._manifold.measure(self._applied)
                self._link.publish(self._topics.manifold, applied.model_dump_json(), retain=True)
