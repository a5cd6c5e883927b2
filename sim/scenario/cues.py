"""What the rig asks for and when: single triggers, and dwells that it sends ahead in schedules."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from dtp.programmer.messages import Trigger
from sim.scenario.record import Record

_REPLAY_NOTICE_S = 0.04  # a record does not say what the rig's clock read
_UNTIMED_DWELL_S = 0.005
_CLOCK_JUMP_S = 1.0


class Cue(NamedTuple):
    time_s: float
    trigger: Trigger
    target: int | None = None
    """Which target the beam is after, if any."""
    sent_s: float | None = None
    """The time at which it is sent, if it is a dwell of a schedule."""


class Block(NamedTuple):
    """The cues that go in one schedule."""

    sent_s: float
    ends_s: float
    numbers: list[int]

    def message(self, cues: list[Cue], name: Callable[[int], str | int]) -> dict[str, Any]:
        """Return the block as a schedule, which has the id of its first cue.

        `name` gives a cue's id.
        """
        dwells = [
            cues[k].trigger.model_dump(mode="json", exclude_none=True)
            | {"id": name(k), "time_s": cues[k].time_s}
            for k in self.numbers
        ]
        return {"id": name(self.numbers[0]), "dwells": dwells}


def sent_ahead(cues: list[Cue], notice_s: float) -> list[Cue]:
    """Give the cues their times of sending.

    The dwells of each half of the notice go together, and the first cue stays a trigger.
    """
    span_s = notice_s / 2
    return cues[:1] + [
        cue._replace(sent_s=math.floor(cue.time_s / span_s + 1e-9) * span_s - notice_s)
        for cue in cues[1:]
    ]


def blocks_of(cues: list[Cue]) -> list[Block]:
    numbers: dict[float, list[int]] = {}
    for number, cue in enumerate(cues):
        if cue.sent_s is not None:
            numbers.setdefault(cue.sent_s, []).append(number)
    return [Block(sent_s, cues[own[-1]].time_s, own) for sent_s, own in sorted(numbers.items())]


def replayed(record: Record, is_playable: Callable[[Trigger], bool]) -> list[Cue]:
    """Return a record's cues.

    A dwell is played unless its schedule was cancelled or replaced before its time.
    """
    cues = [Cue(*each) for each in record.triggers if is_playable(each[1])]
    standing: dict[Any, list[Cue]] = {}
    offset_s = -math.inf
    for sent_s, schedule in record.schedules:
        if not all(map(is_playable, schedule.dwells or ())):
            continue
        cues += [cue for cue in standing.pop(schedule.id, ()) if cue.time_s <= sent_s]
        dwells = schedule.dwells or ()
        times_s = [dwell.time_s for dwell in dwells if dwell.time_s is not None]
        if times_s and min(times_s) + offset_s < sent_s - _CLOCK_JUMP_S:
            offset_s = sent_s + _REPLAY_NOTICE_S - min(times_s)
        standing[schedule.id] = [
            Cue(
                sent_s + _REPLAY_NOTICE_S + place * _UNTIMED_DWELL_S
                if dwell.time_s is None
                else max(dwell.time_s + offset_s, 0.0),
                dwell,
                sent_s=sent_s,
            )
            for place, dwell in enumerate(dwells)
        ]
    cues += [cue for each in standing.values() for cue in each]
    cues.sort(key=lambda cue: cue.time_s)
    return [cue._replace(sent_s=None) for cue in cues[:1]] + cues[1:]
