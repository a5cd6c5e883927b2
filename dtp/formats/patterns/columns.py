"""Element patterns as columns: HFSS CSV, CST text, and plain theta, phi, gain."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np

from dtp.antenna.element import Basis
from dtp.base.arrays import Complexes, Floats
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.formats.patterns.grid import MOST_ROWS, PatternRows, joined
from dtp.formats.sheets.grid import Grid
from dtp.formats.sheets.headings import DEGREES, HERTZ, ColumnRule, Form, Kind, unit_in
from dtp.formats.sheets.reader import Column, Sheet, read_columns

Values = Literal["db", "power", "field"]

_AXES = {
    "theta": ColumnRule("theta", r"theta|θ|th", DEGREES),
    "phi": ColumnRule("phi", r"phi|φ|ϕ|ph", DEGREES),
    "frequency": ColumnRule("frequency", r"freq(uency)?|f", HERTZ),
    "az": ColumnRule("az", r"az|azim|azimuth( angle)?", DEGREES),
    "el": ColumnRule("el", r"el|elev|elevation( angle)?", DEGREES),
    "angle": ColumnRule("angle", r"angle", DEGREES),
}
_SWEEP = re.compile(r"(theta|phi|freq)\s*=\s*'?\s*([-+.,\de]+)\s*([a-z]*)")
_POLARISATIONS: dict[str, tuple[Basis, str, str]] = {
    "": ("spherical", r"theta|θ", r"phi|φ"),
    "co": (
        "ludwig",
        r"cross|horiz|l3x|(?<![a-z])(?:e_?)?(?:cx|xp(?:ol)?)(?![a-z])",
        r"co-?pol|verti|l3y|(?<![a-z])(?:e_?)?co(?![a-z])",
    ),
    "circular": ("other", r"left|lhcp", r"right|rhcp"),
}
_PARTS = {
    "real": r"(?<![a-z])re(?:al)?(?=\s*[(_]|\W*$|\s+[ec])",
    "imaginary": r"(?<![a-z])im(?:ag)?(?![a-z])",
    "phase": r"(?<![a-z])(?:phase(?![ _]?(?:shift|step|cent|off))"
    r"|c?ang(?:_deg|_rad)?(?=\W*\()|arg(?![a-z]))",
}
_ROUNDED = 0.01  # of a field, in a solver's export
_SIZE = (
    r"gain|(?<![a-z])dir(?:ectivity|total)?(?![a-z])|rlzd|attenuation|^[egd](?![a-z_\d])|^e[_ ]"
    r"|(?<![a-z])(?:r?e?total|mag(?:nitude)?|amp(?:l|litude)?|e?-?field|power|level|value"
    r"|pattern|abs)(?![a-z])|^\W*db[a-z]?\W*$"
)
# A solver lists its design variables beside the results, and they may have any name.
_NO_RESULT = re.compile(
    r"^\$|[(\[]\s*(?:[mcun]?m|mils?|in|meter|[kmg]?hz|[pn]?[fhs]|ohm)\s*[)\]]"
    r"|ax\W*ratio|axial|loss|(?<![a-z])s\(?\d|vswr|scan|steer"
)


def _role(heading: str) -> str | None:
    """Return the role of a result column, such as "total size" or "co1 phase".

    A swept value follows an "@".
    """
    name = heading.lower().strip()
    sweep = ""
    if first := _SWEEP.search(name):
        name, sweep = name[: first.start()], "@" + name[first.start() :]
    if _NO_RESULT.search(name) or len(name) > 60:
        return None
    part = next((part for part, words in _PARTS.items() if re.search(words, name)), "size")
    if part == "size" and re.search(r"(?<![a-z])(deg|rad)(?![a-z])|°", name):
        return None
    for family, (_, *pair) in _POLARISATIONS.items():
        for index, words in enumerate(pair):
            if re.search(words, name) and not re.match(r"(theta|phi)\W+(theta|phi)", name):
                return f"{family}{index} {part}{sweep}"
    return f"total {part}{sweep}" if part != "size" or re.search(_SIZE, name) else None


_RESULTS = (
    ColumnRule("result", _role),
    ColumnRule("axial ratio", r"ax(ial)? ratio( db)?", type="unused"),
)
_POLAR = (
    _AXES["theta"],
    _AXES["phi"],
    _AXES["frequency"],
    *_RESULTS,
)  # other angles are then variables
PATTERN = Kind(
    "an element's pattern",
    (
        Form(_POLAR, ("theta",)),
        *(Form((*_AXES.values(), *_RESULTS), (name,)) for name in ("az", "el", "angle", "phi")),
    ),
    "theta, phi, gain (dBi)",
    "array.element.columns",
    {3: ("theta", "phi", "gain")},
)


def _degrees(column: Column) -> Floats:
    radians = re.search(r"(?<![a-z])(m?)rad", column.heading.lower())
    if column.unit or not radians:
        return column.scaled
    return np.degrees(column.values) * (1e-3 if radians[1] else 1)


def _hertz(path: Path, column: Column) -> Floats:
    values = column.values
    if not column.unit and values.min() < 1e5 and np.ptp(values):
        raise InputError(f"{path}: the frequency has no unit; name it, as in 'freq (GHz)'")
    return column.scaled * bool(column.unit or values.min() >= 1e5)


def _unpadded(heading: str) -> str:
    """Remove the padding from CST's units, as in Abs(V )[V ]."""
    return re.sub(r"(?<=[(\[])\s+|\s+(?=[)\]])", "", heading.lower())


