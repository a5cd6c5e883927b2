"""A table of numbers in a text file, with or without a title, comments and a header."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheets import bulk, cells
from dtp.formats.sheets.cells import numbers_in

log = logging.getLogger(__name__)

Recognise = Callable[[list[str]], list[str | None] | None]
"""From a line's headings to the name under which each is wanted; None if it is no header."""

_TRAILING_COMMENT = re.compile(
    r"(?<=[\d.,;])(\s+(#\s|#[a-z]|%\s|!\s|//)|(?<=\d)#|\s+#(?![A-Z/0]+[!?]|N/A)\w).*"
)
_RULE = re.compile(r"[-=_+|,;\"\s]*")
_HEADING = re.compile(r'"[^"]*"|[^\s(\[]*(?:\s*[(\[][^)\]]*[)\]]+)+|\S+')
_UNIT_WORD = re.compile(
    r"[(\[]?(/|in|mm|cm|m|deg|m?rad|dbi?|wavelengths?|λ|[munp]?s|[kmg]?hz)[)\]]?", re.I
)
_LOST_NUMBER = re.compile(r"\d|^(nan|n/?a|null|none|#.*|\W*)$", re.IGNORECASE)
_LONGEST_LINE = 2_000_000  # 65,536 elements in one row
_MOST_TITLE_LINES = 500
# they show how a long file is written
_HEAD_LINES = 1000
_TAIL_LINES = 100


class _Line(NamedTuple):
    number: int
    text: str
    comment: bool


class Column(NamedTuple):
    heading: str
    """With any unit from a row of units or from the cells themselves."""
    values: Floats
    typed_whole: bool = False
    """No cell has a decimal mark."""


@dataclass(frozen=True)
class Sheet:
    columns: dict[str, Column]
    """By recognised name; with no header, "0", "1"… for each column of numbers."""
    named: bool
    preamble: str
    """The title, the comments and the header."""
    line_numbers: Ints
    others: dict[str, Floats]
    """By heading, the columns of numbers that were not wanted, as far as the head shows them."""
    unknown_header: str | None = None
    """What looks like a header, and was not understood."""
    texts: dict[str, list[str]] = field(default_factory=dict)
    """By recognised name, the cells of the columns that were wanted as text."""
    spare: dict[str, list[str]] = field(default_factory=dict)
    """If text was wanted: by heading, the cells of every column that was not read."""
    headings: dict[str, str] = field(default_factory=dict)
    """By recognised name."""


class Wishes(NamedTuple):
    """How a reader wants some columns, by their recognised names."""

    as_text: Collection[str] = ()
    """With "*" among them, a file of complex numbers with no header is all text."""
    may_be_blank: Collection[str] = ()
    """An empty cell or NaN there is read as NaN."""
    ragged: bool = False
    """Whether rows of two and of three numbers may mix if there is no header."""


_PLAIN = Wishes()


def in_order(names: Sequence[str]) -> Recognise:
    """For columns that the spec names: any line of so many headings is the header."""

    def recognise(headings: list[str]) -> list[str | None] | None:
        fits = len(headings) == len(names) and not numbers_in(headings)
        return [None if name == "skip" else name for name in names] if fits else None

    return recognise


def refuse_rows(path: Path, sheet: Sheet, wrong: Bools, why: str) -> None:
    if wrong.any():
        raise InputError(f"{path}, line {sheet.line_numbers[wrong.argmax()]}: {why}")


def namer(patterns: dict[str, str]) -> Callable[[str], str | None]:
    """From a heading to the first name whose pattern its words match."""

    def name_of(heading: str) -> str | None:
        words = " ".join(heading_words(heading.replace("dB", "db").replace("Hz", "hz")))
        words = words or ("n" if heading.strip() == "#" else "?")
        return next((name for name, each in patterns.items() if re.fullmatch(each, words)), None)

    return name_of


def by_heading(name_of: Callable[[str], str | None], *required: str) -> Recognise:
    """A line is the header if its headings give all the `required` names."""

    def recognise(headings: list[str]) -> list[str | None] | None:
        names = [name_of(heading) for heading in headings]
        return names if set(required) <= set(names) else None

    return recognise


