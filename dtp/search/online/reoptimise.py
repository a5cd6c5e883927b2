"""Re-optimisation: flip as few genes as it takes to make a good set acceptable."""

import time

import numpy as np

from dtp.model import proofs
from dtp.model.goal import Goal
from dtp.model.verdict import Verdict
from dtp.search.kernels.flips import Tuning
from dtp.search.online.allowance import Allowance
from dtp.search.online.watch import Watch
from dtp.search.problem import Problem
from dtp.search.tabu import Walk, padded

_TUNING = Tuning(6, 0.01, 0.2, summed_cuts=False, stop_when_met=True)
_KNEE = 0.76  # sidelobes cost from 2.4 dB below their limit, so that a flip sees them coming
_MOST_VALUES = 1 << 22  # storing so many takes some milliseconds
_VALUES_A_CHUNK = 1 << 23  # under a millisecond between looks at the clock
_ALL_NOTCHES, _THE_OTHERS = 0.6, 0.85  # shares of the allowance at which those stages end


def reoptimise(
    problem: Problem, start: Verdict, allowance: Allowance, seed: int, found: list[proofs.Proof]
) -> tuple[Verdict, int]:
    """The first acceptable set near `start`, or else the best; and the evaluations made.

    Limits that the proofs rule out are set aside, and so for a while is a notch that holds out.
    """
    whole, goal = problem.goal, proofs.within_reach(problem.goal, found)
    if goal is None or not problem.genes.count:
        return start, 0
    search = _Search(problem, allowance, seed, checks_to_come=1 + (goal is not whole))
    several = len(goal.notches) > 1
    best = search.mend(
        goal, start if goal is whole else goal.check(start.on), _ALL_NOTCHES if several else 1
    )
    names = {bound.name for bound in goal.notches}
    if several and not best.acceptable:
        unmet = [fault for fault in best.faults if fault.subject in names]
        if unmet and len(best.faults) > 1 and search.may_go_on(_THE_OTHERS):
            others = goal.eased({max(unmet, key=lambda fault: fault.excess_db).subject: None})
            partial = goal.check(search.mend(others, others.check(start.on), _THE_OTHERS).on)
            best = min(best, partial, key=_fewest_faults)
        best = min(best, search.mend(goal, best, 1), key=_fewest_faults)
    if goal is not whole:
        best = start if np.array_equal(best.on, start.on) else whole.check(best.on)
    return best, search.evaluations


def _fewest_faults(verdict: Verdict) -> tuple[int, float]:
    return len(verdict.faults), verdict.shortfall_db


class _Search:
    def __init__(
        self, problem: Problem, allowance: Allowance, seed: int, checks_to_come: int
    ) -> None:
        self._problem, self._allowance, self._seed = problem, allowance, seed
        self._checks_to_come, self._check_seconds = checks_to_come, 0.0
        self.evaluations = 0

    def may_go_on(self, share: float) -> bool:
        """Leaves time to measure what was found."""
        reserve_s = (self._checks_to_come + 0.5) * self._check_seconds
        return self._allowance.spent(self.evaluations, reserve_s) < share

    def mend(self, goal: Goal, start: Verdict, share: float) -> Verdict:
        """Search until a set is acceptable, or `share` of the allowance is spent."""
        if start.acceptable or not self.may_go_on(share):
            return start
        began, genes, allowance = time.perf_counter(), self._problem.genes, self._allowance
        problem = self._problem if goal is self._problem.goal else self._problem.towards(goal)
        best = latest = start
        bits = genes.with_edges(genes.contract(start.on))
        watch, met_its_aims = Watch(problem, start), False
        while not best.acceptable and self.may_go_on(share):
            samples, source = watch.samples(latest, met_its_aims), problem.source
            values_a_gene = max(len(samples.role), 1) * source.components
            width, chosen = max(_MOST_VALUES // values_a_gene, 64), np.arange(genes.count)
            if genes.count > width:
                rng = np.random.default_rng(self._seed + self.evaluations)
                chosen = rng.choice(genes.count, width, replace=False)
            stored = source.stored(samples.towards, padded(chosen))
            on, pattern = genes.expand(bits), latest.pattern
            if goal.spec.thinning.keep_aperture and not np.array_equal(on, latest.on):
                pattern = goal.pattern(on)
            fields = source.total(pattern.field, samples.towards)
            walk = Walk(problem, bits, chosen, samples, stored, fields, _KNEE, watch.level, _TUNING)
            if not self._check_seconds:  # until one is timed, the set-up stands for it
                self._check_seconds = min(time.perf_counter() - began, allowance.seconds_left / 4)
            chunk, met_its_aims = max(_VALUES_A_CHUNK // max(stored.size, 1 << 14), 4), False
            while self.may_go_on(share) and (walk.steps < 4 * width or genes.count <= width):
                left = min(allowance.evaluations, allowance.cut_after) - self.evaluations
                chunk = max(int(min(chunk, left / len(chosen))), 1)
                taken = walk.advance(chunk, self._seed + self.evaluations)
                self.evaluations += max(taken, 1) * len(chosen)
                if met_its_aims := taken < chunk:
                    break
            passed = next(walk.best_sets(), None)
            if passed is None:
                break
            bits, checking = passed[1], time.perf_counter()
            latest = goal.check(genes.expand(bits))
            self._check_seconds = time.perf_counter() - checking
            best = latest if latest.shortfall_db < best.shortfall_db else best
        return best
