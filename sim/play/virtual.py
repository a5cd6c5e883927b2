"""Play a timeline on a virtual clock: no broker, no waiting, and the same for the same seed.

The controller is the one that a rig gets. A job's time is counted from its evaluations.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dtp.base.allowance import Allowance
from dtp.model.table import Table
from dtp.programmer.actions import Action, Job, Publish, Stop
from dtp.programmer.controller import Controller
from dtp.programmer.messages import ControlWord
from sim.outcome.trace import Ending, Switching, Trace
from sim.rig.manifold import Manifold
from sim.scenario.timeline import Timeline, listen

Input = Callable[[float], list[Action]]
"""Tells the controller of something, at the time that it is given."""


class VirtualPlayer:
    def __init__(self, table: Table, timeline: Timeline, manifold: Manifold, seed: int) -> None:
        timing = timeline.scenario.programmer
        self._controller = Controller(table, timing.deadline_ms, seed)
        self._controller.dcc.boot = "virtual"
        self._timeline, self._manifold, self._trace = timeline, manifold, Trace("virtual")
        default_ms = 0.3 + table.spec.antenna.size / 3000
        self._lookup_s = (default_ms if timing.lookup_ms is None else timing.lookup_ms) / 1e3
        default_ms = 4 + table.spec.antenna.size / 250
        self._probe_s = (default_ms if timing.probe_ms is None else timing.probe_ms) / 1e3
        self._rng = np.random.default_rng([seed, 2])
        self._evaluations_per_s = timing.evaluations_per_ms * 1e3
        self._inputs: list[tuple[float, int, Input]] = []
        self._order = itertools.count()
        self._now = 0.0
        self._running: dict[Job, float] = {}
        """When each began."""

    def play(self) -> Trace:
        controller, (first, *later) = self._controller, self._timeline.reports
        self._do(controller.faults(first.failed, first.stuck_on, 0.0))
        for report in later:
            self._at(report.time_s, partial(controller.faults, report.failed, report.stuck_on))
        for time_s, calibration in self._timeline.calibrations:
            tell = partial(controller.calibration, calibration.gain_db, calibration.phase_deg)
            if time_s:
                self._at(time_s, tell)
            else:
                self._do(tell(0.0))
        first_cue, *cues = self._timeline.cues
        self._do(controller.trigger(first_cue.trigger, 0.0, tag=0))
        while not (self._trace.switchings or controller.idle):  # the run starts with a word
            self._step()
        for number, cue in enumerate(cues, 1):
            self._at(cue.time_s, partial(self._cue, number))
        while self._inputs or not controller.idle:
            self._step()
        return self._trace

    def _cue(self, number: int, _now: float) -> list[Action]:
        cue = self._timeline.cues[number]
        self._at(self._now, self._controller.wake)  # once every cue of this instant has come
        return self._controller.trigger(cue.trigger, cue.time_s, tag=number, hold=True)

    def _at(self, time_s: float, happening: Input) -> None:
        heapq.heappush(self._inputs, (time_s, next(self._order), happening))

    def _next_input_s(self) -> float:
        return self._inputs[0][0] if self._inputs else math.inf

    def _step(self) -> None:
        happening: Input = self._controller.wake
        time_s = self._controller.wake_at
        if self._next_input_s() <= time_s:
            time_s, _, happening = heapq.heappop(self._inputs)
        self._now = max(self._now, time_s)
        self._do(happening(self._now))

    def _do(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, Publish):
                self._publish(action)
            elif isinstance(action, Job):
                self._running[action] = self._now
                self._at(self._now, partial(self._work, action))
            elif isinstance(action, Stop) and action.wanted:
                self._at(self._now, partial(self._work, action.job, hurried=True))
            elif isinstance(action, Stop):
                del self._running[action.job]

    def _work(self, job: Job, now: float, hurried: bool = False) -> list[Action]:
        """A search cannot be paused. So it is run up to the next input, and further if it lives."""
        if (began := self._running.get(job)) is None:
            return []
        until = now if hurried else max(self._next_input_s(), now + 2 * (now - began))
        planned, cut = (max(t - began, 0) * self._evaluations_per_s for t in (job.deadline, until))
        searching = job.kind == "search"
        found = job.work(
            Allowance(evaluations=planned, cut_after=cut) if searching else Allowance()
        )
        if not searching:
            ends_s = began + (self._lookup_s if job.kind == "lookup" else self._probe_s)
        elif cut <= found.evaluations and cut < planned and not hurried:
            self._at(until + 1e-9, partial(self._work, job))
            return []
        else:
            ends_s = began + min(found.evaluations, planned, cut) / self._evaluations_per_s

        def finished(now: float) -> list[Action]:
            self._running.pop(job, None)
            return self._controller.finished(job, found, now)

        self._at(ends_s, finished)
        return []

    def _read(self, word: ControlWord, now: float) -> list[Action]:
        power_db = listen(self._timeline, self._manifold, word, now, self._rng)
        return self._controller.reading(word.boot, word.seq, power_db, now)

    def _publish(self, action: Publish) -> None:
        message, switchings = action.message, self._trace.switchings
        if isinstance(message, ControlWord):
            self._manifold.accept(message)
            applied_s = self._now + self._manifold.imperfections.switching_ms / 1e3
            switchings.append(Switching(applied_s if switchings else 0.0, message))
            if message.probe:
                read_s = applied_s + self._timeline.scenario.receiver.reading_ms / 1e3
                self._at(read_s, partial(self._read, message))
            ending = Ending(message.source, message, message.elapsed_ms)
        else:
            ending = Ending(message.code)
        if isinstance(action.ends, int):
            self._trace.endings[action.ends] = ending
