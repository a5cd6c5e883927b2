"""Bulk array computation: each gene's field in each watched direction, stored once."""

import numpy as np

from dtp.antenna.directions import directions
from dtp.antenna.kernels import fields as field_kernels
from dtp.antenna.kernels.sectors import beam_at
from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.compilation import kernel
from dtp.model.genes import Genes
from dtp.model.goal import Goal


class FieldSource:
    """Gives fields in units of one element's share of the filled array's beam."""

    def __init__(self, goal: Goal, genes: Genes) -> None:
        self.goal, self.genes, antenna = goal, genes, goal.antenna
        self.components = antenna.components
        if genes.balanced and antenna.gridded and antenna.phase_bits is None:
            self.components = 1  # opposite elements cancel each other's imaginary part
        self._unit = 1.0
        self.beam_shares: Floats = genes.sizes.astype(np.float32)
        """What each gene adds to the beam."""
        if not antenna.shifts_with_scan:
            towards = directions(*goal.scan_uv)
            beam = field_kernels.stored_fields(
                goal.sources, antenna.size, towards, antenna.components
            )
            self._unit = max(goal.filled.beam_power**0.5 / antenna.size, 1e-12)
            along_beam = beam[0].sum(axis=1) @ beam[0] / (self._unit**2 * antenna.size)
            self.beam_shares = np.maximum(genes.gather(along_beam), 1e-6).astype(np.float32)

    def _gains(self, towards: Floats) -> Floats:
        """Across a band, each level counts against the beam at its own frequency."""
        goal = self.goal
        if goal.antenna.band == (1.0, 1.0):
            return np.full(len(towards), 1 / self._unit, np.float32)
        scales, which = np.unique(towards[:, 3], return_inverse=True)
        beams = np.array([(*beam_at(goal.scan.uv, scale), scale) for scale in scales])
        powers = goal.filled.powers(directions(*beams.T))
        return (goal.antenna.size / np.sqrt(np.maximum(powers, 1e-20)))[which].astype(np.float32)

    def stored(self, towards: Floats, chosen: Ints | None = None) -> Floats:
        """Fields by direction, component and gene, for all genes or the chosen ones."""
        members = self.genes.members if chosen is None else self.genes.members[:, chosen]
        ids = members.ravel()  # -1 takes the last element, with no weight
        sources = self.goal.antenna.sources(self.goal.steering[ids] * (ids >= 0), ids)
        table = field_kernels.stored_fields(sources, members.shape[1], towards, self.components)
        if not self.goal.antenna.shifts_with_scan:
            table *= self._gains(towards)[:, None, None]
        return table

    def total(self, field: field_kernels.Field, towards: Floats) -> Floats:
        """A whole array's field by component and direction, in the same units."""
        total = field_kernels.components(field, towards, self.components)
        return total if self.goal.antenna.shifts_with_scan else total * self._gains(towards)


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
