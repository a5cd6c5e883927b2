"""The probes of a calibration, and its course from reading to reading.

A probe is a random set with random phases: codes if the array has them, and else a random scan.
Switches alone could not tell a response from its conjugate.
"""

import math
from collections.abc import Collection

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import LIGHT_M_PER_S, Scan
from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.estimation.beacon import calibration
from dtp.estimation.beacon.evidence import Aim, BeaconProbe, Evidence, probe_phasors
from dtp.estimation.beacon.fit import Probes
from dtp.model.genes import Genes
from dtp.model.spec import Spec

READINGS_AN_ELEMENT = 6
MOST_PRODUCTS = 1 << 27
"""The most that a calibration may have of elements and readings. Each takes three bytes."""

_FEWEST_BY_DEFAULT = 48
_FILL = 0.6  # more reads each element more often, and fewer finds a stuck one sooner
_FIRST_LOOK = 64  # readings, after which a missing beacon is noticed
# readings an element: when aiming begins, and if it is worth it
_AIM_AFTER = 3.0
_AIM_BELOW = 5.0
_AIMED_FRACTION = 0.2  # of the usual amplitude: lower is more exact, until the model's error shows
# A phasor's parts take a byte each, so these are the most by which it may exceed its state.
_COUPLED_HEADROOM = 2.5
_STATES_HEADROOM = 1.5
_MOST_KEPT_PRODUCTS = 1 << 23  # of elements and readings


