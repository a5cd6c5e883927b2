"""What an export holds: a record for each entry of a table, or for each dwell of a schedule."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.feed import Feed
from dtp.base.arrays import Floats
from dtp.model.design import feed_figures, format_of, hardware_of
from dtp.model.gain import Gain
from dtp.model.goal import Goal
from dtp.model.heat import Heat
from dtp.model.table import FIGURES, Entry, Table
from dtp.model.verdict import Difference
from dtp.programmer.messages import ControlWord
from dtp.programmer.words.dcc import rig_bytes

BIT_ORDER = "element 0 is the top bit of the first byte; unused bits of the last byte are 0"
ANGLES = FIGURES[:6]
_PARTS = ("mask", "phases", "switch_mask", "gains")
_WHOLE = ("active", "acceptable", "toggles", "slot", "blanked")

Bytes = NDArray[np.uint8]


class Struct(NamedTuple):
    """A C array of structs: `NAME_{plural}[NAME_{PLURAL}]`, of the type `NAME_{name}`."""

    name: str
    plural: str
    members: list[str]
    rows: Iterable[Iterable[str]]


class Records(ABC):
    """Stored words for export.

    `parts` are their bytes, and `figures` has a column each, with NaN for none.
    """

    kind: str
    unit: str
    """What a row of `parts` stands for."""
    slots: list[int] | None = None
    """For each record, its row of `parts`, if records share them."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.antenna = table.spec.antenna

    @property
    @abstractmethod
    def parts(self) -> dict[str, Bytes]: ...

    @property
    @abstractmethod
    def figures(self) -> dict[str, Floats]: ...

    @abstractmethod
    def json(self) -> tuple[dict[str, Any], str, Iterator[str]]:
        """Return the document's head, the name of its list, and that list's items."""

    @abstractmethod
    def sheet(self) -> dict[str, Iterable[Any]]:
        """Return the columns of a CSV file."""

    @abstractmethod
    def header(self, name: str) -> tuple[str, dict[str, object], list[Struct]]:
        """Return a C header's comment, its macros and its arrays."""

    def _json_head(self) -> dict[str, Any]:
        sizes = {"bit_order": BIT_ORDER, "elements": self.antenna.size, "phase_bits": None}
        return {"checksum": self.table.checksum} | sizes | bit_counts(self.antenna.feed)

    def _cells(self, names: Iterable[str]) -> dict[str, Iterable[Any]]:
        def cells(name: str) -> Iterator[Any]:
            kind = int if name in _WHOLE else float
            return (None if value != value else kind(value) for value in self.figures[name])

        return {name: cells(name) for name in names}

    def _hex_cells(self) -> dict[str, Iterable[str]]:
        """Return the bytes as hex after 0x.

        Without 0x, a spreadsheet would round a mask of digits to a number.
        """

        def cells(rows: Bytes) -> Iterator[str]:
            return ("0x" + rows[k].tobytes().hex() for k in self.slots or range(len(rows)))

        headings = {"mask": "mask_hex_element_0_is_top_bit"}
        return {headings.get(name, f"{name}_hex"): cells(rows) for name, rows in self.parts.items()}

    def _c_parts(self, row: int) -> list[str]:
        return [c_bytes(rows[row]) for rows in self.parts.values()]

    def _c_members(self) -> list[str]:
        return [f"uint8_t {name}[{rows.shape[1]}];" for name, rows in self.parts.items()]


def bit_counts(feed: Feed) -> dict[str, int]:
    counts = {"phase_bits": feed.phase_bits, "gain_bits": feed.gain_bits}
    return {name: bits for name, bits in counts.items() if bits}


def c_bytes(row: Bytes) -> str:
    return "{0x" + row.tobytes().hex(",").replace(",", ",0x") + "}"


def _stacked(words: Iterable[dict[str, bytes]]) -> dict[str, Bytes]:
    joined: dict[str, bytearray] = {}
    count = 0
    for word in words:
        count += 1
        for name, part in word.items():
            joined.setdefault(name, bytearray()).extend(part)
    return {name: np.frombuffer(data, np.uint8).reshape(count, -1) for name, data in joined.items()}


def _difference_columns(channels: Iterable[Any]) -> dict[str, float]:
    """Return the difference channels' figures, by column.

    With no notch, the highest notch's level is 0.
    """
    return {
        f"difference_{channel.axis}_{name}": level_db
        for channel in channels
        for name, level_db in (
            ("psll_db", channel.psll_db),
            ("null_db", channel.null_db),
            ("notch_db", max(channel.notch_db, default=0.0)),
        )
    }


