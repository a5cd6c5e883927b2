"""Ask an exported table from C and from Verilog, as firmware would.

A demand is a row of the scan's azimuth and elevation, 1 if it has a notch, and the notch's edges.
"""

import re
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pytest

from lookup_tables import export_table

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")
needs_icarus = pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus is not installed")
STRICT_C = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror"]
_ASKING = """
#include <stdio.h>
#include "lut.h"
int main(void) {
    float d[7];
    while (fread(d, sizeof d, 1, stdin)) {
        lut_notch notch;
        lut_choice choice;
        memset(&choice, 0, sizeof choice);
        memcpy(&notch, d + 3, sizeof notch);
        putchar(lut_select(d[0], d[1], d[2] > 0 ? &notch : NULL, &choice));
        fwrite(&choice, sizeof choice, 1, stdout);
    }
    return 0;
}
"""
_BENCH = """
module bench;
    reg clk = 0, reset = 1, start = 0;
    reg [223:0] demands [0:{last}];
    reg [223:0] demand;
    integer k, clocks;
    lut dut(.clk(clk), .reset(reset), .start(start), .az(demand[223:192]), .el(demand[191:160]),
        .has_notch(|demand[159:128]), .notch_az_low(demand[127:96]), .notch_az_high(demand[95:64]),
        .notch_el_low(demand[63:32]), .notch_el_high(demand[31:0]));
    task tick; begin #1 clk = 1; #1 clk = 0; end endtask
    initial begin
        $readmemh("demands.mem", demands);
        tick; reset = 0;
        for (k = 0; k <= {last}; k = k + 1) begin
            demand = demands[k]; start = 1; tick; start = 0; demand = 224'bx;
            for (clocks = 0; !dut.done; clocks = clocks + 1) tick;
            $display("%0d %0d %0d %0d{formats}",
                clocks, dut.found, $signed(dut.scan_az), $signed(dut.scan_el){ports});
        end
    end
endmodule
"""


class Answer(NamedTuple):
    scan: tuple
    mask: tuple
    phases: tuple | None = None
    gains: tuple | None = None
    switch_mask: tuple | None = None


def random_demands(spec, count, seed=0, narrow=0.3, lobes=None):
    """In a cover's envelope. A share of the notches is `narrow`, and the rest are full width."""
    rng, grid = np.random.default_rng(seed), spec.table
    cover, rows = grid.cover, []
    if lobes is None:
        xs, ys = (np.unique(axis.round(9)) for axis in spec.antenna.positions[:, :2].T)
        lobes = [1 / (np.ptp(a) + (a[1] - a[0] if len(a) > 1 else 0.5)) for a in (xs, ys)]
    while len(rows) < count:
        scan = [
            rng.uniform(axis.start, axis.stop) if grid.any_scan else rng.choice(axis.angles_deg)
            for axis in grid.scan_axes
        ]
        edges = []
        for low, high in (cover.az_deg, cover.el_deg):
            width = min(cover.width_deg, high - low) * (
                rng.random() if rng.random() < narrow else 1
            )
            first = np.clip(rng.uniform(low - 1, high - width + 1), low, high - width)
            edges += [first, min(first + width, high)]
        if clearance(scan, edges, lobes) >= cover.clear_lobes:
            rows.append([*scan, 1, *edges])
    return np.array(rows)


def clearance(scan, edges, lobes):
    """In lobes."""
    az, el = np.radians(np.meshgrid(edges[:2], [*edges[2:], np.clip(0, *edges[2:])]))
    az0, el0 = np.radians(scan)
    offsets = np.cos(el) * np.sin(az) - np.cos(el0) * np.sin(az0), np.sin(el) - np.sin(el0)
    return max(max(x.min(), -x.max()) / lobe for x, lobe in zip(offsets, lobes, strict=True))


def as_dict(row):
    az, el, has_notch, *edges = row.tolist()
    notches = [{"az_deg": edges[:2], "el_deg": edges[2:]}] if has_notch else []
    return {"scan": {"az_deg": az, "el_deg": el}, "notches": notches}


