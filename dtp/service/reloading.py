"""Notice that a table's file should be put in force anew."""

import asyncio
import signal
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

_POLL_SECONDS = 0.25


class TableSource:
    """A table's file, which may change.

    Make this before the table is first read, so that no change is missed.
    """

    def __init__(self, path: Path, is_watched: bool) -> None:
        self.path = path
        self._is_watched = is_watched
        self._loaded = self._signature()
        self._is_asked = False
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, self._ask)

    def _ask(self, *_: object) -> None:
        self._is_asked = True

    def _signature(self) -> tuple[int, ...] | None:
        with suppress(OSError):
            found = self.path.stat()
            return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
        return None

    async def changes(self) -> AsyncIterator[None]:
        """Yield after SIGHUP, or once a watched file has changed and has then stayed the same."""
        seen = self._loaded
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            before, seen = seen, self._signature() if self._is_watched else None
            if self._is_asked or (seen and seen == before and seen != self._loaded):
                self._is_asked, self._loaded = False, self._signature()
                yield
