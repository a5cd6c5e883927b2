"""A spec: the array, the rules of thinning, the limits, and what to solve or tabulate."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, NamedTuple, Self

from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan, Sector
from dtp.antenna.geometry import Symmetry
from dtp.antenna.hardware import Calibration, Tolerances
from dtp.base.errors import InputError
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
    checked,
    described_as,
)
from dtp.model.demand import Demand

Objective = Literal["psll", "planes-sum", "planes-max", "mask"]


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

    @model_validator(mode="after")
    def _bounds_something(self) -> Self:
        if self.upper_db is None and self.lower_db is None:
            raise ValueError("give upper_db, lower_db or both")
        return self


class Zones(Model):
    """How full each zone is in the TSGA's first population, from the centre outwards."""

    shape: Literal["rings", "rectangles", "strips"] = "rings"
    fills: Annotated[tuple[Fraction, ...], Field(min_length=1, max_length=3)]
    edges: tuple[Fraction, ...] | None = None
    """Where each zone but the last ends, as a share of the half aperture. Default: evenly."""

    @model_validator(mode="after")
    def _edges_fit(self) -> Self:
        edges = self.edges
        if edges is not None and (len(edges) != len(self.fills) - 1 or sorted(edges) != [*edges]):
            raise ValueError("edges should rise, and be one fewer than fills")
        return self


class Thinning(Model):
    active: Annotated[
        Count | tuple[Count, Count] | None, described_as("a count above 0, or [min, max]")
    ] = None
    symmetry: Symmetry = "none"
    objective: Objective = "psll"
    max_beam_growth: Annotated[Number, Field(ge=0.5, le=100)] = 1.3
    keep_aperture: Flag = False
    sidelobe_region: Region | None = None
    masks: Annotated[tuple[Mask, ...], Field(max_length=32)] = ()
    zones: Zones | None = None

    @model_validator(mode="after")
    def _region_suits_objective(self) -> Self:
        if self.sidelobe_region and self.objective != "psll":
            raise ValueError('sidelobe_region goes with objective = "psll" only')
        return self


class Accept(Model):
    psll_db: Level | None = None
    notch_db: Level = -35.0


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
        """The last step is shorter where `step` does not divide the range."""
        return round(min(self.start + index * self.step, self.stop), 9)


class NotchSteps(Steps):
    """Centres of notches, each `width` degrees wide."""

    width: Annotated[Positive, Field(le=180)]


class TableGrid(Model):
    scan_az_deg: Steps | None = None
    scan_el_deg: Steps | None = None
    notch_az_deg: NotchSteps | None = None
    notch_el_deg: NotchSteps | None = None

    @model_validator(mode="after")
    def _notches_have_azimuths(self) -> Self:
        if self.notch_el_deg and not self.notch_az_deg:
            raise ValueError("notch_el_deg needs notch_az_deg too")
        return self


class Synthesis(Model):
    """What `dtp weights` varies and aims for. The defaults are those of Li et al."""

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
    """How the user gave the array, for telling and drawing it in those terms."""

    unit: str = "wavelength"
    wavelengths_a_unit: float = 1.0
    frequency_hz: float | None = None
    notes: tuple[str, ...] = ()
    """What was read from each file."""


@dataclass(frozen=True, eq=False)
class Spec:
    """Get one from `load_spec`, which takes a TOML file or a dict."""

    antenna: Antenna
    thinning: Thinning = field(default_factory=Thinning)
    accept: Accept = field(default_factory=Accept)
    demand: Demand = field(default_factory=Demand)
    table: TableGrid | None = None
    weights: Synthesis = field(default_factory=Synthesis)
    origin: Origin = field(default_factory=Origin)

    def __post_init__(self) -> None:
        fewest, most = self.active_range
        if not fewest <= most <= self.antenna.size:
            raise InputError(
                f"thinning.active: should be a count or a rising [min, max] within the "
                f"{self.antenna.size} elements of the array, not {self.thinning.active}"
            )
        if self.antenna.linear and self.thinning.objective.startswith("planes"):
            raise InputError('thinning.objective: a line has one cut only; use "psll"')

    @property
    def active_range(self) -> tuple[int, int]:
        active = self.thinning.active
        if active is None:
            return math.ceil(self.antenna.size / 2), self.antenna.size
        return (active, active) if isinstance(active, int) else active

    @property
    def sections(self) -> Sections:
        return Sections(**{name: getattr(self, name) for name in Sections.model_fields})

    def replace(self, **sections: Any) -> "Spec":
        """A copy with whole sections replaced, each given as a model or a dict."""
        antenna = self.antenna
        if "hardware" in sections:  # its calibration and switches stay
            tolerances = checked(Tolerances, sections.pop("hardware"), "hardware")
            antenna = antenna.built_as(replace(antenna.hardware, tolerances=tolerances))
        given = checked(Sections, sections)
        return replace(self, antenna=antenna, **{name: getattr(given, name) for name in sections})

    def calibrated(self, gain_db: ArrayLike, phase_deg: ArrayLike) -> "Spec":
        """A copy with another calibration: a gain and a phase for each element."""
        given = checked(Calibration, {"gain_db": gain_db, "phase_deg": phase_deg}, "calibration")
        hardware = replace(self.antenna.hardware, calibration=given.responses)
        return replace(self, antenna=self.antenna.built_as(hardware))

    def __repr__(self) -> str:
        fewest, most = self.active_range
        return f"<Spec: {self.antenna.size} elements, {fewest} to {most} on>"
