"""How long a search on a trigger's path may run."""

import math
import time
from dataclasses import dataclass, field


@dataclass(slots=True)
class Allowance:
    """A search plans for `deadline`, on `time.perf_counter`, or for `evaluations`."""

    deadline: float = math.inf
    evaluations: float = math.inf
    cut_after: float = math.inf
    """Evaluations after which it hands in what it has, whatever it planned."""
    cancelled: bool = False
    """Another thread may set this."""
    began: float = field(default_factory=time.perf_counter)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    def spent(self, evaluations: int, reserve_s: float = 0.0) -> float:
        """The share that is used, if `reserve_s` are kept back; 1 or more means stop."""
        if self.cancelled or evaluations >= min(self.cut_after, self.evaluations):
            return math.inf
        seconds = time.perf_counter() + reserve_s - self.began
        return max(seconds / max(self.deadline - self.began, 1e-9), evaluations / self.evaluations)
