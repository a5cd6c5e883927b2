"""The probes of a calibration, and its course from reading to reading.

A probe is a random set with random phases: codes if the array has them, and else a random scan.
Switches alone could not tell a response from its conjugate.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import code_weights
from dtp.antenna.directions import LIGHT_M_PER_S, Scan
from dtp.base.allowance import Allowance
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.estimation import calibration
from dtp.estimation.beacon_fit import PHASOR_SCALE, Probes
from dtp.estimation.calibration import Calibration, CalibrationError
from dtp.model.genes import Genes
from dtp.model.spec import Spec

READINGS_AN_ELEMENT = 6
MOST_PRODUCTS = 1 << 27
"""Of elements and readings. Each takes three bytes."""

_FEWEST_BY_DEFAULT = 48
_FILL = 0.6  # more reads each element more often, and fewer finds a stuck one sooner
_FIRST_LOOK = 64  # readings, after which a missing beacon is noticed
# readings an element: when aiming begins, and if it is worth it
_AIM_AFTER = 3.0
_AIM_BELOW = 5.0
_AIMED_SHARE = 0.2  # of the usual amplitude: lower is more exact, until the model's error shows


class Probe(NamedTuple):
    on: Bools
    scan: Scan
    codes: Ints | None


class BeaconRun:
    """`readings` probes for a beacon at `scan`. One thread at a time may use it.

    Until probes are aimed, each depends only on the array, the seed and its number.
    """

    def __init__(
        self,
        spec: Spec,
        scan: Scan,
        readings: int | None = None,
        range_m: float | None = None,
        failed: Collection[int] = (),
        stuck_on: Collection[int] = (),
        seed: int = 0,
    ) -> None:
        self.antenna = antenna = spec.antenna
        self.scan = scan
        self.count = readings or default_readings(antenna.size)
        if self.count * antenna.size > MOST_PRODUCTS:
            raise InputError(
                f"calibrate: {antenna.size:,} elements times {self.count:,} readings is over the "
                f"limit of {MOST_PRODUCTS:,}; calibrate the array in parts"
            )
        if antenna.phase_bits == 1:
            raise InputError("calibrate: one phase bit cannot tell a response from its conjugate")
        self._spec = spec
        self._seed = seed
        self._wave = calibration.beacon_field(antenna, scan, _range_wavelengths(spec, range_m))
        self._probes = Probes(
            np.zeros((self.count, 2, antenna.size), np.int8),
            np.zeros((self.count, antenna.size), np.uint8),
        )
        self.powers_db: Floats = np.full(self.count, np.nan)
        self.taken = 0
        """Probes that have been read, or given up."""
        self._estimate: Complexes | None = None
        self.set_broken(failed, stuck_on)

    def set_broken(self, failed: Collection[int], stuck_on: Collection[int]) -> None:
        """The present probe, and all later ones, have these elements off and on."""
        self.failed, self.stuck_on = self._spec.broken_elements(failed, stuck_on)
        self._genes = Genes(self._spec, "none", failed, stuck_on)
        if not self._genes.count:
            raise InputError("calibrate: no element is left that can be switched")
        self.probe: Probe = self._aimed(self.planned(self.taken))

    def planned(self, number: int) -> Probe:
        antenna = self.antenna
        rng = np.random.default_rng([self._seed, number])
        bits = rng.random(self._genes.count) < _FILL
        bits[:1] |= not bits.any()
        on = self._genes.expand(bits)
        if antenna.phase_bits:
            return Probe(on, self.scan, rng.integers(1 << antenna.phase_bits, size=antenna.size))
        radius, turn = rng.random(2).tolist()
        u, v = 2 * radius - 1, 0.0
        if not antenna.linear:
            u, v = (math.sqrt(radius) * f(2 * math.pi * turn) for f in (math.cos, math.sin))
        return Probe(on, Scan.from_uv(u, v, decimals=2), None)

    def _phasors(self, probe: Probe) -> Complexes:
        if probe.codes is None:
            return self.antenna.steering(probe.scan)
        return code_weights(self.antenna.phase_bits)[probe.codes]

    def record(self, probe: Probe, power_db: float | None) -> None:
        """A probe, and its reading unless that is lost."""
        phasors = self._phasors(probe) * PHASOR_SCALE
        self._probes.phasors[self.taken] = np.rint([phasors.real, phasors.imag])
        self._probes.on[self.taken] = probe.on
        self.powers_db[self.taken] = np.nan if power_db is None else power_db
        self.taken += 1

    @property
    def readings(self) -> int:
        return int(np.isfinite(self.powers_db).sum())

    def _so_far(self) -> tuple[Probes, Floats]:
        taken = slice(self.taken)
        return Probes(self._probes.phasors[taken], self._probes.on[taken]), self.powers_db[taken]

    def advance(self, power_db: float | None) -> None:
        """Take the present probe's reading. Raises `CalibrationError` if there is no beacon."""
        self.record(self.probe, power_db)
        if self.taken == _FIRST_LOOK < self.count:
            probes, powers_db = self._so_far()
            if np.isfinite(powers_db).sum() > _FIRST_LOOK / 2:
                calibration.check_for_a_beacon(powers_db, probes)
        self.probe = self._aimed(self.planned(self.taken))

    @property
    def should_aim(self) -> bool:
        """Whether readings are scarce, and a first fit should now choose the other probes."""
        size = self.antenna.size
        is_due = self.taken == math.ceil(_AIM_AFTER * size) + size // 20
        return is_due and self.taken < self.count < _AIM_BELOW * size

    def aim(self, allowance: Allowance) -> "BeaconRun":
        """A reading's error is relative, so one near a null tells the most."""
        try:
            fit = calibration.fit_readings(
                self.antenna, self._wave, *self._so_far(), self.stuck_on, allowance
            )
        except CalibrationError:
            return self
        self._estimate = fit.responses * (fit.off_shares < 1)
        self._stuck_part = fit.responses * (fit.off_shares == 1)
        self.probe = self._aimed(self.probe)
        return self

    def _aimed(self, probe: Probe) -> Probe:
        """With the fewest flips that bring the expected field down to the aimed share."""
        if self._estimate is None:
            return probe
        genes = self._genes
        phasors = self._phasors(probe)
        terms = self._estimate * phasors
        bits = genes.contract(probe.on)
        field = terms @ probe.on + self._stuck_part @ phasors
        changes = (genes.gather(terms.real) + 1j * genes.gather(terms.imag)) * np.where(bits, -1, 1)
        for _ in range(genes.count // 2):
            misses = np.abs(np.abs(field + changes) - _AIMED_SHARE)
            best = int(misses.argmin())
            if misses[best] >= abs(abs(field) - _AIMED_SHARE) or abs(field) < 1.2 * _AIMED_SHARE:
                break
            field = field + changes[best]
            bits[best] = not bits[best]
            changes[best] = 0
        return probe._replace(on=genes.expand(bits))

    def result(
        self, allowance: Allowance, on_progress: Callable[[float], None] = lambda share: None
    ) -> Calibration:
        """Raises `CalibrationError` if the readings do not determine the responses."""
        fit = calibration.fit_readings(
            self.antenna, self._wave, *self._so_far(), self.stuck_on, allowance, on_progress
        )
        found = calibration.calibration_from(
            fit, self.antenna, self._wave, self.failed, self.readings
        )
        return replace(found, labels=self._spec.origin.labels)


def default_readings(elements: int) -> int:
    return max(READINGS_AN_ELEMENT * elements, _FEWEST_BY_DEFAULT)


def _range_wavelengths(spec: Spec, range_m: float | None) -> float | None:
    if range_m is None:
        return None
    if spec.origin.frequency_hz is None:
        raise InputError(
            "calibrate.range_m: needs array.frequency_hz in the spec, and so in the table"
        )
    wavelengths = range_m * spec.origin.frequency_hz / LIGHT_M_PER_S
    if wavelengths <= spec.antenna.extent[2] + 1:
        raise InputError(f"calibrate.range_m: {range_m:g} m is within a wavelength of the array")
    return wavelengths
