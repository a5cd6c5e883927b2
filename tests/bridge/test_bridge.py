"""The bridge with a user's own drivers, which are slow or fail."""

import asyncio
import threading
from contextlib import contextmanager, suppress

import pytest

import dtp
from tests.rig import wait_until


class Hardware:
    """Both devices. Each call waits for its gate, and a reading is the applied word's `seq`."""

    def __init__(self):
        self.applied, self.is_broken = [], False
        self.entered = threading.Semaphore(0)
        self.may_apply, self.may_read = threading.Event(), threading.Event()
        self.may_apply.set()
        self.may_read.set()

    def apply(self, word):
        self.entered.release()
        self.may_apply.wait()
        if self.is_broken:
            raise OSError("the cable is out")
        self.applied.append(word.seq)

    def read(self):
        self.may_read.wait()
        return self.applied[-1]


@contextmanager
def running(bridge, url):
    loop = asyncio.new_event_loop()
    task = loop.create_task(bridge.run(url))

    def run():
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        loop.close()


@pytest.fixture
def bench(line_table, mosquitto, watch):
    hardware, rig, programmer = Hardware(), watch(mosquitto.port), dtp.Programmer(line_table)

    def send(**changes):
        word = programmer.answer({"scan": {"az_deg": 0}, "track": {}})
        rig.publish("control", word.model_copy(update=changes).to_json())

    with running(dtp.Bridge(line_table, hardware, hardware), mosquitto.url):
        rig.wait("bridge", state="online")
        yield hardware, rig, send
        hardware.may_apply.set()
        hardware.may_read.set()


@pytest.mark.slow
def test_a_bad_or_old_word_never_reaches_the_hardware(bench):
    hardware, rig, send = bench
    send(seq=5)
    rig.wait("reading", seq=5, power_db=5)
    for changes in ({"seq": 6, "crc32": 1}, {"seq": 7, "mask": "ff"}, {"seq": 4}, {"seq": 8}):
        send(**changes)
    assert rig.wait("manifold", seq=8)["rejected"] == 3 and hardware.applied == [5, 8]


def test_a_slow_beamformer_blocks_no_message_and_skips_to_the_newest(bench):
    hardware, rig, send = bench
    hardware.may_apply.clear()
    send()
    hardware.entered.acquire()
    send()
    send()
    send(crc32=1)
    rig.wait("event", code="rejected")
    hardware.may_apply.set()
    rig.wait("reading", seq=3)
    assert hardware.applied == [1, 3] and len(rig.all("reading")) == 1


def test_a_late_reading_is_lost_and_not_given_to_another_word(bench):
    hardware, rig, send = bench
    hardware.may_read.clear()
    send()
    rig.wait("manifold", seq=1)
    send()
    assert "word 1" in rig.wait("event", code="hardware")["message"]
    wait_until(lambda: hardware.applied == [1, 2])
    hardware.may_read.set()
    rig.wait("reading", seq=2, power_db=2)
    assert len(rig.all("reading")) == 1


def test_a_word_that_was_not_applied_gets_no_report_and_no_reading(bench):
    hardware, rig, send = bench
    hardware.is_broken = True
    send()
    assert "the cable is out" in rig.wait("event", code="hardware")["message"]
    hardware.is_broken = False
    send()
    rig.wait("reading", seq=2)
    assert not rig.all("reading", seq=1) and "problem" not in rig.all("bridge")[-1]


def test_a_driver_with_no_method_is_named(line_table):
    with pytest.raises(dtp.InputError, match=r"beamformer.*apply"):
        dtp.Bridge(line_table, object())
