"""The second stage of `auto`: from a good set, tighten one limit for as long as it can be met.

The first stage moves switches alone, on stored fields. This one re-optimises, so it has the codes
and the coupling too. It lowers the sidelobes, the count, the watts or the loss of gain.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dtp.base.work_budget import WorkBudget
from dtp.model.goal import Goal
from dtp.model.verdict import SIDELOBES, Verdict
from dtp.search.moves import Moves
from dtp.search.offline.budget import Budget, Run
from dtp.search.online import shaping
from dtp.search.online.active_set import ActiveSet
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem

SwitchSearch = Callable[[Run], None]

REPAIR_STEPS = 2000
_TRIM_STEPS = 60_000
_TAPER_STEPS = 600
_FIRST_LOWERING_DB, _FIRST_TAPERING_DB, _LAST_LOWERING_DB = 0.8, 6.4, 0.09
_EVENING_ROUNDS = 12
_CAUTIONS = (1.0, 0.3, -0.3)  # the less, the more gain, and the more is left for single steps


def _seconds_left(run: Run) -> float:
    return (run.budget.seconds or math.inf) - run.seconds


def repaired(
    run: Run, problem: Problem, seconds: float, steps: int, start: Verdict | None = None
) -> Verdict:
    """Re-optimise a set, by default the best, for another problem; and offer what that finds."""
    budget = WorkBudget(time.perf_counter() + seconds, steps * run.genes, parent=run.work)
    start = problem.goal.recheck(start or run.outcome().verdict)
    found, evaluations = reoptimise(problem, start, budget, len(run.history))
    run.evaluations += evaluations * shaping.can_taper(problem.goal.feed)
    run.offer(run.problem.assess(run.problem.genes.contract(found.on), found.codes))
    return found


def lower_the_sidelobes(run: Run, effort: float = 1.0) -> None:
    """Meet the demand with codes and switches together, and then lower the sidelobes.

    Each try at lowering them gets the fraction `effort` of its usual steps.
    """
    problem = run.problem
    tapers = shaping.can_taper(problem.goal.feed)
    steps = _TAPER_STEPS if tapers else _TRIM_STEPS if problem.goal.feed.trims else REPAIR_STEPS
    first = problem
    if problem.minimises_sidelobes and not problem.goal.feed.variance:
        # Their limit adds nothing then, and a search that jumped to it would end up elsewhere.
        first = problem.aimed_at(problem.goal.eased({SIDELOBES: None}))
    if not repaired(
        run, first, max(_seconds_left(run), 0.02), _TRIM_STEPS // 10 if tapers else steps
    ).acceptable:
        return
    steps = max(round(effort * steps), min(steps, _TAPER_STEPS))
    lowering_db = _FIRST_TAPERING_DB if tapers else _FIRST_LOWERING_DB
    while lowering_db > _LAST_LOWERING_DB and not run.done:
        level_db = run.outcome().verdict.psll_db - lowering_db
        lower = problem.aimed_at(problem.goal.eased({SIDELOBES: level_db}))
        if level_db < -120 or not repaired(run, lower, _seconds_left(run) / 3, steps).acceptable:
            lowering_db /= 2


def raise_the_gain(run: Run) -> None:
    """With attenuators, find the weights that are nearest to even ones, within the limits."""
    problem = run.problem
    goal: Goal = problem.goal
    repaired(run, problem, max(_seconds_left(run) / 2, 0.02), _TRIM_STEPS // 10)
    latest = run.outcome().verdict
    if not latest.codes.are_set:
        return
    active_set = ActiveSet(problem, latest)
    elements = np.flatnonzero(latest.on)
    for caution in _CAUTIONS:
        for _ in range(
            _EVENING_ROUNDS if active_set.is_by_peaks and caution == _CAUTIONS[0] else 2
        ):
            if run.done:
                return
            moves = Moves(problem.source, latest.pattern, latest.excitation)
            codes = shaping.shaped(moves, active_set.samples(latest), elements, caution, evenness=1)
            latest = goal.check(latest.on, codes)
        repaired(run, problem, _seconds_left(run) / 3, _TAPER_STEPS, latest)


def keep_the_sites(run: Run) -> None:
    """Make the best set keep the keep-outs: one that misses its demand is better than a blanked
    array.
    """
    if run.outcome().verdict.lights_a_site:
        repaired(run, run.problem, 0.1 * (run.budget.seconds or math.inf), REPAIR_STEPS)


def _is_met(run: Run, trial: Problem, fraction: float, search_switches: SwitchSearch) -> bool:
    """Spend this fraction of what is left on the `trial`: from the best set, and then afresh."""
    seconds = fraction * _seconds_left(run)
    if run.best and repaired(run, trial, seconds / 3, REPAIR_STEPS // 4).acceptable:
        return True
    evaluations = run.budget.evaluations and max(
        int(fraction * (run.budget.evaluations - run.evaluations)), 1
    )
    budget = Budget(
        seconds=max(seconds / 2, 1e-3) if seconds < math.inf else None,
        evaluations=evaluations,
        stop_when_acceptable=True,
    )
    own = run.part(trial, budget)
    search_switches(own)
    run.evaluations += own.evaluations
    return repaired(run, trial, seconds / 6, REPAIR_STEPS // 4, own.outcome().verdict).acceptable


class _Cost(NamedTuple):
    """The quantity that a counting objective lowers: the count, its negative, or the watts."""

    of: Callable[[Verdict], float]
    within: Callable[[float], Problem]
    lowest: float
    highest: float
    step: float
    """The resolution of the search."""


def _cost_of(problem: Problem) -> _Cost:
    genes = problem.genes
    stuck = int(genes.stuck.sum())
    fewest, most = genes.fewest + stuck, genes.most + stuck
    if problem.objective == "power" and genes.loads:
        supply = genes.loads.supply
        lowest_w = supply.least_w(problem.goal.failed)[fewest]
        highest_w = min(genes.most_w, supply.filled_w)
        prices_w = [supply.element_w * (most > fewest), *supply.awake_w.tolist()]
        step_w = min((watts for watts in prices_w if watts), default=1.0)
        watts = lambda verdict: verdict.dc_power_w or 0.0  # noqa: E731
        return _Cost(watts, problem.drawing, min(lowest_w, highest_w), highest_w, step_w)
    step = len(genes.members)
    if problem.objective == "gain":
        return _Cost(
            lambda verdict: -int(verdict.on.sum()),
            lambda cost: problem.counting(math.ceil(-cost), most),
            -most,
            -fewest,
            step,
        )
    return _Cost(
        lambda verdict: int(verdict.on.sum()),
        lambda cost: problem.counting(fewest, math.floor(cost)),
        fewest,
        most,
        step,
    )


def search_the_count(run: Run, search_switches: SwitchSearch) -> None:
    """Bisect for the most elements on, the fewest, or the fewest watts, that meet the demand."""
    problem = run.problem
    genes = problem.genes
    cost = _cost_of(problem)

    def is_met(most: float, fraction: float) -> bool:
        return _is_met(run, cost.within(most), fraction, search_switches)

    run.offer(problem.assess(genes.select(run.rng.random(genes.count), genes.most)))
    if not run.outcome().verdict.acceptable:
        repaired(run, problem, _seconds_left(run) / 5, REPAIR_STEPS // 4)
    if not run.outcome().verdict.acceptable and not is_met(cost.highest, 0.6):
        return
    failed = out_of_range = cost.lowest - min(cost.step, 1)
    is_first = problem.objective == "fewest"  # the fewest that are allowed often do
    while (gap := cost.of(run.outcome().verdict) - failed) > cost.step * 1.001 and not run.done:
        trial = cost.lowest if is_first else max(failed + gap / 2, cost.lowest)
        is_first = False
        if not is_met(trial, 1 / max(math.log2(gap / cost.step), 1)):
            failed = trial
        elif cost.of(run.outcome().verdict) <= failed:  # luck has passed a cost that had failed
            failed = out_of_range
