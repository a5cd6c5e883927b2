"""The set for one dwell while jammers are tracked."""

from typing import NamedTuple

import numpy as np

from dtp.base.allowance import Allowance
from dtp.estimation.jammers.forecast import Dwell, Forecast
from dtp.estimation.model import Sighting
from dtp.model.verdict import Verdict
from dtp.search import pace
from dtp.search.online import quiet
from dtp.search.problem import Problem

_STEPS_A_TERM = 20  # more jammers and wider nulls take a longer walk
_MOST_STEPS = 160
_PERTURBATIONS = (0.5, 0.2)


class Conclusion(NamedTuple):
    """A set that nulls jammers, and what can truly be said of it."""

    verdict: Verdict
    interference_db: float | None
    """None if the readings do not bear out a figure."""
    remark: str | None
    sightings: tuple[Sighting, ...]


def tracked_set(
    problem: Problem,
    start: Verdict,
    forecast: Forecast,
    time_s: float,
    scale: float,
    seed: list[int],
    allowance: Allowance,
    is_tracked: bool = True,
) -> Conclusion:
    """From an acceptable `start`, the set that is quietest towards the jammers at `time_s`.

    `scale` is the dwell's frequency over the table's. A word that is not tracked names no motion.
    """
    verdict = start
    dwell = Dwell(forecast, time_s, scale, is_tracked)
    if (
        start.acceptable
        and problem.genes.count
        and (forecast.belief.tracks or forecast.wants_variety)
    ):
        rng = np.random.default_rng(seed)
        for size in _PERTURBATIONS if forecast.wants_variety else ():
            if not pace.has_time_for("walk", start, allowance):
                break
            if other := quiet.perturbed(problem, start, size, rng, allowance).verdict:
                verdict = other
                break
        if cost := dwell.cost(rng):
            steps = min(_STEPS_A_TERM * len(cost.rows), _MOST_STEPS) if is_tracked else _MOST_STEPS
            verdict = quiet.QuietSearch(problem, verdict, cost, rng).acceptable(steps, allowance)
    level_db, remark = dwell.interference_db(verdict.excitation)
    return Conclusion(verdict, level_db, remark, dwell.sightings())
