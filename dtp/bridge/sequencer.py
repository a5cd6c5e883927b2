"""The beam memory: schedules' words, and which of them is due. `Playback` drives it.

A revision *mends* a schedule if the rig did not send it anew. Its dwells take up where the last
revision's left off, and none is played twice. Times are the bridge's own, but for those that a word
states, which are the rig's.
"""

import heapq
import itertools
import math
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from dtp.programmer.messages import MAX_STANDING, ControlWord, Sequence

FIRST_NOTICE_S = 0.04
"""With no clock of the rig's, a first schedule begins so long after it comes."""
_LAST_DWELL_S = 0.1  # at least: a last dwell that comes later than this has been missed

ScheduleId = str | int | None


@dataclass(eq=False)
class Loaded:
    """A schedule as the rig sent it, through all the revisions that mend it."""

    id: ScheduleId
    boot: str
    origin: int
    total: int
    revision: int = -1
    first_seq: int = -1
    seq: int = -1
    """The lowest and the highest of this revision's words."""
    received: int = 0
    """Words of this revision."""
    next_place: int | None = None
    times_s: dict[int, float | None] = field(default_factory=dict)
    """The start of every dwell that any revision has brought, on the rig's clock."""
    words: dict[int, ControlWord] = field(default_factory=dict)
    """The words that wait to be played."""
    is_current: bool = True
    """False from when this revision is, or may be, outdated until the next one comes."""
    stands: bool = True
    is_playable: bool = True
    """False if the bridge cannot tell how far it has got."""

    def ends_s(self, place: int) -> float:
        """Return the time at which a dwell ends, on the rig's clock.

        Until the next one's time is known, it is taken to be as long as the one before.
        """
        time_s = self.times_s[place]
        assert time_s is not None
        before_s, next_s = self.times_s.get(place - 1), self.times_s.get(place + 1)
        if next_s is not None and next_s > time_s:
            return next_s
        length_s = time_s - before_s if before_s is not None else 0.0
        is_open = length_s <= 0 or place == self.total - 1
        return time_s + (max(length_s, _LAST_DWELL_S) if is_open else length_s)


class TimedWord(NamedTuple):
    schedule: Loaded
    place: int
    word: ControlWord
    begins: float
    """The dwell's start on the bridge's clock."""
    is_a_mend: bool = False
    """Whether its time had come before its revision did."""

    def is_same_as(self, other: "TimedWord | None") -> bool:
        return other is not None and (other.schedule, other.place) == (self.schedule, self.place)


