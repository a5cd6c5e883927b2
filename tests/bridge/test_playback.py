"""A rig, a programmer and a bridge on a broker that delays, loses and forgets; with no sockets.

1. A word is applied only while it is wanted. 2. None is applied that a known fault has outdated.
3. Mending never turns the beam. 4. What is reported is what is in force.
"""

import json
from collections import deque

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from dtp.base.work_budget import WorkBudget
from dtp.bridge import playback
from dtp.bridge.playback import Announce, Apply, Playback, Read
from dtp.bridge.sequencer import Sequencer
from dtp.programmer.control import controller
from dtp.programmer.control.actions import Driver
from dtp.programmer.control.controller import Controller
from dtp.programmer.control.inbox import Inbox
from dtp.programmer.messages import Topics
from dtp.programmer.schedules import standing
from tests.unit import table_of

TOPICS, STEP_S, RIG_AHEAD_S = Topics.under("dtp"), 0.3, 50.0
BRIDGE_HEARS = ("fault", "status", "control", "sequence", "schedule", "event", "calibration")
PROGRAMMER_HEARS = ("fault", "trigger", "schedule", "playback")


class Bench(RuleBasedStateMachine):
    """Each demand has a scan of its own, so a word's scan tells what it answers."""

    table = None

    @initialize(has_clock=st.booleans())
    def switch_on(self, has_clock):
        self.has_clock, self.now, self.retained, self.scans = has_clock, 0.0, {}, 0
        self.failed, self.dwells, self.asked_at = set(), {}, {}
        self.held, self.applied_scans, self.beat_at = None, [], 0.0
        self.events, self.is_linked = [], False
        self.start_programmer()
        self.start_bridge()

    # The broker and the programmer

    def publish(self, topic, payload, retain=False):
        payload = (payload if isinstance(payload, str) else json.dumps(payload)).encode()
        if retain:
            self.retained[topic] = payload
        if self.is_linked and topic in BRIDGE_HEARS:
            self.on_the_way.append((topic, payload, False))
        if self.controller and topic in PROGRAMMER_HEARS:
            self.work(self.inbox.receive(getattr(TOPICS, topic), payload, False, self.now))

    _carry_out, _stop, _note = Driver._carry_out, Driver._stop, Driver._note

    def _publish(self, action):
        self.publish(action.topic, action.payload, action.retain)
        return []

    def _start(self, job):
        return self.controller.finished(job, job.outcome(WorkBudget(evaluations=50)), self.now)

    def work(self, actions):
        self._carry_out(actions)
        while not self.controller.schedules.idle:
            self._carry_out(self.controller.schedules.advance(self.now))

    def start_programmer(self):
        self.controller = Controller(self.table)
        self.inbox = Inbox(self.controller, TOPICS)
        if "fault" in self.retained:
            self.work(self.inbox.receive(TOPICS.fault, self.retained["fault"], True, self.now))
        self.beat()
        if "control" in self.retained:
            word = playback.ControlWord.model_validate_json(self.retained["control"])
            self.work(self.controller.inherit(word, self.now))

    def beat(self):
        self.beat_at = self.now + 1
        if own := self.controller:
            status = {"state": "online", "boot": own.dcc.boot, "failed": own.dtlu.failed}
            self.publish("status", status | {"schedules": own.schedules.progress()}, retain=True)

    # The bridge, and what it has been told

    def start_bridge(self):
        self.bridge = Playback(self.table.spec, has_receiver=False)
        self.bridge.sequencer.set_clock(RIG_AHEAD_S) if self.has_clock else None
        self.applying, self.heard_failed, self.newest, self.dead_boots = None, set(), {}, set()
        self.cancelled, self.applied_scans = set(), []
        self.link()

    def link(self):
        self.is_linked = True
        self.on_the_way = deque()
        for topic in BRIDGE_HEARS:
            if topic in self.retained:
                self.hear(topic, self.retained[topic], True)
        self.act(self.bridge.linked(True, self.now))

    def hear(self, topic, payload, retained):
        fields = json.loads(payload)
        if topic == "fault":
            self.heard_failed = set(fields["failed"])
        elif topic == "status" and fields["state"] == "offline":
            self.dead_boots.add(fields["boot"])
        elif topic == "status" and not retained:
            self.heard_failed &= set(fields["failed"]) | self.failed
        elif topic == "schedule" and fields.get("cancel"):
            self.cancelled |= set(self.newest.pop(fields["id"], (0, ()))[1])
        elif topic == "sequence":
            revision = fields["words"][0]["boot"], fields["revision"], fields["total"]
            words = {word["scan"]["az_deg"]: word["seq"] for word in fields["words"]}
            old_revision, old_words = self.newest.get(fields["id"], (None, {}))
            is_more = old_revision == revision and not words.keys() & old_words.keys()
            self.newest[fields["id"]] = revision, (old_words if is_more else {}) | words
        self.act(self.bridge.hear(topic, payload, retained, self.now))

    def act(self, actions):
        for action in actions:
            assert not isinstance(action, Read)
            if isinstance(action, Apply):
                assert self.applying is None
                self.check_wanted(action.word)
                self.applying = action.word
            elif isinstance(action, Announce):
                assert action.word is self.held, "4: it reports a word that is not in force"
            elif self.is_linked:
                self.events += [action.message] * (action.topic == "event")
                self.publish(action.topic, action.message.model_dump_json(exclude_none=True))

    def check_wanted(self, word):
        az = word.scan.az_deg
        assert not word.on[list(self.heard_failed)].any(), "2: a failed element is on"
        is_in_place = self.applied_scans[-1:] == [az]
        if az in self.dwells and word.mends is None:
            name, ends_s = self.dwells[az]
            assert self.is_linked and word.boot not in self.dead_boots, "1: no live programmer"
            assert az not in self.cancelled, "1: it was cancelled"
            assert self.newest[name][1].get(az) == word.seq, "1: it is not the latest revision"
            assert is_in_place or not self.has_clock or self.now < ends_s, "1: its time has passed"
        if not is_in_place:
            assert az not in self.applied_scans, "3: the beam went back"
            assert az in self.dwells or not any(
                self.asked_at[other] > self.asked_at[az] and other not in self.dwells
                for other in self.applied_scans
            ), "3: the beam went to an older trigger"

    def finish_applying(self, problem=None):
        if word := self.applying:
            self.applying = None
            if not problem:
                self.held = word
                self.applied_scans.append(word.scan.az_deg)
            told = len(self.events)
            self.act(self.bridge.applied(problem, self.now))
            assert not (problem and self.is_linked) or len(self.events) > told, "4: no event"

    # What may happen

    def new_scan(self):
        self.scans += 1
        self.asked_at[self.scans / 8] = self.scans
        return {"az_deg": self.scans / 8}

    @rule()
    def trigger(self):
        self.publish("trigger", {"scan": self.new_scan()})

    @rule(name=st.sampled_from("ab"), count=st.sampled_from([2, 12]), is_timed=st.booleans())
    def schedule(self, name, count, is_timed):
        dwells = []
        for k in range(count):
            begins_s = self.now + 0.07 + k * STEP_S
            dwells.append({"scan": self.new_scan()})
            dwells[-1] |= {"time_s": begins_s + RIG_AHEAD_S} if is_timed else {}
            ends_s = begins_s + STEP_S + 1e-6 if is_timed and k < count - 1 else 1e9
            self.dwells[self.scans / 8] = name, ends_s
        self.publish("schedule", {"id": name, "dwells": dwells})

    @rule(name=st.sampled_from("ab"))
    def cancel(self, name):
        self.publish("schedule", {"id": name, "cancel": True})

    @rule(failed=st.sets(st.integers(2, 7), max_size=2), retain=st.booleans())
    def fault(self, failed, retain):
        self.failed = failed
        self.publish("fault", {"failed": sorted(failed)}, retain)

    @rule(count=st.sampled_from([1, 2, 100]))
    def deliver(self, count):
        for _ in range(count):
            if self.on_the_way:
                self.hear(*self.on_the_way.popleft())

    @rule(problem=st.sampled_from([None, None, "the cable is out"]))
    def the_driver_returns(self, problem):
        self.finish_applying(problem)

    @rule(seconds=st.sampled_from([0.1, 0.5, 2.0]), is_prompt=st.booleans())
    def wait(self, seconds, is_prompt):
        until = self.now + seconds
        while self.now < until:
            while is_prompt and (self.applying or self.on_the_way):
                self.finish_applying()
                self.deliver(1)
            self.now = max(min(until, self.bridge.wake_at, self.beat_at), self.now + 1e-4)
            self.beat() if self.now >= self.beat_at else None
            self.act(self.bridge.wake(self.now))

    @rule(party=st.sampled_from(["programmer", "bridge", "link", "link"]))
    def outage(self, party):
        if party == "bridge":
            self.start_bridge()
        elif party == "link" and self.is_linked:
            self.is_linked = False
            self.on_the_way.clear()
            self.act(self.bridge.linked(False, self.now))
        elif party == "link":
            self.link()
        elif self.controller:
            boot, self.controller = self.controller.dcc.boot, None
            self.publish("status", {"state": "offline", "boot": boot}, retain=True)
        else:
            self.start_programmer()

    def teardown(self):
        """Once all is well again, what the hardware holds is mended."""
        if not hasattr(self, "bridge"):
            return
        self.link() if not self.is_linked else None
        self.start_programmer() if not self.controller else None
        self.fault(self.failed, retain=True)
        self.wait(12, is_prompt=True)
        assert not self.applied_scans or not self.held.on[list(self.failed)].any(), "never mended"


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return table_of(tmp_path_factory.mktemp("t"), [10], thinning={"active": [8, 10]})


