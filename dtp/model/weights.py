"""Amplitude and phase weights, with their figures."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dtp.antenna.feed import Codes
from dtp.base.arrays import Complexes
from dtp.base.lazy import Result
from dtp.base.writing import write_csv, write_json
from dtp.model.design import (
    blank_figures,
    code_columns,
    code_fields,
    format_of,
    hardware_of,
    optional_figures,
    position_columns,
)
from dtp.model.goal import Goal
from dtp.model.proofs import IMPOSSIBLE
from dtp.model.verdict import Verdict


@dataclass(frozen=True)
class Weights(metaclass=Result):
    """Amplitudes and phases with their `verdict`, from `synthesise`.

    `values` is complex, of the shape (N,). `fitness` has the best cost after each iteration.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> dtp.synthesise(spec).values.shape
    (40,)
    """

    goal: Goal = field(repr=False)
    verdict: Verdict
    algorithm: str
    seed: int
    seconds: float
    fitness: tuple[float, ...] = field(repr=False)
    """The lowest after each iteration; for `convex`, the level in dB after each round."""
    taper: Complexes | None = field(default=None, repr=False)
    cause: str | None = None
    """Why no weights can meet the demand, if that is proven."""
    interrupted: bool = False
    """Whether Ctrl-C or SIGTERM ended the search early."""
    codes: Codes | None = field(default=None, repr=False)
    """The spec's codes that give the taper, if it was rounded to them."""
    __internal__ = "cause codes goal taper"

    def __repr__(self) -> str:
        state = "acceptable" if self.verdict.acceptable else "not acceptable"
        return f"<Weights by {self.algorithm}: sidelobes {self.verdict.psll_db:.2f} dB, {state}>"

    @property
    def acceptable(self) -> bool:
        return self.verdict.acceptable

    @property
    def values(self) -> Complexes:
        """The value to set each element to, steering included. Its calibration acts on top of that.

        They are all 0 if no weights were found that keep the keep-outs.
        """
        goal = self.goal
        if self.verdict.lights_a_site:
            return np.zeros(goal.antenna.size, complex)
        if self.taper is None:
            return self.verdict.pattern.weights
        return (
            self.taper * self.verdict.on * goal.antenna.steering(goal.scan) * goal.feed.full_gains
        )

    def figures(self) -> dict[str, Any]:
        """Return the weights' figures by name, as `dtp weights` prints them."""
        verdict = self.verdict
        search = {"algorithm": self.algorithm, "seed": self.seed, "seconds": self.seconds}
        if verdict.lights_a_site:
            return blank_figures(self.goal, verdict) | search
        return {
            "acceptable": verdict.acceptable,
            "reason": f"{IMPOSSIBLE}{self.cause}; {verdict.reason}"
            if self.cause
            else verdict.reason,
            "psll_db": verdict.psll_db,
            "cut_only": self.goal.spec.weights.cut_only,
            "notch_db": list(verdict.notch_db),
            **optional_figures(self.goal, verdict),
            "hpbw_deg": verdict.hpbw_deg,
            "null_width_deg": verdict.pattern.null_width_deg(),
            "directivity_dbi": verdict.pattern.directivity_dbi(),
            **({"interrupted": True} if self.interrupted else {}),
            **search,
        }

    def save(self, path: str | Path) -> None:
        """Write the weights as CSV if the name ends in `.csv`, and otherwise as JSON."""
        path = Path(path)
        positions = self.goal.antenna.positions
        amplitude = np.abs(self.values)
        phase_deg = np.degrees(np.angle(self.values))
        if path.suffix.lower() == ".csv":
            columns = {"amplitude": amplitude.tolist(), "phase_deg": phase_deg.tolist()}
            columns |= code_columns(self.goal, self.codes) if self.codes else {}
            return write_csv(path, position_columns(self.goal.spec) | columns)
        document = format_of("dtp-weights", self.goal.spec) | self.figures()
        document |= self.goal.demand_as_asked() | {
            "amplitude": amplitude.tolist(),
            "phase_deg": phase_deg.tolist(),
            "on": (self.verdict.on & (not self.verdict.lights_a_site)).astype(int).tolist(),
            "positions": positions.tolist(),
            "fitness": self.fitness,
        }
        document |= code_fields(self.goal, self.codes) if self.codes else {}
        write_json(path, document | hardware_of(self.goal.feed))
