"""The controller's side of tracking: words that may be read, and readings that wait their turn."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Any

from dtp.antenna.antenna import Antenna
from dtp.base.allowance import Allowance
from dtp.estimation.knowledge import Knowledge
from dtp.estimation.tracking.belief import Belief, Observation
from dtp.estimation.tracking.forecast import Forecast
from dtp.estimation.tracking.tracker import Tracker
from dtp.programmer.actions import Action, Job
from dtp.programmer.dtlu import Selection
from dtp.programmer.messages import Trigger

WORDS_KEPT = 256

_SCHEDULED_WEIGHTS_KEPT = 1 << 22  # 32 MB: a schedule's words are read long after they are made
_MOST_WAITING = 256  # readings; if the tracker falls behind, the oldest are dropped


def observation(trigger: Trigger, selection: Selection, time_s: float) -> Observation:
    """What a word's reading will be of. Its power is still to come."""
    goal = selection.problem.goal
    noise_db = trigger.track.given_noise_db if trigger.track else None
    weights = selection.verdict.pattern.field.sources.weights
    return Observation(
        time_s, math.nan, weights, goal.antenna, selection.scale, goal.scan_uv, noise_db
    )


class Tracking:
    """The tracker works in jobs, one at a time, so that no word waits for it."""

    def __init__(self, antenna: Antenna) -> None:
        self._tracker = Tracker(antenna)
        self.forecast = Forecast(Belief.empty(antenna))
        self._words: OrderedDict[int, Observation] = OrderedDict()
        self._scheduled: OrderedDict[int, Observation] = OrderedDict()
        self._most_scheduled = max(_SCHEDULED_WEIGHTS_KEPT // antenna.size, WORDS_KEPT)
        self._waiting: deque[Observation] = deque(maxlen=_MOST_WAITING)
        self._changes: list[Callable[[Tracker], Any]] = []
        """To make before the next readings. `forecast` already shows them."""
        self._clock_offset_s = 0.0
        self.job: Job | None = None

    def time_s(self, given_s: float | None, arrived: float) -> float:
        """On the rig's clock, as the latest trigger that named a time showed it."""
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
        """Only a word's first reading counts."""
        if seen := self._words.pop(seq, None) or self._scheduled.pop(seq, None):
            self._waiting.append(seen._replace(power_db=power_db))
        return self._next_job()

    def forget_earlier_words(self) -> None:
        """The hardware has changed, so their true weights are not the ones that were reckoned."""
        for earlier in (self._words, self._scheduled, self._waiting):
            earlier.clear()
        self._changes.append(Tracker.forget_misfits)
        doubt = "no reading has come since the hardware changed"
        self.forecast = Forecast(self.forecast.belief, doubt=doubt)

    def recalibrate(self, antenna: Antenna) -> None:
        self.forget_earlier_words()
        self._changes.append(lambda tracker: tracker.recalibrate(antenna))
        self.forecast = self.forecast._replace(belief=self.forecast.belief.recalibrated(antenna))

    def take_over(self, known: Knowledge, time_s: float) -> None:
        """Begin anew from the jammers that adapting has found."""
        self._tracker = Tracker(known.antenna)
        self.job = None
        self._changes.clear()
        self.forecast = self._tracker.seed(known, time_s)

    def finished(self, outcome: Forecast | Exception) -> list[Action]:
        self.job = None
        if isinstance(outcome, Exception):
            antenna = self.forecast.belief.antenna
            self._tracker = Tracker(antenna)
            self.forecast = Forecast(Belief.empty(antenna), doubt="every track is lost")
        elif not self._changes:
            self.forecast = outcome
        return self._next_job()

    def _next_job(self) -> list[Action]:
        if self.job or not self._waiting:
            return []
        tracker = self._tracker
        changes = self._changes
        readings = list(self._waiting)
        self._changes = []
        self._waiting.clear()

        def work(allowance: Allowance) -> Forecast:
            for change in changes:
                change(tracker)
            return tracker.take(readings, allowance)

        self.job = Job("track", work, math.inf)
        return [self.job]
