"""The kernel cache, on a copy of dtp's base with two small kernels of its own."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dtp

HEAD = "from dtp.base.compilation import kernel\n"


@pytest.fixture
def run(tmp_path):
    shutil.copytree(
        Path(dtp.__file__).parent / "base", tmp_path / "dtp/base", ignore=lambda *_: ["__pycache__"]
    )
    (tmp_path / "dtp/__init__.py").touch()
    (tmp_path / "dtp/inner.py").write_text(HEAD + "@kernel\ndef inner():\n    return 1\n")
    (tmp_path / "dtp/outer.py").write_text(
        HEAD + "from dtp.inner import inner\n@kernel\ndef outer():\n    return inner()\n"
    )
    code = "from dtp.outer import outer; print(outer(), len(outer.stats.cache_hits))"
    plain = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def value_and_hits(**environment):
        return subprocess.check_output(
            [sys.executable, "-B", "-c", code],
            cwd=tmp_path,
            env=plain | environment,
            stderr=subprocess.STDOUT,
            text=True,
        ).strip()

    return value_and_hits


def test_a_change_in_a_called_kernel_and_a_damaged_cache_are_noticed(run, tmp_path):
    assert (run(), run()) == ("1 0", "1 1")
    inner = tmp_path / "dtp/inner.py"
    inner.write_text(inner.read_text().replace("return 1", "return 2"))
    assert run() == "2 0"
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert (run(), run()) == ("2 0", "2 1")


def test_with_nowhere_to_write_it_compiles_and_says_so(run, tmp_path):
    blocked = tmp_path / "dtp/__pycache__"
    blocked.touch()  # even root can make no folder here
    printed = run(HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert printed.count("set NUMBA_CACHE_DIR") == 1 and printed.endswith("1 0")


@pytest.mark.slow
def test_only_kernels_call_inner_kernels():
    """They have no entry from Python, and such a call would crash the process."""
    sources = {path: path.read_text() for path in Path(dtp.__file__).parent.rglob("*.py")}
    functions = [
        (path, node, " ".join(map(ast.unparse, node.decorator_list)))
        for path, source in sources.items()
        for top in ast.parse(source).body
        for node in (top.body if isinstance(top, ast.ClassDef) else [top])
        if isinstance(node, ast.FunctionDef)
    ]
    inner = {
        node.name: path for path, node, marks in functions if re.search("inner_|inline_", marks)
    }
    assert len(inner) > 20
    for path, function, marks in functions:
        calls = [
            ast.unparse(node.func) for node in ast.walk(function) if isinstance(node, ast.Call)
        ]
        for call in [] if "kernel" in marks else calls:
            owner, _, name = call.rpartition(".")
            if home := inner.get(name):
                imported = f"kernels.{home.stem} import" in sources[path] or path == home
                assert not (home.stem[:5] in owner if owner else imported), (path, call)


def test_a_numba_without_the_private_parts_compiles_plainly(run, tmp_path):
    (tmp_path / "dtp/__init__.py").write_text(
        "import numba.core.caching as caching\ndel caching.Cache._load_overload\n"
    )
    printed = run()
    assert "not one that dtp can cache" in printed and printed.endswith("1 0")
