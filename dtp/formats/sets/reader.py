"""Settings of the feed from any file: a design, a word, weights, a sheet, or digits."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from dtp.antenna.geometry import MAX_ELEMENTS
from dtp.base.errors import InputError
from dtp.formats.sets import sheet
from dtp.formats.sets.digits import from_digits
from dtp.formats.sets.documents import from_json
from dtp.formats.sets.given import GivenSet
from dtp.formats.sheets import cells
from dtp.formats.sheets.grid import Grid, load
from dtp.formats.sheets.headings import Kind, recognised
from dtp.formats.sheets.reader import read_columns
from dtp.model.spec import Spec

log = logging.getLogger(__name__)
_MOST_MEGABYTES = 64
_MOST_ROWS = 16 * MAX_ELEMENTS
_HEAD_LINES = 40


def read_sets(spec: Spec, path: Path, named: Sequence[str] = ()) -> list[GivenSet]:
    """Read the one setting in a file, or each beam of a codebook."""
    grid = load(path, _MOST_MEGABYTES)
    named = sheet.with_elements_named(named, spec.antenna.size)
    if grid.text.lstrip().startswith("{"):
        found = [from_json(spec, path, grid.text)]
    elif recognised(named, sheet.CODEBOOK) if named else _has_a_header(grid, sheet.CODEBOOK):
        found = [
            *sheet.from_rows_of_beams(
                spec, read_columns(grid, sheet.CODEBOOK, _MOST_ROWS, named), named
            )
        ]
    elif named or _has_a_header(grid.upright(), sheet.SETS):
        found = [
            *sheet.from_rows_of_elements(
                spec, read_columns(grid.upright(), sheet.SETS, _MOST_ROWS, named)
            )
        ]
    else:
        found = [GivenSet(spec, on) for on in from_digits(spec, grid)]
    remarks = ((k, given.remarks()) for k, given in enumerate(found))
    number, first = next((each for each in remarks if each[1]), (0, []))
    for remark in first:
        log.warning("%s%s: %s", path, f", beam {number}" * (len(found) > 1), remark)
    return found


def read_any_set(spec: Spec, path: Path, named: Sequence[str] = ()) -> GivenSet:
    """Read the one setting in a file."""
    found = read_sets(spec, path, named)
    if len(found) > 1:
        raise InputError(f"{path}: holds {len(found):,} beams; give a file with one")
    return found[0]


def _has_a_header(grid: Grid, kind: Kind) -> bool:
    """Return whether one of the first lines is a header of this kind, and no title that happens to
    fit."""
    for line in grid.lines(_HEAD_LINES):
        is_divided = re.search(r"[,;\t|]", line.text)
        headings = re.split(r"[,;\t|]", line.text) if is_divided else line.text.split()
        is_alone = (not (is_divided or line.comment) and recognised([line.text], kind)) or []
        if (
            is_alone and is_alone[0] and is_alone[0].name not in ("on", "mask")
        ):  # digits may follow those
            return True
        matches = recognised(headings, kind) or []
        is_no_prose = is_divided or sum(map(bool, matches)) > 1
        if matches and len(headings) > 1 and is_no_prose and not cells.numbers_in(headings):
            return True
    return False
