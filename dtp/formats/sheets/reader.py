"""The one reader of sheets: from rows of cells to a kind's columns, with an account of the rest."""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.sheets import bulk, cells
from dtp.formats.sheets.account import LEFT, Account, column_label
from dtp.formats.sheets.cells import numbers_in
from dtp.formats.sheets.grid import Grid, Places
from dtp.formats.sheets.headings import (
    UNCLEAR,
    ColumnRule,
    Kind,
    Match,
    Unit,
    heading_words,
    recognised,
    unit_in,
)
from dtp.formats.sheets.lines import (
    MOST_TITLE_LINES,
    UNIT_WORD,
    Line,
    SheetLayout,
    is_like,
    layout_of,
    lines_of,
)

log = logging.getLogger(__name__)
_SKIPPED = ColumnRule("skip", "skip", type="unused")
_NO_READING = 9e37  # SCPI's infinity is 9.9E37, and its NaN 9.91E37
_CLOCK = re.compile(r"\d:\d\d|\d{4}-\d\d-\d\d|\d/\d\d?/\d")
_SUMMARY = re.compile(r"(totals?|sum|mean|average)\b", re.I)
_HEAD_LINES, _TAIL_LINES = 1000, 100  # they show how a long file is written

Rows = list[tuple[int, list[str]]]


class Column(NamedTuple):
    heading: str
    """The heading, with any unit from a row of units or from the cells themselves."""
    values: Floats
    unit: Unit | None = None
    typed_whole: bool = False
    """No cell has a decimal mark."""

    @property
    def scaled(self) -> Floats:
        """The values in their quantity's first unit, which is what a heading with no unit means."""
        return self.values * self.unit.factor if self.unit else self.values

    def at(self, row: int) -> float:
        """Return one value of `scaled`."""
        return float(self.values[row]) * (self.unit.factor if self.unit else 1.0)


@dataclass(frozen=True)
class Sheet:
    """A sheet's columns, keyed by their declared names."""

    path: Path
    columns: dict[str, Column]
    texts: dict[str, list[str]]
    headings: dict[str, str]
    spare: dict[str, list[str]]
    """The cells of the columns that are not read, by heading."""
    line_numbers: Ints
    preamble: str
    """The title, the comments and the header."""
    account: Account
    indices: tuple[int, ...]
    """The place of each of `columns` in a row."""
    mark: str
    """The decimal mark."""
    places: Places

    def __len__(self) -> int:
        return len(self.line_numbers)

    def record(self, row: int | np.integer) -> str:
        """Return where a record is in the file, as in "line 7"."""
        return self.places.record(self.line_numbers[row])

    def place(self, row: int | np.integer) -> str:
        return f"{self.path}, {self.record(row)}"

    def of_rows(self, rows: Ints) -> "Sheet":
        """Return a copy with these rows alone."""
        return replace(
            self,
            columns={name: c._replace(values=c.values[rows]) for name, c in self.columns.items()},
            texts={name: [column[k] for k in rows] for name, column in self.texts.items()},
            spare={},
            line_numbers=self.line_numbers[rows],
        )

    def refuse(self, wrong: Bools, why: str) -> None:
        if wrong.any():
            raise InputError(f"{self.place(wrong.argmax())}: {why}")

    def say_unused(self, names: Iterable[str], why: str) -> None:
        """Warn that columns which were read play no part in the result."""
        labels = [shorten(self.headings[name] or name) for name in names]
        verb = "are" if labels[1:] else "is"
        log.warning("%s: %s %s not used: %s", self.path, " and ".join(labels), verb, why)


def read_columns(grid: Grid, kind: Kind, most_rows: int, named: Sequence[str] = ()) -> Sheet:
    """Read the columns of a kind from a grid.

    `named` gives the user's names, which overrule a header.
    """
    path = grid.path
    if grid.line_count > 4 * most_rows + MOST_TITLE_LINES:
        raise InputError(f"{path}: has more than the limit of {most_rows:,} rows")
    is_long = grid.rows is None and grid.line_count > 100 * _HEAD_LINES
    sheet = _long_sheet(grid, kind, named) if is_long else None
    if sheet is None:
        lines = grid.lines()
        sheet = _sheet(grid, lines, layout_of(path, lines, kind), kind, named)
    if (count := len(sheet)) > most_rows:
        raise InputError(f"{path}: has {count:,} rows; the limit is {most_rows:,}")
    sheet.account.report(kind.option)
    return sheet


