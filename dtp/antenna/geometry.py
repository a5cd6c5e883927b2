"""Where the elements are, in wavelengths: layouts, and the order that can be found in them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from dtp.base.arrays import Floats, Ints
from dtp.base.errors import InputError

Symmetry = Literal["none", "mirror", "quadrant"]

# Files round their numbers. Positions this close count as one place.
_LATTICE_TOLERANCE = 1e-3
_SYMMETRY_TOLERANCE = 1e-2
_MOST_SITES_PER_ELEMENT = 8


def lattice(
    shape: tuple[int, ...], spacing: tuple[float, float] = (0.5, 0.5), triangular: bool = False
) -> Floats:
    """Centred positions of element `iy * nx + ix`. Triangular shifts odd rows by half of dx."""
    nx, ny = (*shape, 1)[:2]
    iy, ix = np.divmod(np.arange(nx * ny), nx)
    x = (ix + 0.5 * (iy % 2) * triangular) * spacing[0]
    return centred(np.column_stack([x, iy * spacing[1], np.zeros(nx * ny)]))


def rings(radii: list[float], counts: list[int]) -> Floats:
    """Concentric rings, each starting on the +x axis and running anticlockwise."""
    turns = np.concatenate([np.arange(count) / count for count in counts])
    points = np.repeat(radii, counts) * np.exp(2j * np.pi * turns)
    return np.column_stack([points.real, points.imag, np.zeros(len(points))]).round(12)


def inside_ellipse(positions: Floats, diameters: tuple[float, float]) -> Floats:
    """The positions within an ellipse about the origin, in their order."""
    return positions[((2 * positions[:, :2] / diameters) ** 2).sum(axis=1) <= 1 + 1e-9]


def centred(positions: Floats) -> Floats:
    return positions - (positions.min(axis=0) + positions.max(axis=0)) / 2


@dataclass(frozen=True)
class LatticeAxis:
    """Coordinates along one axis as whole steps of a pitch."""

    index: Ints
    pitch: float
    sites: int


def find_lattice(positions: Floats) -> tuple[LatticeAxis, LatticeAxis] | None:
    """The rectangular lattice that holds every position. A triangular one fills half of it."""
    along_x, along_y = (_find_axis(positions[:, axis]) for axis in (0, 1))
    if along_x is None or along_y is None:
        return None
    if along_x.sites * along_y.sites > _MOST_SITES_PER_ELEMENT * len(positions):
        return None
    return along_x, along_y


def _find_axis(values: Floats) -> LatticeAxis | None:
    offsets = values - values.min()
    gaps = np.diff(np.sort(offsets))
    gaps = gaps[gaps > 4 * _LATTICE_TOLERANCE]
    if not len(gaps):
        flat = offsets.max() <= _LATTICE_TOLERANCE
        return LatticeAxis(np.zeros(len(values), np.int64), 0.5, 1) if flat else None
    steps = int(np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum())
    pitch = float(offsets.max() / steps)
    index = np.rint(offsets / pitch).astype(np.int64)
    if np.abs(index * pitch - offsets).max() > _LATTICE_TOLERANCE:
        return None
    return LatticeAxis(index, pitch, steps + 1)


def symmetry_groups(positions: Floats, symmetry: Symmetry) -> Ints:
    """For each element, the number of the group that switches with it."""
    flips = {"none": [], "mirror": [(-1, -1)], "quadrant": [(-1, -1), (-1, 1), (1, -1)]}[symmetry]
    leader = np.arange(len(positions))
    if flips:
        flat = positions[:, :2] - positions[:, :2].mean(axis=0)
        tree = KDTree(flat)
        for flip in flips:
            distance, partner = map(np.asarray, tree.query(flat * flip))
            worst = int(np.argmax(distance))
            if distance[worst] > _SYMMETRY_TOLERANCE:
                raise InputError(
                    f"thinning.symmetry: the layout has no {symmetry} symmetry: element {worst} "
                    f"is {distance[worst]:.3g} wavelengths from any partner. "
                    'Use symmetry = "none"'
                )
            leader = np.minimum(leader, partner)
    return np.unique(leader, return_inverse=True)[1]


def edge_bits(positions: Floats) -> Ints:
    """For each element, one bit for each outermost row or column that it lies in."""
    bits = np.zeros(len(positions), np.int64)
    for axis in (0, 1):
        values = positions[:, axis]
        if np.ptp(values) > _SYMMETRY_TOLERANCE:
            bits |= (values <= values.min() + _SYMMETRY_TOLERANCE) << (2 * axis)
            bits |= (values >= values.max() - _SYMMETRY_TOLERANCE) << (2 * axis + 1)
    return bits
