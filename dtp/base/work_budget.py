"""How long a job may run, and how it is told to stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field


class Abandoned(Exception):
    """The job was cancelled, and nobody waits for its result."""


@dataclass(slots=True)
class WorkBudget:
    """The limit of a search: a `deadline` on `time.perf_counter`, or a number of `evaluations`."""

    deadline: float = math.inf
    evaluations: float = math.inf
    cut_after: float = math.inf
    """Evaluations after which it hands in what it has, whatever it planned."""
    cancelled: bool = False
    """Another thread may set this."""
    began: float = field(default_factory=time.perf_counter)
    parent: "WorkBudget | None" = None
    give_way: Callable[[], object] | None = None
    """Called at each checkpoint. It blocks while more urgent work needs the interpreter."""
    checkpoints: int = 0
    """How many have been passed: a measure of an estimator's work that needs no clock."""

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    @property
    def is_cancelled(self) -> bool:
        return self.cancelled or (self.parent is not None and self.parent.is_cancelled)

    def spent(self, evaluations: int, reserve_s: float = 0.0) -> float:
        """Return the fraction that is used, if `reserve_s` are kept back; 1 or more means stop."""
        if self.is_cancelled or evaluations >= min(self.cut_after, self.evaluations):
            return math.inf
        seconds = time.perf_counter() + reserve_s - self.began
        return max(seconds / max(self.deadline - self.began, 1e-9), evaluations / self.evaluations)

    def checkpoint(self) -> None:
        """Raise `Abandoned` if the job is cancelled.

        This is for work that has no partial result.
        """
        self.checkpoints += 1
        if self.give_way:
            self.give_way()
        if self.is_cancelled:
            raise Abandoned

    def part(self, evaluations: float) -> "WorkBudget":
        """Return a budget for one search within this job. Cancelling the job cancels it too."""
        return WorkBudget(self.deadline, evaluations, parent=self)
