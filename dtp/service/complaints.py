"""Log the words that were not acceptable, without flooding the log."""

import logging
import math

from dtp.programmer.messages import ControlWord

log = logging.getLogger(__name__)
_QUIET_SECONDS = 10.0


class Complaints:
    """A log of repeated complaints.

    The first is logged at once; those within ten seconds of it make one line.
    """

    def __init__(self) -> None:
        self._quiet_until = -math.inf
        self._count = 0
        self._latest: ControlWord | None = None

    def note(self, word: ControlWord, now: float) -> None:
        self._count += 1
        self._latest = word
        self.flush(now)

    def flush(self, now: float) -> None:
        if (word := self._latest) is None or now < self._quiet_until:
            return
        others = f", nor were {self._count - 1:,} before it" if self._count > 1 else ""
        log.warning(
            "word %d (id %r) was not acceptable%s: %s", word.seq, word.id, others, word.reason
        )
        self._count, self._latest, self._quiet_until = 0, None, now + _QUIET_SECONDS
