"""A procedure is a generator: `power_db = yield Probe(word)`, and `result = yield Work(job)`.

It has no clock, thread or socket, so the controller, a script and hardware all drive the same one.
"""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

from dtp.base.work_budget import WorkBudget
from dtp.programmer.words.dtlu import Selection

_Result = TypeVar("_Result")


class Work(NamedTuple):
    """A job. The procedure is sent its result."""

    run: Callable[[WorkBudget], Any]
    is_closing: bool = False
    """Whether it is the last, so that it goes on when the time for readings is out."""


class Probe(NamedTuple):
    """A word to apply. The procedure is sent its reading in dB, or None if that is lost."""

    word: Selection | dict[str, Any]
    """A measured set, or else a word's bare fields."""
    is_a_repeat: bool = False
    """Whether a late reading of the probe before would serve as well."""


class OutOfTime(Exception):
    """The exception thrown into a procedure when there is no time for more readings."""


class HardwareChanged(Exception):
    """The exception thrown into a calibration when a fault has outdated its present probe."""


Steps = Generator[Work | Probe, Any, _Result]


class Procedure(NamedTuple):
    """Steps, with what a driver that has a deadline must know of them."""

    steps: Steps[Any]
    closing_s: float = 0.0
    """What its closing work needs of the deadline."""
    most_patience_s: tuple[float, float] = (math.inf, math.inf)
    """The longest wait for the first reading, and for later ones."""


def drive(
    steps: Steps[_Result], read: Callable[[Probe], float | None], work: Callable[[Work], Any]
) -> _Result:
    """Run a procedure to its end, in the caller's thread and with no deadline."""
    reply = None
    while True:
        try:
            step = steps.send(reply)
        except StopIteration as end:
            return end.value
        reply = read(step) if isinstance(step, Probe) else work(step)
