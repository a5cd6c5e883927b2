"""The one problem type that every thinning method solves."""

import copy
import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.feed import STEERED, Codes
from dtp.antenna.kernels import sectors as sector_kernels
from dtp.base.arrays import Bools, Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.model.demand import Demand
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.spec import COUNTING_OBJECTIVES, Spec
from dtp.model.verdict import CONFIDENCE, POWER, Verdict, Violation
from dtp.search import sampling
from dtp.search.bac import FieldSource
from dtp.search.kernels.flips import EXCESS_WEIGHT

Objective = Callable[[Verdict], float]
_MASK_SAMPLES_A_LOBE = 8


class Candidate(NamedTuple):
    """A set of genes, measured in full."""

    bits: Bools
    verdict: Verdict
    objective_db: float
    score: float
    """The objective plus penalties; lower is better."""

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """The key that sorts candidates: keep-outs first, then notches and the beam, the sidelobe
        limit, the objective."""
        breaks_a_bound = any(
            not (each.is_sum_sidelobe or each.subject == CONFIDENCE)
            for each in self.verdict.violations
        )
        return self.verdict.lights_a_site, breaks_a_bound, not self.verdict.acceptable, self.score


class Problem:
    """The problem of choosing the genes that minimise the spec's objective and meet a demand."""

    def __init__(
        self,
        spec: Spec,
        demand: Demand,
        failed: Collection[int] = (),
        genes: Genes | None = None,
        stuck_on: Collection[int] = (),
        own_objective: Objective | None = None,
    ) -> None:
        self.spec = spec
        self.goal = Goal(spec, demand, failed, stuck_on)
        genes = genes or Genes(spec, spec.thinning.symmetry, failed, stuck_on)
        self.genes = genes.drawing(self.goal.most_w)
        self.objective: str = "own" if own_objective else spec.thinning.objective
        self.own_objective = own_objective
        self.first_held: Any = None
        """What `NullSearch` has worked out for its start: a tracked scan returns to the same."""

    @property
    def counts_elements(self) -> bool:
        """Whether the objective is about which are on, and not about the sidelobes."""
        return self.objective in COUNTING_OBJECTIVES

    def fractions(self, sets: Bools) -> Floats:
        """Return each set's fraction of the filled array's elements or, with the objective "power",
        of its watts."""
        if self.objective == "power" and (supply := self.goal.supply):
            return np.array([supply.watts(on) for on in sets]) / (supply.filled_w or 1.0)
        return sets.mean(axis=1)

    @property
    def minimises_sidelobes(self) -> bool:
        """Whether the objective is the very level that the sidelobe limit binds."""
        return self.objective == "psll" and not self.spec.thinning.sidelobe_region

    @cached_property
    def source(self) -> FieldSource:
        return FieldSource(self.goal, self.genes)

    def aimed_at(self, goal: Goal) -> "Problem":
        """Return this problem with a goal that `Goal.eased` gave."""
        other = copy.copy(self)
        other.goal = goal
        other.genes = self.genes.drawing(goal.most_w)
        return other

    def counting(self, fewest: float, most: float) -> "Problem":
        """Return the problem for the lowest sidelobes with another range of elements on."""
        other = self.aimed_at(self.goal.counting(fewest, most))
        other.genes = self.genes.counting(fewest, most)
        other.objective = self.spec.thinning.pattern_objective
        return other

    def drawing(self, most_w: float) -> "Problem":
        """Return the problem for the lowest sidelobes within so many watts."""
        other = self.aimed_at(self.goal.eased({POWER: most_w}))
        other.objective = self.spec.thinning.pattern_objective
        return other

    def near(self, sets: Sequence[Bools], most_toggles: float) -> "Problem":
        """Return this problem, searched only within a mean of `most_toggles` of the `sets`."""
        other = copy.copy(self)
        other.genes = self.genes.near(sets, most_toggles)
        return other

    def objective_db(self, verdict: Verdict) -> float:
        thinning = self.spec.thinning
        pattern = verdict.pattern
        if self.own_objective:
            return _as_a_number(self.own_objective(verdict))
        if self.objective == "mask":
            return self._mask_cost(verdict)
        if self.objective == "gain":
            return verdict.gain.gain_loss_db
        if self.counts_elements:
            return 10 * math.log10(max(self.fractions(verdict.on[None])[0], 1e-9))
        if self.objective != "psll":
            cuts_db = pattern.principal_cuts_db()
            return sum(cuts_db) if thinning.objective == "planes-sum" else max(cuts_db)
        if thinning.sidelobe_region:
            sector = thinning.sidelobe_region.about(self.goal.scan)
            return pattern.sector_extreme(sector, sector_kernels.HIGHEST_SIDELOBE).level_db
        return verdict.psll_db

    @cached_property
    def _mask_samples(self) -> sampling.Samples:
        groups = sampling.bound_groups(self.goal, _MASK_SAMPLES_A_LOBE)
        return sampling.join([*groups, sampling.Group(np.empty((0, 4)), sampling.UPPER)])

    def _mask_cost(self, verdict: Verdict) -> float:
        """Return the mask cost over even samples of each mask and notch.

        One that only a peak between two samples leaves counts with that peak, so the cost is 0 only
        if all are met.
        """
        directions, roles, limits = self._mask_samples
        pattern = verdict.pattern
        levels = np.sqrt(pattern.powers(directions) / pattern.beam_power)
        at_peaks = (
            abs(10 ** (each.where.level_db / 20) - 10 ** (each.limit_db / 20)) + 1e-9
            for each in verdict.violations
            if each.where and self.is_a_bound(each)
        )
        cost = float(mask_cost(levels, limits, roles == sampling.LOWER))
        return max(cost, sum(at_peaks)) if any(map(self.is_a_bound, verdict.violations)) else 0.0

    def is_a_bound(self, violation: Violation) -> bool:
        """Return whether a violation is of a mask, a notch or a keep-out."""
        return any(violation.subject == bound.name for bound in self.goal.bounds)

    def assess(self, bits: Bools, codes: Codes = STEERED) -> Candidate:
        verdict = self.goal.check(self.genes.expand(bits), codes)
        plain, by_masks = self.minimises_sidelobes, self.objective == "mask"
        excess_db = sum(
            each.excess_db
            for each in verdict.violations
            if not ((plain and each.is_sum_sidelobe) or (by_masks and self.is_a_bound(each)))
        )
        objective_db = self.objective_db(verdict)
        score = objective_db + EXCESS_WEIGHT * excess_db
        if self.own_objective and excess_db:  # its unit is unknown, so the limits come first
            score = excess_db
        return Candidate(bits.copy(), verdict, objective_db, score)


def mask_cost(levels: Floats, limits: Floats, lower: Bools) -> Floats:
    """Return Σ max(|F| - upper, 0) + Σ max(lower - |F|, 0) over the last axis (Jain & Mani's
    equation 4).

    `levels` and `limits` are amplitudes relative to the beam.
    """
    return np.maximum(np.where(lower, limits - levels, levels - limits), 0).sum(axis=-1)


def _as_a_number(value: object) -> float:
    """Convert an objective's value to a number. NaN counts as the worst."""
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        raise InputError(f"objective: should return a number, not {shorten(value)}") from None
    return math.inf if math.isnan(number) else number
