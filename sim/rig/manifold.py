"""The RF manifold: switches and phase shifters that obey control words, imperfectly."""

from collections import deque
from collections.abc import Collection
from typing import Annotated

import numpy as np
from pydantic import Field

from dtp.antenna.antenna import SUM, Antenna, code_weights
from dtp.antenna.directions import Scan
from dtp.antenna.hardware import AmplitudeError, Calibration, PhaseError, drawn_errors
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Complexes, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import Flag, Level, Model, Number, Whole, check_seed
from dtp.programmer.messages import Applied, ControlWord, Faults

_RETIRED_BOOTS = 64
_FREQUENCIES_KEPT = 64


class Imperfections(Model, defer_build=False):
    """Errors are drawn once for each element, from the seed, on top of the spec's calibration.

    Leakage and errors that are not given here are those of the spec's `[hardware]`.
    """

    switching_ms: Annotated[Number, Field(ge=0, le=60_000)] = 0.01
    leakage_db: Level | None = None
    """What passes an off switch, relative to an on one."""
    amplitude_error_db: AmplitudeError = 0.0
    """RMS."""
    phase_error_deg: PhaseError = 0.0
    """RMS."""
    stuck_off: tuple[Whole, ...] = ()
    stuck_on: tuple[Whole, ...] = ()
    stuck_at_random: Whole = 0
    """So many more are stuck off."""
    calibrate: Flag = False
    """Whether it measures its own elements, and tells the programmer."""
    calibration_error_db: AmplitudeError = 0.0
    calibration_error_deg: PhaseError = 0.0
    """Of that measurement; RMS."""


