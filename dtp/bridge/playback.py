"""What the hardware holds, as one state machine with no sockets, threads or clock.

A driver tells it what it has heard and when, and carries out the actions that each call returns.
`wake_at` says when to call `wake`. On any link, and across outages and restarts:

1. A word is applied only while it is wanted: it is for this array, and a dwell's schedule stands,
   under the live programmer and at its latest revision, and its time has not passed.
2. No word is applied that a known fault has outdated. A schedule whose revision may have been
   missed is stopped and asked for again.
3. Mending never turns the beam.
4. What is reported is what is in force, and every failure of a driver gives an event.

Everything that could be applied passes through `_hand_over`, which alone tests 1 and 2.
"""

import math
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple

from pydantic import BaseModel

from dtp.base.errors import InputError
from dtp.base.validation import checked
from dtp.bridge.checks import Gate
from dtp.bridge.sequencer import Sequencer, TimedWord
from dtp.bridge.supervision import Supervision
from dtp.model.spec import Spec
from dtp.programmer.messages import (
    MAX_TRIGGER_BYTES,
    BridgeStatus,
    ControlWord,
    Event,
    Faults,
    Reading,
    Schedule,
    Sequence,
    Status,
    decode,
    parse,
)
from dtp.programmer.schedules.plans import id_in
from dtp.programmer.words.dcc import blank_after

HOLD_S = 0.25
"""A word waits so long at most for the reading of the word before, unless it is scheduled."""
_PATIENCE_S = 10.0  # for a driver that has no timeout of its own
_RETRY_S = 2.0
_BETWEEN_REPORTS_S = 0.02  # while words come at a radar's pace
_BEFORE_ASKING_TO_MEND_S = 0.1  # the next schedule's dwell usually comes sooner
_BETWEEN_ASKINGS_S = 1.0


class Apply(NamedTuple):
    """The action of applying a word. Its end is reported to `applied`."""

    word: ControlWord


class Read(NamedTuple):
    """The action of taking a reading, whose result goes to `read`.

    If `word` is None, the one under way is no longer wanted.
    """

    word: ControlWord | None


class Announce(NamedTuple):
    """The word in force, with the fields of its report."""

    word: ControlWord
    fields: dict[str, Any]


class Say(NamedTuple):
    topic: str
    message: BaseModel


Action = Apply | Read | Announce | Say


class DriverStage(Enum):
    IDLE = auto()
    APPLYING = auto()
    SETTLING = auto()
    LISTENING = auto()
    FAILED = auto()
    """The word is tried again after a pause, unless a newer one comes."""


class Wanted(NamedTuple):
    word: ControlWord
    since: float
    """The time at which the rig first asked for this word."""
    dwell: TimedWord | None = None
    is_on_control: bool = True
    has_failed: bool = False


