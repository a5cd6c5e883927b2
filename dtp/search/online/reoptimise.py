"""Re-optimisation: make a good set acceptable, in as few moves as it takes."""

import time
from collections.abc import Sequence

import numpy as np

from dtp.base.allowance import Allowance
from dtp.base.arrays import Bools, Ints
from dtp.model.goal import Goal
from dtp.model.proofs import Proof
from dtp.model.verdict import Verdict
from dtp.search.kernels.flips import Tuning
from dtp.search.online.active_set import ActiveSet
from dtp.search.problem import Problem
from dtp.search.sampling import Samples
from dtp.search.tabu import Hinge, Trimmed, Walk

_TUNING = Tuning(6, 0.01, 0.2, summed_cuts=False, stop_when_met=True)
_KNEE = 0.76  # sidelobes cost from 2.4 dB below their limit, so that a flip sees them coming
_NOTCH_KNEE_WITH_ERRORS = 0.1  # every part of a notch adds to the risk, and not only its peak
_MOST_STORED_VALUES = 1 << 22  # storing so many takes some milliseconds
_FEWEST_CANDIDATES = 64
# A walk's cost grows with its candidates, but its progress hardly does. A long walk on a plane
# also lifts sidelobes that are not sampled. So the first is short and has few candidates, and
# each walk that runs out of steps doubles both.
_FIRST_CANDIDATES = 1024
_FIRST_STEPS = 160
_STEPS_A_CANDIDATE = 4  # once no more fit, another subset gets its turn after so many
_VALUES_A_CHUNK = 1 << 23  # under a millisecond between looks at the clock
# shares of the allowance at which those stages end
_ALL_NOTCHES = 0.6
_THE_OTHERS = 0.85
_SUBSTITUTE_STEPS = 3000  # for a notch that stands in for an impossible one
_MOST_CODES = 192  # more make a step slower than they make it better
# Switches get so many steps alone first, if each notch leaves so much of one element's field.
_STEPS_BEFORE_TRIM = 300
_FIELD_FOR_SWITCHES = 0.8


def reoptimise(
    problem: Problem, start: Verdict, allowance: Allowance, seed: int, proven: Sequence[Proof] = ()
) -> tuple[Verdict, int]:
    """The first acceptable set near `start`, or else the best; and the evaluations made.

    Limits that are `proven` impossible are set aside, and the rest come first.
    """
    whole = problem.goal
    goal = whole.within_reach(list(proven), substitutes=False)
    if goal is None or not problem.genes.count:
        return start, 0
    search = _Search(problem, allowance, seed, checks_to_come=1 + (goal is not whole))
    best = search.meet(goal, start if goal is whole else rechecked(goal, start))
    if best.acceptable and any(proof.instead_db for proof in proven):
        nearest = whole.within_reach(list(proven))
        assert nearest
        deeper = search.repair(nearest, rechecked(nearest, best), 1, _SUBSTITUTE_STEPS)
        best = deeper if rechecked(goal, deeper).acceptable else best
    if goal is not whole:
        same = np.array_equal(best.on, start.on) and best.trim is start.trim
        best = start if same else rechecked(whole, best)
    return best, search.evaluations


def rechecked(goal: Goal, verdict: Verdict) -> Verdict:
    """The same switches and codes, against another goal."""
    return goal.check(verdict.on, trim=verdict.trim)


def candidate_genes(gene_count: int, most: int, seed: int) -> Ints:
    """The genes that one walk may flip: all, or a random subset of `most`."""
    if gene_count <= most:
        return np.arange(gene_count)
    return np.random.default_rng(seed).choice(gene_count, most, replace=False)


def _fewest_violations(verdict: Verdict) -> tuple[int, float]:
    return len(verdict.violations), verdict.shortfall_db


