"""How each trigger ended: counted once, and kept for when the same trigger comes again."""

from collections import OrderedDict, deque

import numpy as np

from dtp.programmer.control.actions import Action, Publish
from dtp.programmer.control.known import Known
from dtp.programmer.control.request import Request
from dtp.programmer.messages import ControlWord, Event, Trigger

HARDWARE_CHANGED = "a fault or a calibration changed the array"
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

_OF_WORDS = ("words", "table", "cache", "optimised", "adapted", "unacceptable", "late")
_MOST_ANSWERS = 16_384
_MOST_ANSWER_CHARACTERS = 16 << 20
_LATENCIES = 2048  # enough for a 99th percentile


class Endings:
    """A bounded record of how triggers ended. Answers are kept as text, by their triggers' keys."""

    def __init__(self, known: Known) -> None:
        self._known = known
        self.counters = dict.fromkeys(("triggers", *ENDINGS, *_OF_WORDS), 0)
        self._elapsed_ms: deque[float] = deque(maxlen=_LATENCIES)
        self._answers: OrderedDict[int, tuple[str, str]] = OrderedDict()
        self._characters = 0

    def has_ended(self, key: int) -> bool:
        return key in self._answers

    def latency_ms(self) -> dict[str, float]:
        if not self._elapsed_ms:
            return {}
        values = np.percentile(self._elapsed_ms, (50, 90, 99, 100)).round(3).tolist()
        return dict(zip(("p50", "p90", "p99", "max"), values, strict=True))

    def answered(self, request: Request, word: ControlWord, sent: Publish) -> None:
        """Count and keep a final word."""
        counters = self.counters
        counters["answered"] += request.from_rig
        counters["words"] += 1
        counters[word.source] += 1
        counters["unacceptable"] += not word.acceptable
        counters["late"] += bool(word.late)
        self._elapsed_ms.append(word.elapsed_ms)
        if request.key:
            self._keep(request.key, sent)

    def given_up(self, request: Request | None, code: str, why: str) -> list[Action]:
        """Return the event that ends a request, if it is the rig's."""
        if not (request and request.from_rig):
            return []
        self.counters[code] += 1
        sent = Publish(Event(id=request.trigger.id, code=code, message=why), request.tag)
        if request.key:
            self._keep(request.key, sent)
        return [sent]

    def refused(self, trigger_id: str | int | None, code: str, why: str) -> list[Action]:
        """Return the event for a trigger that cannot be acted on."""
        self.counters["triggers"] += 1
        self.counters[code] += 1
        return [Publish(Event(id=trigger_id, code=code, message=why))]

    def repeated(self, trigger: Trigger, key: int) -> list[Action]:
        """Answer a repeated trigger as before.

        An old word goes out unretained and with its old `seq`, so no manifold applies it.
        """
        self.counters["duplicate"] += 1
        if key not in self._answers:  # it is still under way
            return []
        topic, payload = self._answers[key]
        answer = (ControlWord if topic == "control" else Event).model_validate_json(payload)
        if isinstance(answer, ControlWord) and self._known.is_outdated(answer):
            why = f"it was answered before {HARDWARE_CHANGED}"
            answer = Event(id=trigger.id, code="stale", message=why)
        return [Publish(answer, repeat=True)]

    def withdrawn(self, word: ControlWord, payload: str, code: str, why: str) -> list[Action]:
        """Return the event that takes the place of a final word that was never delivered."""
        event = Publish(Event(id=word.id, code=code, message=why))
        if word.id is None:
            return [event] if code == "error" else []
        self.counters["answered"] -= 1
        self.counters[code] += 1
        for key in reversed(self._answers):
            if self._answers[key][1] == payload:
                self._answers[key] = event.topic, event.payload
                self._characters += len(event.payload) - len(payload)
                break
        return [event]

    def _keep(self, key: int, answer: Publish) -> None:
        if key in self._answers:
            return
        self._answers[key] = answer.topic, answer.payload
        self._characters += len(answer.payload)
        while len(self._answers) > _MOST_ANSWERS or self._characters > _MOST_ANSWER_CHARACTERS:
            self._characters -= len(self._answers.popitem(last=False)[1][1])
