"""One grid from a pattern file's rows, in any angle convention and order."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.antenna.element import Basis, FarField
from dtp.base.arrays import Complexes, Floats
from dtp.base.errors import InputError

log = logging.getLogger(__name__)

MOST_ROWS = 2_000_000
_MOST_CELLS = 1 << 23
_WIDEST_PHI_GAP_DEG = 121


class PatternRows(NamedTuple):
    frequency_hz: Floats
    """0 where the file gives none."""
    theta_deg: Floats
    phi_deg: Floats
    field: Complexes
    """A column for the total field, or one for each of two polarisations."""
    basis: Basis = "spherical"
    kind: str = ""
    """The format and the columns, in words."""
    to_gain_db: float = 0.0
    """What makes the field's square the file's own gain."""
    az_el: bool = False
    """Whether the two angles are elevation and azimuth."""
    is_gain: bool = False
    """Whether that is gain over an isotropic element, and not directivity or a relative level."""


def joined(parts: list[PatternRows]) -> PatternRows:
    if len(parts) == 1:
        return parts[0]
    hertz, theta, phi, field = (
        np.concatenate(each) for each in zip(*(p[:4] for p in parts), strict=True)
    )
    return parts[0]._replace(frequency_hz=hertz, theta_deg=theta, phi_deg=phi, field=field)


@dataclass(frozen=True)
class PatternFile:
    """The field by frequency, theta, phi and polarisation."""

    path: Path
    field: Complexes
    frequencies_hz: Floats
    theta_deg: Floats
    phi_deg: Floats
    basis: Basis
    kind: str
    to_gain_db: float
    is_gain: bool

    def peak(self) -> tuple[float, float, float]:
        """Return the highest level in dB, and its theta and phi."""
        power = (np.abs(self.field) ** 2).sum(axis=-1).max(axis=0)
        row, column = np.unravel_index(np.argmax(power), power.shape)
        level_db = float(10 * np.log10(power.max())) + self.to_gain_db
        return level_db, float(self.theta_deg[row]), float(self.phi_deg[column])

    def across(self, frequency_hz: float | None, band: tuple[float, float]) -> FarField:
        """Return the frequencies that a band needs; between them the field is interpolated."""
        known = self.frequencies_hz
        axes = np.radians(self.theta_deg), np.radians(self.phi_deg)
        listed = hertz_in_words(known[0]) + (
            f" to {hertz_in_words(known[-1])}" if len(known) > 1 else ""
        )
        if frequency_hz is None and len(known) > 1:
            raise InputError(f"{self.path}: covers {listed}; choose with array.frequency_hz")
        if frequency_hz is None or not known[0]:
            return FarField(self.field, np.ones(1), *axes, self.basis)
        if not 0.98 * known[0] <= frequency_hz <= 1.02 * known[-1]:
            log.warning(
                "%s: is for %s, and the spec's frequency is %s; export it at that one, or correct "
                "array.frequency_hz",
                self.path,
                listed,
                hertz_in_words(frequency_hz),
            )
        frequency_ratios = known / frequency_hz
        first = max(int(np.searchsorted(frequency_ratios, band[0] + 1e-9)) - 1, 0)
        last = min(
            int(np.searchsorted(frequency_ratios, band[1] - 1e-9)), len(frequency_ratios) - 1
        )
        part = slice(min(first, last), last + 1)
        return FarField(self.field[part], frequency_ratios[part], *axes, self.basis)


def hertz_in_words(hertz: float) -> str:
    return f"{hertz / 1e9:.6g} GHz" if hertz >= 1e9 else f"{hertz / 1e6:.6g} MHz"


def to_grid(path: Path, rows: PatternRows) -> PatternFile:
    if not np.isfinite(rows.field).all() or not np.abs(rows.field).max() > 0:
        raise InputError(f"{path}: the pattern is zero everywhere, or has an infinite value")
    if not np.maximum(np.abs(rows.theta_deg), np.abs(rows.phi_deg)).max() <= 360.001:
        raise InputError(f"{path}: theta and phi should be within ±360 degrees")
    rows = _in_standard_angles(_from_az_el(path, rows) if rows.az_el else rows)
    frequency, theta, phi, field = rows[:4]
    frequencies, thetas, phis = (np.unique(axis) for axis in (frequency, theta, phi))
    _check_coverage(path, thetas, phis)
    if len(frequencies) * len(thetas) * len(phis) > _MOST_CELLS:
        raise InputError(f"{path}: its angles form a grid of over {_MOST_CELLS:,} directions")
    phis = np.append(phis, phis[0] + 360)
    grid = np.zeros((len(frequencies), len(thetas), len(phis), field.shape[1]), np.complex64)
    filled = np.zeros(grid.shape[:2], bool)
    order = np.lexsort((phi, theta, frequency))
    changes = (np.diff(frequency[order]) != 0) | (np.diff(theta[order]) != 0)
    tolerance = 0.1 * np.abs(field).max()
    for ring in np.split(order, np.flatnonzero(changes) + 1):
        size = np.linalg.norm(field[ring], axis=1)
        clash = (np.diff(phi[ring]) == 0) & (np.abs(np.diff(size)) > tolerance)
        if clash.any():
            raise InputError(
                f"{path}: has two values for theta {theta[ring[0]]:g}, phi "
                f"{phi[ring[np.argmax(clash)]]:g}. Theta should count from boresight, "
                "and several frequencies need a column of their own"
            )
        at = (
            np.searchsorted(frequencies, frequency[ring[0]]),
            np.searchsorted(thetas, theta[ring[0]]),
        )
        filled[at] = True
        for polarisation in range(field.shape[1]):
            values = field[ring, polarisation]
            grid[at][:, polarisation] = np.interp(phis, phi[ring], values, period=360)
    if not filled.all():
        which, row = np.argwhere(~filled)[0]
        raise InputError(f"{path}: has no theta {thetas[row]:g} at {frequencies[which]:g} Hz")
    if thetas[-1] < 170:  # as over a ground plane: nothing radiates beyond the last theta
        thetas = np.append(thetas, [max(thetas[-1], 90) + 1e-3, 180])
        grid = np.pad(grid, ((0, 0), (0, 2), (0, 0), (0, 0)))
    return PatternFile(
        path, grid, frequencies, thetas, phis, rows.basis, rows.kind, rows.to_gain_db, rows.is_gain
    )


def _in_standard_angles(rows: PatternRows) -> PatternRows:
    """Return the rows with theta from 0 to 180 and phi from 0 to 360.

    Past a pole their unit vectors reverse.
    """
    theta = np.round((rows.theta_deg + 180) % 360 - 180, 4)
    theta[rows.theta_deg == 180] = 180
    poles = np.flatnonzero((theta == 0) | (np.abs(theta) == 180))
    again = poles if (theta < 0).any() else poles[:0]  # half of the pole is then implied
    index = np.concatenate([np.arange(len(theta)), again])
    turned = np.concatenate([theta < 0, theta[again] >= 0])
    phi = np.round((rows.phi_deg[index] + 180 * turned) % 360, 4) % 360
    field = rows.field[index].astype(np.complex64, copy=False)
    if rows.field.shape[1] == 2 and _turns_with_phi(rows):
        field[turned] *= -1
    return rows._replace(
        frequency_hz=rows.frequency_hz[index],
        theta_deg=np.abs(theta[index]),
        phi_deg=phi,
        field=field,
    )


def _turns_with_phi(rows: PatternRows) -> bool:
    """Return whether the basis of the field's parts turns with phi.

    Tools build circular parts on either basis. At boresight, only the spherical one varies.
    """
    if rows.basis != "other":
        return rows.basis == "spherical"
    at_pole = rows.field[(rows.theta_deg == 0) & (rows.frequency_hz == rows.frequency_hz[0])]
    return bool(len(at_pole) and np.abs(at_pole - at_pole[0]).max() > 0.3 * np.abs(at_pole).max())


def _from_az_el(path: Path, rows: PatternRows) -> PatternRows:
    """Resample onto a fine grid of theta and phi. Behind what the file covers, nothing radiates."""
    from scipy.interpolate import RegularGridInterpolator

    given = rows.frequency_hz, rows.theta_deg.round(4), ((rows.phi_deg + 180) % 360 - 180).round(4)
    (frequencies, at_f), (els, at_el), (azs, at_az) = (
        np.unique(axis, return_inverse=True) for axis in given
    )
    if not (
        -90.001 <= els[0] <= -80 and 80 <= els[-1] <= 90.001 and azs[0] <= -80 and azs[-1] >= 80
    ):
        raise InputError(
            f"{path}: covers azimuth {azs[0]:g} to {azs[-1]:g} and elevation {els[0]:g} to "
            f"{els[-1]:g}; both should cover ±90 degrees about boresight, and elevation no more"
        )
    shape = len(els), len(azs), len(frequencies)
    if math.prod(shape) > len(rows.field):
        raise InputError(f"{path}: its azimuths and elevations do not fill a grid")
    grid = np.full((*shape, rows.field.shape[1]), np.nan, np.complex64)
    grid[at_el, at_az, at_f] = rows.field
    if (
        not np.abs(np.abs(grid[at_el, at_az, at_f]) - np.abs(rows.field)).max()
        <= 0.1 * np.abs(rows.field).max()
        or np.isnan(grid).any()
    ):
        raise InputError(f"{path}: has two values for one direction, or none for another")
    if azs[0] + 360 - azs[-1] < 1.5 * np.diff(azs).max():  # it goes all the way round
        azs, grid = np.r_[azs[-1] - 360, azs, azs[0] + 360], grid[:, np.r_[-1, : len(azs), 0]]
    count = 90 * math.ceil(1 / min(max(np.diff(els).min(), 0.5), 1.0))
    theta, phi = (
        each.ravel()
        for each in np.meshgrid(
            np.linspace(0, 180, 2 * count + 1), np.arange(4 * count) * 90 / count
        )
    )
    sine = np.sin(np.radians(theta))
    up = np.sin(np.radians(theta)) * np.sin(np.radians(phi))
    az = np.degrees(np.arctan2(sine * np.cos(np.radians(phi)), np.cos(np.radians(theta)))).round(6)
    az = np.where(theta <= 90, np.clip(az, azs[0], azs[-1]), az)
    points = np.column_stack([np.clip(np.degrees(np.arcsin(up)), els[0], els[-1]), az])
    field = RegularGridInterpolator((els, azs), grid, bounds_error=False, fill_value=0)(points)
    return rows._replace(
        frequency_hz=np.repeat(frequencies, len(theta)),
        theta_deg=np.tile(theta, len(frequencies)),
        phi_deg=np.tile(phi, len(frequencies)),
        field=np.moveaxis(field, 1, 0).reshape(-1, rows.field.shape[1]),
        basis="ludwig" if rows.basis == "ludwig" else "other",
    )


def _check_coverage(path: Path, thetas: Floats, phis: Floats) -> None:
    if thetas[0] > 10 or thetas[-1] < 80:
        raise InputError(
            f"{path}: theta runs from {thetas[0]:g} to {thetas[-1]:g} degrees; it should cover "
            "0 to 90. If the angles are radians, say so in the header"
        )
    gaps = np.diff(phis, append=phis[0] + 360)
    one_cut = len(phis) == 1 or (len(phis) == 2 and gaps[0] == 180)
    if gaps.max() > _WIDEST_PHI_GAP_DEG and not one_cut:
        start = phis[np.argmax(gaps)]
        raise InputError(f"{path}: has no data for phi from {start:g} to {start + gaps.max():g}")
