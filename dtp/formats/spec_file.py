"""Specs from TOML files, from dicts, and from the examples that ship with dtp."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from dtp.base.errors import InputError
from dtp.base.validation import Count, Model, checked
from dtp.formats.array_section import ArraySection, build_antenna
from dtp.formats.examples import file_or_example
from dtp.formats.toml_file import read_toml
from dtp.model.genes import Genes
from dtp.model.spec import Sections, Spec


class Control(Model):
    phase_bits: Annotated[Count, Field(le=8)] | None = None


class SpecDocument(Sections):
    array: ArraySection
    control: Control = Control()


def load_spec(source: str | Path | Mapping[str, Any], folder: Path | None = None) -> Spec:
    """Read a TOML file, an example by name, or the same content as a dict.

    Files that it names are relative to the spec, or for a dict, to `folder`.

    >>> load_spec({"array": {"shape": [20, 10]}}).antenna.size
    200
    """
    if isinstance(source, Mapping):
        place, content, folder = "spec", dict(source), folder or Path()
    else:
        path = file_or_example(source)
        place, content, folder = str(path), read_toml(path), path.parent
    document = checked(SpecDocument, SpecDocument.fold_choices(content), place)
    try:
        antenna = build_antenna(document.array, folder, document.control.phase_bits)
        spec = Spec(antenna, **{name: getattr(document, name) for name in Sections.model_fields})
        Genes(spec, spec.thinning.symmetry)  # refuses a symmetry or a count that cannot be had
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return spec
