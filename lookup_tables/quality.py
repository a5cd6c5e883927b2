"""What a table covers, and whether its stored figures are true."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dtp.base.arrays import Floats
from dtp.base.workers import LocalWorkers
from dtp.model.confidence import deepest_db
from dtp.model.goal import Goal
from dtp.model.table import Table
from dtp.search.warmup import one_blas_thread, warm_up

_TOLERANCE = 0.02  # dB or degrees: another processor rounds float32 differently
_ENTRIES_A_JOB = 200


def _range_of(values: Floats) -> dict[str, float] | None:
    values = values[~np.isnan(values)]
    if not len(values):
        return None
    return {
        "min": float(values.min()),
        "median": float(np.median(values)),
        "max": float(values.max()),
    }


def table_info(table: Table) -> dict[str, Any]:
    """Coverage and quality, as JSON values. The spreads are over the acceptable entries, and
    those of the losses over the ones with no notch."""
    acceptable = table.column("acceptable") > 0
    notched = ~np.isnan(table.column("notch_db"))
    impossible = int(table.impossible.sum())
    figures: dict[str, Any] = {
        "elements": table.spec.antenna.size,
        "entries": len(table),
        "scans": int((~notched).sum()),
        "acceptable": int(acceptable.sum()),
        "acceptable_scans": int((acceptable & ~notched).sum()),
        "impossible": impossible,
        "not_met": int((~acceptable).sum()) - impossible,
        "algorithm": table.algorithm,
        "seed": table.seed,
        "accept": table.spec.accept.model_dump(),
        "grid": table.spec.table.model_dump(exclude_none=True) if table.spec.table else {},
    } | {
        name: _range_of(table.column(name)[acceptable])
        for name in ("active", "psll_db", "notch_db")
    }
    plain = np.flatnonzero(acceptable & ~notched)[:: len(table) // 2000 + 1].tolist()
    losses_db = np.array([table.gain(number)[:2] for number in plain], float).reshape(-1, 2).T
    figures |= {"gain_loss_db": _range_of(losses_db[0]), "eirp_loss_db": _range_of(losses_db[1])}
    if table.confidences is None:
        return figures
    # The notch in the middle of the grid stands for all.
    typical = table[int(np.flatnonzero(notched)[notched.sum() // 2]) if notched.any() else 0]
    figures["confidence"] = _range_of(table.confidences[acceptable])
    if not table.spec.antenna.feed.mixing:
        figures["deepest_notch_db"] = deepest_db(Goal(table.spec, typical.demand))
    return figures


def _disagreements(table: Table, numbers: range) -> tuple[int, list[str]]:
    warm_up(table.spec.antenna)
    found = []
    with one_blas_thread():
        for number in numbers:
            stored = table[number]
            verdict = Goal(table.spec, stored.demand).check(table.on(number), table.codes(number))
            again = stored.measured(number, stored.demand, verdict, None)
            for name in ("active", "psll_db", "notch_db", "hpbw_deg", "acceptable", "confidence"):
                was = getattr(stored, name) or 0
                now = getattr(again, name) or 0
                if abs(was - now) > _TOLERANCE:
                    found.append(f"entry {number}: {name} is stored as {was:g}, measured {now:g}")
    return len(numbers), found


def verify_table(table: Table, on_progress: Callable[[int, int], None] | None = None) -> list[str]:
    """Measure every entry again. Returns a line for each figure that disagrees.

    `on_progress` gets the entries done and in all.
    """
    warm_up(table.spec.antenna)
    jobs = [
        range(first, min(first + _ENTRIES_A_JOB, len(table)))
        for first in range(0, len(table), _ENTRIES_A_JOB)
    ]
    problems = []
    done = 0
    with LocalWorkers(table, None if len(jobs) > 1 else 1) as workers:
        for count, found in workers.run(_disagreements, jobs):
            problems += found
            done += count
            if on_progress:
                on_progress(done, len(table))
    return sorted(problems, key=lambda line: int(line.split()[1].rstrip(":")))
