"""The work of a schedule. Tasks and results are plain data, so another process can do it."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from dtp.antenna.hardware import CalibrationMessage
from dtp.base.arrays import Bools
from dtp.base.blas import one_blas_thread
from dtp.base.work_budget import WorkBudget
from dtp.estimation.jammers.forecast import Forecast
from dtp.estimation.model import Observation
from dtp.model.table import Table
from dtp.programmer.messages import ControlWord, Trigger
from dtp.programmer.messages.encoding import shared_fields
from dtp.programmer.schedules.plans import Message, Plan, read_plan
from dtp.programmer.words import dcc
from dtp.programmer.words.dtlu import Dtlu
from dtp.programmer.words.dwell import Dwell, Jammers, observation
from dtp.programmer.words.rehearsal import rehearse

_BATCH_SECONDS = 0.04  # then a batch hands in what it has, so that parts keep leaving


class KnownHardware(NamedTuple):
    calibration: CalibrationMessage | None
    failed: tuple[int, ...]
    stuck_on: tuple[int, ...]

    @classmethod
    def of(cls, dtlu: Dtlu) -> "KnownHardware":
        return cls(dtlu.calibration, dtlu.failed, dtlu.stuck_on)


class Body(NamedTuple):
    """A word, but for the fields that it gets as it is sent."""

    shared_fields: str
    bits: int
    seen: Observation | None = None


class Solved(NamedTuple):
    bodies: list[Body]
    last_on: Bools
    evaluations: int


@dataclass(frozen=True)
class ScheduleParsing:
    """The task of reading a schedule."""

    message: Message
    hardware: KnownHardware


@dataclass(frozen=True)
class Batch:
    """The task of solving some demands in turn, each from the set of the one before."""

    demands: Sequence[str]
    hardware: KnownHardware
    before: Bools
    deadline_ms: float
    """The deadline for a dwell that names none."""
    forecast: Forecast | None
    now_s: float
    """The time on the rig's clock, for a tracked dwell that names no time."""
    seed: int


class DwellSolver:
    """A solver with a DTLU of its own, so that it changes nothing that a live trigger uses.

    Until it has run it holds only its table, and can be sent to a new process.
    """

    def __init__(self, table: Table) -> None:
        self._table = table

    @cached_property
    def _dtlu(self) -> Dtlu:
        return Dtlu(self._table)

    def get_ready(self, _: None = None) -> None:
        """Compile and rehearse in a new process."""
        rehearse(self._table, self._dtlu)

    def run_alone(self, task: ScheduleParsing | Batch) -> Plan | Solved:
        """Do a task in a process of its own."""
        with one_blas_thread():
            return self.run(task, WorkBudget())

    def run(self, task: ScheduleParsing | Batch, budget: WorkBudget) -> Plan | Solved:
        """Do a task. A budget of `evaluations` holds for each dwell, in place of its deadline."""
        calibration, failed, stuck_on = task.hardware
        self._dtlu.set_calibration(calibration)
        self._dtlu.set_failed(failed, stuck_on)
        if isinstance(task, Batch):
            return self._solved(task, budget)
        return read_plan(task.message, self._dtlu.check, budget)

    def _solved(self, batch: Batch, budget: WorkBudget) -> Solved:
        dtlu = self._dtlu
        began = time.perf_counter()
        is_timed = budget.evaluations == math.inf
        if len(batch.before):
            dtlu.stored.put_in_force(batch.before, is_from_the_table=False)
        bodies = []
        evaluations = 0
        for text in batch.demands:
            budget.checkpoint()
            trigger = Trigger.model_validate_json(text)
            started = time.perf_counter()
            deadline = started + (trigger.deadline_ms or batch.deadline_ms) / 1e3
            own = WorkBudget(deadline if is_timed else math.inf, budget.evaluations, parent=budget)
            time_s = batch.now_s if trigger.time_s is None else trigger.time_s
            jammers = (
                partial(Jammers, batch.forecast, time_s)
                if trigger.track and batch.forecast
                else None
            )
            selection = Dwell(
                dtlu, trigger, jammers, batch.seed, [batch.seed, int(trigger.id or 0)]
            ).solved(own)
            dtlu.adopt(selection)
            evaluations += selection.evaluations
            fields = dcc.word_fields(selection, trigger)
            ended = time.perf_counter()
            elapsed_ms = round((ended - started) * 1e3, 3) if is_timed else 0.0
            word = ControlWord(boot="", seq=0, elapsed_ms=elapsed_ms, **fields)
            seen = observation(trigger, selection, time_s) if jammers and not word.blanked else None
            bodies.append(Body(shared_fields(word), int(word.mask, 16), seen))
            if is_timed and ended - began > _BATCH_SECONDS:
                break
        return Solved(bodies, dtlu.stored.in_force, evaluations)
