"""Where the elements are, in wavelengths: layouts, and the order that can be found in them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dtp.base.arrays import Floats, Ints
from dtp.base.errors import InputError

Symmetry = Literal["none", "mirror", "quadrant"]

# Files round their numbers. Positions this close count as one place.
_LATTICE_TOLERANCE = 1e-3
_SYMMETRY_TOLERANCE = 1e-2
_MOST_SITES_PER_ELEMENT = 8  # past this, a sum over pairs is quicker than one over the lattice
_WORTH_TURNING = 0.9  # a round aperture fits about as well at any angle
COLLINEAR_WAVELENGTHS = 0.01
_MOST_PAIRS = 1 << 22  # up to here, trying all takes less time than importing a tree


def lattice(
    shape: tuple[int, ...], spacing: tuple[float, float] = (0.5, 0.5), triangular: bool = False
) -> Floats:
    """Return a lattice's centred positions, with element `iy * nx + ix`.

    A triangular one shifts odd rows by half of dx.
    """
    nx, ny = (*shape, 1)[:2]
    iy, ix = np.divmod(np.arange(nx * ny), nx)
    x = (ix + 0.5 * (iy % 2) * triangular) * spacing[0]
    return centred(np.column_stack([x, iy * spacing[1], np.zeros(nx * ny)]))


def rings(radii: list[float], counts: list[int]) -> Floats:
    """Return positions on concentric rings, each running anticlockwise from the +x axis."""
    turns = np.concatenate([np.arange(count) / count for count in counts])
    points = np.repeat(radii, counts) * np.exp(2j * np.pi * turns)
    return np.column_stack([points.real, points.imag, np.zeros(len(points))]).round(12)


def inside_ellipse(positions: Floats, diameters: tuple[float, float]) -> Floats:
    """Return the positions within an ellipse about the origin, in their order."""
    return positions[((2 * positions[:, :2] / diameters) ** 2).sum(axis=1) <= 1 + 1e-9]


def centred(positions: Floats) -> Floats:
    return positions - (positions.min(axis=0) + positions.max(axis=0)) / 2


def turned(rows: Floats, turn_rad: float) -> Floats:
    """Return the rows with the first two columns turned anticlockwise about boresight."""
    if not turn_rad:
        return rows
    c = math.cos(turn_rad)
    s = math.sin(turn_rad)
    result = np.array(rows, float)
    result[..., :2] = result[..., :2] @ np.array([[c, s], [-s, c]])
    return result


def own_turn_rad(positions: Floats) -> float:
    """Return the angle from x to the array's own first axis: along a line, or else along the
    tightest rectangle."""
    x, y = (positions[:, :2] - positions[0, :2]).T

    def extents(turn: float) -> tuple[float, float]:
        c, s = math.cos(turn), math.sin(turn)
        return float(np.ptp(c * x + s * y)), float(np.ptp(c * y - s * x))

    def area(turn: float) -> float:
        return math.prod(side + 0.5 for side in extents(turn))

    if np.ptp(y) <= COLLINEAR_WAVELENGTHS:
        return 0.0
    best = min(np.radians(np.arange(-44.0, 46, 2)).tolist(), key=area)
    step = math.radians(2)
    while best and step > 1e-11:  # fine enough to find a lattice along the new axes
        step /= 2
        best = min((best, best - step, best + step), key=area)
    if area(best) > _WORTH_TURNING * area(0.0):
        best = 0.0
    return best + math.pi / 2 * (extents(best)[0] <= COLLINEAR_WAVELENGTHS)


def nearest(points: Floats, queries: Floats, rank: int = 1) -> tuple[Floats, Ints]:
    """Return each query's distance to the `rank`th nearest point, and that point's number."""
    if len(points) * len(queries) <= _MOST_PAIRS:
        squares = sum(
            np.subtract.outer(q, p) ** 2 for q, p in zip(queries.T, points.T, strict=True)
        )
        which = np.argpartition(squares, rank - 1, axis=1)[:, rank - 1]
        return np.linalg.norm(queries - points[which], axis=1), which
    from scipy.spatial import KDTree

    distances, numbers = map(np.asarray, KDTree(points).query(queries, k=[rank]))
    return distances[:, 0], numbers[:, 0]


@dataclass(frozen=True)
class LatticeAxis:
    """Coordinates along one axis as whole steps of a pitch."""

    index: Ints
    pitch: float
    sites: int


def find_lattice(positions: Floats) -> tuple[LatticeAxis, LatticeAxis] | None:
    """Return the rectangular lattice that holds every position.

    A triangular one fills half of it.
    """
    along_x, along_y = (find_lattice_axis(positions[:, axis]) for axis in (0, 1))
    if along_x is None or along_y is None:
        return None
    if along_x.sites * along_y.sites > _MOST_SITES_PER_ELEMENT * len(positions):
        return None
    return along_x, along_y


def find_lattice_axis(values: Floats, tolerance: float = _LATTICE_TOLERANCE) -> LatticeAxis | None:
    offsets = values - values.min()
    gaps = np.diff(np.sort(offsets))
    gaps = gaps[gaps > 4 * _LATTICE_TOLERANCE]
    if not len(gaps):
        flat = offsets.max() <= tolerance
        return LatticeAxis(np.zeros(len(values), np.int64), 0.5, 1) if flat else None
    steps = int(np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum())
    pitch = float(offsets.max() / steps)
    index = np.rint(offsets / pitch).astype(np.int64)
    if np.abs(index * pitch - offsets).max() > tolerance:
        return None
    return LatticeAxis(index, pitch, steps + 1)


def symmetry_groups(positions: Floats, symmetry: Symmetry) -> Ints:
    """Return, for each element, the number of the group that switches with it."""
    flips = {"none": [], "mirror": [(-1, -1)], "quadrant": [(-1, -1), (-1, 1), (1, -1)]}[symmetry]
    leader = np.arange(len(positions))
    if flips:
        flat = positions[:, :2] - positions[:, :2].mean(axis=0)
        for flip in flips:
            distance, partner = nearest(flat, flat * flip)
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
    """Return, for each element, one bit for each outermost row or column that it lies in."""
    bits = np.zeros(len(positions), np.int64)
    for axis in (0, 1):
        values = positions[:, axis]
        if np.ptp(values) > _SYMMETRY_TOLERANCE:
            bits |= (values <= values.min() + _SYMMETRY_TOLERANCE) << (2 * axis)
            bits |= (values >= values.max() - _SYMMETRY_TOLERANCE) << (2 * axis + 1)
    return bits
