"""What a little time buys, in turns with a release: searching, starting and compiling."""

import os
import subprocess
import tempfile
import time
from typing import Any

import numpy as np

from benchmarks.common import dtp_command, report, write_spec
from benchmarks.release import LATEST_RELEASE, RELEASE, release_environment, side_by_side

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
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run(command, env=environment, cwd=folder, capture_output=True, check=True)
        return time.perf_counter() - began


def start() -> None:
    """Compiling is a run with an empty cache of kernels, less the same run again."""
    plane = write_spec("plane", "[array]\nshape = [32, 32]\n")
    commands = {
        "table build line100": dtp_command("table", "build", "line100", "--out", "first.dtp"),
        "thin 32×32": dtp_command("thin", plane, "--seconds", 0.1),
        "demo": dtp_command("demo"),
    }
    rows = []
    for label, command in commands.items():
        compiling = []
        for environment in (release_environment(LATEST_RELEASE), dict(os.environ)):
            with tempfile.TemporaryDirectory() as cache:
                empty = environment | {"NUMBA_CACHE_DIR": cache}
                first = _seconds(command, empty)
                compiling.append(first - _seconds(command, empty))
        rows.append([label, *compiling, compiling[1] / compiling[0]])
    report("Compiling, s", ["first run of", LATEST_RELEASE, "now", "ratio"], rows)
