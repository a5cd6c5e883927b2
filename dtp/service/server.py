"""The programmer as an MQTT service: it drives the controller from a link, threads and a timer."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dtp.base.blas import one_blas_thread
from dtp.base.errors import InputError
from dtp.base.work_budget import WorkBudget
from dtp.formats.tables.table_file import load_table
from dtp.model.table import Table
from dtp.programmer.control.actions import Action, Driver, Job, Note, Publish, Stop
from dtp.programmer.control.controller import Controller
from dtp.programmer.control.inbox import Inbox
from dtp.programmer.control.outbound import Outbound
from dtp.programmer.messages import (
    DEFAULT_DEADLINE_MS,
    HEARTBEAT_SECONDS,
    ControlWord,
    Event,
    Status,
    Topics,
    parse,
)
from dtp.programmer.messages.encoding import EncodedSequence
from dtp.programmer.messages.kept import KeptCalibration, KeptFaults
from dtp.programmer.words.rehearsal import prepared, rehearse
from dtp.service.broker import Broker
from dtp.service.complaints import Complaints
from dtp.service.delivery import DeliveryCheck
from dtp.service.keeping import AnyKept, Keeper, StateFile
from dtp.service.lanes import Lanes, process_count
from dtp.service.link import Link
from dtp.service.outbox import Outbox, Outgoing
from dtp.service.recorder import Recorder
from dtp.service.reloading import TableSource
from dtp.service.rivals import find_programmer, status_in, yielding_to
from dtp.service.running import in_background

log = logging.getLogger(__name__)
_VERSION = version("dtp")

_IDLE_SECONDS = 0.00025  # a trigger sooner than this after the last is part of a backlog
_DRAIN_SECONDS = 0.005  # the most that skipping a backlog may delay its newest trigger
_TURNS_BETWEEN_TRIGGERS = 30  # in a backlog, acknowledgements come between them
# Waking the search thread takes longer than most searches of a small array do, so those get
# about a millisecond in place first.
_SMALL_ARRAY = 256
_HEAD_START_EVALUATIONS = 10_000
_GOODBYE_SECONDS = 0.5  # a stop should feel prompt even if the broker is gone
_RECORDED_KINDS = {"control": "word", "event": "event"}
_STUCK_AFTER_SECONDS = 5.0  # past a trigger's deadline
_MISSED_HEARTBEATS = 3.5
_LATENCIES = {
    "word": "From a trigger's arrival until its final word is ready.",
    "delivery": "From a final word being ready until the broker has acknowledged it.",
}


class Service(Driver):
    """The programmer on an MQTT link.

    It takes new tables from a `source`. Unless it `keeps` them, faults and calibrations are not
    left on the broker for the next boot.
    """

    def __init__(
        self,
        table: Table,
        broker: Broker,
        *,
        prefix: str = "dtp",
        deadline_ms: float = DEFAULT_DEADLINE_MS,
        recorder: Recorder | None = None,
        source: TableSource | None = None,
        state_file: StateFile | None = None,
        interim: bool = True,
        keeps: bool = True,
    ) -> None:
        self._source = source
        self._state_file = state_file
        self._keeps = keeps
        self._table = table
        self._recorder = recorder
        self._topics = topics = Topics.under(prefix)
        lanes = process_count() and process_count() + 1  # one more waits, so that none is idle
        self._controller = Controller(
            table, deadline_ms, lanes=lanes, is_linked=True, interim=interim
        )
        self._inbox = Inbox(self._controller, topics)
        self._outbound = Outbound(self._controller)
        self._keeper = Keeper(
            self._controller.known,
            {
                name: self._inbox.retained[getattr(topics, name)]
                for name in ("fault", "calibration")
            },
            table.spec.antenna.fingerprint,
            self._save,
        )
        self._kept_kinds: dict[str, type[AnyKept]] = {
            topics.known_fault: KeptFaults,
            topics.known_calibration: KeptCalibration,
        }
        self._complaints = Complaints()
        self.on_latency: Callable[[str, float], None] = lambda name, seconds: None
        self._reloads = {"reloads": 0, "failed_reloads": 0}
        self._heard_itself_at: float | None = None
        self._delivery_problem: str | None = None
        self._lanes = Lanes(table, self._on_finished)
        self._delivery = DeliveryCheck(self._send_trial, self._on_dropped)
        offline = Status(state="offline", boot=self._controller.dcc.boot)
        # The hardware binds every word, so its topics come first.
        read = [
            *self._inbox.retained,
            topics.status,
            topics.reading,
            topics.playback,
            topics.schedule,
            topics.trigger,
        ]
        self._link = Link(
            broker,
            read,
            self._on_message,
            self._on_link,
            Outgoing(topics.status, offline.model_dump_json(exclude_none=True), True),
            on_too_large=self._on_too_large,
            on_acknowledged=self._on_acknowledged,
            optional=set(topics) - {topics.fault, topics.trigger},
            once=[*self._kept_kinds, topics.control],
            outbox=Outbox(self._is_wanted, self._on_withdrawn),
        )
        self.online = self._link.connected
        self._boots = {self._controller.dcc.boot}
        self._rival = ""
        self._retained_word: ControlWord | None = None
        self._has_read_back = False
        """Whether it has been checked, on this connection, that the broker keeps a word."""
        self._timer: asyncio.TimerHandle | None = None
        self._backlog = asyncio.Event()
        self._unconfirmed = asyncio.Event()
        self._first_word_sent = asyncio.Event()
        self._heartbeat = 0
        self._got_through: ControlWord | None = None
        """The word that the broker had when the link came back."""
        self._busy_until = 0.0
        self._leaving = False

    async def run(self, http_port: int | None = None) -> None:
        """Serve until cancelled, then say goodbye."""
        broker = self._link.broker
        topic = self._topics.status
        self._loop = asyncio.get_running_loop()
        self._started = time.monotonic()
        self._restore_from_the_file()
        async with AsyncExitStack() as resources:
            resources.enter_context(self._lanes)  # first, while there may still be no threads
            if http_port is not None:
                from dtp.service.metrics import serving_metrics

                await resources.enter_async_context(
                    serving_metrics(self, http_port, "dtp", _LATENCIES)
                )
            if rival := await find_programmer(broker, topic):
                raise yielding_to(rival, topic, broker)
            await self._serve()
        if self._elder.done():
            raise yielding_to(self._elder.result(), topic, broker)

    async def _serve(self) -> None:
        self._started_unix = time.time()
        self._elder: asyncio.Future[Status] = self._loop.create_future()
        with one_blas_thread():
            self._lanes.start_threads()
            # After a fork, the first write to each page copies it. No trigger should pay for that.
            rehearse(self._table, self._controller.dtlu)
            async with in_background(self._link.run()) as link:
                try:
                    async with (
                        in_background(self._skip_backlogs()),
                        in_background(self._confirm_retained()),
                        in_background(self._read_back()),
                        in_background(self._beat()),
                        in_background(self._follow_the_source()),
                        in_background(self._write_the_state()),
                    ):
                        ends: list[asyncio.Future[Any]] = [link, self._elder]
                        await asyncio.wait(ends, return_when="FIRST_COMPLETED")
                finally:
                    await self._say_goodbye()

    async def _say_goodbye(self) -> None:
        actions = self._controller.stop()
        # The programmer that this one yields to answers the same triggers.
        self._do([each for each in actions if isinstance(each, Stop) or not self._elder.done()])
        self._leaving = True
        self._publish_status("offline")
        self._complaints.flush(math.inf)
        if self._state_file:
            self._state_file.write()
        await self._link.flush(_GOODBYE_SECONDS)
        if self._recorder:
            self._recorder.close()

    # What outlives a boot

    def _restore_from_the_file(self) -> None:
        for kept in self._state_file.kept if self._state_file else ():
            try:
                self._restore(kept)
            except InputError as error:
                assert self._state_file
                raise InputError(
                    f"{self._state_file.path}: {error}; it was left as it is"
                ) from None

    def _restore(self, kept: AnyKept) -> None:
        self._carry_out(self._inbox.restore(kept, time.perf_counter()))
        name = "fault" if isinstance(kept, KeptFaults) else "calibration"
        if (before := self._keeper.latest.get(name)) is None or kept.time > before.time:
            self._keeper.latest[name] = kept

    def _on_kept(self, topic: str, payload: bytes) -> None:
        try:
            if payload and not self._link.connections:
                self._restore(parse(self._kept_kinds[topic], payload))
        except InputError as error:
            log.warning("what an earlier boot left on %s is passed over: %s", topic, error)

    def _save(self, name: str, kept: AnyKept) -> None:
        if self._state_file:
            self._state_file.put(name, kept)
        if self._keeps and self.online.is_set():  # each connection begins by sending the latest
            topic, payload = getattr(self._topics, f"known_{name}"), kept.model_dump_json()
            self._link.put(Outgoing(topic, payload, True, about=self._link.connections))

    async def _write_the_state(self) -> None:
        if self._state_file:
            await self._state_file.keep_writing()

    # New tables

    async def _follow_the_source(self) -> None:
        if source := self._source:
            async for _ in source.changes():
                try:
                    await self._reload(source.path)
                except Exception as error:
                    cause = str(error).removeprefix(f"{source.path}: ") or type(error).__name__
                    why = (
                        f"{source.path.name} was not put in force, and the old table stays: {cause}"
                    )
                    log.error("%s", why)
                    self._reloads["failed_reloads"] += 1
                    self._do([Publish(Event(code="invalid", message=why))])

    async def _reload(self, path: Path) -> None:
        """Load a new table. All the slow work is done on a thread, while the old table serves."""
        table = await asyncio.to_thread(load_table, path)
        if table.checksum == self._table.checksum:
            return log.info("%s holds the table that is in force.", path)
        self._controller.dtlu.check_table(table)
        stored = await asyncio.to_thread(prepared, table)
        workers = await asyncio.to_thread(Lanes.workers_for, table)
        actions = self._controller.new_table(table, stored, time.perf_counter())
        self._table = table
        self._lanes.take_table(table, workers)
        self._reloads["reloads"] += 1
        if self._recorder:
            self._recorder.note_table(table.checksum)
        self._do(actions)
        log.info("The table %s is in force.", table.checksum)
        if self.online.is_set():
            self._publish_status("online")

    # From the link

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        now = time.perf_counter()
        if self._leaving or self._elder.done():
            return
        if topic == self._topics.status:
            return None if retained else self._on_status(payload)
        if topic in self._kept_kinds:
            return self._on_kept(topic, payload)
        if topic == self._topics.control:
            with suppress(InputError):
                self._retained_word = parse(ControlWord, payload)
            return
        backlog = self._backlog.is_set() or now - self._busy_until < _IDLE_SECONDS
        hold = topic == self._topics.trigger and (backlog or not self.online.is_set())
        actions = self._inbox.receive(topic, payload, retained, now, hold)
        self._do(actions, is_aside=topic in (self._topics.reading, self._topics.playback))
        if topic in self._inbox.retained or topic == self._topics.playback:
            self._keep_what_is_known()
        if hold:
            self._backlog.set()
        elif topic in self._inbox.retained and not retained:
            self._unconfirmed.set()

    def _keep_what_is_known(self) -> None:
        if self._link.connections:  # until then, newer copies may still come from the broker
            self._keeper.catch_up()

    def _on_status(self, payload: bytes) -> None:
        status = status_in(payload)
        dcc = self._controller.dcc
        if status and status.state == "offline":  # a late will, or a rival's goodbye
            if status.boot == self._rival:
                dcc.renew_boot()
                self._boots.add(dcc.boot)
                self._do(self._outbound.reconnected())
            self._publish_status("online")
        elif status and status.boot in self._boots:
            self._heard_itself_at = time.monotonic()
            self._delivery.heard_status(payload)
        elif status:
            self._rival = status.boot or ""
            if (status.started or 0, self._rival) < (self._started_unix, dcc.boot):
                self._elder.set_result(status)
            else:
                log.warning("another programmer has come online under this prefix; it should yield")
                self._publish_status("online")

    def _on_link(self, connected: bool) -> None:
        controller = self._controller
        retained = self._retained_word
        self._retained_word = None
        self._delivery.reset()
        if not connected:
            self._has_read_back = False
            self._heard_itself_at = self._delivery_problem = None
            return self._inbox.disconnected()
        log.info("Online at %s; triggers go to %s.", self._link.broker, self._topics.trigger)
        self._got_through = retained
        actions = self._inbox.reconnected()
        if retained and retained.boot not in self._boots:
            actions += controller.inherit(retained, time.perf_counter())
        if retained is None or controller.dcc.latest:
            actions += self._outbound.reconnected()
        self._do(actions)
        for name, kept in self._keeper.latest.items():
            self._save(name, kept)
        self._keep_what_is_known()
        self._publish_status("online")
        self._unconfirmed.set()

    def _is_wanted(self, message: Outgoing) -> bool:
        if not isinstance(message.about, Publish):
            return message.about == self._link.connections
        if not self._outbound.is_wanted(message.about):
            return False
        if copy := self._inbox.retained.get(message.topic):
            copy.sent(message.payload.encode())
            self._loop.call_soon(self._keep_what_is_known)
        return True

    def _on_withdrawn(self, message: Outgoing) -> None:
        if not isinstance(message.about, Publish):
            return
        word, kept = message.about.message, self._got_through
        if not (
            isinstance(word, ControlWord)
            and kept
            and kept.boot == word.boot
            and kept.seq >= word.seq
        ):
            self._do(self._outbound.undelivered(message.about, time.perf_counter()))

    def _on_acknowledged(self, message: Outgoing) -> None:
        if message.topic in (self._topics.control, self._topics.sequence, self._topics.calibration):
            self._delivery.acknowledged(message)
        if message.topic == self._topics.control:
            self._controller.endings.counters["late"] += message.is_late
            if message.about.is_ending:
                self.on_latency("delivery", time.perf_counter() - message.made_at)
            if not self._has_read_back:
                self._has_read_back = True
                self._first_word_sent.set()
        elif isinstance(message.about, Publish):
            self._do(self._outbound.delivered(message.about, time.perf_counter()), is_aside=True)

    def _on_dropped(self, message: Outgoing) -> None:
        why = (
            f"a message of {len(message.payload):,} bytes on {message.topic} is too large for the "
            f"broker at {self._link.broker}, which drops it in silence; raise its limit on payload "
            "size (message_size_limit in Mosquitto)"
        )
        log.error("%s", why)
        self._on_too_large(message, why, was_delivered=True)

    def _on_too_large(self, message: Outgoing, why: str, was_delivered: bool = False) -> None:
        if message.topic == self._topics.control:
            self._delivery_problem = why
        if isinstance(message.about, Publish):
            self._do(
                self._outbound.undelivered(message.about, time.perf_counter(), why, was_delivered)
            )

    async def _skip_backlogs(self) -> None:
        """Wait until the triggers stop coming, as each turn of the loop reads only one packet."""
        counters = self._controller.endings.counters
        while await self._backlog.wait():
            until = time.perf_counter() + _DRAIN_SECONDS
            seen = counters["triggers"]
            turns_left = 1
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
            self._keep_what_is_known()

    async def _read_back(self) -> None:
        """Check once that a word was retained, as an access list may drop it in silence."""
        while await self._first_word_sent.wait():
            self._first_word_sent.clear()
            await asyncio.sleep(HEARTBEAT_SECONDS)
            is_settled = await self._link.settle(read_again=self._topics.control)
            word = self._retained_word
            self._retained_word = None
            if is_settled and (word is None or word.boot not in self._boots):
                self._delivery_problem = (
                    f"the word on {self._topics.control} cannot be read back: the broker drops it, "
                    "or does not retain it, or denies reading it. Check its access list and its "
                    "limits on size"
                )
                log.warning("%s", self._delivery_problem)

    # For the controller

    def _do(self, actions: list[Action], is_aside: bool = False) -> None:
        """Carry out actions, and set the timer that wakes the controller.

        A trigger that comes just after work that `is_aside` is no sign of a backlog.
        """
        self._carry_out(actions)
        if self._timer:
            self._timer.cancel()
        now = time.perf_counter()
        self._busy_until = self._busy_until if is_aside else now
        delay_s = self._controller.wake_at - now
        self._timer = self._loop.call_later(delay_s, self._wake) if delay_s < math.inf else None

    def _wake(self) -> None:
        if not self._leaving:
            self._do(self._controller.wake(time.perf_counter()))

    def _publish(self, action: Publish) -> list[Action]:
        topic = getattr(self._topics, action.topic)
        is_bulk = isinstance(action.message, EncodedSequence)
        sent = Outgoing(topic, action.payload, action.retain, is_bulk, action.due, action)
        sent.made_at = time.perf_counter()
        self._link.put(sent)
        if action.is_ending and isinstance(word := action.message, ControlWord):
            self.on_latency("word", word.elapsed_ms / 1e3)
            if not word.acceptable:
                self._complaints.note(word, time.monotonic())
        if self._recorder and not action.repeat and action.topic in _RECORDED_KINDS:
            self._recorder.write(_RECORDED_KINDS[action.topic], action.payload)
        return []

    def _start(self, job: Job) -> list[Action]:
        is_short = job.kind in ("lookup", "null")
        if is_short or (job.kind == "search" and self._table.spec.antenna.size <= _SMALL_ARRAY):
            budget = WorkBudget(job.deadline, cut_after=_HEAD_START_EVALUATIONS)
            found = self._lanes.run_in_place(job, budget)
            if is_short or isinstance(found, Exception) or found.verdict.acceptable:
                return self._controller.finished(job, found, time.perf_counter())
        self._lanes.start(job)
        return []

    def _stop(self, action: Stop) -> None:
        self._lanes.stop(action.job)

    def _on_finished(self, job: Job, outcome: Any) -> None:
        actions = self._controller.finished(job, outcome, time.perf_counter())
        self._do(actions, is_aside=job.kind in ("track", "schedule"))

    def _note(self, action: Note) -> None:
        dtlu = self._controller.dtlu
        if action.kind == "fault":
            log.info("Failed elements: %d. Stuck on: %d.", len(dtlu.failed), len(dtlu.stuck_on))
        elif action.kind == "calibration":
            log.info("A calibration is in force.")
        if self._recorder:
            self._recorder.write(action.kind, action.to_json())

    # The status

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self._heartbeat += 1
            self._complaints.flush(time.monotonic())
            if self.online.is_set():
                self._publish_status("online")

    def _send_trial(self, size: int) -> None:
        if size:
            self._put_status(self._status("online").ljust(size - 1) + " ", retain=False)
        else:
            self._publish_status("online")

    def _publish_status(self, state: str) -> None:
        self._delivery.sent_plain_status()
        self._put_status(self._status(state), retain=True)

    def _put_status(self, payload: str, retain: bool) -> None:
        """Publish the status on this connection. It is not sent on a later one."""
        self._link.put(Outgoing(self._topics.status, payload, retain, about=self._link.connections))

    def problems(self) -> list[str]:
        """Return why a trigger would get no word now."""
        if self._leaving or not self.online.is_set():
            return [f"it is not connected to the broker at {self._link.broker}"]
        heard_at, request = self._heard_itself_at, self._controller.request
        causes = {
            "the broker has not returned its last heartbeats": heard_at
            and time.monotonic() - heard_at > _MISSED_HEARTBEATS * HEARTBEAT_SECONDS,
            "a trigger is long past its deadline": request
            and time.perf_counter() > request.deadline + _STUCK_AFTER_SECONDS,
            self._delivery_problem or "": self._delivery_problem,
        }
        return [cause for cause, applies in causes.items() if applies]

    def counters(self) -> dict[str, int]:
        link = self._link
        of_the_link = {"reconnects": max(link.connections - 1, 0), "dropped": link.outbox.dropped}
        return self._controller.endings.counters | of_the_link | self._reloads

    def gauges(self) -> dict[str, float]:
        controller = self._controller
        return {
            "failed_elements": len(controller.dtlu.failed),
            "stuck_on_elements": len(controller.dtlu.stuck_on),
            "standing_schedules": controller.schedules.standing,
            "waiting_messages": len(self._link.outbox),
            "state_unsaved": bool(self._state_file and self._state_file.problem),
        }

    def labels(self) -> dict[str, str]:
        return {"table": self._table.checksum}

    def _status(self, state: str) -> str:
        spec = self._table.spec
        controller = self._controller
        status = {
            "state": state,
            "boot": controller.dcc.boot,
            "heartbeat": self._heartbeat,
            "uptime_s": round(time.monotonic() - self._started, 3),
            "started": self._started_unix,
            "dtp_version": _VERSION,
            "table": self._table.checksum,
            "array": {
                "elements": spec.antenna.size,
                "extent_wavelengths": spec.antenna.geometry.extent.round(4).tolist(),
                "phase_bits": spec.antenna.phase_bits,
                "gain_bits": spec.antenna.feed.gain_bits,
                "active": spec.active_range,
                "entries": len(self._table),
                **spec.accept.model_dump(),
            },
            "failed": controller.dtlu.failed,
            "stuck_on": controller.dtlu.stuck_on,
            "calibrations": controller.known.calibrations,
            "schedules": controller.schedules.progress(),
            "counters": self.counters() | {"schedules": controller.schedules.standing},
            "latency_ms": controller.endings.latency_ms(),
        }
        return Status.model_validate(status).model_dump_json()
