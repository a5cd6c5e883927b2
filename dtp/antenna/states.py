"""What each code of a phase shifter or an attenuator gives, and the codes in order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.errors import InputError


@dataclass(frozen=True, eq=False)
class States:
    """A device's measured states. The table need not have every code that the bits allow."""

    values: Complexes
    """The complex gains, by frequency, element and code. One row serves all elements."""
    codes: Ints
    """The measured codes, in rising order."""
    frequency_ratios: Floats
    """The measured frequencies over the centre frequency, rising."""

    def check(self, name: str, elements: int, bits: int) -> None:
        rows = self.values.shape[1] if self.values.ndim == 3 else 0
        shape = len(self.frequency_ratios), rows, len(self.codes)
        if rows not in (1, elements) or self.values.shape != shape or len(self.codes) < 2:
            raise InputError(f"{name}: should have two codes or more, for one element or for all")
        if not 0 <= self.codes[0] <= self.codes[-1] < 1 << bits:
            raise InputError(
                f"{name}: has the code {self.codes[-1]}, and {bits} bits end at {(1 << bits) - 1}"
            )
        if not (np.isfinite(self.values) & (np.abs(self.values) > 1e-10)).all():
            raise InputError(f"{name}: every state should pass more than -200 dB")

    def at(self, frequency_ratio: float) -> Complexes:
        """Return the complex gains at one frequency, by element and code.

        Between two frequencies, gain and phase each go linearly.
        """
        low, high, fraction = bracket(self.frequency_ratios, frequency_ratio)
        return self.values[low] * (self.values[high] / self.values[low]) ** fraction

    def tuned(self, frequency_ratio: float) -> "States":
        """Return a copy with `frequency_ratio` times the centre frequency as the new centre."""
        return States(self.values, self.codes, self.frequency_ratios / frequency_ratio)


def bracket(axis: Floats, value: float) -> tuple[int, int, float]:
    """Return the entries either side of a value, and its fraction of the way between them."""
    place = float(np.interp(value, axis, np.arange(len(axis))))
    return int(place), min(int(place) + 1, len(axis) - 1), place % 1


def even_phases(bits: int) -> States:
    codes = np.arange(1 << bits)
    return States(np.exp(2j * np.pi * codes / len(codes))[None, None], codes, np.ones(1))


def even_gains(bits: int, step_db: float) -> States:
    codes = np.arange(1 << bits)
    return States(10 ** (-step_db * codes / 20)[None, None] + 0j, codes, np.ones(1))


class SortedStates:
    """A device's states in order. A state's place in that order is its index.

    Phase shifters rise in phase, and wrap round. Attenuators fall in gain. Arguments hold a value
    for each of the elements `ids`, along their last axis.
    """

    def __init__(self, states: States, by_phase: bool) -> None:
        self._states = states
        self._by_phase = by_phase
        values = states.at(1.0)
        keys = np.angle(values) / (2 * np.pi) % 1 if by_phase else -np.log(np.abs(values))
        self._order = np.argsort(keys, axis=1, kind="stable")
        self._keys = np.take_along_axis(keys, self._order, 1)
        self._values = np.take_along_axis(values, self._order, 1).astype(np.complex64)
        self.state_count = values.shape[1]
        self.known_codes = states.codes
        self.largest = float(np.abs(values).max())
        self.is_shared = len(values) == 1
        self.is_dispersive = len(states.frequency_ratios) > 1

    def _pick(self, table: np.ndarray, state_indices: Ints, ids: Ints) -> np.ndarray:
        return table[0].take(state_indices) if self.is_shared else table[ids, state_indices]

    def values(self, state_indices: Ints, ids: Ints) -> Complexes:
        return self._pick(self._values, state_indices, ids)

    def values_at(self, frequency_ratio: float, state_indices: Ints, ids: Ints) -> Complexes:
        """Return the complex gains of these states at another frequency."""
        return self._pick(
            np.take_along_axis(self._states.at(frequency_ratio), self._order, 1), state_indices, ids
        )

    def codes(self, state_indices: Ints, ids: Ints) -> Ints:
        return self._states.codes[self._pick(self._order, state_indices, ids)]

    def indices_of(self, name: str, codes: Ints, ids: Ints) -> Ints:
        known = self._states.codes
        places = np.minimum(np.searchsorted(known, codes), len(known) - 1)
        if (unknown := known[places] != codes).any():
            raise InputError(f"{name}: the spec has no state for the code {codes[unknown][0]}")
        return self._pick(np.argsort(self._order, axis=1), places, ids)

    @cached_property
    def _edges(self) -> tuple[Floats, float]:
        """The boundaries between states, with all rows in one rising list; and a row's span."""
        keys = self._keys
        if self._by_phase:
            keys = np.hstack([keys[:, -1:] - 1, keys, keys[:, :1] + 1])
        span = 4.0 if self._by_phase else 100.0
        middles = (keys[:, 1:] + keys[:, :-1]) / 2
        return (middles + span * np.arange(len(keys))[:, None]).ravel(), span

    def nearest(self, wanted: Floats, ids: Ints) -> Ints:
        """Return the states nearest to phases in turns, or to attenuations in nepers."""
        edges, span = self._edges
        rows = 0 if self.is_shared else ids
        if self._by_phase:
            places = np.searchsorted(edges, wanted % 1 + span * rows) - rows * (
                self.state_count + 1
            )
            return (places - 1) % self.state_count
        return np.searchsorted(edges, wanted.clip(-40, 40) + span * rows) - rows * (
            self.state_count - 1
        )

    @cached_property
    def widest_gap(self) -> float:
        """The widest gap between neighbouring states, in turns or nepers."""
        ends = [self._keys[:, :1] + 1] * self._by_phase
        return float(np.diff(np.hstack([self._keys, *ends])).max())

    @cached_property
    def usual_gap(self) -> float:
        return float(np.median(np.diff(self._keys)))

    @cached_property
    def span(self) -> float:
        """The range from the first state to the last, at the element where that is least."""
        return float(np.ptp(self._keys, axis=1).min())
