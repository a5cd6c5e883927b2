"""On/off sets in files."""

import json
import logging
import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.antenna.feed import Codes, Feed
from dtp.antenna.geometry import MAX_ELEMENTS
from dtp.base.arrays import Bools, Complexes, Ints, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import Model, Positive, checked, shorten
from dtp.formats import joining
from dtp.formats.sheets import cells
from dtp.formats.sheets.binary import text_as_laid_out
from dtp.formats.sheets.headings import DEGREES, Field, Form, Kind, recognised
from dtp.formats.sheets.reader import Sheet, read_sheet
from dtp.model.demand import OWN_LIMITS, Demand
from dtp.model.design import NEWEST_FORMAT, checked_set
from dtp.model.spec import Active, Spec

log = logging.getLogger(__name__)

_FIELDS = (
    Field("on", r"(is )?(on|active|enabled)|on off|state", type="text"),
    Field("amplitude", r"amplitude( linear)?|taper"),
    Field("phase", r"phase", DEGREES),
    Field("phase_code", r"phase code"),
    Field("gain_code", r"gain code"),
    Field("switch", r"switch", type="unused"),
    *joining.KEYS,
)
_NEWEST_WORD = 4
SETS = Kind(
    "a set",
    (Form(_FIELDS, ("on",)), Form(_FIELDS, ("amplitude", "phase"))),
    "element, on",
    "--columns",
)


class _Tuning(Model):
    frequency_hz: Positive | None = None
    active: Active = None


class GivenSet(NamedTuple):
    """A set from a file, with all that the file says of how it is used."""

    spec: Spec
    """For the file's own frequency, count and phase bits."""
    on: Bools
    demand: Demand | None = None
    phases: Ints | None = None
    gains: Ints | None = None
    weights: Complexes | None = None
    """What each element is set to, steering included, if the file gives that and no codes."""

    def codes_for(self, scan: Scan) -> Codes:
        """Its own codes, as their distance from the steering for a scan."""
        antenna = self.spec.antenna
        steering = antenna.steer(scan)
        codes = antenna.feed.codes_of(steering, self.phases, self.gains)
        if far := antenna.feed.beyond_the_trim(steering, codes):
            log.warning(
                "%d of its phases are not those that the spec gives for this scan; it is judged "
                "by its own",
                far,
            )
        return codes

    def taper_for(self, scan: Scan) -> Complexes | None:
        antenna = self.spec.antenna
        if self.weights is None:
            return None
        return self.weights / (antenna.steering(scan) * antenna.feed.full_gains)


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


def read_any_set(spec: Spec, path: Path, named: Sequence[str] = ()) -> GivenSet:
    """From a design, a word, weights, a sheet, or a file of 0 and 1."""
    text = text_as_laid_out(path, 64)
    if not text.lstrip().startswith("{"):
        if named or _has_a_header(text):
            return _from_sheet(spec, read_sheet(path, text, SETS, MAX_ELEMENTS, named))
        return GivenSet(spec, _from_digits(spec, path, text))
    try:
        document = json.loads(text)
        asked = {key: document[key] for key in ("scan", "notches") if key in document}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    if "psll_limit_db" in document:
        asked["psll_db"] = document["psll_limit_db"]
    asked |= {name: document[name] for name in OWN_LIMITS if name in document}
    demand = checked(Demand, asked, str(path)) if asked else None
    if "mask" in document:
        return _from_word(spec, path, document)._replace(demand=demand)
    on = _from_design(spec, path, document)
    if "amplitude" in document:
        return GivenSet(
            spec,
            on,
            demand,
            weights=_weights(spec, path, document["amplitude"], document.get("phase_deg")),
        )
    feed = spec.antenna.feed
    has_own = feed.has_free_codes or document.get("trim_loss_db")
    codes = document.get("phase_codes") if has_own else None
    given = _with_gains(
        GivenSet(spec, on, demand), path, document.get("gain_bits"), document.get("gain_codes")
    )
    return _with_phases(given, path, document.get("phase_bits"), codes)


def _weights(spec: Spec, path: Path, amplitude: Any, phase_deg: Any) -> Complexes:
    try:
        sizes, phases_deg = np.array([amplitude, phase_deg], float)
        if sizes.shape != (spec.antenna.size,) or not np.isfinite(sizes + phases_deg).all():
            raise ValueError
    except (ValueError, TypeError):
        raise InputError(
            f"{path}: should have an amplitude and a phase_deg for each element"
        ) from None
    if sizes.min() < 0 or not 0 < sizes.max() < 1e6:
        raise InputError(f"{path}: an amplitude is a factor of 0 or more, and they cannot all be 0")
    return sizes * np.exp(1j * np.radians(phases_deg))


