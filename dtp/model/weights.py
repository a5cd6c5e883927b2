"""Amplitude and phase weights, with their figures."""

import csv
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.arrays import Complexes
from dtp.base.writing import replacing, write_json
from dtp.model.goal import Goal, Verdict


@dataclass(frozen=True)
class Weights:
    goal: Goal = field(repr=False)
    verdict: Verdict
    algorithm: str
    seed: int
    seconds: float
    fitness: tuple[float, ...] = field(repr=False)
    """The lowest after each iteration."""

    @property
    def values(self) -> Complexes:
        """Each element's complex weight, steering included."""
        return self.verdict.pattern.weights

    def figures(self) -> dict[str, Any]:
        verdict = self.verdict
        return {
            "acceptable": verdict.acceptable,
            "reason": verdict.reason,
            "psll_db": verdict.psll_db,
            "cut_only": self.goal.spec.weights.cut_only,
            "notch_db": list(verdict.notch_db),
            "hpbw_deg": verdict.hpbw_deg,
            "null_width_deg": verdict.pattern.null_width_deg(),
            "directivity_dbi": verdict.pattern.directivity_dbi(),
            "algorithm": self.algorithm,
            "seed": self.seed,
            "seconds": self.seconds,
        }

    def save(self, path: str | Path) -> None:
        """As CSV if the name ends in `.csv`, and otherwise as JSON."""
        path, positions = Path(path), self.goal.antenna.positions
        amplitude, phase_deg = np.abs(self.values), np.degrees(np.angle(self.values))
        if path.suffix.lower() == ".csv":
            with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
                axes = [f"{axis}_wavelengths" for axis in "xyz"]
                rows = np.column_stack([positions, amplitude, phase_deg]).tolist()
                csv.writer(file).writerow(["element", *axes, "amplitude", "phase_deg"])
                csv.writer(file).writerows([index, *row] for index, row in enumerate(rows))
            return
        document = {"format": "dtp-weights", "version": 1} | self.figures()
        document |= self.goal.demand_as_asked() | {
            "amplitude": amplitude.tolist(),
            "phase_deg": phase_deg.tolist(),
            "on": self.verdict.on.astype(int).tolist(),
            "positions": positions.tolist(),
            "fitness": self.fitness,
        }
        write_json(path, document)
