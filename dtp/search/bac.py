"""Bulk array computation: each gene's field in each sampled direction, stored once."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dtp.antenna.directions import direction_rows
from dtp.antenna.feed import STEERED, Excitation
from dtp.antenna.geometry import SUM
from dtp.antenna.kernels import fields as field_kernels
from dtp.antenna.views import by_view
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.compilation import kernel
from dtp.model.genes import Genes
from dtp.model.goal import Goal

_WORTH_A_GRID = 200  # directions: for fewer, direct sums are quicker than a transform
_ACROSS_A_BAND = np.linspace(0, 1, 5)
_WEAK_BEAM = 0.1  # of the power that the elements would give in phase

UNCHANGED: Complexes = np.ones(1, np.complex64)
"""The factors of the sum channel at the centre frequency."""
Changes = Callable[[Excitation, Complexes], Complexes]
"""Each element's change of drive in a view, given that view and its factors on the drives."""


class FieldSource:
    """The source of stored fields, in units of one element's share of the filled array's beam.

    With no coupling, a set's field is `base`, from what leaks or is stuck on, plus the stored
    fields of its genes. A direction is a row of u, v, w, the frequency ratio and, with monopulse,
    the channel.
    """

    def __init__(self, goal: Goal, genes: Genes) -> None:
        self.goal = goal
        self.genes = genes
        antenna = goal.antenna
        feed = goal.feed
        self.components = goal.geometry.components
        is_even = antenna.reversible and not (antenna.has_views or feed.has_free_codes)
        if is_even and genes.balanced:
            self.components = 1  # opposite elements cancel each other's imaginary part
        self.unit = 1.0
        self.switched = np.float32(1 - feed.leakage)
        """The fraction of a drive that its switch controls."""
        self._fixed = (
            genes.amplitudes(np.zeros(max(genes.count, 1)))
            if feed.leakage or genes.stuck.any()
            else None
        )
        fractions = None if antenna.mirrored else self._along_the_beam()
        self.beam_fractions: Floats = self.switched * (
            genes.sizes if fractions is None else genes.gather(fractions)
        ).astype(np.float32)
        """What each gene adds to the beam."""
        self._beam_base = 0.0
        if self._fixed is not None:
            self._beam_base = float(
                self._fixed.sum() if fractions is None else self._fixed @ fractions
            )

    def _along_the_beam(self) -> Floats:
        """Return each element's part of the beam. This sets the unit."""
        geometry = self.goal.geometry
        directions = direction_rows(*self.goal.scan_uv)
        terms = field_kernels.stored_fields(
            self.goal.sources, geometry.size, directions, geometry.components
        )[0]
        total = terms.sum(axis=1)
        powers = (terms**2).sum(axis=0)
        is_weak = total @ total < _WEAK_BEAM * geometry.size * powers.sum()
        if is_weak:  # as on a ring of turned elements
            total = terms[:, powers.argmax()] * geometry.size
        self.unit = max(float(np.linalg.norm(total)) / geometry.size, 1e-12)
        return total @ terms / (self.unit**2 * geometry.size)

    def beam(self, bits: Bools | Floats) -> Floats:
        """Return the amplitude towards the scan, for a set or for each row."""
        return np.maximum(bits @ self.beam_fractions + self._beam_base, 1e-3)

    @cached_property
    def _uncoupled(self) -> Excitation:
        """The filled array, as if its ports were alone."""
        steering = self.goal.steering
        on = np.ones(len(steering.drive), bool)
        return Excitation(steering, on, STEERED, steering.drive, steering.drive, None)

    def base(self, directions: Floats) -> Floats:
        """Return the field with every gene off, by component and direction."""
        if self._fixed is None:
            return np.zeros((self.components, len(directions)), np.float32)
        drive = self.goal.steering.drive * self._fixed
        leaking = self._uncoupled._replace(drive=drive, weights=drive)
        return self.total(self.goal.geometry.field(drive), leaking, directions)

    @cached_property
    def _gains_in_band(self) -> tuple[Floats, Floats]:
        """Frequency ratios across the band, and the factors that make a level count against the
        beam there."""
        goal = self.goal
        low, high = goal.geometry.band
        frequency_ratios = low + (high - low) * _ACROSS_A_BAND
        powers = goal.filled.beam_powers(frequency_ratios.tolist())
        gains = np.sqrt(goal.filled.beam_power / np.maximum(powers, 1e-30))
        return frequency_ratios, np.minimum(gains, 100) / self.unit

    def _gains(self, directions: Floats) -> Floats:
        if self.goal.geometry.band == (1.0, 1.0):
            return np.full(len(directions), 1 / self.unit, np.float32)
        return np.interp(directions[:, 3], *self._gains_in_band).astype(np.float32)

    def stored(self, directions: Floats, chosen: Ints | None = None) -> Floats:
        """Return fields by direction, component and gene, for all genes or the chosen ones."""
        members = self.genes.members if chosen is None else self.genes.members.take(chosen, 1)
        switched = self.goal.steering.drive * self.switched
        return self.grouped(
            directions, members, self._uncoupled, lambda _, factors: switched * factors
        )

    def grouped(
        self,
        directions: Floats,
        members: Ints,
        about: Excitation,
        changes: Changes,
        fractions: Complexes | None = None,
    ) -> Floats:
        """Return the fields that changes of drive add to an excitation's, by direction, component
        and group.

        `members` holds the groups' elements by rank and group, and -1 where a group has fewer. Each
        group may take a fraction of its own of the changes.
        """
        antenna = self.goal.antenna
        if antenna.has_views:
            table = np.empty((len(directions), self.components, members.shape[1]), np.float32)
            for rows, channel, frequency_ratio in by_view(antenna, directions):
                factors = antenna.view_factors(about, channel, frequency_ratio)
                view = antenna.view(about, channel, frequency_ratio) if about.ports else about
                table[rows] = self._fields(
                    directions[rows], members, view, changes(view, factors), fractions
                )
        else:
            table = self._fields(directions, members, about, changes(about, UNCHANGED), fractions)
        if not antenna.mirrored:
            table *= self._gains(directions)[:, None, None]
        return table

    def _fields(
        self,
        directions: Floats,
        members: Ints,
        view: Excitation,
        changes: Complexes,
        fractions: Complexes | None,
    ) -> Floats:
        geometry = self.goal.geometry
        ids = members.ravel()
        drives = np.append(changes, np.complex64(0)).take(ids)  # a member of -1 takes the 0
        if fractions is not None:
            drives = (drives.reshape(members.shape) * fractions).ravel()
        if view.ports is None:
            sources = geometry.sources(drives, ids)
            return field_kernels.stored_fields(
                sources, members.shape[1], directions, self.components
            )
        ones = geometry.sources(np.ones(geometry.size, np.complex64))
        parts = field_kernels.stored_fields(ones, geometry.size, directions, self.components)
        return view.ports.grouped(parts, members, drives.reshape(members.shape))

    def total(
        self, field: field_kernels.Field, excitation: Excitation, directions: Floats
    ) -> Floats:
        """Return a whole array's field by component and direction. `field` is its sum pattern's."""
        antenna = self.goal.antenna
        if antenna.has_views:
            total = np.empty((self.components, len(directions)), np.float32)
            for rows, channel, frequency_ratio in by_view(antenna, directions):
                seen = field
                if (channel, frequency_ratio) != (SUM, 1):
                    weights = antenna.view(excitation, channel, frequency_ratio).weights
                    seen = antenna.geometry.field(weights, len(rows) > _WORTH_A_GRID)
                total[:, rows] = field_kernels.components(seen, directions[rows], self.components)
        else:
            total = field_kernels.components(field, directions, self.components)
        return total if antenna.mirrored else total * self._gains(directions)


@kernel
def bulk_powers(by_gene: Floats, filled: Floats, population: Bools) -> Floats:
    """Return power by set and direction: the filled array's field, less the genes that are off."""
    genes, count, samples = by_gene.shape
    out = np.zeros((len(population), samples), np.float32)
    field = np.empty(samples, np.float32)
    for member in range(len(population)):
        power = out[member]
        for c in range(count):
            whole = filled[c]
            for s in range(samples):
                field[s] = whole[s]
            for g in range(genes):
                if not population[member, g]:
                    stored = by_gene[g, c]
                    for s in range(samples):
                        field[s] -= stored[s]
            for s in range(samples):
                power[s] += field[s] * field[s]
    return out
