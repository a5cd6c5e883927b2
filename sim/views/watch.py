"""What a broker's traffic says of the array now and lately. It has no sockets and no clock."""

import math
from collections import OrderedDict, deque
from typing import Any, NamedTuple

from dtp.antenna.hardware import Calibration
from dtp.base.errors import InputError
from dtp.base.validation import checked
from dtp.model.spec import Spec
from dtp.programmer.messages import (
    Applied,
    BridgeStatus,
    ControlWord,
    Event,
    Faults,
    Status,
    decode,
    parse,
    parse_trigger,
)
from dtp.search.online.beacon import default_readings
from dtp.service.rivals import HEARTBEAT_SECONDS
from sim.rig.manifold import Imperfections, Manifold

MOMENTS_KEPT = 2000
_SCHEDULED_KEPT = 20_000
_MISSED_HEARTBEATS = 3.5
_APPLIED_WITHIN_S = 2.0
_ALERT_S = 60.0  # then one that nothing has cleared is dropped
_ROUTINE_EVENTS = ("superseded", "cancelled")
_MOST_LISTED = 24


class Moment(NamedTuple):
    number: int
    time_s: float
    word: ControlWord | None
    faults: Faults
    manifold: Manifold
    """The array as it was then known."""
    dwell: str | None = None
    """Its place in a schedule."""
    applied: Applied | None = None


class Alert(NamedTuple):
    time_s: float
    text: str


def _as_known(spec: Spec) -> Manifold:
    return Manifold(
        spec.antenna, Imperfections(amplitude_error_db=0, phase_error_deg=0), origin=spec.origin
    )


def _listed(numbers: tuple[int, ...]) -> str:
    rest = f" and {len(numbers) - _MOST_LISTED:,} more" * (len(numbers) > _MOST_LISTED)
    return ", ".join(map(str, numbers[:_MOST_LISTED])) + rest


