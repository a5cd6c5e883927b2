"""An array as built: its positions, elements, band and phase shifters."""

import math
from collections.abc import Collection, Sequence
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from dtp.antenna import element as elements
from dtp.antenna import geometry
from dtp.antenna.directions import Scan, Sector, directions
from dtp.antenna.element import Element
from dtp.antenna.kernels import fields as field_kernels
from dtp.antenna.kernels.sectors import HIGHEST
from dtp.antenna.kernels.survey import Coverage
from dtp.antenna.transform import LatticeTransform, SeparableTransform
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.errors import InputError

MAX_ELEMENTS = 65_536
MAX_PLANE_WAVELENGTHS = 256
MAX_LINE_WAVELENGTHS = 8192
MAX_HEIGHT_WAVELENGTHS = 32
_FLAT_WAVELENGTHS = 1e-9
_SAME_PLACE_WAVELENGTHS = 1e-6
_SIDELOBE_FREQUENCIES = 5
_NO_GRID = np.zeros((1, 1), np.complex64)


def check_element_count(count: int) -> None:
    if not 2 <= count <= MAX_ELEMENTS:
        raise InputError(f"the array has {count:,} elements; dtp takes 2 to {MAX_ELEMENTS:,}")


class Antenna:
    """Positions in wavelengths at the centre frequency; `band` is its edges over that."""

    def __init__(
        self,
        positions: ArrayLike,
        element: Element | None = None,
        band: tuple[float, float] = (1.0, 1.0),
        phase_bits: int | None = None,
    ) -> None:
        self.positions = _checked_positions(positions)
        self.element = elements.isotropic() if element is None else element
        self.band = (float(band[0]), float(band[1]))
        self.phase_bits = phase_bits
        self.size = len(self.positions)
        _check_element(self.element, self.size)
        self.centred = geometry.centred(self.positions)
        self.extent = np.ptp(self.positions, axis=0)
        self.linear = bool(self.extent[1] <= _FLAT_WAVELENGTHS)
        self.flat = bool(self.extent[2] <= _FLAT_WAVELENGTHS)
        widest = MAX_LINE_WAVELENGTHS if self.linear else MAX_PLANE_WAVELENGTHS
        if self.extent[:2].max() > widest or self.extent[2] > MAX_HEIGHT_WAVELENGTHS:
            raise InputError(
                f"the array spans {' × '.join(f'{side:.4g}' for side in self.extent)} "
                f"wavelengths; dtp takes up to {widest} across and {MAX_HEIGHT_WAVELENGTHS} high. "
                "Check the unit and the frequency"
            )
        self.gridded = self.flat and self.element.kind != elements.EMBEDDED
        self.lobes: Floats = 1 / (self.extent[:2] + self.extent[2] + 0.5)
        """About the width of one sidelobe along u and along v."""
        self.lobe_pair = (float(self.lobes[0]), float(self.lobes[1]))
        self.points = np.ascontiguousarray(self.centred.T)
        self.ids = np.arange(self.size)
        self.components = 2 * self.element.table.shape[3]
        low, high = self.band
        self.scales = (
            [low] if low == high else np.linspace(low, high, _SIDELOBE_FREQUENCIES).tolist()
        )

    @cached_property
    def shifts_with_scan(self) -> bool:
        """Whether scanning only moves the pattern in (u, v), point-symmetric about the beam."""
        ideal = self.element.kind == elements.ISOTROPIC and self.phase_bits is None
        return ideal and self.flat and self.band == (1.0, 1.0)

    @cached_property
    def lattice(self) -> tuple[geometry.LatticeAxis, geometry.LatticeAxis] | None:
        found = geometry.find_lattice(self.positions)
        if found is None:
            return None
        stacked = len(np.unique(found[0].index * found[1].sites + found[1].index)) < self.size
        return None if stacked else found

    @cached_property
    def transform(self) -> LatticeTransform | SeparableTransform:
        reach = max(self.band[1], 1.0)
        if self.lattice and self.flat:
            return LatticeTransform(self.lattice, reach, self.linear)
        return SeparableTransform(self.centred, self.lobes, reach, self.linear)

    @cached_property
    def coverage(self) -> Coverage:
        u, v = self.transform.u[:, None], self.transform.v[None, :]
        gains = np.empty((len(self.scales), u.size, v.size), np.float32)
        for gain, scale in zip(gains, self.scales, strict=True):
            power = self.element_power(directions(u / scale, v / scale, scale))
            gain[:] = np.where(u**2 + v**2 <= scale**2, power.reshape(gain.shape), -1)
        heights = np.zeros(1)
        if not self.flat or self.element.kind != elements.ISOTROPIC:
            step = min(1 / (5 * self.extent[2] + 1e-9), 0.08)
            heights = np.arange(0, 0.2 if self.flat else 0.7, step)
        return Coverage(
            self.lobe_pair, self.linear, np.array(self.scales), gains, np.sqrt(1 - heights**2)
        )

    @cached_property
    def filled_at_boresight(self) -> field_kernels.Field | None:
        """One field that serves for the filled array's beamwidth at every scan, where one can."""
        narrow = max(self.lobe_pair[: 2 - self.linear]) < 0.5  # so the beam stays on the grid
        return (
            self.field(np.ones(self.size, np.complex64))
            if self.shifts_with_scan and narrow
            else None
        )

    def sector_row(
        self, sector: Sector, wanted: int = HIGHEST, limit_db: float = 0.0
    ) -> Sequence[float]:
        """A sector in the form that the kernels take."""
        angles = map(math.radians, (*sector.az_deg, *sector.elevations_deg))
        return *angles, *self.band, wanted, 10 ** (limit_db / 20)

    def element_power(self, towards: Floats) -> Floats:
        """Power of one element, or the mean over embedded ones."""
        element = self.element
        if element.kind == elements.ISOTROPIC:
            return np.ones(len(towards))
        if element.kind == elements.EMBEDDED:
            mean = np.sqrt((np.abs(element.table) ** 2).sum(axis=3).mean(axis=3))
            table = np.ascontiguousarray(mean[..., None, None], np.complex64)
            element = element._replace(kind=elements.SHARED, table=table)
        drive = np.ones(1, np.complex64)
        one = field_kernels.Sources(np.zeros((3, 1)), drive, self.ids[:1], element)
        return field_kernels.powers(summed_field(one), towards)

    def check_elements(self, name: str, numbers: Collection[int]) -> None:
        """Refuse an element number that the array lacks. `name` is the field that gave it."""
        low, high = min(numbers, default=0), max(numbers, default=0)
        if low < 0 or high >= self.size:
            wrong = low if low < 0 else high
            raise InputError(f"{name}: there is no element {wrong}; they are 0 to {self.size - 1}")

    def scan_loss_db(self, scan: Scan) -> float:
        """How far the element's power towards a scan is below that at boresight."""
        u, v = scan.uv
        boresight, scanned = np.maximum(self.element_power(directions([0, u], [0, v])), 1e-30)
        return float(10 * np.log10(boresight / scanned))

    def phase_codes(self, scan: Scan) -> Ints:
        """The nearest code to each element's steering phase: phase = 2π code / 2^bits."""
        levels = 1 << (self.phase_bits or 8)
        cycles = -self.positions @ _unit_vector(scan)
        return np.rint(cycles * levels).astype(np.int64) % levels

    def steering(self, scan: Scan) -> Complexes:
        """Each element's weight when it is on: quantised if the antenna has `phase_bits`."""
        if self.phase_bits is None:
            return field_kernels.steering_weights(self.points, *scan.uv)
        return code_weights(self.phase_bits)[self.phase_codes(scan)]

    def sources(self, weights: Complexes, ids: Ints | None = None) -> field_kernels.Sources:
        """All elements with these weights, or only the elements `ids`."""
        drive = np.ascontiguousarray(weights, np.complex64)
        if ids is None:
            return field_kernels.Sources(self.points, drive, self.ids, self.element)
        return field_kernels.Sources(self.points.take(ids, axis=1), drive, ids, self.element)

    def field(self, weights: Complexes, gridded: bool = True) -> field_kernels.Field:
        """`gridded` pays for a transform so that each later direction is cheap."""
        sources, transform = self.sources(weights), self.transform
        grid = transform.forward(weights) if gridded and self.gridded else None
        return summed_field(sources, grid, transform.step_u, transform.step_v)


