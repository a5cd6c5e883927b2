"""The set for one dwell while jammers are tracked."""

import numpy as np

from dtp.base.allowance import Allowance
from dtp.estimation.tracking.forecast import Dwell, Forecast
from dtp.model.verdict import Verdict
from dtp.search.online import quiet
from dtp.search.online.adaptation import Conclusion
from dtp.search.problem import Problem

_STEPS_A_TERM = 20  # more jammers and wider nulls take a longer walk
_MOST_STEPS = 160
_PERTURBATIONS = (0.5, 0.2)


def tracked_set(
    problem: Problem,
    start: Verdict,
    forecast: Forecast,
    time_s: float,
    scale: float,
    seed: list[int],
    allowance: Allowance,
) -> Conclusion:
    """From an acceptable `start`, the set that is quietest towards the jammers at `time_s`.

    `scale` is the dwell's frequency over the table's.
    """
    verdict = start
    dwell = Dwell(forecast, time_s, scale)
    if (
        start.acceptable
        and problem.genes.count
        and (forecast.belief.tracks or forecast.wants_variety)
    ):
        rng = np.random.default_rng(seed)
        for size in _PERTURBATIONS if forecast.wants_variety else ():
            if other := quiet.perturbed(problem, start, size, rng, allowance).verdict:
                verdict = other
                break
        if cost := dwell.cost(rng):
            steps = min(_STEPS_A_TERM * len(cost.rows), _MOST_STEPS)
            verdict = quiet.QuietSearch(problem, verdict, cost, rng).acceptable(steps, allowance)
    level_db, remark = dwell.interference_db(verdict.pattern.weights)
    return Conclusion(verdict, level_db, remark, dwell.sightings())
