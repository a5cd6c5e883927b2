"""What a broker's traffic says of the array now and lately. It has no sockets and no clock."""

import math
from collections import OrderedDict, deque
from typing import Any, NamedTuple

from dtp.antenna.hardware import CalibrationMessage
from dtp.base.errors import InputError
from dtp.base.validation import checked, counted
from dtp.model.spec import Spec
from dtp.programmer.messages import (
    HEARTBEAT_SECONDS,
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
from sim.rig.manifold import Imperfections, Manifold

MOMENTS_KEPT = 2000
_SCHEDULED_KEPT = 20_000
_MISSED_HEARTBEATS = 3.5
_APPLIED_WITHIN_S = 2.0
_CROSSING_S = 0.5  # a status may have left just before a calibration reached the programmer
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
    """The word's place in a schedule."""
    applied: Applied | None = None
    is_recalibrated: bool = False
    """Whether the word was made for an earlier calibration."""

    @property
    def is_outdated(self) -> bool:
        """Whether the word's own levels and verdict no longer hold."""
        if self.word is None:
            return False
        on, faults = self.word.on, self.faults
        is_broken = on[list(faults.failed)].any() or not on[list(faults.stuck_on)].all()
        return bool(is_broken) or self.is_recalibrated


class Alert(NamedTuple):
    time_s: float
    text: str


def _as_known(spec: Spec) -> Manifold:
    return Manifold(
        spec.antenna, Imperfections(amplitude_error_db=0, phase_error_deg=0), origin=spec.origin
    )


def _key(message: ControlWord | Applied | None) -> tuple[str, int] | None:
    return (message.boot, message.seq) if message else None


def _listed(numbers: tuple[int, ...]) -> str:
    rest = f" and {len(numbers) - _MOST_LISTED:,} more" * (len(numbers) > _MOST_LISTED)
    return ", ".join(map(str, numbers[:_MOST_LISTED])) + rest


class Watch:
    """The state of a programmer and its rig, as their messages show it.

    `hear` takes the last part of each message's topic, and times are seconds on any clock.
    """

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self.manifold = self._uncalibrated = _as_known(spec)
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
        """The alerts, by the topic whose next good message clears each."""
        self._late: deque[str] = deque(maxlen=5)
        self._probes = 0
        self._probes_wanted = 0
        self._calibration: CalibrationMessage | None = None
        """The latest that was heard. It is in force only while the programmer says so."""
        self._calibrated = self._uncalibrated
        self._calibrated_at = -math.inf
        self._calibration_remark = ""
        self._awaits_the_hardware = False
        """Whether it had reported before the link was lost, and has not since."""

    def linked(self, is_connected: bool) -> None:
        """Note the link's state.

        When it drops, forget the others' states, which may change before it is back.
        """
        self.is_connected = is_connected
        if not is_connected:
            self._awaits_the_hardware |= bool(self._applied or self._bridge)
            self.status = self._applied = self._bridge = None
            self._unapplied_since = math.inf

    def hear(self, topic: str, payload: bytes, now_s: float, retained: bool = False) -> None:
        try:
            if payload:
                getattr(self, f"_on_{topic}")(payload, now_s)
                self._alerts.pop(topic, None)
                self._awaits_the_hardware &= retained or topic not in ("bridge", "manifold")
        except InputError as error:
            self._alerts[topic] = Alert(
                now_s, f"A message on {topic} does not fit this table: {error}"
            )

    def _add(self, now_s: float, word: ControlWord | None, dwell: str | None = None) -> None:
        """Add a moment. A calibration's probes share one, or they would push out all the others."""
        last = self.moments[-1] if self.moments else None
        is_again = (
            last and word and last.word and word.is_for_calibrating and last.word.is_for_calibrating
        )
        number = self.moments.pop().number if is_again else last.number + 1 if last else 0
        self.moments.append(Moment(number, now_s, word, self._faults, self.manifold, dwell))

    def _repeat(self, now_s: float) -> None:
        """Add a moment with the same word, as the hardware has changed."""
        last = self.moments[-1] if self.moments else None
        self._add(now_s, *((last.word, last.dwell) if last else (None, None)))
        if last and (last.is_recalibrated or last.manifold is not self.manifold):
            self.moments[-1] = self.moments[-1]._replace(is_recalibrated=True)

    def _know_as(self, manifold: Manifold, now_s: float) -> None:
        if manifold is not self.manifold:
            self.manifold = manifold
            if self.moments:
                self._repeat(now_s)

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
            self._calibration_remark = (
                f"it leaves {found.amplitude_error_db:.2f} dB and {found.phase_error_deg:.1f}°, "
                f"and found {counted(broken, 'broken element')}"
                + f"; {found.remark}"
                * bool(found.remark)
            )
        if word.late:
            self._late.append(f"word {word.seq}")
        is_in_a_schedule = self._applied and self.moments and self.moments[-1].dwell
        if not (is_in_a_schedule and word.mends is not None):  # the hardware may pass over a mend
            self._add(now_s, word)
            self._unapplied_since = min(self._unapplied_since, now_s)
        self._take_report()

    def _on_sequence(self, payload: bytes, _now_s: float) -> None:
        """Note a schedule's part. Its words are checked only if they are played."""
        part = decode(payload, most_brackets=math.inf)
        words, first = part.get("words"), part.get("first")
        if not (
            isinstance(words, list)
            and isinstance(first, int)
            and all(isinstance(each, dict) for each in words)
        ):
            raise InputError("it is not a part of a schedule")
        for place, word in enumerate(words, first + 1):
            dwell = (
                f"dwell {place} of {part.get('total')} in the schedule {str(part.get('id'))[:40]}"
            )
            self._scheduled[str(word.get("boot")), str(word.get("seq"))] = dwell, word
        while len(self._scheduled) > _SCHEDULED_KEPT:
            self._scheduled.popitem(last=False)

    def _on_manifold(self, payload: bytes, now_s: float) -> None:
        """Take a report of what is applied. A rig's own need have only `boot`, `seq` and `mask`."""
        before = self._applied
        self._applied = applied = checked(Applied, {"scan": {}, "active": 0} | decode(payload))
        if before and _key(before) != _key(applied):
            self._unapplied_since = now_s  # it follows, though it may lag
            if self._bridge and self._bridge.state == "offline":  # something else reports now
                self._bridge = None
        dwell, fields = self._scheduled.get(
            (applied.boot, str(applied.seq)), ("a schedule's dwell", None)
        )
        if applied.word or fields:
            self._unapplied_since = math.inf
            if self._key_of_the_latest() != _key(applied):
                word = applied.word or checked(ControlWord, fields)
                self.manifold.check(word)
                self._add(now_s, word, None if word.blanked and not fields else dwell)
        elif _key(self._control) == _key(applied) != self._key_of_the_latest():
            self._add(now_s, self._control)
        self._take_report()

    def _take_report(self) -> None:
        applied = self._applied
        if applied and self._key_of_the_latest() == _key(applied):
            self.moments[-1] = self.moments[-1]._replace(applied=applied)
            self._unapplied_since = math.inf

    def _key_of_the_latest(self) -> tuple[str, int] | None:
        return _key(self.moments[-1].word) if self.moments else None

    def _on_bridge(self, payload: bytes, _now_s: float) -> None:
        before, self._bridge = self._bridge, parse(BridgeStatus, payload)
        if before and (before.state, self._bridge.state) == ("offline", "online"):
            self._applied = None  # it was the last bridge's

    def _on_status(self, payload: bytes, now_s: float) -> None:
        self.status, self._status_at = parse(Status, payload), now_s
        theirs = (self.status.array or {}).get("elements")
        if theirs not in (None, self._spec.antenna.size):
            raise InputError(
                f"the programmer drives {theirs} elements, and the monitor's table has "
                f"{self._spec.antenna.size}"
            )
        if self.status.calibrations:
            self._know_as(self._calibrated, now_s)
        elif self.status.calibrations == 0 and now_s - self._calibrated_at > _CROSSING_S:
            self._know_as(self._uncalibrated, now_s)
            self._calibration_remark = ""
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
        measured = parse(CalibrationMessage, payload)
        if measured != self._calibration:
            self._calibrated = _as_known(
                self._spec.calibrated(measured.gain_db, measured.phase_deg, measured.phase_states)
            )
            self._calibration, self._calibration_remark = measured, "it came over MQTT"
        self._calibrated_at = now_s
        self._know_as(self._calibrated, now_s)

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
        """Return which part of the system is offline, if any is."""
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
        elif self._awaits_the_hardware:
            gone.append("The hardware has not reported since the broker came back.")
        elif self._applied and now_s - self._unapplied_since > _APPLIED_WITHIN_S:
            gone.append("The hardware seems to be gone: it has not applied the latest word.")
        return " ".join(gone) or None

    def standing_of_the_latest(self, now_s: float) -> str:
        """Return the latest moment's standing: live only if, as far as is known, the array is doing
        what it shows."""
        if self.outage(now_s) or "control" in self._alerts:
            return "not live"
        if self._applied:
            return (
                "live"
                if self._key_of_the_latest() == _key(self._applied)
                else "sent, and not yet applied"
            )
        return "not live: no hardware reports what it applies"

    def alerts(self, now_s: float) -> list[Alert]:
        """Return the alerts, the newest first. A message that still does not fit stays."""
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
        if self.status and self.status.state == "online" and self.status.calibrations:
            remark = self._calibration_remark
            lines.append(f"A calibration is in force{': ' * bool(remark)}{remark}.")
        elif self._spec.antenna.feed.hardware.calibration is not None:
            lines.append("The table has a calibration of its own.")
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
                f"The hardware has played {counted(applied.played, 'scheduled word')}; "
                f"{applied.late:,} came late, and it skipped {applied.skipped:,}."
            )
        return lines + [f"Late: {', '.join(self._late)}."] * bool(self._late)
