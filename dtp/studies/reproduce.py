"""Run published cases, and set our figures beside the papers'."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from matplotlib.figure import Figure

from dtp.antenna.pattern import Pattern
from dtp.base.errors import InputError
from dtp.base.validation import shorten, suggestion
from dtp.plots.figures import new_figure
from dtp.plots.patterns import BLUE, GREY, ORANGE, plot_convergence, plot_cut
from dtp.studies.cases import CASES, Case, Row
from dtp.studies.experiments import Scanned, Weighting
from dtp.studies.trials import ThinningTrial, Trials, run_trials

_QUICK_RUNS = 2
_QUICK_GENERATIONS = 30
_AUTO_SECONDS = 5.0
_QUICK_AUTO_SECONDS = 0.5
_SPEED_TOLERANCE = 0.25


@dataclass(frozen=True)
class CaseResult:
    row: Row
    ours: Trials
    auto: Trials | None

    def figures(self) -> dict[str, Any]:
        row = self.row
        summary = self.ours.summary()
        if row.unit == "×":
            summary |= {"best": summary["worst"], "worst": summary["best"]}
        ours = summary[row.statistic]
        reproduced = None
        if row.published is not None and ours is None:
            reproduced = False
        elif row.published is not None and row.unit == "×":
            reproduced = ours >= row.published * (1 - _SPEED_TOLERANCE)
        elif row.published is not None:
            reproduced = ours <= row.published + row.tolerance
        reached = [
            row.published is not None and o.value < row.published for o in self.ours.outcomes
        ]
        return {
            "label": row.label,
            "method": row.method,
            "unit": row.unit,
            "published": row.published,
            "statistic": row.statistic,
            **summary,
            "runs_below_published": sum(reached) if row.unit == "dB" else None,
            "hpbw_deg": self.ours.best.hpbw_deg,
            "auto": self.auto.best.value if self.auto else None,
            "auto_hpbw_deg": self.auto.best.hpbw_deg if self.auto else None,
            "reproduced": reproduced,
        }


def _trials(row: Row, quick: bool, autos: dict[int, Trials]) -> CaseResult:
    run = row.run
    auto = None
    if quick and isinstance(run, Scanned):
        run = replace(run, method=run.method.replace(generations=_QUICK_GENERATIONS))
    if quick and isinstance(run, ThinningTrial) and run.seconds:
        run = replace(run, seconds=_QUICK_AUTO_SECONDS)
    if isinstance(run, ThinningTrial | Scanned) and row.with_auto:
        seconds = _QUICK_AUTO_SECONDS if quick else _AUTO_SECONDS
        seconds *= 4 if isinstance(run, Scanned) else 1
        auto = autos.setdefault(id(run.spec), Trials(ThinningTrial(run.spec, "auto", seconds), [0]))
    return CaseResult(
        row, Trials(run, range(min(row.runs, _QUICK_RUNS) if quick else row.runs)), auto
    )


def check_cases(names: Sequence[str]) -> None:
    for name in names:
        if name not in CASES:
            raise InputError(f"unknown case {shorten(name)}; {suggestion(name, list(CASES))}")


def reproduce(
    names: Sequence[str],
    quick: bool = False,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> dict[str, list[CaseResult]]:
    """Run the named cases, or all of them.

    `quick` makes two runs of each, and shortens the 64×64.
    """
    autos: dict[int, Trials] = {}
    results = {n: [_trials(row, quick, autos) for row in CASES[n].rows()] for n in names or CASES}
    ours = [result.ours for rows in results.values() for result in rows]
    run_trials([*ours, *autos.values()], workers, on_progress)
    return results


def plot_case(case: Case, results: list[CaseResult]) -> Figure:
    """Plot a row of panels for each problem: the best patterns, and the methods' convergence."""
    groups: dict[object, list[CaseResult]] = {}
    for result in results:
        run = result.row.run
        if not (isinstance(run, Weighting) and run.of_null):
            groups.setdefault(_problem_of(result), []).append(result)
    figure = new_figure(11, 0.6 + 3 * len(groups))
    figure.suptitle(f"{case.paper}: {case.title}")
    for panel, group in zip(
        figure.subfigures(len(groups), squeeze=False)[:, 0], groups.values(), strict=True
    ):
        labels = [f"{result.row.method}, {result.row.label}" for result in group]
        if group[0].row.unit == "×":
            _plot_gains(panel.subplots(), group)
            continue
        with_pattern = group[0].ours.best.weights is not None
        *patterns, progress = panel.subplots(1, 1 + with_pattern, squeeze=False)[0]
        curves = {
            label: [
                (outcome.steps, outcome.values, outcome.met) for outcome in result.ours.outcomes
            ]
            for label, result in zip(labels, group, strict=True)
        }
        thinning = isinstance(group[0].row.run, ThinningTrial | Scanned)
        along, of = (
            ("Evaluations", "Mean best objective (dB)")
            if thinning
            else ("Iterations", "Mean best cost")
        )
        plot_convergence(progress, curves, along, of)
        if patterns:
            _plot_best(patterns[0], min(group, key=lambda result: result.ours.best.value))
        else:
            progress.set(xscale="linear", yscale="log")
    return figure


def _problem_of(result: CaseResult) -> object:
    row = result.row
    if row.unit == "×":
        return None
    if (
        not row.with_auto and row.method != "auto"
    ):  # the zoning study: the same array, differently started
        return row.label.partition(",")[0]
    return id(row.run.spec) if hasattr(row.run, "spec") else row.label


def _plot_best(axes: Any, result: CaseResult) -> None:
    run = result.row.run
    assert isinstance(run, ThinningTrial | Scanned | Weighting)
    scan = run.spec.demand.scan
    elevation = bool(scan.el_deg and not scan.az_deg)
    for name, trials, colour in (
        ("auto", result.auto, ORANGE),
        (result.row.method, result.ours, BLUE),
    ):
        if trials and (weights := trials.best.weights) is not None:
            label = f"{name}: {trials.best.value:.2f} dB"
            plot_cut(axes, Pattern(run.spec.antenna, weights, scan), label, colour, elevation)
    axes.set(title=f"Best of: {result.row.label}", ylabel="Level (dB)")
    axes.legend(fontsize=8, loc="upper left" if scan.az_deg >= 0 else "upper right")


def _plot_gains(axes: Any, results: list[CaseResult]) -> None:
    places = range(len(results))
    axes.bar(
        [k - 0.2 for k in places],
        [r.row.published or 0 for r in results],
        0.4,
        color=GREY,
        label="published",
    )
    axes.bar(
        [k + 0.2 for k in places],
        [r.ours.summary()["mean"] for r in results],
        0.4,
        color=BLUE,
        label="measured",
    )
    axes.set_xticks(places, [result.row.label for result in results])
    axes.set(yscale="log", ylabel="Times faster")
    axes.set_ylim(bottom=1)
    axes.legend()
