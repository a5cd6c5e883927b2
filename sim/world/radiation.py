"""What each element receives from a direction, or from a point."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.base.arrays import Complexes, Floats


def unit_vectors(az_deg: ArrayLike, el_deg: ArrayLike) -> Floats:
    az, el = np.broadcast_arrays(np.radians(az_deg), np.radians(el_deg))
    return np.stack([np.cos(el) * np.sin(az), np.sin(el), np.cos(el) * np.cos(az)], -1).reshape(
        -1, 3
    )


def neighbours(axis: Floats, values: ArrayLike) -> list[tuple[np.ndarray, Floats]]:
    """Return the entries on each side of the values, each with its weight in a linear
    interpolation."""
    place = np.interp(np.asarray(values, float), axis, np.arange(len(axis)))
    below = np.floor(place).astype(int)
    if len(axis) == 1:
        return [(below, np.ones_like(place))]
    return [(below, 1 - (place - below)), (np.minimum(below + 1, len(axis) - 1), place - below)]


def phasors(turns: Floats) -> Complexes:
    """Return exp(j 2π turns).

    Whole turns go first, so that the quicker single precision will do.
    """
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]


class PatternTable(NamedTuple):
    values: Complexes
    """The fields, by frequency, theta, phi, polarisation and element.

    One element serves for all.
    """
    frequency_ratios: Floats
    theta_rad: Floats
    phi_rad: Floats

    def at(self, units: Floats, frequency_ratio: float) -> Complexes:
        theta = np.arccos(units[:, 2].clip(-1, 1))
        first = self.phi_rad[0]
        phi = first + (np.arctan2(units[:, 1], units[:, 0]) - first) % (2 * np.pi)
        total = np.zeros((len(units), *self.values.shape[3:]), np.complex64)
        columns = neighbours(self.phi_rad, phi)
        for frequency, of_frequency in neighbours(self.frequency_ratios, frequency_ratio):
            for row, of_row in neighbours(self.theta_rad, theta) if of_frequency else ():
                for column, of_column in columns:
                    fraction = (of_frequency * of_row * of_column).astype(np.float32)
                    total += fraction[:, None, None] * self.values[frequency, row, column]
        return total


class Aperture(NamedTuple):
    positions: Floats
    """(element, 3), about the array's centre."""
    pattern: PatternTable | float | None = None
    """A number is q, for a field of cos(θ)^q. None is isotropic."""

    def _gains(self, units: Floats, frequency_ratio: float) -> Complexes | Floats:
        if isinstance(self.pattern, PatternTable):
            return self.pattern.at(units, frequency_ratio)
        return (units[:, 2].clip(0) ** (self.pattern or 0.0)).astype(np.float32)[:, None, None]

    def plane_waves(self, units: Floats, frequency_ratio: float) -> Complexes:
        """Return g_k(d) exp(j 2π frequency_ratio r_k·d), by direction, polarisation and element."""
        return self.across_a_band(units, np.array([frequency_ratio]))[0]

    def across_a_band(self, units: Floats, frequency_ratios: Floats) -> Complexes:
        """Return plane waves at each of these frequencies."""
        waves = phasors(frequency_ratios[:, None, None] * (units @ self.positions.T))[:, :, None]
        if self.pattern is None:
            return waves
        is_dispersive = (
            isinstance(self.pattern, PatternTable) and len(self.pattern.frequency_ratios) > 1
        )
        return waves * np.array(
            [self._gains(units, s) for s in frequency_ratios[: None if is_dispersive else 1]]
        )

    def spherical_wave(self, unit: Floats, distance: float, frequency_ratio: float) -> Complexes:
        """Return the wave from a point this far from the centre, with a size of 1 there, shaped as
        a plane wave."""
        rays = distance * unit - self.positions
        lengths = np.linalg.norm(rays, axis=1)
        gains = self._gains(rays / lengths[:, None], frequency_ratio)
        elements = np.arange(len(rays))
        own = gains[elements, :, elements % gains.shape[2]].T
        return (own * distance / lengths * phasors(frequency_ratio * (distance - lengths)))[None]