class Playback:
    def __init__(self, spec: Spec, has_receiver: bool, settle_s: float = 0.0) -> None:
        self._spec = spec
        self._has_receiver = has_receiver
        self._settle_s = settle_s
        self.gate = Gate(spec.antenna.feed, spec.origin.frequency_hz, spec.antenna.fingerprint)
        self.sequencer = Sequencer()
        self._actions: list[Action] = []
        self._supervision = Supervision(spec.antenna.geometry, self.sequencer, self._say)

        self.stage = DriverStage.IDLE
        self._stage_ends = math.inf
        self._next: Wanted | None = None
        self._next_came = 0.0
        self._applying: Wanted | None = None
        self.held: Wanted | None = None
        """What the hardware holds."""
        self._before_probes: ControlWord | None = None
        self._mend_at = math.inf
        self._is_unreported = False
        self._report_at = 0.0
        self.played = 0
        self.problems: dict[str, str] = {}

    @property
    def wake_at(self) -> float:
        report_at = self._report_at if self._is_unreported else math.inf
        own = min(self._stage_ends, self._mend_at, report_at)
        return min(own, self.sequencer.due_at, self._supervision.wake_at)

    @property
    def known_faults(self) -> Faults:
        return self._supervision.faults

    @property
    def _aim(self) -> Wanted | None:
        """The word that the hardware holds, or is about to."""
        return self._next or self._applying or self.held

    @property
    def holds_a_probe(self) -> bool:
        """Whether a calibration's probe is in force, or is being applied."""
        return any(each and each.word.is_for_calibrating for each in (self._applying, self.held))

    # From the broker

    def hear(self, topic: str, payload: bytes, retained: bool, now: float) -> list[Action]:
        """Take a message from the broker.

        `topic` is the last part of its name. An empty payload only clears a retained copy.
        """
        if not payload:
            return []
        if topic in ("control", "sequence"):
            try:
                if topic == "control":
                    return self.word(parse(ControlWord, payload), now, retained)
                return self.part(checked(Sequence, decode(payload, most_brackets=math.inf)), now)
            except InputError as error:
                self._reject("a word" if topic == "control" else "a part of a sequence", error)
        with suppress(InputError):  # the programmer tells the rig of those
            if topic == "fault":
                return self.faults(parse(Faults, payload), now, retained)
            if topic == "status":
                self._supervision.status(parse(Status, payload), retained, now)
            elif topic == "event" and b'"revision"' in payload:
                self._supervision.event(parse(Event, payload))
            elif topic == "calibration" and not retained:
                self._plan_a_mend(now)
            elif topic == "schedule" and not retained:
                may_cancel = len(payload) < MAX_TRIGGER_BYTES and b'"cancel"' in payload
                is_cancelled = may_cancel and parse(Schedule, payload).cancel
                self._supervision.asked(id_in(payload), is_cancelled)
        return self.wake(now)

    def linked(self, is_connected: bool, now: float) -> list[Action]:
        self._supervision.linked(is_connected, now)
        return self.report_again(now) if is_connected else self.wake(now)

    def report_again(self, now: float) -> list[Action]:
        self._say_status()
        self._is_unreported = self.held is not None
        return self.wake(now)

    def faults(self, faults: Faults, now: float, retained: bool = False) -> list[Action]:
        self._supervision.take_faults(faults, retained, now)
        return self.wake(now)

    def word(self, word: ControlWord, now: float, retained: bool = False) -> list[Action]:
        """Take a word that has come on `control`."""
        last = self.gate.word
        if last and (word.boot, word.seq, word.mask) == (last.boot, last.seq, last.mask):
            return []  # repeated after a reconnect
        try:
            self.gate.accept(word)
        except InputError as error:
            self._say(
                "event", Event(code="rejected", message=f"word {word.seq} was rejected: {error}")
            )
            return self.wake(now)
        self._supervision.heard_word(word.boot, retained, now)
        if self._would_turn_the_beam(word, last.seq if last and last.boot == word.boot else 0):
            self._plan_a_mend(now)
            return self.wake(now)
        aim = self._aim
        if word.is_for_calibrating and not (aim and aim.word.is_for_calibrating):
            self._before_probes = aim.word if aim and aim.is_on_control else None
        since = aim.since if aim and word.mends is not None else now
        self._want(Wanted(word, since), now)
        return self.wake(now)

    def _would_turn_the_beam(self, word: ControlWord, last_seq: int) -> bool:
        """Return whether a word mends a trigger that a dwell has since taken over from."""
        aim = self._aim
        if word.mends is None or word.mends > last_seq or aim is None:
            return False
        if aim.dwell:
            return aim.dwell.schedule.stands or word.demand() != aim.word.demand()
        return aim.word.mends is not None and word.scan != aim.word.scan

    def part(self, part: Sequence, now: float) -> list[Action]:
        try:
            for word in part.words:
                self.gate.check(word)
        except InputError as error:
            self._reject("a part of a sequence", error)
            return self.wake(now)
        if part.words and (schedule := self._supervision.schedule_for(part, now)):
            for dwell in self.sequencer.load(schedule, part, now):
                if self._takes_over(dwell, now):
                    self._want(
                        Wanted(dwell.word, max(dwell.begins, self._since), dwell, False), now
                    )
                else:
                    self.sequencer.skipped += not dwell.is_a_mend
        return self.wake(now)

    @property
    def _since(self) -> float:
        return self._aim.since if self._aim else -math.inf

    def _takes_over(self, dwell: TimedWord, now: float) -> bool:
        """Return whether a dwell whose time came before its word did is to be applied now."""
        aim = self._aim
        if aim and dwell.is_same_as(aim.dwell):
            return True
        if dwell.begins == -math.inf or self.sequencer.has_passed(dwell, now, has_waited=False):
            return False
        # A late schedule goes ahead of an earlier trigger, but a mend does not.
        return dwell.begins >= self._since or not (dwell.is_a_mend or (aim and aim.dwell))

    def _reject(self, what: str, error: InputError) -> None:
        self.gate.rejected += 1
        self._say("event", Event(code="rejected", message=f"{what} was rejected: {error}"))

    # From the hardware

    def applied(self, problem: str | None, now: float) -> list[Action]:
        """Note that the beamformer has returned, or has failed with this `problem`."""
        wanted, self._applying = self._applying, None
        assert wanted
        self._set_problem(
            "beamformer", problem and f"did not apply word {wanted.word.seq}: {problem}"
        )
        self._enter(DriverStage.IDLE)
        if problem and self._next is None:
            self._next = wanted._replace(has_failed=True)
            self._enter(DriverStage.FAILED, now + _RETRY_S)
        elif not problem:
            self.played += wanted.dwell is not None and not wanted.dwell.is_same_as(
                self.held and self.held.dwell
            )
            self.held = wanted
            self._is_unreported = True
            # After a failure it is too late for its reading.
            is_read = self._has_receiver and wanted.word.wants_a_reading and not wanted.has_failed
            if is_read and self._next is None:
                self._enter(DriverStage.SETTLING, now + self._settle_s)
        return self.wake(now)

    def read(self, power_db: float | None, problem: str | None, now: float) -> list[Action]:
        """Note the receiver's result, which may be both a doubtful power and a problem."""
        assert self.held and self.stage is DriverStage.LISTENING
        word = self.held.word
        self._enter(DriverStage.IDLE)
        if power_db is not None and not (problem and word.is_for_calibrating):
            self._say("reading", Reading(boot=word.boot, seq=word.seq, power_db=round(power_db, 4)))
        self._set_problem(
            "receiver", problem and f"failed on the reading of word {word.seq}: {problem}"
        )
        return self.wake(now)

    def failed(self, part: str, problem: str | None) -> list[Action]:
        """Note that another part of a driver, such as its `measure`, has failed or works again."""
        self._set_problem(part, problem)
        return self._taken()

    def stop(self, now: float) -> list[Action]:
        """Prepare to exit. Nothing more is applied, unless to replace a probe."""
        self._next = None
        return self.linked(False, now)

    # What is next

    def wake(self, now: float) -> list[Action]:
        self._supervision.wake(now)
        if dwell := self.sequencer.take_due(now):
            self._want(Wanted(dwell.word, dwell.begins, dwell, False), now)
        self._replace_a_stranded_probe(now)
        if self.stage in (DriverStage.SETTLING, DriverStage.LISTENING):
            self._listen(now)
        elif now >= self._stage_ends and self._applying:
            self._stage_ends = math.inf
            seq = self._applying.word.seq
            self._set_problem("beamformer", f"has not finished word {seq} in {_PATIENCE_S:g} s")
        elif self.stage is DriverStage.FAILED and (now >= self._stage_ends or not self._next):
            self._enter(DriverStage.IDLE)
        if self.stage is DriverStage.IDLE and self._next:
            self._hand_over(self._next, now)
        self._have_it_mended(now)
        if self.held and self._is_unreported and now >= self._report_at:
            self._report(self.held, now)
        return self._taken()

    def _want(self, wanted: Wanted, now: float) -> None:
        if self._next and self._next.dwell and not self._next.dwell.is_same_as(wanted.dwell):
            self.sequencer.skipped += 1
        self._next, self._next_came = wanted, now
        self._mend_at = math.inf
        if self.stage is DriverStage.FAILED:
            self._enter(DriverStage.IDLE)

    def _hand_over(self, wanted: Wanted, now: float) -> None:
        dwell = wanted.dwell
        if dwell:
            schedule = dwell.schedule
            is_in_place = dwell.is_same_as(self.held and self.held.dwell)
            has_passed = not is_in_place and self.sequencer.has_passed(dwell, now, has_waited=True)
            is_revised = dwell.word.seq < schedule.first_seq
            if has_passed or is_revised or not schedule.is_current or self._is_outdated(dwell.word):
                self._next = None
                self.sequencer.skipped += not is_in_place
                return
        elif self._is_outdated(wanted.word):  # it waits for its mend, or for the fault to clear
            return
        self._next, self._applying = None, wanted
        self._enter(DriverStage.APPLYING, now + _PATIENCE_S)
        self._actions.append(Apply(wanted.word))

    def _is_outdated(self, word: ControlWord) -> bool:
        return self._supervision.outdates(word)

    def _listen(self, now: float) -> None:
        """Advance the reading of the held word.

        A newer word waits a little, so that no reading is of the wrong one.
        """
        assert self.held
        if self._next and self._next.dwell:
            self._actions.append(Read(None))
            return self._enter(DriverStage.IDLE)
        if self.stage is DriverStage.SETTLING:
            if now >= self._stage_ends:
                self._enter(DriverStage.LISTENING, now + _PATIENCE_S)
                self._actions.append(Read(self.held.word))
                self._next_came = max(self._next_came, now)
            else:
                return
        if self._next:
            self._stage_ends = min(self._stage_ends, self._next_came + HOLD_S)
        if now >= self._stage_ends:
            why = "it had not answered when the next word was due" if self._next else "no answer"
            self._actions.append(Read(None))
            self._enter(DriverStage.IDLE)
            self._set_problem("receiver", f"lost the reading of word {self.held.word.seq}: {why}")

    def _replace_a_stranded_probe(self, now: float) -> None:
        """Replace a calibration's probe, which forms no beam, once its programmer has gone."""
        aim = self._aim
        if aim and aim.word.is_for_calibrating and not self._supervision.is_live(aim.word.boot):
            before, faults = self._before_probes, self._supervision.faults
            if before is None or self._is_outdated(before):
                before = blank_after(aim.word, self._spec.antenna, faults.failed, faults.stuck_on)
            self._want(Wanted(before, now, is_on_control=False), now)

    def _plan_a_mend(self, now: float) -> None:
        aim = self._aim
        if aim and not aim.is_on_control and not (aim.dwell and aim.dwell.schedule.stands):
            self._mend_at = min(self._mend_at, now + _BEFORE_ASKING_TO_MEND_S)

    def _have_it_mended(self, now: float) -> None:
        """Ask for the held word's demand to be solved again, if no revision will bring it."""
        held = self.held
        if held is None or self._aim is not held:
            self._mend_at = math.inf
        elif now >= self._mend_at:
            self._mend_at = now + _BETWEEN_ASKINGS_S
            self._supervision.ask_to_mend(held.word, self.gate.word, now)
        elif self._mend_at == math.inf and self._is_outdated(held.word):
            is_revised = held.dwell and held.dwell.schedule.stands
            pause_s = _BETWEEN_ASKINGS_S if is_revised or held.is_on_control else 0.0
            self._mend_at = now + max(pause_s, _BEFORE_ASKING_TO_MEND_S)

    def _enter(self, stage: DriverStage, ends: float = math.inf) -> None:
        self.stage, self._stage_ends = stage, ends

    # To the broker

    def _report(self, held: Wanted, now: float) -> None:
        word = held.word
        self._is_unreported = False
        is_at_pace = word.time_s is not None or word.wants_a_reading
        self._report_at = now + _BETWEEN_REPORTS_S * is_at_pace
        fields = {name: getattr(word, name) for name in ("boot", "seq", "id", "mask", "scan")}
        fields |= {
            "rejected": self.gate.rejected,
            "played": self.played,
            "late": self.sequencer.late,
            "skipped": self.sequencer.skipped,
            "word": None if held.is_on_control and word is self.gate.word else word,
        }
        self._actions.append(Announce(word, fields))

    def _set_problem(self, device: str, problem: str | None) -> None:
        before = self.problems.pop(device, None)
        if problem:
            self.problems[device] = f"the {device} {problem}"
            self._say("event", Event(code="hardware", message=self.problems[device]))
        if bool(before) != bool(problem):
            self._say_status()

    def _say_status(self) -> None:
        problem = "; ".join(self.problems.values()) or None
        self._say("bridge", BridgeStatus(state="online", problem=problem))

    def _say(self, topic: str, message: BaseModel) -> None:
        self._actions.append(Say(topic, message))

    def _taken(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions
