"""The default method: the TSGA, with each offspring refined by tabu search.

Crossing two large arrays undoes more than it gains, so those start from a relaxed solution.
Work comes in batches of a fixed size with seeds of their own, so threads change no result.
"""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dtp.antenna.antenna import SUM
from dtp.base.allowance import Allowance
from dtp.base.signals import deferred_interrupt
from dtp.base.validation import Count, Model
from dtp.base.workers import core_count
from dtp.model.goal import Goal
from dtp.model.verdict import CONFIDENCE, SIDELOBES, Verdict
from dtp.search.offline.breeding import Breeding
from dtp.search.offline.budget import Run
from dtp.search.offline.refinement import LocalSearch, Shape
from dtp.search.offline.rounds import Rounds
from dtp.search.online.reoptimise import rechecked, reoptimise
from dtp.search.problem import Candidate

MOST_GENES_TO_BREED = 260  # past this, annealing a relaxation was found to do better
_REPAIR_STEPS = 2000
_TRIM_STEPS = 60_000
_TRIM_SHARE = 0.6  # of the budget
_FIRST_LOWERING_DB, _LAST_LOWERING_DB = 0.8, 0.09


class Auto(Model):
    generations: Count = 30
    """With no budget given. A large array's effort scales with it too."""
    threads: Count | None = None
    """Default: one for each core."""

    def __call__(self, run: Run) -> None:
        problem = run.problem
        budget = run.budget
        trims = bool(problem.goal.antenna.trim_steps and problem.goal.notches)
        if trims:  # the switches get their share of the budget first
            run.budget = budget.share(1 - _TRIM_SHARE)
        threads = self.threads or core_count()
        with ThreadPoolExecutor(threads) as pool:
            search = (Breeding if run.genes <= MOST_GENES_TO_BREED else Rounds)(run, pool, threads)
            try:
                with deferred_interrupt(run.stop):
                    search.run(self.generations)
            finally:
                search.abandoned = True
                run.budget = budget
        if trims:
            _lower_with_trim(run)
        else:
            _repair_near_miss(run)


def _repaired(run: Run, goal: Goal, seconds: float, steps: int) -> Verdict:
    """Re-optimise the best set for a goal, and offer what that finds."""
    problem = run.problem
    allowance = Allowance(time.perf_counter() + seconds, steps * run.genes)
    start = rechecked(goal, run.outcome().verdict)
    found, _ = reoptimise(problem.towards(goal), start, allowance, len(run.history))
    run.offer(problem.assess(problem.genes.contract(found.on), found.trim))
    return found


def _repair_near_miss(run: Run) -> None:
    """The search aims at fixed margins, which may leave a confidence or a channel short."""
    violations = run.outcome().verdict.violations
    if any(each.subject == CONFIDENCE or each.channel != SUM for each in violations):
        _repaired(run, run.problem.goal, 0.1 * (run.budget.seconds or math.inf), _REPAIR_STEPS)


def _lower_with_trim(run: Run) -> None:
    """Meet the notches with codes and switches together, and then press the sidelobes down."""
    goal = run.problem.goal

    def seconds_left() -> float:
        return (run.budget.seconds or math.inf) - run.seconds

    if not _repaired(run, goal, max(seconds_left(), 0.02), _TRIM_STEPS).acceptable:
        return
    lowering_db = _FIRST_LOWERING_DB
    while lowering_db > _LAST_LOWERING_DB and not run.done:
        lower = goal.eased({SIDELOBES: run.outcome().verdict.psll_db - lowering_db})
        if not _repaired(run, lower, seconds_left() / 3, _TRIM_STEPS).acceptable:
            lowering_db /= 2


def polish(run: Run, start: Candidate, steps: int) -> None:
    """Refine a set that is already good, about the main lobe that it has."""
    run.offer(start)
    pattern = start.verdict.pattern
    local = LocalSearch(run.problem)
    radii = np.minimum(np.resize(pattern.null_lobes(np.inf), 2), 2.5)
    for shrink in (0.92, 0.85):
        shape = Shape(*(radii * shrink))
        run.offer(local.refine(run.outcome().bits, shape, steps // 2, run.rng, lambda: False)[0])


METHODS = {"auto": Auto()}
