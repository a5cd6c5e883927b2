"""Workbooks, MATLAB and numpy files as text, so that one reader serves all. None runs any code."""

import io
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.errors import InputError
from dtp.base.validation import shorten, suggestion
from dtp.formats.foreign import refuse_foreign
from dtp.formats.sheets import cells
from dtp.formats.sheets.workbooks import MOST_UNPACKED_MEGABYTES, check_size, workbook_text
from dtp.formats.text import decoded, read_bytes

_WIDEST_TABLE = 8  # an array with so few rows, and more columns, holds an element in each column
_SAMPLE = 4000  # characters of a long row, which show its separator


@contextmanager
def upright_text(path: Path, most_megabytes: int, chosen: str | None = None) -> Iterator[str]:
    """The file as text with a row for each element.

    If it lies the other way, errors in the block are made to name its real line and column.
    """
    text = text_as_laid_out(path, most_megabytes, chosen)
    above, long_rows = _long_rows(text)
    if not long_rows:
        yield text
        return

    def real_place(place: re.Match[str]) -> str:
        column = f"column {int(place[1]) - len(above)}"
        if not place[2]:
            return column
        labels = {shorten(row[0]): number for number, row in long_rows.items()}
        lines = {str(k): number for k, number in enumerate(long_rows, 1)} | labels
        return f"line {lines[place[2]]}, {column}" if place[2] in lines else column

    try:
        yield "\n".join([*above, *map("\t".join, zip(*long_rows.values(), strict=True))])
    except InputError as error:
        raise InputError(
            re.sub(r"\bline (\d+)(?:, column ([^:]+))?", real_place, str(error))
        ) from None


def text_as_laid_out(path: Path, most_megabytes: int, chosen: str | None = None) -> str:
    """The content tells the format. `chosen` names a workbook's sheet, or a `.mat` variable."""
    data = read_bytes(path, most_megabytes)
    readers = (
        (b"PK\x03\x04", "a workbook", workbook_text),
        (b"\x93NUMPY", "a .npy array", _numpy),
        (b"MATLAB 5", "a .mat file", _matlab),
    )
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: is a MATLAB 7.3 (HDF5) file; save it with the option -v7")
    for mark, kind, reader in readers:
        if data.startswith(mark) or (reader is _matlab and _is_matlab_4(data)):
            try:
                return reader(path, data, chosen)
            except InputError:
                raise
            except Exception as error:  # on a damaged file, these libraries raise many kinds
                raise InputError(
                    f"{path}: cannot be read as {kind} ({error}); save it as CSV"
                ) from None
    text = decoded(path, data)
    refuse_foreign(path, text)
    return text


def _is_matlab_4(data: bytes) -> bool:
    """It has no mark, but starts with five whole numbers: a type, two sizes, a flag, a length."""
    for order in "<>" if len(data) > 20 else "":
        kind, _, _, imaginary, name_length = np.frombuffer(data, f"{order}u4", 5).tolist()
        is_named = 1 < name_length < 70 and data[19 + name_length :][:1] == b"\0"
        if kind < 5000 and imaginary <= 1 and is_named and data[20:21].isalpha():
            return True
    return False


def _long_rows(text: str) -> tuple[list[str], dict[int, list[str]]]:
    """If a few long rows hold an element in each column, as MATLAB's 3×N positions do: the title
    and comments, and those rows by their line numbers."""
    if text.count("\n") >= 40:
        return [], {}
    filled = {
        n: line for n, line in enumerate(cells.plain(text).split("\n"), 1) if line.strip(" \t,;")
    }
    remarks = [line for line in filled.values() if cells.COMMENT.match(line.lstrip())]
    lines = {n: line for n, line in filled.items() if line not in remarks}
    heads = [
        line[:_SAMPLE].rpartition(" ")[0] or line[:_SAMPLE] if len(line) > _SAMPLE else line
        for line in lines.values()
    ]
    split = cells.choose_splitter(heads)[0]
    rows = {n: split(line) for n, line in lines.items()}
    long = {
        n: row
        for n, row in rows.items()
        if cells.numbers_in(row[: 2 * _WIDEST_TABLE]) > _WIDEST_TABLE
    }
    if not 1 <= len(long) <= 4 or len(set(map(len, long.values()))) > 1:
        return [], {}
    title = [n for n in lines if n < min(long)]
    if title and len(rows[title[-1]]) == len(long[min(long)]):  # a header over a few elements
        return [], {}
    return [*remarks, *(f"# {lines[n]}" for n in title)], long


