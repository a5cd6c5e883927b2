"""The one way in which a file's rows are joined to the array's elements.

A file may name its elements by number, by name, by row and column, or by position. With none of
these, its rows are in the elements' order.
"""

import logging
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dtp.antenna import layout
from dtp.base.arrays import Floats, Ints
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.positions.units import AXES, wavelengths_per
from dtp.formats.sheets.headings import ColumnRule
from dtp.formats.sheets.reader import Sheet
from dtp.model.spec import Origin

log = logging.getLogger(__name__)

_THING = r"(el|elem|element|antenna|ant)"
_NUMBER = r"(no|nr|num|number|id|index|idx)"
LABELS = (
    ColumnRule("element", rf"({_THING} ?)?{_NUMBER}?|k|n|#", type="text"),
    ColumnRule("name", rf"(({_THING}|source) ?)?(name|label)", type="text"),
    ColumnRule("row", rf"row( {_NUMBER})?|iy", type="text"),
    ColumnRule("col", rf"col(umn)?( {_NUMBER})?|ix", type="text"),
)
KEYS = (*LABELS, *AXES)
"""The columns by which any sheet may name the elements."""
_NUMBERED = re.compile(r"(.*?)0*(\d{1,9})(\D*)")
_NEAR_SPACINGS = 0.2  # a position in another file may be rounded by so much


def key_of(cell: str) -> int | str:
    """Return a cell's key, in which 7, 7.0 and 007 are one number, and Ant07 and ant7 one name."""
    if cell.isdecimal() and len(cell) <= 18:  # as most are, and ten times as quick
        return int(cell)
    if whole := re.fullmatch(r"\+?(\d{1,18})([.,]0*)?", cell):
        return int(whole[1])
    if re.fullmatch(r"\d\.\d+e\+?\d\d?", cell, re.IGNORECASE) and float(cell).is_integer():
        return int(float(cell))
    return re.sub(r"(?<!\d)0+(?=\d)", "", cell.casefold().lstrip("'"))


def numbers_of(labels: Sequence[str]) -> list[int] | None:
    """Return the labels as whole numbers, if they differ only in one, as ant07 and ant12 do."""
    keys = [*map(key_of, labels)]
    if all(isinstance(key, int) for key in keys):
        return [int(key) for key in keys]
    parts = [_NUMBERED.fullmatch(str(key)) for key in keys]
    if None in parts or len({(part[1], part[3]) for part in parts if part}) > 1:
        return None
    return [int(part[2]) for part in parts if part]


def runs_in_order(labels: Sequence[str]) -> bool:
    numbers = numbers_of(labels)
    return numbers is None or numbers == sorted(numbers)


