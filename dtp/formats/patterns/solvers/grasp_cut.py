"""GRASP `.cut`. A cut is a line of text; V_INI, V_INC, V_NUM, C, ICOMP, ICUT, NCOMP; rows."""

import logging
import re
from pathlib import Path

import numpy as np

from dtp.antenna.element import Basis
from dtp.base.errors import InputError
from dtp.formats.patterns.grid import MOST_ROWS, PatternRows, joined
from dtp.formats.sheets.bulk import Blocks, numbers

log = logging.getLogger(__name__)
_GAP = r"[ \t,;]+"
_REAL = r"[-+]?[\d.,]+(?:[ed][-+]?\d+)?"
_CUT = re.compile(
    rf"\n[ \t]*({_REAL}{_GAP}{_REAL}{_GAP}\d+{_GAP}{_REAL}{_GAP}"
    rf"-?\d{_GAP}\d{_GAP}\d)[ \t,;]*(?=\n)",
    re.IGNORECASE,
)
_BASES: dict[int, tuple[Basis, str]] = {
    1: ("spherical", "E-theta and E-phi"),
    2: ("other", "circular parts"),
    3: ("ludwig", "Ludwig-3 parts"),
}


def recognises(path: Path, text: str) -> bool:
    first = _CUT.search(text[:1000])
    if not first or path.suffix.lower() == ".cut":
        return bool(first)
    return len(text[first.end() :][:400].strip().partition("\n")[0].split()) in (4, 6)


def read(path: Path, text: str, cut_set: int | None = None) -> PatternRows:
    """Read GRASP's cuts.

    A cut that repeats an earlier one's angle begins another set, as for another frequency.
    """
    blocks = Blocks(path, text, MOST_ROWS)
    cut = _CUT.search(text)
    parts = []
    sets = 1
    seen: set[tuple[float, float]] = set()
    while cut:
        line = blocks.line_at(cut.start(1))
        first, step, count, fixed, components, kind, width = numbers(path, line, cut[1], 7)
        if abs(components) not in _BASES or kind not in (1, 2) or width not in (2, 3):
            raise InputError(
                f"{path}, line {line}: should be a polar or conical cut with ICOMP 1, 2 or 3"
            )
        if width == 3:
            raise InputError(
                f"{path}, line {line}: is a near field (NCOMP 3); export the far field"
            )
        if (kind, fixed) in seen:
            if cut_set is None:
                raise InputError(
                    f"{path}, line {line}: repeats a cut, as for another frequency; keep one set, "
                    "or choose one with array.element.cut_set, counted from 1"
                )
            seen = set()
            sets = sets + 1
        seen.add((kind, fixed))
        following = _CUT.search(text, cut.end())
        end = text.rfind("\n", 0, following.start()) if following else len(text)  # before its title
        while (
            following
            and not text[end : following.start()].strip()
            and text.count("\n", cut.end(), end) > count
        ):
            end = text.rfind("\n", 0, end)
        table = blocks.rows(cut.end(), end, 2 * int(width), np.float32)
        if len(table) != count:
            raise InputError(
                f"{path}, line {line}: says {count:g} rows follow, and {len(table)} do"
            )
        swept = first + step * np.arange(len(table))
        still = np.full(len(table), fixed)
        theta, phi = (swept, still) if kind == 1 else (still, swept)
        basis, words = _BASES[int(abs(components))]
        field = np.ascontiguousarray(table[:, :4]).view(np.complex64)
        if sets == (cut_set or 1):
            parts.append(
                PatternRows(np.zeros(len(table)), theta, phi, field, basis, f"GRASP cuts, {words}")
            )
        cut = following
    if not parts:
        raise InputError(f"{path}: has {sets} sets of cuts, so cut_set cannot be {cut_set}")
    if len({part.basis for part in parts}) > 1:
        raise InputError(f"{path}: its cuts do not all give the same polarisations")
    return _whole(path, joined(parts))


def _whole(path: Path, rows: PatternRows) -> PatternRows:
    """Extend cuts over one quadrant to the whole pattern, which then has two planes of symmetry."""
    if (rows.phi_deg.min(), rows.phi_deg.max()) != (0, 90):
        return rows
    log.warning("%s: covers phi from 0 to 90 only, and is taken as symmetric in both planes", path)
    if rows.basis != "ludwig":  # the signs of the others depend on the polarisation
        rows = rows._replace(
            field=np.linalg.norm(rows.field, axis=1, keepdims=True).astype(np.complex64)
        )
    powers = (np.abs(rows.field) ** 2).sum(axis=0)
    odd = np.where(powers < powers.max(), -1, 1).astype(np.float32)  # the cross-polar part
    images = [
        rows._replace(phi_deg=turn - rows.phi_deg, field=rows.field * odd) for turn in (180, 360)
    ]
    opposite = (
        [] if rows.theta_deg.min() < 0 else [rows._replace(phi_deg=rows.phi_deg + 180), images[1]]
    )
    return joined([rows, images[0], *opposite])
