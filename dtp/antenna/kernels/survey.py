"""Every measure that a verdict needs, in one compiled call: a table hit cannot afford more."""

import math
from typing import NamedTuple

import numpy as np

from dtp.antenna.kernels import peaks as peak_kernels
from dtp.antenna.kernels.fields import Field, height, summed_power
from dtp.antenna.kernels.sectors import beam_at, sector_extreme
from dtp.base.arrays import Floats
from dtp.base.compilation import kernel

EVERYWHERE = -1000.0
"""In place of a cut's angle: all visible space."""


class Coverage(NamedTuple):
    """How an antenna's pattern is searched."""

    lobes: tuple[float, float]
    linear: bool
    scales: Floats
    gains: Floats
    """By scale: the element's mean power on the grid; -1 outside visible space."""
    rings: Floats
    """Radii to search besides the grid: near the rim, heights and elements change too fast."""


@kernel
def survey(
    field: Field,
    filled: Field,
    coverage: Coverage,
    scan_rad: tuple[float, float],
    cut_rad: float,
    sectors: Floats,
) -> Floats:
    """Rows of four: the widths, the highest sidelobe, and then each sector's extreme.

    The widths are degrees, in azimuth and elevation, of `field` and then of `filled`. The rest
    are relative power, u, v and scale. A `filled` with a grid is taken to point at boresight.
    """
    az, el = scan_rad
    scan_uv, lobes, linear = (
        (math.cos(el) * math.sin(az), math.sin(el)),
        coverage.lobes,
        coverage.linear,
    )
    found = np.zeros((2 + len(sectors), 4))
    own = peak_kernels.half_power_offsets(field, az, el, lobes, linear, (0.0, 0.0))
    shift = scan_uv if filled.gridded else (0.0, 0.0)
    whole = peak_kernels.half_power_offsets(filled, az, el, lobes, linear, shift)
    for axis in range(2):
        found[0, axis], found[0, 2 + axis] = (
            own[axis][0] + own[axis][1],
            whole[axis][0] + whole[axis][1],
        )
    for index, scale in enumerate(coverage.scales):
        u, v = beam_at(scan_uv, scale)
        reference = max(summed_power(field, u, v, height(u, v), scale), 1e-30)
        beam = peak_kernels.beam_peak(field, (u, v), scale, lobes, linear)
        if linear or cut_rad != EVERYWHERE:
            peak = peak_kernels.cut_peak(
                field, beam, 0.0 if cut_rad == EVERYWHERE else cut_rad, scale, lobes
            )
        else:
            maxima = peak_kernels.local_maxima(
                field, coverage.gains[index], scale, coverage.rings, math.inf
            )
            peak = peak_kernels.plane_peak(field, beam, scale, lobes, maxima)
        if peak[0] / reference >= found[1, 0]:
            found[1, 0], found[1, 1], found[1, 2], found[1, 3] = (
                peak[0] / reference,
                peak[1],
                peak[2],
                scale,
            )
    for k in range(len(sectors)):
        extreme = sector_extreme(field, sectors[k], scan_uv, lobes)
        for column in range(4):
            found[2 + k, column] = extreme[column]
    return found
