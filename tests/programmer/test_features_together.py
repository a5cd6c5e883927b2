"""Options that worked alone and went wrong together, in ways that the contracts do not draw."""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import dtp
from dtp.base.work_budget import WorkBudget
from dtp.commands.judging import judge_alone
from dtp.estimation.jammers.memory import JammerMemory
from dtp.formats.sets.reader import read_any_set
from dtp.programmer.control.actions import Job, Publish
from dtp.programmer.control.controller import Controller
from dtp.search import pace
from tests.reference import Reference
from tests.unit import Unit, table_of


def test_a_word_that_breaks_the_symmetry_is_measured_as_the_programmer_judged_it(tmp_path):
    table = table_of(tmp_path, [32], thinning={"symmetry": "mirror"})
    word = dtp.Programmer(table).answer({"scan": {"az_deg": 0}, "active": 25}, evaluations=10**5)
    (tmp_path / "word.json").write_text(word.to_json())
    again = judge_alone(read_any_set(table.spec, tmp_path / "word.json"), Path()).design
    assert word.acceptable and again.acceptable and again.on.sum() == 25


def test_a_slightly_bent_panel_loads_with_no_warning():
    flat = [(x, y) for y in (-0.35, 0.35) for x in (-1.05, -0.35, 0.35, 1.05)]
    positions = [[x, y, -0.03 * (x * x + y * y)] for x, y in flat]
    with warnings.catch_warnings(action="error"):
        assert dtp.load_spec({"array": {"positions": positions}}).antenna.size == 8


def test_a_blas_that_loads_late_is_held_to_one_thread_too():
    script = """
import numpy, threadpoolctl
from dtp.base.blas import one_blas_thread
with one_blas_thread():
    pass
import scipy.linalg
with one_blas_thread():
    print({each["num_threads"] for each in threadpoolctl.threadpool_info()})
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    said = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert said.strip() == "{1}"


def test_work_is_not_begun_that_would_end_past_the_deadline():
    verdict = dtp.measure(dtp.load_spec({"array": {"shape": [16]}}), np.ones(16))
    verdict.seconds = 1000.0
    assert not pace.has_time_for("walk", verdict, WorkBudget(time.perf_counter() + 500))
    assert pace.has_time_for("walk", verdict, WorkBudget(time.perf_counter() + 1e9))


def test_learned_states_keep_a_delay_lines_change_with_frequency(tmp_path):
    rows = (
        f"{code},{3e9 * ratio:.0f},0,{code * 5.625 * ratio}\n"
        for ratio in (0.9, 1, 1.1)
        for code in range(64)
    )
    (tmp_path / "states.csv").write_text("code,frequency_hz,gain_db,phase_deg\n" + "".join(rows))
    table = table_of(
        tmp_path,
        [40],
        array={"frequency_hz": 3e9},
        control={"phase_bits": 6},
        hardware={"phase_states": str(tmp_path / "states.csv")},
    )
    programmer = dtp.Programmer(table)
    states = {"gain_db": np.zeros(64), "phase_deg": 5.625 * np.arange(64)}
    programmer.set_calibration(np.zeros(40), np.zeros(40), phase_states=states)
    notch = {"az_deg": [42, 44], "depth_db": -30}
    demand = {"scan": {"az_deg": 10}, "notches": [notch], "frequency_hz": 3.3e9}
    word = programmer.answer(demand, evaluations=10**5)
    weights = word.on * np.exp(2j * np.pi * word.phase_codes / 64 * 1.1)
    truth = Reference(table.spec.antenna.positions * 1.1, 1, (10, 0), weights=weights)
    assert word.notch_db[0] == pytest.approx(truth.sector_db((42, 44)), abs=0.1)


def test_a_trackers_job_that_fails_keeps_the_tracks_and_sends_an_event(line_table, monkeypatch):
    controller, unit = Controller(line_table), Unit(line_table.spec)

    def carried_out(actions):
        published = []
        while actions:
            action = actions.pop(0)
            if isinstance(action, Job):
                outcome = action.outcome(WorkBudget(evaluations=10**6))
                actions += controller.finished(action, outcome, 0.0)
            elif isinstance(action, Publish):
                published.append(action.message)
        return published

    def dwell(number):
        trigger = dtp.Trigger(scan={"az_deg": number % 9}, track={}, time_s=0.005 * number)
        word = carried_out(controller.trigger(trigger, 0.0))[-1]
        power_db = unit.read(word, (35.0, 0.0))
        return word, carried_out(controller.reading(word.boot, word.seq, power_db, 0.0))

    for number in range(60):
        dwell(number)
    with monkeypatch.context() as broken:
        broken.setattr(JammerMemory, "after", lambda *_: 1 / 0)
        [event] = dwell(60)[1]
    assert event.code == "error" and "tracks are kept" in event.message
    assert dwell(61)[0].jammers[0].az_deg == pytest.approx(35, abs=0.5)
