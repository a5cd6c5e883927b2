"""The programmer for scripts: it drives the controller in the caller's thread."""

import math
import time
import warnings
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack
from itertools import islice
from typing import Any

from numpy.typing import ArrayLike

from dtp.antenna import hardware
from dtp.base.blas import one_blas_thread
from dtp.base.errors import DtpError, InputError
from dtp.base.lazy import Public
from dtp.base.validation import check_kind, checked, shorten
from dtp.base.work_budget import WorkBudget
from dtp.base.workers import (
    STARTING_SECONDS,
    LocalWorkers,
    core_count,
    is_worth_workers,
    outcome_of,
)
from dtp.estimation.beacon.calibration import Calibration, CalibrationError, PhaseStates
from dtp.model.demand import Demand
from dtp.model.table import Table
from dtp.programmer.control.actions import Action, Driver, Job, Publish
from dtp.programmer.control.controller import Controller
from dtp.programmer.messages import (
    DEFAULT_DEADLINE_MS,
    MAX_DWELLS,
    Adapt,
    Calibrate,
    ControlWord,
    Event,
    Trigger,
)
from dtp.programmer.messages.encoding import EncodedSequence
from dtp.programmer.schedules.solver import DwellSolver
from dtp.programmer.words.dtlu import Selection

Read = Callable[[ControlWord], float | None]
AnyDemand = Demand | Mapping[str, Any]


