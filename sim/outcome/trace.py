"""What came of playing a timeline, on either clock."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dtp.antenna.hardware import CalibrationMessage
from dtp.programmer.messages import Calibrated, ControlWord, Faults
from sim.scenario.timeline import Change


class Ending(NamedTuple):
    """The way in which one trigger ended."""

    outcome: str
    """The word's source, or the event's code."""
    word: ControlWord | None = None
    latency_ms: float | None = None
    """The time from the rig sending it to the rig having the word."""
    is_late: bool = False
    """Whether a scheduled word came after its time."""


class Switching(NamedTuple):
    time_s: float
    word: ControlWord


@dataclass
class Trace:
    clock: str
    endings: dict[int, Ending] = field(default_factory=dict)
    """Each cue's ending, by the number of the cue."""
    switchings: list[Switching] = field(default_factory=list)
    """The times at which the manifold applied each word. The first is in force from the start."""
    readings: int = 0
    """Taken during the run."""
    calibration: CalibrationMessage | None = None
    calibrated: Calibrated | None = None
    """What the beacon showed before the run."""

    def known_faults(self, report: Change) -> Faults:
        """Return the faults that are reported, and those that calibrating found."""
        found = self.calibrated or Faults(failed=())
        failed = {*report.failed, *found.failed}
        stuck_on = {*report.stuck_on, *found.stuck_on} - failed
        return Faults(failed=tuple(sorted(failed)), stuck_on=tuple(sorted(stuck_on)))
