"""What came of playing a timeline, on either clock."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dtp.programmer.messages import ControlWord


class Ending(NamedTuple):
    """How one trigger ended."""

    outcome: str
    """The word's source, or the event's code."""
    word: ControlWord | None = None
    latency_ms: float | None = None
    """From the rig sending it to the rig having the word."""


class Switching(NamedTuple):
    time_s: float
    word: ControlWord


@dataclass
class Trace:
    clock: str
    endings: dict[int, Ending] = field(default_factory=dict)
    """By the number of the cue."""
    switchings: list[Switching] = field(default_factory=list)
    """When the manifold applied each word. The first is in force from the start."""
