"""This checkout and a release, each in its own process, to be timed in turns."""

import compileall
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.common import OUT

RELEASE = "f0f5d97"
"""The quickest release so far on ideal elements, which speed is compared with."""
LATEST_RELEASE = "52f214f"
_HERE = Path(__file__).parent


def release_environment(commit: str = RELEASE) -> dict[str, str]:
    """An environment in which Python finds a release first, installed once from git history."""
    source, target = OUT / f"release-source-{commit}", OUT / f"release-{commit}"
    if not target.exists():
        archive = OUT / "release.tar"
        subprocess.run(["git", "archive", "-o", archive, commit], cwd=_HERE.parent, check=True)
        shutil.unpack_archive(archive, source)
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", target, source]
        subprocess.run([sys.executable, *map(str, install)], check=True)
    for package in ("dtp", "lookup_tables", "sim"):  # pip has done so for the release
        compileall.compile_dir(_HERE.parent / package, quiet=1)
    return os.environ | {"PYTHONPATH": str(target)}


class Worker:
    def __init__(self, name: str, environment: dict[str, str] | None) -> None:
        folder = OUT / f"tables-{name}"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        self.process = subprocess.Popen(
            [sys.executable, "-P", _HERE / "worker.py"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder,
            env=environment,
            text=True,
        )

    def __call__(self, *call: Any) -> Any:
        assert self.process.stdin and self.process.stdout
        print(json.dumps(call), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


@contextmanager
def side_by_side() -> Iterator[tuple[Worker, Worker]]:
    """The release, and this checkout."""
    workers = Worker("release", release_environment()), Worker("now", None)
    try:
        yield workers
    finally:
        for worker in workers:
            worker.process.communicate()
