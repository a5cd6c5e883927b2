"""The programmer as an MQTT service. The newest trigger wins, and every one gets an answer."""

import asyncio
import gc
import json
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

from dtp.errors import InputError
from dtp.mqtt.broker import Broker
from dtp.mqtt.link import Link, Outgoing
from dtp.mqtt.running import in_background
from dtp.programmer import messages
from dtp.programmer.bookkeeping import Answers, Recorder, Statistics
from dtp.programmer.core import Programmer, search_deadline
from dtp.programmer.dtlu import Selection
from dtp.programmer.messages import ControlWord, Event, Faults, Status, Topics, Trigger
from dtp.search.mend import Allowance
from dtp.table import Table
from dtp.warmup import one_blas_thread

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 1.0
INTERIM_AFTER_SECONDS = 0.003
_DRAIN_SECONDS = 0.005
_SMALL_ARRAY, _HEAD_START_EVALUATIONS = 256, 10_000
_IDLE_SECONDS = 0.00025  # a trigger sooner than this after the last is part of a backlog
PREEMPTIONS_IN_A_ROW = 2
GRACE_SECONDS = 0.1
_GOODBYE_SECONDS = 0.5
_RECORDED_BYTES = 2000


@dataclass
class _Request:
    trigger: Trigger
    arrived: float
    key: int | None = None
    """Stands for the payload, id and all. None if it has no id."""
    from_rig: bool = True
    """False for solving the standing demand again after a fault."""
    start: Selection | None = None
    """What was retrieved for it on arrival."""


