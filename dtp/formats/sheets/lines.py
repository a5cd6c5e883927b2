"""A sheet's text as its preamble, its header and its rows of cells."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dtp.base.errors import InputError
from dtp.formats.sheets import cells
from dtp.formats.sheets.cells import Splitter, numbers_in
from dtp.formats.sheets.headings import Kind, recognised

_TRAILING_COMMENT = re.compile(
    r"(?<=[\d.,;])(\s+(#\s|#[a-z]|%\s|!\s|//)|(?<=\d)#|\s+#(?![A-Z/0]+[!?]|N/A)\w).*"
)
_RULE = re.compile(r"[-=_+|,;\"\s]*")
_HEADING = re.compile(r'"[^"]*"|[^\s(\[]*(?:\s*[(\[][^)\]]*[)\]]+)+|\S+')
UNIT_WORD = re.compile(
    r"[(\[]?(/|in|mm|cm|m|deg|°|m?rad|db[a-z]{0,2}|wavelengths?|λ|[munp]?s|[kmg]?hz)[)\]]?", re.I
)
_LOST_NUMBER = re.compile(r"\d|^(nan|n/?a|null|none|#.*|\W*)$", re.IGNORECASE)
_LONGEST_LINE = 2_000_000  # 65,536 elements in one row
MOST_TITLE_LINES = 500


class Line(NamedTuple):
    number: int
    text: str
    comment: bool
    given: list[str] | None = None
    """Its cells, if the file has cells of its own. `text` then serves only to show them."""

    def cells(self, split: Splitter) -> list[str]:
        return split(self.text) if self.given is None else self.given


class SheetLayout(NamedTuple):
    """How a sheet's lines are written."""

    split: Splitter
    typical: list[str]
    """The cells of a row from the middle."""
    start: int
    """The place of the first line after the header, or of the first row."""
    headings: list[str] | None
    is_understood: bool = False


def lines_of(path: Path, text: str, first_number: int = 1) -> list[Line]:
    lines = []
    for number, raw in enumerate(cells.plain(text).split("\n"), first_number):
        if len(raw) > _LONGEST_LINE:
            raise InputError(f"{path}, line {number}: is over {_LONGEST_LINE:,} characters long")
        if _RULE.fullmatch(raw) or re.fullmatch(r'"?sep=.?"?', raw.strip(" "), re.I):
            continue
        if mark := cells.COMMENT.match(raw.strip()):
            lines.append(Line(number, raw.strip()[mark.end() :].strip(" "), True))
        else:
            lines.append(Line(number, _TRAILING_COMMENT.sub("", raw).strip(" "), False))
    return lines


def line_of_cells(number: int, row: Sequence[str]) -> Line | None:
    """Return a row of a workbook or an array, without remarks at its end.

    None if it holds nothing.
    """
    given = [cells.plain(cell).strip() for cell in row]
    text = "\t".join(given).rstrip()
    if _RULE.fullmatch(text):
        return None
    if mark := cells.COMMENT.match(text.strip()):
        return Line(number, text.strip()[mark.end() :].strip(" "), True)
    if remark := _TRAILING_COMMENT.search(text):
        text = text[: remark.start()]
    given = given[: text.count("\t") + 1]
    given[-1] = text.rpartition("\t")[2]
    return Line(number, text, False, given)


def _headings(text: str, split: Splitter, width: int) -> list[list[str]]:
    """Return the ways to read a header line, likeliest first.

    It may not share the rows' separator.
    """
    spaced: list[str] = []
    for word in _HEADING.findall(text[:4000]):
        if spaced and UNIT_WORD.fullmatch(word):
            spaced[-1] += f" {word}"
        else:
            spaced.append(word.strip('"'))
    loose = [part.strip() for part in re.split(r"[,;\t]", text)]
    if split is not cells.on_spaces:
        is_like_the_rows = len(split(text)) >= max(width, 2)
        return [split(text)] if is_like_the_rows else [split(text), loose, spaced]
    wide = re.split(r"\s{2,}(?![^(\[]*[)\]]|\s|[(\[])", text.strip())
    return [wide, spaced, loose] if len(wide) == width else [spaced, wide, loose]


