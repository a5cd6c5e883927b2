"""Chosen methods on one spec, over several seeds, at an equal budget."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dtp.base.errors import InputError, Interrupted
from dtp.base.validation import checked
from dtp.model.spec import Spec
from dtp.plots.patterns import plot_convergence
from dtp.search.offline.budget import Budget, Method
from dtp.search.offline.methods import resolve
from dtp.studies.trials import Thinning, Trials, run_trials

log = logging.getLogger(__name__)

MAX_SEEDS = 1000


@dataclass(frozen=True)
class Comparison:
    trials: dict[str, Trials]
    by_time: bool

    def rows(self) -> list[dict[str, Any]]:
        """A summary for each method, the best first."""
        rows = [
            {"algorithm": name}
            | trials.summary()
            | {
                "evaluations": float(np.mean([outcome.steps[-1] for outcome in trials.outcomes])),
                "seconds": float(np.mean([outcome.seconds[-1] for outcome in trials.outcomes])),
            }
            for name, trials in self.trials.items()
        ]
        return sorted(rows, key=lambda row: (-row["acceptable"], row["mean"]))

    def plot(self) -> Figure:
        """A curve is dotted while some seed's best set still misses the demand."""
        figure = Figure(figsize=(9, 5), layout="constrained")
        curves = {
            f"{name}: {trials.summary()['acceptable']} of {len(trials.outcomes)} met the demand": [
                (each.seconds if self.by_time else each.steps, each.values, each.met)
                for each in trials.outcomes
            ]
            for name, trials in self.trials.items()
        }
        along = "Time on one core (s)" if self.by_time else "Evaluations"
        plot_convergence(figure.subplots(), curves, along, "Best objective, mean of the seeds (dB)")
        return figure


def compare(
    spec: Spec,
    algorithms: Sequence[str | Method],
    *,
    seeds: int = 5,
    seconds: float | None = None,
    evaluations: int | None = None,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """Run each of the `algorithms` (names, settings or functions) with so many `seeds`.

    Each run has one core, and `seconds` (1 by default) or `evaluations`. `workers` run at once,
    and `on_progress` gets the runs done and in all. On Ctrl-C it raises a `KeyboardInterrupt`
    whose `result` has the runs that had ended.
    """
    if not 1 <= seeds <= MAX_SEEDS or not algorithms:
        raise InputError(f"give at least one algorithm, and from 1 to {MAX_SEEDS} seeds")
    checked(Budget, {"seconds": seconds, "evaluations": evaluations})
    seconds = seconds or (None if evaluations else 1.0)
    trials: dict[str, Trials] = {}
    for name, method in map(resolve, algorithms):
        label = f"{name} ({len(trials) + 1})" if name in trials else name
        trials[label] = Trials(Thinning(spec, method, seconds, evaluations), range(seeds))
    try:
        run_trials(list(trials.values()), workers, on_progress)
    except KeyboardInterrupt:
        if ended := {label: each for label, each in trials.items() if each.outcomes}:
            raise Interrupted(Comparison(ended, evaluations is None)) from None
        log.warning("interrupted before any run had ended, so there is nothing to write")
        raise
    return Comparison(trials, evaluations is None)
