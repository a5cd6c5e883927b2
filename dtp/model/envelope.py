"""The envelope of a complete table, as boxes of offsets from the beam.

A notch is known by its bounding box in (u - u0, v - v0), where (u0, v0) is the scan. A box is a row
of the lowest and the highest u, and then v. A cell is a box of such notches' centres. What a cell
needs of a set, at one scan, is the larger box that holds all of its notches.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.antenna.directions import angle_directions
from dtp.base.arrays import Floats
from dtp.model.spec import Spec

LOOKUP_ERROR = 5e-5
"""The most by which an offset that the look-up works out in integers differs from the true one."""
ANGLE_SLACK_DEG = 1e-4
"""A notch may pass the envelope's ranges and width by this, as single precision makes it do."""
_OUTWARDS = np.array([-1, 1, -1, 1])
_LOWS, _HIGHS = slice(0, None, 2), slice(1, None, 2)


class Cell(NamedTuple):
    centres: Floats
    clear: Floats
    """The half plane, clear of the beam, in which its notches lie; as a box."""

    @property
    def sides(self) -> Floats:
        return self.centres[_HIGHS] - self.centres[_LOWS]

    def halves(self, axis: int) -> list["Cell"]:
        lower, upper = self.centres.copy(), self.centres.copy()
        lower[2 * axis + 1] = upper[2 * axis] = self.centres[2 * axis : 2 * axis + 2].mean()
        return [Cell(lower, self.clear), Cell(upper, self.clear)]

    def mirrored(self) -> "Cell":
        return Cell(mirrored(self.centres), mirrored(self.clear))


def mirrored(boxes: Floats) -> Floats:
    """Return the boxes' mirror images through the beam."""
    return -boxes[..., [1, 0, 3, 2]]


def overlap(one: Floats, other: Floats) -> Floats:
    """Return the intersection of two boxes, or of rows of them.

    Where they do not meet, the result is empty.
    """
    return np.where(_OUTWARDS < 0, np.maximum(one, other), np.minimum(one, other))


def is_empty(boxes: Floats) -> np.ndarray:
    return (boxes[..., _LOWS] - boxes[..., _HIGHS]).max(axis=-1) > 0