def _lengths(table):
    """The count and the bits of each part's values, in the order of a choice."""
    feed = table.spec.antenna.feed
    switches = feed.hardware.switches
    parts = {
        "mask": (feed.size, 1),
        "phases": (feed.size, feed.phase_bits),
        "gains": (feed.size, feed.gain_bits),
        "switch_mask": (None, None) if switches is None else (switches.max() + 1, 1),
    }
    return {name: (int(count), bits) for name, (count, bits) in parts.items() if bits}


def from_python(table, demands):
    feed = table.spec.antenna.feed
    answers = []
    for choice in (table.select(as_dict(row)) for row in demands):
        if choice is None:
            answers.append(None)
            continue
        parts = [choice.on, choice.phase_codes, choice.gain_codes]
        if feed.hardware.switches is not None:
            parts.append(feed.switch_states(choice.on, *table.spec.broken_elements((), ())))
        scan = tuple(np.float32([choice.scan.az_deg, choice.scan.el_deg]).astype(float).round(5))
        answers.append(Answer(scan, *(None if x is None else tuple(x.tolist()) for x in parts)))
    return answers


def from_c(table, demands, folder, *flags):
    export_table(table, folder / "lut.h")
    (folder / "ask.c").write_text(_ASKING)
    subprocess.run([*STRICT_C, *flags, "ask.c", "-o", "ask"], cwd=folder, check=True)
    asked = demands.astype(np.float32).tobytes()
    said = subprocess.run([folder / "ask"], input=asked, capture_output=True, check=True).stdout
    answers = []
    for row in np.frombuffer(said, np.uint8).reshape(len(demands), -1):
        parts, at = {}, 9
        for name, (count, bits) in _lengths(table).items():
            size = -(-count // 8) if "mask" in name else count
            data, at = row[at : at + size], at + size
            parts[name] = tuple((np.unpackbits(data)[:count] if "mask" in name else data).tolist())
            assert max(parts[name]) < 1 << bits
        assert row[0] or not row.any(), "a refusal changed the choice"
        scan = tuple(row[1:9].copy().view(np.float32).astype(float).round(5))
        answers.append(Answer(scan, **parts) if row[0] else None)
    return answers


def from_verilog(table, demands, folder, synthesised=False):
    """It checks that each answer takes the clocks that the module states."""
    export_table(table, folder / "lut.v")
    stated = re.search(r"(\d+) edges later", (folder / "lut.v").read_text())[1]
    if synthesised:
        script = "read_verilog lut.v; synth -top lut -noabc; check -assert; write_verilog lut.v"
        subprocess.run(["yosys", "-q", "-p", script], cwd=folder, check=True)
    fixed = (demands.astype(np.float32) * np.float32(2**23)).astype(">i4")
    (folder / "demands.mem").write_text("".join(row.tobytes().hex() + "\n" for row in fixed))
    lengths = _lengths(table)
    ports = "".join(f", dut.{name}" for name in lengths)
    bench = _BENCH.format(last=len(demands) - 1, formats=" %b" * len(lengths), ports=ports)
    (folder / "bench.v").write_text(bench)
    subprocess.run(
        ["iverilog", "-g2005", "-o", "bench", "bench.v", "lut.v"], cwd=folder, check=True
    )
    answers = []
    for line in subprocess.check_output(["vvp", "bench"], cwd=folder, text=True).splitlines():
        clocks, found, az, el, *words = line.split()
        assert clocks == stated and found in "01"
        if found == "0":
            answers.append(None)
            continue
        parts = {
            name: tuple(int(word[k : k + bits], 2) for k in range(0, count * bits, bits))
            for (name, (count, bits)), word in zip(lengths.items(), words, strict=True)
        }
        answers.append(Answer(tuple(np.round([int(az) / 2**23, int(el) / 2**23], 5)), **parts))
    return answers
