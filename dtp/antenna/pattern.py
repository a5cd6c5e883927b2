"""The pattern of a driven array, and its measures. Levels are relative to the scan direction."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from dtp.antenna import element
from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan, Sector, angle_directions
from dtp.antenna.kernels import fields as field_kernels
from dtp.antenna.kernels import peaks as peak_kernels
from dtp.antenna.kernels import sectors as sector_kernels
from dtp.antenna.kernels.survey import EVERYWHERE, survey
from dtp.base.arrays import Complexes, Floats

FLOOR_DB = -300.0
"""What a pattern with no sidelobe at all reports."""
_FLOOR = 10 ** (FLOOR_DB / 10)


def power_db(power: float) -> float:
    return 10 * math.log10(max(power, _FLOOR))


class Extreme(NamedTuple):
    """A level and where it was found."""

    level_db: float
    u: float
    v: float
    scale: float


class Pattern:
    """Measures hold across the antenna's band; widths and directivity are at its centre.

    `gridded=False` skips the transform, which is quicker if only a few levels are wanted.
    """

    def __init__(
        self, antenna: Antenna, weights: Complexes, scan: Scan, gridded: bool = True
    ) -> None:
        self.antenna, self.weights, self.scan = antenna, weights, scan
        self.field = antenna.field(weights, gridded)
        self._uv = scan.uv
        self._lobes = antenna.lobe_pair

    @cached_property
    def beam_power(self) -> float:
        """Towards the scan, where one element's peak power is 1."""
        u, v = self._uv
        w = math.sqrt(max(1 - u * u - v * v, 0.0))
        return max(field_kernels.summed_power(self.field, u, v, w, 1.0), _FLOOR)

    def powers(self, towards: Floats) -> Floats:
        """Power for rows of `directions`, where one element's peak power is 1."""
        return field_kernels.powers(self.field, towards)

    def level_db(self, az_deg: ArrayLike, el_deg: ArrayLike = 0.0) -> Floats:
        """The level in each direction, at the centre frequency."""
        relative = self.powers(angle_directions(az_deg, el_deg)) / self.beam_power
        return 10 * np.log10(np.maximum(relative, _FLOOR)).reshape(
            np.broadcast(az_deg, el_deg).shape
        )

    def beam_uv(self) -> tuple[float, float]:
        """Where the beam really peaks: elements and coarse phases pull it off the scan."""
        return peak_kernels.beam_peak(self.field, self._uv, 1.0, self._lobes, self.antenna.linear)

    def maxima(self, floor_db: float) -> Floats:
        """On a plane: rows of level (dB), u, v and scale for the peaks, highest first."""
        coverage, floor, parts = self.antenna.coverage, self.beam_power * 10 ** (floor_db / 10), []
        for scale, gains in zip(self.antenna.scales, coverage.gains, strict=True):
            found = peak_kernels.local_maxima(self.field, gains, scale, coverage.rings, floor)
            parts.append(np.insert(found[found[:, 0] >= floor], 3, scale, axis=1))
        peaks = np.concatenate(parts)
        peaks[:, 0] = 10 * np.log10(peaks[:, 0] / self.beam_power)
        return peaks[np.argsort(-peaks[:, 0])]

    def survey(
        self, filled: field_kernels.Field, sectors: Floats, cut_rad: float = EVERYWHERE
    ) -> tuple[list[float], list[Extreme]]:
        """Its and the filled array's widths; the highest sidelobe and each sector's extreme."""
        scan_rad = math.radians(self.scan.az_deg), math.radians(self.scan.el_deg)
        found = survey(self.field, filled, self.antenna.coverage, scan_rad, cut_rad, sectors)
        widths_deg, *rows = found.tolist()
        return widths_deg, [Extreme(power_db(power), u, v, scale) for power, u, v, scale in rows]

    def highest_sidelobe(self, cut_phi_deg: float | None = None) -> Extreme:
        """Over all visible space, or in the cut through the beam at an angle from the u axis."""
        cut_rad = EVERYWHERE if cut_phi_deg is None else math.radians(cut_phi_deg)
        unused = self.antenna.filled_at_boresight or self.field._replace(gridded=False)
        return self.survey(unused, np.empty((0, sector_kernels.SECTOR_SIZE)), cut_rad)[1][0]

    def psll_db(self, cut_phi_deg: float | None = None) -> float:
        return self.highest_sidelobe(cut_phi_deg).level_db

    def sector_extreme(self, sector: Sector, wanted: int = sector_kernels.HIGHEST) -> Extreme:
        row = np.array(self.antenna.sector_row(sector, wanted))
        level, u, v, scale = sector_kernels.sector_extreme(self.field, row, self._uv, self._lobes)
        return Extreme(power_db(level), u, v, scale)

    def sector_db(self, sector: Sector) -> float:
        """The highest level anywhere in a sector."""
        return self.sector_extreme(sector).level_db

    def half_power_offsets_deg(self) -> tuple[tuple[float, float], ...]:
        """From the scan to the half-power points either side: in azimuth, then in elevation."""
        az, el = math.radians(self.scan.az_deg), math.radians(self.scan.el_deg)
        linear = self.antenna.linear
        return peak_kernels.half_power_offsets(self.field, az, el, self._lobes, linear, (0.0, 0.0))[
            : 2 - linear
        ]

    def hpbw_deg(self) -> list[float]:
        """Half-power width in azimuth and, on a plane, in elevation."""
        return [below + above for below, above in self.half_power_offsets_deg()]

    def first_null_offset(self, phi_deg: float) -> float | None:
        """Distance in (u, v) from the beam to the first minimum along a ray, if it has one."""
        c, s = math.cos(math.radians(phi_deg)), math.sin(math.radians(phi_deg))
        offset = peak_kernels.first_minimum(self.field, self.beam_uv(), c, s, 1.0, self._lobes, 0.0)
        return offset if offset >= 0 else None

    def null_width_deg(self) -> float:
        """Azimuth between the first minima either side of the beam."""
        u, v = self.beam_uv()
        rim = max(math.sqrt(max(1 - v * v, 0.0)), 1e-12)
        edges = []
        for sign, phi_deg in ((-1, 180), (1, 0)):
            edge = (u + sign * (self.first_null_offset(phi_deg) or 2.0)) / rim
            edges.append(math.asin(min(max(edge, -1.0), 1.0)))
        return math.degrees(edges[1] - edges[0])

    def directivity_dbi(self) -> float:
        """Towards the scan, over the whole sphere: in closed form for isotropic elements."""
        antenna = self.antenna
        if antenna.element.kind != element.ISOTROPIC:
            mean_power = self._integrated_power()
        elif antenna.lattice and antenna.flat:
            mean_power = self._lattice_power()
        else:
            driven = self.weights != 0
            points = np.ascontiguousarray(antenna.points[:, driven])
            mean_power = field_kernels.radiated_power(points, self.weights[driven].astype(complex))
        return power_db(self.beam_power / max(mean_power, _FLOOR))

    def _lattice_power(self) -> float:
        """The closed form's double sum, gathered by lag through the autocorrelation."""
        assert self.antenna.lattice
        x, y = self.antenna.lattice
        aperture = np.zeros((2 * x.sites, 2 * y.sites), complex)
        aperture[x.index, y.index] = self.weights
        correlation = scipy.fft.ifft2(np.abs(scipy.fft.fft2(aperture)) ** 2).real
        lag_x, lag_y = (np.fft.fftfreq(2 * a.sites) * 2 * a.sites * a.pitch for a in (x, y))
        return float((correlation * np.sinc(2 * np.hypot(lag_x[:, None], lag_y))).sum())

    def _integrated_power(self) -> float:
        """Quadrature about the x axis, where a line's pattern changes slowly round each ring."""
        extent = self.antenna.extent
        nodes, shares = roots_legendre(int(4 * np.linalg.norm(extent)) + 48)
        around = 2 * (int(4 * math.hypot(extent[1], extent[2])) + 36)
        turn = (np.arange(around) + 0.5) * 2 * np.pi / around
        rows = np.ones((len(nodes), around, 4))
        radius = np.sqrt(1 - nodes**2)[:, None]
        rows[..., 0], rows[..., 1] = nodes[:, None], radius * np.cos(turn)
        rows[..., 2] = radius * np.sin(turn)
        ring_means = self.powers(rows.reshape(-1, 4)).reshape(-1, around).mean(axis=1)
        return float(ring_means @ shares / 2)
