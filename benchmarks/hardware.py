"""Notches on arrays as built: how many are met, how many hold, and what that costs."""

from itertools import islice
from typing import Any

import numpy as np

import dtp
from benchmarks.common import OUT, built_errors, random_triggers, report, scan_spec, unit_vectors
from lookup_tables import build_table

_UNITS, _ROUNDS = 200, 10


def _fraction_that_hold(spec: dtp.Spec, word: dtp.ControlWord, trigger: Any, errors: Any) -> float:
    """By a direct sum on a dense grid, for each row of `errors`."""
    positions, (notch,) = spec.antenna.positions, trigger["notches"]
    scan = unit_vectors(*trigger["scan"].values())
    sector = np.meshgrid(*(np.linspace(*ends, 25) for ends in notch.values()))
    directions = np.vstack([scan, unit_vectors(*sector).reshape(-1, 3)])
    terms = word.on[:, None] * np.exp(2j * np.pi * positions @ (directions - scan).T)
    fields = np.abs(errors @ terms)
    return float(
        np.mean(fields[:, 1:].max(axis=1) <= fields[:, 0] * 10 ** (spec.accept.notch_db / 20))
    )


def as_built() -> None:
    rng, rows = np.random.default_rng(1), []
    known = built_errors(rng, 1024, 1, 10)
    columns = np.column_stack([known.real, known.imag])
    np.savetxt(OUT / "calibration.csv", columns, delimiter=",", header="re,im", comments="")
    errors = {"hardware": {"amplitude_error_db": 0.2, "phase_error_deg": 2}}
    calibrated = {"hardware": {"calibration": str(OUT / "calibration.csv")}}
    line, plane = scan_spec([100], [65, 85], -18, -35), scan_spec([32, 32], [512, 760], -21, -45)
    tiles = {"control": {"switches": [2, 2]}}
    cases: list[tuple[str, dict[str, Any], dict[str, Any], Any]] = [
        ("line 100, errors", line, errors, built_errors(rng, (_UNITS, 100), 0.2, 2)),
        ("32×32, errors", plane, errors, built_errors(rng, (_UNITS, 1024), 0.2, 2)),
        ("32×32, calibrated", plane, calibrated, known[None]),
        ("32×32, tiles", scan_spec([32, 32], [512, 760], -19, -38), tiles, np.ones((1, 1024))),
    ]
    for label, ideal, hardware, units in cases:
        specs = dtp.load_spec(ideal), dtp.load_spec(ideal | hardware)
        tables = [build_table(spec, OUT / f"built-{k}.dtp") for k, spec in enumerate(specs)]
        linear = specs[0].antenna.geometry.linear
        triggers = list(islice(random_triggers(linear, 2 if linear else 4), 20 * _ROUNDS))
        words: list[list[dtp.ControlWord]] = [[], []]
        for start in range(0, len(triggers), 20):
            for kept, table in zip(words, tables, strict=True):
                programmer = dtp.Programmer(table)
                kept += [programmer.answer(trigger) for trigger in triggers[start : start + 20]]
        holding = [
            [
                _fraction_that_hold(specs[1], w, t, units)
                for w, t in zip(kept, triggers, strict=True)
                if w.acceptable
            ]
            for kept in words
        ]
        ideal_ms, built_ms = (np.median([word.elapsed_ms for word in kept]) for kept in words)
        fractions = [len(holding[1]) / len(triggers), np.mean(holding[1]), np.mean(holding[0])]
        rows.append([label, *100 * np.array(fractions), built_ms, built_ms / ideal_ms])
    headings = ["", "acceptable %", "hold %", "hold % if not told", "median ms", "× ideal"]
    report("Arrays as built", headings, rows)
