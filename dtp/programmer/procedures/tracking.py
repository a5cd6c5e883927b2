"""The controller's side of tracking: words that may be read, and readings that wait their turn."""

import math
from collections import OrderedDict, deque
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtp.antenna.geometry import Geometry
from dtp.estimation.jammers.forecast import Forecast
from dtp.estimation.jammers.memory import JammerMemory
from dtp.estimation.model import Observation
from dtp.programmer.control.actions import Action, Job, Publish
from dtp.programmer.messages import Event

WORDS_KEPT = 256
_SCHEDULED_WEIGHTS_KEPT = 1 << 22  # 32 MB: a schedule's words are read long after they are made
_MOST_WAITING = 256  # readings; if the tracker falls behind, the oldest are dropped
_MOST_FAILURES_IN_A_ROW = 32


class Tracking:
    """The keeper of the one memory of jammers.

    Readings go in by jobs, so no word waits for them.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._words: OrderedDict[int, Observation] = OrderedDict()
        self._scheduled: OrderedDict[int, Observation] = OrderedDict()
        self._most_scheduled = max(_SCHEDULED_WEIGHTS_KEPT // geometry.size, WORDS_KEPT)
        self._waiting: deque[Observation] = deque(maxlen=_MOST_WAITING)
        self._memory: JammerMemory | None = None
        self._clock_offset_s = 0.0
        self._failures_in_a_row = 0
        self.job: Job | None = None

    @property
    def is_in_use(self) -> bool:
        return self._memory is not None

    @property
    def memory(self) -> JammerMemory:
        """The memory of jammers, which is made when it is first asked for."""
        self._memory = self._memory or JammerMemory.empty(self._geometry)
        return self._memory

    @cached_property
    def forecast(self) -> Forecast:
        return self.memory.forecast()

    def adopt(self, memory: JammerMemory) -> None:
        """Put a memory in force.

        Any job under way began from an older one, so its result is dropped.
        """
        self._memory = memory
        self.forecast = memory.forecast()
        self.job = None

    def time_s(self, given_s: float | None, arrived: float) -> float:
        """Return the time on the rig's clock, as the latest trigger that named a time showed it."""
        if given_s is None:
            return arrived + self._clock_offset_s
        self._clock_offset_s = given_s - arrived
        return given_s

    def expect(self, seq: int, seen: Observation, is_scheduled: bool = False) -> None:
        words = self._scheduled if is_scheduled else self._words
        words[seq] = seen
        if len(words) > (self._most_scheduled if is_scheduled else WORDS_KEPT):
            words.popitem(last=False)

    def reading(self, seq: int, power_db: float) -> list[Action]:
        """Take a tracked word's reading. Only its first counts."""
        if seen := self._words.pop(seq, None) or self._scheduled.pop(seq, None):
            self._waiting.append(seen._replace(power_db=power_db, order=seq))
        return self._next_job()

    def hardware_changed(self, error_variance: float | None = None) -> None:
        """Forget earlier words, whose true weights are now in doubt.

        A calibration gives the variance of the errors that it leaves.
        """
        for earlier in (self._words, self._scheduled, self._waiting):
            earlier.clear()
        if memory := self._memory:
            self.adopt(
                memory.without_readings()
                if error_variance is None
                else memory.recalibrated(error_variance)
            )

    def take_geometry(self, geometry: Geometry, before: Geometry) -> None:
        """Take the geometry of a new table.

        Tracks were fitted to the element's pattern and the band.
        """
        self.hardware_changed()
        parts: Any = zip(geometry.element, before.element, strict=True)
        has_same_element = all(np.array_equal(*pair) for pair in parts)
        if not (has_same_element and tuple(geometry.band) == tuple(before.band)):
            self._geometry = geometry
            if self._memory:
                self.adopt(JammerMemory.empty(geometry))

    def finished(self, outcome: JammerMemory | Exception) -> list[Action]:
        """Take a tracking job's outcome.

        A job that fails changes nothing. If every job does, the memory itself is the cause.
        """
        if not isinstance(outcome, Exception):
            self._failures_in_a_row = 0
            self.adopt(outcome)
            return self._next_job()
        self.job = None
        self._failures_in_a_row += 1
        result = "its readings are left out, and the tracks are kept"
        if self._failures_in_a_row >= _MOST_FAILURES_IN_A_ROW:
            self._failures_in_a_row = 0
            self.adopt(JammerMemory.empty(self._geometry))
            result = f"after {_MOST_FAILURES_IN_A_ROW} failures in a row, it starts afresh"
        why = f"the tracker failed ({type(outcome).__name__}: {outcome}); {result}"
        return [Publish(Event(code="error", message=why)), *self._next_job()]

    def _next_job(self) -> list[Action]:
        if self.job or not self._waiting:
            return []
        self.job = Job("track", partial(self.memory.after, tuple(self._waiting)), math.inf)
        self._waiting.clear()
        return [self.job]