class TableRecords(Records):
    kind = "table"
    unit = "entry"

    @cached_property
    def parts(self) -> dict[str, Bytes]:
        table, feed = self.table, self.antenna.feed
        broken = table.spec.broken_elements((), ())
        steer = lru_cache(1)(self.antenna.steer)
        return _stacked(
            rig_bytes(
                feed, table.on(k), *feed.rig_codes(steer(table.scan(k)), table.codes(k)), *broken
            )
            for k in range(len(table))
        )

    @cached_property
    def figures(self) -> dict[str, Floats]:
        def unstored(entry: Entry) -> dict[str, float]:
            figures = {} if entry.confidence is None else {"confidence": entry.confidence}
            measured, differences = self._measured(entry)
            if self.table.spec.accept.keep_out:
                measured["keep_out_db"] = max(measured.get("keep_out_db", ()), default=0.0)
                measured["blanked"] = entry.blanked
            return figures | _difference_columns(differences) | measured

        names = list(unstored(self.table[int(self.table.blanked.argmin())]))
        rows = ([each.get(name, 0.0) for name in names] for each in map(unstored, self.table))
        columns = np.fromiter(map(tuple, rows), (float, (len(names),)), len(self.table)).T
        stored = {name: self.table.column(name) for name in FIGURES}
        return stored | dict(zip(names, columns, strict=True))

    def _measured(self, entry: Entry) -> tuple[dict[str, Any], tuple[Difference, ...]]:
        """Return the figures that are not stored, and the difference channels'.

        A blanked entry has few.
        """
        hardware = self.antenna.feed.hardware
        on = self.table.on(entry.number)
        power = {"dc_power_w": hardware.supply.watts(on)} if hardware.supply else {}
        if entry.blanked:
            return power | {"blanked": True}, ()
        has_sites = bool(self.table.spec.accept.keep_out)
        if not (self.antenna.geometry.monopulse or hardware.coupling or has_sites):
            return self.table.gain(entry.number).figures() | power, ()
        goal = Goal(self.table.spec, entry.demand)
        verdict = goal.check(on, entry.codes)
        figures: dict[str, Any] = feed_figures(goal, verdict)
        figures.pop("trim_loss_db", None)
        figures |= {"keep_out_db": list(verdict.keep_out_db)} if has_sites else {}
        return figures, verdict.difference

    def json(self) -> tuple[dict[str, Any], str, Iterator[str]]:
        spec = self.table.spec
        head = format_of("dtp-table", spec) | hardware_of(self.antenna.feed) | self._json_head()
        head |= {"accept": spec.accept.model_dump(), "positions": self.antenna.positions.tolist()}
        return head, "entries", (json.dumps(self._json_entry(entry)) for entry in self.table)

    def _json_entry(self, entry: Entry) -> dict[str, Any]:
        of_the_feed, differences = self._measured(entry)
        demand = entry.demand
        depth = {"depth_db": self.table.spec.accept.notch_db}
        parts = {name: rows[entry.number].tobytes().hex() for name, rows in self.parts.items()}
        return {
            "scan": demand.scan.model_dump(),
            "notches": [notch.model_dump(exclude_none=True) | depth for notch in demand.notches],
            "mask": parts.pop("mask"),
            "active": entry.active,
            "psll_db": entry.psll_db,
            "notch_db": [] if entry.notch_db is None else [entry.notch_db],
            "hpbw_deg": entry.hpbw_deg,
            "acceptable": entry.acceptable,
            "reason": entry.reason,
            **of_the_feed,
            **({} if entry.confidence is None else {"confidence": entry.confidence}),
            **({"difference": [each._asdict() for each in differences]} if differences else {}),
            **parts,
        }

    def sheet(self) -> dict[str, Iterable[Any]]:
        return {
            "number": range(len(self.table)),
            **self._cells(FIGURES),
            "reason": (reason or "" for reason in self.table.reasons),
            **self._hex_cells(),
            **self._cells(list(self.figures)[len(FIGURES) :]),
        }

    def header(self, name: str) -> tuple[str, dict[str, object], list[Struct]]:
        first, last = (*ANGLES, "psll_db", "notch_db"), list(self.figures)[len(FIGURES) :]
        members = [
            *(f"float {figure};" for figure in first),
            "uint8_t has_notch; /* if 0, the notch's fields are 0 */",
            "uint8_t acceptable;",
            f"uint8_t mask[{name.upper()}_MASK_BYTES];",
            *self._c_members()[1:],
            *(f"float {figure};" for figure in last),
        ]
        rows = (
            [
                *(f"{getattr(entry, figure) or 0.0:.4f}f" for figure in first),
                f"{entry.notch_db is not None:d}",
                f"{entry.acceptable:d}",
                *self._c_parts(entry.number),
                *(f"{self.figures[figure][entry.number]:.6f}f" for figure in last),
            ]
            for entry in self.table
        )
        comment = (
            "A dtp look-up table. Angles are degrees, and levels dB relative to the beam.\n"
            f" * Bit order: {BIT_ORDER}."
        )
        macros: dict[str, object] = {
            "ENTRIES": len(self.table),
            "MASK_BYTES": self.table.masks.shape[1],
        }
        return comment, macros, [Struct("entry", "entries", members, rows)]


