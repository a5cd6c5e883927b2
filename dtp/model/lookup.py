"""A table as firmware holds it, and the look-up, which never searches for a set.

The C header and the Verilog module take the same steps on the same integers:

1. Find the grid's nearest scan.
2. With no notch, give that scan's set.
3. Work out the notch's box: its offsets from the beam for a cover, and else its angles.
4. Find its bucket: by the box's centre for a cover, and else by the scan.
5. Give the set of the bucket's first patch that holds the box and was proved for the scan.
"""

import math
import struct
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.feed import Codes
from dtp.base.arrays import Floats, Ints
from dtp.model.envelope import ANGLE_SLACK_DEG
from dtp.model.spec import Steps, TableGrid

ANGLE_BITS = 23
"""The number of bits of an angle's fraction, in degrees.

From 1° up, that holds every number of single precision.
"""
SINE_BITS = 22
"""The number of bits of the fraction of a sine, or of an offset."""
RIGHT_ANGLE = 90 << ANGLE_BITS
SINES = [round(math.sin(math.radians(min(k / 2, 90))) * (1 << SINE_BITS)) for k in range(182)]
"""The sine at each half degree. Between two, a straight line is within 1e-5."""
_SINGLE = struct.Struct("f")
_MOST_BUCKETS_A_PATCH = 2

Box = tuple[int, int, int, int]


def fixed_angle(angle_deg: float) -> int:
    """Convert an angle to fixed point as C does: to single precision, and then towards zero."""
    return int(_SINGLE.unpack(_SINGLE.pack(angle_deg))[0] * (1 << ANGLE_BITS))


def fixed_angles(angles_deg: Floats) -> Ints:
    return (angles_deg.astype(np.float32) * np.float32(1 << ANGLE_BITS)).astype(np.int64)


def fixed_box(box: Floats) -> Box:
    """Convert a box to fixed point, rounding outwards."""
    left, right, low, high = (box * (1 << SINE_BITS)).tolist()
    return math.floor(left), math.ceil(right), math.floor(low), math.ceil(high)


def real_box(box: Box) -> Floats:
    return np.array(box) / (1 << SINE_BITS)


def _sine(angle: int) -> int:
    size = abs(angle)
    below = SINES[size >> 22]
    sine = below + ((SINES[(size >> 22) + 1] - below) * (size >> 8 & 0x3FFF) >> 14)
    return -sine if angle < 0 else sine


def _u(sine_az: int, el: int) -> int:
    size = abs(sine_az) * _sine(RIGHT_ANGLE - abs(el)) >> SINE_BITS
    return -size if sine_az < 0 else size


def offsets(az: int, el: int, notch: Box) -> Box:
    """Return a notch's bounding box in (u - u0, v - v0), from a scan's angles and the notch's."""
    az_low, az_high, el_low, el_high = notch
    el_near, el_far = max(el_low, -el_high, 0), max(-el_low, el_high)
    u, v = _u(_sine(az), el), _sine(el)
    return (
        _u(_sine(az_low), el_near if az_low < 0 else el_far) - u,
        _u(_sine(az_high), el_near if az_high > 0 else el_far) - u,
        _sine(el_low) - v,
        _sine(el_high) - v,
    )


class Setting(NamedTuple):
    """A stored set: switches and codes. The fields are as an `Entry` has them."""

    mask: bytes
    trim: bytes | None = None
    attenuation: bytes | None = None

    @classmethod
    def of(cls, on: NDArray[np.bool_], codes: Codes) -> "Setting":
        parts = (None if each is None else each.astype(np.uint8).tobytes() for each in codes)
        return cls(np.packbits(on).tobytes(), *parts)

    @property
    def codes(self) -> Codes:
        trim = np.frombuffer(self.trim or b"", np.int8).astype(np.int64)
        attenuation = np.frombuffer(self.attenuation or b"", np.uint8).astype(np.int64)
        return Codes(trim if trim.any() else None, attenuation if len(attenuation) else None)


class Patch(NamedTuple):
    """A part of a cover: a set that was proved for every notch within a box, at some scans."""

    cell: Box | None
    """The centres of the notches that it is looked up for. None for the demand with no notch."""
    box: Box | None
    """Offsets from the beam. None for a hole, too."""
    scans: bytes
    """A bit for each scan, packed as a mask is."""
    setting: Setting | None = None
    """The set, or None for a hole: no set was found for the cell at these scans."""
    notch_db: float | None = None
    """The highest level in the box, at the worst of the scans."""


class ScanAxis(NamedTuple):
    bounds: list[int]
    """Angle k is the nearest from bound k up to, but not at, bound k + 1."""
    angles: list[int]

    @classmethod
    def of(cls, steps: Steps, any_scan: bool) -> "ScanAxis":
        if any_scan:
            return cls([fixed_angle(steps.start), fixed_angle(steps.stop) + 1], [0])
        angles_deg = np.array(steps.angles_deg)
        first, last = steps.start - steps.step / 2, steps.stop + steps.step / 2
        middles_deg = (angles_deg[1:] + angles_deg[:-1]) / 2
        bounds = fixed_angles(np.array([first, *middles_deg, last]).clip(-90, 90))
        bounds[-1] += 1
        return cls(bounds.tolist(), fixed_angles(angles_deg).tolist())


class BucketAxis(NamedTuple):
    """One axis of the look-up's buckets. A box's bucket is (low + high - origin) >> shift."""

    origin: int = 0
    shift: int = 0
    buckets: int = 1


