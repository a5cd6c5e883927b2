"""Compiled measures of a difference channel. Its levels count against the sum beam."""

import math

import numpy as np

from dtp.antenna.kernels import peaks
from dtp.antenna.kernels.band import cut_maxima
from dtp.antenna.kernels.fields import Field, from_own, height, power, summed_power, to_own
from dtp.antenna.kernels.sectors import Resolution, beam_at, sector_extreme
from dtp.antenna.kernels.survey import Coverage
from dtp.base.arrays import Floats
from dtp.base.compilation import inner_kernel, kernel

Pair = tuple[float, float]

_EDGE_POINTS = 540  # round the excluded ellipse: a peak between two is within 0.01 dB
_WORTH_CLIMBING = 0.85  # of the floor: a first estimate of a peak can be this low


@inner_kernel
def _is_outside(field: Field, u: float, v: float, beam: Pair, radii: Pair) -> bool:
    along, across = to_own(field, u - beam[0], v - beam[1])
    return math.hypot(along / radii[0], across / radii[1]) >= 1


@inner_kernel
def _edge_peak(
    field: Field, beam: Pair, radii: Pair, frequency_ratio: float, count: int
) -> peaks.Peak:
    """Return the highest visible point on the ellipse with these radii."""
    best = (0.0, beam[0], beam[1])
    for k in range(count):
        turn = 2 * math.pi * k / count
        du, dv = from_own(field, radii[0] * math.cos(turn), radii[1] * math.sin(turn))
        u, v = beam[0] + du, beam[1] + dv
        if u * u + v * v <= 1:
            level = power(field, u, v, frequency_ratio)
            if level > best[0]:
                best = (level, u, v)
    return best


@kernel
def outer_sidelobes(
    field: Field,
    sum_field: Field,
    coverage: Coverage,
    index: int,
    scan_uv: Pair,
    excluded_uv: Pair,
    floor: float,
) -> Floats:
    """Return the sidelobes outside an ellipse on the beam at `coverage.scales[index]`, as rows of
    relative power, u and v.

    `excluded_uv` are its radii at the centre frequency. The rows hold the highest point there,
    and every peak above `floor`.
    """
    frequency_ratio = coverage.frequency_ratios[index]
    beam = beam_at(scan_uv, frequency_ratio)
    radii = excluded_uv[0] / frequency_ratio, excluded_uv[1] / frequency_ratio
    reference = max(
        summed_power(sum_field, beam[0], beam[1], height(*beam), frequency_ratio), 1e-30
    )
    edge = _edge_peak(field, beam, radii, frequency_ratio, 2 if coverage.linear else _EDGE_POINTS)
    least = _WORTH_CLIMBING * min(edge[0], floor * reference)
    if coverage.linear:
        found = cut_maxima(field, beam[1], frequency_ratio, coverage.lobes[0], least)
        step = (coverage.lobes[0] / 16, 0.0)
    else:
        found = peaks.local_maxima(
            field, coverage.gains[index], frequency_ratio, coverage.rings, least
        )
        step = (field.step_u / 2, field.step_v / 2)

    highest = edge[0]
    for k in range(len(found)):
        if _is_outside(field, found[k, 1], found[k, 2], beam, radii):
            highest = max(highest, power(field, found[k, 1], found[k, 2], frequency_ratio))
    least = _WORTH_CLIMBING * min(highest, floor * reference)
    rows = np.empty((len(found) + 1, 3))
    count = 1
    rows[0, 0], rows[0, 1], rows[0, 2] = edge[0] / reference, edge[1], edge[2]
    near = radii[0] * 0.9, radii[1] * 0.9  # a peak just outside may be estimated just inside
    for k in range(len(found)):
        if found[k, 0] >= least and _is_outside(field, found[k, 1], found[k, 2], beam, near):
            level, u, v = peaks.climb(field, found[k, 1], found[k, 2], frequency_ratio, step)
            if _is_outside(field, u, v, beam, radii):
                rows[count, 0], rows[count, 1], rows[count, 2] = level / reference, u, v
                count += 1
    return rows[:count]


@kernel
def sector_level(
    field: Field, sum_field: Field, sector: Floats, scan_uv: Pair, lobes: Resolution
) -> tuple[float, float, float, float]:
    """Return the highest relative power in a sector, and its u, v and frequency ratio."""
    return sector_extreme(field, sum_field, sector, scan_uv, lobes)
