"""Play a scenario for each combination of some keys' values."""

import copy
import itertools
import math
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.errors import InputError
from dtp.base.validation import check_kind, checked, shorten
from dtp.base.workers import LocalWorkers
from dtp.formats.text.toml import read_toml
from dtp.model.table import Table
from sim.outcome.summary import Summary
from sim.play.simulation import MAX_RUNS, simulate, table_for
from sim.scenario.schema import Scenario

_Point = tuple[Scenario, Table]


def parse_variation(text: str) -> tuple[str, list[Any]]:
    """Parse KEY=A,B,C into the key and its values.

    A value is as in TOML, and a bare word is text.
    """
    key, _, listed = text.partition("=")
    if not (key.strip() and listed.strip()):
        raise InputError(f"--vary: should be like jammers.0.jnr_db=20,30,40, not {shorten(text)}")

    def value_of(words: str) -> Any:
        try:
            return tomllib.loads(f"value = {words}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            return words.strip()

    values = value_of(f"[{listed}]")
    return key.strip(), values if isinstance(values, list) else [*map(value_of, listed.split(","))]


def _put(content: Any, key: str, value: Any) -> None:
    """Set a dotted key in a scenario.

    A list with no number after it stands for each of its items.
    """
    first, *rest = re.findall(r"[^.\[\]]+", key) or [""]
    if isinstance(content, list) and not first.isdecimal() and content:
        for item in content:
            _put(item, key, value)
        return
    is_listed = isinstance(content, list) and first.isdecimal() and int(first) < len(content)
    if not (is_listed or isinstance(content, dict)):
        raise InputError(f"the scenario has no {shorten(first)} there")
    place: Any = int(first) if is_listed else first
    if not rest:
        content[place] = value
    else:
        _put(content[place] if is_listed else content.setdefault(place, {}), ".".join(rest), value)


def _varied(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    content = scenario.model_dump(mode="json", exclude_unset=True)
    folder = scenario.folder
    if any(key.startswith("spec.") for key in changes):
        if scenario.spec is None:
            raise InputError(
                "--vary: a key of the spec needs a scenario with a spec, and not a table"
            )
        if isinstance(scenario.spec, str):
            content["spec"], folder = read_toml(Path(scenario.spec)), Path(scenario.spec).parent
    for key, value in changes.items():
        try:
            _put(content, key, copy.deepcopy(value))
        except InputError as error:
            raise InputError(f"--vary {key}: {error}") from None
    varied = checked(Scenario, content, "--vary")
    varied._folder = folder
    return varied


def _played(points: list[_Point], job: tuple[int, int]) -> tuple[int, Summary, bool]:
    results = simulate(*points[job[0]], seed=job[1])
    return job[0], results.summary, results.passed


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Sequence[Any]],
    table: Table | None = None,
    *,
    runs: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> list[dict[str, Any]]:
    """Play a `scenario` for each combination of the values in `vary`.

    Keys are dotted, as in "jammers.0.jnr_db". `table` takes the place of the scenario's. Each row
    has the values, `passed`, and the summary, in which each figure is the median of so many `runs`
    from `seed`. `workers` run at once, and `on_progress` gets the runs done and in all.

    >>> scenario = sim.load_scenario({"duration_s": 0.1, "scans": [{"az_deg": [0, 1]}]})
    >>> table = dtp.load_table("line100.dtp")
    >>> len(sim.sweep(scenario, {"radar.snr_db": [0, 10]}, table, workers=1))
    2
    """
    if not 1 <= runs * math.prod(map(len, vary.values())) <= MAX_RUNS:
        raise InputError(f"--vary: should give from 1 to {MAX_RUNS:,} runs in all")
    changes = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    if table is not None:
        check_kind("table", table, Table)
        if any(key.partition(".")[0] in ("spec", "table") for key in vary):
            raise InputError("table: cannot be given while the spec or the table is varied")
    tables: dict[str, Table] = {}
    points = []
    for varied in [_varied(scenario, each) for each in changes]:
        if (key := repr((varied.spec, varied.table))) not in tables:
            tables[key] = table_for(varied) if table is None else table
        points.append((varied, tables[key]))
    jobs = [
        (k, (each.seed if seed is None else seed) + run)
        for k, (each, _) in enumerate(points)
        for run in range(runs)
    ]
    found: list[list[Summary]] = [[] for _ in points]
    passed = [True] * len(points)
    with LocalWorkers(points, workers) as pool:
        for done, (k, summary, has_passed) in enumerate(pool.run(_played, jobs), 1):
            found[k].append(summary)
            passed[k] &= has_passed
            if on_progress:
                on_progress(done, len(jobs))
    names = dict.fromkeys(name for each in found for name in each[0])
    return [
        given | {"passed": has_passed} | {name: _median(each, name) for name in names}
        for given, has_passed, each in zip(changes, passed, found, strict=True)
    ]


def _median(summaries: list[Summary], name: str) -> float | None:
    values = [each[name] for each in summaries if each.get(name) is not None]
    return float(np.median(values)) if values else None
