"""Units of time, angle and frequency, as headings name them."""

import math
import re
from pathlib import Path

from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheets.reader import Column, heading_words

SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msec|milliseconds?": 1e-3,
    r"[uµμ]s|usec|microseconds?": 1e-6,
    r"ns|nanoseconds?": 1e-9,
    r"min|minutes?": 60.0,
    r"h|hr|hours?": 3600.0,
}
DEGREES = {
    r"deg|degrees?|°": 1.0,
    r"rad|radians?": math.degrees(1),
    r"mrad|milliradians?": math.degrees(1e-3),
    r"[uµμ]rad|microradians?": math.degrees(1e-6),
    r"mdeg": 1e-3,
}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_OTHER_UNITS = re.compile(
    r"mils?|gon|grads?|arc(min|sec)|[ck]?m|ft|days?|frames?|samples?|ticks?|rev|turns?"
)


def in_unit(path: Path, column: Column, units: dict[str, float]) -> Floats:
    """In the first of `units`, which a heading that names none is taken to mean."""
    words = heading_words(column.heading)
    factors = {
        factor for names, factor in units.items() for word in words if re.fullmatch(names, word)
    }
    unknown = re.search(r"[(\[]\s*\w", column.heading) and not factors
    if len(factors) > 1 or unknown or any(map(_OTHER_UNITS.fullmatch, words)):
        known = "s, ms, us, ns, min or h" if units is SECONDS else "deg, rad or mrad"
        known = "Hz, MHz or GHz" if units is HERTZ else known
        raise InputError(
            f"{path}: the unit of the column {shorten(column.heading)} is unclear; use {known}"
        )
    return column.values * (factors.pop() if factors else 1.0)
