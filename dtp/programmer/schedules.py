"""Standing schedules: which batches to solve next, and which parts may leave.

Each revision ends exactly once, in its last part or in an event.
"""

import heapq
import json
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtp.base.arrays import Bools
from dtp.base.errors import InputError
from dtp.model.table import Table
from dtp.programmer.actions import Action, Job, Part, Publish, Stop
from dtp.programmer.dcc import Dcc
from dtp.programmer.dtlu import Dtlu
from dtp.programmer.dwells import Batch, Body, DwellSolver, KnownHardware, Plan, Reading, Solved
from dtp.programmer.messages import Event
from dtp.programmer.tracking import Tracking

MAX_STANDING = 1024
MAX_STANDING_DWELLS = 1_000_000
MAX_PART_BYTES = 64_000
"""Half of the lowest limit that hosted brokers set. A part holds at least one word."""

_MOST_UNREAD = 1024
_MOST_UNREAD_BYTES = 256 << 20
_FIRST_BATCH = 8
_LARGEST_BATCH = 200
# with more, the work is worth another process
_LONG_DEMANDS = 200
_LONG_BYTES = 50_000
_PART_GAP_S = 0.001  # lets live triggers in between parts that are ready together


@dataclass(eq=False)
class _Revision:
    plan: Plan
    number: int
    before: Bools
    """The set that its next batch starts from."""
    unsolved: list[tuple[int, int]]
    """A heap of ranges of demands."""
    last_use: list[int]
    """For each demand, the last dwell that has it."""
    bodies: dict[int, Body] = field(default_factory=dict)
    batch_size: int = _FIRST_BATCH
    sent: int = 0
    bits: int = 0
    has_ended: bool = False

    @property
    def has_a_word_ready(self) -> bool:
        return not self.has_ended and self.plan.demand_of[self.sent] in self.bodies


