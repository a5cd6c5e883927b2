"""Compiled searches for the highest sidelobe, the level in a sector and the beam's edges.

The main lobe ends at the first minimum along each ray from the beam. The highest point beyond
is a local maximum, a point on the rim, or a shoulder on the main lobe's flank.
A peak is (power, u, v); `lobes` is the width of a sidelobe along the array's own axes.
"""

import math

import numpy as np

from dtp.antenna.kernels.fields import (
    Field,
    from_own,
    height,
    is_point_symmetric,
    power,
    power_above,
    summed_power,
    to_own,
)
from dtp.base.arrays import Floats
from dtp.base.compilation import (
    allocating_inner_kernel,
    inline_kernel,
    inner_kernel,
)

Pair = tuple[float, float]
Peak = tuple[float, float, float]

_FINE_STEPS = 64  # a lobe, where a shallow minimum must not be missed
_FLANK_STEPS = 8
_COARSE_STEPS = 6
_RISE = 1 + 1e-6  # above float32 noise
_WORTH_REFINING = 0.93  # of the best power so far; estimates are good to about 0.1 dB
_BESIDE_A_PEAK = 0.2  # of a peak's power: the coarse samples either side of it are higher
_RAYS = 720
_RAYS_A_SCREEN = 10
_SAFE_SLOPE = 0.07  # of the beam's amplitude a lobe: a steeper flank hides no shoulder
_FOOT_OF_THE_FLANK = 0.2  # of the beam's amplitude: a lobe below it may be narrower than a step


@inner_kernel
def climb(field: Field, u: float, v: float, frequency_ratio: float, step: Pair) -> Peak:
    """Climb from (u, v) to the local maximum in visible space.

    Steps are along the array's own axes.
    """
    best = power(field, u, v, frequency_ratio)
    size = 1.0
    for _ in range(200):
        moved = False
        for way in range(4 if step[1] else 2):
            sign = size if way & 1 else -size
            du, dv = from_own(field, sign * step[0] * (way < 2), sign * step[1] * (way >= 2))
            tu = u + du
            tv = v + dv
            radius = math.hypot(tu, tv)
            if radius > 1:
                if not step[1]:
                    continue
                tu = tu / radius
                tv = tv / radius
            level = power(field, tu, tv, frequency_ratio)
            if level > best:
                best = level
                u = tu
                v = tv
                moved = True
        if not moved:
            size /= 2
            if size < 1 / 40:
                break
    return best, u, v


@inner_kernel
def beam_peak(field: Field, beam: Pair, frequency_ratio: float, lobes: Pair, linear: bool) -> Pair:
    """Return the top of the beam: `beam` itself, unless something pulls the top away."""
    step = (lobes[0] / 32, 0.0 if linear else lobes[1] / 32)
    top, u, v = climb(field, beam[0], beam[1], frequency_ratio, step)
    return (u, v) if top > power(field, beam[0], beam[1], frequency_ratio) * (1 + 1e-5) else beam


@inner_kernel
def _higher(one: Peak, other: Peak) -> Peak:
    return one if one[0] >= other[0] else other


@inner_kernel
def _to_rim(beam: Pair, c: float, s: float) -> float:
    along = beam[0] * c + beam[1] * s
    return math.sqrt(along**2 + max(1 - beam[0] ** 2 - beam[1] ** 2, 0.0)) - along


@inner_kernel
def _lobe_along(field: Field, lobes: Pair, c: float, s: float) -> float:
    along, across = to_own(field, c, s)
    return 1 / math.hypot(along / lobes[0], across / lobes[1])


@inner_kernel
def _steep_flank(
    field: Field, beam: Pair, c: float, s: float, frequency_ratio: float, step: float, top: float
) -> float:
    """Return how far along a ray the main lobe falls too steeply, in each `step`, to hide a
    minimum."""
    end = 0.0 if field.curved else _to_rim(beam, c, s)
    r, before = 0.0, 1.0
    while r + step < end and before > _FOOT_OF_THE_FLANK:
        level = power(field, beam[0] + (r + step) * c, beam[1] + (r + step) * s, frequency_ratio)
        amplitude = math.sqrt(level / top)
        if not before - amplitude > _SAFE_SLOPE / _FLANK_STEPS:
            break
        r, before = r + step, amplitude
    return max(r - step, 0.0)  # the last step may have passed a null


