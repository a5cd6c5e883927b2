"""A table of numbers in a text file, with or without a title, comments and a header."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats import cells

Recognise = Callable[[str], str | None]
"""From a column's heading to the name under which it is wanted, if it is."""

_COMMENT = re.compile(r'"?(#+(?!\d|[A-Z/0]+[!?]|N/A)|%+|!+|//+|\*+ )')
_TRAILING_COMMENT = re.compile(r"(?<=[\d.,;])\s+(#\s|#[a-z]|%\s|!\s|//).*")
_RULE = re.compile(r"[-=_+|,;\"\s]*")
_HEADING = re.compile(r'"[^"]*"|[^\s(\[]*(?:\s*[(\[][^)\]]*[)\]]+)+|\S+')
_UNIT_WORD = re.compile(r"[(\[]?(/|in|mm|cm|m|deg|dbi?|wavelengths?|λ|s|[kmg]?hz)[)\]]?", re.I)
_LOST_NUMBER = re.compile(r"\d|^(nan|n/?a|null|none|#.*|\W*)$", re.IGNORECASE)
_LONGEST_LINE = 100_000
_MOST_TITLE_LINES = 500


class _Line(NamedTuple):
    number: int
    text: str
    comment: bool


class Column(NamedTuple):
    heading: str
    """With any unit from a row of units or from the cells themselves."""
    values: Floats


@dataclass(frozen=True)
class Sheet:
    columns: dict[str, Column]
    """By recognised name; with no header, "0", "1"… for each column of numbers."""
    named: bool
    preamble: str
    """The title, the comments and the header."""
    line_numbers: list[int]


def read_sheet(
    path: Path, text: str, recognise: Recognise, required: Collection[str], most_rows: int
) -> Sheet:
    """A line is the header if `recognise` finds all the `required` names in it."""
    if text.count("\n") > 4 * most_rows + _MOST_TITLE_LINES:
        raise InputError(f"{path}: has more than the limit of {most_rows:,} rows")
    lines = _lines(path, text)
    split = cells.choose_splitter([line.text for line in lines if not line.comment])
    header = _find_header(lines, split, recognise, required)
    start = header[0] + 1 if header else _first_row(path, lines, split)
    preamble = "\n".join(line.text for k, line in enumerate(lines) if k < start or line.comment)
    rows = [(line.number, split(line.text)) for line in lines[start:] if not line.comment]
    if header:
        repeated = split(lines[header[0]].text)
        rows = [row for row in rows if row[1] != repeated]
    while rows and _is_footer(rows[-1][1]):
        rows.pop()
    if len(rows) > most_rows:
        raise InputError(f"{path}: has {len(rows):,} rows; the limit is {most_rows:,}")
    if header and rows and not any(map(cells.split_number, rows[0][1])):
        units = rows[0][1]
        if len(units) <= len(header[1]) and any(map(_UNIT_WORD.fullmatch, units)):
            padding = [""] * (len(header[1]) - len(units))
            units = padding + units if split is cells.on_spaces else units + padding
            pairs = zip(header[1], units, strict=True)
            header = header[0], [f"{name} [{unit.strip('[]()')}]" for name, unit in pairs]
            rows.pop(0)
    if not rows:
        raise InputError(f"{path}: has no rows of numbers")
    if header:
        wanted, rows = _named_places(path, header[1], rows, split, recognise)
        for name in wanted.keys() - set(required):
            if not any(any(row[wanted[name][0] :][:1]) for _, row in rows):
                del wanted[name]
    else:
        wanted, rows = _numbered_places(path, rows, split)
    return Sheet(_columns(path, wanted, rows), bool(header), preamble, [n for n, _ in rows])


Rows = list[tuple[int, list[str]]]
Places = dict[str, tuple[int, str]]


def _lines(path: Path, text: str) -> list[_Line]:
    lines = []
    for number, raw in enumerate(cells.plain(text).split("\n"), 1):
        if len(raw) > _LONGEST_LINE:
            raise InputError(f"{path}, line {number}: is over {_LONGEST_LINE:,} characters long")
        if _RULE.fullmatch(raw) or re.fullmatch(r'"?sep=.?"?', raw.strip(" "), re.I):
            continue
        if mark := _COMMENT.match(raw.strip()):
            lines.append(_Line(number, raw.strip()[mark.end() :].strip(" "), True))
        else:
            lines.append(_Line(number, _TRAILING_COMMENT.sub("", raw).strip(" "), False))
    return lines


def _numbers_in(row: list[str]) -> int:
    return sum(cells.split_number(cell) is not None for cell in row)


def _is_footer(row: list[str]) -> bool:
    """Such as "End" or "Total: 64 elements"; a row that lost a number is not one."""
    words = " ".join(row).strip().lower()
    remark = re.match(r"(end|count|notes?|source|generated|exported)\b", words)
    if re.match(r"totals?\b", words) or (remark and _numbers_in(row) < 2):
        return True
    return len(row) == 1 and not re.search(r"\d", words)


def _headings(text: str, split: cells.Splitter, width: int) -> list[list[str]]:
    """The ways to read a header line, likeliest first. It may not share the rows' separator."""
    spaced: list[str] = []
    for word in _HEADING.findall(text[:4000]):
        if spaced and _UNIT_WORD.fullmatch(word):
            spaced[-1] += f" {word}"
        else:
            spaced.append(word.strip('"'))
    loose = [part.strip() for part in re.split(r"[,;\t]", text)]
    if split is not cells.on_spaces:
        return [split(text), loose, spaced]
    wide = re.split(r"\s{2,}(?![^(\[]*[)\]]|\s|[(\[])", text.strip())
    return [wide, spaced, loose] if len(wide) == width else [spaced, wide, loose]


