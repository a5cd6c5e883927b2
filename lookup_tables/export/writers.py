"""One writer for each suffix. Each takes a table's records or a schedule's."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import repeat
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from dtp.base.errors import InputError
from dtp.base.writing import replacing, write_csv
from lookup_tables.export import firmware
from lookup_tables.export.records import ANGLES, BIT_ORDER, Records, bit_counts

log = logging.getLogger(__name__)

_CODES = {
    "phases": "a byte an element; an even shifter's phase is 2 pi code / 2^phase_bits",
    "gains": "a byte an element, for its attenuator",
}
_SIDE_MEMORIES = ("phases", "switch_mask", "gains", "index", "valid")
_MEMORY_HEAD = "// For $readmemh: "
_MOST_MAT_BYTES = (1 << 31) - 1024


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: the suffix chooses the format; use {', '.join(_WRITERS)}")


def write_records(records: Records, path: Path) -> None:
    check_format(path)
    writer = _WRITERS[path.suffix.lower()]
    writer(records, path)
    holds_a_cover = writer in (_write_json, _write_header, _write_verilog)
    if records.kind == "table" and records.table.spec.grid.cover and not holds_a_cover:
        log.warning("%s has only the entries with no notch; .h, .v and .json hold the cover", path)


@contextmanager
def _text_file(path: Path) -> Iterator[TextIO]:
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        yield file


def _beside(path: Path, name: str) -> Path:
    return path.with_name(f"{path.stem}_{name}{path.suffix}")


def _identifier(path: Path) -> str:
    name = re.sub(r"\W", "_", path.stem, flags=re.ASCII).lower()
    return name if name[:1].isalpha() else f"dtp_{name}"


def _write_json(records: Records, path: Path) -> None:
    head, name, items = records.json()
    if records.kind == "table" and records.table.spec.grid.cover:
        head["cover"] = firmware.cover_document(records.table)
    with _text_file(path) as file:
        file.write(json.dumps(head)[:-1] + f',\n"{name}": [')
        file.writelines(("," if k else "") + "\n" + item for k, item in enumerate(items))
        file.write("\n]}\n")


def _write_csv(records: Records, path: Path) -> None:
    checksums = repeat(records.table.checksum, len(records.figures["acceptable"]))
    write_csv(path, records.sheet() | {"checksum": checksums})


def _write_mat(records: Records, path: Path) -> None:
    """Write a MATLAB file.

    Numbers are doubles: in MATLAB, a sum with an integer is rounded to that integer's type.
    """
    from scipy.io import savemat

    antenna = records.antenna
    parts = records.parts
    if len(parts["mask"]) * antenna.size * (8 if bit_counts(antenna.feed) else 1) > _MOST_MAT_BYTES:
        raise InputError(f"{path}: would be over the 2 GB that a .mat variable holds; export CSV")
    variables: dict[str, Any] = records.figures | bit_counts(antenna.feed)
    variables |= {name: parts[name] for name in _CODES if name in parts}
    variables["on"] = np.unpackbits(parts["mask"], axis=1, count=antenna.size) > 0
    variables["checksum"] = records.table.checksum
    variables["positions"] = antenna.positions
    variables["bit_order"] = f"on({records.unit} + 1, element + 1) is true where it is on"
    if (switches := antenna.feed.hardware.switches) is not None:
        variables["switch_mask"] = np.unpackbits(parts["switch_mask"], 1, switches.max() + 1) > 0
    if records.kind == "table":
        variables["acceptable"] = variables["acceptable"] > 0
    arrays = {name: np.asarray(value) for name, value in variables.items()}
    arrays = {name: a.astype(float) if a.dtype.kind in "iuf" else a for name, a in arrays.items()}
    with replacing(path) as draft:
        savemat(str(draft), arrays, appendmat=False, do_compression=True, oned_as="column")


def _write_header(records: Records, path: Path) -> None:
    name = _identifier(path)
    upper = name.upper()
    comment, macros, structs = records.header(name)
    macros = {"ELEMENTS": records.antenna.size} | macros
    for kind, bits in bit_counts(records.antenna.feed).items():
        part = kind.replace("_bits", "s")
        macros[kind.upper()] = f"{bits} /* {part}: {_CODES[part]} */"
    with _text_file(path) as file:
        comment += f"\n * The table's checksum is {records.table.checksum}."
        file.write(f"/* {comment} */\n#ifndef {upper}_H\n#define {upper}_H\n\n")
        file.write("#include <stdint.h>\n\n")
        file.writelines(f"#define {upper}_{macro} {value}\n" for macro, value in macros.items())
        for struct in structs:
            members = "".join(f"    {member}\n" for member in struct.members)
            file.write(f"\ntypedef struct {{\n{members}}} {name}_{struct.name};\n")
        for struct in structs:
            array = f"{name}_{struct.plural}[{upper}_{struct.plural.upper()}]"
            file.write(f"\nstatic const {name}_{struct.name} {array} = {{\n")
            file.writelines(f"    {{{', '.join(row)}}},\n" for row in struct.rows)
            file.write("};\n")
        if records.kind == "table":
            file.writelines(firmware.c_select(records.table, name))
        file.write("\n#endif\n")


def _write_memory(path: Path, name: str, rows: list[str], meaning: str, bits: int = 0) -> None:
    width = bits or 4 * len(rows[0])
    with _text_file(path) as file:
        file.write(
            f"{_MEMORY_HEAD}reg [{width - 1}:0] {name} [0:{len(rows) - 1}];\n// {meaning}.\n"
        )
        file.writelines(f"{row} // {address}\n" for address, row in enumerate(rows))


def _write_mem(records: Records, path: Path) -> None:
    """Write hex memory files.

    A memory has one width, so each part but the mask gets a file of its own.
    """
    memories = {name: [row.tobytes().hex() for row in rows] for name, rows in records.parts.items()}
    meanings = {"mask": BIT_ORDER, **_CODES, "switch_mask": "switch 0 is the top bit"}
    if records.kind == "table":
        _write_indexed_masks(records, path, memories.pop("mask"))
        meanings = {name: f"{meaning}; element 0 is at the top" for name, meaning in _CODES.items()}
        meanings["switch_mask"] = "switch 0 is at the top"
    if records.slots is not None:
        digits = len(f"{max(records.slots):x}")
        memories["index"] = [f"{slot:0{digits}x}" for slot in records.slots]
    memories["valid"] = [f"{bit:.0f}" for bit in records.figures["acceptable"]]
    meanings |= {"index": "each dwell's slot", "valid": "1 where the set is acceptable"}
    for name, rows in memories.items():
        own = path if name == "mask" else _beside(path, name)
        meaning = f"{meanings[name]}; the table's checksum is {records.table.checksum}"
        _write_memory(own, name, rows, meaning, bits=name == "valid")
        if own != path:
            log.info("The %s memory is in %s.", name.replace("_", " "), own)
    _remove_stale_memories(path, set(_SIDE_MEMORIES) - set(memories))


def _write_indexed_masks(records: Records, path: Path, masks: list[str]) -> None:
    width = 4 * len(masks[0])
    with _text_file(path) as file:
        file.write(
            f"// A dtp table for $readmemh: reg [{width - 1}:0] masks [0:{len(masks) - 1}]; "
            f"the checksum is {records.table.checksum}\n"
            f"// Bit order: element k is bit {width - 1} - k; {BIT_ORDER}.\n"
            f"// The index follows each word: address {' '.join(ANGLES)} acceptable\n"
        )
        for mask, entry in zip(masks, records.table, strict=True):
            angles = (getattr(entry, field) for field in ANGLES)
            index = " ".join("-" if angle is None else f"{angle:.10g}" for angle in angles)
            file.write(f"{mask} // {entry.number} {index} {entry.acceptable:d}\n")


def _remove_stale_memories(path: Path, names: Iterable[str]) -> None:
    """Remove the files of other parts that an earlier export left, which firmware would load."""
    for stale in (_beside(path, name) for name in names):
        if stale.is_file():
            with stale.open("rb") as file:
                is_ours = file.read(len(_MEMORY_HEAD)) == _MEMORY_HEAD.encode()
            if is_ours:
                stale.unlink()
                log.info("%s was left by an earlier export, and is removed.", stale)


def _write_verilog(records: Records, path: Path) -> None:
    name = _identifier(path)
    with _text_file(path) as file:
        if records.kind == "table":
            file.writelines(firmware.verilog_select(records.table, name))
        else:
            file.write(f"// The table's checksum is {records.table.checksum}.\n")
            file.writelines(firmware.verilog_dwells(records, name))


_WRITERS: dict[str, Callable[[Records, Path], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".mat": _write_mat,
    ".h": _write_header,
    ".mem": _write_mem,
    ".v": _write_verilog,
}
