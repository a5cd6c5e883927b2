"""Tracking moving jammers at one reading a dwell: the loss of SINR, and the time for a dwell."""

import time
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.signal.windows import taylor

import dtp
from benchmarks.common import OUT, report, scan_table
from benchmarks.unit import Unit
from dtp.base.blas import one_blas_thread
from dtp.base.work_budget import WorkBudget
from dtp.plots.patterns import save_figure
from dtp.programmer.control.actions import Job
from dtp.programmer.control.controller import Controller
from sim.scenario.schema import Timing

DWELL_S = 0.005
LINE, PLANE = ([100], [65, 85], -17, -35), ([32, 32], [512, 760], -20, -45)
_RASTER_DEG = np.arange(-10, 11, 2.0)


class Threat(NamedTuple):
    jammers: int = 1
    deg_per_s: float = 2
    blink_s: float = 0
    errors: tuple[float, float] = (0.1, 0.6)
    settling: int = 200
    """Dwells that do not count."""


class Flight:
    """Jammers on opposite sides of the raster, each from 18° to 30° off boresight and outwards."""

    def __init__(self, threat: Threat, linear: bool, rng: np.random.Generator) -> None:
        self._threat = threat
        sides = rng.choice((-1, 1)) * np.array([1, -1])[: threat.jammers]
        turns = rng.uniform(-0.6, 0.6, threat.jammers) * (not linear)
        self._ways = sides[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
        self._starts_deg = rng.uniform(18, 30, (threat.jammers, 1))

    def at(self, time_s: float) -> list[list[float]]:
        threat = self._threat
        if threat.blink_s and int(time_s / threat.blink_s + 1e-9) % 2:
            return []
        return (self._ways * (self._starts_deg + threat.deg_per_s * time_s)).tolist()


def dwell(number: int, linear: bool) -> dict[str, Any]:
    row, column = divmod(number, len(_RASTER_DEG))
    scan = {"az_deg": _RASTER_DEG[column]}
    if not linear:
        scan["el_deg"] = _RASTER_DEG[row % len(_RASTER_DEG)]
    return {"scan": scan, "time_s": number * DWELL_S, "track": {}}


def _run(table: dtp.Table, threat: Threat, seed: int, dwells: int = 500) -> np.ndarray:
    """For each dwell that counts: the loss, the ms, and whether it is acceptable."""
    linear, programmer, rows = table.spec.antenna.geometry.linear, dtp.Programmer(table), []
    unit = Unit(table.spec, *threat.errors, seed)
    flight = Flight(threat, linear, unit.rng)
    for number in range(threat.settling + dwells):
        trigger, bearings = dwell(number, linear), flight.at(number * DWELL_S)
        began = time.perf_counter()
        word = programmer.answer(trigger)
        answering_s = time.perf_counter() - began
        weights = unit.weights(word)
        power_db = unit.read(weights, bearings)
        began = time.perf_counter()
        programmer.reading(word, power_db)
        taken_ms = 1e3 * (answering_s + time.perf_counter() - began)
        rows.append([unit.loss_db(weights, bearings), taken_ms, word.acceptable])
    return np.array(rows[threat.settling :])


def losses() -> None:
    line, plane, rows = scan_table(*LINE), scan_table(*PLANE), []
    for label, table, threat in (
        ("line, one at 2°/s", line, Threat()),
        ("line, one at 6°/s", line, Threat(deg_per_s=6)),
        ("line, one that blinks", line, Threat(blink_s=0.1)),
        ("line, two at 2°/s", line, Threat(2)),
        ("line, not calibrated", line, Threat(errors=(0.5, 5), settling=1000)),
        ("32×32, one at 6°/s", plane, Threat(deg_per_s=6)),
        ("32×32, two at 2°/s", plane, Threat(2)),
    ):
        runs = np.array([_run(table, threat, seed) for seed in range(6)])
        loss_db, taken_ms, acceptable = runs.transpose(2, 0, 1)
        worst_db = np.percentile(loss_db, 95, axis=1).max()
        percentiles = np.percentile(loss_db, (50, 95))
        rows.append([label, *percentiles, worst_db, np.median(taken_ms), 100 * acceptable.mean()])
    headings = ["", "median dB", "p95", "worst run's p95", "ms a dwell", "acceptable %"]
    report("Tracking; 6 runs of 500 dwells", headings, rows)


def _rivals_db(table: dtp.Table, threat: Threat, seed: int, dwells: int) -> np.ndarray:
    """The loss to the jammer of a Taylor taper, and of MVDR with the true covariance."""
    unit, taper, rows = Unit(table.spec, *threat.errors, seed), taylor(100, 4, 30), []
    flight = Flight(threat, True, unit.rng)
    for number in range(threat.settling, threat.settling + dwells):
        bearings = flight.at(number * DWELL_S)
        steered = unit.responses * unit.waves(dwell(number, True)["scan"]["az_deg"]).conj()
        shared = 1000 * abs(unit.waves(*bearings[0]) @ steered) ** 2 / (1 + 1000 * 100)
        rows.append([unit.loss_db(taper * steered, bearings), -10 * np.log10(1 - shared / 100)])
    return np.array(rows)


def chart() -> None:
    table, speeds, rows = scan_table(*LINE), (1, 2, 5, 10, 15, 20, 30, 40), []
    for speed in speeds:
        threat, dwells = Threat(deg_per_s=speed, settling=100), 150
        ours = [_run(table, threat, seed, dwells)[:, 0] for seed in range(6)]
        rivals = np.vstack([_rivals_db(table, threat, seed, dwells) for seed in range(6)])
        rows.append([speed, *np.percentile(ours, (50, 95)), *np.median(rivals, axis=0)])
    labels = "dtp, median", "dtp, 95th percentile", "Taylor taper, median", "MVDR, median"
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes, styles = figure.subplots(), ("C0o-", "C0o:", "C2s--", "C1^--")
    for label, style, values in zip(labels, styles, np.array(rows).T[1:], strict=True):
        axes.semilogx(speeds, values, style, label=label)
    axes.set(xlabel="The jammer's speed (°/s)", ylabel="SINR lost to the jammer (dB)")
    axes.set_xticks(speeds, map(str, speeds))
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    save_figure(figure, OUT / "tracking.png")
    report("Loss against speed, line of 100, dB", ["°/s", *labels], rows)


def _timed_jobs(table: dtp.Table, dwells: int, scans: int) -> tuple[list[Any], list[float]]:
    """Tracking's jobs, each as its fitting steps and its ms; and the ms of each tracked word."""
    controller, unit = Controller(table), Unit(table.spec, 0.1, 0.6, 0)
    jobs, words_ms = [], []

    def carry_out(actions: list[Any]) -> None:
        for action in actions:
            if isinstance(action, Job):
                outcome = action.outcome(budget := WorkBudget())
                taken_ms = (time.perf_counter() - budget.began) * 1e3
                jobs.extend([(budget.checkpoints, taken_ms)] * (action.kind == "track"))
                carry_out(controller.finished(action, outcome, time.perf_counter()))

    for k in range(dwells):
        scan = dtp.Scan(az_deg=20 * (k % scans) / (scans - 1) - 10)
        trigger = dtp.Trigger(scan=scan, time_s=k / 200, track={})
        carry_out(controller.trigger(trigger, time.perf_counter()))
        word = controller.dcc.latest
        words_ms.append(word.elapsed_ms)
        power_db = unit.read(unit.weights(word), [(25 + k / 100, 0)])
        carry_out(controller.reading(word.boot, word.seq, power_db, time.perf_counter()))
    return jobs, words_ms


def clock_rates() -> None:
    """What the virtual clock charges beside real time, and the cost of a long raster."""
    rows = []
    for array in (LINE, PLANE):
        table = scan_table(*array)
        with one_blas_thread():  # as every driver of the controller has it
            (jobs, short), (more, long) = (_timed_jobs(table, 1500, scans) for scans in (21, 301))
        steps, taken_ms = np.transpose(jobs + more)
        charged = Timing().job_ms(table.spec.antenna.size)
        plain_ms = np.median(taken_ms[steps == 0])
        step_ms = (taken_ms - plain_ms)[steps > 0].sum() / steps.sum()
        ratio = np.median(long[700:]) / np.median(short[700:])
        rows.append(
            [str(array[0]), plain_ms, charged["track"], step_ms, charged["fit step"], ratio]
        )
    headings = ["", "a reading, ms", "charged", "a fit's step, ms", "charged", "301 scans over 21"]
    report("Tracking in real time", headings, rows)


def weaving() -> None:
    """A jammer of 30 dB weaves by 2° at 1.5 rad/s past a staring line, read 3 dwells late."""
    table = scan_table([72], [48, 62], -17, -35)
    losses_db = []
    for seed in range(6):
        programmer, unit = dtp.Programmer(table), Unit(table.spec, 0.1, 0.6, seed)
        centre_deg, unread = unit.rng.uniform(20, 35), []
        for k in range(1500):
            trigger = {"scan": {"az_deg": 0}, "time_s": k * DWELL_S, "track": {}}
            word = programmer.answer(trigger, evaluations=10**6)
            bearings = [(centre_deg + 2 * np.sin(1.5 * k * DWELL_S + seed), 0)]
            unread.append((word, unit.read(unit.weights(word), bearings)))
            if len(unread) > 3:
                programmer.reading(*unread.pop(0))
            losses_db += [unit.loss_db(unit.weights(word), bearings)] * (k >= 300)
    report(
        "A weaving jammer", ["median loss, dB", "p95"], [list(np.percentile(losses_db, (50, 95)))]
    )
