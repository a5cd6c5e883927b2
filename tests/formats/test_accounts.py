"""Every line and column of a sheet is either read or reported, and no heading is guessed."""

import csv
import json
import logging
import re
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtp
from dtp.formats.sequences.dwells import DWELLS, read_dwells
from dtp.formats.sequences.tracks import read_track
from dtp.formats.sheets.account import LEFT
from dtp.formats.sheets.grid import Grid
from dtp.formats.sheets.reader import read_columns
from tests.rig import run_dtp
from tests.unit import Unit, toml_of

NAMES = ["a", "end", "totalled", "source B", "007", "count", "note"]
OTHERS = ["el_beamwidth", "t_dwell", "null_low_deg", "remark", "az_step", "time_fortnights"]


@pytest.mark.slow
@settings(max_examples=300)
@given(
    records=st.lists(
        st.tuples(st.sampled_from(NAMES), st.integers(-600, 600), st.sampled_from(["", "7", "x"])),
        min_size=1,
        max_size=6,
    ),
    other=st.sampled_from(OTHERS),
    order=st.permutations(range(3)),
    separator=st.sampled_from(",;\t|"),
    above=st.lists(st.sampled_from(["", "Beam table", "[Sector 3]", "# by hand"]), max_size=2),
    between=st.sampled_from([None, "", "# a remark"]),
    below=st.sampled_from([None, "", "END", "Checked on Monday"]),
)
def test_every_line_and_column_is_read_or_reported(
    records, other, order, separator, above, between, below
):
    mark = "," if separator == ";" else "."
    table = [("id", "az_deg", other)]
    table += [(name, f"{tenths / 10}".replace(".", mark), cell) for name, tenths, cell in records]
    lines = [*above, *(separator.join(row[k] for k in order) for row in table), below]
    lines.insert(len(above) + 2, between)
    lines = [line for line in lines if line is not None]
    heard, log = BufferingHandler(100), logging.getLogger("dtp")
    log.addHandler(heard)
    try:
        sheet = read_columns(Grid(Path("d.csv"), "\n".join(lines) + "\n"), DWELLS, 100)
    finally:
        log.removeHandler(heard)
    warned = " ".join(record.getMessage() for record in heard.buffer)
    assert sheet.texts["id"] == [name for name, _, _ in records]
    assert sheet.columns["az_deg"].scaled.tolist() == [tenths / 10 for _, tenths, _ in records]
    assert sheet.columns.keys() == {"az_deg"}
    placed = sorted(number for numbers in sheet.account.lines.values() for number in numbers)
    assert placed == [number for number, line in enumerate(lines, 1) if line]
    assert (other in warned) == any(cell for _, _, cell in records)
    assert bool(len(sheet.account.lines[LEFT])) == bool(below) == ("not a data row" in warned)


def dwells_in(folder, text, named=()):
    (folder / "d.csv").write_text(text)
    return read_dwells(folder / "d.csv", 100, named)[0]


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [("time_millis", 0.04), ("Time (µs)", 4e-5), ("t", 40), ("time_min", 2400)],
)
def test_a_unit_in_any_known_spelling(tmp_path, heading, seconds):
    (dwell,) = dwells_in(tmp_path, f"az_deg,{heading}\n5,40\n")
    assert dwell["time_s"] == pytest.approx(seconds)


def test_an_unknown_unit_is_refused_until_the_user_names_the_column(tmp_path):
    text = "az_deg,time (ticks)\n5,40\n"
    with pytest.raises(dtp.InputError, match=r"unit.*ticks"):
        dwells_in(tmp_path, text)
    assert dwells_in(tmp_path, text, ["az_deg", "time_ms"])[0]["time_s"] == 0.04


@pytest.mark.parametrize(("last", "count"), [("Total,12.5", 2), ("Mean,6.25", 2), ("total,9", 3)])
def test_a_row_named_total_is_a_record_unless_it_sums_the_others(tmp_path, caplog, last, count):
    assert len(dwells_in(tmp_path, f"id,az_deg\na,5\nb,7.5\n{last}\n")) == count
    assert ("line 4" in caplog.text) == (count == 2)


def test_ids_come_back_as_they_were_typed(tmp_path):
    dwells = dwells_in(tmp_path, "beam_id,az_deg\n0042,1\n513,2\n1.50,3\n")
    assert [dwell["id"] for dwell in dwells] == ["0042", 513, "1.50"]


def test_bars_separate_although_a_cell_holds_commas(tmp_path):
    text = " az | el | codes\n----+----+------\n  5 |  1 | {1,2,3}\n  6 |  2 | {4,5,6}\n"
    assert [dwell["scan"]["el_deg"] for dwell in dwells_in(tmp_path, text)] == [1, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,callsign,az\n0,A,30\n0.5,B,-50\n1,A,31\n1.5,B,-51\n", "callsign"),
        ("time,az,Altitude\n0,30,20\n2,40,20\n", "Altitude"),
        ("Time (UTC),az\n2026-01-05 10:00:00,30\n2026-01-05 10:00:01,31\n", "seconds"),
        ("time,lat,lon\n0,51,0\n1,52,1\n", "az_deg"),
    ],
)
def test_what_a_track_does_not_give_is_named(tmp_path, caplog, text, cause):
    (tmp_path / "t.csv").write_text(text)
    try:
        read_track(tmp_path / "t.csv")
    except dtp.InputError as error:
        assert cause in str(error)
    else:
        assert cause in caplog.text