def _numpy(path: Path, data: bytes, _chosen: str | None) -> str:
    file = io.BytesIO(data)
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        raise InputError(
            f"{path}: holds pickled objects, which are never loaded; save plain numbers"
        )
    check_size(path, math.prod(shape) * dtype.itemsize, math.prod(shape))
    array = np.load(io.BytesIO(data), allow_pickle=False)
    names = array.dtype.names
    return _columns_text(path, {name: array[name] for name in names} if names else {"": array})


def _matlab(path: Path, data: bytes, chosen: str | None) -> str:
    from scipy.io import loadmat, whosmat

    if not _is_matlab_4(data):
        _check_compressed_parts(path, data)
    file: Any = io.BytesIO(data)
    listed = whosmat(file)
    numeric = re.compile(r"double|single|u?int\d+|logical")
    sizes = {name: math.prod(shape) for name, shape, kind in listed if numeric.fullmatch(kind)}
    check_size(path, count=sum(sizes.values()))
    wanted = [name for name, size in sizes.items() if size > 1]
    if chosen is not None and chosen not in wanted:
        raise InputError(f"{path}: has no variable {shorten(chosen)}; {suggestion(chosen, wanted)}")
    wanted = wanted if chosen is None else [chosen]
    if not wanted:
        raise InputError(f"{path}: has no matrix of numbers; save one, and not a struct or a table")
    variables = loadmat(file, variable_names=wanted)
    return _columns_text(path, {name: np.asarray(variables[name]) for name in wanted})


def _check_compressed_parts(path: Path, data: bytes) -> None:
    """After its header of 128 bytes, each part gives its type (15 if compressed) and its length."""
    place = 128
    total = 0
    while place + 8 <= len(data):
        kind, length = np.frombuffer(
            data, "<u4" if data[126:128] == b"IM" else ">u4", 2, place
        ).tolist()
        if kind == 15:
            part = data[place + 8 : place + 8 + length]
            total += len(zlib.decompressobj().decompress(part, (MOST_UNPACKED_MEGABYTES << 20) + 1))
            check_size(path, total)
        place += 8 + length


def _columns_text(path: Path, arrays: dict[str, np.ndarray]) -> str:
    """One matrix, with no header; or vectors of one length, under their names."""
    arrays = {name: np.squeeze(array) for name, array in arrays.items()}
    first = next(iter(arrays.values()))
    shapes = ", ".join(
        f"{name} {'×'.join(map(str, a.shape))}".strip() for name, a in arrays.items()
    )
    if len(arrays) == 1 and first.ndim == 2 and first.dtype.kind in "biuf":
        return "\n".join("\t".join(map(str, row)) for row in (first + 0).tolist())
    if any(
        a.ndim != 1 or a.shape != first.shape or a.dtype.kind not in "biufc"
        for a in arrays.values()
    ):
        raise InputError(
            f"{path}: should hold one real matrix, or vectors of one length; it has {shapes}"
        )
    if len(likely := [name for name, array in arrays.items() if array.dtype.kind == "c"]) > 1:
        raise InputError(
            f"{path}: {likely[0]!r} and {likely[1]!r} are both complex vectors; keep one, or name "
            "it in hardware.calibration_sheet"
        )
    columns: dict[str, Any] = {}
    for name, array in arrays.items():
        if array.dtype.kind == "c":
            columns |= {"re": array.real, "im": array.imag}
        else:
            columns[name] = array + 0
    rows_text = [
        "\t".join(map(str, row))
        for row in zip(*(c.tolist() for c in columns.values()), strict=True)
    ]
    return "\n".join(["\t".join(columns)] * (len(columns) > 1) + rows_text)
