"""Bulk array computation: each gene's field in each sampled direction, stored once."""

from functools import cached_property

import numpy as np

from dtp.antenna.directions import directions
from dtp.antenna.element import EMBEDDED
from dtp.antenna.kernels import fields as field_kernels
from dtp.antenna.views import by_view
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.compilation import kernel
from dtp.model.genes import Genes
from dtp.model.goal import Goal

_WORTH_A_GRID = 200  # directions: for fewer, direct sums are quicker than a transform
_WEAK_BEAM = 0.1  # of the power that the elements would give in phase


class FieldSource:
    """Gives fields in units of one element's share of the filled array's beam.

    A set's field is `base`, from what leaks or is stuck on, plus the stored fields of its genes.
    A direction is a row of u, v, w, the frequency scale and, with monopulse, the channel.
    """

    def __init__(self, goal: Goal, genes: Genes) -> None:
        self.goal = goal
        self.genes = genes
        antenna = goal.antenna
        self.components = antenna.components
        alike = antenna.flat and antenna.element.kind != EMBEDDED
        if (
            alike
            and antenna.phase_bits is None
            and antenna.hardware.calibration is None
            and not antenna.monopulse
            and genes.balanced
        ):
            self.components = 1  # opposite elements cancel each other's imaginary part
        self._unit = 1.0
        self._switched = np.float32(1 - antenna.leakage)
        self._weights = np.zeros(antenna.size + 1, np.complex64)  # a member of -1 takes the last
        np.multiply(goal.steering, self._switched, out=self._weights[:-1])
        self._fixed = (
            genes.amplitudes(np.zeros(max(genes.count, 1)))
            if antenna.leakage or genes.stuck.any()
            else None
        )
        shares = None if antenna.mirrored else self._along_the_beam()
        self.beam_shares: Floats = self._switched * (
            genes.sizes if shares is None else genes.gather(shares)
        ).astype(np.float32)
        """What each gene adds to the beam."""
        self._shares = shares
        self._beam_base = 0.0
        if self._fixed is not None:
            self._beam_base = float(self._fixed.sum() if shares is None else self._fixed @ shares)

    @cached_property
    def element_shares(self) -> Floats:
        """What each element adds to the beam."""
        shares = np.ones(self.goal.antenna.size) if self._shares is None else self._shares
        return (self._switched * shares).astype(np.float32)

    def _along_the_beam(self) -> Floats:
        """Each element's part of the beam. This sets the unit."""
        antenna = self.goal.antenna
        towards = directions(*self.goal.scan_uv)
        terms = field_kernels.stored_fields(
            self.goal.sources, antenna.size, towards, antenna.components
        )[0]
        total = terms.sum(axis=1)
        powers = (terms**2).sum(axis=0)
        if (
            total @ total < _WEAK_BEAM * antenna.size * powers.sum()
        ):  # as on a ring of turned elements
            total = terms[:, powers.argmax()] * antenna.size
        self._unit = max(float(np.linalg.norm(total)) / antenna.size, 1e-12)
        return total @ terms / (self._unit**2 * antenna.size)

    def beam(self, bits: Bools | Floats) -> Floats:
        """The amplitude towards the scan, for a set or for each row."""
        return np.maximum(bits @ self.beam_shares + self._beam_base, 1e-3)

    def base(self, towards: Floats) -> Floats:
        """The field with every gene off, by component and direction."""
        if self._fixed is None:
            return np.zeros((self.components, len(towards)), np.float32)
        return self.total(self.goal.antenna.field(self.goal.steering * self._fixed), towards)

    def _gains(self, towards: Floats) -> Floats:
        """Across a band, each level counts against the beam at its own frequency."""
        goal = self.goal
        if goal.antenna.band == (1.0, 1.0):
            return np.full(len(towards), 1 / self._unit, np.float32)
        scales = np.linspace(*goal.antenna.band, 5)
        u, v = np.transpose([goal.scan.squinted(scale) for scale in scales])
        powers = goal.filled.powers(directions(u, v, scales))
        gains = np.sqrt(goal.filled.beam_power / np.maximum(powers, 1e-30)) / self._unit
        return np.interp(towards[:, 3], scales, np.minimum(gains, 100 / self._unit)).astype(
            np.float32
        )

    def stored(self, towards: Floats, chosen: Ints | None = None) -> Floats:
        """Fields by direction, component and gene, for all genes or the chosen ones."""
        members = self.genes.members if chosen is None else self.genes.members.take(chosen, 1)
        return self.grouped(towards, members)

    def grouped(self, towards: Floats, members: Ints, factors: Complexes | None = None) -> Floats:
        """The same for any groups of elements, given by rank and group, with a factor on each."""
        antenna = self.goal.antenna
        ids = members.ravel()
        groups = members.shape[1]
        weights = self._weights.take(ids) * (1 if factors is None else factors.ravel())

        def fields(rows: Floats, seen: Complexes) -> Floats:
            sources = antenna.sources(seen, ids)
            return field_kernels.stored_fields(sources, groups, rows, self.components)

        if antenna.monopulse or antenna.dispersive:
            table = np.empty((len(towards), self.components, groups), np.float32)
            for rows, view in by_view(antenna, towards):
                table[rows] = fields(towards[rows], weights * view[ids])
        else:
            table = fields(towards, weights)
        if not antenna.mirrored:
            gains = self._gains(towards)
            if np.abs(gains - 1).max(initial=0) > 1e-6:
                table *= gains[:, None, None]
        return table

    def total(self, field: field_kernels.Field, towards: Floats) -> Floats:
        """A whole array's field by component and direction, from its sum pattern's `field`."""
        antenna = self.goal.antenna
        if antenna.monopulse or antenna.dispersive:
            total = np.empty((self.components, len(towards)), np.float32)
            for rows, view in by_view(antenna, towards):
                seen = antenna.field(field.sources.weights * view, len(rows) > _WORTH_A_GRID)
                total[:, rows] = field_kernels.components(seen, towards[rows], self.components)
        else:
            total = field_kernels.components(field, towards, self.components)
        return total if antenna.mirrored else total * self._gains(towards)


@kernel
def bulk_powers(by_gene: Floats, filled: Floats, population: Bools) -> Floats:
    """Power by set and direction: the filled array's field, less the genes that are off."""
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
