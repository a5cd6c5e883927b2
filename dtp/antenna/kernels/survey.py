"""Every measure that a verdict needs, in one compiled call: a table hit cannot afford more."""

import math
from typing import NamedTuple

import numpy as np

from dtp.antenna.kernels import peaks as peak_kernels
from dtp.antenna.kernels.fields import Field, height, summed_power
from dtp.antenna.kernels.sectors import Resolution, beam_at, sector_extreme
from dtp.base.arrays import Floats
from dtp.base.compilation import kernel, leaf_kernel

Pair = tuple[float, float]
EVERYWHERE = -1000.0
"""This stands in place of a cut's angle, for all visible space."""
NOWHERE = -2000.0
"""This stands in place of a cut's angle, if only the sectors are wanted."""


class Coverage(NamedTuple):
    """The settings of the search of an antenna's pattern."""

    lobes: tuple[float, float]
    """The width of a lobe along the array's own axes."""
    resolution: Resolution
    linear: bool
    frequency_ratios: Floats
    gains: Floats
    """The element's mean power on the grid, by frequency; -1 outside visible space."""
    rings: Floats
    """The rings to search besides the grid: near the rim, heights and elements change too fast for
    it.
    """


@kernel
def survey(
    field: Field,
    filled: Field,
    coverage: Coverage,
    scan_rad: tuple[float, float],
    cut_rad: float,
    sectors: Floats,
    plane: bool | None,
) -> Floats:
    """Measure a pattern, as rows of four: the widths, the beam, the highest sidelobe, and each
    sector's extreme.

    The widths are degrees, in azimuth and elevation, of `field` and then of `filled`. The beam is
    the power towards the scan, and three zeros. The rest are relative power, u, v and frequency
    ratio. A `filled` with a grid is taken to point at boresight.
    `plane` is None for a line, which then need not wait for the code of a plane to compile.
    """
    az, el = scan_rad
    scan_uv = (math.cos(el) * math.sin(az), math.sin(el))
    lobes = coverage.lobes
    linear = coverage.linear
    found = np.zeros((3 + len(sectors), 4))
    for k in range(len(sectors)):
        extreme = sector_extreme(field, field, sectors[k], scan_uv, coverage.resolution)
        for column in range(4):
            found[3 + k, column] = extreme[column]
    found[1, 0] = summed_power(field, scan_uv[0], scan_uv[1], height(scan_uv[0], scan_uv[1]), 1.0)
    if cut_rad == NOWHERE:
        return found
    upright = coverage.resolution[0], coverage.resolution[1]
    own = peak_kernels.half_power_offsets(field, az, el, upright, linear, (0.0, 0.0))
    shift = scan_uv if filled.layers else (0.0, 0.0)
    whole = peak_kernels.half_power_offsets(filled, az, el, upright, linear, shift)
    for axis in range(2):
        found[0, axis] = own[axis][0] + own[axis][1]
        found[0, 2 + axis] = whole[axis][0] + whole[axis][1]
    for index in range(len(coverage.frequency_ratios)):
        frequency_ratio = coverage.frequency_ratios[index]
        u, v = beam_at(scan_uv, frequency_ratio)
        reference = found[1, 0]
        if frequency_ratio != 1:
            reference = summed_power(field, u, v, height(u, v), frequency_ratio)
        reference = max(reference, 1e-30)
        beam = peak_kernels.beam_peak(field, (u, v), frequency_ratio, lobes, linear)
        peak = (0.0, u, v)
        if linear or cut_rad != EVERYWHERE:
            peak = peak_kernels.cut_peak(
                field, beam, 0.0 if cut_rad == EVERYWHERE else cut_rad, frequency_ratio, lobes
            )
        elif plane is not None:
            maxima = peak_kernels.local_maxima(
                field, coverage.gains[index], frequency_ratio, coverage.rings, math.inf
            )
            peak = peak_kernels.plane_peak(field, beam, frequency_ratio, lobes, maxima)
        if peak[0] / reference >= found[2, 0]:
            found[2, 0] = peak[0] / reference
            found[2, 1] = peak[1]
            found[2, 2] = peak[2]
            found[2, 3] = frequency_ratio
    return found


@leaf_kernel
def half_power_offsets(
    field: Field, lobes: Pair, linear: bool, az: float, el: float, shift_uv: Pair
) -> tuple[Pair, Pair]:
    return peak_kernels.half_power_offsets(field, az, el, lobes, linear, shift_uv)


@leaf_kernel
def beam_and_null(
    field: Field, lobes: Pair, linear: bool, scan_uv: Pair, phi_rad: float
) -> tuple[Pair, float]:
    """Return the top of the beam, and the distance from it to the first minimum along a ray."""
    beam = peak_kernels.beam_peak(field, scan_uv, 1.0, lobes, linear)
    c, s = math.cos(phi_rad), math.sin(phi_rad)
    return beam, peak_kernels.first_minimum(field, beam, c, s, 1.0, lobes, 0.0)


@kernel
def maxima_above(
    field: Field, gains: Floats, frequency_ratio: float, rings: Floats, floor: float
) -> Floats:
    return peak_kernels.local_maxima(field, gains, frequency_ratio, rings, floor)