def _kind(path: Path, column: Column, preamble: str, given: Values | None) -> Values:
    heading = _unpadded(column.heading)
    values = column.values
    says_db = "db" in heading or (not heading and re.search(r"\bdb[a-z]?\b", preamble.lower()))
    if says_db and given not in (None, "db"):
        raise InputError(f"{path}: says its values are dB, but the spec says {given}")
    if given or says_db:
        return given or "db"
    if values.min() < 0 and not re.search(r"lin|volt|v/m", heading):
        return "db"
    if re.search(
        r"field|amp|volt|[va]/m|[(\[][mu]?[va][)\]]|\bre(theta|phi|total)|^e(theta|phi|\b|_)",
        heading,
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
) -> tuple[Complexes, Basis, list[str]]:
    """Return the field, its basis, and the columns that it came from."""

    def one(name: str) -> Complexes | None:
        if f"{name} real" in columns and f"{name} imaginary" in columns:
            real, imaginary = (columns[f"{name} {part}"] for part in ("real", "imaginary"))
            return (_volts(real) + 1j * _volts(imaginary)).astype(np.complex64)
        if (size := columns.get(f"{name} size")) is None:
            return None
        if "attenuation" in size.heading.lower():
            if size.values.min() < 0 or "db" not in size.heading.lower():
                raise InputError(
                    f"{path}: attenuation should be in dB, and not below 0; or give the gain"
                )
            size = size._replace(values=-size.values)
        kind = _kind(path, size, preamble, given)
        if (size.values.max() > 300) if kind == "db" else (size.values.min() < 0):
            raise InputError(f"{path}: the values are out of range for {kind}")
        amplitude = 10 ** (size.values / 20) if kind == "db" else size.values**0.5
        amplitude = _volts(size) if kind == "field" else amplitude
        phase = columns.get(f"{name} phase")
        turn: Complexes = np.exp(1j * np.radians(_degrees(phase) if phase else 0))
        return (turn * amplitude).astype(np.complex64)

    def given_for(name: str) -> bool:
        return f"{name} size" in columns or {f"{name} real", f"{name} imaginary"} <= columns.keys()

    options = [
        (basis, [f"{family}0", f"{family}1"]) for family, (basis, _, _) in _POLARISATIONS.items()
    ]
    options += [
        ("spherical", ["total"]),
        *((basis, [name]) for basis, pair in options for name in pair),
    ]
    for basis, names in options:
        if all(map(given_for, names)):
            parts = [part for name in names if (part := one(name)) is not None]
            used = [role for name in names for role in _roles_used(name, columns)]
            return np.column_stack(parts), basis, used
    raise InputError(
        f"{path}: has no column of gain or field beside the angles. Call it 'gain (dBi)' or the "
        "like, or name the columns in array.element.columns"
    )


def _roles_used(name: str, columns: dict[str, Column]) -> list[str]:
    cartesian = [f"{name} real", f"{name} imaginary"]
    polar = [role for role in (f"{name} size", f"{name} phase") if role in columns]
    return cartesian if set(cartesian) <= columns.keys() else polar


def _unused(
    path: Path, columns: dict[str, Column], used: list[str], field: Complexes, given: Values | None
) -> list[str]:
    """Return the results that play no part.

    Solvers add a total, which passes if it is the parts' sum.
    """
    unused = [role for role in columns if " " in role and role not in used]
    with suppress(InputError):
        if "total size" in unused:
            total = _field(path, {"total size": columns["total size"]}, "", given)[0][:, 0]
            summed = np.linalg.norm(field, axis=1)
            if np.allclose(np.abs(total), summed, _ROUNDED, _ROUNDED * summed.max() / 10):
                unused.remove("total size")
    return unused


