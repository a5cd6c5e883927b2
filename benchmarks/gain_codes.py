"""Gain codes: notches by a direct sum, their time, and tracking on small arrays."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

import dtp
from benchmarks.common import random_triggers, report, scan_table, unit_vectors
from benchmarks.tracking import DWELL_S, dwell
from benchmarks.unit import Unit

_TRIGGERS = 100
_CLEAR_LOBES = 3


def coded_table(shape: list[int], bits: int, psll_db: float, notch_db: float) -> dtp.Table:
    size = int(np.prod(shape))
    control = {"phase_bits": bits, "phase_trim_deg": 45, "gain_bits": 6, "gain_step_db": 0.5}
    thinning = {"active": [size // 2, size], "objective": "gain"}
    return scan_table(shape, [], psll_db, notch_db, control=control, thinning=thinning)


def _clear_of_the_beam(shape: list[int], width_deg: float) -> Iterator[dict[str, Any]]:
    """Each notch's nearest point is three lobes or more from the beam."""
    for trigger in random_triggers(len(shape) == 1, width_deg, gap_deg=1e-9):
        (notch,) = trigger["notches"]
        az_deg, el_deg = (np.linspace(*notch.get(key, (0, 0)), 5) for key in ("az_deg", "el_deg"))
        offsets = (unit_vectors(az_deg, el_deg[:, None]) - unit_vectors(**trigger["scan"]))[..., :2]
        offsets = (offsets + 1) % 2 - 1  # a grating lobe beyond the rim counts as a beam
        if np.linalg.norm(offsets, axis=-1).min() * shape[0] / 2 >= _CLEAR_LOBES:
            yield trigger


def reach() -> None:
    rows = []
    for shape, bits, psll_db, width_deg, depth_db in (
        ([8], 7, -15, 6, -35),
        ([16], 7, -22, 4, -45),
        ([100], 6, -30, 4, -60),
        ([32, 32], 6, -30, 4, -65),
    ):
        table = coded_table(shape, bits, psll_db, depth_db)
        programmer, unit = dtp.Programmer(table, deadline_ms=200), Unit(table.spec, 0, 0, 0)
        words = [*map(programmer.answer, islice(_clear_of_the_beam(shape, width_deg), _TRIGGERS))]
        held = [w.acceptable and unit.level_db(w, w.notches[0]) <= depth_db for w in words]
        weights = [(unit.weights(w), unit.waves(w.scan.az_deg, w.scan.el_deg)) for w in words]
        lost_db = [10 * np.log10(len(w) * np.vdot(w, w).real / abs(w @ a) ** 2) for w, a in weights]
        lost_db = np.percentile(np.compress(held, lost_db), (50, 95))
        ms = np.median([word.elapsed_ms for word in words])
        rows.append([f"{shape}, {width_deg}° at {depth_db}", 100 * np.mean(held), *lost_db, ms])
    report(f"Gain codes; {_TRIGGERS} triggers", ["", "met %", "gain lost dB", "p95", "ms"], rows)


def speed() -> None:
    """In turns. Switches have their usual limits, and codes have those and far harder ones."""
    rows = []
    for shape, active, usual, hard in (
        ([100], [65, 85], (-19, -35), (-30, -60)),
        ([32, 32], [660, 720], (-21, -45), (-30, -65)),
    ):
        tables = (
            scan_table(shape, active, *usual),
            *(coded_table(shape, 6, *k) for k in (usual, hard)),
        )
        programmers = [dtp.Programmer(table, deadline_ms=200) for table in tables]
        triggers = islice(random_triggers(len(shape) == 1, 3 + len(shape) // 2), _TRIGGERS)
        ms = np.median([[p.answer(each).elapsed_ms for p in programmers] for each in triggers], 0)
        rows.append([str(shape), ms[0], *(ms[1:] / ms[0])])
    report("A new notch", ["", "ms by switches", "× with codes", "× at -30 and -60 or -65"], rows)


def _losses_to_mvdr_db(table: dtp.Table, seed: int) -> list[float]:
    unit, programmer = Unit(table.spec, 0.1, 0.6, seed), dtp.Programmer(table)
    side, start_deg = unit.rng.choice((-1, 1)), unit.rng.uniform(35, 50)
    losses_db = []
    for number in range(800):
        word = programmer.answer(dwell(number, True))
        weights, bearing = unit.weights(word), (side * (start_deg + 2 * number * DWELL_S), 0)
        programmer.reading(word, unit.read(weights, [bearing]))
        target, jammer = unit.waves(word.scan.az_deg), unit.waves(*bearing)
        best = len(target) - abs(np.vdot(jammer, target)) ** 2 / (len(target) + 1e-3)
        ours = abs(target @ weights) ** 2 / np.vdot(weights, weights).real
        losses_db.append(10 * np.log10(best / ours) + unit.loss_db(weights, [bearing]))
    return losses_db[300:]


def tracking() -> None:
    rows = []
    for size, psll_db in ((8, -12), (16, -15)):
        table = coded_table([size], 7, psll_db, -35)
        losses_db = [_losses_to_mvdr_db(table, seed) for seed in range(8)]
        rows.append([size, *np.percentile(losses_db, (50, 95)), np.median(losses_db, axis=1).max()])
    report("A 30 dB jammer at 2°/s, beside MVDR", ["elements", "dB", "p95", "worst run"], rows)
