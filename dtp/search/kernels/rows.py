"""Compiled builders of sampled directions: in numpy they took longer than a line's search.

A direction is a row of u, v, w and frequency ratio.
"""

import math

import numpy as np

from dtp.antenna.kernels.fields import height
from dtp.antenna.kernels.sectors import EL_LOW, RATIO_LOW, Resolution, sector_counts, u_in
from dtp.base.arrays import Floats
from dtp.base.compilation import inner_kernel, kernel

_MOST_ROWS = 60_000  # a vast sector is sampled more coarsely, so that time and memory stay bounded


@inner_kernel
def _set(row: Floats, u: float, v: float, frequency_ratio: float) -> None:
    row[0], row[1], row[2], row[3] = u, v, height(u, v), frequency_ratio


@inner_kernel
def _between(ends: Floats, index: int, count: int) -> float:
    return ends[0] + (ends[1] - ends[0]) * index / max(count - 1, 1)


@kernel
def sector_rows(sector: Floats, lobes: Resolution, per_lobe: float) -> Floats:
    """Return directions spread evenly through a sector and the band, edges included."""
    across, up, frequency_count = sector_counts(sector, lobes, per_lobe)
    while across * up * frequency_count > _MOST_ROWS and per_lobe > 1:
        per_lobe *= 0.9
        across, up, frequency_count = sector_counts(sector, lobes, per_lobe)
    frequency_count -= frequency_count > 2  # the spare one costs a search more than it finds
    rows = np.empty((across * up * frequency_count, 4))
    for k in range(len(rows)):
        az = _between(sector, k % across, across)
        el = _between(sector[EL_LOW:], k // across % up, up)
        frequency_ratio = _between(sector[RATIO_LOW:], k // (across * up), frequency_count)
        _set(rows[k], u_in(sector, az, math.cos(el)), math.sin(el), frequency_ratio)
    return rows


@kernel
def cut_rows(
    scan_uv: tuple[float, float],
    axis: int,
    frequency_ratio: float,
    step: float,
    gap: float,
    mirrored: bool,
) -> Floats:
    """Return directions along u or v, from `gap` off the beam out to the rim.

    If `mirrored`, the longer side only.
    """
    along, across = scan_uv[axis], scan_uv[1 - axis]
    rim = math.sqrt(max(frequency_ratio**2 - across**2, 0.0))
    rows = np.empty((int((2 * rim + abs(along)) / step) + 6, 4))
    count = 0
    for way in (-1.0, 1.0):
        reach = rim - way * along
        if reach >= gap and not (mirrored and (way > 0) == (along > 0)):
            for k in range(math.ceil(gap / step), int(reach / step) + 2):
                value = (along + way * min(k * step, reach)) / frequency_ratio
                u, v = (
                    (across / frequency_ratio, value) if axis else (value, across / frequency_ratio)
                )
                _set(rows[count], u, v, frequency_ratio)
                count += 1
    return rows[:count]
