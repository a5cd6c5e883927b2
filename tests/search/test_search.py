import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtp
from dtp.antenna.layout import edge_bits
from dtp.model.genes import Genes
from dtp.model.spec import Zones
from dtp.search.methods import Auto, Tsga
from dtp.search.offline.costs import PopulationCosts
from dtp.search.offline.methods import all_methods
from dtp.search.offline.zoning import zone_fills
from dtp.search.problem import Problem
from tests.reference import Reference


def spec_of(shape, demand=None, accept=None, **thinning):
    sections = {"thinning": thinning, "demand": demand or {}, "accept": accept or {}}
    return dtp.load_spec({"array": {"shape": shape}} | sections)


@pytest.fixture(scope="module")
def small():
    """A line of 24 with 18 on, mirrored, and the best that any of its 220 sets does."""
    spec = spec_of([24], active=18, symmetry="mirror", max_beam_growth=2)
    halves = (np.isin(np.arange(12), on) for on in itertools.combinations(range(12), 9))
    return spec, min(Reference(spec.antenna.positions, [*h, *h[::-1]]).psll_db() for h in halves)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", all_methods())
def test_each_method_against_exhaustive_search(small, algorithm):
    spec, optimum_db = small
    design = dtp.thin(spec, algorithm=algorithm, evaluations=6000)
    assert design.psll_db == pytest.approx(optimum_db, abs=0.02)
    levels = [point.objective_db for point in design.convergence]
    assert levels == sorted(levels, reverse=True)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", all_methods())
@pytest.mark.parametrize("objective", ["psll", "planes-sum"])
def test_each_method_obeys_every_rule_and_repeats(algorithm, objective):
    demand = {"scan": {"az_deg": 10}, "notches": [{"az_deg": [50, 52], "depth_db": -18}]}
    spec = spec_of(
        [9, 7], demand, active=43, symmetry="quadrant", keep_aperture=True, objective=objective
    )
    design, again = (dtp.thin(spec, algorithm=algorithm, evaluations=3000, seed=4) for _ in "12")
    grid = design.on.reshape(7, 9)
    assert design.acceptable
    assert grid.sum() == 43 and grid[0].any() and grid[:, 0].any()
    assert (grid == grid[::-1]).all() and (grid == grid[:, ::-1]).all()
    assert (design.on == again.on).all()
    assert design.evaluations <= 3200


@pytest.mark.parametrize(("shape", "evaluations"), [([60], 500_000), ([24, 20], 1_000_000)])
def test_threads_do_not_change_the_result(shape, evaluations):
    one, three = (
        dtp.thin(spec_of(shape), algorithm=Auto(threads=n), evaluations=evaluations) for n in (1, 3)
    )
    assert (one.on == three.on).all()
    assert (one.on != dtp.thin(spec_of(shape), evaluations=evaluations, seed=1).on).any()


@pytest.mark.parametrize(
    ("shape", "thinning", "reach_db"),
    [
        ([100], {"symmetry": "mirror"}, -21.25),
        ([6, 6], {}, -16.85),
        (
            [20, 10],
            {
                "symmetry": "quadrant",
                "max_beam_growth": 1.5,
                "active": 108,
                "keep_aperture": True,
                "objective": "planes-sum",
            },
            -55.8,
        ),
        ([64, 64], {"symmetry": "quadrant", "active": 2048}, -30.5),
    ],
)
def test_auto_beats_the_published_designs(shape, thinning, reach_db):
    design = dtp.thin(spec_of(shape, **thinning), target_db=reach_db)
    assert design.acceptable and design.objective_db <= reach_db


@pytest.mark.slow
def test_an_array_too_large_to_store_gets_its_notch():
    notch = {"az_deg": [30, 34], "el_deg": [8, 12], "depth_db": -48}
    spec = spec_of([48, 40], {"scan": {"el_deg": -10}, "notches": [notch]}, active=1200)
    design = dtp.thin(spec, algorithm=Auto(generations=10))
    reference = Reference(spec.antenna.positions, design.on, (0, -10))
    assert design.acceptable and design.psll_db < -25
    assert reference.sector_db(notch["az_deg"], notch["el_deg"]) <= -48


def test_the_three_stops():
    spec = spec_of([60], accept={"psll_db": -16})
    full = dtp.thin(spec, algorithm="tsga")
    target = dtp.thin(spec, algorithm="tsga", target_db=-18)
    acceptable = dtp.thin(spec, algorithm="tsga", stop_when_acceptable=True)
    assert full.evaluations == 20 + 300 * 19
    assert acceptable.evaluations <= target.evaluations < full.evaluations
    assert acceptable.acceptable and target.psll_db <= -18


@pytest.mark.parametrize("algorithm", ["auto", "tsga"])
def test_sidelobes_limited_to_a_region(algorithm):
    spec = spec_of([60], {"scan": {"az_deg": 10}}, sidelobe_region={"az_deg": [-20, 20]})
    design = dtp.thin(
        spec, algorithm=algorithm, evaluations=20_000 if algorithm == "tsga" else 10**6
    )
    reference = Reference(spec.antenna.positions, design.on, (10, 0))
    inside_db = max(reference.sector_db((-10, 6)), reference.sector_db((14, 30)))
    assert inside_db - 0.02 <= design.objective_db < min(design.psll_db - 1, -21)


