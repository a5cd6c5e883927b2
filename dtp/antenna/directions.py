"""Directions and sectors, as users give them and as the kernels take them."""

import itertools
import math
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from dtp.base.arrays import Floats
from dtp.base.validation import Angle, AngleRange, Model

LIGHT_M_PER_S = 299_792_458.0


class Scan(Model):
    """A direction in degrees from boresight: u = cos(el) sin(az), v = sin(el).

    Give `az_deg` and `el_deg`, or else `theta_deg` and `phi_deg`.

    >>> np.round(dtp.Scan(az_deg=30, el_deg=10).uv, 4)
    array([0.4924, 0.1736])
    """

    az_deg: Angle = 0.0
    el_deg: Angle = 0.0
    other_keys: ClassVar = ("theta_deg", "phi_deg")
    """Which a demand takes in their place."""

    @property
    def uv(self) -> tuple[float, float]:
        az, el = math.radians(self.az_deg), math.radians(self.el_deg)
        return math.cos(el) * math.sin(az), math.sin(el)

    def squinted(self, scale: float) -> tuple[float, float]:
        """Return the beam's (u, v) at `scale` times the frequency for which the phases are set."""
        u, v = self.uv
        shrink = max(scale, math.hypot(u, v))
        return u / shrink, v / shrink

    @classmethod
    def from_uv(cls, u: float, v: float, decimals: int = 4) -> "Scan":
        az = math.atan2(u, math.sqrt(max(1 - u * u - v * v, 0)))
        el = math.asin(min(max(v, -1), 1))
        return cls(
            az_deg=round(math.degrees(az), decimals), el_deg=round(math.degrees(el), decimals)
        )


class Sector(Model):
    """A range of azimuth and elevation, edges included."""

    az_deg: AngleRange
    el_deg: AngleRange | None = Field(
        default=None,
        description="Left out, the sector lies in the azimuth cut, at an elevation of 0.",
    )
    is_uv: ClassVar[bool] = False
    """Whether `az_deg` holds arcsines of u, which makes the sector a rectangle in (u, v)."""

    @property
    def elevations_deg(self) -> tuple[float, float]:
        return self.el_deg or (0.0, 0.0)

    @property
    def edges_deg(self) -> tuple[float, float, float, float]:
        """The lowest and the highest azimuth, and then elevation."""
        return *self.az_deg, *self.elevations_deg

    def outline(self, frequency_ratio: float = 1.0) -> Floats:
        """Return nine rows of `direction_rows`: the corners, the middles of the sides, and the
        centre."""
        sines_az, sines_el = (
            [math.sin(math.radians(angle)) for angle in (low, (low + high) / 2, high)]
            for low, high in (self.az_deg, self.elevations_deg)
        )
        rows = []
        for sine, v in itertools.product(sines_az, sines_el):
            rim = math.sqrt(1 - v * v)
            u = min(max(sine, -rim), rim) if self.is_uv else sine * rim
            rows.append((u, v, math.sqrt(max(rim * rim - u * u, 0.0)), frequency_ratio))
        return np.array(rows)


def direction_rows(u: ArrayLike, v: ArrayLike, frequency_ratio: ArrayLike = 1.0) -> Floats:
    """Return the kernels' rows of u, v, w and frequency ratio, in front of the array."""
    if isinstance(u, float) and isinstance(v, float) and isinstance(frequency_ratio, float):
        return np.array([[u, v, math.sqrt(max(1 - u * u - v * v, 0.0)), frequency_ratio]])
    rows = np.empty((*np.broadcast(u, v, frequency_ratio).shape, 4))
    rows[..., 0], rows[..., 1], rows[..., 3] = u, v, frequency_ratio
    rows[..., 2] = np.sqrt(np.maximum(1 - rows[..., 0] ** 2 - rows[..., 1] ** 2, 0))
    return rows.reshape(-1, 4)


def angle_directions(
    az_deg: ArrayLike, el_deg: ArrayLike, frequency_ratio: ArrayLike = 1.0
) -> Floats:
    az, el = np.radians(az_deg), np.radians(el_deg)
    return direction_rows(np.cos(el) * np.sin(az), np.sin(el), frequency_ratio)
