"""What a little time buys, in turns with the last release: searching, starting and compiling."""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

from benchmarks.common import OUT, dtp_command, report, write_spec
from benchmarks.release import RELEASE, release_environment, side_by_side

_ARRAYS: dict[str, Any] = {
    "disc of 50×50, 772 on": {
        "array": {"shape": [50, 50], "aperture": "circle"},
        "thinning": {"active": 772},
    },
    "64×64, 2,048 on": {"array": {"shape": [64, 64]}, "thinning": {"active": 2048}},
    "line 1,000": {"array": {"shape": [1000]}},
}
_SECONDS, _SEEDS = (0.25, 1, 8), range(3)


def anytime() -> None:
    rows = []
    with side_by_side() as workers:
        for label, spec in _ARRAYS.items():
            for worker in workers:
                worker("thin", spec, {"seconds": 0.1})
            levels = np.array(
                [
                    [
                        [
                            worker("thin", spec, {"seconds": seconds, "seed": seed})[0]
                            for worker in workers
                        ]
                        for seconds in _SECONDS
                    ]
                    for seed in _SEEDS
                ]
            )
            old_db, new_db = np.median(levels, axis=0).T
            sooner = [
                workers[1]("thin", spec, {"seconds": 1 / 3, "seed": seed})[0] for seed in _SEEDS
            ]
            rows.append(
                [label, *old_db, *new_db, np.median(sooner), np.diff(levels[:, :, 1]).max()]
            )
    headings = [f"{name} {seconds} s" for name in (RELEASE, "now") for seconds in _SECONDS]
    report("Sidelobes, dB; medians of 3", ["", *headings, "now ⅓ s", "worst step"], rows)


def _seconds(command: list[str], environment: dict[str, str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, env=environment, cwd=OUT, capture_output=True, check=True)
    return time.perf_counter() - began


def start() -> None:
    rows, environments = [], (release_environment(), dict(os.environ))
    for name, shape in (("line", [100]), ("plane", [32, 32])):
        spec = write_spec(name, f"[array]\nshape = {shape}\n")
        thin, bare = (
            dtp_command("thin", spec, "--seconds", 0.1),
            [sys.executable, "-c", "import numba"],
        )
        with tempfile.TemporaryDirectory() as cache:
            fresh = [each | {"NUMBA_CACHE_DIR": cache} for each in environments]
            first = [_seconds(thin, each) for each in fresh]
            later = [
                [_seconds(thin, fresh[0]), _seconds(thin, fresh[1]), _seconds(bare, fresh[1])]
                for _ in range(7)
            ]
        old, new, unit = np.median(later, axis=0)
        rows.append([name, *first, first[1] / first[0], old / unit, new / unit])
    headings = [
        "",
        f"first s, {RELEASE}",
        "now",
        "ratio",
        f"later, × import numba, {RELEASE}",
        "now",
    ]
    report("dtp thin --seconds 0.1", headings, rows)
