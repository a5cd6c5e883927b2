"""What waits to be sent: urgent messages before bulk, and nothing that is no longer wanted."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dtp.programmer.messages.encoding import marked_late

MAX_WAITING = 50_000  # about a minute of words at the highest rate
MAX_IN_FLIGHT = 20  # Mosquitto's own default
_SHOWS_THE_RATE = 8000  # bytes: the time for less is mostly the round trip


@dataclass(eq=False)
class Outgoing:
    topic: str
    payload: str
    retain: bool = False
    is_bulk: bool = False
    due: float = math.inf
    """If it would reach the broker later than this, it is marked as late."""
    about: Any = None
    """Any value for the owner's callbacks."""
    is_late: bool = False
    made_at: float = 0.0


class Outbox:
    """The queue of messages for the broker.

    It has no sockets and no clock. `on_withdrawn` gets what `is_wanted` turns down.
    """

    def __init__(
        self,
        is_wanted: Callable[[Outgoing], bool] = lambda message: True,
        on_withdrawn: Callable[[Outgoing], None] = lambda message: None,
    ) -> None:
        self._is_wanted = is_wanted
        self._on_withdrawn = on_withdrawn
        self._urgent: deque[Outgoing] = deque()
        self._bulk: deque[Outgoing] = deque()
        self.in_flight: dict[Outgoing, float] = {}
        """The time at which each message was sent."""
        self._acknowledged_at = 0.0
        self._seconds_a_byte = 0.0
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._urgent) + len(self._bulk) + len(self.in_flight)

    def put(self, message: Outgoing) -> None:
        if len(self._urgent) >= MAX_WAITING:
            self._urgent.popleft()
            self.dropped += 1
        (self._bulk if message.is_bulk else self._urgent).append(message)

    def take(self, now: float) -> Outgoing | None:
        """Take the next message to send, if there is one and room for it."""
        while len(self.in_flight) < MAX_IN_FLIGHT and (waiting := self._urgent or self._bulk):
            message = waiting.popleft()
            if not self._is_wanted(message):
                self._on_withdrawn(message)
                continue
            if message.due < math.inf and self._free_at(now) > message.due and not message.is_late:
                message.payload = marked_late(message.payload)
                message.is_late = True
            self.in_flight[message] = now
            return message
        return None

    def _free_at(self, now: float) -> float:
        """Return the time by which what is in flight should have gone, at the rate that the link
        has shown."""
        if not (self.in_flight and self._seconds_a_byte):
            return now
        began = max(self._acknowledged_at, next(iter(self.in_flight.values())))
        return max(
            now, began + self._seconds_a_byte * sum(len(each.payload) for each in self.in_flight)
        )

    def acknowledged(self, message: Outgoing, now: float) -> None:
        began = max(self.in_flight.pop(message), self._acknowledged_at)
        self._acknowledged_at = now
        if len(message.payload) > _SHOWS_THE_RATE:  # one slow turn says less than one quick one
            seconds_a_byte = (now - began) / len(message.payload)
            self._seconds_a_byte = min(seconds_a_byte, 1.5 * self._seconds_a_byte or math.inf)

    def disconnected(self) -> None:
        """Queue the messages that were not acknowledged again, ahead of the rest."""
        for message in reversed(self.in_flight):
            (self._bulk if message.is_bulk else self._urgent).appendleft(message)
        self.in_flight.clear()