@inner_kernel
def first_minimum(
    field: Field, beam: Pair, c: float, s: float, frequency_ratio: float, lobes: Pair, floor: float
) -> float:
    """Return the distance along a ray to its first minimum, or -1 if it meets the rim or `floor`
    first."""
    end = _to_rim(beam, c, s)
    lobe = _lobe_along(field, lobes, c, s)
    step = lobe / _FINE_STEPS
    top = power(field, beam[0], beam[1], frequency_ratio)
    r = _steep_flank(field, beam, c, s, frequency_ratio, lobe / _FLANK_STEPS, top)
    before = power(field, beam[0] + r * c, beam[1] + r * s, frequency_ratio)
    while r < end and before >= floor:
        ahead = min(r + step, end)
        level = power(field, beam[0] + ahead * c, beam[1] + ahead * s, frequency_ratio)
        if level > before * _RISE and before < 0.98 * top:
            return r
        r = ahead
        before = level
    return -1.0


@inner_kernel
def _refine_on_ray(
    field: Field, beam: Pair, c: float, s: float, frequency_ratio: float, low: float, high: float
) -> Peak:
    """Find the highest point of a ray between two distances, by golden-section search."""
    a, b = high - 0.618034 * (high - low), low + 0.618034 * (high - low)
    at_a = power(field, beam[0] + a * c, beam[1] + a * s, frequency_ratio)
    at_b = power(field, beam[0] + b * c, beam[1] + b * s, frequency_ratio)
    for _ in range(12):
        if at_a < at_b:
            low = a
            a = b
            at_a = at_b
            b = low + 0.618034 * (high - low)
            at_b = power(field, beam[0] + b * c, beam[1] + b * s, frequency_ratio)
        else:
            high = b
            b = a
            at_b = at_a
            a = high - 0.618034 * (high - low)
            at_a = power(field, beam[0] + a * c, beam[1] + a * s, frequency_ratio)
    return at_a, beam[0] + a * c, beam[1] + a * s


@inner_kernel
def _ray_peak(
    field: Field,
    beam: Pair,
    c: float,
    s: float,
    frequency_ratio: float,
    lobes: Pair,
    best: Peak,
    near: np.bool_,
) -> Peak:
    """Return the higher of `best` and this ray's sidelobes; if `near`, only its first."""
    start = first_minimum(field, beam, c, s, frequency_ratio, lobes, best[0] * 0.8 if near else 0.0)
    if start < 0:
        return best
    end = _to_rim(beam, c, s)
    lobe = _lobe_along(field, lobes, c, s)
    behind = r = start
    before = level = power(field, beam[0] + r * c, beam[1] + r * s, frequency_ratio)
    step, floor = lobe / _FINE_STEPS, 0.0
    while r < end:
        # Towards the rim w changes ever faster, and with it the phases that heights add.
        w = height(beam[0] + r * c, beam[1] + r * s) if field.curved else 1.0
        ahead = min(r + step * min(max(2 * w, 0.05), 1.0), end)
        after = power_above(field, beam[0] + ahead * c, beam[1] + ahead * s, frequency_ratio, floor)
        if before <= level > after:
            even = abs(ahead + behind - 2 * r) < 1e-9
            top = (math.sqrt(level) + vertex_gain(before, level, after)) ** 2
            if (top if even else 1.15 * level) > 0.975 * best[0]:
                best = _higher(
                    best, _refine_on_ray(field, beam, c, s, frequency_ratio, behind, ahead)
                )
            if near:
                return best
            step = lobe / _COARSE_STEPS
            floor = _BESIDE_A_PEAK * best[0]
        behind = r
        r = ahead
        before = level
        level = after
    if level >= before:
        best = _higher(best, _refine_on_ray(field, beam, c, s, frequency_ratio, behind, end))
    return _higher(best, (level, beam[0] + end * c, beam[1] + end * s))


@inner_kernel
def _exact(field: Field, peak: Peak, frequency_ratio: float) -> Peak:
    _, u, v = peak
    return (summed_power(field, u, v, height(u, v), frequency_ratio), u, v) if peak[0] > 0 else peak


