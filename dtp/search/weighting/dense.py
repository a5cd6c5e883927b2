"""An interior-point method for cone programmes whose rows are dense.

Clarabel factors the whole sparse system, and for a large array that takes ten times as long as the
normal equations do. This is Mehrotra's predictor and corrector with Nesterov-Todd scaling
(Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010). It cannot show that a
programme is infeasible. So if it does not converge it gives up, and Clarabel decides.

It minimises ½ Σ p y² + y_last, with e·y = 1 and s = b - G y in the cones; z is the dual of s.
Points in cones are (cone, part). An inequality is a cone of one part.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from dtp.base.arrays import Floats

_MOST_ITERATIONS = 45
_FEASIBLE = 1e-4
_GAP = 1e-3  # of the level: 0.01 dB
_TO_THE_EDGE = 0.98


class Constraints(NamedTuple):
    """The constraints beam · y = 1, linear · y ≤ linear_ends, and each cone_ends - cones · y in a
    cone."""

    beam: Floats
    linear: sparse.csr_array
    linear_ends: Floats
    cones: Floats
    cone_ends: Floats


def _dot(a: Floats, b: Floats) -> Floats:
    return (a * b).sum(axis=1, keepdims=True)


def _size(x: Floats) -> Floats:
    return np.sqrt(x[:, :1] ** 2 - _dot(x[:, 1:], x[:, 1:]))


def _product(a: Floats, b: Floats) -> Floats:
    """Return the Jordan product a ∘ b = (a·b, a₀ b₁ + b₀ a₁), for each cone."""
    return np.hstack([_dot(a, b), a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:]])


def _quotient(d: Floats, a: Floats) -> Floats:
    """Return the x whose product with a is d."""
    first = (a[:, :1] * d[:, :1] - _dot(a[:, 1:], d[:, 1:])) / _size(a) ** 2
    return np.hstack([first, (d[:, 1:] - first * a[:, 1:]) / a[:, :1]])


def _turned(w: Floats, x: Floats, way: int) -> Floats:
    """Return the hyperbolic rotation that takes the cone's axis to w, or back if `way` is -1."""
    across = _dot(w[:, 1:], x[:, 1:])
    along = way * x[:, :1] + across / (1 + w[:, :1])
    return np.hstack([w[:, :1] * x[:, :1] + way * across, x[:, 1:] + along * w[:, 1:]])


def _inverse_reach(x: Floats, step: Floats) -> float:
    """Return 1 over the longest multiple of `step` that leaves x in its cones."""
    seen = _turned(x / _size(x), step, -1) / _size(x)
    return float((np.linalg.norm(seen[:, 1:], axis=1) - seen[:, 0]).max(initial=0))


class _Cones:
    """Some cones of one size. Their scaling W has W z = W⁻¹ s = `middle`."""

    def __init__(self, rows: "Floats | sparse.csr_array", ends: Floats) -> None:
        self.rows = rows
        self.ends = ends
        self.axis = np.eye(1, ends.shape[1]).repeat(len(ends), 0)
        self.s = self.axis.copy()
        self.z = self.axis / max(len(ends), 1)

    def rescale(self, y: Floats) -> None:
        s, z = self.s / _size(self.s), self.z / _size(self.z)
        self.w = np.hstack([s[:, :1] + z[:, :1], s[:, 1:] - z[:, 1:]]) / np.sqrt(2 + 2 * _dot(s, z))
        self.eta = np.sqrt(_size(self.s) / _size(self.z))
        self.middle = self.scaled(self.z, 1)
        self.residual = self.times(y) + self.s - self.ends

    def scaled(self, x: Floats, way: int) -> Floats:
        return _turned(self.w, x, way) * self.eta**way

    def times(self, y: Floats) -> Floats:
        return (self.rows @ y).reshape(self.ends.shape)

    def back(self, x: Floats) -> Floats:
        """Return Gᵀ W⁻¹ x."""
        return self.scaled(x, -1).ravel() @ self.rows


def _normal_matrix(form: Constraints, linear: _Cones, cones: _Cones) -> Floats:
    """Return the upper half of Gᵀ W⁻² G.

    A cone's first row has only the last unknown: it is apart.
    """
    w = cones.w[:, 1:]
    roots = w[:, :, None] * (2 * w / (1 + np.sqrt(1 + 2 * _dot(w, w))))[:, None] + np.eye(
        w.shape[1]
    )
    rows = np.einsum("cab,cbn->can", roots / cones.eta[:, :, None], form.cones[:, 1:])
    normal = blas.dsyrk(1.0, rows.reshape(-1, rows.shape[2]).T)
    normal[:, -1] = cones.back(cones.scaled(form.cones[:, :, -1], -1))
    weighted = sparse.diags_array(1 / linear.eta[:, 0]) @ form.linear
    return normal + (weighted.T @ weighted).toarray()


@np.errstate(all="ignore")
def interior_point(form: Constraints, curvature: Floats) -> Floats | None:
    """Solve the cone problem for y by an interior-point method.

    Returns None if it does not converge.
    """
    linear = _Cones(form.linear, form.linear_ends[:, None])
    cones = _Cones(form.cones.reshape(-1, len(curvature)), form.cone_ends)
    parts = linear, cones
    y = form.beam / (form.beam @ form.beam)
    price = 0.0
    for _ in range(_MOST_ITERATIONS):
        for each in parts:
            each.rescale(y)
        slope = curvature * y + price * form.beam + sum(p.z.ravel() @ p.rows for p in parts)
        slope[-1] += 1
        slack = sum(float(np.vdot(each.s, each.z)) for each in parts)
        missed = max(np.abs(slope).max(), *(np.abs(p.residual).max(initial=0) for p in parts))
        if missed < _FEASIBLE and slack < _GAP * y[-1]:
            return y
        normal = _normal_matrix(form, linear, cones)
        normal[np.diag_indices_from(normal)] += curvature + 1e-13 * normal.diagonal() + 1e-12
        root, is_singular = lapack.dpotrf(normal, overwrite_a=True)
        if is_singular or not np.isfinite(missed):
            return None
        by_price = lapack.dpotrs(root, form.beam)[0]

        aims = [-each.middle for each in parts]
        for is_corrector in (False, True):
            pulls = [p.scaled(p.residual, -1) + aim for p, aim in zip(parts, aims, strict=True)]
            wanted = -slope - sum(p.back(pull) for p, pull in zip(parts, pulls, strict=True))
            dy = lapack.dpotrs(root, wanted)[0]
            change_of_price = (form.beam @ (y + dy) - 1) / (form.beam @ by_price)
            dy -= change_of_price * by_price
            # The steps of z and of s, as scaled.
            dz = [p.scaled(p.times(dy), -1) + pull for p, pull in zip(parts, pulls, strict=True)]
            steps = [(p, z, aim - z) for p, z, aim in zip(parts, dz, aims, strict=True)]
            too_far = max(_inverse_reach(p.middle, each) for p, *both in steps for each in both)
            if not is_corrector:
                centre = (1 - 1 / max(too_far, 1)) ** 3 * slack / (len(linear.s) + len(cones.s))
                aims = [
                    _quotient(centre * p.axis - _product(z, s), p.middle) - p.middle
                    for p, z, s in steps
                ]
        length = 1 / max(too_far / _TO_THE_EDGE, 1)
        y = y + length * dy
        price += length * change_of_price
        for each, z, s in steps:
            each.z = each.z + length * each.scaled(z, -1)
            each.s = each.s + length * each.scaled(s, 1)
    return None
