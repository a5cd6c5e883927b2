"""Where a target or a jammer is over time, from a scenario's numbers or from a CSV file."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.formats.sheets.reader import by_heading, heading_words, read_sheet
from dtp.formats.sheets.units import DEGREES, SECONDS, in_unit
from dtp.formats.text import read_text
from sim.scenario.schema import Mover

MOST_ROWS = 1_000_000
_MOST_MEGABYTES = 64
_NAMES = {
    "time": r"t|time|seconds?|secs?|timestamp",
    "az": r"az|azimuth|bearing",
    "el": r"el|elev|elevation",
}


class Track(NamedTuple):
    """Straight between its points, and still before the first and after the last."""

    time_s: Floats
    az_deg: Floats
    el_deg: Floats

    def at(self, time_s: ArrayLike) -> tuple[Floats, Floats]:
        times = np.asarray(time_s, float)
        return np.interp(times, self.time_s, self.az_deg), np.interp(
            times, self.time_s, self.el_deg
        )


def _column_named(heading: str) -> str | None:
    words = heading_words(heading)
    if not words or len(words) > 4 or {"rate", "error", "err", "sigma", "std"} & set(words):
        return None
    found = [
        name for name, pattern in _NAMES.items() if any(re.fullmatch(pattern, w) for w in words)
    ]
    return found[0] if len(found) == 1 else None


def read_track(path: Path) -> Track:
    recognise = by_heading(_column_named, "time", "az")
    sheet = read_sheet(path, read_text(path, _MOST_MEGABYTES), recognise, MOST_ROWS)
    columns = sheet.columns
    if not sheet.named:
        if not 2 <= len(columns) <= 3 or sheet.unknown_header:
            raise InputError(
                f"{path}: needs a header that names time_s, az_deg and, if wanted, el_deg"
            )
        columns = dict(zip(_NAMES, columns.values(), strict=False))
    time_s = in_unit(path, columns["time"], SECONDS)
    az_deg, el_deg = (
        (in_unit(path, columns[name], DEGREES) + 180) % 360 - 180
        if name in columns
        else np.zeros(len(time_s))
        for name in ("az", "el")
    )
    for wrong, why in (
        (~(np.diff(time_s, prepend=-np.inf) > 0), "time should rise from row to row"),
        (~(np.maximum(np.abs(az_deg), np.abs(el_deg)) <= 90), "angles should be within ±90°"),
    ):
        if wrong.any():
            raise InputError(f"{path}, line {sheet.line_numbers[int(np.argmax(wrong))]}: {why}")
    return Track(time_s, az_deg, el_deg)


def track_of(mover: Mover, place: str) -> Track:
    if isinstance(mover.track, str):
        return read_track(Path(mover.track))
    given = mover.track or [(0.0, mover.az_deg or 0.0)]
    track = Track(*np.array([(*point, mover.el_deg)[:3] for point in given], float).T)
    if (np.diff(track.time_s) <= 0).any():
        raise InputError(f"{place}.track: time should rise from point to point")
    return track
