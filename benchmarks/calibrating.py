"""Calibrating from a beacon: what it leaves, beside the rotating-element method."""

import time
import tracemalloc
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import dtp
from benchmarks.common import OUT, random_triggers, report, scan_table
from benchmarks.unit import Unit
from dtp.plots.patterns import save_figure
from lookup_tables import build_table
from tests.chamber import Chamber, as_calibrated

_BITS = {"control": {"phase_bits": 6}}
_LINE, _PLANE = ([100], [65, 85], -18, -35), ([32, 32], [512, 760], -21, -45)
_BEACON = [(0.0, 0.0)]
_ANY_PHASE_DEG = 1000


def _left(unit: Unit, found: np.ndarray) -> tuple[float, float]:
    """RMS, in dB and degrees, over the elements that work."""
    ratios = np.delete(unit.responses / found, unit.dead + unit.stuck)
    ratios /= np.exp(1j * np.angle(ratios.sum()))
    return float(np.std(20 * np.log10(np.abs(ratios)))), float(np.std(np.angle(ratios, deg=True)))


def _calibrated(programmer: dtp.Programmer, unit: Unit, per_element: float) -> list[Any]:
    """What it leaves and claims to leave, whether it found just the broken, and its fit's time."""
    last_read = 0.0

    def read(word: dtp.ControlWord) -> float:
        nonlocal last_read
        power_db = unit.read(unit.weights(word), _BEACON)
        last_read = time.perf_counter()
        return power_db

    readings = round(per_element * len(unit.responses))
    try:
        found = programmer.calibrate(
            {"scan": {"az_deg": 0}, "calibrate": {"readings": readings}}, read
        )
    except dtp.CalibrationError:
        return [np.nan] * 4 + [False, np.nan]
    fit_s = time.perf_counter() - last_read
    responses = 10 ** (found.gain_db / 20) * np.exp(1j * np.radians(found.phase_deg))
    is_right = (list(found.failed), list(found.stuck_on)) == (unit.dead, unit.stuck)
    return [
        *_left(unit, responses),
        found.amplitude_error_db,
        found.phase_error_deg,
        is_right,
        fit_s,
    ]


def reach() -> None:
    line, rows = scan_table(*_LINE, **_BITS), []
    cases: list[tuple[str, dtp.Table, float, float, tuple[int, int], int]] = [
        ("line 100, no codes", scan_table(*_LINE), 1, 10, (3, 0), 10),
        ("line 100, 6 bits", line, 2, _ANY_PHASE_DEG, (3, 2), 10),
        ("32×32, 6 bits", scan_table(*_PLANE, **_BITS), 1, 10, (10, 0), 2),
        ("64×64, 6 bits", scan_table([64, 64], [2700, 2850], -22, -50, **_BITS), 1, 10, (40, 0), 1),
    ]
    for label, table, gain_db, phase_deg, broken, trials in cases:
        for per_element in (6, 4):
            found = []
            for seed in range(trials):
                unit = Unit(table.spec, gain_db, phase_deg, seed)
                unit.break_elements(*broken)
                programmer = dtp.Programmer(table)
                if trials == 1:
                    tracemalloc.start()
                found.append(_calibrated(programmer, unit, per_element))
                megabytes = round(tracemalloc.get_traced_memory()[1] / 1e6) or None
                tracemalloc.stop()
            *errors, _, fit_s = np.nanmedian(found, axis=0)
            right = f"{sum(each[4] for each in found)} of {trials}"
            rows.append([label, per_element, *errors, right, fit_s, megabytes])
    headings = ["", "readings", "left dB", "°", "claimed dB", "°", "broken found", "fit s", "MB"]
    report("Calibrating; medians", headings, rows)
    _purpose(cases[2][1])


def _purpose(table: dtp.Table) -> None:
    unit, programmer, fractions = Unit(table.spec, 1, 10, 0), dtp.Programmer(table), []

    def held() -> float:
        words = [programmer.answer(each) for each in islice(random_triggers(False, 4), 60)]
        return 100 * np.mean([unit.level_db(word, word.notches[0]) <= -45 for word in words])

    fractions.append(held())
    _, _, gain_db, phase_deg, *_ = found = _calibrated(programmer, unit, 6)
    fractions.append(held())
    responses = programmer.dtlu.spec.antenna.feed.hardware.calibration
    errors = {"amplitude_error_db": gain_db, "phase_error_deg": phase_deg}
    programmer = dtp.Programmer(scan_table(*_PLANE, **_BITS, hardware=errors))
    programmer.set_calibration(20 * np.log10(np.abs(responses)), np.angle(responses, deg=True))
    headings = [
        "before",
        "after",
        f"after, with {found[2]:.2f} dB and {found[3]:.1f}° in [hardware]",
    ]
    report("Notches of -45 dB on 32×32 that hold, %", headings, [[*fractions, held()]])


