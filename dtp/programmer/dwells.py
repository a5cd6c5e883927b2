"""The work of a schedule: reading its dwells, and solving them in batches.

Tasks and results are plain data, so the work can be done on a thread or in another process.
"""

import json
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from dtp.antenna.directions import Scan
from dtp.base.allowance import Allowance
from dtp.base.arrays import Bools, Complexes
from dtp.base.errors import InputError
from dtp.base.validation import checked, shorten
from dtp.estimation.tracking.belief import Observation
from dtp.estimation.tracking.forecast import Forecast
from dtp.model.table import Table
from dtp.programmer import dcc, messages
from dtp.programmer.dtlu import Dtlu
from dtp.programmer.messages import MAX_DWELLS, ControlWord, Event, Schedule, Trigger
from dtp.programmer.tracking import observation
from dtp.search.online.tracked import tracked_set

_BATCH_SECONDS = 0.04  # then a batch hands in what it has, so that parts keep leaving
_GIVEN_AT_SENDING = {"boot", "seq", "id", "toggles", "time_s"}
_NOT_THE_DEMAND = {"id", "time_s"}
_MOST_BRACKETS = 60 * MAX_DWELLS
_ANY_DWELL = Trigger(scan=Scan())


class KnownHardware(NamedTuple):
    calibration: Complexes | None
    failed: tuple[int, ...]
    stuck_on: tuple[int, ...]

    @classmethod
    def of(cls, dtlu: Dtlu) -> "KnownHardware":
        return cls(dtlu.spec.antenna.hardware.calibration, dtlu.failed, dtlu.stuck_on)


class Plan(NamedTuple):
    """A schedule, with equal demands taken together. With no dwells, it cancels."""

    id: str | int
    heads: list[str]
    """For each dwell, its `id` and `time_s` as the members of a JSON object."""
    demand_of: list[int]
    demands: list[str]
    """As JSON, in the order in which they first come."""
    has_tracks: bool = False


class Body(NamedTuple):
    """A word, but for the fields that it gets as it is sent."""

    members: str
    bits: int
    seen: Observation | None = None


class Solved(NamedTuple):
    bodies: list[Body]
    last_on: Bools
    evaluations: int


@dataclass(frozen=True)
class Reading:
    """The task of reading a schedule."""

    message: bytes | dict[str, Any]
    hardware: KnownHardware


@dataclass(frozen=True)
class Batch:
    """The task of solving some demands in turn, each from the set of the one before."""

    demands: Sequence[str]
    hardware: KnownHardware
    before: Bools
    deadline_ms: float
    """For a dwell that names none."""
    forecast: Forecast | None
    now_s: float
    """On the rig's clock, for a tracked dwell that names no time."""
    seed: int