class BeaconRun:
    """A run of `readings` probes for a beacon at `scan`.

    It belongs to one thread; jobs take its `evidence`.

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
        learns_states: bool = False,
    ) -> None:
        self.antenna = antenna = spec.antenna
        feed = antenna.feed
        self.scan = scan
        self.count = readings or default_readings(antenna, learns_states)
        check_size(antenna, self.count)
        if feed.shifter and feed.shifter.state_count == 2:
            raise InputError("calibrate: one phase bit cannot tell a response from its conjugate")
        if learns_states and not (feed.shifter and feed.shifter.is_shared):
            raise InputError(
                "calibrate.states: needs control.phase_bits, and no phase states of each "
                "element's own"
            )
        self._spec = spec
        self._seed = seed
        self._learns_states = learns_states
        self._wave = calibration.beacon_field(
            antenna.geometry, scan, range_wavelengths(spec, range_m)
        )
        largest = np.abs(feed.full_gains).max() * (feed.shifter.largest if feed.shifter else 1)
        headroom = (_COUPLED_HEADROOM if feed.coupling else 1) * (
            _STATES_HEADROOM if learns_states else 1
        )
        self._probes = Probes(
            np.zeros((self.count, 2, antenna.size), np.int8),
            np.zeros((self.count, antenna.size), np.uint8),
            127 / float(largest * headroom),
        )
        self._keeps_settings = (
            bool(feed.coupling or learns_states) or self._probes.on.size <= _MOST_KEPT_PRODUCTS
        )
        self._settings: list[BeaconProbe] = []
        self.powers_db: Floats = np.full(self.count, np.nan)
        self.taken = 0
        """Probes that have been read, or given up."""
        self._aim: Aim | None = None
        self.set_broken(failed, stuck_on)

    def set_broken(self, failed: Collection[int], stuck_on: Collection[int]) -> None:
        """Keep these elements off and on, in the present probe and all later ones."""
        self.failed, self.stuck_on = self._spec.broken_elements(failed, stuck_on)
        self._genes = Genes(self._spec, "none", failed, stuck_on)
        if not self._genes.count:
            raise InputError("calibrate: no element is left that can be switched")
        self.probe: BeaconProbe = self._aimed(self.planned(self.taken))

    def planned(self, number: int) -> BeaconProbe:
        geometry = self.antenna.geometry
        rng = np.random.default_rng([self._seed, number])
        bits = rng.random(self._genes.count) < _FILL
        bits[:1] |= not bits.any()
        on = self._genes.expand(bits)
        if shifter := self.antenna.feed.shifter:
            codes = shifter.known_codes[rng.integers(shifter.state_count, size=geometry.size)]
            return BeaconProbe(on, self.scan, codes.astype(np.uint8))
        radius, turn = rng.random(2).tolist()
        u, v = 2 * radius - 1, 0.0
        if not geometry.linear:
            u, v = (math.sqrt(radius) * f(2 * math.pi * turn) for f in (math.cos, math.sin))
        return BeaconProbe(on, Scan.from_uv(u, v, decimals=2), None)

    def record(self, probe: BeaconProbe, power_db: float | None) -> None:
        """Record a probe, and its reading unless that is lost."""
        self._probes.store(self.taken, probe_phasors(self.antenna, self._wave, probe))
        self._probes.on[self.taken] = probe.on
        self._settings += [probe] * self._keeps_settings
        self.powers_db[self.taken] = np.nan if power_db is None else power_db
        self.taken += 1

    @property
    def evidence(self) -> Evidence:
        taken = self.taken
        so_far = self._probes.first(taken), self.powers_db[:taken], tuple(self._settings)
        return Evidence(
            self._spec,
            self.scan,
            self._wave,
            *so_far,
            self.failed,
            self.stuck_on,
            self._learns_states,
        )

    def advance(self, power_db: float | None) -> None:
        """Take the present probe's reading. Raises `CalibrationError` if there is no beacon."""
        self.record(self.probe, power_db)
        powers_db = self.powers_db[: self.taken]
        if (
            self.taken == _FIRST_LOOK < self.count
            and np.isfinite(powers_db).sum() > _FIRST_LOOK / 2
        ):
            calibration.check_for_a_beacon(powers_db, self._probes.first(self.taken))
        self.probe = self._aimed(self.planned(self.taken))

    @property
    def should_aim(self) -> bool:
        """Whether readings are scarce, and a first fit should now choose the other probes."""
        size = self.antenna.size
        is_due = self.taken == math.ceil(_AIM_AFTER * size) + size // 20
        return (
            is_due
            and self.taken < self.count < _AIM_BELOW * size
            and not self.antenna.feed.coupling
        )

    def take_aim(self, aim: Aim | None) -> None:
        self._aim = aim
        self.probe = self._aimed(self.probe)

    def _aimed(self, probe: BeaconProbe) -> BeaconProbe:
        """Return the probe with the fewest flips that bring the expected field down to its aim."""
        if self._aim is None:
            return probe
        genes = self._genes
        phasors = probe_phasors(self.antenna, self._wave, probe)
        terms = self._aim.switched * phasors
        bits = genes.contract(probe.on)
        field = terms @ probe.on + self._aim.stuck @ phasors
        changes = (genes.gather(terms.real) + 1j * genes.gather(terms.imag)) * np.where(bits, -1, 1)
        for _ in range(genes.count // 2):
            misses = np.abs(np.abs(field + changes) - _AIMED_FRACTION)
            best = int(misses.argmin())
            if (
                misses[best] >= abs(abs(field) - _AIMED_FRACTION)
                or abs(field) < 1.2 * _AIMED_FRACTION
            ):
                break
            field = field + changes[best]
            bits[best] = not bits[best]
            changes[best] = 0
        return probe._replace(on=genes.expand(bits))


def check_size(antenna: Antenna, readings: int) -> None:
    if readings * antenna.size > MOST_PRODUCTS:
        raise InputError(
            f"calibrate: {antenna.size:,} elements times {readings:,} readings is over the "
            f"limit of {MOST_PRODUCTS:,}; calibrate the array in parts"
        )


def default_readings(antenna: Antenna, learns_states: bool = False) -> int:
    unknowns = antenna.size
    if learns_states and antenna.feed.shifter:
        unknowns += max(antenna.feed.shifter.state_count, antenna.size)
    return max(READINGS_AN_ELEMENT * unknowns, _FEWEST_BY_DEFAULT)


def range_wavelengths(spec: Spec, range_m: float | None) -> float | None:
    if range_m is None:
        return None
    if spec.origin.frequency_hz is None:
        raise InputError(
            "calibrate.range_m: needs array.frequency_hz in the spec, and so in the table"
        )
    wavelengths = range_m * spec.origin.frequency_hz / LIGHT_M_PER_S
    if wavelengths <= spec.antenna.geometry.extent[2] + 1:
        raise InputError(f"calibrate.range_m: {range_m:g} m is within a wavelength of the array")
    return wavelengths
