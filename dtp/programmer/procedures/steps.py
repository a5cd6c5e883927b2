"""A procedure is turns of probes and readings. Each call says what the controller does next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from dtp.base.allowance import Allowance
from dtp.estimation.beacon.calibration import Calibration
from dtp.programmer.words.dtlu import Selection


class Work(NamedTuple):
    """A job. Its result goes to `Procedure.worked`."""

    run: Callable[[Allowance], Any]


class Probe(NamedTuple):
    """A word to send and to wait for the reading of: a measured set, or else bare fields."""

    word: Selection | dict[str, Any]


Step = Work | Probe | Selection | Calibration
"""A selection is the answer. A calibration is put in force before the answer is looked up."""


class Procedure(ABC):
    readings = 0
    """How many have come."""
    closing_s = 0.0
    """What `conclude` needs of the deadline."""
    most_patience_s = (math.inf, math.inf)
    """For the first reading, and for later ones."""

    @abstractmethod
    def begin(self) -> Step: ...

    @abstractmethod
    def worked(self, outcome: Any) -> Step: ...

    @abstractmethod
    def read(self, power_db: float) -> Step: ...

    @abstractmethod
    def lost(self) -> tuple[Step, bool]:
        """No reading came. Also whether one that comes late would still serve."""

    @abstractmethod
    def conclude(self) -> Step:
        """There is no time for more readings."""

    def outlasts_a_change(self) -> Probe | None:
        """The hardware has changed. If its readings stay good, the probe that is now right."""
        return None
