"""On/off sets in files."""

import json
import logging
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.antenna import MAX_ELEMENTS, Antenna
from dtp.antenna.directions import Scan
from dtp.base.arrays import Bools, Ints, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import Model, Positive, checked, shorten
from dtp.formats import joining
from dtp.formats.sheets import cells
from dtp.formats.sheets.binary import text_as_laid_out
from dtp.formats.sheets.reader import Wishes, by_heading, namer, read_sheet
from dtp.model.demand import Demand
from dtp.model.design import NEWEST_FORMAT, checked_set
from dtp.model.spec import Active, Spec

log = logging.getLogger(__name__)

_on_named = namer({"on": r"(is )?(on|active|enabled)|on off|state"})


class _Tuning(Model):
    frequency_hz: Positive | None = None
    active: Active = None


class GivenSet(NamedTuple):
    """A set from a file, with all that the file says of how it is used."""

    spec: Spec
    """For the file's own frequency, count and phase bits."""
    on: Bools
    demand: Demand | None = None
    codes: Ints | None = None

    def trim_for(self, scan: Scan) -> Ints | None:
        """Its own codes, as their distance from the steering codes for a scan."""
        antenna = self.spec.antenna
        if self.codes is None:
            return None
        trim = antenna.trim_of(scan, self.codes)
        if trim is not None and (far := np.count_nonzero(np.abs(trim) > antenna.trim_steps)):
            log.warning(
                "%d of its phases are not those that the spec gives for this scan; it is judged "
                "by its own",
                far,
            )
        return trim


def _from_design(spec: Spec, path: Path, document: dict[str, Any]) -> Bools:
    """The elements that are on in a file that `dtp thin` wrote for this array."""
    try:
        if document.get("version", 1) > NEWEST_FORMAT:
            raise ValueError("its format is newer; upgrade dtp")
        on = checked_set(spec, document["on"])
        positions = np.array(document["positions"], float)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: is no design from `dtp thin` for this array: {error}") from None
    if positions.shape != (len(on), 3) or not np.allclose(
        positions, spec.antenna.positions, atol=1e-3
    ):
        raise InputError(f"{path}: is a design for other positions than the spec's")
    return on


def read_any_set(spec: Spec, path: Path) -> GivenSet:
    """From a design, a word, or a file of 0 and 1."""
    text = text_as_laid_out(path, 64)
    if not text.lstrip().startswith("{"):
        return GivenSet(spec, _from_digits(spec, path, text))
    try:
        document = json.loads(text)
        asked = {key: document[key] for key in ("scan", "notches") if key in document}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    if "psll_limit_db" in document:
        asked["psll_db"] = document["psll_limit_db"]
    demand = checked(Demand, asked, str(path)) if asked else None
    if "mask" in document:
        return _from_word(spec, path, document)._replace(demand=demand)
    on = _from_design(spec, path, document)
    has_trim = spec.antenna.trim_steps or document.get("trim_loss_db")
    codes = document.get("phase_codes") if has_trim else None
    return _with_codes(GivenSet(spec, on, demand), path, document.get("phase_bits"), codes)


def _from_word(spec: Spec, path: Path, word: dict[str, Any]) -> GivenSet:
    size = spec.antenna.size
    if not isinstance(version := word.get("version", 1), int) or version > NEWEST_FORMAT:
        raise InputError(f"{path}: its format is newer; upgrade dtp")
    try:
        mask, phases, switches = (
            bytes.fromhex(word.get(name) or "") for name in ("mask", "phases", "switch_mask")
        )
    except (ValueError, TypeError):
        raise InputError(f"{path}: its mask, phases or switch_mask is not hex") from None
    if word.get("elements", size) != size or len(mask) != (size + 7) // 8:
        raise InputError(f"{path}: its mask is not for the spec's {size} elements")
    if word.get("crc32") not in (None, zlib.crc32(mask + phases + switches)):
        raise InputError(f"{path}: its crc32 is not that of its mask, phases and switch_mask")
    tuning = checked(
        _Tuning,
        {name: word.get(name) for name in _Tuning.model_fields} | _own_count(word),
        str(path),
    )
    spec = spec.at_frequency(tuning.frequency_hz) if tuning.frequency_hz else spec
    spec = spec if tuning.active is None else spec.with_active(tuning.active)
    on = unpack_mask(mask, size)
    if switches:
        on = _as_switched(spec, path, on, switches)
    return _with_codes(
        GivenSet(spec, on), path, word.get("phase_bits", spec.antenna.phase_bits), list(phases)
    )


def _own_count(word: dict[str, Any]) -> dict[str, None]:
    """In a table's export, `active` is a figure and no demand."""
    return {} if "seq" in word else {"active": None}


