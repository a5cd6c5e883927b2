"""Write files so that a failure loses nothing."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dtp.base.errors import InputError


def followed(path: Path) -> Path:
    """What a symbolic link points to, so that writing keeps the link."""
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def check_writable(path: Path) -> None:
    """Refuse a bad output path before the work, so that no result is lost after it."""
    path = followed(path)
    if path.is_symlink():
        raise InputError(f"{path}: is a link that leads back to itself")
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
    """One top-level key to a line, so that the figures stay readable above the long lists."""
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
    with replacing(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