@pytest.fixture
def bench(table, monkeypatch):
    monkeypatch.setattr(standing, "MAX_PART_BYTES", 2500)
    monkeypatch.setattr(controller, "rehearse", lambda *_: None)
    return type("Bench", (Bench,), {"table": table})


@pytest.mark.slow
def test_the_four_invariants_hold_in_any_order_of_events(bench):
    effort = settings(
        max_examples=150,
        stateful_step_count=25,
        phases=["generate"],
        report_multiple_bugs=False,
    )
    run_state_machine_as_test(bench, settings=effort)


def started(bench, has_clock):
    machine = bench()
    machine.switch_on(has_clock)
    machine.schedule("a", 12, is_timed=True)
    machine.wait(1.5, is_prompt=True)
    return machine


def the_programmer_dies(machine):
    machine.outage("programmer")
    machine.wait(1, is_prompt=True)


def a_fault_overtakes_a_waiting_word(machine):
    machine.trigger()
    machine.trigger()
    machine.deliver(100)
    machine.fault(set(range(2, 8)), retain=False)
    machine.deliver(1)
    machine.finish_applying()


def a_fault_comes_before_the_programmer_hears_of_a_dwell(machine):
    machine.trigger()
    machine.wait(0.1, is_prompt=True)
    machine.schedule("b", 12, is_timed=True)
    machine.deliver(100)
    machine.fault({3, 4}, retain=False)
    machine.wait(0.1, is_prompt=False)
    machine.wait(1, is_prompt=True)


