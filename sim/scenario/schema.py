"""A scenario: an array, what its beam does, what threatens it, and what is required of it."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, field_validator, model_validator

from dtp.base.errors import InputError
from dtp.base.validation import (
    Angle,
    AngleRange,
    Count,
    Flag,
    Level,
    Model,
    NonNegative,
    Number,
    Positive,
    Whole,
    checked,
    described_as,
    shorten,
    suggestion,
)
from dtp.formats.specs.array_section import Frequency
from dtp.formats.specs.examples import SCENARIOS, file_or_example
from dtp.formats.text.decoding import beside
from dtp.formats.text.toml import read_toml
from dtp.model.demand import MAX_NOTCHES, unless_given
from dtp.programmer.messages import DEFAULT_DEADLINE_MS, MAX_DEADLINE_MS
from sim.rig.manifold import Imperfections
from sim.rig.receiver import Beacon, Decibels, Receiver
from sim.scenario.figures import FIGURES

_Part = TypeVar("_Part", bound=Model)
Name = Annotated[str, Field(max_length=200)]


class Spell(Model):
    """Something that lasts from `start_s` to `stop_s`, by default all the time."""

    start_s: NonNegative = 0.0
    stop_s: Positive | None = None

    @model_validator(mode="after")
    def _ends_after_it_starts(self) -> Self:
        if self.stop_s is not None and self.stop_s <= self.start_s:
            raise ValueError("stop_s should be after start_s")
        return self


class Sweep(Spell):
    """A sector scan; with a range of elevations, a raster. It repeats."""

    az_deg: AngleRange
    el_deg: AngleRange = (0.0, 0.0)
    step_deg: Annotated[Number, Field(ge=1e-3)] = 1.0
    dwell_s: Positive = 0.05


class Mover(Spell):
    name: Name | None = None
    az_deg: Angle | None = None
    el_deg: Angle = 0.0
    track: Annotated[
        str | list[tuple[Number, Angle]] | list[tuple[Number, Angle, Angle]] | None,
        described_as(
            "a CSV file's name, or a list of [time_s, az_deg] or [time_s, az_deg, el_deg]"
        ),
    ] = None
    track_columns: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _is_somewhere(self) -> Self:
        if (self.az_deg is None) == (not self.track):
            raise ValueError("give either az_deg or track")
        return self


class Target(Mover):
    update_s: Positive = 0.05
    cued: Flag = True
    """Whether triggers follow it. If not, a search must find it."""
    swerling: Literal[0, 1] = 0
    range_m: Positive | None = None
    """Default: the radar's reference range."""
    rcs_m2: Positive = 1.0


class Blink(Model):
    on_s: Positive
    off_s: Positive


class Echo(Model):
    """A second path, which adds to the first in field."""

    az_offset_deg: Angle = 0.0
    el_offset_deg: Angle = 0.0
    level_db: Annotated[Number, Field(ge=-200, le=20)] = -10.0
    doppler_hz: Annotated[Number, Field(ge=-1e9, le=1e9)] = 0.0
    """How fast its phase turns against the first's."""


class Jammer(Mover):
    jnr_db: Decibels = 40.0
    """The jammer's mean power over the noise, at one element."""
    bandwidth_hz: Annotated[Frequency | Literal[0], described_as("a frequency of 0 or more")] = 0
    offset_hz: Number = 0.0
    """The offset of its band's middle from the word's frequency."""
    fluctuation: Annotated[
        Annotated[Number, Field(ge=0, le=20)] | Literal["rayleigh"],
        described_as('dB RMS of up to 20, or "rayleigh"'),
    ] = 0.0
    echo: Echo | None = None
    blink: Blink | None = None
    notch_width_deg: Annotated[Number, Field(ge=0, le=90)] = 2.0
    depth_db: Level | None = None
    bearing_error_deg: Annotated[Number, Field(ge=0, le=90)] = 0.0
    """The RMS error of its reported bearing, drawn anew for each report."""
    report_delay_s: NonNegative = 0.0
    update_s: Positive | None = None
    """Triggers of its own, besides those that move the beam."""
    reported: Flag = True
    """Whether the rig reports its bearing. If not, the programmer must find it from readings."""


class Failure(Model):
    time_s: NonNegative
    elements: tuple[Whole, ...] = ()
    count: Whole = 0
    """The number of further elements that fail, drawn at random."""
    report_delay_s: NonNegative = 0.0
    reported: Flag = True


