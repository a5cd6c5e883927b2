"""What a researcher uses: objectives, batches, constraints, statistics, notebooks and help."""

import doctest
import inspect
import json
import pydoc
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dtp
import lookup_tables
import sim
from dtp.search import methods
from dtp.studies.experiments import Scanned
from tests.reference import Reference

PUBLIC = {n: getattr(m, n) for m in (dtp, lookup_tables, sim, methods) for n in m.__all__}


def spec_of(*shape, accept=None, **thinning):
    return dtp.load_spec({"array": {"shape": shape}, "thinning": thinning, "accept": accept or {}})


def first_null_width(on, shape, axis):
    """In degrees at boresight, from a dense FFT of the aperture's projection."""
    levels = np.abs(
        np.fft.rfft(on.reshape(shape[::-1]).sum(axis=axis) if shape[1:] else on, 1 << 16)
    )
    return 2 * np.degrees(np.arcsin(np.argmax(np.diff(levels) > 0) / (1 << 15)))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "sga", "bde", "biwo", "oga"])
def test_any_method_minimises_an_objective_of_any_unit(algorithm):
    def left_heavy(verdict):
        return 1e-4 * (verdict.on[:20].sum() - verdict.on[20:].sum())

    spec = spec_of(40, active=30, accept={"psll_db": -10})
    design = dtp.thin(spec, algorithm=algorithm, objective=left_heavy, evaluations=2500)
    assert design.acceptable and design.objective_db == left_heavy(design.verdict) <= -8e-4
    assert design.convergence[-1].objective_db == design.objective_db
    assert design.figures()["objective"] == "left_heavy"


def test_the_mask_cost_is_equation_4():
    masks = [{"az_deg": [5, 90], "upper_db": -30}]
    spec = spec_of(40, symmetry="mirror", objective="mask", masks=masks)
    design = dtp.thin(spec, algorithm="tsga", evaluations=500)
    u = np.arange(np.sin(np.radians(5)), 1, 1 / 20 / 8)
    levels = np.abs(np.exp(1j * np.pi * np.outer(u, np.arange(40))) @ design.on) / design.on.sum()
    assert design.objective_db == pytest.approx(np.maximum(levels - 10**-1.5, 0).sum(), rel=0.1)
    assert dtp.compare(spec, ["sga"], seeds=1, evaluations=200, workers=1).rows()[0]["mean"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "az_deg"), [([100], 0), ([24], 62), ([20, 10], 0), ([6, 6], 40)])
def test_a_batch_agrees_with_measure_however_sparse_the_sets(shape, az_deg):
    spec = spec_of(*shape, accept={"psll_db": -11, "notch_db": -18})
    demand = dtp.Demand(scan={"az_deg": az_deg}, notches=[{"az_deg": [-40, -38]}])
    rng = np.random.default_rng(0)
    sets = rng.random((400, spec.antenna.size)) < rng.uniform(0.05, 1, (400, 1))
    evaluator = dtp.Evaluator(spec, demand)
    verdicts = [dtp.measure(spec, on, demand) for on in sets]
    for name in ("psll_db", "notch_db", "acceptable"):
        expected = [getattr(verdict, name) for verdict in verdicts]
        assert np.allclose(getattr(evaluator, name)(sets), expected, rtol=0, atol=0.05)
    truth = Reference(spec.antenna.positions, sets[0], (az_deg, 0))
    assert evaluator.psll_db(sets[0].reshape(shape[::-1]))[0] == pytest.approx(
        truth.psll_db(), abs=0.05
    )


@pytest.mark.parametrize("algorithm", ["auto", "tsga"])
@pytest.mark.parametrize("shape", [[60], [12, 10]])
def test_the_papers_constraints_hold(algorithm, shape):
    spec = spec_of(*shape, max_null_growth=1.12, always_on=[0, 7], symmetry="mirror")
    design = dtp.thin(
        spec, algorithm=algorithm, evaluations=3000 if algorithm == "tsga" else 300_000
    )
    assert design.acceptable and design.on[[0, 7, -1, -8]].all() and design.psll_db < -15
    for axis in range(len(shape)):
        filled = first_null_width(np.ones_like(design.on), shape, axis)
        assert first_null_width(design.on, shape, axis) < 1.13 * filled
    assert not dtp.measure(spec, np.arange(len(design.on)) != 7).acceptable


