"""Any file of rows and columns as a `Grid`: text, a workbook, or a MATLAB or numpy array."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from dtp.base.errors import InputError
from dtp.formats.sheets import arrays, cells
from dtp.formats.sheets.lines import Line, line_of_cells, lines_of
from dtp.formats.sheets.workbooks import workbook_rows
from dtp.formats.text.decoding import decoded, read_bytes
from dtp.formats.text.foreign import refuse_foreign

_WIDEST_TABLE = 8  # a few rows with more numbers than this hold an element in each column
_MOST_LONG_ROWS = 4
_MOST_LINES_SIDEWAYS = 40
_SAMPLE = 4000  # characters of a long row, which show its separator


class Places(NamedTuple):
    """The names of the places of records and cells, as the user sees them in the file."""

    long_rows: tuple[int, ...] = ()
    """The line that holds each field, if the records are the file's columns."""

    def record(self, number: int) -> str:
        return f"{'column' if self.long_rows else 'line'} {number}"

    def cell(self, number: int, field: int, label: str) -> str:
        if self.long_rows:
            return f"line {self.long_rows[field]}, column {number}"
        return f"line {number}, column {label}"


class Grid(NamedTuple):
    """A file's cells.

    A text file keeps its `text`, whose separator is still to be found; others have `rows`.
    """

    path: Path
    text: str = ""
    rows: Sequence[Line] | None = None
    places: Places = Places()

    @property
    def line_count(self) -> int:
        return self.text.count("\n") if self.rows is None else len(self.rows)

    def lines(self, most: int | None = None) -> list[Line]:
        """Return the lines that hold anything, or the first of them."""
        if self.rows is not None:
            return list(self.rows[:most])
        text = self.text if most is None else "\n".join(self.text.split("\n", most)[:most])
        return lines_of(self.path, cells.with_whole_rows(text))

    def upright(self) -> "Grid":
        """Return the grid with a row for each element, if it has a column for each, as MATLAB's 3×N
        arrays do."""
        if self.line_count >= _MOST_LINES_SIDEWAYS:
            return self
        lines = self.lines()
        filled = [line for line in lines if not line.comment]
        split = cells.choose_splitter([_head(line.text) for line in filled])[0]
        rows = {line.number: line.cells(split) for line in filled}
        long = {
            number: row
            for number, row in rows.items()
            if cells.numbers_in(row[: 2 * _WIDEST_TABLE]) > _WIDEST_TABLE
        }
        if not 1 <= len(long) <= _MOST_LONG_ROWS or len(set(map(len, long.values()))) > 1:
            return self
        title = [number for number in rows if number < min(long)]
        if title and len(rows[title[-1]]) == len(long[min(long)]):  # a header over a few elements
            return self
        remarks = [line._replace(comment=True) for line in lines if line.number not in long]
        turned = _lines([*map(list, zip(*long.values(), strict=True))])
        return Grid(self.path, "", remarks + turned, Places(tuple(long)))


def load(path: Path, most_megabytes: int, chosen: str | None = None) -> Grid:
    """Load a file, whose content tells its format.

    `chosen` names a workbook's sheet, or a `.mat` variable.
    """
    data = read_bytes(path, most_megabytes)
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: is a MATLAB 7.3 (HDF5) file; save it with the option -v7")
    if not (binary := _binary_format(data)):
        text = decoded(path, data)
        refuse_foreign(path, text)
        return Grid(path, text)
    name, read = binary
    try:
        rows = read(path, data, chosen)
    except InputError:
        raise
    except Exception as error:  # on a damaged file, these libraries raise many kinds
        raise InputError(f"{path}: cannot be read as {name} ({error}); save it as CSV") from None
    if not any(cell for row in rows for cell in row[1:]):  # one column may be pasted text
        return Grid(path, "\n".join("".join(row) for row in rows))
    return Grid(path, rows=_lines(rows))


def _binary_format(
    data: bytes,
) -> tuple[str, Callable[[Path, bytes, str | None], list[list[str]]]] | None:
    if data.startswith(b"PK\x03\x04"):
        return "a workbook", workbook_rows
    if data.startswith(b"\x93NUMPY"):
        return "a .npy array", arrays.numpy_rows
    if data.startswith(b"MATLAB 5") or arrays.is_matlab_4(data):
        return "a .mat file", arrays.matlab_rows
    return None


def _lines(rows: list[list[str]]) -> list[Line]:
    return [line for number, row in enumerate(rows, 1) if (line := line_of_cells(number, row))]


def _head(text: str) -> str:
    """Return the start of a long line, without its last and broken number."""
    return text if len(text) <= _SAMPLE else text[:_SAMPLE].rpartition(" ")[0] or text[:_SAMPLE]
