"""An array as built: its geometry and its feed, and the little that depends on both."""

import math
import zlib
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dtp.antenna.directions import Scan, direction_rows
from dtp.antenna.element import COSINE
from dtp.antenna.feed import STEERED, Codes, Excitation, Feed, Steering
from dtp.antenna.geometry import SUM, Geometry
from dtp.antenna.kernels import fields as field_kernels
from dtp.base.arrays import Complexes, Ints

_SAMPLES_A_TURN = 48  # across the band: a level between two is within about 0.02 dB
_MOST_SAMPLES = 65
_MOST_UNTHREADED = 2048  # elements: BLAS keeps a product of such short vectors on one thread


class Rating(NamedTuple):
    """The element's gain and power, where known, which turn relative levels into absolute ones."""

    peak_gain_dbi: float | None = None
    """The gain of one element, where its pattern has a power of 1."""
    element_power_dbm: float | None = None
    """The power into one element at full drive."""


class Antenna:
    """A geometry with its feed and its ratings.

    It never changes. `size`, `positions` and `phase_bits` are here for scripts.
    """

    def __init__(
        self, geometry: Geometry, feed: Feed | None = None, rating: Rating | None = None
    ) -> None:
        self.geometry = geometry
        self.feed = feed = feed or Feed(geometry.size)
        self.rating = rating or Rating()
        self.size = geometry.size
        self.positions = geometry.positions
        self.phase_bits = feed.phase_bits

        self.dispersive = feed.is_dispersive and geometry.band[0] < geometry.band[1]
        """Whether the weights differ across the band."""
        self.steers_by_patterns = bool(
            geometry.embedded and feed.shifter and feed.control.undoes_pattern_phases
        )
        """Whether the phase codes depend on the elements' own patterns."""
        self.has_views = self.dispersive or geometry.monopulse is not None
        self.has_further_measures = self.has_views or bool(feed.variance)
        """Whether a verdict needs more than the sum pattern at the centre frequency."""
        # Where weights change with frequency, the centre's say nothing sure about the band's ends.
        self.may_stop_early = not self.dispersive and (
            self.has_further_measures or geometry.worst_within_band
        )
        """Whether a set that misses a notch in that pattern can be spared other measures."""
        self.has_slow_sidelobes = (
            geometry.linear and geometry.element.kind > COSINE and not self.dispersive
        )
        """Whether it is a line whose sidelobes take most of a verdict's time."""
        self.needs_blas = bool(feed.coupling or feed.has_free_codes) or self.size > _MOST_UNTHREADED
        """Whether measuring or searching has products that BLAS may share out among threads."""
        self.shifts_with_scan = geometry.shifts_with_scan and feed.steers_exactly
        """Whether scanning only moves the pattern in (u, v)."""
        self.reversible = geometry.alike and feed.is_real
        """Whether turning the weights about the centre leaves every level as it is."""
        self.mirrored = geometry.shifts_with_scan and feed.is_real
        """Whether every set's pattern is point-symmetric about the beam, and moves with it."""

    def __repr__(self) -> str:
        extent = " × ".join(f"{side:.3g}" for side in self.geometry.extent if side > 1e-9)
        return f"<Antenna: {self.size} elements over {extent} wavelengths>"

    if not TYPE_CHECKING:  # dtp's own code must name the half that it means

        def __getattr__(self, name):
            """Look the name up in the geometry and then in the feed, as scripts may ask for
            either's."""
            for half in (vars(self).get("geometry"), vars(self).get("feed")):
                if not name.startswith("_") and hasattr(half, name):
                    return getattr(half, name)
            raise AttributeError(f"an Antenna has no {name!r}")

    def built_as(self, **hardware: object) -> "Antenna":
        """Return a copy with some parts of its hardware replaced."""
        return Antenna(self.geometry, self.feed.built_as(**hardware), self.rating)

    def tuned(self, frequency_ratio: float) -> "Antenna":
        """Return the array at the one frequency `frequency_ratio` times the centre, and steered for
        it."""
        return Antenna(
            self.geometry.tuned(frequency_ratio), self.feed.tuned(frequency_ratio), self.rating
        )

    def rated(self, element_gain_dbi: float | None, element_power_dbm: float | None) -> "Antenna":
        """Return a copy with these ratings.

        The gain is one element's in the array, at boresight.
        """
        peak_gain_dbi = self.rating.peak_gain_dbi
        if element_gain_dbi is not None:
            fields = self.geometry.element_fields(
                np.ones(self.size, np.complex64), direction_rows(0, 0)
            )
            if self.feed.coupling:
                fields = self.feed.coupling.loaded(np.ones(self.size, bool)).by_drive(fields)
            boresight = float((np.abs(fields) ** 2).sum()) / self.size
            peak_gain_dbi = element_gain_dbi - 10 * math.log10(max(boresight, 1e-12))
        return Antenna(self.geometry, self.feed, Rating(peak_gain_dbi, element_power_dbm))

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the layout and the feed. Frequency and calibration do not change it."""
        offsets = self.positions - self.positions.min(axis=0)
        layout = np.floor(
            offsets / (offsets.max() or 1) * 100 + 1 / math.pi
        )  # no ties on a lattice
        switches = self.feed.hardware.switches
        bits = self.phase_bits or 0, self.feed.gain_bits or 0
        facts = np.concatenate([layout.ravel(), bits, () if switches is None else switches])
        return f"{zlib.crc32(facts.astype('<i4').tobytes()):08x}"

    def steer(self, scan: Scan) -> Steering:
        return self.feed.steer(self.geometry, scan)

    def steering(self, scan: Scan) -> Complexes:
        """Return the setting of each phase shifter for a scan."""
        state_indices = self.steer(scan).state_indices
        if self.feed.shifter is None or state_indices is None:
            return field_kernels.steering_weights(self.geometry.points, *scan.uv)
        return self.feed.shifter.values(state_indices, self.geometry.ids)

    def phase_codes(self, scan: Scan, trim: Ints | None = None) -> Ints | None:
        return self.feed.rig_codes(self.steer(scan), Codes(trim))[0]

    def filled(self, steering: Steering) -> Excitation:
        return self.feed.excite(steering, np.ones(self.size, bool), STEERED)

    @cached_property
    def filled_at_boresight(self) -> field_kernels.Field | None:
        """One field that serves for the filled array's beamwidth at every scan, where one can."""
        geometry = self.geometry
        narrow = max(geometry.lobe_pair[: 2 - geometry.linear]) < 0.5  # so it stays on the grid
        if not (self.shifts_with_scan and narrow):
            return None
        return geometry.field(self.feed.responses)

    @cached_property
    def single_frequencies(self) -> list["Antenna"]:
        """A dispersive array at frequencies across its band."""
        low, high = self.geometry.band
        delays = self.feed.hardware.delays
        spread = 0.0 if delays is None else np.std(delays)
        turns = (high - low) * (np.linalg.norm(self.geometry.extent) / 4 + spread)
        count = min(math.ceil(_SAMPLES_A_TURN * turns) + 3, _MOST_SAMPLES)
        frequency_ratios = np.linspace(low, high, count).tolist()
        return [
            Antenna(self.geometry.narrowed(frequency_ratio), self.feed)
            for frequency_ratio in frequency_ratios
        ]

    @property
    def view_count(self) -> int:
        return len(self.geometry.channels) * (
            len(self.single_frequencies) if self.dispersive else 1
        )

    def view(
        self, excitation: Excitation, channel: int = SUM, frequency_ratio: float = 1.0
    ) -> Excitation:
        """Return an excitation as it acts in another channel, or at another frequency."""
        feed = self.feed
        drive = excitation.drive * self.view_factors(excitation, channel, frequency_ratio)
        ports = excitation.ports
        if feed.coupling and frequency_ratio != 1 and len(feed.coupling.frequency_ratios) > 1:
            ports = feed.coupling.tuned(frequency_ratio).loaded(excitation.on)
        weights = drive if ports is None else ports.radiating(drive)
        return excitation._replace(drive=drive, weights=weights, ports=ports)

    def view_factors(
        self, excitation: Excitation, channel: int, frequency_ratio: float
    ) -> Complexes:
        """Return the factor on each drive in a view."""
        signs = self.geometry.channel_signs(channel)
        if frequency_ratio == 1:
            return signs.astype(np.complex64)
        return signs * self.feed.dispersion(excitation.steering, excitation.codes, frequency_ratio)