class Burst(Model):
    """Triggers in quick succession, to random azimuths."""

    time_s: NonNegative
    count: Count
    spacing_ms: NonNegative = 0.1
    az_deg: AngleRange = (-30.0, 30.0)


class Radar(Model):
    snr_db: Decibels = 0.0
    """The target's power over the noise, at one element."""
    element_power_w: NonNegative = 1.0
    pfa: Annotated[Number, Field(ge=1e-15, le=0.5)] | None = None
    pulses: Annotated[Count, Field(le=300)] = 1
    """Summed after a square law, in each dwell."""
    reference_range_m: Positive | None = None
    """The range at which 1 m² gives `snr_db`."""

    def snr_of(self, target: Target) -> float:
        """Return a target's SNR, in dB."""
        ranges = (target.range_m or 1.0) / ((target.range_m and self.reference_range_m) or 1.0)
        return self.snr_db + 10 * math.log10(target.rcs_m2) - 40 * math.log10(ranges)


class Timing(Model):
    """A scenario's times.

    All but the deadline and the look-ahead stand in for the processor on the virtual clock.
    """

    deadline_ms: Annotated[Positive, Field(le=MAX_DEADLINE_MS)] = DEFAULT_DEADLINE_MS
    lookup_ms: NonNegative | None = None
    """Default: 0.3 ms, and 1 ms more for every 3000 elements."""
    evaluations_per_ms: Annotated[Positive, Field(le=1e7)] = 10_000.0
    probe_ms: NonNegative | None = None
    """The time from a reading to the next probe.

    Default: 4 ms, and 1 ms more for every 250 elements.
    """
    track_ms: NonNegative | None = None
    """The time to take in a reading, or to null the tracks.

    Default: 0.7 ms, and 1 more for 600 elements.
    """
    fit_step_ms: NonNegative | None = unless_given()
    """The time for each step of the tracker's refits.

    Default: 0.5 ms, and 1 more for 1000 elements; or 0 if `track_ms` is given.
    """
    look_ahead_s: Annotated[NonNegative, Field(le=3600)] = 0.0
    """If given, dwells go in schedules, each with at least this much notice."""

    def job_ms(self, elements: int) -> dict[str, float]:
        """Return the milliseconds that the virtual clock charges, by the kind of work."""

        def either(given_ms: float | None, usual_ms: float) -> float:
            return usual_ms if given_ms is None else given_ms

        track_ms = either(self.track_ms, 0.7 + elements / 600)
        return {
            "lookup": either(self.lookup_ms, 0.3 + elements / 3000),
            "estimate": either(self.probe_ms, 4 + elements / 250),
            "null": track_ms,
            "track": track_ms,
            "fit step": either(self.fit_step_ms, (0.5 + elements / 1000) * (self.track_ms is None)),
        }


