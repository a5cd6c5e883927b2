"""A set as bare digits of 0 and 1."""

import re

import numpy as np

from dtp.base.arrays import Bools
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheets import cells
from dtp.formats.sheets.grid import Grid
from dtp.model.spec import Spec

_HINT = "; other values need a header, such as amplitude, phase_deg, or --columns"


def from_digits(spec: Spec, grid: Grid) -> Bools:
    """Read sets, and return them as rows.

    One set may be a row, a column, or a map with a row for each y.
    """
    path = grid.path
    texts = (
        (line.number, re.split(r"[#%]", line.text)[0]) for line in grid.lines() if not line.comment
    )
    numbered = [(n, re.findall(r'[^\s,;|"\[\]]+', text)) for n, text in texts]
    numbered = [(n, words) for n, words in numbered if words]
    while numbered and _is_title(numbered[0][1]):
        numbered.pop(0)
    rows = [
        [bit for word in words for bit in bits_in(f"{path}, line {number}", word, _HINT)]
        for number, words in numbered
    ]
    lattice = spec.antenna.geometry.lattice
    size = spec.antenna.size
    if set(map(len, rows)) == {size}:
        return np.array(rows, bool)
    if (count := sum(map(len, rows))) != size:
        raise InputError(
            f"{path}: has {count} values of 0 and 1, and the array has {size} elements"
        )
    if lattice and 1 < len(rows) == lattice[0].sites != lattice[1].sites == len(rows[0]) > 1:
        raise InputError(
            f"{path}: has a row for each x; transpose it, as element k is iy * nx + ix"
        )
    return np.array([[bit for row in rows for bit in row]], bool)


def _is_title(words: list[str]) -> bool:
    mostly_bits = 2 * sum(word.lower() in ("0", "1", "true", "false") for word in words) > len(
        words
    )
    return not mostly_bits and bool(re.search(r"[^\W\d_]{2}|=", " ".join(words)))


def bits_in(place: str, word: str, hint: str = "") -> list[bool]:
    if (truth := cells.to_truth(word)) is not None:
        return [truth]
    if re.fullmatch("[01]+", word):
        return [digit == "1" for digit in word]
    if re.fullmatch(r"[01]([.,]0*)?(e[-+]?0+)?", word, re.IGNORECASE):
        return [word[0] == "1"]
    raise InputError(f"{place}: {shorten(word)} is neither 0 nor 1{hint}")
