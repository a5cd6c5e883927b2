"""Features together: the time of a new notch beside ideal elements, and a thousand random mixes."""

import tempfile
from collections import Counter
from importlib.resources import files
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

import dtp
from benchmarks.common import OUT, built_errors, random_triggers, report, scan_spec
from benchmarks.coupling import dipoles_of
from dtp.base.blas import one_blas_thread
from dtp.base.workers import LocalWorkers
from lookup_tables import build_table
from tests.contracts import CONTRACTS, Case
from tests.mixes import drawn

_TRIGGERS = 80
_MIXES = 1000
_LINE = scan_spec([64], [44, 56], -15, -35)
_PLANE = scan_spec([32, 32], [512, 760], -18, -42)


def merged(*parts: dict[str, Any]) -> dict[str, Any]:
    names = {name for part in parts for name in part}
    return {
        name: {key: value for part in parts for key, value in part.get(name, {}).items()}
        for name in names
    }


def uneven_states(gain_db: float, phase_deg: float) -> dict[str, Any]:
    """Of 6 phase bits."""
    errors = built_errors(np.random.default_rng(0), 64, gain_db, phase_deg)
    phases_deg = np.arange(64) * 360 / 64 + np.angle(errors, deg=True)
    rows = np.column_stack([np.arange(64), 20 * np.log10(np.abs(errors)), phases_deg])
    path = OUT / f"states-{gain_db}.csv"
    np.savetxt(path, rows, "%.6g", ",", header="code,gain_db,phase_deg", comments="")
    return {"control": {"phase_bits": 6}, "hardware": {"phase_states": str(path)}}


def cases() -> dict[str, dict[str, dict[str, Any]]]:
    """For each array, its ideal form and then the others."""
    examples = files("sim") / "examples"
    element = {"file": str(examples / "dipole.ffd"), "isolated": True}
    coupled = {
        "array": {"frequency_hz": 3e9, "element": element},
        "control": {"phase_bits": 6},
        "hardware": {"coupling": str(examples / "dipoles64.ts"), "off_reflection": "open"},
    }
    as_built = merged(
        uneven_states(0.2, 1.5),
        {"array": {"frequency_hz": 3e9, "band_hz": [2.985e9, 3.015e9]}},
        {"hardware": {"amplitude_error_db": 0.1, "phase_error_deg": 0.7}},
    )
    gains = {"control": {"gain_bits": 6}}
    dipoles = dipoles_of([64], "open")[1]
    plane = merged(_PLANE, as_built, gains, {"array": {"element": {"cosine": 1}}})
    return {
        "line": {
            "ideal": _LINE,
            "coupled": merged(_LINE, coupled),
            "coupled, as built": merged(_LINE, coupled, as_built),
            "with gain codes and monopulse": merged(
                _LINE, coupled, as_built, gains, {"array": {"monopulse": "az"}}
            ),
            "embedded patterns": _LINE | {"array": dipoles["array"]},
            "embedded patterns, coupled": _LINE | dipoles,
        },
        "32×32": {
            "ideal": _PLANE,
            "as built, with gain codes": plane,
            "with both difference channels": merged(plane, {"array": {"monopulse": "both"}}),
        },
    }


def new_notches() -> None:
    rows = []
    for array, specs in cases().items():
        is_a_line = array == "line"
        programmers = [
            dtp.Programmer(build_table(dtp.load_spec(spec), OUT / f"mix-{array}-{k}.dtp"))
            for k, spec in enumerate(specs.values())
        ]
        triggers = random_triggers(is_a_line, 2 if is_a_line else 4, gap_deg=12 if is_a_line else 0)
        words = [[each.answer(one) for each in programmers] for one in islice(triggers, _TRIGGERS)]
        ms = [
            np.median([word.elapsed_ms for word in own if word.source == "optimised"])
            for own in zip(*words, strict=True)
        ]
        met = 100 * np.mean([[word.acceptable for word in row] for row in words], axis=0)
        rows += [[f"{array}, {name}", ms[k], ms[k] / ms[0], met[k]] for k, name in enumerate(specs)]
    report(f"A new notch; {_TRIGGERS} triggers", ["", "ms", "× ideal", "acceptable %"], rows)


def _broken_contracts(_: None, seed: int) -> list[str]:
    names = []
    with tempfile.TemporaryDirectory() as folder, one_blas_thread():
        case = Case(drawn(seed), Path(folder), seed)
        for contract in CONTRACTS:
            try:
                contract(case)
            except Exception as error:
                names.append(contract.__name__)
                print(f"{seed} ({drawn(seed)}): {contract.__name__}: {error!r:.200}", flush=True)
    return names


def contracts() -> None:
    with LocalWorkers(None, None) as workers:
        broken = Counter(chain.from_iterable(workers.run(_broken_contracts, range(_MIXES))))
    rows = [[each.__name__, broken[each.__name__]] for each in CONTRACTS]
    report(f"Contracts over {_MIXES:,} random mixes", ["", "broken"], rows)


def hard_notches() -> None:
    """With trim, and with notches as near to the beam as any."""
    trim = {"control": {"phase_bits": 6, "phase_trim_deg": 35}}
    uneven = merged(scan_spec([80], [52, 68], -18, -48), trim, uneven_states(0.6, 4))
    rows = []
    for label, spec, width_deg in (
        ("line 100, 8° at -45 dB", merged(scan_spec([100], [65, 85], -18, -45), trim), 8),
        ("line 80 with uneven states, 2° at -48 dB", uneven, 2),
    ):
        table = build_table(dtp.load_spec(spec), OUT / f"hard-{width_deg}.dtp")
        programmer = dtp.Programmer(table, deadline_ms=100)
        words = list(map(programmer.answer, islice(random_triggers(True, width_deg), 200)))
        met = 100 * np.mean([word.acceptable for word in words])
        rows.append([label, met, np.median([word.elapsed_ms for word in words])])
    report("Hard notches; 200 triggers", ["", "met %", "ms"], rows)
