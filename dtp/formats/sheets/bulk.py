"""Long runs of plain numbers, parsed a megabyte at a time: cell by cell they take a minute."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheets import cells

_CHUNK_CHARACTERS = 1 << 20
_REMARKS = ("#", "!", "%", "//", "**")


class Chunk(NamedTuple):
    first_line: int
    text: str


def chunks(text: str, start: int, end: int, first_line: int) -> Iterator[Chunk]:
    """Yield the text in chunks of whole lines.

    `start` begins a line, and `end` is where one ends or begins.
    """
    while start < end:
        stop = text.find("\n", min(start + _CHUNK_CHARACTERS, end), end)
        stop = end if stop < 0 else stop + 1
        yield Chunk(first_line, part := text[start:stop])
        first_line = first_line + part.count("\n")
        start = stop


def plain_rows(text: str, width: int, delimiter: str | None = None) -> Floats | None:
    """Return the rows, if every line that is not empty holds just so many finite numbers."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of there being no rows
            rows = np.loadtxt(
                text.split("\n"), delimiter=delimiter, comments=None, quotechar='"', ndmin=2
            )
    except ValueError:
        return None
    return rows if rows.shape[1] == width and np.isfinite(rows).all() else None


def numbers(path: Path, line_number: int, line: str, count: int) -> list[float]:
    """Parse one line of a solver's file.

    Commas separate values, or are decimal: the count decides.
    """
    line = cells.plain(line).replace('"', " ").replace(";", " ").lower().replace("d", "e")
    for words in (line.replace(",", " ").split(), line.replace(",", ".").split()):
        try:
            found = [float(word) for word in words]
        except ValueError:
            continue
        if len(found) == count and np.isfinite(found).all():
            return found
    raise InputError(
        f"{path}, line {line_number}: should hold {count} numbers, not {shorten(line.strip())}"
    )


class Blocks:
    """A reader of a solver's file from start to end, which counts its lines on the way."""

    def __init__(self, path: Path, text: str, most_rows: int) -> None:
        self.path = path
        self._text = text
        self._rows_left = most_rows
        self._most = most_rows
        self._at = 0
        self._line = 1

    def line_at(self, place: int) -> int:
        """Return the line number of a `place` in the text, which must not be before the last one
        asked for."""
        self._line += self._text.count("\n", self._at, place)
        self._at = place
        return self._line

    def rows(
        self, start: int, end: int, width: int, kind: type = float, tidy: Callable[[str], str] = str
    ) -> Floats:
        """Return the rows between two places. Empty lines and remarks are passed over."""
        parts: list[Floats] = [np.empty((0, width), kind)]
        for first_line, text in chunks(self._text, start, end, self.line_at(start)):
            text = tidy(text).replace(";", " ")
            rows = plain_rows(text.replace(",", " "), width)
            if rows is None:
                rows = plain_rows(text.replace(",", "."), width)
            if rows is None:
                lines = enumerate(text.split("\n"), first_line)
                filled = [
                    (n, x)
                    for n, x in lines
                    if x.strip(", \t") and not x.lstrip().startswith(_REMARKS)
                ]
                rows = np.array([numbers(self.path, n, x, width) for n, x in filled]).reshape(
                    -1, width
                )
            self.count(len(rows))
            with np.errstate(over="ignore"):  # an infinite field is refused later
                parts.append(rows.astype(kind))
        return np.concatenate(parts)

    def count(self, rows: int) -> None:
        self._rows_left -= rows
        if self._rows_left < 0:
            raise InputError(f"{self.path}: has more than the limit of {self._most:,} rows")
