"""Play a timeline in real time over MQTT, on the embedded broker or on a rig's."""

import asyncio
import logging
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial

import numpy as np

from dtp.antenna.hardware import Calibration
from dtp.base.errors import BrokerError, InputError
from dtp.model.table import Table
from dtp.programmer.messages import ControlWord, Event, Faults, Status, Topics, decode, parse
from dtp.service.broker import Broker
from dtp.service.embedded import embedded_broker
from dtp.service.link import Link
from dtp.service.rivals import find_programmer
from dtp.service.running import in_background
from dtp.service.server import Service
from sim.outcome.trace import Ending, Switching, Trace
from sim.rig.manifold import Manifold
from sim.rig.service import ManifoldService
from sim.scenario.timeline import Change, Timeline, listen

log = logging.getLogger(__name__)
_PATIENCE_SECONDS = 3.0
_WORDS_AWAITING_THE_MANIFOLD = 4096


class RealTimePlayer:
    """Uses the programmer that is online under the prefix, or starts one if none is."""

    def __init__(
        self,
        table: Table,
        timeline: Timeline,
        manifold: Manifold,
        prefix: str,
        rig_manifold: bool,
        seed: int,
    ) -> None:
        self._table, self._timeline, self._manifold = table, timeline, manifold
        self._prefix, self._topics, self._rig_manifold = prefix, Topics.under(prefix), rig_manifold
        self._trace = Trace("real")
        self._token = secrets.token_hex(3)  # a repeated id would get its first answer
        self._sent: dict[object, tuple[int, float]] = {}
        self._words: OrderedDict[tuple[object, object], ControlWord] = OrderedDict()
        self._playing = False
        self._faults_before, self._calibration_before = Faults(failed=()), b""
        self._rng = np.random.default_rng([seed, 2])
        self._started: float | None = None

    async def play(self, broker: Broker | None) -> Trace:
        topics = self._topics
        async with AsyncExitStack() as running:
            broker = broker or await running.enter_async_context(embedded_broker())
            heard = [topics.status, topics.fault, topics.calibration, topics.control, topics.event]
            self._link = link = Link(
                broker,
                heard + [topics.manifold] * self._rig_manifold,
                self._on_message,
                optional=[topics.calibration],
            )
            await running.enter_async_context(
                in_background(link.run(patient=False), link.connected)
            )
            if not await self._rig_has_a_programmer(broker):
                deadline_ms = self._timeline.scenario.programmer.deadline_ms
                service = Service(self._table, broker, prefix=self._prefix, deadline_ms=deadline_ms)
                await running.enter_async_context(in_background(service.run(), service.online))
            if not self._rig_manifold:
                ours = ManifoldService(
                    self._manifold,
                    broker,
                    self._prefix,
                    self._on_apply,
                    False,
                    self._listen,
                    self._timeline.scenario.receiver.reading_ms,
                )
                await running.enter_async_context(in_background(ours.run(), ours.online))
            try:
                await self._send_all()
            finally:
                self._playing = False
                self._withdraw()
                await link.flush(1.0)
        return self._trace

    async def _rig_has_a_programmer(self, broker: Broker) -> bool:
        if not (status := await find_programmer(broker, self._topics.status, patient=False)):
            return False
        elements, ours = (status.array or {}).get("elements"), self._table.spec.antenna.size
        if elements != ours:
            raise InputError(
                f"the programmer under '{self._prefix}' drives {elements} elements, and the "
                f"scenario's array has {ours}; use its table, or another --prefix"
            )
        log.info("Using the programmer that is already online.")
        return True

    async def _send_all(self) -> None:
        timeline = self._timeline
        self._playing = True
        if timeline.reports[0].failed or timeline.reports[0].stuck_on:
            self._report(timeline.reports[0])
        steps: list[tuple[float, int, Callable[[], None]]] = []
        for time_s, calibration in timeline.calibrations:
            tell = partial(
                self._link.publish, self._topics.calibration, calibration.model_dump_json()
            )
            if time_s:
                steps.append((time_s, 0, tell))
            else:
                tell()
        self._send(0)
        if not await _until(lambda: bool(self._trace.switchings), self._patience_s()):
            raise BrokerError("the first trigger led to no applied word; are both ends running?")
        self._started = time.perf_counter()
        steps += [
            (cue.time_s, 1, partial(self._send, k)) for k, cue in enumerate(timeline.cues) if k
        ]
        steps += [(each.time_s, 0, partial(self._report, each)) for each in timeline.reports[1:]]
        for time_s, _, step in sorted(steps, key=lambda each: each[:2]):
            await asyncio.sleep(max(time_s - self._now_s(), 0))
            step()
        await asyncio.sleep(max(timeline.duration_s - self._now_s(), 0))
        await _until(lambda: not self._sent, self._patience_s())

    def _withdraw(self) -> None:
        """Leave no simulated failure or calibration behind in a rig's programmer."""
        if any(report.failed or report.stuck_on for report in self._timeline.reports):
            self._report(Change(0.0, ()))
        if self._timeline.calibrations:
            antenna = self._table.spec.antenna
            own = Calibration.of(
                antenna.calibrated(np.ones(antenna.size, complex))
            ).model_dump_json()
            self._link.publish(
                self._topics.calibration, self._calibration_before.decode("utf-8-sig") or own
            )

    def _listen(self, word: ControlWord) -> float:
        return listen(self._timeline, self._manifold, word, self._now_s(), self._rng)

    def _patience_s(self) -> float:
        waits_ms = (
            self._timeline.scenario.programmer.deadline_ms
            + self._manifold.imperfections.switching_ms
        )
        return _PATIENCE_SECONDS + waits_ms / 1e3

    def _now_s(self) -> float:
        return 0.0 if self._started is None else time.perf_counter() - self._started

    def _send(self, number: int) -> None:
        trigger, trigger_id = self._timeline.cues[number].trigger, f"{self._token}-{number}"
        deadline_ms = trigger.own_deadline_ms or self._timeline.scenario.programmer.deadline_ms
        named = trigger.model_copy(update={"id": trigger_id, "deadline_ms": deadline_ms})
        self._sent[trigger_id] = number, time.perf_counter()
        self._link.publish(self._topics.trigger, named.model_dump_json(exclude_none=True))

    def _report(self, change: Change) -> None:
        failed = {*change.failed, *self._faults_before.failed}
        stuck_on = {*change.stuck_on, *self._faults_before.stuck_on} - failed
        faults = Faults(failed=tuple(sorted(failed)), stuck_on=tuple(sorted(stuck_on)))
        self._link.publish(self._topics.fault, faults.to_json())

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        with suppress(InputError):  # a rig's broker carries other people's mistakes too
            if topic == self._topics.status:
                status = parse(Status, payload)
                if (
                    not self._playing
                    and self._started is None
                    and (status.failed or status.stuck_on)
                ):
                    self._faults_before = Faults(
                        failed=status.failed or (), stuck_on=status.stuck_on or ()
                    )
            elif topic == self._topics.fault and retained:
                self._faults_before = parse(Faults, payload)
            elif topic == self._topics.calibration and retained:
                parse(Calibration, payload)
                self._calibration_before = payload
            elif topic == self._topics.control:
                self._on_word(parse(ControlWord, payload))
            elif topic == self._topics.event:
                event = parse(Event, payload)
                if sent := self._sent.pop(event.id, None):
                    self._trace.endings[sent[0]] = Ending(event.code)
            elif topic == self._topics.manifold:
                fields = decode(payload)
                if word := self._words.get((str(fields.get("boot")), str(fields.get("seq")))):
                    self._on_apply(word)

    def _on_word(self, word: ControlWord) -> None:
        word.decoded(self._table.spec.antenna.size)
        if self._rig_manifold:
            self._words[word.boot, str(word.seq)] = word
            if len(self._words) > _WORDS_AWAITING_THE_MANIFOLD:
                self._words.popitem(last=False)
        if word.final and (sent := self._sent.pop(word.id, None)):
            latency_ms = (time.perf_counter() - sent[1]) * 1e3
            self._trace.endings[sent[0]] = Ending(word.source, word, latency_ms)

    def _on_apply(self, word: ControlWord) -> None:
        if self._playing and (self._trace.switchings or word.id == f"{self._token}-0"):
            self._trace.switchings.append(Switching(self._now_s(), word))


async def _until(condition: Callable[[], bool], seconds: float) -> bool:
    give_up = time.perf_counter() + seconds
    while not condition() and time.perf_counter() < give_up:
        await asyncio.sleep(0.005)
    return condition()
