"""MATLAB and numpy files as rows of cells. Neither runs any code."""

import io
import math
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.errors import InputError
from dtp.base.validation import shorten, suggestion
from dtp.formats.sheets.workbooks import MOST_UNPACKED_MEGABYTES, check_size


def is_matlab_4(data: bytes) -> bool:
    """Return whether it is a MATLAB 4 file.

    That has no mark, but starts with five whole numbers: a type, two sizes, a flag and a length.
    """
    for order in "<>" if len(data) > 20 else "":
        kind, _, _, imaginary, name_length = np.frombuffer(data, f"{order}u4", 5).tolist()
        is_named = 1 < name_length < 70 and data[19 + name_length :][:1] == b"\0"
        if kind < 5000 and imaginary <= 1 and is_named and data[20:21].isalpha():
            return True
    return False


def numpy_rows(path: Path, data: bytes, _chosen: str | None) -> list[list[str]]:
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
    return _rows(path, {name: array[name] for name in names} if names else {"": array})


def matlab_rows(path: Path, data: bytes, chosen: str | None) -> list[list[str]]:
    from scipy.io import loadmat, whosmat

    if not is_matlab_4(data):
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
    return _rows(path, {name: np.asarray(variables[name]) for name in wanted})


def _check_compressed_parts(path: Path, data: bytes) -> None:
    """Refuse a file that would unpack to too much.

    After its header of 128 bytes, each part gives its type (15 if compressed) and its length.
    """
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


def _rows(path: Path, arrays: dict[str, np.ndarray]) -> list[list[str]]:
    """Return one matrix, with no header; or vectors of one length, under their names."""
    arrays = {name: np.squeeze(array) for name, array in arrays.items()}
    first = next(iter(arrays.values()))
    shapes = ", ".join(
        f"{name} {'×'.join(map(str, a.shape))}".strip() for name, a in arrays.items()
    )
    if len(arrays) == 1 and first.ndim == 2 and first.dtype.kind in "biuf":
        return [[*map(repr, row)] for row in (first + 0).tolist()]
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
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [list(columns)] * (len(columns) > 1) + [[*map(repr, row)] for row in rows]
