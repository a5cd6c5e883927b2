"""A large array's sidelobes on the transform's grid, for methods that work by transform."""

import numpy as np

from dtp.antenna.directions import directions
from dtp.base.arrays import Complexes, Floats
from dtp.search import watched
from dtp.search.problem import Problem


class Spectrum:
    """Takes the array as flat and its elements as alike: good enough for a starting point."""

    def __init__(self, problem: Problem) -> None:
        goal, antenna = problem.goal, problem.goal.antenna
        self._genes, self._transform = problem.genes, antenna.transform
        self._steering = np.exp(-2j * np.pi * (antenna.centred[:, :2] @ goal.scan.uv))
        if antenna.flat:
            self._steering = goal.steering
        u0, v0 = goal.scan.uv
        if antenna.linear and antenna.flat:
            v0 = 0.0
        self.u, self.v = np.meshgrid(self._transform.u, self._transform.v, indexing="ij")
        self._lobes_u = (self.u - u0) / antenna.lobes[0]
        self._lobes_v = (self.v - v0) / antenna.lobes[1] * (not antenna.linear)
        scale = antenna.scales[-1]
        towards_beam = max(antenna.element_power(directions(*goal.scan.uv))[0], 1e-12)
        gains = antenna.element_power(directions(self.u / scale, self.v / scale, scale))
        # One more cell than is visible, so that the rim itself is held down.
        counted = np.hypot(self.u, self.v) <= scale + self._transform.step_u / 2
        thinning = problem.spec.thinning
        if thinning.objective.startswith("planes") and goal.psll_limit_db is None:
            counted &= np.minimum(np.abs(self._lobes_u), np.abs(self._lobes_v)) < 0.15
        elif thinning.sidelobe_region:
            sector = thinning.sidelobe_region.about(goal.scan)
            counted &= watched.in_sector(goal, sector, self.u, self.v, 0.25)
        self._gains = (gains.reshape(self.u.shape) / towards_beam * counted).astype(np.float32)
        cells = 1 / self._transform.step_u * antenna.lobes[0]
        if not antenna.linear:
            cells *= antenna.lobes[1] / self._transform.step_v
        self.cells_a_period = float(cells * antenna.size)

    def sidelobe_gains(self, radius: float) -> Floats:
        """The element's relative power in each cell that counts as sidelobe, and 0 elsewhere."""
        return self._gains * (np.hypot(self._lobes_u, self._lobes_v) >= radius)

    def forward(self, amplitudes: Floats) -> Complexes:
        return self._transform.forward(self._steering * self._genes.spread(amplitudes))

    def adjoint(self, grid: Complexes) -> Floats:
        """For each gene, the mean over its elements."""
        per_element = (self._transform.adjoint(grid) * self._steering.conj()).real
        return self._genes.gather(per_element) / self._genes.sizes
