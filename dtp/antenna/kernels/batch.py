"""The levels of many sets in one compiled call, on a flat array at one frequency.

It takes the steps of `survey`, with two short cuts. A line's sidelobes start from the maxima of its
grid. The main lobe's flank is walked in full only if a coarse screen finds that it flattens.
"""

import math

import numpy as np

from dtp.antenna.kernels import peaks
from dtp.antenna.kernels.fft import FftAxis, to_grid
from dtp.antenna.kernels.fields import Field, height, power, summed_power
from dtp.antenna.kernels.sectors import sector_extreme
from dtp.antenna.kernels.survey import Coverage
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.base.compilation import inner_kernel, kernel

Pair = tuple[float, float]
SIDELOBE, WIDTH_AZ, WIDTH_EL, FIRST_SECTOR = range(4)
"""The columns of the result."""


@inner_kernel
def _line_maxima(field: Field, gains: Floats, v: float, levels: Floats, found: Floats) -> int:
    """Fill rows of estimated power, u and v, with both ends of the cut. Returns their number."""
    rim = math.sqrt(max(1 - v * v, 0.0))
    for i in range(len(levels)):
        value = field.grid[i, 0]
        levels[i] = (value.real**2 + value.imag**2) * max(gains[i, 0], 0)
    count = 0
    for u in (-rim, rim):
        # A peak may lie between the rim and the last sample, so the rim's estimate is generous.
        inner = power(field, u - math.copysign(field.step_u, u), v, 1.0)
        found[count, 0] = 1.3 * max(power(field, u, v, 1.0), inner)
        found[count, 1], found[count, 2] = u, v
        count += 1
    for i in range(1, len(levels) - 1):
        if levels[i - 1] < levels[i] >= levels[i + 1]:
            u = (i - len(levels) // 2) * field.step_u
            if abs(u) < rim:
                rise = peaks.vertex_gain(levels[i - 1], levels[i], levels[i + 1])
                found[count, 0] = (math.sqrt(levels[i]) + rise) ** 2
                found[count, 1], found[count, 2] = u, v
                count += 1
    return count


@inner_kernel
def _has_steep_flanks(field: Field, beam: Pair, lobes: Pair, level: float, rays: Floats) -> bool:
    for angle in rays:  # noqa: SIM110  (numba has no generators here)
        if not peaks.flank_is_steep(field, beam, angle, 1.0, lobes, 0.9 * level):
            return False
    return True


@kernel
def batch_levels(
    sets: Bools,
    drives: Complexes,
    axes: tuple[FftAxis, FftAxis],
    field: Field,
    coverage: Coverage,
    scan_rad: Pair,
    sectors: Floats,
    rays: Floats,
    wants: tuple[bool, bool],
    plane: bool | None,
) -> Floats:
    """Measure each of the `sets`, as a row of powers relative to the beam and widths in degrees.

    `drives` has each element's weight when off and when on; shape (2, N). `field` is work space.
    `rays` are the angles that the screen takes. `wants` says whether the sidelobes and the widths
    are to be found. A set with no beam gets NaN. `plane` is as for `survey`.
    """
    az, el = scan_rad
    u, v = math.cos(el) * math.sin(az), math.sin(el)
    lobes, upright = coverage.lobes, (coverage.resolution[0], coverage.resolution[1])
    found = np.zeros((len(sets), FIRST_SECTOR + len(sectors)))
    weights = np.empty((1, sets.shape[1]), np.complex64)
    levels = np.empty(len(field.grid), np.float32)
    on_a_line = np.empty((len(field.grid) + 2, 3))
    for row in range(len(sets)):
        for k in range(sets.shape[1]):
            weights[0, k] = field.sources.weights[k] = drives[1 if sets[row, k] else 0, k]
        source, target = to_grid(weights, axes[0], axes[1]).reshape(-1), field.grid.reshape(-1)
        for k in range(len(source)):
            target[k] = source[k]
        reference = summed_power(field, u, v, height(u, v), 1.0)
        if reference < 1e-6:
            found[row, SIDELOBE] = np.nan
            continue
        for k in range(len(sectors)):
            extreme = sector_extreme(field, field, sectors[k], (u, v), coverage.resolution)
            found[row, FIRST_SECTOR + k] = extreme[0]
        if wants[1]:
            offsets = peaks.half_power_offsets(field, az, el, upright, coverage.linear, (0.0, 0.0))
            found[row, WIDTH_AZ] = offsets[0][0] + offsets[0][1]
            found[row, WIDTH_EL] = offsets[1][0] + offsets[1][1]
        if not wants[0]:
            continue
        beam = peaks.beam_peak(field, (u, v), 1.0, lobes, coverage.linear)
        if plane is None:
            count = _line_maxima(field, coverage.gains[0], v, levels, on_a_line)
            step = field.step_u / 2, 0.0
            best = peaks.highest_maximum(field, beam, 1.0, lobes, on_a_line[:count], step)
            if not _has_steep_flanks(field, beam, lobes, best[0], rays):
                best = peaks.cut_peak(field, beam, 0.0, 1.0, lobes)
        else:
            maxima = peaks.local_maxima(field, coverage.gains[0], 1.0, coverage.rings, math.inf)
            step = field.step_u / 2, field.step_v / 2
            best = peaks.highest_maximum(field, beam, 1.0, lobes, maxima, step)
            if not _has_steep_flanks(field, beam, lobes, best[0], rays):
                best = peaks.shoulder_peak(field, beam, 1.0, lobes, best)
        found[row, SIDELOBE] = best[0] / reference
    return found
