"""Design quality at a fixed time, and beside other tools."""

import time
from functools import partial
from typing import Any

import numpy as np

import dtp
from benchmarks.common import OUT, report, spec_of
from dtp.base.writing import write_json

SEEDS = range(3)
_WIDE = {"symmetry": "quadrant", "max_beam_growth": 1.5}
_CUTS = _WIDE | {"keep_aperture": True}
CASES: list[tuple[list[int], dict[str, Any], float]] = [
    ([100], {"symmetry": "mirror"}, 5),
    ([100], {}, 10),
    ([200], {"symmetry": "mirror", "active": 154}, 10),
    ([6, 6], {}, 5),
    ([10, 10], {}, 10),
    ([20, 10], {"active": 108}, 15),
    ([20, 10], _WIDE | {"active": 108}, 5),
    ([20, 10], _WIDE | {"active": 100}, 5),
    ([20, 10], _CUTS | {"active": 108, "objective": "planes-sum"}, 5),
    ([20, 10], _CUTS | {"objective": "planes-max"}, 5),
    ([64, 64], {"symmetry": "quadrant", "active": 2784}, 30),
    ([64, 64], {"symmetry": "quadrant", "active": 2048}, 30),
]


def quality() -> None:
    """Each design is kept in the output folder, for measuring by other means."""
    rows = []
    for index, (shape, thinning, seconds) in enumerate(CASES):
        spec, plain = spec_of(shape, **thinning), "objective" not in thinning
        designs = [dtp.thin(spec, seconds=seconds, seed=k, bound=plain and k == 0) for k in SEEDS]
        for design in designs:
            write_json(OUT / f"design-{index}-{design.seed}.json", design.to_dict())
        levels, first = [design.objective_db for design in designs], designs[0]
        label = " ".join(["×".join(map(str, shape)), *map(str, thinning.values())])
        bound = (
            [first.bound_db, first.psll_db - first.bound_db, first.bound_lobes]
            if first.bound_db
            else [None] * 3
        )
        rows.append(
            [
                label,
                seconds,
                np.median(levels),
                max(levels),
                all(d.acceptable for d in designs),
                *bound,
            ]
        )
    headings = ["", "s", "median dB", "worst dB", "acceptable", "bound dB", "gap", "beyond lobes"]
    report(f"Design quality, {len(SEEDS)} seeds", headings, rows)


class PeerObjective:
    """What a careful user would write: one matrix product, and a main lobe of a fixed size."""

    def __init__(self, spec: dtp.Spec, radius_lobes: float = 1.3) -> None:
        geometry = spec.antenna.geometry
        step_u, step_v = geometry.lobes / (8 if geometry.linear else 4)
        across = [0.0] if geometry.linear else np.arange(-1, 1, step_v)
        u, v = (axis.ravel() for axis in np.meshgrid(np.arange(0, 1 + 1e-9, step_u), across))
        keep = (np.hypot(u / geometry.lobes[0], v / geometry.lobes[1]) >= radius_lobes) & (
            u**2 + v**2 <= 1
        )
        self.fields = np.exp(
            2j * np.pi * geometry.positions[:, :2] @ np.array([u[keep], v[keep]])
        ).astype(np.complex64)

    def __call__(self, on: np.ndarray) -> np.ndarray:
        return np.abs(on.astype(np.float32) @ self.fields).max(axis=-1) / np.maximum(
            on.sum(axis=-1), 1
        )


def _pymoo(spec: dtp.Spec, seed: int) -> np.ndarray:
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.pntx import TwoPointCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.operators.sampling.rnd import BinaryRandomSampling
    from pymoo.optimize import minimize

    objective = PeerObjective(spec, 1.2)

    class Mirrored(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = objective(np.hstack([x[:, ::-1], x]))

    method = GA(
        50, BinaryRandomSampling(), crossover=TwoPointCrossover(), mutation=BitflipMutation()
    )
    half = minimize(Mirrored(n_var=50, xl=0, xu=1, vtype=bool), method, ("n_gen", 300), seed=seed).X
    return np.hstack([half[::-1], half])


def _phased_array_modeling(spec: dtp.Spec, seed: int) -> np.ndarray:
    from phased_array.geometry import ArrayGeometry, thin_array_genetic_algorithm

    objective, (x, y, z) = PeerObjective(spec), spec.antenna.positions.T

    def as_set(geometry: ArrayGeometry) -> np.ndarray:
        on = np.zeros(len(x), bool)
        on[geometry.element_indices] = True
        return on

    full = ArrayGeometry(x=x, y=y, z=z, element_indices=np.arange(len(x)))
    found = thin_array_genetic_algorithm(
        full, spec.active_range[0], lambda each: float(objective(as_set(each))), 50, 300, 0.01, seed
    )
    return as_set(found)


def _ift(spec: dtp.Spec, seed: int) -> np.ndarray:
    return dtp.thin(spec, algorithm="ift", seconds=5, seed=seed).on


def _medians(spec: dtp.Spec, run: Any) -> tuple[float, float]:
    """Of the level, by dtp's measure for every tool, and of the seconds."""
    results = []
    for seed in SEEDS:
        began = time.perf_counter()
        on = run(seed)
        seconds = time.perf_counter() - began
        results.append((dtp.measure(spec, on).psll_db, seconds))
    level_db, seconds = np.median(results, axis=0)
    return float(level_db), float(seconds)


def _auto(spec: dtp.Spec, seed: int, **budget: Any) -> np.ndarray:
    return dtp.thin(spec, seed=seed, **budget).on


def peers() -> None:
    rows = []
    for label, spec, peer in (
        ("pymoo GA, line 100 mirror", spec_of([100], symmetry="mirror"), _pymoo),
        (
            "phased-array-modeling, line 100, 76 on",
            spec_of([100], active=76),
            _phased_array_modeling,
        ),
        (
            "phased-array-modeling, 20×10, 108 on",
            spec_of([20, 10], active=108),
            _phased_array_modeling,
        ),
        ("IFT, 64×64 quadrant, 2784 on", spec_of([64, 64], symmetry="quadrant", active=2784), _ift),
        ("IFT, 64×64 quadrant, 2048 on", spec_of([64, 64], symmetry="quadrant", active=2048), _ift),
    ):
        dtp.thin(spec, evaluations=1)
        their_db, their_s = _medians(spec, partial(peer, spec))
        our_db, _ = _medians(spec, partial(_auto, spec, seconds=their_s))
        _, match_s = _medians(spec, partial(_auto, spec, target_db=their_db))
        rows.append([label, their_db, their_s, our_db, 1e3 * match_s, their_s / match_s])
    headings = [
        f"medians of {len(SEEDS)}",
        "peer dB",
        "peer s",
        "auto dB, same time",
        "ms to match",
        "times sooner",
    ]
    report("Peers", headings, rows)
