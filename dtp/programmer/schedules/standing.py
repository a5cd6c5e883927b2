"""Standing schedules: which batches to solve next, and which parts may leave.

Each revision ends exactly once, in its last part or in an event. A part is made only when the link
has room for it, so none waits long enough to grow old, and no word waits behind many.
"""

import heapq
import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dtp.base.arrays import Bools
from dtp.base.errors import InputError
from dtp.model.table import Table
from dtp.programmer.control.actions import Action, Job, Publish, Stop
from dtp.programmer.messages import MAX_STANDING, SCHEDULES_IN_A_STATUS, Event
from dtp.programmer.messages.encoding import EncodedSequence, Stamp, encode
from dtp.programmer.procedures.tracking import Tracking
from dtp.programmer.schedules.plans import Message, Plan, id_in
from dtp.programmer.schedules.solver import (
    Batch,
    Body,
    DwellSolver,
    KnownHardware,
    ScheduleParsing,
    Solved,
)
from dtp.programmer.words.dcc import Dcc
from dtp.programmer.words.dtlu import Dtlu

MAX_STANDING_DWELLS = 1_000_000
MAX_PART_BYTES = 64_000
"""Half of the lowest limit that hosted brokers set. A part holds at least one word."""
PARTS_IN_FLIGHT = 2
"""One is on the wire while the next is acknowledged, so the link is never idle."""
_MOST_UNREAD = 1024
_MOST_UNREAD_BYTES = 256 << 20
_FIRST_BATCH = 8
_LARGEST_BATCH = 200
_MOST_AHEAD = 2000  # demands that are solved before the link can take them
# with more, the work is worth another process
_LONG_DEMANDS = 200
_LONG_BYTES = 50_000
_PART_GAP_S = 0.0002  # lets live triggers in between parts that are ready together
# A process has stalled after so long, and so much more for each byte that it reads.
_PATIENCE_S = 10.0
_PATIENCE_S_A_BYTE = 2e-6


@dataclass(eq=False)
class _Revision:
    plan: Plan
    number: int
    origin: int
    """The number of the revision in which the rig sent the plan."""
    start: int
    """The place of the dwell that is sent first. The two lists below begin there too."""
    demand_of: list[int]
    demands: list[str]
    before: Bools
    """The set that its next batch starts from."""
    unsolved: list[tuple[int, int]]
    """A heap of ranges of demands."""
    last_use: list[int]
    """For each demand, the last dwell that has it."""
    bodies: dict[int, Body] = field(default_factory=dict)
    batch_size: int = _FIRST_BATCH
    sent: int = 0
    demands_sent: int = 0
    bits: int = 0
    fate: Event | None = None
    """Why its parts are no longer wanted."""
    is_told: bool = False
    """Whether the rig has been sent that event."""

    @property
    def is_open(self) -> bool:
        return self.fate is None and self.sent < self.plan.total

    @property
    def has_a_word_ready(self) -> bool:
        return self.is_open and self.demand_of[self.sent] in self.bodies

    @property
    def wants_a_batch(self) -> bool:
        """Whether another batch should start.

        The first goes alone, so that its part leaves at once.
        """
        if not (self.is_open and self.unsolved):
            return False
        first = self.unsolved[0][0]
        return first < self.demands_sent + _MOST_AHEAD and bool(
            not first or self.sent or self.bodies
        )


class _Range(NamedTuple):
    """The demands of a revision that one batch solves."""

    revision: _Revision
    first: int
    end: int