class Sequencer:
    def __init__(self) -> None:
        self.loaded: OrderedDict[ScheduleId, Loaded] = OrderedDict()
        self._queue: list[tuple[float, int, Loaded, int, ControlWord]] = []
        """A heap, by the rig's time. It may hold words that have been dropped."""
        self._dropped = 0
        self._order = itertools.count()
        self.offset_s = math.nan
        """The rig's clock less the bridge's."""
        self.has_clock = False
        self._first_time_s = math.inf
        self.late = 0
        self.skipped = 0

    def set_clock(self, offset_s: float) -> None:
        self.has_clock = True
        self.offset_s = offset_s

    @property
    def due_at(self) -> float:
        return self._queue[0][0] - self.offset_s if self._queue else math.inf

    def is_a_repeat(self, part: Sequence) -> bool:
        """Return whether this part has come before, as QoS 1 allows."""
        old, word = self.loaded.get(part.id), part.words[0]
        is_behind = old and part.revision <= old.revision and word.seq <= old.seq
        return bool(old and is_behind and old.boot == word.boot and part.first in old.times_s)

    def schedule_of(self, part: Sequence, now: float) -> Loaded:
        """Return the schedule that a part belongs to. Words that the part outdates are dropped."""
        old = self.loaded.get(part.id)
        boot = part.words[0].boot
        origin = self._origin(part, old)
        is_known = old is not None and (old.boot, old.origin, old.total) == (
            boot,
            origin,
            part.total,
        )
        if old and is_known and part.revision <= old.revision:  # a cancelled id starts at 0 again
            is_known = part.revision == old.revision and (part.first > 0 or old.next_place == 0)
        if old and is_known:
            schedule = old
        else:
            schedule = Loaded(part.id, boot, origin, part.total)
            is_from_its_start = part.revision == origin and not part.first
            schedule.is_playable = self.has_clock or is_from_its_start
            if is_from_its_start and not self.has_clock:
                self._start_own_clock(part.words[0].time_s, now)
            if old:
                self.end(old)
            self.keep(schedule)
        if part.revision != schedule.revision:
            self.stop(schedule)
            schedule.revision, schedule.received, schedule.next_place = part.revision, 0, None
            schedule.is_current, schedule.first_seq = True, part.words[0].seq
        return schedule

    @staticmethod
    def _origin(part: Sequence, old: Loaded | None) -> int:
        """Return the revision at which a part's schedule began.

        If an older programmer does not give it, dwells at the same times count as a mend.
        """
        if part.origin is not None:
            return part.origin
        if old is None:
            return 0
        places = enumerate(part.words, part.first)
        is_alike = all(old.times_s.get(k, word.time_s) == word.time_s for k, word in places)
        is_same = part.revision == old.revision or (is_alike and part.revision > old.revision)
        return old.origin if is_same else part.revision

    def _start_own_clock(self, time_s: float | None, now: float) -> None:
        """Set the bridge's own clock at the start of a run.

        A schedule that begins no later than the last one did, while none waits, is a new run.
        """
        if time_s is None:
            return
        is_idle = len(self._queue) == self._dropped
        if math.isnan(self.offset_s) or (is_idle and time_s <= self._first_time_s):
            self.offset_s = time_s - FIRST_NOTICE_S - now
            for each in self.loaded.values():
                each.is_playable = False
        self._first_time_s = time_s

    def keep(self, schedule: Loaded) -> None:
        self.loaded[schedule.id] = schedule
        self.loaded.move_to_end(schedule.id)
        if len(self.loaded) > 2 * MAX_STANDING:
            oldest = min(self.loaded.values(), key=lambda each: each.stands)
            self.end(self.loaded.pop(oldest.id))

    def load(self, schedule: Loaded, part: Sequence, now: float) -> list[TimedWord]:
        """Queue a part's dwells. Returns those whose time has come already, passed or not."""
        is_a_mend = part.revision > schedule.origin
        schedule.seq = max(schedule.seq, part.words[-1].seq)
        schedule.received += len(part.words)
        schedule.next_place = (part.first + len(part.words)) % max(part.total, 1)
        begun = []
        for place, word in enumerate(part.words, part.first):
            is_known = place in schedule.times_s
            schedule.times_s[place] = word.time_s
            if word.time_s is None:  # it is due as it first comes
                is_played = is_known or (is_a_mend and len(schedule.times_s) <= schedule.received)
                begun.append(
                    TimedWord(schedule, place, word, -math.inf if is_played else now, is_a_mend)
                )
            elif not schedule.is_playable or math.isnan(self.offset_s):
                begun.append(TimedWord(schedule, place, word, -math.inf, True))
            elif word.time_s <= now + self.offset_s:
                begun.append(
                    TimedWord(schedule, place, word, word.time_s - self.offset_s, is_a_mend)
                )
                self.late += not is_a_mend
            else:
                schedule.words[place] = word
                heapq.heappush(self._queue, (word.time_s, next(self._order), schedule, place, word))
        return begun

    def has_passed(self, dwell: TimedWord, now: float, has_waited: bool) -> bool:
        """Return whether a dwell's time is over.

        A last dwell that `has_waited` for its time, or for the hardware, holds until another.
        """
        if dwell.word.time_s is None or (has_waited and dwell.place == dwell.schedule.total - 1):
            return False
        return now + self.offset_s >= dwell.schedule.ends_s(dwell.place)

    def take_due(self, now: float) -> TimedWord | None:
        """Take the latest dwell whose time has come. Any before it are skipped."""
        due = None
        while self._queue and self._queue[0][0] - self.offset_s <= now:
            time_s, _, schedule, place, word = heapq.heappop(self._queue)
            if schedule.words.get(place) is word:
                del schedule.words[place]
                self.skipped += due is not None
                due = TimedWord(schedule, place, word, time_s - self.offset_s)
            else:
                self._dropped -= 1
        return due

    def may_go_on(self, schedule: Loaded, now: float) -> bool:
        """Return whether a schedule could still have a dwell to play."""
        if not (schedule.stands and schedule.is_playable):
            return False
        if len(schedule.times_s) < schedule.total:
            return True
        last_s = schedule.times_s.get(schedule.total - 1)
        return last_s is not None and last_s > now + self.offset_s

    def stop(self, schedule: Loaded) -> None:
        """Drop a schedule's words, until another revision comes."""
        schedule.is_current = False
        self._dropped += len(schedule.words)
        schedule.words.clear()
        if 2 * self._dropped > len(self._queue):
            self._queue = [each for each in self._queue if each[2].words.get(each[3]) is each[4]]
            heapq.heapify(self._queue)
            self._dropped = 0

    def stop_all(self) -> Iterable[Loaded]:
        playing = [each for each in self.loaded.values() if each.stands and each.is_current]
        for schedule in playing:
            self.stop(schedule)
        return playing

    def end(self, schedule: Loaded) -> None:
        self.stop(schedule)
        schedule.stands = False
