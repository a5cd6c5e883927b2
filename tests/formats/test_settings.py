"""A setting from elsewhere is judged as it stands, by `dtp measure`."""

import csv
import json

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import dtp
from dtp.commands.judging import judge_alone
from dtp.formats.sets.reader import read_any_set, read_sets
from lookup_tables import export_table
from tests.rig import run_dtp
from tests.unit import table_of, toml_of

K = np.arange(16)
TAPER = np.hamming(16) / np.hamming(16).max()
CODES = {"phase_bits": 5, "gain_bits": 6}
GAIN_CODES = np.rint(-40 * np.log10(TAPER))


def steering(az_deg):
    return np.exp(-1j * np.pi * K * np.sin(np.radians(az_deg)))


def phase_codes(az_deg):
    return np.rint(np.angle(steering(az_deg)) / (2 * np.pi) * 32) % 32


def spec_for(az_deg=None, **sections):
    demand = {} if az_deg is None else {"demand": {"scan": {"az_deg": az_deg}}}
    return {"array": {"shape": [16]}} | demand | sections


def write(path, **columns):
    rows = zip(*columns.values(), strict=True)
    path.write_text("\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]))
    return path


def measured(folder, spec, *arguments):
    (folder / "spec.toml").write_text(toml_of(spec))
    done = run_dtp("measure", "spec.toml", *arguments, "--json", cwd=folder)
    assert done.returncode in (0, 1), done.stderr
    return json.loads(done.stdout), done.stderr


WEIGHTS = TAPER * steering(20)
CODED = 10 ** (-GAIN_CODES / 40), np.exp(2j * np.pi * phase_codes(20) / 32)
DEGREES = np.angle(WEIGHTS, deg=True)


@pytest.mark.parametrize(
    ("columns", "control", "weights"),
    [
        ({"amplitude": TAPER}, {}, WEIGHTS),
        ({"weight": TAPER}, {}, WEIGHTS),
        ({"Power (linear)": TAPER**2}, {}, WEIGHTS),
        ({"amplitude_db": 20 * np.log10(TAPER), "phase_rad": np.angle(WEIGHTS)}, {}, WEIGHTS),
        ({"Atten (dB)": -20 * np.log10(TAPER), "Phase (deg)": DEGREES}, CODES, WEIGHTS),
        ({"re": WEIGHTS.real, "im": WEIGHTS.imag}, {}, WEIGHTS),
        ({"weight": WEIGHTS}, {}, WEIGHTS),
        ({"on": K % 5 > 0, "phase_deg": DEGREES}, {}, (K % 5 > 0) * steering(20)),
        ({"amplitude": TAPER, "phase_code": phase_codes(20)}, CODES, TAPER * CODED[1]),
        ({"gain_code": GAIN_CODES, "phase_deg": DEGREES}, CODES, CODED[0] * steering(20)),
        ({"gain_code": GAIN_CODES, "phase_code": phase_codes(20)}, CODES, CODED[0] * CODED[1]),
    ],
)
def test_any_mix_of_quantities_gives_its_own_weights(tmp_path, caplog, columns, control, weights):
    path = write(tmp_path / "w.csv", **columns)
    spec = dtp.load_spec(spec_for(20, control=control))
    found = judge_alone(read_any_set(spec, path), path).design.verdict.excitation.weights
    common = np.vdot(weights, found)
    assert np.allclose(found * abs(common) / common, weights, atol=1e-5)
    assert "not used" not in caplog.text and "not read" not in caplog.text


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"amplitude": 20 * np.log10(TAPER)}, "line 2: a linear amplitude cannot be negative"),
        ({"phase": DEGREES}, "radians or degrees"),
        ({"gain": TAPER}, "unit of 'gain' is unclear"),
        ({"attenuation": GAIN_CODES}, "dB or a code"),
        ({"phase_code": phase_codes(20)}, "control.phase_bits"),
        ({"re": TAPER, "on": K * 0 + 1}, "no column im"),
        ({"on": K * 0 + 1, "amplitude": [*TAPER[:-1], "NaN"]}, "line 17: an element that is on"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, columns, cause):
    with pytest.raises(dtp.InputError, match=cause):
        read_any_set(dtp.load_spec(spec_for()), write(tmp_path / "w.csv", **columns))


def test_a_drive_above_full_draws_a_warning(tmp_path, caplog):
    read_any_set(dtp.load_spec(spec_for()), write(tmp_path / "w.csv", amplitude=2 * TAPER))
    assert "6.02 dB above full drive" in caplog.text


def test_codes_that_point_elsewhere_are_judged_by_themselves(tmp_path):
    write(tmp_path / "w.csv", phase_code=phase_codes(-20))
    spec = spec_for(20, control={"phase_bits": 5}, accept={"psll_db": -11})
    figures, said = measured(tmp_path, spec, "w.csv")
    assert not figures["acceptable"] and figures["psll_db"] > 10
    assert (
        figures["beam_az_deg"] == pytest.approx(-20, abs=0.2) and "point the beam at az -" in said
    )


