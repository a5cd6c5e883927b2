"""Coupled dipoles with switches that reflect: the controller and the world, each against nec2c."""

import itertools
import shutil

import numpy as np
import pytest

import dtp
import sim
from sim.world.radiation import unit_vectors
from tests.dipoles import Dipoles, line
from tests.rig import run_dtp
from tests.unit import table_of, toml_of

pytestmark = pytest.mark.skipif(not shutil.which("nec2c"), reason="nec2c is not installed")
REFLECTIONS = [
    ("open", 1),
    ("short", -1),
    ({"magnitude": 0.8, "phase_deg": 120}, 0.8 * np.exp(2j * np.pi / 3)),
]
NOTCHED = {"scan": {"az_deg": -12}, "notches": [{"az_deg": [31, 33], "depth_db": -36}]}


@pytest.fixture(scope="module")
def dipoles():
    return Dipoles(line(32))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("dipoles")


def coupled_table(tmp_path, sections, **control):
    spec = dtp.load_spec(sections | {"control": {"phase_bits": 6} | control, "table": {}})
    return table_of(tmp_path, spec)


def solved_db(dipoles, word, reflection, az_deg):
    drive = np.exp(2j * np.pi * word.phase_codes / 64)
    if word.gains:
        drive *= 10 ** (-0.5 * word.gain_codes / 20)
    fields = dipoles.fields(drive, word.on, reflection, np.append(word.scan.az_deg, az_deg))
    return 20 * np.log10(fields[1:] / fields[0])


@pytest.mark.parametrize(("name", "reflection"), REFLECTIONS)
@pytest.mark.parametrize("control", [{}, {"phase_trim_deg": 35, "gain_bits": 5}])
def test_a_word_holds_when_nec2c_solves_it_again(
    dipoles, folder, tmp_path, name, reflection, control
):
    programmer = dtp.Programmer(coupled_table(tmp_path, dipoles.spec(folder, name), **control))
    programmer.set_failed([9])
    word = programmer.answer(NOTCHED, evaluations=10**6)
    assert word.acceptable and not word.on.all()
    true_db = solved_db(dipoles, word, reflection, np.linspace(31, 33, 41)).max()
    assert true_db == pytest.approx(word.notch_db[0], abs=0.1)


@pytest.mark.parametrize(("name", "reflection"), REFLECTIONS)
def test_the_world_is_within_60_db_of_nec2c(dipoles, folder, tmp_path, name, reflection):
    """The programmer knows nothing of the coupling."""
    sections = dipoles.spec(folder, name)
    array = {key: sections["array"][key] for key in ("positions", "frequency_hz")}
    table = coupled_table(tmp_path, {"array": array, "thinning": {"active": 24}})
    flaws = sim.Imperfections(element=sections["array"]["element"], **sections["hardware"])
    world = sim.Manifold(table.spec.antenna, flaws, origin=table.spec.origin)
    word = dtp.Programmer(table).answer(NOTCHED, evaluations=10**6)
    az_deg = np.append(word.scan.az_deg, np.linspace(-80, 80, 237))
    waves = world.aperture.plane_waves(unit_vectors(az_deg, 0 * az_deg), 1.0)
    fields = np.linalg.norm(waves @ world.excited(word).weights(1.0), axis=1)
    solved = 10 ** (solved_db(dipoles, word, reflection, az_deg[1:]) / 20)
    assert np.abs(fields[1:] / fields[0] - solved).max() < 1e-3
    ideal = sim.Manifold(table.spec.antenna).pattern(word).level_db(az_deg[1:])
    assert np.abs(10 ** (ideal / 20) - solved).max() > 1e-2


def test_one_isolated_pattern_serves_for_thin_dipoles(dipoles, folder, tmp_path):
    sections = dipoles.spec(folder, "open")
    Dipoles(line(1)).write_patterns(tmp_path)
    sections["array"]["element"] = {"file": str(tmp_path / "element0.ffd"), "isolated": True}
    word = dtp.Programmer(coupled_table(tmp_path, sections)).answer(NOTCHED, evaluations=10**6)
    true_db = solved_db(dipoles, word, 1, np.linspace(31, 33, 41)).max()
    assert true_db == pytest.approx(word.notch_db[0], abs=1)


def test_the_worst_active_reflection(dipoles, folder, tmp_path):
    table = coupled_table(tmp_path, dipoles.spec(folder, "short") | {"thinning": {"active": 24}})
    word = dtp.Programmer(dtp.load_table(tmp_path / "t.dtp")).answer({"scan": {"az_deg": 50}})
    drive = word.on * np.exp(2j * np.pi * word.phase_codes / 64)
    waves = np.linalg.solve(np.eye(32) + ~word.on[:, None] * dipoles.s, drive)
    worst = np.abs(dipoles.s @ waves / waves)[word.on].max()
    assert word.active_reflection_db == pytest.approx(20 * np.log10(worst), abs=0.05)
    assert table.spec.antenna.feed.hardware.coupling.off_reflection == -1


def test_no_bound_is_beaten_by_a_set_whose_off_elements_scatter(tmp_path):
    sections = Dipoles(line(9)).spec(tmp_path, "short") | {"thinning": {"active": 7}}
    spec = dtp.load_spec(sections)
    design = dtp.thin(spec, evaluations=20_000, bound=True)
    verdicts = [
        dtp.measure(spec, np.isin(range(9), on)) for on in itertools.combinations(range(9), 7)
    ]
    best_db = min(each.psll_db for each in verdicts if each.acceptable)
    assert design.psll_db == pytest.approx(best_db, abs=0.01) and design.bound_db is None


def test_check_draws_the_coupling(dipoles, folder, tmp_path):
    (tmp_path / "s.toml").write_text(toml_of(dipoles.spec(folder, "open")))
    done = run_dtp("check", "s.toml", "--plot", "a.png", cwd=tmp_path)
    assert "32 ports" in done.stdout and "warning" not in done.stderr
    assert (tmp_path / "a.png").stat().st_size > 10_000