class _Search:
    """Walks on an active set of directions, with a full check after each."""

    def __init__(
        self, problem: Problem, allowance: Allowance, seed: int, checks_to_come: int
    ) -> None:
        self._problem = problem
        self._allowance = allowance
        self._seed = seed
        self._checks_to_come = checks_to_come
        self._check_seconds = 0.0
        self._effort = 1
        self.evaluations = 0

    def _may_go_on(self, share: float) -> bool:
        """Leaves time to measure what was found."""
        reserve_s = (self._checks_to_come + 0.5) * self._check_seconds
        return self._allowance.spent(self.evaluations, reserve_s) < share

    def meet(self, goal: Goal, start: Verdict) -> Verdict:
        """Try for the whole goal. A notch that holds out is set aside for a while."""
        if len(goal.notches) < 2:
            return self.repair(goal, start, 1)
        best = self.repair(goal, start, _ALL_NOTCHES)
        names = {bound.name for bound in goal.notches}
        unmet = [each for each in best.violations if each.subject in names]
        if unmet and len(best.violations) > 1 and self._may_go_on(_THE_OTHERS):
            others = goal.eased({max(unmet, key=lambda each: each.excess_db).subject: None})
            partial = rechecked(goal, self.repair(others, rechecked(others, start), _THE_OTHERS))
            best = min(best, partial, key=_fewest_violations)
        return min(best, self.repair(goal, best, 1), key=_fewest_violations)

    def repair(
        self, goal: Goal, start: Verdict, share: float, most_steps: float = np.inf
    ) -> Verdict:
        """Search until a set is acceptable, or `share` of the allowance is spent."""
        if start.acceptable or not self._may_go_on(share):
            return start
        began = time.perf_counter()
        problem = self._problem if goal is self._problem.goal else self._problem.towards(goal)
        genes = problem.genes
        active_set = ActiveSet(problem, start)
        hinge = Hinge(_KNEE, active_set.level)
        if goal.antenna.variance and not genes.few:
            hinge = hinge._replace(notch_knee=_NOTCH_KNEE_WITH_ERRORS)
        trim_from = self._steps_before_trim(goal, start)
        best = latest = start
        bits = genes.with_edges(genes.contract(start.on))
        steps = 0
        met_its_aims = False
        while not best.acceptable and steps < most_steps and self._may_go_on(share):
            trimming = steps >= trim_from
            samples = active_set.samples(latest, met_its_aims)
            walk = self._walk_from(problem, bits, latest, samples, hinge, trimming)
            if not self._check_seconds:  # until one is timed, the set-up stands for it
                set_up_s = time.perf_counter() - began
                self._check_seconds = min(set_up_s, self._allowance.seconds_left / 4)
            until = most_steps if trimming else min(most_steps, trim_from)
            if active_set.is_by_peaks and not trimming:
                until = min(until, steps + _FIRST_STEPS * self._effort)
            met_its_aims = self._advance(walk, share, until - steps)
            steps += max(walk.steps, 1)

            passed = next(walk.best_sets(), None)
            if passed is None:
                break
            bits = passed[1]
            checking = time.perf_counter()
            latest = goal.check(genes.expand(bits), trim=walk.best_trim())
            self._check_seconds = time.perf_counter() - checking
            best = latest if latest.shortfall_db < best.shortfall_db else best
        return best

    @staticmethod
    def _steps_before_trim(goal: Goal, start: Verdict) -> float:
        """Switches cost no gain, so they get the first try at any notch that they might meet."""
        if not goal.antenna.trim_steps:
            return np.inf
        deepest_db = min((bound.limit_db - bound.margin_db for bound in goal.notches), default=0)
        too_deep = 10 ** (deepest_db / 20) * start.on.sum() < _FIELD_FOR_SWITCHES
        return 0 if too_deep or start.trim is not None else _STEPS_BEFORE_TRIM

    def _walk_from(
        self,
        problem: Problem,
        bits: Bools,
        latest: Verdict,
        samples: Samples,
        hinge: Hinge,
        trimming: bool,
    ) -> Walk:
        goal = problem.goal
        genes = problem.genes
        source = problem.source
        seed = self._seed + self.evaluations
        values_a_gene = max(len(samples.role), 1) * source.components
        fitting = max(_MOST_STORED_VALUES // values_a_gene, _FEWEST_CANDIDATES)
        chosen = candidate_genes(genes.count, min(_FIRST_CANDIDATES * self._effort, fitting), seed)
        on = genes.expand(bits)
        pattern = latest.pattern
        if goal.kept_edges and not np.array_equal(on, latest.on):
            pattern = goal.pattern(on, trim=latest.trim)
        trimmed = None
        if trimming:
            movable = np.flatnonzero(genes.free if genes.count <= _MOST_CODES else genes.free & on)
            if len(movable) > _MOST_CODES:
                movable = np.random.default_rng(seed).choice(movable, _MOST_CODES, replace=False)
            trim = np.zeros(len(on), np.int8) if latest.trim is None else latest.trim
            trimmed = Trimmed(trim, movable[on[movable] | np.isin(genes.gene_of[movable], chosen)])
        field = source.total(pattern.field, samples.towards)
        return Walk(problem, bits, chosen, samples, field, hinge, _TUNING, trimmed=trimmed)

    def _advance(self, walk: Walk, share: float, most_steps: float) -> bool:
        """Returns whether the walk met every limit on its samples."""
        allowance = self._allowance
        if walk.is_partial:
            most_steps = min(most_steps, _STEPS_A_CANDIDATE * walk.moves)
        chunk = max(_VALUES_A_CHUNK // max(walk.stored_values, 1 << 14), 4)
        while self._may_go_on(share) and walk.steps < most_steps:
            left = min(allowance.evaluations, allowance.cut_after) - self.evaluations
            chunk = max(int(min(chunk, left / walk.moves, most_steps - walk.steps)), 1)
            taken = walk.advance(chunk, self._seed + self.evaluations)
            self.evaluations += max(taken, 1) * walk.moves
            if taken < chunk:
                return True
        self._effort *= 2
        return False
