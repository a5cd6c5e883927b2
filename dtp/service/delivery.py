"""Notice a broker that acknowledges a large message and then drops it.

The programmer does not read its own words back, which would slow every trigger. It does read its
status. So after a message larger than any that has come back, it sends its status padded to that
size, and then a plain one. If only the plain one returns, the broker has dropped the message too.
"""

from collections.abc import Callable

from dtp.service.outbox import Outgoing

_MOST_SUSPECTS = 10_000
_HEADROOM = 64  # bytes: words of one array differ by less, so one trial usually serves for all


class DeliveryCheck:
    """A check for a broker that acknowledges large messages and then drops them.

    `send_status(size)` publishes the status, padded to at least that size.
    """

    def __init__(
        self, send_status: Callable[[int], None], on_dropped: Callable[[Outgoing], None]
    ) -> None:
        self._send_status = send_status
        self._on_dropped = on_dropped
        self._suspects: list[Outgoing] = []
        self.reset()

    def reset(self) -> None:
        """Forget what is known of the broker, as the next may be another."""
        self._passes = 0
        """The largest size that has come back."""
        self._fails: int | None = None
        self._trial: int | None = None
        self._plain_ones_due = 0
        self._suspects.clear()

    def acknowledged(self, message: Outgoing) -> None:
        if len(message.payload) > self._passes and len(self._suspects) < _MOST_SUSPECTS:
            self._suspects.append(message)
            self._next_trial()

    def sent_plain_status(self) -> None:
        self._plain_ones_due += 1

    def heard_status(self, payload: bytes) -> None:
        """Note that one of this programmer's own statuses has come back."""
        self._passes = max(self._passes, len(payload))
        if not payload.endswith(b" "):
            self._plain_ones_due = max(self._plain_ones_due - 1, 0)
        if self._trial is not None and (self._passes >= self._trial or not self._plain_ones_due):
            if self._passes < self._trial:
                self._fails = self._trial
            self._trial = None
        self._next_trial()

    def _next_trial(self) -> None:
        if self._trial is not None or not self._passes:  # until one returns, none can be tried
            return
        suspects = self._suspects
        self._suspects = []
        for message in suspects:
            if self._fails is not None and len(message.payload) >= self._fails:
                self._on_dropped(message)
            elif len(message.payload) > self._passes:
                self._suspects.append(message)
        if self._suspects:
            size = len(self._suspects[0].payload)
            self._trial = size + _HEADROOM * (self._fails is None)
            self._send_status(self._trial)
            self._send_status(0)