def the_driver_fails(machine):
    machine.trigger()
    machine.deliver(100)
    machine.finish_applying("the cable is out")


@pytest.mark.parametrize(
    ("invariant", "story", "owner", "guard"),
    [
        ("1:", the_programmer_dies, Sequencer, "stop_all"),
        ("2:", a_fault_overtakes_a_waiting_word, Playback, "_is_outdated"),
        (
            "3:",
            a_fault_comes_before_the_programmer_hears_of_a_dwell,
            Playback,
            "_would_turn_the_beam",
        ),
        ("4:", the_driver_fails, Playback, "_set_problem"),
    ],
)
def test_each_invariant_breaks_without_its_guard(
    bench, monkeypatch, invariant, story, owner, guard
):
    story(started(bench, has_clock=True))
    monkeypatch.setattr(owner, guard, lambda *_: [])
    with pytest.raises(AssertionError, match=invariant):
        story(started(bench, has_clock=True))


@pytest.mark.parametrize("has_clock", [False, True])
def test_a_revision_begins_at_the_dwell_that_is_due_and_is_sent_whole(bench, has_clock):
    machine = started(bench, has_clock)
    machine.fault({3, 4}, retain=False)
    parts = [json.loads(payload) for topic, payload, _ in machine.on_the_way if topic == "sequence"]
    places = [part["first"] + k for part in parts for k in range(len(part["words"]))]
    assert places == [*range(4, 12), *range(4)] and {part["origin"] for part in parts} == {0}
    machine.wait(3, is_prompt=True)
    assert machine.applied_scans == [k / 8 for k in (*range(1, 6), *range(5, 13))]


@pytest.mark.parametrize("has_clock", [False, True])
def test_after_an_outage_a_schedule_is_got_again_and_goes_on(bench, has_clock):
    machine = started(bench, has_clock)
    machine.outage("link")
    machine.wait(0.9, is_prompt=True)
    machine.outage("link")
    machine.wait(3, is_prompt=True)
    assert machine.applied_scans == [k / 8 for k in (*range(1, 6), *range(8, 13))]


@pytest.mark.parametrize("has_clock", [False, True])
def test_a_new_bridge_takes_up_a_schedule_only_if_it_has_the_rigs_clock(bench, has_clock):
    machine = started(bench, has_clock)
    machine.outage("bridge")
    machine.wait(4, is_prompt=True)
    assert machine.applied_scans[-1:] == [12 / 8] * has_clock
    assert any("cannot" in event.message for event in machine.events) != has_clock


def test_the_last_dwell_of_a_cancelled_schedule_is_mended_in_place(bench):
    machine = bench()
    machine.switch_on(has_clock=False)
    machine.trigger()
    machine.schedule("a", 2, is_timed=True)
    machine.wait(1, is_prompt=True)
    machine.cancel("a")
    machine.fault(set(machine.held.on.nonzero()[0][3:4].tolist()), retain=False)
    machine.wait(1, is_prompt=True)
    assert machine.applied_scans[-2:] == [3 / 8, 3 / 8]
    assert not machine.held.on[list(machine.failed)].any()
