"""Large arrays, large tables, two cores against one, and the time to start."""

import subprocess
import time
from importlib.resources import files
from itertools import islice

import numpy as np

import dtp
from benchmarks.common import OUT, dtp_command, random_triggers, report, run_measured, write_spec


def _line_spec(scan_step: float, notch_step: float) -> str:
    text = (files("lookup_tables") / "examples" / "line100.toml").read_text("utf-8")
    return text.replace("step = 5", f"step = {scan_step}").replace(
        "step = 2,", f"step = {notch_step},"
    )


def arrays() -> None:
    rank = np.arange(2500) + 0.5
    sunflower = 0.3 * np.sqrt(rank) * np.exp(1j * np.pi * (3 - 5**0.5) * rank)
    np.savetxt(OUT / "sunflower.txt", np.column_stack([sunflower.real, sunflower.imag]))
    rows = []
    for name, array in (
        ("128x128", "shape = [128, 128]"),
        ("irregular-2500", 'positions = "sunflower.txt"\nunit = "wavelength"'),
    ):
        figures, seconds, megabytes = run_measured("thin", write_spec(name, f"[array]\n{array}\n"))
        rows.append([name, figures["psll_db"], seconds, round(megabytes)])
    report("dtp thin with default settings", ["", "dB", "s", "MB"], rows)
    times = []
    for _ in range(5):
        began = time.perf_counter()
        subprocess.run(dtp_command("--help"), check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - began)
    (OUT / "demo" / "table.dtp").unlink(missing_ok=True)
    demo_s = run_measured("demo", "--out", OUT / "demo")[1]
    print(f"dtp --help: {np.median(times):.2f} s. dtp demo: {demo_s:.1f} s.")


def pattern_file() -> None:
    theta, phi = np.meshgrid(np.linspace(0, 180, 1001), np.linspace(0, 360, 1998))
    columns = [theta, phi, 6 - (theta / 30) ** 2, np.sin(np.radians(theta + phi))]
    rows = np.reshape(columns, (4, -1)).T
    np.savetxt(OUT / "large.csv", rows, "%.6f", ",", header="theta,phi,gain_db,phase", comments="")
    spec = write_spec("large", '[array]\nshape = [8]\nelement = { file = "large.csv" }\n')
    _, seconds, megabytes = run_measured("check", spec)
    print(f"\ndtp check, a pattern of {len(rows):,} rows: {seconds:.1f} s, {megabytes:.0f} MB")


def tables() -> None:
    plane = (files("lookup_tables") / "examples" / "plane64x64.toml").read_text("utf-8")
    rows = []
    for name, text, workers in (
        ("line-example", _line_spec(5, 2), 2),
        ("64x64-example", plane, 2),
        *[("line-10k", _line_spec(1, 1.1), workers) for workers in (1, 2, 2, 1)],
        ("line-100k", _line_spec(0.3, 0.36), 2),
    ):
        path = OUT / f"{name}.dtp"
        info, seconds, megabytes = run_measured(
            "table", "build", write_spec(name, text), "--out", path, "--workers", workers
        )
        table = dtp.load_table(path)
        clear = ~(
            np.abs(table.notch_centres_deg()[0] - table.column("scan_az_deg")) <= 8
        ) | np.isnan(table.column("notch_db"))
        fraction = 100 * table.column("acceptable")[clear].mean()
        rows.append(
            [
                name,
                workers,
                info["entries"],
                seconds,
                round(megabytes),
                path.stat().st_size / 1e6,
                fraction,
            ]
        )
    report(
        "Table builds",
        ["", "workers", "entries", "s", "MB", "file MB", "acceptable past 8° %"],
        rows,
    )
    print(f"Two workers over one: {(rows[2][3] + rows[5][3]) / (rows[3][3] + rows[4][3]):.2f}")
    names = ("line-example", "line-10k", "line-100k")
    programmers = {name: dtp.Programmer(dtp.load_table(OUT / f"{name}.dtp")) for name in names}
    elapsed: dict[str, list[float]] = {name: [] for name in names}
    for trigger in islice(random_triggers(True, 2), 2000):
        for name, programmer in programmers.items():
            elapsed[name].append(programmer.answer(trigger).elapsed_ms)
    report("Look-up", ["", "median ms"], [[name, np.median(ms)] for name, ms in elapsed.items()])
