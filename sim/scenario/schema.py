"""A scenario: an array, what its beam does, what threatens it, and what is required of it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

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
from dtp.formats.examples import SCENARIOS, file_or_example
from dtp.formats.text import beside
from dtp.formats.toml_file import read_toml
from dtp.model.demand import MAX_NOTCHES
from dtp.programmer.messages import DEFAULT_DEADLINE_MS, MAX_DEADLINE_MS
from sim.rig.manifold import Imperfections
from sim.rig.receiver import Beacon, Receiver

SUMMARY_FIGURES = {
    "mean_sinr_db": "mean SINR, dB",
    "p5_sinr_db": "5th percentile of SINR, dB",
    "filled_mean_sinr_db": "the filled array's mean SINR, dB",
    "fixed_mean_sinr_db": "a fixed set's mean SINR, dB",
    "sinr_over_filled_db": "SINR over the filled array's, dB",
    "sinr_over_fixed_db": "SINR over a fixed set's, dB",
    "median_psll_db": "median sidelobe level, dB",
    "worst_psll_db": "worst sidelobe level, dB",
    "mean_gain_db": "mean gain, dB",
    "mean_active": "mean count of elements on",
    "mean_power_w": "mean power, W",
    "power_saved_percent": "power saved, %",
    "mean_toggles": "mean toggles a word",
    "median_latency_ms": "median latency, ms",
    "p99_latency_ms": "99th percentile of latency, ms",
    "triggers": "triggers",
    "acceptable_percent": "words that were acceptable, %",
    "table_percent": "words from the table, %",
    "superseded": "triggers superseded",
    "unanswered": "triggers unanswered",
    "missed_deadlines": "deadlines missed",
    "taylor_mean_sinr_db": "a Taylor taper's mean SINR, dB",
    "phase_only_mean_sinr_db": "phase-only nulling's mean SINR, dB",
    "mvdr_mean_sinr_db": "MVDR's mean SINR, dB",
    "no_jammer_mean_sinr_db": "mean SINR with no jammer, dB",
    "gain_loss_db": "gain lost to thinning, dB",
    "clear_range_percent": "range beside the filled array's, unjammed, %",
    "jammed_range_percent": "range beside the filled array's, jammed, %",
    "toggles_per_s": "toggles a second",
    "notches_held_percent": "promised notches that held, %",
    "readings": "readings of probes",
    "median_jamming_db": "median loss to jamming, dB",
    "p95_jamming_db": "95th percentile of the loss to jamming, dB",
    "p5_over_taylor_db": "5th percentile of SINR over a Taylor taper's, dB",
    "missed_percent": "deadlines missed, %",
    "late_words": "scheduled words that came late",
}
"""Each figure's name, and what it is in words."""
DIFFERENCE_FIGURES = {
    f"{axis}_difference_jamming_db": f"mean loss to jamming in the {axis} difference channel, dB"
    for axis in ("az", "el")
}
"""Only an array with that channel has it."""
FIGURES = SUMMARY_FIGURES | DIFFERENCE_FIGURES

Decibels = Annotated[Number, Field(ge=-200, le=200)]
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

    @model_validator(mode="after")
    def _is_somewhere(self) -> Self:
        if (self.az_deg is None) == (not self.track):
            raise ValueError("give either az_deg or track")
        return self


class Target(Mover):
    update_s: Positive = 0.05


class Blink(Model):
    on_s: Positive
    off_s: Positive


class Jammer(Mover):
    jnr_db: Decibels = 40.0
    """Its power over the noise, at one element."""
    blink: Blink | None = None
    notch_width_deg: Annotated[Number, Field(ge=0, le=90)] = 2.0
    depth_db: Level | None = None
    bearing_error_deg: Annotated[Number, Field(ge=0, le=90)] = 0.0
    """RMS, drawn anew for each report."""
    report_delay_s: NonNegative = 0.0
    update_s: Positive | None = None
    """Triggers of its own, besides those that move the beam."""
    reported: Flag = True
    """If not, no one knows its bearing, and the programmer must find it from readings."""


class Failure(Model):
    time_s: NonNegative
    elements: tuple[Whole, ...] = ()
    count: Whole = 0
    """So many more, at random."""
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


class Timing(Model):
    """All but the deadline and the look-ahead stand in for the processor on the virtual clock."""

    deadline_ms: Annotated[Positive, Field(le=MAX_DEADLINE_MS)] = DEFAULT_DEADLINE_MS
    lookup_ms: NonNegative | None = None
    """Default: 0.3 ms, and 1 ms more for every 3000 elements."""
    evaluations_per_ms: Annotated[Positive, Field(le=1e7)] = 10_000.0
    probe_ms: NonNegative | None = None
    """From a reading to the next probe. Default: 4 ms, and 1 ms more for every 250 elements."""
    track_ms: NonNegative | None = None
    """To take in a reading, or to null the tracks. Default: 0.7 ms, and 1 more for 600 elements."""
    look_ahead_s: Annotated[NonNegative, Field(le=3600)] = 0.0
    """If given, dwells go in schedules, each with at least this much notice."""


class Requirement(Model):
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _bounds_something(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        return self


class Scenario(Model, defer_build=False):
    """Get one from `load_scenario`."""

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
    manifold: Imperfections = Imperfections()
    scans: Annotated[tuple[Sweep, ...], Field(max_length=1000)] = ()
    targets: Annotated[tuple[Target, ...], Field(max_length=100)] = ()
    jammers: Annotated[tuple[Jammer, ...], Field(max_length=MAX_NOTCHES)] = ()
    failures: Annotated[tuple[Failure, ...], Field(max_length=1000)] = ()
    bursts: Annotated[tuple[Burst, ...], Field(max_length=1000)] = ()
    require: dict[str, Requirement] = Field(default_factory=dict)
    receiver: Receiver = Receiver()
    beacon: Beacon | None = None
    """If given, the array calibrates itself from it before the run."""
    _folder: Path = Path()

    @property
    def folder(self) -> Path:
        """Where the files that an inline spec names are."""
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
        if self.beacon and self.manifold.calibrate:
            raise ValueError("give either a beacon or manifold.calibrate")
        return self


def load_scenario(source: str | Path | Mapping[str, Any]) -> Scenario:
    """Read a TOML file, an example by name, a `.jsonl` record, or the same content as a dict."""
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
    return checked(Scenario, content, place)


def _rooted(scenario: Scenario, folder: Path) -> Scenario:
    """With the files that it names made relative to its own folder."""

    def moved(movers: tuple[Mover, ...]) -> tuple[Mover, ...]:
        return tuple(
            mover.replace(track=str(beside(folder, mover.track)))
            if isinstance(mover.track, str)
            else mover
            for mover in movers
        )

    changes: dict[str, Any] = {
        "targets": moved(scenario.targets),
        "jammers": moved(scenario.jammers),
    }
    for key in ("table", "replay"):
        if name := getattr(scenario, key):
            changes[key] = str(beside(folder, name))
    if isinstance(scenario.spec, str):
        changes["spec"] = str(file_or_example(scenario.spec, folder=folder))
    rooted = scenario.model_copy(update=changes)
    rooted._folder = folder
    return rooted
