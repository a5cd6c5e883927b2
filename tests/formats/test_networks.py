"""Touchstone files, tables of states and HFSS's array export, as their tools write them."""

import json

import numpy as np
import pytest

import dtp

HERTZ = 3e9
_RNG = np.random.default_rng(0)
S = 0.1 * (_RNG.normal(size=(3, 3)) + 1j * _RNG.normal(size=(3, 3)))
EYE = np.eye(3)
Z = 50 * (EYE + S) @ np.linalg.inv(EYE - S)


def rows(matrix, form="ri"):
    sizes, angles = np.abs(matrix), np.angle(matrix, deg=True)
    pairs = {"ri": (matrix.real, matrix.imag), "ma": (sizes, angles)}
    first, second = pairs.get(form, (20 * np.log10(sizes), angles))
    lines = np.stack([first, second], axis=-1).reshape(len(matrix), -1)
    return "\n".join(" ".join(f"{value:.9f}" for value in line) for line in lines) + "\n"


def version_2(options, body, keywords=""):
    head = f"[Version] 2.0\n{options}\n[Number of Ports] 3\n[Number of Frequencies] 1\n{keywords}"
    return f"{head}[Network Data]\n3 {body}[End]\n"


def coupling_in(folder, name, text, encoding="utf-8", **array):
    (folder / name).write_text(text, encoding)
    array = (array or {"shape": [3]}) | {"frequency_hz": HERTZ}
    spec = dtp.load_spec({"array": array, "hardware": {"coupling": name}}, folder)
    return spec.antenna.feed.hardware.coupling.s


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.s3p", f"# GHz S RI R 50\n3 {rows(S)}"),
        ("a.S3P", f"! measured\n#  db  r 50  mhz s\n3000 {rows(S, 'db')}"),
        ("a.s3p", f"#\n3 {rows(S, 'ma')}"),
        ("a.s3p", f"# GHz S RI R 50\n3 {rows(S)}".replace(".", ",")),
        ("a.s3p", f"# GHz S RI R 50\n2.9 {rows(0.9 * S)}3.1 {rows(1.1 * S)}"),
        ("a.s3p", f"# GHz S RI R 75\n3 {rows((Z - 75 * EYE) @ np.linalg.inv(Z + 75 * EYE))}"),
        ("a.z3p", f"# GHz Z RI R 50\n3 {rows(Z / 50)}"),
        ("a.y3p", f"# GHz Y RI R 50\n3 {rows(50 * np.linalg.inv(Z))}"),
        ("a.ts", version_2("# GHz Z RI R 50", rows(Z))),
        ("a.ts", version_2("# GHz Y MA R 50", rows(np.linalg.inv(Z), "ma"))),
    ],
    ids=range(10),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_form_gives_the_same_matrix(tmp_path, name, text, encoding):
    assert coupling_in(tmp_path, name, text, encoding) == pytest.approx(S, abs=1e-5)


def test_ports_are_matched_by_name(tmp_path):
    (tmp_path / "p.csv").write_text("name,x\nleft,0\nmid,0.5\nright,1\n")
    names = "! Port[1] = right\n! Port[2] = left\n! Port[3] = mid\n"
    text = f"{names}# GHz S RI R 50\n3 {rows(S[np.ix_([2, 0, 1], [2, 0, 1])])}"
    found = coupling_in(tmp_path, "a.s3p", text, positions="p.csv", unit="wavelength")
    assert found == pytest.approx(S, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.s2p", f"# GHz S RI R 50\n3 {rows(S[:1, :2]).strip()} 0 0 0 0\n", "2 ports.*3 elements"),
        ("a.s3p", f"# GHz S RI R 50\n10 {rows(S)}", "10 GHz.*3 GHz"),
        ("a.s3p", f"3 {rows(S)}", "option line"),
        ("a.s3p", f"# GHz S RI R 50\n3 {rows(S[:2])}", "not a complete Touchstone"),
        ("a.s3p", f"# GHz S RI R 50\n3 {rows(S[:2])}oops 0 0 0 0 0\n", "line 4"),
        ("a.s9999p", "# GHz S RI R 50\n", "2,048"),
    ],
    ids=range(6),
)
def test_a_contradiction_is_named(tmp_path, name, text, cause):
    with pytest.raises(dtp.InputError, match=cause):
        coupling_in(tmp_path, name, text)


