"""Warnings of absolute figures that a spec implies, and that no array can have."""

import logging
import math

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.antenna.pattern import Pattern

log = logging.getLogger(__name__)
_MARGIN_DB = 0.5  # for rounded data sheets, and for calibrations that scatter about 0 dB


def check_ratings(place: str, antenna: Antenna) -> None:
    """Check the gain and the drive of the filled array at boresight.

    It costs nothing if the spec gives no gain.
    """
    peak_gain_dbi, power_dbm = antenna.rating
    if peak_gain_dbi is None:
        return
    filled = antenna.filled(antenna.steer(Scan()))
    pattern = Pattern(antenna, filled.weights, Scan())
    gain_dbi = peak_gain_dbi + 10 * math.log10(pattern.beam_power / filled.noise_power)
    if gain_dbi > (directivity_dbi := pattern.directivity_dbi()) + _MARGIN_DB:
        log.warning(
            "%s: the filled array's gain of %.1f dBi is above its directivity of %.1f dBi, which "
            "cannot be. In an array, an element has less gain than alone: lower "
            "array.element_gain_dbi, or give its pattern in array.element",
            place,
            gain_dbi,
            directivity_dbi,
        )
    drive_db = 20 * math.log10(np.median(np.abs(filled.drive)) + 1e-15)
    if power_dbm is not None and drive_db > _MARGIN_DB:
        log.warning(
            "%s: the calibration and the states put the drive %.1f dB above full, and eirp_dbm "
            "counts that on top of array.element_power_dbm. Give gains relative to full drive",
            place,
            drive_db,
        )
