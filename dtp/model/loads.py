"""What each gene takes from the groups of the DC supply, and sets that stay within their limits."""

import numpy as np

from dtp.antenna.supply import Supply
from dtp.base.arrays import Bools, Floats, Ints

_LUMPINGS = (0.0, 1.0, 4.0, 1e6)
"""How much a group's mean merit adds to its genes'. More keeps fewer groups awake."""


class Loads:
    """The genes' loads on the supply.

    `members` has the element numbers by rank and gene, and -1 where a gene has fewer.
    """

    def __init__(self, supply: Supply, members: Ints, stuck: Bools) -> None:
        self.supply = supply
        self._stuck_counts = supply.counts(stuck)
        self._stuck_elements = int(stuck.sum())
        self._sizes = (members >= 0).sum(axis=0)
        ranks, genes = np.nonzero(members >= 0)
        stride = max(len(supply.caps), 1)
        keys = genes * stride + supply.group_of[:, members[ranks, genes]]
        pairs, amounts = np.unique(keys, return_counts=True)
        gene, group = np.divmod(pairs, stride)
        place = np.arange(len(gene)) - np.searchsorted(gene, gene)
        self.groups: Ints = np.zeros((members.shape[1], place.max(initial=-1) + 1), np.int64)
        self.amounts: Ints = np.zeros_like(self.groups)
        """The groups that each gene touches, and its elements in each. Padding has 0."""
        self.groups[gene, place], self.amounts[gene, place] = group, amounts
        self.group_sizes = self.counts(np.ones(members.shape[1], bool))
        self.step_w = supply.element_w * len(members) + supply.awake_w.max(initial=0.0)
        """The approximate power that one more gene may draw."""

    def counts(self, bits: Bools) -> Ints:
        """Count the elements on in each group; shape (G,)."""
        groups, amounts = self.groups[bits].ravel(), self.amounts[bits].ravel()
        added = np.bincount(groups, amounts, len(self._stuck_counts))
        return self._stuck_counts + added.astype(np.int64)

    def watts(self, bits: Bools) -> float:
        elements = self._stuck_elements + int(self._sizes @ bits)
        awake_w = float(self.supply.awake_w @ (self.counts(bits) > 0))
        return round(self.supply.element_w * elements + awake_w, 9)

    def fit(self, bits: Bools, most_w: float) -> bool:
        return bool((self.counts(bits) <= self.supply.caps).all()) and self.watts(bits) <= most_w

    def select(self, merit: Floats, first: Ints, total: int, most_w: float) -> Bools:
        """Choose genes of high merit with up to `total` elements, starting with the `first`."""
        in_groups = np.bincount(
            self.groups.ravel(), (self.amounts * merit[:, None]).ravel(), len(self.group_sizes)
        )
        stakes = self.supply.awake_w[self.groups] * self.amounts
        of_its_groups = ((in_groups / np.maximum(self.group_sizes, 1))[self.groups] * stakes).sum(1)
        of_its_groups = of_its_groups / np.maximum(stakes.sum(axis=1), 1e-12)
        best = np.zeros(len(merit), bool)
        for lumping in _LUMPINGS if stakes.any() and most_w < np.inf else _LUMPINGS[:1]:
            order = np.argsort(-merit - lumping * of_its_groups, kind="stable")
            bits = self._filled_in_order(np.concatenate([first, order]), total, most_w)
            best = bits if self._sizes @ bits > self._sizes @ best else best
            if self._sizes @ best == total:
                break
        return best

    def _filled_in_order(self, order: Ints, total: int, most_w: float) -> Bools:
        supply = self.supply
        bits = np.zeros(len(self._sizes), bool)
        counts, caps = self._stuck_counts.tolist(), supply.caps.tolist()
        awake_w = supply.awake_w.tolist()
        spare_w = most_w - self.watts(bits) + 1e-9
        rows = (each[order].tolist() for each in (self._sizes, self.groups, self.amounts))
        for gene, size, groups, amounts in zip(order.tolist(), *rows, strict=True):
            loads = [(group, more) for group, more in zip(groups, amounts, strict=True) if more]
            watts = supply.element_w * size + sum(awake_w[g] for g, _ in loads if not counts[g])
            is_open = all(counts[group] + more <= caps[group] for group, more in loads)
            if is_open and size <= total and watts <= spare_w and not bits[gene]:
                bits[gene] = True
                total, spare_w = total - size, spare_w - watts
                for group, more in loads:
                    counts[group] += more
        return bits

    def linear_limits(self, bits: Bools, chosen: Ints, most_w: float) -> tuple[Floats, Floats]:
        """Return what flipping each `chosen` gene adds to each of C limits, and the room in those
        limits.

        The shapes are (chosen, C) and (C,). The watts are an upper bound, as no flip is
        credited with putting a group to sleep.
        """
        supply = self.supply
        counts = self.counts(bits)
        signs = np.where(bits[chosen], -1, 1)
        groups, amounts = self.groups[chosen], self.amounts[chosen]
        added = np.zeros((len(chosen), len(counts) + 1), np.float32)
        np.add.at(added, (np.arange(len(chosen))[:, None], groups), amounts * signs[:, None])
        woken_w = (supply.awake_w[groups] * (counts[groups] == 0) * (amounts > 0)).sum(axis=1)
        added[:, -1] = supply.element_w * self._sizes[chosen] * signs + woken_w
        room = np.append(supply.caps - counts, most_w - self.watts(bits) + 1e-4)
        binds = np.maximum(added, 0).sum(axis=0) > room
        return np.ascontiguousarray(added[:, binds]), room[binds].astype(np.float32)
