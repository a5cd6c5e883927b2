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
        shares = np.zeros((len(depths_db), len(widths_deg)))
        for row, column in np.ndindex(shares.shape):
            # A notch is no easier for being deeper or wider, so hopeless cells are not run.
            if (row and not shares[row - 1, column]) or (column and not shares[row, column - 1]):
                continue
            triggers = random_triggers(
                len(shape) == 1, widths_deg[column], depth_db=float(depths_db[row])
            )
            shares[row, column] = 100 * np.mean(
                [w.acceptable for w in _words(table, triggers, 20, deadline_ms)]
            )
            axes.text(
                column,
                row,
                f"{shares[row, column]:.0f}",
                ha="center",
                va="center",
                color="k" if shares[row, column] > 50 else "w",
            )
        image = axes.imshow(shares, "cividis", vmin=0, vmax=100, aspect="auto")
        axes.set_xticks(range(len(widths_deg)), map(str, widths_deg))
        axes.set_yticks(range(len(depths_db)), map(str, depths_db))
        title = f"{'×'.join(map(str, shape))}: sidelobes {psll_db} dB, {deadline_ms} ms"
        axes.set(xlabel="Notch width (°)", ylabel="Notch depth (dB)", title=title)
    figure.colorbar(image, label="Acceptable (%)")
    save_figure(figure, OUT / "notch-limits.png")
    print(f"\nNotch limits: {OUT / 'notch-limits.png'}")
