"""The programmer as an MQTT service: it drives the controller from a link, a thread and a timer."""

import asyncio
import logging
import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dtp.base.errors import InputError
from dtp.model.table import Table
from dtp.programmer.actions import Action, Job, Note, Publish, Stop
from dtp.programmer.controller import Controller
from dtp.programmer.inbox import Inbox
from dtp.programmer.messages import DEFAULT_DEADLINE_MS, ControlWord, Event, Status, Topics
from dtp.search.online.allowance import Allowance
from dtp.search.warmup import one_blas_thread
from dtp.service.broker import Broker
from dtp.service.link import Link, Outgoing
from dtp.service.recorder import Recorder
from dtp.service.rivals import HEARTBEAT_SECONDS, find_programmer, status_in, yielding_to
from dtp.service.running import in_background

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.00025  # a trigger sooner than this after the last is part of a backlog
_DRAIN_SECONDS = 0.005  # the most that skipping a backlog may delay its newest trigger
_TURNS_BETWEEN_TRIGGERS = 30  # in a backlog, acknowledgements come between them
# Waking the search thread takes longer than most searches of a small array do, so those get
# about a millisecond in place first.
_SMALL_ARRAY, _HEAD_START_EVALUATIONS = 256, 10_000
_GOODBYE_SECONDS = 0.5  # a stop should feel prompt even if the broker is gone


