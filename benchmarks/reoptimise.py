"""The DTLU on demands that no table holds: speed, toggles, hard cases, and notch limits."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import dtp
from benchmarks.common import OUT, line_table, random_triggers, report, scan_table
from dtp.plots.patterns import save_figure

# Shape, elements on, sidelobe limit, notch width, notch depth, deadline.
CASES = (
    ([100], [65, 85], -19, 3, -35, 20),
    ([32, 32], [660, 720], -21, 4, -45, 150),
    ([64, 64], [2700, 2850], -22, 4, -50, 500),
)
_HEADINGS = ["", "acceptable %", "searched %", "median ms", "p99 ms", "median toggles", "p99"]


def _words(
    table: dtp.Table,
    triggers: Iterator[dict[str, Any]],
    count: int,
    deadline_ms: float,
    failed: Any = (),
) -> list[dtp.ControlWord]:
    """A new programmer for every 20, so that the cache hardly helps."""
    words = []
    for _ in range(count // 20):
        programmer = dtp.Programmer(table, deadline_ms=deadline_ms)
        programmer.set_failed(failed)
        programmer.answer({"scan": {"az_deg": 0}})
        words += [programmer.answer(trigger) for trigger in islice(triggers, 20)]
    return words


def _row(label: str, words: list[dtp.ControlWord]) -> list[Any]:
    return [
        label,
        100 * np.mean([word.acceptable for word in words]),
        100 * np.mean([word.source == "optimised" for word in words]),
        *np.percentile([word.elapsed_ms for word in words], (50, 99)),
        *np.percentile([word.toggles for word in words], (50, 99)).round().astype(int),
    ]


def speed() -> None:
    rows = []
    for shape, active, psll_db, width_deg, depth_db, deadline_ms in CASES:
        table, linear = scan_table(shape, active, psll_db, depth_db), len(shape) == 1
        for notches in (1, 2, 3):
            triggers = random_triggers(linear, width_deg, notches)
            words = _words(table, triggers, 300 if notches == 1 or linear else 100, deadline_ms)
            rows.append(_row(f"{'×'.join(map(str, shape))}, notches: {notches}", words))
    line = dtp.load_table(line_table())
    failing = np.random.default_rng(0).permuted(np.tile(np.arange(100), (15, 1)), axis=1)[:, :5]
    usual = random_triggers(True, 2)
    rows.append(
        _row(
            "100, 5 failed", [w for failed in failing for w in _words(line, usual, 20, 50, failed)]
        )
    )
    coarse = scan_table([100], [65, 85], -18, -35, control={"phase_bits": 4})
    rows.append(_row("100, 4 phase bits", _words(coarse, usual, 300, 50)))
    report("Re-optimisation", _HEADINGS, rows)


def ratios() -> None:
    """Harder demands over a new notch on 32×32. The cases take turns."""
    _, plane, large = (
        (shape, active, psll_db, depth_db) for shape, active, psll_db, _, depth_db, _ in CASES
    )
    errors = {"amplitude_error_db": 0.2, "phase_error_deg": 2}
    wide = [32, 32], [512, 760], -21, -45
    cases = {
        "32×32": (scan_table(*plane), random_triggers(False, 4)),
        "64×64": (scan_table(*large), random_triggers(False, 4)),
        "64×64, three notches": (scan_table(*large), random_triggers(False, 4, 3)),
        "32×32, 512 to 760 on": (scan_table(*wide), random_triggers(False, 4)),
        "the same with errors": (scan_table(*wide, hardware=errors), random_triggers(False, 4)),
    }
    hopping = scan_table(*plane, array={"shape": [32, 32], "frequency_hz": 1e10})
    triggers, hop = random_triggers(False, 4), "32×32, a hop of 5% with a stored notch"
    words: dict[str, list[dtp.ControlWord]] = {label: [] for label in [*cases, hop]}
    for _ in range(5):
        for label, (table, own) in cases.items():
            words[label] += _words(table, own, 20, 500)
        programmer = dtp.Programmer(hopping)
        for k, trigger in enumerate(islice(triggers, 20)):
            programmer.answer(trigger)
            words[hop].append(
                programmer.answer(trigger | {"frequency_hz": (0.95e10, 1.05e10)[k % 2]})
            )
    medians = {label: np.median([w.elapsed_ms for w in each]) for label, each in words.items()}
    rows = [
        [
            label,
            100 * np.mean([word.acceptable for word in words[label]]),
            median_ms,
            median_ms / medians["32×32, 512 to 760 on" if "errors" in label else "32×32"],
        ]
        for label, median_ms in medians.items()
    ]
    report("New notches", ["", "acceptable %", "median ms", "ratio"], rows)


def limits() -> None:
    """The share of single notches that are met by the deadline, by width and depth."""
    figure = Figure(figsize=(12, 3.9), layout="constrained")
    widths_deg = (1, 2, 4, 8, 12)
    for axes, (shape, active, psll_db, _, depth_db, deadline_ms) in zip(
        figure.subplots(1, 3), CASES, strict=True
    ):
        table, depths_db = (
            scan_table(shape, active, psll_db, depth_db),
            depth_db + np.arange(5, -21, -5),
        )
        fractions = np.zeros((len(depths_db), len(widths_deg)))
        for row, column in np.ndindex(fractions.shape):
            # A notch is no easier for being deeper or wider, so hopeless cells are not run.
            if (row and not fractions[row - 1, column]) or (
                column and not fractions[row, column - 1]
            ):
                continue
            triggers = random_triggers(
                len(shape) == 1, widths_deg[column], depth_db=float(depths_db[row])
            )
            fractions[row, column] = 100 * np.mean(
                [w.acceptable for w in _words(table, triggers, 20, deadline_ms)]
            )
            axes.text(
                column,
                row,
                f"{fractions[row, column]:.0f}",
                ha="center",
                va="center",
                color="k" if fractions[row, column] > 50 else "w",
            )
        image = axes.imshow(fractions, "cividis", vmin=0, vmax=100, aspect="auto")
        axes.set_xticks(range(len(widths_deg)), map(str, widths_deg))
        axes.set_yticks(range(len(depths_db)), map(str, depths_db))
        title = f"{'×'.join(map(str, shape))}: sidelobes {psll_db} dB, {deadline_ms} ms"
        axes.set(xlabel="Notch width (°)", ylabel="Notch depth (dB)", title=title)
    figure.colorbar(image, label="Acceptable (%)")
    save_figure(figure, OUT / "notch-limits.png")
    print(f"\nNotch limits: {OUT / 'notch-limits.png'}")
