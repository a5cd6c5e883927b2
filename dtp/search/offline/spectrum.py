"""A large array's sidelobes on a transform's grid, for methods that work by transform."""

import numpy as np

from dtp.antenna.directions import direction_rows
from dtp.antenna.transform import Transform
from dtp.base.arrays import Complexes, Floats
from dtp.search import sampling
from dtp.search.problem import Problem


class Spectrum:
    """A model that takes the array as flat and its elements as alike, which is good enough for a
    start."""

    def __init__(self, problem: Problem, transform: Transform | None = None) -> None:
        goal = problem.goal
        geometry = problem.goal.geometry
        self._genes = problem.genes
        self.transform = transform = transform or geometry.transform
        w0 = direction_rows(*goal.scan_uv)[0, 2]
        self.steering = (
            goal.steering.drive * np.exp(2j * np.pi * geometry.centred[:, 2] * w0)
        ).astype(np.complex64)
        u0, v0 = geometry.to_own(goal.scan_uv)
        u, v = transform.u[:, None], transform.v[None, :]
        self._lobes_u = ((u - u0) / geometry.lobes[0]).astype(np.float32)
        self._lobes_v = ((v - v0) / geometry.lobes[1] * (not geometry.collinear)).astype(np.float32)
        at_beam = max(geometry.element_power(direction_rows(*goal.scan_uv))[0], 1e-12)
        # Half a cell more than is visible, so that the rim itself is held down.
        gains = geometry.grid_gains(transform, geometry.frequency_ratios[-1], transform.step_u / 2)
        counted = gains >= 0
        thinning = problem.spec.thinning
        if thinning.objective.startswith("planes") and goal.psll_limit_db is None:
            counted &= np.minimum(np.abs(self._lobes_u), np.abs(self._lobes_v)) < 0.15
        elif thinning.sidelobe_region:
            sector = thinning.sidelobe_region.about(goal.scan)
            directions = geometry.from_own(direction_rows(u, v))
            counted &= sampling.in_sector(
                goal, sector, directions[:, 0], directions[:, 1], 0.25
            ).reshape(gains.shape)
        self._gains = gains * counted / np.float32(at_beam)
        cells = 1 / transform.step_u * geometry.lobes[0]
        if not geometry.linear:
            cells *= geometry.lobes[1] / transform.step_v
        self.cells_a_period = float(cells * geometry.size)

    def sidelobe_gains(self, radius: float) -> Floats:
        """Return the element's relative power in each cell that counts as sidelobe, and 0
        elsewhere."""
        return self._gains * (self._lobes_u**2 + self._lobes_v**2 >= np.float32(radius**2))

    def forward(self, amplitudes: Floats) -> Complexes:
        return self.transform.forward(self.steering * self._genes.amplitudes(amplitudes))

    def adjoint(self, grid: Complexes) -> Floats:
        """Apply the transform's adjoint, and return each gene's mean over its elements."""
        per_element = (self.transform.adjoint(grid) * self.steering.conj()).real
        return self._genes.gather(per_element) / self._genes.sizes
