"""HFSS's export of an array: a metadata file that names the places, the patterns and the ports."""

import json
import logging
import math
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from dtp.antenna.coupling import Coupling
from dtp.antenna.states import bracket
from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.formats.feed.networks import is_touchstone
from dtp.formats.patterns.grid import PatternFile
from dtp.formats.sheets.headings import HERTZ, unit_in
from dtp.formats.text.decoding import beside, read_text

log = logging.getLogger(__name__)
_FREE_SPACE_OHMS = 376.730
_POWERS = ("incident", "accepted", "radiated")
_SAME_POWER = 1.5  # as a ratio: a coarse grid integrates to within some percent
_SAME_FRACTION = 0.1


class Source(NamedTuple):
    name: str
    pattern: Path
    position_m: tuple[float, ...]
    powers_w: Floats
    """Rows of frequency, and incident, accepted and radiated power."""

    def powers_at(self, frequency_hz: float) -> Floats:
        low, high, fraction = bracket(self.powers_w[:, 0], frequency_hz)
        return (1 - fraction) * self.powers_w[low, 1:] + fraction * self.powers_w[high, 1:]


class Export(NamedTuple):
    path: Path
    sources: list[Source]
    """One for each element: its first mode."""
    touchstone: Path | None

    def check_pattern(self, index: int, read: PatternFile, frequency_hz: float) -> float | None:
        """Warn if a pattern does not radiate the stated power.

        Returns the dB that make it a gain.
        """
        source = self.sources[index]
        if not len(source.powers_w):
            return None
        nearest = int(np.abs(read.frequencies_hz - frequency_hz).argmin())
        incident, _, stated = source.powers_at(read.frequencies_hz[nearest] or frequency_hz)
        theta, phi = np.radians(read.theta_deg), np.radians(read.phi_deg)
        density = (np.abs(read.field[nearest]) ** 2).sum(axis=2) / (2 * _FREE_SPACE_OHMS)
        radiated = np.trapezoid(np.trapezoid(density, phi) * np.sin(theta), theta)
        if stated > 0 and not 1 / _SAME_POWER < radiated / stated < _SAME_POWER:
            log.warning(
                "%s: radiates %.2g times the power that %s states, so the two contradict each "
                "other; export it again",
                read.path,
                radiated / stated,
                self.path.name,
            )
        return 10 * math.log10(2 * math.pi / _FREE_SPACE_OHMS / incident) if incident > 0 else None

    def check_coupling(self, coupling: Coupling, frequency_hz: float) -> None:
        """Warn if the coupling contradicts the stated powers, at the file's nearest frequency, as
        neither is exact between two.
        """
        nearest = np.abs(coupling.frequency_ratios - 1).argmin()
        frequency_hz *= coupling.frequency_ratios[nearest]
        accepted = 1 - (np.abs(coupling.matrices[nearest]) ** 2).sum(axis=0)
        for source, fraction in zip(self.sources, accepted.tolist(), strict=True):
            incident, stated, _ = (
                source.powers_at(frequency_hz) if len(source.powers_w) else (0, 0, 0)
            )
            if incident and abs(fraction - stated / incident) > _SAME_FRACTION:
                return log.warning(
                    "%s: states that %s accepts %.0f%% of its power, and the Touchstone file gives "
                    "%.0f%%: that file's reference is not the ports' own. Export it without "
                    "renormalising",
                    self.path,
                    source.name,
                    100 * stated / incident,
                    100 * fraction,
                )


def read_export(path: Path) -> Export | None:
    """Read an array's export, from PyAEDT's JSON or from HFSS's own XML. None if the file is
    neither.
    """
    if path.suffix.lower() not in (".json", ".xml"):
        return None
    text = read_text(path, 64)
    try:
        if '"element_pattern"' in text:
            sources, touchstone = _from_json(path, text)
        elif "<ElementPatterns" in text and "<!ENTITY" not in text:
            sources, touchstone = _from_xml(path, text)
        else:
            return None
        if not sources or any(
            len(each.position_m) != 3 or not np.isfinite(each.position_m).all() for each in sources
        ):
            raise ValueError("a location should be three numbers")
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        RecursionError,
        ElementTree.ParseError,
    ) as error:
        raise InputError(
            f"{path}: is not HFSS's metadata of an array, as dtp knows it: {error!r}"
        ) from None
    firsts = list({each.position_m: each for each in reversed(sources)}.values())
    if len(firsts) < len(sources):
        log.warning(
            "%s: has %d sources at %d places; each element's first is used",
            path,
            len(sources),
            len(firsts),
        )
    names = {each.name for each in firsts}
    return Export(path, [each for each in sources if each.name in names], touchstone)


def _from_json(path: Path, text: str) -> tuple[list[Source], Path | None]:
    document = json.loads(text)
    sources = []
    for name, given in document["element_pattern"].items():
        powers = [given.get(f"{kind}_power") or {} for kind in _POWERS]
        rows = [
            [float(key), *(float(each[key]) for each in powers)]
            for key in powers[0]
            if all(each.get(key) is not None for each in powers)
        ]
        place = tuple(map(float, given["location"]))
        sources.append(
            Source(name, beside(path.parent, given["file_name"]), place, np.array(sorted(rows)))
        )
    touchstone = document.get("touchstone_file")
    return sources, beside(path.parent, touchstone) if touchstone else None


def _from_xml(path: Path, text: str) -> tuple[list[Source], Path | None]:
    """Read HFSS's XML. It names no Touchstone file, so the folder's is taken if it has just one."""

    def hertz(words: str) -> float:
        digits, letters = re.split(r"(?=[kMG]?Hz)", words, maxsplit=1)
        unit = unit_in(letters, HERTZ)
        return float(digits) * (unit.factor if unit else 1)

    sources = []
    for source in ElementTree.fromstring(text).iter("Source"):
        rows = [
            [
                hertz(power.attrib["Freq"]),
                *(float(power.findtext(f"{kind.title()}Power", "")) for kind in _POWERS),
            ]
            for power in source.iter("Power")
        ]
        place = tuple(map(float, source.findtext("ReferenceLocation", "").split(",")))
        pattern = beside(path.parent, source.findtext("Filename", "").strip())
        sources.append(Source(source.attrib["name"], pattern, place, np.array(sorted(rows))))
    networks = [*filter(is_touchstone, path.parent.iterdir())]
    return sources, networks[0] if len(networks) == 1 else None
