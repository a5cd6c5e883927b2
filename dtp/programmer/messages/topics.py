"""The topics under a prefix."""

from typing import NamedTuple

from dtp.base.errors import InputError
from dtp.base.validation import (
    shorten,
)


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
    bridge: str
    playback: str
    known_fault: str
    known_calibration: str

    @classmethod
    def under(cls, prefix: str) -> "Topics":
        prefix = prefix.rstrip("/")
        wrong = not prefix.isprintable() or set(prefix) & set("+#") or prefix.startswith("$")
        if wrong or not 0 < len(prefix) <= 200:
            raise InputError(f"prefix: should be a topic with no +, # or $, not {shorten(prefix)}")
        return cls(*(f"{prefix}/{name}" for name in cls._fields))
