"""The programmer's whole policy, as one state machine with no sockets, threads or clock.

A driver tells it what has happened and when, in seconds on any clock. Each call returns what to
publish and which jobs to start or stop, and `wake_at` says when to call `wake`.
`dtp.programmer.states` says how it works, and has its table of transitions.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from dtp.antenna import hardware
from dtp.base.allowance import Allowance
from dtp.base.errors import InputError
from dtp.base.validation import checked
from dtp.estimation.calibration import Calibration, CalibrationError
from dtp.estimation.knowledge import Knowledge
from dtp.model.table import Table
from dtp.programmer import dcc
from dtp.programmer.actions import Action, Job, Publish, Stop
from dtp.programmer.bookkeeping import Answers, Statistics
from dtp.programmer.dtlu import Dtlu, Selection
from dtp.programmer.dwells import is_moved
from dtp.programmer.messages import DEFAULT_DEADLINE_MS, ControlWord, Event, Faults, Trigger
from dtp.programmer.rehearsal import rehearse
from dtp.programmer.request import Probing, Request
from dtp.programmer.schedules import Schedules
from dtp.programmer.states import PREEMPTIBLE, TRANSITIONS, Alarm, Cause, State
from dtp.programmer.tracking import Tracking, observation
from dtp.search.online.adaptation import Adaptation, Conclusion, nulled_again
from dtp.search.online.beacon import BeaconRun
from dtp.search.online.tracked import tracked_set

INTERIM_AFTER_SECONDS = 0.003
"""Most searches end sooner, and so spare the rig a second switching."""
PREEMPTIONS_IN_A_ROW = 2
GRACE_SECONDS = 0.1
"""After so many pre-emptions a search may run this long, or a steady stream would starve all."""

_MOST_FAILED_REPAIRS = 3  # of an unsafe word; all but the first ask for its scan alone
_MOST_LOST_IN_A_ROW = 12  # readings: then a calibration's rig is taken to have gone
_FITTING_S_A_PRODUCT = 6e-7  # of elements and readings: kept back from a calibration's deadline
_CHANGED = "a fault or a calibration changed the array"


class Controller:
    """`deadline_ms` is for triggers that name none. See `Schedules` for `lanes`."""

    def __init__(
        self, table: Table, deadline_ms: float = DEFAULT_DEADLINE_MS, seed: int = 0, lanes: int = 0
    ) -> None:
        checked(Trigger, {"scan": {"az_deg": 0}, "deadline_ms": deadline_ms})
        self.dtlu = Dtlu(table)
        self.dcc = dcc.Dcc()
        self.statistics = Statistics()
        self.schedules = Schedules(table, self.dtlu, self.dcc, self.tracking, deadline_ms, lanes)
        self.calibrations = 0
        self._answers = Answers()
        self._default_deadline_ms = deadline_ms
        self._seed = seed

        self.state = State.IDLE
        self._current: Request | None = None
        self._waiting: Request | None = None
        self._job: Job | None = None
        self._alarms: dict[Alarm, float] = {}
        self._preemptions = 0
        self._actions: list[Action] = []

        self._standing: Trigger | None = None
        """The demand of the word in force."""
        self._inherited: ControlWord | None = None
        """The word in force, while that is an earlier boot's."""
        self._is_unsafe = False
        """Whether the word in force must be replaced."""
        self._failed_repairs = 0
        self._calibrated_after_seq = 0
        self._knowledge: Knowledge | None = None
        self._knowledge_is_news = False
        self._tracking: Tracking | None = None
        rehearse(table, self.dtlu)

    # What a driver may ask

    @property
    def idle(self) -> bool:
        return self.state is State.IDLE and self._waiting is None

    @property
    def wake_at(self) -> float:
        alarms = self._alarms | {Alarm.GRACE_ENDS: self._hurry_at()}
        return min(self.schedules.wake_at, *alarms.values())

    @property
    def request(self) -> Request | None:
        """The one under way."""
        return self._current

    def deadline_ms(self, trigger: Trigger) -> float:
        return trigger.own_deadline_ms or self._default_deadline_ms

    def knows(self, key: int | None) -> bool:
        """Whether a trigger with this key is under way, or was answered."""
        under_way = any(each and each.key == key for each in (self._current, self._waiting))
        return bool(key and (under_way or self._answers.get(key)))

    def standing(self) -> Trigger | None:
        """The demand in force, to solve again: with no id, as its trigger has had its answer."""
        if self._standing is None:
            return None
        deadline_ms = min(self.deadline_ms(self._standing), self._default_deadline_ms)
        once = dict.fromkeys(("id", "adapt", "calibrate", "time_s"))
        return self._standing.model_copy(update=once | {"deadline_ms": deadline_ms})

    def is_outdated(self, word: ControlWord) -> bool:
        """Whether it was made for other faults, or for an earlier calibration."""
        is_ours = word.boot == self.dcc.boot
        return self.dtlu.breaks_the_hardware(word) or (
            is_ours and word.seq <= self._calibrated_after_seq
        )

    def cannot_wait(self, trigger: Trigger) -> bool:
        """Whether the word in force points elsewhere, or is outdated."""
        word = self.dcc.latest or self._inherited
        if word is None:
            return False
        is_aimed = (word.scan, word.frequency_hz) == (trigger.scan, trigger.frequency_hz)
        return not is_aimed or self.dtlu.breaks_the_hardware(word)

    def tracking(self) -> Tracking:
        """It is made when the first trigger asks for it."""
        self._tracking = self._tracking or Tracking(self.dtlu.spec.antenna)
        return self._tracking

    # What has happened

    def trigger(
        self,
        trigger: Trigger,
        now: float,
        key: int | None = None,
        tag: object = None,
        hold: bool = False,
    ) -> list[Action]:
        """With `hold`, nothing starts until `wake`: the driver may have newer triggers unread."""
        self.statistics.counters["triggers"] += 1
        if self.knows(key):
            self._repeat(trigger, key)
            return self._taken()
        self._publish_event(
            self._waiting, "superseded", "a newer trigger came before it was started"
        )
        self._waiting = Request(trigger, now, self.deadline_ms(trigger), key, tag)
        return self._taken() if hold else self.wake(now)

    def refuse(self, trigger_id: str | int | None, code: str, why: str) -> list[Action]:
        """A trigger came that cannot be acted on."""
        self.statistics.counters["triggers"] += 1
        self.statistics.counters[code] += 1
        return [Publish(Event(id=trigger_id, code=code, message=why))]

    def faults(
        self, failed: Collection[int], stuck_on: Collection[int], now: float
    ) -> list[Action]:
        """Raises `InputError`, and changes nothing, if the array has no such element."""
        if not self.dtlu.set_failed(failed, stuck_on):
            return []
        if self._tracking:
            self._tracking.forget_earlier_words()
        return self._hardware_changed(now)

    def calibration(self, gain_db: ArrayLike, phase_deg: ArrayLike, now: float) -> list[Action]:
        """Raises `InputError`, and changes nothing, if it does not fit the array."""
        return self._hardware_changed(now) if self._recalibrate(gain_db, phase_deg) else []

    def reading(self, boot: str, seq: int, power_db: float | None, now: float) -> list[Action]:
        """For the present probe, or for a tracked word. None says that no reading will come."""
        request = self._current
        if boot != self.dcc.boot:
            return []
        if not (request and request.probing and seq in request.probing.awaited):
            is_wanted = self._tracking is not None and power_db is not None
            return self.tracking().reading(seq, power_db or 0.0) if is_wanted else []
        if power_db is None or now >= request.deadline:
            self._alarms[Alarm.READING_LOST] = now
        else:
            self._take_reading(request, request.probing, seq, power_db, now)
        return self.wake(now)

    def finished(self, job: Job, outcome: Any, now: float) -> list[Action]:
        if self.schedules.owns(job):
            return self.schedules.finished(job, outcome, now)
        if self._tracking and job is self._tracking.job:
            return self._tracking.finished(outcome)
        if job is not self._job or (request := self._current) is None:  # it was stopped
            return []
        self._job = None
        if isinstance(outcome, Exception):
            self._fail(request, outcome)
        elif isinstance(outcome, Selection):
            self._take_selection(request, outcome, now)
        elif isinstance(outcome, Conclusion):
            assert request.start
            self._answer(request, *dcc.nulled(request.start, outcome), now)
        elif isinstance(outcome, Calibration):
            self._take_calibration(request, outcome, now)
        else:
            self._take_probe(request, outcome, now)
        return self.wake(now)

    def wake(self, now: float) -> list[Action]:
        if request := self._current:
            self._heed_alarms(request, now)
        if self.state is State.IDLE and (request := self._waiting or self._repair(now)):
            self._waiting = None
            self._begin(request)
        if now >= self.schedules.wake_at:
            self._actions += self.schedules.advance(now)
        return self._taken()

    def inherit(self, word: ControlWord, now: float) -> list[Action]:
        """An earlier boot's word is retained, and so is still in force."""
        if self.dcc.latest or self._inherited:
            return []
        try:
            word.decoded(self.dtlu.spec.antenna.size)
            standing = word.demand()
            self._is_unsafe = not self.dtlu.still_holds(word)
        except InputError as error:
            why = f"the retained word is not for this table, and is left in force: {error}"
            return [Publish(Event(code="stale", message=why))]
        self._standing = standing
        self._inherited = word
        self.dtlu.stored.put_in_force(word.on, is_from_the_table=False)
        return self.wake(now)

    def undelivered(self, word: ControlWord, code: str, why: str) -> list[Action]:
        """A final word will never reach the rig, so its trigger ends in an event instead."""
        event = Publish(Event(id=word.id, code=code, message=why))
        if word.id is not None:
            self._answers.replace(word.to_json(), event)
            self.statistics.counters["answered"] -= 1
            self.statistics.counters[code] += 1
        return [event] if word.id is not None or code == "error" else []

    def reconnected(self) -> list[Action]:
        """A restarted broker has lost the word in force."""
        word = self.dcc.latest or self._inherited
        if word is None or self.is_outdated(word) or (word.probe and not word.acceptable):
            return []
        return [Publish(word, repeat=True, retain=True)]

    def abandon(self, code: str, why: str) -> list[Action]:
        """End the triggers under way."""
        if self._current:
            self._give_up(self._current, code, why)
        self._publish_event(self._waiting, code, why)
        self._waiting = None
        return self._taken()

    def stop(self) -> list[Action]:
        actions = self.abandon("shutdown", "the programmer is stopping") + self.schedules.stop()
        return actions + (
            [Stop(self._tracking.job)] if self._tracking and self._tracking.job else []
        )

    def commit(
        self,
        trigger: Trigger,
        selection: Selection,
        elapsed_s: float,
        final: bool = True,
        **more: Any,
    ) -> ControlWord:
        """Put a selection in force."""
        fields = dcc.word_fields(selection, trigger) | more | {"final": final}
        self.dtlu.adopt(selection)
        self._standing = trigger
        self._is_unsafe = not final
        return self.dcc.next_word(fields, trigger.id, elapsed_s)

    # From state to state

    def _move(self, cause: Cause) -> None:
        self.state = TRANSITIONS[self.state][cause]

    def _start(self, cause: Cause, kind: Any, work: Callable[[Allowance], Any]) -> None:
        assert self._current
        self._move(cause)
        self._job = Job(kind, work, self._current.deadline)
        self._actions.append(self._job)

    def _stop_work(self) -> None:
        if self._job:
            self._actions.append(Stop(self._job))
        self._job = None
        self._alarms.clear()

    def _begin(self, request: Request) -> None:
        self._stop_work()
        self._current = request
        if request.probing:
            request.probes_spent += request.probing.probes
        request.start = request.probing = None
        trigger = request.trigger
        dtlu = self.dtlu
        if trigger.track and self._knowledge and self._knowledge_is_news:
            self._knowledge_is_news = False
            if self._knowledge.antenna is dtlu.spec.antenna and self._knowledge.is_significant:
                time_s = self.tracking().time_s(trigger.time_s, request.arrived)
                self.tracking().take_over(self._knowledge, time_s)
        fresh = is_moved(trigger, self._tracking.forecast if self._tracking else None)

        def look_up(allowance: Allowance) -> Selection | BeaconRun:
            if trigger.calibrate and request.is_calibrating:
                settings = trigger.calibrate.readings, trigger.calibrate.range_m
                return BeaconRun(
                    dtlu.spec, trigger.scan, *settings, dtlu.failed, dtlu.stuck_on, self._seed
                )
            return dtlu.retrieve(trigger, allowance.deadline, fresh)

        self._start(Cause.TAKEN, "lookup", look_up)

    def _repair(self, now: float) -> Request | None:
        """The request that replaces an unsafe word."""
        if not self._is_unsafe or (standing := self.standing()) is None:
            return None
        if self._failed_repairs >= _MOST_FAILED_REPAIRS:
            self._is_unsafe = False
            self._failed_repairs = 0
            why = "the word in force is not right for the hardware, and could not be replaced"
            self._actions.append(Publish(Event(code="error", message=why)))
            return None
        if self._failed_repairs:
            standing = Trigger(scan=standing.scan)
        return Request(standing, now, self.deadline_ms(standing), from_rig=False)

    def _take_selection(self, request: Request, selection: Selection, now: float) -> None:
        request.start = selection
        self._alarms.pop(Alarm.INTERIM_WORD, None)
        problem = selection.problem
        verdict = selection.verdict
        trigger = request.trigger
        seed = self._seed + self.statistics.counters["triggers"]
        was_adapted = not request.from_rig and self._standing and self._standing.adapt
        if not selection.settled:
            self._search(request, selection, now)
        elif trigger.track:
            self.dtlu.remember(selection)
            request.start = selection._replace(evaluations=0)
            time_s = self.tracking().time_s(trigger.time_s, request.arrived)
            dwell = self.tracking().forecast, time_s, selection.scale, [seed]
            self._start(Cause.JAMMERS_KNOWN, "null", partial(tracked_set, problem, verdict, *dwell))
        elif verdict.acceptable and was_adapted and self._knowledge:
            work = partial(nulled_again, problem, verdict, self._knowledge, seed)
            self._start(Cause.JAMMERS_KNOWN, "estimate", work)
        elif verdict.acceptable and trigger.adapt and request.probes_left:
            self._alarms[Alarm.GRACE_ENDS] = now + GRACE_SECONDS
            self._start(Cause.ESTIMATE_DUE, "estimate", self._first_probe(request, selection, seed))
        else:
            self._answer(request, selection, {}, now)

    def _search(self, request: Request, start: Selection, now: float) -> None:
        if self._waiting and self._preemptions < PREEMPTIONS_IN_A_ROW:
            return self._supersede(request)
        self._alarms[Alarm.INTERIM_WORD] = now + INTERIM_AFTER_SECONDS
        self._alarms[Alarm.GRACE_ENDS] = now + GRACE_SECONDS
        work = partial(self.dtlu.optimise, start, seed=self._seed)
        self._start(Cause.NO_STORED_SET, "search", work)

    def _heed_alarms(self, request: Request, now: float) -> None:
        def is_due(alarm: Alarm) -> bool:
            return self._alarms.get(alarm, math.inf) <= now and self._alarms.pop(alarm) < math.inf

        has_grace = self._preemptions >= PREEMPTIONS_IN_A_ROW and not request.is_calibrating
        if self._waiting and self.state in PREEMPTIBLE and not has_grace:
            self._supersede(request)
        elif request.probing and (is_due(Alarm.PROBING_ENDS) or now >= self._hurry_at()):
            self._end_probing(request, request.probing, now)
        elif request.probing and is_due(Alarm.READING_LOST):
            self._lose_reading(request, request.probing, now)
        elif self._job and now >= self._hurry_at():
            self._hurry(request, self._job, now)
        elif (
            is_due(Alarm.INTERIM_WORD)
            and request.start
            and not self._waiting
            and self.cannot_wait(request.trigger)
        ):
            self._send(request, request.start, {}, now, final=False)

    def _hurry_at(self) -> float:
        """When work in its grace must hand in: the newer trigger keeps half of its time."""
        if self._waiting is None or Alarm.GRACE_ENDS not in self._alarms:
            return math.inf
        half_s = self._waiting.deadline_ms / 2e3
        return min(self._alarms[Alarm.GRACE_ENDS], self._waiting.arrived + half_s)

    def _hurry(self, request: Request, job: Job, now: float) -> None:
        del self._alarms[Alarm.GRACE_ENDS]
        request.is_hurried = True
        if self.state is State.SEARCHING:
            self._actions.append(Stop(job, wanted=True))
        elif self.state is State.ESTIMATING and request.start:
            self._answer(request, request.start, {}, now)

    def _hardware_changed(self, now: float) -> list[Action]:
        """Whatever is under way is for another array. Only a calibration's readings stay good."""
        self._is_unsafe = self._standing is not None
        request = self._current
        if request and self._waiting:
            self._supersede(request)
        elif request and request.probing and isinstance(request.probing.work, BeaconRun):
            self._go_on_calibrating(request, request.probing, request.probing.work, now)
        elif request:
            self._begin(request)
        actions = self.wake(now)
        return actions + self.schedules.send_again(now)

    def _recalibrate(self, gain_db: ArrayLike, phase_deg: ArrayLike) -> bool:
        if not self.dtlu.set_calibration(gain_db, phase_deg):
            return False
        self.calibrations += 1
        self._calibrated_after_seq = self.dcc.seq
        if self._tracking:
            self._tracking.recalibrate(self.dtlu.spec.antenna)
        return True

    def _repeat(self, trigger: Trigger, key: int | None) -> None:
        """An old word goes out unretained and with its old `seq`, so no manifold applies it."""
        self.statistics.counters["duplicate"] += 1
        if answer := self._answers.get(key):
            if isinstance(answer, ControlWord) and self.is_outdated(answer):
                why = f"it was answered before {_CHANGED}"
                answer = Event(id=trigger.id, code="stale", message=why)
            self._actions.append(Publish(answer, repeat=True))

    # Probes and readings

    def _first_probe(
        self, request: Request, start: Selection, seed: int
    ) -> Callable[[Allowance], Adaptation]:
        """With tracks, it is already aimed at them."""
        assert request.trigger.adapt
        known = self._knowledge
        noise_db = request.trigger.adapt.given_noise_db
        dwell = None
        if self._tracking and self._tracking.forecast.belief.tracks:
            time_s = self._tracking.time_s(request.trigger.time_s, request.arrived)
            dwell = self._tracking.forecast, time_s, start.scale, [seed]

        def work(allowance: Allowance) -> Adaptation:
            aimed = (
                tracked_set(start.problem, start.verdict, *dwell, allowance).verdict
                if dwell
                else None
            )
            return Adaptation.begin(
                start.problem, start.verdict, known, noise_db, seed, allowance, aimed
            )

        return work

    def _take_probe(self, request: Request, work: Adaptation | BeaconRun, now: float) -> None:
        if request.probing is None:
            request.probing = Probing(work)
            products = work.count * work.antenna.size if isinstance(work, BeaconRun) else 0
            fitting_s = min(_FITTING_S_A_PRODUCT * products, request.deadline_ms / 2e3)
            self._alarms[Alarm.PROBING_ENDS] = request.deadline - fitting_s
        request.probing.work = work
        if isinstance(work, Adaptation):
            self._knowledge = work.knowledge
            self._knowledge_is_news = True
        self._probe(request, request.probing, now)

    def _probe(self, request: Request, probing: Probing, now: float) -> None:
        """Send the present probe, or end the probing if there is none."""
        work = probing.work
        if now >= min(self._alarms.get(Alarm.PROBING_ENDS, now), self._hurry_at()):
            return self._end_probing(request, probing, now)
        if self._waiting and (request.is_calibrating or self._preemptions < PREEMPTIONS_IN_A_ROW):
            return self._supersede(request)
        if isinstance(work, BeaconRun):
            if work.taken == work.count:
                return self._end_probing(request, probing, now)
            word = self._send_beacon_probe(request, work, now)
        elif work.probe is None or not request.probes_left:
            return self._end_probing(request, probing, now)
        else:
            assert request.start
            selection = request.start._replace(verdict=work.probe, source="adapted")
            word = self._send(request, selection, {"probe": True}, now, final=False)
        self._move(Cause.PROBE_SENT)
        probing.probes += 1
        probing.awaited[word.seq] = now
        self._alarms[Alarm.READING_LOST] = now + probing.patience_s(request.deadline_ms)

    def _send_beacon_probe(self, request: Request, run: BeaconRun, now: float) -> ControlWord:
        fields = dcc.probe_fields(run, run.probe)
        word = self.dcc.next_word(fields, request.trigger.id, now - request.arrived)
        self._standing = self._standing or Trigger(scan=request.trigger.scan)
        self._is_unsafe = True
        self._actions.append(Publish(word, retain=True))
        return word

    def _take_reading(
        self, request: Request, probing: Probing, seq: int, power_db: float, now: float
    ) -> None:
        probing.slowest_reading_s = max(probing.slowest_reading_s, now - probing.awaited[seq])
        probing.readings += 1
        probing.lost_in_a_row = 0
        probing.awaited.clear()
        self._alarms.pop(Alarm.READING_LOST, None)
        if isinstance(probing.work, BeaconRun):
            self._advance_calibration(request, probing, probing.work, power_db, now)
        else:
            work = partial(probing.work.after, power_db, request.probes_left)
            self._start(Cause.ESTIMATE_DUE, "estimate", work)

    def _lose_reading(self, request: Request, probing: Probing, now: float) -> None:
        """Adapting needs this very reading, but a calibration can do with the next probe's."""
        probing.lost_in_a_row += 1
        if not isinstance(probing.work, BeaconRun):
            self._probe(request, probing, now)
        elif probing.lost_in_a_row >= _MOST_LOST_IN_A_ROW:
            self._end_probing(request, probing, now)
        elif probing.readings:
            probing.awaited.clear()
            self._advance_calibration(request, probing, probing.work, None, now)
        else:  # the rig may just be slow
            self._probe(request, probing, now)

    def _end_probing(self, request: Request, probing: Probing, now: float) -> None:
        self._stop_work()
        probing.awaited.clear()
        if isinstance(probing.work, BeaconRun):
            return self._start(Cause.ESTIMATE_DUE, "estimate", probing.work.result)
        assert request.start
        selection, fields = dcc.nulled(request.start, probing.work.conclusion())
        fields["readings"] = probing.readings
        self._answer(request, selection._replace(source="adapted"), fields, now)

    # Calibrating

    def _advance_calibration(
        self, request: Request, probing: Probing, run: BeaconRun, power_db: float | None, now: float
    ) -> None:
        try:
            run.advance(power_db)
        except CalibrationError as error:
            return self._fail(request, error)
        if run.should_aim:
            self._start(Cause.ESTIMATE_DUE, "estimate", run.aim)
        else:
            self._probe(request, probing, now)

    def _go_on_calibrating(
        self, request: Request, probing: Probing, run: BeaconRun, now: float
    ) -> None:
        try:
            run.set_broken(self.dtlu.failed, self.dtlu.stuck_on)
        except InputError as error:
            return self._fail(request, error)
        if self.state is State.LISTENING:
            probing.awaited.clear()
            self._probe(request, probing, now)

    def _take_calibration(self, request: Request, found: Calibration, now: float) -> None:
        """Put it in force, tell the rig, and then look up the final word."""
        dtlu = self.dtlu
        request.calibration = found
        self._recalibrate(found.gain_db, found.phase_deg)
        responses = hardware.Calibration(
            gain_db=tuple(found.gain_db), phase_deg=tuple(found.phase_deg)
        )
        self._actions.append(Publish(responses, retain=True))
        failed = {*dtlu.failed, *found.failed}
        if dtlu.set_failed(failed, {*dtlu.stuck_on, *found.stuck_on} - failed):
            faults = Faults(failed=dtlu.failed, stuck_on=dtlu.stuck_on)
            self._actions.append(Publish(faults, retain=True))
        usual_ms = (now - request.arrived) * 1e3 + max(
            self._default_deadline_ms, DEFAULT_DEADLINE_MS
        )
        request.deadline_ms = usual_ms
        self._begin(request)
        self._actions += self.schedules.send_again(now)

    # Endings

    def _answer(
        self, request: Request, selection: Selection, more: dict[str, Any], now: float
    ) -> None:
        self._stop_work()
        self._move(Cause.ANSWERED)
        self._current = None
        self._preemptions = self._failed_repairs = 0
        if request.trigger.adapt:
            more.setdefault("readings", 0)
        if found := request.calibration:
            more |= {"readings": found.readings, "calibration": found.figures()}
        self._send(request, selection, more, now, final=True)

    def _send(
        self, request: Request, selection: Selection, more: dict[str, Any], now: float, final: bool
    ) -> ControlWord:
        standing = self._standing
        trigger = request.trigger
        word = self.commit(trigger, selection, now - request.arrived, final, **more)
        if not request.from_rig:  # it still says whether the rig had asked to adapt
            self._standing = standing
        if self._tracking and not word.probe:
            time_s = self._tracking.time_s(trigger.time_s, request.arrived)
            self._tracking.expect(word.seq, observation(trigger, selection, time_s))
        sent = Publish(word, request.tag if final else None, retain=True)
        self._actions.append(sent)
        if final:
            self._answers.put(request.key, sent)
            self.statistics.counters["answered"] += request.from_rig
            self.statistics.count_word(word, request.deadline_ms)
        return word

    def _supersede(self, request: Request) -> None:
        self._preemptions += 1
        self._give_up(request, "superseded", "a newer trigger came during its search")

    def _fail(self, request: Request, error: Exception) -> None:
        self._failed_repairs += not request.from_rig
        if isinstance(error, InputError | CalibrationError):
            self._give_up(
                request, "invalid" if isinstance(error, InputError) else "refused", str(error)
            )
        else:
            self._give_up(request, "error", f"{type(error).__name__}: {error}")

    def _give_up(self, request: Request, code: str, why: str) -> None:
        self._stop_work()
        self._move(Cause.GIVEN_UP)
        self._current = None
        self._publish_event(request, code, why)

    def _publish_event(self, request: Request | None, code: str, why: str) -> None:
        if request and request.from_rig:
            self.statistics.counters[code] += 1
            sent = Publish(Event(id=request.trigger.id, code=code, message=why), request.tag)
            self._answers.put(request.key, sent)
            self._actions.append(sent)

    def _taken(self) -> list[Action]:
        actions = self._actions
        self._actions = []
        return actions
