"""Chosen methods on one spec, over several seeds."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dtp.base.errors import InputError, Interrupted
from dtp.base.validation import check_kind, check_seed, checked, shorten, whole
from dtp.model.spec import Spec
from dtp.plots.figures import axes_or_new
from dtp.plots.patterns import plot_convergence
from dtp.search.methods import De, Ide
from dtp.search.offline.budget import Budget, Method
from dtp.search.offline.methods import resolve
from dtp.search.problem import Objective
from dtp.studies.experiments import Weighting
from dtp.studies.trials import Outcome, ThinningTrial, Trials, run_trials

log = logging.getLogger(__name__)

MAX_SEEDS = 1000
Algorithm = str | Method | De
_FOR_WEIGHTS: dict[str, De | str] = {"de": De(), "ide": Ide(), "convex": "convex"}


@dataclass(frozen=True)
class Comparison:
    trials: dict[str, Trials]
    by_time: bool
    objective_label: str = "objective (dB)"

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each method, the best first. `pandas.DataFrame` takes them as they are.

        `best`, `mean`, `median`, `worst` and `std` are of `values`, which has the objective of each
        acceptable run; they are None if there is none. `other_values` has the other runs'.
        """
        rows = [
            {"algorithm": name}
            | trials.summary()
            | {
                "evaluations": float(np.mean([_evaluations(trials, o) for o in trials.outcomes])),
                "seconds": float(np.mean([outcome.seconds[-1] for outcome in trials.outcomes])),
            }
            for name, trials in self.trials.items()
        ]
        return sorted(
            rows,
            key=lambda row: (-row["acceptable"], math.inf if row["mean"] is None else row["mean"]),
        )

    def __repr__(self) -> str:
        names = ("best", "median", "mean", "std", "seconds")
        lines = [["algorithm", "acceptable", *names]]
        for row in self.rows():
            figures = ("-" if row[name] is None else f"{row[name]:.4g}" for name in names)
            lines.append([row["algorithm"], f"{row['acceptable']}/{row['runs']}", *figures])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the convergence, on `ax` if it is given.

        A curve is dotted while a run misses a limit.
        """
        figure, axes = axes_or_new(ax, 9, 5)
        curves = {
            f"{name}: {trials.summary()['acceptable']} of {len(trials.outcomes)} met the demand": [
                (each.seconds if self.by_time else _counts(trials, each), each.values, each.met)
                for each in trials.outcomes
            ]
            for name, trials in self.trials.items()
        }
        along = "Time on one core (s)" if self.by_time else "Evaluations"
        plot_convergence(axes, curves, along, f"Best {self.objective_label}, mean of the seeds")
        return figure


def _counts(trials: Trials, outcome: Outcome) -> list[float]:
    """Return the evaluations at each point of a curve.

    An evolution of weights counts its iterations.
    """
    method = trials.run.method if isinstance(trials.run, Weighting) else None
    return [step * (method.population if isinstance(method, De) else 1) for step in outcome.steps]


def _evaluations(trials: Trials, outcome: Outcome) -> float:
    return _counts(trials, outcome)[-1]


def compare(
    spec: Spec,
    algorithms: Sequence[Algorithm] | Mapping[str, Algorithm],
    *,
    seeds: int | Iterable[int] = 5,
    seconds: float | None = None,
    evaluations: int | None = None,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    objective: Objective | None = None,
) -> Comparison:
    """Run methods side by side on the `spec`. The result has `rows()` and `plot(ax)`.

    `algorithms` is a list of names, settings or functions, or a dict of labels and those. The
    methods for weights, "de", "ide" and "convex", are judged by their sidelobes in dB. `seeds` is a
    count or a list. Each run has one core, and `seconds` or `evaluations`; with neither, each
    method has its own budget, as in `thin`. `objective` is as for `thin`. `workers` run at once,
    and `on_progress` gets the runs done and in all. On Ctrl-C it raises a `KeyboardInterrupt` whose
    `result` has the runs that had ended.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.compare(spec, {"GA": "sga", "DE": "bde"}, seeds=[1, 2], evaluations=200)
    >>> sorted((row["algorithm"], row["runs"]) for row in found.rows())
    [('DE', 2), ('GA', 2)]
    """
    check_kind("spec", spec, Spec)
    budget = checked(Budget, {"seconds": seconds, "evaluations": evaluations})
    listed = _seeds(seeds)
    trials: dict[str, Trials] = {}
    for label, algorithm in _labelled(algorithms):
        name, run = _run_of(spec, algorithm, budget, objective)
        label = label or (f"{name} ({len(trials) + 1})" if name in trials else name)
        trials[label] = Trials(run, listed)
    if not trials:
        raise InputError("algorithms: give at least one")
    name = "objective" if objective else "objective (dB)"
    how = (
        evaluations is None,
        "mask cost" if spec.thinning.objective == "mask" and not objective else name,
    )
    try:
        run_trials(list(trials.values()), workers, on_progress)
    except KeyboardInterrupt:
        if ended := {label: each for label, each in trials.items() if each.outcomes}:
            raise Interrupted(Comparison(ended, *how)) from None
        log.warning("interrupted before any run had ended, so there is nothing to write")
        raise
    return Comparison(trials, *how)


def _seeds(given: int | Iterable[int]) -> list[int]:
    seeds = given if isinstance(given, Iterable) else range(whole("seeds", given))
    listed = list(islice(seeds, MAX_SEEDS + 1))
    for seed in listed:
        check_seed(seed)
    if not 1 <= len(set(listed)) == len(listed) <= MAX_SEEDS:
        raise InputError(f"seeds: give from 1 to {MAX_SEEDS} seeds, which all differ")
    return [int(seed) for seed in listed]


def _labelled(algorithms: object) -> Iterator[tuple[str, Algorithm]]:
    if isinstance(algorithms, Mapping):
        return ((str(label), algorithm) for label, algorithm in algorithms.items())
    if isinstance(algorithms, str | De) or not isinstance(algorithms, Iterable):
        raise InputError(f"algorithms: should be a list or a dict, not {shorten(algorithms)}")
    return (("", algorithm) for algorithm in algorithms)


def _run_of(
    spec: Spec, algorithm: Algorithm, budget: Budget, objective: Objective | None
) -> tuple[str, Callable[[int], Outcome]]:
    if not (isinstance(algorithm, De) or str(algorithm).lower() in _FOR_WEIGHTS):
        name, method = resolve(algorithm)
        return name, ThinningTrial(spec, method, budget.seconds, budget.evaluations, objective)
    settings = algorithm if isinstance(algorithm, De) else _FOR_WEIGHTS[str(algorithm).lower()]
    name = settings if isinstance(settings, str) else type(settings).__name__.lower()
    if objective or (budget.seconds and isinstance(settings, De)):
        key = "objective" if objective else "seconds"
        raise InputError(f"{key}: the method for weights {name!r} cannot take that; leave it out")
    iterations = None
    if budget.evaluations and isinstance(settings, De):
        iterations = max(budget.evaluations // settings.population - 1, 1)
    return name, Weighting(spec, settings, iterations=iterations)
