"""Genes: the groups of elements that switch together, and the rules on how many are on."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from dtp.antenna import geometry
from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.errors import InputError
from dtp.model.spec import Spec

EDGES = 4
_FEW_GENES = 300


class Genes:
    """A gene is one element, or its images under a symmetry. Failed elements have none."""

    def __init__(
        self, spec: Spec, symmetry: geometry.Symmetry, failed: Collection[int] = ()
    ) -> None:
        self.antenna, self.symmetry = spec.antenna, symmetry
        group = geometry.symmetry_groups(self.antenna.positions, symmetry)
        self.working = ~np.isin(group, group[list(failed)])
        working = np.flatnonzero(self.working)
        _, gene, self.sizes = np.unique(group[working], return_inverse=True, return_counts=True)
        self.count = len(self.sizes)
        self._gene_of = np.zeros(self.antenna.size, np.int64)
        self._gene_of[working] = gene
        order = np.argsort(gene, kind="stable")
        rank = np.arange(len(working)) - np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        self.members: Ints = np.full((self.sizes.max(initial=1), self.count), -1)
        """Element numbers by rank and gene; -1 where a gene has fewer."""
        self.members[rank, gene[order]] = working[order]
        self.edges: Ints = np.zeros(self.count, np.int64)
        """Bits for the outermost rows and columns that each gene keeps alive."""
        self._keeps_aperture = spec.thinning.keep_aperture
        if self._keeps_aperture:
            np.bitwise_or.at(self.edges, gene, geometry.edge_bits(self.antenna.positions)[working])
        self.fewest, self.most = (min(end, len(working)) for end in spec.active_range)
        self._totals = self._reachable_totals()

    def _reachable_totals(self) -> Ints:
        reachable = 1  # bit n is set if some genes add up to n elements
        for size in self.sizes.tolist() if self.symmetry != "none" else ():
            reachable |= reachable << size
        totals = range(self.fewest, self.most + 1)
        allowed = [n for n in totals if self.symmetry == "none" or reachable >> n & 1]
        if not allowed:
            raise InputError(
                f"thinning.active: with {self.symmetry} symmetry, elements switch in groups of "
                f"{self.sizes.max()}, so no set has {self.fewest}"
                + (f" to {self.most} on" if self.most > self.fewest else " on")
            )
        return np.array(allowed)

    @property
    def few(self) -> bool:
        """Whether flips are cheap and each moves the pattern a lot; searches are tuned by this."""
        return self.count <= _FEW_GENES

    def expand(self, bits: Bools) -> Bools:
        """From genes to elements."""
        return bits[self._gene_of] & self.working if self.count else self.working

    def spread(self, values: Floats) -> Floats:
        """Each element's gene's value."""
        return values[self._gene_of] * self.working

    def contract(self, on: Bools) -> Bools:
        """From elements to genes."""
        return on[self.members[0]]

    def gather(self, values: Floats) -> Floats:
        """The sum over each gene's elements."""
        return np.where(self.members >= 0, values[self.members], 0).sum(axis=0)

    @cached_property
    def offsets(self) -> Floats:
        """Each gene's |x| and |y| as shares of the half aperture."""
        half = np.maximum(self.antenna.extent[:2] / 2, 1e-9)
        return np.abs(self.antenna.centred[self.members[0], :2]) / half

    @cached_property
    def balanced(self) -> bool:
        """Whether every gene's elements lie exactly about the centre."""
        return all(
            np.abs(self.gather(axis)).max(initial=0) < 1e-6 for axis in self.antenna.points[:2]
        )

    def edge_counts(self, bits: Bools) -> Ints:
        """How many genes that are on lie in each outermost row or column."""
        if not self._keeps_aperture:
            return np.zeros(EDGES, np.int64)
        return ((self.edges[bits, None] >> np.arange(EDGES)) & 1).sum(axis=0)

    def repair(self, bits: Bools, rng: np.random.Generator) -> Bools:
        """The set changed at random, as little as it takes to obey the count and the aperture."""
        if self.fewest <= self.sizes @ bits <= self.most and not self._keeps_aperture:
            return bits
        return self.select(bits + rng.random(self.count) / 2, int(self.sizes @ bits))

    def select(self, merit: Floats, total: int) -> Bools:
        """The genes of highest merit that make up the allowed count nearest to `total`."""
        total = int(self._totals[np.argmin(np.abs(self._totals - total))])
        order = np.argsort(-merit, kind="stable")
        bits = np.zeros(self.count, bool)
        for edge in range(EDGES) if self._keeps_aperture else ():
            on_edge = order[(self.edges[order] >> edge) & 1 > 0]
            bits[on_edge[:1]] = True
        order = order[~bits[order]]
        taken = np.cumsum(self.sizes[order]) <= total - self.sizes @ bits
        bits[order[taken]] = True
        if self.sizes @ bits != total:
            bits = self._exact_total(bits, np.argsort(-merit, kind="stable"), total)
        return bits

    def _exact_total(self, bits: Bools, order: Ints, total: int) -> Bools:
        """Genes on an axis are smaller than the rest: trade between sizes to land on `total`."""
        ranked = order[np.argsort(~bits[order], kind="stable")]
        by_size = [ranked[self.sizes[ranked] == size] for size in (1, 2, 4)]
        ones, twos = np.meshgrid(np.arange(len(by_size[0]) + 1), np.arange(len(by_size[1]) + 1))
        fours, left = np.divmod(total - ones - 2 * twos, 4)
        counts = np.stack([ones, twos, fours])[:, (left == 0) & (fours >= 0)]
        counts = counts[:, counts[2] <= len(by_size[2])]
        now = np.array([bits[genes].sum() for genes in by_size])
        nearest = counts[:, np.argmin(np.abs(counts - now[:, None]).sum(axis=0))]
        chosen = np.zeros(self.count, bool)
        for genes, count in zip(by_size, nearest, strict=True):
            chosen[genes[:count]] = True
        return chosen
