"""Binary invasive weed optimisation, and its improved form: Liu & Wu (2014)."""

from typing import Literal

import numpy as np

from dtp.base.arrays import Floats, Ints
from dtp.base.validation import Count, Model, Positive, Whole
from dtp.search.offline.budget import Run


def flip_probability(distance: Floats) -> Floats:
    """Return expit(d - 6) + expit(-d - 6): a seed that lands over about 6 away flips the bit."""
    from scipy.special import expit  # slow to import, and every search loads this module

    return expit(distance - 6) + expit(-distance - 6)


def seed_counts(costs: Floats, fewest: int, most: int) -> Ints:
    """Count each weed's seeds: linear in cost, from `most` for the best down to `fewest`."""
    span = costs.max() - costs.min()
    merit = (costs.max() - costs) / span if span else np.ones(len(costs))
    return np.floor(fewest + (most - fewest) * merit + 1e-9).astype(np.int64)


class Biwo(Model):
    """Binary invasive weed optimisation (Liu & Wu 2014).

    The colony grows from `first_colony` to `largest_colony` weeds, each of which has from
    `fewest_seeds` to `most_seeds`. The seeds' spread falls from `first_spread` to `last_spread` by
    the power `modulation_index`, over so many `iterations`. `start` chooses the first colony.

    >>> from dtp.search.methods import Biwo
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.thin(spec, algorithm=Biwo(iterations=5))
    """

    first_colony: Count = 20
    largest_colony: Count = 50
    fewest_seeds: Whole = 0
    most_seeds: Count = 5
    first_spread: Positive = 15.0
    last_spread: Positive = 3.0
    modulation_index: Positive = 3.0
    """The paper leaves it out; 3 is a common choice."""
    iterations: Count = 300
    start: Literal["filled", "random"] = "filled"
    """The paper's results start from the filled array, and its pseudo-code at random."""

    def spread(self, done: float) -> float:
        fall = self.first_spread - self.last_spread
        return (1 - done) ** self.modulation_index * fall + self.last_spread

    def spreads(self, done: float, colony: int) -> Floats:
        """Return the spread of the seeds for each weed, best first."""
        return np.full(colony, self.spread(done))

    def __call__(self, run: Run) -> None:
        weeds = run.random_sets(self.first_colony, 1.0 if self.start == "filled" else 0.5)
        costs = run.evaluate(weeds)
        for done in run.generations(self.iterations):
            order = np.argsort(costs, kind="stable")[: self.largest_colony]
            weeds = weeds[order]
            costs = costs[order]
            counts = seed_counts(costs, self.fewest_seeds, self.most_seeds)
            spreads = np.repeat(self.spreads(done, len(weeds)), counts)
            distances = run.rng.standard_normal((counts.sum(), run.genes)) * spreads[:, None]
            flips = run.rng.random(distances.shape) < flip_probability(distances)
            seeds = run.repair(np.repeat(weeds, counts, axis=0) ^ flips)
            weeds = np.vstack([weeds, seeds])
            costs = np.concatenate([costs, run.evaluate(seeds)])


class Ibiwo(Biwo):
    """Improved binary invasive weeds: better weeds spread their seeds less far.

    Its settings are those of `Biwo`.

    >>> from dtp.search.methods import Ibiwo
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.thin(spec, algorithm=Ibiwo(iterations=5))
    """

    def spreads(self, done: float, colony: int) -> Floats:
        return self.spread(done) * np.arange(1, colony + 1) / colony


METHODS = {"biwo": Biwo(), "ibiwo": Ibiwo()}
