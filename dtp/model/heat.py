"""The watts of many sets, their fullest groups, and how much of the time each element is on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.supply import Supply
from dtp.base.arrays import Floats, Ints

_BITS_AT_ONCE = 1 << 22


class Heat(NamedTuple):
    supply: Supply
    watts: Floats
    """The DC power of each set."""
    mean_w: float
    duty: Floats
    """For each element, the fraction of the time for which it is on."""
    most_on: Ints
    """For each group, its highest count in any set."""

    @classmethod
    def of(
        cls, supply: Supply, masks: NDArray[np.uint8], durations: Floats | None = None
    ) -> "Heat":
        """Compute the watts and duties of some sets.

        `masks` has a row of packed bits for each set. By default each lasts as long.
        """
        from scipy.sparse import csr_array

        size, groups = supply.size, supply.group_of.ravel()
        members = np.arange(len(groups)) % size
        incidence = csr_array((np.ones(len(groups)), (groups, members)), (len(supply.caps), size))
        if durations is None or not durations.sum():
            durations = np.ones(len(masks))
        fractions = durations / durations.sum()
        watts, duty = np.empty(len(masks)), np.zeros(size)
        most_on = np.zeros(len(supply.caps), np.int64)
        step = max(_BITS_AT_ONCE // size, 1)
        for rows in (slice(first, first + step) for first in range(0, len(masks), step)):
            sets = np.unpackbits(masks[rows], axis=1, count=size)
            counts = incidence @ sets.T
            watts[rows] = supply.element_w * sets.sum(axis=1) + supply.awake_w @ (counts > 0)
            duty += fractions[rows] @ sets
            most_on = np.maximum(most_on, counts.max(axis=1).astype(np.int64))
        return cls(supply, watts, float(fractions @ watts), duty, most_on)

    def fullest_groups(self) -> dict[str, int]:
        """Return the fullest group of each grouping, such as {"rail 3": 48}."""
        fullest = (span.start + int(self.most_on[span].argmax()) for _, span in self.supply.spans())
        return {self.supply.name_of(group): int(self.most_on[group]) for group in fullest}

    def figures(self) -> dict[str, Any]:
        """Return the figures as JSON values."""

        def spread(values: Floats, mean: float) -> dict[str, float]:
            figures = {"min": values.min(), "mean": mean, "max": values.max()}
            return {name: round(float(value), 6) for name, value in figures.items()}

        return {
            "dc_power_w": spread(self.watts, self.mean_w),
            "filled_power_w": self.supply.filled_w,
            "fullest_group": self.fullest_groups(),
            "duty": spread(self.duty, self.duty.mean()),
            "element_duty": self.duty.round(4).tolist(),
        }
