"""Repairing a table, building on an earlier one, and comparing two."""

import json

import numpy as np
import pytest
from scipy.io import loadmat

import dtp
from dtp.search.methods import Auto
from lookup_tables import (
    build_table,
    export_table,
    repair_table,
    table_diff,
    table_info,
    verify_table,
)
from tests.reference import Reference
from tests.rig import run_dtp

FAILED = [3, 30, 47]
NOTCHES = {"notch_az_deg": {"start": -60, "stop": 60, "step": 15, "width": 2}}
COVER = {"cover": {"az_deg": [-50, 50], "width_deg": 2, "clear_lobes": 5}}
GRIDS = {"entries": NOTCHES, "cover": COVER, "any_scan": COVER | {"any_scan": True}}


def built(path, grid, reach_deg=10, earlier=None, **sections):
    scans = {"scan_az_deg": {"start": -reach_deg, "stop": reach_deg, "step": 10}}
    content = {"array": {"shape": [64]}, "accept": {"psll_db": -16, "notch_db": -30}}
    spec = dtp.load_spec(content | {"table": scans | grid} | sections)
    return build_table(spec, path, algorithm=Auto(generations=6), workers=1, earlier=earlier)


def choices(table):
    demands = [
        {"scan": {"az_deg": scan}, "notches": [{"az_deg": [low, low + 2]}]}
        for scan in (-10, 0, 10)
        for low in (-46, *np.arange(-50, -25, 1.7), *np.arange(25, 48, 1.7), 44)
    ]
    return [(each, choice) for each in demands if (choice := table.select(each))]


@pytest.fixture(scope="module", params=GRIDS)
def case(request, tmp_path_factory):
    grid, folder = GRIDS[request.param], tmp_path_factory.mktemp("maintained")
    return grid, built(folder / "t.dtp", grid), folder / "t.dtp"


@pytest.mark.slow
def test_a_repaired_table_answers_the_same_demands_with_few_toggles(case, tmp_path):
    _, table, _ = case
    mended = repair_table(table, tmp_path / "m.dtp", failed=FAILED, stuck_on=[9], workers=1)
    assert verify_table(mended) == [] and table_info(mended)["failed"] == FAILED
    before, after = choices(table), choices(mended)
    assert len(after) == len(before) >= 6
    for demand, choice in after:
        truth = Reference(table.spec.antenna.positions, choice.on, (choice.scan.az_deg, 0))
        assert not choice.on[FAILED].any() and choice.on[9]
        assert truth.sector_db(demand["notches"][0]["az_deg"]) < -30 and truth.psll_db() < -16
    pairs = zip(before, after, strict=True)
    assert np.median([(old.on != new.on).sum() for (_, old), (_, new) in pairs]) <= 10


@pytest.mark.slow
def test_a_wider_grid_changes_no_answer(case, tmp_path):
    grid, table, _ = case
    wider = built(tmp_path / "w.dtp", grid, reach_deg=20, earlier=table)
    changes = table_diff(table, wider)
    assert changes["entries_added"] == 2 * len(table) // 3 and not changes["entries_changed"]
    assert verify_table(wider) == [] and not table_info(wider).get("holes")
    assert all(np.array_equal(wider.select(each).on, old.on) for each, old in choices(table))
    assert wider.select({"scan": {"az_deg": 20}, "notches": [{"az_deg": [-46, -44]}]})


def test_the_commands_say_what_changed(case, tmp_path):
    _, table, path = case

    def run(*arguments):
        done = run_dtp("table", *arguments, "--json", cwd=tmp_path)
        return done.returncode, json.loads(done.stdout)

    rows = "".join(f"{k},{0.5 * (k % 3)},0\n" for k in range(64))
    (tmp_path / "cal.csv").write_text("element,gain_db,phase_deg\n" + rows)
    run("repair", path, "--calibration", "cal.csv", "--failed", "30", "--out", "m.dtp")
    status, changes = run("diff", path, "m.dtp")
    assert status == 1 and changes["spec"] == {
        "hardware.failed": "none to [30]",
        "calibration": "added",
    }
    assert run("diff", path, path)[0] == 0
    unmet = int((table.column("acceptable") == 0).sum())
    assert run("verify", path, "--strict")[0] == (unmet > 0)
    status, found = run("verify", path, "--failed", "30,31,32")
    assert status == 1 and found["not_acceptable"] == unmet
    assert found["entries_lost"] + found.get("patches_lost", 0) > 0
    assert run("verify", "m.dtp", "--failed", "30")[0] == 0


def test_every_export_has_the_checksum(case, tmp_path):
    _, table, _ = case
    for suffix in ("json", "csv", "h", "mem", "v", "mat"):
        export_table(table, path := tmp_path / f"t.{suffix}")
        text = loadmat(path)["checksum"][0] if suffix == "mat" else path.read_text()
        assert table.checksum in text


def test_a_table_of_another_array_is_no_start(case, tmp_path):
    with pytest.raises(dtp.InputError, match="another array"):
        built(tmp_path / "o.dtp", {}, earlier=case[1], array={"shape": [60]})
