"""The payloads of every topic, and the parser that guards them."""

import json
import zlib
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar, get_args

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from dtp.antenna.directions import Scan
from dtp.base.arrays import Bools, Ints, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import (
    Count,
    Flag,
    Model,
    Number,
    Positive,
    Whole,
    checked,
    described_as,
    shorten,
)
from dtp.model.demand import AnyScan, Demand, Notch
from dtp.model.spec import Active

WORD_VERSION = 3
"""A word has the oldest version that holds it.

Version 2 has `switch_mask` under its CRC. Version 3 has phase trim, monopulse or `frequency_hz`.
"""
MAX_SCHEDULE_BYTES = 64 << 20
MAX_DWELLS = 250_000
MAX_CALIBRATING_MS = 24 * 3_600_000
_USUAL_CALIBRATING_MS = 2 * 3_600_000
MAX_TRIGGER_BYTES = 16 << 10
MAX_PAYLOAD_BYTES = 4 << 20  # a calibration of the largest array, in full precision
MAX_DEADLINE_MS = 60_000
DEFAULT_DEADLINE_MS = 250.0
MAX_READINGS = 512
_MS_A_READING = 100.0
_MOST_BRACKETS = 400  # above any real message, and below Python's limit of recursion
_LONGEST_ID = 128

Id = Annotated[
    Annotated[str, Field(strict=True, max_length=_LONGEST_ID)]
    | Annotated[int, Field(strict=True, ge=-(1 << 63), lt=1 << 64)]
    | None,
    described_as(f"text of up to {_LONGEST_ID} characters, or a whole number"),
]
Source = Literal["table", "cache", "optimised", "adapted"]
SOURCES = get_args(Source)


