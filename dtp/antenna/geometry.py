"""What radiates: the elements' positions and patterns, the band, and the monopulse channels.

A geometry never changes. It knows nothing of the hardware that drives it, so its tables serve
every calibration.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dtp.antenna import element as elements
from dtp.antenna import layout
from dtp.antenna.directions import Scan, Sector, direction_rows
from dtp.antenna.element import Element
from dtp.antenna.kernels import fields as field_kernels
from dtp.antenna.kernels.sectors import HIGHEST
from dtp.antenna.kernels.survey import Coverage
from dtp.antenna.transform import Transform
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.base.validation import shorten

MAX_ELEMENTS = 65_536
MAX_PLANE_WAVELENGTHS = 256
MAX_LINE_WAVELENGTHS = 8192
MAX_HEIGHT_WAVELENGTHS = 32
SUM = 0
"""The number of the sum channel. Difference channels follow it."""
DIFFERENCE_BEAM_LOBES = 2.5
"""Beyond this many lobes from the beam, a difference pattern counts as sidelobe."""
Monopulse = Literal["az", "el", "both"]

_FLAT_WAVELENGTHS = 1e-9
_SAME_PLACE_WAVELENGTHS = 1e-6
_FEWEST_FREQUENCIES, _MOST_FREQUENCIES = 5, 33  # from which sidelobes are climbed across a band
_USUAL_RISE_DB = 1.2  # of a sidelobe, between frequencies that lie a quarter of a lobe apart
_SAMPLING_MARGIN_DB = 0.05
_NEGLIGIBLE_POWER = 1e-5  # of the element's peak
_MOST_GAIN_VALUES = 1 << 26
_NO_GRID = np.zeros((1, 1), np.complex64)


def check_element_count(count: int) -> None:
    if not 2 <= count <= MAX_ELEMENTS:
        raise InputError(f"the array has {count:,} elements; dtp takes 2 to {MAX_ELEMENTS:,}")


class Geometry:
    """The elements' positions and patterns, and the band that they serve.

    `positions` are rows of x, y and z in wavelengths at the centre frequency, and `band` is the
    band's edges over that frequency. `like` is a geometry whose positions these are, or a multiple.
    """

    def __init__(
        self,
        positions: ArrayLike,
        element: Element | None = None,
        band: tuple[float, float] = (1.0, 1.0),
        monopulse: Monopulse | None = None,
        like: "Geometry | None" = None,
    ) -> None:
        self.positions = np.asarray(positions) if like else _checked_positions(positions)
        self.size = len(self.positions)
        self.ids = np.arange(self.size)
        self.element = elements.isotropic() if element is None else element
        _check_element(self.element, self.size)
        self.components = 2 * self.element.table.shape[3]
        """Real numbers in a field: two for each polarisation."""
        self.band = (float(band[0]), float(band[1]))
        self.turn_rad: float = like.turn_rad if like else layout.own_turn_rad(self.positions)
        self._measure()
        self.transform: Transform = (
            like.transform
            if like and like.positions is self.positions
            else Transform(self.own, self.lobes, max(self.band[1], 1.0), self.linear)
        )

        self.monopulse = monopulse
        self.difference_axes = (
            ("az", "el") if monopulse == "both" else (monopulse,) * bool(monopulse)
        )
        self.channels = tuple(range(1 + len(self.difference_axes)))
        if self.collinear and "el" in self.difference_axes:
            raise InputError('array.monopulse: a line has one axis, so use "az"')

    def _measure(self) -> None:
        """Work out the sizes that follow from the positions and the band."""
        positions = self.positions
        self.extent = np.ptp(positions, axis=0)
        self.linear = bool(self.extent[1] <= _FLAT_WAVELENGTHS)
        self.flat = bool(self.extent[2] <= _FLAT_WAVELENGTHS)
        widest = MAX_LINE_WAVELENGTHS if self.linear else MAX_PLANE_WAVELENGTHS
        if self.extent[:2].max() > widest or self.extent[2] > MAX_HEIGHT_WAVELENGTHS:
            raise InputError(
                f"the array spans {' × '.join(f'{side:.4g}' for side in self.extent)} "
                f"wavelengths; dtp takes up to {widest} across and {MAX_HEIGHT_WAVELENGTHS} high. "
                "Check the unit and the frequency"
            )

        self.own = layout.centred(layout.turned(positions, -self.turn_rad))
        """The positions about the array's centre, along its own axes."""
        self.centred = layout.turned(self.own, self.turn_rad)
        self.points = np.ascontiguousarray(self.centred.T)
        own_extent = np.ptp(self.own, axis=0)
        self.collinear = bool(own_extent[1] <= layout.COLLINEAR_WAVELENGTHS)
        """A line, whichever way it lies. A `linear` one lies exactly along x."""
        self.lobes: Floats = 1 / (own_extent[:2] + own_extent[2] + 0.5)
        """The approximate width of one sidelobe in (u, v), along each of the array's own axes."""
        self.lobe_pair = (float(self.lobes[0]), float(self.lobes[1]))
        lobe_u, lobe_v = (1 / (self.extent[:2] + self.extent[2] + 0.5)).tolist()
        self.resolution = (lobe_u, lobe_v, float(self.extent[2]))

        simple = self.flat and self.element.kind in (elements.ISOTROPIC, elements.COSINE)
        self.worst_within_band = self.band[0] < self.band[1] and not simple
        """Whether a sidelobe may be higher within the band than at its ends."""
        self.axis_count = 1 if self.collinear else 2
        self.embedded = self.element.kind == elements.EMBEDDED
        """Whether each element has a pattern of its own."""
        self.alike = self.flat and not self.embedded
        """Whether the pattern is one element's times an array factor of u and v alone."""
        is_isotropic = self.element.kind == elements.ISOTROPIC
        self.shifts_with_scan = is_isotropic and self.flat and self.band == (1.0, 1.0)
        """Whether exact steering only moves the pattern in (u, v)."""

    def tuned(self, frequency_ratio: float) -> "Geometry":
        """Return this array with `frequency_ratio` times the centre frequency as its only one."""
        element = self.element._replace(
            frequency_ratios=self.element.frequency_ratios / frequency_ratio
        )
        return Geometry(
            self.positions * frequency_ratio, element, monopulse=self.monopulse, like=self
        )

    def narrowed(self, frequency_ratio: float) -> "Geometry":
        """Return a copy with its band narrowed to one frequency. The centre frequency stays."""
        return Geometry(
            self.positions,
            self.element,
            (frequency_ratio, frequency_ratio),
            self.monopulse,
            like=self,
        )

    def channel_signs(self, channel: int) -> Floats:
        """Return the factor on each element's drive in a channel."""
        return self._channel_signs[channel]

    @cached_property
    def _channel_signs(self) -> Floats:
        along = self.own.T[[("az", "el").index(str(axis)) for axis in self.difference_axes]]
        signs = np.sign(along) * (np.abs(along) > _SAME_PLACE_WAVELENGTHS)
        return np.vstack([np.ones(self.size), signs]).astype(np.float32)

    def nominal_lobes(self, positions: Floats) -> Floats:
        """Return a lobe's width in (u, v) along the positions' first two axes: 1 / (extent + one
        spacing).

        Limits are stated in this unit. `lobes`, which sets sampling, assumes half a wavelength.
        """
        spacing = np.full(2, np.median(layout.nearest(self.own, self.own, 2)[0]))
        is_along_the_lattice = positions is self.own or not self.turn_rad
        axes = self.lattice if is_along_the_lattice else None
        if axes and 2 * self.size > axes[0].sites * axes[1].sites + 1:
            spacing = np.array([axis.pitch for axis in axes])
        return 1 / (np.ptp(positions[:, :2], axis=0) + spacing)

    @cached_property
    def difference_beam_uv(self) -> tuple[float, float]:
        """The radii, along the own axes, within which a difference pattern has its twin beams."""
        radius_u, radius_v = DIFFERENCE_BEAM_LOBES * self.nominal_lobes(self.own)
        return float(radius_u), 1e9 if self.collinear else float(radius_v)

    def to_own(self, rows: ArrayLike) -> Floats:
        return layout.turned(np.asarray(rows, float), -self.turn_rad)

    def from_own(self, rows: Floats) -> Floats:
        return layout.turned(rows, self.turn_rad)

    @cached_property
    def frequency_ratios(self) -> list[float]:
        """The frequencies at which sidelobes are searched, over the centre frequency."""
        low, high = self.band
        if not self.worst_within_band or self.rise_between_samples_db < _USUAL_RISE_DB:
            return sorted({low, high})
        # Neighbours lie a quarter of a lobe apart: in height, and at the rim in either extent.
        height = self.extent[2] + 1e-9
        step = min(1 / (4 * height), max(self.lobes.min() / 4, 1 / (32 * height**2)))
        most = min(_MOST_FREQUENCIES, _MOST_GAIN_VALUES // self.transform.cells)
        count = max(min(math.ceil((high - low) / step) + 1, most), _FEWEST_FREQUENCIES)
        return np.linspace(low, high, count).tolist()

    @cached_property
    def rise_between_samples_db(self) -> float:
        """The most that a sidelobe rises between the frequencies at which sidelobes are searched.

        On a flat array of alike elements, a sidelobe keeps its wave vector k = scale · (u, v), and
        changes across the band only as the element's power g(k / scale, scale) does. If that is
        never much above its greater value at the band's two ends, the ends suffice.
        """
        low, high = self.band
        if not self.alike or len(self.element.frequency_ratios) > 2:
            return _USUAL_RISE_DB
        radii = high * np.sin(np.linspace(0, np.pi / 2, 181))[:, None]
        turns = np.linspace(0, 2 * np.pi, 2 * (1 if self.linear else 60), endpoint=False)
        frequency_ratios = np.linspace(low, high, 7)[:, None, None]
        rows = direction_rows(
            radii * np.cos(turns) / frequency_ratios,
            radii * np.sin(turns) / frequency_ratios,
            frequency_ratios,
        )
        is_visible = (radii <= frequency_ratios) & np.ones(len(turns), bool)
        powers = self.element_power(rows).reshape(is_visible.shape) * is_visible
        at_the_ends = np.maximum(powers[[0, -1]].max(axis=0), _NEGLIGIBLE_POWER * powers.max())
        rise_db = 10 * math.log10(max((powers / at_the_ends).max(), 1)) + _SAMPLING_MARGIN_DB
        # A difference channel's sidelobes are not climbed between the frequencies.
        most_db = 1.1 * _SAMPLING_MARGIN_DB if self.monopulse else _USUAL_RISE_DB / 2
        return rise_db if rise_db < most_db else _USUAL_RISE_DB

    @cached_property
    def edges(self) -> Ints:
        return layout.edge_bits(self.own)

    @cached_property
    def lattice(self) -> tuple[layout.LatticeAxis, layout.LatticeAxis] | None:
        found = layout.find_lattice(self.own)
        if found is None:
            return None
        stacked = len(np.unique(found[0].index * found[1].sites + found[1].index)) < self.size
        return None if stacked else found

    def may_have_a_grating_lobe(self, scan_uv: tuple[float, float]) -> bool:
        """Return False if the array is a lattice whose grating lobes lie well outside visible
        space."""
        if self.lattice is None:
            return True
        reach = self.band[1] + math.hypot(*scan_uv) + 2 * max(self.lobe_pair[: self.axis_count])
        return any(axis.pitch * reach > 1 for axis in self.lattice[: self.axis_count])

    def grid_gains(
        self, transform: Transform, frequency_ratio: float, slack: float = 0.0
    ) -> Floats:
        """Return the element's mean power on a grid; -1 beyond `slack` outside visible space."""
        u, v = transform.u[:, None], transform.v[None, :]
        power: Floats = np.ones((1, 1))
        if self.element.kind != elements.ISOTROPIC:
            directions = self.from_own(
                direction_rows(u / frequency_ratio, v / frequency_ratio, frequency_ratio)
            )
            power = self.element_power(directions).reshape(u.size, v.size)
        return np.where(u**2 + v**2 <= (frequency_ratio + slack) ** 2, power, -1).astype(np.float32)

    @cached_property
    def coverage(self) -> Coverage:
        gains = np.array(
            [
                self.grid_gains(self.transform, frequency_ratio)
                for frequency_ratio in self.frequency_ratios
            ]
        )
        heights = np.zeros(1)
        if not self.flat or self.element.kind != elements.ISOTROPIC:
            step = min(1 / (5 * self.extent[2] * self.band[1] + 1e-9), 0.08)
            heights = np.arange(0, 0.2 if self.flat else 0.7, step)
        radii = np.sqrt(1 - heights**2)
        around = np.radians(np.arange(0, 360, 2))
        u, v = (radii[:, None, None] * part[:, None] for part in (np.cos(around), np.sin(around)))
        on_rings = self.element_power(direction_rows(u, v, self.frequency_ratios)).reshape(
            len(radii), -1
        )
        rings = np.column_stack([radii, on_rings.max(axis=1) + 1e-30])
        return Coverage(
            self.lobe_pair,
            self.resolution,
            self.linear,
            np.array(self.frequency_ratios),
            gains,
            rings,
        )

    def sector_row(
        self, sector: Sector, wanted: int = HIGHEST, limit_db: float = 0.0
    ) -> Sequence[float]:
        """Convert a sector to the row that the kernels take."""
        angles = map(math.radians, sector.edges_deg)
        return *angles, *self.band, wanted, 10 ** (limit_db / 20), sector.is_uv

    def element_power(self, directions: Floats) -> Floats:
        """Return one element's power in each direction, or the mean over embedded patterns."""
        if self.element.kind == elements.ISOTROPIC:
            return np.ones(len(directions))
        drive = np.ones(1, np.complex64)
        one = field_kernels.Sources(
            np.zeros((3, 1)), drive, self.ids[:1], self._mean_element, True, _NO_GRID
        )
        return field_kernels.powers(self._field_of(one), directions)

    @cached_property
    def _mean_element(self) -> Element:
        element = self.element
        if element.kind != elements.EMBEDDED:
            return element
        mean = np.sqrt((np.abs(element.table) ** 2).sum(axis=3).mean(axis=3))
        table = np.ascontiguousarray(mean[..., None, None], np.complex64)
        return element._replace(kind=elements.SHARED, table=table)

    def check_elements(self, name: str, numbers: Collection[int]) -> tuple[int, ...]:
        """Check that these elements exist, and return their numbers in order.

        `name` is the field that gave them.
        """
        if not isinstance(numbers, Iterable):
            raise InputError(f"{name}: should be a list of element numbers, not {shorten(numbers)}")
        listed = list(numbers)
        for k in listed:
            if not isinstance(k, Real) or not 0 <= float(k) < self.size or k % 1:
                shown = k if isinstance(k, Real) else shorten(k)
                raise InputError(
                    f"{name}: there is no element {shown}; they are 0 to {self.size - 1}"
                )
        return tuple(sorted(set(map(int, listed))))

    def scan_loss_db(self, scan: Scan) -> float:
        """Return how far the element's power towards a scan is below that at boresight."""
        u, v = scan.uv
        boresight, scanned = np.maximum(self.element_power(direction_rows([0, u], [0, v])), 1e-30)
        return float(10 * np.log10(boresight / scanned))

    def sources(
        self, weights: Complexes | Floats, ids: Ints | None = None
    ) -> field_kernels.Sources:
        """Return the kernels' `Sources` for these weights: all elements, or only the elements
        `ids`."""
        drive = np.ascontiguousarray(weights, np.complex64)
        points = self.points if ids is None else self.points.take(ids, axis=1)
        element = self.element
        is_embedded = element.kind == elements.EMBEDDED
        patterns = np.empty(element.table.shape[3:], np.complex64) if is_embedded else _NO_GRID
        return field_kernels.Sources(
            points, drive, self.ids if ids is None else ids, element, ids is None, patterns
        )

    def element_fields(
        self, weights: Complexes | Floats, directions: Floats, ids: Ints | None = None
    ) -> Complexes:
        """Return each element's field; shape (directions, polarisations, elements or `ids`)."""
        sources = self.sources(weights, ids)
        parts = field_kernels.stored_fields(sources, len(sources.ids), directions, self.components)
        return parts[:, 0::2] + np.complex64(1j) * parts[:, 1::2]

    def pattern_turns(self, u: float, v: float) -> Floats:
        """Return the phase of each embedded pattern towards (u, v), in turns from their mean; shape
        (N,).

        Of two polarisations, it is that of the mix in which the elements radiate the most.
        """
        own = self.element_fields(
            field_kernels.steering_weights(self.points, u, v), direction_rows(u, v)
        )[0]
        if len(own) == 2:
            # The bias settles a tie in the same way on every machine.
            power = own.astype(complex) @ own.conj().T * [[1.01, 1], [1, 1]]
            own = np.linalg.eigh(power)[1][:, -1:].conj().T @ own
        return np.angle(own[0] * np.conj(own.sum() + 1e-3 * own[0, 0])) / (2 * np.pi)

    def field(self, weights: Complexes, gridded: bool = True) -> field_kernels.Field:
        """Return the kernels' `Field` for these weights.

        `gridded` pays for one transform, so that each later direction is cheap.
        """
        gridded = gridded and self.transform.layers > 0 and not self.embedded
        return self._field_of(
            self.sources(weights), self.transform.layered(weights) if gridded else None
        )

    def unshared(self, field: field_kernels.Field) -> field_kernels.Field:
        """Return a copy of a field with its own work space, for another thread."""
        return self._field_of(
            self.sources(field.sources.weights), field.grid if field.layers else None
        )

    def _field_of(
        self, sources: field_kernels.Sources, grid: Complexes | None = None
    ) -> field_kernels.Field:
        transform = self.transform
        return field_kernels.Field(
            sources,
            0 if grid is None else transform.layers,
            _NO_GRID if grid is None else grid,
            transform.step_u,
            transform.step_v,
            (math.cos(self.turn_rad), math.sin(self.turn_rad)),
            transform.reach,
            not self.flat,
            np.empty((4, len(sources.ids)), np.float32),
        )


def _checked_positions(positions: ArrayLike) -> Floats:
    given = np.asarray(positions, np.float64)
    if given.ndim != 2 or given.shape[1] not in (2, 3) or not np.isfinite(given).all():
        raise InputError("positions should be rows of finite x, y or x, y, z")
    check_element_count(len(given))
    places = np.rint(given / _SAME_PLACE_WAVELENGTHS)
    order = np.lexsort(places.T)
    twins = np.flatnonzero((np.diff(places[order], axis=0) == 0).all(axis=1))
    if len(twins):
        first, second = sorted(order[twins[0] : twins[0] + 2])
        raise InputError(f"elements {first} and {second} are duplicates: they share one position")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def _check_element(element: Element, size: int) -> None:
    """Check the shape of an element's table, as the kernels index it unchecked."""
    axes = (len(element.frequency_ratios), len(element.theta_rad), len(element.phi_rad))
    patterns = size if element.kind == elements.EMBEDDED else 1
    if element.table.shape not in ((*axes, 1, patterns), (*axes, 2, patterns)) or not min(axes):
        raise InputError("the element pattern's table does not fit its axes or the array")
