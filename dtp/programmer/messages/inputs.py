"""What a rig sends."""

from itertools import combinations
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from dtp.base.validation import (
    Count,
    Flag,
    Model,
    Number,
    Positive,
    Whole,
    described_as,
)
from dtp.model.demand import AnyScan, Demand
from dtp.model.spec import Active

MAX_DWELLS = 250_000
MAX_STANDING = 1024
"""The most schedules that may stand at once."""
MAX_CALIBRATING_MS = 24 * 3_600_000
_USUAL_CALIBRATING_MS = 2 * 3_600_000
MAX_DEADLINE_MS = 60_000
DEFAULT_DEADLINE_MS = 250.0
MAX_READINGS = 512
_MS_A_READING = 100.0
LONGEST_ID = 128

Id = Annotated[
    Annotated[str, Field(strict=True, max_length=LONGEST_ID)]
    | Annotated[int, Field(strict=True, ge=-(1 << 63), lt=1 << 64)]
    | None,
    described_as(f"text of up to {LONGEST_ID} characters, or a whole number"),
]


def _with_no_default(schema: dict[str, Any]) -> None:
    """Remove a schema's default, which a client would send as a fact."""
    del schema["default"]


def _given(name: str) -> dict[str, Any]:
    """Return the JSON Schema that says that an object has this field, and that it is not null."""
    return {"required": [name], "properties": {name: {"not": {"type": "null"}}}}


_PROCEDURES = ("adapt", "track", "calibrate")
_TRIGGER_RULES: dict[str, Any] = {
    "not": {
        "anyOf": [
            {"allOf": [_given(one), _given(other)]}
            for one, other in (*combinations(_PROCEDURES, 2), ("calibrate", "frequency_hz"))
        ]
    },
    "if": _given("calibrate"),
    "then": {"properties": {"deadline_ms": {"maximum": MAX_CALIBRATING_MS}}},
    "else": {"properties": {"deadline_ms": {"maximum": MAX_DEADLINE_MS}}},
}
_CANCELS = {"required": ["cancel"], "properties": {"cancel": {"const": True}}}
_SCHEDULE_RULES: dict[str, Any] = {
    "allOf": [
        _given("id"),
        {
            "properties": {
                "dwells": {"items": {"not": {"anyOf": [_given("adapt"), _given("calibrate")]}}}
            }
        },
    ],
    "oneOf": [_given("dwells"), _CANCELS],
}


class _Listening(Model, use_attribute_docstrings=True):
    noise_db: Annotated[Number, Field(ge=-500, le=500, json_schema_extra=_with_no_default)] = 0.0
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
    """The most readings that may be taken."""


class Track(_Listening):
    """Null jammers as they are expected to be, from readings of earlier words."""


class Calibrate(Model, use_attribute_docstrings=True):
    """Measure each element's response from a beacon, which lies at the trigger's scan."""

    readings: Count | None = None
    """Default: six for each element."""
    range_m: Positive | None = None
    """The beacon's distance from the array's centre, for a beacon that is not in the far field."""
    states: Flag = Field(default=False, exclude_if=lambda states: not states)
    """Also learn phase states that all elements share. It doubles the default readings."""


class Trigger(Demand, use_attribute_docstrings=True, json_schema_extra=_TRIGGER_RULES):
    """The whole demand: it replaces the one before.

    It has the fields of a `Demand`: `scan`, `notches`, `psll_db`, `max_gain_loss_db`,
    `min_gain_dbi`, `min_eirp_dbm` and `max_power_w`. Its word repeats its `id`, and comes within
    `deadline_ms`. It may give its own `frequency_hz`, count of elements `active`, and `time_s` on
    the rig's clock; and one of `adapt`, `track` and `calibrate`.

    >>> trigger = dtp.Trigger(id="t17", scan=dtp.Scan(az_deg=20), deadline_ms=50)
    """

    scan: AnyScan = Field()
    id: Id = None
    """Returned in the answer. A repeat of an id with the same demand gets the first answer."""
    deadline_ms: Annotated[Number, Field(gt=0)] | None = None
    """The time allowed from arrival to the word: up to a minute, or a day with `calibrate`."""
    adapt: Adapt | None = None
    track: Track | None = None
    calibrate: Calibrate | None = None
    frequency_hz: Positive | None = None
    """The word is steered and judged for this frequency alone."""
    active: Active = None
    """Elements on, in place of the spec's count or range."""
    time_s: Annotated[Number, Field(ge=-1e12, le=1e12)] | None = None
    """The time at which the word will be applied, on the rig's own clock."""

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
        """The trigger's deadline, if it has or needs its own: the usual one is too short for many
        readings."""
        if self.deadline_ms is None and self.calibrate:
            return _USUAL_CALIBRATING_MS
        if self.deadline_ms is None and self.adapt:
            return min(1000 + _MS_A_READING * self.adapt.readings, MAX_DEADLINE_MS)
        return self.deadline_ms


class Schedule(Model, use_attribute_docstrings=True, json_schema_extra=_SCHEDULE_RULES):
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


class Faults(Model, json_schema_extra={"minProperties": 1}):
    """Every element that is now failed, or stuck on. An empty list restores them all."""

    failed: tuple[Whole, ...] = ()
    stuck_on: tuple[Whole, ...] = ()

    @model_validator(mode="after")
    def _lists_something(self) -> Self:
        if not self.model_fields_set:
            raise ValueError("failed: is required")
        return self

    def to_json(self) -> str:
        """Return the message as JSON, without `stuck_on` if there is none, so that an older
        programmer takes it."""
        return self.model_dump_json(exclude=set() if self.stuck_on else {"stuck_on"})


class Reading(Model):
    """The power that was received with a word applied, and no target present."""

    boot: Annotated[str, Field(max_length=LONGEST_ID)]
    seq: Whole
    power_db: Annotated[Number, Field(ge=-1000, le=1000)]


class Playing(Model, use_attribute_docstrings=True):
    """A request to the programmer from whoever plays the schedules."""

    time_s: Annotated[Number, Field(ge=-1e12, le=1e12)] | None = None
    """The schedules' clock, now. A revision then begins at the dwell that is due."""
    again: Annotated[tuple[Id, ...], Field(max_length=2 * MAX_STANDING)] | None = None
    """Schedules to send again, as it may have missed a revision."""
    faults: Faults | None = None
    """Faults that it has heard of, and that the programmer's status lacks."""
    mend: Trigger | None = None
    """The demand of the dwell that the hardware holds, to solve again on `control`."""
    after_seq: Whole = 0
    """The last word that it heard on `control`. A trigger since then makes the mend needless."""
