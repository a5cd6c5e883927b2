"""Play a timeline in real time over MQTT, on the embedded broker or on a rig's."""

import asyncio
import json
import logging
import math
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from dtp.antenna.hardware import CalibrationMessage
from dtp.base.errors import BrokerError, InputError
from dtp.base.validation import checked
from dtp.base.workers import LocalWorkers, outcome_of
from dtp.bridge.service import Bridge
from dtp.model.table import Table
from dtp.programmer.messages import (
    ControlWord,
    Event,
    Faults,
    Sequence,
    Status,
    Topics,
    Trigger,
    decode,
    parse,
)
from dtp.service.broker import Broker
from dtp.service.embedded import broker_in_a_process
from dtp.service.link import Link
from dtp.service.rivals import find_programmer
from dtp.service.running import in_background, run_async, short_collections
from dtp.service.server import Service
from sim.outcome.trace import Ending, Switching, Trace
from sim.rig.devices import SimulatedRig
from sim.rig.manifold import Manifold
from sim.scenario.cues import Block
from sim.scenario.timeline import Change, Timeline

log = logging.getLogger(__name__)
_PATIENCE_SECONDS = 3.0
_POLL_SECONDS = 0.1
# A fault has every standing schedule solved again, so one that has been played is cancelled.
# A rig's own manifold may run behind our clock.
_CANCEL_AFTER_S = 0.005
_CANCEL_A_RIGS_AFTER_S = 0.25
_WORDS_AWAITING_THE_MANIFOLD = 4096


class _ServiceSettings(NamedTuple):
    """The settings of a programmer that the player starts."""

    broker: Broker
    prefix: str
    deadline_ms: float

    def service(self, table: Table) -> Service:
        return Service(
            table, self.broker, prefix=self.prefix, deadline_ms=self.deadline_ms, keeps=False
        )


def _serve(table: Table, settings: _ServiceSettings) -> None:
    """Run the programmer in a worker process, until that is ended."""
    service = settings.service(table)
    with short_collections():
        run_async(service.run())


async def _until_it_ends(serving: Future[None]) -> None:
    while not serving.done():
        await asyncio.sleep(_POLL_SECONDS)
    outcome_of(serving)


