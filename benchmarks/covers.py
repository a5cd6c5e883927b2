"""Complete tables: what they answer through C, their size, and the cost of building them."""

import re
import shutil
import subprocess
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

import dtp
from benchmarks.common import OUT, report, run_measured, unit_vectors, write_spec
from lookup_tables import export_table
from tests.firmware import as_dict, from_c, random_demands

_DEMANDS = 10_000
_TRIGGERS = 1000
_EXAMPLES = files("sim") / "examples"
_PLANE = """
[array]
shape = [32, 32]
{element}
[thinning]
active = [660, 720]
[accept]
{limits}
[table]
scan_az_deg = {{ start = -30, stop = 30, step = 5 }}
scan_el_deg = {{ start = -30, stop = 30, step = 5 }}
cover = {{ az_deg = [-60, 60], el_deg = [-30, 30], width_deg = 4, clear_lobes = 3 }}
{more}
"""
_COUPLED = f"""
array = {{ shape = [64], frequency_hz = 3e9, element.file = '{_EXAMPLES}/dipole.ffd', element.isolated = true }}
thinning.active = [44, 56]
accept = {{ psll_db = -15, notch_db = -33 }}
control.phase_bits = 6
hardware = {{ coupling = '{_EXAMPLES}/dipoles64.ts', off_reflection = "open" }}
table.scan_az_deg = {{ start = -10, stop = 10, step = 1 }}
table.cover = {{ az_deg = [-60, 60], width_deg = 2, clear_lobes = 5 }}
"""  # noqa: E501
CASES = {
    "line": (files("lookup_tables") / "examples" / "line100-cover.toml").read_text("utf-8"),
    "plane": _PLANE.format(
        element="", limits="psll_db = -21\nnotch_db = -45", more="any_scan = true"
    ),
    "coded": _PLANE.format(
        element="element.cosine = 1",
        limits="psll_db = -19\nnotch_db = -42",
        more="[control]\nphase_bits = 6",
    ),
    "panel": (files("lookup_tables") / "examples" / "panel-cover.toml").read_text("utf-8"),
    "coupled": _COUPLED,
}
_TIMING = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "lut.h"
int ask(float az, float el, const lut_notch *notch, lut_choice *out);
static float demands[%d][7];
int main(void) {
    struct timespec began, ended;
    lut_choice choice;
    size_t count = fread(demands, sizeof demands[0], sizeof demands / sizeof demands[0], stdin), k;
    clock_gettime(CLOCK_MONOTONIC, &began);
    for (k = 0; k < 50 * count; k++) {
        const float *d = demands[k %% count];
        lut_notch notch = {d[3], d[4], d[5], d[6]};
        ask(d[0], d[1], &notch, &choice);
    }
    clock_gettime(CLOCK_MONOTONIC, &ended);
    printf("%%f", ((ended.tv_sec - began.tv_sec) * 1e9 + ended.tv_nsec - began.tv_nsec) / k);
    return 0;
}
"""
_LIBRARY = """
#include "lut.h"
int ask(float az, float el, const lut_notch *notch, lut_choice *out)
{ return lut_select(az, el, notch, out); }
"""


def _built(name: str) -> tuple[dtp.Table, float, float]:
    spec = write_spec(f"cover-{name}", CASES[name])
    _, seconds, megabytes = run_measured("table", "build", spec, "--out", spec.with_suffix(".dtp"))
    return dtp.load_table(spec.with_suffix(".dtp")), seconds, megabytes


def _compiled(folder: Path, demands: np.ndarray) -> tuple[float, float]:
    """The kB of the code and its data, and the ns of one call from another object file."""
    (folder / "library.c").write_text(_LIBRARY)
    (folder / "timing.c").write_text(_TIMING % len(demands))
    subprocess.run(["cc", "-O2", "-c", "library.c"], cwd=folder, check=True)
    subprocess.run(["cc", "-O2", "timing.c", "library.o", "-o", "timing"], cwd=folder, check=True)
    sizes = subprocess.check_output(["size", "library.o"], cwd=folder, text=True)
    asked = demands.astype(np.float32).tobytes()
    return int(sizes.split()[-3]) / 1e3, float(
        subprocess.check_output(folder / "timing", input=asked)
    )


class _DirectSum:
    """Levels from an answer's bits alone, on grids of six samples a lobe or more."""

    def __init__(self, spec: dtp.Spec) -> None:
        geometry = spec.antenna.geometry
        self._positions = geometry.positions
        self._x, self._y = (np.unique(axis.round(9)) for axis in geometry.positions.T[:2])
        self._frequency_ratios = np.unique(np.linspace(*geometry.band, 3))
        self._coupling = spec.antenna.feed.hardware.coupling
        self._element = geometry.element_power
        self._accept = spec.accept
        self._axis = np.linspace(-1, 1, int(12 * (np.ptp(self._x) + 0.5)) | 1)

    def _weights(self, answer: Any) -> np.ndarray:
        on = np.array(answer.mask)
        turns = -self._positions @ unit_vectors(*answer.scan)
        drive = on * np.exp(2j * np.pi * (np.array(answer.phases) / 64 if answer.phases else turns))
        if self._coupling is None:
            return drive
        s, eye = self._coupling.s, np.eye(len(on))
        return (eye - s) @ np.linalg.solve(eye - (1 - on)[:, None] * s, drive)

    def _power(self, weights: np.ndarray, u: Any, v: Any, frequency_ratio: float) -> np.ndarray:
        """`v` is a column, and `u` has a row for each of its values or one for all."""
        rows = np.exp(2j * np.pi * frequency_ratio * v * self._y) @ weights.reshape(
            len(self._y), -1
        )
        along = np.exp(2j * np.pi * frequency_ratio * u[..., None] * self._x)
        field = rows @ along.T if u.ndim == 1 else np.einsum("vx,vux->vu", rows, along)
        u, v = np.broadcast_arrays(u, v)
        w = np.sqrt(np.maximum(1 - u * u - v * v, 0))
        gain = self._element(np.stack([u, v, w, 0 * w + frequency_ratio], -1).reshape(-1, 4))
        return np.abs(field) ** 2 * gain.reshape(u.shape) * (u * u + v * v <= 1)

    def confirms(self, answer: Any, demand: np.ndarray) -> bool:
        weights = self._weights(answer)
        az, el = (np.radians(np.linspace(*ends, 25)) for ends in (demand[3:5], demand[5:]))
        el = np.unique(el)[:, None]
        for frequency_ratio in self._frequency_ratios:
            u0, v0 = unit_vectors(*answer.scan)[:2] / frequency_ratio
            beam = self._power(weights, np.array([u0]), np.array([[v0]]), frequency_ratio)[0, 0]
            notch = self._power(weights, np.cos(el) * np.sin(az), np.sin(el), frequency_ratio).max()
            v = self._axis[:, None] if len(self._y) > 1 else np.zeros((1, 1))
            levels = self._power(weights, self._axis, v, frequency_ratio)
            is_peak = levels >= maximum_filter(levels, 3, mode="constant")
            is_peak.flat[levels.argmax()] = False
            levels_db = 10 * np.log10(np.array([notch, levels[is_peak].max()]) / beam)
            if (levels_db > (self._accept.notch_db, self._accept.psll_db)).any():
                return False
        return True


