"""A set of elements for one demand, with its figures."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools
from dtp.base.errors import InputError
from dtp.model.goal import Goal, Verdict
from dtp.model.spec import Spec

FORMAT_VERSION = 1


class Progress(NamedTuple):
    """One point of a convergence curve: the best set so far."""

    evaluations: int
    seconds: float
    objective_db: float


@dataclass(frozen=True)
class Design:
    """A set of elements with its measured figures. `verdict` holds the main ones."""

    goal: Goal = field(repr=False)
    verdict: Verdict
    objective_db: float
    algorithm: str
    seed: int
    seconds: float
    evaluations: int
    convergence: tuple[Progress, ...] = field(repr=False)

    @property
    def on(self) -> Bools:
        return self.verdict.on

    @property
    def psll_db(self) -> float:
        return self.verdict.psll_db

    @property
    def acceptable(self) -> bool:
        return self.verdict.acceptable

    @cached_property
    def filled(self) -> Pattern:
        """The pattern with every element on."""
        return Pattern(self.goal.antenna, self.goal.steering, self.goal.scan)

    def figures(self) -> dict[str, Any]:
        """Every measure, as JSON values."""
        return dict(self._figures)

    @cached_property
    def _figures(self) -> dict[str, Any]:
        verdict, pattern, size = self.verdict, self.verdict.pattern, self.goal.antenna.size
        active = int(self.on.sum())
        planar = not self.goal.antenna.linear
        return {
            "acceptable": verdict.acceptable,
            "reason": self.goal.explain(verdict),
            "elements": size,
            "active": active,
            "psll_db": verdict.psll_db,
            "cut_psll_db": [pattern.psll_db(phi_deg) for phi_deg in (0, 90)[: 1 + planar]],
            "objective": self.goal.spec.thinning.objective,
            "objective_db": self.objective_db,
            "notch_db": list(verdict.notch_db),
            "hpbw_deg": verdict.hpbw_deg,
            "hpbw_el_deg": pattern.hpbw_deg()[1] if planar else None,
            "null_width_deg": pattern.null_width_deg(),
            "directivity_dbi": pattern.directivity_dbi(),
            "scan_loss_db": self.goal.antenna.scan_loss_db(self.goal.scan),
            "thinning_factor": 1 - active / size,
            "grf_db": 20 * math.log10(size / max(active, 1)),
            "slvf_db": self.filled.psll_db() - verdict.psll_db,
            "bwvf_deg": self.filled.hpbw_deg()[0] - verdict.hpbw_deg,
            "algorithm": self.algorithm,
            "seed": self.seed,
            "seconds": self.seconds,
            "evaluations": self.evaluations,
        }

    def to_dict(self) -> dict[str, Any]:
        """What `dtp thin --out` writes."""
        antenna, scan = self.goal.antenna, self.goal.scan
        document = {"format": "dtp-design", "version": FORMAT_VERSION} | self.figures()
        document |= self.goal.demand_as_asked()
        if antenna.phase_bits:
            document["phase_bits"] = antenna.phase_bits
            document["phase_codes"] = antenna.phase_codes(scan).tolist()
        return document | {
            "on": self.on.astype(int).tolist(),
            "positions": antenna.positions.tolist(),
            "convergence": [point._asdict() for point in self.convergence],
        }


def checked_set(spec: Spec, on: ArrayLike) -> Bools:
    bits = np.asarray(on)
    if bits.shape != (spec.antenna.size,) or not np.isin(bits, (0, 1)).all():
        raise InputError(f"on: should be {spec.antenna.size} values, each 0 or 1")
    return bits.astype(bool)
