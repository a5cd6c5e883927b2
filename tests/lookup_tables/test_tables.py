import resource
import shutil
import signal
import sqlite3
import sys
import time
from contextlib import closing, contextmanager, suppress
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import psutil
import pytest

import dtp
from lookup_tables import build_table, plot_coverage, table_info, verify_table
from tests.mixes import Mix
from tests.reference import Reference
from tests.rig import free_port, listening, run_dtp, wait_until

SMALL = {
    "array": {"shape": [30]},
    "accept": {"psll_db": -14, "notch_db": -28},
    "table": {
        "scan_az_deg": {"start": -10, "stop": 10, "step": 10},
        "notch_az_deg": {"start": -40, "stop": 40, "step": 20, "width": 3},
    },
}
SLOW = """
[array]
shape = [100]
[accept]
psll_db = -18
[table]
scan_az_deg = { start = -30, stop = 30, step = 3 }
notch_az_deg = { start = -60, stop = 60, step = 1, width = 2 }
"""


@pytest.fixture(scope="module")
def slow(tmp_path_factory, shared_table):
    """A spec that takes some seconds to build, and its table as one worker builds it."""
    folder = tmp_path_factory.mktemp("slow")
    (folder / "slow.toml").write_text(SLOW)
    path = shared_table("slow.dtp", dtp.load_spec(folder / "slow.toml"), workers=1)
    return folder / "slow.toml", list(dtp.load_table(path))


def test_the_line_table_covers_its_grid_and_tells_the_truth(line_table):
    entries = list(line_table)
    assert len(entries) == 19 * 62
    notched = [e for e in entries if e.notch_db is not None]
    clear = [e for e in notched if abs(e.notch_az_low_deg + 2 - e.scan_az_deg) > 8]
    on_beam = [e for e in notched if e.notch_az_low_deg <= e.scan_az_deg <= e.notch_az_high_deg]
    assert np.mean([e.acceptable for e in clear]) >= 0.98
    assert all(not e.acceptable and "lies on the beam" in e.reason for e in on_beam)
    for entry in clear[::40]:
        reference = Reference(
            line_table.spec.antenna.positions, line_table.on(entry.number), (entry.scan_az_deg, 0)
        )
        assert reference.psll_db() == pytest.approx(entry.psll_db, abs=0.03)
        assert reference.sector_db(entry.demand.notches[0].az_deg) <= -35
    assert verify_table(line_table) == []
    assert table_info(line_table)["impossible"] >= len(on_beam)
    assert len(plot_coverage(line_table).axes) == 4


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["tsga", "bde", "ibiwo", "ift"])
def test_other_methods_build_tables(tmp_path, algorithm):
    table = build_table(dtp.load_spec(SMALL), tmp_path / "t.dtp", algorithm=algorithm, workers=1)
    info = table_info(table)
    assert (info["algorithm"], info["entries"], info["acceptable_scans"]) == (algorithm, 18, 3)
    assert verify_table(table) == []


def test_a_table_needs_no_other_file(tmp_path):
    (tmp_path / "e.csv").write_text("theta,gain dB\n0,5\n45,2\n90,-15\n")
    grid = {name: {"start": 0, "stop": 25, "step": 20} for name in ("scan_az_deg", "scan_el_deg")}
    grid |= {
        name: {"start": -50, "stop": -30, "step": 20, "width": 2}
        for name in ("notch_az_deg", "notch_el_deg")
    }
    spec = dtp.load_spec(
        {"array": {"shape": [6, 5], "element": {"file": "e.csv"}}, "table": grid}, tmp_path
    )
    build_table(spec, tmp_path / "t.dtp")
    (tmp_path / "e.csv").unlink()
    table = dtp.load_table(tmp_path / "t.dtp")
    assert sorted(set(table.column("scan_el_deg"))) == [0, 20, 25]
    assert table.spec.antenna.geometry.scan_loss_db(dtp.Scan(az_deg=45)) == pytest.approx(3)
    assert verify_table(table) == []
    assert plot_coverage(table).axes


def test_a_table_of_format_1_still_opens():
    table = dtp.load_table(Path(__file__).parents[1] / "data" / "format-1.table")
    assert (len(table), table.spec.antenna.phase_bits) == (18, 6)
    assert verify_table(table) == []
    assert dtp.Programmer(table).answer({"scan": {"az_deg": 3}}).acceptable