class Schedules:
    """`lanes` is how many long jobs the driver can run at once, besides one short one."""

    def __init__(
        self,
        table: Table,
        dtlu: Dtlu,
        dcc: Dcc,
        tracking: Callable[[], Tracking],
        deadline_ms: float,
        lanes: int,
    ) -> None:
        self._table = table
        self._dtlu = dtlu
        self._dcc = dcc
        self._tracking = tracking
        self._deadline_ms = deadline_ms
        self._lanes = lanes
        self._standing: dict[str | int, _Revision] = {}
        self._unfinished: deque[_Revision] = deque()
        self._unread: deque[bytes | dict[str, Any]] = deque()
        self._jobs: dict[Job, tuple[_Revision, int, int] | None] = {}
        """Each batch's revision and range; None for reading a schedule."""
        self._actions: list[Action] = []
        self.wake_at = math.inf

    @cached_property
    def _solver(self) -> DwellSolver:
        return DwellSolver(self._table)

    @property
    def standing(self) -> int:
        return len(self._standing)

    @property
    def idle(self) -> bool:
        return not (self._unfinished or self._unread or self._jobs)

    def owns(self, job: Job) -> bool:
        return job in self._jobs

    def receive(self, message: bytes | dict[str, Any], now: float) -> list[Action]:
        unread_bytes = sum(map(len, self._unread))
        if len(self._unread) >= _MOST_UNREAD or unread_bytes > _MOST_UNREAD_BYTES:
            why = "schedules are coming faster than they can be read; this one is dropped"
            return [Publish(Event(code="invalid", message=why))]
        self._unread.append(message)
        return self.advance(now)

    def finished(
        self, job: Job, outcome: Plan | Event | Solved | Exception, now: float
    ) -> list[Action]:
        batch = self._jobs.pop(job)
        if isinstance(outcome, Exception):
            code = "invalid" if isinstance(outcome, InputError) else "error"
            if batch:
                self._end(batch[0], code, str(outcome))
                self._standing.pop(batch[0].plan.id, None)
            else:
                self._actions.append(Publish(Event(code=code, message=str(outcome))))
        elif isinstance(outcome, Event):
            self._actions.append(Publish(outcome))
        elif isinstance(outcome, Plan):
            self._take(outcome)
        elif batch:
            self._keep(outcome, *batch)
        return self.advance(now)

    def send_again(self, now: float) -> list[Action]:
        """The hardware has changed."""
        for old in list(self._standing.values()):
            self._end(old, "superseded", "the hardware has changed, and the next revision follows")
            self._begin(old.plan, old.number + 1)
        return self.advance(now)

    def undelivered(self, schedule_id: str | int, number: int, why: str) -> list[Action]:
        """A part will never reach the rig, so its revision is never whole."""
        revision = self._standing.get(schedule_id)
        if revision and revision.number == number and not revision.has_ended:
            self._end(revision, "error", why)
        else:
            event = Event(id=schedule_id, code="error", message=why, revision=number)
            self._actions.append(Publish(event))
        actions = self._actions
        self._actions = []
        return actions

    def stop(self) -> list[Action]:
        for revision in list(self._unfinished):
            self._end(revision, "shutdown", "the programmer is stopping")
        self._actions += map(Stop, self._jobs)
        for pending in (self._jobs, self._unread, self._standing):
            pending.clear()
        return self.advance(0.0)

    def _take(self, plan: Plan) -> None:
        old = self._standing.get(plan.id)
        others = sum(len(each.plan.heads) for each in self._standing.values() if each is not old)
        refusal = None
        if not plan.heads and old is None:
            refusal = "no schedule with this id is standing"
        elif (not old and len(self._standing) >= MAX_STANDING) or others + len(
            plan.heads
        ) > MAX_STANDING_DWELLS:
            refusal = (
                f"at most {MAX_STANDING:,} schedules may stand, with {MAX_STANDING_DWELLS:,} "
                "dwells in all; cancel one that has been played, or use its id again"
            )
        if refusal:
            self._actions.append(Publish(Event(id=plan.id, code="invalid", message=refusal)))
        elif old and not plan.heads:
            self._end(old, "cancelled", "the rig cancelled it")
            del self._standing[plan.id]
        else:
            if old:
                self._end(old, "superseded", "a newer schedule has its id")
            self._begin(plan, old.number + 1 if old else 0)

    def _begin(self, plan: Plan, number: int) -> None:
        last_use = np.zeros(len(plan.demands), int)
        last_use[plan.demand_of] = np.arange(len(plan.demand_of))
        before = self._dtlu.stored.in_force
        revision = _Revision(plan, number, before, [(0, len(plan.demands))], last_use.tolist())
        self._standing[plan.id] = revision
        self._unfinished.append(revision)

    def _end(self, revision: _Revision, code: str, why: str) -> None:
        if revision.has_ended:
            return
        revision.has_ended = True
        revision.bodies.clear()
        self._unfinished.remove(revision)
        for job, batch in list(self._jobs.items()):
            if batch and batch[0] is revision:
                del self._jobs[job]
                self._actions.append(Stop(job))
        event = Event(id=revision.plan.id, code=code, message=why, revision=revision.number)
        self._actions.append(Publish(event))

    def _keep(self, solved: Solved, revision: _Revision, first: int, end: int) -> None:
        count = len(solved.bodies)
        revision.bodies |= dict(enumerate(solved.bodies, first))
        revision.before = solved.last_on
        revision.batch_size = min(4 * count, _LARGEST_BATCH) if first + count == end else count
        if first + count < end:
            heapq.heappush(revision.unsolved, (first + count, end))

    def advance(self, now: float) -> list[Action]:
        """Send one part, and start whatever jobs there is room for."""
        if ready := next((each for each in self._unfinished if each.has_a_word_ready), None):
            self._unfinished.remove(ready)
            self._send_part(ready)
            if not ready.has_ended:  # schedules take turns
                self._unfinished.append(ready)
        more_are_ready = any(each.has_a_word_ready for each in self._unfinished)
        self.wake_at = now + _PART_GAP_S if more_are_ready else math.inf
        # A first part goes before the reading of more schedules, and that before later parts.
        for revision in [each for each in self._unfinished if not each.sent]:
            self._start_batches(revision, now)
        if self._unread and None not in self._jobs.values():
            message = self._unread[0]
            is_long = self._lanes > 0 and isinstance(message, bytes) and len(message) > _LONG_BYTES
            if is_long or self._has_room(False):
                self._start(
                    Reading(self._unread.popleft(), KnownHardware.of(self._dtlu)), is_long, None
                )
        for revision in self._unfinished:
            self._start_batches(revision, now)
        actions = self._actions
        self._actions = []
        return actions

    def _has_room(self, is_long: bool) -> bool:
        running = sum((job.task is not None) == is_long for job in self._jobs)
        return running < (self._lanes if is_long else 1)

    def _start(
        self, task: Reading | Batch, is_long: bool, batch: tuple[_Revision, int, int] | None
    ) -> None:
        job = Job("schedule", partial(self._solver.run, task), math.inf, task if is_long else None)
        self._jobs[job] = batch
        self._actions.append(job)

    def _start_batches(self, revision: _Revision, now: float) -> None:
        """The first batch stays in this process, so its part leaves at once. The rest follow it."""
        plan = revision.plan
        while revision.unsolved:
            first, end = revision.unsolved[0]
            is_long = self._lanes > 0 and first > 0 and len(plan.demands) > _LONG_DEMANDS
            is_long = is_long and not plan.has_tracks
            if not self._has_room(is_long) or (first and not (revision.sent or revision.bodies)):
                return
            last = min(first + revision.batch_size, end)
            heapq.heappop(revision.unsolved)
            if last < end:
                heapq.heappush(revision.unsolved, (last, end))
            tracking = self._tracking() if plan.has_tracks else None
            batch = Batch(
                plan.demands[first:last],
                KnownHardware.of(self._dtlu),
                revision.before,
                self._deadline_ms,
                tracking.forecast if tracking else None,
                tracking.time_s(None, now) if tracking else 0.0,
                self._dcc.seq * plan.has_tracks,
            )
            self._start(batch, is_long, (revision, first, last))

    def _send_part(self, revision: _Revision) -> None:
        plan = revision.plan
        first = revision.sent
        dcc = self._dcc
        words: list[str] = []
        size = 0
        while revision.has_a_word_ready:
            demand = plan.demand_of[revision.sent]
            body = revision.bodies[demand]
            toggles = (body.bits ^ revision.bits).bit_count()
            sending = f'"boot":"{dcc.boot}","seq":{dcc.seq + 1},"toggles":{toggles}'
            word = f"{{{plan.heads[revision.sent]},{sending},{body.members}}}"
            size += len(word) + 1
            if words and size > MAX_PART_BYTES - 1000:
                break
            words.append(word)
            dcc.seq += 1
            if body.seen:
                self._tracking().expect(dcc.seq, body.seen, is_scheduled=True)
            if revision.last_use[demand] == revision.sent:
                del revision.bodies[demand]
            revision.bits = body.bits
            revision.sent += 1
            revision.has_ended = revision.sent == len(plan.heads)
        head = {
            "id": plan.id,
            "revision": revision.number,
            "first": first,
            "total": len(plan.heads),
        }
        text = f'{json.dumps(head, separators=(",", ":"))[:-1]},"words":[{",".join(words)}]}}'
        self._actions.append(Publish(Part(text)))
