"""Runs a command in a process of its own, forked from one that has already loaded the kernels.

A cold start takes a second or two, which would be half of the tests' time.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

_PATIENCE_S = 300
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.preloaded"])


def _as_the_command(arguments, cwd, environment, outputs):
    from dtp.commands.main import main

    for number, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    multiprocessing.set_start_method(None, force=True)
    sys.argv = ["dtp", *arguments]
    main()


class WarmProcess:
    """`dtp` with these arguments, and with as much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, stdout, stderr, cwd=None, env=None):
        self.args = ["dtp", *map(str, arguments)]
        setting = self.args[1:], cwd or Path.cwd(), dict(env or os.environ), (stdout, stderr)
        self._process = _context.Process(target=_as_the_command, args=setting)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run_warm(arguments, cwd=None, env=None):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = WarmProcess(arguments, *outputs, cwd, env)
        try:
            code = process.wait(_PATIENCE_S)
        finally:
            process.kill()
        texts = [path.read_text("utf-8") for path in outputs]
    return subprocess.CompletedProcess(process.args, code, *texts)
