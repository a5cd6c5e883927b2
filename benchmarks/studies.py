"""The trade curve beside single designs, and the time for a hard table entry."""

import time

import numpy as np

import dtp
from benchmarks.common import OUT, report, spec_of
from lookup_tables import build_table


def trade() -> None:
    began = time.perf_counter()
    curve = dtp.trade(spec_of([32, 32], active=[400, 950]), seconds=20).rows
    seconds = time.perf_counter() - began
    rows = []
    for active, psll_db in ((row["active"], row["psll_db"]) for row in curve):
        alone_db = dtp.thin(spec_of([32, 32], active=int(active)), seconds=5).psll_db
        rows.append([int(active), psll_db, alone_db, psll_db - alone_db])
    report(f"Trade on 32×32, in {seconds:.1f} s", ["on", "dB", "thin in 5 s", "over it"], rows)


def hard_entry() -> None:
    """A triangular panel with tiles of 2×2 and a band of 5%."""
    row, column = np.divmod(np.arange(24 * 24), 24)
    places = np.column_stack([0.55 * (column + row % 2 / 2), 0.476 * row])
    tiles = OUT / "tiles.csv"
    np.savetxt(tiles, row // 2 * 12 + column // 2, "%d", header="switch", comments="")
    band = {"frequency_hz": 1e10, "band_hz": [0.975e10, 1.025e10], "element": {"cosine": 1}}
    content = {
        "array": {"positions": places.tolist(), "unit": "wavelength"} | band,
        "control": {"switches": str(tiles), "phase_bits": 6},
        "demand": {"scan": {"az_deg": 20}},
        "table": {"scan_az_deg": {"start": 20, "stop": 20, "step": 1}},
    }
    spec = dtp.load_spec(content)
    design = dtp.thin(spec, seconds=3)
    rows = [["thin", design.seconds, design.psll_db]]
    for seconds in (None, 3):
        began = time.perf_counter()
        table = build_table(spec, OUT / f"hard-{seconds}.dtp", seconds=seconds)
        label = f"table build --seconds {seconds}" if seconds else "table build"
        rows.append([label, time.perf_counter() - began, float(table.column("psll_db")[0])])
    report("One entry of a triangular 24×24 panel", ["", "s", "sidelobes dB"], rows)


def batches() -> None:
    """`Evaluator.psll_db` beside a loop over `measure`, in turns."""
    rows = []
    for shape in ([100], [20, 10], [32, 32]):
        spec = dtp.load_spec({"array": {"shape": shape}})
        sets = np.random.default_rng(0).random((500, spec.antenna.size)) < 0.75
        evaluator = dtp.Evaluator(spec)
        evaluator.psll_db(sets[:1])
        seconds = []
        for _ in range(7):
            clock = [time.perf_counter()]
            looped = [dtp.measure(spec, on).psll_db for on in sets]
            clock.append(time.perf_counter())
            batched = evaluator.psll_db(sets)
            clock.append(time.perf_counter())
            for population in sets.reshape(10, 50, -1):
                evaluator.psll_db(population)
            seconds.append(np.diff([*clock, time.perf_counter()]))
        loop_s, *batch_s = np.median(seconds, axis=0)
        error_db = np.abs(batched - looped).max()
        rows.append([shape, loop_s / 500e-6, *(loop_s / each for each in batch_s), error_db])
    headings = ["array", "µs a set by measure", "× in 500s", "× in 50s", "worst error, dB"]
    report("Batches", headings, rows)
