"""Amplitude, or amplitude and phase, weights for low sidelobes and broad nulls."""

import csv
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dtp.antenna.pattern import power_db
from dtp.arrays import Bools, Complexes
from dtp.design import check_seed, checked_set
from dtp.errors import InputError
from dtp.formats.text import replacing, write_json
from dtp.goal import SIDELOBES, Goal, Verdict, level_faults
from dtp.search.methods import De, Ide
from dtp.search.taper import TaperProblem, off_beam_deg, sidelobe_grid
from dtp.spec import Spec
from dtp.validation import shorten, suggestion
from dtp.warmup import one_blas_thread, warm_up

METHODS: dict[str, De] = {"ide": Ide(), "de": De()}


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


def resolve(algorithm: str | De) -> tuple[str, De]:
    if isinstance(algorithm, De):
        return "ide" if isinstance(algorithm, Ide) else "de", algorithm
    if algorithm.lower() not in METHODS:
        hint = suggestion(algorithm, list(METHODS))
        raise InputError(f"unknown algorithm {shorten(algorithm)} for weights; {hint}")
    return algorithm.lower(), METHODS[algorithm.lower()]


def synthesise(
    spec: Spec, *, algorithm: str | De = "ide", on: Bools | None = None, seed: int = 0
) -> Weights:
    """Weights that meet the spec's demand, for all elements or for those that are `on`."""
    name, method = resolve(algorithm)
    check_seed(seed)
    on = np.ones(spec.antenna.size, bool) if on is None else checked_set(spec, on)
    if on.sum() < 2:
        raise InputError("on: at least two elements should be on")
    if spec.weights.main_beam_deg:  # it takes the place of the limit on growth
        spec = spec.replace(thinning=spec.thinning.replace(max_beam_growth=100))
    warm_up()
    began, goal = time.perf_counter(), Goal(spec, spec.demand)
    with one_blas_thread():
        problem = TaperProblem(goal, on)
        rng = np.random.default_rng(seed)
        found = method.minimise(problem.costs, problem.low, problem.high, rng)
    verdict = _with_own_sidelobes(goal, goal.check(on, problem.taper(found.point)))
    return Weights(goal, verdict, name, seed, time.perf_counter() - began, tuple(found.costs))


def _with_own_sidelobes(goal: Goal, verdict: Verdict) -> Verdict:
    """`[weights]` may confine sidelobes to a cut, and count a beam's wide skirt among them."""
    settings, pattern = goal.spec.weights, verdict.pattern
    highest = pattern.highest_sidelobe(0 if settings.cut_only else None)
    if settings.main_beam_deg:
        towards = sidelobe_grid(goal)
        outside = towards[off_beam_deg(goal, towards) >= settings.main_beam_deg / 2]
        skirt_db = power_db(pattern.powers(outside).max(initial=0) / pattern.beam_power)
        highest = highest._replace(level_db=max(highest.level_db, skirt_db))
    faults = [fault for fault in verdict.faults if fault.subject != SIDELOBES]
    if goal.psll_limit_db is not None:
        faults += level_faults(SIDELOBES, highest, goal.psll_limit_db, False)
    return replace(verdict, psll_db=highest.level_db, faults=tuple(faults))
