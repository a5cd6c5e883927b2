"""Element patterns as columns: HFSS CSV, CST text, and plain theta, phi, gain."""

import re
from pathlib import Path
from typing import Literal

import numpy as np

from dtp.base.arrays import Complexes, Floats
from dtp.base.errors import InputError
from dtp.formats.patterns.grid import PatternRows
from dtp.formats.sheet import Column, Sheet, read_sheet

Values = Literal["db", "power", "field"]
MOST_ROWS = 2_000_000

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_UNIT = r"(?:[\W_]*(?:in\W+)?(?:deg(?:rees?)?|rad(?:ians?)?|°|[kmg]?hz))?[\W_]*"
_AXES = {"theta": r"theta|θ|th", "phi": r"phi|φ|ϕ|ph", "frequency": r"freq(?:uency)?|f"}
_SWEEP = re.compile(r"(theta|phi|freq)\s*=\s*'?\s*([-+.,\de]+)\s*([a-z]*)")
_POLARISATIONS = (r"theta|θ|cross|left|lhcp", r"phi|φ|copol|right|rhcp")
_PARTS = {
    "real": r"(?<![a-z])re(?:al)?(?=\s*[(_]|\W*$|\s+e)",
    "imaginary": r"(?<![a-z])im(?:ag)?(?![a-z])",
    "phase": r"phase|(?<![a-z])(?:c?ang|arg)",
}
_TOTAL = r"gain|dir|total|db|mag|amp|field|power|level|value|pattern|abs|rlzd|^[egd]\b"


def _role(heading: str) -> str | None:
    """Such as "theta", "total size" or "1 phase"; a swept value follows an "@"."""
    name, sweep = heading.lower().strip(), ""
    if first := _SWEEP.search(name):
        name, sweep = name[: first.start()], "@" + name[first.start() :]
    for axis, words in _AXES.items():
        if re.fullmatch(rf"(?:{words}){_UNIT}", name):
            return axis
    if re.search(r"ax\W*ratio|axial", name) or len(name) > 60:
        return None
    part = next((part for part, words in _PARTS.items() if re.search(words, name)), "size")
    for index, words in enumerate(_POLARISATIONS):
        if re.search(words, name) and not re.match(r"(theta|phi)\W+(theta|phi)", name):
            return f"{index} {part}{sweep}"
    return f"total {part}{sweep}" if part != "size" or re.search(_TOTAL, name) else None


def _degrees(column: Column) -> Floats:
    radians = re.search(r"(?<![a-z])rad", column.heading.lower())
    return np.degrees(column.values) if radians else column.values


def _hertz(path: Path, values: Floats, words: str) -> Floats:
    if unit := re.search(r"[kmg]?hz", words.lower()):
        return values * _HERTZ[unit[0]]
    if values.min() < 1e5 and np.ptp(values):
        raise InputError(f"{path}: the frequency has no unit; name it, as in 'freq (GHz)'")
    return values * (values.min() >= 1e5)


def _kind(path: Path, column: Column, preamble: str, given: Values | None) -> Values:
    heading, values = column.heading.lower(), column.values
    says_db = "db" in heading or (not heading and re.search(r"\bdb[a-z]?\b", preamble.lower()))
    if says_db and given not in (None, "db"):
        raise InputError(f"{path}: says its values are dB, but the spec says {given}")
    if given or says_db:
        return given or "db"
    if values.min() < 0:
        return "db"
    if re.search(
        r"field|amp|volt|v/m|[(\[]m?v[)\]]|\bre(theta|phi|total)|^e(theta|phi|\b|_)", heading
    ):
        return "field"
    falls_to_nothing = values.min() < 0.02 * values.max()  # dB would go on below zero
    if re.search(r"lin|power|(mag|abs)\(|\[\s*\]", heading) or (
        falls_to_nothing and re.search(r"gain|dir|^$", heading)
    ):
        return "power"
    raise InputError(
        f"{path}: its values could be dB or linear. Say which in the header, as in 'gain (dBi)', "
        'or set array.element.values to "db", "power" or "field"'
    )


def _field(
    path: Path, columns: dict[str, Column], preamble: str, given: Values | None
) -> Complexes:
    def one(name: str) -> Complexes | None:
        if f"{name} real" in columns and f"{name} imaginary" in columns:
            real, imaginary = (columns[f"{name} {part}"] for part in ("real", "imaginary"))
            return _volts(real) + 1j * _volts(imaginary)
        if (size := columns.get(f"{name} size")) is None:
            return None
        kind = _kind(path, size, preamble, given)
        if (size.values.max() > 300) if kind == "db" else (size.values.min() < 0):
            raise InputError(f"{path}: the values are out of range for {kind}")
        amplitude = 10 ** (size.values / 20) if kind == "db" else size.values**0.5
        amplitude = _volts(size) if kind == "field" else amplitude
        phase = columns.get(f"{name} phase")
        turn: Complexes = np.exp(1j * np.radians(_degrees(phase) if phase else 0))
        return turn * amplitude

    parts = [part for part in (one("0"), one("1")) if part is not None]
    if len(parts) < 2 and (total := one("total")) is not None:
        parts = [total]
    if not parts:
        raise InputError(f"{path}: has no column of gain or field beside theta and phi")
    return np.column_stack(parts)


def _volts(column: Column) -> Floats:
    prefix = re.search(r"[(\[]([mu])v", column.heading.lower())
    return column.values * ({"m": 1e-3, "u": 1e-6}[prefix[1]] if prefix else 1)


def _named_columns(path: Path, sheet: Sheet) -> dict[str, Column]:
    if sheet.named:
        return sheet.columns
    if len(sheet.columns) != 3:
        raise InputError(
            f"{path}: is not HFSS, CST or NEC2 output, and has {len(sheet.columns)} columns with "
            "no header that names theta, phi and gain"
        )
    return dict(zip(("theta", "phi", "total size"), sheet.columns.values(), strict=True))


def read_pattern_table(path: Path, text: str, values: Values | None) -> PatternRows:
    """HFSS may spread one angle and the frequency across columns, naming them in each heading."""
    swept_theta = re.search(r"theta\s*=\s*'", text[:5000], re.IGNORECASE)
    sheet = read_sheet(path, text, _role, ["phi" if swept_theta else "theta"], MOST_ROWS)
    columns, count = _named_columns(path, sheet), len(sheet.line_numbers)
    sweeps = sorted({name.partition("@")[2] for name in columns if name not in _AXES}) or [""]
    blocks = []
    for sweep in sweeps:
        own = {
            n.partition("@")[0]: c for n, c in columns.items() if n.partition("@")[2] in ("", sweep)
        }
        for name, digits, unit in _SWEEP.findall(sweep):
            axis = "frequency" if name == "freq" else name
            own[axis] = Column(unit, np.full(count, float(digits.replace(",", "."))))
        frequency = own.get("frequency", Column("", np.zeros(count)))
        blocks.append(
            PatternRows(
                _hertz(path, frequency.values, frequency.heading),
                _degrees(own["theta"]),
                _degrees(own.get("phi", Column("", np.zeros(count)))),
                _field(path, own, sheet.preamble, values),
            )
        )
    if len({block.field.shape[1] for block in blocks}) > 1:
        raise InputError(f"{path}: its columns do not all give the same polarisations")
    return PatternRows(*(np.concatenate(part) for part in zip(*blocks, strict=True)))
