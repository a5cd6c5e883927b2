"""Play a timeline on a virtual clock: no broker, no waiting, and the same for the same seed.

The DTLU, DCC and manifold are the real ones. Time is counted from the evaluations that a search
makes, and triggers pre-empt each other as they do in the service.
"""

import math
from bisect import bisect_right

from dtp.programmer.core import Programmer, search_deadline
from dtp.programmer.dtlu import Selection
from dtp.programmer.messages import ControlWord, Trigger
from dtp.programmer.service import GRACE_SECONDS, INTERIM_AFTER_SECONDS, PREEMPTIONS_IN_A_ROW
from dtp.search.mend import Allowance
from dtp.table import Table
from sim.manifold import Manifold
from sim.timeline import Timeline
from sim.trace import Ending, Switching, Trace


class VirtualPlayer:
    def __init__(self, table: Table, timeline: Timeline, manifold: Manifold, seed: int) -> None:
        self._timing = timing = timeline.scenario.programmer
        self._programmer = Programmer(table, deadline_ms=timing.deadline_ms)
        self._cues, self._reports = timeline.cues, list(timeline.reports)
        self._times = [cue.time_s for cue in self._cues] + [math.inf]
        self._manifold, self._seed = manifold, seed
        default_ms = 0.3 + table.spec.antenna.size / 3000
        self._lookup_s = (default_ms if timing.lookup_ms is None else timing.lookup_ms) / 1e3
        self._trace = Trace("virtual")
        self._now, self._next, self._preemptions = 0.0, 0, 0

    def play(self) -> Trace:
        while self._next < len(self._cues) or self._reports:
            self._now = max(self._now, min(self._times[self._next], self._next_report_s()))
            changed = self._take_reports()
            arrived = max(bisect_right(self._times, self._now), self._next)
            if not self._trace.switchings:
                arrived = 1
            if arrived > self._next:
                for number in range(self._next, arrived - 1):
                    self._trace.endings[number] = Ending("superseded")
                self._next, cue = arrived, self._cues[arrived - 1]
                self._trace.endings[arrived - 1] = self._answer(cue.trigger, cue.time_s)
            elif changed and (standing := self._programmer.standing()):
                self._answer(standing, self._now)
        return self._trace

    def _next_report_s(self) -> float:
        return self._reports[0].time_s if self._reports else math.inf

    def _take_reports(self) -> bool:
        changed = False
        while self._next_report_s() <= self._now:
            changed |= self._programmer.dtlu.set_failed(self._reports.pop(0).failed)
        return changed

    def _answer(self, trigger: Trigger, arrived_s: float) -> Ending:
        while (selection := self._select(trigger, arrived_s)) is None or self._take_reports():
            self._take_reports()
            if self._trace.switchings and self._times[self._next] <= self._now:
                self._preemptions += 1
                return Ending("superseded")
        self._preemptions = 0
        word = self._switch(trigger, selection, arrived_s, self._now, final=True)
        return Ending(word.source, word, word.elapsed_ms)

    def _switch(
        self, trigger: Trigger, selection: Selection, arrived_s: float, ready_s: float, final: bool
    ) -> ControlWord:
        word = self._programmer.commit(trigger, selection, 0.0, final)
        word = word.model_copy(
            update={"elapsed_ms": (ready_s - arrived_s) * 1e3, "boot": "virtual"}
        )
        self._manifold.accept(word)
        applied_s = ready_s + self._manifold.imperfections.switching_ms / 1e3
        self._trace.switchings.append(Switching(applied_s if self._trace.switchings else 0.0, word))
        return word

    def _select(self, trigger: Trigger, arrived_s: float) -> Selection | None:
        """Advance the clock over one look-up and search. None if the search was cut short."""
        programmer, rate = self._programmer, self._timing.evaluations_per_ms * 1e3
        selection = programmer.dtlu.retrieve(trigger)
        self._now += self._lookup_s
        if selection.settled:
            return selection
        ends_s = search_deadline(arrived_s, programmer.deadline_ms(trigger))
        cut_s = self._next_report_s()
        newer_s = self._times[self._next] if self._trace.switchings else math.inf
        if self._preemptions < PREEMPTIONS_IN_A_ROW:
            cut_s = min(cut_s, newer_s)
        else:
            ends_s = min(ends_s, max(newer_s, self._now + GRACE_SECONDS))
        allowed_s = max(min(ends_s, cut_s) - self._now, 0)
        found = programmer.dtlu.optimise(
            selection, Allowance(evaluations=allowed_s * rate), self._seed
        )
        interim_s = self._now + INTERIM_AFTER_SECONDS
        self._now += min(found.evaluations / rate, allowed_s)
        if interim_s < min(self._now, newer_s) and programmer.cannot_wait(trigger):
            self._switch(trigger, selection, arrived_s, interim_s, final=False)
        if found.verdict.acceptable or ends_s <= cut_s:
            return found
        self._now = max(self._now, cut_s)
        return None
