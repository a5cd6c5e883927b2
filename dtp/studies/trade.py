"""What thinning buys and costs, against the count of elements on."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
from dtp.model.spec import Spec
from dtp.model.verdict import Verdict
from dtp.search.offline.budget import Budget, Run
from dtp.search.offline.methods.auto import Auto, polish
from dtp.search.offline.thinning import thin, with_bound
from dtp.search.problem import Candidate, Problem
from dtp.search.warmup import OFFLINE, warm_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 10
_QUICK_BOUND = 300  # elements: with more, a bound takes longer than the search
_SCANS_AN_AXIS = 3
_WIDEST_SCAN_FRACTION = 0.4  # of a point's time; each later search gets as much of what is left
_AS_GOOD_DB = 0.25  # a set that another scan has is kept if it is no worse than this
_NEIGHBOUR_FRACTION = 0.06  # of a point's time
_FAILURES_FRACTION = 0.4  # of the whole time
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
    """The result of `trade`.

    `rows` has one for each count, and one more for each fraction of failures there.
    """

    rows: list[Row]
    designs: list[Design]

    def save(self, path: str | Path) -> None:
        check_suffix(Path(path), ".csv")
        names = dict.fromkeys(name for row in self.rows for name in row)
        write_csv(Path(path), {name: [row.get(name) for row in self.rows] for name in names})

    def __repr__(self) -> str:
        met = sum(bool(row.get("acceptable")) for row in self.rows)
        return f"<Trade: {len(self.designs)} counts of elements on, {met} acceptable>"

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        from dtp.plots.trade import plot_trade

        return plot_trade(self.rows, ax)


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
    """Find the lowest sidelobes at each of the `counts`, with the gain, EIRP, power and range
    there.

    By default there are ten counts, across the `spec`'s range. `seed` seeds the searches. With a
    `[table]`, its corner and middle scans are each solved, and each figure is the worst of them.
    With the objective "power", each count gets the fewest watts that meet the limits. `seconds` is
    for the whole curve. Each fraction in `failures` gets so many random `draws`. `bound` adds
    `bound_db`; by default, only where that is quick. `on_progress` gets the points done and in all.
    On Ctrl-C it raises a `KeyboardInterrupt` whose `result` has the points that had ended.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> [row["active"] for row in dtp.trade(spec, [24, 32], seconds=0.1, bound=False).rows]
    [24, 32]
    """
    check_kind("spec", spec, Spec)
    check_seed(seed)
    asked = checked(
        _Asked,
        {"counts": tuple(counts), "seconds": seconds, "failures": tuple(failures), "draws": draws},
    )
    if (thinning := spec.thinning).objective != "power":
        spec = spec.replace(thinning=thinning.replace(objective=thinning.pattern_objective))
    specs = [spec.with_active(count) for count in sorted(set(asked.counts or _usual_counts(spec)))]
    demands = _demands(spec)
    is_bounded = spec.antenna.size <= _QUICK_BOUND if bound is None else bound
    warm_up(spec.antenna, *OFFLINE, *["sidelobes"] * is_bounded)
    found = Trade([], [])
    ends = time.perf_counter() + asked.seconds
    besides_s = 0.0
    try:
        for done, own in enumerate(specs):
            point_s = max((ends - time.perf_counter()) / (len(specs) - done) - besides_s, 0.01)
            failures_s = _FAILURES_FRACTION * point_s * bool(asked.failures)
            design, *_ = designs = _solved(
                own, demands, found.designs[-1:], point_s - failures_s, seed
            )
            began = time.perf_counter()
            with one_blas_thread():
                design = with_bound(design, design.goal) if is_bounded else design
                rows = [_row(design, [each.verdict for each in designs])]
                besides_s = time.perf_counter() - began
                for fraction in asked.failures:
                    rows[0]["failed_share"] = 0.0
                    rows.append(
                        _with_failures(
                            design, fraction, asked.draws, failures_s / len(asked.failures), seed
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
    """Return counts evenly across the range, each moved to the nearest that tiles and symmetry
    allow."""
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


def _demands(spec: Spec) -> list[Demand]:
    """Return the demands for the corners and the middles of the table's grid, the furthest from
    boresight first."""
    if spec.table is None:
        return [spec.demand]
    az_deg, el_deg = (
        {
            steps.at(k)
            for k in np.linspace(0, steps.count - 1, _SCANS_AN_AXIS).round().astype(int).tolist()
        }
        if steps
        else {0.0}
        for steps in (spec.table.scan_az_deg, spec.table.scan_el_deg)
    )
    scans = [Scan(az_deg=az, el_deg=el) for az in sorted(az_deg) for el in sorted(el_deg)]
    return [Demand(scan=scan) for scan in sorted(scans, key=lambda scan: -math.hypot(*scan.uv))]


def _solved(
    spec: Spec, demands: list[Demand], neighbours: list[Design], seconds: float, seed: int
) -> list[Design]:
    """Return a design for each demand.

    As in a table, scans share a set wherever it serves as well.
    """
    ends = time.perf_counter() + seconds
    designs: list[Design] = []
    for demand in demands:
        if designs:
            problem = Problem(spec, demand)
            with one_blas_thread():
                shared = min((_steered(problem, each) for each in designs), key=lambda c: c.rank)
            worst_db = max(each.objective_db for each in designs) + _AS_GOOD_DB
            own = replace(designs[0], goal=problem.goal, verdict=shared.verdict)
            neighbours = [replace(own, objective_db=shared.objective_db)]
            if shared.verdict.acceptable and shared.objective_db <= worst_db:
                designs += neighbours
                continue
        fraction = 1.0 if demand is demands[-1] else _WIDEST_SCAN_FRACTION
        own_s = max(fraction * (ends - time.perf_counter()), 0.01)
        designs.append(thin(spec, demand, algorithm=_From(neighbours), seconds=own_s, seed=seed))
    return designs


def _steered(problem: Problem, design: Design) -> Candidate:
    goal = problem.goal
    codes = goal.feed.at_another_scan(goal.steering, design.verdict.codes)
    return problem.assess(problem.genes.contract(design.verdict.on), codes)


@dataclass(frozen=True)
class _From:
    """The default method, after a short search from the neighbouring count's set."""

    neighbours: Sequence[Design]

    def __call__(self, run: Run) -> None:
        for neighbour in self.neighbours:
            run.offer(
                run.problem.assess(
                    _mended(run, neighbour.verdict, run.budget.fraction(_NEIGHBOUR_FRACTION))
                )
            )
        Auto()(run)