def _as_switched(spec: Spec, path: Path, on: Bools, packed: bytes) -> Bools:
    switches = spec.antenna.hardware.switches
    if switches is None or len(packed) != switches.max() // 8 + 1:
        raise InputError(f"{path}: its switch_mask is not for the spec's control.switches")
    failed, stuck_on = spec.broken_elements((), ())
    switched = unpack_mask(packed, switches.max() + 1)[switches]
    switched[failed] = False
    switched[stuck_on] = True
    if (differ := switched != on).any():
        log.warning(
            "%s: its mask and its switch_mask differ in %d elements, the first being %d. It is "
            "judged by its switches, as if none had failed",
            path,
            differ.sum(),
            differ.argmax(),
        )
    return switched


def _with_codes(given: GivenSet, path: Path, bits: Any, codes: Any) -> GivenSet:
    antenna = given.spec.antenna
    if not codes:
        return given
    is_valid = (
        type(bits) is int
        and 1 <= bits <= 8
        and isinstance(codes, list)
        and len(codes) == antenna.size
    )
    if not (is_valid and all(type(code) is int and 0 <= code < 1 << bits for code in codes)):
        raise InputError(f"{path}: its phases should be a code of phase_bits for each element")
    if bits != antenna.phase_bits:
        log.warning(
            "%s: is judged with its own %d phase bits, which are not the spec's", path, bits
        )
        parts = antenna.positions, antenna.element, antenna.band, bits, antenna.hardware
        given = given._replace(
            spec=replace(given.spec, antenna=Antenna(*parts, 0.0, antenna.monopulse))
        )
    return given._replace(codes=np.array(codes))


def _from_sheet(spec: Spec, path: Path, text: str) -> Bools:
    """A column `on`, beside any that name the elements."""
    recognise = by_heading(lambda each: _on_named(each) or joining.key_named(each), "on")
    sheet = read_sheet(path, text, recognise, MAX_ELEMENTS, Wishes((*joining.TEXT_KEYS, "on")))
    if not sheet.named:
        raise InputError(f"{path}: its header is not understood; call the column of 0 and 1 on")
    bits = [
        _bits(path, line, cell or "?")
        for line, cell in zip(sheet.line_numbers, sheet.texts["on"], strict=True)
    ]
    for line, own in zip(sheet.line_numbers, bits, strict=True):
        if len(own) > 1:
            raise InputError(f"{path}, line {line}: on should be one 0 or 1")
    rows = joining.rows_for(path, sheet, joining.Roster(spec.antenna.positions, spec.origin))
    return np.array(bits)[rows, 0]


def _from_digits(spec: Spec, path: Path, text: str) -> Bools:
    """In the elements' order: in one row or column, or as a grid with a row for each y."""
    for line in text[:2000].split("\n")[:20]:
        headings = re.split(r"[,;\t|]", line) if re.search(r"[,;\t|]", line) else line.split()
        has_keys = any(joining.key_named(each) or not each for each in headings)
        is_a_header = has_keys or (len(headings) > 1 and headings != line.split())
        if is_a_header and any(map(_on_named, headings)) and not cells.numbers_in(headings):
            return _from_sheet(spec, path, text)
    lines = ((n, re.split(r"[#%]", line)[0]) for n, line in enumerate(text.split("\n"), 1))
    numbered = [(n, re.findall(r'[^\s,;|"\[\]]+', line)) for n, line in lines]
    numbered = [(n, words) for n, words in numbered if words]
    while numbered and _is_title(numbered[0][1]):
        numbered.pop(0)
    grid = [
        [bit for word in words for bit in _bits(path, number, word)] for number, words in numbered
    ]
    lattice = spec.antenna.lattice
    size = spec.antenna.size
    count = sum(map(len, grid))
    if count != size:
        raise InputError(
            f"{path}: has {count} values of 0 and 1, and the array has {size} elements"
        )
    if lattice and 1 < len(grid) == lattice[0].sites != lattice[1].sites == len(grid[0]) > 1:
        raise InputError(
            f"{path}: has a row for each x; transpose it, as element k is iy * nx + ix"
        )
    return np.array([bit for row in grid for bit in row], bool)


def _is_title(words: list[str]) -> bool:
    mostly_bits = 2 * sum(word.lower() in ("0", "1", "true", "false") for word in words) > len(
        words
    )
    return not mostly_bits and bool(re.search(r"[^\W\d_]{2}|=", " ".join(words)))


def _bits(path: Path, line_number: int, word: str) -> list[bool]:
    if (truth := cells.to_truth(word)) is not None:
        return [truth]
    if re.fullmatch("[01]+", word):
        return [digit == "1" for digit in word]
    if re.fullmatch(r"[01]([.,]0*)?(e[-+]?0+)?", word, re.IGNORECASE):
        return [word[0] == "1"]
    raise InputError(f"{path}, line {line_number}: {shorten(word)} is neither 0 nor 1")
