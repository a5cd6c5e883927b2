"""Views of one set: each channel of the array, at each frequency of its band.

The sum channel has the drives v, and a monopulse difference channel has ±v. Across the band the
drives and the coupling may change too, while the codes stay. A level is the worst of its views.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.feed import Excitation
from dtp.antenna.geometry import SUM, Geometry
from dtp.antenna.kernels import difference
from dtp.antenna.kernels.sectors import RATIO_HIGH, RATIO_LOW
from dtp.antenna.pattern import Extreme, Pattern, relative_db
from dtp.base.arrays import Floats, Ints


class View(NamedTuple):
    """A channel's pattern over some of the band, and the sum pattern that it counts against."""

    channel: int
    pattern: Pattern
    beam: Pattern
    excitation: Excitation

    def own_sectors(self, sectors: Floats) -> Floats:
        """Return sector rows, narrowed to this view's part of the band."""
        rows = sectors.copy()
        rows[:, [RATIO_LOW, RATIO_HIGH]] = self.pattern.geometry.band
        return rows

    def high_sidelobes(self, floor_db: float, index: int) -> Floats:
        """Return the sidelobes above `floor_db` at one of the view's frequencies, as rows of
        relative power, u and v."""
        if self.channel == SUM:
            return self.pattern.high_sidelobes(floor_db, index)
        geometry = self.pattern.geometry
        return difference.outer_sidelobes(
            self.pattern.field,
            self.beam.field,
            geometry.coverage,
            index,
            self.beam.scan.uv,
            geometry.difference_beam_uv,
            10 ** (floor_db / 10),
        )


class Levels(NamedTuple):
    """The levels in one channel that the limits apply to."""

    sidelobe: Extreme
    sectors: list[Extreme]
    null: Extreme | None = None
    """A difference channel's level towards the beam."""


def views_of(pattern: Pattern, excitation: Excitation) -> list[View]:
    """Return every view of the excitation that gave this sum pattern."""
    antenna = pattern.antenna

    def seen(part: Antenna, channel: int, beam: Pattern | None = None) -> View:
        frequency_ratio = part.geometry.band[0] if antenna.dispersive else 1.0
        own = antenna.view(excitation, channel, frequency_ratio)
        found = Pattern(part, own.weights, pattern.scan)
        return View(channel, found, beam or found, own)

    sums = [View(SUM, pattern, pattern, excitation)]
    if antenna.dispersive:
        sums = [seen(part, SUM) for part in antenna.single_frequencies]
    return sums + [
        seen(each.beam.antenna, channel, each.beam)
        for channel in antenna.geometry.channels[1:]
        for each in sums
    ]


def levels_in(view: View, sectors: Floats) -> Levels:
    """Return the highest sidelobe, each sector's extreme and any null, in one view."""
    geometry = view.pattern.geometry
    sectors = view.own_sectors(sectors)
    if view.channel == SUM:
        sidelobe, *extremes = view.pattern.survey(view.pattern.field._replace(layers=0), sectors)[1]
        return Levels(sidelobe, extremes)

    sidelobes = []
    nulls = []
    for index, frequency_ratio in enumerate(geometry.frequency_ratios):
        level, u, v = max(view.high_sidelobes(0.0, index).tolist())
        sidelobes.append(Extreme(relative_db(level), u, v, frequency_ratio))
        u, v = view.beam.scan.squinted(frequency_ratio)
        null, beam = (
            each.summed_power(u, v, frequency_ratio) for each in (view.pattern, view.beam)
        )
        nulls.append(Extreme(relative_db(null / max(beam, 1e-30)), u, v, frequency_ratio))
    extremes = []
    for row in sectors:
        level, *where = difference.sector_level(
            view.pattern.field, view.beam.field, row, view.beam.scan.uv, geometry.resolution
        )
        extremes.append(Extreme(relative_db(level), *where))
    return Levels(max(sidelobes), extremes, max(nulls))


def worst_of(levels: list[Levels], lower: list[bool]) -> Levels:
    """Return the worst levels over the views of one channel.

    `lower` marks the sectors whose lowest level is limited.
    """
    by_sector = zip(*(each.sectors for each in levels), strict=True)
    return Levels(
        max(each.sidelobe for each in levels),
        [min(found) if low else max(found) for found, low in zip(by_sector, lower, strict=False)],
        max((each.null for each in levels if each.null), default=None),
    )


def channel_name(geometry: Geometry, channel: int) -> str:
    return f"the {geometry.difference_axes[channel - 1]} difference channel"


def by_view(antenna: Antenna, directions: Floats) -> Iterator[tuple[Ints, int, float]]:
    """Yield directions in groups that share a view, each with that view's channel and frequency.

    A row is u, v, w, the frequency ratio and perhaps the channel.
    """
    channels = directions[:, 4] if directions.shape[1] > 4 else np.zeros(len(directions))
    for channel in antenna.geometry.channels:
        rows = (channels == channel).nonzero()[0]
        if antenna.dispersive:
            for frequency_ratio in np.unique(directions[rows, 3]).tolist():
                yield rows[directions[rows, 3] == frequency_ratio], channel, frequency_ratio
        elif len(rows):
            yield rows, channel, 1.0
