"""The record of a service's traffic."""

import json
import logging
import os
import stat
import time
from pathlib import Path

from dtp.base.errors import InputError
from dtp.base.writing import check_writable
from dtp.model.demand import FLOORS

log = logging.getLogger(__name__)
RECORD_VERSION = 5
"""A record says a newer version only from the first line that needs it."""
_NEEDS_VERSION_4 = (*FLOORS, '"states":', '"phase_states":')
_NEEDS_VERSION_3 = ('"track":', '"calibrate":', '"frequency_hz":', '"active":', '"time_s":')
_NEEDS_VERSION_2 = {"calibration": "", "reading": "", "fault": '"stuck_on"', "trigger": '"adapt":'}


def _version_for(kind: str, message_json: str) -> int:
    if kind in ("trigger", "schedule") and "max_power_w" in message_json:
        return 5
    if kind in ("trigger", "schedule", "calibration") and any(
        key in message_json for key in _NEEDS_VERSION_4
    ):
        return 4
    if kind == "schedule" or (
        kind == "trigger" and any(key in message_json for key in _NEEDS_VERSION_3)
    ):
        return 3
    return 2 if kind in _NEEDS_VERSION_2 and _NEEDS_VERSION_2[kind] in message_json else 1


class Recorder:
    """A record in JSON Lines. If the disk fills, the record stops and the service goes on.

    If the file is rotated, by moving or by truncating it, a new one begins that replays by itself.
    """

    def __init__(self, path: Path, table_path: Path) -> None:
        self._path = path
        self._table = str(table_path.resolve())
        self._hardware: dict[str, str] = {}
        """The latest fault and calibration."""
        check_writable(path)
        try:
            self._open()
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None

    def _open(self) -> None:
        path = self._path
        with path.open("ab+") as file:  # a killed run may have left half a line
            if path.is_file() and file.tell():
                file.seek(0)
                if not file.read(12).startswith(b'{"time": '):
                    raise InputError(f"{path}: exists and is not a record; it was left as it is")
                file.seek(-1, 2)
                file.write(b"" if file.read(1) == b"\n" else b"\n")
        self._file = path.open("ab", buffering=0)
        found = os.fstat(self._file.fileno())
        self._inode = found.st_ino if stat.S_ISREG(found.st_mode) else None
        self._size = found.st_size
        self._version = 1
        self._append("start", json.dumps({"version": 1, "table": self._table}))
        for kind, message_json in self._hardware.items():
            self._append(kind, message_json)

    def _was_rotated(self) -> bool:
        if self._inode is None:  # a pipe or a device
            return False
        try:
            found = self._path.stat()
        except OSError:
            return True
        return found.st_ino != self._inode or found.st_size < self._size

    def write(self, kind: str, message_json: str) -> None:
        if self._was_rotated():
            self._file.close()
            try:
                self._open()
            except (OSError, InputError) as error:
                log.error("%s: recording has stopped: %s", self._path, error)
                self._inode = None
        if kind in ("fault", "calibration"):
            self._hardware[kind] = message_json
        self._append(kind, message_json)

    def note_table(self, checksum: str) -> None:
        self.write("start", json.dumps({"version": 1, "continues": True, "checksum": checksum}))

    def _append(self, kind: str, message_json: str) -> None:
        if (version := _version_for(kind, message_json)) > self._version:
            self._version = version
            self._append("start", json.dumps({"version": version, "continues": True}))
        line = f'{{"time": {time.time():.6f}, "kind": "{kind}", "message": {message_json}}}\n'
        try:
            if not self._file.closed:
                self._size += self._file.write(line.encode()) or 0
        except OSError as error:
            log.error("%s: recording has stopped: %s", self._path, error.strerror)
            self._file.close()

    def close(self) -> None:
        self._inode = None
        self._file.close()
