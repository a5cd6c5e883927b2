"""A schedule's words in the forms that scripts and firmware read, as for a table."""

import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtp.base.errors import InputError
from dtp.base.writing import replacing, write_csv
from dtp.model.design import format_of
from dtp.model.gain import Gain
from dtp.model.table import Table
from dtp.programmer.messages import ControlWord
from lookup_tables.export import (
    BIT_ORDER,
    CODES,
    MEMORY_HEAD,
    bit_counts,
    bit_defines,
    c_bytes,
    c_name,
    difference_columns,
    remove_stale_memories,
    save_mat,
)

log = logging.getLogger(__name__)

_PARTS = ("mask", "phases", "switch_mask", "gains")


class Loading(NamedTuple):
    """What a rig loads: a word for each dwell or, with slots, each different one once."""

    table: Table
    words: list[ControlWord]
    slots: list[int] | None
    """For each dwell, its slot."""

    @property
    def stored(self) -> list[ControlWord]:
        if self.slots is None:
            return self.words
        return [self.words[k] for k in np.unique(self.slots, return_index=True)[1]]

    @property
    def parts(self) -> list[str]:
        return [name for name in _PARTS if getattr(self.words[0], name)]

    def columns(self) -> dict[str, list[Any]]:
        """Figures for each dwell. NaN stands for one that it does not have."""
        rows = [_figures(word) for word in self.words]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        kept = {name: values for name, values in columns.items() if not np.isnan(values).all()}
        return kept | ({} if self.slots is None else {"slot": self.slots})


def _figures(word: ControlWord) -> dict[str, float]:
    figures = {
        "time_s": word.time_s,
        "scan_az_deg": word.scan.az_deg,
        "scan_el_deg": word.scan.el_deg,
        "frequency_hz": word.frequency_hz,
        "psll_db": word.psll_db,
        "notch_db": max(word.notch_db, default=None),
        "confidence": word.confidence,
        "toggles": word.toggles,
        "acceptable": int(word.acceptable),
    }
    known = {name: np.nan if value is None else value for name, value in figures.items()}
    of_the_feed = {name: getattr(word, name) for name in (*Gain._fields, "active_reflection_db")}
    known |= difference_columns(word.difference or ())
    return known | {name: np.nan if value is None else value for name, value in of_the_feed.items()}


def slots_for(words: list[ControlWord]) -> list[int]:
    """Equal words share a slot. Without phase codes the rig steers, so the scan counts too."""
    numbers: dict[object, int] = {}
    keys = (
        (word.mask, word.switch_mask, word.gains, word.phases or (word.scan, word.frequency_hz))
        for word in words
    )
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: the suffix chooses the format; use {', '.join(_WRITERS)}")


def export_schedule(loading: Loading, path: Path) -> None:
    check_format(path)
    _WRITERS[path.suffix.lower()](loading, path)


def _write_json(loading: Loading, path: Path) -> None:
    antenna = loading.table.spec.antenna
    head = format_of("dtp-schedule", loading.table.spec) | {
        "bit_order": BIT_ORDER,
        "elements": antenna.size,
        "phase_bits": None,
        **bit_counts(antenna.feed),
        "positions": antenna.positions.tolist(),
    }
    if loading.slots is not None:
        fields = {"scan", "frequency_hz", *_PARTS, "crc32"}
        head["slots"] = [
            word.model_dump(include=fields, exclude_none=True) for word in loading.stored
        ]
        head["index"] = loading.slots
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head)[:-1] + ',\n"words": [')
        for k, word in enumerate(loading.words):
            file.write(("," if k else "") + "\n" + word.to_json())
        file.write("\n]}\n")


def _write_csv(loading: Loading, path: Path) -> None:
    words = loading.words
    columns: dict[str, list[Any]] = {
        "dwell": [*range(len(words))],
        "id": [word.id for word in words],
    }
    for name, values in loading.columns().items():
        columns[name] = [None if value != value else value for value in values]
    columns["reason"] = [word.reason or "" for word in words]
    for name in loading.parts:  # without 0x, a spreadsheet would round a mask of digits
        heading = "mask_hex_element_0_is_top_bit" if name == "mask" else f"{name}_hex"
        columns[heading] = ["0x" + getattr(word, name) for word in words]
    write_csv(path, columns)


