"""The contracts, on a quick draw of mixes. The benchmark `mixes-contracts` draws a thousand."""

import pytest

from tests.contracts import (
    CONTRACTS,
    Case,
    a_solved_demand_is_not_searched_again_and_nothing_compiles,
    an_export_agrees_with_a_direct_sum_and_is_not_searched_for,
)
from tests.mixes import GROUPS, drawn

MIXES = [drawn(seed, chance=0.45) for seed in range(12)]
LEFT_OUT = {name for group in GROUPS for name in group} - set(" ".join(MIXES).split())


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "features"), list(enumerate([*MIXES, *sorted(LEFT_OUT)])))
def test_every_contract_holds(tmp_path, seed, features):
    case = Case(features, tmp_path, seed)
    for contract in CONTRACTS:
        contract(case)


@pytest.mark.parametrize("seed", [320, 344])
def test_a_coupled_arrays_set_that_served_by_chance_is_found_again(tmp_path, seed):
    a_solved_demand_is_not_searched_again_and_nothing_compiles(Case(drawn(seed), tmp_path, seed))


def test_a_set_that_needs_its_delays_to_hold_across_the_band_is_not_searched_for(tmp_path):
    features = "always_on band delays gain_objective gains leakage null_growth phases supply"
    an_export_agrees_with_a_direct_sum_and_is_not_searched_for(Case(features, tmp_path, 50))
