"""On/off sets in files."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from dtp.antenna.antenna import MAX_ELEMENTS
from dtp.base.arrays import Bools, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import checked, shorten
from dtp.formats.hardware import element_order
from dtp.formats.sheets.binary import text_as_laid_out
from dtp.formats.sheets.reader import by_heading, read_sheet
from dtp.model.demand import Demand
from dtp.model.design import NEWEST_FORMAT, checked_set
from dtp.model.spec import Spec


def _from_design(spec: Spec, path: Path, document: dict[str, Any]) -> Bools:
    """The elements that are on in a file that `dtp thin` wrote for this array."""
    try:
        if document.get("version", 1) > NEWEST_FORMAT:
            raise ValueError("its format is newer; upgrade dtp")
        on, positions = checked_set(spec, document["on"]), np.array(document["positions"], float)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: is no design from `dtp thin` for this array: {error}") from None
    if positions.shape != (len(on), 3) or not np.allclose(
        positions, spec.antenna.positions, atol=1e-3
    ):
        raise InputError(f"{path}: is a design for other positions than the spec's")
    return on


def read_any_set(spec: Spec, path: Path) -> tuple[Bools, Demand | None]:
    """From a design, a word, or a file of 0 and 1; with the demand, if the file has one."""
    text = text_as_laid_out(path, 64)
    if not text.lstrip().startswith("{"):
        return _from_digits(spec, path, text), None
    try:
        document = json.loads(text)
        asked = {key: document[key] for key in ("scan", "notches") if key in document}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    demand = checked(Demand, asked, str(path)) if asked else None
    if "mask" not in document:
        return _from_design(spec, path, document), demand
    size, mask = spec.antenna.size, document["mask"]
    if document.get("elements", size) != size or not re.fullmatch(
        f"[0-9a-fA-F]{{{(size + 7) // 8 * 2}}}", str(mask)
    ):
        raise InputError(f"{path}: its mask is not for the spec's {size} elements")
    return unpack_mask(bytes.fromhex(str(mask)), size), demand


def _from_digits(spec: Spec, path: Path, text: str) -> Bools:
    """In the elements' order: in one row or column, or as a grid with a row for each y."""
    if re.search(r"(?im)^(?=.*[,;\t])(?:.*[,;\t])?\s*\"?on\"?\s*(?:[,;\t]|$)", text[:2000]):
        sheet = read_sheet(
            path,
            text,
            by_heading(
                lambda heading: heading.lower() if heading.lower() in ("on", "element") else None,
                "on",
            ),
            MAX_ELEMENTS,
        )
        order = element_order(path, sheet, sheet.columns.get("element"), spec.antenna.size)
        rows = [[f"{value:g}" for value in sheet.columns["on"].values[order]]]
        numbered = [(int(sheet.line_numbers[0]), rows[0])]
    else:
        lines = ((n, re.split(r"[#%]", line)[0]) for n, line in enumerate(text.split("\n"), 1))
        numbered = [(n, re.findall(r'[^\s,;|"\[\]]+', line)) for n, line in lines]
        numbered = [(n, words) for n, words in numbered if words]
        while numbered and _is_title(numbered[0][1]):
            numbered.pop(0)
    grid = [
        [bit for word in words for bit in _bits(path, number, word)] for number, words in numbered
    ]
    lattice, size, count = spec.antenna.lattice, spec.antenna.size, sum(map(len, grid))
    if count != size:
        raise InputError(
            f"{path}: has {count} values of 0 and 1, and the array has {size} elements"
        )
    if lattice and 1 < len(grid) == lattice[0].sites != lattice[1].sites == len(grid[0]) > 1:
        raise InputError(
            f"{path}: has a row for each x; transpose it, as element k is iy * nx + ix"
        )
    return np.array([bit for row in grid for bit in row], bool)


def _is_title(words: list[str]) -> bool:
    mostly_bits = 2 * sum(word in ("0", "1") for word in words) > len(words)
    return not mostly_bits and bool(re.search(r"[^\W\d_]{2}|=", " ".join(words)))


def _bits(path: Path, line_number: int, word: str) -> list[bool]:
    if re.fullmatch("[01]+", word):
        return [digit == "1" for digit in word]
    if re.fullmatch(r"[01](\.0*)?(e[-+]?0+)?", word, re.IGNORECASE):
        return [word[0] == "1"]
    raise InputError(f"{path}, line {line_number}: {shorten(word)} is neither 0 nor 1")
