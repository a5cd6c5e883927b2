"""A row lands on the element that it names, and no cell is lost in silence."""

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import dtp
from dtp.antenna.directions import angle_directions
from dtp.formats.sequences.dwells import read_dwells
from dtp.formats.sequences.probes import read_readings
from dtp.formats.sets.reader import read_any_set

K = np.arange(12)
X, Y = K % 4 * 0.5, K // 4 * 0.5
GAIN, PHASE = np.round(np.sin(K), 2), np.round(50 * np.cos(K), 1)
RESPONSES = 10 ** (GAIN / 20) * np.exp(1j * np.radians(PHASE))
NAMES = [f"P{k + 1}" for k in K]
SHUFFLED = np.random.default_rng(0).permutation(12)


def sheet(header, *columns, order=SHUFFLED):
    return "\n".join([header, *(",".join(str(column[k]) for column in columns) for k in order)])


def calibration(folder, text, name="cal.csv", **keys):
    (folder / "layout.csv").write_text(sheet("name,x,y", NAMES, X, Y, order=K))
    if text:
        (folder / name).write_text(text)
    array = {"positions": "layout.csv", "unit": "wavelength", "frequency_hz": 1e9}
    spec = dtp.load_spec({"array": array, "hardware": {"calibration": name} | keys}, folder)
    return spec.antenna.feed.hardware.calibration


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (sheet("name,gain_db,phase_deg", NAMES, GAIN, PHASE), {}),
        (sheet("row,col,gain_db,phase_deg", K // 4, K % 4, GAIN, PHASE), {}),
        (sheet("x,y,re,im", X, Y, RESPONSES.real, RESPONSES.imag), {}),
        (sheet("name,measured gain (dB),measured phase (deg)", NAMES, GAIN, PHASE), {}),
        (sheet("name,gain_db,phase_deg,note", NAMES, GAIN, PHASE, ['"new, 2 m\nlong"'] * 12), {}),
        (sheet("name,gain_db,delay_ns", NAMES, GAIN, -PHASE / 360), {}),
        ("\n".join(f"{c.real:.6f}{c.imag:+.6f}i" for c in RESPONSES), {}),
        (sheet("name,gain_db,phase_deg", NAMES, -GAIN, -PHASE), {"calibration_kind": "correction"}),
        (sheet("a,b", GAIN, PHASE, order=K), {"calibration_columns": ["gain_db", "phase_deg"]}),
    ],
    ids=range(9),
)
def test_calibrations_as_people_have_them(tmp_path, text, keys):
    np.testing.assert_allclose(calibration(tmp_path, text, **keys), RESPONSES, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (sheet("name,gain_db,phase_deg", NAMES, GAIN, PHASE, order=K[K != 4]), "P5"),
        (sheet("name,gain_db,phase_deg", NAMES, GAIN, PHASE, order=[*K[:-1], 2]), "P3"),
        (sheet("name,gain_db,phase_deg", [*NAMES[:-1], "Q7"], GAIN, PHASE), "Q7"),
        (sheet("name,gain_db,phase", NAMES, GAIN, np.radians(PHASE) + 6), "deg"),
    ],
    ids=["missing", "repeated", "unknown", "no unit"],
)
def test_what_is_unclear_is_named(tmp_path, text, words):
    with pytest.raises(dtp.InputError, match=words):
        calibration(tmp_path, text)


def test_an_empty_gain_marks_a_dead_element(tmp_path):
    text = sheet("name,gain_db,phase_deg", NAMES, ["", "NaN", *GAIN[2:]], PHASE)
    assert np.flatnonzero(calibration(tmp_path, text) == 0).tolist() == [0, 1]


def test_matlab_files(tmp_path):
    savemat(tmp_path / "cal.mat", {"cal": RESPONSES}, format="4")
    np.testing.assert_allclose(calibration(tmp_path, None, "cal.mat"), RESPONSES, atol=1e-5)
    savemat(tmp_path / "cal.mat", {"cal": RESPONSES, "steering": np.exp(1j * K)})
    with pytest.raises(dtp.InputError, match="steering"):
        calibration(tmp_path, None, "cal.mat")


