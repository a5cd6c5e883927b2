"""Whether a word may be applied: it is whole, it is for this array, and it is not old."""

from collections import deque

import numpy as np

from dtp.antenna.feed import Feed
from dtp.base.arrays import Bools, unpack_mask
from dtp.base.errors import InputError
from dtp.programmer.messages import ControlWord

_RETIRED_BOOTS = 64


class Gate:
    """The check of each word before it reaches hardware.

    `frequency_hz` is the array's own, and is needed only for words that name another.

    With the antenna's `fingerprint`, a word must be for this very layout and feed.
    """

    def __init__(
        self, feed: Feed, frequency_hz: float | None, fingerprint: str | None = None
    ) -> None:
        self._feed = feed
        self._fingerprint = fingerprint
        self.frequency_hz = frequency_hz
        self.word: ControlWord | None = None
        """The latest that was accepted."""
        self.rejected = 0
        self._retired: deque[str] = deque(maxlen=_RETIRED_BOOTS)

    def accept(self, word: ControlWord) -> None:
        """Accept the next word.

        Raises `InputError`, and keeps its state, if the word is corrupt or old.
        """
        last = self.word
        try:
            self.check(word)
            is_behind = last and last.boot == word.boot and word.seq <= last.seq
            if is_behind or word.boot in self._retired:
                raise InputError("old sequence number")
        except InputError:
            self.rejected += 1
            raise
        if last and last.boot != word.boot:
            self._retired.append(last.boot)
        self.word = word

    def check(self, word: ControlWord) -> None:
        """Raise `InputError` if the word is corrupt, or is for other hardware."""
        self.switched(word)
        self.scale(word.frequency_hz)
        feed = self._feed
        hardware = feed.hardware
        if self._fingerprint:
            lacks_codes = (feed.phase_bits and not word.phases) or (
                feed.gain_bits and not word.gains
            )
            if lacks_codes or word.array not in (None, self._fingerprint):
                raise InputError(
                    "it is for another array or feed; give the programmer and the bridge one table"
                )
        if word.gain_bits not in (None, feed.gain_bits):
            raise InputError(f"gain_bits: is {word.gain_bits}, and the array's is {feed.gain_bits}")
        if hardware.phase_states and word.phase_bits not in (None, feed.phase_bits):
            raise InputError(
                f"phase_bits: is {word.phase_bits}, and the array's is {feed.phase_bits}"
            )
        for name, states in (("phase", hardware.phase_states), ("gain", hardware.gain_states)):
            codes = getattr(word, f"{name}_codes") if states else None
            if states and codes is not None and not np.isin(codes, states.codes).all():
                raise InputError(f"{name}s: has a code for which the array has no state")

    def switched(self, word: ControlWord) -> Bools:
        """Return the elements whose switches the word closes.

        Shared switches obey `switch_mask`.
        """
        on = word.decoded(self._feed.size)[0]
        switches = self._feed.hardware.switches
        if switches is None or word.switch_mask is None:
            return on
        packed = bytes.fromhex(word.switch_mask)
        count = int(switches.max()) + 1
        if len(packed) != (count + 7) // 8:
            raise InputError(f"wrong length: the array has {count} switches")
        return unpack_mask(packed, count)[switches]

    def scale(self, frequency_hz: float | None) -> float:
        """Return a word's frequency over the array's own; 1 for a word that names none."""
        if frequency_hz is None:
            return 1.0
        if not (self.frequency_hz and 0.1 <= frequency_hz / self.frequency_hz <= 10):
            raise InputError("frequency_hz: the array's own is not known, or is far from it")
        return frequency_hz / self.frequency_hz