def test_the_beam_of_a_plane_is_found(tmp_path):
    spec = dtp.load_spec({"array": {"shape": [9, 7], "element": {"cosine": 0.1}}})
    turns = spec.antenna.positions[:, :2] @ dtp.Scan(az_deg=-31, el_deg=18).uv
    path = write(tmp_path / "w.csv", phase_deg=-360 * turns)
    beam = judge_alone(read_any_set(spec, path), path).beam_elsewhere
    assert (beam.az_deg, beam.el_deg) == pytest.approx((-31, 18), abs=0.3)


SCANS = np.array([-30.0, 0.0, 25.0])


@pytest.mark.parametrize("heading", ["phase_code_{}", "Ch {} Phase Code", "el{}_ph_state"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_codebook_gets_a_row_for_each_beam(tmp_path, heading, first):
    codes = np.array([phase_codes(az) for az in (-30, 0, -25)], int)
    columns = {heading.format(k + first): codes[:, k] for k in K}
    write(tmp_path / "b.csv", beam=["left", "middle", "right"], az_deg=SCANS, **columns)
    spec = spec_for(control={"phase_bits": 5}, accept={"psll_db": -12})
    found, said = measured(tmp_path, spec, "b.csv", "--out", "rows.csv")
    beams = found["beams"]
    assert [(b["beam"], b["acceptable"]) for b in beams] == [
        ("left", True),
        ("middle", True),
        ("right", False),
    ]
    assert beams[1]["psll_db"] == pytest.approx(-13.15, abs=0.03)
    assert beams[2]["beam_az_deg"] == pytest.approx(-25, abs=0.3) and "first being right" in said
    assert len([*csv.DictReader((tmp_path / "rows.csv").open())]) == 3
    one = measured(tmp_path, spec, "b.csv", "--beam", "left")[0]
    assert one["psll_db"] == beams[0]["psll_db"]


def test_beams_with_no_scans_are_judged_where_they_point(tmp_path):
    savemat(tmp_path / "b.mat", {"phases": np.angle([steering(az) for az in SCANS])})
    beams = measured(tmp_path, spec_for(), "b.mat", "--columns", "phase_rad*")[0]["beams"]
    assert [b["az_deg"] for b in beams] == pytest.approx(SCANS, abs=0.02)
    assert [b["psll_db"] for b in beams] == pytest.approx([-13.15] * 3, abs=0.03)


def test_a_codebook_may_have_a_row_for_each_element_of_each_beam(tmp_path):
    phases = np.angle([steering(az) for az in SCANS], deg=True).ravel()
    path = write(tmp_path / "b.csv", az_deg=SCANS.repeat(16), element=[*K] * 3, phase_deg=phases)
    found = read_sets(dtp.load_spec(spec_for()), path)
    assert [each.demand.scan.az_deg for each in found] == SCANS.tolist()
    assert np.allclose(np.exp(1j * found[2].phases_rad), steering(25))


def test_a_tables_export_is_a_codebook(tmp_path):
    grid = {
        "scan_az_deg": {"start": -20, "stop": 20, "step": 20},
        "notch_az_deg": {"start": 50, "stop": 60, "step": 10, "width": 2},
    }
    sections = {"control": CODES, "accept": {"psll_db": -16, "notch_db": -30}}
    table = table_of(tmp_path, [16], table=grid, **sections)
    export_table(table, tmp_path / "t.csv")
    found, said = measured(tmp_path, spec_for(**sections), "t.csv")
    assert [b["psll_db"] for b in found["beams"]] == pytest.approx(
        [e.psll_db for e in table], abs=1e-3
    )
    assert [b["notch_db"] for b in found["beams"]] == [
        [] if e.notch_db is None else [pytest.approx(e.notch_db, abs=1e-3)] for e in table
    ]
    assert "warning" not in said


def test_a_workbooks_cells_are_not_split_again(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["beam", "az_deg", *(f"amplitude {k}" for k in K)])
    for name in ("a; b, 1 2", "c|d 3"):
        book.active.append([name, 10, *TAPER])
    book.save(tmp_path / "b.xlsx")
    found = read_sets(dtp.load_spec(spec_for()), tmp_path / "b.xlsx")
    assert [each.name for each in found] == ["a; b, 1 2", "c|d 3"]
    assert np.allclose(found[1].amplitudes, TAPER, rtol=1e-14)


def test_a_design_for_other_hardware_says_that_it_is_steered_anew(tmp_path, caplog):
    sections = spec_for(20, control={"phase_bits": 5})
    dtp.thin(dtp.load_spec(sections), evaluations=200).save(tmp_path / "d.json")
    calibration = {"gain_db": [0] * 16, "phase_deg": (K**2 * 9).tolist()}
    built = dtp.load_spec(sections | {"hardware": {"calibration": calibration}})
    judged = judge_alone(read_any_set(built, tmp_path / "d.json"), tmp_path)
    assert judged.design.psll_db < -11 and "phase codes are not used" in caplog.text
