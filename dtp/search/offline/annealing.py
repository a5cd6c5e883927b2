"""`auto` for a user's own objective, of which nothing is known but its values.

Simulated annealing over flips and swaps, from an acceptable set. The temperature starts from the
changes that the first moves show, so the objective may have any unit.
"""

import math

import numpy as np

from dtp.base.arrays import Bools
from dtp.base.work_budget import WorkBudget
from dtp.search.offline.budget import Run
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Candidate

_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.3, 0.01  # of the usual rise that one move brings
_RISES_KEPT = 200
_MISSES_BEFORE_A_REPAIR = 20  # in a row: then the limits leave no single move, as deep notches do
_REPAIR_STEPS = 40


def anneal(run: Run, steps: int) -> None:
    """Anneal from the run's best set, for so many `steps` if the run has no budget."""
    problem, genes = run.problem, run.problem.genes
    current = run.outcome()
    began = run.spent
    rises: list[float] = []
    usual_rise = 0.0
    misses = 0
    for done in run.generations(steps) if genes.count else ():
        bits = _moved(run, current.bits)
        trial = problem.assess(bits, current.verdict.codes)
        run.evaluations += 1
        misses = 0 if trial.verdict.acceptable else misses + 1
        if misses >= _MISSES_BEFORE_A_REPAIR:
            trial, misses = _repaired(run, trial), 0
        run.offer(trial)
        if trial.rank[:-1] != current.rank[:-1]:
            current = min(current, trial, key=lambda each: each.rank)
            continue
        if 0 < (rise := trial.score - current.score) < math.inf and len(rises) < _RISES_KEPT:
            rises.append(rise)
            usual_rise = float(np.median(rises))
        progress = min((done - began) / max(1 - began, 1e-9), 1.0)
        cooling = _FIRST_TEMPERATURE * (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** progress
        if not rise > usual_rise * cooling * run.rng.exponential():
            current = trial


def _moved(run: Run, bits: Bools) -> Bools:
    """Return the set with one gene flipped, or two swapped."""
    genes, rng = run.problem.genes, run.rng
    moved = bits.copy()
    moved[first := rng.integers(genes.count)] ^= True
    others = np.flatnonzero(bits != bits[first])
    if len(others) and (
        rng.random() < 0.5 or not genes.fewest <= genes.sizes @ moved <= genes.most
    ):
        moved[others[rng.integers(len(others))]] ^= True
    return moved


def _repaired(run: Run, trial: Candidate) -> Candidate:
    problem = run.problem
    budget = WorkBudget(evaluations=_REPAIR_STEPS * run.genes, parent=run.work)
    found, _ = reoptimise(problem, trial.verdict, budget, run.evaluations)
    return problem.assess(problem.genes.contract(found.on), found.codes)
