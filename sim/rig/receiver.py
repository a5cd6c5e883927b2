"""The receiver: what a rig reads with a probe applied and no target present."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from dtp.antenna.directions import angle_directions
from dtp.antenna.pattern import Pattern
from dtp.base.validation import Count, Model, Number
from dtp.programmer.messages import MAX_READINGS


class Source(NamedTuple):
    """A jammer at one instant."""

    az_deg: float
    el_deg: float
    jnr_db: float


class Receiver(Model):
    readings: Annotated[Count, Field(le=MAX_READINGS)] = 48
    """In a scenario: the most for one trigger."""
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
        power = float((np.abs(pattern.weights) ** 2).sum() + jamming)
        return self.noise_db + 10 * math.log10(max(power, 1e-30)) + rng.normal(0, self.error_db)