class Patches(NamedTuple):
    """The patches that the look-up may give, by number."""

    boxes: Ints
    sets: Ints
    scans: list[bytes] | None
    """The scans at which each patch holds; None if each is right for any scan that reaches it."""
    notch_db: Floats


class Found(NamedTuple):
    scan: int
    """The number of the grid's nearest scan; 0 with `any_scan`."""
    set: int
    patch: int | None


class Lookup:
    """The search-free look-up that firmware also does.

    `sets` are the settings by number, and `plain` has each scan's with no notch, or -1.

    `keys` puts the patches in buckets: for a cover it is each one's cell, and else its scan.
    """

    def __init__(
        self, grid: TableGrid, sets: list[Setting], plain: list[int], patches: Patches, keys: Ints
    ) -> None:
        self.is_cover = grid.cover is not None
        self.any_scan = grid.any_scan
        self.az, self.el = (ScanAxis.of(steps, grid.any_scan) for steps in grid.scan_axes)
        self.sets = sets
        self.plain = plain
        self.patches = patches
        self.ranges: Box = (-RIGHT_ANGLE, RIGHT_ANGLE, -RIGHT_ANGLE, RIGHT_ANGLE)
        self.width = 2 * RIGHT_ANGLE
        """A notch must lie within the `ranges`, and be no wider than this in either angle."""
        self.across = self.up = BucketAxis()
        buckets, count = keys, len(plain)
        listed: Ints = np.arange(len(keys))
        if cover := grid.cover:
            slack_deg = ANGLE_SLACK_DEG * np.array([-1, 1, -any(cover.el_deg), any(cover.el_deg)])
            ends_deg = (np.array([*cover.az_deg, *cover.el_deg]) + slack_deg).clip(-90, 90)
            self.ranges = tuple(fixed_angles(ends_deg).tolist())
            self.width = fixed_angle(cover.width_deg + ANGLE_SLACK_DEG)
            if len(keys):
                buckets, listed = self._into_buckets(2 * keys)
            count = self.across.buckets * self.up.buckets
        order = np.argsort(buckets, kind="stable")
        self.listed: Ints = listed[order]
        self.starts: list[int] = np.searchsorted(buckets[order], np.arange(count + 1)).tolist()
        """Bucket b lists the patches from `listed[starts[b]]` up to `listed[starts[b + 1]]`."""

    def _into_buckets(self, cells: Ints) -> tuple[Ints, Ints]:
        """Return each bucket that a cell touches, with the cell's number.

        A bucket is a little smaller than the usual cell.
        """
        origins = cells[:, ::2].min(axis=0)
        spans = cells[:, 1::2].max(axis=0) - origins
        shifts = np.log2(np.median(cells[:, 1::2] - cells[:, ::2], axis=0).clip(1)).astype(int)
        while np.prod((spans >> shifts) + 1) > _MOST_BUCKETS_A_PATCH * len(cells):
            shifts += 1
        self.across, self.up = map(
            BucketAxis, origins.tolist(), shifts.tolist(), ((spans >> shifts) + 1).tolist()
        )
        touched = (cells - origins.repeat(2)) >> shifts.repeat(2)
        pairs = [
            (row * self.across.buckets + column, number)
            for number, (left, right, low, high) in enumerate(touched.tolist())
            for row in range(low, high + 1)
            for column in range(left, right + 1)
        ]
        buckets, listed = np.transpose(pairs)
        return buckets, listed

    @property
    def longest_list(self) -> int:
        """The most patches that one look-up examines."""
        return int(np.diff(self.starts).max())

    def find(
        self,
        az_deg: float,
        el_deg: float,
        notch_deg: Sequence[float] | None = None,
        is_off_the_grid: bool = False,
    ) -> Found | None:
        """Look up the set for a scan and a notch.

        `notch_deg` is the lowest and the highest azimuth, and then elevation.

        If the beam `is_off_the_grid`, offsets count from it as it was asked. Nothing is proved for
        that, but the set is the likeliest to serve.
        """
        az, el = fixed_angle(az_deg), fixed_angle(el_deg)
        column, row = bisect_right(self.az.bounds, az) - 1, bisect_right(self.el.bounds, el) - 1
        if not (0 <= column < len(self.az.angles) and 0 <= row < len(self.el.angles)):
            return None
        scan = row * len(self.az.angles) + column
        if notch_deg is None:
            return None if self.plain[scan] < 0 else Found(scan, self.plain[scan], None)

        left, right, low, high = map(fixed_angle, notch_deg)
        ranges = self.ranges
        is_in_range = (
            ranges[0] <= left <= right <= ranges[1] and ranges[2] <= low <= high <= ranges[3]
        )
        if not is_in_range or max(right - left, high - low) > self.width:
            return None
        bucket = scan
        if self.is_cover:
            if not (self.any_scan or is_off_the_grid):
                az, el = self.az.angles[column], self.el.angles[row]
            left, right, low, high = offsets(az, el, (left, right, low, high))
            column = (left + right - self.across.origin) >> self.across.shift
            row = (low + high - self.up.origin) >> self.up.shift
            if not (0 <= column < self.across.buckets and 0 <= row < self.up.buckets):
                return None
            bucket = row * self.across.buckets + column

        boxes, sets, scans, _ = self.patches
        listed = self.listed[self.starts[bucket] : self.starts[bucket + 1]]
        for number, box in zip(listed.tolist(), boxes[listed].tolist(), strict=True):
            holds_it = box[0] <= left and right <= box[1] and box[2] <= low and high <= box[3]
            if holds_it and (scans is None or scans[number][scan >> 3] & 0x80 >> (scan & 7)):
                return Found(scan, int(sets[number]), number)
        return None
