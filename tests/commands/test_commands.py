import json
import subprocess
import sys
from pathlib import Path

import pytest

import dtp
import lookup_tables
import sim
from tests.reference import Reference
from tests.rig import run_dtp

ROOT = Path(__file__).parents[2]


def test_from_init_to_a_design_and_its_weights(tmp_path):
    assert run_dtp("init", cwd=tmp_path).returncode == 0
    assert run_dtp("init", cwd=tmp_path).returncode == 2
    done = run_dtp(
        "thin",
        "spec.toml",
        "--out",
        "d.json",
        "--plot",
        "d.png",
        "--seconds",
        0.5,
        "--seed",
        3,
        "--json",
        cwd=tmp_path,
    )
    design = json.loads((tmp_path / "d.json").read_text())
    reference = Reference(design["positions"], design["on"], (design["scan"]["az_deg"], 0))
    assert done.returncode == 0 and json.loads(done.stdout)["psll_db"] == design["psll_db"]
    assert reference.psll_db() == pytest.approx(design["psll_db"], abs=0.03)
    assert [reference.sector_db(n["az_deg"]) for n in design["notches"]] == pytest.approx(
        design["notch_db"], abs=0.02
    )
    assert (design["algorithm"], design["seed"], design["acceptable"]) == ("auto", 3, True)
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG")
    run_dtp(
        "weights",
        "spec.toml",
        "--design",
        "d.json",
        "--out",
        "w.json",
        "--iterations",
        5,
        "--plot",
        "w.svg",
        cwd=tmp_path,
    )
    assert [a > 0 for a in json.loads((tmp_path / "w.json").read_text())["amplitude"]] == design[
        "on"
    ]


def test_an_unacceptable_design_is_written_and_exits_1(tmp_path):
    (tmp_path / "s.toml").write_text("[array]\nshape = [20]\n[accept]\npsll_db = -40\n")
    done = run_dtp("thin", "s.toml", "--out", "d.json", "--algorithm", "sga", cwd=tmp_path)
    assert (
        done.returncode == 1
        and "above its limit" in json.loads((tmp_path / "d.json").read_text())["reason"]
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("thin absent.toml", "no such file"),
        ("thin line100 --algorithm bwio", "did you mean 'biwo'?"),
        ("thin line100 --seconds -1", "seconds: should be greater than 0"),
        ("thin line100 --seed -1", "seed"),
        ("thin line100 --out .", "is a folder"),
        ("thin line100 --plot a.doc", ".png"),
        ("table build line100 --out t.dtp --workers 0", "workers"),
        ("table info absent.dtp", "cannot be read"),
        ("send --notch 40", "like 40:43"),
        ("send --broker http://x", "should be mqtt://"),
        ("schema --prefix a/#", "prefix"),
        ("reproduce weed", "did you mean 'weeds'?"),
    ],
)
def test_bad_input_exits_2(tmp_path, arguments, words):
    done = run_dtp(*arguments.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "") and words in done.stderr
    assert not list(tmp_path.iterdir())


def test_compare_prints_a_table_and_draws(tmp_path):
    done = run_dtp(
        "compare",
        "line100",
        "--algorithm",
        "sga,auto",
        "--seeds",
        2,
        "--evaluations",
        3000,
        cwd=tmp_path,
    )
    assert {line.split()[0] for line in done.stdout.splitlines()[1:3]} == {"auto", "sga"}
    assert (tmp_path / "dtp-compare.png").exists()


def test_the_demo_runs_over_mqtt(tmp_path):
    """How many dwells are in time depends on the machine, so the virtual clock tests that."""
    done = run_dtp("demo", cold=True, cwd=tmp_path)
    run = json.loads((tmp_path / "dtp-demo" / "run.json").read_text())
    assert run["clock"] == "real" and run["summary"]["unanswered"] < run["summary"]["triggers"]
    assert done.returncode == (0 if run["passed"] else 1)
    assert "lost the broker" not in done.stderr
    assert (tmp_path / "dtp-demo" / "report.html").stat().st_size < 5e6


def test_help_loads_nothing_heavy():
    code = "import sys, dtp.commands.main as m; m.build_app(); "
    code += "print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_loads():
    assert all(
        callable(getattr(package, name))
        for package in (dtp, lookup_tables, sim)
        for name in package.__all__
    )
