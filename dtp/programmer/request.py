"""A trigger on its way to its ending."""

from dataclasses import dataclass, field

from dtp.estimation.calibration import Calibration
from dtp.programmer.dtlu import Selection
from dtp.programmer.messages import Trigger
from dtp.search.online.adaptation import Adaptation
from dtp.search.online.beacon import BeaconRun

# of a calibration, whose deadline is too long
_FIRST_PATIENCE_S = 5.0
_LEAST_PATIENCE_S = 0.25


@dataclass
class Probing:
    """The turns of probes and readings, for adapting or for calibrating."""

    work: Adaptation | BeaconRun
    probes: int = 0
    readings: int = 0
    lost_in_a_row: int = 0
    awaited: dict[int, float] = field(default_factory=dict)
    """When each word that holds the present probe was sent, by its `seq`."""
    slowest_reading_s: float = 0.0

    def patience_s(self, deadline_ms: float) -> float:
        """After this, a reading is taken as lost. Until one has come, the rig's pace is unknown."""
        share, most_s = (0.05, _LEAST_PATIENCE_S) if self.readings else (0.3, _FIRST_PATIENCE_S)
        patience_s = share * deadline_ms / 1e3
        if isinstance(self.work, BeaconRun):
            patience_s = min(patience_s, most_s)
        return max(patience_s, 5 * self.slowest_reading_s)


@dataclass
class Request:
    trigger: Trigger
    arrived: float
    deadline_ms: float
    key: int | None = None
    """Stands for the payload, id and all. None if it has no id."""
    tag: object = None
    from_rig: bool = True
    """False for solving the standing demand again."""

    start: Selection | None = None
    """The set that its search, its nulling or its adapting began from."""
    probing: Probing | None = None
    probes_spent: int = 0
    """Before the hardware changed, and adapting began afresh."""
    is_hurried: bool = False
    calibration: Calibration | None = None

    @property
    def deadline(self) -> float:
        """When work must end. The margin covers making the word, and a thread's late wake-up."""
        return self.arrived + (self.deadline_ms - min(0.1 * self.deadline_ms + 0.5, 8.0)) / 1e3

    @property
    def probes_left(self) -> int:
        """For adapting."""
        if self.trigger.adapt is None or self.is_hurried or not self.from_rig:
            return 0
        sent = self.probing.probes if self.probing else 0
        return max(self.trigger.adapt.readings - self.probes_spent - sent, 0)

    @property
    def is_calibrating(self) -> bool:
        return self.trigger.calibrate is not None and self.calibration is None
