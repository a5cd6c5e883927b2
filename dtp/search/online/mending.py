"""Make a stored set acceptable offline, where there is time for more than one search."""

from itertools import islice, product

import numpy as np

from dtp.antenna.feed import Codes
from dtp.base.arrays import Bools
from dtp.base.work_budget import WorkBudget
from dtp.model.verdict import Verdict
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem

_MOST_ATTEMPTS = 6
_FEW_TOGGLES = 3  # another attempt would hardly beat so few
_MOST_PAIRS = 40
_RETRIES = 3
_NEAR_MISS_DB = 4.0  # further off than this, more tries hardly ever succeed


def repaired_with_retries(
    problem: Problem, verdict: Verdict, deadline: float, evaluations: float, seed: int
) -> Verdict:
    """Re-optimise a set. A near miss gets more tries, each of so many `evaluations`."""
    for attempt in range(1 + _RETRIES):
        if verdict.acceptable or (attempt and verdict.shortfall_db > _NEAR_MISS_DB):
            break
        verdict, _ = reoptimise(problem, verdict, WorkBudget(deadline, evaluations), seed + attempt)
    return verdict


def mended(
    problem: Problem, on: Bools, codes: Codes, deadline: float, evaluations: float, seed: int
) -> Verdict:
    """Return the acceptable set that is nearest to `on` of those that are found; or else the best.

    The first search begins at `on`. Each later one begins one random flip away from it.
    """
    goal, genes = problem.goal, problem.genes
    on = genes.switchable(on)
    start = goal.check(on, codes)
    best = reoptimise(problem, start, WorkBudget(deadline, evaluations), seed)[0]
    if start.acceptable or not best.acceptable:
        return best

    def toggles(verdict: Verdict) -> int:
        return int((verdict.on != on).sum())

    best = _with_flips_undone(problem, best, on)
    rng = np.random.default_rng(seed)
    for attempt in range(1, _MOST_ATTEMPTS):
        if toggles(best) <= _FEW_TOGGLES:
            break
        bits = genes.contract(on)
        bits[rng.integers(genes.count)] ^= True
        # A walk that is much longer than the best one's toggles ends further away.
        budget = WorkBudget(deadline, min(evaluations, 3 * toggles(best) * genes.count))
        near = goal.check(genes.expand(bits), codes)
        found = reoptimise(problem, near, budget, seed + attempt)[0]
        if found.acceptable:
            best = min(best, _with_flips_undone(problem, found, on), key=toggles)
    return best


def _with_flips_undone(problem: Problem, found: Verdict, first: Bools) -> Verdict:
    """Take back each flip, or swap of two, that the set can do without."""
    genes = problem.genes
    wanted = genes.contract(first)
    bits = genes.contract(found.on)
    went_on, went_off = np.flatnonzero(bits & ~wanted), np.flatnonzero(~bits & wanted)
    singles = ([gene] for gene in (*went_on, *went_off))
    for undone in (*singles, *map(list, islice(product(went_on, went_off), _MOST_PAIRS))):
        trial = bits.copy()
        trial[undone] = wanted[undone]
        is_counted = genes.fewest <= genes.sizes @ trial <= genes.most
        if is_counted and (trial != bits).sum() == len(undone):
            verdict = problem.goal.check(genes.expand(trial), found.codes, as_a_start=True)
            if verdict.acceptable:
                bits, found = trial, verdict
    return found
