"""What any file holds, found from its content, for `dtp check`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.errors import InputError
from dtp.base.validation import shorten, suggestion
from dtp.formats.feed.calibration import CALIBRATION
from dtp.formats.feed.networks import is_touchstone, read_network
from dtp.formats.feed.states import STATES
from dtp.formats.patterns.columns import PATTERN
from dtp.formats.patterns.grid import MOST_ROWS, hertz_in_words
from dtp.formats.patterns.reader import read_pattern, solver_of
from dtp.formats.positions.hfss_array import read_export
from dtp.formats.positions.reader import POSITIONS
from dtp.formats.sequences.dwells import DWELLS
from dtp.formats.sequences.probes import READINGS
from dtp.formats.sequences.tracks import TRACKS
from dtp.formats.sets.sheet import CODEBOOK, SETS
from dtp.formats.sheets.grid import Grid, load
from dtp.formats.sheets.headings import recognised
from dtp.formats.sheets.lines import MOST_TITLE_LINES, layout_of
from dtp.formats.sheets.reader import read_columns
from dtp.formats.specs.feed_sections import WIRING

KINDS = {
    "positions": POSITIONS,
    "dwells": DWELLS,
    "track": TRACKS,
    "calibration": CALIBRATION,
    "states": STATES,
    "wiring": WIRING,
    "set": SETS,
    "codebook": CODEBOOK,
    "readings": READINGS,
    "pattern": PATTERN,
}
_MOST_MEGABYTES = 320


def file_description(path: Path, kind: str | None, named: Sequence[str]) -> dict[str, Any]:
    """Describe a file of any kind. A sheet is read as the `kind` whose header it fits best."""
    if kind is not None and kind not in KINDS:
        raise InputError(
            f"--as: {shorten(kind)} is not a kind of sheet; {suggestion(kind, list(KINDS))}"
        )
    if is_touchstone(path):
        network = read_network(path, "file")
        ends = " to ".join(map(hertz_in_words, np.unique(network.frequencies_hz[[0, -1]])))
        return {"file": network.note, "frequencies": ends, "port names": network.names}
    if export := read_export(path):
        return {
            "file": f"{path.name}: HFSS's export of an array",
            "elements": [each.name for each in export.sources],
        }
    grid = load(path, _MOST_MEGABYTES)
    if solver_of(path, grid.text):
        read = read_pattern(path)
        level_db, theta_deg, phi_deg = read.peak()
        return {
            "file": f"{path.name}: {read.kind}",
            "frequencies": [hertz_in_words(each) for each in read.frequencies_hz if each],
            "peak": f"{level_db:.2f} dB at theta {theta_deg:g}°, phi {phi_deg:g}°",
        }
    grid = grid.upright()
    kind = kind or _likeliest_kind(grid)
    return {"read as": kind, "records": len(read_columns(grid, KINDS[kind], MOST_ROWS, named))}


def _likeliest_kind(grid: Grid) -> str:
    path, head = grid.path, grid.lines(4 * MOST_TITLE_LINES)
    understood = {}
    for name, kind in KINDS.items():
        if (layout := layout_of(path, head, kind)).is_understood:
            understood[name] = sum(map(bool, recognised(layout.headings or (), kind) or ()))
    if not understood:
        raise InputError(
            f"{path}: has no header that dtp knows; say what it is with --as {'|'.join(KINDS)}"
        )
    return max(understood, key=understood.__getitem__)
