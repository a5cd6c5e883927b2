"""Compiled lists of the high sidelobes, and the search for their worst frequency."""

import math

import numpy as np

from dtp.antenna.kernels import peaks
from dtp.antenna.kernels.fields import Field, from_own, height, power, power_above, summed_power
from dtp.antenna.kernels.sectors import beam_at
from dtp.antenna.kernels.survey import Coverage
from dtp.base.arrays import Floats
from dtp.base.compilation import allocating_inner_kernel, inner_kernel, kernel

Pair = tuple[float, float]


@allocating_inner_kernel
def cut_maxima(field: Field, v: float, frequency_ratio: float, lobe: float, floor: float) -> Floats:
    """Sample the cut at `v`, and give its local maxima as rows of (power, u, v).

    Powers below `floor` may be inexact. `lobe` is a sidelobe's width in u. The steps are even
    in angle, not in u, since the lobes of an array with height narrow towards the horizon.
    """
    count = int(8 * math.pi * frequency_ratio / lobe) + 2
    rim = height(0.0, v)
    found = np.empty((count, 3))
    kept = 0
    before = here = last_u = -1.0
    turn_c, turn_s = math.cos(math.pi / count), math.sin(math.pi / count)
    sine, cosine = -1.0, 0.0  # of the angle from boresight, which each step turns
    for k in range(count + 2):
        u = rim * min(sine, 1.0)
        after = power_above(field, u, v, frequency_ratio, floor) if k <= count else -1.0
        if before < here >= after:
            found[kept, 0], found[kept, 1], found[kept, 2] = here, last_u, v
            kept += 1
        before = here
        here = after
        last_u = u
        sine, cosine = sine * turn_c + cosine * turn_s, cosine * turn_c - sine * turn_s
    return found[:kept]


@kernel
def high_sidelobes(
    field: Field, coverage: Coverage, index: int, scan_uv: Pair, floor: float
) -> Floats:
    """Return every sidelobe above `floor` at one frequency, as rows of relative power, u and v."""
    frequency_ratio = coverage.frequency_ratios[index]
    lobes = coverage.lobes
    u, v = beam_at(scan_uv, frequency_ratio)
    reference = max(power(field, u, v, frequency_ratio), 1e-30)
    beam = peaks.beam_peak(field, (u, v), frequency_ratio, lobes, coverage.linear)
    least = 0.85 * floor * reference  # the first estimates can be this low
    if coverage.linear:
        found = cut_maxima(field, v, frequency_ratio, lobes[0], least)
        step = (lobes[0] / 16, 0.0)
    else:
        found = peaks.local_maxima(
            field, coverage.gains[index], frequency_ratio, coverage.rings, least
        )
        step = field.step_u / 2, field.step_v / 2
    kept = 0
    for k in range(len(found)):
        if found[k, 0] >= least:
            peak = peaks.climb(field, found[k, 1], found[k, 2], frequency_ratio, step)
            new = peak[0] >= floor * reference
            for earlier in range(kept):  # rings and the grid can lead to the same one
                new &= (
                    math.hypot(found[earlier, 1] - peak[1], found[earlier, 2] - peak[2])
                    > min(lobes) / 8
                )
            if new and not peaks.in_main_lobe(field, beam, peak, frequency_ratio, lobes):
                found[kept, 0] = peak[0] / reference
                found[kept, 1] = peak[1]
                found[kept, 2] = peak[2]
                kept += 1
    return found[:kept]


@inner_kernel
def _level(field: Field, u: float, v: float, frequency_ratio: float, scan_uv: Pair) -> float:
    beam_u, beam_v = beam_at(scan_uv, frequency_ratio)
    return power(field, u, v, frequency_ratio) / max(
        power(field, beam_u, beam_v, frequency_ratio), 1e-30
    )


@kernel
def worst_frequency(
    field: Field, coverage: Coverage, scan_uv: Pair, start: tuple[float, float, float]
) -> tuple[float, float, float, float]:
    """Climb from (u, v, frequency ratio) to a sidelobe's top in the band.

    Returns its relative power, u, v and frequency ratio.

    It climbs in the wave vector, along whose axes a lobe is not slanted.
    """
    u, v, frequency_ratio = start
    lobes = coverage.lobes
    size = 0.125
    steps = lobes[0], 0.0 if coverage.linear else lobes[1], 1 / (coverage.resolution[2] + 1)
    best = _level(field, u, v, frequency_ratio, scan_uv)
    for _ in range(300):
        moved = False
        for way in range(6):
            step = (size if way & 1 else -size) * steps[way // 2]
            du, dv = from_own(field, step * (way < 2), step * (2 <= way < 4))
            x, y = frequency_ratio * u + du, frequency_ratio * v + dv
            z = max(frequency_ratio * height(u, v) + step * (way >= 4), 0.0)
            length = max(math.sqrt(x * x + y * y + z * z), 1e-9)
            there = min(max(length, coverage.frequency_ratios[0]), coverage.frequency_ratios[-1])
            length = max(there, math.hypot(x, y))  # at the band's edge, keep x and y if they fit
            level = _level(field, x / length, y / length, there, scan_uv)
            if level > best:
                best = level
                u = x / length
                v = y / length
                frequency_ratio = there
                moved = True
        if not moved:
            size /= 2
            if size < 1 / 400:
                break
    beam_u, beam_v = beam_at(scan_uv, frequency_ratio)
    beam = peaks.beam_peak(field, (beam_u, beam_v), frequency_ratio, lobes, coverage.linear)
    if peaks.in_main_lobe(
        field, beam, (power(field, u, v, frequency_ratio), u, v), frequency_ratio, lobes
    ):
        return 0.0, u, v, frequency_ratio
    reference = max(
        summed_power(field, beam_u, beam_v, height(beam_u, beam_v), frequency_ratio), 1e-30
    )
    return (
        summed_power(field, u, v, height(u, v), frequency_ratio) / reference,
        u,
        v,
        frequency_ratio,
    )
