"""What the programmer has accepted of the hardware, in the form in which it outlives a restart."""

import hashlib

from pydantic import Field

from dtp.antenna.hardware import CalibrationMessage
from dtp.programmer.messages.inputs import Faults
from dtp.programmer.messages.reports import Report


def digest_of(payload: bytes) -> str:
    return hashlib.blake2b(payload, digest_size=8).hexdigest()


class KeptState(Report):
    array: str
    """The fingerprint that words have."""
    time: float = Field(allow_inf_nan=False)
    """Unix time at which it was accepted. Of two copies, the later holds."""
    outranks: tuple[str, ...] = ()
    """Digests of the retained messages that are no newer than this. Any other one replaces it."""


class KeptFaults(KeptState):
    """The broken elements that the programmer last accepted. It reads this as it starts."""

    message: Faults | None = None


class KeptCalibration(KeptState):
    """The calibration that the programmer last accepted. It reads this as it starts."""

    message: CalibrationMessage | None = None
