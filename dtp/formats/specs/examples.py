"""The example files that ship with dtp, by name."""

import os
import re
from contextlib import suppress
from pathlib import Path

from dtp.base.errors import InputError
from dtp.base.validation import shorten

SPECS = "lookup_tables"
SCENARIOS = "sim"


def examples(package: str = SPECS) -> dict[str, Path]:
    """Return a package's example files by name.

    The package lies beside dtp. It is not imported: the core depends on neither.
    """
    folder = Path(__file__).parents[3] / package / "examples"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def file_or_example(source: str | Path, package: str = SPECS, folder: Path = Path()) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"should be a file's name or a dict, not {shorten(source)}")
    path = folder / source
    known = examples(package)
    try:
        if path.is_file() or (path.exists() and str(source) not in known):
            return path
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if str(source) in known:
        return known[str(source)]
    raise InputError(f"{path}: no such file, and no such example. Examples: {', '.join(known)}")


def is_a_spec(path: Path) -> bool:
    """Return whether a path is a spec: an example's name, or TOML under any name."""
    if path.suffix.lower() in ("", ".toml") or not path.is_file():
        return True
    with suppress(OSError), path.open("rb") as file:
        return bool(
            re.search(rb"(?m)^\W*(\[array\]|array\s*[=.])", file.read(1 << 16).replace(b"\0", b""))
        )
    return True