def _mended(run: Run, near: Verdict, budget: Budget) -> np.ndarray:
    """Return the genes of a set that is brought to the run's count, and then refined."""
    own = run.part(run.problem, budget)
    genes = run.problem.genes
    polish(own, run.problem.assess(genes.repair(genes.contract(near.on), run.rng)), _POLISH_STEPS)
    return own.outcome().bits


def _row(design: Design, verdicts: list[Verdict]) -> Row:
    """Return the worst over the scans, but for those that a keep-out blanks."""
    goal = design.goal
    blanked = sum(each.lights_a_site for each in verdicts)
    verdicts = [each for each in verdicts if not each.lights_a_site] or verdicts
    gains = [verdict.gain.figures() for verdict in verdicts]
    worst = {
        name: (max if "loss" in name else min)(each[name] for each in gains) for name in gains[0]
    }
    noise_power = design.verdict.excitation.noise_power
    row: Row = {
        "active": int(design.verdict.on.sum()),
        "psll_db": round(max(each.psll_db for each in verdicts), 4),
    }
    if design.bound_db is not None:
        row["bound_db"] = round(design.bound_db, 4)
    if goal.supply:
        row["dc_power_w"] = watts = max(each.dc_power_w or 0.0 for each in verdicts)
        row["dc_power_percent"] = round(100 * watts / (goal.supply.filled_w or 1.0), 3)
    if goal.keep_outs:
        row["blanked_scans"] = blanked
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


def _with_failures(design: Design, fraction: float, draws: int, seconds: float, seed: int) -> Row:
    """Return the sidelobes after random failures: with the set left alone, and solved again."""
    goal = design.goal
    size = goal.antenna.size
    count = int(design.verdict.on.sum())
    rng = np.random.default_rng([seed, round(fraction * 1e6)])  # the same failures at every count
    levels_db: dict[str, list[float]] = {"left": [], "solved": []}
    for _ in range(draws):
        failed = rng.choice(size, max(round(fraction * size), 1), replace=False).tolist()
        spec = goal.spec.with_active(min(count, size - len(failed)))
        problem = Problem(spec, goal.demand, failed, Genes(spec, "none", failed))
        left = problem.goal.check(design.verdict.on, design.verdict.codes)
        run = Run(problem, Budget(seconds=seconds / draws), seed)
        solved = problem.assess(_mended(run, left, run.budget), design.verdict.codes).verdict
        levels_db["left"].append(left.psll_db)
        levels_db["solved"].append(solved.psll_db)
    return {"active": count, "failed_share": fraction} | {
        f"{how}_psll_p{percentile}_db": round(float(np.percentile(found, percentile)), 4)
        for how, found in levels_db.items()
        for percentile in _PERCENTILES
    }