@cache
def code_weights(bits: int) -> Complexes:
    """The weight for each code of a phase shifter."""
    return np.exp(2j * np.pi * np.arange(1 << bits) / (1 << bits)).astype(np.complex64)


def summed_field(
    sources: field_kernels.Sources,
    grid: Complexes | None = None,
    step_u: float = 1.0,
    step_v: float = 1.0,
) -> field_kernels.Field:
    return field_kernels.Field(
        sources,
        grid is not None,
        _NO_GRID if grid is None else grid,
        step_u,
        step_v,
        np.empty((4, len(sources.ids)), np.float32),
    )


def _unit_vector(scan: Scan) -> Floats:
    u, v = scan.uv
    return np.array([u, v, math.sqrt(max(1 - u * u - v * v, 0))])


def _checked_positions(positions: ArrayLike) -> Floats:
    given = np.asarray(positions, np.float64)
    if given.ndim != 2 or given.shape[1] not in (2, 3) or not np.isfinite(given).all():
        raise InputError("positions should be rows of finite x, y or x, y, z")
    check_element_count(len(given))
    distance, nearest = KDTree(given).query(given, k=2)
    twins = np.flatnonzero(np.asarray(distance)[:, 1] < _SAME_PLACE_WAVELENGTHS)
    if len(twins):
        first, second = sorted(np.asarray(nearest)[twins[0]])
        raise InputError(f"elements {first} and {second} are duplicates: they share one position")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def _check_element(element: Element, size: int) -> None:
    """The kernels index the table unchecked."""
    axes = (len(element.scales), len(element.theta_rad), len(element.phi_rad))
    patterns = size if element.kind == elements.EMBEDDED else 1
    if element.table.shape not in ((*axes, 1, patterns), (*axes, 2, patterns)) or not min(axes):
        raise InputError("the element pattern's table does not fit its axes or the array")
