"""The programmer's whole policy, as one state machine with no sockets, threads or clock.

A driver tells it what has happened and when, in seconds on any clock. Each call returns what to
publish and which jobs to start or stop, and `wake_at` says when to call `wake`.
The newest trigger wins, and every trigger ends exactly once.
"""

import math
from collections.abc import Collection
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from dtp.base.errors import InputError
from dtp.base.validation import checked
from dtp.model.demand import Notch
from dtp.model.table import Table
from dtp.programmer.actions import Action, Job, Publish, Stop
from dtp.programmer.bookkeeping import Answers, Statistics
from dtp.programmer.dcc import Dcc
from dtp.programmer.dtlu import Dtlu, Selection
from dtp.programmer.messages import (
    DEFAULT_DEADLINE_MS,
    Bearing,
    ControlWord,
    Event,
    Trigger,
    parse_trigger,
)
from dtp.programmer.request import Request
from dtp.search.online.adaptation import Adaptation, Knowledge
from dtp.search.online.allowance import Allowance
from dtp.search.warmup import ONLINE, warm_up

INTERIM_AFTER_SECONDS = 0.003
"""Most searches end sooner, and so spare the rig a second switching."""
PREEMPTIONS_IN_A_ROW = 2
GRACE_SECONDS = 0.1
"""After so many pre-emptions a search may run this long, or a steady stream would starve all."""
_REHEARSALS = 3  # Python specialises code only once it has run a few times