def layout_of(path: Path, lines: list[Line], kind: Kind) -> SheetLayout:
    filled = [line for line in lines if not line.comment]
    split, least = cells.choose_splitter([line.text for line in filled])
    if any(line.given for line in filled):
        split = cells.on_tabs  # for a header within a comment
    middle = lines[len(lines) // 2 :][:40] + lines[: len(lines) // 2][-40:][::-1]
    rows = [line.cells(split) for line in middle if not line.comment]
    rows = [row for row in rows if numbers_in(row) >= least][:9]
    typical = sorted(rows, key=len)[len(rows) // 2] if rows else []
    width = max(map(len, rows), default=0)  # a row may lack its last cells
    if header := _find_header(lines, split, least, typical, width, kind):
        return SheetLayout(split, typical, header[0] + 1, header[1], True)
    if not rows:
        raise InputError(f"{path}: has no rows of numbers")
    start = _first_row(lines, split, least, typical)
    headings = _unknown_header(lines[start - 1], split, len(typical)) if start else None
    return SheetLayout(split, typical, start, headings)


def is_like(row: Sequence[str], typical: Sequence[str]) -> bool:
    """Return whether a row has numbers where the typical row does, and no word where that has
    nothing."""
    return len(row) == len(typical) and all(
        cells.is_value(cell) if cells.is_value(usual) else bool(usual or not cell)
        for cell, usual in zip(row, typical, strict=True)
    )


def _find_header(
    lines: list[Line], split: Splitter, least: int, typical: list[str], width: int, kind: Kind
) -> tuple[int, list[str]] | None:
    """Find the last header before the rows. A title that speaks of "x, y" gives way to it."""
    found = None
    has_rows_above = False
    for place, line in enumerate(lines[:MOST_TITLE_LINES]):
        row = line.cells(split)
        if numbers_in(row) >= least:
            if found and not line.comment and is_like(row, typical):
                break
            has_rows_above |= not line.comment
            continue
        text = re.sub(r"^(columns?|format|fields)\s*[:=]\s*", "", line.text, flags=re.I)
        for headings in _headings(text, split, width):
            is_prose = len(headings) > width + 2 and (line.comment or len(headings) > 2 * width)
            is_a_setting = re.search(r"(?i)(?<![a-z])units?(?![a-z])", "".join(headings[:1]))
            is_a_remark = (
                is_prose
                or (is_a_setting and len(headings) <= 2)
                or (line.comment and has_rows_above)
            )
            if width and not is_a_remark and recognised(headings, kind):
                found = found if found and found[1] == headings else (place, headings)
                break
    return found


def _unknown_header(line: Line, split: Splitter, width: int) -> list[str] | None:
    """Return the line above the rows, if it has a word for each column. A title seldom has."""
    for headings in _headings(line.text, split, width):
        worded = all(re.search(r"[^\W\d]", heading) for heading in headings if heading)
        terse = all(len(re.sub(r"\s*[(\[].*", "", heading)) <= 5 for heading in headings)
        divided = re.search(r"[,;|\t]", line.text) and headings == line.cells(split)
        alike = divided or terse or (split is cells.on_spaces and not line.comment)
        if worded and alike and len(headings) == width > 1 and not numbers_in(headings):
            return headings
    return None


def _first_row(lines: list[Line], split: Splitter, least: int, typical: list[str]) -> int:
    """Return the first row of a sheet with no header: it is shaped like those in the middle, or is
    damaged."""
    words = len(typical) - numbers_in(typical)
    for place, line in enumerate(lines):
        row = [] if line.comment else line.cells(split)
        count = numbers_in(row)
        is_damaged = len(row) == len(typical) and any(
            (cells.split_number(row[0]) or _LOST_NUMBER.search(cell))
            and not cells.split_number(cell)
            for cell, usual in zip(row, typical, strict=True)
            if cells.split_number(usual)
        )
        is_lost = len(row) == len(typical) == 1 and cells.is_blank(row[0])
        if (count and is_damaged) or is_lost or (count >= least and len(row) - count <= words):
            return place
    return 0
