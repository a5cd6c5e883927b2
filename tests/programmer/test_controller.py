"""The controller under any order of inputs. Its jobs run for real, whenever Hypothesis likes."""

import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import dtp
from dtp.base.work_budget import WorkBudget
from dtp.programmer.control.actions import Job, Publish, Stop
from dtp.programmer.control.controller import Controller
from dtp.programmer.control.endings import ENDINGS
from dtp.programmer.control.inbox import Inbox
from dtp.programmer.control.outbound import Outbound
from dtp.programmer.control.retained import RetainedCopy
from dtp.programmer.messages import Topics
from dtp.programmer.words.index import StoredSets
from dtp.service.keeping import Keeper
from lookup_tables import build_table
from tests.reference import Reference
from tests.unit import table_of

TOPICS = Topics.under("dtp")
REFUSED = {"frequency_hz": 1e9}  # by the look-up, as this table has none of its own
NOTCHES = [
    [],
    [{"az_deg": [40, 43]}],
    [{"az_deg": [20, 60], "depth_db": -70}],
    [{"az_deg": [-9, 9]}],
]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    spec = dtp.load_spec({"array": {"shape": [40]}, "accept": {"notch_db": -30}, "table": {}})
    return build_table(spec, tmp_path_factory.mktemp("small") / "t.dtp", workers=1)


class Rig(RuleBasedStateMachine):
    def __init__(self, table, other_table=None):
        super().__init__()
        self.table, self.in_force, self.gains_db, self.calibrated = table, None, [0] * 40, None
        self.tables, self.controller = (table, other_table or table), None
        self.now, self.seq, self.failed, self.retained = 0.0, 0, [], None
        self.stuck_on, self.outages = [], 0
        self.sent, self.jobs, self.stopped, self.endings = [], [], set(), Counter()
        self.boot()

    def boot(self):
        if self.controller:
            self.do(self.controller.stop())
        self.controller = Controller(self.table)
        self.inbox = Inbox(self.controller, TOPICS)
        self.outbound = Outbound(self.controller)
        copies = dict(zip(("fault", "calibration"), self.inbox.retained.values(), strict=True))
        array = self.controller.dcc.array
        self.keeper = Keeper(self.controller.known, copies, array, lambda name, kept: None)
        self.jobs, self.seq, self.sent = [], 0, [b"200"] * len(self.sent)

    def do(self, actions):
        for action in actions:
            if isinstance(action, Job):
                self.jobs.append(action)
            elif isinstance(action, Stop) and not action.wanted:
                self.stopped.add(action.job)
            elif isinstance(action, Publish):
                self.check(action)

    def check(self, action):
        message = action.message
        if action.topic == "control":
            assert not message.on[self.failed].any() and message.on[self.stuck_on].all()
            assert message.acceptable or not message.probe
            if message.boot != self.controller.dcc.boot:
                return
            assert message.seq <= self.seq if action.repeat else message.seq == self.seq + 1
            self.seq = max(self.seq, message.seq)
            self.in_force = message if action.retain else self.in_force
        elif getattr(message, "code", "") == "error" and message.id is None:
            self.in_force = None  # it has said that the word could not be replaced
        if message.id is not None and getattr(message, "final", True) and not action.repeat:
            self.endings[message.id] += 1

    def receive(self, topic, payload, retained=False, hold=False):
        self.do(self.inbox.receive(topic, payload, retained, self.now, hold))

    @rule(
        az_deg=st.sampled_from([0, 5, 200]),
        notches=st.sampled_from(NOTCHES),
        deadline_ms=st.sampled_from([1, 50, 1000]),
        hold=st.booleans(),
        more=st.sampled_from([None, None, {"adapt": {"readings": 4}}, {"track": {}}, REFUSED]),
    )
    def trigger(self, az_deg, notches, deadline_ms, hold, more=None):
        fields = {"scan": {"az_deg": az_deg}, "notches": notches, "deadline_ms": deadline_ms}
        self.sent.append(json.dumps(fields | {"id": len(self.sent)} | (more or {})).encode())
        self.receive(TOPICS.trigger, self.sent[-1], hold=hold)

    @precondition(lambda self: self.sent)
    @rule(back=st.integers(1, 3))
    def repeat(self, back):
        if b"200" not in (payload := self.sent[-back % len(self.sent)]):
            self.receive(TOPICS.trigger, payload)

    @rule(
        failed=st.lists(st.integers(17, 22), max_size=2),
        stuck_on=st.lists(st.integers(0, 3), max_size=1),
        retain=st.booleans(),
    )
    def fault(self, failed, stuck_on, retain):
        self.failed, self.stuck_on = failed, stuck_on
        payload = json.dumps({"failed": failed, "stuck_on": stuck_on}).encode()
        self.retained = payload if retain else self.retained
        self.receive(TOPICS.fault, payload)

    @rule(back=st.sampled_from([0, 0, 0, 1]), power_db=st.sampled_from([15, 30, 45]))
    def reading(self, back, power_db):
        fields = {
            "boot": self.controller.dcc.boot,
            "seq": max(self.seq - back, 0),
            "power_db": power_db,
        }
        self.receive(TOPICS.reading, json.dumps(fields).encode())

    @rule(gain_db=st.sampled_from([0, 1]))
    def calibration(self, gain_db):
        fields = {"gain_db": [gain_db, 0] * 20, "phase_deg": [0] * 40}
        self.gains_db, self.calibrated = fields["gain_db"], json.dumps(fields).encode()
        self.receive(TOPICS.calibration, self.calibrated)

    @rule(failed=st.lists(st.integers(17, 22), max_size=2), gain_db=st.sampled_from([0, 1]))
    def restart(self, failed, gain_db):
        """The hardware changes while it is down. What the broker retained then comes."""
        self.boot()
        self.fault(failed, self.stuck_on, retain=True)
        self.calibration(gain_db)
        if self.in_force:
            self.do(self.controller.inherit(self.in_force, self.now))

    @rule()
    def restart_from_what_it_kept(self):
        """Nothing changes meanwhile. The broker may retain an older list than the one in force."""
        self.keeper.catch_up()
        kept = [
            type(each).model_validate_json(each.model_dump_json())
            for each in self.keeper.latest.values()
        ]
        self.boot()
        for each in kept:
            self.do(self.inbox.restore(each, self.now))
        if self.retained:
            self.receive(TOPICS.fault, self.retained, retained=True)
        if self.in_force:
            self.do(self.controller.inherit(self.in_force, self.now))

    @rule(which=st.integers(0, 1))
    def reload(self, which):
        self.table = self.tables[which]
        self.do(self.controller.new_table(self.table, StoredSets(self.table), self.now))

    @rule(failed=st.lists(st.integers(17, 22), max_size=2))
    def outage(self, failed):
        """A new list of faults is retained meanwhile, and comes after the reconnect."""
        self.inbox.disconnected()
        self.failed, self.outages = failed, self.outages + 1
        payload = json.dumps({"failed": failed, "stuck_on": self.stuck_on})
        self.retained = (payload + " " * self.outages).encode()  # new, even if the list is not
        self.receive(TOPICS.fault, self.retained, retained=True)
        self.do(self.outbound.reconnected())

    @rule()
    def reconnect(self):
        self.inbox.disconnected()
        if self.retained:
            self.receive(TOPICS.fault, self.retained, retained=True)
        self.do(self.outbound.reconnected())

    @precondition(lambda self: self.jobs)
    @rule(newest=st.booleans(), crashes=st.sampled_from([False] * 7 + [True]))
    def finish(self, newest, crashes):
        job = self.jobs.pop(-1 if newest else 0)
        found = RuntimeError("broken") if crashes else job.outcome(WorkBudget(evaluations=3000))
        self.do(self.controller.finished(job, found, self.now))

    @rule(seconds=st.sampled_from([0, 0.001, 0.004, 0.2]))
    def wait(self, seconds):
        self.now += seconds
        self.do(self.controller.wake(self.now))

    @invariant()
    def one_job_at_a_time_and_no_second_ending(self):
        assert len({job for job in self.jobs if job.kind != "track"} - self.stopped) <= 1
        assert max(self.endings.values(), default=1) == 1

    @invariant()
    def at_rest_the_word_is_right_for_the_hardware(self):
        if (word := self.in_force) and self.controller.idle:
            assert word.final and not word.on[self.failed].any() and word.on[self.stuck_on].all()
            weights = word.on * 10 ** (np.array(self.gains_db) / 20)
            reference = Reference(self.table.spec.antenna.positions, weights, (word.scan.az_deg, 0))
            levels_db = [reference.sector_db(notch.az_deg) for notch in word.notches]
            assert levels_db == pytest.approx(word.notch_db, abs=0.1)

    def teardown(self):
        self.wait(0)
        while not self.controller.idle:
            if self.jobs:
                self.finish(newest=False, crashes=False)
            else:
                assert self.controller.wake_at < math.inf
                self.wait(max(self.controller.wake_at - self.now, 0) + 1e-9)
        counters = self.controller.endings.counters
        assert self.endings == Counter(range(len(self.sent)))
        assert counters["triggers"] == sum(counters[name] for name in ENDINGS)


