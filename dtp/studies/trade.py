"""What thinning buys and costs, against the count of elements on."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from dtp.antenna.directions import Scan
from dtp.base.blas import one_blas_thread
from dtp.base.errors import InputError, Interrupted
from dtp.base.validation import Count, Model, Number, Positive, check_kind, check_seed, checked
from dtp.base.writing import check_suffix, write_csv
from dtp.model.demand import Demand
from dtp.model.design import Design
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.model.verdict import Verdict
from dtp.search.offline.budget import Budget, Run
from dtp.search.offline.methods.auto import Auto, polish
from dtp.search.offline.thinning import thin, with_bound
from dtp.search.problem import Problem
from dtp.search.warmup import OFFLINE, warm_up

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 10
_QUICK_BOUND = 300  # elements: with more, a bound takes longer than the search
_SCANS_AN_AXIS = 5
_NEIGHBOUR_SHARE = 0.06  # of a point's time
_FAILURES_SHARE = 0.4  # of the whole time
_POLISH_STEPS = 1600
_PERCENTILES = (5, 50, 95)
Row = dict[str, Any]


class _Asked(Model):
    counts: Annotated[tuple[Count, ...], Field(max_length=1000)]
    seconds: Positive
    failures: Annotated[tuple[Annotated[Number, Field(gt=0, le=0.9)], ...], Field(max_length=20)]
    draws: Annotated[Count, Field(le=10_000)]


@dataclass(frozen=True)
class Trade:
    """`rows` has one for each count, and one more for each share of failures at that count."""

    rows: list[Row]
    designs: list[Design]

    def save(self, path: str | Path) -> None:
        check_suffix(Path(path), ".csv")
        names = dict.fromkeys(name for row in self.rows for name in row)
        write_csv(Path(path), {name: [row.get(name) for row in self.rows] for name in names})

    def plot(self) -> "Figure":
        from dtp.plots.trade import plot_trade

        return plot_trade(self.rows)


def trade(
    spec: Spec,
    counts: Sequence[int] = (),
    *,
    seconds: float = 10.0,
    failures: Sequence[float] = (),
    draws: int = 10,
    bound: bool | None = None,
    seed: int = 0,
    on_progress: Callable[[int, int], None] | None = None,
) -> Trade:
    """The lowest sidelobes at each of the `counts`, with the gain, EIRP, power and range there.

    By default there are ten counts, across the spec's range. Each figure is the worst over the
    scans of its `[table]`, if it has one. `seconds` is for the whole curve. Each share in
    `failures` gets so many random `draws`. `bound` adds `bound_db`; by default, only where that is
    quick. `on_progress` gets the points done and in all. On Ctrl-C it raises a `KeyboardInterrupt`
    whose `result` has the points that had ended.
    """
    check_kind("spec", spec, Spec)
    check_seed(seed)
    asked = checked(
        _Asked,
        {"counts": tuple(counts), "seconds": seconds, "failures": tuple(failures), "draws": draws},
    )
    spec = spec.replace(thinning=spec.thinning.replace(objective=spec.thinning.pattern_objective))
    specs = [spec.with_active(count) for count in sorted(set(asked.counts or _usual_counts(spec)))]
    scans = _scans(spec)
    demand = (
        spec.demand
        if spec.table is None
        else Demand(scan=max(scans, key=lambda scan: math.hypot(*scan.uv)))
    )
    is_bounded = spec.antenna.size <= _QUICK_BOUND if bound is None else bound
    warm_up(spec.antenna, *OFFLINE, *["sidelobes"] * is_bounded)
    found = Trade([], [])
    ends = time.perf_counter() + asked.seconds
    besides_s = 0.0
    try:
        for done, own in enumerate(specs):
            point_s = max((ends - time.perf_counter()) / (len(specs) - done) - besides_s, 0.01)
            failures_s = _FAILURES_SHARE * point_s * bool(asked.failures)
            design = thin(
                own,
                demand,
                algorithm=_From(found.designs[-1:]),
                seconds=point_s - failures_s,
                seed=seed,
            )
            began = time.perf_counter()
            with one_blas_thread():
                design = with_bound(design, design.goal) if is_bounded else design
                rows = [_row(design, scans)]
                besides_s = time.perf_counter() - began
                for share in asked.failures:
                    rows[0]["failed_share"] = 0.0
                    rows.append(
                        _with_failures(
                            design, share, asked.draws, failures_s / len(asked.failures), seed
                        )
                    )
            found.rows.extend(rows)
            found.designs.append(design)
            if on_progress:
                on_progress(done + 1, len(specs))
    except KeyboardInterrupt:
        raise (Interrupted(found) if found.rows else KeyboardInterrupt()) from None
    return found


def _usual_counts(spec: Spec) -> list[int]:
    """Evenly across the range, each moved to the nearest that tiles and symmetry allow."""
    size = spec.antenna.size
    fewest, most = spec.active_range
    fewest, most = (fewest, most) if fewest < most else (min(math.ceil(size / 2), fewest), size)

    def can_be_had(count: int) -> bool:
        try:
            return bool(Genes(spec.with_active(count), spec.thinning.symmetry))
        except InputError:
            return False

    return [
        next(
            filter(
                can_be_had, sorted(range(fewest, most + 1), key=lambda count: abs(count - wanted))
            )
        )
        for wanted in np.linspace(fewest, most, _POINTS).tolist()
    ]


def _scans(spec: Spec) -> list[Scan]:
    """A few along each axis of the table's grid, with its corners."""
    if spec.table is None:
        return [spec.demand.scan]
    az_deg, el_deg = (
        {
            steps.at(k)
            for k in np.linspace(0, steps.count - 1, _SCANS_AN_AXIS).round().astype(int).tolist()
        }
        if steps
        else {0.0}
        for steps in (spec.table.scan_az_deg, spec.table.scan_el_deg)
    )
    return [Scan(az_deg=az, el_deg=el) for az in sorted(az_deg) for el in sorted(el_deg)]