def _from_word(spec: Spec, path: Path, word: dict[str, Any]) -> GivenSet:
    size = spec.antenna.size
    if not isinstance(version := word.get("version", 1), int) or version > _NEWEST_WORD:
        raise InputError(f"{path}: its format is newer; upgrade dtp")
    try:
        mask, phases, switches, gains = (
            bytes.fromhex(word.get(name) or "")
            for name in ("mask", "phases", "switch_mask", "gains")
        )
    except (ValueError, TypeError):
        raise InputError(f"{path}: its mask, phases, switch_mask or gains is not hex") from None
    if word.get("elements", size) != size or len(mask) != (size + 7) // 8:
        raise InputError(f"{path}: its mask is not for the spec's {size} elements")
    if word.get("crc32") not in (None, zlib.crc32(mask + phases + switches + gains)):
        raise InputError(f"{path}: its crc32 is not that of its mask and its codes")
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
    feed = spec.antenna.feed
    given = _with_gains(
        GivenSet(spec, on), path, word.get("gain_bits", feed.gain_bits), list(gains)
    )
    return _with_phases(given, path, word.get("phase_bits", feed.phase_bits), list(phases))


def _own_count(word: dict[str, Any]) -> dict[str, None]:
    """In a table's export, `active` is a figure and no demand."""
    return {} if "seq" in word else {"active": None}


def _as_switched(spec: Spec, path: Path, on: Bools, packed: bytes) -> Bools:
    switches = spec.antenna.feed.hardware.switches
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


def _checked_codes(spec: Spec, path: Path, kind: str, bits: Any, codes: Any) -> Ints:
    is_valid = type(bits) is int and 1 <= bits <= 8 and isinstance(codes, list)
    is_valid = is_valid and len(codes) == spec.antenna.size
    if not (is_valid and all(type(code) is int and 0 <= code < 1 << bits for code in codes)):
        raise InputError(f"{path}: its {kind}s should be a code of {kind}_bits for each element")
    return np.array(codes)


def _with_gains(given: GivenSet, path: Path, bits: Any, codes: Any) -> GivenSet:
    if not codes:
        return given
    gains = _checked_codes(given.spec, path, "gain", bits, codes)
    if bits != given.spec.antenna.feed.gain_bits:
        raise InputError(
            f"{path}: has gain codes of {bits} bits; give that control.gain_bits, and their step"
        )
    return given._replace(gains=gains)


def _with_phases(given: GivenSet, path: Path, bits: Any, codes: Any) -> GivenSet:
    if not codes:
        return given
    phases = _checked_codes(given.spec, path, "phase", bits, codes)
    antenna = given.spec.antenna
    if bits != antenna.phase_bits:
        log.warning(
            "%s: is judged with its own %d phase bits, which are not the spec's", path, bits
        )
        control = replace(antenna.feed.control, phase_bits=bits, phase_trim_deg=0.0)
        feed = Feed(antenna.size, control, antenna.feed.hardware)
        given = given._replace(
            spec=replace(given.spec, antenna=Antenna(antenna.geometry, feed, antenna.rating))
        )
    return given._replace(phases=phases)


def _from_sheet(spec: Spec, sheet: Sheet) -> GivenSet:
    """Switches, and any codes or weights, beside the columns that name the elements."""
    path = sheet.path
    rows = joining.rows_for(sheet, joining.Roster(spec.antenna.positions, spec.origin))
    columns = {name: column.scaled[rows] for name, column in sheet.columns.items()}
    on = columns.get("amplitude", rows) > 0
    if "on" in sheet.texts:
        pairs = zip(sheet.line_numbers, sheet.texts["on"], strict=True)
        bits = [_bits(path, line, cell or "?") for line, cell in pairs]
        sheet.refuse(np.array([len(own) > 1 for own in bits]), "on should be one 0 or 1")
        on = np.array(bits)[rows, 0]
    if "amplitude" in columns and "gain_code" not in columns:
        return GivenSet(
            spec, on, weights=_weights(spec, path, columns["amplitude"], columns.get("phase"))
        )
    feed = spec.antenna.feed
    phases, gains = (
        [code if code % 1 else int(code) for code in columns.get(name, rows[:0]).tolist()]
        for name in ("phase_code", "gain_code")
    )
    given = _with_gains(GivenSet(spec, on), path, feed.gain_bits, gains)
    return _with_phases(given, path, feed.phase_bits, phases * feed.has_free_codes)


def _has_a_header(text: str) -> bool:
    for line in text[:2000].split("\n")[:20]:
        headings = re.split(r"[,;\t|]", line) if re.search(r"[,;\t|]", line) else line.split()
        matches = recognised(headings, SETS) or []
        is_no_prose = headings != line.split() or sum(map(bool, matches)) > 1
        if matches and len(headings) > 1 and is_no_prose and not cells.numbers_in(headings):
            return True
    return False


def _from_digits(spec: Spec, path: Path, text: str) -> Bools:
    """In the elements' order: in one row or column, or as a grid with a row for each y."""
    lines = ((n, re.split(r"[#%]", line)[0]) for n, line in enumerate(text.split("\n"), 1))
    numbered = [(n, re.findall(r'[^\s,;|"\[\]]+', line)) for n, line in lines]
    numbered = [(n, words) for n, words in numbered if words]
    while numbered and _is_title(numbered[0][1]):
        numbered.pop(0)
    grid = [
        [bit for word in words for bit in _bits(path, number, word)] for number, words in numbered
    ]
    lattice = spec.antenna.geometry.lattice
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
