"""Specs from TOML files, from dicts, and from the examples that ship with dtp."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dtp.base.errors import InputError
from dtp.base.validation import checked
from dtp.formats.array_section import ArraySection, build_antenna
from dtp.formats.examples import file_or_example
from dtp.formats.hardware import Control, HardwareSection, build_hardware
from dtp.formats.joining import Roster
from dtp.formats.toml_file import read_toml
from dtp.model.genes import Genes
from dtp.model.spec import Sections, Spec


class SpecDocument(Sections):
    array: ArraySection
    control: Control = Control()
    hardware: HardwareSection = HardwareSection()


def load_spec(source: str | Path | Mapping[str, Any], folder: Path | None = None) -> Spec:
    """Read a TOML file, an example by name, or the same content as a dict.

    Files that it names are relative to the spec, or for a dict, to `folder`.

    >>> load_spec({"array": {"shape": [20, 10]}}).antenna.size
    200
    """
    if isinstance(source, Mapping):
        place = "spec"
        content = dict(source)
        folder = Path(folder or "")
    else:
        path = file_or_example(source)
        place = str(path)
        content = read_toml(path)
        folder = path.parent
    if "duration_s" in content:
        raise InputError(f"{place}: is a scenario, and not a spec; play it with `dtp sim`")
    document = checked(SpecDocument, SpecDocument.fold_choices(content), place)
    try:
        control = document.control
        antenna, origin = build_antenna(
            document.array, folder, control.phase_bits, control.phase_trim_deg
        )
        roster = Roster(antenna.positions, origin)
        hardware, note = build_hardware(document.hardware, control, antenna, roster, folder)
        antenna = antenna.built_as(hardware)
        origin = origin._replace(notes=(*origin.notes, note)) if note else origin
        spec = Spec(
            antenna,
            **{name: getattr(document, name) for name in Sections.model_fields},
            origin=origin,
        )
        Genes(spec, spec.thinning.symmetry)  # refuses a symmetry or a count that cannot be had
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return spec
