"""A file's meaning is understood, or asked for. It is never guessed."""

import zipfile

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import dtp
from dtp.antenna.directions import direction_rows
from dtp.formats.sets.reader import read_any_set

POINTS = np.array([[0.55 * (k % 4), 0.6 * (k // 4), 0.01 * k] for k in range(12)])
THETAS, PHIS = np.arange(0, 181, 3.0), np.arange(0, 361, 5.0)


def rows(values, header="", separator=","):
    return "\n".join([header, *(separator.join(map(str, row)) for row in values)]) + "\n"


def layout(folder, text, name="layout.csv", **keys):
    if text:
        (folder / name).write_text(text)
    return dtp.load_spec(
        {"array": {"positions": name, "unit": "wavelength"} | keys}, folder
    ).antenna.positions


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (rows(POINTS[:, [1, 0, 2]], "N,E,U"), POINTS),
        (
            rows([(0.5 * k, 0.9 - 0.1 * k) for k in range(6)], "x,amplitude"),
            [(0.5 * k, 0, 0) for k in range(6)],
        ),
        (
            rows([(k + 1, 0.5 * k) for k in range(6)], "element,x"),
            [(0.5 * k, 0, 0) for k in range(6)],
        ),
        (rows(POINTS.T), POINTS),
        (
            "0, 0  # first\n0.5, 0, 0.1\n1.1, 0.6\n0.2, 0.7\n",
            [(0, 0, 0), (0.5, 0, 0.1), (1.1, 0.6, 0), (0.2, 0.7, 0)],
        ),
    ],
    ids=range(5),
)
def test_positions_mean_what_their_header_says(tmp_path, text, expected):
    np.testing.assert_allclose(layout(tmp_path, text), expected)


@pytest.mark.parametrize(
    "text",
    [rows(POINTS, "a,b,c"), rows([(float(k), 0.3 * k**2 % 1, k % 2 * 0.5) for k in range(9)])],
)
def test_unclear_columns_are_asked_for(tmp_path, text):
    with pytest.raises(dtp.InputError, match=r"array\.columns"):
        layout(tmp_path, text)
    assert layout(tmp_path, text, columns=["x", "y", "z"])[1, 0] in (0.55, 1)


@pytest.mark.parametrize("suffix", ["npy", "mat", "xlsx"])
@pytest.mark.parametrize("values", [POINTS, POINTS.T], ids=["rows", "columns"])
def test_binary_positions(tmp_path, suffix, values):
    np.save(tmp_path / "p.npy", values)
    savemat(tmp_path / "p.mat", {"pos": values})
    book = openpyxl.Workbook()
    for row in values.tolist():
        book.active.append(row)
    book.save(tmp_path / "p.xlsx")
    np.testing.assert_allclose(layout(tmp_path, None, f"p.{suffix}"), POINTS)


def test_pickles_and_vast_workbooks_are_refused(tmp_path):
    np.save(tmp_path / "p.npy", np.array([{}, {}]))
    with zipfile.ZipFile(
        tmp_path / "p.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("xl/workbook.xml", bytes(129 << 20))
    for name, words in (("p.npy", "pickle"), ("p.xlsx", "128 MB")):
        with pytest.raises(dtp.InputError, match=words):
            layout(tmp_path, None, name)


def test_a_panel_in_the_y_z_plane_is_noticed_and_can_be_turned(tmp_path, caplog):
    text = rows((POINTS * (1, 1, 0))[:, [2, 0, 1]], "x,y,z")
    layout(tmp_path, text)
    assert 'facing = "+x"' in caplog.text
    np.testing.assert_allclose(layout(tmp_path, text, facing="+x"), POINTS * (1, 1, 0))


def test_earth_centred_positions_are_noticed_and_can_be_levelled(tmp_path, caplog):
    east, north = np.array([0, 1, 0]), np.array([-1, 0, 1]) / 2**0.5
    text = rows((4517590.9, 0, 4487348.4) + POINTS[:, :1] * east + POINTS[:, 1:2] * north, "x,y,z")
    keys = {"unit": "m", "frequency_hz": "299.792458 MHz"}
    layout(tmp_path, text, **keys)
    assert "Earth-centred" in caplog.text
    level = layout(tmp_path, text, facing="auto", **keys)
    np.testing.assert_allclose(level - level[0], POINTS * (1, 1, 0), atol=1e-4)


def test_a_spacing_like_millimetres_is_noticed(caplog):
    dtp.load_spec({"array": {"shape": [8], "spacing": 15.8}})
    assert 'unit = "mm"' in caplog.text


def field(theta_deg, phi_deg):
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    return (0.001 + np.cos(theta / 2) ** 4) * (
        1 + np.sin(theta) * (0.4 * np.cos(phi) + 0.2 * np.sin(phi))
    )


def az_el_db(az_deg, el_deg):
    az, el = np.radians([az_deg, el_deg])
    angles = np.arccos(np.cos(el) * np.cos(az)), np.arctan2(np.sin(el), np.cos(el) * np.sin(az))
    return 20 * np.log10(field(*np.degrees(angles)))


def feko_block(hertz, tilt):
    names = " ".join(
        f'"{name}"' for name in ("Theta", "Phi", "Re(Etheta)", "Im(Etheta)", "Re(Ephi)", "Im(Ephi)")
    )
    head = f"\n#Frequency: {hertz}\n#Coordinate System: Spherical\n"
    head += f"#No. of Theta Samples: 61\n#No. of Phi Samples: 73\n# {names}"
    return rows([(t, p, field(t, p + tilt), 0, 0, 0) for p in PHIS for t in THETAS], head, " ")


GRID = [(t, p) for p in PHIS for t in THETAS]
FFS_HEAD = (
    "// CST Farfield Source File\n\n// Data Type\nFarfield\n\n"
    "// Radiated/Accepted/Stimulated Power , Frequency\n1\n1\n1\n2e9\n\n"
    "// >> Total #phi samples, total #theta samples\n73 61\n\n// >> Phi, Theta"
)
PATTERNS = {
    "feko.ffe": "##File Type: Far field\n" + feko_block(1e9, 90) + feko_block(2e9, 0),
    "cst.ffs": rows([(p, t, 0, 0, 0, field(t, p)) for t, p in GRID], FFS_HEAD, " "),
    "grasp.cut": "".join(
        rows(
            [(field(t, p), 0, 0, 0) for t in np.arange(-180, 181, 3.0)],
            f"Field data\n-180.0 3.0 121 {p} 3 1 2",
            " ",
        )
        for p in PHIS[:36]
    ),
    "az-el.csv": rows(
        [(a, e, az_el_db(a, e)) for a in range(-90, 91, 2) for e in range(-90, 91, 2)],
        "az,el,gain (dBi)",
    ),
    "loss.csv": rows(
        [(t, p, 5 - 20 * np.log10(field(t, p))) for t, p in GRID], "theta,phi,attenuation (dB)"
    ),
    "commas.ffd": rows(
        [(field(t, p), 0, 0, 0) for t in THETAS for p in PHIS], "0,180,61\n0,360,73"
    ),
}
TOWARDS = np.array([0, 20, 47, 61.0]), np.array([0, 358, 101, 203.0])


def gains_db(folder, name, text, frequency_hz=2e9, **keys):
    (folder / name).write_text(text)
    array = {"shape": [2], "frequency_hz": frequency_hz, "element": {"file": name} | keys}
    uv = np.sin(np.radians(TOWARDS[0])) * np.exp(1j * np.radians(TOWARDS[1]))
    powers = dtp.load_spec({"array": array}, folder).antenna.geometry.element_power(
        direction_rows(uv.real, uv.imag)
    )
    return 10 * np.log10(powers / powers[0])


@pytest.mark.parametrize("name", PATTERNS)
def test_each_format_gives_the_pattern(tmp_path, name):
    expected = 20 * np.log10(field(*TOWARDS) / field(0, 0))
    np.testing.assert_allclose(gains_db(tmp_path, name, PATTERNS[name]), expected, atol=0.03)


def test_one_cut_is_turned_about_boresight(tmp_path):
    text = rows([(a, -((a / 25) ** 2)) for a in range(-90, 91)], "angle,gain (dB)")
    np.testing.assert_allclose(
        gains_db(tmp_path, "cut.csv", text), -((TOWARDS[0] / 25) ** 2), atol=0.03
    )


def test_ludwig_parts_keep_their_sign_at_negative_theta(tmp_path):
    for k in range(2):
        (tmp_path / f"e{k}.cut").write_text(PATTERNS["grasp.cut"])
    spec = dtp.load_spec({"array": {"shape": [2], "element": {"files": "e*.cut"}}}, tmp_path)
    level_db = dtp.measure(spec, [1, 0]).pattern.level_db(20, -0.9)  # between phi 355 and 0
    assert level_db == pytest.approx(az_el_db(20, -0.9) - az_el_db(0, 0), abs=0.03)


def test_another_frequency_and_an_element_that_faces_away_are_noticed(tmp_path, caplog):
    gains_db(tmp_path, "cst.ffs", PATTERNS["cst.ffs"], frequency_hz=2.2e9)
    assert "2 GHz" in caplog.text
    along_x = [(t, p, 9 * np.sin(np.radians(t)) * np.cos(np.radians(p))) for t, p in GRID]
    gains_db(tmp_path, "x.csv", rows(along_x, "theta,phi,gain_db"))
    assert 'facing = "+x"' in caplog.text
    turned = gains_db(tmp_path, "x.csv", rows(along_x, "theta,phi,gain_db"), facing="+x")
    np.testing.assert_allclose(turned, 9 * np.cos(np.radians(TOWARDS[0])) - 9, atol=0.05)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.txt", "NAME x\nHORIZONTAL 360\n0 0\n1 0.1\n", "MSI"),
        ("a.s2p", "# GHz S MA R 50\n1 0 0\n", "Touchstone"),
        (
            "a.csv",
            rows([(t, p, 1.5) for t, p in GRID], "theta,phi,$width [mm]"),
            "no column of gain",
        ),
    ],
    ids=range(3),
)
def test_what_is_no_pattern_is_refused_by_name(tmp_path, name, text, words):
    with pytest.raises(dtp.InputError, match=words):
        gains_db(tmp_path, name, text)


GAINS_DB, PHASES_DEG, SHUFFLED = (
    np.array([0.5, -1, 0, 0.25]),
    np.array([10, -20, 35, 0]),
    [2, 0, 3, 1],
)
RESPONSES = 10 ** (GAINS_DB / 20) * np.exp(1j * np.radians(PHASES_DEG))


def calibration(folder, text):
    (folder / "cal.csv").write_text(text)
    spec = dtp.load_spec({"array": {"shape": [4]}, "hardware": {"calibration": "cal.csv"}}, folder)
    return spec.antenna.feed.hardware.calibration


@pytest.mark.parametrize(
    "text",
    [
        rows(zip(GAINS_DB, PHASES_DEG, strict=True), "gain_db,phase_deg"),
        rows(zip(RESPONSES.imag, RESPONSES.real, strict=True), "Imag;Real", ";").replace(".", ","),
        rows(
            [(PHASES_DEG[k], k, GAINS_DB[k]) for k in SHUFFLED],
            "Range 2\nPhase (deg),Element,Gain (dB)",
        ),
        rows(
            [(k + 1, GAINS_DB[k], np.radians(PHASES_DEG[k])) for k in SHUFFLED],
            "No.,S21 dB,phase_rad",
        ),
    ],
    ids=range(4),
)
def test_calibrations_as_users_save_them(tmp_path, text):
    np.testing.assert_allclose(calibration(tmp_path, text), RESPONSES, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (rows([(1.0, 0.5)] * 4), "no header"),
        (rows([(1, 20)] * 4, "gain,phase_deg"), "unit"),
        (rows([(0, 0)] * 3, "gain_db,phase_deg"), "3 rows for 4"),
        (rows([(k, 0, 0) for k in (0, 1, 1, 3)], "element,gain_db,phase_deg"), "line 4"),
    ],
)
def test_unclear_calibrations_are_refused(tmp_path, text, words):
    with pytest.raises(dtp.InputError, match=words):
        calibration(tmp_path, text)