def read_sheet(
    path: Path, text: str, recognise: Recognise, most_rows: int, wishes: Wishes = _PLAIN
) -> Sheet:
    """The columns that `recognise` names or, with no header, every column of numbers."""
    line_count = text.count("\n")
    if line_count > 4 * most_rows + _MOST_TITLE_LINES:
        raise InputError(f"{path}: has more than the limit of {most_rows:,} rows")
    sheet = None
    if line_count > 100 * _HEAD_LINES and not (wishes.as_text or wishes.may_be_blank):
        sheet = _long_sheet(path, text, recognise, line_count)
    sheet = sheet or _sheet(path, _lines(path, cells.with_whole_rows(text)), recognise, wishes)[0]
    if len(sheet.line_numbers) > most_rows:
        raise InputError(
            f"{path}: has {len(sheet.line_numbers):,} rows; the limit is {most_rows:,}"
        )
    return sheet


class _Style(NamedTuple):
    """How the rows are written."""

    split: cells.Splitter
    places: "Places"
    width: int
    mark: str


def _long_sheet(path: Path, text: str, recognise: Recognise, line_count: int) -> Sheet | None:
    """The head and the tail are read with every care, and the rest in bulk if it is like them."""
    start, end = 0, len(text)
    for _ in range(_HEAD_LINES):
        start = text.index("\n", start) + 1
    for _ in range(_TAIL_LINES):
        end = text.rindex("\n", 0, end)
    ends = _lines(path, text[:start]) + _lines(path, text[end + 1 :], line_count - _TAIL_LINES + 2)
    sheet, style = _sheet(path, ends, recognise, _PLAIN)
    in_head = sheet.line_numbers <= _HEAD_LINES
    places = [place for place, _ in style.places.values()]
    known = np.array([column.values for column in sheet.columns.values()])
    values = np.empty((len(known), line_count + 1))
    numbers = np.empty(line_count + 1, np.int32)
    count = int(in_head.sum())
    values[:, :count] = known[:, in_head]
    numbers[:count] = sheet.line_numbers[in_head]
    delimiter = (
        None
        if style.split is cells.on_spaces
        else next((d for d in "\t;|," if d in text[start:][:999]), None)
    )
    for first_line, part in bulk.chunks(text, start, end, _HEAD_LINES + 1):
        usable = style.mark == "." or (delimiter != "," and "." not in part)
        plain = (
            bulk.plain_rows(part.replace(style.mark, "."), style.width, delimiter)
            if usable
            else None
        )
        if plain is not None:
            rows = plain[:, places].T
            own = [
                number for number, line in enumerate(part.split("\n"), first_line) if line.strip()
            ]
        else:  # with the head again, so that every check applies
            other, _ = _sheet(
                path,
                ends[: len(ends) - _TAIL_LINES]
                + _lines(path, part, first_line)
                + ends[-_TAIL_LINES:],
                recognise,
                _PLAIN,
            )
            last_line = first_line + part.rstrip("\n").count("\n")
            within = (other.line_numbers >= first_line) & (other.line_numbers <= last_line)
            if other.columns.keys() != sheet.columns.keys():
                return None
            rows = np.array([column.values[within] for column in other.columns.values()])
            own = other.line_numbers[within].tolist()
        values[:, count : count + len(own)] = rows
        numbers[count : count + len(own)] = own
        count += len(own)
    total = count + int((~in_head).sum())
    values[:, count:total] = known[:, ~in_head]
    numbers[count:total] = sheet.line_numbers[~in_head]
    columns = {
        name: column._replace(values=row[:total])
        for (name, column), row in zip(sheet.columns.items(), values, strict=True)
    }
    return replace(sheet, columns=columns, line_numbers=numbers[:total])


