"""One lopsided pattern, written as each tool writes it, must read as itself."""

import numpy as np
import pytest

import dtp
from dtp.antenna.directions import direction_rows
from dtp.formats.patterns.reader import read_pattern

THETAS, PHIS = np.arange(0, 181, 3.0), np.arange(0, 360, 5.0)


def field(theta_deg, phi_deg):
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    lean = 1 + 0.4 * np.sin(theta) * np.cos(phi) + 0.2 * np.sin(theta) * np.sin(phi)
    return 2 * (0.001 + np.cos(theta / 2) ** 4) * lean


def db(theta_deg, phi_deg):
    return 20 * np.log10(field(theta_deg, phi_deg))


def table(header, row, thetas=THETAS, phis=PHIS):
    return header + "\n" + "\n".join(row(t, p) for t in thetas for p in phis) + "\n"


def ffd_rows(amplitude=1.0):
    return table(
        "",
        lambda t, p: f"{0.6 * amplitude * field(t, p):e} 0 0 {0.8 * amplitude * field(t, p):e}",
    )


def nec_row(t, p):
    sense = "LINEAR" if t else "      "
    gains = f"{db(t, p):8.2f} -999.99 {db(t, p):8.3f}"
    return f"{t:8.2f}{p:10.2f} {gains} 0.00000 0.00 {sense} {field(t, p):.4E} 12.00 0.0E+00 0.00"


