"""Phase trim and monopulse: the share of demands that are met, by a direct sum, and the time."""

from itertools import islice
from typing import Any

import numpy as np

import dtp
from benchmarks.common import OUT, random_triggers, report, scan_spec
from benchmarks.unit import Unit
from lookup_tables import build_table

_LINE, _PLANE = ([100], [65, 85]), ([32, 32], [512, 760])
_BITS = {"control": {"phase_bits": 6}}
_TRIM = {"control": {"phase_bits": 6, "phase_trim_deg": 35}}
_TRIGGERS = 100


def _answers(
    spec: dict[str, Any], width_deg: float, notches: int, deadline_ms: float, gap_deg: float = 0
) -> tuple[float, float, list[dtp.ControlWord]]:
    """The percentage that hold in every channel, the median ms, and the words."""
    table = build_table(dtp.load_spec(spec), OUT / "channels.dtp")
    programmer, unit = dtp.Programmer(table, deadline_ms=deadline_ms), Unit(table.spec, 0, 0, 0)
    triggers = random_triggers(
        table.spec.antenna.geometry.linear, width_deg, notches, gap_deg=gap_deg
    )
    words = [programmer.answer(trigger) for trigger in islice(triggers, _TRIGGERS)]
    axes = {"az": [0], "both": [0, 1]}.get(spec["array"].get("monopulse"), [])
    signs = [1, *np.sign(unit.positions - unit.positions.mean(axis=0)).T[axes]]
    held = [
        word.acceptable
        and max(unit.level_db(word, notch, each) for notch in word.notches for each in signs)
        <= table.spec.accept.notch_db
        for word in words
    ]
    return 100 * float(np.mean(held)), float(np.median([w.elapsed_ms for w in words])), words


def trim() -> None:
    rows = []
    for label, array, psll_db, depth_db, *demand in (
        ("line, 2° at -55 dB", _LINE, -18, -55, 2, 1, 100),
        ("line, 8° at -45 dB", _LINE, -18, -45, 8, 1, 100, 4 + 7),
        ("line, three of 3° at -45 dB", _LINE, -18, -45, 3, 3, 100),
        ("32×32, 4°×4° at -60 dB", _PLANE, -21, -60, 4, 1, 200),
        ("line, 2° at -35 dB", _LINE, -18, -35, 2, 1, 100),
        ("32×32, 4°×4° at -45 dB", _PLANE, -21, -45, 4, 1, 200),
    ):
        alone, trimmed = (
            _answers(scan_spec(*array, psll_db, depth_db, **control), *demand)
            for control in (_BITS, _TRIM)
        )
        loss_db = max(word.trim_loss_db or 0 for word in trimmed[2] if word.acceptable)
        rows.append([label, alone[0], trimmed[0], alone[1], trimmed[1], loss_db])
    headings = ["", "met % by switches", "with trim", "ms", "with trim", "most gain lost, dB"]
    report(f"Phase trim of 35°; {_TRIGGERS} triggers", headings, rows)


def monopulse() -> None:
    rows = []
    line_limits = {"difference_psll_db": -17, "difference_null_db": -30}
    for label, spec, axes, limits, *demand in (
        ("line", scan_spec(*_LINE, -18, -35, **_BITS), "az", line_limits, 2, 1, 100),
        (
            "32×32",
            scan_spec(*_PLANE, -19, -42, **_BITS),
            "both",
            {"difference_psll_db": -16},
            4,
            1,
            200,
        ),
    ):
        alone = _answers(spec, *demand)
        more = {"array": spec["array"] | {"monopulse": axes}, "accept": spec["accept"] | limits}
        met, median_ms, _ = _answers(spec | more, *demand)
        rows.append([label, met, median_ms, median_ms / alone[1]])
    report(f"Monopulse; {_TRIGGERS} triggers", ["", "met %", "ms", "× the sum alone"], rows)