@pytest.mark.parametrize("algorithm", ["auto", "tsga"])
def test_upper_and_lower_masks(algorithm):
    masks = [{"az_deg": [-1.05, 1.05], "lower_db": -3}, {"az_deg": [10, 14], "upper_db": -26}]
    spec = spec_of([50], accept={"psll_db": -16}, objective="mask", masks=masks)
    assert "mask 0 is at" in dtp.measure(spec, np.ones(50)).reason
    design = dtp.thin(spec, algorithm=algorithm)
    reference = Reference(spec.antenna.positions, design.on)
    assert design.acceptable
    assert reference.sector_db((1.05, 1.05)) >= -3 and reference.sector_db((10, 14)) <= -26


@pytest.mark.parametrize(
    ("shape", "corner", "side"), [("rings", 0.2, 0.6), ("rectangles", 0.6, 0.6), ("strips", 0.6, 1)]
)
def test_zone_shapes(shape, corner, side):
    genes = Genes(spec_of([11, 11]), "none")
    fills = zone_fills(genes, Zones(shape=shape, fills=(1, 0.6, 0.2)), 0).reshape(11, 11)
    assert (fills[5, 5], fills[8, 8], fills[8, 5], fills[5, 10]) == (1, corner, side, 0.2)


def test_zoning_gives_a_better_start():
    spec = spec_of([200], symmetry="mirror", active=154)
    zoned, plain = (
        np.mean([dtp.thin(spec, algorithm=name, evaluations=100, seed=k).psll_db for k in range(4)])
        for name in (Tsga(), "sga")
    )
    assert zoned < plain - 2


@settings(max_examples=60)
@given(
    st.integers(3, 9),
    st.integers(3, 9),
    st.sampled_from(["none", "mirror", "quadrant"]),
    st.integers(0, 99),
)
def test_repair_meets_any_count_that_the_symmetry_allows(nx, ny, symmetry, seed):
    rng = np.random.default_rng(seed)
    sizes = Genes(spec_of([nx, ny]), symmetry).sizes
    active = max(int(sizes @ (rng.random(len(sizes)) < 0.7)), 8)
    genes = Genes(spec_of([nx, ny], active=active, keep_aperture=True), symmetry)
    on = genes.expand(genes.repair(rng.random(genes.count) < rng.random(), rng))
    assert on.sum() == active
    assert np.bitwise_or.reduce(edge_bits(genes.geometry.positions)[on]) == 15


@pytest.mark.parametrize("shape", [[80], [10, 8]])
def test_the_fast_cost_follows_the_true_measure(shape):
    spec = spec_of(shape, {"scan": {"az_deg": 25}}, max_beam_growth=3)
    problem, sets = Problem(spec, spec.demand), np.random.default_rng(0).random((30, 80)) < 0.75
    true_db = [problem.assess(bits).score for bits in sets]
    np.testing.assert_allclose(PopulationCosts(problem).costs(sets), true_db, atol=0.3)


def test_a_method_of_ones_own():
    def best_of_many(run):
        for _ in run.generations(5):
            run.evaluate(run.random_sets(20, 0.85))

    design = dtp.thin(spec_of([40]), algorithm=best_of_many)
    assert (design.algorithm, design.evaluations) == ("best_of_many", 100)
    assert design.psll_db < -14
    with pytest.raises(dtp.InputError, match="evaluated no set"):
        dtp.thin(spec_of([40]), algorithm=lambda run: None)


def test_the_papers_figures_of_merit():
    figures = dtp.thin(spec_of([100], active=80), evaluations=100_000).figures()
    assert figures["thinning_factor"] == pytest.approx(0.2)
    assert figures["grf_db"] == pytest.approx(1.938, abs=1e-3)
    assert figures["slvf_db"] == pytest.approx(-13.26 - figures["psll_db"], abs=0.01)
    assert figures["bwvf_deg"] == pytest.approx(1.015 - figures["hpbw_deg"], abs=0.001)


@pytest.mark.parametrize("shape", [[2], [3], [2, 2], [1, 9], [3, 1]])
@pytest.mark.parametrize("algorithm", all_methods())
def test_tiny_arrays(shape, algorithm):
    design = dtp.thin(
        spec_of(shape, {"scan": {"az_deg": 20}}), algorithm=algorithm, evaluations=200
    )
    assert design.figures()["acceptable"]


@pytest.mark.slow
def test_a_larger_budget_never_gives_a_long_line_higher_sidelobes():
    spec = dtp.load_spec({"array": {"shape": [400]}})
    levels_db = [dtp.thin(spec, evaluations=n * 10**6, seed=1).psll_db for n in (5, 8, 14)]
    assert levels_db == sorted(levels_db, reverse=True) and levels_db[0] < -27
