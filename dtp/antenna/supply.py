"""What an array draws from its DC supply, and the groups in which it sleeps and is limited.

watts = element_w · (elements on) + Σ over groups with any element on of awake_w
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints

NO_CAP = 1 << 30


class Grouping(NamedTuple):
    """One way to divide the elements, such as into chips or into rails."""

    name: str
    groups: Ints
    """Each element's group, as the user numbered it; shape (N,)."""
    awake_w: float = 0.0
    max_on: int | None = None


@dataclass(frozen=True, eq=False)
class Supply:
    """The array's power supply.

    The G groups of all its groupings are numbered together, in order.
    """

    size: int
    element_w: float
    groupings: tuple[Grouping, ...] = ()

    @cached_property
    def _numbering(self) -> tuple[Ints, Ints, Ints]:
        found = [np.unique(each.groups, return_inverse=True) for each in self.groupings]
        firsts = np.cumsum([0, *(len(numbers) for numbers, _ in found)])
        groups = [first + own for first, (_, own) in zip(firsts, found, strict=False)]
        numbers = np.concatenate([firsts[:0], *(numbers for numbers, _ in found)])
        return np.array(groups, np.int64).reshape(-1, self.size), firsts, numbers

    @property
    def group_of(self) -> Ints:
        """The number of each element's group, by grouping and element."""
        return self._numbering[0]

    def _by_group(self, values: list[float]) -> Floats:
        return np.repeat(np.array(values, float), np.diff(self._numbering[1]))

    @cached_property
    def awake_w(self) -> Floats:
        """The watts that each group draws while it is awake; shape (G,)."""
        return self._by_group([each.awake_w for each in self.groupings])

    @cached_property
    def caps(self) -> Ints:
        """The most elements that each group may have on; shape (G,)."""
        caps = [NO_CAP if each.max_on is None else each.max_on for each in self.groupings]
        return self._by_group(list(caps)).astype(np.int64)

    @cached_property
    def filled_w(self) -> float:
        return self.watts(np.ones(self.size, bool))

    def spans(self) -> Iterator[tuple[Grouping, slice]]:
        """Yield each grouping, with the place of its groups among all."""
        firsts = self._numbering[1].tolist()
        return zip(self.groupings, map(slice, firsts, firsts[1:]), strict=False)

    def name_of(self, group: int) -> str:
        """Return a group's name, such as "rail 3"."""
        grouping = next(each for each, span in self.spans() if group < span.stop)
        return f"{grouping.name} {self._numbering[2][group]}"

    def counts(self, on: Bools) -> Ints:
        """Count the elements on in each group; shape (G,)."""
        return np.bincount(self.group_of[:, on].ravel(), minlength=len(self.caps))

    def watts(self, on: Bools) -> float:
        awake_w = float(self.awake_w @ (self.counts(on) > 0))
        return round(self.element_w * int(np.count_nonzero(on)) + awake_w, 9)

    def _capacities(self, failed: Collection[int]) -> Ints:
        working = np.ones(self.size, bool)
        working[list(failed)] = False
        return np.minimum(self.counts(working), self.caps)

    def least_w(self, failed: Collection[int] = ()) -> Floats:
        """Return a lower bound on the watts, by the count on. It is infinite past the groups' caps.

        For each grouping, n elements wake at least the fewest of its largest groups that hold n.
        """
        capacities = self._capacities(failed)
        counts = np.arange(self.size - len(failed) + 1)
        least_w = self.element_w * counts
        for grouping, span in self.spans():
            held = np.cumsum([0, *np.sort(capacities[span])[::-1]])
            awake = np.searchsorted(held, counts)
            least_w = least_w + np.where(counts <= held[-1], grouping.awake_w * awake, np.inf)
        return least_w

    def most_on(self, failed: Collection[int] = (), most_w: float = math.inf) -> int:
        """Return an upper bound on the elements on, within the groups' caps and `most_w`."""
        least_w = self.least_w(failed)
        return int((np.isfinite(least_w) & (least_w <= most_w + 1e-9)).sum()) - 1