def _magnitudes(ranges: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest |x| in each range, which is at most 1."""
    low, high = np.moveaxis(np.clip(ranges, -1, 1), -1, 0)
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def bounding_box(az_deg: ArrayLike, v: Floats) -> Floats:
    """Return the bounding box, in (u, v), of a range of azimuth and a range of v, or rows of them:
    u = cos(el) sin(az)."""
    left, right = np.moveaxis(_sines(az_deg), -1, 0)
    widest, narrowest = (np.sqrt(1 - each**2) for each in _magnitudes(v))
    u_low = left * np.where(left < 0, widest, narrowest)
    u_high = right * np.where(right > 0, widest, narrowest)
    return np.stack([u_low, u_high, v[..., 0], v[..., 1]], axis=-1)


class Envelope:
    """The demands that a spec with a `cover` must answer.

    With `any_scan`, its one "scan" is the grid's whole range.
    """

    def __init__(self, spec: Spec) -> None:
        grid = spec.grid
        assert grid.cover
        cover = grid.cover
        geometry = spec.antenna.geometry
        az, el = grid.scan_axes
        self.scans: Floats
        """A box in (u, v) for each scan."""
        if grid.any_scan:
            self.scans = bounding_box((az.start, az.stop), _sines((el.start, el.stop)))[None]
        else:
            self.scans = angle_directions(az.angles_deg, np.c_[el.angles_deg])[:, :2].repeat(
                2, axis=1
            )

        has_v = any((*cover.el_deg, el.start, el.stop))
        self._rounding = LOOKUP_ERROR * _OUTWARDS * (1, 1, has_v, has_v)  # a v of 0 is exact
        slack_deg = 2 * ANGLE_SLACK_DEG * np.array([-1, 1])
        self._az_deg = cover.az_deg + slack_deg
        self._v = _sines(cover.el_deg + slack_deg * any(cover.el_deg))
        ranges_deg = np.ptp([self._az_deg, np.degrees(np.arcsin(self._v))], axis=1)
        self._widths_rad = np.radians(np.minimum(cover.width_deg + slack_deg[1], ranges_deg))
        self.lobes = geometry.nominal_lobes(geometry.positions)
        self.clear = cover.clear_lobes * self.lobes
        """The offsets in u and in v, one of which a notch must keep from the beam."""
        self.widths = self._widths_in(bounding_box(self._az_deg, self._v))
        """The most that any notch spans in u and in v."""

    def _widths_in(self, boxes: Floats) -> Floats:
        """Return a notch's greatest width in u and in v within each box; shape (..., 2).

        du ≤ cos(el) cos(az) w_az + |sin(el) sin(az)| w_el, and dv ≤ cos(el) w_el.
        """
        (u_near, u_far), (v_near, v_far) = _magnitudes(boxes[..., :2]), _magnitudes(boxes[..., 2:])
        az_rad, el_rad = self._widths_rad
        sin_az = np.minimum(u_far / np.sqrt(np.maximum(1 - v_far**2, 1e-12)), 1)
        across = np.sqrt(np.maximum(1 - u_near**2 - v_near**2, 0)) * az_rad
        across = np.minimum(across + sin_az * v_far * el_rad, max(az_rad, el_rad))
        return np.stack([across, np.sqrt(1 - v_near**2) * el_rad], axis=-1)

    def directions(self, offsets: Floats) -> Floats:
        """Return each scan's box in (u, v) that these offsets come to, within the ranges."""
        boxes = offsets + self.scans
        v = np.stack([boxes[:, 2].clip(self._v[0]), boxes[:, 3].clip(None, self._v[1])], axis=-1)
        return overlap(boxes, bounding_box(self._az_deg, v))

    def in_range(self, offsets: Floats) -> Floats:
        """Return, for each scan, the part of these offsets in which a notch may lie."""
        return overlap(offsets, self.directions(offsets) + mirrored(self.scans))

    def proved(self, offsets: Floats) -> Floats:
        """Return, for each scan, what must be proved of a set that the look-up gives for these
        offsets."""
        return self.in_range(offsets + self._rounding)

    def needs(self, cell: Cell) -> Floats:
        """Return, for each scan, the box that holds the cell's notches as the look-up will see
        them.

        It is empty where the cell has none.
        """
        centres = cell.centres + self._rounding
        widest = centres + np.repeat(self.widths / 2, 2) * _OUTWARDS
        widths = self._widths_in(self.directions(widest))
        boxes = overlap(centres + np.repeat(widths / 2, 2, axis=1) * _OUTWARDS, cell.clear)
        inside = self.in_range(boxes)
        has_none = is_empty(inside) | is_empty(overlap(inside, centres))
        return np.where(has_none[:, None], -_OUTWARDS, inside + self._rounding)

    def cells(self, sides: Floats) -> list[Cell]:
        """Return the cells, at most `sides` across.

        With their mirror images, they hold every notch's centre.
        """
        everywhere = np.array([-2.0, 2.0, -2.0, 2.0])
        reach = np.abs(self.in_range(everywhere)).max(axis=0).reshape(2, 2).max(axis=1)
        clear_u, clear_v = self.clear - 2 * math.radians(ANGLE_SLACK_DEG)
        beside = min(clear_u + self.widths[0] / 2, reach[0])  # past this, a notch is clear in u
        regions = (
            ((clear_u, reach[0], -reach[1], reach[1]), (clear_u, 2, -2, 2)),
            ((-beside, beside, clear_v, reach[1]), (-2, 2, clear_v, 2)),
        )
        return [
            Cell(np.array([*u, *v]), np.array(clear, float))
            for (left, right, low, high), clear in regions
            if left <= right and low <= high
            for v in _even_parts(low, high, sides[1])
            for u in _even_parts(left, right, sides[0])
        ]


def _sines(angles_deg: ArrayLike) -> Floats:
    return np.sin(np.radians(np.clip(np.asarray(angles_deg, float), -90, 90)))


def _even_parts(low: float, high: float, side: float) -> list[tuple[float, float]]:
    edges = np.linspace(low, high, max(math.ceil((high - low) / side), 1) + 1).tolist()
    return list(pairwise(edges))
