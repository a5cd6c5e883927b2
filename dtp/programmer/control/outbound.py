"""What becomes of the messages that wait for a broker. Only a driver with a link needs this."""

from dtp.programmer.control.actions import Action, Publish
from dtp.programmer.control.controller import Controller
from dtp.programmer.control.endings import HARDWARE_CHANGED
from dtp.programmer.messages import ControlWord, Event, Faults
from dtp.programmer.messages.encoding import EncodedSequence


class Outbound:
    """The policy for outgoing messages.

    The driver asks `is_wanted` before it sends one, and then says how that went.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def is_wanted(self, action: Publish) -> bool:
        """Return whether a message that has waited is still right.

        A probe is not, once a word follows.
        """
        controller = self._controller
        message = action.message
        if isinstance(message, EncodedSequence):
            return controller.schedules.is_wanted(message)
        is_interim = isinstance(message, ControlWord) and not message.final
        if is_interim and message is not controller.dcc.latest:
            return message is controller.in_force.inherited
        return isinstance(message, Event) or not controller.known.is_outdated(message)

    def delivered(self, action: Publish, now: float) -> list[Action]:
        """Note that the broker has the message."""
        if isinstance(action.message, EncodedSequence):
            return self._controller.schedules.left_the_link(action.message, now)
        if isinstance(action.message, Faults):
            self._controller.known.told(action.message)
        return []

    def undelivered(
        self, action: Publish, now: float, why: str | None = None, was_delivered: bool = False
    ) -> list[Action]:
        """Give up a message that will never reach the rig. What it was to end gets an event.

        With no reason `why`, it was no longer wanted. If it `was_delivered`, the broker dropped it.
        """
        message = action.message
        code = "error" if why else "stale"
        why = why or f"{HARDWARE_CHANGED} while its word waited for the broker"
        if isinstance(message, EncodedSequence):
            schedules = self._controller.schedules
            if was_delivered:
                return schedules.undelivered(message, why, now)
            return schedules.left_the_link(message, now, why)
        if isinstance(message, ControlWord) and action.is_ending:
            return self._controller.endings.withdrawn(message, action.payload, code, why)
        return []

    def reconnected(self) -> list[Action]:
        """Send the word in force again, since a broker that restarted has lost it."""
        word = self._controller.in_force.word
        if word is None or self._controller.known.is_outdated(word) or word.is_for_calibrating:
            return []
        return [Publish(word, repeat=True, retain=True)]
