"""How an array as built differs from the ideal: what is known of it, and what is not."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from dtp.antenna.coupling import Coupling
from dtp.antenna.states import States
from dtp.antenna.supply import Supply
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.base.validation import Level, Model, Number

AmplitudeError = Annotated[Number, Field(ge=0, le=20)]
PhaseError = Annotated[Number, Field(ge=0, le=180)]
MOST_GAIN_DB = 200


class Tolerances(Model):
    leakage_db: Level | None = None
    """What passes an off switch, in phase."""
    amplitude_error_db: Annotated[AmplitudeError, Field(le=3)] = 0.0
    phase_error_deg: Annotated[PhaseError, Field(le=45)] = 0.0
    """Both errors are RMS, normal and independent: what calibration leaves unknown."""
    confidence: Annotated[Number, Field(ge=0.01, le=0.999999)] = 0.95

    @property
    def leakage(self) -> float:
        return 0.0 if self.leakage_db is None else 10 ** (self.leakage_db / 20)

    @property
    def variance(self) -> float:
        """The variance of an element's factor, over the square of its mean."""
        nepers = self.amplitude_error_db * math.log(10) / 20
        return math.expm1(nepers**2 + math.radians(self.phase_error_deg) ** 2)

    @property
    def imbalance(self) -> float:
        """The imbalance of the errors: 0 if those of amplitude and phase add alike, 1 if there is
        only one kind."""
        radial = (self.amplitude_error_db * math.log(10) / 20) ** 2
        across = math.radians(self.phase_error_deg) ** 2
        return abs(radial - across) / (radial + across + 1e-30)


class Responses(Model):
    """Measured gains and phases, in pairs."""

    gain_db: tuple[Annotated[Number, Field(ge=-MOST_GAIN_DB, le=MOST_GAIN_DB)], ...]
    phase_deg: tuple[Annotated[Number, Field(ge=-1e6, le=1e6)], ...]

    @model_validator(mode="after")
    def _pairs_up(self) -> Self:
        if len(self.gain_db) != len(self.phase_deg):
            raise ValueError(
                f"gain_db has {len(self.gain_db)} values, and phase_deg {len(self.phase_deg)}"
            )
        return self

    @property
    def responses(self) -> Complexes:
        return responses(self.gain_db, self.phase_deg)

    @classmethod
    def of(cls, measured: Complexes) -> Self:
        gain_db = np.maximum(20 * np.log10(np.abs(measured) + 1e-300), -MOST_GAIN_DB)
        return cls(
            gain_db=tuple(gain_db.round(5)), phase_deg=tuple(np.angle(measured, deg=True).round(4))
        )


class CalibrationMessage(Responses):
    """Each element's measured response. It replaces the one before."""

    phase_states: Responses | None = Field(default=None, exclude_if=lambda states: states is None)
    """What each phase code gives, for all elements alike. Left out, the spec's are in force."""

    def to_json(self) -> str:
        return self.model_dump_json()


@dataclass(frozen=True, eq=False)
class Hardware:
    tolerances: Tolerances = field(default_factory=Tolerances)
    calibration: Complexes | None = None
    """Each element's measured response."""
    switches: Ints | None = None
    """Each element's switch."""
    delays: Floats | None = None
    """Each element's delay, in periods of the centre frequency. `calibration` is at that one."""
    failed: tuple[int, ...] = ()
    stuck_on: tuple[int, ...] = ()
    """The elements that the spec, or its calibration file, marks as broken."""
    phase_states: States | None = None
    gain_states: States | None = None
    coupling: Coupling | None = None
    supply: Supply | None = None

    @property
    def ideal(self) -> bool:
        known = self.calibration is not None or self.switches is not None
        known |= bool(self.failed or self.stuck_on)
        return not (known or self.tolerances.leakage or self.tolerances.variance or self.tables)

    @property
    def tables(self) -> dict[str, States | Coupling]:
        """The hardware's measured states and coupling, by name.

        Each may hold several frequencies.
        """
        names = "phase_states", "gain_states", "coupling"
        return {name: table for name in names if (table := getattr(self, name))}

    def with_broken(self, failed: Collection[int], stuck_on: Collection[int]) -> "Hardware":
        """Return a copy with more broken elements. What is given now overrules an earlier mark."""
        if both := set(failed) & set(stuck_on):
            raise InputError(f"stuck_on: element {min(both)} is listed as failed too")
        return replace(
            self,
            failed=tuple(sorted({*self.failed, *failed} - set(stuck_on))),
            stuck_on=tuple(sorted({*self.stuck_on, *stuck_on} - set(failed))),
        )

    def check(self, elements: int) -> None:
        lists = {"calibration": self.calibration, "switches": self.switches, "delays": self.delays}
        for name, values in lists.items():
            if values is not None and values.shape != (elements,):
                raise InputError(f"{name}: has {values.size} values for {elements} elements")
        if self.coupling:
            self.coupling.check(elements)
        if self.calibration is not None:
            strongest_db = 20 * math.log10(float(np.abs(self.calibration).max()) + 1e-300)
            if not abs(strongest_db) <= MOST_GAIN_DB / 2:
                raise InputError(
                    f"calibration: its highest gain should be within ±{MOST_GAIN_DB // 2} dB"
                )
        if (
            self.switches is not None
            and not 0 <= self.switches.min() <= self.switches.max() < 1 << 20
        ):
            raise InputError("switches: should be numbered from 0, and below 1,048,576")


def responses(gain_db: ArrayLike, phase_deg: ArrayLike) -> Complexes:
    return 10 ** (np.asarray(gain_db, float) / 20) * np.exp(1j * np.radians(phase_deg))
