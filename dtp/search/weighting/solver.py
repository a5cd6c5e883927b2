"""A cone programme in standard form: Clarabel's answer, and what that answer really proves."""

import math
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from dtp.base.arrays import Floats


class ConeForm(NamedTuple):
    """Minimise the last unknown of y, with b - A y in a cone.

    The first row is an equality. Then come the inequalities, and then second-order cones.
    """

    matrix: Any
    ends: Floats
    inequalities: int
    cone_size: int

    def solve(self, curvature: Floats) -> tuple[Floats | None, Floats]:
        """y, unless the solver found none, and the dual z. The cost gains ½ Σ curvature y²."""
        count = len(curvature)
        cones = (len(self.ends) - 1 - self.inequalities) // self.cone_size
        kinds = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(self.inequalities)]
        kinds += [clarabel.SecondOrderConeT(self.cone_size)] * cones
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
        """The lower limit on the last unknown t that any z proves, however the solver fared.

        With z in the dual cone, every feasible y has z·(b - A y) ≥ 0. With g = Aᵀz, and the other
        unknowns from 0 to `largest`, that gives -g_t t ≥ -b·z + largest Σ min(g_k, 0).
        """
        if not np.isfinite(dual).all():
            return 0.0
        z = dual.copy()
        signs = z[1 : 1 + self.inequalities]
        cones = z[1 + self.inequalities :].reshape(-1, self.cone_size)
        signs[:] = signs.clip(0)
        cones[:, 0] = np.maximum(cones[:, 0], np.linalg.norm(cones[:, 1:], axis=1))
        slopes = self.matrix.T @ z
        proven = float(-self.ends @ z + largest * slopes[:-1].clip(max=0).sum())
        if proven <= 0:
            return 0.0
        return proven / -float(slopes[-1]) if slopes[-1] < 0 else math.inf