def _long_sheet(grid: Grid, kind: Kind, named: Sequence[str]) -> Sheet | None:
    """Read a long sheet: its head and tail with every check, and the rest in bulk if it is like
    them."""
    path, text = grid.path, grid.text
    start, end = 0, len(text)
    for _ in range(_HEAD_LINES):
        start = text.index("\n", start) + 1
    for _ in range(_TAIL_LINES):
        end = text.rindex("\n", 0, end)
    head = lines_of(path, text[:start])
    tail = lines_of(path, text[end + 1 :], text.count("\n") - _TAIL_LINES + 2)
    layout = layout_of(path, head + tail, kind)
    sheet = _sheet(grid, head + tail, layout, kind, named)
    if sheet.texts or len(sheet.account.columns) < len(layout.typical):
        return None
    roles = {role: set(np.asarray(each).tolist()) for role, each in sheet.account.lines.items()}

    def between(read: Sheet, first: float, last: float) -> tuple[Floats, Ints]:
        within = (read.line_numbers >= first) & (read.line_numbers <= last)
        return np.array([c.values[within] for c in read.columns.values()]), read.line_numbers[
            within
        ]

    parts = [between(sheet, 0, _HEAD_LINES)]
    delimiter = next((d for d in "\t;|," if d in text[start : start + 999]), None)
    delimiter = None if layout.split is cells.on_spaces else delimiter
    for first, part in bulk.chunks(text, start, end, _HEAD_LINES + 1):
        is_usable = sheet.mark == "." or (delimiter != "," and "." not in part)
        plain = (
            bulk.plain_rows(part.replace(sheet.mark, "."), len(layout.typical), delimiter)
            if is_usable
            else None
        )
        if plain is not None and np.abs(plain).max(initial=0) < _NO_READING:
            own = [number for number, line in enumerate(part.split("\n"), first) if line.strip()]
            parts.append((plain[:, sheet.indices].T, np.array(own, np.int32)))
            continue
        other = _sheet(grid, head + lines_of(path, part, first) + tail, layout, kind, named)
        if other.account.columns != sheet.account.columns:
            return None
        parts.append(between(other, first, first + part.rstrip("\n").count("\n")))
        for role in roles.keys() - {"records"}:
            roles[role].update(other.account.lines[role])
    parts.append(between(sheet, _HEAD_LINES + 1, np.inf))
    numbers = np.concatenate([own for _, own in parts])
    joined = {
        name: column._replace(values=np.concatenate([values[k] for values, _ in parts]))
        for k, (name, column) in enumerate(sheet.columns.items())
    }
    account = sheet.account._replace(lines={role: sorted(each) for role, each in roles.items()})
    account.lines["records"] = numbers
    return replace(sheet, columns=joined, line_numbers=numbers, account=account)


