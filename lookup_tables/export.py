"""A table in the forms that scripts and firmware read. The file's suffix chooses the form."""

import csv
import json
import logging
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from dtp.antenna.feed import Feed
from dtp.base.errors import InputError
from dtp.base.validation import check_kind
from dtp.base.writing import replacing, spreadsheet_text
from dtp.model.design import feed_figures, format_of, hardware_of
from dtp.model.goal import Goal
from dtp.model.table import FIGURES, Entry, Table
from dtp.model.verdict import Difference
from dtp.programmer.words.dcc import rig_bytes

log = logging.getLogger(__name__)

BIT_ORDER = "element 0 is the top bit of the first byte; unused bits of the last byte are 0"
PHASE_CODES = "a byte an element; an even shifter's phase is 2 pi code / 2^phase_bits"
GAIN_CODES = "a byte an element, for its attenuator"
CODES = {"phases": PHASE_CODES, "gains": GAIN_CODES}
SIDE_MEMORIES = ("phases", "switch_mask", "gains", "index")
_MOST_MAT_BYTES = (1 << 31) - 1024
MEMORY_HEAD = "// For $readmemh: "
_ANGLES = FIGURES[:6]


def export_table(table: Table, path: str | Path) -> None:
    """Write `.json`, `.csv`, `.mat`, `.h` or `.mem`. Entries keep the table's order."""
    check_kind("table", table, Table)
    path = Path(path)
    writer = _WRITERS.get(path.suffix.lower())
    if writer is None:
        raise InputError(f"{path}: the suffix chooses the format; use {', '.join(_WRITERS)}")
    with replacing(path) as draft:
        writer(table, draft, path.stem)
    if writer is _write_mem:  # a memory has one width, so each other part gets a file of its own
        for name in _rig_bytes(table, table[0]):
            beside = path.with_name(f"{path.stem}_{name}{path.suffix}")
            with replacing(beside) as draft:
                _write_part_mem(table, draft, name)
            log.info("The %s are in %s.", name.replace("_mask", " masks"), beside)
        remove_stale_memories(path, _rig_bytes(table, table[0]))


def remove_stale_memories(path: Path, written: Collection[str]) -> None:
    """An earlier export under this name may have had other parts, which firmware would load."""
    for name in SIDE_MEMORIES:
        stale = path.with_name(f"{path.stem}_{name}{path.suffix}")
        if name not in written and stale.is_file():
            with stale.open("rb") as file:
                is_ours = file.read(len(MEMORY_HEAD)) == MEMORY_HEAD.encode()
            if is_ours:
                stale.unlink()
                log.info("%s was left by an earlier export, and is removed.", stale)


def bit_defines(upper: str, feed: Feed) -> str:
    """For a C header."""
    kinds = ("PHASE", feed.phase_bits, "phases"), ("GAIN", feed.gain_bits, "gains")
    return "".join(
        f"#define {upper}_{kind}_BITS {bits} /* {part}: {CODES[part]} */\n"
        for kind, bits, part in kinds
        if bits
    )


def bit_counts(feed: Feed) -> dict[str, int]:
    counts = {"phase_bits": feed.phase_bits, "gain_bits": feed.gain_bits}
    return {name: bits for name, bits in counts.items() if bits}


def _rig_bytes(table: Table, entry: Entry) -> dict[str, bytes]:
    """What an entry has beside its mask."""
    antenna = table.spec.antenna
    codes = antenna.feed.rig_codes(antenna.steer(table.scan(entry.number)), entry.codes)
    broken = table.spec.broken_elements((), ())
    parts = rig_bytes(antenna.feed, table.on(entry.number), *codes, *broken)
    del parts["mask"]
    return parts


def _unstored(table: Table, entry: Entry) -> tuple[dict[str, float], tuple[Difference, ...]]:
    """The figures of the feed and of the difference channels, which are measured again."""
    antenna = table.spec.antenna
    if not (antenna.geometry.monopulse or antenna.feed.hardware.coupling):
        return table.gain(entry.number).figures(), ()
    goal = Goal(table.spec, entry.demand)
    verdict = goal.check(table.on(entry.number), entry.codes)
    figures = feed_figures(goal, verdict)
    figures.pop("trim_loss_db", None)
    return figures, verdict.difference


def _more_figures(table: Table, entry: Entry) -> dict[str, float]:
    """The confidence and the difference channels' levels, where the table has them; and gain."""
    figures = {} if entry.confidence is None else {"confidence": entry.confidence}
    of_the_feed, differences = _unstored(table, entry)
    return figures | difference_columns(differences) | of_the_feed


