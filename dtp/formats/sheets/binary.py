"""Workbooks, MATLAB and numpy files as text, so that one reader serves all. None runs any code."""

import io
import math
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.errors import InputError
from dtp.formats.foreign import refuse_foreign
from dtp.formats.sheets import cells
from dtp.formats.text import decoded, read_bytes

MOST_UNPACKED_MEGABYTES = 128
_MOST_CELLS = 1 << 22
_WIDEST_TABLE = 8  # an array with so few rows, and more columns, holds an element in each column
_SAMPLE = 4000  # characters of a long row, which show its separator
_CELL_NAME = re.compile(rb"""<(?:\w+:)?(?:c|row)\s[^>]*?\br=["']([A-Za-z]{0,3})(\d{1,9})""")


def sheet_text(path: Path, most_megabytes: int) -> str:
    """The file as text with a row for each element. The content tells the format."""
    return _upright(text_as_laid_out(path, most_megabytes))


def text_as_laid_out(path: Path, most_megabytes: int) -> str:
    data = read_bytes(path, most_megabytes)
    readers = (
        (b"PK\x03\x04", "an .xlsx workbook", _workbook),
        (b"\x93NUMPY", "a .npy array", _numpy),
        (b"MATLAB 5", "a .mat file", _matlab),
    )
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: is a MATLAB 7.3 (HDF5) file; save it with the option -v7")
    for mark, kind, reader in readers:
        if data.startswith(mark):
            try:
                return reader(path, data)
            except InputError:
                raise
            except Exception as error:  # on a damaged file, these libraries raise many kinds
                raise InputError(
                    f"{path}: cannot be read as {kind} ({error}); save it as CSV"
                ) from None
    text = decoded(path, data)
    refuse_foreign(path, text)
    return text


def _upright(text: str) -> str:
    """A few long rows become columns, as MATLAB keeps positions as 3×N."""
    lines = (
        [line for line in cells.plain(text).split("\n", 40) if line.strip(" \t,;")]
        if text.count("\n") < 40
        else []
    )
    lines = [line for line in lines if not cells.COMMENT.match(line.lstrip())]
    split = cells.choose_splitter(
        [
            line[:_SAMPLE].rpartition(" ")[0] or line[:_SAMPLE] if len(line) > _SAMPLE else line
            for line in lines
        ]
    )[0]
    rows = [split(line) for line in lines]
    long = [row for row in rows if cells.numbers_in(row[: 2 * _WIDEST_TABLE]) > _WIDEST_TABLE]
    if not 1 <= len(long) <= 4 or len(set(map(len, long))) > 1:
        return text
    title = lines[: rows.index(long[0])]
    if title and len(rows[len(title) - 1]) == len(long[0]):  # a header over a few elements
        return text
    remarks = [line for line in text.split("\n") if cells.COMMENT.match(line.lstrip())]
    return "\n".join(
        [*remarks, *(f"# {line}" for line in title), *map("\t".join, zip(*long, strict=True))]
    )


def _check_size(path: Path, unpacked_bytes: int = 0, count: int = 0) -> None:
    if unpacked_bytes > MOST_UNPACKED_MEGABYTES << 20:
        raise InputError(f"{path}: unpacks to more than the limit of {MOST_UNPACKED_MEGABYTES} MB")
    if count > _MOST_CELLS:
        raise InputError(f"{path}: spans more than the limit of {_MOST_CELLS:,} cells")


def _workbook(path: Path, data: bytes) -> str:
    from python_calamine import CalamineWorkbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not any(name.startswith("xl/workbook.xml") for name in archive.namelist()):
            raise InputError(f"{path}: is an archive, but no .xlsx workbook; save it as CSV")
        _check_size(path, sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            # Reading proves the stated size. One far cell would make the sheet's table vast.
            names = _CELL_NAME.findall(archive.read(member)) or [(b"", b"0")]
            columns = 26 ** max(len(letters) for letters, _ in names)
            _check_size(path, count=max(int(row) for _, row in names) * columns)
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = {
        name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for name in workbook.sheet_names
    }
    texts = {
        name: "\n".join("\t".join(map(_cell, row)) for row in rows) for name, rows in sheets.items()
    }
    tables = [
        name
        for name, text in texts.items()
        if len(re.findall(r"(?m)(?:^|\t)[-+]?\d[^\n]*", text)) > 1
    ]
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {tables[0]!r} and {tables[1]!r} both hold numbers; keep one"
        )
    return texts[tables[0]] if tables else ""


def _cell(value: Any) -> str:
    return re.sub(r"\s+", " ", str(value))


def _numpy(path: Path, data: bytes) -> str:
    file = io.BytesIO(data)
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        raise InputError(
            f"{path}: holds pickled objects, which are never loaded; save plain numbers"
        )
    _check_size(path, math.prod(shape) * dtype.itemsize, math.prod(shape))
    array = np.load(io.BytesIO(data), allow_pickle=False)
    names = array.dtype.names
    return _columns_text(path, {name: array[name] for name in names} if names else {"": array})


def _matlab(path: Path, data: bytes) -> str:
    from scipy.io import loadmat, whosmat

    _check_compressed_parts(path, data)
    file: Any = io.BytesIO(data)
    listed = whosmat(file)
    numeric = re.compile(r"double|single|u?int\d+|logical")
    sizes = {name: math.prod(shape) for name, shape, kind in listed if numeric.fullmatch(kind)}
    _check_size(path, count=sum(sizes.values()))
    wanted = [name for name, size in sizes.items() if size > 1]
    if not wanted:
        raise InputError(f"{path}: has no matrix of numbers; save one, and not a struct or a table")
    variables = loadmat(file, variable_names=wanted)
    return _columns_text(path, {name: np.asarray(variables[name]) for name in wanted})


def _check_compressed_parts(path: Path, data: bytes) -> None:
    """After its header of 128 bytes, each part gives its type (15 if compressed) and its length."""
    place, total = 128, 0
    while place + 8 <= len(data):
        kind, length = np.frombuffer(
            data, "<u4" if data[126:128] == b"IM" else ">u4", 2, place
        ).tolist()
        if kind == 15:
            part = data[place + 8 : place + 8 + length]
            total += len(zlib.decompressobj().decompress(part, (MOST_UNPACKED_MEGABYTES << 20) + 1))
            _check_size(path, total)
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
    columns: dict[str, Any] = {}
    for name, array in arrays.items():
        if array.dtype.kind == "c":
            prefix = f"{name} " if "re" in columns else ""
            columns |= {f"{prefix}re": array.real, f"{prefix}im": array.imag}
        else:
            columns[name] = array + 0
    rows_text = [
        "\t".join(map(str, row))
        for row in zip(*(c.tolist() for c in columns.values()), strict=True)
    ]
    return "\n".join(["\t".join(columns)] * (len(columns) > 1) + rows_text)