def _sheet(
    grid: Grid, lines: list[Line], layout: SheetLayout, kind: Kind, named: Sequence[str]
) -> Sheet:
    path = grid.path
    split, typical, start, headings, _ = layout
    above = lines[: start - bool(headings)]
    header = [line.number for line in lines[len(above) : start]]
    rows = [(line.number, line.cells(split)) for line in lines[start:] if not line.comment]
    units: list[str] = []
    if headings:
        repeated = lines[start - 1].cells(split)
        header += [number for number, row in rows if row == repeated]
        rows = [(number, row) for number, row in rows if row != repeated]
        first = rows[0][1] if rows else []
        if (
            len(first) <= len(headings)
            and not numbers_in(first)
            and any(map(UNIT_WORD.fullmatch, first))
        ):
            header.append(rows.pop(0)[0])
            padding = [""] * (len(headings) - len(first))
            units = padding + first if split is cells.on_spaces else first + padding
    if kind.bare is None and not (headings or named) and {len(row) for _, row in rows} == {2, 3}:
        rows = _with_z(path, rows)
        layout = layout._replace(typical=[*typical, "0"][:3])
    matches = _matches(path, layout, kind, named)
    headings = [*(headings or ()), *[""] * len(matches)][: len(matches)]
    footers = _without_footers(rows, matches)
    rows = _lined_up(path, rows, layout, matches)

    def cells_at(place: int) -> list[str]:
        return [row[place] if place < len(row) else "" for _, row in rows]

    table = [cells_at(place) for place in range(len(matches))]
    read = _chosen(path, kind, headings, matches, table)
    numbers = np.array([number for number, _ in rows])
    numeric = {place: match for place, match in read.items() if match.field.type != "text"}

    def cell_in(place: int) -> Callable[[int], str]:
        label = column_label(place, headings[place])
        return lambda row: f"{path}, {grid.places.cell(numbers[row], place, label)}"

    parsed = {
        place: _parsed(table[place], match, cell_in(place)) for place, match in numeric.items()
    }
    mark = cells.decimal_mark([digits for column in parsed.values() for digits, _ in column])
    if mark is None:
        raise InputError(f"{path}: mixes decimal points and decimal commas; use one of them")
    values = {
        match.name: _column(
            path,
            cell_in(place),
            parsed[place],
            mark,
            headings[place],
            units[place] if units else "",
            match,
        )
        for place, match in numeric.items()
    }

    fates = []
    spare = {}
    for place, (heading, match) in enumerate(zip(headings, matches, strict=True)):
        label = column_label(place, heading)
        if match and place in read:
            unit = values[match.name].unit if place in numeric else None
            fates.append((label, match.name + (f" in {unit.name}" if unit else "")))
        elif match and match.field.type == "unused":
            fates.append((label, "skipped"))
        elif any(table[place]):
            spare[heading or f"column {label}"] = table[place]
            is_a_count = not heading and table[place] in (
                [str(k + first) for k in range(len(rows))] for first in (0, 1)
            )
            fates.append((label, "a count of the rows" if is_a_count else LEFT))
        else:
            fates.append((label, "empty"))
    # A line that is shaped like a record may be one, so it is never passed over in silence.
    others = above + [line for line in lines[start:] if line.comment]
    unclear = {
        line.number
        for line in others
        if len(typical) > 1 and numbers_in(typical) > 1 and is_like(line.cells(split), typical)
    }
    unclear |= {line.number for line in others[len(above) :] if is_like(line.cells(split), typical)}
    roles: dict[str, Sequence[int] | Ints] = {
        "title and comments": [line.number for line in others if line.number not in unclear],
        "header": sorted(header),
        "records": numbers,
        LEFT: sorted({*footers, *unclear}),
    }
    if grid.places.long_rows:
        roles = {role: roles[role] for role in ("title and comments", LEFT)}
        roles["records, one in each column"] = grid.places.long_rows
    return Sheet(
        path,
        values,
        {match.name: table[place] for place, match in read.items() if place not in numeric},
        {match.name: headings[place] for place, match in read.items()},
        spare,
        numbers,
        "\n".join(line.text for k, line in enumerate(lines) if k < start or line.comment),
        Account(path, kind.what, roles, fates),
        tuple(numeric),
        mark,
        grid.places,
    )


