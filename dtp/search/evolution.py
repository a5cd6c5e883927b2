"""The steps that evolutionary methods share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dtp.base.arrays import Bools, Floats, Ints


def distinct_others(rng: np.random.Generator, population: int, count: int) -> Ints:
    """`count` rows of partners: for each member, all different and none itself."""
    order = rng.random((population, population))
    np.fill_diagonal(order, 2)
    return np.argsort(order, axis=1)[:, :count].T


def binomial_crossover(
    rng: np.random.Generator, members: NDArray[Any], mutants: NDArray[Any], rate: float
) -> NDArray[Any]:
    """Each gene comes from the mutant with probability `rate`, and one always does."""
    taken = rng.random(members.shape) <= rate
    taken[np.arange(len(members)), rng.integers(members.shape[1], size=len(members))] = True
    return np.where(taken, mutants, members)


def keep_better(
    members: NDArray[Any], costs: Floats, trials: NDArray[Any], trial_costs: Floats
) -> None:
    """A trial replaces its member, in place, unless it costs more."""
    better = trial_costs <= costs
    members[better] = trials[better]
    costs[better] = trial_costs[better]


def one_point_crossover(mothers: Bools, fathers: Bools, cuts: Ints) -> Bools:
    """Two children a pair: each has one parent's genes before the cut and the other's after."""
    before = np.arange(mothers.shape[1]) < cuts[:, None]
    return np.vstack([np.where(before, mothers, fathers), np.where(before, fathers, mothers)])