class Controller:
    def __init__(
        self, table: Table, deadline_ms: float = DEFAULT_DEADLINE_MS, seed: int = 0
    ) -> None:
        checked(Trigger, {"scan": {"az_deg": 0}, "deadline_ms": deadline_ms})
        self.dtlu, self.dcc = Dtlu(table), Dcc()
        self.statistics, self._answers = Statistics(), Answers()
        self._default_deadline_ms, self._seed = deadline_ms, seed
        self._standing: Trigger | None = None
        self._current: Request | None = None
        self._waiting: Request | None = None
        self._job: Job | None = None
        self._preemptions = self.calibrations = 0
        self._interim_at = self._grace_ends = self._reading_due = math.inf
        self._knowledge: Knowledge | None = None
        self._actions: list[Action] = []
        self._rehearse(table)

    def _rehearse(self, table: Table) -> None:
        """Fill every lazy table and cache, so that the first trigger is as quick as the rest."""
        warm_up(table.spec.antenna, *ONLINE)
        scan, dcc = table[len(table) // 2].demand.scan, Dcc()
        az_deg = scan.az_deg - math.copysign(40, scan.az_deg)
        notch = Notch(az_deg=(az_deg, az_deg + 0.01), depth_db=-90)
        payload = Trigger(scan=scan, notches=(notch,)).model_dump_json().encode()
        for _ in range(_REHEARSALS):
            start = self.dtlu.retrieve(parse_trigger(payload))
            dcc.word(self.dtlu.optimise(start, Allowance(evaluations=1)), None, 0.0).to_json()

    # What a driver may ask

    @property
    def idle(self) -> bool:
        return not (self._current or self._waiting)

    @property
    def wake_at(self) -> float:
        if self._current is None:
            return math.inf
        adapting_ends = self._current.deadline if self._current.adaptation else math.inf
        return min(self._interim_at, self._hurry_at(), self._reading_due, adapting_ends)

    def deadline_ms(self, trigger: Trigger) -> float:
        return trigger.own_deadline_ms or self._default_deadline_ms

    def knows(self, key: int | None) -> bool:
        """Whether a trigger with this key is under way, or was answered."""
        under_way = any(each and each.key == key for each in (self._current, self._waiting))
        return bool(key and (under_way or self._answers.get(key)))

    def standing(self) -> Trigger | None:
        """The demand in force, to solve again: with no id, as its trigger has had its answer."""
        if self._standing is None:
            return None
        deadline_ms = min(self.deadline_ms(self._standing), self._default_deadline_ms)
        return self._standing.model_copy(
            update={"id": None, "deadline_ms": deadline_ms, "adapt": None}
        )

    def is_outdated(self, word: ControlWord) -> bool:
        """Whether it has a failed element on, or one off that is stuck on."""
        failed, stuck_on = list(self.dtlu.failed), list(self.dtlu.stuck_on)
        return bool(
            (failed and word.on[failed].any()) or (stuck_on and not word.on[stuck_on].all())
        )

    def cannot_wait(self, trigger: Trigger) -> bool:
        """Whether the word in force points elsewhere, or is outdated."""
        word = self.dcc.latest
        return word is not None and (word.scan != trigger.scan or self.is_outdated(word))

    # What has happened

    def trigger(
        self,
        trigger: Trigger,
        now: float,
        key: int | None = None,
        tag: object = None,
        hold: bool = False,
    ) -> list[Action]:
        """With `hold`, nothing starts until `wake`: the driver may have newer triggers unread."""
        self.statistics.counters["triggers"] += 1
        if self.knows(key):
            self._repeat(trigger, key)
            return self._taken()
        self._end(self._waiting, "superseded", "a newer trigger came before it was started")
        self._waiting = Request(trigger, now, self.deadline_ms(trigger), key, tag)
        return self._taken() if hold else self.wake(now)

    def refuse(self, trigger_id: str | int | None, code: str, why: str) -> list[Action]:
        """A trigger came that cannot be acted on."""
        self.statistics.counters["triggers"] += 1
        self.statistics.counters[code] += 1
        return [Publish(Event(id=trigger_id, code=code, message=why))]

    def faults(
        self, failed: Collection[int], stuck_on: Collection[int], now: float
    ) -> list[Action]:
        """Raises `InputError`, and changes nothing, if the array has no such element."""
        return self._solve_again(now) if self.dtlu.set_failed(failed, stuck_on) else []

    def calibration(self, gain_db: ArrayLike, phase_deg: ArrayLike, now: float) -> list[Action]:
        """Raises `InputError`, and changes nothing, if it does not fit the array."""
        if not self.dtlu.set_calibration(gain_db, phase_deg):
            return []
        self.calibrations += 1
        self._answers.outdate()
        self._knowledge = None  # it was of the errors that the old one left
        return self._solve_again(now)

    def reading(self, boot: str, seq: int, power_db: float | None, now: float) -> list[Action]:
        """Any but the first for the present probe is ignored. None says that none will come."""
        request = self._current
        if not (
            request and request.adaptation and boot == self.dcc.boot and seq in request.awaited
        ):
            return []
        if power_db is None or now >= request.deadline:
            self._reading_due = now
            return self.wake(now)
        assert request.trigger.adapt
        request.slowest_reading_s = max(request.slowest_reading_s, now - request.awaited[seq])
        request.awaited, request.readings, self._reading_due = {}, request.readings + 1, math.inf
        work = partial(
            request.adaptation.after, power_db - request.trigger.adapt.noise_db, request.probes_left
        )
        self._start(Job("adapt", work, request.deadline))
        return self._taken()

    def finished(self, job: Job, outcome: Any, now: float) -> list[Action]:
        request = self._current
        if job is not self._job or request is None:  # it was stopped
            return []
        self._job = None
        if isinstance(outcome, InputError):
            self._give_up(request, "invalid", str(outcome))
        elif isinstance(outcome, Exception):
            self._give_up(request, "error", f"{type(outcome).__name__}: {outcome}")
        elif isinstance(outcome, Adaptation):
            request.adaptation, self._knowledge = outcome, outcome.knowledge
            self._probe(request, now)
        elif outcome.settled and outcome.verdict.acceptable and request.probes_left:
            self._adapt(request, outcome, now)
        elif outcome.settled:
            self._answer(request, outcome, now)
        else:
            request.start = outcome
            self._interim_at, self._grace_ends = now + INTERIM_AFTER_SECONDS, now + GRACE_SECONDS
            if not self._yields():
                work = partial(self.dtlu.optimise, outcome, seed=self._seed)
                self._start(Job("search", work, request.deadline))
        return self.wake(now)

    def wake(self, now: float) -> list[Action]:
        if request := self._current:
            if self._yields():
                self._supersede(request)
            elif request.adaptation and now >= min(request.deadline, self._hurry_at()):
                self._conclude(request, now)
            elif now >= self._reading_due:
                self._probe(request, now)
            elif self._job and now >= self._hurry_at():
                self._grace_ends, request.probes = math.inf, request.probes + request.probes_left
                self._actions.append(Stop(self._job, wanted=True))
            elif now >= self._interim_at:
                self._interim_at = math.inf
                if request.start and not self._waiting and self.cannot_wait(request.trigger):
                    self._send(request, request.start, now, final=False)
        if self._waiting and not self._current:
            self._current, self._waiting = self._waiting, None
            self._look_up(self._current)
        return self._taken()

    def reconnected(self) -> list[Action]:
        """A restarted broker has lost the word in force."""
        word = self.dcc.latest
        return (
            [Publish(word, repeat=True, retain=True)] if word and not self.is_outdated(word) else []
        )

    def stop(self) -> list[Action]:
        if self._current:
            self._give_up(self._current, "shutdown", "the programmer is stopping")
        self._end(self._waiting, "shutdown", "the programmer is stopping")
        self._waiting = None
        return self._taken()

    def commit(
        self,
        trigger: Trigger,
        selection: Selection,
        elapsed_s: float,
        final: bool = True,
        **more: Any,
    ) -> ControlWord:
        """Put a selection in force."""
        word = self.dcc.word(selection, trigger.id, elapsed_s, final, **more)
        self.dtlu.adopt(selection)
        self._standing = trigger
        return word

    # The policy

    def _yields(self) -> bool:
        """Whether the current request gives way to a newer one. A look-up is always finished."""
        searching = self._current is not None and self._current.start is not None
        return searching and bool(self._waiting) and self._preemptions < PREEMPTIONS_IN_A_ROW

    def _hurry_at(self) -> float:
        """When a search in its grace must hand in: the newer trigger keeps half of its time."""
        if self._waiting is None or self._grace_ends == math.inf:
            return math.inf
        return min(self._grace_ends, self._waiting.arrived + self._waiting.deadline_ms / 2e3)

    def _solve_again(self, now: float) -> list[Action]:
        """The hardware has changed, so whatever is under way is for another array."""
        if self._current and self._waiting:
            self._supersede(self._current)
        elif self._current:
            self._stop_work()
            self._look_up(self._current)
        elif not self._waiting and (standing := self.standing()):
            self._waiting = Request(standing, now, self.deadline_ms(standing), from_rig=False)
        return self.wake(now)

    def _repeat(self, trigger: Trigger, key: int | None) -> None:
        """An old word goes out unretained and with its old `seq`, so no manifold applies it."""
        self.statistics.counters["duplicate"] += 1
        if first := self._answers.get(key):
            topic, payload, current = first
            answer = (ControlWord if topic == "control" else Event).model_validate_json(payload)
            if isinstance(answer, ControlWord) and (self.is_outdated(answer) or not current):
                why = "it was answered before a fault or a calibration changed the array"
                answer = Event(id=trigger.id, code="stale", message=why)
            self._actions.append(Publish(answer, repeat=True))

    def _look_up(self, request: Request) -> None:
        request.start, request.adaptation, request.awaited = None, None, {}

        def work(allowance: Allowance) -> Selection:
            return self.dtlu.retrieve(request.trigger, allowance.deadline)

        self._start(Job("lookup", work, request.deadline))

    def _start(self, job: Job) -> None:
        self._job = job
        self._actions.append(job)

    def _stop_work(self) -> None:
        if self._job:
            self._actions.append(Stop(self._job))
        self._job = None
        self._interim_at = self._grace_ends = self._reading_due = math.inf

    # Adapting

    def _adapt(self, request: Request, selection: Selection, now: float) -> None:
        known, seed = self._knowledge, self._seed + self.statistics.counters["triggers"]
        request.start, self._interim_at, self._grace_ends = selection, math.inf, now + GRACE_SECONDS

        def work(allowance: Allowance) -> Adaptation:
            return Adaptation.begin(selection.problem, selection.verdict, known, seed).first_step(
                allowance
            )

        self._start(Job("adapt", work, request.deadline))

    def _probe(self, request: Request, now: float) -> None:
        """Send the present probe, again if its reading is lost; or conclude, if there is none."""
        assert request.adaptation and request.start
        probe, leaving = request.adaptation.probe, now >= min(request.deadline, self._hurry_at())
        if probe is None or not request.probes_left or leaving:
            return self._conclude(request, now)
        if not self._yields():
            selection = request.start._replace(verdict=probe, source="adapted")
            word = self._send(request, selection, now, final=False, probe=True)
            request.probes += 1
            request.awaited[word.seq], self._reading_due = now, now + request.patience_s

    def _conclude(self, request: Request, now: float) -> None:
        assert request.adaptation and request.start
        verdict, interference_db = request.adaptation.best()
        jammers = tuple(
            Bearing(**bearing.model_dump(), jnr_db=jnr_db, mirror=mirror)
            for bearing, jnr_db, mirror in request.adaptation.found
        )
        self._answer(
            request,
            request.start._replace(verdict=verdict, source="adapted"),
            now,
            readings=request.readings,
            interference_db=None if interference_db is None else round(interference_db, 2),
            jammers=jammers,
        )

    # Endings

    def _answer(self, request: Request, selection: Selection, now: float, **more: Any) -> None:
        self._stop_work()
        self._current, self._preemptions = None, 0
        if request.trigger.adapt:
            more.setdefault("readings", request.readings)
        self._send(request, selection, now, final=True, **more)

    def _send(
        self, request: Request, selection: Selection, now: float, final: bool, **more: Any
    ) -> ControlWord:
        word = self.commit(request.trigger, selection, now - request.arrived, final, **more)
        self._actions.append(sent := Publish(word, request.tag if final else None, retain=True))
        if final:
            self._answers.put(request.key, sent)
            self.statistics.counters["answered"] += request.from_rig
            self.statistics.count_word(word, request.deadline_ms)
        return word

    def _supersede(self, request: Request) -> None:
        self._preemptions += 1
        self._give_up(request, "superseded", "a newer trigger came during its search")

    def _give_up(self, request: Request, code: str, why: str) -> None:
        self._stop_work()
        self._current = None
        self._end(request, code, why)

    def _end(self, request: Request | None, code: str, why: str) -> None:
        if request and request.from_rig:
            self.statistics.counters[code] += 1
            sent = Publish(Event(id=request.trigger.id, code=code, message=why), request.tag)
            self._answers.put(request.key, sent)
            self._actions.append(sent)

    def _taken(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions
