"""Compiled chance that independent errors of the elements lift a level over its limit.

The errors add a circular normal field, so each direction's amplitude is Rician. A risk is the
expected number of separate patches that pass the limit. It is counted on a grid of samples, as
those that pass while the one before them on each axis does not, after Rice's rate of crossings.
`a` and `b` are the amplitude and its limit, over the standard deviation of one component of
the added field.
"""

import math

import numpy as np

from dtp.antenna.kernels.fields import Field, height, noise_gain, power
from dtp.antenna.kernels.sectors import (
    AZ_HIGH,
    AZ_LOW,
    EL_HIGH,
    EL_LOW,
    RATIO_HIGH,
    RATIO_LOW,
    Resolution,
    beam_at,
    measuring_counts,
    u_in,
)
from dtp.base.arrays import Floats
from dtp.base.compilation import inner_kernel, kernel, leaf_kernel

SAFE_DEVIATIONS = 5.5
"""A level so far below its limit passes it once in fifty million."""
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_SAMPLES_A_GAIN = 3  # the added power changes slowly, and takes a direct sum
# the fields of a sample, after the three of its wave vector
_CHANCE = 3
_HAZARD = 4
_PEAK_CURVATURE = 1.5  # of a sidelobe, over that of the added field: 1 to 3, and low is cautious


@inner_kernel
def _rice_factor(r: float, a: float) -> float:
    """Return r I0(ar) exp(-ar), by the approximation of Olivares, Martin and Valero (2018)."""
    z = a * r
    ratio = (1 + 0.24273 * z * z) / (1 + 0.43023 * z * z) / math.sqrt(math.sqrt(1 + z * z / 4))
    return r * ratio * (1 + math.exp(-2 * z)) / 2


@leaf_kernel
def passing(a: float, b: float) -> tuple[float, float]:
    """Return the chance that the amplitude is over `b` (Marcum's Q), and its density there over
    that."""
    x = min(max(b - a, -8.0), 30.0)
    tail = math.erfc(x / math.sqrt(2)) / 2
    density = math.exp(-x * x / 2) / _ROOT_TWO_PI
    # The slow factor of Rice's density is taken at the tail's mean, which is exact for a = 0.
    mean_factor = _rice_factor(a + density / tail, a)
    chance = min(mean_factor * tail * _ROOT_TWO_PI, 1.0) if x > -3 else 1.0
    return chance, _rice_factor(b, a) * density / (mean_factor * tail)


@inner_kernel
def _new_fraction(here: Floats, before: Floats, slope_covariance: Floats) -> float:
    """Return the fraction of the units that pass the limit here and not at the sample before."""
    squared = 0.0
    for m in range(3):
        for n in range(3):
            squared += (here[m] - before[m]) * slope_covariance[m, n] * (here[n] - before[n])
    rise = math.log(here[_CHANCE] / before[_CHANCE])
    noise = max(here[_HAZARD] * math.sqrt(max(squared, 0.0)), 1e-9)
    z = rise / noise
    upward = rise * math.erfc(-z / math.sqrt(2)) / 2 + noise * math.exp(-z * z / 2) / _ROOT_TWO_PI
    steady = min(max(rise, 0.0), upward)
    # A rise of the chance itself saturates; crossings by the added field go on adding up.
    return 1 - math.exp(-steady) * (1 - min(upward - steady, 1.0))


@kernel
def weight_moments(field: Field) -> tuple[float, Floats]:
    """Return the weights' summed power, and the covariance of the phase slopes that it gives."""
    points = field.sources.points
    weights = field.sources.weights
    total = 1e-30
    means = np.empty(3)
    slope_covariance = np.empty((3, 3))
    for k in range(len(weights)):
        total += weights[k].real ** 2 + weights[k].imag ** 2
    for m in range(3):
        for n in range(m + 1):
            first = second = 0.0
            for k in range(len(weights)):
                moment = (weights[k].real ** 2 + weights[k].imag ** 2) * points[m, k]
                first = first + moment
                second = second + moment * points[n, k]
            means[m] = first / total
            slope_covariance[m, n] = slope_covariance[n, m] = (
                4 * math.pi**2 * (second / total - means[m] * means[n])
            )
    return total, slope_covariance


