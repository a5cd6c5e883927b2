"""An ADALM-Pluto as a power meter, through pyadi-iio. It does not touch the transmitter."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from dtp.base.validation import Count, Model, Number, Positive
from dtp.bridge.devices import HardwareError, problem_in
from dtp.bridge.drivers.library import library

_FULL_SCALE = 2048  # of its 12 bits
SettlingTime = Annotated[Number, Field(ge=0, le=60_000)]


class PlutoSettings(Model):
    driver: Literal["pluto"]
    uri: Annotated[str, Field(min_length=1)]
    settle_ms: SettlingTime = 1.0
    samples: Annotated[Count, Field(le=1 << 22)] = 4096
    inputs: Annotated[tuple[Literal[0, 1], ...], Field(min_length=1, max_length=2)] | None = None
    """Those to add, as the CN0566 has half of its elements on each. Default: all that it has."""
    frequency_hz: Positive | None = None
    gain_db: Annotated[Number, Field(ge=-3, le=73)] | None = None
    """Each of these stays as it is unless it is given."""


class Pluto:
    def __init__(self, settings: PlutoSettings) -> None:
        self._settings = settings
        self._adi = library("adi", "pluto")
        self._radio: Any = None

    def _connect(self) -> None:
        settings = self._settings
        radio = self._adi.ad9364(uri=settings.uri)
        has_two = radio.ctx.find_device("cf-ad9361-lpc").find_channel("voltage2") is not None
        radio = self._adi.ad9361(uri=settings.uri) if has_two else radio
        inputs = sorted(set(settings.inputs or range(1 + has_two)))
        radio.rx_enabled_channels = inputs
        radio.rx_buffer_size = settings.samples
        if settings.frequency_hz:
            radio.rx_lo = int(settings.frequency_hz)
        for number in inputs:  # automatic gain would level every reading
            setattr(radio, f"gain_control_mode_chan{number}", "manual")
            if settings.gain_db is not None:
                setattr(radio, f"rx_hardwaregain_chan{number}", settings.gain_db)
        self._radio = radio

    def read(self) -> float:
        """The mean power, in dB of full scale."""
        try:
            if self._radio is None:
                self._connect()
            samples = np.atleast_2d(self._radio.rx()).sum(axis=0)
            self._radio.rx_destroy_buffer()  # an open one fills with samples of this word
        except Exception as error:  # pyadi-iio raises plain ones
            self._radio = None
            raise HardwareError(f"{self._settings.uri}: {problem_in(error)}") from None
        power = float(np.mean(np.abs(samples) ** 2))
        return 10 * math.log10(power / _FULL_SCALE**2) if power else math.nan
