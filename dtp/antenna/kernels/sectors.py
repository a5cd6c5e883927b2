"""Compiled search for the highest or lowest level in a sector, across the band.

A sector is a row of floats, whose fields are named below. A level is |F(d)|² / |B(beam)|², where
F is the `field` that is searched and B is the sum `beam`. In the sum channel they are the same.
"""

import math

import numpy as np

from dtp.antenna.kernels.fields import Field, height, power, summed_power
from dtp.base.arrays import Floats
from dtp.base.compilation import allocating_inner_kernel, inner_kernel, leaf_kernel

HIGHEST, LOWEST, HIGHEST_SIDELOBE = range(3)
Frame = tuple[float, float, float, float, float]
"""The scan's u and v, the width of a lobe along each, and the power towards the scan."""
Resolution = tuple[float, float, float]
"""The width of a lobe along u and along v, and the array's height."""
SECTOR_SIZE = 9
AZ_LOW, AZ_HIGH, EL_LOW, EL_HIGH, RATIO_LOW, RATIO_HIGH, WANTED, LIMIT, IS_UV = range(SECTOR_SIZE)
"""Angles are radians, frequencies are ratios to the centre one, and the limit is an amplitude.
If `IS_UV`, the sector is a rectangle in (u, v), and its "azimuths" are arcsines of u."""
# Lobes in a deep notch are narrow. A vast one cannot be deep, and must not take long.
_SAMPLES_PER_LOBE = 8.0
_FEWEST_PER_LOBE = 3.5
_MANY_SAMPLES = 20_000
_MAIN_LOBE_REACH = 3.0  # lobes; further out, every direction is sidelobe


@inner_kernel
def beam_at(scan_uv: tuple[float, float], frequency_ratio: float) -> tuple[float, float]:
    """Return the beam's (u, v) at a frequency ratio.

    Phase shifters are set for the centre frequency, so at any other the beam squints.
    """
    shrink = max(frequency_ratio, math.hypot(scan_uv[0], scan_uv[1]))
    return scan_uv[0] / shrink, scan_uv[1] / shrink


@inner_kernel
def u_in(sector: Floats, az: float, cos_el: float) -> float:
    """Return the u of a sector's point. A rectangle in (u, v) ends at the rim of visible space."""
    return min(max(math.sin(az), -cos_el), cos_el) if sector[IS_UV] else cos_el * math.sin(az)


@inner_kernel
def _merit(field: Field, beam: Field, point: Floats, sector: Floats, frame: Frame) -> float:
    """Return the relative power at a point of a sector, negated if the lowest is wanted."""
    wanted = int(sector[WANTED])
    u = u_in(sector, point[0], math.cos(point[1]))
    v = math.sin(point[1])
    frequency_ratio = point[2]
    level = power(field, u, v, frequency_ratio)
    beam_u, beam_v = beam_at((frame[0], frame[1]), frequency_ratio)
    if wanted == HIGHEST_SIDELOBE:
        du, dv = u - beam_u, v - beam_v
        lobes_out = math.hypot(du / frame[2], dv / frame[3])
        if lobes_out < 0.5:
            return 0.0
        inward = 0.01 / lobes_out
        falling = power(field, u - inward * du, v - inward * dv, frequency_ratio) > level
        if falling and lobes_out < _MAIN_LOBE_REACH:
            return 0.0
    reference = frame[4] if frequency_ratio == 1 else power(beam, beam_u, beam_v, frequency_ratio)
    return (-level if wanted == LOWEST else level) / max(reference, 1e-30)


@inner_kernel
def _ascend(
    field: Field, beam: Field, point: Floats, sector: Floats, steps: Floats, frame: Frame
) -> float:
    """Move `point` to the best place near it, within the sector."""
    best = _merit(field, beam, point, sector, frame)
    size = 0.5
    for _ in range(200):
        moved = False
        for way in range(6):
            axis = way // 2
            was = point[axis]
            shifted = was + (size if way & 1 else -size) * steps[axis]
            point[axis] = min(max(shifted, sector[2 * axis]), sector[2 * axis + 1])
            merit = best if point[axis] == was else _merit(field, beam, point, sector, frame)
            if merit > best:
                best = merit
                moved = True
            else:
                point[axis] = was
        if not moved:
            size /= 2
            if size < 1 / 100:
                break
    return best


