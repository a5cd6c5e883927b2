"""An ADALM-Pluto as a power meter, through pyadi-iio. It does not touch the transmitter."""

import math
import threading
from contextlib import suppress
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from dtp.base.arrays import Complexes, Floats
from dtp.base.validation import Count, Model, Number, Positive
from dtp.bridge.devices import ClippedError, HardwareError, problem_in
from dtp.bridge.drivers.library import library

_FULL_SCALE = 2048  # of its 12 bits
_MOST_AT_FULL_SCALE = 0.005  # of the samples: so few hardly change the power
_BOOT_RATES_HZ = {"sample_rate": 30.72e6, "rx_rf_bandwidth": 18e6}
SettlingTime = Annotated[Number, Field(ge=0, le=60_000)]


class PlutoSettings(Model):
    driver: Literal["pluto"]
    uri: Annotated[str, Field(min_length=1)]
    settle_ms: SettlingTime = 1.0
    samples: Annotated[Count, Field(le=1 << 22)] = 4096
    inputs: Annotated[tuple[Literal[0, 1], ...], Field(min_length=1, max_length=2)] | None = None
    """The inputs to add, as the CN0566 has half of its elements on each.

    Default: all that it has.
    """
    frequency_hz: Positive | None = None
    gain_db: Annotated[Number, Field(ge=-3, le=73)] | None = None
    """Each of these stays as it is, unless it is given or the beamformer is a known board."""


class Pluto:
    def __init__(self, settings: PlutoSettings) -> None:
        self.settings = settings
        self._lock = threading.Lock()  # a board listens through it too, from another thread
        self._rates_hz = dict(_BOOT_RATES_HZ)
        self._adi = library("adi", "pluto")
        self._radio: Any = None

    def _connect(self) -> None:
        settings = self.settings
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
        for name in _BOOT_RATES_HZ:
            with suppress(KeyError):
                self._rates_hz[name] = float(getattr(radio, name)) or self._rates_hz[name]
        self._radio = radio

    def _fresh_samples(self) -> Complexes:
        """Return new samples in counts, with shape (inputs, samples)."""
        with self._lock:
            try:
                if self._radio is None:
                    self._connect()
                samples = np.atleast_2d(self._radio.rx())
                self._radio.rx_destroy_buffer()  # an open one fills with samples of this word
            except Exception as error:  # pyadi-iio raises plain ones
                self._radio = None
                raise HardwareError(f"{self.settings.uri}: {problem_in(error)}") from None
        return samples

    def read(self) -> float:
        """Return the mean power of the inputs' sum, in dB of full scale."""
        samples = self._fresh_samples()
        power = float(np.mean(np.abs(samples.sum(axis=0)) ** 2))
        power_db = 10 * math.log10(power / _FULL_SCALE**2) if power else math.nan
        is_full = np.maximum(np.abs(samples.real), np.abs(samples.imag)) >= _FULL_SCALE - 1
        if (fraction := is_full.mean(axis=1).max()) > _MOST_AT_FULL_SCALE:
            raise ClippedError(
                f"the Pluto clips, with {fraction:.0%} of its samples at full scale; lower "
                "receiver.gain_db, or weaken the source",
                power_db,
            )
        return power_db

    def span_hz(self) -> float:
        """Return the width of the band that the receiver captures at once."""
        self._fresh_samples()
        return min(self._rates_hz.values())

    def spectrum(self) -> tuple[Floats, Floats]:
        """Return each bin's offset from the tuning in Hz, and its power summed over the inputs."""
        samples = self._fresh_samples()
        count = samples.shape[1]
        powers = np.abs(np.fft.fft(samples * np.hanning(count))) ** 2
        return np.fft.fftfreq(count, 1 / self._rates_hz["sample_rate"]), powers.sum(axis=0)
