"""FEKO `.ffe`: a block for each frequency, with `#Key: value` lines and a line of column names."""

import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.formats.patterns.grid import MOST_ROWS, PatternRows, joined
from dtp.formats.sheets.bulk import Blocks, numbers

_HEADER = re.compile(r"(?:\n[ \t]*#.*|\n[ \t]*(?:\*\*.*)?(?=\n))+")
_WANTED = ("theta", "phi", "re(etheta)", "im(etheta)", "re(ephi)", "im(ephi)")


_TOTAL = re.compile(r"(directivity|(reali[sz]ed ?)?gain)\(total\)")
_USUAL_AXES = {"u-vector": (1, 0, 0), "v-vector": (0, 1, 0)}

log = logging.getLogger(__name__)


def recognises(_path: Path, text: str) -> bool:
    return bool(re.search(r"^##\s*file type:\s*far field", text[:2000], re.I | re.M))


def read(path: Path, text: str) -> PatternRows:
    blocks = Blocks(path, text, MOST_ROWS)
    parts: list[Any] = []
    requests = set()
    end = 0
    while (start := text.find("\n#", end)) >= 0 and (header := _HEADER.match(text, start)):
        lines = header[0].lower()
        place = f"{path}, line {blocks.line_at(start) + 1}"
        keys = {
            key.strip(): value.strip()
            for key, value in re.findall(r"\n[ \t]*#([^#:\n]+):(.*)", lines)
        }
        names = [
            name.strip("'")
            for name in re.findall(r'"([^"]*)"', lines[lines.find('"') :].partition("\n")[0])
        ]
        end = text.find("\n#", header.end())
        end = len(text) if end < 0 else end
        has_field = set(_WANTED) <= set(names)
        has_gain = names[:2] == list(_WANTED[:2]) and _TOTAL.fullmatch(names[-1])
        if keys.get("coordinate system", "spherical") != "spherical" or not (has_field or has_gain):
            raise InputError(
                f"{place}: should have spherical coordinates, "
                "with E-theta and E-phi or a total gain"
            )
        if not parts and _has_own_axes(path, blocks.line_at(start) + 1, keys):
            log.warning(
                "%s: has axes of its own; its U-vector is taken as x and its V-vector as y. If the "
                "element does not face their normal, set array.element.facing",
                path,
            )
        if keys.get("result type") == "rcs" or "frequency" not in keys:
            raise InputError(f"{place}: should be an antenna's far field, with its frequency")
        requests.add((keys.get("configuration name"), keys.get("request name")))
        if len(requests) > 1:
            raise InputError(f"{place}: starts another configuration or request; export just one")
        frequency_hz = numbers(path, blocks.line_at(start) + 1, keys["frequency"], 1)[0]
        counts = (
            numbers(path, blocks.line_at(start) + 1, keys.get(f"no. of {axis} samples", ""), 1)[0]
            for axis in _WANTED[:2]
        )
        expected = math.prod(counts)
        table = blocks.rows(header.end(), end, len(names), np.float32)
        if len(table) != expected:
            raise InputError(
                f"{place}: the block has {len(table)} rows; its header says {expected:g}"
            )
        theta, phi = table[:, [names.index(name) for name in _WANTED[:2]]].T.astype(float)
        field = (
            _field(table, names) if has_field else (10 ** (table[:, -1:] / 20)).astype(np.complex64)
        )
        to_gain_db = 0.0
        if _TOTAL.fullmatch(names[-1]):
            to_gain_db = float(
                table[:, -1].max() - 20 * np.log10(np.linalg.norm(field, axis=1).max() + 1e-30)
            )
        parts.append(
            PatternRows(
                np.full(len(table), frequency_hz),
                theta,
                phi,
                field,
                "spherical",
                "FEKO far field (.ffe)",
                to_gain_db,
                is_gain="gain" in names[-1].lower(),
            )
        )
    if not parts:
        raise InputError(f"{path}: the FEKO file has no block of fields")
    return joined(parts)


def _field(table: Floats, names: list[str]) -> np.ndarray:
    parts = table[:, [names.index(name) for name in _WANTED[2:]]]
    return np.ascontiguousarray(parts).view(np.complex64)


def _has_own_axes(path: Path, line: int, keys: dict[str, str]) -> bool:
    """Return whether theta and phi count from a request's own U and V axes."""
    return any(
        not np.allclose(numbers(path, line, keys[name].strip("() "), 3), usual, atol=1e-3)
        for name, usual in _USUAL_AXES.items()
        if name in keys
    )
