"""Runs a command in a process of its own, forked from one that has already loaded the kernels.

A cold start takes a second or two, which would be a third of the tests' time.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_PATIENCE_S = 300
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.preloaded"])


def _as_the_command(arguments, cwd, environment, folder):
    from dtp.commands.main import main

    for number in (1, 2):
        os.dup2(os.open(Path(folder, str(number)), os.O_WRONLY | os.O_CREAT), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    multiprocessing.set_start_method(None, force=True)
    sys.argv = ["dtp", *arguments]
    main()


def run_warm(arguments, cwd=None):
    arguments = [*map(str, arguments)]
    with tempfile.TemporaryDirectory() as folder:
        setting = arguments, cwd or Path.cwd(), dict(os.environ), folder
        process = _context.Process(target=_as_the_command, args=setting)
        process.start()
        process.join(_PATIENCE_S)
        if process.is_alive():
            process.kill()
            raise subprocess.TimeoutExpired(arguments, _PATIENCE_S)
        stdout, stderr = (Path(folder, name).read_text("utf-8") for name in "12")
    return subprocess.CompletedProcess(arguments, process.exitcode, stdout, stderr)
