"""The parser that guards every topic."""

import json
from typing import Any, TypeVar

from pydantic import (
    BaseModel,
    ValidationError,
)

from dtp.base.errors import InputError
from dtp.base.validation import (
    checked,
    shorten,
)
from dtp.programmer.messages.inputs import Trigger
from dtp.programmer.messages.reports import Event

MAX_SCHEDULE_BYTES = 64 << 20
MAX_TRIGGER_BYTES = 16 << 10
MAX_PAYLOAD_BYTES = 4 << 20  # a calibration of the largest array, in full precision
_MOST_BRACKETS = 400  # above any real message, and below Python's limit of recursion


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise InputError(f"the key {shorten(key)} is given twice")
        fields[key] = value
    return fields


DECODER = json.JSONDecoder(object_pairs_hook=_no_repeats)


def decode(
    payload: bytes, most_bytes: int = MAX_PAYLOAD_BYTES, most_brackets: float = _MOST_BRACKETS
) -> dict[str, Any]:
    """Decode a JSON object, or raise an `InputError` that says why it is not one."""
    if len(payload) > most_bytes:
        raise InputError(f"the payload has {len(payload):,} bytes; the limit is {most_bytes:,}")
    if payload.count(b"[") + payload.count(b"{") > most_brackets:
        raise InputError(f"the payload nests or holds over {most_brackets} lists and objects")
    try:
        fields = DECODER.decode(payload.decode("utf-8-sig"))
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
    """Parse a trigger.

    pydantic's own parser is quickest, but it allows repeated keys, so those are counted.
    """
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
    """Return the id of a trigger that may be invalid, so that its event can name it."""
    try:
        return valid_id(decode(payload, MAX_TRIGGER_BYTES).get("id"))
    except InputError:
        return None
