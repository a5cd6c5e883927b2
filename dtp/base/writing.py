"""Write files so that a failure loses nothing."""

import csv
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from dtp.base.errors import InputError

_inputs: ContextVar[list[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Forbid, within the block, writing any file that has been read."""
    token = _inputs.set([])
    try:
        yield
    finally:
        _inputs.reset(token)


def note_input(path: Path) -> None:
    if (inputs := _inputs.get()) is not None:
        inputs.append(path)


def check_suffix(path: Path, *known: str) -> None:
    """Refuse an unknown suffix. A name with none, such as /dev/stdout, gets the first format."""
    if path.suffix and path.suffix.lower() not in known:
        raise InputError(f"{path}: the suffix chooses the format; use {' or '.join(known)}")


def write_csv(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return spreadsheet_text(value)
        return int(value) if isinstance(value, bool) else value

    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(map(cell, row) for row in zip(*columns.values(), strict=True))


def followed(path: Path) -> Path:
    """Return what a symbolic link points to, so that writing keeps the link."""
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def check_writable(path: Path) -> None:
    """Refuse a bad output path before the work, so that no result is lost after it."""
    path = followed(path)
    if path.is_symlink():
        raise InputError(f"{path}: is a link that leads back to itself")
    if path.is_file() and any(
        each.exists() and path.samefile(each) for each in _inputs.get() or ()
    ):
        raise InputError(f"{path}: is an input of this command; give the output another name")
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
    path = path if special else followed(path)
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
    """Write JSON with one top-level key a line, so figures stay readable above long lists."""
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
    with replacing(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from running text as a formula, also one that splits it at a semicolon."""
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@])""", r"\1'", text)
