"""Analog Devices' ADAR1000, through pyadi-iio. It sets the receive path, and nothing else."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dtp.antenna.feed import Feed
from dtp.base.errors import InputError
from dtp.base.validation import Model, Positive, Whole
from dtp.bridge.devices import HardwareError, problem_in
from dtp.bridge.drivers.library import library
from dtp.programmer.messages import ControlWord

_PHASE_STEPS = 128
_MOST_GAIN = 127
# pyadi-iio's own `initialize` also enables the transmit path and sets biases, so it is not used.
_FOR_RECEIVING = {
    "sequencer_enable": False,
    "beam_mem_enable": False,
    "tr_source": "spi",
    "mode": "rx",
    "rx_vga_enable": True,
    "rx_vm_enable": True,
    "rx_lna_enable": True,
}
Channels = tuple[
    Whole | Literal["none"],
    Whole | Literal["none"],
    Whole | Literal["none"],
    Whole | Literal["none"],
]


class Adar1000Settings(Model):
    driver: Literal["adar1000"]
    uri: Annotated[str, Field(min_length=1)]
    board: Literal["cn0566"] | None = None
    channels: dict[str, Channels] | None = None
    """For each chip, by its label: the element on each of its four channels, counted from 0."""
    phase_sign: Literal[1, -1] = 1
    rx_gains: tuple[Annotated[Whole, Field(le=_MOST_GAIN)], ...] | None = None
    """The register's value for each gain code.

    By default, amplitude is taken to go as `rx_gain`.
    """
    beacon_hz: Positive | None = None
    """What a `board` is tuned to. By default it looks for the beacon."""

    @model_validator(mode="after")
    def _has_one_map(self) -> Self:
        if (self.board is None) == (self.channels is None):
            raise ValueError("give either board or channels")
        if self.beacon_hz and not self.board:
            raise ValueError("beacon_hz: needs a board, as the chip alone has no oscillator")
        return self


class Adar1000:
    """A driver of ADAR1000 beamformers.

    After a failure, the next word connects again and sets every channel.
    """

    def __init__(
        self, settings: Adar1000Settings, feed: Feed, chips: Mapping[str, Channels]
    ) -> None:
        self._settings = settings
        self._chips = chips
        self._wired = [each for chip in self._chips.values() for each in chip]
        if sorted(each for each in self._wired if each != "none") != [*range(feed.size)]:
            raise InputError(
                f"beamformer.{'board' if settings.board else 'channels'}: should have each of the "
                f"array's elements once, from 0 to {feed.size - 1}"
            )
        if not 0 < (feed.phase_bits or 0) <= 7:
            raise InputError(
                "beamformer: the ADAR1000 needs control.phase_bits in the spec, of up to 7"
            )
        codes = np.arange(1 << (feed.gain_bits or 0))
        even = np.rint(_MOST_GAIN * 10 ** (-feed.control.gain_step_db * codes / 20))
        self._rx_gains = np.array(settings.rx_gains or even, int)
        if len(self._rx_gains) != len(codes):
            raise InputError(
                f"beamformer.rx_gains: has {len(self._rx_gains)} values for {len(codes)} gain codes"
            )
        self._adi = library("adi", "adar1000")
        self._array: Any = None
        self._written: dict[tuple[int, str], object] = {}

    def _connect(self) -> None:
        numbers = np.arange(1, len(self._wired) + 1).reshape(-1, 4).tolist()
        self._array = self._adi.adar1000_array(
            uri=self._settings.uri,
            chip_ids=list(self._chips),
            device_map=[[k + 1 for k in range(len(numbers))]],
            element_map=numbers,
            device_element_map=dict(enumerate(numbers, 1)),
        )
        self._channels = list(self._array.elements.values())
        self._written.clear()
        for chip in self._array.devices.values():
            for name, value in _FOR_RECEIVING.items():
                with suppress(KeyError):  # an older kernel driver lacks some
                    setattr(chip, name, value)

    def _wanted(self, word: ControlWord) -> dict[tuple[int, str], object]:
        """Return the values that a word needs, by channel and attribute.

        An enable acts at once, with no latch, so those come last.
        """
        phases, gains, on = word.phase_codes, word.gain_codes, word.on
        if phases is None or not word.phase_bits or word.phase_bits > 7:
            raise HardwareError("the word has no phase codes of up to 7 bits")
        steps = (
            self._settings.phase_sign * phases * (_PHASE_STEPS >> word.phase_bits) % _PHASE_STEPS
        )
        latched: dict[tuple[int, str], object] = {}
        enables: dict[tuple[int, str], object] = {}
        for channel, element in enumerate(self._wired):
            enables[channel, "rx_enable"] = element != "none" and bool(on[element])
            if element != "none":
                latched[channel, "rx_phase"] = float(steps[element]) * 360 / _PHASE_STEPS
                latched[channel, "rx_gain"] = int(
                    self._rx_gains[0 if gains is None else gains[element]]
                )
                latched[channel, "rx_attenuator"] = False
        return latched | enables

    def _write(self, wanted: dict[tuple[int, str], object]) -> None:
        for (channel, name), value in wanted.items():
            if self._written.get((channel, name)) != value:
                setattr(self._channels[channel], name, value)
                self._written[channel, name] = value
        self._array.latch_rx_settings()

    def apply(self, word: ControlWord) -> None:
        wanted = self._wanted(word)
        try:
            if self._array is None:
                self._connect()
            self._write(wanted)
        except Exception as error:  # pyadi-iio raises plain ones
            self._array = None
            self._channels = []
            raise HardwareError(f"{self._settings.uri}: {problem_in(error)}") from None
