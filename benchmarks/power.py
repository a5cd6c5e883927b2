"""The chips that a panel keeps awake, and what caps and keep-outs cost a trigger."""

from itertools import islice
from typing import Any

import numpy as np

import dtp
from benchmarks.common import random_triggers, report, scan_table

_TRIGGERS = 200
_SEEDS = 3
_SITES = [
    {"az_deg": [40, 44], "el_deg": [-10, -6], "depth_db": -35},
    {"az_deg": [-50, -46], "el_deg": [8, 12], "depth_db": -35},
]


def _power(max_on: int | None) -> dict[str, Any]:
    chips = {"name": "chip", "tile": [2, 2], "awake_w": 1}
    return {
        "element_w": 0.25,
        "groups": [chips, {"name": "rail", "tile": [8, 8], "max_on": max_on}],
    }


def chips_awake() -> None:
    rows = []
    for psll_db, max_on in ((-22, None), (-19.5, 48)):
        spec = dtp.load_spec(
            {
                "array": {"shape": [24, 16]},
                "thinning": {"active": 240, "objective": "power"},
                "accept": {"psll_db": psll_db},
                "power": _power(max_on),
            }
        )
        designs = [dtp.thin(spec, seconds=10, seed=seed) for seed in range(_SEEDS)]
        chips = [int(each.on.reshape(8, 2, 12, 2).any(axis=(1, 3)).sum()) for each in designs]
        rail = max(each.on.reshape(2, 8, 3, 8).sum(axis=(1, 3)).max() for each in designs)
        rows.append([psll_db, max_on, chips, rail, all(each.acceptable for each in designs)])
    headings = ["limit dB", "rail's cap", "chips awake", "fullest rail", "acceptable"]
    report("24×16 with 240 on, in 10 s", headings, rows)


def triggers() -> None:
    limits = [24, 16], [240, 240], -18, -35
    accept = {"psll_db": -18, "notch_db": -35}
    cases = {
        "a notch": (scan_table(*limits), []),
        "48 on a rail": (scan_table(*limits, power=_power(48)), []),
        "and 64 chips": (
            scan_table(*limits, power=_power(48), accept=accept | {"max_power_w": 124}),
            [],
        ),
        "two sites as notches": (scan_table(*limits), _SITES),
        "two sites as keep-outs": (scan_table(*limits, accept=accept | {"keep_out": _SITES}), []),
    }
    programmers = [(dtp.Programmer(table), more) for table, more in cases.values()]
    words = [
        [each.answer(one | {"notches": one["notches"] + more}) for each, more in programmers]
        for one in islice(random_triggers(False, 4), _TRIGGERS)
    ]
    ms = np.median([[word.elapsed_ms for word in row] for row in words], axis=0)
    met = 100 * np.mean([[word.acceptable for word in row] for row in words], axis=0)
    rows = [[name, met[k], ms[k], ms[k] / ms[0]] for k, name in enumerate(cases)]
    report("24×16, -18 dB; 4°×4° at -35 dB", ["", "met %", "ms", "× the first"], rows)
