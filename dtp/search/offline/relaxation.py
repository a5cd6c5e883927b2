"""A start for large arrays: let amplitudes range over [0, 1], then press them to the ends.

Gradient descent on a high norm of the sidelobes finds a taper. A push away from one half, raised
slowly, then turns it into a set while the descent goes on cancelling the error that this adds.
"""

from collections.abc import Callable

import numpy as np

from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.compilation import leaf_kernel
from dtp.search import watched
from dtp.search.offline.spectrum import Spectrum
from dtp.search.offline.zoning import zone_fills
from dtp.search.problem import Problem

_STEP, _MOMENTUM = 0.03, 0.85
_FINAL_PUSH = 12.0
_MOST_BOUND_VALUES = 1 << 21


@leaf_kernel
def _weigh(grid: Complexes, gains: Floats) -> float:
    """Turn fields, in place, into the gradient of a high norm. Returns about the peak amplitude."""
    peak = np.float32(1e-20)
    for k in range(len(grid)):
        level = (grid[k].real ** 2 + grid[k].imag ** 2) * gains[k]
        peak = level if level > peak else peak
    total, inverse = np.float32(1e-20), np.float32(1) / peak
    for k in range(len(grid)):
        level = (grid[k].real ** 2 + grid[k].imag ** 2) * gains[k] * inverse
        share = level * level if level > np.float32(0.05) else np.float32(0)
        share *= share
        share *= share
        total += share * level
        grid[k] *= share * gains[k]
    for k in range(len(grid)):
        grid[k] *= np.float32(1 / (total * np.sqrt(peak)))
    return np.sqrt(peak)


@leaf_kernel
def _project(amplitudes: Floats, sizes: Ints, fewest: int, most: int) -> None:
    """Shift and clip, in place, to the nearest amplitudes in [0, 1] with an allowed sum."""
    shift, low, high, wanted = 0.0, -4.0, 4.0, 0.0
    for attempt in range(22):
        total = 0.0
        for g in range(len(sizes)):
            total += sizes[g] * min(max(amplitudes[g] + shift, 0.0), 1.0)
        wanted = min(max(total, fewest), most) if attempt == 0 else wanted
        if abs(total - wanted) < 0.1:
            break
        low, high = (shift, high) if total < wanted else (low, shift)
        shift = (low + high) / 2
    for g in range(len(sizes)):
        amplitudes[g] = min(max(amplitudes[g] + shift, 0.0), 1.0)


class Relaxation:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._spectrum = problem, Spectrum(problem)
        genes, bounds = problem.genes, watched.join(watched.fixed_groups(problem.goal, 3))
        if len(bounds.role) * genes.count > _MOST_BOUND_VALUES:
            bounds = watched.join(
                [watched.beam_edges(problem.goal)]
            )  # the local search digs the rest
        self._bounds = bounds
        self._stored = problem.source.stored(bounds.towards)

    def anneal(
        self, radius: float, rng: np.random.Generator, progress: Callable[[int], float]
    ) -> tuple[Bools, int]:
        """A set and the steps taken. `progress` says how much of the time so many steps used."""
        genes, spectrum, bounds = self._problem.genes, self._spectrum, self._bounds
        gains = spectrum.sidelobe_gains(radius).ravel()
        fill = (2 * genes.fewest + genes.most) / 3 / genes.sizes.sum()
        x = 0.7 * zone_fills(genes, self._problem.spec.thinning.zones, fill) + 0.3 * fill
        x += rng.normal(0, 0.02, genes.count)
        _project(x, genes.sizes, genes.fewest, genes.most)
        velocity, prices = np.zeros(genes.count), np.zeros(len(bounds.role))
        sign = np.where(bounds.role == watched.LOWER, -1, 1)
        urgency = np.where(bounds.limit > 0.3, 30, 1)
        steps, size = 0, 0.0
        while (done := progress(steps)) < 1:
            beam = genes.sizes @ x
            grid = spectrum.forward(x)
            level = _weigh(grid.reshape(-1), gains) / beam
            slope = spectrum.adjoint(grid) - level
            fields = np.einsum("scg,g->sc", self._stored, x.astype(np.float32))
            amplitudes = np.linalg.norm(fields, axis=1) + 1e-9
            excess = sign * (amplitudes / beam / bounds.limit - 1) + 0.1 / urgency
            prices += 0.05 / max(len(prices), 1) * np.clip(urgency * excess, -1, 1)
            np.clip(prices, 0, 5, out=prices)
            pull = ((sign * prices / amplitudes)[:, None] * fields).astype(np.float32)
            slope += np.einsum("scg,sc->g", self._stored, pull) / genes.sizes
            slope -= (sign * prices) @ amplitudes / beam
            free = (x > 0) & (x < 1)
            spread = slope[free].std() if free.sum() > 8 else slope.std()
            size = spread if not steps else 0.9 * size + 0.1 * spread
            push = _FINAL_PUSH * done**2.3
            velocity = _MOMENTUM * velocity - slope / (size + 1e-20) + push * (x - 0.5)
            x += _STEP * velocity
            _project(x, genes.sizes, genes.fewest, genes.most)
            steps += 1
        return genes.select(x, round(genes.sizes @ x)), steps