def _write_mat(loading: Loading, path: Path) -> None:
    antenna = loading.table.spec.antenna
    stored = loading.stored
    variables: dict[str, Any] = loading.columns() | {
        "on": np.array([word.on for word in stored]),
        "positions": antenna.positions,
        "bit_order": f"on({'dwell' if loading.slots is None else 'slot'} + 1, element + 1) "
        "is true where it is on",
    }

    def part(name: str) -> np.ndarray:
        data = bytes.fromhex("".join(getattr(word, name) for word in stored))
        return np.frombuffer(data, np.uint8).reshape(len(stored), -1)

    variables |= bit_counts(antenna.feed) | {
        name: part(name) for name in loading.parts if name in CODES
    }
    if (switches := antenna.feed.hardware.switches) is not None:
        variables["switch_mask"] = np.unpackbits(part("switch_mask"), 1, switches.max() + 1) > 0
    with replacing(path) as draft:
        save_mat(draft, variables)


def _write_header(loading: Loading, path: Path) -> None:
    name = c_name(path.stem)
    antenna = loading.table.spec.antenna
    stored = loading.stored
    upper = name.upper()
    columns = loading.columns()
    columns.setdefault("slot", [*range(len(stored))])
    whole = ("toggles", "acceptable", "slot")
    lines = [
        f"/* A dtp schedule. Dwell k applies {name}_words[{name}_dwells[k].slot].",
        f" * Bit order: {BIT_ORDER}. A figure that a dwell does not have is 0. */",
        f"#ifndef {upper}_H\n#define {upper}_H\n\n#include <stdint.h>\n",
        f"#define {upper}_ELEMENTS {antenna.size}",
        f"#define {upper}_DWELLS {len(loading.words)}",
        f"#define {upper}_WORDS {len(stored)}",
    ]
    lines += bit_defines(upper, antenna.feed).splitlines()
    lines.append("\ntypedef struct {")
    lines += [
        f"    uint8_t {part}[{len(getattr(stored[0], part)) // 2}];" for part in loading.parts
    ]
    lines.append(f"}} {name}_word;\n\ntypedef struct {{")
    lines += [f"    {'uint32_t' if column in whole else 'double'} {column};" for column in columns]
    lines.append(f"}} {name}_dwell;\n\nstatic const {name}_word {name}_words[{upper}_WORDS] = {{")
    for word in stored:
        parts = (c_bytes(bytes.fromhex(getattr(word, part))) for part in loading.parts)
        lines.append(f"    {{{', '.join(parts)}}},")
    lines.append(f"}};\n\nstatic const {name}_dwell {name}_dwells[{upper}_DWELLS] = {{")
    for row in zip(*columns.values(), strict=True):
        lines.append(f"    {{{', '.join('0' if x != x else repr(x) for x in row)}}},")
    lines.append("};\n\n#endif\n")
    with replacing(path) as draft:
        draft.write_text("\n".join(lines), encoding="ascii")


def _write_mem(loading: Loading, path: Path) -> None:
    """A memory has one width, so each part but the mask gets a file of its own."""
    memories = {name: [getattr(word, name) for word in loading.stored] for name in loading.parts}
    if loading.slots is not None:
        digits = len(f"{max(loading.slots):x}")
        memories["index"] = [f"{slot:0{digits}x}" for slot in loading.slots]
    for name, rows in memories.items():
        own = path if name == "mask" else path.with_name(f"{path.stem}_{name}{path.suffix}")
        order = {"mask": BIT_ORDER, **CODES, "index": "each dwell's slot"}
        head = f"{MEMORY_HEAD}reg [{4 * len(rows[0]) - 1}:0] {name} [0:{len(rows) - 1}];\n"
        head += f"// {order.get(name, 'switch 0 is the top bit')}.\n"
        with replacing(own) as draft:
            draft.write_text(
                head + "".join(f"{row} // {k}\n" for k, row in enumerate(rows)), "ascii"
            )
        if own != path:
            log.info("The %s memory is in %s.", name.replace("_", " "), own)
    remove_stale_memories(path, memories)


_WRITERS: dict[str, Callable[[Loading, Path], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".mat": _write_mat,
    ".h": _write_header,
    ".mem": _write_mem,
}
