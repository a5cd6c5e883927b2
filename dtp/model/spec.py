"""A spec: the array, the rules of thinning, the limits, and what to solve or tabulate."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan, Sector
from dtp.antenna.element import Basis, FarField
from dtp.antenna.hardware import CalibrationMessage, Tolerances
from dtp.antenna.layout import Symmetry
from dtp.antenna.states import States
from dtp.base.arrays import Complexes, Floats
from dtp.base.errors import InputError
from dtp.base.lazy import Result
from dtp.base.validation import (
    Angle,
    AngleRange,
    Count,
    Flag,
    Fraction,
    Level,
    Model,
    Number,
    Positive,
    Whole,
    checked,
    described_as,
    from_to,
)
from dtp.model.demand import Decibels, Demand, GainLoss, Watts, unless_given

_WIDEST_HOP = 3.0  # as for a band; further off, a frequency is likelier to be in a wrong unit

Objective = Literal["psll", "planes-sum", "planes-max", "mask", "gain", "fewest", "power"]
COUNTING_OBJECTIVES = ("gain", "fewest", "power")
"""The objectives that are about which elements are on, and not about the pattern."""


class Region(Model):
    """A sector given as offsets from the scan, so that it follows the beam."""

    az_deg: AngleRange
    el_deg: AngleRange = (0.0, 0.0)

    def about(self, scan: Scan) -> Sector:
        def shifted(ends: tuple[float, float], by: float) -> tuple[float, float]:
            return min(max(ends[0] + by, -90), 90), min(max(ends[1] + by, -90), 90)

        return Sector(
            az_deg=shifted(self.az_deg, scan.az_deg), el_deg=shifted(self.el_deg, scan.el_deg)
        )


class Mask(Region):
    """Bounds on the level within a region."""

    upper_db: Level | None = None
    lower_db: Level | None = None
    upper_dbi: Decibels | None = unless_given()

    @model_validator(mode="after")
    def _bounds_something(self) -> Self:
        if (self.upper_db, self.lower_db, self.upper_dbi) == (None, None, None):
            raise ValueError("give upper_db, lower_db or upper_dbi")
        return self


class Zones(Model):
    """The fill of each zone in the TSGA's first population, from the centre outwards."""

    shape: Literal["rings", "rectangles", "strips"] = "rings"
    fills: Annotated[tuple[Fraction, ...], Field(min_length=1, max_length=3)]
    edges: tuple[Fraction, ...] | None = None
    """Where each zone but the last ends, as a fraction of the half aperture. Default: evenly."""

    @model_validator(mode="after")
    def _edges_fit(self) -> Self:
        edges = self.edges
        if edges is not None and (len(edges) != len(self.fills) - 1 or sorted(edges) != [*edges]):
            raise ValueError("edges should rise, and be one fewer than fills")
        return self


Active = Annotated[
    Count | tuple[Count, Count] | None, described_as("a count above 0, or [min, max]")
]


_Fraction = Annotated[Number, Field(gt=0, le=1)]
_Amount = Count | _Fraction


class Thinning(Model):
    active: Annotated[
        _Amount | tuple[_Amount, _Amount] | None,
        described_as("a count above 0, a fraction such as 0.75, or [min, max]"),
    ] = None
    """A `Spec` turns a fraction into a count."""
    symmetry: Symmetry = "none"
    objective: Objective = "psll"
    max_beam_growth: Annotated[Number, Field(ge=0.5, le=100)] = 1.3
    max_null_growth: Annotated[Number, Field(ge=0.5, le=100)] | None = unless_given()
    keep_aperture: Flag = False
    always_on: tuple[Whole, ...] = Field(default=(), exclude_if=lambda elements: not elements)
    sidelobe_region: Region | None = None
    masks: Annotated[tuple[Mask, ...], Field(max_length=32)] = ()
    zones: Zones | None = None

    @property
    def pattern_objective(self) -> Objective:
        """The objective that a search for a given count minimises."""
        return "psll" if self.objective in COUNTING_OBJECTIVES else self.objective

    @model_validator(mode="after")
    def _region_suits_objective(self) -> Self:
        if self.sidelobe_region and self.objective != "psll":
            raise ValueError('sidelobe_region goes with objective = "psll" only')
        return self


class KeepOut(Sector):
    """A fixed sector that no set may light. With no limit of its own, it has `accept.notch_db`."""

    name: Annotated[str, Field(min_length=1, max_length=80)] | None = unless_given()
    depth_db: Level | None = unless_given()
    max_eirp_dbm: Decibels | None = unless_given()

    @model_validator(mode="after")
    def _has_one_limit(self) -> Self:
        if self.depth_db is not None and self.max_eirp_dbm is not None:
            raise ValueError("give depth_db or max_eirp_dbm; for both, list the sector twice")
        return self


