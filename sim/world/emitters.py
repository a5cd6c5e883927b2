"""Sources that fade, fill a band and echo; and the power that an excited array takes from them."""

import math
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from dtp.base.arrays import Complexes, Floats
from sim.world.circuit import Excited
from sim.world.radiation import Aperture

_MOST_FREQUENCIES = 64
_gauss_rule = cache(np.polynomial.legendre.leggauss)


class Emitter(NamedTuple):
    """One source at some instants."""

    units: Floats
    """(instant, 3): its direction."""
    band: tuple[float, float] = (0.0, 0.0)
    """The band's edges less the carrier, as frequency ratios. The power is even between them."""
    echo_units: Floats | None = None
    echo_factors: Complexes | None = None
    """For each instant: the echo's field over that of the direct path."""


class Arrival(NamedTuple):
    """A source's field at one frequency, for a power of 1 in all."""

    frequency_ratio: float
    waves: Complexes
    """The waves, by instant, polarisation and element."""


def arrivals(aperture: Aperture, emitter: Emitter, carrier: float) -> list[Arrival]:
    """Return a source's arrivals, by Gauss's rule across the band, with a few points for each lobe
    that the band sweeps."""
    low, high = emitter.band
    points, fractions = np.zeros(1), np.full(1, 2.0)
    if high > low:
        lobes = (high - low) * float(np.linalg.norm(np.ptp(aperture.positions, axis=0)))
        points, fractions = _gauss_rule(min(4 + math.ceil(2 * lobes), _MOST_FREQUENCIES))
    frequency_ratios = carrier + low + (high - low) * (points + 1) / 2
    waves = aperture.across_a_band(emitter.units, frequency_ratios)
    if emitter.echo_units is not None and emitter.echo_factors is not None:
        echo = aperture.across_a_band(emitter.echo_units, frequency_ratios)
        waves = waves + emitter.echo_factors[:, None, None].astype(np.complex64) * echo
    if high > low:
        waves *= np.sqrt(fractions / 2, dtype=np.float32)[:, None, None, None]
    return list(map(Arrival, frequency_ratios.tolist(), waves))


def received(excited: Excited, source: list[Arrival]) -> Floats:
    """Return the power that is received from a source, for each instant."""
    fields = np.hstack(
        [waves @ excited.weights(frequency_ratio) for frequency_ratio, waves in source]
    )
    return (fields.real**2 + fields.imag**2).sum(axis=1, dtype=float)


def fading(rng: np.random.Generator, law: float | Literal["rayleigh"], count: int) -> Floats:
    """Draw factors on a power, with a mean of 1.

    A `law` that is a number is the RMS of a level that is normal in dB.
    """
    if law == "rayleigh":
        return rng.exponential(size=count)
    nepers = float(law) * math.log(10) / 10
    return np.exp(rng.normal(-(nepers**2) / 2, nepers, count)) if law else np.ones(count)