class RealTimePlayer:
    """A player that uses the programmer online under the prefix, or else starts one."""

    def __init__(
        self,
        table: Table,
        timeline: Timeline,
        manifold: Manifold,
        prefix: str,
        rig_manifold: bool,
    ) -> None:
        self._table = table
        self._timeline = timeline
        self._manifold = manifold
        self._prefix = prefix
        self._topics = Topics.under(prefix)
        self._rig_manifold = rig_manifold
        self._trace = Trace("real")
        self._token = secrets.token_hex(3)  # a repeated id would get its first answer
        self._sent: dict[object, tuple[int, float]] = {}
        self._words: OrderedDict[tuple[object, object], ControlWord] = OrderedDict()
        self._is_online = asyncio.Event()
        self._playing = False
        self._faults_before = Faults(failed=())
        self._calibration_before = b""
        self._started: float | None = None
        self._is_calibrating = False
        self._ends_with_the_run = False
        """Whether the broker is our own, so that nothing is left behind."""
        self._refusal = ""
        self._standing: set[int] = set()
        self._in_time: dict[object, bool] = {}
        self._retained_before: dict[str, str] = {}

    async def play(self, broker: Broker | None) -> Trace:
        topics = self._topics
        self._ends_with_the_run = broker is None
        async with AsyncExitStack() as running:
            worker = None
            if broker is None:
                # One interpreter cannot keep up with both the programmer and the world.
                worker = running.enter_context(LocalWorkers(self._table, 1, is_urgent=True))
                worker.start()  # first, while there are no threads and so it can fork
                broker = await running.enter_async_context(broker_in_a_process())
                running.callback(worker.kill)  # or it would warn that it has lost the broker
            heard = [topics.status, topics.fault, topics.calibration, topics.control, topics.event]
            self._link = link = Link(
                broker,
                heard
                + [topics.manifold, topics.reading] * self._rig_manifold
                + [topics.sequence] * bool(self._timeline.blocks),
                self._on_message,
                optional=[topics.calibration, topics.reading],
            )
            await running.enter_async_context(
                in_background(link.run(patient=False), link.connected)
            )
            settings = _ServiceSettings(
                broker, self._prefix, self._timeline.scenario.programmer.deadline_ms
            )
            if worker:
                serving = _until_it_ends(worker.submit(_serve, settings))
                await running.enter_async_context(in_background(serving, self._is_online))
            elif not await self._rig_has_a_programmer(broker):
                service = settings.service(self._table)
                await running.enter_async_context(in_background(service.run(), service.online))
            if not self._rig_manifold:
                reading_ms = self._timeline.scenario.receiver.reading_ms
                rig = SimulatedRig(
                    self._manifold, self._listen, reading_ms, self._on_apply, reports_itself=False
                )
                bridge = Bridge(self._table, rig, rig, prefix=self._prefix, clock=self._now_s)
                await running.enter_async_context(in_background(bridge.run(broker), bridge.online))
            try:
                with short_collections():
                    await self._send_all()
            finally:
                self._playing = False
                self._withdraw()
                await link.flush(1.0)
        return self._trace

    async def _rig_has_a_programmer(self, broker: Broker) -> bool:
        if not (status := await find_programmer(broker, self._topics.status, patient=False)):
            return False
        elements = (status.array or {}).get("elements")
        ours = self._table.spec.antenna.size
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
        if timeline.calibrating:
            await self._calibrate(timeline.calibrating)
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
        lead_s = -min([0.0, *(block.sent_s for block in timeline.blocks[:1])])
        self._started = time.perf_counter() + lead_s
        for number, cue in enumerate(timeline.cues):
            if number and cue.sent_s is None:
                steps.append((cue.time_s, 1, partial(self._send, number)))
        for block in timeline.blocks:
            steps.append((block.sent_s, 1, partial(self._schedule, block)))
            after_s = _CANCEL_A_RIGS_AFTER_S if self._rig_manifold else _CANCEL_AFTER_S
            if (played_s := block.ends_s + after_s) < timeline.duration_s:
                steps.append((played_s, 2, partial(self._cancel_once_whole, block)))
        steps += [(each.time_s, 0, partial(self._report, each)) for each in timeline.reports[1:]]
        for time_s, _, step in sorted(steps, key=lambda each: each[:2]):
            await asyncio.sleep(max(time_s - self._now_s(), 0))
            step()
        await asyncio.sleep(max(timeline.duration_s - self._now_s(), 0))
        await _until(lambda: not self._sent, self._patience_s())

    async def _calibrate(self, trigger: Trigger) -> None:
        log.info("Calibrating from the beacon.")
        self._is_calibrating = True
        named = trigger.replace(id=f"{self._token}-beacon")
        self._link.publish(self._topics.trigger, named.model_dump_json(exclude_none=True))
        await _until(lambda: not self._is_calibrating, (trigger.own_deadline_ms or 0) / 1e3)
        if self._trace.calibrated is None:
            raise InputError(f"beacon: the array could not be calibrated: {self._refusal}")

    def _name(self, number: int) -> str:
        return f"{self._token}-{number}"

    def _schedule(self, block: Block) -> None:
        for number in block.numbers:
            self._sent[self._name(number)] = number, time.perf_counter()
        self._standing.add(block.numbers[0])
        message = block.message(self._timeline.cues, self._name)
        self._link.publish(self._topics.schedule, json.dumps(message))

    def _cancel_once_whole(self, block: Block) -> None:
        if self._playing and self._name(block.numbers[-1]) in self._sent:
            asyncio.get_running_loop().call_later(0.05, self._cancel_once_whole, block)
        else:
            self._cancel(block)

    def _cancel(self, block: Block) -> None:
        if block.numbers[0] in self._standing:
            self._standing.remove(block.numbers[0])
            message = {"id": self._name(block.numbers[0]), "cancel": True}
            self._link.publish(self._topics.schedule, json.dumps(message))

    def _on_part(self, part: Sequence) -> None:
        for word in part.words:
            if self._rig_manifold:
                self._await_the_manifold(word)
            if sent := self._sent.pop(word.id, None):
                latency_ms = (time.perf_counter() - sent[1]) * 1e3
                is_late = self._now_s() > (word.time_s or 0)
                self._trace.endings[sent[0]] = Ending(word.source, word, latency_ms, is_late)
                self._in_time[word.id] = not (is_late or self._rig_manifold)

    def _await_the_manifold(self, word: ControlWord) -> None:
        self._words[word.boot, str(word.seq)] = word
        if len(self._words) > _WORDS_AWAITING_THE_MANIFOLD:
            self._words.popitem(last=False)

    def _withdraw(self) -> None:
        """Leave no simulated failure or calibration behind in a rig's programmer."""
        for block in self._timeline.blocks:
            self._cancel(block)
        if self._ends_with_the_run:
            return
        was_calibrated = self._trace.calibration is not None
        if was_calibrated:  # the programmer has retained what it found
            for topic in (self._topics.fault, self._topics.calibration):
                self._link.publish(topic, self._retained_before.get(topic, ""), retain=True)
        if was_calibrated or any(each.failed or each.stuck_on for each in self._timeline.reports):
            self._link.publish(self._topics.fault, self._faults_before.to_json())
        if was_calibrated or self._timeline.calibrations:
            antenna = self._table.spec.antenna
            own = CalibrationMessage.of(
                antenna.feed.calibrated(np.ones(antenna.size, complex))
            ).model_dump_json()
            self._link.publish(
                self._topics.calibration, self._calibration_before.decode("utf-8-sig") or own
            )
            if not self._calibration_before:  # so that its next boot takes the table's own
                self._link.publish(self._topics.calibration, "")

    def _listen(self, word: ControlWord) -> float:
        self._trace.readings += not word.is_for_calibrating
        return self._timeline.reading_db(word, self._now_s())

    def _patience_s(self) -> float:
        waits_ms = (
            self._timeline.scenario.programmer.deadline_ms
            + self._manifold.imperfections.switching_ms
        )
        return _PATIENCE_SECONDS + waits_ms / 1e3

    def _now_s(self) -> float:
        return 0.0 if self._started is None else time.perf_counter() - self._started

    def _send(self, number: int) -> None:
        trigger = self._timeline.cues[number].trigger
        trigger_id = self._name(number)
        deadline_ms = trigger.own_deadline_ms or self._timeline.scenario.programmer.deadline_ms
        named = trigger.model_copy(update={"id": trigger_id, "deadline_ms": deadline_ms})
        self._sent[trigger_id] = number, time.perf_counter()
        self._link.publish(self._topics.trigger, named.model_dump_json(exclude_none=True))

    def _report(self, change: Change) -> None:
        before = self._faults_before
        faults = self._trace.known_faults(
            Change(0.0, change.failed + before.failed, change.stuck_on + before.stuck_on)
        )
        self._link.publish(self._topics.fault, faults.to_json())

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        with suppress(InputError):  # a rig's broker carries other people's mistakes too
            if topic == self._topics.status:
                status = parse(Status, payload)
                if status.state == "online":
                    self._is_online.set()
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
                self._retained_before[topic] = payload.decode("utf-8-sig")
            elif topic == self._topics.calibration and retained:
                parse(CalibrationMessage, payload)
                self._calibration_before = payload
                self._retained_before[topic] = payload.decode("utf-8-sig")
            elif topic == self._topics.calibration and self._is_calibrating:
                self._trace.calibration = parse(CalibrationMessage, payload)
            elif topic == self._topics.sequence:
                self._on_part(checked(Sequence, decode(payload, most_brackets=math.inf)))
            elif topic == self._topics.control:
                self._on_word(parse(ControlWord, payload))
            elif topic == self._topics.event:
                event = parse(Event, payload)
                if event.id == f"{self._token}-beacon":
                    self._is_calibrating = False
                    self._refusal = event.message
                is_revised = event.code == "superseded" and event.revision is not None
                if not is_revised and (sent := self._sent.pop(event.id, None)):
                    self._trace.endings[sent[0]] = Ending(event.code)
            elif topic == self._topics.reading:
                self._trace.readings += not self._is_calibrating
            elif topic == self._topics.manifold:
                fields = decode(payload)
                if word := self._words.get((str(fields.get("boot")), str(fields.get("seq")))):
                    self._on_apply(word)

    def _on_word(self, word: ControlWord) -> None:
        word.decoded(self._table.spec.antenna.size)
        if self._rig_manifold:
            self._await_the_manifold(word)
        if word.final and word.id == f"{self._token}-beacon":
            self._is_calibrating = False
            self._trace.calibrated = word.calibration
        if word.final and (sent := self._sent.pop(word.id, None)):
            latency_ms = (time.perf_counter() - sent[1]) * 1e3
            self._trace.endings[sent[0]] = Ending(word.source, word, latency_ms)

    def _on_apply(self, word: ControlWord) -> None:
        if self._playing and (self._trace.switchings or word.id == f"{self._token}-0"):
            switchings = self._trace.switchings
            time_s = max(self._now_s(), 0.0)
            if self._in_time.pop(word.id, False) and switchings:
                # A beam memory latches on its own clock, which has none of Python's delays.
                latched_s = (word.time_s or 0) + self._manifold.imperfections.switching_ms / 1e3
                time_s = max(min(latched_s, time_s), switchings[-1].time_s)
            switchings.append(Switching(time_s, word))


async def _until(condition: Callable[[], bool], seconds: float) -> bool:
    give_up = time.perf_counter() + seconds
    while not condition() and time.perf_counter() < give_up:
        await asyncio.sleep(0.005)
    return condition()