def reach() -> None:
    rows = []
    for name in CASES:
        table, seconds, megabytes = _built(name)
        demands = random_demands(table.spec, _DEMANDS, narrow=0)
        folder = OUT / f"cover-{name}"
        folder.mkdir(exist_ok=True)
        answers = from_c(table, demands, folder, "-O2")
        direct = _DirectSum(table.spec)
        confirmed = [direct.confirms(a, d) for a, d in zip(answers, demands, strict=True) if a]
        kilobytes, select_ns = _compiled(folder, demands)
        programmer = dtp.Programmer(table)
        words = [programmer.answer(as_dict(row)) for row in demands[:_TRIGGERS]]
        hits_ms = [word.elapsed_ms for word in words if word.source == "table" and word.acceptable]
        fractions = len(confirmed) / _DEMANDS, np.mean(confirmed), len(hits_ms) / _TRIGGERS
        speed = select_ns, round(np.median(hits_ms) * 1e6 / select_ns)
        rows.append([name, *(100.0 * x for x in fractions), kilobytes, *speed, seconds, megabytes])
    headings = ["", "answered %", "confirmed %", "triggers from the table %", "kB", "ns"]
    report("Complete tables", [*headings, "times sooner than a hit", "build s", "MB"], rows)


def synthesis() -> None:
    if not shutil.which("yosys"):
        raise SystemExit("this benchmark needs Yosys")
    rows = []
    for name in ("line", "plane", "panel", "coupled"):  # Yosys is too slow over the coded plane
        path = OUT / f"cover-{name}.dtp"
        export_table(dtp.load_table(path) if path.exists() else _built(name)[0], OUT / "lut.v")
        script = "read_verilog lut.v; synth_xilinx -top lut -noiopad; tee -o cells.txt stat"
        subprocess.run(["yosys", "-q", "-q", "-p", script], cwd=OUT, check=True)
        cells = re.findall(r"^ +(\w+) +(\d+)$", (OUT / "cells.txt").read_text(), re.MULTILINE)
        counts = [
            sum(int(count) for cell, count in cells if cell.startswith(kind))
            for kind in ("LUT", "FD", "DSP", "RAMB18", "RAMB36")
        ]
        clocks = re.findall(r"CLOCKS = (\d+)", (OUT / "lut.v").read_text())[0]
        rows.append([name, clocks, *counts[:3], counts[3] + 2 * counts[4]])
    headings = ["", "clocks", "LUTs", "flip-flops", "DSPs", "RAMs of 18 kbit"]
    report("The Verilog module, by Yosys for Xilinx series 7", headings, rows)
