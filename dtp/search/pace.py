"""How long a search's indivisible stages take on an array, so that none is begun too late.

A stage's time is kept in verifications, which holds when the machine's speed changes.
"""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal
from weakref import WeakKeyDictionary

from dtp.antenna.antenna import Antenna
from dtp.base.work_budget import WorkBudget
from dtp.model.verdict import Verdict

Stage = Literal["walk", "null"]

_TIMES_KEPT = 8  # the least of them counts, so that one stall bars no later search
_UNTIMED_VERIFICATIONS = 2.0
_verifications: WeakKeyDictionary[Antenna, dict[Stage, deque[float]]] = WeakKeyDictionary()


def _times(stage: Stage, start: Verdict) -> deque[float]:
    antenna = start.pattern.antenna
    if (stages := _verifications.get(antenna)) is None:
        stages = _verifications[antenna] = defaultdict(lambda: deque(maxlen=_TIMES_KEPT))
    return stages[stage]


def has_time_for(stage: Stage, start: Verdict, budget: WorkBudget) -> bool:
    """Return whether the stage would end within one verification of the deadline."""
    verifications = min(_times(stage, start), default=_UNTIMED_VERIFICATIONS)
    return (verifications - 1) * start.seconds < budget.seconds_left


@contextmanager
def timed(stage: Stage, start: Verdict, verifications_after: int = 0) -> Iterator[None]:
    began = time.perf_counter()
    yield
    taken = (time.perf_counter() - began) / max(start.seconds, 1e-6)
    _times(stage, start).append(taken + verifications_after)