def altered(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:50_000]), "is truncated"),
        (lambda p: p.write_text("[array]"), "is not a dtp table"),
        (lambda p: altered(p, "PRAGMA user_version = 6"), "newer format 6"),
        (lambda p: altered(p, "UPDATE entries SET acceptable = 1"), "was altered"),
        (lambda p: altered(p, "DELETE FROM entries WHERE number = 5"), "was altered"),
        (lambda p: altered(p, "UPDATE header SET value = 'x'"), "was altered"),
        (lambda p: altered(p, "DELETE FROM seal"), "unfinished"),
    ],
)
def test_a_damaged_table_is_not_served(line_file, tmp_path, damage, words):
    path = Path(shutil.copy(line_file, tmp_path))
    damage(path)
    done = run_dtp("serve", path, "--port", 0)
    assert done.returncode == 2 and words in done.stderr


def test_verify_names_the_entry_that_lies(line_file, tmp_path):
    path = shutil.copy(line_file, tmp_path)
    altered(path, "UPDATE entries SET psll_db = -40 WHERE number = 7")
    done = run_dtp("table", "verify", path)
    assert done.returncode == 1 and "entry 7: psll_db is stored as -40" in done.stdout


def test_a_grid_past_the_limit_is_refused(tmp_path):
    grid = {
        name: {"start": -90, "stop": 90, "step": 0.001} for name in ("scan_az_deg", "scan_el_deg")
    }
    with pytest.raises(dtp.InputError, match="32,400,360,001 entries"):
        build_table(dtp.load_spec(SMALL | {"table": grid}), tmp_path / "t.dtp")
    assert not list(tmp_path.iterdir())


@contextmanager
def held_part_way(folder, workers):
    """Lets the `workers` run by moments, until the draft has many entries, and then holds them."""

    def has_saved_many():
        for worker in workers():
            worker.resume()
        time.sleep(0.02)
        for worker in workers():
            worker.suspend()
        time.sleep(0.1)
        return any(p.stat().st_size > 45_000 for p in folder.glob("*.partial-" + "?" * 12))

    wait_until(has_saved_many, patience_s=240)
    held = workers()
    yield held
    for worker in held:
        with suppress(psutil.NoSuchProcess):
            worker.resume()


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_build_resumes_to_the_same_entries(slow, processes, tmp_path, how):
    spec, expected = slow
    out = tmp_path / "t.dtp"
    build = processes.dtp("table", "build", spec, "--out", out, "--workers", 2)
    wait_until(psutil.Process(build.pid).children)
    with held_part_way(tmp_path, psutil.Process(build.pid).children) as workers:
        build.send_signal(how)
    assert build.wait() != 0
    wait_until(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))
    assert "unfinished" in run_dtp("table", "info", out).stderr
    other = list(build_table(dtp.load_spec(SMALL), out))
    assert len(other) == 18
    assert "Resuming" in run_dtp("table", "build", spec, "--out", out).stderr
    assert list(dtp.load_table(out)) == expected
    assert not list(tmp_path.glob("*.partial*"))


def test_a_full_disk_spares_the_old_table_and_the_work(slow, tmp_path):
    spec, expected = slow
    out = tmp_path / "t.dtp"
    before = list(build_table(dtp.load_spec(SMALL), out))

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    stopped = run_dtp("table", "build", spec, "--out", out, preexec_fn=little_room)
    assert stopped.returncode == 2 and "run the same command to resume" in stopped.stderr
    assert list(dtp.load_table(out)) == before
    assert "Resuming" in run_dtp("table", "build", spec, "--out", out).stderr
    assert list(dtp.load_table(out)) == expected