class Service:
    def __init__(
        self,
        table: Table,
        broker: Broker,
        *,
        prefix: str = "dtp",
        deadline_ms: float = DEFAULT_DEADLINE_MS,
        recorder: Recorder | None = None,
    ) -> None:
        self._table, self._recorder = table, recorder
        self._topics = topics = Topics.under(prefix)
        self._controller = Controller(table, deadline_ms)
        self._inbox = Inbox(self._controller, topics)
        self._boots, self._rival = {self._controller.dcc.boot}, ""
        offline = Status(state="offline", boot=self._controller.dcc.boot)
        self._link = Link(
            broker,
            [
                *self._inbox.retained,
                topics.status,
                topics.reading,
                topics.trigger,
            ],  # the hardware binds every word
            self._on_message,
            self._on_link,
            Outgoing(topics.status, offline.model_dump_json(exclude_none=True), True),
            on_too_large=self._on_too_large,
            optional=set(topics) - {topics.fault, topics.trigger},
        )
        self.online = self._link.connected
        self._allowances: dict[Job, Allowance] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._backlog, self._unconfirmed = asyncio.Event(), asyncio.Event()
        self._heartbeat = self._refused_seq = 0
        self._busy_until, self._leaving = 0.0, False

    async def run(self) -> None:
        """Serve until cancelled, then say goodbye."""
        broker, topic = self._link.broker, self._topics.status
        if rival := await find_programmer(broker, topic):
            raise yielding_to(rival, topic, broker)
        self._loop = asyncio.get_running_loop()
        self._started, self._started_unix = time.monotonic(), time.time()
        self._elder: asyncio.Future[Status] = self._loop.create_future()
        with one_blas_thread(), ThreadPoolExecutor(1, "search") as self._searcher:
            self._searcher.submit(int).result()  # start its thread before the first trigger
            async with in_background(self._link.run()) as link:
                try:
                    async with (
                        in_background(self._skip_backlogs()),
                        in_background(self._confirm_retained()),
                        in_background(self._beat()),
                    ):
                        ends: list[asyncio.Future[Any]] = [link, self._elder]
                        await asyncio.wait(ends, return_when="FIRST_COMPLETED")
                finally:
                    await self._say_goodbye()
        if self._elder.done():
            raise yielding_to(self._elder.result(), topic, broker)

    async def _say_goodbye(self) -> None:
        actions = self._controller.stop()
        # The programmer that this one yields to answers the same triggers.
        self._do([each for each in actions if isinstance(each, Stop) or not self._elder.done()])
        self._leaving = True
        self._publish_status("offline")
        await self._link.flush(_GOODBYE_SECONDS)
        if self._recorder:
            self._recorder.close()

    # From the link

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        now = time.perf_counter()
        if self._leaving or self._elder.done():
            return
        if topic == self._topics.status:
            return None if retained else self._on_status(payload)
        backlog = self._backlog.is_set() or now - self._busy_until < _IDLE_SECONDS
        hold = topic == self._topics.trigger and (backlog or not self.online.is_set())
        self._do(self._inbox.receive(topic, payload, retained, now, hold))
        if hold:
            self._backlog.set()
        elif topic in self._inbox.retained and not retained:
            self._unconfirmed.set()

    def _on_status(self, payload: bytes) -> None:
        status, dcc = status_in(payload), self._controller.dcc
        if status and status.state == "offline":  # a late will, or a rival's goodbye
            if status.boot == self._rival:
                dcc.renew_boot()
                self._boots.add(dcc.boot)
                self._do(self._controller.reconnected())
            self._publish_status("online")
        elif status and status.boot not in self._boots:
            self._rival = status.boot or ""
            if (status.started or 0, self._rival) < (self._started_unix, dcc.boot):
                self._elder.set_result(status)
            else:
                log.warning("another programmer has come online under this prefix; it should yield")
                self._publish_status("online")

    def _on_link(self, connected: bool) -> None:
        if not connected:
            return self._inbox.disconnected()
        log.info("Online at %s; triggers go to %s.", self._link.broker, self._topics.trigger)
        self._link.withdraw(self._is_outdated)
        self._do(self._controller.reconnected())
        self._publish_status("online")
        self._unconfirmed.set()

    def _is_outdated(self, message: Outgoing) -> bool:
        if message.topic != self._topics.control:
            return message.topic == self._topics.status
        return self._controller.is_outdated(ControlWord.model_validate_json(message.payload))

    def _on_too_large(self, message: Outgoing, why: str) -> None:
        """The rig never gets such a word, so its trigger ends in an event."""
        if message.topic == self._topics.control:
            word = ControlWord.model_validate_json(message.payload)
            if word.final and word.seq > self._refused_seq:
                self._refused_seq = word.seq
                self._do([Publish(Event(id=word.id, code="error", message=why))])

    async def _skip_backlogs(self) -> None:
        """Each turn of the loop reads one packet, so wait until the triggers stop coming."""
        counters = self._controller.statistics.counters
        while await self._backlog.wait():
            until = time.perf_counter() + _DRAIN_SECONDS
            seen, turns_left = counters["triggers"], 1
            while turns_left and time.perf_counter() < until:
                await asyncio.sleep(0)
                turns_left = (
                    turns_left - 1 if counters["triggers"] == seen else _TURNS_BETWEEN_TRIGGERS
                )
                seen = counters["triggers"]
            self._backlog.clear()
            self._wake()

    async def _confirm_retained(self) -> None:
        """Learn what the broker retains now, to know after a reconnect whether it has changed."""
        while await self._unconfirmed.wait():
            self._unconfirmed.clear()
            for topic, copy in self._inbox.retained.items():
                count = copy.count
                if await self._link.settle(read_again=topic):
                    copy.read_again(count)

    # For the controller

    def _do(self, actions: list[Action]) -> None:
        for action in actions:  # which grows as jobs end in place
            if isinstance(action, Publish):
                self._link.publish(
                    getattr(self._topics, action.topic), action.payload, action.retain
                )
                if self._recorder and not action.repeat:
                    kind = "word" if action.topic == "control" else "event"
                    self._recorder.write(kind, action.payload)
            elif isinstance(action, Job):
                actions += self._start(action)
            elif isinstance(action, Note):
                self._note(action)
            elif allowance := self._allowances.get(action.job):
                allowance.cancelled = True
        if self._timer:
            self._timer.cancel()
        self._busy_until = time.perf_counter()
        delay_s = self._controller.wake_at - self._busy_until
        self._timer = self._loop.call_later(delay_s, self._wake) if delay_s < math.inf else None

    def _wake(self) -> None:
        self._do(self._controller.wake(time.perf_counter()))

    def _start(self, job: Job) -> list[Action]:
        small = self._table.spec.antenna.size <= _SMALL_ARRAY
        if job.kind == "lookup" or (job.kind == "search" and small):
            found = _outcome(job, Allowance(job.deadline, cut_after=_HEAD_START_EVALUATIONS))
            if job.kind == "lookup" or isinstance(found, Exception) or found.verdict.acceptable:
                return self._controller.finished(job, found, time.perf_counter())

        def finished(future: asyncio.Future[Any]) -> None:
            del self._allowances[job]
            self._do(self._controller.finished(job, future.result(), time.perf_counter()))

        self._allowances[job] = allowance = Allowance(job.deadline)
        self._loop.run_in_executor(self._searcher, _outcome, job, allowance).add_done_callback(
            finished
        )
        return []

    def _note(self, note: Note) -> None:
        dtlu = self._controller.dtlu
        if note.kind == "fault":
            log.info("Failed elements: %d. Stuck on: %d.", len(dtlu.failed), len(dtlu.stuck_on))
        elif note.kind == "calibration":
            log.info("A calibration is in force.")
        if self._recorder:
            self._recorder.write(note.kind, note.to_json())

    # The status

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self._heartbeat += 1
            if self.online.is_set():
                self._publish_status("online")

    def _publish_status(self, state: str) -> None:
        spec, link, controller = self._table.spec, self._link, self._controller
        links = {"reconnects": max(link.connections - 1, 0), "dropped": link.dropped}
        status = {
            "state": state,
            "boot": controller.dcc.boot,
            "heartbeat": self._heartbeat,
            "uptime_s": round(time.monotonic() - self._started, 3),
            "started": self._started_unix,
            "array": {
                "elements": spec.antenna.size,
                "extent_wavelengths": spec.antenna.extent.round(4).tolist(),
                "phase_bits": spec.antenna.phase_bits,
                "active": spec.active_range,
                "entries": len(self._table),
                **spec.accept.model_dump(),
            },
            "failed": controller.dtlu.failed,
            "stuck_on": controller.dtlu.stuck_on,
            "calibrations": controller.calibrations,
            "counters": controller.statistics.counters | links,
            "latency_ms": controller.statistics.latency_ms(),
        }
        link.publish(self._topics.status, Status.model_validate(status).model_dump_json(), True)


def _outcome(job: Job, allowance: Allowance) -> Any:
    """The job's result or its error: either ends the trigger, and the service goes on."""
    try:
        return job.work(allowance)
    except InputError as error:
        return error
    except Exception as error:
        log.exception("a trigger could not be solved")
        return error
