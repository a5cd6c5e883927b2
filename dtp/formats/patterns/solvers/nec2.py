"""NEC2 output: theta, phi, three gains, two figures of polarisation, then E-theta and E-phi."""

import re
from pathlib import Path

import numpy as np

from dtp.base.errors import InputError
from dtp.formats.patterns.grid import MOST_ROWS, PatternRows, joined
from dtp.formats.sheets.bulk import Blocks, numbers

_TITLE = "RADIATION PATTERNS"
# The output echoes the deck's comments, so a section is known by the headings under its title.
_SECTION = re.compile(rf"{_TITLE} *-(?=[\s\S]{{0,600}}?\n *THETA +PHI\s+\w)", re.IGNORECASE)
_FREQUENCY = re.compile(r"FREQUENCY\s*[:=]\s*([-+.\dE]+)\s*MHZ", re.IGNORECASE)
_ROW = re.compile(r"\n[ \t]*-?\d*\.\d")
_NOT_A_ROW = re.compile(r"\n(?![ \t]*(?:-?\d*\.\d|\n))")


def recognises(_path: Path, text: str) -> bool:
    place = text.rfind(_TITLE)
    return bool(_SECTION.search(text[:100_000] if place < 0 else text[place : place + 1000]))


def read(path: Path, text: str) -> PatternRows:
    """Read the patterns in NEC-2's output.

    The fields stay as they are: scaled to their gains, embedded ones would lose their ratios.
    """
    blocks = Blocks(path, text, MOST_ROWS)
    parts = []
    frequency_hz = 0.0
    end = 0
    while (found := _SECTION.search(text, end)) and (first := _ROW.search(text, found.end())):
        for stated in _FREQUENCY.finditer(text, end, found.start()):
            frequency_hz = numbers(path, blocks.line_at(stated.start()), stated[1], 1)[0] * 1e6
        after = _NOT_A_ROW.search(text, first.end())
        end = after.start() if after else len(text)
        table = blocks.rows(first.start() + 1, end, 11, np.float32, _tidied)
        field = (table[:, [7, 9]] * np.exp(1j * np.radians(table[:, [8, 10]]))).astype(np.complex64)
        theta, phi = table[:, :2].T.astype(float)
        top = int(np.argmax(table[:, 4]))
        to_gain_db = float(table[top, 4] - 20 * np.log10(np.linalg.norm(field[top]) + 1e-30))
        parts.append(
            PatternRows(
                np.full(len(table), frequency_hz),
                theta,
                phi,
                field,
                "spherical",
                "NEC2 output",
                to_gain_db,
                is_gain=True,
            )
        )
    if not parts:
        raise InputError(f"{path}: the NEC2 output has no rows under RADIATION PATTERNS")
    return joined(parts)


def _tidied(text: str) -> str:
    """Return the text without the sense of polarisation. Wide numbers can run together."""
    text = text.upper().replace("LINEAR", " ").replace("RIGHT", " ").replace("LEFT", " ")
    return text.replace("-", " -").replace("E -", "E-")
