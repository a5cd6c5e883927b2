"""The pattern of a driven array, and its measures. Levels are relative to the scan direction."""

import math
from collections.abc import Iterable
from functools import cached_property
from threading import get_ident
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.antenna import element
from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan, Sector, angle_directions, direction_rows
from dtp.antenna.geometry import Geometry
from dtp.antenna.kernels import band
from dtp.antenna.kernels import fields as field_kernels
from dtp.antenna.kernels import sectors as sector_kernels
from dtp.antenna.kernels.survey import (
    EVERYWHERE,
    NOWHERE,
    beam_and_null,
    half_power_offsets,
    maxima_above,
    survey,
)
from dtp.base.arrays import Complexes, Floats

FLOOR_DB = -300.0
"""What a pattern with no sidelobe at all reports."""
CEILING_DB = 100.0
"""What a level reports where there is no beam to count it against."""
_FLOOR = 10 ** (FLOOR_DB / 10)
_GRID_FLOOR_DB = -65.0  # below this, the grid's own error can misplace a notch's highest point
_MOST_SUMMED_TERMS = 1 << 24  # some tens of milliseconds
_PEAK_SAMPLES_A_LOBE = 4
_MOST_CLIMBS = 400  # only an array of very many equal sidelobes has more


def power_db(power: float) -> float:
    return 10 * math.log10(max(power, _FLOOR))


def relative_db(ratio: float) -> float:
    """Return the level in dB of a power over the beam's."""
    return min(10 * math.log10(ratio), CEILING_DB) if ratio > _FLOOR else FLOOR_DB


def half_power_offsets_deg(
    geometry: Geometry, field: field_kernels.Field, scan: Scan, is_at_boresight: bool = False
) -> tuple[tuple[float, float], ...]:
    """Return the angles from the scan to the half-power points either side, in azimuth and
    elevation.

    A field that `is_at_boresight` is first moved to the scan.
    """
    az, el = math.radians(scan.az_deg), math.radians(scan.el_deg)
    shift_uv = scan.uv if is_at_boresight else (0.0, 0.0)
    offsets_deg = half_power_offsets(
        field, geometry.resolution[:2], geometry.linear, az, el, shift_uv
    )
    return offsets_deg[: 2 - geometry.linear]


class Extreme(NamedTuple):
    """A level and where it was found."""

    level_db: float
    u: float
    v: float
    frequency_ratio: float


