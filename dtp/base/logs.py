"""The form of the log: plain for a command, and with times for a service."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Literal

Style = Literal["plain", "timed", "json"]


class _ToStderr(logging.Handler):
    """A log handler that looks up `sys.stderr` each time, as a progress bar redirects it."""

    def __init__(self, style: Style) -> None:
        super().__init__()
        self._style = style

    def emit(self, record: logging.LogRecord) -> None:
        level, message = record.levelname.lower(), self.format(record)
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if self._style == "json":
            line = json.dumps({"time": when, "level": level, "message": message})
        elif self._style == "timed":
            line = f"{when} {level}: {message}"
        else:
            line = f"{level}: {message}" if record.levelno > logging.INFO else message
        try:
            print(line, file=sys.stderr, flush=True)
        except OSError:  # a service outlives its terminal, and a full disk
            return


def set_up_logging(style: Style) -> None:
    for package in ("dtp", "lookup_tables", "sim"):
        logging.getLogger(package).setLevel(logging.INFO)
        logging.getLogger(package).handlers = [_ToStderr(style)]
