"""The one model of a reading, which adapting, tracking and calibrating all fit.

With the radiating weights w and the drives v in force, the mean power received is

    p = (N + Q) · Σ|v|²  +  Σ_j J_j,
    J_j = A_j · mean over i of |Σ_k w_k (1 + e_k) a_k(d_j + o_i δ_j)|².

N is one element's noise. A_j, d_j and δ_j are a source's power, direction and smear: a band or a
near echo spreads it over three points o_i. a_k is element k's ideal response, and e_k its relative
error. Q is stray power, whose field differs at random from word to word: jammers that are not yet
found, and errors that depend on the codes.

The reading's amplitude is normal about √p, with `amplitude_variances`, unless it is an outlier or
the receiver clips. Adapting holds d still, tracking lets it move, and calibrating knows d.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.antenna.directions import Scan, direction_rows
from dtp.antenna.geometry import Geometry
from dtp.base.arrays import Complexes, Floats

MOST_JAMMERS = 4
NEPERS_A_DB = math.log(10) / 10
"""The natural log of a power ratio of 1 dB."""
BELOW_THE_NOISE_DB = 1.5
"""A reading this far under the noise is an outlier, or else the noise is not what was assumed."""
OUTLIER_DEVIATIONS = 3.5
"""A reading this far from its prediction is an outlier; chance does that to 1 in 2,000."""
OUTLIER_CHANCE = 0.02
OUTLIER_SPAN_NEPERS = 8.0
"""An outlier's amplitude may lie anywhere within about 70 dB."""

SMEAR_POINTS = np.array([0.0, -1.0, 1.0]) * math.sqrt(9 / 5)
SMEAR_FRACTIONS = np.array([8.0, 5.0, 5.0]) / 18
"""Gauss's three-point rule for an even spread whose standard deviation is 1."""


def relative_variance(error_db: float) -> float:
    """Return the relative variance of an amplitude whose level has this RMS error."""
    return (error_db * NEPERS_A_DB / 2) ** 2


class Scatter(NamedTuple):
    """The causes of scatter between readings of the same word."""

    reading: float = relative_variance(0.25)
    """The receiver's own relative variance, of amplitude."""
    fading: float = 0.0
    """The relative variance of a jammer's amplitude between readings.

    Rayleigh fading has 4/π - 1.
    """
    stray: float = 0.0
    """Q / N."""
    ceiling_db: float = math.inf
    """The level at which the receiver clips, in the readings' unit."""

    @property
    def error_db(self) -> float:
        return 2 / NEPERS_A_DB * math.sqrt(self.reading)

    @property
    def fluctuation_db(self) -> float:
        """The RMS fluctuation in dB of a log-normal power that has this `fading`."""
        return 2 / NEPERS_A_DB * math.sqrt(math.log1p(self.fading))

    def with_variances(self, variances: Iterable[float]) -> "Scatter":
        """Return a copy with new values of the first three fields, each held within its range."""
        reading, fading, stray = map(
            min, map(max, map(float, variances), LEAST_SCATTER), MOST_SCATTER
        )
        return Scatter(reading, fading, stray, self.ceiling_db)

    def is_clipped(self, power_db: Any) -> Any:
        return power_db > self.ceiling_db - 2.5 * self.error_db


LEAST_SCATTER = (relative_variance(0.07), 1e-4, 1e-3)
MOST_SCATTER = (relative_variance(2.0), 0.6, 1e12)
"""The range of the first three fields of `Scatter`.

A variance of 0 could never be learned to be more.
"""


def amplitude_variances(
    power: Any, jamming: Any, squares: Any, stray: Any, reading: float, fading: float
) -> tuple[Any, Any, Any]:
    """Return the parts of the variance of √p: the receiver's, the fading's, and the stray field's.

    `jamming` is Σ J, `squares` is Σ J², and `stray` is Q Σ|v|². The last is that of a Rician power.
    It takes numbers or arrays, and the kernels compile it too.
    """
    return reading * power, fading * squares / power, stray * (2 * jamming + stray) / (4 * power)


class Observation(NamedTuple):
    """One reading, and the word that it was taken with."""

    time_s: float
    power_db: float
    weights: Complexes
    noise_power: float
    """The receiver's noise with this word, over one element's: Σ|drive|²."""
    frequency_ratio: float
    """The word's frequency over the table's."""
    beam_uv: tuple[float, float]
    noise_db: float | None
    """One element's noise, as the word's trigger gave it."""
    order: int = 0
    """Rises from word to word."""

    @property
    def level_db(self) -> float:
        """The reading as one element's noise level, were there no jammer."""
        return self.power_db - 10 * math.log10(self.noise_power + 1e-30)


