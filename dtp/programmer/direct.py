"""The programmer for scripts: it drives the controller in the caller's thread."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from typing import Any

from numpy.typing import ArrayLike

from dtp.base.errors import InputError
from dtp.base.validation import check_kind, checked, shorten
from dtp.model.demand import Demand
from dtp.model.table import Table
from dtp.programmer.actions import Action, Job, Publish
from dtp.programmer.controller import Controller
from dtp.programmer.dtlu import Selection
from dtp.programmer.messages import (
    DEFAULT_DEADLINE_MS,
    Adapt,
    ControlWord,
    Trigger,
)
from dtp.search.online.allowance import Allowance

Read = Callable[[ControlWord], float | None]


class Programmer:
    """Answers triggers from a table, one at a time. It needs no broker."""

    def __init__(self, table: Table, *, deadline_ms: float = DEFAULT_DEADLINE_MS) -> None:
        check_kind("table", table, Table)
        self._controller = Controller(table, deadline_ms)
        self.dtlu, self.dcc = self._controller.dtlu, self._controller.dcc
        self.evaluations = 0
        """Flips that the latest answer's search evaluated."""

    def answer(
        self, trigger: Demand | Mapping[str, Any], *, evaluations: int | None = None
    ) -> ControlWord:
        """The word for a trigger. With `evaluations` for a deadline, it repeats exactly."""
        arrived = time.perf_counter()
        trigger = _as_trigger(trigger)
        if trigger.adapt:
            raise InputError("adapt: needs readings; call adapt(trigger, read) in place of answer")
        word = self._drive(self._controller.trigger(trigger, arrived), evaluations)
        assert word
        return word

    def adapt(
        self, trigger: Demand | Mapping[str, Any], read: Read, *, evaluations: int | None = None
    ) -> ControlWord:
        """Null jammers that no one has located, and return the final word.

        `read(word)` applies a probe and gives the power received, in dB; or None, if it has none.
        The time that it takes counts against the deadline.
        """
        arrived, trigger = time.perf_counter(), _as_trigger(trigger)
        if not callable(read):
            raise InputError(f"read: should be a function of a word, not {shorten(read)}")
        trigger = trigger.replace(adapt=trigger.adapt or Adapt())
        word = self._drive(self._controller.trigger(trigger, arrived), evaluations, read)
        assert word
        return word

    def set_failed(
        self,
        failed: Collection[int],
        *,
        stuck_on: Collection[int] = (),
        evaluations: int | None = None,
    ) -> ControlWord | None:
        """Replace the elements that are stuck off and on. A change solves the demand again."""
        return self._drive(
            self._controller.faults(failed, stuck_on, time.perf_counter()), evaluations
        )

    def set_calibration(
        self, gain_db: ArrayLike, phase_deg: ArrayLike, *, evaluations: int | None = None
    ) -> ControlWord | None:
        """Replace each element's measured response. A change solves the demand again."""
        return self._drive(
            self._controller.calibration(gain_db, phase_deg, time.perf_counter()), evaluations
        )

    def _drive(
        self, actions: list[Action], evaluations: int | None, read: Read | None = None
    ) -> ControlWord | None:
        """Run jobs until the controller is idle. Returns the last word."""
        word, self.evaluations = None, 0
        try:
            while actions:
                action = actions.pop(0)
                if isinstance(action, Job):
                    actions += self._run(action, evaluations)
                elif isinstance(action, Publish) and isinstance(action.message, ControlWord):
                    word = action.message
                    if word.probe and read:
                        power_db = _as_reading(read(word))
                        actions += self._controller.reading(
                            word.boot, word.seq, power_db, time.perf_counter()
                        )
        except BaseException:
            self._controller.stop()  # the next trigger must not wait behind this one
            raise
        return word

    def _run(self, job: Job, evaluations: int | None) -> list[Action]:
        timed = evaluations is None
        found = job.work(
            Allowance(job.deadline) if timed else Allowance(math.inf, evaluations or 0)
        )
        self.evaluations += found.evaluations
        return self._controller.finished(job, found, time.perf_counter())

    # For scripts that call `dtlu` themselves.

    def deadline_ms(self, trigger: Trigger) -> float:
        return self._controller.deadline_ms(trigger)

    def commit(
        self, trigger: Trigger, selection: Selection, arrived: float, final: bool = True
    ) -> ControlWord:
        """Put a selection in force. `arrived` is on `time.perf_counter`."""
        self.evaluations = selection.evaluations
        return self._controller.commit(trigger, selection, time.perf_counter() - arrived, final)

    def cannot_wait(self, trigger: Trigger) -> bool:
        """Whether the word in force points elsewhere, or has a failed element on."""
        return self._controller.cannot_wait(trigger)

    def uses_failed(self, word: ControlWord) -> bool:
        return self._controller.is_outdated(word)

    def standing(self) -> Trigger | None:
        """The demand in force, with no id."""
        return self._controller.standing()


def _as_reading(given: Any) -> float | None:
    try:
        power_db = math.nan if given is None else float(given)
    except (TypeError, ValueError):
        raise InputError(f"read: should return a power in dB, not {shorten(given)}") from None
    return power_db if math.isfinite(power_db) else None


def _as_trigger(given: Demand | Mapping[str, Any]) -> Trigger:
    if isinstance(given, Trigger):
        return given
    if not isinstance(given, Demand | Mapping):
        raise InputError(f"trigger: should be a Demand or a dict, not {shorten(given)}")
    return checked(Trigger, dict(given), "trigger")