class _Listening(Model, use_attribute_docstrings=True):
    noise_db: Annotated[Number, Field(ge=-500, le=500)] = 0.0
    """One element's noise, in the readings' unit. Left out, it is learned if it cannot be 0."""

    @property
    def given_noise_db(self) -> float | None:
        return self.noise_db if "noise_db" in self.model_fields_set else None

    @model_serializer(mode="wrap")
    def _as_given(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {
            k: v for k, v in dump(self).items() if k != "noise_db" or k in self.model_fields_set
        }


class Adapt(_Listening, use_attribute_docstrings=True):
    """Find jammers by probing, and null them."""

    readings: Annotated[Count, Field(le=MAX_READINGS)] = 48
    """At most."""


class Track(_Listening):
    """Null jammers as they are expected to be, from readings of earlier words."""


class Calibrate(Model, use_attribute_docstrings=True):
    """Measure each element's response from a beacon, which lies at the trigger's scan."""

    readings: Count | None = None
    """Default: six for each element."""
    range_m: Positive | None = None
    """From the array's centre, for a beacon that is not in the far field."""


class Trigger(Demand, use_attribute_docstrings=True):
    """The whole demand: it replaces the one before."""

    scan: AnyScan = Field()
    id: Id = None
    """Returned in the answer. A repeat of an id with the same demand gets the first answer."""
    deadline_ms: Annotated[Number, Field(gt=0)] | None = None
    """From arrival to the word: up to a minute, or a day with `calibrate`."""
    adapt: Adapt | None = None
    track: Track | None = None
    calibrate: Calibrate | None = None
    frequency_hz: Positive | None = None
    """The word is steered and judged for this frequency alone."""
    active: Active = None
    """Elements on, in place of the spec's count or range."""
    time_s: Annotated[Number, Field(ge=-1e12, le=1e12)] | None = None
    """When the word will be applied, on the rig's own clock."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.adapt is not None) + (self.track is not None) + (self.calibrate is not None) > 1:
            raise ValueError("give at most one of adapt, track and calibrate")
        if self.calibrate and self.frequency_hz:
            raise ValueError("calibrate: works at the table's own frequency; give no frequency_hz")
        longest_ms = MAX_CALIBRATING_MS if self.calibrate else MAX_DEADLINE_MS
        if (self.deadline_ms or 0) > longest_ms:
            raise ValueError(f"deadline_ms: should be less than or equal to {longest_ms}")
        return self

    @property
    def own_deadline_ms(self) -> float | None:
        """A programmer's usual deadline is for one word, and too short for many readings."""
        if self.deadline_ms is None and self.calibrate:
            return _USUAL_CALIBRATING_MS
        if self.deadline_ms is None and self.adapt:
            return min(1000 + _MS_A_READING * self.adapt.readings, MAX_DEADLINE_MS)
        return self.deadline_ms


class Schedule(Model, use_attribute_docstrings=True):
    """Dwells to solve ahead; or, with `cancel`, the end of the schedule that has this id."""

    id: Id
    dwells: Annotated[tuple[Trigger, ...], Field(min_length=1, max_length=MAX_DWELLS)] | None = None
    """Triggers, without `adapt` or `calibrate`."""
    cancel: Flag = False

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        if self.id is None:
            raise ValueError("id: is required")
        if self.cancel == (self.dwells is not None):
            raise ValueError('give either dwells or "cancel": true')
        return self


class Faults(Model):
    """Every element that is now failed, or stuck on. An empty list restores them all."""

    failed: tuple[Whole, ...] = ()
    stuck_on: tuple[Whole, ...] = ()

    @model_validator(mode="after")
    def _lists_something(self) -> Self:
        if not self.model_fields_set:
            raise ValueError("failed: is required")
        return self

    def to_json(self) -> str:
        """Without `stuck_on` if there is none, so that an older programmer takes it."""
        return self.model_dump_json(exclude=set() if self.stuck_on else {"stuck_on"})


class Reading(Model):
    """The power that was received with a word applied, and no target present."""

    boot: Annotated[str, Field(max_length=_LONGEST_ID)]
    seq: Whole
    power_db: Annotated[Number, Field(ge=-1000, le=1000)]


class Report(BaseModel):
    """What dtp publishes. Readers ignore fields that they do not know, so more may be added."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)


class Bearing(Report):
    """A jammer that the readings show."""

    az_deg: float
    el_deg: float
    jnr_db: float
    """Its power over the noise, at one element."""
    mirror: Scan | None = None
    """Its image through the beam, if that fits the readings as well. The jammer is at either."""
    az_deg_per_s: float | None = None
    el_deg_per_s: float | None = None
    az_error_deg: float | None = None
    el_error_deg: float | None = None
    """Of a track: the standard deviations of its bearing."""
    silent: bool | None = None
    """Of a track: whether the latest readings did not hear it."""


class Channel(Report):
    """A difference channel's levels, relative to the sum beam."""

    axis: str
    psll_db: float
    null_db: float
    notch_db: tuple[float, ...]


class Calibrated(Report):
    """What a calibration found, besides the responses."""

    amplitude_error_db: float
    phase_error_deg: float
    """What it leaves unknown, RMS."""
    failed: tuple[int, ...]
    stuck_on: tuple[int, ...]


class ControlWord(Report):
    """The state of every switch and phase shifter, with what it achieves."""

    version: int = 1
    boot: Annotated[str, Field(max_length=_LONGEST_ID)]
    """Differs at each start of the programmer."""
    seq: Whole
    """Rises within a boot."""
    id: Id = None
    """The trigger's. It is null for a word that a change of failed elements caused."""
    final: bool = True
    """False for a word that moves the beam while a long search goes on."""
    source: Source = "table"
    scan: Scan
    notches: Annotated[tuple[Notch, ...], Field(max_length=16)] = ()
    elements: Whole
    mask: str
    """Hex. Element 0 is the top bit of the first byte."""
    phase_bits: Annotated[int, Field(ge=1, le=8)] | None = None
    phases: str | None = None
    """Hex, a byte an element: the phase is 2π code / 2^phase_bits."""
    crc32: Whole
    """zlib's, over the bytes of `mask`, `phases` and `switch_mask`, in that order."""
    acceptable: bool = False
    reason: str | None = None
    """Why it is not acceptable or has no `interference_db`, or what the readings contradict."""
    psll_db: float = 0.0
    notch_db: tuple[float, ...] = ()
    toggles: int = 0
    """Elements switched since the word before; for a boot's first word, since all off."""
    elapsed_ms: float = 0.0
    """From the trigger's arrival to this word being ready, verification included."""
    switch_mask: str | None = None
    """Hex, packed as `mask` is: a bit for each switch, if elements share them."""
    confidence: float | None = None
    """With errors in the hardware: the chance that a unit meets the limits."""
    impossible: bool | None = None
    """True if it is proven that no set can meet the demand."""
    probe: bool | None = None
    """True if the programmer waits for a reading with this word applied."""
    readings: int | None = None
    """After adapting or calibrating: how many were used."""
    interference_db: float | None = None
    """Adapting or tracking: its expected reading over noise alone, if the readings bear it out."""
    jammers: tuple[Bearing, ...] | None = None
    frequency_hz: float | None = None
    active: int | tuple[int, int] | None = None
    time_s: float | None = None
    psll_limit_db: float | None = None
    """These four repeat what the trigger gave; the last is its `psll_db`."""
    difference: tuple[Channel, ...] | None = None
    trim_loss_db: float | None = None
    """With phase trim: the gain that the codes give up."""
    calibration: Calibrated | None = None

    def __repr__(self) -> str:
        state = "acceptable" if self.acceptable else "not acceptable"
        kind = "probe" if self.probe else self.source
        levels = f"sidelobes {self.psll_db:.2f} dB"
        return f"<ControlWord {self.seq} ({kind}): {self.elements} elements, {levels}, {state}>"

    @property
    def on(self) -> Bools:
        return unpack_mask(bytes.fromhex(self.mask), self.elements)

    def decoded(self, elements: int) -> tuple[Bools, Ints | None]:
        """The switches and the phase codes, once length and CRC are found right."""
        if not 1 <= self.version <= WORD_VERSION:
            raise InputError(f"version: is {self.version}; only 1 to {WORD_VERSION} are known")
        try:
            mask, phases, switches = (
                bytes.fromhex(x or "") for x in (self.mask, self.phases, self.switch_mask)
            )
        except ValueError:
            raise InputError("mask, phases or switch_mask: is not hex") from None
        lengths = elements, (elements + 7) // 8, elements if self.phase_bits else 0
        if (self.elements, len(mask), len(phases)) != lengths:
            raise InputError(f"wrong length: the array has {elements} elements")
        if zlib.crc32(mask + phases + switches) != self.crc32:
            raise InputError("bad CRC")
        if self.phase_bits and max(phases) >> self.phase_bits:
            raise InputError(f"phases: a code does not fit in {self.phase_bits} bits")
        codes = np.frombuffer(phases, np.uint8).astype(np.int64) if self.phase_bits else None
        return unpack_mask(mask, elements), codes

    def to_json(self) -> str:
        """Without the fields that do not apply; `id` is always there."""
        text = self.to_part_json()
        return text if self.id is not None else '{"id":null,' + text[1:]

    def to_part_json(self, without: set[str] | None = None) -> str:
        """A word that names jammers always has `interference_db`, even if that is null."""
        text = self.model_dump_json(exclude_none=True, exclude=without)
        if self.jammers is not None and self.interference_db is None:
            return text[:-1] + ',"interference_db":null}'
        return text

    def demand(self) -> Trigger:
        """The demand that it answers."""
        given = {"frequency_hz", "active", "scan", "notches"}
        fields = {name: getattr(self, name) for name in given} | {"psll_db": self.psll_limit_db}
        return checked(Trigger, fields)


class Sequence(Report):
    """A part of a schedule's words, in the order of its dwells."""

    id: Id
    revision: int
    """Rises each time that the schedule is sent again or replaced."""
    first: int
    """The place of this part's first word in the whole."""
    total: int
    words: tuple[ControlWord, ...]


class Event(Report):
    """Why a message got no word."""

    id: Id = None
    code: str
    """`invalid`, `superseded`, `stale`, `refused`, `cancelled`, `shutdown`, `error`, `rejected`."""
    message: str
    revision: int | None = Field(default=None, exclude_if=lambda revision: revision is None)
    """Of the schedule that this ends."""

    def to_json(self) -> str:
        return self.model_dump_json()


class Status(Report):
    """The programmer's heartbeat. As a will it holds `state` and `boot` alone."""

    state: Literal["online", "offline"]
    boot: str | None = None
    heartbeat: int | None = None
    """Rises by one each second."""
    uptime_s: float | None = None
    started: float | None = None
    """Unix time. Of two programmers on one prefix, the later one yields."""
    array: dict[str, Any] | None = None
    failed: tuple[int, ...] | None = None
    stuck_on: tuple[int, ...] | None = None
    calibrations: int | None = None
    """How many that came over MQTT have been put in force."""
    counters: dict[str, int] | None = None
    latency_ms: dict[str, float] | None = None
    """Percentiles of `elapsed_ms` over the latest words."""


class Applied(Report):
    """What the manifold has applied, and what it measures with its own imperfections."""

    boot: str
    seq: int
    id: Id = None
    mask: str
    scan: Scan
    active: int
    """Elements that really conduct."""
    psll_db: float
    notch_db: tuple[float, ...]
    hpbw_deg: float
    beam: Scan
    """Where the beam really peaks."""
    stuck: tuple[int, ...] = ()
    rejected: int = 0
    """Words refused so far for a bad CRC, a wrong length or an old sequence number."""
    played: int = 0
    late: int = 0
    """Words of schedules that it has latched, and those of them that came after their time."""


class Topics(NamedTuple):
    trigger: str
    control: str
    event: str
    fault: str
    status: str
    manifold: str
    calibration: str
    reading: str
    schedule: str
    sequence: str

    @classmethod
    def under(cls, prefix: str) -> "Topics":
        prefix = prefix.rstrip("/")
        wrong = not prefix.isprintable() or set(prefix) & set("+#") or prefix.startswith("$")
        if wrong or not 0 < len(prefix) <= 200:
            raise InputError(f"prefix: should be a topic with no +, # or $, not {shorten(prefix)}")
        return cls(*(f"{prefix}/{name}" for name in cls._fields))


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise InputError(f"the key {shorten(key)} is given twice")
        fields[key] = value
    return fields


_DECODER = json.JSONDecoder(object_pairs_hook=_no_repeats)


def decode(
    payload: bytes, most_bytes: int = MAX_PAYLOAD_BYTES, most_brackets: float = _MOST_BRACKETS
) -> dict[str, Any]:
    """A JSON object, or an `InputError` that says why not."""
    if len(payload) > most_bytes:
        raise InputError(f"the payload has {len(payload):,} bytes; the limit is {most_bytes:,}")
    if payload.count(b"[") + payload.count(b"{") > most_brackets:
        raise InputError(f"the payload nests or holds over {most_brackets} lists and objects")
    try:
        fields = _DECODER.decode(payload.decode("utf-8-sig"))
    except InputError:
        raise
    except RecursionError:
        raise InputError("the payload nests too deeply") from None
    except ValueError as error:
        raise InputError(f"the payload is not valid JSON: {error}") from None
    if not isinstance(fields, dict):
        raise InputError(f"the payload should be a JSON object, not {shorten(fields)}")
    return fields


_Message = TypeVar("_Message", bound=BaseModel)


def parse(kind: type[_Message], payload: bytes) -> _Message:
    return checked(kind, decode(payload))


def parse_trigger(payload: bytes) -> Trigger:
    """pydantic's own parser is quickest, but it allows repeated keys, so those are counted."""
    try:
        if len(payload) <= MAX_TRIGGER_BYTES:
            trigger = Trigger.model_validate_json(payload)
            keys = len(trigger.model_fields_set) + len(trigger.scan.model_fields_set)
            for part in (
                *trigger.notches,
                *filter(None, [trigger.adapt, trigger.track, trigger.calibrate]),
            ):
                keys += len(part.model_fields_set)
            if keys == payload.count(b":") and b"theta" not in payload:
                return trigger
    except ValidationError:
        pass
    return checked(Trigger, decode(payload, MAX_TRIGGER_BYTES))


def valid_id(given: Any) -> str | int | None:
    try:
        return checked(Event, {"id": given, "code": "", "message": ""}).id
    except InputError:
        return None


def id_of(payload: bytes) -> str | int | None:
    """The id of a trigger that may be invalid, so that its event can name it."""
    try:
        return valid_id(decode(payload, MAX_TRIGGER_BYTES).get("id"))
    except InputError:
        return None
