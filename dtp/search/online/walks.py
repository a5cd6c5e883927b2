"""The attempts of a re-optimisation: which moves each tabu walk may make, and for how long."""

import math
from dataclasses import dataclass

import numpy as np

from dtp.base.arrays import Bools, Ints
from dtp.base.work_budget import WorkBudget
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.verdict import EIRP, GAIN, Verdict
from dtp.search import pace
from dtp.search.kernels.flips import Tuning
from dtp.search.moves import MOST_TRIM_LOSS_DB, Moves
from dtp.search.online import shaping
from dtp.search.online.active_set import ActiveSet
from dtp.search.problem import Problem
from dtp.search.sampling import Samples
from dtp.search.tabu import Hinge, Walk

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


@dataclass
class Spending:
    """The budget that a re-optimisation has used, over all the goals that it has tried."""

    budget: WorkBudget
    seed: int
    checks_to_come: int
    check_seconds: float = 0.0
    evaluations: int = 0
    effort: int = 1
    """The factor on a walk's steps and moves. It doubles with each walk that runs out of steps."""

    @property
    def next_seed(self) -> int:
        return self.seed + self.evaluations

    def may_go_on(self, fraction: float) -> bool:
        """Return whether less than this fraction is spent, with time left to verify a set."""
        reserve_s = (self.checks_to_come + 0.5) * self.check_seconds
        return self.budget.spent(self.evaluations, reserve_s) < fraction


def _steps_before_codes(goal: Goal, start: Verdict) -> float:
    """Return how many steps the switches get before codes may move.

    Trim costs gain, so switches get the first try at any notch that they might meet.
    """
    if not goal.feed.has_free_codes:
        return np.inf
    deepest_db = min((bound.limit_db - bound.margin_db for bound in goal.notches), default=0)
    too_deep = 10 ** (deepest_db / 20) * start.on.sum() < _FIELD_FOR_SWITCHES
    return 0 if too_deep or goal.feed.attenuator or start.codes.are_set else _STEPS_BEFORE_TRIM


