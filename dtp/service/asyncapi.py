"""The protocol as an AsyncAPI 3 document, made from the message models."""

import json
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from dtp.antenna.hardware import CalibrationMessage
from dtp.programmer.messages import (
    Applied,
    BridgeStatus,
    ControlWord,
    Event,
    Faults,
    Playing,
    Reading,
    Schedule,
    Sequence,
    Status,
    Topics,
    Trigger,
)
from dtp.programmer.messages.kept import KeptCalibration, KeptFaults

# Topic: its model, what the programmer does with it, and whether it is retained.
_CHANNELS: dict[str, tuple[type[BaseModel], str, bool]] = {
    "trigger": (Trigger, "receive", False),
    "control": (ControlWord, "send", True),
    "event": (Event, "send", False),
    "fault": (Faults, "receive send", True),
    "status": (Status, "send", True),
    "manifold": (Applied, "", True),
    "calibration": (CalibrationMessage, "receive send", True),
    "reading": (Reading, "receive", False),
    "schedule": (Schedule, "receive", False),
    "sequence": (Sequence, "send", False),
    "bridge": (BridgeStatus, "", True),
    "playback": (Playing, "receive", False),
    "known_fault": (KeptFaults, "receive send", True),
    "known_calibration": (KeptCalibration, "receive send", True),
}


def _as_draft_7(schema: Any) -> Any:
    """Convert a schema to JSON Schema draft 7, which AsyncAPI uses: a tuple's parts are `items`."""
    if isinstance(schema, list):
        return [_as_draft_7(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    return {"items" if k == "prefixItems" else k: _as_draft_7(v) for k, v in schema.items()}


def document(prefix: str = "dtp") -> dict[str, Any]:
    topics = Topics.under(prefix)
    _, schemas = models_json_schema(
        [(model, "validation") for model, _, _ in _CHANNELS.values()],
        ref_template="#/components/schemas/{model}",
    )
    channels = {}
    operations = {}
    components = {}
    for name, (model, actions, retained) in _CHANNELS.items():
        channels[name] = {
            "address": getattr(topics, name),
            "messages": {name: {"$ref": f"#/components/messages/{name}"}},
        }
        components[name] = {
            "name": model.__name__,
            "summary": model.__doc__,
            "payload": {"$ref": f"#/components/schemas/{model.__name__}"},
        }
        for action in actions.split():
            operations[f"{action}{name.title()}"] = {
                "action": action,
                "channel": {"$ref": f"#/channels/{name}"},
                "bindings": {"mqtt": {"qos": 1, "retain": retained}},
            }
    described = {
        "asyncapi": "3.0.0",
        "info": {"title": "dtp programmer", "version": version("dtp")},
        "defaultContentType": "application/json",
        "servers": {
            "local": {"host": "127.0.0.1:1883", "protocol": "mqtt", "protocolVersion": "3.1.1"}
        },
        "channels": channels,
        "operations": operations,
        "components": {"messages": components, "schemas": _as_draft_7(schemas["$defs"])},
    }
    # Clients are generated from these names, so the calibration's stays as it was released.
    return dict(
        json.loads(json.dumps(described).replace(CalibrationMessage.__name__, "Calibration"))
    )
