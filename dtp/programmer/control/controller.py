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
from dtp.programmer.control.bookkeeping import Answers, Statistics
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
from dtp.programmer.messages.encoding import EncodedSequence
from dtp.programmer.procedures import calibrating
from dtp.programmer.procedures.adapting import adapting
from dtp.programmer.procedures.steps import HardwareChanged, OutOfTime, Probe, Procedure, Work
from dtp.programmer.procedures.tracking import Tracking
from dtp.programmer.schedules.standing import Schedules
from dtp.programmer.words import dcc
from dtp.programmer.words.dtlu import Dtlu, Selection
from dtp.programmer.words.dwell import Dwell, Jammers, observation
from dtp.programmer.words.index import StoredSets
from dtp.programmer.words.rehearsal import rehearse

INTERIM_AFTER_SECONDS = 0.003
"""Most searches end sooner, and so spare the rig a second switching."""
PREEMPTIONS_IN_A_ROW = 2
GRACE_SECONDS = 0.1
"""After so many pre-emptions a search may run this long, or a steady stream would starve all."""

_MOST_FAILED_REPAIRS = 3  # of an unsafe word; all but the first ask for its scan alone
_CHANGED = "a fault or a calibration changed the array"


class Controller:
    """`deadline_ms` is for triggers that name none. See `Schedules` for `lanes`.

    A driver that `is_linked` asks `is_wanted` before it sends a message, and says how each one
    went.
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
        self.dcc = dcc.Dcc(table.spec.antenna.fingerprint)
        self.statistics = Statistics()
        self.tracking = Tracking(table.spec.antenna.geometry)
        self.known = Known(self.dtlu, self.dcc, self.tracking, is_linked)
        self.schedules = Schedules(
            table, self.dtlu, self.dcc, self.tracking, deadline_ms, lanes, is_linked
        )
        self._answers = Answers()
        self._default_deadline_ms = deadline_ms
        self._seed = seed
        self._sends_interim_words = interim

        self.state = State.IDLE
        self._current: Request | None = None
        self._waiting: Request | None = None
        self._job: Job | None = None
        self._alarms: dict[Alarm, float] = {}
        self._preemptions = 0
        self._actions: list[Action] = []

        self._standing: Trigger | None = None
        """The demand of the word in force."""
        self._standing_seq = 0
        """The `seq` of the first word that the rig's latest trigger got."""
        self._inherited: ControlWord | None = None
        """The word in force, while that is an earlier boot's."""
        self._is_unsafe = False
        """Whether the word in force must be replaced."""
        self._failed_repairs = 0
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
        if not key:
            return False
        is_under_way = any(each and each.key == key for each in (self._current, self._waiting))
        return is_under_way or bool(self._answers.get(key))

    def standing(self) -> Trigger | None:
        """The demand in force, to solve again: with no id, as its trigger has had its answer."""
        if self._standing is None:
            return None
        deadline_ms = min(self.deadline_ms(self._standing), self._default_deadline_ms)
        once = dict.fromkeys(("id", "adapt", "calibrate", "time_s"))
        return self._standing.model_copy(update=once | {"deadline_ms": deadline_ms})

    def is_wanted(self, action: Publish) -> bool:
        """Whether a message that has waited is still right. A probe is not, once a word follows."""
        message = action.message
        if isinstance(message, EncodedSequence):
            return self.schedules.is_wanted(message)
        if (
            isinstance(message, ControlWord)
            and not message.final
            and message is not self.dcc.latest
        ):
            return message is self._inherited
        return isinstance(message, Event) or not self.known.is_outdated(message)

    def cannot_wait(self, trigger: Trigger) -> bool:
        """Whether the word in force points elsewhere, or is outdated."""
        word = self.dcc.latest or self._inherited
        if word is None:
            return False
        is_aimed = (word.scan, word.frequency_hz) == (trigger.scan, trigger.frequency_hz)
        return not is_aimed or self.dtlu.breaks_the_hardware(word)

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
        has_changed, actions = self.known.set_faults(failed, stuck_on)
        return actions + (self._hardware_changed(now) if has_changed else [])

    def calibration(
        self, calibration: hardware.CalibrationMessage | None, now: float
    ) -> list[Action]:
        """Raises `InputError`, and changes nothing, if it does not fit the array."""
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
        """Raises `InputError` if the array has no such element, or cannot take the demand."""
        if player.time_s is not None:
            self.schedules.clock_offset_s = player.time_s - now
        if told := player.faults:
            failed = {*self.dtlu.failed, *told.failed}
            stuck_on = {*self.dtlu.stuck_on, *told.stuck_on} - failed
            self._actions = self.faults(failed, stuck_on, now)
        if player.again:
            self._actions += self.schedules.send_again(now, player.again)
        if player.mend and self.idle and self._standing_seq <= player.after_seq:
            self.dtlu.check(player.mend)
            self._standing, self._is_unsafe = player.mend, True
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
        if self.state is State.IDLE and (request := self._waiting or self._repair(now)):
            self._waiting = None
            self._begin(request, now)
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

    def delivered(self, action: Publish, now: float) -> list[Action]:
        """The broker has it."""
        if isinstance(action.message, Faults):
            self.known.told(action.message)
        return (
            self.schedules.left_the_link(action.message, now)
            if isinstance(action.message, EncodedSequence)
            else []
        )

    def undelivered(
        self, action: Publish, now: float, why: str | None = None, was_delivered: bool = False
    ) -> list[Action]:
        """Give up an action that will never reach the rig.

        What it was to end gets an event instead.

        With no reason `why`, it was no longer wanted. If it `was_delivered`, the broker dropped it.
        """
        message = action.message
        code = "error" if why else "stale"
        why = why or f"{_CHANGED} while its word waited for the broker"
        if isinstance(message, EncodedSequence):
            schedules = self.schedules
            return (
                schedules.undelivered(message, why, now)
                if was_delivered
                else schedules.left_the_link(message, now, why)
            )
        if not (isinstance(message, ControlWord) and action.is_ending):
            return []
        event = Publish(Event(id=message.id, code=code, message=why))
        if message.id is not None:
            self._answers.replace(action.payload, event)
            self.statistics.counters["answered"] -= 1
            self.statistics.counters[code] += 1
        return [event] if message.id is not None or code == "error" else []

    def reconnected(self) -> list[Action]:
        """A restarted broker has lost the word in force."""
        word = self.dcc.latest or self._inherited
        if word is None or self.known.is_outdated(word) or word.is_for_calibrating:
            return []
        return [Publish(word, repeat=True, retain=True)]

    def abandon(self, code: str, why: str) -> list[Action]:
        """End the triggers under way. The tracker loses only the readings that it had in hand."""
        if self._current:
            self._give_up(self._current, code, why)
        self._publish_event(self._waiting, code, why)
        self._waiting = None
        if job := self.tracking.job:
            self._actions.append(Stop(job))
            self.tracking.job = None
        return self._taken()

    def stop(self) -> list[Action]:
        """A calibration's probe forms no beam, so a stored set takes its place."""
        actions = self.abandon("shutdown", "the programmer is stopping") + self.schedules.stop()
        if self.dcc.latest and self.dcc.latest.is_for_calibrating and (standing := self.standing()):
            request = Request(standing, 0.0, math.inf, from_rig=False)
            self._send(request, self.dtlu.retrieve(standing), 0.0, final=True)
        return actions + self._taken()

    def commit(
        self,
        trigger: Trigger,
        selection: Selection,
        elapsed_s: float,
        final: bool = True,
    ) -> ControlWord:
        """Put a selection in force."""
        fields = dcc.word_fields(selection, trigger) | {"final": final}
        self.dtlu.adopt(selection)
        self._standing = trigger
        self._is_unsafe = not final
        return self.dcc.next_word(fields, trigger.id, elapsed_s)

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

        was_adapted = not request.from_rig and self._standing and self._standing.adapt
        nulls = trigger.track or (was_adapted and self.tracking.forecast.belief.tracks)
        seed = self._seed + self.statistics.counters["triggers"]
        request.dwell = Dwell(self.dtlu, trigger, jammers if nulls else None, self._seed, [seed])
        self._take_selection(request, None, now)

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
            self._send_interim_word(request, request.start.completed(), now)

    def _send_interim_word(self, request: Request, start: Selection, now: float) -> None:
        """A start that lights a site goes out blanked, and only in place of a word that may too."""
        word = self.dcc.latest or self._inherited
        may_light_a_site = bool(
            self.dtlu.spec.accept.keep_out
            and word
            and not word.blanked
            and (self.known.is_outdated(word) or (word.final and self._is_unsafe))
        )
        moves_the_beam = not self._waiting and self.cannot_wait(request.trigger)
        if may_light_a_site or (moves_the_beam and not start.verdict.lights_a_site):
            self._send(request, start, now, final=False)

    def _hurry_at(self) -> float:
        """The time at which work in its grace must hand in: the newer trigger keeps half of its
        time.
        """
        if self._waiting is None or Alarm.GRACE_ENDS not in self._alarms:
            return math.inf
        half_s = self._waiting.deadline_ms / 2e3
        return min(self._alarms[Alarm.GRACE_ENDS], self._waiting.arrived + half_s)

    def _hardware_changed(self, now: float) -> list[Action]:
        """Whatever is under way is for another array. Only a calibration's readings stay good."""
        self._is_unsafe = self._standing is not None
        self._actions += self.schedules.send_again(now)
        if (request := self._current) and self._waiting:
            self._supersede(request)
        elif request and not request.is_calibrating:
            self._begin(request, now)
        elif request and self.state is State.LISTENING:
            self._resume(request, HardwareChanged(), now)
        return self.wake(now)

    def _repeat(self, trigger: Trigger, key: int | None) -> None:
        """An old word goes out unretained and with its old `seq`, so no manifold applies it."""
        self.statistics.counters["duplicate"] += 1
        if answer := self._answers.get(key):
            if isinstance(answer, ControlWord) and self.known.is_outdated(answer):
                why = f"it was answered before {_CHANGED}"
                answer = Event(id=trigger.id, code="stale", message=why)
            self._actions.append(Publish(answer, repeat=True))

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
        else:  # it answers no demand, so the one that stands is solved again if this fails
            word = self.dcc.next_word(probe.word, request.trigger.id, now - request.arrived)
            self._standing = self._standing or Trigger(scan=request.trigger.scan)
            self._is_unsafe = True
            self._actions.append(Publish(word, retain=True))
        self._move(Cause.PROBE_SENT)
        request.probes_sent += 1
        request.awaited[word.seq] = now
        self._alarms[Alarm.READING_LOST] = now + request.patience_s()

    def _take_calibration(self, request: Request, found: Calibration, now: float) -> None:
        """Put it in force, tell the rig, and then look up the final word."""
        request.calibration = found
        broken = Faults(failed=tuple(found.failed), stuck_on=tuple(found.stuck_on))
        self._actions += self.known.learn(found.message(), broken, found.error_variance)
        self._actions += self.schedules.send_again(now)
        usual_ms = max(self._default_deadline_ms, DEFAULT_DEADLINE_MS)
        request.deadline_ms = (now - request.arrived) * 1e3 + usual_ms
        self._begin(request, now)

    # Endings

    def _answer(self, request: Request, selection: Selection, now: float) -> None:
        self._stop_work()
        self._move(Cause.ANSWERED)
        self._current = None
        self._preemptions = self._failed_repairs = 0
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
        standing = self._standing
        trigger = request.trigger
        if not request.from_rig:
            selection = selection._replace(more=selection.more | {"mends": self._standing_seq})
        word = self.commit(trigger, selection, now - request.arrived, final)
        if request.from_rig and not request.has_a_word:
            request.has_a_word, self._standing_seq = True, word.seq
        if not request.from_rig:  # it still says whether the rig had asked to adapt
            self._standing = standing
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
            self._answers.put(request.key, sent)
            self.statistics.counters["answered"] += request.from_rig
            self.statistics.count_word(word)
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
