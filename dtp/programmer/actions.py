"""What the controller asks of its driver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from dtp.programmer.messages import ControlWord, Event
from dtp.search.online.allowance import Allowance


@dataclass
class Publish:
    message: ControlWord | Event
    ends: object = None
    """The tag of the trigger that this ends, if the driver gave it one."""
    repeat: bool = False
    """It has gone out before."""
    retain: bool = False

    @property
    def topic(self) -> str:
        return "event" if isinstance(self.message, Event) else "control"

    @cached_property
    def payload(self) -> str:
        return self.message.to_json()


@dataclass(eq=False)
class Job:
    """Work to start. Its result, or its error, goes to `Controller.finished`.

    A look-up reads what the controller changes, so it runs on the controller's thread.
    """

    kind: Literal["lookup", "search", "adapt"]
    work: Callable[[Allowance], Any]
    deadline: float
    """On the driver's clock."""


class Stop(NamedTuple):
    """End a job now. If it is `wanted`, what it has found so far is still awaited."""

    job: Job
    wanted: bool = False


class Note(NamedTuple):
    """An input, for the record."""

    kind: str
    message: BaseModel | str
    """Text is JSON already. A model is turned into it only if there is a record."""

    def to_json(self) -> str:
        message = self.message
        return message if isinstance(message, str) else message.model_dump_json(exclude_none=True)


Action = Publish | Job | Stop | Note