@inner_kernel
def cut_peak(field: Field, beam: Pair, phi_rad: float, frequency_ratio: float, lobes: Pair) -> Peak:
    """Return the highest sidelobe on the line through the beam at `phi_rad` from the u axis."""
    c, s = math.cos(phi_rad), math.sin(phi_rad)
    best = (0.0, beam[0], beam[1])
    is_mirrored = is_point_symmetric(field, beam[0], beam[1], frequency_ratio)
    for sign in (1.0, -1.0):
        if is_mirrored and (sign > 0) == (beam[0] * c + beam[1] * s > 0):
            continue  # the way to the further rim sees all that this one does
        best = _ray_peak(
            field, beam, sign * c, sign * s, frequency_ratio, lobes, best, np.bool_(False)
        )
    return _exact(field, best, frequency_ratio)


@inner_kernel
def flank_is_steep(
    field: Field, beam: Pair, angle: float, frequency_ratio: float, lobes: Pair, floor: float
) -> bool:
    c, s = math.cos(angle), math.sin(angle)
    end = _to_rim(beam, c, s)
    step = _lobe_along(field, lobes, c, s) / _FLANK_STEPS
    top = before = math.sqrt(power(field, beam[0], beam[1], frequency_ratio))
    r = 0.0
    while r < end and before**2 >= floor:
        ahead = min(r + step, end)
        level = math.sqrt(power(field, beam[0] + ahead * c, beam[1] + ahead * s, frequency_ratio))
        if before < 0.9 * top and (
            ahead == end or before - level < _SAFE_SLOPE * top / _FLANK_STEPS
        ):
            return False
        r = ahead
        before = level
    return True


@inner_kernel
def shoulder_peak(
    field: Field, beam: Pair, frequency_ratio: float, lobes: Pair, best: Peak
) -> Peak:
    """Screen the main lobe's flank coarsely, and walk every ray where it flattens."""
    turn = 2 * math.pi / _RAYS
    stretch = max(lobes[0] / lobes[1], lobes[1] / lobes[0])
    stride = _RAYS_A_SCREEN if stretch < 2.5 else 2
    steep_before = flank_is_steep(field, beam, 0.0, frequency_ratio, lobes, 0.9 * best[0])
    for first in range(0, _RAYS, stride):
        steep = flank_is_steep(
            field, beam, (first + stride) * turn, frequency_ratio, lobes, 0.9 * best[0]
        )
        if not (steep and steep_before):
            for ray in range(first, first + stride):
                c, s = math.cos(ray * turn), math.sin(ray * turn)
                best = _ray_peak(field, beam, c, s, frequency_ratio, lobes, best, np.bool_(True))
        steep_before = steep
    return best


@inner_kernel
def vertex_gain(before: float, level: float, after: float) -> float:
    """Return how far a parabola through three amplitudes rises above the middle one."""
    if before < 0 or after < 0:
        return 0.1 * math.sqrt(level)
    a, b, c = math.sqrt(before), math.sqrt(level), math.sqrt(after)
    return (c - a) ** 2 / (8 * (2 * b - a - c)) if 2 * b > a + c else 0.0


