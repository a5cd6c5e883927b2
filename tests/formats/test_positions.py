import numpy as np
import pytest

import dtp
from dtp.formats.positions.reader import read_layout

ROWS = [(0.0, 0.0), (42.5, 0.0), (-42.5, 21.25), (1085.0, -7.0)]
MILLIMETRE_HZ = 299_792_458e3  # at which a millimetre is a wavelength


def lines(form, header="", comma=False):
    body = "\n".join(form.format(x=x, y=y, k=k + 1) for k, (x, y) in enumerate(ROWS)) + "\n"
    return header + (body.replace(".", ",") if comma else body)


def read(tmp_path, text, unit=None, encoding="utf-8", **options):
    (tmp_path / "layout.csv").write_bytes(text.encode(encoding))
    return read_layout(tmp_path / "layout.csv", MILLIMETRE_HZ, unit, **options).positions


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        (lines("{x},{y}"), "mm"),
        (lines("{x}, {y}, 0"), "mm"),
        (lines("{k}, 7, {x}, {y}", "id, row, x, y\n"), "mm"),
        (lines("Source {k},{x},{y}", "name,x,y\n"), "mm"),
        (lines("{k}\t{y}\t{x}", "Element #\ty (mm)\tx (mm)\n"), None),
        (lines("{x},{y},", "x,y,z\n"), "mm"),
        (lines("{x} {y}", "Array 7\n"), "mm"),
        (lines("{x} {y}", comma=True), "mm"),
        (lines("{x};{y}", "sep=;\nX;Y\n", comma=True), "mm"),
        (lines("{x}\t{y}", "Station 4, rev 2\n\n"), "mm"),
        (lines("{k},{x},{y}"), "mm"),
        (lines("{k} {x} {y} 0"), "mm"),
        (lines("E{k},{x},{y}"), "mm"),
        (lines("{x},{y},0,0,0,0", "# OSKAR layout\n"), "mm"),
        (lines("{y}|{x}", "Y [mm]|X [mm]\n"), None),
        (lines("{k},{y},a b,{x}", "id,y_mm,name,x_mm\n"), None),
        (lines("{x}  {y}", "x (mm)  y (mm)\n-----  -----\n"), None),
        (lines("{x:e} {y:e}", "# x/mm y/mm\n"), None),
        (lines("{x},{y}", "x,y\nmm,mm\n"), None),
        (lines("{x},{y} # checked", "% units: millimetres\n"), None),
        (lines("{x}mm,{y}mm", "posX,posY\n"), None),
        (lines("{x},{y},,", "Array 7,,,\n,,,\nEast (mm),North (mm),,\n") + ",,,\n", None),
        (lines("port {k} {x} {y}", "Element name  X in mm  Y in mm\n"), None),
        ('x,y\n0,0\n"42,5",0\n"-42,5","21,25"\n"1.085,0",-7\n', "mm"),
        ('x,y\n0,0\n42.5,0\n\u221242.5,21.25\n"1,085.00",-7\nTotal: 4\n', "mm"),
    ],
)
def test_ways_of_writing_the_same_layout(tmp_path, text, unit):
    np.testing.assert_allclose(read(tmp_path, text, unit), np.pad(ROWS, ((0, 0), (0, 1))))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    text = lines("{x};{y}", "Maße\nx (µm);y (µm)\n").replace("\n", newline)
    np.testing.assert_allclose(read(tmp_path, text, encoding=encoding)[:, :2] * 1000, ROWS)


def test_hfss_exports_are_in_metres(tmp_path):
    text = lines(
        "A[{k},1]patch:1 element_{k} {x:e}  {y:e}  0.0e+00", "Source Name   File Name   X   Y   Z\n"
    )
    np.testing.assert_allclose(read(tmp_path, text)[:, :2] / 1000, ROWS)


def test_columns_can_be_named_in_the_spec(tmp_path):
    found = read(tmp_path, lines("{y},5,{x},7"), "mm", columns=["y", "skip", "x", "skip"])
    np.testing.assert_allclose(found[:, :2], ROWS)


def test_a_line_at_unit_spacing_is_not_taken_for_an_index(tmp_path):
    assert read(tmp_path, "0,0,0\n1,0,0\n2,0,0\n", "mm")[:, 0] == pytest.approx([0, 1, 2])


@pytest.mark.parametrize(
    ("text", "unit", "words"),
    [
        (lines("{x},{y}"), None, "gives no unit"),
        (lines("{x},{y}", "x (m),y (m)\n"), "mm", "says its unit is m, but array.unit is mm"),
        (lines("{x},{y}", "x (furlong),y (furlong)\n"), "mm", "unit of the column"),
        ("0,0\n1,2\n\n0,0\n", "mm", "line 4: is a duplicate of the position on line 1"),
        ("x,y\n0,0\n1,oops\n2,2\n", "mm", "line 3, column 'y': 'oops' is not a number"),
        ("0,oops\n1,1\n2,2\n3,4\n", "mm", "line 1, column 2"),
        ("n/a,0\n1,1\n2,2\n3,4\n", "mm", "line 1, column 1"),
        ("x,y\n0,0\n1,\n2,2\n", "mm", "line 3, column 'y': has no value"),
        ("x,y\n0,0\n1,nan\n2,2\n", "mm", "line 3"),
        ("x,y\n0,5,1,5\n2,5,3,5\n", "mm", "decimal commas"),
        ("0,5,1,5\n7,5,3,5\n", "mm", "no header that names x and y"),
        ("0.5;1,5\n2;3\n", "mm", "mixes decimal points and decimal commas"),
        ("x,y,x\n1,2,3\n", "mm", "both give x"),
        ("radius,phi\n1,20\n2,30\n", "mm", "polar"),
        ("", "mm", "no rows"),
        ("PK\x03\x04", "mm", "save it as CSV"),
        ("1,2\n" * 300_000, "mm", "limit"),
    ],
    ids=range(17),
)
def test_refusals_name_the_cause(tmp_path, text, unit, words):
    with pytest.raises(dtp.InputError, match=r"layout\.csv") as refusal:
        read(tmp_path, text, unit)
    assert words in str(refusal.value)


def test_a_rounded_shuffled_triangular_layout_measures_as_the_ideal_one(tmp_path):
    ideal = dtp.load_spec(
        {"array": {"shape": [12, 12], "lattice": "triangular", "aperture": "circle"}}
    )
    shuffled = np.random.default_rng(0).permutation(ideal.antenna.positions)
    np.savetxt(tmp_path / "a.txt", shuffled[:, :2] + 3.3, "%.4f")
    spec = dtp.load_spec({"array": {"positions": "a.txt", "unit": "wavelength"}}, tmp_path)
    on = np.ones(len(shuffled))
    assert dtp.measure(spec, on).psll_db == pytest.approx(dtp.measure(ideal, on).psll_db, abs=0.01)


def test_a_wrong_unit_shows_in_the_spacing(tmp_path):
    (tmp_path / "a.csv").write_text("0,0\n0.043,0\n0.086,0\n")
    array = {"positions": "a.csv", "unit": "mm", "frequency_hz": 3.5e9}
    with pytest.raises(dtp.InputError, match=r"0\.000502 wavelengths apart.*wrong unit"):
        dtp.load_spec({"array": array}, tmp_path)
    assert dtp.load_spec({"array": array | {"check_spacing": False}}, tmp_path).antenna.size == 3
