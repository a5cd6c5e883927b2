"""What a long-running service remembers, all of it bounded: answers, copies and counts."""

from collections import OrderedDict, deque

import numpy as np

from dtp.programmer.control.actions import Publish
from dtp.programmer.messages import ControlWord, Event
from dtp.programmer.messages.kept import digest_of

MOST_ANSWERS = 16_384
_MOST_ANSWER_CHARACTERS = 16 << 20
_MOST_ECHOES = 8
_LATENCIES = 2048  # enough for a 99th percentile

ENDINGS = (
    "answered",
    "superseded",
    "invalid",
    "stale",
    "duplicate",
    "shutdown",
    "error",
    "refused",
)
"""Every trigger that is received is counted under just one of these."""


class Answers:
    """The first answer to each recent trigger that had an id, kept as text to save memory."""

    def __init__(self) -> None:
        self._answers: OrderedDict[int, tuple[str, str]] = OrderedDict()
        self._characters = 0

    def get(self, key: int | None) -> ControlWord | Event | None:
        if key is None or key not in self._answers:
            return None
        topic, payload = self._answers[key]
        return (ControlWord if topic == "control" else Event).model_validate_json(payload)

    def put(self, key: int | None, answer: Publish) -> None:
        if key and key not in self._answers:
            self._answers[key] = answer.topic, answer.payload
            self._characters += len(answer.payload)
            while len(self._answers) > MOST_ANSWERS or self._characters > _MOST_ANSWER_CHARACTERS:
                self._characters -= len(self._answers.popitem(last=False)[1][1])

    def replace(self, payload: str, answer: Publish) -> None:
        """The answer with this payload was never delivered."""
        for key in reversed(self._answers):
            if self._answers[key][1] == payload:
                self._answers[key] = answer.topic, answer.payload
                self._characters += len(answer.payload) - len(payload)
                return


class RetainedCopy:
    """Tells whether the retained message of a topic is news, or older than what has come since.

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
        """What an earlier boot knew."""
        self._suspects = dict.fromkeys(no_news, 0)

    def sent(self, payload: bytes) -> None:
        """dtp's own message will come back, and is no news then."""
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
        """What had come when `count` was taken, and has not come since, is not retained."""
        self._suspects = {key: at for key, at in self._suspects.items() if at > count}

    def disconnected(self) -> None:
        self._heard_live = self.is_there = False
        self._echoes.clear()


class Statistics:
    def __init__(self) -> None:
        names = (
            "triggers",
            *ENDINGS,
            "words",
            "table",
            "cache",
            "optimised",
            "adapted",
            "unacceptable",
            "late",
        )
        self.counters = dict.fromkeys(names, 0)
        self._elapsed_ms: deque[float] = deque(maxlen=_LATENCIES)

    def count_word(self, word: ControlWord) -> None:
        counters = self.counters
        counters["words"] += 1
        counters[word.source] += 1
        counters["unacceptable"] += not word.acceptable
        counters["late"] += bool(word.late)
        self._elapsed_ms.append(word.elapsed_ms)

    def latency_ms(self) -> dict[str, float]:
        if not self._elapsed_ms:
            return {}
        values = np.percentile(self._elapsed_ms, (50, 90, 99, 100)).round(3).tolist()
        return dict(zip(("p50", "p90", "p99", "max"), values, strict=True))