@inner_kernel
def _grid_power(field: Field, gains: Floats, frequency_ratio: float, out: Floats) -> None:
    """Fill `out` with the power on the antenna's grid, and with -1 outside visible space."""
    rows, columns = gains.shape
    for i in range(rows):
        gain = gains[i]
        target = out[i]
        along = (i - rows // 2) * field.step_u
        if field.layers == 1:
            values = field.grid[i]
            for j in range(columns):
                level = (values[j].real ** 2 + values[j].imag ** 2) * gain[j]
                target[j] = level if gain[j] >= 0 else np.float32(-1)
            continue
        for j in range(columns):
            across = (j - columns // 2) * field.step_v
            if gain[j] < 0:
                target[j] = -1
            elif field.layers:
                t = (
                    2 * math.sqrt(max(frequency_ratio**2 - along**2 - across**2, 0.0)) / field.reach
                    - 1
                )
                before = t
                term = 1.0
                re = 0.0
                im = 0.0
                for m in range(field.layers):
                    value = field.grid[i, np.uint64(j * field.layers + m)]
                    re, im = re + term * value.real, im + term * value.imag
                    before, term = term, 2 * t * term - before
                target[j] = (re * re + im * im) * gain[j]
            else:
                u, v = from_own(field, along / frequency_ratio, across / frequency_ratio)
                target[j] = power(field, u, v, frequency_ratio)


@inline_kernel
def _may_reach(field: Field, u: float, v: float, frequency_ratio: float, level: float) -> bool:
    """Return False if a flat array's factor is far below `level` at the grid's nearest sample."""
    if field.layers != 1:
        return True
    rows, columns = field.grid.shape
    along, across = to_own(field, frequency_ratio * u, frequency_ratio * v)
    i, j = along / field.step_u + rows // 2, across / field.step_v + columns // 2
    value = field.grid[np.uint64(i + 0.5), np.uint64(j + 0.5)]
    return value.real**2 + value.imag**2 > 0.15 * level


@allocating_inner_kernel
def local_maxima(
    field: Field, gains: Floats, frequency_ratio: float, rings: Floats, floor: float
) -> Floats:
    """Return rows of estimated power, u and v: maxima of the grid, and along rings near the rim.

    Those below `floor` are left out, unless they could be the highest sidelobe. A ring is its
    radius, and the element's highest power on it.
    """
    rows, columns = gains.shape
    grid = np.empty((rows, columns), np.float32)
    _grid_power(field, gains, frequency_ratio, grid)
    step_u, step_v = field.step_u / frequency_ratio, field.step_v / frequency_ratio
    around = int(2.5 * math.pi / min(step_u, step_v))
    found = np.empty((rows * columns // 4 + len(rings) * around, 3))
    is_peak = np.zeros(columns, np.uint8)
    cells = np.empty(rows * columns // 4 + 2, np.int64)
    peaks = 0
    levels = grid.reshape(-1)
    for i in range(1, rows - 1):
        up = grid[i - 1]
        row = grid[i]
        down = grid[i + 1]
        for j in range(columns - 2):
            level = row[j + 1]
            above = (level > up[j]) & (level > up[j + 1]) & (level > up[j + 2]) & (level > row[j])
            below = (level >= down[j]) & (level >= down[j + 1]) & (level >= down[j + 2])
            is_peak[j + 1] = above & below & (level >= row[j + 2])
        for j in range(columns):
            cells[np.uint64(peaks)] = i * columns + j
            peaks += 1 if is_peak[j] else 0
    top = sidelobe = 0.0
    for cell in cells[:peaks]:
        top = max(top, levels[cell])
    for cell in cells[:peaks]:
        if levels[cell] < top / 2:
            sidelobe = max(sidelobe, levels[cell])
    least = min(floor, 0.6 * sidelobe)
    count = 0
    for cell in cells[:peaks]:
        if levels[cell] >= least:
            i = cell // columns
            j = cell % columns
            level = levels[cell]
            square = vertex_gain(grid[i - 1, j], level, grid[i + 1, j])
            square += vertex_gain(grid[i, j - 1], level, grid[i, j + 1])
            slanted = vertex_gain(grid[i - 1, j - 1], level, grid[i + 1, j + 1])
            slanted += vertex_gain(grid[i - 1, j + 1], level, grid[i + 1, j - 1])
            found[count, 0] = (math.sqrt(level) + max(square, slanted)) ** 2
            u, v = from_own(field, (i - rows // 2) * step_u, (j - columns // 2) * step_v)
            found[count, 1], found[count, 2] = u, v
            count += 1
    turn_c, turn_s = math.cos(2 * math.pi / around), math.sin(2 * math.pi / around)
    for ring in range(len(rings)):
        before = here = 0.0
        u, v = last_u, last_v = rings[ring, 0] * turn_c, -rings[ring, 0] * turn_s
        for k in range(-1, around + 1):
            after = 0.0
            if _may_reach(field, u, v, frequency_ratio, least / rings[ring, 1]):
                after = power(field, u, v, frequency_ratio)
            if k > 0 and before < here >= max(after, least):
                found[count, 0] = 1.1 * (math.sqrt(here) + vertex_gain(before, here, after)) ** 2
                found[count, 1], found[count, 2] = last_u, last_v
                count += 1
            before = here
            here = after
            last_u = u
            last_v = v
            u, v = u * turn_c - v * turn_s, u * turn_s + v * turn_c
    return found[:count]


@inner_kernel
def in_main_lobe(field: Field, beam: Pair, peak: Peak, frequency_ratio: float, lobes: Pair) -> bool:
    level, u, v = peak
    distance = math.hypot(u - beam[0], v - beam[1])
    if distance == 0:
        return True
    c, s = (u - beam[0]) / distance, (v - beam[1]) / distance
    steps = int(distance / _lobe_along(field, lobes, c, s) * 16) + 1
    for k in range(steps - 1, 0, -1):
        r = distance * k / steps
        if power(field, beam[0] + r * c, beam[1] + r * s, frequency_ratio) < level * (1 - 1e-4):
            return False
    return True


@inner_kernel
def plane_peak(
    field: Field, beam: Pair, frequency_ratio: float, lobes: Pair, maxima: Floats
) -> Peak:
    """Return the highest sidelobe in visible space.

    It is found from `maxima`, which is overwritten.
    """
    best = highest_maximum(
        field, beam, frequency_ratio, lobes, maxima, (field.step_u / 2, field.step_v / 2)
    )
    return _exact(field, shoulder_peak(field, beam, frequency_ratio, lobes, best), frequency_ratio)


@inner_kernel
def highest_maximum(
    field: Field, beam: Pair, frequency_ratio: float, lobes: Pair, maxima: Floats, step: Pair
) -> Peak:
    """Climb the local maxima, and return the highest that lies outside the main lobe."""
    best = (0.0, beam[0], beam[1])

    def consider(k: int, best: Peak) -> Peak:
        peak = climb(field, maxima[k, 1], maxima[k, 2], frequency_ratio, step)
        maxima[k, 0] = -1
        higher = peak[0] > best[0] and not in_main_lobe(field, beam, peak, frequency_ratio, lobes)
        return peak if higher else best

    while len(maxima) and best[0] == 0:  # the highest first, so that most others need no look
        top = 0
        for k in range(len(maxima)):
            top = k if maxima[k, 0] > maxima[top, 0] else top
        if maxima[top, 0] < 0:
            break
        best = consider(top, best)
    for k in range(len(maxima)):
        if maxima[k, 0] >= _WORTH_REFINING * best[0]:
            best = consider(k, best)
    return best


@inner_kernel
def _half_power_offset(
    field: Field, az: float, el: float, way: Pair, lobe: float, reference: float, shift: Pair
) -> float:
    """Return the radians from (az, el), going `way`, to half of `reference`, or else to the
    horizon."""
    end = math.pi / 2 - (az * way[0] + el * way[1])
    inner, outer = 0.0, -1.0
    at_inner, at_outer = math.sqrt(2.0) - 1, 0.0
    for refinement in range(1 << 20):
        if outer < 0:
            offset = min(inner + lobe * (0.1 if inner else 0.4), end)
        else:
            offset = inner + (outer - inner) * at_inner / (at_inner - at_outer)
        a = az + offset * way[0]
        e = el + offset * way[1]
        level = power(field, math.cos(e) * math.sin(a) - shift[0], math.sin(e) - shift[1], 1.0)
        excess = math.sqrt(2 * level / reference) - 1
        if abs(excess) < 2e-6 or (excess > 0 and offset == end):
            return offset
        if outer >= 0 and (outer - inner < 1e-9 or refinement > 1 << 16):
            return offset
        if excess > 0:
            inner = offset
            at_inner = excess
        else:
            outer = offset
            at_outer = excess
    return end


@inner_kernel
def half_power_offsets(
    field: Field, az: float, el: float, lobes: Pair, linear: bool, shift: Pair
) -> tuple[Pair, Pair]:
    """Return the degrees to the half-power points either side, in azimuth and (0 on a line)
    elevation.

    The pattern is moved by `shift` in (u, v). Here `lobes` are along u and v.
    """
    reference = max(
        power(field, math.cos(el) * math.sin(az) - shift[0], math.sin(el) - shift[1], 1.0), 1e-30
    )
    left = _half_power_offset(field, az, el, (-1.0, 0.0), lobes[0], reference, shift)
    right = _half_power_offset(field, az, el, (1.0, 0.0), lobes[0], reference, shift)
    down = up = 0.0
    if not linear:
        down = _half_power_offset(field, az, el, (0.0, -1.0), min(lobes), reference, shift)
        up = _half_power_offset(field, az, el, (0.0, 1.0), min(lobes), reference, shift)
    return (math.degrees(left), math.degrees(right)), (math.degrees(down), math.degrees(up))