class Accept(Model):
    psll_db: Level | None = None
    notch_db: Level = -35.0
    difference_psll_db: Level | None = unless_given()
    difference_null_db: Level | None = unless_given()
    """The depth that the null at the scan must have, for each difference channel."""
    max_gain_loss_db: GainLoss | None = unless_given()
    min_gain_dbi: Decibels | None = unless_given()
    min_eirp_dbm: Decibels | None = unless_given()
    max_power_w: Watts | None = unless_given()
    keep_out: Annotated[tuple[KeepOut, ...], Field(max_length=16)] = Field(
        default=(), exclude_if=lambda sites: not sites
    )


class Steps(Model):
    """Angles from `start` to `stop`, which is included."""

    start: Angle
    stop: Angle
    step: Annotated[Number, Field(ge=1e-6)]

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.stop < self.start:
            raise ValueError("stop should not be below start")
        return self

    @property
    def count(self) -> int:
        return math.ceil((self.stop - self.start) / self.step - 1e-9) + 1

    def at(self, index: int) -> float:
        """Return the angle at an index.

        The last step is shorter where `step` does not divide the range.
        """
        return round(min(self.start + index * self.step, self.stop), 9)

    @property
    def angles_deg(self) -> list[float]:
        return [self.at(index) for index in range(self.count)]


class NotchSteps(Steps):
    """Centres of notches, each `width` degrees wide."""

    width: Annotated[Positive, Field(le=180)]


class Cover(Model):
    """The notches that a complete table answers: every one that is at most `width_deg` across,
    lies within these ranges, and is `clear_lobes` or more from the beam in u or in v."""

    az_deg: AngleRange
    el_deg: AngleRange = (0.0, 0.0)
    width_deg: Annotated[Number, Field(ge=0, le=180)]
    clear_lobes: Annotated[Number, Field(ge=1, le=1e5)] = 4.0


class TableGrid(Model):
    scan_az_deg: Steps | None = None
    scan_el_deg: Steps | None = None
    notch_az_deg: NotchSteps | None = None
    notch_el_deg: NotchSteps | None = None
    cover: Cover | None = unless_given()
    any_scan: Flag = Field(default=False, exclude_if=lambda any_scan: not any_scan)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.notch_el_deg and not self.notch_az_deg:
            raise ValueError("notch_el_deg needs notch_az_deg too")
        if self.cover and self.notch_az_deg:
            raise ValueError("cover takes the place of notch_az_deg; give one of them")
        if self.any_scan and not self.cover:
            raise ValueError("any_scan needs cover too")
        return self

    @property
    def scan_axes(self) -> tuple[Steps, Steps]:
        """Azimuth and elevation. An axis that is left out has 0 alone."""
        boresight = Steps(start=0, stop=0, step=1)
        return self.scan_az_deg or boresight, self.scan_el_deg or boresight

    @property
    def scan_count(self) -> int:
        return math.prod(steps.count for steps in self.scan_axes)

    @cached_property
    def scans(self) -> list[Scan]:
        """Every scan of the grid, with azimuth changing fastest."""
        az, el = (steps.angles_deg for steps in self.scan_axes)
        return [Scan(az_deg=az_deg, el_deg=el_deg) for el_deg in el for az_deg in az]


class Synthesis(Model):
    """The variables and aims of `dtp weights`. The defaults are those of Li et al."""

    vary: Literal["amplitude", "amplitude-phase"] = "amplitude"
    symmetric: Flag | None = None
    """Opposite elements share an amplitude. Default: if phases are fixed and the layout allows."""
    main_beam_deg: Annotated[Positive, Field(le=180)] | None = None
    """The whole width outside which all is sidelobe. Default: `max_beam_growth` limits the beam."""
    cut_only: Flag = False
    """On a plane, judge sidelobes in the azimuth cut alone."""
    alpha: Annotated[Number, Field(ge=0)] = 2.0
    beta: Annotated[Number, Field(ge=0)] = 1.0


class Sections(Model):
    """Everything in a spec but the array."""

    thinning: Thinning = Thinning()
    accept: Accept = Accept()
    demand: Demand = Demand()
    table: TableGrid | None = None
    weights: Synthesis = Synthesis()


class Origin(NamedTuple):
    """The array as the user gave it, for describing and drawing it in those terms."""

    unit: str = "wavelength"
    wavelengths_a_unit: float = 1.0
    frequency_hz: float | None = None
    notes: tuple[str, ...] = ()
    """What was read from each file."""
    labels: tuple[str, ...] = ()
    """The position file's own number or name for each element, if it has them."""
    names: tuple[str, ...] = ()
    """The position file's names, if it has both numbers and names."""
    grid: tuple[tuple[int, int], ...] = ()
    """The position file's row and column for each element."""
    as_filed: Floats | None = None
    """The positions in wavelengths, before they were turned to face boresight."""
    basis: Basis = "spherical"
    """The basis of the two polarisations in the element's file."""
    read_element: Callable[[], FarField] | None = None
    """Gives a shared pattern with its polarisation and its phase, which only an export needs."""


