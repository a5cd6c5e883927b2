"""Runs cases for `benchmarks.release`, with only the API that every release has.

Each line of input is a JSON list: a function's name, then its arguments.
"""

import json
import subprocess
import sys
import time
from typing import Any

import numpy as np

import dtp
import lookup_tables
import sim

tables: dict[str, dtp.Table] = {}


def build(name: str, spec: Any) -> float:
    began = time.perf_counter()
    tables[name] = lookup_tables.build_table(dtp.load_spec(spec), f"{name}.dtp")
    return time.perf_counter() - began


def answer(name: str, triggers: list[Any]) -> list[tuple[float, bool, str]]:
    programmer = dtp.Programmer(tables[name])
    programmer.answer({"scan": {"az_deg": 0}})
    words = [programmer.answer(trigger) for trigger in triggers]
    return [(word.elapsed_ms, word.acceptable, word.source) for word in words]


def thin(spec: Any, budget: dict[str, Any]) -> tuple[float, float, bool]:
    design = dtp.thin(dtp.load_spec(spec), **budget)
    return design.psll_db, design.seconds, design.acceptable


trackers: dict[tuple[str, int], dtp.Programmer] = {}


def track(name: str, jammers: int, first: int, count: int) -> list[float]:
    """The ms of each dwell, with its reading. The jammers are tones that move at 2°/s."""
    if (name, jammers) not in trackers:
        trackers[name, jammers] = dtp.Programmer(tables[name])
    programmer, rng, taken_ms = trackers[name, jammers], np.random.default_rng(first), []
    along = tables[name].spec.antenna.positions[:, 0]
    errors = 1 + np.random.default_rng(0).normal(0, 0.01, (len(along), 2)) @ (1, 1j)
    for number in range(first, first + count):
        trigger = {"scan": {"az_deg": number % 11 * 2 - 10}, "time_s": number / 200, "track": {}}
        began = time.perf_counter()
        word = programmer.answer(trigger)
        taken_s = time.perf_counter() - began
        bearings = np.radians(
            np.array([22, -27])[:jammers] + np.array([1, -1])[:jammers] * number / 100
        )
        offsets = np.sin(bearings) - np.sin(np.radians(word.scan.az_deg))
        fields = np.exp(2j * np.pi * np.outer(offsets, along)) @ (word.on * errors)
        power_db = 10 * np.log10(word.on.sum() + 1000 * np.vdot(fields, fields).real)
        began = time.perf_counter()
        programmer.reading(word, power_db + rng.normal(0, 0.2))
        taken_ms.append(1e3 * (taken_s + time.perf_counter() - began))
    return taken_ms


def simulate(name: str) -> float:
    scenario = sim.load_scenario(name)
    began = time.perf_counter()
    sim.simulate(scenario)
    return time.perf_counter() - began


def load(spec: Any) -> float:
    began = time.perf_counter()
    dtp.load_spec(spec)
    return time.perf_counter() - began


def start() -> float:
    began = time.perf_counter()
    command = [sys.executable, "-P", "-m", "dtp", "check", "line100"]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    functions: Any = {f.__name__: f for f in (build, answer, thin, track, simulate, load, start)}
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(functions[name](*arguments)), flush=True)