@dataclass(frozen=True)
class _From:
    """The default method, after a short search from the neighbouring count's set."""

    neighbours: Sequence[Design]

    def __call__(self, run: Run) -> None:
        for neighbour in self.neighbours:
            run.offer(
                run.problem.assess(
                    _mended(run, neighbour.verdict, run.budget.share(_NEIGHBOUR_SHARE))
                )
            )
        Auto()(run)


def _mended(run: Run, near: Verdict, budget: Budget) -> np.ndarray:
    """The genes of a set that is brought to the run's count, and then refined."""
    own = run.part(run.problem, budget)
    genes = run.problem.genes
    polish(own, run.problem.assess(genes.repair(genes.contract(near.on), run.rng)), _POLISH_STEPS)
    return own.outcome().bits


def _row(design: Design, scans: list[Scan]) -> Row:
    goal = design.goal
    verdicts = [design.verdict]
    for scan in (scan for scan in scans if scan != goal.scan):
        other = Goal(goal.spec, Demand(scan=scan))
        verdicts.append(
            other.check(design.on, other.feed.at_another_scan(other.steering, design.verdict.codes))
        )
    gains = [verdict.gain.figures() for verdict in verdicts]
    worst = {
        name: (max if "loss" in name else min)(each[name] for each in gains) for name in gains[0]
    }
    noise_power = design.verdict.excitation.noise_power
    row: Row = {
        "active": int(design.on.sum()),
        "psll_db": round(max(each.psll_db for each in verdicts), 4),
    }
    if design.bound_db is not None:
        row["bound_db"] = round(design.bound_db, 4)
    return (
        row
        | worst
        | {
            "power_percent": round(100 * noise_power / goal.filled_beam.noise_power, 3),
            "range_percent": round(
                100 * 10 ** (-(worst["gain_loss_db"] + worst["eirp_loss_db"]) / 40), 3
            ),
            "hpbw_deg": round(max(each.hpbw_deg for each in verdicts), 4),
            "acceptable": all(each.acceptable for each in verdicts),
        }
    )


def _with_failures(design: Design, share: float, draws: int, seconds: float, seed: int) -> Row:
    """The sidelobes after random failures: with the set left alone, and solved again."""
    goal = design.goal
    size = goal.antenna.size
    count = int(design.on.sum())
    rng = np.random.default_rng([seed, round(share * 1e6)])  # the same failures at every count
    levels_db: dict[str, list[float]] = {"left": [], "solved": []}
    for _ in range(draws):
        failed = rng.choice(size, max(round(share * size), 1), replace=False).tolist()
        spec = goal.spec.with_active(min(count, size - len(failed)))
        problem = Problem(spec, goal.demand, failed, Genes(spec, "none", failed))
        left = problem.goal.check(design.on, design.verdict.codes)
        run = Run(problem, Budget(seconds=seconds / draws), seed)
        solved = problem.assess(_mended(run, left, run.budget), design.verdict.codes).verdict
        levels_db["left"].append(left.psll_db)
        levels_db["solved"].append(solved.psll_db)
    return {"active": count, "failed_share": share} | {
        f"{how}_psll_p{percentile}_db": round(float(np.percentile(found, percentile)), 4)
        for how, found in levels_db.items()
        for percentile in _PERCENTILES
    }