def _find_header(
    lines: list[_Line], split: cells.Splitter, recognise: Recognise, required: Collection[str]
) -> tuple[int, list[str]] | None:
    """The last header before the numbers. A title that speaks of "x, y" gives way to it."""
    found, rows_above = None, 0
    width = len(split(lines[len(lines) // 2].text)) if lines else 0
    for place, line in enumerate(lines[:_MOST_TITLE_LINES]):
        row = split(line.text)
        if found and not line.comment and _numbers_in(row) >= 2:
            break
        rows_above += not line.comment and _numbers_in(row) >= 2
        text = re.sub(r"^(columns?|format|fields)\s*[:=]\s*", "", line.text, flags=re.I)
        for headings in _headings(text, split, width) if _numbers_in(row) < 2 else ():
            names = [recognise(heading) for heading in headings]
            prose = len(headings) > width + 2 and (line.comment or len(headings) > 2 * width)
            if set(required) <= set(names) and not prose and not (line.comment and rows_above):
                found = place, headings
                break
    return found


def _first_row(path: Path, lines: list[_Line], split: cells.Splitter) -> int:
    """With no header: the first line that is shaped like those in the middle."""
    rows = [(place, split(line.text)) for place, line in enumerate(lines) if not line.comment]
    numeric = [row for _, row in rows[:2000] if _numbers_in(row) >= 2]
    if not numeric:
        raise InputError(f"{path}: has no rows with two or more numbers")
    typical = numeric[len(numeric) // 2]
    words = len(typical) - _numbers_in(typical)
    for place, row in rows:
        count = _numbers_in(row)
        damaged = (
            count
            and len(row) == len(typical)
            and any(
                (cells.split_number(row[0]) or _LOST_NUMBER.search(cell))
                and not cells.split_number(cell)
                for cell, usual in zip(row, typical, strict=True)
                if cells.split_number(usual)
            )
        )
        if damaged or (count >= 2 and len(row) - count <= words):
            return place
    return 0


def _named_places(
    path: Path, headings: list[str], rows: Rows, split: cells.Splitter, recognise: Recognise
) -> tuple[Places, Rows]:
    if split is cells.on_spaces and any(len(row) != len(headings) for _, row in rows):
        # Names with spaces in them: the numbers that end each row still line up.
        named = [k for k, heading in enumerate(headings) if recognise(heading)]
        count = len(headings) - named[0]
        if named[0] or all(len(row) == count + 1 and _numbers_in(row) == count for _, row in rows):
            headings = headings[named[0] :]
            shortest = min(len(row) for _, row in rows)
            if shortest > count or not named[0]:
                rows = [(number, row[-count:]) for number, row in rows]
            elif len({len(row) for _, row in rows}) > 1:
                number = next(number for number, row in rows if len(row) == shortest)
                raise InputError(f"{path}, line {number}: has too few values for its header")
    places: Places = {}
    for place, heading in enumerate(headings):
        if name := recognise(heading):
            if name in places:
                both = f"{shorten(places[name][1])} and {shorten(heading)}"
                raise InputError(f"{path}: the columns {both} both give {name}; keep one")
            places[name] = place, heading
    for number, row in rows:
        if _numbers_in(row[len(headings) :]):
            raise InputError(
                f"{path}, line {number}: has {len(row)} values under {len(headings)} headings. "
                "With decimal commas, separate the values by semicolons or tabs"
            )
    return places, rows


def _numbered_places(path: Path, rows: Rows, split: cells.Splitter) -> tuple[Places, Rows]:
    if split is cells.on_spaces and len({len(row) for _, row in rows}) > 1:
        rows = [(n, [cell for cell in row if cells.split_number(cell)]) for n, row in rows]
    width = len(rows[len(rows) // 2][1])
    sample = [row for _, row in rows[:200]]
    numeric = [
        k
        for k in range(width)
        if 2 * _numbers_in([r[k] for r in sample if k < len(r)]) >= len(sample)
    ]
    for number, row in rows:
        if _numbers_in(row[width:]):
            raise InputError(f"{path}, line {number}: has {len(row)} values; others have {width}")
    return {str(name): (place, "") for name, place in enumerate(numeric)}, rows


def _columns(path: Path, places: Places, rows: Rows) -> dict[str, Column]:
    parts: dict[str, list[tuple[str, str]]] = {name: [] for name in places}
    for number, row in rows:
        for name, (place, heading) in places.items():
            cell = row[place] if place < len(row) else ""
            if (found := cells.split_number(cell)) is None:
                where = shorten(heading) if heading else place + 1
                fault = f"{shorten(cell)} is not a number" if cell else "has no value"
                raise InputError(f"{path}, line {number}, column {where}: {fault}")
            parts[name].append(found)
    mark = cells.decimal_mark([digits for column in parts.values() for digits, _ in column])
    if mark is None:
        raise InputError(f"{path}: mixes decimal points and decimal commas; use one of them")
    columns = {}
    for name, column in parts.items():
        values = np.array([cells.to_float(digits, mark) for digits, _ in column])
        units = {unit for (_, unit), value in zip(column, values, strict=True) if unit or value}
        if len(units) > 1:
            raise InputError(f"{path}: column {places[name][0] + 1} mixes units; use one")
        unit = units.pop() if units else ""
        columns[name] = Column(places[name][1] + (f" [{unit}]" if unit else ""), values)
    return columns


def heading_words(heading: str) -> list[str]:
    """In lower case, split at punctuation and at camelCase."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\b[xyz])(?=[A-Z][a-z])", " ", heading)
    return re.findall(r"[^\W_]+|°", spaced.lower())
