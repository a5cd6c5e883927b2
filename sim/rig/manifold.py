"""The RF manifold: switches and phase shifters that obey control words, imperfectly."""

from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.antenna.geometry import SUM, Geometry
from dtp.antenna.hardware import AmplitudeError, CalibrationMessage, PhaseError
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Complexes
from dtp.base.errors import InputError
from dtp.base.lazy import Public
from dtp.base.validation import Flag, Level, Number, Whole, check_seed
from dtp.bridge.checks import Gate
from dtp.formats.specs.element_section import AnyElement, build_element
from dtp.formats.specs.feed_sections import MeasuredFeed, with_measured
from dtp.model.spec import Origin
from dtp.programmer.messages import Applied, ControlWord, Faults
from sim.rig.building import aperture_of, circuit_of, drawn_errors
from sim.world.circuit import CircuitSetting, Excited
from sim.world.radiation import phasors, unit_vectors

_FREQUENCIES_KEPT = 64


class Imperfections(MeasuredFeed, defer_build=False):
    """The hardware's errors.

    They are drawn once for each element, from the seed, on top of the spec's calibration.

    What is not given here is as the spec has it. The programmer is told of none of it.

    The fields are the keys of a scenario's `[manifold]`, such as `leakage_db`, the RMS
    `amplitude_error_db` and `phase_error_deg`, the lists `stuck_off` and `stuck_on`, and
    `switching_ms`.

    >>> imperfections = sim.Imperfections(phase_error_deg=3, stuck_off=(17, 62))
    """

    switching_ms: Annotated[Number, Field(ge=0, le=60_000)] = 0.01
    leakage_db: Level | None = None
    """What passes an off switch, relative to an on one."""
    amplitude_error_db: AmplitudeError = 0.0
    """The RMS error of each element's gain."""
    phase_error_deg: PhaseError = 0.0
    """The RMS error of each element's phase."""
    stuck_off: tuple[Whole, ...] = ()
    stuck_on: tuple[Whole, ...] = ()
    stuck_at_random: Whole = 0
    """The number of further elements, drawn at random, that are stuck off."""
    calibrate: Flag = False
    """Whether it measures its own elements, and tells the programmer."""
    calibration_error_db: AmplitudeError = 0.0
    calibration_error_deg: PhaseError = 0.0
    """The RMS errors of that measurement."""
    element: AnyElement = None
    state_error_db: AmplitudeError = 0.0
    state_error_deg: PhaseError = 0.0
    """The RMS errors that are drawn for each phase code, and are the same for all elements."""


def _as_built(antenna: Antenna, given: Imperfections, origin: Origin) -> Antenna:
    """Return the antenna with the world's own files in place of the spec's."""
    geometry = antenna.geometry
    coupling = antenna.feed.hardware.coupling
    is_isolated = bool(coupling and coupling.isolated)
    try:
        if "element" in given.model_fields_set:
            place = geometry.positions, origin.frequency_hz, geometry.band, origin.labels
            element = build_element(given.element, Path(), *place).element
            geometry = Geometry(
                geometry.positions, element, geometry.band, geometry.monopulse, geometry
            )
            is_isolated = bool(given.element and given.element.isolated)
        if (given.state_error_db or given.state_error_deg) and not antenna.phase_bits:
            raise InputError("state_error_db and state_error_deg need control.phase_bits")
        return Antenna(
            geometry, with_measured(antenna.feed, given, is_isolated, geometry, origin, Path())[0]
        )
    except InputError as error:
        raise InputError(f"manifold: {error}") from None