class ScheduleRecords(Records):
    """A schedule's words as records. With `slots`, each different word is stored once."""

    kind = "schedule"

    def __init__(self, table: Table, words: list[ControlWord], slots: list[int] | None) -> None:
        super().__init__(table)
        self._words = self._stored = words
        self.slots = slots
        self.unit = "dwell" if slots is None else "slot"
        if slots is not None:
            self._stored = [words[k] for k in np.unique(slots, return_index=True)[1]]

    @cached_property
    def parts(self) -> dict[str, Bytes]:
        return _stacked(
            {name: bytes.fromhex(text) for name in _PARTS if (text := getattr(word, name))}
            for word in self._stored
        )

    @cached_property
    def figures(self) -> dict[str, Floats]:
        rows = [_figures_of(word) for word in self._words]
        names = max(rows, key=len)  # a blanked word has no difference channels
        columns = {name: np.array([row.get(name) for row in rows], float) for name in names}
        if self.table.spec.accept.keep_out:
            columns["blanked"] = np.array([bool(word.blanked) for word in self._words], float)
        kept = {name: values for name, values in columns.items() if not np.isnan(values).all()}
        return kept | ({} if self.slots is None else {"slot": np.array(self.slots, float)})

    def heat(self) -> Heat | None:
        """Return the watts and duties over the schedule.

        Each dwell lasts until the next one's `time_s`, and the last as long as is usual.
        """
        if (supply := self.antenna.feed.hardware.supply) is None:
            return None
        gaps_s = np.diff(np.array([word.time_s for word in self._words], float))
        is_timed = len(gaps_s) and (gaps_s >= 0).all()
        masks = self.parts["mask"][self.slots or slice(None)]
        return Heat.of(supply, masks, np.append(gaps_s, np.median(gaps_s)) if is_timed else None)

    def json(self) -> tuple[dict[str, Any], str, Iterator[str]]:
        head = format_of("dtp-schedule", self.table.spec) | self._json_head()
        head["positions"] = self.antenna.positions.tolist()
        if self.slots is not None:
            fields = {"scan", "frequency_hz", *_PARTS, "crc32"}
            stored = [word.model_dump(include=fields, exclude_none=True) for word in self._stored]
            head |= {"slots": stored, "index": self.slots}
        return head, "words", (word.to_json() for word in self._words)

    def sheet(self) -> dict[str, Iterable[Any]]:
        return {
            "dwell": range(len(self._words)),
            "id": (word.id for word in self._words),
            **self._cells(self.figures),
            "reason": (word.reason or "" for word in self._words),
            **self._hex_cells(),
        }

    def header(self, name: str) -> tuple[str, dict[str, object], list[Struct]]:
        columns = self._cells(self.figures)
        columns.setdefault("slot", range(len(self._stored)))
        members = [f"{'uint32_t' if each in _WHOLE else 'double'} {each};" for each in columns]
        dwells = (
            ["0" if cell is None else repr(cell) for cell in row]
            for row in zip(*columns.values(), strict=True)
        )
        comment = (
            f"A dtp schedule. Dwell k applies {name}_words[{name}_dwells[k].slot].\n"
            f" * Bit order: {BIT_ORDER}. A figure that a dwell does not have is 0."
        )
        words = map(self._c_parts, range(len(self._stored)))
        structs = [
            Struct("word", "words", self._c_members(), words),
            Struct("dwell", "dwells", members, dwells),
        ]
        return comment, {"DWELLS": len(self._words), "WORDS": len(self._stored)}, structs


def _figures_of(word: ControlWord) -> dict[str, float | None]:
    return {
        "time_s": word.time_s,
        "scan_az_deg": word.scan.az_deg,
        "scan_el_deg": word.scan.el_deg,
        "frequency_hz": word.frequency_hz,
        "psll_db": None if word.blanked else word.psll_db,
        "notch_db": max(word.notch_db, default=None),
        "confidence": word.confidence,
        "toggles": word.toggles,
        "acceptable": word.acceptable,
        **_difference_columns(word.difference or ()),
        **{name: getattr(word, name) for name in (*Gain._fields, "active_reflection_db")},
        "keep_out_db": max(word.keep_out_db or (), default=None),
        "dc_power_w": word.dc_power_w,
    }


def slots_for(words: list[ControlWord]) -> list[int]:
    """Return each word's slot.

    Equal words share one; without phase codes the rig steers, so the scan counts too.
    """
    numbers: dict[object, int] = {}
    keys = (
        (word.mask, word.switch_mask, word.gains, word.phases or (word.scan, word.frequency_hz))
        for word in words
    )
    return [numbers.setdefault(key, len(numbers)) for key in keys]