class Manifold:
    """An `antenna`'s switches and phase shifters, with `imperfections` drawn from `seed`.

    `accept` checks a word; `pattern` and `measure` say what applying it does. `frequency_hz` is the
    antenna's own. It is needed only for words that name another.
    """

    def __init__(
        self,
        antenna: Antenna,
        imperfections: Imperfections | None = None,
        seed: int = 0,
        *,
        frequency_hz: float | None = None,
    ) -> None:
        self.frequency_hz = frequency_hz
        self._tuned: dict[float, Antenna] = {}
        stated = imperfections or Imperfections()
        hardware = antenna.hardware
        defaults = hardware.tolerances.model_dump(exclude={"confidence"})
        defaults["calibration_error_db"] = hardware.tolerances.amplitude_error_db
        defaults["calibration_error_deg"] = hardware.tolerances.phase_error_deg
        self.antenna = antenna
        self.imperfections = Imperfections(**defaults | stated.model_dump(exclude_unset=True))
        given = self.imperfections
        size = antenna.size
        check_seed(seed)
        antenna.check_elements("stuck_off", given.stuck_off)
        antenna.check_elements("stuck_on", given.stuck_on)
        rng = np.random.default_rng(seed)
        self._responses = drawn_errors(rng, size, given.amplitude_error_db, given.phase_error_deg)
        if hardware.calibration is not None:
            self._responses = self._responses * hardware.calibration
        self._leakage = 0.0 if given.leakage_db is None else 10 ** (given.leakage_db / 20)
        healthy = np.setdiff1d(np.arange(size), [*given.stuck_off, *given.stuck_on])
        if given.stuck_at_random > len(healthy):
            raise InputError(f"stuck_at_random: only {len(healthy)} elements are left to fail")
        self._stuck_off = [
            *given.stuck_off,
            *rng.choice(healthy, given.stuck_at_random, False).tolist(),
        ]
        self.stuck = tuple(sorted({*self._stuck_off, *given.stuck_on}))
        stuck_on = tuple(sorted(set(given.stuck_on) - set(self._stuck_off)))
        self.faults = Faults(failed=tuple(sorted(set(self._stuck_off))), stuck_on=stuck_on)
        """What it reports of itself."""
        misjudged = drawn_errors(rng, size, given.calibration_error_db, given.calibration_error_deg)
        self.calibration = Calibration.of(self._responses * misjudged) if given.calibrate else None
        self.word: ControlWord | None = None
        """The latest that was accepted."""
        self.rejected = 0
        self._retired: deque[str] = deque(maxlen=_RETIRED_BOOTS)

    def accept(self, word: ControlWord) -> None:
        """Raises `InputError`, and keeps its state, if the word is corrupt or old."""
        last = self.word
        try:
            self.check(word)
            if word.boot in self._retired or (
                last and last.boot == word.boot and word.seq <= last.seq
            ):
                raise InputError("old sequence number")
        except InputError:
            self.rejected += 1
            raise
        if last and last.boot != word.boot:
            self._retired.append(last.boot)
        self.word = word

    def check(self, word: ControlWord) -> None:
        """Raises `InputError` if the word is corrupt, or is for other hardware."""
        self.switched(word)
        self.scale(word.frequency_hz)

    def switched(self, word: ControlWord) -> Bools:
        """The elements whose switches the word closes. Shared switches obey `switch_mask`."""
        on = word.decoded(self.antenna.size)[0]
        switches = self.antenna.hardware.switches
        if switches is None or word.switch_mask is None:
            return on
        packed = bytes.fromhex(word.switch_mask)
        count = int(switches.max()) + 1
        if len(packed) != (count + 7) // 8:
            raise InputError(f"wrong length: the array has {count} switches")
        return unpack_mask(packed, count)[switches]

    def scale(self, frequency_hz: float | None) -> float:
        """A word's frequency over the antenna's own; 1 for a word that names none."""
        if frequency_hz is None:
            return 1.0
        if not (self.frequency_hz and 0.1 <= frequency_hz / self.frequency_hz <= 10):
            raise InputError("frequency_hz: the array's own is not known, or is far from it")
        return frequency_hz / self.frequency_hz

    def antenna_at(self, frequency_hz: float | None) -> Antenna:
        """The antenna as it is at a word's frequency."""
        if frequency_hz is None:
            return self.antenna
        if frequency_hz not in self._tuned:
            if len(self._tuned) >= _FREQUENCIES_KEPT:
                self._tuned.clear()
            self._tuned[frequency_hz] = self.antenna.tuned(self.scale(frequency_hz))
        return self._tuned[frequency_hz]

    def conducting(self, on: Bools, failed: Collection[int] = ()) -> Bools:
        """The switches that are really closed. `failed` are stuck off besides its own."""
        closed = on.copy()
        closed[list(self.imperfections.stuck_on)] = True
        closed[[*self._stuck_off, *failed]] = False
        return closed

    def weights(
        self,
        on: Bools,
        steering: Complexes,
        failed: Collection[int] = (),
        frequency_hz: float | None = None,
    ) -> Complexes:
        """Each element's true weight, for the switches `on` and the `steering` phasors."""
        weights = (
            np.where(self.conducting(on, failed), 1, self._leakage) * self._responses * steering
        )
        if frequency_hz is None:
            return weights
        return weights * self.antenna.view_factors(SUM, self.scale(frequency_hz))

    def pattern(
        self, word: ControlWord, failed: Collection[int] = (), gridded: bool = True
    ) -> Pattern:
        """From the word's bits alone. With no phases in it, the rig steers to its scan.

        A pattern that is not `gridded` is quicker to make, but cannot find its sidelobes.
        """
        antenna = self.antenna_at(word.frequency_hz)
        codes = word.decoded(self.antenna.size)[1]
        if codes is not None and word.phase_bits:
            steering = code_weights(word.phase_bits)[codes]
        else:
            steering = antenna.steering(word.scan)
        weights = self.weights(self.switched(word), steering, failed, word.frequency_hz)
        return Pattern(antenna, weights, word.scan, gridded)

    def measure(self, word: ControlWord) -> Applied:
        """The report of a word that has been applied, with the levels that it really gives."""
        pattern = self.pattern(word)
        return Applied(
            boot=word.boot,
            seq=word.seq,
            id=word.id,
            mask=word.mask,
            scan=word.scan,
            active=int(self.conducting(self.switched(word)).sum()),
            psll_db=round(pattern.psll_db(), 3),
            notch_db=tuple(round(pattern.sector_db(notch), 3) for notch in word.notches),
            hpbw_deg=round(pattern.hpbw_deg()[0], 4),
            beam=Scan.from_uv(*pattern.beam_uv()),
            stuck=self.stuck,
            rejected=self.rejected,
        )
