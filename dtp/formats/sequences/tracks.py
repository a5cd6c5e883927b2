"""Where a target or a jammer is over time."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.base.arrays import Floats
from dtp.formats.sequences.dwells import AZIMUTH, ELEVATION
from dtp.formats.sheets.grid import load
from dtp.formats.sheets.headings import DEGREES, SECONDS, ColumnRule, Form, Kind
from dtp.formats.sheets.reader import read_columns

MOST_ROWS = 1_000_000
_MOST_MEGABYTES = 64
_OF = r"((target|jammer|true|rel|relative|measured|elapsed|sim|look) )*"
_FIELDS = (
    ColumnRule("time", rf"{_OF}(t|time|timestamp|seconds?|secs?)", SECONDS),
    ColumnRule("az", rf"{_OF}({AZIMUTH}|bearing)", DEGREES),
    ColumnRule("el", _OF + ELEVATION, DEGREES),
)
TRACKS = Kind(
    "a track",
    (Form(_FIELDS, ("time", "az")),),
    "time_s, az_deg, el_deg",
    "track_columns",
    {2: ("time", "az"), 3: ("time", "az", "el")},
)


class Trajectory(NamedTuple):
    """A path that is straight between its points, and still before the first and after the last."""

    time_s: Floats
    az_deg: Floats
    el_deg: Floats

    def at(self, time_s: ArrayLike) -> tuple[Floats, Floats]:
        times = np.asarray(time_s, float)
        return np.interp(times, self.time_s, self.az_deg), np.interp(
            times, self.time_s, self.el_deg
        )


def read_track(path: Path, named: Sequence[str] = ()) -> Trajectory:
    sheet = read_columns(load(path, _MOST_MEGABYTES), TRACKS, MOST_ROWS, named)
    columns = sheet.columns
    time_s = columns["time"].scaled
    az_deg, el_deg = (
        (columns[name].scaled + 180) % 360 - 180 if name in columns else np.zeros(len(time_s))
        for name in ("az", "el")
    )
    sheet.refuse(~(np.diff(time_s, prepend=-np.inf) > 0), "time should rise from row to row")
    sheet.refuse(
        ~(np.maximum(np.abs(az_deg), np.abs(el_deg)) <= 90), "angles should be within ±90°"
    )
    return Trajectory(time_s, az_deg, el_deg)
