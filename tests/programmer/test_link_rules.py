"""The controller behind its outbox on a slow link, with schedules, calibrating and outages.

1. Nothing outdated is sent. 2. Words and events go before parts. 3. What dtp learned is not lost.
4. Everything ends once.
"""

import json
import math
from collections import Counter

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

import dtp
from dtp.base.work_budget import WorkBudget
from dtp.programmer.control.actions import Driver
from dtp.programmer.control.controller import Controller
from dtp.programmer.control.inbox import Inbox
from dtp.programmer.control.outbound import Outbound
from dtp.programmer.messages import Topics
from dtp.programmer.messages.encoding import EncodedSequence
from dtp.programmer.schedules import standing
from dtp.service.outbox import Outbox, Outgoing
from tests.unit import Unit, table_of

TOPICS, DEAD, SCANS_DEG = Topics.under("dtp"), 2, (0, 7)


class SlowLink(RuleBasedStateMachine):
    """A message reaches the broker only when a rule lets it."""

    def __init__(self, table):
        super().__init__()
        self.unit = Unit(table.spec, 0.5, 20, dead=[DEAD])
        self.controller = Controller(table, is_linked=True)
        self.inbox = Inbox(self.controller, TOPICS)
        self.outbound = Outbound(self.controller)
        self.outbox = Outbox(self.is_wanted, self.withdrawn)
        self.now, self.jobs, self.retained = 0.0, [], {}
        self.failed, self.has_learned, self.count = set(), False, 0
        self.asked, self.endings, self.revisions = Counter(), Counter(), Counter()
        self.begun, self.told = set(), set()

    _carry_out, _stop, _note = Driver._carry_out, Driver._stop, Driver._note

    def _publish(self, action):
        is_bulk, topic = isinstance(action.message, EncodedSequence), getattr(TOPICS, action.topic)
        self.outbox.put(Outgoing(topic, action.payload, action.retain, is_bulk, about=action))
        if action.topic == "calibration":
            self.has_learned, self.failed = True, self.failed | {DEAD}
        return []

    def _start(self, job):
        self.jobs.append(job)
        return []

    def is_wanted(self, message):
        if is_wanted := self.outbound.is_wanted(message.about):
            if copy := self.inbox.retained.get(message.topic):
                copy.sent(message.payload.encode())
            self.check_leaving(message)
        return is_wanted

    def withdrawn(self, message):
        self._carry_out(self.outbound.undelivered(message.about, self.now))

    def do(self, actions):
        self._carry_out(actions)
        while self.outbox.take(self.now):
            pass
        assert sum(each.is_bulk for each in self.outbox.in_flight) <= 2

    def check_leaving(self, message):
        fields = json.loads(message.payload)
        for word in fields.get("words", [fields] * ("mask" in fields)):
            assert not dtp.ControlWord(**word).on[list(self.failed)].any()
            assert word.get("probe") or word["scan"]["az_deg"] in SCANS_DEG
        if message.topic == TOPICS.fault:
            assert self.failed <= set(fields["failed"])
        if message.is_bulk:
            assert not self.outbox._urgent

    def receive(self, topic, fields):
        self.do(self.inbox.receive(topic, json.dumps(fields).encode(), False, self.now))

    @rule(az_deg=st.sampled_from(SCANS_DEG), more=st.sampled_from([{}, {}, {"calibrate": {}}]))
    def trigger(self, az_deg, more):
        self.count += 1
        self.asked[self.count] += 1
        self.receive(TOPICS.trigger, {"id": self.count, "scan": {"az_deg": az_deg}} | more)

    @rule(probes=st.sampled_from([5, 200]))
    def calibrate(self, probes):
        """Its result is left waiting for the link."""
        self.trigger(0, {"calibrate": {}})
        for _ in range(probes):
            while self.jobs:
                self.finish(crashes=False)
            if not (word := self.controller.dcc.latest) or not word.probe:
                return
            reading = {"boot": word.boot, "seq": word.seq, "power_db": self.unit.read(word, 0)}
            self.receive(TOPICS.reading, reading)

    @rule(name=st.sampled_from("ab"), count=st.sampled_from([1, 20]), cancel=st.booleans())
    def schedule(self, name, count, cancel):
        dwells = [{"scan": {"az_deg": SCANS_DEG[k % 2]}} for k in range(count)]
        name += str(self.count)
        self.asked[name] += 1
        self.receive(TOPICS.schedule, {"id": name, "dwells": dwells})
        if cancel:
            while self.jobs:
                self.finish(crashes=False)
            self.receive(TOPICS.schedule, {"id": name, "cancel": True})
            self.count += 1

    @rule(failed=st.sets(st.integers(5, 8), max_size=2))
    def fault(self, failed):
        """The rig lists what it knows of: also what dtp found, once it has been told."""
        told = self.told & {DEAD}
        self.failed = failed | (self.failed & {DEAD})
        self.retained[TOPICS.fault] = json.dumps({"failed": sorted(failed | told)})
        self.receive(TOPICS.fault, json.loads(self.retained[TOPICS.fault]))

    @precondition(lambda self: self.jobs)
    @rule(crashes=st.sampled_from([False] * 7 + [True]))
    def finish(self, crashes):
        job = self.jobs.pop(0)
        crashes = crashes and job.kind == "schedule"
        found = dtp.DtpError("killed") if crashes else job.outcome(WorkBudget(evaluations=3000))
        self.do(self.controller.finished(job, found, self.now))

    @precondition(lambda self: self.outbox.in_flight)
    @rule(count=st.sampled_from([1, 30]))
    def deliver(self, count):
        for message in list(self.outbox.in_flight)[:count]:
            self.outbox.acknowledged(message, self.now)
            self.note_arrival(json.loads(message.payload), message.about.repeat)
            if message.retain:
                self.retained[message.topic] = message.payload
            self.do(self.outbound.delivered(message.about, self.now))
            if message.topic in self.inbox.retained:
                self.do(
                    self.inbox.receive(message.topic, message.payload.encode(), False, self.now)
                )

    def note_arrival(self, fields, is_a_repeat):
        name, revision = fields.get("id"), fields.get("revision")
        self.told |= set(fields.get("failed", ()))
        if revision is not None:
            self.begun.add((name, revision))
            if "code" in fields or fields["first"] + len(fields["words"]) == fields["total"]:
                self.revisions[name, revision] += 1
                self.endings[name] += 1
        elif name is not None and fields.get("final", True) and not is_a_repeat:
            self.endings[name] += 1

    @rule(forgets=st.booleans())
    def outage(self, forgets):
        self.outbox.disconnected()
        self.inbox.disconnected()
        if forgets:
            self.retained.clear()
        for topic in self.inbox.retained.keys() & self.retained.keys():
            payload = self.retained[topic].encode()
            self._carry_out(self.inbox.receive(topic, payload, True, self.now))
        self.do(self.inbox.reconnected() + self.outbound.reconnected())

    @rule()
    def wait(self):
        self.now += 0.001
        self.do(self.controller.wake(self.now))

    def teardown(self):
        self.do(self.controller.abandon("shutdown", "no more readings will come"))
        for _ in range(10_000):
            self.wait()
            if self.jobs:
                self.finish(crashes=False)
            elif self.outbox.in_flight:
                self.deliver(30)
            elif self.controller.wake_at == math.inf:
                break
        assert self.controller.schedules.idle and self.controller.idle
        for name, count in self.asked.items():
            assert self.endings[name] == 1 if isinstance(name, int) else self.endings[name] >= count
        assert all(1 <= self.revisions[each] <= self.asked[each[0]] for each in self.begun)
        if self.has_learned:
            assert TOPICS.calibration in self.retained
            assert set(json.loads(self.retained[TOPICS.fault])["failed"]) == self.failed


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return table_of(tmp_path_factory.mktemp("t"), [10], control={"phase_bits": 6})


def play(table, monkeypatch):
    monkeypatch.setattr(standing, "MAX_PART_BYTES", 2500)
    effort = settings(
        max_examples=80, stateful_step_count=20, phases=["generate"], report_multiple_bugs=False
    )
    run_state_machine_as_test(lambda: SlowLink(table), settings=effort)


@pytest.mark.slow
def test_the_four_rules_hold_in_any_order_of_events(table, monkeypatch):
    play(table, monkeypatch)


@pytest.mark.parametrize(
    ("owner", "name", "fault"),
    [
        (Outbound, "is_wanted", lambda *_: True),
        (standing, "PARTS_IN_FLIGHT", 1000),
        (Inbox, "reconnected", lambda _: []),
        (standing.Schedules, "_tell", lambda *_: None),
    ],
    ids=["outdated", "urgent", "lost", "ending"],
)
def test_a_breach_of_each_rule_is_noticed(table, monkeypatch, owner, name, fault):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(AssertionError):
        play(table, monkeypatch)