def test_a_comparison_counts_unacceptable_runs_apart():
    def forgets_to_repair(run):
        run.evaluate(np.ones((1, run.genes)))

    chosen = {"mine": forgets_to_repair, "GA": methods.Sga(generations=2), "taper": "convex"}
    found = dtp.compare(spec_of(40, active=28), chosen, seeds=[3, 4, 9], workers=1)
    rows = pd.DataFrame(found.rows()).set_index("algorithm")
    assert list(rows.index) == ["taper", "GA", "mine"] and rows.evaluations["GA"] == 58
    assert np.isnan(rows["mean"]["mine"]) and len(rows.other_values["mine"]) == 3
    alone = [dtp.thin(spec_of(40, active=28), algorithm=chosen["GA"], seed=k) for k in (3, 4, 9)]
    assert rows["values"]["GA"] == [each.psll_db for each in alone]
    assert rows["std"]["GA"] == pytest.approx(np.std(rows["values"]["GA"], ddof=1))
    assert len(repr(found).splitlines()) == 4 and found.plot().axes


def test_it_takes_what_numpy_users_have():
    line = dtp.load_spec({"array": {"positions": np.arange(16) / 2}, "thinning": {"active": 0.75}})
    assert dtp.thin(line, algorithm="sga", evaluations=1e2).on.sum() == 12
    assert dtp.measure(line, np.zeros(16)).psll_db > 0
    taper = np.outer(np.hanning(8)[1:-1], np.hanning(12)[1:-1])
    plane = spec_of(10, 6)
    truth = Reference(plane.antenna.positions, taper.ravel(), (0, 0)).psll_db()
    assert dtp.measure(plane, taper).psll_db == pytest.approx(truth, abs=0.05)
    with pytest.raises(dtp.InputError, match="ny, nx"):
        dtp.measure(plane, np.ones((10, 6)))


def test_a_saved_design_loads_whole_or_asks_for_its_spec(tmp_path):
    array = {"shape": [24], "element": {"cosine": 1}, "frequency_hz": 3e9}
    sections = {"control": {"phase_bits": 4}, "hardware": {"leakage_db": -30, "failed": [3]}}
    spec = dtp.load_spec({"array": array, "demand": {"scan": {"az_deg": 25}}} | sections)
    design = dtp.thin(spec, evaluations=2000)
    design.save(path := tmp_path / "d.json")
    assert dtp.load_design(path).to_dict() == design.to_dict()
    path.write_text(json.dumps(design.to_dict() | {"spec": None}))
    with pytest.raises(dtp.InputError, match="give its spec"):
        dtp.load_design(path)
    assert dtp.load_design(path, spec).psll_db == design.psll_db


def test_plots_show_in_a_notebook_take_axes_and_draw_the_masks():
    spec = spec_of(40, masks=[{"az_deg": [10, 30], "upper_db": -20}])
    design = dtp.thin(spec, evaluations=2000)
    assert dtp.plot_design(design)._repr_png_().startswith(b"\x89PNG")
    ax = Figure().subplots()
    assert dtp.plot_design(design, ax=ax) is ax.figure
    assert ax.collections[0].get_segments()[0].tolist() == [[10, -20], [30, -20]]


def test_the_scanned_case_of_reproduce_runs():
    outcome = Scanned(spec_of(8, 8, symmetry="quadrant"), methods.Tsga(generations=2))(0)
    assert outcome.acceptable and outcome.hpbw_deg > 12


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_help_gives_each_parameter_and_an_example_that_runs(name, tmp_path, monkeypatch, line_file):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    if not isinstance(thing, type):
        assert not [each for each in inspect.signature(thing).parameters if f"`{each}" not in text]
    assert not re.search(r"\bGoal\b|Problem|Excitation|model_fields", pydoc.render_doc(thing))
    shutil.copy(line_file, tmp_path / "line100.dtp")
    monkeypatch.chdir(tmp_path)
    names = {"dtp": dtp, "np": np, "sim": sim, "lookup_tables": lookup_tables}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_a_result_keeps_the_parameters_that_scripts_may_pass():
    assert next(iter(inspect.signature(dtp.Spec).parameters)) == "antenna"