FILES = {
    "plain.csv": table("theta,phi,gain_dbi", lambda t, p: f"{t},{p},{db(t, p)}"),
    "bare.txt": table("", lambda t, p: f"{t} {p} {db(t, p)}"),
    "linear.csv": table(
        "Phi;Theta;Gain", lambda t, p: f"{p};{t};{field(t, p) ** 2:.8f}".replace(".", ",")
    ),
    "field.csv": table(
        "theta (rad),phi (rad),amplitude",
        lambda t, p: f"{np.radians(t)},{np.radians(p)},{field(t, p)}",
    ),
    "signed.csv": table(
        "theta,phi,dB",
        lambda t, p: f"{t},{p},{db(t, p)}",
        np.arange(-180, 181, 3.0),
        np.arange(-90, 90, 5.0),
    ),
    "uneven.csv": table(
        "theta,phi,dB",
        lambda t, p: f"{t},{p},{db(t, p)}",
        np.linspace(0, 90**0.5, 50) ** 2,
        np.arange(-180, 181, 4.0),
    ),
    "hfss.csv": table(
        '"Freq [GHz]","Phi [deg]","Theta [deg]","dB(GainTotal) []"',
        lambda t, p: f"3,{p},{t},{db(t, p) - 9}\n3.5,{p},{t},{db(t, p)}",
    ),
    "hfss_complex.csv": table(
        "Phi[deg],Theta[deg],re(rETheta)[mV],im(rETheta)[mV],re(rEPhi)[V],im(rEPhi)[V]",
        lambda t, p: f"{p},{t},{600 * field(t, p)},0,0,{-0.8 * field(t, p)}",
    ),
    "hfss_wide.csv": table(
        '"Theta [deg]",'
        + ",".join(f"\"dB(GainTotal) [] - Freq='3.5GHz' Phi='{p:g}deg'\"" for p in PHIS),
        lambda t, _: f"{t}," + ",".join(str(db(t, p)) for p in PHIS),
        phis=[0],
    ),
    "cst.txt": table(
        "Theta [deg.]  Phi   [deg.]  Abs(Dir.)[dBi   ]   Abs(Theta)[dBi   ]  Phase(Theta)[deg.]  "
        "Abs(Phi  )[dBi   ]  Phase(Phi  )[deg.]  Ax.Ratio[dB    ]\n" + "-" * 150,
        lambda t, p: (
            f" {t:.3f}   {p:.3f}  {db(t, p):.4e}  {db(t, p) - 3.0103:.4e}  10.0  "
            f"{db(t, p) - 3.0103:.4e}  80.0  4.0e+01"
        ),
    ),
    "one.ffd": "0 180 61\n0 355 72" + ffd_rows(),
    "two.ffd": f"0 180 61\n0 355 72\nFrequencies 2\nFrequency 3e9{ffd_rows(0.5)}"
    f"Frequency 4e9{ffd_rows(1.5)}",
    "nec.out": table(
        " FREQUENCY : 3.5000E+03 MHz\n ---- RADIATION PATTERNS ----\n\n THETA PHI\n DEGREES",
        nec_row,
    )
    + "\n DATA CARD 5\n 1.0 2.0\n",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_format_gives_the_pattern(tmp_path, name, encoding):
    (tmp_path / name).write_text(FILES[name], encoding)
    array = {"shape": [2], "frequency_hz": 3.5e9, "element": {"file": name}}
    geometry = dtp.load_spec({"array": array}, tmp_path).antenna.geometry
    theta, phi = np.array([0, 20, 47, 61, 80.0]), np.array([0, 358, 101, 203, 272.0])
    uv = np.sin(np.radians(theta)) * np.exp(1j * np.radians(phi))
    found_db = 10 * np.log10(geometry.element_power(direction_rows(uv.real, uv.imag)))
    np.testing.assert_allclose(found_db - found_db[0], db(theta, phi) - db(0, 0), atol=0.03)
    if name != "two.ffd":
        assert read_pattern(tmp_path / name).peak()[0] == pytest.approx(
            db(THETAS[:, None], PHIS).max(), abs=0.02
        )


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        (
            "a.csv",
            table("theta,phi,value", lambda t, p: f"{t},{p},{3 + t / 90}"),
            "could be dB or linear",
        ),
        (
            "a.csv",
            table("theta,phi,dB", lambda t, p: f"{t},{p},0", phis=PHIS[:19]),
            "no data for phi from 90",
        ),
        ("a.csv", table("theta,phi,dB", lambda t, p: f"{t / 57},{p},0"), "radians"),
        ("a.csv", table("theta,phi,dB", lambda t, p: f"{t},{p},0\n{t},{p},-9"), "two values"),
        ("a.ffd", FILES["one.ffd"].rsplit("\n", 9)[0], "rows of fields; its header says 4392"),
        ("a.ffd", FILES["two.ffd"], "choose with array.frequency_hz"),
    ],
    ids=range(6),
)
def test_refusals_name_the_cause(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(dtp.InputError, match=name) as refusal:
        dtp.load_spec({"array": {"shape": [4], "element": {"file": name}}}, tmp_path)
    assert words in str(refusal.value)


def test_embedded_files_are_taken_in_numerical_order(tmp_path):
    for k in range(11):
        (tmp_path / f"e_{k + 1}.ffd").write_text("0 180 3\n0 270 4\n" + f"{k + 1} 0 0 0\n" * 12)
    spec = dtp.load_spec({"array": {"shape": [11], "element": {"files": "e_*.ffd"}}}, tmp_path)
    assert spec.antenna.geometry.element.table[0, 0, 0, 0].real * 11 == pytest.approx(range(1, 12))
    with pytest.raises(dtp.InputError, match="11 files for 12 elements"):
        dtp.load_spec({"array": {"shape": [12], "element": {"files": "e_*.ffd"}}}, tmp_path)


def test_patterns_referred_to_the_origin_are_not_counted_twice(tmp_path):
    for k, x in enumerate((-0.75, -0.25, 0.25, 0.75)):
        rows = table(
            "0 180 61\n0 355 72",
            lambda t, p, x=x: "{0.real} {0.imag} 0 0".format(
                np.exp(2j * np.pi * x * np.sin(np.radians(t)) * np.cos(np.radians(p)))
            ),
        )
        (tmp_path / f"e{k}.ffd").write_text(rows)
    element = {"files": "e*.ffd", "phase_reference": "origin"}
    spec = dtp.load_spec({"array": {"shape": [4], "element": element}}, tmp_path)
    assert dtp.measure(spec, np.ones(4)).psll_db == pytest.approx(-11.30, abs=0.01)


def test_scan_loss_follows_the_element():
    spec = dtp.load_spec({"array": {"shape": [8], "element": {"cosine": 1.5}}})
    assert spec.antenna.geometry.scan_loss_db(dtp.Scan(az_deg=60)) == pytest.approx(9.031, abs=1e-3)