def test_a_matrix_that_is_not_passive_draws_a_warning(tmp_path, caplog):
    coupling_in(tmp_path, "a.s3p", f"# GHz S RI R 50\n3 {rows(8 * S)}")
    assert "not passive" in caplog.text


def states_in(folder, name):
    sections = {"control": {"phase_bits": 2}, "hardware": {"phase_states": name}}
    spec = dtp.load_spec({"array": {"shape": [2], "frequency_hz": HERTZ}} | sections, folder)
    return spec.antenna.feed.hardware.phase_states.values[0]


STATES = np.array([0.9, 0.8j, -0.85, 0.1 - 0.9j])


@pytest.mark.parametrize(
    "names", [("0", "1", "2", "3"), ("00", "01", "10", "11"), ("0V", "2.5V", "9V", "10V")]
)
def test_a_folder_with_a_file_for_each_state(tmp_path, names):
    (tmp_path / "shifter").mkdir()
    for name, s21 in zip(names, STATES, strict=True):
        text = f"# GHz S RI R 50\n3 0 0 {s21.real} {s21.imag} 0.01 0 0 0\n"
        (tmp_path / "shifter" / f"state_{name}.s2p").write_text(text)
    assert states_in(tmp_path, "shifter")[0] == pytest.approx(STATES, abs=1e-6)


def test_a_sheet_of_each_elements_own_states(tmp_path):
    lines = [
        f"{element};{code};{-20 * np.log10(abs(value)):.5f};{np.angle(value, deg=True):.4f}"
        for element in (2, 1)
        for code, value in enumerate(STATES / element)
    ]
    text = "Shifter\nElement;State;Loss (dB);Phase (deg)\n" + "\n".join(lines).replace(".", ",")
    (tmp_path / "s.csv").write_text(text)
    assert states_in(tmp_path, "s.csv") == pytest.approx(np.outer([1, 0.5], STATES), abs=1e-4)


@pytest.mark.parametrize(
    ("body", "cause"),
    [("0,0,0\n4,0,90", "line 3.*0 to 3"), ("0,0,0\n1,0,90\n1,0,180", "code 1")],
)
def test_bad_states_are_refused(tmp_path, body, cause):
    (tmp_path / "s.csv").write_text(f"code,gain_db,phase_deg\n{body}\n")
    with pytest.raises(dtp.InputError, match=cause):
        states_in(tmp_path, "s.csv")


@pytest.mark.parametrize(("radiated_w", "contradicts"), [(0.5, False), (0.1, True)])
def test_an_hfss_export_in_one_line(tmp_path, caplog, radiated_w, contradicts):
    """Isotropic elements, each of which radiates half of the watt that it is given."""
    volts = np.sqrt(376.73 / (4 * np.pi))
    pattern = "0 180 19\n0 360 37\nFrequencies 1\nFrequency 3e9\n" + f"{volts} 0 0 0\n" * 19 * 37
    powers = {"incident": 1.0, "accepted": 1.0, "radiated": radiated_w}
    elements = {}
    for k in range(3):
        (tmp_path / f"e{k}.ffd").write_text(pattern)
        elements[f"port{k + 1}"] = {"file_name": f"e{k}.ffd", "location": [0.05 * k, 0, 0]} | {
            f"{kind}_power": {str(HERTZ): watts} for kind, watts in powers.items()
        }
    (tmp_path / "a.s3p").write_text(f"# GHz S RI R 50\n3 {rows(0.1 * S)}")
    metadata = {"element_pattern": elements, "touchstone_file": "a.s3p"}
    (tmp_path / "metadata.json").write_text(json.dumps(metadata))
    spec = dtp.load_spec({"array": {"positions": "metadata.json", "frequency_hz": HERTZ}}, tmp_path)
    assert np.diff(spec.antenna.positions[:, 0]) == pytest.approx([0.5, 0.5], abs=1e-3)
    assert spec.antenna.feed.hardware.coupling.s == pytest.approx(0.1 * S, abs=1e-6)
    assert spec.antenna.rating.peak_gain_dbi == pytest.approx(-3.01, abs=0.01)
    assert ("contradict" in caplog.text) == contradicts