class Schedules:
    """The schedules that stand, and the work of solving and sending them.

    `lanes` is how many long jobs the driver can run at once, besides one short one.

    A driver that `is_linked` says when each part has been delivered, or never will be.
    """

    def __init__(
        self,
        table: Table,
        dtlu: Dtlu,
        dcc: Dcc,
        tracking: Tracking,
        deadline_ms: float,
        lanes: int,
        is_linked: bool,
    ) -> None:
        self._solver = DwellSolver(table)
        self._dtlu = dtlu
        self._dcc = dcc
        self._tracking = tracking
        self._deadline_ms = deadline_ms
        self._lanes = lanes
        self._room_for_parts = PARTS_IN_FLIGHT if is_linked else math.inf
        self._standing: dict[str | int, _Revision] = {}
        self._standing_dwells = 0
        self._open = 0
        # Ordered sets, in which schedules take turns. A revision may have lost its claim since.
        self._ready: dict[_Revision, None] = {}
        self._new: dict[_Revision, None] = {}
        self._begun: dict[_Revision, None] = {}
        self._last_batch_was_a_first = False
        self._unread: deque[Message] = deque()
        self._unread_bytes = 0
        self._reading: tuple[Job, Message] | None = None
        self._batches: dict[Job, _Range] = {}
        self._actions: list[Action] = []
        self.wake_at = math.inf
        self.clock_offset_s = -math.inf
        """The player's clock less the driver's, once a player has told its time."""

    @property
    def standing(self) -> int:
        return len(self._standing)

    @property
    def idle(self) -> bool:
        return not (self._open or self._unread or self._reading or self._batches)

    def progress(self) -> list[dict[str, Any]]:
        """Return the progress of the newest schedules that stand."""
        return [
            {
                "id": each.plan.id,
                "revision": each.number,
                "total": each.plan.total,
                "sent": each.sent,
            }
            for each in islice(reversed(self._standing.values()), SCHEDULES_IN_A_STATUS)
        ]

    def owns(self, job: Job) -> bool:
        return job in self._batches or (self._reading is not None and job is self._reading[0])

    # What has happened

    def take_table(self, table: Table) -> None:
        """Use a new table for all later work. `send_again` must follow."""
        self._solver = DwellSolver(table)

    def receive(self, message: Message, now: float) -> list[Action]:
        if len(self._unread) >= _MOST_UNREAD or self._unread_bytes > _MOST_UNREAD_BYTES:
            why = "schedules are coming faster than they can be read; this one is dropped"
            return [Publish(Event(id=id_in(message), code="invalid", message=why))]
        self._unread.append(message)
        self._unread_bytes += len(message)
        return self.advance(now)

    def finished(self, job: Job, outcome: Plan | Solved | Exception, now: float) -> list[Action]:
        code = "invalid" if isinstance(outcome, InputError) else "error"
        if batch := self._batches.pop(job, None):
            if isinstance(outcome, Solved):
                self._keep(outcome, *batch)
            else:
                self._drop(batch.revision, code, str(outcome))
        elif self._reading:
            message = self._reading[1]
            self._reading = None
            if isinstance(outcome, Plan):
                self._take(outcome)
            else:
                self._actions.append(
                    Publish(Event(id=id_in(message), code=code, message=str(outcome)))
                )
        return self.advance(now)

    def send_again(self, now: float, asked: Collection[object] | None = None) -> list[Action]:
        """Send schedules again: all, as the hardware has changed, or those that a player has
        `asked` for."""
        why = "the hardware has changed" if asked is None else "its player asked for it again"
        for old in list(self._standing.values()):
            if asked is None or old.plan.id in asked:
                self._drop(old, "superseded", f"{why}, and the next revision follows")
                start = old.plan.due_at(now + self.clock_offset_s)
                self._begin(old.plan, old.number + 1, old.origin, start)
        return self.advance(now)

    def is_wanted(self, part: EncodedSequence) -> bool:
        return part.of.fate is None

    def left_the_link(
        self, part: EncodedSequence, now: float, why_not: str | None = None
    ) -> list[Action]:
        """Note that a part was delivered, or is not wanted, or failed for the reason `why_not`."""
        self._room_for_parts += 1
        return self.advance(now) if why_not is None else self.undelivered(part, why_not, now)

    def undelivered(self, part: EncodedSequence, why: str, now: float) -> list[Action]:
        """Note that a part will never reach the rig, so its revision is never whole."""
        self._end(part.of, "error", why)
        self._tell(part.of)
        return self.advance(now)

    def stop(self) -> list[Action]:
        why = "the programmer is stopping"
        for revision in [each for each in self._standing.values() if each.is_open]:
            self._end(revision, "shutdown", why)
        if self._reading:
            self._actions.append(Stop(self._reading[0]))
            self._unread.appendleft(self._reading[1])
        self._actions += [
            Publish(Event(id=id_in(each), code="shutdown", message=why)) for each in self._unread
        ]
        self._reading = None
        self._unread.clear()
        self._standing.clear()
        self._unread_bytes = self._standing_dwells = 0
        return self.advance(0.0)

    # Revisions

    def _take(self, plan: Plan) -> None:
        old = self._standing.get(plan.id)
        dwells = self._standing_dwells + plan.total - (old.plan.total if old else 0)
        refusal = None
        if not plan.total and old is None:
            refusal = "no schedule with this id is standing"
        elif (not old and len(self._standing) >= MAX_STANDING) or dwells > MAX_STANDING_DWELLS:
            refusal = (
                f"at most {MAX_STANDING:,} schedules may stand, with {MAX_STANDING_DWELLS:,} "
                "dwells in all; cancel one that has been played, or use its id again"
            )
        if refusal:
            self._actions.append(Publish(Event(id=plan.id, code="invalid", message=refusal)))
        elif old and not plan.total:
            self._drop(old, "cancelled", "the rig cancelled it")
        else:
            if old:
                self._drop(old, "superseded", "a newer schedule has its id")
            number = old.number + 1 if old else 0
            self._begin(plan, number, number)

    def _begin(self, plan: Plan, number: int, origin: int, start: int = 0) -> None:
        demand_of, demands = plan.demands_from(start)
        last_use = np.zeros(len(demands), int)
        last_use[demand_of] = np.arange(plan.total)
        revision = _Revision(
            plan,
            number,
            origin,
            start,
            demand_of,
            demands,
            before=self._dtlu.stored.in_force,
            unsolved=[(0, len(demands))],
            last_use=last_use.tolist(),
        )
        self._standing[plan.id] = revision
        self._standing_dwells += plan.total
        self._open += 1
        self._new[revision] = None

    def _drop(self, revision: _Revision, code: str, why: str) -> None:
        """End a revision, which then stands no longer."""
        self._end(revision, code, why)
        del self._standing[revision.plan.id]
        self._standing_dwells -= revision.plan.total

    def _end(self, revision: _Revision, code: str, why: str) -> None:
        """Stop work on a revision.

        If its last part has left, it gets its event only if that part is taken back.
        """
        was_open = revision.is_open
        if revision.fate is None:
            revision.fate = Event(
                id=revision.plan.id, code=code, message=why, revision=revision.number
            )
        if was_open:
            self._open -= 1
            revision.bodies.clear()
            for job in [job for job, batch in self._batches.items() if batch.revision is revision]:
                del self._batches[job]
                self._actions.append(Stop(job))
            self._tell(revision)

    def _tell(self, revision: _Revision) -> None:
        if revision.fate and not revision.is_told:
            revision.is_told = True
            self._actions.append(Publish(revision.fate))

    def _keep(self, solved: Solved, revision: _Revision, first: int, end: int) -> None:
        count = len(solved.bodies)
        revision.bodies |= dict(enumerate(solved.bodies, first))
        revision.before = solved.last_on
        revision.batch_size = min(4 * count, _LARGEST_BATCH) if first + count == end else count
        if first + count < end:
            heapq.heappush(revision.unsolved, (first + count, end))
        self._line_up(revision)

    def _line_up(self, revision: _Revision) -> None:
        if revision.has_a_word_ready:
            self._ready[revision] = None
        if revision.wants_a_batch:
            self._begun[revision] = None

    # What is next

    def advance(self, now: float) -> list[Action]:
        """Send one part, and start whatever jobs there is room for."""
        while self._ready and self._room_for_parts > 0:
            revision = next(iter(self._ready))
            del self._ready[revision]
            if revision.has_a_word_ready:
                self._send_part(revision)
                self._line_up(revision)
                break
        self.wake_at = now + _PART_GAP_S if self._ready and self._room_for_parts > 0 else math.inf
        # A first batch goes before the reading of more schedules, and that before later batches.
        # Those get a turn after each first batch, or a stream of schedules would starve them.
        if self._last_batch_was_a_first:
            self._start_batches(self._begun, now)
        self._start_batches(self._new, now)
        self._start_reading()
        self._start_batches(self._begun, now)
        actions = self._actions
        self._actions = []
        return actions

    def _has_room(self, is_long: bool) -> bool:
        jobs = [*self._batches, *(self._reading or ())[:1]]
        return sum((job.task is not None) == is_long for job in jobs) < (
            self._lanes if is_long else 1
        )

    def _job(self, task: ScheduleParsing | Batch, is_long: bool, patience_s: float) -> Job:
        job = Job(
            "schedule",
            partial(self._solver.run, task),
            math.inf,
            task if is_long else None,
            patience_s,
        )
        self._actions.append(job)
        return job

    def _start_reading(self) -> None:
        if self._reading or not self._unread:
            return
        message = self._unread[0]
        is_long = self._lanes > 0 and isinstance(message, bytes) and len(message) > _LONG_BYTES
        if is_long or self._has_room(False):
            self._unread_bytes -= len(self._unread.popleft())
            task = ScheduleParsing(message, KnownHardware.of(self._dtlu))
            self._reading = (
                self._job(task, is_long, _PATIENCE_S + _PATIENCE_S_A_BYTE * len(message)),
                message,
            )

    def _start_batches(self, waiting: dict[_Revision, None], now: float) -> None:
        while waiting:
            revision = next(iter(waiting))
            plan = revision.plan
            if revision.wants_a_batch:
                first, end = revision.unsolved[0]
                is_long = self._lanes > 0 and first > 0 and len(plan.demands) > _LONG_DEMANDS
                is_long = is_long and not plan.has_tracks
                if not self._has_room(is_long):
                    return
                last = min(first + revision.batch_size, end)
                heapq.heappop(revision.unsolved)
                if last < end:
                    heapq.heappush(revision.unsolved, (last, end))
                patience_s = _PATIENCE_S + 2e-3 * max(plan.longest_deadline_ms, self._deadline_ms)
                job = self._job(self._batch(revision, first, last, now), is_long, patience_s)
                self._batches[job] = _Range(revision, first, last)
                self._last_batch_was_a_first = not first
            del waiting[revision]
            if revision.wants_a_batch:
                self._begun[revision] = None

    def _batch(self, revision: _Revision, first: int, end: int, now: float) -> Batch:
        plan = revision.plan
        return Batch(
            revision.demands[first:end],
            KnownHardware.of(self._dtlu),
            revision.before,
            self._deadline_ms,
            self._tracking.forecast if plan.has_tracks else None,
            self._tracking.time_s(None, now),
            self._dcc.seq * plan.has_tracks,
        )

    def _send_part(self, revision: _Revision) -> None:
        plan = revision.plan
        first = (revision.start + revision.sent) % plan.total
        dcc = self._dcc
        bits = revision.bits if revision.sent else dcc.newest_bits
        words: list[str] = []
        size = 0
        while revision.has_a_word_ready and (place := first + len(words)) < plan.total:
            demand = revision.demand_of[revision.sent]
            body = revision.bodies[demand]
            toggles = (body.bits ^ bits).bit_count()
            dwell = plan.dwell_ids[place], plan.times_s[place]
            word = encode(
                Stamp(*dwell, dcc.boot, dcc.seq + 1, toggles, dcc.array), body.shared_fields
            )
            size += len(word) + 1
            if words and size > MAX_PART_BYTES - 1000:
                break
            words.append(word)
            dcc.seq += 1
            if body.seen:
                self._tracking.expect(dcc.seq, body.seen, is_scheduled=True)
            if revision.last_use[demand] == revision.sent:
                del revision.bodies[demand]
            bits = body.bits
            revision.demands_sent = max(revision.demands_sent, demand + 1)
            revision.sent += 1
        revision.bits = dcc.newest_bits = bits
        self._open -= not revision.is_open
        self._room_for_parts -= 1
        self._actions.append(
            Publish(
                EncodedSequence(
                    plan.id, revision.number, first, plan.total, revision.origin, words, revision
                )
            )
        )