@leaf_kernel
def sector_counts(sector: Floats, lobes: Resolution, per_lobe: float) -> tuple[int, int, int]:
    """Return how many samples azimuth, elevation and frequency each need."""
    lean = math.sin(max(-sector[AZ_LOW], sector[AZ_HIGH]))
    tilt = math.sin(max(-sector[EL_LOW], sector[EL_HIGH]))
    density = sector[RATIO_HIGH] * per_lobe
    az = density * (sector[AZ_HIGH] - sector[AZ_LOW]) / lobes[0]
    el = density * (sector[EL_HIGH] - sector[EL_LOW]) * (1 / lobes[1] + lean * tilt / lobes[0])
    frequency_ratio = (
        density
        * (sector[RATIO_HIGH] - sector[RATIO_LOW])
        * (lean / lobes[0] + tilt / lobes[1] + 1 + lobes[2])
    )
    return (
        math.ceil(az) + 1 + (az > 0),
        math.ceil(el) + 1 + (el > 0),
        math.ceil(frequency_ratio) + 1 + (frequency_ratio > 0),
    )


@inner_kernel
def measuring_counts(sector: Floats, lobes: Resolution) -> tuple[int, int, int]:
    per_lobe = _SAMPLES_PER_LOBE
    counts = sector_counts(sector, lobes, _SAMPLES_PER_LOBE)
    while counts[0] * counts[1] * counts[2] > _MANY_SAMPLES and per_lobe > _FEWEST_PER_LOBE:
        per_lobe -= 0.5
        counts = sector_counts(sector, lobes, per_lobe)
    return counts


@inner_kernel
def _is_local_top(merits: Floats, k: int, j: int, i: int) -> bool:
    frequency_count, rows, columns = merits.shape
    return merits[k, j, i] >= max(
        merits[max(k - 1, 0), j, i],
        merits[min(k + 1, frequency_count - 1), j, i],
        merits[k, max(j - 1, 0), i],
        merits[k, min(j + 1, rows - 1), i],
        merits[k, j, max(i - 1, 0)],
        merits[k, j, min(i + 1, columns - 1)],
    )


@allocating_inner_kernel
def sector_extreme(
    field: Field, beam: Field, sector: Floats, scan_uv: tuple[float, float], lobes: Resolution
) -> tuple[float, float, float, float]:
    """Return the extreme level in a sector, as relative power, u, v and frequency ratio.

    The sector is sampled on a grid of azimuth, elevation and frequency. Each local extreme near the
    top is climbed, and the best one is evaluated by direct summation.
    """
    wanted = int(sector[WANTED])
    counts = measuring_counts(sector, lobes)
    frame = (*scan_uv, lobes[0], lobes[1], power(beam, scan_uv[0], scan_uv[1], 1.0))
    steps = np.empty(3)  # each of these holds an azimuth, an elevation and a frequency
    point = np.empty(3)
    found = np.empty(3)
    for axis in range(3):
        steps[axis] = (sector[2 * axis + 1] - sector[2 * axis]) / max(counts[axis] - 1, 1)
    columns, rows, frequency_count = counts
    merits = np.empty((frequency_count, rows, columns))
    top = -np.inf
    for k in range(frequency_count):
        point[2] = frequency_ratio = sector[RATIO_LOW] + k * steps[2]
        beam_u, beam_v = beam_at(scan_uv, frequency_ratio)
        inverse = 1 / max(power(beam, beam_u, beam_v, frequency_ratio), 1e-30)
        for j in range(rows):
            point[1] = sector[EL_LOW] + j * steps[1]
            flat = math.cos(point[1])
            v = math.sin(point[1])
            for i in range(columns):
                point[0] = sector[AZ_LOW] + i * steps[0]
                if wanted == HIGHEST:
                    merit = power(field, u_in(sector, point[0], flat), v, frequency_ratio) * inverse
                else:
                    merit = _merit(field, beam, point, sector, frame)
                merits[k, j, i] = merit
                top = max(top, merit)
    best = -np.inf
    for cell in range(merits.size):
        k = cell // (columns * rows)
        j = cell // columns % rows
        i = cell % columns
        merit = float(merits[k, j, i])
        is_too_low = wanted != LOWEST and (merit < 0.6 * top or (merit == 0 and best == 0))
        if is_too_low or not _is_local_top(merits, k, j, i):
            continue
        point[0], point[1] = sector[AZ_LOW] + i * steps[0], sector[EL_LOW] + j * steps[1]
        point[2] = sector[RATIO_LOW] + k * steps[2]
        merit = _ascend(field, beam, point, sector, steps, frame)
        if merit > best:
            best = merit
            found[0], found[1], found[2] = point[0], point[1], point[2]
    u = u_in(sector, found[0], math.cos(found[1]))
    v = math.sin(found[1])
    frequency_ratio = found[2]
    if best == 0:
        return 0.0, u, v, frequency_ratio
    beam_u, beam_v = beam_at(scan_uv, frequency_ratio)
    reference = summed_power(beam, beam_u, beam_v, height(beam_u, beam_v), frequency_ratio)
    return (
        summed_power(field, u, v, height(u, v), frequency_ratio) / max(reference, 1e-30),
        u,
        v,
        frequency_ratio,
    )
