"""HFSS `.ffd`: start, stop and count of theta and phi; then E-theta and E-phi, phi fastest."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from dtp.base.errors import InputError
from dtp.formats.patterns.grid import MOST_ROWS, PatternRows
from dtp.formats.sheets.bulk import Blocks, numbers

_ROW = re.compile(r'^[ \t"]*[-+.\d].*', re.MULTILINE)
_KEYWORD = re.compile(r'\n[ \t"]*frequenc(y|ies)\b(.*)', re.IGNORECASE)


def recognises(path: Path, text: str) -> bool:
    return path.suffix.lower() == ".ffd" or bool(
        re.search(r"^frequencies[ ,;\t]+\d+", text[:500], re.I | re.M)
    )


def read(path: Path, text: str) -> PatternRows:
    blocks = Blocks(path, text, MOST_ROWS)
    lines = list(islice(_ROW.finditer(text), 2))
    axes = [numbers(path, blocks.line_at(line.start()), line[0], 3) for line in lines]
    if len(axes) < 2 or min(axis[2] for axis in axes) < 1:
        raise InputError(f"{path}: should start with theta's and phi's start, stop and count")
    frequencies = []
    declared = None
    fields = []
    start = lines[1].end()
    for keyword in _KEYWORD.finditer(text, start):
        fields.append(blocks.rows(start, keyword.start(), 4, np.float32))
        value = numbers(path, blocks.line_at(keyword.start()) + 1, keyword[2].strip(", \t"), 1)[0]
        if keyword[1].lower() == "y":
            frequencies.append(value)
        else:
            declared = value
        start = keyword.end()
    field = np.concatenate([*fields, blocks.rows(start, len(text), 4, np.float32)])
    frequencies = frequencies or [0.0]
    expected = int(axes[0][2]) * int(axes[1][2]) * int(declared or len(frequencies))
    if len(field) != expected or (declared or len(frequencies)) != len(frequencies):
        raise InputError(f"{path}: has {len(field)} rows of fields; its header says {expected}")
    theta, phi = (np.linspace(first, last, int(count)) for first, last, count in axes)
    hertz, theta, phi = (
        grid.ravel() for grid in np.meshgrid(frequencies, theta, phi, indexing="ij")
    )
    return PatternRows(hertz, theta, phi, field.view(np.complex64), kind="HFSS far field (.ffd)")
