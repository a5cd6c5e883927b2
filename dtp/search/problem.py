"""The one problem type that every thinning method solves."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

from dtp.antenna.kernels import sectors as sector_kernels
from dtp.base.arrays import Bools
from dtp.model.demand import Demand
from dtp.model.genes import Genes
from dtp.model.goal import SIDELOBES, Goal, Verdict
from dtp.model.spec import Spec
from dtp.search.bac import FieldSource
from dtp.search.kernels.flips import EXCESS_WEIGHT


class Candidate(NamedTuple):
    """A set of genes, measured in full."""

    bits: Bools
    verdict: Verdict
    objective_db: float
    score: float
    """The objective plus penalties; lower is better."""

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Notches and the beam come before the sidelobe limit, and that before the objective."""
        breaks_a_bound = any(fault.subject != SIDELOBES for fault in self.verdict.faults)
        return breaks_a_bound, not self.verdict.acceptable, self.score


class Problem:
    """Choose the genes that minimise the spec's objective and meet a demand."""

    def __init__(
        self,
        spec: Spec,
        demand: Demand,
        failed: Collection[int] = (),
        genes: Genes | None = None,
    ) -> None:
        self.spec = spec
        self.goal = Goal(spec, demand, failed)
        self.genes = genes or Genes(spec, spec.thinning.symmetry, failed)

    @cached_property
    def source(self) -> FieldSource:
        return FieldSource(self.goal, self.genes)

    def assess(self, bits: Bools) -> Candidate:
        verdict = self.goal.check(self.genes.expand(bits))
        thinning, pattern = self.spec.thinning, verdict.pattern
        faults = verdict.faults
        if thinning.objective == "mask":
            objective_db = 0.0
        elif thinning.objective != "psll":
            cuts_db = pattern.psll_db(0), pattern.psll_db(90)
            objective_db = sum(cuts_db) if thinning.objective == "planes-sum" else max(cuts_db)
        elif thinning.sidelobe_region:
            sector = thinning.sidelobe_region.about(self.goal.scan)
            objective_db = pattern.sector_extreme(sector, sector_kernels.HIGHEST_SIDELOBE).level_db
        else:
            objective_db = verdict.psll_db
            faults = tuple(fault for fault in faults if fault.subject != SIDELOBES)
        penalty = EXCESS_WEIGHT * sum(fault.excess_db for fault in faults)
        return Candidate(bits.copy(), verdict, objective_db, objective_db + penalty)
