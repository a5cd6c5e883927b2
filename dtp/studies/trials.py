"""Repeat a method over seeds and across cores, and sum the runs up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dtp.base.arrays import Complexes
from dtp.base.workers import LocalWorkers
from dtp.model.design import Design
from dtp.model.spec import Spec
from dtp.search.methods import Auto
from dtp.search.offline.budget import Method
from dtp.search.offline.methods import resolve
from dtp.search.offline.thinning import thin
from dtp.search.problem import Objective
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
    hpbw_deg: float | None = None
    is_a_mask_cost: bool = False
    """Whether all that it misses is what its value measures, so that it counts in statistics."""


@dataclass(frozen=True)
class ThinningTrial:
    """A thinning run, as a function of its seed."""

    spec: Spec
    algorithm: str | Method
    seconds: float | None = None
    evaluations: int | None = None
    objective: Objective | None = None

    def __call__(self, seed: int) -> Outcome:
        method = resolve(self.algorithm)[1]
        if isinstance(method, Auto):  # runs already fill the cores, and others get one each
            method = method.replace(threads=1)
        budget: dict[str, Any] = {"seconds": self.seconds, "evaluations": self.evaluations}
        design = thin(self.spec, algorithm=method, seed=seed, objective=self.objective, **budget)
        return outcome_of(design)


def outcome_of(design: Design) -> Outcome:
    steps, seconds, values, met = zip(*design.convergence, strict=True)
    verdict = design.verdict
    is_a_mask_cost = design.goal.spec.thinning.objective == "mask" and not design.objective
    is_a_mask_cost &= {each.subject for each in verdict.violations} <= {
        bound.name for bound in design.goal.bounds
    }
    curve = steps, seconds, values, verdict.pattern.weights, met
    return Outcome(design.objective_db, design.acceptable, *curve, verdict.hpbw_deg, is_a_mask_cost)


@dataclass
class Trials:
    run: Callable[[int], Outcome]
    seeds: Sequence[int]
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def best(self) -> Outcome:
        return min(self.outcomes, key=lambda outcome: (not outcome.acceptable, outcome.value))

    def summary(self) -> dict[str, Any]:
        """Return the statistics of the acceptable runs, which are None if there is none."""
        values = [each.value for each in self.outcomes if each.acceptable or each.is_a_mask_cost]
        statistics: dict[str, Any] = {
            "best": min,
            "mean": np.mean,
            "median": np.median,
            "worst": max,
        }
        return {
            "runs": len(self.outcomes),
            **{name: float(of(values)) if values else None for name, of in statistics.items()},
            "std": float(np.std(values, ddof=len(values) > 1)) if values else None,
            "acceptable": sum(each.acceptable for each in self.outcomes),
            "values": values,
            "other_values": [
                each.value for each in self.outcomes if not (each.acceptable or each.is_a_mask_cost)
            ],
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
