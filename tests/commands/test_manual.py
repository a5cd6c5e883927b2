"""The manual's examples, run as they are written."""

import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest

import dtp
import sim
from dtp.bridge.rig_file import load_rig
from lookup_tables import build_table, export_table
from tests.manual import PAGES, blocks
from tests.rig import free_port, run_dtp, wait_until


@pytest.mark.parametrize("page", ["python.md", "research.md"])
def test_the_python_runs(page, tmp_path):
    (tmp_path / "script.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    assert list(tmp_path.glob("*.png"))


def test_the_readmes_python_runs(tmp_path):
    (script,) = blocks("README.md", "python")
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.startswith("True") and "lut_select" in (tmp_path / "lut.h").read_text()


@pytest.mark.parametrize("page", ["specs.md", "feed.md", "remedies.md", "power.md", "scenarios.md"])
def test_the_toml_loads(page, tmp_path):
    load = sim.load_scenario if page == "scenarios.md" else dtp.load_spec
    for block in blocks(page, "toml"):
        (tmp_path / "doc.toml").write_text(block, "utf-8")
        assert load(tmp_path / "doc.toml")


def test_the_guide_to_tables_leads_to_running_firmware(tmp_path):
    (spec,), (program,) = blocks("tables.md", "toml"), blocks("tables.md", "c")
    (tmp_path / "spec.toml").write_text(spec, "utf-8")
    (tmp_path / "main.c").write_text(program, "utf-8")
    table = build_table(dtp.load_spec(tmp_path / "spec.toml"), tmp_path / "lut.dtp", workers=1)
    export_table(table, tmp_path / "lut.h")
    subprocess.run(["cc", "-std=c99", "main.c", "-o", "main"], cwd=tmp_path, check=True)
    choice = table.select({"scan": {"az_deg": 12.5}, "notches": [{"az_deg": [40, 42]}]})
    assert (
        subprocess.check_output(tmp_path / "main", text=True)
        == np.packbits(choice.on).tobytes().hex()
    )


def test_the_example_of_a_driver_applies_a_word(
    tmp_path, processes, mosquitto, watch, line_file, line_table
):
    (script,), (rig_file,) = blocks("bridge.md", "python"), blocks("bridge.md", "toml")
    (tmp_path / "driver.py").write_text(script, "utf-8")
    processes.start([sys.executable, "driver.py", line_file, "port", mosquitto.url], cwd=tmp_path)
    rig, word = watch(mosquitto.port), dtp.Programmer(line_table).answer({"scan": {"az_deg": 3}})
    rig.publish("control", word.to_json(), retain=True)
    rig.wait("manifold", seq=word.seq)
    assert (tmp_path / "port").read_bytes().hex() == word.mask
    (tmp_path / "rig.toml").write_text(rig_file, "utf-8")
    assert load_rig(tmp_path / "rig.toml", dtp.load_spec("cn0566")).receiver


def test_the_walkthrough_ends_with_a_tracked_jammer(tmp_path, processes):
    spec, hardware, scenario = blocks("walkthrough.md", "toml")
    (dwells,) = blocks("walkthrough.md", "csv")
    for name, text in {"spec.toml": spec, "search.toml": scenario, "dwells.csv": dwells}.items():
        (tmp_path / name).write_text(text, "utf-8")
    port = free_port()
    lines = "".join(blocks("walkthrough.md", "sh")).replace("1883", str(port)).splitlines()
    for line in lines:
        if line == "kill %1":
            processes.started[0].terminate()
            processes.started[0].wait()
            continue
        command, _, output = line.removesuffix(" &").partition(" > ")
        program, *arguments = shlex.split(command)
        if arguments[0] in ("manifold", "send"):
            arguments += ["--broker", f"mqtt://127.0.0.1:{port}"]
        if line.endswith("&"):
            arguments += ["--port", port] * (arguments[0] == "serve")
            log = processes.dtp(*arguments, cold=True, cwd=tmp_path).log
            wait_until(lambda log=log: re.search("Online|follows", log.read_text()))
            continue
        if program == "python":
            printed = subprocess.check_output([sys.executable, *arguments], text=True)
        else:
            done = run_dtp(*arguments, cwd=tmp_path)
            assert done.returncode == 0, (line, done.stdout, done.stderr)
            printed = done.stdout
        if output:
            (tmp_path / output).write_text(printed, "utf-8")
        if arguments[0] == "calibrate":
            (tmp_path / "spec.toml").write_text(spec + hardware, "utf-8")
    summary = json.loads((tmp_path / "run" / "run.json").read_text())["summary"]
    assert summary["median_jamming_db"] < 2 and summary["acceptable_percent"] == 100
    assert "#define BEAMS_WORDS" in (tmp_path / "beams.h").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in anchors, f"{name}#{anchor}"
