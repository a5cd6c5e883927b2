"""Jammers that no one has located: the loss that is left, by the number of readings."""

import time
from itertools import islice
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import dtp
from benchmarks.common import OUT, built_errors, random_triggers, report, scan_table, unit_vectors
from dtp.plots.patterns import save_figure

_TRIALS = 30
_LINE, _PLANE = ([100], [65, 85], -18, -35), ([32, 32], [512, 760], -21, -45)


class Threat(NamedTuple):
    jammers: int = 1
    jnr_db: float = 30
    error_db: float = 0.2
    """Of a reading, RMS."""
    outlier_fraction: float = 0
    deg_a_reading: float = 0


class Rig:
    """An array with errors of 0.5 dB and 5°, and its receiver, by direct sums."""

    def __init__(self, table: dtp.Table, threat: Threat, seed: int) -> None:
        antenna, self.threat, self.rng = table.spec.antenna, threat, np.random.default_rng(seed)
        (drawn,) = islice(random_triggers(antenna.geometry.linear, 0, threat.jammers, seed), 1)
        self.scan, self.positions, self.readings = drawn["scan"], antenna.positions, 0
        self.bearings = np.array(
            [[n["az_deg"][0], n.get("el_deg", [0])[0]] for n in drawn["notches"]]
        ).reshape(-1, 2)
        steering = np.exp(-2j * np.pi * self.positions @ unit_vectors(*self.scan.values()))
        self.weights = steering * built_errors(self.rng, antenna.size, 0.5, 5)

    def loss_db(self, on: np.ndarray) -> float:
        az_deg, el_deg = self.bearings.T
        directions = unit_vectors(az_deg + self.threat.deg_a_reading * self.readings, el_deg)
        fields = np.exp(2j * np.pi * directions @ self.positions.T) @ (self.weights * on)
        jamming = 10 ** (self.threat.jnr_db / 10) * np.sum(np.abs(fields) ** 2)
        return float(10 * np.log10(1 + jamming / (np.abs(self.weights) ** 2 @ on)))

    def read(self, on: np.ndarray) -> float:
        self.readings += 1
        outlier_db = (self.rng.random() < self.threat.outlier_fraction) * self.rng.uniform(-25, 25)
        noise_db = 10 * np.log10(np.abs(self.weights) ** 2 @ on)
        return float(
            noise_db + self.loss_db(on) + self.rng.normal(0, self.threat.error_db) + outlier_db
        )


def _adapt(table: dtp.Table, rig: Rig, readings: int) -> list[float]:
    """The loss at first and at last, the readings used, and the ms from one to the next probe."""
    times: list[float] = []
    probes: list[dtp.ControlWord] = []

    def read(word: dtp.ControlWord) -> float:
        probes.append(word)
        times.append(time.perf_counter())
        power_db = rig.read(word.on)
        times.append(time.perf_counter())
        return power_db

    trigger = {"scan": rig.scan, "adapt": {"readings": readings}, "deadline_ms": 60_000}
    word = dtp.Programmer(table).adapt(trigger, read)
    gap_ms = 1e3 * float(np.median(np.diff(times)[1::2]))
    return [rig.loss_db(probes[0].on), rig.loss_db(word.on), len(probes), gap_ms]


def _genetic(table: dtp.Table, rig: Rig, readings: int) -> float:
    """After Haupt (1997): the better half of 8 sets breed. Its sets need not be acceptable."""
    first, rng = dtp.Programmer(table).answer({"scan": rig.scan}).on, rig.rng

    def mutated(on: np.ndarray) -> tuple[float, np.ndarray]:
        on = on ^ (rng.random(len(on)) < 0.02)
        return rig.read(on), on

    population = [(rig.read(first), first), *(mutated(first) for _ in range(7))]
    while rig.readings < readings:
        population = sorted(population, key=lambda each: each[0])[:4]
        for a, b in (rng.choice(4, 2, replace=False) for _ in range(4)):
            population.append(
                mutated(np.where(rng.random(len(first)) < 0.5, population[a][1], population[b][1]))
            )
    return rig.loss_db(min(population, key=lambda each: each[0])[1])


def _trials(table: dtp.Table, threat: Threat, readings: int, count: int = _TRIALS) -> np.ndarray:
    return np.array([_adapt(table, Rig(table, threat, seed), readings) for seed in range(count)])


def losses() -> None:
    line, plane = scan_table(*_LINE), scan_table(*_PLANE)
    cases: list[tuple[str, dtp.Table, Threat, int]] = [
        ("line", line, Threat(), 48),
        ("line", line, Threat(2), 64),
        ("32×32", plane, Threat(), 64),
        ("32×32", plane, Threat(2), 96),
        ("line", line, Threat(0), 48),
        ("line, readings good to 1 dB", line, Threat(error_db=1), 48),
        ("32×32, readings good to 1 dB", plane, Threat(error_db=1), 64),
        ("line, 1 outlier in 20", line, Threat(outlier_fraction=0.05), 48),
        ("32×32, 1 outlier in 20", plane, Threat(outlier_fraction=0.05), 64),
        ("line, moving 0.001° a reading", line, Threat(deg_a_reading=0.001), 48),
        ("line, moving 0.01° a reading", line, Threat(deg_a_reading=0.01), 48),
        ("line, JNR 50 dB", line, Threat(jnr_db=50), 48),
        ("line", line, Threat(3), 96),
    ]
    rows = []
    for label, table, threat, readings in cases:
        found = _trials(table, threat, readings)
        first_db, loss_db, used, gap_ms = np.median(found, axis=0)
        rows.append(
            [
                label,
                threat.jammers,
                readings,
                first_db,
                loss_db,
                np.percentile(found[:, 1], 90),
                used,
                gap_ms,
            ]
        )
    headings = ["", "jammers", "readings", "dB at first", "loss dB", "p90", "used", "ms a probe"]
    report(f"Adapting, medians of {_TRIALS}", headings, rows)


def chart() -> None:
    figure, counts = Figure(figsize=(9, 3.4), layout="constrained"), (8, 16, 32, 48, 64, 96)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, title, case in zip(panels, ("Line of 100", "32×32"), (_LINE, _PLANE), strict=True):
        table = scan_table(*case)
        for threat, style in ((Threat(1), "o-"), (Threat(2), "s--")):
            ours = [np.median(_trials(table, threat, count, 15)[:, 1]) for count in counts]
            theirs = [
                np.median([_genetic(table, Rig(table, threat, seed), count) for seed in range(15)])
                for count in counts
            ]
            jammers = ("1 jammer", "2 jammers")[threat.jammers - 1]
            axes.plot(counts, ours, style, color="C0", label=f"dtp, {jammers}")
            axes.plot(counts, theirs, style, color="C1", label=f"GA, {jammers}")
        axes.set(title=title, xlabel="Readings allowed", xticks=counts)
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="Median SINR loss (dB)", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    save_figure(figure, OUT / "adapting.png")
    print(f"\nLoss against readings: {OUT / 'adapting.png'}")
