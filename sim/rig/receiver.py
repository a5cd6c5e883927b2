"""The receiver's and the beacon's settings."""

import math
from typing import Annotated

from pydantic import Field

from dtp.antenna.directions import Scan
from dtp.base.validation import Angle, Count, Flag, Model, Number, Positive
from dtp.programmer.messages import MAX_READINGS
from sim.world.detector import Detector

Decibels = Annotated[Number, Field(ge=-200, le=200)]


class Beacon(Model):
    """A steady source to calibrate from."""

    az_deg: Angle = 0.0
    el_deg: Angle = 0.0
    snr_db: Decibels = 30.0
    """The beacon's power over the noise, at one element."""
    range_m: Positive | None = None
    readings: Count | None = None
    """The number of readings that a scenario takes. Default: six for each element."""
    states: Flag = False
    """Whether a scenario's calibration learns the phase states too."""

    @property
    def scan(self) -> Scan:
        return Scan(az_deg=self.az_deg, el_deg=self.el_deg)


class Receiver(Model):
    readings: Annotated[Count, Field(le=MAX_READINGS)] = 48
    """The most readings for one trigger of a scenario. Giving it chooses `adapt` over `track`."""
    reading_ms: Annotated[Number, Field(ge=0, le=60_000)] = 1.0
    error_db: Annotated[Number, Field(ge=0, le=20)] = 0.2
    """The RMS error of a reading."""
    noise_db: Annotated[Number, Field(ge=-500, le=500)] = 0.0
    """One element's noise power, in the readings' unit."""
    saturation_db: Decibels | None = None
    """The level at which readings clip, over the filled array's noise."""
    shared_noise_db: Decibels | None = None
    """The receiver's own noise after the combiner, over the filled array's."""

    def detector(self, filled_noise: float) -> Detector:
        own = 0.0 if self.shared_noise_db is None else 10 ** (self.shared_noise_db / 10)
        ceiling = math.inf if self.saturation_db is None else 10 ** (self.saturation_db / 10)
        return Detector(own * filled_noise, ceiling * filled_noise, self.error_db, self.noise_db)
