"""The programmer's whole policy, as one state machine with no sockets, threads or clock.

A driver tells it what has happened and when, in seconds on any clock. Each call returns what to
publish and which jobs to start or stop, and `wake_at` says when to call `wake`.
`dtp.programmer.control.states` says how it works, and has its table of transitions.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from dtp.antenna import hardware
from dtp.base.errors import DtpError, InputError
from dtp.base.validation import checked
from dtp.base.work_budget import WorkBudget
from dtp.estimation.beacon.calibration import Calibration, CalibrationError
from dtp.model.table import Table
from dtp.programmer.control.actions import Action, Job, JobKind, Publish, Stop
from dtp.programmer.control.endings import Endings
from dtp.programmer.control.in_force import InForce
from dtp.programmer.control.known import Known
from dtp.programmer.control.request import Request
from dtp.programmer.control.states import (
    PREEMPTIBLE,
    STAGE_CAUSES,
    TRANSITIONS,
    Alarm,
    Cause,
    State,
)
from dtp.programmer.messages import (
    DEFAULT_DEADLINE_MS,
    ControlWord,
    Event,
    Faults,
    Playing,
    Trigger,
)
from dtp.programmer.procedures import calibrating
from dtp.programmer.procedures.adapting import adapting
from dtp.programmer.procedures.steps import HardwareChanged, OutOfTime, Probe, Procedure, Work
from dtp.programmer.procedures.tracking import Tracking
from dtp.programmer.schedules.standing import Schedules
from dtp.programmer.words.dcc import Dcc
from dtp.programmer.words.dtlu import Dtlu, Selection
from dtp.programmer.words.dwell import Dwell, Jammers, observation
from dtp.programmer.words.index import StoredSets
from dtp.programmer.words.rehearsal import rehearse

INTERIM_AFTER_SECONDS = 0.003
"""Most searches end sooner, and so spare the rig a second switching."""
PREEMPTIONS_IN_A_ROW = 2
GRACE_SECONDS = 0.1
"""After so many pre-emptions a search may run this long, or a steady stream would starve all."""


class Controller:
    """The programmer's state machine, with no sockets, threads or clock.

    `deadline_ms` is for triggers that name none. See `Schedules` for `lanes`.

    A driver that `is_linked` passes what it publishes through an `Outbound`.
    """

    def __init__(
        self,
        table: Table,
        deadline_ms: float = DEFAULT_DEADLINE_MS,
        seed: int = 0,
        lanes: int = 0,
        is_linked: bool = False,
        interim: bool = True,
    ) -> None:
        checked(Trigger, {"scan": {"az_deg": 0}, "deadline_ms": deadline_ms})
        self.dtlu = Dtlu(table)
        self.dcc = Dcc(table.spec.antenna.fingerprint)
        self.tracking = Tracking(table.spec.antenna.geometry)
        self.known = Known(self.dtlu, self.dcc, self.tracking, is_linked)
        self.schedules = Schedules(
            table, self.dtlu, self.dcc, self.tracking, deadline_ms, lanes, is_linked
        )
        self.in_force = InForce(self.dtlu, self.dcc, self.known, deadline_ms)
        self.endings = Endings(self.known)
        self.default_deadline_ms = deadline_ms
        self._seed = seed
        self._sends_interim_words = interim

        self.state = State.IDLE
        self._current: Request | None = None
        self._waiting: Request | None = None
        self._job: Job | None = None
        self._alarms: dict[Alarm, float] = {}
        self._preemptions = 0
        self._actions: list[Action] = []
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
        """The request that is under way."""
        return self._current

    def knows(self, key: int | None) -> bool:
        """Return whether a trigger with this key is under way, or was answered."""
        if not key:
            return False
        is_under_way = any(each and each.key == key for each in (self._current, self._waiting))
        return is_under_way or self.endings.has_ended(key)

    # What has happened

    def trigger(
        self,
        trigger: Trigger,
        now: float,
        key: int | None = None,
        tag: object = None,
        hold: bool = False,
    ) -> list[Action]:
        """Take a new trigger.

        With `hold`, nothing starts until `wake`: the driver may have newer triggers unread.
        """
        self.endings.counters["triggers"] += 1
        if key and self.knows(key):
            return self.endings.repeated(trigger, key)
        if self._waiting:
            why = "a newer trigger came before it was started"
            self._actions += self.endings.given_up(self._waiting, "superseded", why)
        deadline_ms = trigger.own_deadline_ms or self.default_deadline_ms
        self._waiting = Request(trigger, now, deadline_ms, key, tag)
        return self._taken() if hold else self.wake(now)

    def faults(
        self, failed: Collection[int], stuck_on: Collection[int], now: float
    ) -> list[Action]:
        """Take new faults.

        Raises `InputError`, and changes nothing, if the array has no such element.
        """
        has_changed, actions = self.known.set_faults(failed, stuck_on)
        return actions + (self._hardware_changed(now) if has_changed else [])

    def calibration(
        self, calibration: hardware.CalibrationMessage | None, now: float
    ) -> list[Action]:
        """Take a new calibration.

        Raises `InputError`, and changes nothing, if it does not fit the array.
        """
        return self._hardware_changed(now) if self.known.set_calibration(calibration) else []

    def new_table(self, table: Table, stored: StoredSets, now: float) -> list[Action]:
        """Put another table of the same array in force. `stored` comes from `prepared`.

        Raises `InputError`, and changes nothing, if it does not suit the array or its calibration.
        """
        geometry = self.dtlu.spec.antenna.geometry
        self.dtlu.take_table(table, stored)
        self.schedules.take_table(table)
        self.tracking.take_geometry(table.spec.antenna.geometry, geometry)
        return self._hardware_changed(now)

    def playing(self, player: Playing, now: float) -> list[Action]:
        """Take a player's clock, faults and requests.

        Raises `InputError` if the array has no such element, or cannot take the demand.
        """
        if player.time_s is not None:
            self.schedules.clock_offset_s = player.time_s - now
        if told := player.faults:
            failed = {*self.dtlu.failed, *told.failed}
            stuck_on = {*self.dtlu.stuck_on, *told.stuck_on} - failed
            self._actions = self.faults(failed, stuck_on, now)
        if player.again:
            self._actions += self.schedules.send_again(now, player.again)
        if player.mend and self.idle and self.in_force.demand_seq <= player.after_seq:
            self.dtlu.check(player.mend)
            self.in_force.demand, self.in_force.is_unsafe = player.mend, True
        return self.wake(now)

    def reading(self, boot: str, seq: int, power_db: float | None, now: float) -> list[Action]:
        """Take a reading for the present probe, or for a tracked word.

        None says that no reading will come.
        """
        request = self._current
        if boot != self.dcc.boot:
            return []
        if not (request and request.procedure and seq in request.awaited):
            return [] if power_db is None else self.tracking.reading(seq, power_db)
        if power_db is None or now >= request.deadline:
            self._alarms[Alarm.READING_LOST] = now
        else:
            request.slowest_reading_s = max(request.slowest_reading_s, now - request.awaited[seq])
            self._alarms.pop(Alarm.READING_LOST, None)
            request.readings += 1
            self._resume(request, power_db, now)
        return self.wake(now)

    def finished(self, job: Job, outcome: Any, now: float) -> list[Action]:
        if self.schedules.owns(job):
            return self.schedules.finished(job, outcome, now)
        if job is self.tracking.job:
            return self.tracking.finished(outcome)
        if job is not self._job or (request := self._current) is None:  # it was stopped
            return []
        self._job = None
        if isinstance(outcome, Exception):
            self._fail(request, outcome)
        elif request.procedure:
            self._resume(request, outcome, now)
        else:
            self._take_selection(request, outcome, now)
        return self.wake(now)

    def wake(self, now: float) -> list[Action]:
        if request := self._current:
            self._handle_alarms(request, now)
        if self.state is State.IDLE and (self._waiting or self.in_force.is_unsafe):
            self._begin_the_next(now)
        if now >= self.schedules.wake_at:
            self._actions += self.schedules.advance(now)
        return self._taken()

    def inherit(self, word: ControlWord, now: float) -> list[Action]:
        """Take an earlier boot's word, which is retained and so still in force."""
        if self.in_force.word:
            return []
        try:
            self.in_force.inherit(word)
        except InputError as error:
            why = f"the retained word is not for this table, and is left in force: {error}"
            return [Publish(Event(code="stale", message=why))]
        return self.wake(now)

    def abandon(self, code: str, why: str) -> list[Action]:
        """End the triggers under way. The tracker loses only the readings that it had in hand."""
        if self._current:
            self._give_up(self._current, code, why)
        self._actions += self.endings.given_up(self._waiting, code, why)
        self._waiting = None
        if job := self.tracking.job:
            self._actions.append(Stop(job))
            self.tracking.job = None
        return self._taken()

    def stop(self) -> list[Action]:
        """Shut down. A calibration's probe forms no beam, so a stored set takes its place."""
        actions = self.abandon("shutdown", "the programmer is stopping") + self.schedules.stop()
        word = self.dcc.latest
        if word and word.is_for_calibrating and (standing := self.in_force.standing()):
            request = Request(standing, 0.0, math.inf, from_rig=False)
            self._send(request, self.dtlu.retrieve(standing), 0.0, final=True)
        return actions + self._taken()

    # From state to state

    def _move(self, cause: Cause) -> None:
        self.state = TRANSITIONS[self.state][cause]

    def _start(self, cause: Cause, kind: JobKind, work: Callable[[WorkBudget], Any]) -> None:
        assert self._current
        self._move(cause)
        self._job = Job(kind, work, self._current.deadline)
        self._actions.append(self._job)

    def _stop_work(self) -> None:
        if self._job:
            self._actions.append(Stop(self._job))
        self._job = None
        self._alarms.clear()

    def _begin_the_next(self, now: float) -> None:
        """Begin the trigger that waits, or else the repair of an unsafe word."""
        if request := self._waiting or self.in_force.repair(now):
            self._waiting = None
            return self._begin(request, now)
        why = "the word in force is not right for the hardware, and could not be replaced"
        self._actions.append(Publish(Event(code="error", message=why)))

    def _begin(self, request: Request, now: float) -> None:
        self._stop_work()
        self._current = request
        request.start = request.procedure = None
        request.readings = 0
        request.awaited.clear()
        trigger = request.trigger
        if request.is_calibrating:
            self._move(Cause.TAKEN)
            return self._begin_procedure(
                request, partial(calibrating.for_a_trigger, trigger, self.dtlu, self._seed), now
            )

        def jammers() -> Jammers:
            return Jammers(
                self.tracking.forecast, self.tracking.time_s(trigger.time_s, request.arrived)
            )

        was_adapted = not request.from_rig and self.in_force.demand and self.in_force.demand.adapt
        nulls = trigger.track or (was_adapted and self.tracking.forecast.belief.tracks)
        seed = self._seed + self.endings.counters["triggers"]
        request.dwell = Dwell(self.dtlu, trigger, jammers if nulls else None, self._seed, [seed])
        self._take_selection(request, None, now)

    def _take_selection(self, request: Request, selection: Selection | None, now: float) -> None:
        """Start the dwell's next stage, or adapt from its set, or answer."""
        assert request.dwell
        request.start = selection
        self._alarms.pop(Alarm.INTERIM_WORD, None)
        trigger = request.trigger
        stage = request.dwell.stage_after(selection)
        if stage and stage.kind == "search":
            if self._waiting and self._preemptions < PREEMPTIONS_IN_A_ROW:
                return self._supersede(request)
            self._alarms[Alarm.INTERIM_WORD] = now + INTERIM_AFTER_SECONDS
            self._alarms[Alarm.GRACE_ENDS] = now + GRACE_SECONDS
        if stage:
            return self._start(STAGE_CAUSES[stage.kind], *stage)
        assert selection
        if not (selection.verdict.acceptable and trigger.adapt and request.probes_left):
            return self._answer(request, selection, now)
        self._alarms[Alarm.GRACE_ENDS] = now + GRACE_SECONDS
        time_s = self.tracking.time_s(trigger.time_s, request.arrived)
        listening = time_s, trigger.adapt.given_noise_db, request.dwell.null_seed[0]
        steps = adapting(selection, self.tracking, *listening, lambda: request.probes_left)
        self._begin_procedure(request, partial(Procedure, steps), now)

    def _handle_alarms(self, request: Request, now: float) -> None:
        def is_due(alarm: Alarm) -> bool:
            return self._alarms.get(alarm, math.inf) <= now and self._alarms.pop(alarm) < math.inf

        procedure = request.procedure
        has_grace = self._preemptions >= PREEMPTIONS_IN_A_ROW and not request.is_calibrating
        if self._waiting and self.state in PREEMPTIBLE and not has_grace:
            self._supersede(request)
        elif procedure and (is_due(Alarm.PROBING_ENDS) or now >= self._hurry_at()):
            self._resume(request, OutOfTime(), now)
        elif procedure and is_due(Alarm.READING_LOST):
            self._resume(request, None, now)
        elif self._job and now >= self._hurry_at():
            del self._alarms[Alarm.GRACE_ENDS]
            request.is_hurried = True
            if self.state is State.SEARCHING:
                self._actions.append(Stop(self._job, wanted=True))
        elif is_due(Alarm.INTERIM_WORD) and request.start and self._sends_interim_words:
            # A start that lights a site goes out blanked, and only in place of a word that may too.
            start = request.start.completed()
            moves_the_beam = not self._waiting and self.in_force.cannot_wait(request.trigger)
            is_of_use = moves_the_beam and not start.verdict.lights_a_site
            if is_of_use or self.in_force.may_light_a_site:
                self._send(request, start, now, final=False)

    def _hurry_at(self) -> float:
        """Return the time by which superseded work must end, so that the newer trigger keeps half
        of its time."""
        if self._waiting is None or Alarm.GRACE_ENDS not in self._alarms:
            return math.inf
        half_s = self._waiting.deadline_ms / 2e3
        return min(self._alarms[Alarm.GRACE_ENDS], self._waiting.arrived + half_s)

    def _hardware_changed(self, now: float) -> list[Action]:
        """Start the work under way again for the changed hardware.

        Only a calibration's readings stay good.
        """
        self.in_force.is_unsafe = self.in_force.demand is not None
        self._actions += self.schedules.send_again(now)
        if (request := self._current) and self._waiting:
            self._supersede(request)
        elif request and not request.is_calibrating:
            self._begin(request, now)
        elif request and self.state is State.LISTENING:
            self._resume(request, HardwareChanged(), now)
        return self.wake(now)

    # Procedures

    def _begin_procedure(self, request: Request, make: Callable[[], Procedure], now: float) -> None:
        try:
            request.procedure = make()
        except DtpError as error:
            return self._fail(request, error)
        closing_s = min(request.procedure.closing_s, request.deadline_ms / 2e3)
        self._alarms[Alarm.PROBING_ENDS] = request.deadline - closing_s
        self._resume(request, None, now)

    def _resume(self, request: Request, reply: object, now: float) -> None:
        """Give the procedure a reading, a job's result or an interruption; and do its next step."""
        assert request.procedure
        steps = request.procedure.steps
        if isinstance(reply, OutOfTime):
            self._stop_work()
        try:
            step = steps.throw(reply) if isinstance(reply, Exception) else steps.send(reply)
        except StopIteration as end:
            take = self._take_calibration if request.is_calibrating else self._answer
            return take(request, end.value, now)
        except DtpError as error:
            return self._fail(request, error)
        if isinstance(step, Work) or not step.is_a_repeat:
            request.awaited.clear()
        if isinstance(step, Probe):
            return self._probe(request, step, now)
        if step.is_closing:
            self._alarms.clear()
        self._start(Cause.ESTIMATE_DUE, "estimate", step.run)

    def _probe(self, request: Request, probe: Probe, now: float) -> None:
        if now >= min(self._alarms.get(Alarm.PROBING_ENDS, now), self._hurry_at()):
            return self._resume(request, OutOfTime(), now)
        if self._waiting and (request.is_calibrating or self._preemptions < PREEMPTIONS_IN_A_ROW):
            return self._supersede(request)
        if isinstance(probe.word, Selection):
            word = self._send(request, probe.word, now, final=False)
        else:
            word = self.in_force.bare_probe(request, probe.word, now)
            self._actions.append(Publish(word, retain=True))
        self._move(Cause.PROBE_SENT)
        request.probes_sent += 1
        request.awaited[word.seq] = now
        self._alarms[Alarm.READING_LOST] = now + request.patience_s()

    def _take_calibration(self, request: Request, found: Calibration, now: float) -> None:
        """Put a calibration in force, tell the rig, and then look up the final word."""
        request.calibration = found
        broken = Faults(failed=tuple(found.failed), stuck_on=tuple(found.stuck_on))
        self._actions += self.known.learn(found.message(), broken, found.error_variance)
        self._actions += self.schedules.send_again(now)
        usual_ms = max(self.default_deadline_ms, DEFAULT_DEADLINE_MS)
        request.deadline_ms = (now - request.arrived) * 1e3 + usual_ms
        self._begin(request, now)

    # Endings

    def _answer(self, request: Request, selection: Selection, now: float) -> None:
        self._stop_work()
        self._move(Cause.ANSWERED)
        self._current = None
        self._preemptions = self.in_force.failed_repairs = 0
        more: dict[str, Any] = {"readings": 0} if request.trigger.adapt else {}
        if found := request.calibration:
            more |= {"readings": found.readings, "calibration": found.figures()}
        if (now - request.arrived) * 1e3 > request.deadline_ms:
            more["late"] = True
        self._send(
            request,
            selection._replace(more=more | selection.more) if more else selection,
            now,
            final=True,
        )

    def _send(self, request: Request, selection: Selection, now: float, final: bool) -> ControlWord:
        trigger = request.trigger
        word = self.in_force.word_for(request, selection, now, final)
        if (
            self.tracking.is_in_use
            and not (word.probe or word.blanked)
            and (trigger.track or not self.tracking.memory.is_still)
        ):
            time_s = self.tracking.time_s(trigger.time_s, request.arrived)
            self.tracking.expect(word.seq, observation(trigger, selection, time_s))
        due = request.arrived + request.deadline_ms / 1e3 if final and not word.late else math.inf
        sent = Publish(word, request.tag if final else None, retain=True, due=due)
        self._actions.append(sent)
        if final:
            self.endings.answered(request, word, sent)
        return word

    def _supersede(self, request: Request) -> None:
        self._preemptions += 1
        self._give_up(request, "superseded", "a newer trigger came during its search")

    def _fail(self, request: Request, error: Exception) -> None:
        self.in_force.failed_repairs += not request.from_rig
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
        self._actions += self.endings.given_up(request, code, why)

    def _taken(self) -> list[Action]:
        actions = self._actions
        self._actions = []
        return actions
