"""Whether a retained message about the hardware is news."""

from collections import deque

from dtp.programmer.messages.kept import digest_of

_MOST_ECHOES = 8


class RetainedCopy:
    """The test of whether a topic's retained message is news, or older than what has come since.

    MQTT 3.1.1 does not show whether a live message was retained too. So each one might be the
    broker's copy, until that copy has been read again.
    """

    def __init__(self) -> None:
        self._suspects: dict[str, int] = {}
        self._heard_live = False
        self._echoes: deque[bytes] = deque(maxlen=_MOST_ECHOES)
        self.count = 0
        self.is_retained = False
        """Whether the broker should have a copy."""
        self.is_there = False
        """Whether this connection has shown that it has."""
        self.is_cleared = False
        """Whether the rig's latest message was an empty one, so that nothing should be kept."""

    @property
    def no_news(self) -> tuple[str, ...]:
        """The digests of the messages that would be no news if the broker had retained them."""
        return tuple(self._suspects)

    def restore(self, no_news: tuple[str, ...]) -> None:
        """Restore the digests that an earlier boot knew to be no news."""
        self._suspects = dict.fromkeys(no_news, 0)

    def sent(self, payload: bytes) -> None:
        """Note dtp's own message, which will come back and is no news then."""
        self._echoes.append(payload)
        self._suspects[digest_of(payload)] = self.count + 1
        self.is_retained = self.is_there = True
        self.is_cleared = False

    def is_news(self, payload: bytes, retained: bool) -> bool:
        self.count += 1
        key = digest_of(payload)
        news = not retained or not (self._heard_live or key in self._suspects)
        if not retained and payload in self._echoes:
            self._echoes.remove(payload)
            news = False
        if retained or not payload:  # an empty one clears the broker's copy
            self.is_retained = self.is_there = bool(payload)
        if news:
            self.is_cleared = not payload
        if retained:
            self._suspects.clear()
        self._suspects[key] = self.count
        self._heard_live |= not retained
        return news

    def read_again(self, count: int) -> None:
        """Forget the messages that had come when `count` was taken and not since: they are not
        retained."""
        self._suspects = {key: at for key, at in self._suspects.items() if at > count}

    def disconnected(self) -> None:
        self._heard_live = self.is_there = False
        self._echoes.clear()