def test_numbers_join_to_the_layouts_own(tmp_path, caplog):
    (tmp_path / "layout.csv").write_text(sheet("element,x,y", K, X, Y))
    (tmp_path / "cal.csv").write_text(sheet("element,gain_db,phase_deg", K, GAIN, PHASE, order=K))
    array = {"positions": "layout.csv", "unit": "wavelength"}
    spec = dtp.load_spec({"array": array, "hardware": {"calibration": "cal.csv"}}, tmp_path)
    np.testing.assert_allclose(
        spec.antenna.feed.hardware.calibration, RESPONSES[SHUFFLED], atol=1e-5
    )
    assert "order" in caplog.text


def test_a_set_of_true_and_false_by_position(tmp_path):
    (tmp_path / "set.csv").write_text(sheet("x,y,on", X, Y, K % 5 > 0))
    found = read_any_set(dtp.load_spec({"array": {"shape": [4, 3]}}), tmp_path / "set.csv")
    assert found.on.tolist() == (K % 5 > 0).tolist()


@pytest.mark.parametrize("cell", ["#REF!", "=A2*2", None])
def test_a_workbook_loses_no_cell(tmp_path, cell):
    book = openpyxl.Workbook()
    for row in [("x", "y"), *zip(X, Y, strict=True)]:
        book.active.append(row)
    book.active.row_dimensions[1048576].height = 13
    book.active["B6"] = cell or Y[4]
    book.create_sheet("Other").append([1, 2])
    book.save(tmp_path / "layout.xlsx")
    content = {"array": {"positions": "layout.xlsx", "unit": "wavelength", "sheet": "Sheet"}}
    if cell is None:
        assert dtp.load_spec(content, tmp_path).antenna.positions[:, 1].tolist() == Y.tolist()
    else:
        with pytest.raises(dtp.InputError, match="B6"):
            dtp.load_spec(content, tmp_path)


def element_of(folder, name, text):
    (folder / name).write_text(text)
    return dtp.load_spec({"array": {"shape": [4], "element": {"file": name}}}, folder).antenna


def test_a_cst_field_in_padded_volts_is_a_field(tmp_path):
    header = "Theta [deg.]  Phi   [deg.]  Abs(E   )[V     ]  Abs(Theta)[V     ]  Phase(Theta)[deg.]"
    header += "  Abs(Phi  )[V     ]  Phase(Phi  )[deg.]  Ax.Ratio[      ]\n" + "-" * 120
    rows = [
        f"{theta} {phi} {field} {field} 0 0 0 1"
        for phi in range(0, 360, 45)
        for theta in range(0, 181, 5)
        for field in [max(np.cos(np.radians(theta)), 1e-3)]
    ]
    antenna = element_of(tmp_path, "e.txt", "\n".join([header, *rows]))
    powers = antenna.geometry.element_power(angle_directions(np.array([0.0, 60.0]), 0.0))
    assert powers[1] / powers[0] == pytest.approx(0.25, rel=0.01)


def test_a_grasp_near_field_is_refused(tmp_path):
    cut = "Field data\n-180 5 73 0 3 1 3\n" + "1 0 0 0 0.5 0\n" * 73
    with pytest.raises(dtp.InputError, match="near"):
        element_of(tmp_path, "e.cut", cut)


def test_a_column_of_probe_numbers_is_not_taken_for_readings(tmp_path):
    (tmp_path / "r.csv").write_text("probe\n0\n1\n2\n")
    with pytest.raises(dtp.InputError, match="power_db"):
        read_readings(tmp_path / "r.csv", 100)


def test_dwells_with_a_row_of_units_and_empty_notch_columns(tmp_path):
    text = "time_ms,az_deg,notch_az_low_deg,notch_az_high_deg\nms,deg,deg,deg\n5,10,,\n10,11,,\n"
    (tmp_path / "d.csv").write_text(text)
    dwells, _ = read_dwells(tmp_path / "d.csv", 100)
    assert [(each["time_s"], each["notches"]) for each in dwells] == [(0.005, []), (0.01, [])]
