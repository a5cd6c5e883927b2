"""The receiver: what a rig reads with a word applied and no target present."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from dtp.antenna.directions import LIGHT_M_PER_S, Scan, angle_directions
from dtp.antenna.pattern import Pattern
from dtp.base.errors import InputError
from dtp.base.validation import Angle, Count, Model, Number, Positive
from dtp.estimation.calibration import beacon_field
from dtp.programmer.messages import MAX_READINGS, ControlWord


class Source(NamedTuple):
    """A jammer at one instant."""

    az_deg: float
    el_deg: float
    jnr_db: float


class Beacon(Model):
    """A steady source to calibrate from."""

    az_deg: Angle = 0.0
    el_deg: Angle = 0.0
    snr_db: Annotated[Number, Field(ge=-200, le=200)] = 30.0
    """Its power over the noise, at one element."""
    range_m: Positive | None = None
    readings: Count | None = None
    """In a scenario. Default: six for each element."""

    @property
    def scan(self) -> Scan:
        return Scan(az_deg=self.az_deg, el_deg=self.el_deg)

    def received(self, pattern: Pattern, frequency_hz: float | None) -> float:
        if self.range_m and not frequency_hz:
            raise InputError("the beacon's range_m needs array.frequency_hz in the spec")
        wavelengths = self.range_m and self.range_m * (frequency_hz or 0) / LIGHT_M_PER_S
        wave = beacon_field(pattern.antenna, self.scan, wavelengths)
        return float(10 ** (self.snr_db / 10) * abs(wave @ pattern.weights) ** 2)


def wants_a_reading(word: ControlWord) -> bool:
    """A probe does, and so does a tracked word."""
    return bool(word.probe) or (word.jammers is not None and word.readings is None)


def is_a_calibrating_probe(word: ControlWord) -> bool:
    """Probes for adapting are always acceptable."""
    return bool(word.probe) and not word.acceptable


class Receiver(Model):
    readings: Annotated[Count, Field(le=MAX_READINGS)] = 48
    """In a scenario: the most for one trigger. Giving it chooses `adapt` over `track`."""
    reading_ms: Annotated[Number, Field(ge=0, le=60_000)] = 1.0
    error_db: Annotated[Number, Field(ge=0, le=20)] = 0.2
    """RMS."""
    noise_db: Annotated[Number, Field(ge=-500, le=500)] = 0.0
    """One element's."""

    def power_db(
        self, pattern: Pattern, jammers: Sequence[Source], rng: np.random.Generator
    ) -> float:
        az_deg, el_deg, jnr_db = np.reshape(jammers, (-1, 3)).T
        jamming = 10 ** (jnr_db / 10) @ pattern.powers(angle_directions(az_deg, el_deg))
        return self.with_noise_db(pattern, float(jamming), rng)

    def with_noise_db(self, pattern: Pattern, received: float, rng: np.random.Generator) -> float:
        """The reading for a power that is `received`, in units of one element's noise."""
        power = float((np.abs(pattern.weights) ** 2).sum()) + received
        return self.noise_db + 10 * math.log10(max(power, 1e-30)) + rng.normal(0, self.error_db)