def _matches(
    path: Path, layout: SheetLayout, kind: Kind, named: Sequence[str]
) -> list[Match | None]:
    """Identify each column: by the user's names, by the header, or by the count of columns."""
    _, typical, _, headings, is_understood = layout
    width = len(headings or typical)
    numeric = [
        k for k, cell in enumerate(typical) if cells.is_value(cell) or cells.is_blank(cell or "-1")
    ]
    if headings and is_understood and len(named) not in (width, len(numeric)):
        return recognised(headings, kind) or []
    if not (named or headings) and kind.bare is None:
        numbered = {
            k: Match(str(n), ColumnRule("", "", kind.forms[0].fields[0].units))
            for n, k in enumerate(numeric)
        }
        name = Match("name", ColumnRule("name", "", type="text", may_repeat=True))
        return [numbered.get(k, name) for k in range(width)]
    names = named or (None if headings else (kind.bare or {}).get(len(numeric)))
    if not names:
        found = (
            f"the header {shorten(', '.join(headings))} is not understood"
            if headings
            else "has no header that dtp knows"
        )
        raise InputError(
            f"{path}: {found}. Name its {width} columns in a header such as {kind.header}, or in "
            f"{kind.option}"
        )
    if len(names) not in (width, len(numeric)):
        raise InputError(f"{path}: has {width} columns, and {kind.option} names {len(names)}")
    own = recognised(names, kind)
    if own is None or any(
        not match and name != "skip" for name, match in zip(names, own, strict=True)
    ):
        raise InputError(
            f"{kind.option}: should have names such as {kind.header}, or skip; not "
            f"{shorten(list(names))}"
        )
    matches: list[Match | None] = [None] * width
    for place, match in zip(range(width) if len(names) == width else numeric, own, strict=True):
        if match and headings and not match.unit:
            match = match._replace(unit=unit_in(headings[place], match.field.units))
        matches[place] = match or Match("skip", _SKIPPED)
    return matches


def _without_footers(rows: Rows, matches: Sequence[Match | None]) -> list[int]:
    """Take the last lines off for as long as they are no records, and give their numbers."""
    numeric = [
        k for k, match in enumerate(matches) if match and match.field.type.startswith("number")
    ]
    is_numbered = len(rows) > 2 and all(row and cells.is_value(row[0]) for _, row in rows[:2])

    def is_a_footer(row: list[str]) -> bool:
        first = row[0] if row else ""
        if not re.match(r"[^\W\d]", first) or cells.is_blank(first) or cells.is_value(first):
            return False
        if _SUMMARY.match(first) and (is_numbered or _sums_up(row, rows[:-1], numeric)):
            return True
        if any(k < len(row) and cells.is_value(row[k]) for k in numeric if 0 not in numeric):
            return first.endswith(":")
        is_a_label = re.fullmatch(r"\S*\d\S*", first)
        is_damaged = len(row) == len(matches) > 1 and not (
            first.endswith(":") or (is_numbered and not numbers_in(row))
        )
        return not (is_a_label or is_damaged)

    footers = []
    while len(rows) > 1 and is_a_footer(rows[-1][1]):
        footers.append(rows.pop()[0])
    return footers


def _sums_up(last: list[str], rows: Rows, places: Sequence[int]) -> bool:
    """Return whether the last row holds the sums of the columns above it, or their means."""

    def number(row: list[str], place: int) -> float:
        found = cells.split_number(row[place]) if place < len(row) else None
        return cells.to_float(found[0], cells.decimal_mark(found[:1]) or ".") if found else np.nan

    given = np.array([number(last, place) for place in places])
    above = np.array([[number(row, place) for place in places] for _, row in rows])
    sums = np.nansum(above, axis=0)
    return len(rows) > 1 and any(
        np.allclose(np.where(np.isnan(given), each, given), each, 0.01, 0.006)
        for each in (sums, sums / len(rows))
    )


def _with_z(path: Path, rows: Rows) -> Rows:
    """Give z = 0 to rows that have no z.

    OSKAR lets rows of two and of three numbers mix. If just one differs, that may be a slip.
    """
    short = sum(len(row) == 2 for _, row in rows)
    if min(short, len(rows) - short) == 1:
        odd = next(number for number, row in rows if (len(row) == 2) == (short == 1))
        has = "no" if short == 1 else "a"
        log.warning("%s, line %d: alone has %s z; a missing z is read as 0", path, odd, has)
    return [(number, [*row, "0"][:3]) for number, row in rows]


