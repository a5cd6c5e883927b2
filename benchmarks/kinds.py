"""Answers on arrays that are no ideal lattice, in turns with the last release."""

import time
from itertools import islice
from typing import Any

import numpy as np

import dtp
from benchmarks.common import OUT, random_triggers, report, scan_spec, sunflower
from benchmarks.release import RELEASE, side_by_side


def _kinds() -> dict[str, dict[str, Any]]:
    ideal = scan_spec([32, 32], [512, 760], -18, -42)
    x, y, _ = (dtp.load_spec(ideal).antenna.positions).T
    turn = (x - x.mean()) / 16
    bent = np.column_stack([16 * np.sin(turn), y, 16 * np.cos(turn) - 16])
    band = {"frequency_hz": 1e10, "band_hz": [0.99e10, 1.01e10], "element": {"cosine": 1}}
    return {
        "ideal": ideal,
        "cosine-bits-band": ideal | {"array": ideal["array"] | band, "control": {"phase_bits": 6}},
        "sunflower": ideal | {"array": {"positions": sunflower(1024).tolist()}},
        "bent": ideal | {"array": {"positions": bent.tolist()}},
    }


def _in_turns(cases: dict[str, tuple[Any, Any]], rounds: int) -> dict[str, list[list[Any]]]:
    """For each case, the release's answers and this checkout's, to the same triggers."""
    answers: dict[str, list[list[Any]]] = {name: [[], []] for name in cases}
    with side_by_side() as workers:
        for name, (spec, _) in cases.items():
            print(
                f"{name}: built in",
                [round(worker("build", name, spec), 1) for worker in workers],
                "s",
            )
        for _ in range(rounds):
            for name, (_, triggers) in cases.items():
                batch = list(islice(triggers, 20))
                for kept, worker in zip(answers[name], workers, strict=True):
                    kept += worker("answer", name, batch)
    return answers


def _median_ms(answers: list[Any]) -> float:
    return float(np.median([elapsed_ms for elapsed_ms, *_ in answers]))


def new_notches() -> None:
    cases = {name: (spec, random_triggers(False, 4)) for name, spec in _kinds().items()}
    answers = _in_turns(cases, 5)
    rows = [
        [
            name,
            _median_ms(old) / _median_ms(answers["ideal"][0]),
            _median_ms(new) / _median_ms(answers["ideal"][1]),
            _median_ms(old),
            _median_ms(new),
            100 * np.mean([acceptable for _, acceptable, _ in new]),
        ]
        for name, (old, new) in answers.items()
    ]
    headings = ["", f"× ideal, {RELEASE}", "× ideal, now", f"ms, {RELEASE}", "ms", "acceptable %"]
    report("A new notch on 1,024 elements", headings, rows)


def no_slower() -> None:
    cases = {
        "line-hit": ("line100", random_triggers(True, 2)),
        "line-notch": (scan_spec([100], [65, 85], -19, -35), random_triggers(True, 3)),
        "plane-notch": (scan_spec([32, 32], [660, 720], -21, -45), random_triggers(False, 4)),
    }
    rows = [
        [name, _median_ms(old), _median_ms(new), _median_ms(new) / _median_ms(old)]
        for name, (old, new) in _in_turns(cases, 50).items()
    ]
    report("Ideal arrays, median ms", ["", RELEASE, "now", "ratio"], rows)


def _sheets() -> dict[str, Any]:
    """Specs that read long sheets."""
    x, y = np.mgrid[:256, :256].reshape(2, -1) / 2
    ids = np.arange(x.size)
    theta, phi = np.mgrid[0:180.1:0.25, 0:360.1:0.25].reshape(2, -1)
    for name, heading, columns in (
        ("places", "id,x_wavelengths,y_wavelengths", (ids, x, y)),
        ("responses", "id,gain_db,phase_deg", (ids[::-1], np.sin(x), np.cos(y))),
        ("element", "theta_deg,phi_deg,gain_dbi", (theta, phi, 5 - theta**2 / 900)),
    ):
        path = OUT / f"{name}.csv"
        np.savetxt(path, np.column_stack(columns), "%.6g", ",", header=heading, comments="")
    return {
        "read 65,536 positions and responses": {
            "array": {"positions": str(OUT / "places.csv")},
            "hardware": {"calibration": str(OUT / "responses.csv")},
        },
        "read a million samples of a pattern": {
            "array": {"shape": [8, 8], "element": {"file": str(OUT / "element.csv")}}
        },
    }


def other_work() -> None:
    """Tracked dwells in ms, and the rest in seconds."""
    cases: dict[str, list[tuple[Any, ...]]] = {"start": [("start",)] * 7}
    for label, name, jammers in (("line", "l", 1), ("line, two", "l", 2), ("32×32", "p", 1)):
        cases[f"dwell, {label}"] = [("track", name, jammers, k, 20) for k in range(0, 1200, 20)]
    for name in ("two-jammers", "crossing-jammer", "unlocated-jammers"):
        cases[name] = [("simulate", name)] * 3
    cases |= {label: [("load", spec)] * 3 for label, spec in _sheets().items()}
    rows = []
    with side_by_side() as workers:
        for worker in workers:
            worker("build", "l", scan_spec([100], [65, 85], -17, -35))
            worker("build", "p", scan_spec([32, 32], [512, 760], -20, -45))
        for label, calls in cases.items():
            times = np.array([[np.median(worker(*call)) for worker in workers] for call in calls])
            rows.append([label, *np.median(times, axis=0), np.median(times[:, 1] / times[:, 0])])
    report("Other work", ["", RELEASE, "now", "ratio"], rows)


def transform() -> None:
    """dtp's own non-uniform FFT beside FINUFFT's, on the same grid and to the same error."""
    import finufft

    geometry = dtp.load_spec(_kinds()["sunflower"]).antenna.geometry
    own, weights = geometry.transform, np.ones(geometry.size, np.complex64)
    plan = finufft.Plan(1, (len(own.u), len(own.v)), eps=1e-4, dtype="complex64", nthreads=1)
    plan.setpts(*(2 * np.pi * geometry.own[:, :2] * (own.step_u, own.step_v)).T.astype("f4", "C"))
    seconds = np.zeros((200, 2))
    for turn, index in np.ndindex(seconds.shape):
        began = time.perf_counter()
        (own.forward, plan.execute)[index](weights)
        seconds[turn, index] = time.perf_counter() - began
    report("The sunflower's grid, ms", ["dtp", "FINUFFT"], [list(1e3 * np.median(seconds, axis=0))])
