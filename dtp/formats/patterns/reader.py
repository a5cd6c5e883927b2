"""Element pattern files. The content tells the format: HFSS `.ffd`, NEC2 output, or columns."""

import re
from pathlib import Path

import numpy as np

from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats import cells
from dtp.formats.patterns.columns import MOST_ROWS, Values, read_pattern_table
from dtp.formats.patterns.grid import PatternFile, PatternRows, to_grid
from dtp.formats.text import read_text

_MOST_MEGABYTES = 256
_NEC_NUMBER = re.compile(r"[-+]?\d+\.\d*(?:E[-+]\d+)?", re.IGNORECASE)
_NEC_FREQUENCY = re.compile(r"FREQUENCY\s*[:=]\s*([-+.\dE]+)\s*MHZ", re.IGNORECASE)


def read_pattern(path: Path, values: Values | None = None) -> PatternFile:
    text = read_text(path, _MOST_MEGABYTES)
    if re.search(r"- *RADIATION PATTERNS *-", text, re.IGNORECASE):
        rows = _read_nec(path, text)
    elif path.suffix.lower() == ".ffd" or re.search(r"^frequencies \d+", text[:500], re.I | re.M):
        rows = _read_ffd(path, text)
    else:
        rows = read_pattern_table(path, text, values)
    return to_grid(path, rows)


def _numbers(path: Path, number: int, words: list[str], count: int) -> list[float]:
    try:
        found = [float(word.replace(",", ".")) for word in words]
    except ValueError:
        found = []
    if len(found) != count or not np.isfinite(found).all():
        shown = shorten(" ".join(words))
        raise InputError(f"{path}, line {number}: should hold {count} numbers, not {shown}")
    return found


def _read_ffd(path: Path, text: str) -> PatternRows:
    """Start, stop and count of theta and of phi; then rows of E-theta and E-phi, phi fastest."""
    axes: list[list[float]] = []
    frequencies, fields, declared = [], [], None
    for number, line in enumerate(cells.plain(text).lower().split("\n"), 1):
        words = line.split()
        if not words or words[0][0] in "#!%/" or (not axes and words[0][0].isalpha()):
            continue
        if len(axes) < 2:
            axes.append(_numbers(path, number, words, 3))
        elif words[0] == "frequencies":
            declared = _numbers(path, number, words[1:], 1)[0]
        elif words[0] == "frequency":
            frequencies += _numbers(path, number, words[1:], 1)
        else:
            fields.append(_numbers(path, number, words, 4))
            if len(fields) > MOST_ROWS:
                raise InputError(f"{path}: has more than the limit of {MOST_ROWS:,} rows")
    if len(axes) < 2 or min(axis[2] for axis in axes) < 1:
        raise InputError(f"{path}: should start with theta's and phi's start, stop and count")
    frequencies = frequencies or [0.0]
    expected = int(axes[0][2]) * int(axes[1][2]) * int(declared or len(frequencies))
    if len(fields) != expected or (declared or len(frequencies)) != len(frequencies):
        raise InputError(f"{path}: has {len(fields)} rows of fields; its header says {expected}")
    theta, phi = (np.linspace(start, stop, int(count)) for start, stop, count in axes)
    grids = np.meshgrid(frequencies, theta, phi, indexing="ij")
    return PatternRows(
        grids[0].ravel(), grids[1].ravel(), grids[2].ravel(), np.array(fields).view(complex)
    )


def _read_nec(path: Path, text: str) -> PatternRows:
    """Rows hold theta, phi, three gains, two figures of polarisation, then E-theta and E-phi."""
    rows, frequency_hz, state = [], 0.0, "outside"
    for number, line in enumerate(text.split("\n"), 1):
        if found := _NEC_FREQUENCY.search(line):
            frequency_hz, state = _numbers(path, number, [found[1]], 1)[0] * 1e6, "outside"
        elif "RADIATION PATTERNS" in line.upper():
            state = "heading"
        elif state != "outside" and re.match(r"\s*-?\d+\.\d", line):
            rows.append([frequency_hz, *_numbers(path, number, _NEC_NUMBER.findall(line), 11)])
            state = "rows"
        elif state == "rows" and line.strip():
            state = "outside"
    if not rows:
        raise InputError(f"{path}: the NEC2 output has no rows under RADIATION PATTERNS")
    table = np.array(rows)
    field = table[:, [8, 10]] * np.exp(1j * np.radians(table[:, [9, 11]]))
    to_gain = 10 ** (table[:, 5] / 20) / np.maximum(np.linalg.norm(field, axis=1), 1e-30)
    return PatternRows(table[:, 0], table[:, 1], table[:, 2], field * to_gain[:, None])
