"""Read what `dtp serve --record` wrote."""

import json
import logging
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dtp.antenna.hardware import CalibrationMessage
from dtp.base.errors import InputError
from dtp.base.validation import checked, shorten
from dtp.formats.text.decoding import read_text
from dtp.programmer.messages import Faults, Schedule, Trigger
from dtp.service.recorder import RECORD_VERSION

log = logging.getLogger(__name__)
_MOST_MEGABYTES = 1024
_GAP_BETWEEN_STARTS_S = 0.1
_KINDS = (
    "start",
    "trigger",
    "duplicate",
    "refused",
    "fault",
    "word",
    "event",
    "calibration",
    "reading",
    "schedule",
)


class Record(NamedTuple):
    """A service's recorded inputs. Times count from the first trigger or schedule."""

    triggers: list[tuple[float, Trigger]]
    faults: list[tuple[float, Faults]]
    table: str | None
    calibrations: list[tuple[float, CalibrationMessage | None]]
    """Each calibration with its time. None is a restart, with the table's own."""
    schedules: list[tuple[float, Schedule]]


def read_record(path: Path) -> Record:
    """Read a record, and cut out the time for which the programmer was stopped."""
    lines = read_text(path, _MOST_MEGABYTES).split("\n")
    triggers: list[tuple[float, Trigger]] = []
    faults = []
    table = None
    calibrations: list[tuple[float, CalibrationMessage | None]] = []
    schedules: list[tuple[float, Schedule]] = []
    now = 0.0
    before = None
    for number, line in enumerate(lines, 1):
        place = f"{path}, line {number}"
        if not line.strip():
            continue
        try:
            fields = json.loads(line)
            time_s = float(fields["time"])
            kind = fields["kind"]
            message = fields["message"]
            if kind == "start":
                version = int(message["version"])
                table = message.get("table", table)
        except (ValueError, KeyError, TypeError, RecursionError):
            following = lines[number] if number < len(lines) else ""
            if before is None or (following and '"kind": "start"' not in following):
                raise InputError(f"{place}: is not a line of a `dtp serve --record` file") from None
            log.warning("%s: was cut off as it was written, and is skipped", place)
            continue
        if kind == "start" and version > RECORD_VERSION:
            raise InputError(f"{place}: has the newer format {version}; upgrade dtp")
        if kind == "start" and message.get("continues"):  # it only raises the version
            continue
        if kind not in _KINDS:
            raise InputError(f"{place}: the kind {shorten(kind)} is not one of {', '.join(_KINDS)}")
        if (triggers or schedules) and before is not None:
            now += _GAP_BETWEEN_STARTS_S if kind == "start" else max(time_s - before, 0.0)
        before = time_s
        if kind == "trigger":
            trigger = checked(Trigger, message, place)
            if trigger.calibrate:  # the calibration that it found follows in the record
                trigger = trigger.replace(calibrate=None, deadline_ms=None)
            triggers.append((now, trigger))
        elif kind == "schedule":
            with suppress(ValueError, TypeError, RecursionError):  # the programmer refused it too
                schedule = checked(Schedule, json.loads(message))
                if not any(dwell.adapt or dwell.calibrate for dwell in schedule.dwells or ()):
                    schedules.append((now, schedule))
        elif kind == "fault":
            faults.append((now, checked(Faults, message, place)))
        elif kind == "calibration":
            calibrations.append((now, checked(CalibrationMessage, message, place)))
        elif kind == "start":
            faults += [(now, Faults(failed=()))] * bool(faults)
            calibrations += [(now, None)] * bool(calibrations)
    if not (triggers or any(schedule.dwells for _, schedule in schedules)):
        raise InputError(f"{path}: holds no trigger")
    table = table if isinstance(table, str) else None
    return Record(triggers, faults, table, calibrations, schedules)