@pytest.fixture
def cluster(processes, tmp_path):
    """A scheduler's address, and the command for a worker."""
    port, dask = free_port(), [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes.start([*dask, "scheduler", "--port", str(port), *local], cwd=tmp_path)
    wait_until(lambda: listening(port))
    url = f"tcp://127.0.0.1:{port}"
    return url, [*dask, "worker", url, "--no-nanny", "--nthreads", "1", *local]


def test_a_build_says_that_it_waits_and_names_a_worker_with_another_dtp(
    cluster, processes, tmp_path
):
    url, worker = cluster
    build = processes.dtp(
        "table", "build", "line100", "--out", tmp_path / "t.dtp", "--scheduler", url
    )
    wait_until(lambda: "has no workers" in build.log.read_text())
    (tmp_path / "dtp").mkdir()
    (tmp_path / "dtp" / "__init__.py").touch()
    processes.start(worker, cwd=tmp_path)
    assert build.wait(60) == 2 and "has another version of dtp" in build.log.read_text()


def test_a_table_behind_a_link_stays_behind_it(tmp_path):
    (tmp_path / "current.dtp").symlink_to("store/a.dtp")
    build_table(dtp.load_spec(SMALL), tmp_path / "current.dtp", workers=1)
    assert (tmp_path / "current.dtp").is_symlink()
    assert len(dtp.load_table(tmp_path / "store" / "a.dtp")) == 18


def test_a_dask_build_survives_a_killed_worker(slow, cluster, processes, tmp_path):
    (spec, expected), (url, worker) = slow, cluster
    workers = [processes.start(worker, cwd=tmp_path) for _ in range(2)]
    wait_until(lambda: all("Registered to" in each.log.read_text() for each in workers))
    build = processes.dtp("table", "build", spec, "--out", tmp_path / "t.dtp", "--scheduler", url)
    with held_part_way(tmp_path, lambda: [psutil.Process(each.pid) for each in workers]):
        workers[0].kill()
        assert build.poll() is None
    assert build.wait() == 0, build.log.read_text()
    assert list(dtp.load_table(tmp_path / "t.dtp")) == expected


@pytest.mark.parametrize("features", ["plane cosine band phases", "bent cosine", "reflecting"])
def test_with_a_sidelobe_limit_neighbouring_scans_differ_little(features, tmp_path):
    grid = {"scan_az_deg": {"start": -5, "stop": 40, "step": 5}}
    table = Mix(features, tmp_path, accept={"psll_db": -15}, table=grid).table()
    toggles = [(table.on(k) ^ table.on(k + 1)).sum() for k in range(9)]
    assert table.column("acceptable").all() and np.median(toggles) <= len(table.on(0)) / 10
    assert table_info(table)["toggles_between_scans"]["max"] == max(toggles)


@pytest.mark.parametrize(
    ("element", "thinning", "phase_bits"),
    [({}, {"active": [65, 85]}, 3), ({"element": {"cosine": 1}}, {"objective": "fewest"}, 5)],
)
def test_neighbouring_scans_differ_little_where_the_limit_leaves_no_room(
    element, thinning, phase_bits, tmp_path
):
    spec = {
        "array": {"shape": [100]} | element,
        "thinning": thinning,
        "accept": {"psll_db": -17.8},
        "control": {"phase_bits": phase_bits},
        "table": {"scan_az_deg": {"start": -45, "stop": 45, "step": 5}},
    }
    table = build_table(dtp.load_spec(spec), tmp_path / "t.dtp", workers=1)
    assert table.column("acceptable").sum() >= 17
    assert table_info(table)["toggles_between_scans"]["median"] <= 10


def test_an_acceptable_set_comes_before_few_toggles(tmp_path):
    """Every set is listed, so no table of acceptable sets keeps to a tenth of the elements."""
    site = {"az_deg": [50, 52], "depth_db": -28}
    spec = dtp.load_spec(
        {
            "array": {"shape": [14]},
            "thinning": {"active": [9, 14]},
            "accept": {"psll_db": -12, "keep_out": [site]},
            "table": {"scan_az_deg": {"start": -12, "stop": 12, "step": 6}},
        }
    )
    sets = np.array([on for on in product([False, True], repeat=14) if sum(on) >= 9])
    acceptable = []
    for scan in spec.grid.scans:
        towards_the_site = np.exp(
            1j * np.pi * np.arange(14) * (np.sin(np.radians(51)) - scan.uv[0])
        )
        spare_it = sets[np.abs(sets @ towards_the_site) < 10 ** (-27 / 20) * sets.sum(axis=1)]
        demand = dtp.Demand(scan=scan)
        acceptable.append(spare_it[[dtp.measure(spec, on, demand).acceptable for on in spare_it]])
    fewest = [(left[:, None] ^ right).sum(-1).min() for left, right in pairwise(acceptable)]
    assert np.median(fewest) > 14 / 10
    table = build_table(spec, tmp_path / "t.dtp", workers=1)
    assert table.column("acceptable").all()
    assert table_info(table)["toggles_between_scans"]["median"] <= 2


def test_info_gives_the_worst_of_all_entries_too(line_table):
    info = table_info(line_table)
    assert info["notch_db"]["max"] < -35
    assert info["notch_db_of_all_entries"]["max"] == np.nanmax(line_table.column("notch_db")) > -1


def test_a_build_warns_that_it_ignores_the_demand(tmp_path):
    (tmp_path / "s.toml").write_text("array.shape = [8]\ndemand.notches = [{az_deg = [30, 34]}]")
    assert (
        "ignores [demand]"
        in run_dtp("table", "build", "s.toml", "--out", "t.dtp", cwd=tmp_path).stderr
    )
