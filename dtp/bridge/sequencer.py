"""The rig's beam memory: it holds a schedule's words, and latches each at its time."""

from collections import OrderedDict
from typing import NamedTuple

from dtp.programmer.messages import ControlWord, Sequence

_SCHEDULES_KEPT = 1024


class Slot(NamedTuple):
    """A dwell of a schedule."""

    schedule: str | int | None
    place: int
    time_s: float | None


class Sequencer:
    """Times are on the rig's clock."""

    def __init__(self) -> None:
        self._waiting: dict[Slot, ControlWord] = {}
        self._loaded: OrderedDict[str | int | None, dict[int, float | None]] = OrderedDict()
        self.played = 0
        self.late = 0

    def load(self, part: Sequence, now_s: float) -> list[tuple[float, Slot]]:
        """When to latch each dwell that is new. A later revision replaces the words that wait."""
        loaded = self._loaded.setdefault(part.id, {})
        self._loaded.move_to_end(part.id)
        if len(self._loaded) > _SCHEDULES_KEPT:
            self._loaded.popitem(last=False)
        due = []
        for place, word in enumerate(part.words, part.first):
            slot = Slot(part.id, place, word.time_s)
            if slot in self._waiting:
                self._waiting[slot] = word
            elif word.time_s is None or loaded.get(place) != word.time_s:
                loaded[place] = word.time_s
                self._waiting[slot] = word
                time_s = now_s if word.time_s is None else word.time_s
                self.late += time_s < now_s
                due.append((max(time_s, now_s), slot))
        return due

    def latch(self, slot: Slot) -> ControlWord | None:
        """None if its schedule was cancelled."""
        word = self._waiting.pop(slot, None)
        self.played += word is not None
        return word

    def cancel(self, schedule: str | int | None) -> None:
        self._loaded.pop(schedule, None)
        self._waiting = {s: word for s, word in self._waiting.items() if s.schedule != schedule}

    def forget_the_past(self) -> None:
        """The rig's clock has begun again."""
        self._loaded.clear()

    @property
    def is_empty(self) -> bool:
        return not self._waiting