def test_check_shows_the_account_of_any_sheet(tmp_path):
    (tmp_path / "d.csv").write_text("Sector\nid,az_deg,el_beamwidth\na,1,3\nend,2,3\nChecked\n")
    done = run_dtp("check", "d.csv", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["records"] == 2
    assert "el_beamwidth" in done.stderr and "line 5" in done.stderr


def calibration_in(folder, text):
    (folder / "c.csv").write_text(text)
    sections = {"array": {"shape": [2], "frequency_hz": 1e9}, "hardware": {"calibration": "c.csv"}}
    return dtp.load_spec(sections, folder).antenna.feed.hardware


def test_a_group_delay_is_the_slope_of_the_phase_beside_it(tmp_path):
    hardware = calibration_in(tmp_path, "gain_db,phase_deg,Group Delay (ns)\n0,0,2\n0,-36,2.1\n")
    assert np.angle(hardware.calibration[1] / hardware.calibration[0], deg=True) == pytest.approx(
        -36
    )
    assert np.diff(hardware.delays) == pytest.approx([0.1])


def test_an_instruments_nan_is_no_phase(tmp_path):
    with pytest.raises(dtp.InputError, match=r"line 3.*no phase"):
        calibration_in(tmp_path, "gain_db,phase_deg\n0,5\n0,9.91E37\n")


def test_formulas_that_were_never_worked_out_are_refused(tmp_path):
    import xlsxwriter

    with xlsxwriter.Workbook(tmp_path / "p.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([("x", "y"), (0, "=1/2"), (0.5, "=1/4")]):
            sheet.write_row(row, 0, cells)
    with pytest.raises(dtp.InputError, match="formula"):
        dtp.load_spec({"array": {"positions": "p.xlsx", "unit": "wavelength"}}, tmp_path)


def test_an_id_starts_no_formula_where_semicolons_separate(line_file, tmp_path):
    (tmp_path / "d.json").write_text(json.dumps([{"id": "x;=1+1", "scan": {"az_deg": 0}}]))
    run_dtp("schedule", line_file, "d.json", "--out", "o.csv", cwd=tmp_path)
    rows = [*csv.reader((tmp_path / "o.csv").read_text().splitlines(), delimiter=";")]
    assert len(rows) == 2 and not any(cell.startswith("=") for row in rows for cell in row)


class Chamber:
    """A plan for a line of 12 with its beacon at 15°, and a unit that it is played on."""

    def __init__(self, folder):
        self.folder, sections = folder, {"array": {"shape": [12]}, "control": {"phase_bits": 6}}
        self.unit = Unit(dtp.load_spec(sections), 1, 20)
        (folder / "s.toml").write_text(toml_of(sections))
        run_dtp("calibrate", "s.toml", "--az", 15, "--plan", "plan.csv", cwd=folder)
        self.probes = [*csv.DictReader((folder / "plan.csv").read_text().splitlines())]

    def powers_db(self, sign=1):
        masks, codes = (
            np.array([list(bytes.fromhex(row[key][2:])) for row in self.probes], np.uint8)
            for key in ("mask", "phases")
        )
        weights = np.unpackbits(masks, axis=1)[:, :12] * np.exp(sign * 2j * np.pi * codes / 64)
        fields = weights * self.unit.responses @ self.unit.waves(15)
        return 20 * np.log10(np.abs(fields)) - 40 + self.unit.rng.normal(0, 0.05, len(fields))

    def fit(self, head, row, powers_db, foot=""):
        lines = [row.format(k=k, n=k + 1, db=each) for k, each in enumerate(powers_db)]
        (self.folder / "r.csv").write_text("\n".join([head, *lines, foot]))
        options = "--plan", "plan.csv", "--readings", "r.csv", "--out", "c.csv"
        return run_dtp("calibrate", "s.toml", *options, cwd=self.folder)

    def left_deg(self):
        found = np.genfromtxt(self.folder / "c.csv", delimiter=",", names=True)
        return self.unit.left(found["gain_db"], found["phase_deg"])[1]


@pytest.fixture(scope="module")
def chamber(tmp_path_factory):
    return Chamber(tmp_path_factory.mktemp("chamber"))


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("probe,Power (dBFS)", "{k},{db:.2f}"),
        ("Index,Channel Power (dBm)", "{k},{db:.2f}"),
        ("probe,power", "{k},{db:.2f} dBm"),
        ("Model;X1\nPoints;72\nprobe;power_db", "{k};{db:.2f}"),
    ],
)
def test_readings_as_instruments_log_them_with_the_plans_direction(chamber, head, row):
    done = chamber.fit(head, row, chamber.powers_db())
    assert done.returncode == 0 and chamber.left_deg() < 1, done.stderr


@pytest.mark.parametrize("lost", ["9.91E+37", "-nan(ind)", "-1.#J"])
def test_the_ways_to_write_no_reading(chamber, lost):
    powers = [lost if 20 <= k < 32 else round(db, 2) for k, db in enumerate(chamber.powers_db())]
    assert chamber.fit("probe,power_db", "{k},{db}", powers).returncode == 0
    assert chamber.left_deg() < 1


def test_a_preamble_is_no_header_and_no_data(chamber):
    done = chamber.fit("Mode;ANALYZER;\nValues;72;", "0.{k:02};{db:.2f};", chamber.powers_db())
    assert done.returncode == 2 and "header" in done.stderr


def test_the_file_is_blamed_for_its_scale_and_the_rig_for_its_sign(chamber):
    assert "scale" in chamber.fit("power_db", "{db:.2f}", chamber.powers_db() / 2).stderr
    assert "from 0" in chamber.fit("probe,power_db", "{n},{db:.2f}", chamber.powers_db()).stderr
    done = chamber.fit("power_db", "{db:.2f}", chamber.powers_db(sign=-1))
    assert re.search("warning.*mirror", done.stderr)