class Manifold(metaclass=Public):
    """An `antenna`'s switches and phase shifters, with `imperfections` drawn from `seed`.

    `accept` checks a word; `pattern` and `measure` say what applying it does. `frequency_hz` is the
    antenna's own. It is needed for words that name another, and for files. A spec's `origin` gives
    that too, with the names by which files may call the elements.

    >>> table = dtp.load_table("line100.dtp")
    >>> manifold = sim.Manifold(table.spec.antenna, sim.Imperfections(phase_error_deg=3))
    >>> manifold.measure(dtp.Programmer(table).answer({"scan": {"az_deg": 20}})).psll_db < -17
    True
    """

    __internal__ = "antenna_at excited measures_of scale steered"

    def __init__(
        self,
        antenna: Antenna,
        imperfections: Imperfections | None = None,
        seed: int = 0,
        *,
        frequency_hz: float | None = None,
        origin: Origin | None = None,
    ) -> None:
        self.origin = origin or Origin(frequency_hz=frequency_hz)
        self.frequency_hz = self.origin.frequency_hz
        stated = imperfections or Imperfections()
        hardware = antenna.feed.hardware
        defaults = hardware.tolerances.model_dump(exclude={"confidence"})
        defaults["calibration_error_db"] = hardware.tolerances.amplitude_error_db
        defaults["calibration_error_deg"] = hardware.tolerances.phase_error_deg
        self.antenna = antenna
        self.imperfections = stated.model_copy(
            update={
                name: value
                for name, value in defaults.items()
                if name not in stated.model_fields_set
            }
        )
        given = self.imperfections
        size = antenna.size
        check_seed(seed)
        antenna.geometry.check_elements("stuck_off", given.stuck_off)
        antenna.geometry.check_elements("stuck_on", given.stuck_on)
        rng = np.random.default_rng(seed)
        responses = drawn_errors(rng, size, given.amplitude_error_db, given.phase_error_deg)
        if hardware.calibration is not None:
            responses = responses * hardware.calibration
        leakage = 0.0 if given.leakage_db is None else 10 ** (given.leakage_db / 20)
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
        self.calibration = CalibrationMessage.of(responses * misjudged) if given.calibrate else None
        built = _as_built(antenna, given, self.origin)
        states = 1 << (antenna.phase_bits or 0)
        state_errors = drawn_errors(rng, states, given.state_error_db, given.state_error_deg)
        self.aperture = aperture_of(built.geometry)
        self.circuit = circuit_of(built.feed, responses, leakage, state_errors)
        self._built = built
        self._tuned = lru_cache(_FREQUENCIES_KEPT)(built.tuned)
        self._gate = Gate(antenna.feed, self.frequency_hz)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the cache of a bound method, which cannot be sent to another process."""
        return vars(self) | {"_tuned": self._built.tuned}

    @property
    def word(self) -> ControlWord | None:
        """The latest word that was accepted."""
        return self._gate.word

    @property
    def rejected(self) -> int:
        return self._gate.rejected

    def accept(self, word: ControlWord) -> None:
        """Accept the next word.

        Raises `InputError`, and keeps its state, if the word is corrupt or old.
        """
        self._gate.accept(word)

    def check(self, word: ControlWord) -> None:
        """Raise `InputError` if the word is corrupt, or is for other hardware."""
        self._gate.check(word)

    def switched(self, word: ControlWord) -> Bools:
        """Return the elements whose switches the word closes.

        Shared switches obey `switch_mask`.
        """
        return self._gate.switched(word)

    def scale(self, frequency_hz: float | None) -> float:
        """Return a word's frequency over the antenna's own; 1 for a word that names none."""
        return self._gate.scale(frequency_hz)

    def antenna_at(self, frequency_hz: float | None) -> Antenna:
        """Return the antenna as it is built, at a word's frequency."""
        return self._built if frequency_hz is None else self._tuned(self.scale(frequency_hz))

    def conducting(
        self, on: Bools, failed: Collection[int] = (), stuck_on: Collection[int] = ()
    ) -> Bools:
        """Return the switches that are really closed.

        `failed` and `stuck_on` are besides its own.
        """
        closed = on.copy()
        closed[[*self.imperfections.stuck_on, *stuck_on]] = True
        closed[[*self._stuck_off, *failed]] = False
        return closed

    def weights(
        self,
        on: Bools,
        steering: Complexes,
        failed: Collection[int] = (),
        frequency_hz: float | None = None,
    ) -> Complexes:
        """Return each element's true weight, for the switches `on` and the `steering` phasors."""
        carrier = self.scale(frequency_hz)
        setting = CircuitSetting(self.conducting(on, failed), factors=steering, carrier=carrier)
        return Excited(self.circuit, setting).weights(carrier)

    def steered(self, scan: Scan, carrier: float) -> Complexes:
        """Return the steering phasors that a rig with no phase codes sets."""
        return phasors(
            -carrier * self.aperture.positions @ unit_vectors(scan.az_deg, scan.el_deg)[0]
        )

    def excited(
        self,
        word: ControlWord,
        failed: Collection[int] = (),
        channel: int = SUM,
        stuck_on: Collection[int] = (),
    ) -> Excited:
        """Return the excitation, from the word's bits alone.

        With no phases in it, the rig steers to its scan.
        """
        closed = self.conducting(self.switched(word), failed, stuck_on)
        setting = CircuitSetting(
            closed, word.phase_codes, word.gain_codes, carrier=self.scale(word.frequency_hz)
        )
        if setting.phase_codes is None or not word.phase_bits:
            setting = setting._replace(factors=self.steered(word.scan, setting.carrier))
        elif word.phase_bits != self.antenna.phase_bits:
            setting = setting._replace(
                phase_codes=None, factors=phasors(setting.phase_codes / 2**word.phase_bits)
            )
        return Excited(
            self.circuit, setting, self.antenna.geometry.channel_signs(channel) if channel else 1.0
        )

    def measures_of(
        self, excited: Excited, scan: Scan, frequency_hz: float | None, gridded: bool = True
    ) -> Pattern:
        """Return dtp's own `Pattern` of the world's weights."""
        return Pattern(
            self.antenna_at(frequency_hz), excited.weights(excited.setting.carrier), scan, gridded
        )

    def pattern(
        self,
        word: ControlWord,
        failed: Collection[int] = (),
        gridded: bool = True,
        stuck_on: Collection[int] = (),
    ) -> Pattern:
        """Return a word's pattern.

        One that is not `gridded` is quicker to make, but cannot find its sidelobes.
        """
        excited = self.excited(word, failed, stuck_on=stuck_on)
        return self.measures_of(excited, word.scan, word.frequency_hz, gridded)

    def measure(self, word: ControlWord) -> Applied:
        """Return the report of an applied word, with the levels that it really gives."""
        report = Applied(
            boot=word.boot,
            seq=word.seq,
            id=word.id,
            mask=word.mask,
            scan=word.scan,
            active=int(self.conducting(self.switched(word)).sum()),
            stuck=self.stuck,
            rejected=self.rejected,
        )
        if word.blanked:  # levels are relative to a beam, and it has none
            return report
        pattern = self.pattern(word)
        levels = {
            "psll_db": round(pattern.psll_db(), 3),
            "notch_db": tuple(round(pattern.sector_db(notch), 3) for notch in word.notches),
            "hpbw_deg": round(pattern.hpbw_deg()[0], 4),
            "beam": Scan.from_uv(*pattern.beam_uv()),
        }
        return report.model_copy(update=levels)
