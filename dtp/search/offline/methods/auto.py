"""The default method: the TSGA, with each offspring refined by tabu search.

Crossing two large arrays undoes more than it gains, so those start from a relaxed solution.
Work comes in batches of a fixed size with seeds of their own, so threads change no result.
"""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dtp.base.validation import Count, Model
from dtp.base.workers import core_count
from dtp.model.verdict import CONFIDENCE
from dtp.search.offline.breeding import Breeding
from dtp.search.offline.budget import Run
from dtp.search.offline.refinement import LocalSearch, Shape
from dtp.search.offline.rounds import Rounds
from dtp.search.online.allowance import Allowance
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Candidate

MOST_GENES_TO_BREED = 260  # past this, annealing a relaxation was found to do better
_MENDING_STEPS = 2000


class Auto(Model):
    generations: Count = 30
    """With no budget given. A large array's effort scales with it too."""
    threads: Count | None = None
    """Default: one for each core."""

    def __call__(self, run: Run) -> None:
        threads = self.threads or core_count()
        with ThreadPoolExecutor(threads) as pool:
            search = (Breeding if run.genes <= MOST_GENES_TO_BREED else Rounds)(run, pool, threads)
            try:
                search.run(self.generations)
            finally:
                search.abandoned = True
        _mend_a_near_miss(run)


def _mend_a_near_miss(run: Run) -> None:
    """The search aims at fixed margins, which may leave the confidence a little short."""
    best = run.outcome()
    if any(fault.subject == CONFIDENCE for fault in best.verdict.faults):
        seconds = 0.1 * (run.budget.seconds or math.inf)
        allowance = Allowance(time.perf_counter() + seconds, _MENDING_STEPS * run.genes)
        mended, _ = reoptimise(run.problem, best.verdict, allowance, 0, [])
        run.offer(run.problem.assess(run.problem.genes.contract(mended.on)))


def polish(run: Run, start: Candidate, steps: int) -> None:
    """Refine a set that is already good, about the main lobe that it has."""
    run.offer(start)
    pattern, local = start.verdict.pattern, LocalSearch(run.problem)
    radii = np.minimum(np.resize(pattern.null_lobes(np.inf), 2), 2.5)
    for shrink in (0.92, 0.85):
        shape = Shape(*(radii * shrink))
        run.offer(local.refine(run.outcome().bits, shape, steps // 2, run.rng, lambda: False)[0])


METHODS = {"auto": Auto()}
