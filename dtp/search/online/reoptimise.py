"""Re-optimisation: make a good set acceptable, in as few moves as it takes."""

from collections.abc import Sequence

import numpy as np

from dtp.base.work_budget import WorkBudget
from dtp.model.goal import Goal
from dtp.model.proofs import Proof
from dtp.model.verdict import Verdict
from dtp.search import pace
from dtp.search.online.improve import improve
from dtp.search.online.walks import Spending, Walks
from dtp.search.problem import Problem

# fractions of the budget at which those stages end
_ALL_NOTCHES = 0.6
_THE_OTHERS = 0.85
_SUBSTITUTE_STEPS = 3000  # for a notch that stands in for an impossible one


def reoptimise(
    problem: Problem, start: Verdict, budget: WorkBudget, seed: int, proven: Sequence[Proof] = ()
) -> tuple[Verdict, int]:
    """Return the first acceptable set near `start`, or else the best; and the evaluations made.

    Limits that are `proven` impossible are set aside, and the rest come first.
    """
    whole = problem.goal
    goal = whole.within_reach(list(proven), substitutes=False)
    if goal is None or not (problem.genes.count or whole.feed.has_free_codes):
        return start, 0
    search = _Search(problem, Spending(budget, seed, checks_to_come=1 + (goal is not whole)))
    best = search.meet(goal, start if goal is whole else goal.recheck(start))
    if best.acceptable and any(proof.instead_db for proof in proven):
        nearest = whole.within_reach(list(proven))
        assert nearest
        deeper = search.repair(nearest, nearest.recheck(best), 1, _SUBSTITUTE_STEPS)
        best = deeper if goal.recheck(deeper).acceptable else best
    if goal is not whole:
        same = np.array_equal(best.on, start.on) and best.codes is start.codes
        best = start if same else whole.recheck(best)
    return best, search.work.evaluations


def _fewest_violations(verdict: Verdict) -> tuple[bool, int, float]:
    return verdict.lights_a_site, len(verdict.violations), verdict.shortfall_db


class _Search:
    """A search that decides which limits to aim at, when not all can be met at once."""

    def __init__(self, problem: Problem, work: Spending) -> None:
        self._problem = problem
        self.work = work

    def meet(self, goal: Goal, start: Verdict) -> Verdict:
        """Try for the whole goal. A notch that holds out is set aside for a while."""
        if len(goal.notches) < 2 and not start.lights_a_site:
            return self.repair(goal, start, 1)
        best = self.repair(goal, start, _ALL_NOTCHES)
        for with_sidelobes, fraction in ((True, _THE_OTHERS), (False, 1)):
            if best.lights_a_site:  # any beam is better than none
                sites = goal.only_the_keep_outs(with_sidelobes)
                kept = goal.recheck(self.repair(sites, sites.recheck(best), fraction))
                best = min(best, kept, key=_fewest_violations)
        names = {bound.name for bound in goal.own_notches}
        unmet = [each for each in best.violations if each.subject in names]
        if unmet and len(best.violations) > 1 and self.work.may_go_on(_THE_OTHERS):
            others = goal.eased({max(unmet, key=lambda each: each.excess_db).subject: None})
            partial = goal.recheck(self.repair(others, others.recheck(start), _THE_OTHERS))
            best = min(best, partial, key=_fewest_violations)
        return min(best, self.repair(goal, best, 1), key=_fewest_violations)

    def repair(
        self, goal: Goal, start: Verdict, fraction: float, most_steps: float = np.inf
    ) -> Verdict:
        """Search until a set is acceptable, or `fraction` of the budget is spent."""
        work = self.work
        if start.acceptable or not work.may_go_on(fraction):
            return start
        if not pace.has_time_for("walk", start, work.budget):  # its samples take time to choose
            return start
        work.check_seconds = min(start.seconds, work.budget.seconds_left / 4)
        problem = self._problem if goal is self._problem.goal else self._problem.aimed_at(goal)
        walks = Walks(problem, start, work, fraction, most_steps)
        return improve(start, walks.attempt, "walk", work.budget)
