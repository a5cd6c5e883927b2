"""What the benchmarks share: specs, tables, random triggers and a real Mosquitto."""

import json
import shutil
import subprocess
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import dtp
from dtp.commands.output import print_table
from lookup_tables import build_table

OUT = Path(__file__).parent / "out"


def spec_of(shape: list[int], **thinning: Any) -> dtp.Spec:
    return dtp.load_spec({"array": {"shape": shape}, "thinning": thinning})


def scan_spec(
    shape: list[int], active: list[int], psll_db: float, notch_db: float, **more: Any
) -> dict[str, Any]:
    """For a table of scans alone, so that every notch is new."""
    grid = {"scan_az_deg": {"start": -45, "stop": 45, "step": 5}}
    if len(shape) == 2:
        grid = {
            f"scan_{axis}_deg": {"start": -25, "stop": 25, "step": 12.5} for axis in ("az", "el")
        }
    return {
        "array": {"shape": shape},
        "thinning": {"active": active},
        "accept": {"psll_db": psll_db, "notch_db": notch_db},
        "table": grid,
    } | more


def scan_file(shape: list[int], *limits: Any, **more: Any) -> Path:
    content = scan_spec(shape, *limits, **more)
    path = OUT / f"scans-{'x'.join(map(str, shape))}-{zlib.crc32(repr(content).encode()):x}.dtp"
    build_table(dtp.load_spec(content), path)
    return path


def scan_table(shape: list[int], *limits: Any, **more: Any) -> dtp.Table:
    return dtp.load_table(scan_file(shape, *limits, **more))


def sunflower(count: int) -> np.ndarray:
    """As dense as a half-wavelength lattice."""
    rank = np.arange(count) + 0.5
    points = np.sqrt(rank / 4 / np.pi) * np.exp(1j * np.pi * (3 - 5**0.5) * rank)
    return np.column_stack([points.real, points.imag])


def built_errors(rng: np.random.Generator, shape: Any, gain_db: float, phase_deg: float) -> Any:
    gains = 10 ** (rng.normal(0, gain_db, shape) / 20)
    return gains * np.exp(1j * np.radians(rng.normal(0, phase_deg, shape)))


def unit_vectors(az_deg: Any, el_deg: Any = 0.0) -> np.ndarray:
    az, el = np.broadcast_arrays(np.radians(az_deg), np.radians(el_deg))
    return np.stack([np.cos(el) * np.sin(az), np.sin(el), np.cos(el) * np.cos(az)], axis=-1)


def line_table() -> Path:
    build_table(dtp.load_spec("line100"), OUT / "line100.dtp")
    return OUT / "line100.dtp"


def random_triggers(
    linear: bool,
    width_deg: float,
    notches: int = 1,
    seed: int = 0,
    gap_deg: float = 0,
    **fields: Any,
) -> Iterator[dict[str, Any]]:
    """On a line, scans within ±45° and notch centres over 8° off; on a plane, ±25° and 14°.

    `gap_deg` gives another distance.
    """
    rng = np.random.default_rng(seed)
    axes, reach, gap = (["az_deg"], 45, 8) if linear else (["az_deg", "el_deg"], 25, 14)
    while True:
        scan, sectors = rng.uniform(-reach, reach, len(axes)), []
        while len(sectors) < notches:
            centre = rng.uniform(-60, 60, len(axes))
            if np.linalg.norm(centre - scan) > (gap_deg or gap):
                edges = (centre[:, None] + (-width_deg / 2, width_deg / 2)).tolist()
                sectors.append(dict(zip(axes, edges, strict=True)) | fields)
        yield {"scan": dict(zip(axes, scan.tolist(), strict=True)), "notches": sectors}


def report(title: str, headings: list[str], rows: list[list[Any]]) -> None:
    print(f"\n{title}")
    print_table(headings, rows)
    sys.stdout.flush()


def dtp_command(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "dtp", *map(str, arguments)]


def run_measured(*arguments: object) -> tuple[Any, float, float]:
    """A command's JSON, its seconds, and the peak megabytes of it and its workers together."""
    began, peak = time.perf_counter(), 0
    output = OUT / "stdout.json"
    with output.open("w") as file:
        process = psutil.Popen(
            dtp_command(*arguments, "--json"), stdout=file, stderr=subprocess.DEVNULL
        )
        while process.poll() is None:
            try:
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children()]))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.05)
    return json.loads(output.read_text()), time.perf_counter() - began, peak / 1e6


def write_spec(name: str, text: str) -> Path:
    """A spec in the output folder, with no table left from an earlier run beside it."""
    (OUT / f"{name}.dtp").unlink(missing_ok=True)
    (OUT / f"{name}.toml").write_text(text)
    return OUT / f"{name}.toml"


def start_mosquitto(port: int) -> subprocess.Popen[bytes]:
    program = shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")
    if program is None:
        raise SystemExit("this benchmark needs Mosquitto")
    settings = "allow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 100000\n"
    (OUT / "mosquitto.conf").write_text(f"listener {port} 127.0.0.1\n{settings}")
    return subprocess.Popen([program, "-c", OUT / "mosquitto.conf"], stderr=subprocess.DEVNULL)
