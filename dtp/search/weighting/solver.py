"""A cone programme in standard form: Clarabel's answer, and what that answer really proves."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from dtp.base.arrays import Floats
from dtp.search.weighting.dense import Constraints, interior_point

_DENSE_FROM = 128  # unknowns


@dataclass(frozen=True)
class ConeForm:
    """A second-order cone problem in standard form.

    Minimise the last unknown of y, with beam · y = 1, linear · y ≤ its ends, and each cone_ends -
    cones · y in a second-order cone. Together they are b - A y.
    """

    beam: Floats
    linear: sparse.csr_array
    linear_ends: Floats
    cones: Floats
    """The cones' rows, by cone, part and unknown."""
    cone_ends: Floats

    @cached_property
    def matrix(self) -> Any:
        cones = sparse.csr_array(self.cones.reshape(-1, len(self.beam)))
        return sparse.csc_matrix(sparse.vstack([sparse.csr_array([self.beam]), self.linear, cones]))

    @property
    def ends(self) -> Floats:
        return np.concatenate([[1], self.linear_ends, self.cone_ends.ravel()])

    def primal(self, curvature: Floats) -> Floats | None:
        """Solve for y alone, by the quicker solver."""
        is_dense = len(curvature) >= _DENSE_FROM and len(self.cones)
        constraints = Constraints(
            self.beam, self.linear, self.linear_ends, self.cones, self.cone_ends
        )
        found = interior_point(constraints, curvature) if is_dense else None
        return self.solve(curvature)[0] if found is None else found

    def solve(self, curvature: Floats) -> tuple[Floats | None, Floats]:
        """Return y, unless the solver found none, and the dual z.

        The cost gains ½ Σ curvature y².
        """
        count = len(curvature)
        kinds = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(self.linear_ends))]
        kinds += [clarabel.SecondOrderConeT(self.cones.shape[1])] * len(self.cones)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "faer"
        settings.tol_gap_rel = settings.tol_gap_abs = 1e-4
        settings.tol_feas = 1e-5
        settings.iterative_refinement_enable = False
        quadratic = sparse.csc_matrix(sparse.diags_array(curvature))
        cost = np.eye(1, count, count - 1)[0]
        found = clarabel.DefaultSolver(
            quadratic, cost, self.matrix, self.ends, kinds, settings
        ).solve()
        primal = np.array(found.x)
        is_usable = "Infeasible" not in str(found.status) and np.isfinite(primal).all()
        return primal if is_usable else None, np.array(found.z)

    def certified(self, dual: Floats, largest: float) -> float:
        """Return the lower limit on the last unknown t that any z proves, however the solver fared.

        With z in the dual cone, every feasible y has z·(b - A y) ≥ 0. With g = Aᵀz, and the other
        unknowns from 0 to `largest`, that gives -g_t t ≥ -b·z + largest Σ min(g_k, 0).
        """
        if not np.isfinite(dual).all():
            return 0.0
        z = dual.copy()
        signs = z[1 : 1 + len(self.linear_ends)]
        cones = z[1 + len(self.linear_ends) :].reshape(self.cone_ends.shape)
        signs[:] = signs.clip(0)
        cones[:, 0] = np.maximum(cones[:, 0], np.linalg.norm(cones[:, 1:], axis=1))
        slopes = self.matrix.T @ z
        proven = float(-self.ends @ z + largest * slopes[:-1].clip(max=0).sum())
        if proven <= 0:
            return 0.0
        return proven / -float(slopes[-1]) if slopes[-1] < 0 else math.inf
