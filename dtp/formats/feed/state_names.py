"""A part's codes, from the names of its two-port files or from a column of its settings."""

import logging
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Floats, Ints
from dtp.base.errors import InputError

log = logging.getLogger(__name__)
_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:[.,p]\d+)?")
_UNIT = re.compile(r"[ _-]?(db|deg|°|m?v)(?:rees?|s|olts?)?(?![a-z])", re.I)
_ROUNDING = 0.15  # of a step: makers write 5.625° as 5.6, and 11.25° as 11


class CodedPart(NamedTuple):
    """A phase shifter, whose codes count degrees, or an attenuator, whose codes count dB."""

    bits: int
    step: float
    unit: str

    @classmethod
    def shifter(cls, bits: int) -> "CodedPart":
        return cls(bits, 360 / 2**bits, "deg")

    def codes_of(self, place: object, settings: Floats, unit: str) -> Ints:
        """Return the codes of nominal settings in dB or degrees."""
        steps = np.abs(settings) / self.step
        is_a_code = (np.abs(steps - np.rint(steps)) <= _ROUNDING) & (np.rint(steps) < 2**self.bits)
        if unit != self.unit or not is_a_code.all():
            keys = "gain_bits and gain_step_db" if self.unit == "dB" else "phase_bits"
            raise InputError(
                f"{place}: names a state {settings[is_a_code.argmin()]:g} {unit}, which is not a "
                f"code of {self.bits} bits in steps of {self.step:g} {self.unit}; correct "
                f"control.{keys}, or name the states by their codes"
            )
        return np.rint(steps).astype(np.int64)


def coded_files(folder: Path, paths: list[Path], part: CodedPart) -> tuple[list[Path], Ints]:
    """Return the files in the order of their codes, and those codes."""
    paths = _without_odd_names(folder, sorted(paths))
    if not 2 <= len(paths) <= 1 << part.bits:
        raise InputError(
            f"{folder}: has {len(paths)} two-port files, and {part.bits} bits take 2 to "
            f"{1 << part.bits}"
        )
    by_place = zip(*(_NUMBER.finditer(path.stem) for path in paths), strict=False)
    varying = [found for found in by_place if len({each[0] for each in found}) > 1]
    if len(varying) != 1:
        raise InputError(
            f"{folder}: its files' names should differ in one number: the code, the setting in dB "
            "or degrees, or the control voltage"
        )
    texts = [each[0] for each in varying[0]]
    after = _UNIT.match(varying[0][0].string, varying[0][0].end())
    unit = {"db": "dB", "°": "deg"}.get(word := after[1].lower() if after else "", word)
    is_binary = not unit and all(re.fullmatch(f"[01]{{{part.bits}}}", each) for each in texts)
    numbers = np.array([int(x, 2) if is_binary else float(re.sub("[,p]", ".", x)) for x in texts])
    if unit in ("dB", "deg"):
        numbers = part.codes_of(folder, numbers, unit)
    if len(set(numbers.tolist())) < len(paths):
        raise InputError(f"{folder}: two of its files have the same number in their names")
    paths = [paths[k] for k in np.argsort(numbers)]
    if ((numbers % 1 == 0) & (numbers >= 0) & (numbers < 1 << part.bits)).all():
        return paths, np.sort(numbers).astype(np.int64)
    if not unit and len(paths) < 1 << part.bits:
        log.warning(
            "%s: the numbers in its names are not codes, so the files are taken in order as the "
            "codes 0 to %d. If they are settings, put dB or deg after each",
            folder,
            len(paths) - 1,
        )
    return paths, np.arange(len(paths))


def _without_odd_names(folder: Path, paths: list[Path]) -> list[Path]:
    """Leave out files that are not states, such as a through or the fixture."""
    forms = [_NUMBER.sub("#", path.stem.lower()) for path in paths]
    usual, count = Counter(forms).most_common(1)[0] if forms else ("", 0)
    if count < 2:
        return paths
    if odd := [path.name for path, form in zip(paths, forms, strict=True) if form != usual]:
        log.warning(
            "%s: %s is not read: it is not named as the states are", folder, ", ".join(odd[:8])
        )
    return [path for path, form in zip(paths, forms, strict=True) if form == usual]
