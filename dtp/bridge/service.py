"""The bridge: it drives `Playback` from an MQTT link, the hardware's drivers and a timer."""

import asyncio
import inspect
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from dtp.base.errors import InputError
from dtp.base.validation import check_kind, checked, shorten
from dtp.bridge.devices import Beamformer, Caller, ClippedError, Receiver, as_power_db, problem_in
from dtp.bridge.playback import Action, Announce, Apply, Playback, Read, Say
from dtp.model.table import Table
from dtp.programmer.messages import Applied, BridgeStatus, Event, Faults, Topics, parse
from dtp.programmer.messages.kept import KeptFaults, digest_of
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.outbox import Outbox, Outgoing
from dtp.service.running import in_background

log = logging.getLogger(__name__)
_QUIET_SECONDS = 1.0
_GOODBYE_SECONDS = 0.3
_OTHERS_ARE_BACK_SECONDS = 4.0
_LAST_WORD_SECONDS = 2.0
# In this order, so that what is retained of the hardware is known before a word is.
_HEARD = ("fault", "status", "control", "sequence", "schedule", "event", "calibration")
_LATENCIES = {"apply": "For the beamformer to apply a word.", "read": "For the receiver to read."}


class Bridge:
    """The service that stands between a programmer and hardware.

    The `beamformer` has `apply(word)`. The `receiver` has `read()`, which gives a power in dB. Both
    may block, or return an awaitable, and both raise if they fail. A reading begins `settle_ms`
    after its word is applied. `clock` gives the rig's time in seconds, for schedules; with none, a
    first schedule begins 40 ms after it comes.

    A beamformer may also have `measure(word)`, which gives further fields of the report, and
    `self_test()`, which gives the payloads for `fault` and `calibration` by those names.

    `table` gives the array, and `prefix` the topics.

    >>> class Printer:
    ...     def apply(self, word):
    ...         print(word.mask)
    >>> bridge = dtp.Bridge(dtp.load_table("line100.dtp"), Printer())
    >>> serving = bridge.run("mqtt://127.0.0.1:1883")  # await it, on a selector event loop
    >>> serving.close()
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
        devices = {"beamformer": (beamformer, "apply")}
        devices |= {} if receiver is None else {"receiver": (receiver, "read")}  # type: ignore[dict-item]
        for name, (device, method) in devices.items():
            if not callable(getattr(device, method, None)):
                raise InputError(
                    f"{name}: should have a method {method}, and {shorten(device)} has none"
                )
        self._beamformer = beamformer
        self._apply = Caller(beamformer.apply)
        self._read = None if receiver is None else Caller(receiver.read)
        self._topics = Topics.under(prefix)
        self._names = {getattr(self._topics, name): name for name in _HEARD}
        self._playback = Playback(table.spec, receiver is not None, settle_ms / 1e3)
        self._clock = clock
        self._applying: asyncio.Future[Any] | None = None
        self._reading: asyncio.Future[Any] | None = None
        self._asides: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._is_running = False
        self._logged = -math.inf
        self._array = table.spec.antenna.fingerprint
        self._kept_faults: KeptFaults | None = None
        self._retained_faults = b""
        self._counts = dict.fromkeys(("applied", "readings", "hardware_errors", "events"), 0)
        self._on_latency: Callable[[str, float], None] = lambda name, seconds: None
        self.online = asyncio.Event()
        """An event that is set while the broker is reached."""

    async def run(self, broker: str | Broker, http_port: int | None = None) -> None:
        """Serve until cancelled. `broker` is a URL such as mqtt://127.0.0.1:1883.

        With `http_port`, it serves `/metrics` and `/health` there, on loopback.
        """
        if http_port is None:
            return await self._serve(broker)
        from dtp.service.metrics import serving_metrics

        async with serving_metrics(seen := _Seen(self), http_port, "dtp_bridge", _LATENCIES):
            self._on_latency = seen.on_latency
            await self._serve(broker)

    async def _serve(self, broker: str | Broker) -> None:
        topics = self._topics
        offline = BridgeStatus(state="offline").model_dump_json(exclude_none=True)
        self._link = link = Link(
            Broker.from_url(broker) if isinstance(broker, str) else broker,
            list(self._names),
            self._on_message,
            self._on_link,
            Outgoing(topics.bridge, offline, True),
            optional={*self._names, topics.known_fault} - {topics.control},
            once=[topics.known_fault],
            outbox=Outbox(lambda message: message.about in (None, link.connections)),
        )
        self._is_running = True
        async with in_background(link.run()) as linked:
            try:
                await asyncio.shield(linked)
            finally:
                await self._leave()
                link.publish(topics.bridge, offline, retain=True)
                await link.flush(_GOODBYE_SECONDS)

    async def _leave(self) -> None:
        self._names = {}
        self._tell(self._playback.stop)
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_WORD_SECONDS):
                while self._playback.holds_a_probe:
                    await asyncio.sleep(0.002)
        self._is_running = False
        for each in (self._timer, self._applying, self._reading, *self._asides):
            if each:
                each.cancel()
        for caller in filter(None, (self._apply, self._read)):
            caller.close()

    def _tell(self, happening: Callable[[float], list[Action]]) -> None:
        """Give the playback a happening with its time, and do what it asks."""
        if not self._is_running:
            return
        playback = self._playback
        if self._clock:
            self._read_the_clock(self._clock)
        for action in happening(time.monotonic()):
            self._carry_out(action)
        if self._timer:
            self._timer.cancel()
        delay_s = playback.wake_at - time.monotonic()
        later = asyncio.get_running_loop().call_later
        self._timer = later(delay_s, self._tell, playback.wake) if delay_s < math.inf else None

    def _read_the_clock(self, clock: Callable[[], float]) -> None:
        problem = None
        try:
            if not math.isfinite(offset_s := float(clock()) - time.monotonic()):
                raise ValueError("its time is not finite")
            self._playback.sequencer.set_clock(offset_s)
        except Exception as error:
            problem = f"failed, so the bridge keeps time itself: {problem_in(error)}"
        if bool(problem) != ("clock" in self._playback.problems):
            self._note("clock", problem)

    def _note(self, part: str, problem: str | None) -> None:
        for action in self._playback.failed(part, problem):
            self._carry_out(action)

    def _carry_out(self, action: Action) -> None:
        if isinstance(action, Apply):
            self._applying = self._apply.start(action.word)
            self._applying.add_done_callback(partial(self._on_applied, time.perf_counter()))
        elif isinstance(action, Read):
            if abandoned := self._reading:
                self._reading = None
                abandoned.cancel()
            if action.word and self._read:
                self._reading = self._read.start()
                self._reading.add_done_callback(partial(self._on_read, time.perf_counter()))
        elif isinstance(action, Announce):
            self._call_aside("measure", partial(self._report, action), action.word)
        else:
            self._publish(action)

    # From the broker and the hardware

    def _on_link(self, connected: bool) -> None:
        if not self._names:
            return
        if connected:
            log.info("The manifold follows %s at %s.", self._topics.control, self._link.broker)
            self._call_aside("self_test", self._publish_self_test)
        if connected and self._link.connections > 1:
            # After an outage a monitor trusts no retained report, and it may be back later.
            later = asyncio.get_running_loop().call_later
            later(_OTHERS_ARE_BACK_SECONDS, self._tell, self._playback.report_again)
        self._tell(partial(self._playback.linked, connected))
        self.online.set() if connected else self.online.clear()

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self._topics.known_fault:
            with suppress(InputError):
                self._kept_faults = parse(KeptFaults, payload)
        elif topic == self._topics.fault and retained:
            self._retained_faults = payload
        if name := self._names.get(topic):
            self._tell(partial(self._playback.hear, name, payload, retained))

    def _on_applied(self, began: float, applying: "asyncio.Future[Any]") -> None:
        error = _error_of(applying)
        self._counts["hardware_errors" if error else "applied"] += 1
        self._on_latency("apply", time.perf_counter() - began)
        self._tell(partial(self._playback.applied, problem_in(error) if error else None))

    def _on_read(self, began: float, reading: "asyncio.Future[Any]") -> None:
        error = _error_of(reading)
        if reading is not self._reading:
            return
        self._reading = None
        power_db = error.power_db if isinstance(error, ClippedError) else None
        if error is None:
            try:
                power_db = as_power_db(reading.result())
            except Exception as refusal:
                error = refusal
        self._counts["hardware_errors" if error else "readings"] += 1
        self._on_latency("read", time.perf_counter() - began)
        self._tell(partial(self._playback.read, power_db, problem_in(error) if error else None))

    def _call_aside(self, method: str, use: Callable[[Any], None], *arguments: Any) -> None:
        """Call one of a beamformer's optional methods. If it fails, its result is empty."""

        def finish(get: Callable[[], Any]) -> None:
            try:
                use(get())
                self._note(f"beamformer's {method}", None)
            except Exception as error:
                use({})
                self._note(f"beamformer's {method}", f"failed: {problem_in(error)}")

        async def finish_later(result: Awaitable[Any]) -> None:
            future = asyncio.ensure_future(result)
            await asyncio.wait([future])
            finish(future.result)

        def call() -> Any:
            result = getattr(self._beamformer, method, _nothing)(*arguments)
            if not inspect.isawaitable(result):
                return result
            self._asides.add(task := asyncio.create_task(finish_later(result)))
            task.add_done_callback(self._asides.discard)
            return {}

        finish(call)

    # To the broker

    def _publish_self_test(self, payloads: dict[str, str]) -> None:
        for name, payload in payloads.items():
            if name not in ("fault", "calibration") or not isinstance(payload, str):
                raise InputError(f"it should give JSON for fault or calibration, not {name!r}")
            if name == "fault":
                payload = self._with_the_rigs_faults(parse(Faults, payload.encode())).to_json()
            self._link.publish(getattr(self._topics, name), payload, retain=True)

    def _with_the_rigs_faults(self, own: Faults) -> Faults:
        """Merge the rig's faults with the hardware's own, as a list on `dtp/fault` replaces the one
        before."""
        rigs, kept = self._playback.known_faults, self._kept_faults
        is_newer = kept and (
            not self._retained_faults or digest_of(self._retained_faults) in kept.outranks
        )
        if kept and kept.message and kept.array == self._array and is_newer:
            rigs = kept.message
        failed = {*own.failed, *(set(rigs.failed) - set(own.stuck_on))}
        stuck_on = {*own.stuck_on, *rigs.stuck_on} - failed
        return Faults(failed=tuple(sorted(failed)), stuck_on=tuple(sorted(stuck_on)))

    def _report(self, report: Announce, measured: dict[str, Any]) -> None:
        held = self._playback.held
        if held and held.word is report.word:  # a slow measurement may be of a word that has gone
            fields = {"active": int(report.word.on.sum())} | measured | report.fields
            self._put(
                self._topics.manifold, checked(Applied, fields).model_dump_json(), retain=True
            )

    def _publish(self, said: Say) -> None:
        topic, message = getattr(self._topics, said.topic), said.message
        if not isinstance(message, Event):
            return self._put(
                topic, message.model_dump_json(exclude_none=True), said.topic == "bridge"
            )
        self._link.publish(topic, message.to_json())
        self._counts["events"] += 1
        if time.monotonic() - self._logged > _QUIET_SECONDS:
            self._logged = time.monotonic()
            log.warning("%s", message.message)

    def _put(self, topic: str, payload: str, retain: bool = False) -> None:
        """Publish now or not at all: the message is of this moment, so it does not wait out an
        outage.
        """
        self._link.put(Outgoing(topic, payload, retain, about=self._link.connections))


class _Seen:
    """A bridge as `/metrics` and `/health` show it. None of this is its public API."""

    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge
        self.on_latency: Callable[[str, float], None] = bridge._on_latency

    def problems(self) -> list[str]:
        link = [] if self._bridge.online.is_set() else ["it is not connected to the broker"]
        return link + list(self._bridge._playback.problems.values())

    def counters(self) -> dict[str, int]:
        return self._bridge._counts

    def gauges(self) -> dict[str, float]:
        return {"loaded_schedules": len(self._bridge._playback.sequencer.loaded)}

    def labels(self) -> dict[str, str]:
        return {"array": self._bridge._array}


def _nothing(*_: object) -> Any:
    return {}


def _error_of(call: "asyncio.Future[Any]") -> BaseException | None:
    return RuntimeError("the call was cancelled") if call.cancelled() else call.exception()
