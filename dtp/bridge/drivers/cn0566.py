"""The CN0566 kit: two ADAR1000s, and the oscillator that mixes them down for a Pluto.

The settings are those of pyadi-iio's `cn0566.py` and its phaser examples. Its `CN0566` class is
not used, because that also sends the oscillator to the transmit side.
"""

import logging
import time
from typing import Any

import numpy as np

from dtp.antenna.feed import Feed
from dtp.bridge.drivers.adar1000 import Adar1000, Adar1000Settings
from dtp.bridge.drivers.pluto import Pluto

log = logging.getLogger(__name__)

INTERMEDIATE_HZ = 2.2e9
PLUTO_GAIN_DB = 3.0
_CHANNELS = {"BEAM0": (6, 7, 4, 5), "BEAM1": (2, 3, 0, 1)}
_BIASES = {"bias_mem_enable": False, "rx_lna_bias_current": 8, "rx_vga_vm_bias_current": 22}
_OFFSET_HZ = 1e6  # keeps the beacon clear of the receiver's own leakage at 0 Hz
_PRESCALER = 4
_BEACON_RANGE_HZ = 10.0e9, 10.7e9
_NOMINAL_HZ = 10.525e9
_LOCK_S = 0.002
_CLEAR_TONE = 100.0  # times the power that its bin usually has
_TONE_TOLERANCE_HZ = 0.2e6  # the kit's beacon drifts
_SAME_FREQUENCY = 0.002  # a code at the array's end is then within about 1°


class Cn0566(Adar1000):
    """The CN0566 board's receive path.

    With no `beacon_hz` it sweeps for the beacon, once, if it has the `pluto` to listen with.

    `frequency_hz` is the spec's. It is tuned to if no beacon is given or found.
    """

    def __init__(
        self,
        settings: Adar1000Settings,
        feed: Feed,
        frequency_hz: float | None,
        pluto: Pluto | None,
    ) -> None:
        super().__init__(settings, feed, _CHANNELS)
        self._spec_hz = frequency_hz
        self._pluto = pluto
        self._intermediate_hz = (pluto and pluto.settings.frequency_hz) or INTERMEDIATE_HZ
        self.tuned_hz: float | None = None
        self._synthesiser: Any = None

    def _connect(self) -> None:
        super()._connect()
        for chip in self._array.devices.values():
            for name, value in _BIASES.items():
                setattr(chip, name, value)
        uri = self._settings.uri
        self._adi.one_bit_adc_dac(uri).gpio_vctrl_1 = 1  # the board's own oscillator
        self._synthesiser = self._adi.adf4159(uri)
        self._synthesiser.ramp_mode = "disabled"
        self.tuned_hz = self.tuned_hz or self._choose_frequency_hz()
        self._tune(self.tuned_hz)

    def _tune(self, frequency_hz: float) -> None:
        oscillator_hz = frequency_hz + self._intermediate_hz - _OFFSET_HZ
        self._synthesiser.frequency = round(oscillator_hz / _PRESCALER)
        self._synthesiser.enable = 0  # 0 enables it, and writing it loads the other registers
        time.sleep(_LOCK_S)

    def _choose_frequency_hz(self) -> float:
        beacon_hz = self._settings.beacon_hz
        if beacon_hz is None and self._pluto:
            beacon_hz = self._find_beacon_hz(self._pluto)
            if beacon_hz:
                log.info("The beacon is at %.4f GHz.", beacon_hz / 1e9)
        if beacon_hz is None:
            assumed_hz = self._spec_hz or _NOMINAL_HZ
            log.warning(
                "no beacon was found, so the kit is tuned to %.4f GHz; give beamformer.beacon_hz "
                "to tune it elsewhere",
                assumed_hz / 1e9,
            )
            return assumed_hz
        if self._spec_hz and abs(beacon_hz / self._spec_hz - 1) > _SAME_FREQUENCY:
            log.warning(
                "the beacon is at %.4f GHz, and the spec is for %.4f GHz, so beams and notches "
                "will be off their bearings; set array.frequency_hz = %.4fe9",
                *np.array([beacon_hz, self._spec_hz, beacon_hz]) / 1e9,
            )
        return beacon_hz

    def _find_beacon_hz(self, pluto: Pluto) -> float | None:
        """Search the band for the beacon's frequency.

        A tone at f in the samples is at RF = tuned - 1 MHz - f. A spur does not move with the
        oscillator, so each spectrum is taken over the median of them all.
        """
        self._listen_with_one_element_a_chip()
        low_hz, high_hz = _BEACON_RANGE_HZ
        step_hz = 0.4 * pluto.span_hz()
        tunings_hz = np.arange(low_hz - step_hz, high_hz + 2 * step_hz, step_hz)

        def spectrum_at(frequency_hz: float) -> tuple[np.ndarray, np.ndarray]:
            self._tune(frequency_hz)
            return pluto.spectrum()

        spectra = np.array([spectrum_at(each)[1] for each in tunings_hz.tolist()])
        offsets_hz = pluto.spectrum()[0]
        usual = np.maximum(np.median(spectra, axis=0), np.median(spectra)) + 1e-12
        step, peak = np.unravel_index((spectra / usual).argmax(), spectra.shape)
        for side in (1, -1):  # an input with I and Q swapped mirrors the spectrum
            beacon_hz = float(tunings_hz[step] - _OFFSET_HZ - side * offsets_hz[peak])
            ratios = spectrum_at(beacon_hz)[1] / usual
            miss_hz = abs(side * offsets_hz[ratios.argmax()] + _OFFSET_HZ)
            if ratios.max() > _CLEAR_TONE and miss_hz < _TONE_TOLERANCE_HZ:
                return beacon_hz
        return None

    def _listen_with_one_element_a_chip(self) -> None:
        """Switch on one element a chip.

        More could cancel one another, as their phases are not yet known.
        """
        wanted: dict[tuple[int, str], object] = {}
        for channel in range(len(self._wired)):
            wanted[channel, "rx_gain"] = int(self._rx_gains.max())
            wanted[channel, "rx_attenuator"] = False
            wanted[channel, "rx_enable"] = channel % 4 == 0
        self._write(wanted)