def _lined_up(path: Path, rows: Rows, layout: SheetLayout, matches: Sequence[Match | None]) -> Rows:
    """Return the rows, with no more cells than there are columns, and each under its own."""
    width = len(matches)
    widths = {len(row) for _, row in rows}
    words = next(
        (k for k, match in enumerate(matches) if match and match.field.type.startswith("number")), 0
    )
    if layout.split is cells.on_spaces and words and widths != {width}:
        # Names with spaces in them: the numbers that end each row still line up.
        count = width - words
        if min(widths) > count:
            rows = [
                (
                    n,
                    [" ".join(row[:-count]), *[""] * (words - 1), *row[-count:]]
                    if len(row) != width
                    else row,
                )
                for n, row in rows
            ]
        elif len(widths) > 1 and not any(m and m.field.type == "number or blank" for m in matches):
            raise InputError(
                f"{path}, line {min(rows, key=lambda row: len(row[1]))[0]}: has too few values "
                "for its header"
            )
    for number, row in rows:
        if numbers_in(row[width:]):
            has_clock = any(map(_CLOCK.search, row))
            remedy = (
                "It holds a date or a clock time; give seconds"
                if has_clock
                else "With decimal commas, separate the values by semicolons or tabs"
            )
            raise InputError(
                f"{path}, line {number}: has {len(row)} values for {width} columns. {remedy}"
            )
    return rows


def _chosen(
    path: Path,
    kind: Kind,
    headings: list[str],
    matches: Sequence[Match | None],
    table: list[list[str]],
) -> dict[int, Match]:
    """Return the columns to read, by place.

    An empty one is passed over, if the rest can do without it.
    """
    chosen: dict[str, tuple[int, Match]] = {}
    found = [
        (k, match) for k, match in enumerate(matches) if match and match.field.type != "unused"
    ]
    for place, match in sorted(found, key=lambda each: each[1].rank):
        if not any(table[place]) and (
            not headings[place] or recognised(headings[:place] + headings[place + 1 :], kind)
        ):
            continue
        first, rival = chosen.setdefault(match.name, (place, match))
        if first != place and rival.rank == match.rank and not match.field.may_repeat:
            both = " and ".join(column_label(k, headings[k]) for k in (first, place))
            raise InputError(
                f"{path}: the columns {both} both give {match.name}; keep one, or skip one in "
                f"{kind.option}"
            )
    return dict(sorted(chosen.values(), key=lambda each: each[0]))


def _parsed(
    column: list[str], match: Match, cell_at: Callable[[int], str]
) -> list[tuple[str, str]]:
    """Return each cell's digits and unit. `cell_at` names a row's cell."""
    found = [*map(cells.split_number, column)]
    for row in (row for row, each in enumerate(found) if each is None):
        cell = column[row]
        if match.field.type != "number or blank" or not cells.is_blank(cell):
            problem = f"{shorten(cell)} is not a number" if cell else "has no value"
            problem += "; give seconds, and no date or clock time" * bool(_CLOCK.search(cell))
            raise InputError(f"{cell_at(row)}: {problem}")
    return [each or ("nan", "") for each in found]


def _column(
    path: Path,
    cell_at: Callable[[int], str],
    parsed: list[tuple[str, str]],
    mark: str,
    heading: str,
    below: str,
    match: Match,
) -> Column:
    """Build a column from its parsed cells.

    `below` is what a row of units has under the heading.
    """
    values = np.array([cells.to_float(digits, mark) for digits, _ in parsed])
    label = shorten(heading or match.name)
    is_lost = np.isfinite(values) & (np.abs(values) >= _NO_READING) & (np.abs(values) < 1e38)
    if is_lost.any() and match.field.type == "number":
        place = cell_at(int(is_lost.argmax()))
        raise InputError(f"{place}: holds an instrument's mark for no reading")
    values[is_lost] = np.nan
    in_cells = {
        unit
        for (_, unit), size in zip(parsed, np.abs(values).tolist(), strict=True)
        if unit or size > 0
    }
    stated = [word for word in (below.strip("[]()"), *in_cells) if heading_words(word)]
    heading += "".join(f" [{word}]" for word in stated)
    known = match.field.units
    units = {match.unit, *(unit_in(f"[{word}]", known) for word in stated)} - {None}
    if len(units) > 1 or len(in_cells) > 1:
        raise InputError(f"{path}: the column {label} mixes units; use one")
    if UNCLEAR in units:
        raise InputError(
            f"{path}: the unit of the column {shorten(heading)} is unclear; use "
            f"{', '.join(unit.name for unit in known)}"
        )
    is_whole = all(digits.lstrip("+-").isdigit() for digits, _ in parsed)
    return Column(heading, values, units.pop() if units else None, is_whole)
