"""The manifold as an MQTT client of its own."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress

from dtp.base.errors import InputError
from dtp.base.validation import checked
from dtp.programmer.messages import (
    ControlWord,
    Event,
    Reading,
    Schedule,
    Sequence,
    Topics,
    decode,
    parse,
)
from dtp.search.warmup import warm_up
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.running import in_background
from sim.rig.manifold import Manifold
from sim.rig.receiver import wants_a_reading
from sim.rig.sequencer import Sequencer, Slot

log = logging.getLogger(__name__)
_QUIET_SECONDS = 1.0
_BETWEEN_REPORTS_S = 0.02  # while words come at a radar's pace
_FIRST_NOTICE_S = 0.04


class ManifoldService:
    """`on_apply` is told of every word; the report skips to the newest if it falls behind.

    `listen` gives the reading for a probe or a tracked word. `clock` gives the rig's time, in
    seconds. With none, the clock is set so that a first schedule begins 40 ms after it comes.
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
        clock: Callable[[], float] | None = None,
    ) -> None:
        self._clock = clock
        self._clock_offset_s = math.nan
        self._first_time_s = math.inf
        self.sequencer = Sequencer()
        self._listen = listen
        self._reading_s = reading_ms / 1e3
        warm_up(manifold.antenna)
        self._manifold = manifold
        self._topics = Topics.under(prefix)
        self._on_apply = on_apply
        self._reports_itself = reports_itself
        ahead = [self._topics.sequence] + [self._topics.schedule] * (clock is None)
        self._link = Link(
            broker, [self._topics.control, *ahead], self._on_message, self._on_link, optional=ahead
        )
        self._controlled: ControlWord | None = None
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

    def _on_message(self, topic: str, payload: bytes, _retained: bool) -> None:
        if not payload:  # it only clears the broker's retained copy
            return
        if topic == self._topics.control:
            self._on_word(payload)
        elif topic == self._topics.sequence:
            self._on_part(payload)
        elif b'"cancel"' in payload:
            with suppress(InputError):
                if (message := checked(Schedule, decode(payload))).cancel:
                    self.sequencer.cancel(message.id)

    def _on_part(self, payload: bytes) -> None:
        try:
            part = checked(Sequence, decode(payload, most_brackets=math.inf))
            for word in part.words:
                self._manifold.check(word)
        except InputError as error:
            self._manifold.rejected += 1
            return self._reject(f"a part of a sequence was rejected: {error}")
        now_s = self._clock() if self._clock else self._own_time_s(part)
        for time_s, slot in self.sequencer.load(part, now_s):
            asyncio.get_running_loop().call_later(time_s - now_s, self._latch, slot)

    def _own_time_s(self, part: Sequence) -> float:
        """A new schedule that begins no later than the last one did sets the clock again."""
        time_s = part.words[0].time_s if part.words else None
        if time_s is not None and (math.isnan(self._clock_offset_s) or not part.first):
            is_a_new_run = time_s <= self._first_time_s and not part.revision
            if math.isnan(self._clock_offset_s) or (is_a_new_run and self.sequencer.is_empty):
                self._clock_offset_s = time_s - _FIRST_NOTICE_S - time.monotonic()
                self.sequencer.forget_the_past()
            self._first_time_s = time_s
        return 0.0 if math.isnan(self._clock_offset_s) else time.monotonic() + self._clock_offset_s

    def _latch(self, slot: Slot) -> None:
        if word := self.sequencer.latch(slot):
            self._put_in_force(word)

    def _on_word(self, payload: bytes) -> None:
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
        last = self._controlled
        if last is None or last.boot != word.boot or last.seq < word.seq:  # timers may tie
            self._controlled = word
            self._put_in_force(word)

    def _put_in_force(self, word: ControlWord) -> None:
        self._applied = word
        self._unreported.set()
        if self._on_apply:
            self._on_apply(word)
        if wants_a_reading(word):
            asyncio.get_running_loop().call_later(self._reading_s, self._read, word)

    def _read(self, word: ControlWord) -> None:
        if self._listen and word is self._applied:
            reading = Reading(boot=word.boot, seq=word.seq, power_db=round(self._listen(word), 4))
            self._link.publish(self._topics.reading, reading.model_dump_json())

    async def _report(self) -> None:
        while True:
            await self._unreported.wait()
            self._unreported.clear()
            if word := self._applied:
                counts = {"played": self.sequencer.played, "late": self.sequencer.late}
                applied = self._manifold.measure(word).model_copy(update=counts)
                self._link.publish(self._topics.manifold, applied.model_dump_json(), retain=True)
                if word.time_s is not None or wants_a_reading(word):
                    await asyncio.sleep(_BETWEEN_REPORTS_S)
