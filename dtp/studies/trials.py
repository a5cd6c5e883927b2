"""Repeat a method over seeds and across cores, and sum the runs up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dtp.base.arrays import Complexes
from dtp.base.workers import LocalWorkers
from dtp.model.spec import Spec
from dtp.search.methods import Auto
from dtp.search.offline.budget import Method
from dtp.search.offline.methods import resolve
from dtp.search.offline.thinning import thin
from dtp.search.warmup import OFFLINE, warm_up


class Outcome(NamedTuple):
    """One run. Lower values are better."""

    value: float
    acceptable: bool = True
    steps: Sequence[float] = ()
    """Evaluations, or iterations, at each point of the convergence curve."""
    seconds: Sequence[float] = ()
    values: Sequence[float] = ()
    weights: Complexes | None = None
    met: Sequence[bool] = ()
    """At each point of the curve, whether the best set met the demand."""


@dataclass(frozen=True)
class Thinning:
    """A thinning run, as a function of its seed."""

    spec: Spec
    algorithm: str | Method
    seconds: float | None = None
    evaluations: int | None = None

    def __call__(self, seed: int) -> Outcome:
        method = resolve(self.algorithm)[1]
        if isinstance(method, Auto):  # runs already fill the cores, and others get one each
            method = method.replace(threads=1)
        budget: dict[str, Any] = {"seconds": self.seconds, "evaluations": self.evaluations}
        design = thin(self.spec, algorithm=method, seed=seed, **budget)
        steps, seconds, values, met = zip(*design.convergence, strict=True)
        weights = design.verdict.pattern.weights
        return Outcome(design.objective_db, design.acceptable, steps, seconds, values, weights, met)


@dataclass
class Trials:
    run: Callable[[int], Outcome]
    seeds: Sequence[int]
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def best(self) -> Outcome:
        return min(self.outcomes, key=lambda outcome: (not outcome.acceptable, outcome.value))

    def summary(self) -> dict[str, Any]:
        values = [outcome.value for outcome in self.outcomes]
        return {
            "runs": len(values),
            "best": min(values),
            "mean": float(np.mean(values)),
            "worst": max(values),
            "acceptable": sum(outcome.acceptable for outcome in self.outcomes),
        }


def _run_one(
    runs: list[Callable[[int], Outcome]], job: tuple[int, int]
) -> tuple[tuple[int, int], Outcome]:
    return job, runs[job[0]](job[1])


def run_trials(
    all_trials: Sequence[Trials],
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> None:
    """Fill in each one's `outcomes`, in the order of its seeds."""
    specs = [getattr(trials.run, "spec", None) for trials in all_trials]
    for spec in filter(None, specs):  # before the workers are forked
        warm_up(spec.antenna, *OFFLINE)
    jobs = [(index, seed) for index, trials in enumerate(all_trials) for seed in trials.seeds]
    jobs.sort(key=lambda job: job[1])  # mixing the cases steadies the estimate of time left
    outcomes = {}
    try:
        with LocalWorkers([trials.run for trials in all_trials], workers) as pool:
            for job, outcome in pool.run(_run_one, jobs):
                outcomes[job] = outcome
                if on_progress:
                    on_progress(len(outcomes), len(jobs))
    finally:  # an interrupted study keeps the runs that ended
        for index, trials in enumerate(all_trials):
            ended = (outcomes.get((index, seed)) for seed in trials.seeds)
            trials.outcomes = [outcome for outcome in ended if outcome]