class QuadraticCost(NamedTuple):
    """What a search minimises over the weights w: the jammers' power over one element's noise.

    cost(w) = |rows · w - targets|² + power_weight · Σ|w|² - |known · w|².
    """

    rows: Complexes
    """The cost's rows, of the shape (terms, N)."""
    targets: Complexes
    power_weight: float = 0.0
    """What the elements' unknown errors add."""
    known: Complexes | None = None
    """What earlier readings have shown of that."""
    negligible: float = 0.0
    """A search may stop once the cost is below this."""

    def of(self, weights: Complexes) -> float:
        left = self.rows @ weights - self.targets
        total = np.vdot(left, left).real + self.power_weight * np.vdot(weights, weights).real
        return float(
            total - (0 if self.known is None else np.sum(np.abs(self.known @ weights) ** 2))
        )


class JammerEstimate(NamedTuple):
    """A jammer that the readings show."""

    bearing: Scan
    jnr_db: float
    mirror: Scan | None
    """The jammer's image through the beam, if the readings cannot tell the two apart."""
    more: dict[str, Any]
    """The other fields of a word's jammer."""


def plane_waves(geometry: Geometry, own_uv: Floats, frequency_ratio: ArrayLike = 1.0) -> Complexes:
    """Return the plane waves a(d), by direction, polarisation and element.

    `own_uv` is along the array's own axes.
    """
    directions = geometry.from_own(direction_rows(own_uv[:, 0], own_uv[:, 1], frequency_ratio))
    return geometry.element_fields(np.ones(geometry.size, np.complex64), directions)


def phase_slopes(geometry: Geometry, uv: Floats) -> Floats:
    """Return the slope of each element's phase by u and by v, in turns; shape (2, N).

    Heights count through w.
    """
    across = geometry.own.T[:2]
    if geometry.flat:
        return across
    return across - np.outer(uv / max(1 - float(uv @ uv), 0.05**2) ** 0.5, geometry.own[:, 2])


def bearing_of(geometry: Geometry, own_uv: Floats, decimals: int = 2) -> Scan:
    u, v = geometry.from_own(own_uv)
    return Scan.from_uv(u, v, decimals)


def mirror_image(geometry: Geometry, uv: Floats, beam_uv: Floats) -> Floats | None:
    """Return the image of a direction through the beam, where real weights give the same power.

    None if it is out of sight.
    """
    image = 2 * beam_uv - uv
    if geometry.collinear:
        image[1] = uv[1]
    if image @ image > 1 and geometry.lattice:
        periods = np.array([1 / axis.pitch for axis in geometry.lattice])
        image -= np.rint(image / periods) * periods
    return image if image @ image <= 1 else None


def robust_rms(residuals: Floats) -> float:
    """Return the RMS of normal values about 0, from their median size, so outliers do not count."""
    return 1.4826 * float(np.median(np.abs(residuals)))


def robust_deviation(values: Floats) -> float:
    """Return the standard deviation of normal values, from their median absolute deviation."""
    return robust_rms(values - np.median(values))


def clipping_in(powers_db: Floats, are_random: bool = False) -> Scatter | None:
    """Return the level at which a receiver clips and its readings' error there, if it does clip.

    A source's readings thin out towards the top, so a heap of them there is the receiver's.
    Rayleigh's density never passes 0.085 a dB. If the words `are_random`, as probes are, the
    density is smooth too, and the band beneath the heap bounds it more closely.
    """
    count = len(powers_db)
    for half_db in (0.5, 1.5):  # for readings that are good to about 0.2 dB, and to 1 dB
        top_db = float(np.percentile(powers_db, 96 if are_random else 90))
        for _ in range(3):
            heap = powers_db[np.abs(powers_db - top_db) <= 1.5 * half_db]
            top_db = float(np.median(heap)) if len(heap) else top_db
        over_db = powers_db - top_db
        within = np.count_nonzero(np.abs(over_db) <= half_db)
        by_chance = 0.17 * half_db * count
        if are_random:
            beneath = np.count_nonzero(np.abs(over_db + 3 * half_db) <= half_db)
            by_chance = min(by_chance, 1.1 * beneath + 2)
        is_the_top = np.count_nonzero(over_db > 2 * half_db) <= 0.06 * count
        if is_the_top and within > by_chance + 3.5 * math.sqrt(by_chance):
            error_db = max(1.5 * float(np.median(over_db[over_db >= 0])), 0.1)
            return Scatter(relative_variance(error_db), ceiling_db=top_db)
    return None
