"""Split lines into cells, and read cells as numbers, whatever the separator and decimal mark."""

import csv
import re
from collections.abc import Callable, Sequence

Splitter = Callable[[str], list[str]]

_NUMBER = re.compile(
    r"([+-]?(?:\d{1,3}(?:[,.' ]\d{3})+(?=[.,]\d|$)(?:[.,]\d+)?|\d+(?:\.\d*|,\d+)?|[.,]\d+)"
    r"(?:[ed][+-]?\d+)?|[+-]?inf(?:inity)?)"
    r"\s*(mm|cm|m|in|deg|°|m?rad|db(?:[icmw]|fs)?|[kmg]?hz|ms|s)?",
    re.IGNORECASE | re.ASCII,
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_WORDS = re.compile(r'"([^"]*)"|(\S+)')
COMMENT = re.compile(r'"?(#+(?!\d|[A-Z/0]+[!?]|N/A)|%+|!+|//+|\*+ )')
"""Starts a line. A spreadsheet's #DIV/0! or #N/A does not."""
_ONE_HEADING = re.compile(
    r'"?(x|switch|on|amplitude|taper|phase|weight)(_\w+|\s*[(\[]\w+[)\]])?"?', re.IGNORECASE
)
_REAL = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[+-]?\d+)?"
_COMPLEX = re.compile(
    rf"\(?([+-]?{_REAL})?\s*(?:([+-])\s*)?(?:({_REAL})\s*\*?[ij]|[ij]\*?({_REAL}))\)?", re.I
)
_TRUTHS = {"true": True, "false": False}
_BLANK = re.compile(
    r"[+-]?(nan(\+nani|\+nanj|\+0[ij]|\(\w*\))?|1[.,]#\w+)?|#?n/?a|null|none|--+[-.]*|ovld|ovf",
    re.I,
)
_LIST = re.compile(r"\{[^{}]*,[^{}]*\}")
_QUOTED = re.compile(r'(?:^|(?<=[,;\t|])) *"(?:[^"]|""){0,2000}"(?= *(?:[,;\t|]|$))', re.MULTILINE)
_PIECES = re.compile(r"[-+.,;\s\deE]+|[^,]*,[-+.\d]+,.*")
_LONGEST_NUMBER = 64
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'", "\u200b": ""}
)


def plain(text: str) -> str:
    """Return the text without typographic minus signs and spaces."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def _delimited(separator: str) -> Splitter:
    def split(line: str) -> list[str]:
        if '"' in line:
            reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
            cells = [cell.strip() for cell in next(reader)]
        else:
            cells = [cell.strip() for cell in line.split(separator)]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    return split


def on_spaces(line: str) -> list[str]:
    return (
        [quoted or bare for quoted, bare in _WORDS.findall(line)] if '"' in line else line.split()
    )


def _on_commas_and_spaces(line: str) -> list[str]:
    return line.replace(",", " ").split()


on_tabs = _delimited("\t")
_SPLITTERS = [on_tabs, *map(_delimited, ";|"), on_spaces, _delimited(","), _on_commas_and_spaces]


def split_number(cell: str) -> tuple[str, str] | None:
    """Return the digits and the unit of a cell that holds a number."""
    match = _NUMBER.fullmatch(cell) if len(cell) <= _LONGEST_NUMBER else None
    return (match[1], (match[2] or "").lower()) if match else None


def to_complex(cell: str) -> complex | None:
    """Return the complex number from text such as 0.9+0.1i or (0.9-0.1j), if it has an imaginary
    part."""
    found = _COMPLEX.fullmatch(cell) if len(cell) <= _LONGEST_NUMBER else None
    if not found or (found[1] and not found[2]):
        return None
    real, imaginary = (
        float((part or "0").replace(",", ".")) for part in (found[1], found[3] or found[4])
    )
    return complex(real, -imaginary if found[2] == "-" else imaginary)


def to_truth(cell: str) -> bool | None:
    return _TRUTHS.get(cell.lower())


def is_blank(cell: str) -> bool:
    """Return whether a cell is empty, or holds one of the marks that instruments write for no
    value."""
    return _BLANK.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Return whether a cell holds a real or complex number, or True or False."""
    return (
        split_number(cell) is not None or to_truth(cell) is not None or to_complex(cell) is not None
    )


