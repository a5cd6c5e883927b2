"""Runs cases for `benchmarks.release`, with only the API that every release has.

Each line of input is a JSON list: a function's name, then its arguments.
"""

import json
import sys
import time
from typing import Any

import dtp
import lookup_tables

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


if __name__ == "__main__":
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        function: Any = {"build": build, "answer": answer, "thin": thin}[name]
        print(json.dumps(function(*arguments)), flush=True)
