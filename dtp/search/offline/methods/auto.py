"""The default method: the TSGA, with each offspring refined by tabu search.

Crossing two large arrays undoes more than it gains, so those start from a relaxed solution.
Work comes in batches of a fixed size with seeds of their own, so threads change no result.
"""

import copy
import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from dtp.antenna.geometry import SUM
from dtp.base.signals import deferred_interrupt
from dtp.base.validation import Count, Model
from dtp.base.workers import core_count
from dtp.model.genes import Genes
from dtp.model.verdict import CONFIDENCE, EIRP, GAIN
from dtp.search.offline import tightening
from dtp.search.offline.annealing import anneal
from dtp.search.offline.breeding import Breeding
from dtp.search.offline.budget import Run
from dtp.search.offline.refinement import LocalSearch, Shape
from dtp.search.offline.rounds import Rounds
from dtp.search.online.shaping import can_taper
from dtp.search.problem import Candidate, Problem

MOST_GENES_TO_BREED = 260  # past this, annealing a relaxation was found to do better
_MOST_GENES_WITH_A_SUPPLY = 1100  # a relaxation knows nothing of groups
_FIRST_STAGE_FRACTION = 0.4  # of the budget, where a second stage follows
_GENERATIONS_A_COUNT = 4
_GENERATIONS_FOR_ALL_STEPS = 7  # with fewer, the second stage is shortened too
_START_FRACTION = 0.25  # of the budget, with an objective of the user's own
_STEPS_A_GENERATION = 400


class Auto(Model):
    """The default method: a genetic algorithm whose offspring are refined by tabu search.

    `generations` sets its effort when no budget is given. `threads` is by default one for each
    core.

    >>> from dtp.search.methods import Auto
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.thin(spec, algorithm=Auto(generations=2))
    """

    generations: Count = 30
    """The effort with no budget given. A large array's effort scales with it too."""
    threads: Count | None = None
    """Default: one for each core."""

    def __call__(self, run: Run) -> None:
        problem = run.problem
        goal = problem.goal
        feed = goal.feed
        genes = problem.genes
        with deferred_interrupt(run.stop):
            if problem.own_objective:
                self._for_an_own_objective(run)
            elif can_taper(feed) and problem.objective not in ("fewest", "power"):
                if genes.most < genes.sizes.sum():
                    self._first_stage(
                        run, problem.counting(goal.active_range[1], goal.active_range[1])
                    )
                else:
                    run.offer(problem.assess(np.ones(genes.count, bool)))
                is_for_gain = problem.objective == "gain"
                (tightening.raise_the_gain if is_for_gain else tightening.lower_the_sidelobes)(run)
            elif problem.counts_elements:
                generations = min(self.generations, _GENERATIONS_A_COUNT)
                tightening.search_the_count(run, partial(self._search_switches, generations))
            elif feed.attenuator or feed.coupling or (feed.trims and goal.notches):
                self._first_stage(
                    run, problem.counting(goal.fewest_for_the_floors(), goal.active_range[1])
                )
                effort = min(self.generations / _GENERATIONS_FOR_ALL_STEPS, 1) ** 2
                tightening.lower_the_sidelobes(run, effort)
            else:
                if (fewest := goal.fewest_for_the_floors()) > goal.active_range[0]:
                    self._first_stage(run, problem.counting(fewest, goal.active_range[1]), 0.9)
                else:
                    self._search_switches(self.generations, run)
                _repair_near_miss(run)

    def _for_an_own_objective(self, run: Run) -> None:
        """Search for the user's objective, from an acceptable start that the spec's own objective
        gives."""
        plain = copy.copy(run.problem)
        plain.objective, plain.own_objective = plain.spec.thinning.objective, None
        start = run.part(plain, run.budget.fraction(_START_FRACTION).replace(target_db=None))
        self.replace(generations=max(self.generations // 4, 1))(start)
        run.evaluations += min(start.evaluations, start.budget.evaluations or start.evaluations)
        run.offer(run.problem.assess(start.outcome().bits, start.outcome().verdict.codes))
        anneal(run, self.generations * _STEPS_A_GENERATION)

    def _first_stage(
        self, run: Run, problem: Problem, fraction: float = _FIRST_STAGE_FRACTION
    ) -> None:
        """Search the switches alone first, for a fraction of the budget."""
        own = run.part(problem, run.budget.fraction(fraction))
        self._search_switches(self.generations, own)
        run.evaluations += own.evaluations
        run.offer(run.problem.assess(own.outcome().bits))

    def _search_switches(self, generations: int, run: Run) -> None:
        threads = self.threads or core_count()
        with ThreadPoolExecutor(threads) as pool:
            search = (Breeding if is_bred(run.problem.genes) else Rounds)(run, pool, threads)
            try:
                search.run(generations)
            finally:
                search.abandoned = True


def is_bred(genes: Genes) -> bool:
    """Return whether `auto` runs its genetic algorithm on these genes, and not a relaxation."""
    is_bound = genes.is_bound_by_the_supply
    return genes.count <= (_MOST_GENES_WITH_A_SUPPLY if is_bound else MOST_GENES_TO_BREED)


def _repair_near_miss(run: Run) -> None:
    """Repair a set that narrowly misses.

    The search aims at fixed margins, which may leave a confidence, a gain or a channel short.
    """
    violations = run.outcome().verdict.violations
    if any(each.subject in (CONFIDENCE, GAIN, EIRP) or each.channel != SUM for each in violations):
        seconds = 0.1 * (run.budget.seconds or math.inf)
        tightening.repaired(run, run.problem, seconds, tightening.REPAIR_STEPS)


def polish(run: Run, start: Candidate, steps: int) -> None:
    """Refine a set that is already good, about the main lobe that it has."""
    run.offer(start)
    pattern = start.verdict.pattern
    local = LocalSearch(run.problem)
    radii = np.minimum(np.resize(pattern.null_lobes(np.inf), 2), 2.5)
    for shrink in (0.92, 0.85):
        shape = Shape(*(radii * shrink))
        run.offer(
            local.refine(run.outcome().bits, shape, steps // 2, run.rng, lambda: run.spent >= 1)[0]
        )


METHODS = {"auto": Auto()}
