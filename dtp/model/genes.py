"""Genes: the groups of elements that switch together, and the rules on how many are on."""

import copy
import math
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from dtp.antenna import layout
from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.errors import InputError
from dtp.model.loads import Loads
from dtp.model.spec import Spec

EDGES = 4
_FEW_GENES = 300  # where the best tuning of the tabu search was found to change


class Genes:
    """The variables of a search.

    A gene is one switch's elements, with their images under a symmetry.

    Elements that have failed or are stuck on have none. Nor have those that the spec keeps always
    on, which count as `stuck`. `fewest` and `most` count the others.
    """

    def __init__(
        self,
        spec: Spec,
        symmetry: layout.Symmetry,
        failed: Collection[int] = (),
        stuck_on: Collection[int] = (),
        *,
        keeps_always_on: bool = True,
    ) -> None:
        self.geometry = spec.antenna.geometry
        self._feed = spec.antenna.feed
        self.symmetry = symmetry
        failed, stuck_on = spec.broken_elements(failed, stuck_on)
        self.stuck = np.zeros(self.geometry.size, bool)
        self.stuck[stuck_on] = True
        groups = self._groups()
        if keeps_always_on and (always_on := spec.thinning.always_on):
            self.stuck |= np.isin(groups, groups[list(always_on)])
            self.stuck[failed] = False
        self.free = ~self.stuck
        self.free[failed] = False
        free = np.flatnonzero(self.free)
        _, gene, self.sizes = np.unique(groups[free], return_inverse=True, return_counts=True)
        self.count = len(self.sizes)
        self.gene_of = np.zeros(self.geometry.size, np.int64)
        self.gene_of[free] = gene
        order = np.argsort(gene, kind="stable")
        rank = np.arange(len(free)) - np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        self.members: Ints = np.full((self.sizes.max(initial=1), self.count), -1)
        """Element numbers by rank and gene; -1 where a gene has fewer."""
        self.members[rank, gene[order]] = free[order]
        self.edges: Ints = np.zeros(self.count, np.int64)
        """Bits for the outermost rows and columns that each gene keeps alive."""
        self._keeps_aperture = spec.thinning.keep_aperture
        if self._keeps_aperture:
            unkept = self.geometry.edges & ~np.bitwise_or.reduce(self.geometry.edges[self.stuck])
            np.bitwise_or.at(self.edges, gene, unkept[free])
        fewest, most = (end - int(self.stuck.sum()) for end in spec.active_range)
        if fewest > len(free) or most < 0:  # no count is allowed, so the other limits decide
            fewest, most = len(free) // 2, len(free)
        self.fewest, self.most = max(fewest, 0), min(most, len(free))
        self._totals = self._reachable_totals(refuse=len(free) == self.geometry.size)
        supply = self._feed.hardware.supply
        self.loads = Loads(supply, self.members, self.stuck) if supply else None
        self.most_w = math.inf
        self.reference: tuple[Floats, float] | None = None
        """The mean bits of the sets that a tabu search must stay near, and the toggles allowed."""
        self._counts_asked = self.fewest, self.most
        self._keep_within_the_supply()

    def _keep_within_the_supply(self) -> None:
        """Lower the range of the count on, where the supply cannot hold it."""
        if self.loads is None:
            return
        failed = np.flatnonzero(~self.free & ~self.stuck).tolist()
        room = max(self.loads.supply.most_on(failed, self.most_w) - int(self.stuck.sum()), 0)
        fewest, most = self._counts_asked
        counts = (fewest if fewest <= room else room // 2), min(most, room)
        if counts != (self.fewest, self.most):
            self.fewest, self.most = counts
            self._totals = self._reachable_totals(refuse=False)

    def drawing(self, most_w: float) -> "Genes":
        """Return a copy with another limit on the watts."""
        if most_w == self.most_w:
            return self
        other = copy.copy(self)
        other.most_w = most_w
        other._keep_within_the_supply()
        return other

    def near(self, sets: Sequence[Bools], most_toggles: float) -> "Genes":
        """Return a copy whose tabu searches stay within a mean of `most_toggles` of the `sets`."""
        other = copy.copy(self)
        other.reference = np.mean([self.contract(on) for on in sets], axis=0), most_toggles
        return other

    @property
    def is_bound_by_the_supply(self) -> bool:
        """Whether the supply forbids having every gene on."""
        return not self.fit_the_supply(np.ones(self.count, bool))

    def fit_the_supply(self, bits: Bools) -> bool:
        return self.loads is None or self.loads.fit(bits, self.most_w)

    def _groups(self) -> Ints:
        """Return, for each element, a number that it shares with all that must switch with it."""
        geometry = self.geometry
        switches = self._feed.hardware.switches
        try:
            images = layout.symmetry_groups(geometry.positions, self.symmetry)
        except InputError:
            images = layout.symmetry_groups(geometry.own, self.symmetry)
        if switches is None or self.symmetry == "none":
            return images if switches is None else switches
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        nodes = geometry.size + int(switches.max()) + 1
        links = coo_array(
            (np.ones(geometry.size), (images, geometry.size + switches)), (nodes, nodes)
        )
        return np.asarray(connected_components(links.tocsr(), directed=False)[1])[images]

    def _reachable_totals(self, refuse: bool) -> Ints:
        """Return the allowed counts that genes add up to or, if there are none, the nearest."""
        if len(self.members) == 1:
            return np.arange(self.fewest, self.most + 1)
        reachable = 1  # bit n is set if some genes add up to n elements
        for size in self.sizes.tolist():
            reachable |= reachable << size
        totals = np.flatnonzero(
            np.frombuffer(f"{reachable:b}"[::-1].encode(), np.uint8) == ord("1")
        )
        missed = np.maximum(np.maximum(self.fewest - totals, totals - self.most), 0)
        if missed.min() and refuse:
            cause = "these switches" if self.symmetry == "none" else f"{self.symmetry} symmetry"
            raise InputError(
                f"thinning.active: with {cause}, elements switch in groups of "
                f"{self.sizes.max()}, so no set has {self.fewest}"
                + (f" to {self.most} on" if self.most > self.fewest else " on")
            )
        return totals[missed == missed.min()]

    def counting(self, fewest: float, most: float) -> "Genes":
        """Return a copy with another range of all the elements on, as far as these genes can meet
        it.
        """
        stuck = int(self.stuck.sum())
        other = copy.copy(self)
        other.most = int(min(max(most - stuck, 0), self.sizes.sum()))
        other.fewest = int(min(max(fewest - stuck, 0), other.most))
        other._totals = other._reachable_totals(refuse=False)
        other._counts_asked = other.fewest, other.most
        other._keep_within_the_supply()
        return other

    @property
    def few(self) -> bool:
        """Whether flips are cheap and each moves the pattern a lot; searches are tuned by this."""
        return self.count <= _FEW_GENES

    def expand(self, bits: Bools) -> Bools:
        """Convert booleans from genes to elements."""
        return bits[self.gene_of] & self.free | self.stuck if self.count else self.stuck.copy()

    def amplitudes(self, values: Floats) -> Floats:
        """Return each element's amplitude, given its gene's: from the leakage at 0 up to 1."""
        amplitudes = values[self.gene_of] * self.free + self.stuck
        leakage = self._feed.leakage
        return leakage + (1 - leakage) * amplitudes if leakage else amplitudes

    def switchable(self, on: Bools) -> Bools:
        """Return the set as the switches would give it: a shared one is closed if most of its own
        are."""
        if len(self.members) == 1:
            return on & self.free | self.stuck
        return self.expand(2 * self.gather(on.astype(float)) >= self.sizes)

    def contract(self, on: Bools) -> Bools:
        """Convert booleans from elements to genes."""
        return on[self.members[0]]

    def gather(self, values: Floats) -> Floats:
        """Return the sum over each gene's elements."""
        return np.where(self.members >= 0, values[self.members], 0).sum(axis=0)

    @cached_property
    def offsets(self) -> Floats:
        """Each gene's |x| and |y| as fractions of the half aperture."""
        half = np.maximum(np.ptp(self.geometry.own, axis=0)[:2] / 2, layout.COLLINEAR_WAVELENGTHS)
        return np.abs(self.geometry.own[self.members[0], :2]) / half

    @cached_property
    def balanced(self) -> bool:
        """Whether every gene's elements lie exactly about the centre."""
        plain = self.symmetry != "none" and self._feed.hardware.switches is None and self.free.all()
        return bool(plain) and all(
            np.abs(self.gather(axis)).max() < 1e-6 for axis in self.geometry.points[:2]
        )

    def edge_counts(self, bits: Bools) -> Ints:
        """Count the genes that are on in each outermost row or column."""
        if not self._keeps_aperture:
            return np.zeros(EDGES, np.int64)
        return ((self.edges[bits, None] >> np.arange(EDGES)) & 1).sum(axis=0)

    def with_edges(self, bits: Bools) -> Bools:
        """Return the set with a gene on in each outermost row or column that has none."""
        for edge in np.flatnonzero(self.edge_counts(bits) == 0) if self._keeps_aperture else ():
            bits = bits.copy()
            bits[np.flatnonzero(self.edges >> edge & 1)[:1]] = True
        return bits

    def repair(self, bits: Bools, rng: np.random.Generator) -> Bools:
        """Return the set changed at random, as little as it takes to obey count, aperture and
        supply."""
        is_counted = self.fewest <= self.sizes @ bits <= self.most
        if is_counted and not self._keeps_aperture and self.fit_the_supply(bits):
            return bits
        return self.select(bits + rng.random(self.count) / 2, int(self.sizes @ bits))

    def select(self, merit: Floats, total: int) -> Bools:
        """Return the genes of highest merit that make up the allowed count nearest to `total`."""
        total = int(self._totals[np.argmin(np.abs(self._totals - total))])
        order = np.argsort(-merit, kind="stable")
        bits = np.zeros(self.count, bool)
        for edge in range(EDGES) if self._keeps_aperture else ():
            on_edge = order[(self.edges[order] >> edge) & 1 > 0]
            bits[on_edge[:1]] = True
        kept = np.flatnonzero(bits)
        order = order[~bits[order]]
        taken = np.cumsum(self.sizes[order]) <= total - self.sizes @ bits
        bits[order[taken]] = True
        if self.sizes @ bits != total:
            bits = self._exact_total(bits, np.concatenate([kept, order]), total)
        if self.loads and not self.fit_the_supply(bits):
            return self.loads.select(merit, kept, total, self.most_w)
        return bits

    def _exact_total(self, bits: Bools, order: Ints, total: int) -> Bools:
        """Bring the count to exactly `total`, by the fewest trades between genes of different
        sizes."""
        ranked = order[np.argsort(~bits[order], kind="stable")]
        by_size = {size: ranked[self.sizes[ranked] == size] for size in set(self.sizes.tolist())}
        wanted = total - int(self.sizes @ bits)
        largest = len(self.members)
        reach = abs(wanted) + largest**2
        plans: dict[int, tuple[int, ...]] = {0: ()}  # by the change that they make in the count
        for size, genes in by_size.items():
            on = int(bits[genes].sum())
            longer = dict[int, tuple[int, ...]]()
            for change in range(max(-on, -reach // size), min(len(genes) - on, reach // size) + 1):
                for moved, plan in plans.items():
                    now = moved + change * size
                    option = (*plan, change)
                    if abs(now) <= 2 * reach and (
                        now not in longer or _trades(option) < _trades(longer[now])
                    ):
                        longer[now] = option
            plans = longer
        chosen = np.zeros(self.count, bool)
        plan = plans[min(plans, key=lambda moved: abs(moved - wanted))]
        for genes, change in zip(by_size.values(), plan, strict=True):
            chosen[genes[: bits[genes].sum() + change]] = True
        return chosen


def _trades(plan: tuple[int, ...]) -> int:
    return sum(map(abs, plan))