def difference_columns(channels: Iterable[Any]) -> dict[str, float]:
    """With no notch, the highest notch's level is 0."""
    return {
        f"difference_{channel.axis}_{name}": level_db
        for channel in channels
        for name, level_db in (
            ("psll_db", channel.psll_db),
            ("null_db", channel.null_db),
            ("notch_db", max(channel.notch_db, default=0.0)),
        )
    }


def c_name(stem: str) -> str:
    name = re.sub(r"\W", "_", stem, flags=re.ASCII).lower()
    return name if name[:1].isalpha() else f"dtp_{name}"


def c_bytes(part: bytes) -> str:
    return "{" + ",".join(f"0x{byte:02x}" for byte in part) + "}"


def save_mat(path: Path, variables: dict[str, Any]) -> None:
    """Numbers are doubles: in MATLAB, a sum with an integer is rounded to that integer's type."""
    from scipy.io import savemat

    arrays = {name: np.asarray(value) for name, value in variables.items()}
    arrays = {name: a.astype(float) if a.dtype.kind in "iuf" else a for name, a in arrays.items()}
    if any(array.nbytes > _MOST_MAT_BYTES for array in arrays.values()):
        raise InputError("it is over the 2 GB that a .mat variable holds; export CSV")
    savemat(str(path), arrays, appendmat=False, do_compression=True, oned_as="column")


def _json_entry(table: Table, entry: Entry) -> dict[str, Any]:
    of_the_feed, differences = _unstored(table, entry)
    channels = [each._asdict() for each in differences]
    demand = entry.demand
    depth = {"depth_db": table.spec.accept.notch_db}
    return {
        "scan": demand.scan.model_dump(),
        "notches": [notch.model_dump(exclude_none=True) | depth for notch in demand.notches],
        "mask": entry.mask.hex(),
        "active": entry.active,
        "psll_db": entry.psll_db,
        "notch_db": [] if entry.notch_db is None else [entry.notch_db],
        "hpbw_deg": entry.hpbw_deg,
        "acceptable": entry.acceptable,
        "reason": entry.reason,
        **of_the_feed,
        **({} if entry.confidence is None else {"confidence": entry.confidence}),
        **({"difference": channels} if channels else {}),
        **{name: part.hex() for name, part in _rig_bytes(table, entry).items()},
    }


def _write_json(table: Table, path: Path, _: str) -> None:
    antenna = table.spec.antenna
    head = {
        **format_of("dtp-table", table.spec),
        **hardware_of(antenna.feed),
        "bit_order": BIT_ORDER,
        "elements": antenna.size,
        "phase_bits": None,
        **bit_counts(antenna.feed),
        "accept": table.spec.accept.model_dump(),
        "positions": antenna.positions.tolist(),
    }
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head)[:-1] + ',\n"entries": [')
        for entry in table:
            file.write(("," if entry.number else "") + "\n" + json.dumps(_json_entry(table, entry)))
        file.write("\n]}\n")


def _write_csv(table: Table, path: Path, _: str) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        more = [f"{name}_hex" for name in _rig_bytes(table, table[0])]
        more += _more_figures(table, table[0])
        writer.writerow(["number", *FIGURES, "reason", "mask_hex_element_0_is_top_bit", *more])
        for entry in table:
            # Without 0x, a spreadsheet would round a mask of digits to a number.
            parts = (entry.mask, *_rig_bytes(table, entry).values())
            text = [spreadsheet_text(entry.reason or ""), *("0x" + part.hex() for part in parts)]
            figures = entry[: len(FIGURES)]
            last = _more_figures(table, entry).values()
            writer.writerow([*figures, int(entry.acceptable), *text, *last])


def _write_mat(table: Table, path: Path, _: str) -> None:
    antenna = table.spec.antenna
    if len(table) * antenna.size * (8 if bit_counts(antenna.feed) else 1) > _MOST_MAT_BYTES:
        raise InputError("the table is over the 2 GB that a .mat variable holds; export CSV")
    variables: dict[str, Any] = {name: table.column(name) for name in FIGURES}
    variables |= {
        "acceptable": table.column("acceptable") > 0,
        "on": np.unpackbits(table.masks, axis=1, count=antenna.size).view(bool),
        "positions": antenna.positions,
        "bit_order": "on(entry + 1, element + 1) is true where the element is on",
    }
    variables |= bit_counts(antenna.feed)
    for name in CODES.keys() & _rig_bytes(table, table[0]).keys():
        codes = b"".join(_rig_bytes(table, entry)[name] for entry in table)
        variables[name] = np.frombuffer(codes, np.uint8).reshape(len(table), -1)
    if antenna.feed.hardware.switches is not None:
        broken = table.spec.broken_elements((), ())
        variables["switch_mask"] = np.array(
            [antenna.feed.switch_states(table.on(k), *broken) for k in range(len(table))]
        )
    if names := list(_more_figures(table, table[0])):
        rows = [list(_more_figures(table, entry).values()) for entry in table]
        variables |= dict(zip(names, np.transpose(rows), strict=True))
    save_mat(path, variables)


