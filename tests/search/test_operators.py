"""Each method's operators, against values worked by hand from its paper's equations."""

import numpy as np
import pytest

from dtp.search.evolution import (
    binomial_crossover,
    distinct_others,
    keep_better,
    one_point_crossover,
)
from dtp.search.methods import Biwo, De, Ibiwo, Ide
from dtp.search.offline.costs import mask_cost
from dtp.search.offline.methods.bde import boolean_mutant
from dtp.search.offline.methods.binary_de import quantise
from dtp.search.offline.methods.biwo import flip_probability, seed_counts
from dtp.search.offline.methods.oga import main_effects, orthogonal_array, orthogonal_crossover
from dtp.search.offline.methods.sga import rank_weights
from dtp.search.weighting.fitness import fitness
from dtp.studies import experiments


def bits(*rows):
    return np.array([[digit == "1" for digit in row] for row in rows])


def test_one_point_crossover():
    children = one_point_crossover(bits("11111"), bits("00000"), np.array([2]))
    assert (children == bits("11000", "00111")).all()


def test_rank_roulette():
    assert rank_weights(4) == pytest.approx([0.4, 0.3, 0.2, 0.1])


def test_mask_cost_counts_only_what_leaves_the_masks():
    levels, limits = np.array([0.3, 0.05, 0.6, 0.9]), np.array([0.1, 0.1, 0.7, 0.7])
    assert mask_cost(levels, limits, np.array([False, False, True, True])) == pytest.approx(0.3)


def test_boolean_mutation_truth_table():
    best, first, second, factor = bits("0000000011", "0011001101", "0101010101", "0000111110")
    assert (boolean_mutant(best, first, second, factor) == bits("0000011011")[0]).all()


def test_binomial_crossover_always_takes_one_gene():
    rng, members, mutants = np.random.default_rng(0), np.zeros((500, 20)), np.ones((500, 20))
    assert (binomial_crossover(rng, members, mutants, 0).sum(axis=1) == 1).all()
    assert binomial_crossover(rng, members, mutants, 0.2).mean() == pytest.approx(0.24, abs=0.015)


def test_partners_differ_from_each_other_and_from_the_member():
    rows = np.vstack([distinct_others(np.random.default_rng(0), 4, 3), np.arange(4)])
    assert (np.sort(rows, axis=0) == np.arange(4)[:, None]).all()


def test_a_tie_goes_to_the_trial():
    members, costs = np.array([1, 2, 3]), np.array([5.0, 5, 5])
    keep_better(members, costs, np.array([7, 8, 9]), np.array([4.0, 5, 6]))
    assert (members.tolist(), costs.tolist()) == ([7, 8, 3], [4, 5, 5])


def test_quantising_reals():
    assert (quantise(np.array([[0.0, 0.7, 1.0]]), 3) == bits("000101111")).all()


def test_the_orthogonal_array_l4():
    assert (orthogonal_array(3) + 1).tolist() == [[1, 1, 1], [1, 2, 2], [2, 1, 2], [2, 2, 1]]


def test_table_4_of_the_orthogonal_ga_paper():
    tried = []

    def cost(rows):
        tried.append(rows)
        return rows.sum(axis=1).astype(float)

    child = orthogonal_crossover(*bits("1111000", "0000111"), cost)
    assert (tried[0][:4] == bits("1111000", "1110111", "1001011", "1000100")).all()
    assert tried[0].sum(axis=1).tolist() == [4, 6, 4, 2, 4, 2, 4, 2]
    first, second = main_effects(orthogonal_array(7), cost(tried[0]))
    assert (first.tolist(), second.tolist()) == ([16] * 4 + [12] * 3, [12] * 4 + [16] * 3)
    assert not child.any()


def test_weed_equations():
    assert flip_probability(np.array([0, 6, -6, 30.0])) == pytest.approx(
        [0.004945, 0.500006, 0.500006, 1], abs=1e-6
    )
    assert seed_counts(np.array([-20.0, -18, -15, -10]), 0, 5).tolist() == [5, 4, 2, 0]
    assert [Biwo().spread(done) for done in (0, 0.5, 1)] == [15, 4.5, 3]
    assert Ibiwo().spreads(0, 3).tolist() == [5, 10, 15]


@pytest.mark.parametrize("method", [De(scale_factor=0.5), Ide(scale_factor=0.5)])
def test_real_mutations(method):
    members, costs = np.array([[1.0], [10], [100], [1000]]), np.array([3.0, 0, 1, 2])
    picks = members[distinct_others(np.random.default_rng(1), 4, 3)]
    difference = 100 - picks[1] if isinstance(method, Ide) else picks[1] - picks[2]
    assert (
        method.mutants(members, costs, np.random.default_rng(1)) == picks[0] + difference / 2
    ).all()


def test_fitness_of_weights():
    assert fitness(np.array([1.5, -2]), np.array([4.0, -1]), 2, 1).tolist() == [7, 0]


@pytest.mark.parametrize(
    ("function", "minimum", "at_1_2"),
    [
        (experiments.sphere, 0, 5),
        (experiments.rosenbrock, 1, 100),
        (experiments.ackley, 0, 5.42213),
        (experiments.griewank, 0, 0.91699),
        (experiments.rastrigin, 0, 5),
    ],
)
def test_the_five_functions(function, minimum, at_1_2):
    assert function(np.array([[minimum] * 2, [1.0, 2]])) == pytest.approx([0, at_1_2], abs=1e-5)
