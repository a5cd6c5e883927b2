"""What the controller asks of its driver, and the part that every driver shares."""

import json
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from dtp.antenna.hardware import CalibrationMessage
from dtp.base.errors import DtpError
from dtp.base.work_budget import Abandoned, WorkBudget
from dtp.programmer.messages import ControlWord, Event, Faults
from dtp.programmer.messages.encoding import EncodedSequence

log = logging.getLogger(__name__)
JobKind = Literal["lookup", "null", "search", "estimate", "track", "schedule"]


_TOPICS = {
    ControlWord: "control",
    Event: "event",
    EncodedSequence: "sequence",
    Faults: "fault",
    CalibrationMessage: "calibration",
}


@dataclass
class Publish:
    message: ControlWord | Event | EncodedSequence | Faults | CalibrationMessage
    ends: object = None
    """The tag of the trigger that this ends, if the driver gave it one."""
    repeat: bool = False
    """Whether it has gone out before."""
    retain: bool = False
    due: float = math.inf
    """The deadline of a final word that is on time, on the driver's clock."""

    @property
    def topic(self) -> str:
        return _TOPICS[type(self.message)]

    @property
    def is_ending(self) -> bool:
        """Whether the message is a final word, going out for the first time."""
        return isinstance(self.message, ControlWord) and self.message.final and not self.repeat

    @cached_property
    def payload(self) -> str:
        return self.message.to_json()


@dataclass(eq=False)
class Job:
    """Work to start. Its result, or its error, goes to `Controller.finished`.

    A `lookup` or a `null` is short, and reads what the controller changes, so it runs on the
    controller's thread. Each other kind may have a thread of its own, and so waits for no other.
    """

    kind: JobKind
    work: Callable[[WorkBudget], Any]
    deadline: float
    """The deadline, on the driver's clock."""
    task: Any = None
    """A long job's work as plain data, for a `DwellSolver` in another process."""
    patience_s: float = math.inf
    """A process that takes longer over it has stalled."""

    def outcome(self, budget: WorkBudget) -> Any:
        """Run the job, and return its result or its error.

        Either ends the job, and a service goes on.
        """
        try:
            return self.work(budget)
        except (DtpError, Abandoned) as error:
            return error
        except Exception as error:
            log.exception("a job (%s) failed", self.kind)
            return error


class Stop(NamedTuple):
    """The action of ending a job now.

    If it is `wanted`, what it has found so far is still awaited.
    """

    job: Job
    wanted: bool = False


class Note(NamedTuple):
    """The action of recording an input."""

    kind: str
    message: BaseModel | str | bytes
    """Text is JSON already. A model, or an unread payload, is turned into it only for a record."""

    def to_json(self) -> str:
        message = self.message
        if isinstance(message, bytes):
            return json.dumps(message.decode("utf-8-sig", errors="replace"))
        return message if isinstance(message, str) else message.model_dump_json(exclude_none=True)


Action = Publish | Job | Stop | Note


class Driver(ABC):
    """A controller's host, which gives it a clock, runs its jobs and publishes its messages."""

    def _carry_out(self, actions: list[Action]) -> None:
        """Carry out the actions in order, and then whatever they lead to at once."""
        while actions:
            following: list[Action] = []
            for action in actions:
                if isinstance(action, Publish):
                    following += self._publish(action)
                elif isinstance(action, Job):
                    following += self._start(action)
                elif isinstance(action, Stop):
                    self._stop(action)
                else:
                    self._note(action)
            actions = following

    @abstractmethod
    def _publish(self, action: Publish) -> list[Action]: ...

    @abstractmethod
    def _start(self, job: Job) -> list[Action]:
        """Start a job. If the job ends in place, this returns what the controller then asks."""

    def _stop(self, action: Stop) -> None:  # noqa: B027
        """Stop a job. A driver that runs every job in place has none to stop."""

    def _note(self, action: Note) -> None:  # noqa: B027
        """Record an action. Only a service keeps a record."""
