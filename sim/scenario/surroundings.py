"""The jammers and the beacon over time, and what the receiver reads of them."""

import math
from pathlib import Path

import numpy as np

from dtp.antenna.directions import LIGHT_M_PER_S
from dtp.base.arrays import Bools, Floats
from dtp.base.errors import InputError
from dtp.formats.sequences.tracks import Trajectory, read_track
from dtp.programmer.messages import ControlWord
from sim.rig.manifold import Manifold
from sim.scenario.schema import Jammer, Mover, World
from sim.world.emitters import Arrival, Emitter, arrivals, fading, received
from sim.world.radiation import unit_vectors


def track_of(mover: Mover, place: str) -> Trajectory:
    if isinstance(mover.track, str):
        return read_track(Path(mover.track), mover.track_columns)
    given = mover.track or [(0.0, mover.az_deg or 0.0)]
    track = Trajectory(*np.array([(*point, mover.el_deg)[:3] for point in given], float).T)
    if (np.diff(track.time_s) <= 0).any():
        raise InputError(f"{place}.track: time should rise from point to point")
    return track


def radiating(jammer: Jammer, time_s: Floats) -> Bools:
    active = (time_s >= jammer.start_s) & (time_s < (jammer.stop_s or math.inf))
    if jammer.blink:
        period = jammer.blink.on_s + jammer.blink.off_s
        active &= (time_s - jammer.start_s + 1e-9) % period < jammer.blink.on_s
    return active


class Surroundings:
    """The jammers and the receiver.

    `seed` gives the echoes' phases, the fading and the readings' errors.
    """

    def __init__(self, world: World, manifold: Manifold, seed: int) -> None:
        self._world = world
        self._manifold = manifold
        self._errors = np.random.default_rng([seed, 2])
        self._fading = np.random.default_rng([seed, 3])
        self._echo_turns = self._fading.random(len(world.jammers))
        self.tracks = [track_of(each, f"jammers[{k}]") for k, each in enumerate(world.jammers)]
        self.bands = [self._band(each, f"jammers[{k}]") for k, each in enumerate(world.jammers)]
        """Each jammer's edges less the carrier, over the array's frequency."""
        if world.beacon and world.beacon.range_m and not manifold.frequency_hz:
            raise InputError("the beacon's range_m needs array.frequency_hz in the spec")
        self.detector = world.receiver.detector(
            float(np.sum(np.abs(manifold.circuit.responses) ** 2))
        )

    def _band(self, jammer: Jammer, place: str) -> tuple[float, float]:
        if not (jammer.bandwidth_hz or jammer.offset_hz):
            return 0.0, 0.0
        if not (centre_hz := self._manifold.frequency_hz):
            raise InputError(
                f"{place}: bandwidth_hz and offset_hz need array.frequency_hz in the spec"
            )
        edges = (jammer.offset_hz + np.array([-0.5, 0.5]) * jammer.bandwidth_hz) / centre_hz
        if np.abs(edges).max() > 0.5:
            raise InputError(f"{place}: its band should lie within 50% of array.frequency_hz")
        low, high = self._manifold.antenna.geometry.band
        edges = edges.clip(low - 1, high - 1) if low < high else edges  # the receiver's own filter
        return float(edges[0]), float(edges[1])

    def fades(self, count: int) -> Floats:
        """Draw each jammer's power over its mean, so many times."""
        draws = [fading(self._fading, each.fluctuation, count) for each in self._world.jammers]
        return np.reshape(draws, (-1, count))

    def strengths(self, time_s: Floats) -> Floats:
        """Return each jammer's mean power over one element's noise, by jammer and instant."""
        powers = [
            10 ** (each.jnr_db / 10) * radiating(each, time_s) for each in self._world.jammers
        ]
        return np.reshape(powers, (-1, len(time_s)))

    def paths(self, index: int, time_s: Floats) -> list[tuple[Floats, Floats]]:
        """Return a jammer's azimuths and elevations, and then those of its echo."""
        az, el = self.tracks[index].at(time_s)
        if (echo := self._world.jammers[index].echo) is None:
            return [(az, el)]
        return [
            (az, el),
            ((az + echo.az_offset_deg).clip(-90, 90), (el + echo.el_offset_deg).clip(-90, 90)),
        ]

    def arriving(self, index: int, time_s: Floats, carrier: float) -> list[Arrival]:
        direct, *others = (unit_vectors(*path) for path in self.paths(index, time_s))
        emitter = Emitter(direct, self.bands[index])
        if echo := self._world.jammers[index].echo:
            turns = self._echo_turns[index] + echo.doppler_hz * time_s
            factors = 10 ** (echo.level_db / 20) * np.exp(2j * np.pi * turns)
            emitter = emitter._replace(echo_units=others[0], echo_factors=factors)
        return arrivals(self._manifold.aperture, emitter, carrier)

    def reading_db(
        self,
        word: ControlWord,
        time_s: float,
        failed: tuple[int, ...] = (),
        fades: Floats | None = None,
    ) -> float:
        """Return the reading with a word applied. With no `fades`, each jammer's is drawn anew."""
        manifold = self._manifold
        excited = manifold.excited(word, failed)
        carrier = excited.setting.carrier
        power = excited.noise_power
        if (beacon := self._world.beacon) and word.is_for_calibrating:
            unit = unit_vectors(beacon.az_deg, beacon.el_deg)
            wave = manifold.aperture.plane_waves(unit, carrier)
            if beacon.range_m and manifold.frequency_hz:
                distance = beacon.range_m * manifold.frequency_hz / LIGHT_M_PER_S
                wave = manifold.aperture.spherical_wave(unit[0], distance, carrier)
            power += 10 ** (beacon.snr_db / 10) * received(excited, [Arrival(carrier, wave)])[0]
        else:
            now = np.array([time_s])
            strengths = self.strengths(now)[:, 0] * (
                self.fades(1)[:, 0] if fades is None else fades
            )
            for index in np.flatnonzero(strengths).tolist():
                power += strengths[index] * received(excited, self.arriving(index, now, carrier))[0]
        return self.detector.reading_db(power, self._errors)
