import csv
import json

import numpy as np
import pytest

import dtp
from dtp.search.methods import Ide
from dtp.search.weighting import solver
from dtp.search.weighting.dense import interior_point
from tests.reference import Reference


def line(**weights):
    demand = {"scan": {"az_deg": -10}, "notches": [{"az_deg": [45, 50], "depth_db": -40}]}
    return dtp.load_spec(
        {"array": {"shape": [32]}, "accept": {"psll_db": -20}, "demand": demand, "weights": weights}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "vary"),
    [("ide", "amplitude"), ("de", "amplitude"), (Ide(iterations=3000), "amplitude-phase")],
)
def test_saved_weights_meet_the_demand(algorithm, vary, tmp_path):
    found = dtp.synthesise(line(vary=vary), algorithm=algorithm)
    found.save(tmp_path / "w.json")
    found.save(tmp_path / "w.csv")
    saved = json.loads((tmp_path / "w.json").read_text())
    weights = np.array(saved["amplitude"]) * np.exp(1j * np.radians(saved["phase_deg"]))
    reference = Reference(saved["positions"], 1, (-10, 0), weights=weights)
    assert saved["acceptable"]
    assert reference.psll_db() == pytest.approx(saved["psll_db"], abs=0.02)
    assert reference.psll_db() <= -20 and reference.sector_db((45, 50)) <= -40
    rows = csv.DictReader((tmp_path / "w.csv").read_text().splitlines())
    assert [float(row["amplitude"]) for row in rows] == saved["amplitude"]


def test_everything_outside_the_main_beam_counts():
    found = dtp.synthesise(line(main_beam_deg=9))
    reference = Reference(found.goal.antenna.positions, 1, (-10, 0), weights=found.values)
    assert found.verdict.acceptable and reference.sector_db((-5.5, 0)) <= -20
    assert not dtp.synthesise(
        line(main_beam_deg=3), algorithm=Ide(iterations=50)
    ).verdict.acceptable


def test_weighting_a_thinned_design_keeps_its_gaps_and_lowers_it():
    spec = dtp.load_spec(
        {
            "array": {"shape": [24]},
            "thinning": {"active": 20, "symmetry": "mirror", "max_beam_growth": 1.5},
        }
    )
    design = dtp.thin(spec, evaluations=20_000)
    found = dtp.synthesise(spec, on=design.on)
    assert not found.values[~design.on].any()
    assert found.verdict.psll_db < design.psll_db - 1


def test_a_ring_of_rotated_patches():
    array = {
        "rings": [{"radius": 0.9, "count": 10}],
        "element": {"patch": {}, "rotation_deg": "radial"},
    }
    weights = {"vary": "amplitude-phase", "cut_only": True, "main_beam_deg": 60}
    spec = dtp.load_spec({"array": array, "weights": weights, "demand": {"scan": {"az_deg": -20}}})
    found, turns = dtp.synthesise(spec), np.arange(10) * np.pi / 5

    def gain(d):
        along = d[..., :1] * np.cos(turns) + d[..., 1:2] * np.sin(turns)
        across = d[..., 1:2] * np.cos(turns) - d[..., :1] * np.sin(turns)
        return np.cos(0.33 * np.pi * along) * np.sinc(0.33 * across) * np.sqrt(1 - across**2)

    reference = Reference(spec.antenna.positions, 1, (-20, 0), gain, found.values)
    outside_db = max(reference.sector_db((-90, -50)), reference.sector_db((10, 90)))
    assert outside_db - 0.1 <= found.verdict.psll_db < -12
    assert found.verdict.pattern.level_db(-35) == pytest.approx(
        reference.sector_db((-35, -35)), abs=0.02
    )
    assert dtp.plot_weights(found).axes


def test_convex_weights_reach_the_dolph_chebyshev_level():
    width_deg = 8
    spec = dtp.load_spec({"array": {"shape": [40]}, "weights": {"main_beam_deg": width_deg}})
    x0 = 1 / np.cos(np.pi / 2 * np.sin(np.radians(width_deg / 2)))
    found = dtp.synthesise(spec)
    assert found.algorithm == "convex"
    assert found.verdict.psll_db == pytest.approx(
        -20 * np.log10(np.cosh(39 * np.arccosh(x0))), abs=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("vary", ["amplitude", "amplitude-phase"])
def test_convex_weights_dig_a_deep_notch_in_a_plane(vary):
    notch = {"az_deg": [40, 44], "el_deg": [0, 4], "depth_db": -55}
    demand = {"scan": {"az_deg": 5}, "notches": [notch]}
    found = dtp.synthesise(
        dtp.load_spec({"array": {"shape": [10, 8]}, "demand": demand, "weights": {"vary": vary}})
    )
    true = Reference(found.goal.antenna.positions, 1, (5, 0), weights=found.values)
    assert found.verdict.acceptable and true.sector_db((40, 44), (0, 4)) <= -55
    assert true.psll_db() == pytest.approx(found.fitness[-1], abs=0.1)


@pytest.mark.parametrize(
    ("demand", "is_proven"), [({"notches": [{"az_deg": [-1, 1]}]}, True), ({"psll_db": -60}, False)]
)
def test_weights_are_called_impossible_only_with_a_proof(demand, is_proven):
    found = dtp.synthesise(dtp.load_spec({"array": {"shape": [30]}, "demand": demand}))
    assert found.figures()["reason"].startswith("impossible") == is_proven


def test_no_set_beats_the_bound():
    spec = dtp.load_spec({"array": {"shape": [14]}, "thinning": {"active": 11}})
    design = dtp.thin(spec, evaluations=10**5, bound=True)
    sets = (np.arange(1 << 14)[:, None] >> np.arange(14)) & 1
    u = np.linspace(design.bound_lobes * spec.antenna.geometry.lobes[0], 1, 500)
    levels = (
        np.abs(sets[sets.sum(axis=1) == 11] @ np.exp(1j * np.pi * np.outer(np.arange(14), u))) / 11
    )
    best_db = 20 * np.log10(levels.max(axis=1).min())
    assert best_db - 10 < design.bound_db <= best_db <= design.psll_db + 0.01


@pytest.mark.parametrize("vary", ["amplitude", "amplitude-phase"])
def test_the_dense_solver_agrees_with_clarabel(monkeypatch, vary):
    demand = {"scan": {"az_deg": 10}, "notches": [{"az_deg": [35, 38], "depth_db": -55}]}
    spec = dtp.load_spec({"array": {"shape": [40]}, "demand": demand, "weights": {"vary": vary}})
    by_clarabel, solved = dtp.synthesise(spec).verdict, []
    monkeypatch.setattr(solver, "_DENSE_FROM", 0)
    monkeypatch.setattr(
        solver, "interior_point", lambda *given: solved.append(interior_point(*given)) or solved[-1]
    )
    dense = dtp.synthesise(spec).verdict
    assert dense.acceptable and dense.psll_db == pytest.approx(by_clarabel.psll_db, abs=0.15)
    assert any(each is not None for each in solved)
