"""The contracts, on a quick draw of mixes. The benchmark `mixes-contracts` draws a thousand."""

import pytest

from tests.contracts import CONTRACTS, Case
from tests.mixes import GROUPS, drawn

MIXES = [drawn(seed, chance=0.45) for seed in range(12)]
LEFT_OUT = {name for group in GROUPS for name in group} - set(" ".join(MIXES).split())


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "features"), list(enumerate([*MIXES, *sorted(LEFT_OUT)])))
def test_every_contract_holds(tmp_path, seed, features):
    case = Case(features, tmp_path, seed)
    for contract in CONTRACTS:
        contract(case)
