"""Compiled builders of sampled directions: in numpy they took longer than a line's search.

A direction is a row of u, v, w and frequency scale.
"""

import math

import numpy as np

from dtp.antenna.kernels.fields import height
from dtp.antenna.kernels.sectors import EL_LOW, SCALE_LOW, Resolution, sector_counts, u_in
from dtp.base.arrays import Floats
from dtp.base.compilation import inner_kernel, kernel

_MOST_ROWS = 60_000  # a vast sector is sampled more coarsely, so that time and memory stay bounded


@inner_kernel
def _set(row: Floats, u: float, v: float, scale: float) -> None:
    row[0], row[1], row[2], row[3] = u, v, height(u, v), scale


@inner_kernel
def _between(ends: Floats, index: int, count: int) -> float:
    return ends[0] + (ends[1] - ends[0]) * index / max(count - 1, 1)


@kernel
def sector_rows(sector: Floats, lobes: Resolution, per_lobe: float) -> Floats:
    """Evenly through a sector and the band, edges included."""
    across, up, scales = sector_counts(sector, lobes, per_lobe)
    while across * up * scales > _MOST_ROWS and per_lobe > 1:
        per_lobe *= 0.9
        across, up, scales = sector_counts(sector, lobes, per_lobe)
    scales -= scales > 2  # the spare one costs a search more than it finds
    rows = np.empty((across * up * scales, 4))
    for k in range(len(rows)):
        az = _between(sector, k % across, across)
        el = _between(sector[EL_LOW:], k // across % up, up)
        scale = _between(sector[SCALE_LOW:], k // (across * up), scales)
        _set(rows[k], u_in(sector, az, math.cos(el)), math.sin(el), scale)
    return rows


@kernel
def cut_rows(
    scan_uv: tuple[float, float], axis: int, scale: float, step: float, gap: float, mirrored: bool
) -> Floats:
    """Along u or v, from `gap` off the beam out to the rim. If `mirrored`, the longer side only."""
    along, across = scan_uv[axis], scan_uv[1 - axis]
    rim = math.sqrt(max(scale**2 - across**2, 0.0))
    rows = np.empty((int((2 * rim + abs(along)) / step) + 6, 4))
    count = 0
    for way in (-1.0, 1.0):
        reach = rim - way * along
        if reach >= gap and not (mirrored and (way > 0) == (along > 0)):
            for k in range(math.ceil(gap / step), int(reach / step) + 2):
                value = (along + way * min(k * step, reach)) / scale
                u, v = (across / scale, value) if axis else (value, across / scale)
                _set(rows[count], u, v, scale)
                count += 1
    return rows[:count]
