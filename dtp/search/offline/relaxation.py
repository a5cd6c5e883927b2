"""A start for large arrays: let amplitudes range over [0, 1], then push them to the ends.

Gradient descent on a high norm of the sidelobes finds a taper. A push away from one half, raised
slowly, then turns it into a set while the descent goes on cancelling the error that this adds.
"""

from collections.abc import Callable

import numpy as np

from dtp.antenna.transform import Transform
from dtp.base.arrays import Bools, Floats
from dtp.search import sampling
from dtp.search.kernels.descent import Descent, Landscape, descend, weigh
from dtp.search.offline.spectrum import Spectrum
from dtp.search.offline.zoning import zone_fills
from dtp.search.problem import Problem

# These were tuned together, by an evolution strategy, on runs of 100 to 1,500 steps on a line of
# 1,000, a disc of 2,000 and 64×64. A noisy start matters most: it makes short runs good.
_STEP = 0.023
_MOMENTUM = 0.9
_NOISE = 0.2
_FINAL_PUSH = 4.6
_PUSH_POWER = 1.6
_HEAD_START = 0.12
_SHARPENINGS = (0.6, 0.85)  # of the run: where the norm's order doubles; the last in long runs
_LONG_RUN_STEPS = 1000
_MOST_BOUND_VALUES = 1 << 21  # more would cost a step as much as its transforms


class Relaxation:
    def __init__(self, problem: Problem, transform: Transform | None = None) -> None:
        self._problem = problem
        self._spectrum = Spectrum(problem, transform)
        genes = problem.genes
        bounds = sampling.join(sampling.fixed_groups(problem.goal, 3))
        if len(bounds.role) * genes.count > _MOST_BOUND_VALUES:  # tabu search forms the notches
            bounds = sampling.join([sampling.beam_edges(problem.goal)])
        fixed = genes.amplitudes(np.zeros(genes.count)).astype(np.float32)
        self._land = Landscape(
            genes.members,
            genes.sizes.astype(np.float32),
            (float(genes.fewest), float(genes.most)),
            self._spectrum.steering / np.float32(np.abs(self._spectrum.steering).mean()),
            fixed,
            float(fixed.sum()),
            problem.source.stored(bounds.directions),
            problem.source.base(bounds.directions),
            np.where(bounds.role == sampling.LOWER, -1, 1) * bounds.limit,
        )

    def anneal(
        self, radius: float, rng: np.random.Generator, progress: Callable[[int], float]
    ) -> tuple[Bools, int]:
        """Anneal for a main lobe of `radius` lobes, and return a set and the steps taken.

        It descends on (Σ (gain |F(x)|²)^p)^(1/2p) / Σx over the transform's grid, where x holds an
        amplitude for each gene and p is 8 to 32. `progress` gives the fraction of the anneal that
        is done after so many steps.
        """
        genes = self._problem.genes
        transform = self._spectrum.transform
        land = self._land
        gains = self._spectrum.sidelobe_gains(radius).ravel()
        noisy = density(self._problem) + rng.normal(0, _NOISE, genes.count)
        x = noisy.clip(0, 1).astype(np.float32)
        weights = (land.steering * genes.amplitudes(x)).astype(np.complex64)
        state = Descent(x, np.zeros_like(x), np.zeros_like(x), np.zeros(len(land.limits)), weights)
        steps = 0
        slope_size = peak = 0.0
        while (done := progress(steps)) < 1:
            grid = transform.forward(weights).reshape(-1)
            peak = peak or float(((grid.real**2 + grid.imag**2) * gains).max()) + 1e-9
            is_sharpest = done > _SHARPENINGS[1] and steps > _LONG_RUN_STEPS
            squarings = 3 + (done > _SHARPENINGS[0]) + is_sharpest
            peak, total = weigh(grid, gains, peak, squarings)
            push = _FINAL_PUSH * (_HEAD_START + (1 - _HEAD_START) * done) ** _PUSH_POWER
            gradient = transform.adjoint(grid.reshape(len(transform.u), -1))
            rates = _STEP, _MOMENTUM, push
            slope_size = descend(land, state, gradient, (peak, total), rates, slope_size)
            steps += 1
        return genes.select(x, round(float(genes.sizes @ x))), steps


def density(problem: Problem) -> Floats:
    """Return, for each gene, about how likely it is to be on in a good set."""
    genes = problem.genes
    fill = (2 * genes.fewest + genes.most) / 3 / genes.sizes.sum()
    return 0.7 * zone_fills(genes, problem.spec.thinning.zones, fill) + 0.3 * fill


def evenly_thinned(problem: Problem, rng: np.random.Generator) -> Bools:
    """Return a good set at no cost: from the centre outwards, the count keeps step with a smooth
    taper."""
    genes = problem.genes
    radii = np.hypot(*genes.offsets.T)
    order = np.argsort(radii + 1e-6 * rng.random(genes.count))
    total = (2 * genes.fewest + genes.most) / 3
    bell = 0.25 + 0.75 * np.cos(np.pi / 2 * np.minimum(radii / 1.1, 1)) ** 2
    low, high = 0.0, 4.0
    for _ in range(12):  # bisect for the height at which the clipped bell holds `total`
        height = (low + high) / 2
        is_too_low = np.minimum(height * bell, 1) @ genes.sizes < total
        low, high = (height, high) if is_too_low else (low, height)
    counted = np.cumsum(np.minimum(height * bell, 1)[order])
    merit = np.empty(genes.count)
    # Jitter within each step keeps a lattice from forming a period, and so a grating lobe.
    merit[order] = np.diff(np.floor(counted + 0.9 * rng.random(genes.count)), prepend=0)
    return genes.select(merit + rng.random(genes.count) * bell / 2, round(total))
