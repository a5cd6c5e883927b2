"""Words as JSON, where a model for each would be too slow. No other module joins JSON as text."""

import json
from typing import Any, NamedTuple

from dtp.programmer.messages.reports import ControlWord

_ENCODER = json.JSONEncoder(separators=(",", ":"))


class Stamp(NamedTuple):
    """The fields that a scheduled word gets only as it is sent."""

    id: str | int | None
    time_s: float | None
    boot: str
    seq: int
    toggles: int
    array: str | None


def shared_fields(word: ControlWord) -> str:
    """Return a word's fields but for its stamp, as members of a JSON object.

    Dwells with one demand share them.
    """
    return word.to_part_json(without=set(Stamp._fields))[1:-1]


def encode(stamp: Stamp, shared: str) -> str:
    name, time_s, boot, seq, toggles, array = stamp
    timed = "" if time_s is None else f',"time_s":{time_s!r}'
    name = name if isinstance(name, int) else _ENCODER.encode(name)
    sending = f'"boot":"{boot}","seq":{seq},"toggles":{toggles},"array":"{array}"'
    return f'{{"id":{name}{timed},{sending},{shared}}}'


class EncodedSequence(NamedTuple):
    """A `Sequence` whose words are encoded already."""

    id: str | int
    revision: int
    first: int
    total: int
    origin: int
    words: list[str]
    of: Any = None
    """The sender's own record of the revision."""

    def to_json(self) -> str:
        head = _ENCODER.encode(dict(zip(self._fields[:5], self, strict=False)))
        return f'{head[:-1]},"words":[{",".join(self.words)}]}}'


def marked_late(word_json: str) -> str:
    return word_json[:-1] + ',"late":true}'
