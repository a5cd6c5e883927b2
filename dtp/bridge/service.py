"""The bridge: an MQTT client that checks words, has them applied, and reports."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress

from dtp.base.errors import InputError
from dtp.base.validation import check_kind, checked, shorten
from dtp.bridge.checks import Gate
from dtp.bridge.devices import Beamformer, Receiver
from dtp.bridge.latch import Latch
from dtp.bridge.sequencer import Sequencer, Slot
from dtp.model.table import Table
from dtp.programmer.messages import (
    Applied,
    BridgeStatus,
    ControlWord,
    Event,
    Reading,
    Schedule,
    Sequence,
    Topics,
    decode,
    parse,
)
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.outbox import Outbox, Outgoing
from dtp.service.running import in_background

log = logging.getLogger(__name__)
_QUIET_SECONDS = 1.0
_BETWEEN_REPORTS_S = 0.02  # while words come at a radar's pace
_FIRST_NOTICE_S = 0.04
_GOODBYE_SECONDS = 0.3


class Bridge:
    """Stands between a programmer and hardware.

    The `beamformer` has `apply(word)`. The `receiver` has `read()`, which gives a power in dB. Both
    may block, or be coroutine functions, and both raise if they fail. A reading begins `settle_ms`
    after its word is applied. `clock` gives the rig's time in seconds, for schedules; with none, a
    first schedule begins 40 ms after it comes.

    A beamformer may also have `measure(word)`, which gives further fields of the report, and
    `self_test()`, which gives the payloads for `fault` and `calibration` by those names.
    """

    def __init__(
        self,
        table: Table,
        beamformer: Beamformer,
        receiver: Receiver | None = None,
        *,
        prefix: str = "dtp",
        settle_ms: float = 0.0,
        clock: Callable[[], float] | None = None,
    ) -> None:
        check_kind("table", table, Table)
        for name, device, method in (
            ("beamformer", beamformer, "apply"),
            ("receiver", receiver, "read"),
        ):
            if (device is not None or name == "beamformer") and not callable(
                getattr(device, method, None)
            ):
                raise InputError(
                    f"{name}: should have a method {method}, and {shorten(device)} has none"
                )
        self._beamformer = beamformer
        self._topics = Topics.under(prefix)
        self._gate = Gate(table.spec.antenna.feed, table.spec.origin.frequency_hz)
        self._sequencer = Sequencer()
        self._latch = Latch(
            beamformer,
            receiver,
            settle_ms / 1e3,
            self._on_applied,
            self._on_reading,
            self._on_problem,
        )
        self._clock = clock
        self._clock_offset_s = math.nan
        self._first_time_s = math.inf
        self._applied: tuple[ControlWord, bool] | None = None
        self._problems: dict[str, str] = {}
        self._logged = 0.0
        self._unreported = asyncio.Event()
        self.online = asyncio.Event()
        """It is set while the broker is reached."""

    async def run(self, broker: str | Broker) -> None:
        """Serve until cancelled. `broker` is a URL such as mqtt://127.0.0.1:1883."""
        topics = self._topics
        ahead = [topics.sequence] + [topics.schedule] * (self._clock is None)
        offline = BridgeStatus(state="offline").model_dump_json(exclude_none=True)
        self._link = link = Link(
            Broker.from_url(broker) if isinstance(broker, str) else broker,
            [topics.control, *ahead],
            self._on_message,
            self._on_link,
            Outgoing(topics.bridge, offline, True),
            optional=ahead,
            outbox=Outbox(lambda message: message.about in (None, link.connections)),
        )
        async with in_background(link.run()) as linked:
            try:
                async with in_background(self._latch.run()), in_background(self._report()):
                    await asyncio.shield(linked)
            finally:
                link.publish(topics.bridge, offline, retain=True)
                await link.flush(_GOODBYE_SECONDS)

    # From the broker

    def _on_link(self, connected: bool) -> None:
        if not connected:
            return self.online.clear()
        log.info("The manifold follows %s at %s.", self._topics.control, self._link.broker)
        for name, payload in getattr(self._beamformer, "self_test", dict)().items():
            self._link.publish(getattr(self._topics, name), payload, retain=True)
        self._publish_status()
        self._unreported.set()
        self.online.set()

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
                    self._sequencer.cancel(message.id)

    def _on_word(self, payload: bytes) -> None:
        try:
            word = parse(ControlWord, payload)
        except InputError as error:
            self._gate.rejected += 1
            return self._tell("rejected", f"a word was rejected: {error}")
        last = self._gate.word
        if (
            last
            and (word.boot, word.seq, word.crc32) == (last.boot, last.seq, last.crc32)
            and word.mask == last.mask
        ):
            return  # repeated after a reconnect
        try:
            self._gate.accept(word)
        except InputError as error:
            return self._tell("rejected", f"word {word.seq} was rejected: {error}")
        self._latch.put(word, is_scheduled=False)

    def _on_part(self, payload: bytes) -> None:
        try:
            part = checked(Sequence, decode(payload, most_brackets=math.inf))
            for word in part.words:
                self._gate.check(word)
        except InputError as error:
            self._gate.rejected += 1
            return self._tell("rejected", f"a part of a sequence was rejected: {error}")
        now_s = self._clock() if self._clock else self._own_time_s(part)
        for time_s, slot in self._sequencer.load(part, now_s):
            asyncio.get_running_loop().call_later(time_s - now_s, self._on_due, slot)

    def _own_time_s(self, part: Sequence) -> float:
        """A new schedule that begins no later than the last one did sets the clock again."""
        time_s = part.words[0].time_s if part.words else None
        if time_s is not None and (math.isnan(self._clock_offset_s) or not part.first):
            is_a_new_run = time_s <= self._first_time_s and not part.revision
            if math.isnan(self._clock_offset_s) or (is_a_new_run and self._sequencer.is_empty):
                self._clock_offset_s = time_s - _FIRST_NOTICE_S - time.monotonic()
                self._sequencer.forget_the_past()
            self._first_time_s = time_s
        return 0.0 if math.isnan(self._clock_offset_s) else time.monotonic() + self._clock_offset_s

    def _on_due(self, slot: Slot) -> None:
        if word := self._sequencer.latch(slot):
            self._latch.put(word, is_scheduled=True)

    # From the hardware

    def _on_applied(self, word: ControlWord, is_scheduled: bool) -> None:
        self._applied = word, is_scheduled
        self._unreported.set()

    def _on_reading(self, word: ControlWord, power_db: float) -> None:
        reading = Reading(boot=word.boot, seq=word.seq, power_db=round(power_db, 4))
        self._put(self._topics.reading, reading.model_dump_json())

    def _on_problem(self, device: str, problem: str | None) -> None:
        had_one = self._problems.pop(device, None) is not None
        if problem:
            self._problems[device] = f"the {device} {problem}"
            self._tell("hardware", self._problems[device])
        if had_one != bool(problem):
            self._publish_status()

    # To the broker

    def _put(self, topic: str, payload: str, retain: bool = False) -> None:
        """It is of this moment, so it does not wait out an outage."""
        self._link.put(Outgoing(topic, payload, retain, about=self._link.connections))

    def _publish_status(self) -> None:
        status = BridgeStatus(state="online", problem="; ".join(self._problems.values()) or None)
        self._put(self._topics.bridge, status.model_dump_json(exclude_none=True), retain=True)

    def _tell(self, code: str, why: str) -> None:
        """The event has no id, as it ends no trigger."""
        self._link.publish(self._topics.event, Event(code=code, message=why).model_dump_json())
        if time.monotonic() - self._logged > _QUIET_SECONDS:
            self._logged = time.monotonic()
            log.warning("%s", why)

    async def _report(self) -> None:
        """It skips to the newest word if it falls behind."""
        while await self._unreported.wait():
            self._unreported.clear()
            if self._applied is None:
                continue
            word, is_scheduled = self._applied
            fields = {name: getattr(word, name) for name in ("boot", "seq", "id", "mask", "scan")}
            fields["active"] = int(word.on.sum())
            fields |= getattr(self._beamformer, "measure", lambda _: {})(word)
            fields |= {
                "rejected": self._gate.rejected,
                "played": self._sequencer.played - self._latch.skipped,
                "late": self._sequencer.late,
                "skipped": self._latch.skipped,
                "word": word if is_scheduled else None,
            }
            self._put(self._topics.manifold, Applied(**fields).model_dump_json(), retain=True)
            if word.time_s is not None or word.wants_a_reading:
                await asyncio.sleep(_BETWEEN_REPORTS_S)
