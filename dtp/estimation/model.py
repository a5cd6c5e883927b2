"""The one model of a reading, which adapting, tracking and calibrating all fit.

With the weights w in force, the power received is

    p = N · Σ_k |w_k|²  +  Σ_j A_j · |Σ_k w_k (1 + e_k) a_k(d_j)|²,

times a small relative error, or else it is an outlier. N is one element's noise, A_j and d_j are a
source's power and direction, a_k is element k's ideal response, and e_k is its relative error.
Adapting holds d still, tracking lets it move, and calibrating knows d and solves for e.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan, directions
from dtp.base.arrays import Complexes, Floats

MOST_JAMMERS = 4
NEPERS_A_DB = math.log(10) / 10
"""Of power."""
BELOW_THE_NOISE_DB = 1.5
"""A reading this far under the noise is an outlier, or else the noise is not what was assumed."""


_STEADY_DEVIATIONS_DB = (8, 16, 32), (0.4, 0.75, 1.2)  # by the number of levels


class QuadraticCost(NamedTuple):
    """What a search should minimise over the weights w: the power that is expected from jammers.

    cost(w) = rᴴ · metric · r + power_weight · Σ|w|², where r = rows · w - targets.
    """

    rows: Complexes
    """By term and element."""
    targets: Complexes | None = None
    metric: Complexes | None = None
    """Hermitian. None is the identity."""
    power_weight: float = 0.0
    negligible: float = 0.0
    """A search may stop once the cost is below this."""


class Sighting(NamedTuple):
    """A jammer that the readings show."""

    bearing: Scan
    jnr_db: float
    mirror: Scan | None = None
    """Its image through the beam, if the readings cannot tell the two apart."""
    motion: dict[str, Any] | None = None
    """Of a track: the fields of a word's jammer that give its rates and uncertainty."""


def plane_waves(antenna: Antenna, own_uv: Floats, scale: ArrayLike = 1.0) -> Complexes:
    """a(d) by direction, polarisation and element. `own_uv` is along the array's own axes."""
    towards = antenna.from_own(directions(own_uv[:, 0], own_uv[:, 1], scale))
    return antenna.element_fields(np.ones(antenna.size, np.complex64), towards)


def bearing_of(antenna: Antenna, own_uv: Floats, decimals: int = 2) -> Scan:
    u, v = antenna.from_own(own_uv)
    return Scan.from_uv(u, v, decimals)


def mirror_image(antenna: Antenna, uv: Floats, beam_uv: Floats) -> Floats | None:
    """Through the beam, where real weights give the same power. None if it is out of sight."""
    image = 2 * beam_uv - uv
    if antenna.collinear:
        image[1] = uv[1]
    if image @ image > 1 and antenna.lattice:
        periods = np.array([1 / axis.pitch for axis in antenna.lattice])
        image -= np.rint(image / periods) * periods
    return image if image @ image <= 1 else None


def robust_deviation(values: Floats) -> float:
    """The standard deviation of normal values, from their median absolute deviation."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def is_steady(levels_db: Floats) -> bool:
    """Whether levels with different patterns are too alike to come from jammers in the sidelobes.

    Those scatter by 2 to 6 dB, but a few may be alike by chance. One in twelve may be an outlier.
    """
    count = len(levels_db)
    allowed_db = float(np.interp(count, *_STEADY_DEVIATIONS_DB))
    offsets_db = np.sort(np.abs(levels_db - np.median(levels_db)))[: count - count // 12]
    return count >= _STEADY_DEVIATIONS_DB[0][0] and math.sqrt(np.mean(offsets_db**2)) < allowed_db


def noise_remark(given_db: float | None, learned_db: float) -> str | None:
    """What to tell a user whose `noise_db` the readings contradict."""
    if given_db is None or abs(learned_db - given_db) < BELOW_THE_NOISE_DB:
        return None
    return (
        f"noise_db is given as {given_db:g}, but the readings put one element's noise at about "
        f"{learned_db:.1f}, and that is used"
    )


def steady_above_the_noise(level_db: float) -> str:
    return (
        f"the readings stay {level_db:.1f} dB over the noise whatever is switched: either noise_db "
        "is too low, or a jammer is in the main lobe"
    )