def numbers_in(row: Sequence[str]) -> int:
    return sum(map(is_value, row))


def with_whole_rows(text: str) -> str:
    """Return the text without the line breaks within quoted cells.

    Empty lines keep the later lines' numbers.
    """
    if '"' not in text:
        return text
    marked = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), text)
    if "\0" not in marked:
        return text
    return "\n".join(
        line.replace("\0", " ") + "\n" * line.count("\0") for line in marked.split("\n")
    )


def _without_remarks(line: str) -> str:
    """Replace quoted remarks, whose text says nothing of how the row is separated."""
    return _QUOTED.sub(lambda cell: cell[0] if is_value(cell[0].strip(' "')) else '"remark"', line)


def choose_splitter(lines: Sequence[str]) -> tuple[Splitter, int]:
    """Return the splitter, and how many numbers make a line a row: 2, or 1 in a single column."""
    sample = [_LIST.sub("list", line) for line in (*lines[:60], *lines[60:][-60:])]
    if any(re.search(r'[,;\t|] *"|" *[,;\t|]', line) for line in sample):
        sample = [
            line if _ONE_HEADING.fullmatch(line) else _without_remarks(line) for line in sample
        ]
    alone = [split_number(line.strip(' "\t')) is not None for line in sample]
    above = sample[max(alone.index(True) - 1, 0)] if any(alone) else ""
    # Under a heading with no comma, a comma is a decimal one.
    if sum(alone) > len(sample) / 2 and _ONE_HEADING.fullmatch(above):
        return on_tabs, 1
    split = _best_splitter(sample)
    several = sum(numbers_in(split(line)) >= 2 for line in sample)

    def numbered_rows(each: Splitter) -> tuple[int, int]:
        rows = [line for line in sample if numbers_in(each(line))]
        return len(rows), -sum(cell.endswith(",") for line in rows for cell in each(line))

    single = max(_SPLITTERS, key=numbered_rows)
    singles = sum(numbers_in(single(line)) == 1 for line in sample)
    return (single, 1) if 4 * several < singles else (split, 2)


def _best_splitter(sample: Sequence[str]) -> Splitter:
    """Return the splitter that makes the most lines into rows of numbers, with the fewest left in
    pieces."""

    def merit(split: Splitter) -> tuple[int, int]:
        rows = broken = 0
        for line in sample:
            cells = split(line)
            numbers = [*map(is_value, cells)]
            if sum(numbers) >= 2:
                rows += 1
                others = (cell for cell, number in zip(cells, numbers, strict=True) if not number)
                broken += sum(bool(_PIECES.fullmatch(cell)) for cell in others)
        return rows, -broken

    merits = [merit(split) for split in _SPLITTERS]
    # A title or a bad row that happens to suit a looser splitter must not decide.
    enough = 0.7 * max(rows for rows, _ in merits)
    fit = [k for k, (rows, _) in enumerate(merits) if rows >= enough]
    return _SPLITTERS[max(fit, key=lambda k: (merits[k][1] > -0.3 * merits[k][0], -k))]


def decimal_mark(numbers: Sequence[str]) -> str | None:
    """Return the mark that a file's numbers use; None if they use both."""
    sure = set()
    possible = set()
    for digits in numbers:
        last = max(digits.rfind("."), digits.rfind(","))
        if last >= 0:
            mark = digits[last]
            if not _GROUPED[mark].fullmatch(digits):
                sure.add(mark)
            elif digits.count(mark) == 1:
                possible.add(mark)
    marks = sure or possible or {"."}
    return marks.pop() if len(marks) == 1 else None


def to_float(digits: str, mark: str) -> float:
    if mark == "," or not digits.replace(".", "").lstrip("-").isdigit():
        for grouping in (" ", "'", "." if mark == "," else ","):
            digits = digits.replace(grouping, "")
        digits = digits.replace(",", ".").lower().replace("d", "e")
    return float(digits)
