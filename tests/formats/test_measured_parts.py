"""Touchstone files, states and element patterns are used as they are meant."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import dtp
import sim
from dtp.antenna.antenna import Antenna
from dtp.antenna.feed import Feed
from dtp.formats.feed.networks import read_network
from dtp.formats.sequences.probes import read_readings
from tests.rig import run_dtp
from tests.unit import table_of, toml_of

APART = np.abs(np.subtract.outer(range(4), range(4)))
OHMS = np.where(APART, 20 * np.exp(-1j * np.pi * APART) / np.maximum(APART, 1), 65 + 10j)
THETA, PHI = (np.radians(each).ravel() for each in np.mgrid[0:181:5, 0:361:5])


def scattering(references):
    """Of `OHMS`, in travelling waves."""
    own = np.broadcast_to(references, 4)
    return (
        (OHMS - np.diag(own)) @ np.linalg.inv(OHMS + np.diag(own)) * np.sqrt(np.outer(1 / own, own))
    )


def touchstone(path, by_hertz, head="# Hz S RI R 50", after=""):
    text = f"{head}\n"
    for hertz, s in by_hertz.items():
        rows = [np.transpose(s).ravel()] if len(s) == 2 else s
        lines = (" ".join(f"{x.real} {x.imag}" for x in np.array(row, complex)) for row in rows)
        text += f"{hertz} " + "\n".join(lines) + f"\n{after}"
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


def line(folder, size=4, control=None, band=None, **hardware):
    array = {"shape": [size], "frequency_hz": 2e9} | ({"band_hz": band} if band else {})
    return dtp.load_spec({"array": array, "control": control or {}, "hardware": hardware}, folder)


def test_a_reference_for_each_port(tmp_path):
    path = touchstone(
        tmp_path / "a.s4p", {2e9: scattering([50, 75, 30, 60])}, "# Hz S RI R 50 75 30 60"
    )
    assert np.allclose(read_network(path, 50.0).s[0], scattering(50), atol=1e-6)


def test_a_complex_reference(tmp_path):
    after = f"! Gamma {'0 50 ' * 4}\n! Port Impedance {'35 -20 ' * 4}\n"
    head = "! Touchstone file exported from HFSS 2022.2.0\n# Hz S RI"
    path = touchstone(tmp_path / "a.s4p", {2e9: scattering(35 - 20j)}, head, after)
    assert np.allclose(read_network(path, 50.0).s[0], scattering(50), atol=1e-6)


def test_a_cables_turn_is_followed_between_frequencies(tmp_path):
    s = scattering(50)
    touchstone(tmp_path / "a.s4p", {1.9e9: s * np.exp(1j), 2.1e9: s * np.exp(-1j)})
    coupling = line(tmp_path, coupling="a.s4p").antenna.feed.hardware.coupling
    assert np.allclose(coupling.s, s, atol=1e-5)
    assert np.allclose(coupling.tuned(1.013).s, s * np.exp(-0.26j), atol=2e-3)


@pytest.mark.parametrize("is_whole", [True, False])
def test_half_a_matrix_is_not_reciprocal(tmp_path, caplog, is_whole):
    touchstone(tmp_path / "a.s4p", {2e9: scattering(50) if is_whole else np.tril(scattering(50))})
    line(tmp_path, coupling="a.s4p")
    assert ("not reciprocal" in caplog.text) != is_whole


def states(folder, by_name, back=None):
    for name, value in by_name.items():
        s = [[0, value if back is None else back], [value, 0]]
        touchstone(folder / "states" / f"{name}.s2p", {1e9: s, 3e9: s})
    return "states"


@pytest.mark.parametrize(
    ("kind", "names", "codes"),
    [
        ("gain", ["att_0dB", "att_0p5dB", "att_4dB", "att_15.5dB"], [0, 1, 8, 31]),
        ("phase", ["PS 0 deg", "PS 11.2 deg", "PS 45 deg", "PS 180 deg"], [0, 1, 4, 16]),
        ("phase", ["s_3", "s_10", "s_2", "thru"], [2, 3, 10]),
    ],
)
def test_states_get_the_parts_own_codes(tmp_path, caplog, kind, names, codes):
    folder = states(tmp_path, {name: 0.9**k * 1j**k for k, name in enumerate(names)})
    spec = line(tmp_path, control={f"{kind}_bits": 5}, **{f"{kind}_states": folder})
    assert getattr(spec.antenna.feed.hardware, f"{kind}_states").codes.tolist() == codes
    assert ("thru.s2p is not read" in caplog.text) == ("thru" in names)


def test_a_sheets_settings_in_db_are_codes_or_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("Setting (dB),gain_db\n0,-1\n2,-3.1\n4,-5.2\n")
    spec = line(tmp_path, control={"gain_bits": 4}, gain_states="a.csv")
    assert spec.antenna.feed.hardware.gain_states.codes.tolist() == [0, 4, 8]
    with pytest.raises(dtp.InputError, match="2 dB, which is not a code of 4 bits"):
        line(tmp_path, control={"gain_bits": 4, "gain_step_db": 0.75}, gain_states="a.csv")


def test_a_part_that_was_measured_backwards_gives_noise(tmp_path, caplog):
    folder = states(tmp_path, {k: 1e-3 * 1j**k for k in range(4)}, back=0.8)
    line(tmp_path, control={"phase_bits": 2}, phase_states=folder)
    assert "only noise" in caplog.text and "swap the ports" in caplog.text


@pytest.mark.parametrize("fault", [None, "like noise, the first being code 5", "span 3.5 periods"])
def test_states_over_a_band(tmp_path, caplog, fault):
    rng = np.random.default_rng(0)
    periods = np.arange(8) / (2 if "span" in str(fault) else 8)
    noise_deg = 360 * (np.arange(8) == 5) * ("noise" in str(fault))
    rows = [
        f"{k},{hertz},{-360 * periods[k] * hertz / 2e9 + noise_deg[k] * rng.random()}"
        for hertz in np.linspace(1.8e9, 2.2e9, 21)
        for k in range(8)
    ]
    (tmp_path / "p.csv").write_text("\n".join(["code,frequency_hz,phase_deg", *rows]))
    line(tmp_path, control={"phase_bits": 3}, band=[1.9e9, 2.1e9], phase_states="p.csv")
    assert fault in caplog.text if fault else "WARNING" not in caplog.text


def test_an_mdif_file_is_named(tmp_path):
    (tmp_path / "p.mdf").write_text("VAR state = 0\nBEGIN ACDATA\n# GHz S DB R 50\nEND\n")
    with pytest.raises(dtp.InputError, match="is an MDIF file"):
        line(tmp_path, control={"phase_bits": 3}, phase_states="p.mdf")


def test_a_calibration_of_phases_alone(tmp_path):
    (tmp_path / "c.csv").write_text("phase_deg\n0\n90\n180\n-90\n")
    assert np.allclose(
        line(tmp_path, calibration="c.csv").antenna.feed.responses, 1j ** np.arange(4)
    )


def test_the_only_column_in_db_is_the_power(tmp_path):
    path = tmp_path / "r.csv"
    rows = "".join(f"{k},-3,{-40 - k}\n" for k in range(8))
    path.write_text(f"probe,Marker 1 X (s),Marker 1 Y (dBm)\n{rows}")
    assert read_readings(path, 9).tolist() == [-40 - k for k in range(8)]
    path.write_text(f"probe,Marker 1 Y (dBm),Marker 2 Y (dBm)\n{rows}")
    with pytest.raises(dtp.InputError, match="both give power"):
        read_readings(path, 9)


@pytest.mark.parametrize(("gain_dbi", "is_too_high"), [(4.9, False), (7.8, True)])
def test_a_gain_above_the_directivity(caplog, gain_dbi, is_too_high):
    dtp.load_spec(
        {"array": {"shape": [8, 8], "element": {"cosine": 1}, "element_gain_dbi": gain_dbi}}
    )
    assert ("above its directivity" in caplog.text) == is_too_high


def test_a_calibration_that_drives_above_full(caplog):
    array = {"shape": [4], "element_gain_dbi": 0, "element_power_dbm": 10}
    calibration = {"gain_db": [12] * 4, "phase_deg": [0] * 4}
    dtp.load_spec({"array": array, "hardware": {"calibration": calibration}})
    assert "12.0 dB above full" in caplog.text


def far_field(path, along_x, along_y):
    size = np.maximum(np.cos(THETA), 0)
    cos, sin = np.cos(PHI), np.sin(PHI)
    parts = np.column_stack([along_x * cos + along_y * sin, along_y * cos - along_x * sin])
    rows = (size[:, None] * parts).astype(complex).view(float)
    np.savetxt(path, rows, header="0 180 37\n0 360 73\nFrequencies 1\nFrequency 2e9", comments="")
    return path.name


OFFSETS = np.exp(2j * np.pi * np.random.default_rng(0).random(6))


@pytest.fixture
def embedded(tmp_path):
    files = [far_field(tmp_path / f"e{k}.ffd", x, 0.5j * x) for k, x in enumerate(OFFSETS)]
    array = {"shape": [6], "frequency_hz": 2e9, "element": {"files": files}}
    sections = {
        "control": {"phase_bits": 6},
        "table": {"scan_az_deg": {"start": -20, "stop": 20, "step": 20}},
    }
    return dtp.load_spec({"array": array} | sections, tmp_path)


def coherence(word):
    codes = np.frombuffer(bytes.fromhex(word.phases), np.uint8)
    turns = codes / 64 + np.arange(6) / 2 * word.scan.uv[0]
    return abs(np.mean(np.exp(2j * np.pi * turns) * OFFSETS))


def test_codes_undo_the_phases_of_embedded_patterns(tmp_path, embedded):
    table_of(tmp_path, embedded)
    programmer = dtp.Programmer(dtp.load_table(tmp_path / "t.dtp"))
    assert all(coherence(programmer.answer({"scan": {"az_deg": az}})) > 0.998 for az in (-20, 0, 7))
    assert (tmp_path / "t.dtp").read_bytes()[63] == 5, "an older reader would steer it otherwise"


def test_a_table_from_before_that_keeps_its_own_codes(tmp_path, embedded):
    antenna = embedded.antenna
    feed = Feed(6, replace(antenna.feed.control, undoes_pattern_phases=False))
    table_of(tmp_path, replace(embedded, antenna=Antenna(antenna.geometry, feed)))
    assert (tmp_path / "t.dtp").read_bytes()[63] == 1
    assert not dtp.load_table(tmp_path / "t.dtp").spec.antenna.phase_codes(dtp.Scan()).any()


@pytest.mark.parametrize("key", ["file", "files"])
@pytest.mark.parametrize("polarisation", [(0, 1), (0.6, 0.8), (0.5**0.5, 0.5**0.5 * 1j)])
def test_an_export_keeps_polarisation_and_gain(tmp_path, key, polarisation):
    name = far_field(tmp_path / "e.ffd", *polarisation)
    element = {key: name if key == "file" else [name] * 4}
    array = {"shape": [2, 2], "frequency_hz": 2e9, "element": element, "element_gain_dbi": 5}
    (tmp_path / "s.toml").write_text(toml_of({"array": array}))
    (tmp_path / "on.txt").write_text("1111")
    for out in ("p.ffd", "p.mat"):
        assert not run_dtp(
            "pattern", "s.toml", "on.txt", "--out", out, "--step-deg", 5, cwd=tmp_path
        ).returncode
    e_theta, e_phi = np.loadtxt(tmp_path / "p.ffd", skiprows=4).view(complex).T
    near = THETA < 0.2
    x, y = (
        part[near]
        for part in (
            e_theta * np.cos(PHI) - e_phi * np.sin(PHI),
            e_theta * np.sin(PHI) + e_phi * np.cos(PHI),
        )
    )
    assert np.abs(x * polarisation[1] - y * polarisation[0]).max() < 0.01 * np.abs(y).max()
    gain = 4 * np.pi * (abs(x[0]) ** 2 + abs(y[0]) ** 2) / (2 * 376.73)
    assert 10 * np.log10(gain) == pytest.approx(11.02, abs=0.02)
    matlab = loadmat(tmp_path / "p.mat")
    assert matlab["MagnitudePattern"].max() == pytest.approx(11.02, abs=0.02)
    assert np.ptp(np.unwrap(matlab["PhasePattern"][16:21, 34:39].ravel(), period=360)) < 1


def test_a_scenarios_choices_may_be_in_any_case():
    scenario = sim.load_scenario(
        {"duration_s": 1, "jammers": [{"az_deg": 9, "fluctuation": "Rayleigh"}]}
    )
    assert scenario.jammers[0].fluctuation == "rayleigh"