def _rotating_element(unit: Unit, steps: int, reference: int) -> np.ndarray:
    """Mano and Katagi (1982): turn one element's phase, and fit a cosine to the power.

    The cosine's depth gives the element's field over that of the others that are on. Classically
    all are. With switches the method can do far better, by leaving on only a few as a `reference`.
    """
    phasors = np.exp(2j * np.pi * np.rint(np.arange(steps) * 64 / steps) / 64)
    basis = np.column_stack([np.ones(steps), phasors.real, -phasors.imag])
    size = len(unit.responses)

    def over(others: np.ndarray, element: int) -> complex:
        weights = np.zeros((steps, size), complex)
        weights[:, others] = unit.responses[others]
        weights[:, element] = unit.responses[element] * phasors
        powers = np.array([10 ** (unit.read(each, _BEACON) / 10) for each in weights])
        mean, real, imaginary = np.linalg.lstsq(basis / powers[:, None], np.ones(steps))[0]
        depth = complex(real, imaginary) / mean
        return depth / (1 + np.sqrt(max(1 - abs(depth) ** 2, 0)))

    first, second = np.arange(reference), reference + np.arange(reference)
    found = np.empty(size, complex)
    found[reference:] = [over(first, element) for element in range(reference, size)]
    found[first] = [over(second, element) * found[second].sum() for element in first]
    return found


def _best_rotating_element(units: list[Unit], steps: int) -> np.ndarray:
    """With whichever size of reference serves it best."""
    errors = [
        np.median([_left(unit, _rotating_element(unit, steps, reference)) for unit in units], 0)
        for reference in (2, 3, 5, 10)
    ]
    return np.min(errors, axis=0)


def chart() -> None:
    table, counts = scan_table(*_LINE, **_BITS), (3, 4, 6, 8, 12, 24)
    units = [[Unit(table.spec, 1, 10, seed) for seed in range(5)] for _ in counts]
    ours, theirs = [], []
    for count, some in zip(counts, units, strict=True):
        ours.append(
            np.nanmedian([_calibrated(dtp.Programmer(table), u, count)[:2] for u in some], 0)
        )
        theirs.append(_best_rotating_element(some, count))
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    labels = "Gain error left (dB, RMS)", "Phase error left (°, RMS)"
    for k, axes in enumerate(figure.subplots(1, 2)):
        axes.loglog(counts, np.array(ours)[:, k], "o-", label="dtp")
        axes.loglog(
            counts, np.array(theirs)[:, k], "s--", label="rotating element,\nwith a few others on"
        )
        axes.axhline((1, 10)[k], color="grey", linestyle=":", label="before")
        axes.set(xlabel="Readings for each element", ylabel=labels[k])
        axes.set_xticks(counts, map(str, counts))
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    save_figure(figure, OUT / "calibrating.png")
    rows = [[count, *a, *b] for count, a, b in zip(counts, ours, theirs, strict=True)]
    report("Line of 100", ["readings", "dtp dB", "°", "rotating element dB", "°"], rows)


def bearings() -> None:
    """Elements whose patterns differ. Errors are RMS at bearings that the beacon was not at."""
    five, rows = [-40.0, -20.0, 0.0, 20.0, 40.0], []
    cases = [
        ("line 64", [64], 0.3, 4, [0.0], 6),
        ("line 64", [64], 0.3, 4, five, 6),
        ("line 64", [64], 0.3, 4, five, 1.5),
        ("line 64", [64], 1.0, 20, [0.0], 6),
        ("line 64", [64], 1.0, 20, five, 6),
        ("line 64", [64], 1.0, 20, five, 1.5),
        ("line 64", [64], 1.0, 20, np.linspace(-40, 40, 40).tolist(), 0.25),
        ("16×12", [16, 12], 0.5, 8, five, 6),
    ]
    for label, shape, ripple_db, ripple_deg, az_deg, per_element in cases:
        sections = {"array": {"shape": shape}, "accept": {"psll_db": -8}, "table": {}} | _BITS
        errors, held = [], []
        for seed in range(3):
            chamber = Chamber(dtp.load_spec(sections), ripple_db, ripple_deg, seed)
            found = chamber.calibrate(OUT, az_deg, count=round(per_element * np.prod(shape)))
            true = chamber.errors(found, np.linspace(-39, 39, 27))
            errors.append([found.amplitude_error_db, found.phase_error_deg, *true])
            (OUT / "bearings.dtp").unlink(missing_ok=True)
            table = build_table(as_calibrated(sections, found), OUT / "bearings.dtp", workers=1)
            floor_db = 10 * np.log10(np.radians(ripple_deg) ** 2 / np.prod(shape))
            held += chamber.notches_held(
                dtp.Programmer(table), 40, (floor_db + 4, floor_db + 14), 80
            )
        ripple = f"{ripple_db:g} dB, {ripple_deg}°"
        rows.append(
            [
                label,
                ripple,
                len(az_deg),
                per_element,
                *np.mean(errors, 0),
                len(held),
                100 * np.mean(held),
            ]
        )
    headings = ["", "ripple", "bearings", "readings each", "stated dB", "°", "true dB", "°"]
    report("Calibrating from several bearings", [*headings, "acceptable of 240", "hold, %"], rows)
