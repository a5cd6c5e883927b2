"""The published experiments that are not thinning runs, each as a function of its seed."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtp.antenna import layout
from dtp.antenna.directions import direction_rows
from dtp.antenna.geometry import Geometry
from dtp.antenna.kernels.fields import stored_fields
from dtp.base.arrays import Floats
from dtp.base.blas import one_blas_thread
from dtp.model.spec import Spec
from dtp.search.bac import bulk_powers
from dtp.search.methods import De, Tsga
from dtp.search.offline.thinning import thin
from dtp.search.weighting.synthesis import synthesise
from dtp.studies.trials import Outcome, outcome_of


def sphere(x: Floats) -> Floats:
    return (x**2).sum(axis=1)


def rosenbrock(x: Floats) -> Floats:
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1) ** 2).sum(axis=1)


def ackley(x: Floats) -> Floats:
    bowl = 20 * np.exp(-0.2 * np.sqrt((x**2).mean(axis=1)))
    return 20 + np.e - bowl - np.exp(np.cos(2 * np.pi * x).mean(axis=1))


def griewank(x: Floats) -> Floats:
    return 1 + sphere(x) / 4000 - np.cos(x / np.sqrt(np.arange(1, x.shape[1] + 1))).prod(axis=1)


def rastrigin(x: Floats) -> Floats:
    return (x**2 - 10 * np.cos(2 * np.pi * x) + 10).sum(axis=1)


@dataclass(frozen=True)
class Minimising:
    function: Callable[[Floats], Floats]
    reach: float
    method: De

    def __call__(self, seed: int) -> Outcome:
        ends = np.full(20, self.reach)
        costs = self.method.minimise(self.function, -ends, ends, np.random.default_rng(seed)).costs
        return Outcome(costs[-1], steps=range(1, len(costs) + 1), values=costs)


@dataclass(frozen=True)
class Weighting:
    spec: Spec
    method: De | str
    of_null: bool = False
    iterations: int | None = None

    def __call__(self, seed: int) -> Outcome:
        found = synthesise(self.spec, algorithm=self.method, seed=seed, iterations=self.iterations)
        verdict = found.verdict
        value = verdict.notch_db[0] if self.of_null else verdict.psll_db
        costs = found.fitness or (value,)
        steps = range(1, len(costs) + 1)
        seconds = [found.seconds * step / len(costs) for step in steps]
        curve = steps, seconds, costs, found.values
        return Outcome(value, verdict.acceptable, *curve, hpbw_deg=verdict.hpbw_deg)


@dataclass(frozen=True)
class Scanned:
    """The TSGA on a scanned array. It is acceptable only with its beam on target."""

    spec: Spec
    method: Tsga

    def __call__(self, seed: int) -> Outcome:
        design = thin(self.spec, algorithm=self.method, seed=seed)
        pattern = design.verdict.pattern
        _, u, v, _ = pattern.maxima(-10)[0]
        on_target = (
            np.abs(np.subtract((u, v), pattern.scan.uv) / pattern.geometry.lobes).max() < 0.2
        )
        return outcome_of(design)._replace(acceptable=bool(on_target))


def _quickest_seconds(work: Callable[[], object]) -> float:
    times = []
    with one_blas_thread():
        for _ in range(5):
            began = time.perf_counter()
            work()
            times.append(time.perf_counter() - began)
    return min(times)


@dataclass(frozen=True)
class BacGain:
    """Time for summing the elements that are on, over that for subtracting those that are off."""

    thinning_factor: float
    recomputed: bool
    """Whether the sum works out each element's field again, or reads it from the same table."""

    def __call__(self, seed: int) -> Outcome:
        geometry = Geometry(layout.lattice((200,)))
        directions = direction_rows(np.linspace(-1, 1, 1001), 0.0)
        stored = stored_fields(geometry.sources(np.ones(200, complex)), 200, directions, 2)
        by_gene = np.ascontiguousarray(stored.transpose(2, 1, 0))
        filled = by_gene.sum(axis=0)
        ranks = np.random.default_rng(seed).random((20, 200)).argsort(axis=1)
        sets = ranks >= round(200 * self.thinning_factor)

        def direct() -> object:
            if not self.recomputed:  # subtracting the rest from nothing is the same sum
                return bulk_powers(by_gene, np.zeros_like(filled), ~sets)
            x = geometry.positions[:, 0]
            return [
                np.exp(2j * np.pi * np.outer(directions[:, 0], x[on])).sum(axis=1) for on in sets
            ]

        bulk = _quickest_seconds(lambda: bulk_powers(by_gene, filled, sets))
        return Outcome(_quickest_seconds(direct) / bulk)


@dataclass(frozen=True)
class FftGain:
    """Time for a direct sum in 200×200 directions, over that for a 200×200 FFT."""

    side: int

    def __call__(self, seed: int) -> Outcome:
        on = np.random.default_rng(seed).random((self.side, self.side)) < 0.8
        iy, ix = np.nonzero(on)
        turns = np.arange(200) / 200

        def direct() -> Floats:
            phases = turns[:, None, None] * iy + turns[None, :, None] * ix
            return np.abs(np.exp(-2j * np.pi * phases).sum(axis=2))

        def by_fft() -> Floats:
            return np.abs(np.fft.fft2(on, (200, 200)))

        agree = bool(np.allclose(direct(), by_fft(), atol=1e-8))
        return Outcome(_quickest_seconds(direct) / _quickest_seconds(by_fft), agree)
