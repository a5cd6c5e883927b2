"""A spec's `element`, and the pattern that it describes."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dtp.antenna import element
from dtp.antenna.element import Basis, FarField
from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.base.validation import Count, Flag, Model, Number, Positive, described_as, shorten
from dtp.formats.positions.hfss_array import Export
from dtp.formats.positions.placing import FRAMES, Facing
from dtp.formats.sheets.joining import numbers_of
from dtp.formats.text.decoding import beside

log = logging.getLogger(__name__)
_MOST_EMBEDDED_VALUES = 1 << 26
_FACING_AWAY_DB = 6.0  # a tilted or coupled element is weaker at boresight by less than this
_SMOOTHER = 0.5  # how much less the phase must vary for the other reference to be suspected


class PatchSize(Model):
    """A patch's length and width, in wavelengths."""

    length: Positive = 0.33
    width: Positive = 0.33


class ElementSection(Model):
    cosine: Annotated[Number, Field(ge=0, le=100)] | None = None
    patch: PatchSize | None = None
    file: str | None = None
    files: Annotated[
        str | tuple[str, ...] | None, described_as('a list of files, or a pattern like "e_*.ffd"')
    ] = None
    values: Literal["db", "power", "field"] | None = None
    columns: tuple[str, ...] = ()
    facing: Facing | None = None
    """The axis along which the element points in its file."""
    rotation_deg: Annotated[
        Literal["radial"] | Number | tuple[Number, ...] | None,
        described_as('"radial", an angle, or an angle for each element'),
    ] = None
    phase_reference: Literal["element", "origin"] = "element"
    cut_set: Count | None = None
    """Which set of cuts to read from a GRASP file that has several, counted from 1."""
    isolated: Flag = False
    """Whether the pattern is of one element alone, with the coupling still to be added."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        sources = self.cosine, self.patch, self.file, self.files
        if sum(given is not None for given in sources) != 1 and self.model_fields_set != {
            "isolated"
        }:
            raise ValueError("give exactly one of cosine, patch, file and files")
        if self.isolated and self.files:
            raise ValueError(
                "isolated goes with one pattern; each element's own holds its coupling"
            )
        return self


def _isotropic_as_none(value: Any) -> Any:
    if isinstance(value, str) and value.lower() != "isotropic":
        raise ValueError(
            'should be "isotropic", { cosine = 1.5 }, { file = "patch.ffd" } or the like, '
            f"not {shorten(value)}"
        )
    return None if isinstance(value, str) else value


AnyElement = Annotated[ElementSection | None, BeforeValidator(_isotropic_as_none)]


class BuiltElement(NamedTuple):
    element: element.Element
    note: str = ""
    """What was read, in words."""
    peak_gain_dbi: float | None = None
    """The gain where its pattern has a power of 1, if its file gives a gain."""
    basis: Basis = "spherical"
    read_whole: Callable[[], FarField] | None = None
    """Reads a shared pattern again, with its polarisation and its phase."""


def _element_files(files: str | tuple[str, ...], folder: Path) -> list[Path]:
    if not isinstance(files, str):
        return [beside(folder, name) for name in files]

    def by_number(path: Path) -> list[str]:
        return [
            part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)
        ]

    pattern = beside(folder, files)
    return sorted(pattern.parent.glob(pattern.name or "*"), key=by_number)


def build_element(
    given: ElementSection | None,
    folder: Path,
    positions: Floats,
    frequency_hz: float | None,
    band: tuple[float, float],
    labels: Sequence[str] = (),
    export: Export | None = None,
) -> BuiltElement:
    """Build the element's pattern from `[array.element]`.

    Numbered files follow the elements' `labels`. An `export` states their powers.
    """
    if given is None or not (given.patch or given.file is not None or given.files is not None):
        exponent = given.cosine if given else None
        return BuiltElement(element.isotropic() if exponent is None else element.cosine(exponent))
    count = len(positions)
    paths = _paths_in_element_order(given, folder, count, labels)
    turns = _turns(given, positions)
    frame = FRAMES[given.facing or "+z"]
    notes = []
    peaks_dbi: list[float | None] = []
    alike = given.files is None and not isinstance(turns, tuple)

    def far_field(index: int) -> FarField:
        if given.patch:
            return element.patch(given.patch.length, given.patch.width)
        from dtp.formats.patterns.reader import read_pattern

        read = read_pattern(paths[index], given.values, given.columns, given.cut_set)
        notes.append(read.kind)
        # A trigger may ask for any frequency of the file, so all are kept if they fit.
        fits = alike or read.field.size * count <= _MOST_EMBEDDED_VALUES // 4
        own = read.across(
            frequency_hz, (0.0, np.inf) if fits else (0.999 * band[0], 1.001 * band[1])
        )
        own = own.size() if alike else own
        to_gain_db = read.to_gain_db if read.is_gain and not given.isolated else None
        if export and frequency_hz:
            to_gain_db = export.check_pattern(index, read, frequency_hz)
        peak_db = 20 * math.log10(float(np.abs(own.field).max()) + 1e-30)
        peaks_dbi.append(None if to_gain_db is None else peak_db + to_gain_db)
        return own

    def built(patterns: element.Element) -> BuiltElement:
        known = [
            peak for peak in peaks_dbi if peak is not None and abs(peak) > 1e-3
        ]  # 0 is normalised
        peak_dbi = max(known) if known and len(known) == len(peaks_dbi) else None
        whole = (
            partial(_whole_pattern, given, paths[0].absolute(), frequency_hz)
            if alike and paths
            else None
        )
        return BuiltElement(patterns, note, peak_dbi, first.basis, whole)

    def facing(own: FarField) -> FarField:
        return own if given.facing in (None, "+z") else own.in_frame(frame)

    first = far_field(0)
    note = (
        f"{paths[0].name}{f' and {count - 1} more' * bool(given.files)}: {notes[0]}"
        if notes
        else ""
    )
    if paths and not given.facing:
        _check_facing(paths[0], first)
    if alike:
        assert not isinstance(turns, tuple)
        return built(element.shared(facing(first).rotated(turns) if turns else facing(first)))
    if facing(first).field.size * count > _MOST_EMBEDDED_VALUES:
        raise InputError(
            f"array.element: {count} patterns of {first.field.size:,} values are over the limit "
            f"of {_MOST_EMBEDDED_VALUES:,}; export them on a coarser grid"
        )
    unturnable = (
        first.basis != "spherical"
        if given.facing not in (None, "+z")
        else first.basis == "other" and turns
    )
    if unturnable and first.field.shape[-1] == 2:
        raise InputError(
            f"{paths[0]}: its polarisations cannot be turned; export E-theta and E-phi"
        )
    roughness = np.zeros(2)

    def placed(index: int) -> FarField:
        own = far_field(index) if index and given.files else first
        if (own.field.shape[::3], own.basis) != (first.field.shape[::3], first.basis):
            raise InputError(f"{paths[index]}: differs from {paths[0]} in frequencies or columns")
        if given.files:
            moved = own.referred_to(positions[index] @ frame)
            roughness[:] += _roughness(own), _roughness(moved)
            own = moved if given.phase_reference == "origin" else own
        turn = turns[index] if isinstance(turns, tuple) else turns
        return facing(own).rotated(turn) if turn else facing(own)

    embedded = element.embedded(map(placed, range(count)), count)
    _check_phase_reference(given, paths, roughness)
    return built(embedded)


def _whole_pattern(given: ElementSection, path: Path, frequency_hz: float | None) -> FarField:
    """Return a shared pattern as it is mounted.

    Parts that cannot be turned are reduced to their size.
    """
    from dtp.formats.patterns.reader import read_pattern

    read = read_pattern(path, given.values, given.columns, given.cut_set)
    own = read.across(frequency_hz, (0.0, np.inf))
    if given.facing not in (None, "+z"):
        own = own if own.basis == "spherical" else own.size()._replace(basis="other")
        own = own.in_frame(FRAMES[given.facing or "+z"])
    return own.rotated(given.rotation_deg) if isinstance(given.rotation_deg, float | int) else own


def _paths_in_element_order(
    given: ElementSection, folder: Path, count: int, labels: Sequence[str]
) -> list[Path]:
    if given.files is None:
        return [beside(folder, given.file)] if given.file is not None else []
    paths = _element_files(given.files, folder)
    if len(paths) != count:
        raise InputError(f"array.element.files: gives {len(paths)} files for {count} elements")
    if isinstance(given.files, str) and (numbers := numbers_of(labels)):
        return [paths[rank] for rank in np.argsort(np.argsort(numbers))]
    return paths


def _check_phase_reference(given: ElementSection, paths: list[Path], roughness: Floats) -> None:
    """Warn if the patterns' phases fit the other phase reference better.

    `roughness` is of the patterns as they are, and as if referenced to the origin.
    """
    used = int(given.phase_reference == "origin")
    if roughness[1 - used] < _SMOOTHER * roughness[used]:
        other = ("origin", "element")[used]
        log.warning(
            "%s: the phases look referenced to the %s; if so, "
            'set array.element.phase_reference = "%s"',
            paths[0],
            other,
            other,
        )


def _turns(given: ElementSection, positions: Floats) -> float | tuple[float, ...] | None:
    turns = given.rotation_deg
    if turns == "radial":
        x, y, _ = (positions - positions.mean(axis=0)).T
        return tuple(np.degrees(np.arctan2(y, x)))
    if isinstance(turns, tuple) and len(turns) != len(positions):
        raise InputError(
            f"array.element.rotation_deg: has {len(turns)} angles for {len(positions)} elements"
        )
    return turns


def _roughness(own: FarField) -> float:
    """Return how much the field changes from one theta to the next."""
    return float((np.abs(np.diff(own.field[0], axis=0)) ** 2).sum())


def _check_facing(path: Path, own: FarField) -> None:
    power = (np.abs(own.field) ** 2).sum(axis=(0, 3))
    row, column = np.unravel_index(np.argmax(power), power.shape)
    theta, phi = own.theta_rad[row], own.phi_rad[column]
    if theta > np.pi / 4 and power[0].max() < power.max() * 10 ** (-_FACING_AWAY_DB / 10):
        peak = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
        axis = max(FRAMES, key=lambda name: float(FRAMES[name][2] @ peak))
        log.warning(
            "%s: the element points away from boresight, to theta %.0f°, phi %.0f°; set "
            'array.element.facing = "%s" to turn it, or "+z" to keep it',
            path,
            np.degrees(theta),
            np.degrees(phi),
            axis,
        )
