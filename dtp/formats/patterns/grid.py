"""From a pattern file's rows, in any angle convention and order, to one grid."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.antenna.element import FarField
from dtp.base.arrays import Complexes, Floats
from dtp.base.errors import InputError

log = logging.getLogger(__name__)

_MOST_CELLS = 1 << 23
_WIDEST_PHI_GAP_DEG = 121


class PatternRows(NamedTuple):
    frequency_hz: Floats
    """0 where the file gives none."""
    theta_deg: Floats
    phi_deg: Floats
    field: Complexes
    """A column for the total field, or one for each of two polarisations."""


@dataclass(frozen=True)
class PatternFile:
    """The field by frequency, theta, phi and polarisation. Its square is the file's own gain."""

    path: Path
    field: Complexes
    frequencies_hz: Floats
    theta_deg: Floats
    phi_deg: Floats

    def peak(self) -> tuple[float, float, float]:
        """The highest level in dB, and its theta and phi."""
        power = (np.abs(self.field) ** 2).sum(axis=-1).max(axis=0)
        row, column = np.unravel_index(np.argmax(power), power.shape)
        level_db = float(10 * np.log10(power.max()))
        return level_db, float(self.theta_deg[row]), float(self.phi_deg[column])

    def across(self, frequency_hz: float | None, band: tuple[float, float]) -> FarField:
        """The frequencies that a band needs; between them the field is interpolated."""
        known = self.frequencies_hz
        axes = np.radians(self.theta_deg), np.radians(self.phi_deg)
        listed = f"{known[0]:.6g}" + (f" to {known[-1]:.6g}" if len(known) > 1 else "")
        if frequency_hz is None and len(known) > 1:
            raise InputError(f"{self.path}: covers {listed} Hz; choose with array.frequency_hz")
        if frequency_hz is None or not known[0]:
            return FarField(self.field, np.ones(1), *axes)
        if not 0.95 * known[0] <= frequency_hz <= 1.05 * known[-1]:
            log.warning("%s: is for %s Hz; it is used at %.6g Hz", self.path, listed, frequency_hz)
        scales = known / frequency_hz
        first = max(int(np.searchsorted(scales, band[0] + 1e-9)) - 1, 0)
        last = min(int(np.searchsorted(scales, band[1] - 1e-9)), len(scales) - 1)
        part = slice(min(first, last), last + 1)
        return FarField(self.field[part], scales[part], *axes)


def to_grid(path: Path, rows: PatternRows) -> PatternFile:
    if not np.isfinite(rows.field).all() or not np.abs(rows.field).max() > 0:
        raise InputError(f"{path}: the pattern is zero everywhere, or has an infinite value")
    if not np.maximum(np.abs(rows.theta_deg), np.abs(rows.phi_deg)).max() <= 360.001:
        raise InputError(f"{path}: theta and phi should be within ±360 degrees")
    frequency, theta, phi, field = _in_standard_angles(rows)
    frequencies, thetas, phis = (np.unique(axis) for axis in (frequency, theta, phi))
    _check_coverage(path, thetas, phis)
    if len(frequencies) * len(thetas) * len(phis) > _MOST_CELLS:
        raise InputError(f"{path}: its angles form a grid of over {_MOST_CELLS:,} directions")
    phis = np.append(phis, phis[0] + 360)
    grid = np.zeros((len(frequencies), len(thetas), len(phis), field.shape[1]), complex)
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
    return PatternFile(path, grid, frequencies, thetas, phis)


def _in_standard_angles(rows: PatternRows) -> PatternRows:
    """Theta from 0 to 180 and phi from 0 to 360. Past a pole both unit vectors reverse."""
    theta = np.round((rows.theta_deg + 180) % 360 - 180, 4)
    theta[rows.theta_deg == 180] = 180
    poles = np.flatnonzero((theta == 0) | (np.abs(theta) == 180))
    again = poles if (theta < 0).any() else poles[:0]  # half of the pole is then implied
    index = np.concatenate([np.arange(len(theta)), again])
    turned = np.concatenate([theta < 0, theta[again] >= 0])
    phi = np.round((rows.phi_deg[index] + 180 * turned) % 360, 4) % 360
    sign = np.where(turned & (rows.field.shape[1] == 2), -1, 1)
    return PatternRows(
        rows.frequency_hz[index], np.abs(theta[index]), phi, rows.field[index] * sign[:, None]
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