class Watch:
    """`hear` takes the last part of each message's topic, and times are seconds on any clock."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self.manifold = _as_known(spec)
        self.moments: deque[Moment] = deque(maxlen=MOMENTS_KEPT)
        self.status: Status | None = None
        self.is_connected = False
        self._status_at = 0.0
        self._bridge: BridgeStatus | None = None
        self._applied: Applied | None = None
        self._control: ControlWord | None = None
        self._unapplied_since = math.inf
        self._faults = Faults(failed=())
        self._scheduled: OrderedDict[tuple[object, object], tuple[str, Any]] = OrderedDict()
        self._alerts: dict[str, Alert] = {}
        """By the topic whose next good message clears each."""
        self._late: deque[str] = deque(maxlen=5)
        self._probes = 0
        self._probes_wanted = 0
        self._calibration = (
            "the table's own" if spec.antenna.feed.hardware.calibration is not None else ""
        )

    def linked(self, is_connected: bool) -> None:
        """The programmer may be slower to come back than the broker."""
        self.is_connected = is_connected
        self.status = self.status if is_connected else None

    def hear(self, topic: str, payload: bytes, now_s: float) -> None:
        try:
            if payload:
                getattr(self, f"_on_{topic}")(payload, now_s)
                self._alerts.pop(topic, None)
        except InputError as error:
            self._alerts[topic] = Alert(
                now_s, f"A message on {topic} does not fit this table: {error}"
            )

    def _add(self, now_s: float, word: ControlWord | None, dwell: str | None = None) -> None:
        """A calibration's probes share one moment, or they would push out all the others."""
        last = self.moments[-1] if self.moments else None
        is_again = (
            last and word and last.word and word.is_for_calibrating and last.word.is_for_calibrating
        )
        number = self.moments.pop().number if is_again else last.number + 1 if last else 0
        self.moments.append(Moment(number, now_s, word, self._faults, self.manifold, dwell))

    def _repeat(self, now_s: float) -> None:
        """The word stays, and the hardware has changed."""
        last = self.moments[-1] if self.moments else None
        self._add(now_s, *((last.word, last.dwell) if last else (None, None)))

    def _on_control(self, payload: bytes, now_s: float) -> None:
        word = parse(ControlWord, payload)
        last = self._control
        if last and last.boot == word.boot and word.seq <= last.seq:
            return
        self.manifold.check(word)
        self._control = word
        self._probes = (
            self._probes * bool(last and last.id == word.id) + 1 if word.is_for_calibrating else 0
        )
        if found := word.calibration:
            broken = len(found.failed) + len(found.stuck_on)
            self._calibration = (
                f"it leaves {found.amplitude_error_db:.2f} dB and {found.phase_error_deg:.1f}°, "
                f"and found {broken} broken elements" + f"; {found.remark}" * bool(found.remark)
            )
        if word.late:
            self._late.append(f"word {word.seq}")
        self._add(now_s, word)
        self._unapplied_since = min(self._unapplied_since, now_s)
        self._take_report()

    def _on_sequence(self, payload: bytes, _now_s: float) -> None:
        """Its words are checked only if they are played."""
        part = decode(payload, most_brackets=math.inf)
        words, first = part.get("words"), part.get("first")
        if not (
            isinstance(words, list)
            and isinstance(first, int)
            and all(isinstance(each, dict) for each in words)
        ):
            raise InputError("it is no part of a schedule")
        for place, word in enumerate(words, first + 1):
            dwell = (
                f"dwell {place} of {part.get('total')} in the schedule {str(part.get('id'))[:40]}"
            )
            self._scheduled[str(word.get("boot")), str(word.get("seq"))] = dwell, word
        while len(self._scheduled) > _SCHEDULED_KEPT:
            self._scheduled.popitem(last=False)

    def _on_manifold(self, payload: bytes, now_s: float) -> None:
        """A rig's own report need have only `boot`, `seq` and `mask`."""
        before = self._applied
        self._applied = applied = checked(Applied, {"scan": {}, "active": 0} | decode(payload))
        if before and (before.boot, before.seq) != (applied.boot, applied.seq):
            self._unapplied_since = now_s  # it follows, though it may lag
            if self._bridge and self._bridge.state == "offline":  # something else reports now
                self._bridge = None
        dwell, fields = self._scheduled.get(
            (applied.boot, str(applied.seq)), ("a schedule's dwell", None)
        )
        if applied.word or fields:
            self._unapplied_since = math.inf
            if self._key_of_the_latest() != (applied.boot, applied.seq):
                word = applied.word or checked(ControlWord, fields)
                self.manifold.check(word)
                self._add(now_s, word, dwell)
        self._take_report()

    def _take_report(self) -> None:
        applied = self._applied
        if applied and self._key_of_the_latest() == (applied.boot, applied.seq):
            self.moments[-1] = self.moments[-1]._replace(applied=applied)
            self._unapplied_since = math.inf

    def _key_of_the_latest(self) -> tuple[str, int] | None:
        word = self.moments[-1].word if self.moments else None
        return (word.boot, word.seq) if word else None

    def _on_bridge(self, payload: bytes, _now_s: float) -> None:
        self._bridge = parse(BridgeStatus, payload)

    def _on_status(self, payload: bytes, now_s: float) -> None:
        self.status, self._status_at = parse(Status, payload), now_s
        theirs = (self.status.array or {}).get("elements")
        if theirs not in (None, self._spec.antenna.size):
            raise InputError(
                f"the programmer drives {theirs} elements, and the monitor's table has "
                f"{self._spec.antenna.size}"
            )
        if self.status.failed is not None:
            self._take_faults(
                Faults(failed=self.status.failed, stuck_on=self.status.stuck_on or ()), now_s
            )

    def _on_fault(self, payload: bytes, now_s: float) -> None:
        self._take_faults(parse(Faults, payload), now_s)

    def _take_faults(self, faults: Faults, now_s: float) -> None:
        check = self._spec.antenna.geometry.check_elements
        faults = Faults(
            failed=check("failed", faults.failed), stuck_on=check("stuck_on", faults.stuck_on)
        )
        if (faults.failed, faults.stuck_on) != (self._faults.failed, self._faults.stuck_on):
            self._faults = faults
            self._repeat(now_s)

    def _on_calibration(self, payload: bytes, now_s: float) -> None:
        measured = parse(Calibration, payload)
        self.manifold = _as_known(
            self._spec.calibrated(measured.gain_db, measured.phase_deg, measured.phase_states)
        )
        self._calibration = "it came over MQTT"
        if self.moments:
            self._repeat(now_s)

    def _on_trigger(self, payload: bytes, _now_s: float) -> None:
        if b'"calibrate"' in payload and (asked := parse_trigger(payload).calibrate):
            self._probes_wanted = asked.readings or default_readings(
                self._spec.antenna, asked.states
            )

    def _on_event(self, payload: bytes, now_s: float) -> None:
        event = parse(Event, payload)
        if self._control and event.id == self._control.id:
            self._probes = 0
        if event.code not in _ROUTINE_EVENTS:
            named = event.message.partition(":")[0].rpartition("/")[2]
            topic = (
                "calibration"
                if event.code == "refused"
                else named
                if named in ("fault", "calibration")
                else event.code
            )
            whose = "" if event.id is None else f" ({event.id})"
            self._alerts[topic] = Alert(
                now_s, f"{event.code.capitalize()}{whose}: {event.message}"[:400]
            )

    # What the page says

    def outage(self, now_s: float) -> str | None:
        """What is gone, if anything is."""
        if not self.is_connected:
            return "The broker is gone. Trying to reconnect."
        gone = []
        if self.status is None or self.status.state != "online":
            gone.append("The programmer is offline.")
        elif now_s - self._status_at > _MISSED_HEARTBEATS * HEARTBEAT_SECONDS:
            gone.append("The programmer is gone: its heartbeat has stopped.")
        if self._bridge and self._bridge.state == "offline":
            gone.append("The hardware is gone: its bridge is offline.")
        elif self._bridge and self._bridge.problem:
            gone.append(f"The hardware has a fault: {self._bridge.problem}.")
        elif self._applied and now_s - self._unapplied_since > _APPLIED_WITHIN_S:
            gone.append("The hardware seems to be gone: it has not applied the latest word.")
        return " ".join(gone) or None

    def standing_of_the_latest(self, now_s: float) -> str:
        """Live only if, as far as is known, the array is doing what the latest moment shows."""
        if self.outage(now_s) or "control" in self._alerts:
            return "not live"
        if self._applied:
            return (
                "live"
                if self._key_of_the_latest() == (self._applied.boot, self._applied.seq)
                else "sent, and not yet applied"
            )
        return (
            "not live: a schedule stands, and no hardware says what it plays"
            if self.status and self.status.schedules
            else "live"
        )

    def alerts(self, now_s: float) -> list[Alert]:
        """The newest first. A message that still does not fit stays."""
        lasting = ("control", "status", "fault", "calibration")
        return sorted(
            (
                each
                for topic, each in self._alerts.items()
                if topic in lasting or now_s - each.time_s < _ALERT_S
            ),
            reverse=True,
        )

    def facts(self) -> list[str]:
        lines = []
        if self._probes:
            total = f" of {self._probes_wanted:,}" * (self._probes_wanted >= self._probes)
            lines.append(f"Calibrating: probe {self._probes:,}{total}.")
        if self._calibration or (self.status and self.status.calibrations):
            lines.append(
                f"A calibration is in force{': ' * bool(self._calibration)}{self._calibration}."
            )
        lines += [
            f"{name}: {_listed(listed)}."
            for name, listed in (
                ("Failed", self._faults.failed),
                ("Stuck on", self._faults.stuck_on),
            )
            if listed
        ]
        for each in (self.status.schedules if self.status else None) or ():
            lines.append(
                f"Schedule {str(each.get('id'))[:40]}, revision {each.get('revision')}: "
                f"{each.get('sent')} of {each.get('total')} words sent."
            )
        if (applied := self._applied) is None:
            lines.append("No hardware has reported what it applies.")
        elif applied.played or applied.late:
            lines.append(
                f"The hardware has played {applied.played:,} scheduled words; {applied.late:,} "
                f"came late, and it skipped {applied.skipped:,}."
            )
        return lines + [f"Late: {', '.join(self._late)}."] * bool(self._late)
