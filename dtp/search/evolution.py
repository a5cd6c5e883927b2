"""The steps that evolutionary methods share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dtp.base.arrays import Bools, Floats, Ints


def distinct_others(rng: np.random.Generator, population: int, count: int) -> Ints:
    """Draw `count` rows of partners: for each member, all different and none itself."""
    order = rng.random((population, population))
    np.fill_diagonal(order, 2)
    return np.argsort(order, axis=1)[:, :count].T


def binomial_crossover(
    rng: np.random.Generator, members: NDArray[Any], mutants: NDArray[Any], rate: float
) -> NDArray[Any]:
    """Cross members with mutants: each gene comes from the mutant with probability `rate`, and one
    always does."""
    taken = rng.random(members.shape) <= rate
    taken[np.arange(len(members)), rng.integers(members.shape[1], size=len(members))] = True
    return np.where(taken, mutants, members)


def keep_better(
    members: NDArray[Any], costs: Floats, trials: NDArray[Any], trial_costs: Floats
) -> None:
    """Replace each member by its trial, in place, unless that costs more."""
    better = trial_costs <= costs
    members[better] = trials[better]
    costs[better] = trial_costs[better]


def one_point_crossover(mothers: Bools, fathers: Bools, cuts: Ints) -> Bools:
    """Return two children for each pair of parents, who swap their genes from the cut onwards."""
    before = np.arange(mothers.shape[1]) < cuts[:, None]
    return np.vstack([np.where(before, mothers, fathers), np.where(before, fathers, mothers)])