class Programmer(metaclass=Public):
    """A programmer that answers triggers from a `table`, one at a time. It needs no broker.

    `deadline_ms` is for triggers that name none. Wherever `evaluations` is given, a search gets so
    many in place of a deadline, and then repeats exactly.

    >>> programmer = dtp.Programmer(dtp.load_table("line100.dtp"))
    >>> programmer.answer({"scan": {"az_deg": 20}, "notches": [{"az_deg": [40, 42]}]}).acceptable
    True
    """

    __internal__ = "cannot_wait commit deadline_ms standing uses_failed"

    def __init__(self, table: Table, *, deadline_ms: float = DEFAULT_DEADLINE_MS) -> None:
        check_kind("table", table, Table)
        lanes = core_count() + 1 if core_count() > 1 else 0
        self._table = table
        self._controller = Controller(table, deadline_ms, lanes=lanes)
        self.dtlu = self._controller.dtlu
        self.dcc = self._controller.dcc
        self.evaluations = 0
        """Moves that the latest answer's search evaluated."""

    def answer(self, trigger: AnyDemand, *, evaluations: int | None = None) -> ControlWord:
        """Return the final word for a trigger: a `Trigger`, or a dict of its fields.

        The trigger may ask to `track`. `evaluations` limits a search in place of the deadline.
        """
        arrived = time.perf_counter()
        trigger = _as_trigger(trigger)
        for name in ("adapt", "calibrate"):
            if getattr(trigger, name):
                raise InputError(
                    f"{name}: needs readings; call {name}(trigger, read) in place of answer"
                )
        return self._call(self._controller.trigger(trigger, arrived), evaluations).final_word()

    def adapt(
        self, trigger: AnyDemand, read: Read, *, evaluations: int | None = None
    ) -> ControlWord:
        """Null jammers that no one has located, and return the final word.

        `read(word)` applies a probe and gives the power received, in dB; or None, if it has none.
        The time that it takes counts against the deadline.
        """
        arrived = time.perf_counter()
        trigger = _as_trigger(trigger)
        trigger = trigger.replace(adapt=trigger.adapt or Adapt())
        _check_reader(read)
        return self._call(
            self._controller.trigger(trigger, arrived), evaluations, read
        ).final_word()

    def calibrate(self, trigger: AnyDemand, read: Read) -> Calibration:
        """Measure the elements with a beacon at the trigger's scan, and put the result in force.

        `read` is as for `adapt`. If the readings do not determine the responses, nothing changes,
        and it raises `CalibrationError`.
        """
        arrived = time.perf_counter()
        trigger = _as_trigger(trigger)
        trigger = trigger.replace(calibrate=trigger.calibrate or Calibrate())
        _check_reader(read)
        actions = self._controller.trigger(trigger, arrived)
        request = self._controller.request
        call = self._call(actions, None, read)
        if request is None or request.calibration is None:
            error = InputError if call.events[0].code == "invalid" else CalibrationError
            raise error(call.events[0].message)
        return request.calibration

    def reading(self, word: ControlWord, power_db: float | None) -> None:
        """Tell the tracker the `power_db` that was received with `word`, one of the last 256."""
        if not isinstance(word, ControlWord):
            raise InputError(f"word: should be a ControlWord, not {shorten(word)}")
        power_db = _as_reading(power_db, "power_db: should be")
        now = time.perf_counter()
        if actions := self._controller.reading(word.boot, word.seq, power_db, now):
            _Call(self._controller, self._table, None, None).run(actions)

    def schedule(
        self, dwells: Iterable[AnyDemand], *, evaluations: int | None = None
    ) -> list[ControlWord]:
        """Return a word for each dwell, in order. The word in force does not change.

        A dwell is a trigger without `adapt` or `calibrate`. A bad one refuses them all.
        """
        if isinstance(dwells, Mapping | str) or not isinstance(dwells, Iterable):
            raise InputError(f"dwells: should be a list of triggers, not {shorten(dwells)}")
        listed = [
            dict(each) if isinstance(each, Demand | Mapping) else each
            for each in islice(dwells, MAX_DWELLS + 1)
        ]
        if not listed:
            return []
        schedules = self._controller.schedules
        try:
            call = self._call(
                schedules.receive({"id": 0, "dwells": listed}, time.perf_counter()), evaluations
            )
        finally:
            schedules.stop()  # a script's schedule does not stand
        if call.events:
            error = InputError if call.events[0].code == "invalid" else DtpError
            raise error(call.events[0].message)
        return call.scheduled

    def set_failed(
        self,
        failed: Collection[int],
        *,
        stuck_on: Collection[int] = (),
        evaluations: int | None = None,
    ) -> ControlWord | None:
        """Replace the lists of elements, by number, that are `failed` (off) and `stuck_on`.

        If that changes anything, it returns a new word for the demand in force.
        """
        actions = self._controller.faults(failed, stuck_on, time.perf_counter())
        return self._call(actions, evaluations).word

    def set_calibration(
        self,
        gain_db: ArrayLike,
        phase_deg: ArrayLike,
        *,
        phase_states: Any = None,
        evaluations: int | None = None,
    ) -> ControlWord | None:
        """Replace the measured responses: a `gain_db` and a `phase_deg` for each element.

        `phase_states` are a calibration's, if it learned them. If that changes anything, it returns
        a new word for the demand in force.
        """
        if isinstance(phase_states, PhaseStates):
            phase_states = {name: phase_states[name] for name in ("gain_db", "phase_deg")}
        fields = {"gain_db": gain_db, "phase_deg": phase_deg, "phase_states": phase_states}
        calibration = checked(hardware.CalibrationMessage, fields, "calibration")
        actions = self._controller.calibration(calibration, time.perf_counter())
        return self._call(actions, evaluations).word

    def _call(
        self, actions: list[Action], evaluations: int | None, read: Read | None = None
    ) -> "_Call":
        call = _Call(self._controller, self._table, evaluations, read)
        call.run(actions)
        self.evaluations = call.evaluations
        return call

    # Deprecated: these were for scripts that call `dtlu` themselves.

    def deadline_ms(self, trigger: Trigger) -> float:
        """Return the trigger's own deadline, or else the programmer's."""
        _deprecated("deadline_ms")
        return trigger.own_deadline_ms or self._controller.default_deadline_ms

    def commit(
        self, trigger: Trigger, selection: Selection, arrived: float, final: bool = True
    ) -> ControlWord:
        """Put a selection in force. `arrived` is on `time.perf_counter`."""
        _deprecated("commit")
        self.evaluations = selection.evaluations
        elapsed_s = time.perf_counter() - arrived
        return self._controller.in_force.commit(trigger, selection, elapsed_s, final)

    def cannot_wait(self, trigger: Trigger) -> bool:
        """Return whether the word in force points elsewhere, or has a failed element on."""
        _deprecated("cannot_wait")
        return self._controller.in_force.cannot_wait(trigger)

    def uses_failed(self, word: ControlWord) -> bool:
        """Return whether a word has a failed element on, or one off that is stuck on."""
        _deprecated("uses_failed")
        return self.dtlu.breaks_the_hardware(word)

    def standing(self) -> Trigger | None:
        """Return the demand in force, with no id."""
        _deprecated("standing")
        return self._controller.in_force.standing()


