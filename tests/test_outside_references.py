"""Against files that the project does not own, where DTP_REFERENCES names their folder."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import dtp
from dtp.formats.patterns.reader import read_pattern
from tests.reference import of_word

FOLDER = Path(os.environ.get("DTP_REFERENCES", "")).resolve()
SAMPLES = FOLDER / "samples"
pytestmark = pytest.mark.skipif(not SAMPLES.is_dir(), reason="DTP_REFERENCES is not set")


@pytest.mark.parametrize("shape", [[75], [14, 9]])
def test_an_independent_judge_agrees(tmp_path, shape):
    demand = {"scan": {"az_deg": -17}, "notches": [{"az_deg": [31, 34], "depth_db": -32}]}
    design = dtp.thin(
        dtp.load_spec({"array": {"shape": shape}, "demand": demand}), evaluations=10**6
    ).to_dict()
    (tmp_path / "d.json").write_text(json.dumps(design))
    judged = json.loads(
        subprocess.check_output([sys.executable, FOLDER / "judge.py", tmp_path / "d.json"])
    )
    for name, value in judged.items():
        assert design[name] == pytest.approx(value, abs=0.02)


def test_the_pattern_samples_peak_where_their_tools_say():
    assert read_pattern(SAMPLES / "hfss_patch_3p5GHz_6deg.ffd").peak()[1:] == (24, 270)
    for name, peak_db in (("cst_farfield_2p92GHz_phi10.txt", 7.01), ("nec2c_diphalf.nout", 5.23)):
        assert read_pattern(SAMPLES / name).peak()[0] == pytest.approx(peak_db, abs=0.006)


def test_the_oskar_station():
    array = {"positions": "oskar_station_layout.txt", "unit": "m", "frequency_hz": 99.93e6}
    spec = dtp.load_spec({"array": array, "thinning": {"active": 1400}}, SAMPLES)
    assert spec.antenna.size == 2587 and spec.antenna.geometry.lattice
    assert dtp.thin(spec, target_db=-27).psll_db <= -27


def test_hfss_files_to_words(shared_table, broker, processes, watch):
    patch = "hfss_patch_3p5GHz_6deg.ffd"
    array = {
        "positions": "hfss_exportelement_positions.txt",
        "frequency_hz": 3.5e9,
        "element": {"file": patch},
    }
    grid = {"scan_el_deg": {"start": -20, "stop": 20, "step": 10}}
    spec = dtp.load_spec(
        {"array": array, "accept": {"psll_db": -13, "notch_db": -28}, "table": grid}, SAMPLES
    )
    rig = watch(broker.port)
    processes.dtp("serve", shared_table("hfss.dtp", spec), "--broker", broker.url)
    rig.wait("status", state="online")
    sizes = np.linalg.norm(np.loadtxt(SAMPLES / patch, skiprows=4), axis=1).reshape(31, 61)
    size_at = RegularGridInterpolator((np.linspace(0, 180, 31), np.linspace(0, 360, 61)), sizes)

    def gain(d):
        return size_at(
            (np.degrees(np.arccos(d[..., 2])), np.degrees(np.arctan2(d[..., 1], d[..., 0])) % 360)
        )

    for k, el_deg in enumerate((-14, 3, 17)):
        notch = {"az_deg": [-2, 2], "el_deg": [el_deg + 25, el_deg + 28]}
        word = rig.ask(
            {
                "id": k,
                "scan": {"az_deg": 4, "el_deg": el_deg},
                "notches": [notch],
                "deadline_ms": 5000,
            }
        )
        reference = of_word(word, spec.antenna.positions, gain=gain)
        assert word["acceptable"]
        assert (reference.psll_db(), reference.sector_db(**notch)) == pytest.approx(
            (word["psll_db"], *word["notch_db"]), abs=0.05
        )
