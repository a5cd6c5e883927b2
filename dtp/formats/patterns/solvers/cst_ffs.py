"""CST `.ffs`: `//` lines that name what follows; then a block for each frequency."""

import logging
import math
import re
from pathlib import Path

import numpy as np

from dtp.base.errors import InputError
from dtp.formats.patterns.grid import MOST_ROWS, PatternRows, joined
from dtp.formats.sheets.bulk import Blocks, numbers

log = logging.getLogger(__name__)
_COUNTS = re.compile(
    r"//[^\n]*total (?:#phi samples|number of phi and theta samples).*\n\s*(.*)", re.IGNORECASE
)


def recognises(_path: Path, text: str) -> bool:
    return "cst farfield source file" in text[:2000].lower()


def read(path: Path, text: str) -> PatternRows:
    blocks = Blocks(path, text, MOST_ROWS)
    starts = list(_COUNTS.finditer(text))
    head = text[: starts[0].start() if starts else 4000].lower()

    def stated(name: str) -> list[str]:
        found = re.search(rf"//[^\n]*{name}.*\n([^/]*)", head)
        return found[1].replace(";", " ").split() if found else []

    if stated("data type") not in ([], ["farfield"]) or not starts:
        raise InputError(f"{path}: should hold a sampled far field, and not multipoles")
    powers = stated("stimulated power")  # three of them, and then the frequency
    if len(powers) == 1:  # version 2 has each under a comment of its own
        powers = [*powers * 3, *stated(r"frequency(?!.*power)")[:1]]
    if len(powers) != 4 * len(starts):
        raise InputError(
            f"{path}: has {len(starts)} blocks of fields, and lists {len(powers) / 4:g} frequencies"
        )
    axes = [
        numbers(path, 1, " ".join(stated(name)), 3)
        for name in ("z-?axis", "x-?axis")
        if stated(name)
    ]
    if axes and not np.allclose(axes, [(0, 0, 1), (1, 0, 0)][: len(axes)], atol=1e-3):
        log.warning(
            "%s: has axes of its own; its zAxis is taken as boresight, and its xAxis as x", path
        )
    parts = []
    ends = [*(each.start() for each in starts[1:]), len(text)]
    for start, end, frequency in zip(starts, ends, powers[3::4], strict=True):
        line = blocks.line_at(start.start(1))
        expected = math.prod(numbers(path, line, start[1], 2))
        table = blocks.rows(start.end(), end, 6, np.float32)
        if len(table) != expected:
            raise InputError(
                f"{path}, line {line}: says {expected:g} rows follow, and {len(table)} do"
            )
        hertz = np.full(len(table), numbers(path, line, frequency, 1)[0])
        phi, theta = table[:, :2].T.astype(float)
        field = np.ascontiguousarray(table[:, 2:]).view(np.complex64)
        parts.append(PatternRows(hertz, theta, phi, field, kind="CST far-field source (.ffs)"))
    return joined(parts)
