"""A spec's `[array]` section, and the antenna that it describes."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dtp.antenna import element, geometry
from dtp.antenna.antenna import Antenna, check_element_count
from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.base.validation import Count, Flag, Model, Number, Positive, described_as, ordered, shorten
from dtp.formats.patterns.columns import Values
from dtp.formats.patterns.reader import read_pattern
from dtp.formats.positions.reader import check_spacing, read_positions, wavelengths_per

Unit = Literal["wavelength", "m", "cm", "mm", "um", "in", "mil", "ft"]
_MOST_EMBEDDED_VALUES = 1 << 26


class Ring(Model):
    radius: Annotated[Number, Field(ge=0)]
    count: Count


class Patch(Model):
    """In wavelengths."""

    length: Positive = 0.33
    width: Positive = 0.33


class ElementSection(Model):
    cosine: Annotated[Number, Field(ge=0, le=100)] | None = None
    patch: Patch | None = None
    file: str | None = None
    files: Annotated[
        str | tuple[str, ...] | None, described_as('a list of files, or a pattern like "e_*.ffd"')
    ] = None
    values: Values | None = None
    rotation_deg: Annotated[
        Literal["radial"] | Number | tuple[Number, ...] | None,
        described_as('"radial", an angle, or an angle for each element'),
    ] = None
    phase_reference: Literal["element", "origin"] = "element"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (
            sum(given is not None for given in (self.cosine, self.patch, self.file, self.files))
            != 1
        ):
            raise ValueError("give exactly one of cosine, patch, file and files")
        return self


def _isotropic_as_none(value: Any) -> Any:
    if isinstance(value, str) and value.lower() != "isotropic":
        raise ValueError(
            'should be "isotropic", { cosine = 1.5 }, { file = "patch.ffd" } or the like, '
            f"not {shorten(value)}"
        )
    return None if isinstance(value, str) else value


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
        str | list[tuple[Number, Number]] | list[tuple[Number, Number, Number]] | None,
        described_as("a file name, or a list of [x, y] or of [x, y, z]"),
    ] = None
    columns: tuple[Literal["x", "y", "z", "skip"], ...] | None = None
    unit: Unit | None = None
    frequency_hz: Positive | None = None
    band_hz: Annotated[tuple[Positive, Positive], AfterValidator(ordered)] | None = None
    element: Annotated[ElementSection | None, BeforeValidator(_isotropic_as_none)] = None
    check_spacing: Flag = True

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if sum(given is not None for given in (self.shape, self.rings, self.positions)) != 1:
            raise ValueError("give exactly one of shape, rings and positions")
        if not self.shape and (idle := {"spacing", "lattice", "aperture"} & self.model_fields_set):
            raise ValueError(f"{min(idle)} goes with shape only")
        if self.columns and sorted(set(self.columns) - {"skip", "z"}) != ["x", "y"]:
            raise ValueError("columns should name x and y")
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


def build_antenna(array: ArraySection, folder: Path, phase_bits: int | None) -> Antenna:
    positions = _positions(array, folder)
    return Antenna(positions, _element(array, folder, positions), array.band, phase_bits)


def beside(folder: Path, name: str) -> Path:
    """A file named in a spec. A spec from Windows may separate folders by backslashes."""
    return folder / Path(name.replace("\\", "/")).expanduser()


def _positions(array: ArraySection, folder: Path) -> Floats:
    place: object = "array"
    if isinstance(array.positions, str):
        place = path = beside(folder, array.positions)
        positions = read_positions(path, array.frequency_hz, array.unit, array.columns)
    else:
        unit = array.unit or "wavelength"
        positions = _layout(array) * wavelengths_per(unit, array.frequency_hz, place)
    check_element_count(len(positions))
    if array.check_spacing and (array.unit or isinstance(array.positions, str)):
        check_spacing(positions, place)
    return positions


def _layout(array: ArraySection) -> Floats:
    if array.rings:
        check_element_count(sum(ring.count for ring in array.rings))
        return geometry.rings([r.radius for r in array.rings], [r.count for r in array.rings])
    if array.shape is None:
        check_element_count(len(array.positions or ()))
        return np.array([(*point, 0.0)[:3] for point in array.positions or ()], float)
    check_element_count(math.prod(array.shape))
    triangular, spacing = array.lattice == "triangular", array.spacing
    if not isinstance(spacing, tuple):
        spacing = (spacing, spacing * (math.sqrt(3) / 2 if triangular else 1))
    positions = geometry.lattice(array.shape, spacing, triangular)
    if array.aperture == "rectangle":
        return positions
    width, depth = np.multiply((*array.shape, 1)[:2], spacing)
    diameters = (min(width, depth),) * 2 if array.aperture == "circle" else (width, depth)
    return geometry.inside_ellipse(positions, diameters)


def _element_files(files: str | tuple[str, ...], folder: Path) -> list[Path]:
    if not isinstance(files, str):
        return [beside(folder, name) for name in files]

    def by_number(path: Path) -> list[str]:
        return [
            part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)
        ]

    pattern = beside(folder, files)
    return sorted(pattern.parent.glob(pattern.name or "*"), key=by_number)


def _element(array: ArraySection, folder: Path, positions: Floats) -> element.Element:
    given, count = array.element, len(positions)
    if given is None:
        return element.isotropic()
    if given.cosine is not None:
        return element.cosine(given.cosine)
    paths = [beside(folder, given.file)] if given.file is not None else []
    if given.files is not None:
        paths = _element_files(given.files, folder)
        if len(paths) != count:
            raise InputError(f"array.element.files: gives {len(paths)} files for {count} elements")
    turns = given.rotation_deg
    if turns == "radial":
        x, y, _ = (positions - positions.mean(axis=0)).T
        turns = tuple(np.degrees(np.arctan2(y, x)))
    if isinstance(turns, tuple) and len(turns) != count:
        raise InputError(
            f"array.element.rotation_deg: has {len(turns)} angles for {count} elements"
        )

    def far_field(index: int) -> element.FarField:
        if given.patch:
            return element.patch(given.patch.length, given.patch.width)
        return read_pattern(paths[index], given.values).across(array.frequency_hz, array.band)

    first = far_field(0)
    if given.files is None and not isinstance(turns, tuple):
        return element.shared(first.rotated(turns) if turns else first)
    if first.field.size * count > _MOST_EMBEDDED_VALUES:
        raise InputError(
            f"array.element: {count} patterns of {first.field.size:,} values are over the limit "
            f"of {_MOST_EMBEDDED_VALUES:,}; export them on a coarser grid"
        )

    def placed(index: int) -> element.FarField:
        own = far_field(index) if index and given.files else first
        if own.field.shape[::3] != first.field.shape[::3]:
            raise InputError(f"{paths[index]}: differs from {paths[0]} in frequencies or columns")
        if given.files and given.phase_reference == "origin":
            own = own.referred_to(positions[index])
        turn = turns[index] if isinstance(turns, tuple) else turns
        return own.rotated(turn) if turn else own

    return element.embedded(map(placed, range(count)), count)
