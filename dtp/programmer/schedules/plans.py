"""Reading a schedule: a dwell at a time, so that too many are refused before they are built."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.directions import Scan
from dtp.base.errors import InputError
from dtp.base.validation import checked, shorten
from dtp.base.work_budget import WorkBudget
from dtp.programmer.messages import (
    MAX_DWELLS,
    MAX_SCHEDULE_BYTES,
    MAX_TRIGGER_BYTES,
    Schedule,
    Trigger,
    decode,
    parse_trigger,
    valid_id,
)

Message = bytes | dict[str, Any]

_DWELLS_BEGIN = re.compile(rb'"dwells"\s*:\s*\[')
_BETWEEN = re.compile(r"\s*(,?)\s*")
_AROUND_THE_DWELLS = 2048  # bytes: what else a schedule holds is short
_DWELLS_A_CHECKPOINT = 64
_ANY_DWELL = Trigger(scan=Scan())
_SKIMMER = json.JSONDecoder()


class Plan(NamedTuple):
    """A schedule, with equal demands taken together. With no dwells, it cancels."""

    id: str | int
    dwell_ids: list[str | int | None]
    times_s: list[float | None]
    demand_of: list[int]
    demands: list[str]
    """The distinct demands as JSON, in the order in which they first come."""
    has_tracks: bool = False
    longest_deadline_ms: float = 0.0

    @property
    def total(self) -> int:
        return len(self.demand_of)

    def due_at(self, time_s: float) -> int:
        """Return the place of the last dwell that has begun by then; 0 if none has."""
        begun = np.flatnonzero(np.array(self.times_s, float) <= time_s)
        return int(begun[-1]) if len(begun) else 0

    def demands_from(self, place: int) -> tuple[list[int], list[str]]:
        """Return `demand_of` and `demands` for dwells that are taken from this place on, wrapping
        round."""
        if not place:
            return self.demand_of, self.demands
        demand_of = np.roll(self.demand_of, -place)
        order = np.argsort(np.unique(demand_of, return_index=True)[1])
        return np.argsort(order)[demand_of].tolist(), [self.demands[k] for k in order.tolist()]


def id_in(message: Message) -> str | int | None:
    """Return a schedule's id, without reading its dwells.

    It may stand before them or after them.
    """
    if isinstance(message, dict):
        return valid_id(message.get("id"))
    candidates = [message[: 2 * _AROUND_THE_DWELLS]]
    if begin := _DWELLS_BEGIN.search(message, 0, _AROUND_THE_DWELLS):
        tail = message[max(begin.end(), len(message) - _AROUND_THE_DWELLS) :]
        ends = [found.start() for found in re.finditer(rb"\]", tail)]
        candidates = [
            message[: begin.end()] + rest
            for rest in (b"]}", *(tail[end:] for end in reversed(ends[-130:])))
        ]
    for candidate in candidates:
        with suppress(InputError):
            if (found := valid_id(decode(candidate).get("id"))) is not None:
                return found
    return None


def _too_many() -> InputError:
    return InputError(f"dwells: there are more than the limit of {MAX_DWELLS:,}")


def _split(payload: bytes, budget: WorkBudget) -> tuple[dict[str, Any], list[Any] | None]:
    """Return the other fields, and each dwell's JSON."""
    if len(payload) > MAX_SCHEDULE_BYTES:
        raise InputError(
            f"the payload has {len(payload):,} bytes; the limit is {MAX_SCHEDULE_BYTES:,}"
        )
    if not (begin := _DWELLS_BEGIN.search(payload)):
        fields = decode(payload, MAX_TRIGGER_BYTES)
        return fields, fields.get("dwells")
    try:
        text = payload[begin.end() :].decode()
    except UnicodeDecodeError as error:
        raise InputError(f"the payload is not valid JSON: {error}") from None
    dwells: list[Any] = []
    between = _BETWEEN.match(text)
    while (
        between
        and bool(between[1]) == bool(dwells)
        and (dwells or not text.startswith("]", between.end()))
    ):
        if len(dwells) == MAX_DWELLS:
            raise _too_many()
        start = between.end()
        try:
            length = _SKIMMER.raw_decode(text[start : start + MAX_TRIGGER_BYTES])[1]
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"dwells[{len(dwells)}]: is not valid JSON of up to {MAX_TRIGGER_BYTES:,} "
                f"bytes: {error}"
            ) from None
        dwells.append(text[start : start + length].encode())
        between = _BETWEEN.match(text, start + length)
        if not len(dwells) % (16 * _DWELLS_A_CHECKPOINT):
            budget.checkpoint()
    assert between
    rest = payload[: begin.end()] + text[between.start() :].lstrip().encode()
    return decode(rest, MAX_TRIGGER_BYTES), dwells


def _triggers(
    dwells: list[Any], check: Callable[[Trigger], None], budget: WorkBudget
) -> Iterator[Trigger]:
    for place, given in enumerate(dwells):
        if not place % _DWELLS_A_CHECKPOINT:
            budget.checkpoint()
        try:
            if isinstance(given, bytes) and not given.startswith(b"{"):
                given = json.loads(given)
            if not isinstance(given, bytes | dict):
                raise InputError(f"should be an object with named fields, not {shorten(given)}")
            dwell = parse_trigger(given) if isinstance(given, bytes) else checked(Trigger, given)
            if dwell.adapt or dwell.calibrate:
                raise InputError("a dwell cannot adapt or calibrate, as those wait for readings")
            check(dwell)
        except InputError as error:
            raise InputError(f"dwells[{place}]: {error}") from None
        yield dwell


def read_plan(message: Message, check: Callable[[Trigger], None], budget: WorkBudget) -> Plan:
    """Read a schedule. `check` raises `InputError` for a dwell that the array cannot take."""
    fields, dwells = (
        _split(message, budget) if isinstance(message, bytes) else (message, message.get("dwells"))
    )
    is_listed = isinstance(dwells, list) and bool(dwells)
    if is_listed and len(dwells or ()) > MAX_DWELLS:
        raise _too_many()
    schedule = checked(Schedule, fields | ({"dwells": [_ANY_DWELL]} if is_listed else {}))
    assert schedule.id is not None
    dwell_ids = []
    times_s = []
    demand_of = []
    has_tracks = False
    longest_ms = 0.0
    numbers: dict[str, int] = {}
    for place, dwell in enumerate(_triggers(dwells or [], check, budget)):
        dwell_ids.append(dwell.id)
        times_s.append(dwell.time_s)
        if dwell.track:  # each has a reading of its own, and so is a demand of its own
            has_tracks = True
            demand = dwell.model_copy(update={"id": place}).model_dump_json(exclude_none=True)
        else:
            demand = dwell.model_dump_json(exclude_none=True, exclude={"id", "time_s"})
        demand_of.append(numbers.setdefault(demand, len(numbers)))
        longest_ms = max(longest_ms, dwell.deadline_ms or 0)
    return Plan(schedule.id, dwell_ids, times_s, demand_of, list(numbers), has_tracks, longest_ms)
