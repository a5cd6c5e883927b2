"""Text files in the encodings that editors, Excel and Windows write, and safe writing."""

import codecs
import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dtp.errors import InputError

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, most_megabytes: int) -> str:
    """The file's text, with plain newlines."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > most_megabytes << 20
            data = b"" if too_large else file.read((most_megabytes << 20) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if too_large or len(data) > most_megabytes << 20:
        raise InputError(f"{path}: is larger than the limit of {most_megabytes} MB")
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path}: is a workbook or an archive; save it as CSV or text")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = re.sub("[\udc80-\udcff]", _as_windows_1252, data.decode(errors="surrogateescape"))
        if "\0" not in text:
            log.warning("%s: is not UTF-8, so letters beyond ASCII are read as Windows-1252", path)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: is not a text file")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def check_writable(path: Path) -> None:
    """Refuse a bad output path before the work, so that no result is lost after it."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: its folder cannot be made: {error.strerror}") from None
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: permission denied")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write; it takes the place of `path` only if the writing ends well."""
    check_writable(path)
    special = path.exists() and not path.is_file()  # such as /dev/stdout
    path = path if special else path.resolve()
    draft = path if special else path.with_name(f".{os.getpid()}-{path.name}")
    try:
        yield draft
        if not special:
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        if not special:
            draft.unlink(missing_ok=True)


def write_json(path: Path, document: dict[str, Any]) -> None:
    """One top-level key to a line, so that the figures stay readable above the long lists."""
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
    with replacing(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
