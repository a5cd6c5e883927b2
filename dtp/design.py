"""Thinning one array for one demand, and the design that comes of it."""

import json
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dtp.antenna.pattern import Pattern
from dtp.arrays import Bools
from dtp.demand import Demand
from dtp.errors import InputError
from dtp.formats.text import read_text
from dtp.goal import Goal, Verdict
from dtp.search.methods import resolve
from dtp.search.problem import Problem
from dtp.search.run import Budget, Method, Progress, Run
from dtp.spec import Spec
from dtp.validation import checked
from dtp.warmup import one_blas_thread, warm_up

FORMAT_VERSION = 1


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


def check_seed(seed: int) -> None:
    if not 0 <= seed < 1 << 63:
        raise InputError(f"seed: should be a whole number from 0 to 2^63 - 1, not {seed}")


def thin(
    spec: Spec,
    demand: Demand | None = None,
    *,
    algorithm: str | Method = "auto",
    seconds: float | None = None,
    evaluations: int | None = None,
    target_db: float | None = None,
    stop_when_acceptable: bool = False,
    seed: int = 0,
) -> Design:
    """Find the lowest sidelobes that meet a demand (by default, the spec's).

    Without `seconds`, the same seed gives the same design.

    >>> from dtp import load_spec
    >>> spec = load_spec({"array": {"shape": [40]}, "thinning": {"active": 32}})
    >>> thin(spec, target_db=-18).psll_db < -18
    True
    """
    name, method = resolve(algorithm)
    check_seed(seed)
    stops = {"seconds": seconds, "evaluations": evaluations, "target_db": target_db}
    budget = checked(Budget, stops | {"stop_when_acceptable": stop_when_acceptable})
    problem = Problem(spec, demand or spec.demand)
    warm_up()
    with one_blas_thread():
        run = Run(problem, budget, seed)
        method(run)
    elapsed, found = run.seconds, run.outcome()
    history = (*run.history, Progress(run.evaluations, elapsed, found.objective_db))
    return Design(
        problem.goal,
        found.verdict,
        found.objective_db,
        name,
        seed,
        elapsed,
        run.evaluations,
        history,
    )


def measure(
    spec: Spec, on: ArrayLike, demand: Demand | None = None, failed: Collection[int] = ()
) -> Verdict:
    """Measure any set against a demand (by default, the spec's), as the programmer would."""
    warm_up()
    return Goal(spec, demand or spec.demand, failed).check(checked_set(spec, on))


def checked_set(spec: Spec, on: ArrayLike) -> Bools:
    bits = np.asarray(on)
    if bits.shape != (spec.antenna.size,) or not np.isin(bits, (0, 1)).all():
        raise InputError(f"on: should be {spec.antenna.size} values, each 0 or 1")
    return bits.astype(bool)


def read_set(spec: Spec, path: Path) -> Bools:
    """The elements that are on in a file that `dtp thin` wrote for this array."""
    text = read_text(path, 64)
    try:
        document = json.loads(text)
        on, positions = checked_set(spec, document["on"]), np.array(document["positions"], float)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: is no design from `dtp thin` for this array: {error}") from None
    if positions.shape != (len(on), 3) or not np.allclose(
        positions, spec.antenna.positions, atol=1e-3
    ):
        raise InputError(f"{path}: is a design for other positions than the spec's")
    return on
