"""What the bridge knows of the programmer and of faults, and so which schedules it may trust.

It is the part of `Playback` that stops a schedule, asks for it again, or says that it cannot.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from dtp.antenna.geometry import Geometry
from dtp.bridge.sequencer import Loaded, ScheduleId, Sequencer
from dtp.programmer.messages import (
    HEARTBEAT_SECONDS,
    MAX_STANDING,
    SCHEDULES_IN_A_STATUS,
    ControlWord,
    Event,
    Faults,
    Playing,
    Sequence,
    Status,
)

_SILENCE_S = 3.5 * HEARTBEAT_SECONDS  # then the programmer is taken to have gone
_ANSWER_S = 3.0  # for the first part of a revision that was asked for
_STALLED_BEATS = 2  # a status may overtake the parts that it counts, but not twice
_MOST_GAPS = 3  # in a row: then asking again does not help
_BETWEEN_TIMES_S = 0.5


@dataclass
class _Uncertainty:
    """What is known of a schedule that the bridge lacks some of."""

    progress: tuple[int, int] = (-1, 0)
    """The schedule's revision and the words received, at the last heartbeat."""
    stalled_beats: int = 0
    gaps: int = 0
    is_wanted: bool = False
    asked_at: float = math.inf


class Supervision:
    def __init__(
        self, geometry: Geometry, sequencer: Sequencer, say: Callable[[str, BaseModel], None]
    ) -> None:
        self._geometry = geometry
        self._sequencer = sequencer
        self._say = say
        self._is_linked = False
        self._boot: str | None = None
        self._is_online = True
        """The programmer counts as online until its status says otherwise, as an access list may
        hide it.
        """
        self._has_a_status = False
        self._heard_at = math.inf
        self._cancelled: deque[ScheduleId] = deque(maxlen=MAX_STANDING)
        self._uncertainties: dict[ScheduleId, _Uncertainty] = {}
        self._tell_time_at = 0.0

        self.faults = Faults(failed=())
        self._retained_faults: Faults | None = None
        self._is_first_hand = False
        """Whether the list came live, and the programmer may not have heard it."""
        self._agreed_boot: str | None = None
        self._disagreements = 0

    @property
    def wake_at(self) -> float:
        asked_at = min((each.asked_at for each in self._uncertainties.values()), default=math.inf)
        return min(self._heard_at + _SILENCE_S, asked_at + _ANSWER_S)

    def is_live(self, boot: str | None) -> bool:
        return self._is_linked and self._is_online and self._boot in (boot, None)

    def outdates(self, word: ControlWord) -> bool:
        failed, stuck_on = self.faults.failed, self.faults.stuck_on
        if not (failed or stuck_on):
            return False
        on = word.on
        return bool(on[list(failed)].any() or not on[list(stuck_on)].all())

    # Faults

    def take_faults(self, faults: Faults, retained: bool, now: float) -> None:
        """Take a list of faults.

        Raises `InputError`, as the programmer does, for an element that does not exist.
        """
        check = self._geometry.check_elements
        faults = Faults(
            failed=check("failed", faults.failed), stuck_on=check("stuck_on", faults.stuck_on)
        )
        if set(faults.failed) & set(faults.stuck_on):
            return
        if not retained:
            self._is_first_hand, self._agreed_boot, self._disagreements = True, None, 0
            self.faults = faults
            self._tell_time_at = now
        elif faults != self._retained_faults:  # else a newer one may have come unretained
            self._retained_faults = self.faults = faults
            self._is_first_hand = False

    def _compare_faults(self, status: Status, now: float) -> None:
        """Reconcile the bridge's faults with those in the programmer's status.

        The programmer's list is the newer, unless it has missed one that the bridge heard.
        """
        theirs = Faults(failed=status.failed or (), stuck_on=status.stuck_on or ())
        if max((*theirs.failed, *theirs.stuck_on), default=0) >= self._geometry.size:
            return
        if theirs == self.faults or not self._is_first_hand or self._agreed_boot == status.boot:
            self.faults, self._agreed_boot, self._disagreements = theirs, status.boot, 0
            return
        self._disagreements += 1
        if self._disagreements >= _STALLED_BEATS:
            ours = self.faults
            if set(ours.failed) <= set(theirs.failed) and set(ours.stuck_on) <= set(
                theirs.stuck_on
            ):
                self._agreed_boot = status.boot
            else:
                self._tell(now, faults=ours)

    # The programmer

    def linked(self, is_connected: bool, now: float) -> None:
        self._is_linked = is_connected
        self._cancelled.clear()
        if not is_connected:
            self._heard_at = math.inf
            self._stop_all(now, "the bridge lost the broker")

    def heard_word(self, boot: str, retained: bool, now: float) -> None:
        """Note a word as a sign of life from its programmer.

        A new boot may pass on an old one's word, so words tell only where no status does.
        """
        if not (retained or self._has_a_status):
            self._meet(boot, now)
        elif boot == self._boot and not retained:
            self._hear_from_it(now)

    def _hear_from_it(self, now: float) -> None:
        self._is_online = True
        self._heard_at = now if self._has_a_status else math.inf

    def _meet(self, boot: str | None, now: float) -> None:
        self._hear_from_it(now)
        if boot != self._boot:
            self._boot = boot
            for schedule in self._sequencer.loaded.values():
                if schedule.boot != boot:
                    self._give_up(schedule, now, "its programmer has been replaced")

    def status(self, status: Status, retained: bool, now: float) -> None:
        if status.state == "offline":
            if self._boot in (status.boot, None) or status.boot is None:
                self._lose_it(now, "its programmer is offline")
            return
        self._has_a_status = True
        self._meet(status.boot, now)
        if not retained and status.failed is not None:
            self._compare_faults(status, now)
        if not retained and status.schedules is not None:
            self._compare_schedules(status.schedules, now)

    def _lose_it(self, now: float, why: str) -> None:
        self._is_online, self._heard_at = False, math.inf
        self._stop_all(now, why)

    # Schedules

    def asked(self, name: ScheduleId, is_cancelled: bool) -> None:
        """Note that the rig has sent a schedule, or cancelled one whose parts may yet come."""
        while name in self._cancelled:
            self._cancelled.remove(name)
        if is_cancelled:
            self._cancelled.append(name)
            if schedule := self._sequencer.loaded.get(name):
                self._end(schedule)

    def event(self, event: Event) -> None:
        schedule = self._sequencer.loaded.get(event.id)
        if schedule and event.revision is not None and schedule.revision <= event.revision:
            self._sequencer.stop(schedule)

    def schedule_for(self, part: Sequence, now: float) -> Loaded | None:
        """Return the schedule that a part belongs to; None if its words are not to be played."""
        sequencer = self._sequencer
        if part.id in self._cancelled or sequencer.is_a_repeat(part) or not self._is_linked:
            return None
        self._meet(part.words[0].boot, now)
        known = sequencer.loaded.get(part.id)
        schedule = sequencer.schedule_of(part, now)
        if not schedule.received:
            self._tell_time_at = (
                min(self._tell_time_at, now) if schedule is not known else self._tell_time_at
            )
            if uncertainty := self._uncertainties.get(part.id):
                uncertainty.is_wanted, uncertainty.asked_at = False, math.inf
        if schedule is not known and not schedule.is_playable:
            self._say_that_it_cannot(part.id)
        is_first_in_order = schedule.received or not part.first or part.revision > schedule.origin
        if schedule.next_place not in (None, part.first) or not is_first_in_order:
            self._ask_again(schedule, now, is_for_a_gap=True)
        elif schedule.received + len(part.words) >= part.total:
            self._uncertainties.pop(part.id, None)
        return schedule if schedule.is_current and schedule.stands else None

    def _compare_schedules(self, listed: list[dict], now: float) -> None:
        sequencer = self._sequencer
        theirs = {each.get("id"): each for each in listed if isinstance(each.get("id"), str | int)}
        if len(listed) < SCHEDULES_IN_A_STATUS:
            for schedule in sequencer.loaded.values():
                if schedule.stands and schedule.id not in theirs:
                    self._end(schedule)
            self._uncertainties = {
                name: each for name, each in self._uncertainties.items() if name in theirs
            }
        for name, fields in theirs.items():
            sent: tuple[Any, Any] = fields.get("revision"), fields.get("sent")
            own = sequencer.loaded.get(name)
            own = own if own and own.boot == self._boot and own.stands else None
            progress = (own.revision, own.received) if own else (-1, 0)
            if name in self._cancelled or not all(isinstance(each, int) for each in sent):
                continue
            if sent <= progress or not sent[1]:
                continue
            if own and sent[0] > own.revision:
                sequencer.stop(own)
            uncertainty = self._uncertainties.setdefault(name, _Uncertainty(progress))
            uncertainty.stalled_beats = (
                uncertainty.stalled_beats + 1 if progress == uncertainty.progress else 0
            )
            uncertainty.progress = progress
            if uncertainty.stalled_beats == _STALLED_BEATS:
                self._ask_again(own or self._unknown(name, fields), now, is_for_a_gap=True)

    def _unknown(self, name: ScheduleId, fields: dict) -> Loaded:
        """Return a schedule that stands, and of which the bridge has had no part."""
        schedule = Loaded(name, self._boot or "", -1, max(fields["sent"], 1))
        schedule.is_current = False
        schedule.is_playable = self._sequencer.has_clock
        self._sequencer.keep(schedule)
        if not schedule.is_playable:
            self._say_that_it_cannot(name)
        return schedule

    def _stop_all(self, now: float, why: str) -> None:
        for schedule in self._sequencer.stop_all():
            if self._sequencer.may_go_on(schedule, now):
                self._interrupt(schedule.id, f"{why}; it will be asked for again")
                self._ask_again(schedule, now)
        for uncertainty in self._uncertainties.values():
            uncertainty.is_wanted, uncertainty.asked_at = (
                uncertainty.is_wanted or uncertainty.asked_at < math.inf,
                math.inf,
            )

    def _ask_again(self, schedule: Loaded, now: float, is_for_a_gap: bool = False) -> None:
        if self._sequencer.may_go_on(schedule, now):
            uncertainty = self._uncertainties.setdefault(schedule.id, _Uncertainty())
            uncertainty.gaps += is_for_a_gap
            uncertainty.is_wanted = uncertainty.gaps <= _MOST_GAPS
            if uncertainty.gaps == _MOST_GAPS + 1:
                self._interrupt(
                    schedule.id, "its parts keep being lost, so it cannot be played whole"
                )

    def _give_up(self, schedule: Loaded, now: float, why: str) -> None:
        if self._sequencer.may_go_on(schedule, now):
            self._interrupt(schedule.id, f"{why}, so it cannot go on; send it again")
        self._end(schedule)

    def _end(self, schedule: Loaded) -> None:
        self._sequencer.end(schedule)
        self._uncertainties.pop(schedule.id, None)

    def _say_that_it_cannot(self, name: ScheduleId) -> None:
        why = "the bridge missed its start and has no clock, so it cannot tell which dwell is due"
        self._interrupt(name, f"{why}; send it again")

    def _interrupt(self, name: ScheduleId, why: str) -> None:
        self._say(
            "event", Event(code="interrupted", message=f"schedule {name!r} is stopped: {why}")
        )

    # To the programmer

    def wake(self, now: float) -> None:
        if now >= self._heard_at + _SILENCE_S:
            self._lose_it(now, "its programmer's heartbeat has stopped")
        if not self.is_live(self._boot):
            return
        again = []
        for name, uncertainty in self._uncertainties.items():
            if uncertainty.is_wanted:
                uncertainty.is_wanted, uncertainty.asked_at = False, now
                again.append(name)
            elif now >= uncertainty.asked_at + _ANSWER_S:
                uncertainty.asked_at = math.inf
                self._interrupt(name, "it cannot be got again, as the programmer does not answer")
        if again or (now >= self._tell_time_at and self._sequencer.due_at < math.inf):
            self._tell(now, again=tuple(again))

    def ask_to_mend(self, word: ControlWord, last: ControlWord | None, now: float) -> None:
        """Ask the programmer to solve a word's demand again.

        `last` is the latest word on `control`. A trigger since then makes the mend needless.
        """
        if self.is_live(self._boot) and not word.is_for_calibrating:
            seq = last.seq if last and last.boot == self._boot else 0
            self._tell(now, mend=word.demand(), after_seq=seq)

    def _tell(self, now: float, **fields: Any) -> None:
        time_s = now + self._sequencer.offset_s
        self._tell_time_at = now + _BETWEEN_TIMES_S
        self._say("playback", Playing(time_s=None if math.isnan(time_s) else time_s, **fields))
