"""A trigger on its way to its ending."""

from dataclasses import dataclass, field

from dtp.estimation.beacon.calibration import Calibration
from dtp.programmer.messages import Trigger
from dtp.programmer.procedures.steps import Procedure
from dtp.programmer.words.dtlu import Selection
from dtp.programmer.words.dwell import Dwell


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
    dwell: Dwell | None = None
    start: Selection | None = None
    """The set that its present stage began from."""
    procedure: Procedure | None = None
    probes_sent: int = 0
    readings: int = 0
    awaited: dict[int, float] = field(default_factory=dict)
    """When each word that holds the present probe was sent, by its `seq`."""
    slowest_reading_s: float = 0.0
    is_hurried: bool = False
    has_a_word: bool = False
    calibration: Calibration | None = None

    @property
    def deadline(self) -> float:
        """The time at which work must end.

        The margin covers making the word, and a thread's late wake-up.
        """
        return self.arrived + (self.deadline_ms - min(0.1 * self.deadline_ms + 0.5, 8.0)) / 1e3

    @property
    def probes_left(self) -> int:
        """The number of probes that adapting may still send."""
        if self.trigger.adapt is None or self.is_hurried or not self.from_rig:
            return 0
        return max(self.trigger.adapt.readings - self.probes_sent, 0)

    @property
    def is_calibrating(self) -> bool:
        return self.trigger.calibrate is not None and self.calibration is None

    def patience_s(self) -> float:
        """Return the wait after which a reading is lost.

        Until one has come, the rig's pace is unknown.
        """
        assert self.procedure
        has_read = self.readings > 0
        patience_s = (0.05 if has_read else 0.3) * self.deadline_ms / 1e3
        return max(
            min(patience_s, self.procedure.most_patience_s[has_read]), 5 * self.slowest_reading_s
        )