@dataclass(frozen=True, eq=False)
class Spec(metaclass=Result):
    """An array with its limits, its demand and its table's grid. `load_spec` gives one.

    `antenna.positions` has the shape (N, 3), in wavelengths. `thinning`, `accept`, `demand`,
    `table` and `weights` are the sections of the TOML file. A spec never changes; its methods give
    copies.

    >>> dtp.load_spec("line100").replace(thinning={"active": 80})
    <Spec: 100 elements, 80 on>
    """

    antenna: Antenna
    thinning: Thinning = field(default_factory=Thinning)
    accept: Accept = field(default_factory=Accept)
    demand: Demand = field(default_factory=Demand)
    table: TableGrid | None = None
    weights: Synthesis = field(default_factory=Synthesis)
    origin: Origin = field(default_factory=Origin)
    __internal__ = "broken_elements check_floors frequency_scale grid sections"

    def __post_init__(self) -> None:
        self._turn_fractions_into_counts()
        fewest, most = self.active_range
        if always_on := self.thinning.always_on:
            count = len(self.antenna.geometry.check_elements("thinning.always_on", always_on))
            if count > most:
                raise InputError(f"thinning.always_on: has {count} elements, and {most} may be on")
        if not fewest <= most <= self.antenna.size:
            raise InputError(
                f"thinning.active: should be a count or a rising [min, max] within the "
                f"{self.antenna.size} elements of the array, not {self.thinning.active}"
            )
        if self.antenna.geometry.linear and self.thinning.objective.startswith("planes"):
            raise InputError('thinning.objective: a line has one cut only; use "psll"')
        limits = self.accept.difference_psll_db, self.accept.difference_null_db
        if any(limits) and not self.antenna.geometry.monopulse:
            raise InputError("accept: limits on a difference channel need array.monopulse")
        self.check_floors(self.accept, "accept.")
        self.check_floors(self.demand, "demand.")
        if any(mask.upper_dbi is not None for mask in self.thinning.masks):
            self._check_rating("thinning.masks: upper_dbi")
        for number, site in enumerate(self.accept.keep_out):
            if site.max_eirp_dbm is not None:
                self._check_eirp(f"accept.keep_out[{number}].max_eirp_dbm:")
        if self.thinning.objective == "power":
            self._check_supply('thinning.objective: "power"')

    def _turn_fractions_into_counts(self) -> None:
        """Turn each fraction into the nearest whole number of the groups that switch together."""
        active = self.thinning.active
        ends = active if isinstance(active, tuple) else (active,)
        if not any(isinstance(end, float) for end in ends):
            return
        size, switches = self.antenna.size, self.antenna.feed.hardware.switches
        group = {"none": 1, "mirror": 2, "quadrant": 4}[self.thinning.symmetry]
        group *= 1 if switches is None else int(np.bincount(switches).max())
        counts = tuple(
            min(max(round(end * size / group), 1) * group, size) if isinstance(end, float) else end
            for end in ends
        )
        counted = {"active": counts if isinstance(active, tuple) else counts[0]}
        object.__setattr__(self, "thinning", self.thinning.model_copy(update=counted))

    def check_floors(self, limits: Accept | Demand, place: str = "") -> None:
        """Raise `InputError` for a limit in dBi, dBm or watts that the spec cannot judge."""
        if limits.min_gain_dbi is not None:
            self._check_rating(f"{place}min_gain_dbi:")
        if limits.min_eirp_dbm is not None:
            self._check_eirp(f"{place}min_eirp_dbm:")
        if limits.max_power_w is not None:
            self._check_supply(f"{place}max_power_w:")

    def _check_supply(self, subject: str) -> None:
        if self.antenna.feed.hardware.supply is None:
            raise InputError(f"{subject} needs a [power] section in the spec")

    def _check_eirp(self, subject: str) -> None:
        self._check_rating(subject)
        if self.antenna.rating.element_power_dbm is None:
            raise InputError(f"{subject} needs array.element_power_dbm in the spec")

    def _check_rating(self, subject: str) -> None:
        if self.antenna.rating.peak_gain_dbi is None:
            raise InputError(f"{subject} needs array.element_gain_dbi in the spec")

    def broken_elements(
        self, failed: Collection[int], stuck_on: Collection[int]
    ) -> tuple[list[int], list[int]]:
        """Return the failed and the stuck-on elements: these, and those that the spec marks."""
        hardware = self.antenna.feed.hardware
        if not (hardware.failed or hardware.stuck_on):
            return list(failed), list(stuck_on)
        dead = {*failed, *(set(hardware.failed) - set(stuck_on))}
        return sorted(dead), sorted({*stuck_on, *hardware.stuck_on} - dead)

    def frequency_scale(self, frequency_hz: float) -> float:
        """Return a frequency over the array's own, if the array can be judged there."""
        centre_hz = self.origin.frequency_hz
        if centre_hz is None:
            raise InputError(
                "frequency_hz: the array's own frequency is not known; give array.frequency_hz "
                "in the spec, and build the table again"
            )
        frequency_ratio = frequency_hz / centre_hz
        low, high = 1 / _WIDEST_HOP, _WIDEST_HOP
        tables = self.antenna.geometry.element, *self.antenna.feed.hardware.tables.values()
        for known in (
            table.frequency_ratios for table in tables if len(table.frequency_ratios) > 1
        ):
            low, high = max(low, 0.98 * known[0]), min(high, 1.02 * known[-1])
        if not low <= frequency_ratio <= high:
            raise InputError(
                f"frequency_hz: should be from {low * centre_hz:.6g} to {high * centre_hz:.6g} "
                f"for this array and its files, not {frequency_hz:.6g}"
            )
        return frequency_ratio

    def at_frequency(self, frequency_hz: float) -> "Spec":
        """Return a copy for one other frequency, with the phase shifters set for that one."""
        frequency_ratio = self.frequency_scale(frequency_hz)
        origin = self.origin._replace(
            frequency_hz=frequency_hz,
            wavelengths_a_unit=self.origin.wavelengths_a_unit * frequency_ratio,
        )
        return replace(self, antenna=self.antenna.tuned(frequency_ratio), origin=origin)

    @cached_property
    def active_range(self) -> tuple[int, int]:
        active = self.thinning.active
        if active is None:
            return math.ceil(self.antenna.size / 2), self.antenna.size
        fewest, most = active if isinstance(active, tuple) else (active, active)
        return int(fewest), int(most)

    @property
    def grid(self) -> TableGrid:
        """The section `table`, or boresight alone if the spec has none."""
        return self.table or TableGrid()

    @property
    def sections(self) -> Sections:
        return Sections(**{name: getattr(self, name) for name in Sections.model_fields})

    def replace(self, **sections: Any) -> "Spec":
        """Return a copy with whole sections replaced, each given as a model or a dict."""
        antenna = self.antenna
        if "hardware" in sections:  # its calibration and switches stay
            tolerances = checked(Tolerances, sections.pop("hardware"), "hardware")
            antenna = antenna.built_as(tolerances=tolerances)
        given = checked(Sections, sections)
        return replace(self, antenna=antenna, **{name: getattr(given, name) for name in sections})

    def with_active(self, active: int | tuple[int, int]) -> "Spec":
        """Return a copy with another count, or range, of elements on."""
        try:
            return replace(self, thinning=self.thinning.model_copy(update={"active": active}))
        except InputError as error:
            raise InputError(str(error).removeprefix("thinning.")) from None

    def calibrated(
        self, gain_db: ArrayLike, phase_deg: ArrayLike, phase_states: Any = None
    ) -> "Spec":
        """Return a copy with another calibration: a gain and a phase for each element.

        `phase_states` has `gain_db` and `phase_deg` for each phase code, as a calibration gives it.
        """
        fields = {"gain_db": gain_db, "phase_deg": phase_deg, "phase_states": phase_states}
        given = checked(CalibrationMessage, fields, "calibration")
        changes: dict[str, object] = {"calibration": given.responses}
        if given.phase_states:
            changes["phase_states"] = self._shared_states(given.phase_states.responses)
        return replace(self, antenna=self.antenna.built_as(**changes))

    def _shared_states(self, values: Complexes) -> States:
        feed = self.antenna.feed
        if not feed.phase_bits:
            raise InputError("phase_states: needs control.phase_bits in the spec")
        known = feed.hardware.phase_states
        codes = np.arange(1 << feed.phase_bits) if known is None else known.codes
        if len(values) != len(codes):
            raise InputError(f"phase_states: has {len(values)} values for {len(codes)} codes")
        if known is None or len(known.frequency_ratios) == 1:
            return States(values[None, None], codes, np.ones(1))
        # They were learned at the centre frequency, so the measured change with frequency stays.
        return States(values * known.values / known.at(1.0), codes, known.frequency_ratios)

    def __repr__(self) -> str:
        fewest, most = self.active_range
        return f"<Spec: {self.antenna.size} elements, {from_to(fewest, most)} on>"