class Requirement(Model):
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _bounds_something(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        return self


class World(Model, defer_build=False):
    """The hardware and what shines on it. `dtp manifold` takes these parts of a scenario."""

    manifold: Imperfections = Imperfections()
    jammers: Annotated[tuple[Jammer, ...], Field(max_length=MAX_NOTCHES)] = ()
    receiver: Receiver = Receiver()
    beacon: Beacon | None = None
    """A beacon from which the array calibrates itself before the run."""


class Scenario(World):
    """Scans, targets, jammers and failures over time. `load_scenario` gives one.

    Its fields are the sections of the TOML file. Times are in seconds, and angles in degrees.

    >>> sim.load_scenario("two-jammers").duration_s
    8.0
    """

    name: Name = "Scenario"
    table: str | None = None
    spec: Annotated[str | dict[str, Any] | None, described_as("a spec's file name or content")] = (
        None
    )
    replay: str | None = None
    """A file from `dtp serve --record`, whose triggers and faults are played."""
    duration_s: Annotated[Positive, Field(le=1e7)] | None = None
    step_s: Positive | None = None
    seed: Whole = 0
    radar: Radar = Radar()
    programmer: Timing = Timing()
    scans: Annotated[tuple[Sweep, ...], Field(max_length=1000)] = ()
    targets: Annotated[tuple[Target, ...], Field(max_length=100)] = ()
    failures: Annotated[tuple[Failure, ...], Field(max_length=1000)] = ()
    bursts: Annotated[tuple[Burst, ...], Field(max_length=1000)] = ()
    require: dict[str, Requirement] = Field(default_factory=dict)
    _folder: Path = Path()

    @property
    def folder(self) -> Path:
        """The folder of the files that an inline spec names."""
        return self._folder

    @property
    def adapts(self) -> bool:
        """Whether unreported jammers are probed for, and not tracked."""
        is_needed = any(not jammer.reported for jammer in self.jammers)
        return is_needed and "readings" in self.receiver.model_fields_set

    @property
    def tracks(self) -> bool:
        return not self.adapts and any(not jammer.reported for jammer in self.jammers)

    @field_validator("require")
    @classmethod
    def _names_known_figures(cls, require: dict[str, Requirement]) -> dict[str, Requirement]:
        for name in require.keys() - set(FIGURES):
            hint = suggestion(name, list(FIGURES))
            raise ValueError(f"unknown figure {shorten(name)}; {hint}")
        return require

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.table and self.spec:
            raise ValueError("give either table or spec")
        if self.replay and (self.scans or self.targets or self.bursts):
            raise ValueError("a replay moves the beam itself, so give no scans, targets or bursts")
        if not self.replay and self.duration_s is None:
            raise ValueError("duration_s is required")
        if self.programmer.look_ahead_s and self.adapts:
            raise ValueError("a schedule cannot adapt: give look_ahead_s or receiver.readings")
        if any(target.range_m for target in self.targets) and not self.radar.reference_range_m:
            raise ValueError("a target's range_m needs radar.reference_range_m")
        if self.beacon and self.manifold.calibrate:
            raise ValueError("give either a beacon or manifold.calibrate")
        return self


def load_scenario(source: str | Path | Mapping[str, Any]) -> Scenario:
    """Read a scenario. `source` is a TOML file, an example's name, a `.jsonl` record, or a dict.

    >>> scenario = sim.load_scenario({"duration_s": 2, "scans": [{"az_deg": [0, 5]}]})
    """
    if isinstance(source, Mapping):
        return _checked(dict(source), "scenario")
    path = file_or_example(source, SCENARIOS)
    if path.suffix.lower() in (".jsonl", ".ndjson", ".log"):
        return Scenario(name=f"Replay of {path.name}"[:200], replay=str(path))
    content = {"name": path.stem[:200]} | read_toml(path)
    scenario = _checked(content, str(path))
    return _rooted(scenario, path.parent)


def _checked(content: dict[str, Any], place: str) -> Scenario:
    if "array" in content:
        raise InputError(
            f"{place}: is a spec, and not a scenario. A scenario names one, as in spec = "
            f"{Path(place).name!r}, and adds duration_s, [[scans]] and [[jammers]]; "
            "`dtp init --example crossing-jammer` writes one to start from"
        )
    return checked(Scenario, Scenario.fold_choices(content), place)


def load_world(path: Path) -> World:
    """Read a world from a scenario's file, or from one that has only these parts."""
    content = read_toml(path)
    others = Scenario.model_fields.keys() - World.model_fields.keys()
    parts = {key: part for key, part in content.items() if key not in others}
    world = checked(World, World.fold_choices(parts), str(path))
    return world.model_copy(update=_rooted_parts(world, path.parent))


def _rooted_parts(world: World, folder: Path) -> dict[str, Any]:
    manifold = _beside(folder, world.manifold, "coupling", "phase_states", "gain_states")
    if manifold.element:
        manifold = manifold.model_copy(
            update={"element": _beside(folder, manifold.element, "file", "files")}
        )
    return {
        "manifold": manifold,
        "jammers": tuple(_beside(folder, each, "track") for each in world.jammers),
    }


def _beside(folder: Path, part: _Part, *keys: str) -> _Part:
    """Return a copy with the files that these keys name taken as relative to a folder."""
    changes: dict[str, Any] = {}
    for key in keys:
        if isinstance(names := getattr(part, key), str):
            changes[key] = str(beside(folder, names))
        elif isinstance(names, tuple):
            changes[key] = tuple(str(beside(folder, name)) for name in names)
    return part.model_copy(update=changes)


def _rooted(scenario: Scenario, folder: Path) -> Scenario:
    changes = _rooted_parts(scenario, folder)
    changes["targets"] = tuple(_beside(folder, each, "track") for each in scenario.targets)
    for key in ("table", "replay"):
        if name := getattr(scenario, key):
            changes[key] = str(beside(folder, name))
    if isinstance(scenario.spec, str):
        changes["spec"] = str(file_or_example(scenario.spec, folder=folder))
    rooted = scenario.model_copy(update=changes)
    rooted._folder = folder
    return rooted