class Service:
    def __init__(
        self,
        table: Table,
        broker: Broker,
        *,
        prefix: str = "dtp",
        deadline_ms: float = messages.DEFAULT_DEADLINE_MS,
        recorder: Recorder | None = None,
    ) -> None:
        self._table, self._topics = table, Topics.under(prefix)
        self._programmer = Programmer(table, deadline_ms=deadline_ms)
        self._recorder = recorder
        self._answers, self._statistics = Answers(), Statistics()
        offline = Status(state="offline", boot=self._programmer.dcc.boot)
        will = Outgoing(self._topics.status, offline.model_dump_json(exclude_none=True), True)
        topics = (self._topics.fault, self._topics.trigger)  # faults first: they bind every word
        self._link = Link(broker, topics, self._on_message, self._on_link, will)
        self.online = self._link.connected
        self._pending: _Request | None = None
        self._searching: _Request | None = None
        self._news = asyncio.Event()
        self._preemptions = self._heartbeat = 0
        self._started, self._busy_until = time.monotonic(), 0.0

    async def run(self) -> None:
        """Serve until cancelled, then say goodbye."""
        with one_blas_thread(), ThreadPoolExecutor(1, "search") as self._searcher:
            gc.freeze()
            self._searcher.submit(int).result()  # start its thread before the first trigger
            async with in_background(self._link.run()) as link:
                try:
                    async with in_background(self._answer_requests()), in_background(self._beat()):
                        await asyncio.shield(link)
                finally:
                    await self._say_goodbye()

    async def _say_goodbye(self) -> None:
        for request in (self._searching, self._pending):
            self._end(request, "shutdown", "the programmer is stopping")
        self._pending = self._searching = None
        self._publish_status("offline")
        await self._link.flush(_GOODBYE_SECONDS)
        if self._recorder:
            self._recorder.close()

    # Messages in

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self._topics.trigger:
            self._on_trigger(payload, retained)
        elif payload:  # an empty one only clears the broker's retained copy
            self._on_faults(payload)

    def _on_trigger(self, payload: bytes, retained: bool) -> None:
        arrived = time.perf_counter()
        self._statistics.counters["triggers"] += 1
        try:
            if retained:
                raise InputError("the trigger was retained, so it may be old; it is not acted on")
            trigger = messages.parse_trigger(payload)
        except InputError as error:
            code = "stale" if retained else "invalid"
            self._record("refused", json.dumps(payload[:_RECORDED_BYTES].decode(errors="replace")))
            self._statistics.counters[code] += 1
            self._event(messages.id_of(payload), code, str(error))
            return
        key = None if trigger.id is None else hash(payload)
        first = self._answers.get(key)
        under_way = key and any(r and r.key == key for r in (self._pending, self._searching))
        if self._recorder:
            kind = "duplicate" if first or under_way else "trigger"
            self._record(kind, trigger.model_dump_json(exclude_none=True))
        if first or under_way:
            self._statistics.counters["duplicate"] += 1
            if first:
                self._repeat(first, trigger)
            return
        self._end(self._pending, "superseded", "a newer trigger came before it was started")
        request = _Request(trigger, arrived, key)
        idle = not (self._pending or self._searching) and arrived - self._busy_until > _IDLE_SECONDS
        self._pending = None
        if idle and self.online.is_set():  # a table hit then needs no turn of the event loop
            with suppress(Exception):  # the ordinary way reports it
                request.start = self._at_once(request)
        if request.start and request.start.settled:
            self._publish_word(request, request.start)
        else:
            self._pending = request
            self._news.set()
        self._busy_until = time.perf_counter()

    def _at_once(self, request: _Request) -> Selection:
        """A look-up and, on a small array, a first millisecond of search.

        Waking the search thread would take longer than most of those searches do.
        """
        dtlu, deadline = self._programmer.dtlu, self._deadline(request)
        start = dtlu.retrieve(request.trigger, deadline)
        if start.settled or self._table.spec.antenna.size > _SMALL_ARRAY:
            return start
        found = dtlu.optimise(start, Allowance(deadline, _HEAD_START_EVALUATIONS))
        return found if found.verdict.acceptable else start

    def _deadline(self, request: _Request) -> float:
        return search_deadline(request.arrived, self._programmer.deadline_ms(request.trigger))

    def _repeat(self, first: Outgoing, trigger: Trigger) -> None:
        """An old word goes out unretained and with its old `seq`, so no manifold applies it."""
        if first.topic == self._topics.control and self._switches_on_a_failed_element(first):
            self._event(
                trigger.id, "stale", "it was answered before an element that it used failed"
            )
        else:
            self._link.publish(first.topic, first.payload)

    def _switches_on_a_failed_element(self, message: Outgoing) -> bool:
        if message.topic != self._topics.control or not self._programmer.dtlu.failed:
            return False
        return self._programmer.uses_failed(ControlWord.model_validate_json(message.payload))

    def _on_faults(self, payload: bytes) -> None:
        try:
            faults = messages.parse(Faults, payload)
            changed = self._programmer.dtlu.set_failed(faults.failed)
        except InputError as error:
            self._event(None, "invalid", f"{self._topics.fault}: {error}")
            return
        if changed:
            log.info("Failed elements: %d.", len(self._programmer.dtlu.failed))
            self._record("fault", faults.model_dump_json())
            standing = self._programmer.standing()
            if standing and not self._pending and not self._searching:
                self._pending = _Request(standing, time.perf_counter(), from_rig=False)
            self._news.set()

    # Solving

    async def _answer_requests(self) -> None:
        while True:
            while self._pending is None:
                self._news.clear()
                await self._news.wait()
            if self._pending.start is None:  # else it came alone, and its search need not wait
                await self._drain_socket()
            request, self._pending = self._pending, None
            self._searching = request
            try:
                await self._solve(request)
            except InputError as error:
                self._end(request, "invalid", str(error))
            except Exception as error:
                log.exception("a trigger could not be solved")
                self._end(request, "error", f"{type(error).__name__}: {error}")
            self._searching, self._busy_until = None, time.perf_counter()

    async def _drain_socket(self) -> None:
        """Each turn of the loop reads one packet. Skip to the newest of a backlog."""
        until = time.perf_counter() + _DRAIN_SECONDS
        counters = self._statistics.counters
        quiet_turns, seen = 0, counters["triggers"]
        patience = 1
        while quiet_turns < patience and time.perf_counter() < until:
            await asyncio.sleep(0)
            quiet_turns += 1
            if counters["triggers"] != seen:  # in a backlog, acknowledgements come between them
                quiet_turns, seen, patience = 0, counters["triggers"], 30

    async def _solve(self, request: _Request) -> None:
        dtlu = self._programmer.dtlu
        deadline, selection = self._deadline(request), request.start
        while True:
            failed = dtlu.failed
            if selection is None or tuple(selection.problem.goal.failed) != failed:
                selection = dtlu.retrieve(request.trigger, deadline)
            if not selection.settled:
                selection = await self._search(request, selection, Allowance(deadline))
            if selection and failed == dtlu.failed:
                self._preemptions = 0
                self._publish_word(request, selection)
                return
            if self._pending:
                self._preemptions += 1
                self._end(request, "superseded", "a newer trigger came during its search")
                return

    async def _search(
        self, request: _Request, start: Selection, allowance: Allowance
    ) -> Selection | None:
        """Search off the event loop. None if a newer trigger or a fault made it pointless."""
        loop, dtlu = asyncio.get_running_loop(), self._programmer.dtlu
        failed, grace_ends = dtlu.failed, time.perf_counter() + GRACE_SECONDS
        search = loop.run_in_executor(self._searcher, dtlu.optimise, start, allowance)
        search.add_done_callback(lambda _: self._news.set())

        def move_the_beam() -> None:
            wanted = not (search.done() or self._pending) and failed == dtlu.failed
            if wanted and self._programmer.cannot_wait(request.trigger):
                self._publish_word(request, start, final=False)

        interim = loop.call_later(INTERIM_AFTER_SECONDS, move_the_beam)
        try:
            while not search.done():
                patience = None
                if failed != dtlu.failed:
                    return None
                if newer := self._pending:
                    if self._preemptions < PREEMPTIONS_IN_A_ROW:
                        return None
                    # A steady stream would starve every search, so this one may run on a little.
                    half_spent = newer.arrived + self._programmer.deadline_ms(newer.trigger) / 2e3
                    patience = min(grace_ends, half_spent) - time.perf_counter()
                    if patience <= 0:
                        allowance.cancelled.set()
                        patience = None
                timer = loop.call_later(patience, self._news.set) if patience else None
                self._news.clear()
                await self._news.wait()
                if timer:
                    timer.cancel()
            return search.result()
        finally:
            interim.cancel()
            allowance.cancelled.set()

    # Messages out

    def _publish_word(self, request: _Request, selection: Selection, final: bool = True) -> None:
        word = self._programmer.commit(request.trigger, selection, request.arrived, final)
        message = Outgoing(self._topics.control, word.to_json(), True)
        self._link.publish(*message)
        self._record("word", message.payload)
        if final:
            self._answers.put(request.key, message)
            self._statistics.counters["answered"] += request.from_rig
            self._statistics.count_word(word, self._programmer.deadline_ms(request.trigger))

    def _end(self, request: _Request | None, code: str, why: str) -> None:
        if request and request.from_rig:
            self._statistics.counters[code] += 1
            self._answers.put(request.key, self._event(request.trigger.id, code, why))

    def _event(self, trigger_id: str | int | None, code: str, why: str) -> Outgoing:
        payload = json.dumps(Event.model_construct(id=trigger_id, code=code, message=why).__dict__)
        self._link.publish(self._topics.event, payload)
        self._record("event", payload)
        return Outgoing(self._topics.event, payload)

    def _record(self, kind: str, message_json: str) -> None:
        if self._recorder:
            self._recorder.write(kind, message_json)

    def _on_link(self, connected: bool) -> None:
        if not connected:
            return
        log.info("Online at %s; triggers go to %s.", self._link.broker, self._topics.trigger)
        outdated = self._switches_on_a_failed_element
        self._link.withdraw(lambda old: old.topic == self._topics.status or outdated(old))
        if word := self._programmer.dcc.latest:  # a restarted broker has lost it
            current = Outgoing(self._topics.control, word.to_json(), True)
            if not outdated(current):
                self._link.publish(*current)
        self._publish_status("online")

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self._heartbeat += 1
            if self.online.is_set():
                self._publish_status("online")

    def _publish_status(self, state: str) -> None:
        spec, link = self._table.spec, self._link
        links = {"reconnects": max(link.connections - 1, 0), "dropped": link.dropped}
        status = {
            "state": state,
            "boot": self._programmer.dcc.boot,
            "heartbeat": self._heartbeat,
            "uptime_s": round(time.monotonic() - self._started, 3),
            "array": {
                "elements": spec.antenna.size,
                "extent_wavelengths": spec.antenna.extent.round(4).tolist(),
                "phase_bits": spec.antenna.phase_bits,
                "active": spec.active_range,
                "entries": len(self._table),
                **spec.accept.model_dump(),
            },
            "failed": self._programmer.dtlu.failed,
            "counters": self._statistics.counters | links,
            "latency_ms": self._statistics.latency_ms(),
        }
        link.publish(self._topics.status, Status.model_validate(status).model_dump_json(), True)