class DwellSolver:
    """It has a DTLU of its own, so it changes nothing that a live trigger uses."""

    def __init__(self, table: Table) -> None:
        self._dtlu = Dtlu(table)

    def run(
        self, task: Reading | Batch, allowance: Allowance | None = None
    ) -> Plan | Event | Solved:
        """An allowance of `evaluations` holds for each dwell, in place of its deadline."""
        dtlu = self._dtlu
        calibration, failed, stuck_on = task.hardware
        antenna = dtlu.spec.antenna
        hardware = replace(antenna.hardware, calibration=calibration)
        dtlu.set_spec(replace(dtlu.spec, antenna=antenna.built_as(hardware)))
        dtlu.set_failed(failed, stuck_on)
        if isinstance(task, Batch):
            return self._solved(task, allowance or Allowance())
        fields: dict[str, Any] = {}
        try:
            message = task.message
            limits = messages.MAX_SCHEDULE_BYTES, _MOST_BRACKETS
            fields = messages.decode(message, *limits) if isinstance(message, bytes) else message
            return self._plan(fields)
        except InputError as error:
            return Event(id=messages.valid_id(fields.get("id")), code="invalid", message=str(error))

    def _plan(self, fields: dict[str, Any]) -> Plan:
        dwells = fields.get("dwells")
        if isinstance(dwells, list) and len(dwells) > MAX_DWELLS:
            raise InputError(f"dwells: there are {len(dwells):,}; the limit is {MAX_DWELLS:,}")
        is_listed = isinstance(dwells, list) and bool(dwells)
        schedule = checked(Schedule, fields | ({"dwells": [_ANY_DWELL]} if is_listed else {}))
        assert schedule.id is not None
        heads = []
        demand_of = []
        has_tracks = False
        numbers: dict[str, int] = {}
        for place, given in enumerate(dwells or ()):
            dwell = self._dwell(given, f"dwells[{place}]")
            time_s = "" if dwell.time_s is None else f',"time_s":{dwell.time_s!r}'
            heads.append(f'"id":{json.dumps(dwell.id)}{time_s}')
            left_out = {"id"} if dwell.track else _NOT_THE_DEMAND
            demand = dwell.model_dump_json(exclude_none=True, exclude=left_out)
            if dwell.track:  # each has a reading of its own
                demand = f'{demand[:-1]},"id":{place}}}'
                has_tracks = True
            demand_of.append(numbers.setdefault(demand, len(numbers)))
        return Plan(schedule.id, heads, demand_of, list(numbers), has_tracks)

    def _dwell(self, given: Any, place: str) -> Trigger:
        if not isinstance(given, dict):
            raise InputError(
                f"{place}: should be an object with named fields, not {shorten(given)}"
            )
        dwell = checked(Trigger, given, place)
        try:
            if dwell.adapt or dwell.calibrate:
                raise InputError("a dwell cannot adapt or calibrate, as those wait for readings")
            self._dtlu.check(dwell)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        return dwell

    def _solved(self, batch: Batch, allowance: Allowance) -> Solved:
        dtlu = self._dtlu
        began = time.perf_counter()
        is_timed = allowance.evaluations == math.inf
        if len(batch.before):
            dtlu.stored.put_in_force(batch.before, is_from_the_table=False)
        bodies = []
        evaluations = 0
        for text in batch.demands:
            allowance.checkpoint()
            dwell = Trigger.model_validate_json(text)
            started = time.perf_counter()
            deadline = started + (dwell.deadline_ms or batch.deadline_ms) / 1e3
            own = Allowance(
                deadline if is_timed else math.inf, allowance.evaluations, parent=allowance
            )
            selection = dtlu.retrieve(dwell, own.deadline, is_moved(dwell, batch.forecast))
            if not selection.settled:
                selection = dtlu.optimise(selection, own, batch.seed)
            evaluations += selection.evaluations
            more: dict[str, Any] = {}
            seen = None
            if dwell.track and batch.forecast:
                time_s = batch.now_s if dwell.time_s is None else dwell.time_s
                dtlu.remember(selection)
                seed = [batch.seed, int(dwell.id or 0)]
                found = tracked_set(
                    *selection[:2], batch.forecast, time_s, selection.scale, seed, own
                )
                selection, more = dcc.nulled(selection, found)
                seen = observation(dwell, selection, time_s)
                dtlu.stored.put_in_force(selection.verdict.on, is_from_the_table=False)
            else:
                dtlu.adopt(selection)
            fields = dcc.word_fields(selection, dwell) | more
            ended = time.perf_counter()
            elapsed_ms = round((ended - started) * 1e3, 3) if is_timed else 0.0
            word = ControlWord(boot="", seq=0, elapsed_ms=elapsed_ms, **fields)
            bodies.append(
                Body(word.to_part_json(_GIVEN_AT_SENDING)[1:-1], int(word.mask, 16), seen)
            )
            if is_timed and ended - began > _BATCH_SECONDS:
                break
        return Solved(bodies, dtlu.stored.in_force, evaluations)


def is_moved(trigger: Trigger, forecast: Forecast | None) -> bool:
    """Whether tracking will move this trigger's set."""
    return bool(trigger.track and forecast and (forecast.belief.tracks or forecast.wants_variety))