@pytest.mark.slow
def test_every_trigger_ends_once_in_any_order_of_events(table, tmp_path):
    other = table_of(tmp_path, [40], accept={"notch_db": -32}, thinning={"active": [24, 34]})
    effort = settings(max_examples=120, stateful_step_count=40)
    run_state_machine_as_test(lambda: Rig(table, other), settings=effort)


def test_a_third_search_in_a_row_gets_its_grace(table):
    rig = Rig(table)
    for _ in range(3):
        rig.trigger(0, NOTCHES[2], 1000, hold=False)
        rig.finish(newest=True, crashes=False)
    search = rig.jobs[-1]
    rig.trigger(5, [], 1000, hold=False)
    rig.wait(0.05)
    assert rig.endings == {0: 1, 1: 1} and rig.controller.wake_at == pytest.approx(0.1)
    assert rig.controller.wake(0.1) == [Stop(search, wanted=True)]


def test_which_retained_messages_are_news():
    copy = RetainedCopy()
    assert copy.is_news(b"a", retained=True) and copy.is_news(b"b", retained=False)
    count = copy.count
    assert not copy.is_news(b"a", retained=True)
    copy.read_again(count)
    copy.disconnected()
    assert not copy.is_news(b"a", retained=True)
    copy.disconnected()
    assert copy.is_news(b"b", retained=True)
