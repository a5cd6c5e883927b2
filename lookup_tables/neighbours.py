"""Find a scan's set close to those of the scans beside it, so that moving the beam toggles few."""

from itertools import chain

import numpy as np

from dtp.antenna.feed import Codes
from dtp.base.arrays import Bools
from dtp.base.work_budget import WorkBudget
from dtp.model import proofs
from dtp.model.verdict import SIDELOBES, Verdict
from dtp.search.online.mending import repaired_with_retries
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem

# Fractions of the elements. The tighter comes first, as it leaves room for the scans further out.
_TOGGLE_LIMITS = 0.05, 0.1
_WORTH_TOGGLES_DB = 1.0  # a smaller gain in level is not worth leaving the neighbours for
_LOWERING_DB = 0.3
_LOWERING_STEPS = 60
_MOST_TOGGLED_FOR_LOWERING = 0.08


class NeighbourSearch:
    """A search for a set that is few toggles from its neighbours'.

    `settings` are those of one neighbour; or of three: along the row, the column and diagonally.

    Each repair may take so many `evaluations`.
    """

    def __init__(
        self,
        problem: Problem,
        settings: list[tuple[Bools, Codes]],
        deadline: float,
        evaluations: float,
        seed: int,
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._neighbours = [on for on, _ in settings[:2]]
        self._deadline = deadline
        self._evaluations = evaluations
        self._seed = seed

    def best(self, root_db: float) -> Verdict | None:
        """Return the best set that is found, or None if none can be acceptable.

        `root_db` is the sidelobe level of the set that all scans grow from.
        """
        goal = self._problem.goal
        settings = self._settings
        if len(settings) == 3:  # the changes along the row, and those along the column, together
            (in_row, codes), (in_column, _), (diagonal, _) = settings
            settings = [(in_row ^ in_column ^ diagonal, codes), *settings[:2]]
        nearest = goal.check(*settings[0])
        others = (goal.check(*each) for each in settings[1:])
        found = next((each for each in chain([nearest], others) if each.acceptable), None)
        if found is None and not proofs.find(goal, nearest):
            found = self._repaired_nearby(nearest)
        return self._lowered(found, root_db) if found and found.acceptable else found

    def _toggled_fraction(self, found: Verdict) -> float:
        return max(float(np.mean(found.on != on)) for on in self._neighbours)

    def _repaired(self, problem: Problem, start: Verdict) -> Verdict:
        return repaired_with_retries(problem, start, self._deadline, self._evaluations, self._seed)

    def _repaired_nearby(self, start: Verdict) -> Verdict:
        """Repair a set. If a free search strays, search again within each limit of toggles."""
        problem = self._problem
        free = nearest = self._repaired(problem, start)
        if free.acceptable and self._toggled_fraction(free) <= _TOGGLE_LIMITS[-1]:
            return free
        for most_toggles in (fraction * len(start.on) for fraction in _TOGGLE_LIMITS):
            if most_toggles < 2 * len(problem.genes.members):  # not even a swap would fit
                continue
            nearest = self._repaired(problem.near(self._neighbours, most_toggles), start)
            if nearest.acceptable:
                break
        return better_for_a_table(nearest, free)

    def _lowered(self, found: Verdict, root_db: float) -> Verdict:
        """Lower sidelobes that are well above the root's, while that takes few toggles."""
        problem = self._problem
        while problem.minimises_sidelobes and found.psll_db > root_db + _WORTH_TOGGLES_DB:
            lower = problem.goal.eased({SIDELOBES: found.psll_db - _LOWERING_DB})
            budget = WorkBudget(self._deadline, _LOWERING_STEPS * problem.genes.count)
            start = lower.recheck(found)
            better, _ = reoptimise(problem.aimed_at(lower), start, budget, self._seed)
            if not better.acceptable or self._toggled_fraction(better) > _MOST_TOGGLED_FOR_LOWERING:
                break
            found = problem.goal.recheck(better)
        return found


def better_for_a_table(near: Verdict, far: Verdict) -> Verdict:
    """Choose the set to store, between one that is `near` its neighbours and one that is `far`.

    Being acceptable and keeping the keep-outs come before few toggles.
    """
    if near.acceptable or far.acceptable or near.lights_a_site != far.lights_a_site:
        return far if far.rank < near.rank else near
    return far if far.shortfall_db < near.shortfall_db - _WORTH_TOGGLES_DB else near
