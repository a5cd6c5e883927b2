"""A spec's `[power]`: what each element draws, and the groups that sleep or are capped."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from dtp.antenna.geometry import Geometry
from dtp.antenna.supply import Grouping, Supply
from dtp.base.errors import InputError
from dtp.base.validation import Count, Model, Whole, described_as
from dtp.formats.sheets import joining
from dtp.formats.sheets.headings import heading_words
from dtp.formats.specs.feed_sections import numbered_kind, read_numbers, tiles
from dtp.formats.text.decoding import beside
from dtp.model.demand import Watts
from dtp.model.spec import Origin

MOST_GROUPINGS = 8


class GroupSection(Model):
    name: Annotated[str, Field(min_length=1, max_length=40)] = "group"
    tile: Annotated[
        tuple[Count] | tuple[Count, Count] | None, described_as("a size, such as [2, 2]")
    ] = None
    file: str | None = None
    sheet: str | None = None
    columns: tuple[str, ...] = ()
    awake_w: Watts = 0.0
    max_on: Annotated[Whole, Field(ge=0, le=1 << 20)] | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.tile is None) == (self.file is None):
            raise ValueError("give either tile or file")
        return self


class PowerSection(Model):
    element_w: Watts = 0.0
    groups: Annotated[tuple[GroupSection, ...], Field(max_length=MOST_GROUPINGS)] = ()

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        if len({group.name for group in self.groups}) < len(self.groups):
            raise ValueError("groups: give each a name of its own")
        return self


def build_supply(given: PowerSection, geometry: Geometry, origin: Origin, folder: Path) -> Supply:
    element_keys = joining.ElementKeys(geometry.positions, origin)
    groupings = []
    for number, group in enumerate(given.groups):
        key = f"power.groups[{number}]"
        if group.file is not None:
            heading = " ".join(heading_words(group.name))
            kind = numbered_kind("groups", "group", f"{key}.columns", heading)
            groups = read_numbers(
                beside(folder, group.file), kind, element_keys, group.sheet, group.columns
            )
        else:
            groups = tiles(geometry, group.tile or (), f"{key}.tile", "a file")
        groupings.append(Grouping(group.name, groups, group.awake_w, group.max_on))
    supply = Supply(geometry.size, given.element_w, tuple(groupings))
    if not (supply.filled_w or any(group.max_on is not None for group in given.groups)):
        raise InputError("power: give element_w, or a group with awake_w or max_on")
    return supply
