"""What a long-running service remembers, all of it bounded: answers, counts and the record."""

import json
import logging
import time
from collections import OrderedDict, deque
from pathlib import Path

import numpy as np

from dtp.errors import InputError
from dtp.formats.text import check_writable
from dtp.mqtt.link import Outgoing
from dtp.programmer.messages import ControlWord

log = logging.getLogger(__name__)

MOST_ANSWERS = 16_384
_MOST_ANSWER_CHARACTERS = 16 << 20
_LATENCIES = 2048
RECORD_VERSION = 1

ENDINGS = ("answered", "superseded", "invalid", "stale", "duplicate", "shutdown", "error")
"""Every trigger that is received is counted under just one of these."""


class Answers:
    """The first answer to each recent trigger that had an id."""

    def __init__(self) -> None:
        self._answers: OrderedDict[int, Outgoing] = OrderedDict()
        self._characters = 0

    def get(self, key: int | None) -> Outgoing | None:
        return self._answers.get(key) if key else None

    def put(self, key: int | None, answer: Outgoing) -> None:
        if key and key not in self._answers:
            self._answers[key] = answer
            self._characters += len(answer.payload)
            while len(self._answers) > MOST_ANSWERS or self._characters > _MOST_ANSWER_CHARACTERS:
                self._characters -= len(self._answers.popitem(last=False)[1].payload)


class Statistics:
    def __init__(self) -> None:
        names = (
            "triggers",
            *ENDINGS,
            "words",
            "table",
            "cache",
            "optimised",
            "unacceptable",
            "late",
        )
        self.counters = dict.fromkeys(names, 0)
        self._elapsed_ms: deque[float] = deque(maxlen=_LATENCIES)

    def count_word(self, word: ControlWord, deadline_ms: float) -> None:
        counters = self.counters
        counters["words"] += 1
        counters[word.source] += 1
        counters["unacceptable"] += not word.acceptable
        counters["late"] += word.elapsed_ms > deadline_ms
        self._elapsed_ms.append(word.elapsed_ms)

    def latency_ms(self) -> dict[str, float]:
        if not self._elapsed_ms:
            return {}
        values = np.percentile(self._elapsed_ms, (50, 90, 99, 100)).round(3).tolist()
        return dict(zip(("p50", "p90", "p99", "max"), values, strict=True))


class Recorder:
    """Appends JSON Lines. If the disk fills, the record stops and the service goes on."""

    def __init__(self, path: Path, table_path: Path) -> None:
        self._path = path
        check_writable(path)
        try:
            with path.open("ab+") as file:  # a killed run may have left half a line
                if path.is_file() and file.tell():
                    file.seek(0)
                    if not file.read(12).startswith(b'{"time": '):
                        raise InputError(
                            f"{path}: exists and is not a record; it was left as it is"
                        )
                    file.seek(-1, 2)
                    file.write(b"" if file.read(1) == b"\n" else b"\n")
            self._file = path.open("ab", buffering=0)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        self.write(
            "start", json.dumps({"version": RECORD_VERSION, "table": str(table_path.resolve())})
        )

    def write(self, kind: str, message_json: str) -> None:
        line = f'{{"time": {time.time():.6f}, "kind": "{kind}", "message": {message_json}}}\n'
        try:
            if not self._file.closed:
                self._file.write(line.encode())
        except OSError as error:
            log.error("%s: recording has stopped: %s", self._path, error.strerror)
            self.close()

    def close(self) -> None:
        self._file.close()
