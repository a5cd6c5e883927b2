"""What a setting gives towards the scan: gain and EIRP, and what each has lost.

With F the field and v the drives, gain goes as |F|² / Σ|v|², and EIRP as |F|². Each loss counts
from the filled array at the same scan, with every element on at its highest gain.
"""

import math
from typing import NamedTuple

from dtp.antenna.antenna import Rating


class Beam(NamedTuple):
    """The beam's powers, where one element's pattern peaks at 1."""

    power: float
    noise_power: float


class Gain(NamedTuple):
    gain_loss_db: float
    eirp_loss_db: float
    gain_dbi: float | None
    eirp_dbm: float | None
    """The gain and the EIRP are each known only if the spec gives what they need."""

    @classmethod
    def of(cls, beam: Beam, filled: Beam, rating: Rating) -> "Gain":
        power, noise_power = max(beam.power, 1e-30), max(beam.noise_power, 1e-30)
        eirp_loss_db = 10 * math.log10(filled.power / power)
        gain_loss_db = eirp_loss_db + 10 * math.log10(noise_power / max(filled.noise_power, 1e-30))
        peak_dbi, power_dbm = rating
        if peak_dbi is None:
            return cls(gain_loss_db, eirp_loss_db, None, None)
        eirp_dbm = None if power_dbm is None else power_dbm + peak_dbi + 10 * math.log10(power)
        gain_dbi = peak_dbi + 10 * math.log10(power / noise_power)
        return cls(gain_loss_db, eirp_loss_db, gain_dbi, eirp_dbm)

    def figures(self, decimals: int = 6) -> dict[str, float]:
        """Return the figures that are known, by name."""
        pairs = zip(self._fields, self, strict=True)
        return {name: round(value, decimals) + 0.0 for name, value in pairs if value is not None}