@kernel
def sector_risk(
    field: Field,
    sum_field: Field,
    sector: Floats,
    limit: float,
    scan_uv: tuple[float, float],
    lobes: Resolution,
    imbalance: float,
    slope_covariance: Floats,
    variance: float,
) -> float:
    """Return the expected number of patches of a sector that pass `limit`, an amplitude over the
    sum beam.

    `variance` is that of an element's relative error. Another frequency mostly sees the same
    patches at other angles, so only the sector's outer edges, which sweep on, count again.
    """
    across, up, frequency_count = measuring_counts(sector, lobes)
    # the wave vector, the chance, the hazard
    samples = np.empty((2, up, across, 5))
    risk = 0.0
    unit = 1.0
    for k in range(frequency_count):
        frequency_ratio = sector[RATIO_LOW] + (sector[RATIO_HIGH] - sector[RATIO_LOW]) * k / max(
            frequency_count - 1, 1
        )
        beam_u, beam_v = beam_at(scan_uv, frequency_ratio)
        beam = math.sqrt(power(sum_field, beam_u, beam_v, frequency_ratio))
        now = samples[k % 2]
        earlier = samples[1 - k % 2]
        for j in range(up):
            el = sector[EL_LOW] + (sector[EL_HIGH] - sector[EL_LOW]) * j / max(up - 1, 1)
            top = up > 1 and ((j == 0 and el < 0) or (j == up - 1 and el > 0))
            for i in range(across):
                az = sector[AZ_LOW] + (sector[AZ_HIGH] - sector[AZ_LOW]) * i / max(across - 1, 1)
                side = (i == 0 and az < 0) or (i == across - 1 and az > 0)
                if k and not (side or top):
                    continue
                u = u_in(sector, az, math.cos(el))
                v = math.sin(el)
                here = now[j, i]
                if k or i % _SAMPLES_A_GAIN == 0:
                    unit = (
                        math.sqrt(
                            variance * noise_gain(field, u, v, frequency_ratio, imbalance) / 2
                        )
                        + 1e-15
                    )
                here[0], here[1], here[2] = (
                    frequency_ratio * u,
                    frequency_ratio * v,
                    frequency_ratio * height(u, v),
                )
                here[_CHANCE], here[_HAZARD] = passing(
                    math.sqrt(power(field, u, v, frequency_ratio)) / unit, limit * beam / unit
                )
                if here[_CHANCE] < 1e-9:
                    continue
                along = (
                    _new_fraction(here, now[j, i - 1], slope_covariance)
                    if i and (top or not k)
                    else 1.0
                )
                rising = (
                    _new_fraction(here, now[j - 1, i], slope_covariance)
                    if j and (side or not k)
                    else 1.0
                )
                onward = _new_fraction(here, earlier[j, i], slope_covariance) if k else 1.0
                risk += here[_CHANCE] * along * rising * onward
    return risk


@leaf_kernel
def peak_risk(
    field: Field,
    peaks: Floats,
    limit: float,
    frequency_ratio: float,
    imbalance: float,
    variance: float,
    axes: int,
) -> float:
    """Return the risk at each peak, given as rows of relative power, u and v.

    `variance` is over the beam's power.
    """
    risk = 0.0
    for k in range(len(peaks)):
        unit = math.sqrt(
            variance * noise_gain(field, peaks[k, 1], peaks[k, 2], frequency_ratio, imbalance) / 2
        )
        a = math.sqrt(peaks[k, 0]) / (unit + 1e-15)
        chance, hazard = passing(a, limit / (unit + 1e-15))
        risk += chance * (1 + hazard / (_PEAK_CURVATURE * max(a, 0.3))) ** (axes / 2)
    return risk


@leaf_kernel
def level_risk(a: float, b: float, length: float, breadth: float) -> float:
    """Return the risk for one level throughout a patch.

    Its sides are in radians of the added field's phase.
    """
    chance, hazard = passing(a, b)
    return chance * (1 + length * hazard / _ROOT_TWO_PI) * (1 + breadth * hazard / _ROOT_TWO_PI)


@leaf_kernel
def highest_amplitude(b: float, length: float, breadth: float, risk: float) -> float:
    """Return the `a` at which a patch has this risk."""
    low, high = max(b - 8, 0.0), b
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (
            (low, middle) if level_risk(middle, b, length, breadth) > risk else (middle, high)
        )
    return low