def _sheet(
    path: Path, lines: list[_Line], recognise: Recognise, wishes: Wishes
) -> tuple[Sheet, _Style]:
    split, least = cells.choose_splitter([line.text for line in lines if not line.comment])
    header = _find_header(lines, split, least, recognise)
    start = header[0] + 1 if header else _first_row(path, lines, split, least)
    preamble = "\n".join(line.text for k, line in enumerate(lines) if k < start or line.comment)
    rows = [(line.number, split(line.text)) for line in lines[start:] if not line.comment]
    if header:
        repeated = split(lines[header[0]].text)
        rows = [(number, row) for number, row in rows if row != repeated]
    while rows and _is_footer(rows[-1][1]):
        rows.pop()
    if header and rows and not numbers_in(rows[0][1]):
        units = rows[0][1]
        if len(units) <= len(header[1]) and any(map(_UNIT_WORD.fullmatch, units)):
            padding = [""] * (len(header[1]) - len(units))
            units = padding + units if split is cells.on_spaces else units + padding
            pairs = zip(header[1], units, strict=True)
            header = header[0], [f"{name} [{unit.strip('[]()')}]" for name, unit in pairs]
            rows.pop(0)
    if not rows:
        raise InputError(f"{path}: has no rows of numbers")
    width = len(rows[len(rows) // 2][1])
    unknown = None
    others = {}
    if header:
        wanted, rows, headings = _named_places(path, header[1], rows, split, recognise)
        for name, (place, _) in list(wanted.items()):  # an empty column that it can do without
            rest = ["" if k == place else heading for k, heading in enumerate(headings)]
            if not any(any(row[place:][:1]) for _, row in rows) and recognise(rest):
                del wanted[name]
        others = _other_columns(headings, wanted, rows)
        spare_headings = headings
    else:
        unknown = _unknown_header(lines[start - 1], split, width) if start else None
        wanted, rows = _numbered_places(path, rows, split, wishes.ragged)
        spare_headings = [f"column {place + 1}" for place in range(len(rows[len(rows) // 2][1]))]

    def cells_at(place: int) -> list[str]:
        return [row[place] if place < len(row) else "" for _, row in rows]

    texts = {name: cells_at(place) for name, (place, _) in wanted.items() if name in wishes.as_text}
    numeric = {name: place for name, place in wanted.items() if name not in texts}
    if (
        not header
        and "*" in wishes.as_text
        and any(map(cells.to_complex, rows[0][1] + rows[-1][1]))
    ):
        texts = {name: cells_at(place) for name, (place, _) in wanted.items()}
        numeric = {}
    unread = set(range(len(spare_headings))) - {place for place, _ in wanted.values()}
    spare = {spare_headings[place]: cells_at(place) for place in sorted(unread) if wishes.as_text}
    columns, mark = _columns(path, numeric, rows, wishes.may_be_blank)
    numbers = np.array([n for n, _ in rows])
    named = {name: at[1] for name, at in wanted.items()}
    sheet = Sheet(columns, bool(header), preamble, numbers, others, unknown, texts, spare, named)
    return sheet, _Style(split, wanted, width, mark)


Rows = list[tuple[int, list[str]]]
Places = dict[str, tuple[int, str]]


def _lines(path: Path, text: str, first_number: int = 1) -> list[_Line]:
    lines = []
    for number, raw in enumerate(cells.plain(text).split("\n"), first_number):
        if len(raw) > _LONGEST_LINE:
            raise InputError(f"{path}, line {number}: is over {_LONGEST_LINE:,} characters long")
        if _RULE.fullmatch(raw) or re.fullmatch(r'"?sep=.?"?', raw.strip(" "), re.I):
            continue
        if mark := cells.COMMENT.match(raw.strip()):
            lines.append(_Line(number, raw.strip()[mark.end() :].strip(" "), True))
        else:
            lines.append(_Line(number, _TRAILING_COMMENT.sub("", raw).strip(" "), False))
    return lines


def _is_footer(row: list[str]) -> bool:
    """Such as "End" or "Total: 64 elements"; a row that lost a number is not one."""
    words = " ".join(row).strip().lower()
    remark = re.match(r"(end|count|notes?|source|generated|exported)\b", words)
    if re.match(r"totals?\b", words) or (remark and numbers_in(row) < 2):
        return True
    return len(row) == 1 and not (re.search(r"\d", words) or numbers_in(row) or words == "nan")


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
        is_like_the_rows = len(split(text)) >= max(width, 2)
        return [split(text)] if is_like_the_rows else [split(text), loose, spaced]
    wide = re.split(r"\s{2,}(?![^(\[]*[)\]]|\s|[(\[])", text.strip())
    return [wide, spaced, loose] if len(wide) == width else [spaced, wide, loose]


def _find_header(
    lines: list[_Line], split: cells.Splitter, least: int, recognise: Recognise
) -> tuple[int, list[str]] | None:
    """The last header before the numbers. A title that speaks of "x, y" gives way to it."""
    found = None
    rows_above = 0
    middle = lines[len(lines) // 2 :][:9]  # a row may lack its last cells
    width = max((len(split(line.text)) for line in middle if not line.comment), default=0)
    for place, line in enumerate(lines[:_MOST_TITLE_LINES]):
        row = split(line.text)
        if found and not line.comment and numbers_in(row) >= least:
            break
        rows_above += not line.comment and numbers_in(row) >= least
        text = re.sub(r"^(columns?|format|fields)\s*[:=]\s*", "", line.text, flags=re.I)
        for headings in _headings(text, split, width) if numbers_in(row) < least else ():
            prose = len(headings) > width + 2 and (line.comment or len(headings) > 2 * width)
            if recognise(headings) and not prose and not (line.comment and rows_above):
                found = place, headings
                break
    return found


def _unknown_header(line: _Line, split: cells.Splitter, width: int) -> str | None:
    """The line above the rows, if it has a word for each column. A title seldom has."""
    for headings in _headings(line.text, split, width):
        worded = all(re.search(r"[^\W\d]", heading) for heading in headings if heading)
        terse = all(len(re.sub(r"\s*[(\[].*", "", heading)) <= 5 for heading in headings)
        divided = re.search(r"[,;|\t]", line.text) and headings == split(line.text)
        alike = divided or terse or (split is cells.on_spaces and not line.comment)
        if worded and alike and len(headings) == width > 1 and not numbers_in(headings):
            return line.text
    return None


def _other_columns(headings: list[str], wanted: Places, rows: Rows) -> dict[str, Floats]:
    others = {}
    for place in set(range(len(headings))) - {place for place, _ in wanted.values()}:
        found = [cells.split_number(row[place]) if place < len(row) else None for _, row in rows]
        digits = [each[0] for each in found if each]
        if len(digits) == len(rows) and (mark := cells.decimal_mark(digits)):
            others[headings[place]] = np.array([cells.to_float(each, mark) for each in digits])
    return others


def _first_row(path: Path, lines: list[_Line], split: cells.Splitter, least: int) -> int:
    """With no header: the first line that is shaped like those in the middle."""
    rows = [(place, split(line.text)) for place, line in enumerate(lines) if not line.comment]
    numeric = [row for _, row in rows[:2000] if numbers_in(row) >= least]
    if not numeric:
        raise InputError(f"{path}: has no rows of numbers")
    typical = numeric[len(numeric) // 2]
    words = len(typical) - numbers_in(typical)
    for place, row in rows:
        count = numbers_in(row)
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
        if damaged or (count >= least and len(row) - count <= words):
            return place
    return 0


def _named_places(
    path: Path, headings: list[str], rows: Rows, split: cells.Splitter, recognise: Recognise
) -> tuple[Places, Rows, list[str]]:
    names = recognise(headings) or []
    if not names:
        raise InputError(f"{path}: the header {shorten(headings)} is not understood")
    if split is cells.on_spaces and any(len(row) != len(headings) for _, row in rows):
        # Names with spaces in them: the numbers that end each row still line up.
        named = [k for k, name in enumerate(names) if name]
        count = len(headings) - named[0]
        if named[0] or all(len(row) == count + 1 and numbers_in(row) == count for _, row in rows):
            headings = headings[named[0] :]
            names = names[named[0] :]
            shortest = min(len(row) for _, row in rows)
            if shortest > count or not named[0]:
                rows = [(number, row[-count:]) for number, row in rows]
            elif len({len(row) for _, row in rows}) > 1:
                number = next(number for number, row in rows if len(row) == shortest)
                raise InputError(f"{path}, line {number}: has too few values for its header")
    places: Places = {}
    for place, (heading, name) in enumerate(zip(headings, names, strict=True)):
        if name:
            if name in places:
                both = f"{shorten(places[name][1])} and {shorten(heading)}"
                raise InputError(f"{path}: the columns {both} both give {name}; keep one")
            places[name] = place, heading
    for number, row in rows:
        if numbers_in(row[len(headings) :]):
            raise InputError(
                f"{path}, line {number}: has {len(row)} values under {len(headings)} headings. "
                "With decimal commas, separate the values by semicolons or tabs"
            )
    return places, rows, headings


def _numbered_places(
    path: Path, rows: Rows, split: cells.Splitter, ragged: bool
) -> tuple[Places, Rows]:
    if split is cells.on_spaces and len({len(row) for _, row in rows}) > 1:
        rows = [(n, [cell for cell in row if cells.split_number(cell)]) for n, row in rows]
    short = sum(len(row) == 2 for _, row in rows)
    if ragged and {len(row) for _, row in rows} == {2, 3}:
        if min(short, len(rows) - short) == 1:  # OSKAR allows it, but so does a slip
            odd = next(number for number, row in rows if (len(row) == 2) == (short == 1))
            log.warning(
                "%s, line %d: alone has %s z; a missing z is read as 0",
                path,
                odd,
                "no" if short == 1 else "a",
            )
        rows = [(number, [*row, "0"][:3]) for number, row in rows]
    width = len(rows[len(rows) // 2][1])
    sample = [row for _, row in rows[:200]]
    numeric = [
        k
        for k in range(width)
        if 2 * numbers_in([r[k] for r in sample if k < len(r)]) >= len(sample)
    ]
    for number, row in rows:
        if numbers_in(row[width:]):
            raise InputError(f"{path}, line {number}: has {len(row)} values; others have {width}")
    return {str(name): (place, "") for name, place in enumerate(numeric)}, rows


def _columns(
    path: Path, places: Places, rows: Rows, may_be_blank: Collection[str]
) -> tuple[dict[str, Column], str]:
    parts: dict[str, list[tuple[str, str]]] = {name: [] for name in places}
    for number, row in rows:
        for name, (place, heading) in places.items():
            cell = row[place] if place < len(row) else ""
            found = cells.split_number(cell)
            if (
                found is None
                and (name in may_be_blank or "*" in may_be_blank)
                and cells.is_blank(cell)
            ):
                found = "nan", ""
            if found is None:
                where = shorten(heading) if heading else place + 1
                problem = f"{shorten(cell)} is not a number" if cell else "has no value"
                raise InputError(f"{path}, line {number}, column {where}: {problem}")
            parts[name].append(found)
    mark = cells.decimal_mark([digits for column in parts.values() for digits, _ in column])
    if mark is None:
        raise InputError(f"{path}: mixes decimal points and decimal commas; use one of them")
    columns = {}
    for name, column in parts.items():
        values = np.array([cells.to_float(digits, mark) for digits, _ in column])
        units = {
            unit for (_, unit), value in zip(column, values, strict=True) if unit or abs(value) > 0
        }
        if len(units) > 1:
            raise InputError(f"{path}: column {places[name][0] + 1} mixes units; use one")
        unit = units.pop() if units else ""
        whole = all(digits.lstrip("+-").isdigit() for digits, _ in column)
        columns[name] = Column(places[name][1] + (f" [{unit}]" if unit else ""), values, whole)
    return columns, mark


def heading_words(heading: str) -> list[str]:
    """In lower case, split at punctuation and at camelCase."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\b[xyz])(?=[A-Z][a-z])", " ", heading)
    return re.findall(r"[^\W_]+|°", spaced.lower())
