"""One setting of the feed as a file gives it: switches, amplitudes, phases or codes, in any mix."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.antenna.feed import Codes, Feed
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.model.demand import Demand
from dtp.model.spec import Spec

log = logging.getLogger(__name__)
_SAME_DB, _SAME_DEG = 0.02, 0.1  # as far as a sheet's rounding may take them
_MOST_AMPLITUDE = 1e6


class GivenSet(NamedTuple):
    """A setting as a file gives it.

    What the file leaves out is as the spec steers it. Arrays have the shape (N,).
    """

    spec: Spec
    """The spec, for the file's own frequency, count and phase bits."""
    on: Bools
    demand: Demand | None = None
    phases: Ints | None = None
    gains: Ints | None = None
    """Phase codes and gain codes. They overrule `phases_rad` and `amplitudes`."""
    amplitudes: Floats | None = None
    phases_rad: Floats | None = None
    """What each element is set to, steering included."""
    name: str | None = None
    """The name of a beam in a codebook."""
    follows_the_scan: bool = False
    """Whether its phase codes are plain steering, and so are made anew for another scan."""

    @property
    def sets_phases(self) -> bool:
        return self.phases is not None or self.phases_rad is not None

    def setting_for(self, scan: Scan) -> tuple[Codes, Complexes | None]:
        """Return the setting's codes, counted from the steering for a scan, and the factor that is
        left over."""
        antenna, feed = self.spec.antenna, self.spec.antenna.feed
        steering = antenna.steer(scan)
        is_resteered = self.follows_the_scan and self.demand and self.demand.scan != scan
        codes = feed.codes_of(steering, None if is_resteered else self.phases, self.gains)
        if self.amplitudes is None and self.phases_rad is None:
            return codes, None
        coded = self._coded(scan, codes)
        taper = np.ones(antenna.size, complex)
        if self.amplitudes is not None and self.gains is None:
            # A whole complex weight has the devices' own losses in it already.
            taper *= self.amplitudes / (1 if self.phases_rad is None else np.abs(coded))
        if self.phases_rad is not None and self.phases is None:
            taper *= np.exp(1j * (self.phases_rad - np.angle(coded)))
        return codes, taper

    def _coded(self, scan: Scan, codes: Codes) -> Complexes:
        """Return the factors that the phase shifters and the attenuators give with these codes."""
        antenna, feed = self.spec.antenna, self.spec.antenna.feed
        return antenna.steering(scan) * feed.full_gains * feed.factors(antenna.steer(scan), codes)

    def remarks(self) -> list[str]:
        """Return warnings of what the file gives and is not used, or cannot be."""
        if (self.amplitudes is None and self.phases_rad is None) or not self.on.any():
            return []
        coded = self._coded(Scan(), self.setting_for(Scan())[0])[self.on]
        found = []
        if self.amplitudes is not None and self.gains is not None:
            apart_db = np.abs(20 * np.log10(self.amplitudes[self.on] / np.abs(coded) + 1e-15)).max()
            if apart_db > _SAME_DB:
                found.append(
                    "its amplitudes are not used: it is judged by its gain codes, which differ "
                    f"from them by up to {apart_db:.2f} dB"
                )
        elif self.amplitudes is not None:
            feed = self.spec.antenna.feed
            devices = filter(None, (feed.shifter, feed.attenuator))
            full = max(np.prod([device.largest for device in devices]), 1.0)
            if (over_db := 20 * np.log10(self.amplitudes[self.on].max() / full + 1e-15)) > _SAME_DB:
                found.append(
                    f"its highest amplitude is {over_db:.2f} dB above full drive, which is 1 or "
                    "0 dB. Relative levels hold, but EIRP is too high by that much"
                )
        if self.phases_rad is not None and self.phases is not None:
            left = np.exp(1j * self.phases_rad[self.on]) / coded
            if (apart_deg := np.abs(np.angle(left, deg=True)).max()) > _SAME_DEG:
                found.append(
                    "its phases are not used: it is judged by its phase codes, which differ from "
                    f"them by up to {apart_deg:.1f}°"
                )
        return found


def checked_amplitudes(place: object, amplitudes: Floats) -> Floats:
    if not (amplitudes.min() >= 0 and 0 < amplitudes.max() < _MOST_AMPLITUDE):
        raise InputError(
            f"{place}: an amplitude is a factor of 0 or more, and they cannot all be 0"
        )
    return amplitudes


def _checked_codes(spec: Spec, place: object, kind: str, bits: Any, codes: Any) -> Ints:
    if bits is None:
        raise InputError(f"{place}: has {kind} codes; say how many bits in control.{kind}_bits")
    is_valid = type(bits) is int and 1 <= bits <= 8 and isinstance(codes, list)
    is_valid = is_valid and len(codes) == spec.antenna.size
    if not (is_valid and all(type(code) is int and 0 <= code < 1 << bits for code in codes)):
        raise InputError(f"{place}: its {kind}s should be a code of {kind}_bits for each element")
    return np.array(codes)


def with_gains(given: GivenSet, place: object, bits: Any, codes: Any) -> GivenSet:
    """Return a copy with gain codes of so many bits, if there are any. `place` is for messages."""
    if not codes:
        return given
    gains = _checked_codes(given.spec, place, "gain", bits, codes)
    if bits != given.spec.antenna.feed.gain_bits:
        raise InputError(
            f"{place}: has gain codes of {bits} bits; give that control.gain_bits, and their step"
        )
    return given._replace(gains=gains)


def with_phases(given: GivenSet, place: object, bits: Any, codes: Any) -> GivenSet:
    """Return a copy with phase codes of so many bits, if there are any. `place` is for messages."""
    if not codes:
        return given
    phases = _checked_codes(given.spec, place, "phase", bits, codes)
    antenna = given.spec.antenna
    if bits != antenna.phase_bits:
        log.warning(
            "%s: is judged with its own %d phase bits, which are not the spec's", place, bits
        )
        control = replace(antenna.feed.control, phase_bits=bits, phase_trim_deg=0.0)
        feed = Feed(antenna.size, control, antenna.feed.hardware)
        given = given._replace(
            spec=replace(given.spec, antenna=Antenna(antenna.geometry, feed, antenna.rating))
        )
    return given._replace(phases=phases)
