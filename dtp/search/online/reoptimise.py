"""Re-optimisation: make a good set acceptable, in as few moves as it takes."""

import math
from collections.abc import Sequence

import numpy as np

from dtp.base.arrays import Bools, Ints
from dtp.base.work_budget import WorkBudget
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.proofs import Proof
from dtp.model.verdict import EIRP, GAIN, Verdict
from dtp.search import pace
from dtp.search.kernels.flips import Tuning
from dtp.search.moves import Moves
from dtp.search.online import shaping
from dtp.search.online.active_set import ActiveSet
from dtp.search.problem import Problem
from dtp.search.sampling import Samples
from dtp.search.tabu import MOST_TRIM_LOSS_DB, Hinge, Walk

_TUNING = Tuning(6, 0.01, 0.2, summed_cuts=False, stop_when_met=True)
# Steps of codes are so small that a walk can circle among them for ever. So one that has stalled
# solves for new codes, and goes on with a longer tabu tenure.
_RESTLESS = _TUNING._replace(tenure=40)
_STEPS_WITH_TRIM = 300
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
# fractions of the budget at which those stages end
_ALL_NOTCHES = 0.6
_THE_OTHERS = 0.85
_SUBSTITUTE_STEPS = 3000  # for a notch that stands in for an impossible one
_MOST_CODES = 192  # more make a step slower than they make it better
# Switches get so many steps alone first, if each notch leaves so much of one element's field.
_STEPS_BEFORE_TRIM = 300
_FIELD_FOR_SWITCHES = 0.8
# A device's reach in one walk, and the elements in a first continuous solution.
_TRIM_REACH, _REACH_AFTER_QUANTISING = 12, 4
_FIRST_SHAPED = 256
_STEPS_AFTER_QUANTISING = 120
# The continuous solution has lowered the sidelobes, so steps only hold them, and mend the rounded
# notches.
_AFTER_QUANTISING = {"knee": 0.87, "weight_power": 1.2}
_NEAR_DB = 1.0  # a set that misses by less needs single steps only
_STEPS_A_COUNT = 40  # before an objective gives up another element


def reoptimise(
    problem: Problem, start: Verdict, budget: WorkBudget, seed: int, proven: Sequence[Proof] = ()
) -> tuple[Verdict, int]:
    """The first acceptable set near `start`, or else the best; and the evaluations made.

    Limits that are `proven` impossible are set aside, and the rest come first.
    """
    whole = problem.goal
    goal = whole.within_reach(list(proven), substitutes=False)
    if goal is None or not (problem.genes.count or whole.feed.has_free_codes):
        return start, 0
    search = _Search(problem, budget, seed, checks_to_come=1 + (goal is not whole))
    best = search.meet(goal, start if goal is whole else goal.recheck(start))
    if best.acceptable and any(proof.instead_db for proof in proven):
        nearest = whole.within_reach(list(proven))
        assert nearest
        deeper = search.repair(nearest, nearest.recheck(best), 1, _SUBSTITUTE_STEPS)
        best = deeper if goal.recheck(deeper).acceptable else best
    if goal is not whole:
        same = np.array_equal(best.on, start.on) and best.codes is start.codes
        best = start if same else whole.recheck(best)
    return best, search.evaluations


def candidate_genes(gene_count: int, most: int, seed: int) -> Ints:
    """The genes that one walk may flip: all, or a random subset of `most`."""
    if gene_count <= most:
        return np.arange(gene_count)
    return np.random.default_rng(seed).choice(gene_count, most, replace=False)


def _fewest_violations(verdict: Verdict) -> tuple[bool, int, float]:
    return verdict.lights_a_site, len(verdict.violations), verdict.shortfall_db


def _is_worth_solving(latest: Verdict, met_its_aims: bool, rounds: int) -> bool:
    return (
        latest.shortfall_db > _NEAR_DB
        or (rounds > 0 and not met_its_aims)
        or any(each.subject in (GAIN, EIRP) for each in latest.violations)
    )


