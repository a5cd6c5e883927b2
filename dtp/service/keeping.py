"""Keep the faults and the calibration for the next boot: on the broker, and on disk."""

import asyncio
import logging
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from dtp.base.errors import InputError
from dtp.base.validation import Model, checked
from dtp.base.writing import check_writable, replacing
from dtp.programmer.control.known import Known
from dtp.programmer.control.retained import RetainedCopy
from dtp.programmer.messages import MAX_PAYLOAD_BYTES, Faults, decode
from dtp.programmer.messages.kept import KeptCalibration, KeptFaults

log = logging.getLogger(__name__)
_STATE_VERSION = 1
_TRY_AGAIN_SECONDS = 2.0
AnyKept = KeptFaults | KeptCalibration


class _State(Model):
    format: Literal["dtp-state"] = "dtp-state"
    version: int = _STATE_VERSION
    fault: KeptFaults | None = None
    calibration: KeptCalibration | None = None


class StateFile:
    """The file of the faults and calibration in force.

    Raises `InputError` for a file that holds something else, which it would overwrite.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.problem: str | None = None
        """Why the latest write failed."""
        check_writable(path)
        self._state = self._read() if path.exists() and path.stat().st_size else _State()
        self._written = self._state
        self._is_behind = asyncio.Event()
        self._writing = threading.Lock()

    def _read(self) -> _State:
        try:
            with self.path.open("rb") as file:
                fields = decode(file.read(2 * MAX_PAYLOAD_BYTES + 1), 2 * MAX_PAYLOAD_BYTES)
            if fields.get("format") != "dtp-state":
                raise InputError("it is not a state file of `dtp serve`")
            if fields.get("version") != _STATE_VERSION:
                raise InputError("its format is newer; upgrade dtp")
            return checked(_State, fields)
        except (OSError, InputError) as error:
            why = error.strerror if isinstance(error, OSError) else error
            raise InputError(f"{self.path}: cannot be read, and was left as it is: {why}") from None

    @property
    def kept(self) -> list[AnyKept]:
        return [each for each in (self._state.fault, self._state.calibration) if each]

    def put(self, name: str, kept: AnyKept) -> None:
        self._state = self._state.model_copy(update={name: kept})
        self._is_behind.set()

    async def keep_writing(self) -> None:
        """Write the state on a thread, so that a slow disk delays no word.

        After a failure, try again.
        """
        while await self._is_behind.wait():
            self._is_behind.clear()
            await asyncio.to_thread(self.write)
            if self.problem:
                await asyncio.sleep(_TRY_AGAIN_SECONDS)
                self._is_behind.set()

    def write(self) -> None:
        """Write the state. The old file stays until the new one is whole on the disk."""
        with self._writing:
            if (state := self._state) is self._written:
                return
            try:
                with replacing(self.path) as draft, draft.open("w", encoding="utf-8") as file:
                    file.write(state.model_dump_json(exclude_none=True))
                    file.flush()
                    os.fsync(file.fileno())
                self._written, self.problem = state, None
            except InputError as error:
                if not self.problem:
                    log.error("%s; it holds an earlier state, and will be tried again", error)
                self.problem = str(error)


class Keeper:
    """A watcher that calls `save(name, kept)` whenever the "fault" or the "calibration" in force
    has changed."""

    def __init__(
        self,
        known: Known,
        copies: dict[str, RetainedCopy],
        array: str,
        save: Callable[[str, AnyKept], None],
    ) -> None:
        self._known = known
        self._copies = copies
        self._array = array
        self._save = save
        self.latest: dict[str, AnyKept] = {}

    def catch_up(self) -> None:
        for name, copy in self._copies.items():
            message: Any = self._known.faults if name == "fault" else self._known.calibration
            message = None if copy.is_cleared else message
            before = self.latest.get(name)
            if before is None and not (copy.count or copy.no_news or _says_something(message)):
                continue
            if before is None or (before.message, before.outranks) != (message, copy.no_news):
                later = max(time.time(), before.time + 1e-6 if before else 0.0)
                kind = KeptFaults if name == "fault" else KeptCalibration
                self.latest[name] = kept = kind(
                    array=self._array, time=later, outranks=copy.no_news, message=message
                )
                self._save(name, kept)


def _says_something(message: Any) -> bool:
    return message is not None and message != Faults(failed=())
