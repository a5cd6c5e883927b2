"""Convex weights beside differential evolution."""

import dtp
from benchmarks.common import report


def weights() -> None:
    line = {"scan": {"az_deg": 10}, "notches": [{"az_deg": [40, 43], "depth_db": -50}]}
    notch = {"az_deg": [40, 44], "el_deg": [0, 4], "depth_db": -55}
    plane = {"scan": {"az_deg": 10, "el_deg": 5}, "notches": [notch]}
    rows = []
    for shape, demand, algorithm in (
        ([100], line, "ide"),
        ([100], line, "convex"),
        ([32, 32], plane, "convex"),
    ):
        found = dtp.synthesise(
            dtp.load_spec({"array": {"shape": shape}, "demand": demand}), algorithm=algorithm
        )
        verdict = found.verdict
        gap_db = verdict.psll_db - found.fitness[-1] if algorithm == "convex" else None
        rows.append(
            [str(shape), algorithm, verdict.psll_db, verdict.notch_db[0], gap_db, found.seconds]
        )
    report("Weights", ["", "", "sidelobes dB", "notch dB", "over the optimum", "s"], rows)