def _volts(column: Column) -> Floats:
    prefix = re.search(r"[(\[]([mu])v", _unpadded(column.heading))
    return column.values * ({"m": 1e-3, "u": 1e-6}[prefix[1]] if prefix else 1)


def _angles(path: Path, columns: dict[str, Column]) -> tuple[Floats, Floats, list[str]]:
    """Return theta and phi, or elevation and azimuth, with their names.

    One angle alone is a cut.
    """
    names = [name for name in _AXES if name in columns and name != "frequency"]
    if names == ["az", "el"] and np.ptp(columns["az"].values) and np.ptp(columns["el"].values):
        return _degrees(columns["el"]), _degrees(columns["az"]), names
    if names == ["az", "el"]:
        names = [name for name in names if columns[name].values.any()]
    if names == ["theta", "phi"]:
        return _degrees(columns["theta"]), _degrees(columns["phi"]), names
    if len(names) != 1 or names == ["phi"]:
        raise InputError(
            f"{path}: its angles should be theta and phi, az and el, or one cut through boresight"
        )
    swept = _degrees(columns[names[0]])
    return swept, np.full(len(swept), 90.0 * (names == ["el"])), names


def _swept(digits: str, unit: str, count: int) -> Column:
    return Column(
        unit, np.full(count, float(digits.replace(",", "."))), unit_in(unit, HERTZ + DEGREES)
    )


def _stated_hertz(preamble: str) -> float:
    """Return the frequency from a title, if it names just one frequency."""
    found = re.findall(r"(?<![\w.,])(\d+(?:\.\d+)?) ?([kmg]hz)\b", preamble.lower())
    stated = {float(_swept(digits, unit, 1).scaled[0]) for digits, unit in found}
    return stated.pop() if len(stated) == 1 else 0.0


def _check_variables(path: Path, sheet: Sheet, rows: PatternRows) -> None:
    varied = [heading for heading, cells in sheet.spare.items() if 1 < len(set(cells)) < 50]
    if varied:
        places = np.column_stack(rows[:3])
        if len(np.unique(places, axis=0)) < 0.75 * len(places):
            raise InputError(
                f"{path}: has a pattern for each value of {shorten(varied[0])}; export just one"
            )


def read_pattern_table(
    path: Path, text: str, values: Values | None, order: Sequence[str] = ()
) -> PatternRows:
    """Read a pattern from columns.

    HFSS may spread one angle and the frequency across columns, naming them in each heading.
    """
    sheet = read_columns(Grid(path, text), PATTERN, MOST_ROWS, order)
    columns = sheet.columns
    count = len(sheet)
    sweeps = sorted({name.partition("@")[2] for name in columns if name not in _AXES}) or [""]
    blocks = []
    for sweep in sweeps:
        own = {
            n.partition("@")[0]: c for n, c in columns.items() if n.partition("@")[2] in ("", sweep)
        }
        for name, digits, unit in _SWEEP.findall(sweep):
            axis = "frequency" if name == "freq" else name
            own[axis] = _swept(digits, unit, count)
        frequency = own.get("frequency") or Column(
            "hz", np.full(count, _stated_hertz(sheet.preamble))
        )
        first, second, names = _angles(path, own)
        field, basis, roles = _field(path, own, sheet.preamble, values)
        used = [column.heading for role, column in own.items() if role in roles]
        if sweep == sweeps[0] and (unused := _unused(path, own, roles, field, values)):
            names = [role + f"@{sweep}" * (role not in columns) for role in unused]
            sheet.say_unused(names, f"the pattern is taken from {shorten(', '.join(used))}")
        what = ", ".join(repr(heading.strip()) for heading in used if heading) or "gain"
        kind = f"{what} by {' and '.join(names)}" + ", as a cut turned about boresight" * (
            len(names) == 1
        )
        hertz = _hertz(path, frequency)
        said = " ".join(used).lower()
        is_gain = bool(re.search(r"dbi|reali[sz]ed|rlzd|db\(gain", said)) and not re.search(
            "dir|norm", said
        )
        blocks.append(
            PatternRows(
                hertz, first, second, field, basis, kind, 0.0, names == ["az", "el"], is_gain
            )
        )
    if len({block.field.shape[1] for block in blocks}) > 1:
        raise InputError(f"{path}: its columns do not all give the same polarisations")
    _check_variables(path, sheet, blocks[0])
    return joined(blocks)