def _write_header(table: Table, path: Path, stem: str) -> None:
    name = c_name(stem)
    upper = name.upper()
    more = "".join(
        f"    uint8_t {field}[{len(part)}];\n"
        for field, part in _rig_bytes(table, table[0]).items()
    )
    more += "".join(f"    float {figure};\n" for figure in _more_figures(table, table[0]))
    phases = bit_defines(upper, table.spec.antenna.feed)
    with path.open("w", encoding="ascii") as file:
        file.write(
            f"/* A dtp look-up table. Angles are degrees, and levels dB relative to the beam.\n"
            f" * Bit order: {BIT_ORDER}. */\n"
            f"#ifndef {upper}_H\n#define {upper}_H\n\n#include <stdint.h>\n\n"
            f"#define {upper}_ELEMENTS {table.spec.antenna.size}\n"
            f"#define {upper}_ENTRIES {len(table)}\n"
            f"#define {upper}_MASK_BYTES {table.masks.shape[1]}\n{phases}\n"
            f"typedef struct {{\n" + "".join(f"    float {field};\n" for field in _ANGLES) + ""
            f"    float psll_db;\n    float notch_db;\n"
            f"    uint8_t has_notch; /* if 0, the notch's fields are 0 */\n"
            f"    uint8_t acceptable;\n    uint8_t mask[{upper}_MASK_BYTES];\n"
            f"{more}}} {name}_entry;\n\n"
            f"static const {name}_entry {name}_entries[{upper}_ENTRIES] = {{\n"
        )
        for entry in table:
            reals = (getattr(entry, field) or 0.0 for field in (*_ANGLES, "psll_db", "notch_db"))
            flags = f"{entry.notch_db is not None:d}, {entry.acceptable:d}"
            parts = (entry.mask, *_rig_bytes(table, entry).values())
            rest = [*map(c_bytes, parts)]
            rest += [f"{figure:.6f}f" for figure in _more_figures(table, entry).values()]
            numbers = ", ".join(f"{x:.4f}f" for x in reals)
            file.write(f"    {{{numbers}, {flags}, {', '.join(rest)}}},\n")
        file.write(
            f"}};\n\nstatic inline int {name}_is_on(uint32_t entry, uint32_t element)\n{{\n"
            f"    return ({name}_entries[entry].mask[element / 8] >> (7 - element % 8)) & 1;\n"
            f"}}\n\n#endif\n"
        )


def _write_mem(table: Table, path: Path, _: str) -> None:
    width = 8 * table.masks.shape[1]
    with path.open("w", encoding="ascii") as file:
        file.write(
            f"// A dtp table for $readmemh: reg [{width - 1}:0] masks [0:{len(table) - 1}];\n"
            f"// Bit order: element k is bit {width - 1} - k; {BIT_ORDER}.\n"
            f"// The index follows each word: address {' '.join(_ANGLES)} acceptable\n"
        )
        for entry in table:
            angles = (getattr(entry, field) for field in _ANGLES)
            index = " ".join("-" if angle is None else f"{angle:.10g}" for angle in angles)
            file.write(f"{entry.mask.hex()} // {entry.number} {index} {entry.acceptable:d}\n")


def _write_part_mem(table: Table, path: Path, name: str) -> None:
    width = 8 * len(_rig_bytes(table, table[0])[name])
    order = f"{CODES[name]}; element 0 is" if name in CODES else "switch 0 is"
    with path.open("w", encoding="ascii") as file:
        file.write(
            f"{MEMORY_HEAD}reg [{width - 1}:0] {name} [0:{len(table) - 1}];\n"
            f"// {order} at the top.\n"
        )
        file.writelines(
            f"{_rig_bytes(table, entry)[name].hex()} // {entry.number}\n" for entry in table
        )


_WRITERS: dict[str, Callable[[Table, Path, str], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".mat": _write_mat,
    ".h": _write_header,
    ".mem": _write_mem,
}
