"""Play a timeline on a virtual clock: no broker, no waiting, and the same for the same seed.

The controller and the bridge's playback are those that a rig gets.
A job's time is counted from its evaluations.
"""

import heapq
import itertools
import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from dtp.antenna.hardware import CalibrationMessage
from dtp.base.errors import InputError
from dtp.base.work_budget import WorkBudget
from dtp.bridge import playback
from dtp.model.table import Table
from dtp.programmer.control.actions import Action, Driver, Job, Publish, Stop
from dtp.programmer.control.controller import Controller
from dtp.programmer.messages import ControlWord, Event, Playing, Sequence, Trigger
from dtp.programmer.messages.encoding import EncodedSequence
from dtp.programmer.schedules.solver import Solved
from sim.outcome.trace import Ending, Switching, Trace
from sim.rig.manifold import Manifold
from sim.scenario.cues import Block
from sim.scenario.timeline import Change, Timeline

Input = Callable[[float], list[Action]]
"""Tells the controller of something, at the time that it is given."""
_BEFORE_THE_RUN_S = -1e5  # longer ago than any calibration takes


class VirtualPlayer(Driver):
    def __init__(self, table: Table, timeline: Timeline, manifold: Manifold, seed: int) -> None:
        timing = timeline.scenario.programmer
        self._controller = Controller(table, timing.deadline_ms, seed)
        self._controller.dcc.boot = "virtual"
        self._timeline = timeline
        self._manifold = manifold
        self._bridge = playback.Playback(table.spec, has_receiver=False)
        self._bridge.sequencer.set_clock(0.0)
        self._bridge.linked(True, _BEFORE_THE_RUN_S)
        self._trace = Trace("virtual")
        self._job_s = {
            kind: ms / 1e3 for kind, ms in timing.job_ms(table.spec.antenna.size).items()
        }
        self._evaluations_per_s = timing.evaluations_per_ms * 1e3
        self._inputs: list[tuple[float, int, Input]] = []
        self._order = itertools.count()
        self._now = 0.0
        self._applied: ControlWord | None = None
        self._refusal = ""
        self._running: dict[Job, float] = {}
        """The time at which each job began."""

    def play(self) -> Trace:
        controller = self._controller
        timeline = self._timeline
        if timeline.calibrating:
            self._calibrate(timeline.calibrating)
        self._now = min([0.0, *(block.sent_s for block in timeline.blocks[:1])])
        self._carry_out(self._report(timeline.reports[0], self._now))
        for report in timeline.reports[1:]:
            self._at(report.time_s, partial(self._report, report))
        for time_s, calibration in timeline.calibrations:
            tell = partial(controller.calibration, calibration)
            if time_s:
                self._at(time_s, tell)
            else:
                self._carry_out(tell(self._now))
        self._trace.switchings.clear()
        self._carry_out(controller.trigger(timeline.cues[0].trigger, self._now, tag=0))
        while not (self._trace.switchings or controller.idle):  # the run starts with a word
            self._step()
        if not self._trace.switchings:
            raise InputError(f"the first trigger got no word: {self._refusal}")
        for number, cue in enumerate(timeline.cues):
            if number and cue.sent_s is None:
                self._at(cue.time_s, partial(self._cue, number))
        for block in timeline.blocks:
            self._at(block.sent_s, partial(self._schedule, block))
        self._finish()
        return self._trace

    def _calibrate(self, trigger: Trigger) -> None:
        self._now = _BEFORE_THE_RUN_S
        self._carry_out(self._controller.trigger(trigger, self._now))
        self._finish()
        if self._trace.calibrated is None:
            raise InputError(f"beacon: the array could not be calibrated: {self._refusal}")

    def _finish(self) -> None:
        controller, sequencer = self._controller, self._bridge.sequencer
        while (
            self._inputs
            or sequencer.due_at < math.inf
            or not (controller.idle and controller.schedules.idle)
        ):
            self._step()

    def _report(self, change: Change, now: float) -> list[Action]:
        faults = self._trace.known_faults(change)
        return self._play(self._bridge.faults(faults, now)) + self._controller.faults(
            faults.failed, faults.stuck_on, now
        )

    def _cue(self, number: int, _now: float) -> list[Action]:
        cue = self._timeline.cues[number]
        self._at(self._now, self._controller.wake)  # once every cue of this instant has come
        return self._controller.trigger(cue.trigger, cue.time_s, tag=number, hold=True)

    def _schedule(self, block: Block, now: float) -> list[Action]:
        message = block.message(self._timeline.cues, int)
        ends_s = max(block.ends_s, now) + self._timeline.scenario.programmer.deadline_ms / 1e3
        self._at(ends_s, partial(self._cancel, message["id"]))
        return self._controller.schedules.receive(message, now)

    def _cancel(self, name: int, now: float) -> list[Action]:
        payload = json.dumps({"id": name, "cancel": True}).encode()
        asked = self._play(self._bridge.hear("schedule", payload, False, now))
        return asked + self._controller.schedules.receive(payload, now)

    def _at(self, time_s: float, happening: Input) -> None:
        heapq.heappush(self._inputs, (time_s, next(self._order), happening))

    def _next_input_s(self) -> float:
        return self._inputs[0][0] if self._inputs else math.inf

    def _step(self) -> None:
        happening: Input = self._controller.wake
        time_s = self._controller.wake_at
        if self._bridge.wake_at < time_s:
            time_s, happening = self._bridge.wake_at, lambda now: self._play(self._bridge.wake(now))
        if self._next_input_s() <= time_s:
            time_s, _, happening = heapq.heappop(self._inputs)
        self._now = max(self._now, time_s)
        self._carry_out(happening(self._now))

    # Jobs

    def _start(self, job: Job) -> list[Action]:
        self._running[job] = self._now
        self._at(self._now, partial(self._search if job.kind == "search" else self._work, job))
        return []

    def _stop(self, action: Stop) -> None:
        if action.wanted:
            self._at(self._now, partial(self._search, action.job, hurried=True))
        else:
            self._running.pop(action.job, None)

    def _work(self, job: Job, now: float) -> list[Action]:
        if job not in self._running:
            return []
        if job.kind != "schedule":
            outcome = job.outcome(budget := WorkBudget())
            fitting_s = budget.checkpoints * self._job_s["fit step"] * (job.kind == "track")
            self._ends_at(now + self._job_s[job.kind] + fitting_s, job, outcome)
            return []
        deadline_s = self._timeline.scenario.programmer.deadline_ms / 1e3
        found = job.outcome(WorkBudget(evaluations=deadline_s * self._evaluations_per_s))
        taken_s = self._job_s["lookup"]
        if isinstance(found, Solved):
            tracked = sum(body.seen is not None for body in found.bodies)
            taken_s = len(found.bodies) * taken_s + tracked * self._job_s["null"]
            taken_s += found.evaluations / self._evaluations_per_s
        self._ends_at(now + taken_s, job, found)
        return []

    def _search(self, job: Job, now: float, hurried: bool = False) -> list[Action]:
        """Run a search up to the next input, and further if it is still wanted, as it cannot be
        paused."""
        if (began := self._running.get(job)) is None:
            return []
        until = now if hurried else max(self._next_input_s(), now + 2 * (now - began))
        planned, cut = (max(t - began, 0) * self._evaluations_per_s for t in (job.deadline, until))
        found = job.work(WorkBudget(evaluations=planned, cut_after=cut))
        if cut <= found.evaluations and cut < planned and not hurried:
            self._at(until + 1e-9, partial(self._search, job))
        else:
            spent = min(found.evaluations, planned, cut)
            self._ends_at(began + spent / self._evaluations_per_s, job, found)
        return []

    def _ends_at(self, time_s: float, job: Job, outcome: Any) -> None:
        def finished(now: float) -> list[Action]:
            is_wanted = self._running.pop(job, None) is not None
            return self._controller.finished(job, outcome, now) if is_wanted else []

        self._at(time_s, finished)

    # The rig

    def _publish(self, action: Publish) -> list[Action]:
        message = action.message
        endings = self._trace.endings
        if isinstance(message, ControlWord):
            self._trace.calibrated = message.calibration or self._trace.calibrated
            if isinstance(action.ends, int):
                endings[action.ends] = Ending(message.source, message, message.elapsed_ms)
            return self._play(self._bridge.word(message, self._now))
        if isinstance(message, Event):
            self._refusal = message.message
            if isinstance(action.ends, int):
                endings[action.ends] = Ending(message.code)
        elif isinstance(message, EncodedSequence):
            return self._load(Sequence.model_validate_json(message.to_json()))
        elif isinstance(message, CalibrationMessage):
            self._trace.calibration = message
        return []

    def _load(self, part: Sequence) -> list[Action]:
        for word in part.words:
            number = int(word.id or 0)
            cue = self._timeline.cues[number]
            latency_ms = (self._now - (cue.sent_s or 0)) * 1e3
            ending = Ending(word.source, word, latency_ms, self._now > cue.time_s)
            self._trace.endings.setdefault(number, ending)
        return self._play(self._bridge.part(part, self._now))

    def _play(self, actions: list[playback.Action]) -> list[Action]:
        """Do what the bridge asks. Returns what the controller then does."""
        following: list[Action] = []
        for action in actions:
            if isinstance(action, playback.Apply):
                self._apply(action.word)
                following += self._play(self._bridge.applied(None, self._now))
            elif isinstance(action, playback.Say) and isinstance(action.message, Playing):
                self._at(self._now, partial(self._controller.playing, action.message))
        return following

    def _apply(self, word: ControlWord) -> None:
        switchings = self._trace.switchings
        applied_s = self._now + self._manifold.imperfections.switching_ms / 1e3
        switchings.append(Switching(max(applied_s, 0.0) if switchings else 0.0, word))
        self._applied = word
        if word.wants_a_reading:
            read_s = applied_s + self._timeline.scenario.receiver.reading_ms / 1e3
            self._at(read_s, partial(self._read, word))

    def _read(self, word: ControlWord, now: float) -> list[Action]:
        if not (word.probe or word is self._applied):
            return []
        power_db = self._timeline.reading_db(word, now)
        self._trace.readings += not word.is_for_calibrating
        return self._controller.reading(word.boot, word.seq, power_db, now)
