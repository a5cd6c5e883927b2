"""A calibration's probes, straight to the hardware with no broker."""

import logging
import math
import time
from contextlib import suppress
from types import TracebackType
from typing import Any, Self

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.base.arrays import Floats, Ints
from dtp.bridge.devices import ClippedError, HardwareError, as_power_db
from dtp.bridge.rig_file import Rig
from dtp.estimation.beacon.calibration import CalibrationError
from dtp.estimation.beacon.evidence import BeaconProbe
from dtp.programmer.procedures import steps
from dtp.programmer.words.dcc import Dcc, blank_after, probe_fields
from dtp.search.online.beacon import BeaconRun

log = logging.getLogger(__name__)
_TRIES = 3
_MOST_LOST_IN_A_ROW = 4  # probes: then the hardware is taken to have gone
_MOST_CLIPPED = 0.1  # of the probes: without the strongest, the rest determine little
_OVER_THE_FLOOR = 2.0  # a state that gives less power than this is lost in the noise


class Bench:
    """A context in which probes are read. However it ends, it leaves every switch off."""

    def __init__(self, run: BeaconRun, rig: Rig) -> None:
        assert rig.receiver
        self._run = run
        self._beamformer, self._receiver, self._settle_ms = (
            rig.beamformer,
            rig.receiver,
            rig.settle_ms,
        )
        self._dcc = Dcc(run.antenna.fingerprint)
        self._lost_in_a_row = self._clipped = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, _error: object, _trace: TracebackType | None
    ) -> None:
        run = self._run
        if probe := self._dcc.latest:
            try:
                self._beamformer.apply(blank_after(probe, run.antenna, run.failed, run.stuck_on))
            except HardwareError as error:
                log.warning("the hardware may still hold a probe: %s", error)

    def _power_db(self, fields: dict[str, Any]) -> float:
        """Apply a probe and read its power.

        Raises `HardwareError` after a few failures running, and `ClippedError` at once.
        """
        for tries_left in reversed(range(_TRIES)):
            try:
                self._beamformer.apply(self._dcc.next_word(fields, None, 0.0))
                time.sleep(self._settle_ms / 1e3)
                return as_power_db(self._receiver.read())
            except HardwareError as error:
                if isinstance(error, ClippedError) or not tries_left:
                    raise
                log.warning("probe %d: %s", self._dcc.seq - 1, error)
        raise AssertionError("the last try returns or raises")

    def read(self, probe: steps.Probe) -> float:
        """Return the reading of the run's present probe; NaN if it is lost or clipped."""
        assert isinstance(probe.word, dict)
        run = self._run
        try:
            power_db = self._power_db(probe.word)
        except ClippedError as error:
            self._clipped += 1
            if self._clipped > _MOST_CLIPPED * run.count:
                raise CalibrationError(f"{self._clipped} readings are clipped: {error}") from None
            log.warning("probe %d is left out: %s", run.taken, error)
            return math.nan
        except HardwareError as error:
            self._lost_in_a_row += 1
            if not run.taken or self._lost_in_a_row > _MOST_LOST_IN_A_ROW:
                raise
            log.warning("probe %d is lost: %s", run.taken, error)
            return math.nan
        self._lost_in_a_row = 0
        return power_db

    def gain_states(self, calibrated: Antenna, working: Ints) -> tuple[Ints, Floats]:
        """Return the gain codes that can be heard, and the gain of each in dB over the highest.

        The `working` elements are steered to the beacon, and all take code k together. Then
        |A_k|² ∝ P_k - P_off, where P is the power read and P_off that with every switch off.
        """
        run = self._run
        phases = calibrated.phase_codes(run.scan)

        def power(elements: Ints, code: int) -> float:
            probe = BeaconProbe(np.isin(np.arange(calibrated.size), elements), run.scan, phases)
            gains = np.full(calibrated.size, code)
            return 10 ** (self._power_db(probe_fields(run, probe, gains)) / 10)

        codes = np.arange(1 << (calibrated.feed.gain_bits or 0))
        while True:
            try:
                powers = np.array([power(working, code) for code in codes.tolist()])
                break
            except ClippedError:
                if len(working) == 1:
                    raise
                working = working[: len(working) // 2]
        floor = 0.0
        with suppress(HardwareError):  # a receiver that hears nothing at all may give no number
            floor = power(working[:0], 0)
        is_heard = powers > _OVER_THE_FLOOR * floor
        if is_heard.sum() < 2:
            raise CalibrationError("the beacon is too weak to measure the gain states with")
        if not is_heard.all():
            log.warning("%d gain codes are lost in the noise, and left out", (~is_heard).sum())
        return codes[is_heard], 10 * np.log10((powers[is_heard] - floor) / (powers.max() - floor))
