"""Formats that are known and not read. Taken for columns of numbers, they would give nonsense."""

import re
from pathlib import Path

from dtp.base.errors import InputError

TOUCHSTONE = "a Touchstone file"
# Its name; its suffixes; a sign in its head; what to do.
_KNOWN = (
    (
        "an MSI (Planet) pattern",
        r"\.(msi|pln)",
        r"^\s*horizontal\s+\d+\s*$",
        "it has two cuts of attenuation; export a grid of gain",
    ),
    (
        "an MDIF file",
        r"\.(mdf|mdif)",
        r"^\s*begin\s+(acdata|block)\b",
        "export a Touchstone file for each state, or a sheet of code, gain_db and phase_deg",
    ),
    ("a CITI file", r"\.(cti|citi)", r"\A\s*citifile\b", "export Touchstone, or a sheet"),
    (
        TOUCHSTONE,
        r"\.(s\d+p|ts)",
        r"^\s*#\s*[kmg]?hz\s+[syzgh]\b",
        "it serves as hardware.coupling",
    ),
    ("a GRASP grid", r"\.grd", r"^\+\+\+\+\s*\n\s*1\s*$", "export spherical cuts (.cut)"),
    ("a FEKO near field", r"\.[eh]fe", r"^##file type:.*near field", "export the far field (.ffe)"),
    (
        "a NEC2 input deck",
        r"\.nec",
        r"^gw[\s,]+\d+[\s,]+\d+[\s,]",
        "run NEC2 on it, and give its output",
    ),
    ("an XML file", r"\.xml", r"\A\s*<(\?xml|\w+[^<>\n]*>\s*<)", "save its numbers as CSV"),
    ("an NSMA pattern", r"\.(adf|nsma)", r"^revnum:,", "export a grid of theta, phi and gain"),
)


def refuse_foreign(path: Path, text: str, besides: str = "") -> None:
    """Raise if the file is of a known format, other than the one that the caller reads."""
    for name, suffix, sign, remedy in (each for each in _KNOWN if each[0] != besides):
        if re.fullmatch(suffix, path.suffix, re.I) or re.search(sign, text[:4000], re.I | re.M):
            raise InputError(f"{path}: is {name}, which dtp does not read here: {remedy}")
