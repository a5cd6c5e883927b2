"""This checkout and the last release, each in its own process, to be timed in turns."""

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
_HERE = Path(__file__).parent


def release_environment() -> dict[str, str]:
    """In which Python finds the release first. It is installed from git history, once."""
    source, target = OUT / "release-source", OUT / f"release-{RELEASE}"
    if not target.exists():
        archive = OUT / "release.tar"
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=_HERE.parent, check=True)
        shutil.unpack_archive(archive, source)
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", target, source]
        subprocess.run([sys.executable, *map(str, install)], check=True)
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
