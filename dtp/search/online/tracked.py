"""The set for one dwell while jammers are tracked."""

from typing import NamedTuple

import numpy as np

from dtp.base.work_budget import WorkBudget
from dtp.estimation.jammers.forecast import DwellForecast, Forecast
from dtp.estimation.model import JammerEstimate
from dtp.model.verdict import Verdict
from dtp.search import pace
from dtp.search.online import null_search
from dtp.search.problem import Problem

_STEPS_A_TERM = 20  # more jammers and wider nulls take a longer walk
_MOST_STEPS = 160
_PERTURBATIONS = (0.5, 0.2)


class Conclusion(NamedTuple):
    """A set that nulls jammers, and what can truly be said of it."""

    verdict: Verdict
    interference_db: float | None
    """The expected level over noise alone; None if the readings do not confirm a figure."""
    remark: str | None
    jammer_estimates: tuple[JammerEstimate, ...]


def tracked_set(
    problem: Problem,
    start: Verdict,
    forecast: Forecast,
    time_s: float,
    frequency_ratio: float,
    seed: list[int],
    budget: WorkBudget,
    is_tracked: bool = True,
) -> Conclusion:
    """Return the set near an acceptable `start` that hears the least of the jammers at `time_s`.

    `frequency_ratio` is the dwell's frequency over the table's. A word that is not tracked names no
    motion.
    """
    verdict = start
    dwell = DwellForecast(forecast, time_s, frequency_ratio, is_tracked)
    if (
        start.acceptable
        and problem.genes.count
        and (forecast.belief.tracks or forecast.wants_variety)
    ):
        rng = np.random.default_rng(seed)
        for size in _PERTURBATIONS if forecast.wants_variety else ():
            if not pace.has_time_for("walk", start, budget):
                break
            if other := null_search.perturbed(problem, start, size, rng, budget).verdict:
                verdict = other
                break
        if cost := dwell.cost(rng):
            steps = min(_STEPS_A_TERM * len(cost.rows), _MOST_STEPS) if is_tracked else _MOST_STEPS
            verdict = null_search.NullSearch(problem, verdict, cost, rng).acceptable(steps, budget)
    level_db, remark = dwell.interference_db(verdict.excitation)
    return Conclusion(verdict, level_db, remark, dwell.jammer_estimates())
