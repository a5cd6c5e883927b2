"""A trigger on its way to its ending."""

from dataclasses import dataclass, field

from dtp.programmer.dtlu import Selection
from dtp.programmer.messages import Trigger
from dtp.search.online.adaptation import Adaptation


@dataclass
class Request:
    trigger: Trigger
    arrived: float
    deadline_ms: float
    key: int | None = None
    """Stands for the payload, id and all. None if it has no id."""
    tag: object = None
    from_rig: bool = True
    """False for solving the standing demand again after the hardware has changed."""
    start: Selection | None = None
    """The set that its search, or its adapting, began from."""
    adaptation: Adaptation | None = None
    probes: int = 0
    readings: int = 0
    awaited: dict[int, float] = field(default_factory=dict)
    """When each word that holds the present probe was sent, by its `seq`."""
    slowest_reading_s: float = 0.0

    @property
    def deadline(self) -> float:
        """When work must end. The margin covers making the word, and a thread's late wake-up."""
        return self.arrived + (self.deadline_ms - min(0.1 * self.deadline_ms + 0.5, 8.0)) / 1e3

    @property
    def probes_left(self) -> int:
        return self.trigger.adapt.readings - self.probes if self.trigger.adapt else 0

    @property
    def patience_s(self) -> float:
        """After this, a reading is taken as lost. Until one has come, the rig's pace is unknown."""
        share = 0.05 if self.readings else 0.3
        return max(share * self.deadline_ms / 1e3, 5 * self.slowest_reading_s)
