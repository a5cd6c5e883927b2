"""Payloads become the controller's inputs, unless they are invalid, repeated or out of date."""

import json
import math

from dtp.antenna.hardware import CalibrationMessage
from dtp.base.errors import InputError
from dtp.programmer import messages
from dtp.programmer.control.actions import Action, Note, Publish
from dtp.programmer.control.controller import Controller
from dtp.programmer.control.retained import RetainedCopy
from dtp.programmer.messages import Event, Faults, Playing, Reading, Topics
from dtp.programmer.messages.kept import KeptCalibration, KeptFaults
from dtp.programmer.schedules.plans import id_in

_RECORDED_BYTES = 2000  # of a refused payload: enough to see what is wrong with it


class Inbox:
    def __init__(self, controller: Controller, topics: Topics) -> None:
        self._controller = controller
        self._topics = topics
        self.retained = {topics.fault: RetainedCopy(), topics.calibration: RetainedCopy()}
        """The topics that state how the hardware is."""
        self._restored_at = dict.fromkeys(self.retained, -math.inf)

    def restore(self, kept: KeptFaults | KeptCalibration, now: float) -> list[Action]:
        """Restore what an earlier boot accepted. This must come before any message of the rig's.

        Raises `InputError`, and changes nothing, if it is not for this array.
        """
        controller = self._controller
        if kept.array != controller.dcc.array:
            raise InputError("it is for another array")
        topic = self._topics.fault if isinstance(kept, KeptFaults) else self._topics.calibration
        if kept.time <= self._restored_at[topic] or self.retained[topic].count:
            return []
        actions: list[Action] = []
        if isinstance(kept, KeptFaults):
            faults = kept.message or Faults(failed=())
            actions = controller.faults(faults.failed, faults.stuck_on, now)
            actions.insert(0, Note("fault", faults.to_json()))
        elif kept.message:
            actions = [
                Note("calibration", kept.message),
                *controller.calibration(kept.message, now),
            ]
        else:
            actions = controller.calibration(None, now)
        self._restored_at[topic] = kept.time
        self.retained[topic].restore(kept.outranks)
        return actions

    def receive(
        self, topic: str, payload: bytes, retained: bool, now: float, hold: bool = False
    ) -> list[Action]:
        if topic == self._topics.trigger:
            return self._trigger(payload, retained, now, hold)
        if topic == self._topics.schedule and payload:
            return self._schedule(payload, retained, now)
        # An empty payload only clears the broker's copy.
        news = (
            self.retained[topic].is_news(payload, retained)
            if topic in self.retained
            else not retained
        )
        if not (news and payload):
            return []
        try:
            if topic == self._topics.reading:
                reading = messages.parse(Reading, payload)
                actions = self._controller.reading(reading.boot, reading.seq, reading.power_db, now)
                return [Note("reading", reading), *actions]
            if topic == self._topics.playback:
                return self._controller.playing(messages.parse(Playing, payload), now)
            if topic == self._topics.fault:
                faults = messages.parse(Faults, payload)
                actions = self._controller.faults(faults.failed, faults.stuck_on, now)
                return [Note("fault", faults.to_json()), *actions]
            calibration = messages.parse(CalibrationMessage, payload)
            actions = self._controller.calibration(calibration, now)
            return [Note("calibration", calibration), *actions]
        except InputError as error:
            return [Publish(Event(code="invalid", message=f"{topic}: {error}"))]

    def _schedule(self, payload: bytes, retained: bool, now: float) -> list[Action]:
        if retained:
            why = "the schedule was retained, so it may be old; it is not acted on"
            return [Publish(Event(id=id_in(payload), code="stale", message=why))]
        return [Note("schedule", payload), *self._controller.schedules.receive(payload, now)]

    def reconnected(self) -> list[Action]:
        """Restore the state once the retained messages have come.

        A broker that restarted may have lost them.
        """
        known = self._controller.known
        now = {self._topics.fault: known.faults, self._topics.calibration: known.calibration}
        return [
            Publish(message, repeat=True, retain=True)
            for topic, copy in self.retained.items()
            if copy.is_retained and not copy.is_there and (message := now[topic])
        ]

    def disconnected(self) -> None:
        for copy in self.retained.values():
            copy.disconnected()

    def _trigger(self, payload: bytes, retained: bool, now: float, hold: bool) -> list[Action]:
        try:
            if retained:
                raise InputError("the trigger was retained, so it may be old; it is not acted on")
            trigger = messages.parse_trigger(payload)
        except InputError as error:
            code = "stale" if retained else "invalid"
            note = Note("refused", json.dumps(payload[:_RECORDED_BYTES].decode(errors="replace")))
            return [
                note,
                *self._controller.endings.refused(messages.id_of(payload), code, str(error)),
            ]
        key = None if trigger.id is None else hash(payload)
        note = Note("duplicate" if self._controller.knows(key) else "trigger", trigger)
        return [note, *self._controller.trigger(trigger, now, key, hold=hold)]