class Pattern:
    """A setting's far-field pattern.

    Its measures hold across the band; widths and directivity are at the centre.

    `gridded=False` skips the transform, which is quicker if only a few levels are wanted.
    """

    def __init__(
        self, antenna: Antenna, weights: Complexes, scan: Scan, gridded: bool = True
    ) -> None:
        self.antenna = antenna
        self.geometry = antenna.geometry
        self.weights = weights
        self.scan = scan
        self._field = self.geometry.field(weights, gridded)
        self._thread = get_ident()
        self._uv = scan.uv
        self._lobes = self.geometry.lobe_pair

    @property
    def field(self) -> field_kernels.Field:
        """The kernels' field. They write to its work space, so each other thread gets its own."""
        return self._field if get_ident() == self._thread else self.geometry.unshared(self._field)

    @cached_property
    def beam_power(self) -> float:
        """The power towards the scan, where one element's peak power is 1."""
        return max(self.summed_power(*self._uv, 1.0), _FLOOR)

    def summed_power(self, u: float, v: float, frequency_ratio: float) -> float:
        """Return the power in one direction, by a direct sum and not from the grid."""
        w = math.sqrt(max(1 - u * u - v * v, 0.0))
        return field_kernels.summed_power(self.field, u, v, w, frequency_ratio)

    def powers(self, directions: Floats) -> Floats:
        """Return the power for rows of `direction_rows`, where one element's peak power is 1."""
        return field_kernels.powers(self.field, directions)

    def beam_powers(self, frequency_ratios: Iterable[float]) -> Floats:
        """Return the power towards where the beam squints, at each frequency ratio."""
        rows = []
        for frequency_ratio in frequency_ratios:
            u, v = self.scan.squinted(frequency_ratio)
            rows.append((u, v, math.sqrt(max(1 - u * u - v * v, 0.0)), frequency_ratio))
        return self.powers(np.array(rows))

    def level_db(self, az_deg: ArrayLike, el_deg: ArrayLike = 0.0) -> Floats:
        """Return the level in each direction, at the centre frequency."""
        relative = self.powers(angle_directions(az_deg, el_deg)) / self.beam_power
        return 10 * np.log10(np.maximum(relative, _FLOOR)).reshape(
            np.broadcast(az_deg, el_deg).shape
        )

    def beam_uv(self) -> tuple[float, float]:
        """Return where the beam really peaks: elements and coarse phases pull it off the scan."""
        return beam_and_null(self.field, self._lobes, self.geometry.linear, self._uv, 0.0)[0]

    def peak(self) -> tuple[float, Scan]:
        """Return the highest level in dB at the centre frequency, and its direction."""
        geometry = self.geometry
        steps = np.array(geometry.resolution[:2]) / _PEAK_SAMPLES_A_LOBE
        u, v = np.meshgrid(*(np.arange(-1, 1, step) + 1 % step for step in steps))
        u, v = (u[0], 0 * u[0]) if geometry.linear else (u[u**2 + v**2 < 1], v[u**2 + v**2 < 1])
        # Of lobes that are equally high, the one nearest to the scan is the beam.
        powers = self.powers(direction_rows(u, v)) * (
            1 - 0.02 * np.hypot(u - self._uv[0], v - self._uv[1])
        )
        start = float(u[powers.argmax()]), float(v[powers.argmax()])
        top = beam_and_null(self.field, self._lobes, geometry.linear, start, 0.0)[0]
        return relative_db(self.summed_power(*top, 1.0) / self.beam_power), Scan.from_uv(*top, 2)

    def maxima(self, floor_db: float) -> Floats:
        """Return a plane's peaks, highest first, as rows of dB, u, v and frequency ratio."""
        coverage = self.geometry.coverage
        floor = self.beam_power * 10 ** (floor_db / 10)
        parts = [
            maxima_above(self.field, gains, frequency_ratio, coverage.rings, floor)
            for frequency_ratio, gains in zip(
                coverage.frequency_ratios, coverage.gains, strict=True
            )
        ]
        counts = [len(part) for part in parts]
        peaks = np.empty((sum(counts), 4))
        peaks[:, :3], peaks[:, 3] = np.concatenate(parts), coverage.frequency_ratios.repeat(counts)
        peaks = peaks[peaks[:, 0] >= floor]
        peaks[:, 0] = 10 * np.log10(peaks[:, 0] / self.beam_power)
        return peaks[(-peaks[:, 0]).argsort()]

    def survey(
        self,
        filled: field_kernels.Field,
        sectors: Floats,
        cut_rad: float = EVERYWHERE,
        at_samples_only: bool = False,
    ) -> tuple[list[float], list[Extreme]]:
        """Measure this and the filled array's beamwidths, the highest sidelobe, and each sector's
        extreme.

        A sidelobe that is found `at_samples_only` still needs `worst_in_band`.
        """
        widths_deg, beam, *rows = self._survey(self.field, filled, cut_rad, sectors)
        self.beam_power = max(beam[0], _FLOOR)
        extremes = [Extreme(relative_db(power), *where) for power, *where in rows]
        if self.beam_power <= _FLOOR and extremes[0].level_db <= FLOOR_DB:  # nothing radiates
            return widths_deg, [each._replace(level_db=CEILING_DB) for each in extremes]
        if cut_rad == EVERYWHERE and not at_samples_only:
            extremes[0] = self.worst_in_band(extremes[0])
        for k, extreme in enumerate(extremes[1:]):
            if extreme.level_db < _GRID_FLOOR_DB:
                extremes[k + 1] = self._extreme_in(sectors[k])
        return widths_deg, extremes

    def _survey(
        self,
        field: field_kernels.Field,
        filled: field_kernels.Field,
        cut_rad: float,
        sectors: Floats,
    ) -> list[list[float]]:
        geometry = self.geometry
        scan_rad = (math.radians(self.scan.az_deg), math.radians(self.scan.el_deg))
        plane = None if geometry.linear else True
        return survey(field, filled, geometry.coverage, scan_rad, cut_rad, sectors, plane).tolist()

    def high_sidelobes(self, floor_db: float, index: int) -> Floats:
        """Return the sidelobes above `floor_db` at one of the `frequency_ratios`, as rows of
        relative power, u and v."""
        floor = 10 ** (floor_db / 10)
        return band.high_sidelobes(self.field, self.geometry.coverage, index, self._uv, floor)

    def worst_in_band(self, worst: Extreme) -> Extreme:
        """Return the highest sidelobe at any frequency, given the highest at the geometry's
        `frequency_ratios`."""
        if not self.geometry.worst_within_band:
            return worst
        floor_db = worst.level_db - self.geometry.rise_between_samples_db
        if len(self.geometry.frequency_ratios) == 2:  # a level also rises as far as the beam dips
            beam = self.beam_powers([*self.geometry.band, sum(self.geometry.band) / 2]).tolist()
            floor_db -= power_db(max(beam)) - power_db(min(beam))
        starts = [
            (-level, u, v, frequency_ratio)
            for index, frequency_ratio in enumerate(self.geometry.frequency_ratios)
            for level, u, v in self.high_sidelobes(floor_db, index).tolist()
        ]
        for _, u, v, frequency_ratio in sorted(starts)[:_MOST_CLIMBS]:
            level, *where = band.worst_frequency(
                self.field, self.geometry.coverage, self._uv, (u, v, frequency_ratio)
            )
            worst = max(worst, Extreme(relative_db(level), *where))
        return worst

    def highest_sidelobe(self, cut_phi_deg: float | None = None) -> Extreme:
        """Return the highest sidelobe over all visible space, or in the cut through the beam at an
        angle from the u axis."""
        cut_rad = EVERYWHERE if cut_phi_deg is None else math.radians(cut_phi_deg)
        unused = self.antenna.filled_at_boresight or self.field._replace(layers=0)
        return self.survey(unused, np.empty((0, sector_kernels.SECTOR_SIZE)), cut_rad)[1][0]

    def psll_db(self, cut_phi_deg: float | None = None) -> float:
        return self.highest_sidelobe(cut_phi_deg).level_db

    def sector_extreme(self, sector: Sector, wanted: int = sector_kernels.HIGHEST) -> Extreme:
        return self._extreme_in(np.array(self.geometry.sector_row(sector, wanted)))

    def _extreme_in(self, row: Floats) -> Extreme:
        level, u, v, frequency_ratio = self._survey(self.field, self.field, NOWHERE, row[None])[-1]
        if power_db(level) < _GRID_FLOOR_DB and self.field.layers:
            samples = math.prod(sector_kernels.sector_counts(row, self.geometry.resolution, 8.0))
            if samples * self.geometry.size <= _MOST_SUMMED_TERMS:
                summed = self.field._replace(layers=0)
                level, u, v, frequency_ratio = self._survey(summed, summed, NOWHERE, row[None])[-1]
        return Extreme(relative_db(level), u, v, frequency_ratio)

    def sector_db(self, sector: Sector) -> float:
        """Return the highest level anywhere in a sector."""
        return self.sector_extreme(sector).level_db

    def half_power_offsets_deg(self) -> tuple[tuple[float, float], ...]:
        """Return the angles from the scan to the half-power points either side: in azimuth, then in
        elevation."""
        return half_power_offsets_deg(self.geometry, self.field, self.scan)

    def hpbw_deg(self) -> list[float]:
        """Return the half-power width in azimuth and, on a plane, in elevation."""
        return [below + above for below, above in self.half_power_offsets_deg()]

    def first_null_offset(self, phi_deg: float) -> float | None:
        """Return the distance in (u, v) from the beam to a ray's first minimum, if it has one."""
        _, offset = beam_and_null(
            self.field, self._lobes, self.geometry.linear, self._uv, math.radians(phi_deg)
        )
        return offset if offset >= 0 else None

    def null_lobes(self, missing: float) -> list[float]:
        """Return the distance from the beam to the first minimum along each own axis, in lobes; a
        line has one axis."""
        turn_deg = math.degrees(self.geometry.turn_rad)
        lobes = self._lobes[: self.geometry.axis_count]
        offsets = (self.first_null_offset(turn_deg + 90 * axis) for axis in range(len(lobes)))
        return [
            offset / lobe if offset else missing
            for offset, lobe in zip(offsets, lobes, strict=True)
        ]

    def principal_cuts_db(self) -> list[float]:
        """Return the highest sidelobe along each of the array's own axes."""
        turn_deg = math.degrees(self.geometry.turn_rad)
        return [self.psll_db(turn_deg + 90 * axis) for axis in range(2 - self.geometry.linear)]

    def null_width_deg(self, cut_phi_deg: float = 0.0) -> float:
        """Return the angle between the beam's first minima; by default in azimuth."""
        cos, sin = math.cos(math.radians(cut_phi_deg)), math.sin(math.radians(cut_phi_deg))
        u, v = self.beam_uv()
        along, across = u * cos + v * sin, v * cos - u * sin
        rim = max(math.sqrt(max(1 - across * across, 0.0)), 1e-12)
        edges = []
        for sign, phi_deg in ((-1, cut_phi_deg + 180), (1, cut_phi_deg)):
            edge = (along + sign * (self.first_null_offset(phi_deg) or 2.0)) / rim
            edges.append(math.asin(min(max(edge, -1.0), 1.0)))
        return math.degrees(edges[1] - edges[0])

    def null_widths_deg(self) -> list[float]:
        """Return the width between first nulls in each principal cut."""
        turn_deg = math.degrees(self.geometry.turn_rad)
        return [
            self.null_width_deg(turn_deg + 90 * axis) for axis in range(self.geometry.axis_count)
        ]

    def directivity_dbi(self) -> float:
        """Return the directivity towards the scan, over the whole sphere: in closed form for
        isotropic elements."""
        geometry = self.geometry
        if geometry.element.kind != element.ISOTROPIC:
            mean_power = self._integrated_power()
        elif geometry.lattice and geometry.flat:
            mean_power = self._lattice_power()
        else:
            driven = self.weights != 0
            points = np.ascontiguousarray(geometry.points[:, driven])
            mean_power = field_kernels.radiated_power(points, self.weights[driven].astype(complex))
        return power_db(self.beam_power / max(mean_power, _FLOOR))

    def _lattice_power(self) -> float:
        """Return the radiated power in closed form, summed by lag with the autocorrelation."""
        assert self.geometry.lattice
        x, y = self.geometry.lattice
        aperture = np.zeros((2 * x.sites, 2 * y.sites), complex)
        aperture[x.index, y.index] = self.weights
        correlation = np.fft.ifft2(np.abs(np.fft.fft2(aperture)) ** 2).real
        lag_x, lag_y = (np.fft.fftfreq(2 * a.sites) * 2 * a.sites * a.pitch for a in (x, y))
        return float((correlation * np.sinc(2 * np.hypot(lag_x[:, None], lag_y))).sum())

    def _integrated_power(self) -> float:
        """Integrate the power about the x axis, where a line's pattern changes slowly round each
        ring."""
        from scipy.special import roots_legendre  # slow to import

        extent = self.geometry.extent
        nodes, fractions = roots_legendre(int(4 * np.linalg.norm(extent)) + 48)
        around = 2 * (int(4 * math.hypot(extent[1], extent[2])) + 36)
        turn = (np.arange(around) + 0.5) * 2 * np.pi / around
        rows = np.ones((len(nodes), around, 4))
        radius = np.sqrt(1 - nodes**2)[:, None]
        rows[..., 0], rows[..., 1] = nodes[:, None], radius * np.cos(turn)
        rows[..., 2] = radius * np.sin(turn)
        ring_means = self.powers(rows.reshape(-1, 4)).reshape(-1, around).mean(axis=1)
        return float(ring_means @ fractions / 2)
