"""TOML as people save and type it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from dtp.base.errors import InputError
from dtp.formats.text.decoding import read_text

_MOST_MEGABYTES = 4
_MOST_DEPTH = 16
_HINTS = (
    (r"[“”‘’]", "use straight quotes"),  # noqa: RUF001
    (r"=\s*-?\d+,\d+\s*(#.*)?$", "write decimals with a point, not a comma"),
    (r'"[^"]*\\[^"]*"', "write paths with / or in 'single quotes'"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"[=\[,]\s*-?\.\d", "write a 0 before the decimal point"),
    (r"=\s*[A-Za-z]", "put text in quotes"),
)


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML document, with its keys in lower case."""
    text = read_text(path, _MOST_MEGABYTES)
    try:
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # text pasted from a page or a paper
            document = tomllib.loads(text.replace("\u00a0", " ").replace("\u2212", "-"))
        return _lowered(document, path, 0)
    except RecursionError:
        raise InputError(f"{path}: is nested more than {_MOST_DEPTH} deep") from None
    except InputError:
        raise
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:200] if place else ""
        hints = [hint for pattern, hint in _HINTS if re.search(pattern, line)]
        advice = f"; {hints[0]}" if hints else ""
        raise InputError(f"{path}: is not valid TOML: {error}{advice}") from None


def _lowered(value: Any, path: Path, depth: int) -> Any:
    if depth > _MOST_DEPTH:
        raise RecursionError
    if isinstance(value, list):
        return [_lowered(item, path, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    lowered = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise InputError(f"{path}: the key '{key.lower()}' is given twice, in different case")
        lowered[key.lower()] = _lowered(item, path, depth + 1)
    return lowered