class Walks:
    """Tabu walks to one goal, until `fraction` of the budget or `most_steps` are spent."""

    def __init__(
        self, problem: Problem, start: Verdict, work: Spending, fraction: float, most_steps: float
    ) -> None:
        self._problem = problem
        self._start = start
        self._work = work
        self._fraction = fraction
        self._most_steps = most_steps
        self._active_set = ActiveSet(problem, start)
        self._hinge = Hinge(_KNEE, self._active_set.level)
        if problem.goal.feed.variance and not problem.genes.few:
            self._hinge = self._hinge._replace(notch_knee=_NOTCH_KNEE_WITH_ERRORS)
        self._codes_from = _steps_before_codes(problem.goal, start)
        self._steps = self._rounds = 0
        self._met_its_aims = self._has_stalled = False

    def attempt(self, latest: Verdict) -> Verdict | None:
        """Walk on from the `latest` set, and verify the best that is passed."""
        problem = self._problem
        work = self._work
        if self._steps >= self._most_steps or not work.may_go_on(self._fraction):
            return None
        with pace.timed("walk", latest, verifications_after=1):
            samples = self._active_set.samples(latest, self._met_its_aims)
            genes = self._counted(latest)
            bits = genes.with_edges(genes.contract(latest.on))
            moves = Moves(problem.source, latest.pattern, latest.excitation)
            if not np.array_equal(on := genes.expand(bits), latest.on):
                moves = Moves.of(problem.source, on, latest.codes)
            walk, steps = self._planned(moves, genes, bits, samples, latest)
        if genes is not problem.genes and problem.counts_elements and walk.may_flip:
            steps = min(steps, _STEPS_A_COUNT * work.effort)

        self._met_its_aims = self._advance(walk, min(steps, self._most_steps - self._steps))
        self._has_stalled |= self._steps >= self._codes_from and not self._met_its_aims
        self._steps += max(walk.steps, 1)
        self._rounds += 1
        passed = next(walk.best_sets(), None)
        if passed is None and (self._met_its_aims or genes.fit_the_supply(bits)):
            return None
        bits = passed[1] if passed else walk.latest_set  # it is still shedding watts
        found = problem.goal.check(genes.expand(bits), walk.best_codes())
        work.check_seconds = found.seconds
        return found

    def _planned(
        self, moves: Moves, genes: Genes, bits: Bools, samples: Samples, latest: Verdict
    ) -> tuple[Walk, float]:
        """Return the next walk and its most steps: by switches alone, with gain codes, or with
        trim."""
        feed = self._problem.goal.feed
        effort = self._work.effort
        hinge = self._hinge
        if (steps := self._codes_from - self._steps) > 0:
            if self._active_set.is_by_peaks:
                steps = min(steps, _FIRST_STEPS * effort)
            return self._walk(moves, genes, bits, samples, hinge, True, 0), steps
        if feed.attenuator and genes.fewest <= genes.sizes @ bits <= genes.most:
            if self._is_worth_solving(latest):
                moves = self._solve_and_quantise(moves, samples, latest)
            flips = not (shaping.can_taper(feed) and effort < 4)
            hinge = hinge if flips else hinge._replace(**_AFTER_QUANTISING)
            walk = self._walk(moves, genes, bits, samples, hinge, flips, _REACH_AFTER_QUANTISING)
            return walk, _STEPS_AFTER_QUANTISING * effort
        flips = not (feed.coupling and self._met_its_aims)  # steps alone are exact
        if self._has_stalled and feed.trims and not feed.attenuator:
            solved = self._solve_and_quantise(moves, samples, latest)
            moves = solved if solved.trim_loss_db < MOST_TRIM_LOSS_DB else moves
        tuning = _RESTLESS if self._has_stalled else _TUNING
        walk = self._walk(moves, genes, bits, samples, hinge, flips, _TRIM_REACH, tuning)
        return walk, _STEPS_WITH_TRIM * min(effort, 2)

    def _is_worth_solving(self, latest: Verdict) -> bool:
        return (
            latest.shortfall_db > _NEAR_DB
            or (self._rounds > 0 and not self._met_its_aims)
            or any(each.subject in (GAIN, EIRP) for each in latest.violations)
        )

    def _counted(self, latest: Verdict) -> Genes:
        """Return the genes, with the count narrowed by the floors on gain and by the objective."""
        problem, start = self._problem, self._start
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
        slack = (self._work.effort - 1) * len(problem.genes.members)
        if problem.objective == "gain":
            fewest = max(fewest, min(start.on.sum(), most) - slack)
        elif problem.objective == "fewest":
            most = min(most, max(start.on.sum(), fewest) + slack)
        genes = problem.genes.counting(fewest, most)
        if problem.objective == "power" and genes.loads and start.dc_power_w is not None:
            slack_w = (self._work.effort - 1) * genes.loads.step_w
            return genes.drawing(min(genes.most_w, start.dc_power_w + slack_w))
        return genes

    def _some(self, elements: Ints, most: int) -> Ints:
        """Return all the elements, or a random subset of `most`."""
        if len(elements) <= most:
            return elements
        rng = np.random.default_rng(self._work.next_seed)
        return elements[rng.choice(len(elements), most, replace=False)]

    def _solve_and_quantise(self, moves: Moves, samples: Samples, latest: Verdict) -> Moves:
        on = moves.excitation.on
        is_local = not any(
            each.is_sum_sidelobe and each.excess_db > _NEAR_DB for each in latest.violations
        )
        most = _FIRST_SHAPED << self._rounds if is_local else len(on)
        elements = self._some(np.flatnonzero(on), most)
        lacks_gain = any(each.subject in (GAIN, EIRP) for each in latest.violations)
        codes = shaping.shaped(moves, samples, elements, evenness=float(lacks_gain))
        self._work.evaluations += len(elements) * _STEPS_AFTER_QUANTISING // 4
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
        most_flips = min(_FIRST_CANDIDATES * self._work.effort, fitting)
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

    def _advance(self, walk: Walk, most_steps: float) -> bool:
        """Advance a walk, and return whether it met every limit on its samples."""
        budget = self._work.budget
        if walk.is_partial:
            most_steps = min(most_steps, _STEPS_A_CANDIDATE * walk.moves)
        chunk = max(_VALUES_A_CHUNK // max(walk.stored_values, 1 << 14), 4)
        while self._work.may_go_on(self._fraction) and walk.steps < most_steps:
            left = min(budget.evaluations, budget.cut_after) - self._work.evaluations
            chunk = max(int(min(chunk, left / max(walk.moves, 1), most_steps - walk.steps)), 1)
            taken = walk.advance(chunk, self._work.next_seed)
            self._work.evaluations += max(taken, 1) * walk.moves
            if taken < chunk:
                return True
        self._work.effort *= 2
        return False
