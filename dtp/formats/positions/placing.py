"""Whether a layout's size and attitude are plausible, and turning it to face boresight."""

import logging
from typing import Literal

import numpy as np

from dtp.antenna import layout
from dtp.base.arrays import Floats
from dtp.base.errors import InputError

log = logging.getLogger(__name__)

Facing = Literal["+x", "-x", "+y", "-y", "+z", "-z"]
FRAMES: dict[str, Floats] = {
    name: np.array(rows, float)
    for name, rows in {
        "+x": ((0, 1, 0), (0, 0, 1), (1, 0, 0)),
        "-x": ((0, -1, 0), (0, 0, 1), (-1, 0, 0)),
        "+y": ((-1, 0, 0), (0, 0, 1), (0, 1, 0)),
        "-y": ((1, 0, 0), (0, 0, 1), (0, -1, 0)),
        "+z": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
        "-z": ((-1, 0, 0), (0, 1, 0), (0, 0, -1)),
    }.items()
}
"""dtp's x, y and z in the file's axes. The file's z becomes elevation, as in MATLAB."""
_PLAUSIBLE_SPACING = (0.06, 10.0)
_USUAL_SPACING = (0.15, 2.5)
_EARTH_RADIUS_M = (6.33e6, 6.40e6)
_MOST_TILT_DEG = 25.0  # sites slope, and panels lean back, by less than this


def typical_spacing(positions: Floats) -> float:
    return float(np.median(layout.nearest(positions, positions, 2)[0]))


def check_spacing(spacing: float, place: object, has_unit: bool) -> None:
    """Catch a wrong unit or frequency by the spacing that it gives."""
    finding = f"{place}: neighbours are {spacing:.3g} wavelengths apart"
    if has_unit and not _PLAUSIBLE_SPACING[0] <= spacing <= _PLAUSIBLE_SPACING[1]:
        raise InputError(
            f"{finding}, which suggests a wrong unit or frequency_hz. "
            "If it is right, set array.check_spacing = false"
        )
    if not _USUAL_SPACING[0] <= spacing <= _USUAL_SPACING[1]:
        guess = "mm" if spacing > 1 else "m"
        remedy = (
            "check the unit and frequency_hz"
            if has_unit
            else f'if the lengths are in {guess}, set unit = "{guess}" and frequency_hz'
        )
        log.warning("%s; %s", finding, remedy)


def _is_earth_centred(positions: Floats, metres_a_wavelength: float | None) -> bool:
    distance_m = float(np.linalg.norm(positions.mean(axis=0))) * (metres_a_wavelength or 0)
    return (
        _EARTH_RADIUS_M[0] < distance_m < _EARTH_RADIUS_M[1]
        and abs(positions[:, 2].mean()) > np.ptp(positions, axis=0).max() * 100
    )


def _normal(positions: Floats) -> Floats | None:
    """Return the normal of the plane that fits best, on the side of +z.

    None for a line, or for no plane at all.
    """
    offsets = positions - positions.mean(axis=0)
    variances, axes = np.linalg.eigh(offsets.T @ offsets)
    if variances[1] < 1e-4 * variances[2] or variances[0] > 0.02 * variances[1]:
        return None
    normal = axes[:, 0]
    return normal * np.sign(normal[2] if abs(normal[2]) > 1e-3 else normal[np.abs(normal).argmax()])


def facing_boresight(
    positions: Floats, facing: str | None, metres_a_wavelength: float | None, place: object
) -> Floats:
    """Turn the positions as `facing` says.

    Without it, warn of a layout that seems to need turning.
    """
    if facing in FRAMES:
        return positions @ FRAMES[facing].T
    earth = _is_earth_centred(positions, metres_a_wavelength)
    centre = positions.mean(axis=0)
    normal = _normal(positions) if np.ptp(positions[:, 2]) else None
    if facing:
        if earth:  # the vertical of the WGS 84 ellipsoid
            normal = centre * (1, 1, 1 / (1 - 0.00669438))
        if normal is None:
            if np.ptp(positions[:, 2]):
                raise InputError(
                    f'{place}: lies in no one plane; give array.facing as an axis, such as "+x"'
                )
            return positions
        up = normal / np.linalg.norm(normal)
        east = np.cross((0, 0, 1), up) if earth or abs(up[2]) < 0.5 else np.cross((0, 1, 0), up)
        east = east / np.linalg.norm(east)
        return ((positions - centre) @ np.array([east, np.cross(up, east), up]).T).round(9)
    extent = np.ptp(positions, axis=0)
    if earth:
        log.warning(
            '%s: looks Earth-centred; set array.facing = "auto" for east, north and up', place
        )
    elif extent[0] < 1e-3 * extent[2] or (normal is not None and abs(normal[0]) > 0.99):
        log.warning(
            "%s: lies in the y-z plane, as in MATLAB, and so is seen edge on; "
            'set array.facing = "+x"',
            place,
        )
    elif (
        normal is not None
        and (tilt_deg := np.degrees(np.arccos(min(normal[2], 1)))) > _MOST_TILT_DEG
        and not _is_an_arc(positions)
    ):
        log.warning(
            "%s: its plane is tilted %.0f° from boresight; "
            'set array.facing = "auto" to turn it, or "+z" to keep it',
            place,
            tilt_deg,
        )
    return positions


def _is_an_arc(positions: Floats) -> bool:
    """Return whether the positions are a bent line.

    A bent line lies in an upright plane too, but has few elements for its area.
    """
    extent = np.sort(np.ptp(positions, axis=0))
    spacing = typical_spacing(positions)
    return bool(
        len(positions) * spacing < 1.3 * (extent[2] + 2 * extent[1]) and extent[1] < extent[2] * 0.6
    )