@dataclass(frozen=True)
class ElementKeys:
    """All that names the array's elements, in their order."""

    positions: Floats
    """The positions, in wavelengths."""
    origin: Origin = field(default_factory=Origin)

    @property
    def label_sets(self) -> list[Sequence[str]]:
        return [labels for labels in (self.origin.labels, self.origin.names) if labels]

    def grid(self) -> list[tuple[int, int]] | None:
        """Return each element's row and column, from 0: by its file, or on its lattice."""
        if self.origin.grid:
            return _from_zero(self.origin.grid)
        lattice = layout.find_lattice(self.positions)
        if lattice is None:
            return None
        columns, rows = (axis.index for axis in lattice)
        staggered = len(set(((columns + rows) % 2).tolist())) == 1 and rows.max() > 0
        return list(zip(rows.tolist(), (columns // (2 if staggered else 1)).tolist(), strict=True))


def _from_zero(pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """Count rows and columns from 0, if they are counted from 1."""
    return [
        (row, column) for row, column in (np.array(pairs) - (np.min(pairs, axis=0) == 1)).tolist()
    ]


def grid_in(sheet: Sheet) -> list[tuple[int, int]]:
    """Return each row's pair in the columns `row` and `col`."""
    pairs = []
    for record, pair in enumerate(zip(sheet.texts["row"], sheet.texts["col"], strict=True)):
        row, column = map(key_of, pair)
        if not (isinstance(row, int) and isinstance(column, int)):
            raise InputError(f"{sheet.place(record)}: its row and column should be whole numbers")
        pairs.append((row, column))
    return pairs


def refuse_repeats(sheet: Sheet, keys: Sequence[Hashable], shown: Sequence[str]) -> None:
    first: dict[Hashable, int] = {}
    for row, key in enumerate(keys):
        if (earlier := first.setdefault(key, row)) != row:
            raise InputError(
                f"{sheet.place(row)}: {shown[row]} has a row already, on {sheet.record(earlier)}"
            )


def check_labels(sheet: Sheet, labels: Sequence[str]) -> None:
    sheet.refuse(np.array([not label for label in labels], bool), "names no element")
    refuse_repeats(sheet, [*map(key_of, labels)], [f"element {label[:40]}" for label in labels])


def has_keys(sheet: Sheet) -> bool:
    return any(key.name in sheet.headings for key in KEYS)


def rows_for(sheet: Sheet, element_keys: ElementKeys) -> Ints:
    """Return, for each element, its row of the sheet. Several keys must agree."""
    path = sheet.path
    joiner = _Joiner(sheet, element_keys)
    size = len(element_keys.positions)
    orders = {
        sheet.headings.get(name) or name: joiner.by_label(sheet.texts[name])
        for name in ("element", "name")
        if name in sheet.texts and (name == "element" or joiner.can_use_names())
    }
    if {"row", "col"} <= sheet.texts.keys():
        orders["row and column"] = joiner.by_grid()
    if "x" in sheet.columns:
        by_position = joiner.by_position()
        is_own_export = "wavelengths" in sheet.headings["x"]  # which may count its rows from 0
        orders = ({} if is_own_export else orders) | {"position": by_position}
    if not orders:
        if len(sheet) != size:
            raise InputError(f"{path}: has {len(sheet)} rows for {size} elements")
        joiner.check_keyless()
        return np.arange(size)
    (first_name, first), *others = orders.items()
    for name, other in others:
        if (differ := first != other).any():
            place = sheet.place(first[differ.argmax()])
            raise InputError(f"{place}: its {first_name} and its {name} name different elements")
    return first


class _Joiner:
    def __init__(self, sheet: Sheet, element_keys: ElementKeys) -> None:
        self._path = sheet.path
        self._sheet = sheet
        self._element_keys = element_keys
        self._size = len(element_keys.positions)

    def _match(
        self,
        given: Sequence[Hashable],
        shown: Sequence[str],
        known: Sequence[Hashable],
        names: Sequence[str],
    ) -> Ints:
        """Return the row of each `known` key.

        `shown` and `names` put the `given` and the `known` keys into words.
        """
        path = self._path
        sheet = self._sheet
        wanted = set(known)
        for row, key in enumerate(given):
            if key not in wanted:
                raise InputError(
                    f"{sheet.place(row)}: the array has no {shown[row]}; its "
                    f"elements run from {names[0]} to {names[-1]}"
                )
        refuse_repeats(sheet, given, shown)
        rows = {key: row for row, key in enumerate(given)}
        for key, name in zip(known, names, strict=True):
            if key not in rows:
                raise InputError(
                    f"{path}: has {len(given)} rows for {self._size} elements, and none for {name}"
                )
        return np.array([rows[key] for key in known])

    def can_use_names(self) -> bool:
        """Return whether the sheet's names are to be used as a key.

        Beside another key, names that the array does not have are only a remark.
        """
        sheet = self._sheet
        has_another_key = "element" in sheet.texts or "x" in sheet.columns or "row" in sheet.texts
        given = set(map(key_of, sheet.texts["name"]))
        return not has_another_key or any(
            given & set(map(key_of, each)) for each in self._element_keys.label_sets
        )

    def by_label(self, cells: Sequence[str]) -> Ints:
        check_labels(self._sheet, cells)
        given = [*map(key_of, cells)]
        shown = [f"element {cell[:40]}" for cell in cells]
        numbers = numbers_of(cells)
        label_sets = self._element_keys.label_sets
        for labels in sorted(
            label_sets, key=lambda each: -len(set(map(key_of, each)) & set(given))
        ):
            known = [*map(key_of, labels)]
            own_numbers = numbers_of(labels)
            names = [f"element {label}" for label in labels]
            is_a_count = (
                own_numbers == [*range(1, self._size + 1)] and numbers and min(numbers) == 0
            )
            if set(known) & set(given) and not (is_a_count and self._size not in given):
                return self._match(given, shown, known, names)
            if (
                numbers
                and own_numbers
                and not is_a_count
                and isinstance(given[0], int) != isinstance(known[0], int)
            ):
                if set(numbers) <= set(own_numbers) or not runs_in_order(labels):
                    return self._match(numbers, shown, own_numbers, names)
            elif isinstance(given[0], str) or not runs_in_order(labels):
                return self._match(given, shown, known, names)
        if numbers is None and not any(isinstance(key, int) for key in given):
            raise InputError(
                f"{self._path}: names its elements, as in {shorten(cells[0])}, "
                "but the array's have "
                "no names; add them to its position file, or number them here"
            )
        keys: Sequence[Hashable] = numbers or given
        first = int(0 not in keys and self._size in keys)
        counted = range(first, first + self._size)
        return self._match(keys, shown, counted, [f"element {k}" for k in counted])

    def by_grid(self) -> Ints:
        pairs = grid_in(self._sheet)
        known = self._element_keys.grid()
        if known is None:
            raise InputError(
                f"{self._path}: gives rows and columns, but the array is on no lattice; give its "
                "position file the columns row and col too"
            )
        given = _from_zero(pairs)
        first_row, first_column = np.subtract(pairs[0], given[0]).tolist()
        names = [f"row {row + first_row}, column {column + first_column}" for row, column in known]
        return self._match(
            given, [f"row {row}, column {column}" for row, column in pairs], known, names
        )

    def by_position(self) -> Ints:
        """Join the rows to the elements by their positions.

        The file may have its own origin, and may be in the position file's axes or in dtp's.
        """
        path = self._path
        sheet = self._sheet
        origin = self._element_keys.origin
        axes = [axis for axis in "xyz" if axis in sheet.columns]
        given = np.column_stack([sheet.columns[axis].values for axis in axes])
        shown = [f"element at ({', '.join(f'{x:g}' for x in row)})" for row in given.tolist()]
        for k, axis in enumerate(axes):
            unit = sheet.columns[axis].unit
            given[:, k] *= wavelengths_per(
                unit.name if unit else origin.unit, origin.frequency_hz, path
            )
        frames = [
            each for each in (origin.as_filed, self._element_keys.positions) if each is not None
        ]
        reach = _NEAR_SPACINGS * np.median(layout.nearest(frames[0], frames[0], 2)[0])
        options = []
        for frame in frames:
            places = frame[:, ["xyz".index(axis) for axis in axes]]
            for own, theirs in (
                (places, given),
                (layout.centred(places), layout.centred(given)),
            ):
                distances, elements = layout.nearest(own, np.nan_to_num(theirs, nan=1e9))
                options.append(np.where(distances < reach, elements, -1))
        best = max(options, key=lambda elements: len(set(elements.tolist()) - {-1}))
        return self._match(
            best.tolist(), shown, range(self._size), [f"element {k}" for k in range(self._size)]
        )

    def check_keyless(self) -> None:
        """Check that no unused column could be a key, so that none is passed over in silence."""
        path = self._path
        label_sets = self._element_keys.label_sets
        sheet = self._sheet
        lone = {
            sheet.headings[name]: sheet.texts[name]
            for name in ("row", "col")
            if name in sheet.texts
        }
        for heading, cells in (sheet.spare | lone).items():
            keys = [*map(key_of, cells)]
            numbers = numbers_of(cells)
            is_distinct = len(set(keys)) == len(keys)
            own = [[*map(key_of, labels)] for labels in label_sets]
            counts = bool(numbers and is_distinct and np.ptp(numbers) == len(numbers) - 1)
            if keys in own:
                return
            if (counts and not runs_in_order(cells)) or any(set(keys) == set(each) for each in own):
                raise InputError(
                    f"{path}: the column {shorten(heading)} numbers the rows in another order. "
                    "Call it element if that is what it is, or remove it"
                )
            if heading in lone and len(set(cells)) > 1:
                log.warning(
                    "%s: the column %s alone names no element, so the rows are taken in order",
                    path,
                    shorten(heading),
                )
        if not all(map(runs_in_order, label_sets)):
            log.warning(
                "%s: names no elements, so its rows are taken in the order of the position "
                "file's rows, and not of their numbers",
                path,
            )