class _Call(Driver):
    """One call of a `Programmer`, which runs jobs in place until the controller is idle."""

    def __init__(
        self, controller: Controller, table: Table, budget: int | None, read: Read | None
    ) -> None:
        self._controller = controller
        self._table = table
        self._budget = budget
        self._read = read
        self._running: deque[tuple[Job, Future[Any]]] = deque()
        self._workers: LocalWorkers | None = None
        self.word: ControlWord | None = None
        self.events: list[Event] = []
        self.scheduled: list[ControlWord] = []
        self.evaluations = 0
        self._began = time.perf_counter()
        self._holds_blas = False

    def run(self, actions: list[Action]) -> None:
        controller = self._controller
        try:
            with ExitStack() as self._resources:
                self._carry_out(actions)
                while not controller.schedules.idle:
                    self._carry_out(self._next_of_a_schedule())
        except BaseException:
            controller.abandon("error", "the call failed")  # the next must not wait behind it
            raise

    def final_word(self) -> ControlWord:
        if not (self.word and self.word.final):
            raise InputError(self.events[0].message)
        return self.word

    def _next_of_a_schedule(self) -> list[Action]:
        schedules = self._controller.schedules
        if schedules.wake_at < math.inf:
            return schedules.advance(time.perf_counter())
        job, future = self._running.popleft()
        try:
            outcome = outcome_of(future, job.patience_s + STARTING_SECONDS)
        except DtpError as error:
            outcome = error
        return self._controller.finished(job, outcome, time.perf_counter())

    def _publish(self, action: Publish) -> list[Action]:
        message = action.message
        if isinstance(message, Event):
            self.events.append(message)
        elif isinstance(message, EncodedSequence):
            self.scheduled += map(ControlWord.model_validate_json, message.words)
        elif isinstance(message, ControlWord):
            self.word = message
            if message.probe and self._read:
                power_db = _as_reading(self._read(message), "read: should return")
                return self._controller.reading(
                    message.boot, message.seq, power_db, time.perf_counter()
                )
        return []

    def _hold_blas_for(self, job: Job) -> None:
        """Hold BLAS to one thread if the job uses it.

        Doing so for all would add a tenth to a table hit.
        """
        antenna = self._table.spec.antenna
        uses_blas = antenna.needs_blas or job.kind not in ("lookup", "search")
        if uses_blas and not self._holds_blas:
            self._resources.enter_context(one_blas_thread())
            self._holds_blas = True

    def _start(self, job: Job) -> list[Action]:
        self._hold_blas_for(job)
        if (
            job.task is not None
            and self._budget is None
            and is_worth_workers(time.perf_counter() - self._began)
        ):
            if self._workers is None:
                self._workers = self._resources.enter_context(
                    LocalWorkers(DwellSolver(self._table), is_urgent=True)
                )
            self._running.append((job, self._workers.submit(DwellSolver.run_alone, job.task)))
            return []
        budget = (
            WorkBudget(job.deadline) if self._budget is None else WorkBudget(math.inf, self._budget)
        )
        try:
            found = job.work(budget)
        except DtpError as error:
            if not (isinstance(error, CalibrationError) or job.kind == "schedule"):
                raise
            found = error
        self.evaluations += getattr(found, "evaluations", 0)
        return self._controller.finished(job, found, time.perf_counter())


def _deprecated(name: str) -> None:
    why = f"Programmer.{name} is deprecated; `answer` and `set_failed` do all that it was for"
    warnings.warn(why, DeprecationWarning, stacklevel=3)


def _check_reader(read: Read) -> None:
    if not callable(read):
        raise InputError(f"read: should be a function of a word, not {shorten(read)}")


def _as_reading(given: Any, complaint: str) -> float | None:
    try:
        power_db = math.nan if given is None else float(given)
    except (TypeError, ValueError):
        raise InputError(f"{complaint} a power in dB, not {shorten(given)}") from None
    return power_db if math.isfinite(power_db) else None


def _as_trigger(given: AnyDemand) -> Trigger:
    if isinstance(given, Trigger):
        return given
    if not isinstance(given, Demand | Mapping):
        raise InputError(f"trigger: should be a Demand or a dict, not {shorten(given)}")
    return checked(Trigger, dict(given), "trigger")