class _Search:
    """Walks on an active set of directions, with a full check after each."""

    def __init__(
        self, problem: Problem, budget: WorkBudget, seed: int, checks_to_come: int
    ) -> None:
        self._problem = problem
        self._budget = budget
        self._seed = seed
        self._checks_to_come = checks_to_come
        self._check_seconds = 0.0
        self._effort = 1
        self.evaluations = 0

    def _may_go_on(self, fraction: float) -> bool:
        """Leaves time to measure what was found."""
        reserve_s = (self._checks_to_come + 0.5) * self._check_seconds
        return self._budget.spent(self.evaluations, reserve_s) < fraction

    def _may_begin(self, latest: Verdict, fraction: float) -> bool:
        return self._may_go_on(fraction) and pace.has_time_for("walk", latest, self._budget)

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
        if unmet and len(best.violations) > 1 and self._may_go_on(_THE_OTHERS):
            others = goal.eased({max(unmet, key=lambda each: each.excess_db).subject: None})
            partial = goal.recheck(self.repair(others, others.recheck(start), _THE_OTHERS))
            best = min(best, partial, key=_fewest_violations)
        return min(best, self.repair(goal, best, 1), key=_fewest_violations)

    def repair(
        self, goal: Goal, start: Verdict, fraction: float, most_steps: float = np.inf
    ) -> Verdict:
        """Search until a set is acceptable, or `fraction` of the budget is spent."""
        if start.acceptable or not self._may_begin(start, fraction):
            return start
        self._check_seconds = min(start.seconds, self._budget.seconds_left / 4)
        problem = self._problem if goal is self._problem.goal else self._problem.aimed_at(goal)
        active_set = ActiveSet(problem, start)
        hinge = Hinge(_KNEE, active_set.level)
        if goal.feed.variance and not problem.genes.few:
            hinge = hinge._replace(notch_knee=_NOTCH_KNEE_WITH_ERRORS)
        codes_from = self._steps_before_codes(goal, start)
        best = latest = start
        steps = rounds = 0
        met_its_aims = has_stalled = False
        while not best.acceptable and steps < most_steps and self._may_begin(latest, fraction):
            with pace.timed("walk", latest, verifications_after=1):
                samples = active_set.samples(latest, met_its_aims)
                genes = self._counted(problem, start, latest)
                bits = genes.with_edges(genes.contract(latest.on))
                moves = Moves(problem.source, latest.pattern, latest.excitation)
                if not np.array_equal(on := genes.expand(bits), latest.on):
                    moves = Moves.of(problem.source, on, latest.codes)
                until = most_steps
                if steps < codes_from:
                    walk = self._walk(moves, genes, bits, samples, hinge, True, 0)
                    until = min(until, codes_from)
                    if active_set.is_by_peaks:
                        until = min(until, steps + _FIRST_STEPS * self._effort)
                elif goal.feed.attenuator and genes.fewest <= genes.sizes @ bits <= genes.most:
                    if _is_worth_solving(latest, met_its_aims, rounds):
                        moves = self._solve_and_quantise(moves, samples, latest, rounds)
                    flips = not (shaping.can_taper(goal.feed) and self._effort < 4)
                    own = hinge if flips else hinge._replace(**_AFTER_QUANTISING)
                    walk = self._walk(
                        moves, genes, bits, samples, own, flips, _REACH_AFTER_QUANTISING
                    )
                    until = min(until, steps + _STEPS_AFTER_QUANTISING * self._effort)
                else:
                    flips = not (goal.feed.coupling and met_its_aims)  # steps alone are exact
                    if has_stalled and goal.feed.trims and not goal.feed.attenuator:
                        solved = self._solve_and_quantise(moves, samples, latest, rounds)
                        moves = solved if solved.trim_loss_db < MOST_TRIM_LOSS_DB else moves
                    tuning = _RESTLESS if has_stalled else _TUNING
                    walk = self._walk(
                        moves, genes, bits, samples, hinge, flips, _TRIM_REACH, tuning
                    )
                    until = min(until, steps + _STEPS_WITH_TRIM * min(self._effort, 2))
            if genes is not problem.genes and problem.counts_elements and walk.may_flip:
                until = min(until, steps + _STEPS_A_COUNT * self._effort)

            met_its_aims = self._advance(walk, fraction, until - steps)
            has_stalled |= steps >= codes_from and not met_its_aims
            steps += max(walk.steps, 1)
            rounds += 1
            passed = next(walk.best_sets(), None)
            if passed is None and (met_its_aims or genes.fit_the_supply(bits)):
                break
            bits = passed[1] if passed else walk.latest_set  # it is still shedding watts
            latest = goal.check(genes.expand(bits), walk.best_codes())
            self._check_seconds = latest.seconds
            if latest.rank < best.rank or (best.is_partial and rounds == 1):
                best = latest
        return best

    def _counted(self, problem: Problem, start: Verdict, latest: Verdict) -> Genes:
        """The genes, with the count narrowed by the floors on gain and by the objective."""
        goal = problem.goal
        if not (goal.most_losses_db or problem.counts_elements):
            return problem.genes
        fewest, most = goal.active_range
        if goal.most_losses_db and not shaping.can_taper(goal.feed):
            gain = latest.gain
            spare_db = min(
                (most_db - gain.gain_loss_db) if name == GAIN else (most_db - gain.eirp_loss_db) / 2
                for name, most_db in goal.most_losses_db.items()
            )
            needed = math.ceil(latest.on.sum() * 10 ** (-spare_db / 10) - 1e-4)
            fewest = min(max(fewest, needed), most)
        slack = (self._effort - 1) * len(problem.genes.members)
        if problem.objective == "gain":
            fewest = max(fewest, min(start.on.sum(), most) - slack)
        elif problem.objective == "fewest":
            most = min(most, max(start.on.sum(), fewest) + slack)
        genes = problem.genes.counting(fewest, most)
        if problem.objective == "power" and genes.loads and start.dc_power_w is not None:
            slack_w = (self._effort - 1) * genes.loads.step_w
            return genes.drawing(min(genes.most_w, start.dc_power_w + slack_w))
        return genes

    @staticmethod
    def _steps_before_codes(goal: Goal, start: Verdict) -> float:
        """Trim costs gain, so switches get the first try at any notch that they might meet."""
        if not goal.feed.has_free_codes:
            return np.inf
        deepest_db = min((bound.limit_db - bound.margin_db for bound in goal.notches), default=0)
        too_deep = 10 ** (deepest_db / 20) * start.on.sum() < _FIELD_FOR_SWITCHES
        return 0 if too_deep or goal.feed.attenuator or start.codes.are_set else _STEPS_BEFORE_TRIM

    def _some(self, elements: Ints, most: int) -> Ints:
        return elements[candidate_genes(len(elements), most, self._seed + self.evaluations)]

    def _solve_and_quantise(
        self, moves: Moves, samples: Samples, latest: Verdict, rounds: int
    ) -> Moves:
        on = moves.excitation.on
        is_local = not any(
            each.is_sum_sidelobe and each.excess_db > _NEAR_DB for each in latest.violations
        )
        elements = self._some(np.flatnonzero(on), _FIRST_SHAPED << rounds if is_local else len(on))
        lacks_gain = any(each.subject in (GAIN, EIRP) for each in latest.violations)
        codes = shaping.shaped(moves, samples, elements, evenness=float(lacks_gain))
        self.evaluations += len(elements) * _STEPS_AFTER_QUANTISING // 4
        return Moves.of(moves.source, on, codes)

    def _walk(
        self,
        moves: Moves,
        genes: Genes,
        bits: Bools,
        samples: Samples,
        hinge: Hinge,
        flips: bool,
        reach: int,
        tuning: Tuning = _TUNING,
    ) -> Walk:
        """Start a tabu walk, which may make `flips`, and move codes by up to `reach` steps."""
        source = moves.source
        values_a_gene = max(len(samples.role), 1) * source.components
        fitting = max(_MOST_STORED_VALUES // values_a_gene, _FEWEST_CANDIDATES)
        most_flips = min(_FIRST_CANDIDATES * self._effort, fitting)
        chosen = self._some(np.arange(genes.count if flips else 0), most_flips)
        devices = None
        if reach:
            on = moves.excitation.on
            may_come_on = flips and genes.count <= _MOST_CODES
            movable = self._some(
                np.flatnonzero(on | genes.free if may_come_on else on), _MOST_CODES
            )
            if may_come_on:
                movable = movable[on[movable] | np.isin(genes.gene_of[movable], chosen)]
            devices = moves.devices(movable, reach) if len(movable) else None
        field = moves.field(samples.directions)
        return Walk(
            source, genes, bits, chosen, samples, field, hinge, tuning, None, moves, devices
        )

    def _advance(self, walk: Walk, fraction: float, most_steps: float) -> bool:
        """Returns whether the walk met every limit on its samples."""
        budget = self._budget
        if walk.is_partial:
            most_steps = min(most_steps, _STEPS_A_CANDIDATE * walk.moves)
        chunk = max(_VALUES_A_CHUNK // max(walk.stored_values, 1 << 14), 4)
        while self._may_go_on(fraction) and walk.steps < most_steps:
            left = min(budget.evaluations, budget.cut_after) - self.evaluations
            chunk = max(int(min(chunk, left / max(walk.moves, 1), most_steps - walk.steps)), 1)
            taken = walk.advance(chunk, self._seed + self.evaluations)
            self.evaluations += max(taken, 1) * walk.moves
            if taken < chunk:
                return True
        self._effort *= 2
        return False