@pytest.mark.parametrize(
    "text", ["1 0 1 1 1 0", "101110", "1,0,1\n1,1,0\n", '{"mask": "b8", "elements": 6}']
)
def test_sets_from_elsewhere(tmp_path, text):
    (tmp_path / "set.txt").write_text(text)
    on = read_any_set(dtp.load_spec({"array": {"shape": [3, 2]}}), tmp_path / "set.txt").on
    assert on.tolist() == [1, 0, 1, 1, 1, 0]


def test_a_wide_grid_and_a_design_are_read_as_they_lie(tmp_path):
    spec = dtp.load_spec({"array": {"shape": [12, 3]}})
    design = dtp.thin(spec, evaluations=1000)
    design.save(tmp_path / "d.json")
    design.save(tmp_path / "d.csv")
    np.save(tmp_path / "d.npy", design.on.reshape(3, 12))
    np.savetxt(tmp_path / "d.txt", design.on.reshape(3, 12), "%d")
    for suffix in ("json", "csv", "npy", "txt"):
        assert (read_any_set(spec, tmp_path / f"d.{suffix}").on == design.on).all()


@pytest.mark.parametrize("end", [",", ",checked", ";"])
def test_a_single_column_with_a_tail(tmp_path, end):
    text = f"x{end}\n" + "".join(f"{x}{end}\n" for x in (0, 1, 3, 4))
    assert layout(tmp_path, text)[:, 0].tolist() == [0, 1, 3, 4]


def test_a_spreadsheets_error_does_not_hide_a_row(tmp_path):
    with pytest.raises(dtp.InputError, match="DIV"):
        layout(tmp_path, rows(POINTS.T).replace("0.0", "#DIV/0!", 1))
