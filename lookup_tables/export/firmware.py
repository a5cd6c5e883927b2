"""A table's look-up as read-only memories, and the C and the Verilog that read them.

`dtp.model.lookup` says how the look-up works. The code itself is in the templates beside this file.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dtp.base.arrays import Ints, unpack_mask
from dtp.model import lookup as fixed_point
from dtp.model.table import Table, lookup_of, patches_of
from dtp.programmer.words.dcc import rig_bytes
from lookup_tables.export.records import Bytes, Records, bit_counts, c_bytes

_NUMBERS_A_LINE = 12


class Rom(NamedTuple):
    values: Ints
    """Whole numbers; or rows of bytes, or of the four ends of a box."""
    meaning: str
    bits: int
    """The bits of a number; or, in a row of bytes, those that are used, from the top."""

    @property
    def is_bytes(self) -> bool:
        return self.values.dtype == np.uint8 and self.values.ndim == 2

    @property
    def c_declaration(self) -> str:
        """The declaration in C, with {} for the name."""
        sizes = "".join(f"[{size}]" for size in self.values.shape)
        return f"{self.values.dtype}_t {{}}{sizes}"

    def c_lines(self) -> Iterator[str]:
        if self.is_bytes:
            return map(c_bytes, self.values)
        if self.values.ndim == 2:
            return ("{" + ", ".join(map(str, row.tolist())) + "}" for row in self.values)
        lines = np.split(self.values, range(_NUMBERS_A_LINE, len(self.values), _NUMBERS_A_LINE))
        return (", ".join(map(str, line.tolist())) for line in lines)

    @property
    def width(self) -> int:
        """The width of a Verilog word."""
        return self.bits if self.is_bytes else self.bits * self.values[0].size

    def verilog_words(self) -> Iterator[str]:
        for row in self.values.astype(self.values.dtype.newbyteorder(">")).reshape(
            len(self.values), -1
        ):
            spare = 8 * row.nbytes - self.width if self.is_bytes else 0
            yield f"{self.width}'h{int.from_bytes(row.tobytes()) >> spare:x}"


def _signed(values: Any, meaning: str) -> Rom:
    return Rom(_not_empty(np.asarray(values, np.int32)), meaning, 32)


def _numbers(values: Any, meaning: str) -> Rom:
    values = _not_empty(np.asarray(values, np.int64))
    highest = max(int(values.max()), 1)
    return Rom(values.astype(np.min_scalar_type(highest)), meaning, highest.bit_length())


def _bytes(rows: list[bytes], bits: int, meaning: str) -> Rom:
    values = np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -(-bits // 8))
    return Rom(_not_empty(values), meaning, bits)


def _codes(rows: list[Any], count: int, bits: int, meaning: str) -> Rom:
    """Pack `count` codes of so many `bits` into each row, end to end."""

    def packed(codes: Ints) -> bytes:
        digits = np.unpackbits(codes.astype(np.uint8)[:, None], axis=1)
        return np.packbits(digits[:, 8 - bits :]).tobytes()

    return _bytes(list(map(packed, rows)), count * bits, f"{meaning}, in {bits} bits each")


def _not_empty(values: Ints) -> Ints:
    """Return the values, or one row of zeros if there are none, as C has no empty arrays."""
    return values if len(values) else np.zeros((1, *values.shape[1:]), values.dtype)


def memories(table: Table) -> dict[str, Rom]:
    return _index_memories(table) | _set_memories(table)


def _index_memories(table: Table) -> dict[str, Rom]:
    lookup = lookup_of(table)
    found = {}
    for name, axis in (("az", lookup.az), ("el", lookup.el)):
        found[f"{name}_bounds"] = _signed(axis.bounds, "between which each scan is the nearest")
        if not lookup.any_scan:
            found[f"{name}_angles"] = _signed(axis.angles, "of the grid's scans")
    if lookup.is_cover:
        found["sines"] = _numbers(fixed_point.SINES, "at each half degree")
    boxes, sets, scans, _ = lookup.patches
    found |= {
        "plain": _numbers(np.add(lookup.plain, 1), "each scan's set with no notch, plus 1; or 0"),
        "starts": _numbers(lookup.starts, "of each bucket's part of the list"),
        "listed": _numbers(lookup.listed, "the buckets' patches"),
        "boxes": _signed(boxes, "within which each patch serves a notch"),
        "sets": _numbers(sets, "of the patches"),
    }
    if scans is not None:
        found["scans"] = _bytes(scans, len(lookup.plain), "at which each patch is proved")
    return found


def _set_memories(table: Table) -> dict[str, Rom]:
    antenna = table.spec.antenna
    feed, size = antenna.feed, antenna.size
    sets = lookup_of(table).sets
    codes = [setting.codes for setting in sets]
    zeros = np.zeros(size, np.int64)
    ids = np.arange(size)
    found = {"masks": _bytes([setting.mask for setting in sets], size, "of the sets")}
    if (switches := feed.hardware.switches) is not None:
        broken = table.spec.broken_elements((), ())
        rows = [
            rig_bytes(feed, unpack_mask(setting.mask, size), None, None, *broken)["switch_mask"]
            for setting in sets
        ]
        found["switch_masks"] = _bytes(rows, int(switches.max()) + 1, "of the sets")
    if (attenuator := feed.attenuator) and feed.gain_bits:
        state_indices = (zeros if each.attenuation is None else each.attenuation for each in codes)
        gains = [attenuator.codes(each, ids) for each in state_indices]
        found["gains"] = _codes(gains, size, feed.gain_bits, "each set's gain codes")
    if not ((shifter := feed.shifter) and feed.phase_bits):
        return found
    steering = [antenna.steer(scan).state_indices for scan in table.spec.grid.scans]
    if all(each.trim is None for each in codes):
        phases = [shifter.codes(each, ids) for each in steering if each is not None]
        return found | {"phases": _codes(phases, size, feed.phase_bits, "each scan's phase codes")}
    trims = [zeros if each.trim is None else each.trim % shifter.state_count for each in codes]
    found["phases"] = _codes(
        steering, size, feed.phase_bits, "each scan's places in order of phase"
    )
    found["trims"] = _codes(trims, size, feed.phase_bits, "each set's steps on from those")
    places = np.arange(shifter.state_count)
    in_order = shifter.codes(places[None], ids[: 1 if shifter.is_shared else size, None])
    if (in_order != places).any():
        found["order"] = _numbers(in_order.ravel(), "the phase code at each place")
    return found


def firmware_bytes(table: Table) -> int:
    """Return the size in bytes of the constant data that `NAME_select` reads."""
    return sum(memory.values.nbytes for memory in memories(table).values())


@cache
def _templates() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("lookup_tables.export", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def _select(template: str, table: Table, name: str) -> Iterator[str]:
    feed = table.spec.antenna.feed
    return (
        _templates()
        .get_template(template)
        .generate(
            name=name,
            upper=name.upper(),
            checksum=table.checksum,
            lookup=lookup_of(table),
            memories=memories(table),
            feed=feed,
            fixed_point=fixed_point,
        )
    )


def c_select(table: Table, name: str) -> Iterator[str]:
    return _select("select.h.jinja", table, name)


def verilog_select(table: Table, name: str) -> Iterator[str]:
    return _select("select.v.jinja", table, name)


def verilog_dwells(records: Records, name: str) -> Iterator[str]:
    """Yield a module that gives a schedule's word for each dwell."""
    feed = records.antenna.feed
    switches = feed.hardware.switches
    bits = {"mask": feed.size, "switch_mask": 0 if switches is None else int(switches.max()) + 1}
    code_bits = {kind.replace("_bits", "s"): count for kind, count in bit_counts(feed).items()}

    def memory(part: str, rows: Bytes) -> Rom:
        if part in code_bits:
            return _codes(list(rows), feed.size, code_bits[part], "each word's codes")
        return Rom(rows, "of each word", bits[part])

    parts = {part: memory(part, rows) for part, rows in records.parts.items()}
    acceptable = records.figures["acceptable"]
    index = {
        "slot": _numbers(records.slots or range(len(acceptable)), "of each dwell's word"),
        "valid": _numbers(acceptable, "1 where the word is acceptable"),
    }
    return _templates().get_template("dwells.v.jinja").generate(name=name, parts=parts, index=index)


def cover_document(table: Table) -> dict[str, Any]:
    """Return a cover as JSON values. Its holes are the patches that have no `mask`."""
    grid = table.spec.grid
    antenna = table.spec.antenna
    patches = []
    for cell, box, scans, setting, notch_db in patches_of(table):
        patch: dict[str, Any] = {
            name: each and fixed_point.real_box(each).tolist()
            for name, each in (("centres_uv", cell), ("offsets_uv", box))
        }
        if not grid.any_scan:
            patch["scans"] = np.flatnonzero(unpack_mask(scans, grid.scan_count)).tolist()
        if setting:
            trim = setting.codes.trim
            gains = antenna.feed.rig_codes(antenna.steer(grid.scans[0]), setting.codes)[1]
            on = unpack_mask(setting.mask, antenna.size)
            parts = rig_bytes(antenna.feed, on, None, gains, *table.spec.broken_elements((), ()))
            patch |= {"notch_db": notch_db} | {name: part.hex() for name, part in parts.items()}
            patch |= {} if trim is None else {"trim": trim.tolist()}
        patches.append(patch)
    return {"grid": grid.model_dump(exclude_none=True), "patches": patches}
