"""The payloads of every topic, and the parser that guards them."""

import json
import zlib
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from dtp.antenna.directions import Scan
from dtp.base.arrays import Bools, Ints, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import Count, Model, Number, Whole, checked, described_as, shorten
from dtp.model.demand import AnyScan, Demand, Notch

WORD_VERSION = 2
"""Version 2 has `switch_mask` under its CRC. A word without one is version 1."""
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


class Adapt(Model, use_attribute_docstrings=True):
    """Find jammers from readings of the received power, and null them."""

    readings: Annotated[Count, Field(le=MAX_READINGS)] = 48
    """At most."""
    noise_db: Annotated[Number, Field(ge=-500, le=500)] = 0.0
    """One element's noise, in the unit of the readings."""


class Trigger(Demand, use_attribute_docstrings=True):
    """The whole demand: it replaces the one before."""

    scan: AnyScan = Field()
    id: Id = None
    """Returned in the answer. A repeat of an id with the same demand gets the first answer."""
    deadline_ms: Annotated[Number, Field(gt=0, le=MAX_DEADLINE_MS)] | None = None
    """From arrival to the word."""
    adapt: Adapt | None = None

    @property
    def own_deadline_ms(self) -> float | None:
        """A programmer's usual deadline is for one word, and too short for many readings."""
        if self.deadline_ms is None and self.adapt:
            return min(1000 + _MS_A_READING * self.adapt.readings, MAX_DEADLINE_MS)
        return self.deadline_ms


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
    """The power that was received with a probe applied, and no target present."""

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
    """Its image through the beam, if that fits the readings as well."""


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
    """Why it is not acceptable."""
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
    """On an adapted word: how many were used."""
    interference_db: float | None = None
    """On an adapted word: its expected reading, over that of noise alone."""
    jammers: tuple[Bearing, ...] | None = None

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
        text = self.model_dump_json(exclude_none=True)
        return text if self.id is not None else '{"id":null,' + text[1:]


class Event(Report):
    """Why a message got no word."""

    id: Id = None
    code: str
    """`invalid`, `superseded`, `stale`, `shutdown`, `error` or `rejected`."""
    message: str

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


class Topics(NamedTuple):
    trigger: str
    control: str
    event: str
    fault: str
    status: str
    manifold: str
    calibration: str
    reading: str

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


def decode(payload: bytes, most_bytes: int = MAX_PAYLOAD_BYTES) -> dict[str, Any]:
    """A JSON object, or an `InputError` that says why not."""
    if len(payload) > most_bytes:
        raise InputError(f"the payload has {len(payload):,} bytes; the limit is {most_bytes:,}")
    if payload.count(b"[") + payload.count(b"{") > _MOST_BRACKETS:
        raise InputError(f"the payload nests or holds over {_MOST_BRACKETS} lists and objects")
    try:
        fields = _DECODER.decode(payload.decode("utf-8-sig"))
    except InputError:
        raise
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
            for part in (*trigger.notches, *filter(None, [trigger.adapt])):
                keys += len(part.model_fields_set)
            if keys == payload.count(b":") and b"theta" not in payload:
                return trigger
    except ValidationError:
        pass
    return checked(Trigger, decode(payload, MAX_TRIGGER_BYTES))


def id_of(payload: bytes) -> str | int | None:
    """The id of a trigger that may be invalid, so that its event can name it."""
    try:
        given = decode(payload, MAX_TRIGGER_BYTES).get("id")
        return checked(Event, {"id": given, "code": "", "message": ""}).id
    except InputError:
        return None
