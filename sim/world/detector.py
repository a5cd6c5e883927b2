"""The receiver behind the combiner: its readings, and its chance of detecting a target."""

import math
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Floats


class Detector(NamedTuple):
    """A receiver's detector. Powers are in units of one element's noise."""

    own_noise: float = 0.0
    ceiling: float = math.inf
    error_db: float = 0.0
    unit_db: float = 0.0
    """What it reads for a power of 1."""

    def reading_db(self, power: float, rng: np.random.Generator) -> float:
        clipped = min(power + self.own_noise, self.ceiling)
        return self.unit_db + 10 * math.log10(max(clipped, 1e-30)) + rng.normal(0, self.error_db)


def detection_chance(sinr: Floats, pfa: float, pulses: int, swerling: int) -> Floats:
    """Return the chance of detection for a square law, with n pulses summed and a threshold T that
    noise passes with `pfa`.

    A steady target gives a noncentral chi-square (Marcum, 1948). For Swerling's case 1 (1954), the
    chance is Q(n-1, T) + T^(n-1) e^-T / (n-1)! · M(1, n, T / (1 + 1 / (n sinr))), with Q the upper
    incomplete gamma function and M Kummer's. In that form no term overflows.
    """
    from scipy import special, stats  # slow to import

    threshold = special.gammainccinv(pulses, pfa)
    total = np.clip(pulses * sinr, 1e-12, 1e9)
    if swerling == 0:
        return np.asarray(
            stats.ncx2.sf(2 * threshold, 2 * pulses, np.minimum(2 * total, 100 * threshold + 100))
        )
    below = special.gammaincc(pulses - 1, threshold) if pulses > 1 else 0.0
    last_term = stats.poisson.pmf(pulses - 1, threshold)
    return below + last_term * special.hyp1f1(1, pulses, threshold / (1 + 1 / total))
