"""Text files in the encodings that editors, Excel and Windows write."""

import codecs
import logging
import os
import re
from pathlib import Path

from dtp.base.errors import InputError
from dtp.base.writing import note_input

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, most_megabytes: int) -> str:
    return decoded(path, read_bytes(path, most_megabytes))


def read_bytes(path: Path, most_megabytes: int) -> bytes:
    note_input(path)
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > most_megabytes << 20
            data = b"" if too_large else file.read((most_megabytes << 20) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if too_large or len(data) > most_megabytes << 20:
        raise InputError(f"{path}: is larger than the limit of {most_megabytes} MB")
    return data


def decoded(path: Path, data: bytes) -> str:
    """Return the file's text, with plain newlines."""
    if data.startswith(_WORKBOOKS):
        raise InputError(
            f"{path}: is an archive, or a workbook that cannot be read here; save it as CSV"
        )
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = re.sub("[\udc80-\udcff]", _as_windows_1252, data.decode(errors="surrogateescape"))
        if "\0" not in text:
            log.warning("%s: is not UTF-8, so letters beyond ASCII are read as Windows-1252", path)
    del data  # a large pattern must not be held three times over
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


def beside(folder: Path, name: str) -> Path:
    """Return the path of a file that a spec names.

    One from Windows may separate folders by backslashes.
    """
    return folder / Path(name.replace("\\", "/")).expanduser()
