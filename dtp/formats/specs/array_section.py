"""A spec's `[array]` section, and the antenna that it describes."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dtp.antenna import layout
from dtp.antenna.directions import LIGHT_M_PER_S
from dtp.antenna.geometry import Geometry, Monopulse, check_element_count
from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.base.validation import Count, Flag, Model, Number, Positive, described_as, ordered, shorten
from dtp.formats.positions.hfss_array import Export, read_export
from dtp.formats.positions.placing import Facing, check_spacing, facing_boresight, typical_spacing
from dtp.formats.positions.units import wavelengths_per
from dtp.formats.specs.element_section import AnyElement, ElementSection, build_element
from dtp.formats.text.decoding import beside
from dtp.model.spec import Origin

Unit = Literal["wavelength", "m", "cm", "mm", "um", "in", "mil", "ft"]
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}


def _as_hertz(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    found = re.fullmatch(
        r"\s*(\d+(?:\.\d*|,(?!\d{3}\b)\d+)?(?:e[-+]?\d+)?)\s*([kmgt]?hz)\s*", value.lower()
    )
    if not found:
        raise ValueError(f'should be a number, or text such as "9.5 GHz", not {shorten(value)}')
    return float(found[1].replace(",", ".")) * _HERTZ[found[2]]


Frequency = Annotated[Positive, BeforeValidator(_as_hertz)]


class Ring(Model):
    radius: Annotated[Number, Field(ge=0)]
    count: Count


class ArraySection(Model):
    shape: Annotated[
        tuple[Count] | tuple[Count, Count] | None, described_as("[nx] or [nx, ny], each above 0")
    ] = None
    spacing: Annotated[
        Positive | tuple[Positive, Positive], described_as("a length above 0, or [dx, dy]")
    ] = 0.5
    lattice: Literal["rectangular", "triangular"] = "rectangular"
    aperture: Literal["rectangle", "circle", "ellipse"] = "rectangle"
    rings: Annotated[tuple[Ring, ...], Field(min_length=1)] | None = None
    positions: Annotated[
        str
        | list[tuple[Number, Number]]
        | list[tuple[Number, Number, Number]]
        | list[Number]
        | list[tuple[Number]]
        | None,
        described_as("a file name, or a list of x, of [x, y] or of [x, y, z]"),
    ] = None
    columns: tuple[str, ...] | None = None
    unit: Unit | None = None
    frequency_hz: Frequency | None = None
    band_hz: Annotated[tuple[Frequency, Frequency], AfterValidator(ordered)] | None = None
    element: AnyElement = None
    check_spacing: Flag = True
    facing: Literal["auto", Facing] | None = None
    """The axis along which the panel faces in its file."""
    monopulse: Monopulse | None = None
    sheet: str | None = None
    """The sheet to read of a workbook of positions."""
    element_gain_dbi: Annotated[Number, Field(ge=-60, le=60)] | None = None
    """One element's realised gain in the array, at boresight."""
    element_power_dbm: Annotated[Number, Field(ge=-100, le=100)] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if sum(given is not None for given in (self.shape, self.rings, self.positions)) != 1:
            raise ValueError("give exactly one of shape, rings and positions")
        if not self.shape and (idle := {"spacing", "lattice", "aperture"} & self.model_fields_set):
            raise ValueError(f"{min(idle)} goes with shape only")
        if self.band_hz:
            if not self.band_hz[0] <= (self.frequency_hz or 0) <= self.band_hz[1]:
                raise ValueError("band_hz needs a frequency_hz within it")
            if self.band_hz[1] > 3 * self.band_hz[0]:
                raise ValueError("band_hz may span a ratio of 3 at most")
        return self

    @property
    def band(self) -> tuple[float, float]:
        if self.band_hz is None or self.frequency_hz is None:
            return 1.0, 1.0
        return self.band_hz[0] / self.frequency_hz, self.band_hz[1] / self.frequency_hz


class BuiltArray(NamedTuple):
    geometry: Geometry
    origin: Origin
    peak_gain_dbi: float | None


def export_in(array: ArraySection, folder: Path) -> Export | None:
    return (
        read_export(beside(folder, array.positions)) if isinstance(array.positions, str) else None
    )


def _exported_element(export: Export) -> ElementSection:
    if missing := [each.pattern for each in export.sources if not each.pattern.is_file()]:
        raise InputError(
            f"{export.path}: names the pattern {missing[0].name}, which is not there; export the "
            "patterns, or give array.element"
        )
    return ElementSection(files=tuple(str(each.pattern.absolute()) for each in export.sources))


def build_geometry(array: ArraySection, folder: Path, export: Export | None) -> BuiltArray:
    place: object = "array"
    keys = Origin()
    if export:
        place, unit = export.path, "m"
        note = f"{export.path.name}: HFSS's export of {len(export.sources)} elements"
        positions = np.array([each.position_m for each in export.sources])
        positions *= wavelengths_per(unit, array.frequency_hz, place)
        keys = Origin(labels=tuple(each.name for each in export.sources), as_filed=positions)
    elif isinstance(array.positions, str):
        from dtp.formats.positions.reader import read_layout  # as most specs name no file

        place = path = beside(folder, array.positions)
        positions, unit, note, keys = read_layout(
            path, array.frequency_hz, array.unit, array.columns, array.sheet
        )
        keys = keys._replace(as_filed=positions)
    else:
        unit = array.unit or "wavelength"
        note = ""
        positions = _layout(array) * wavelengths_per(unit, array.frequency_hz, place)
    check_element_count(len(positions))
    per_unit = wavelengths_per(unit, array.frequency_hz, place)
    if array.check_spacing:
        spacing = (
            float(np.ravel(array.spacing)[: len(array.shape)].min()) * per_unit
            if array.shape
            else typical_spacing(positions)
        )
        check_spacing(spacing, place, bool(array.unit or note))
    wavelength_m = LIGHT_M_PER_S / array.frequency_hz if array.frequency_hz else None
    positions = facing_boresight(positions, array.facing, wavelength_m, place)
    export = None if "element" in array.model_fields_set else export
    section = _exported_element(export) if export else array.element
    built = build_element(
        section, folder, positions, array.frequency_hz, array.band, keys.labels, export
    )
    notes = tuple(filter(None, (note, built.note)))
    origin = keys._replace(
        unit=unit,
        wavelengths_a_unit=per_unit,
        frequency_hz=array.frequency_hz,
        notes=notes,
        basis=built.basis,
        read_element=built.read_whole,
    )
    return BuiltArray(
        Geometry(positions, built.element, array.band, array.monopulse), origin, built.peak_gain_dbi
    )


def _layout(array: ArraySection) -> Floats:
    if array.rings:
        check_element_count(sum(ring.count for ring in array.rings))
        return layout.rings([r.radius for r in array.rings], [r.count for r in array.rings])
    if array.shape is None:
        check_element_count(len(array.positions or ()))
        points = np.array(array.positions, float).reshape(len(array.positions or ()), -1)
        return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    check_element_count(math.prod(array.shape))
    triangular = array.lattice == "triangular"
    spacing = array.spacing
    if not isinstance(spacing, tuple):
        spacing = (spacing, spacing * (math.sqrt(3) / 2 if triangular else 1))
    positions = layout.lattice(array.shape, spacing, triangular)
    if array.aperture == "rectangle":
        return positions
    width, depth = np.multiply((*array.shape, 1)[:2], spacing)
    diameters = (min(width, depth),) * 2 if array.aperture == "circle" else (width, depth)
    return layout.inside_ellipse(positions, diameters)
