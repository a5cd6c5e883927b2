import csv
import json
import shutil
import subprocess

import pytest
import scipy.io

import dtp
from lookup_tables import export_table
from tests.mixes import Mix
from tests.rig import run_dtp


def test_json_csv_and_mat_read_back(line_table, tmp_path):
    for suffix in ("json", "csv", "mat"):
        export_table(line_table, tmp_path / f"t.{suffix}")
    masks, entry = [e.mask.hex() for e in line_table], line_table[70]
    document = json.loads((tmp_path / "t.json").read_text())
    assert [e["mask"] for e in document["entries"]] == masks
    assert document["entries"][70]["notches"] == [{"az_deg": [-48, -44], "depth_db": -35}]
    assert document["entries"][70]["notch_db"] == [entry.notch_db]
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row["mask_hex_element_0_is_top_bit"][2:] for row in rows] == masks
    assert float(rows[70]["notch_az_low_deg"]) == -48
    matlab = scipy.io.loadmat(tmp_path / "t.mat")
    assert (matlab["on"][70] == line_table.on(70)).all() and matlab["scan_az_deg"][70, 0] == -40


def as_digits(table, number):
    return "".join(str(int(bit)) for bit in table.on(number))


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")
def test_the_header_compiles_and_holds_the_bits(line_table, tmp_path):
    export_table(line_table, tmp_path / "7 lut.h")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "7 lut.h"\nint main(void) {\n'
        "for (uint32_t k = 0; k < DTP_7_LUT_ELEMENTS; k++) putchar('0' + dtp_7_lut_is_on(70, k));\n"
        'printf(" %g", dtp_7_lut_entries[70].notch_az_low_deg); return 0; }\n'
    )
    subprocess.run(
        ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "main.c"], cwd=tmp_path, check=True
    )
    assert (
        subprocess.check_output([tmp_path / "a.out"], text=True)
        == as_digits(line_table, 70) + " -48"
    )


def test_mem_reads_back(line_table, tmp_path):
    export_table(line_table, tmp_path / "t.mem")
    words = [line.split("//") for line in (tmp_path / "t.mem").read_text().splitlines()[3:]]
    assert [word.strip() for word, _ in words] == [entry.mask.hex() for entry in line_table]
    assert words[70][1].split()[:5] == ["70", "-40", "0", "-48", "-44"]


@pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus Verilog is not installed")
def test_verilog_loads_the_mem(line_table, tmp_path):
    export_table(line_table, tmp_path / "t.mem")
    (tmp_path / "t.v").write_text(
        'module t; reg [103:0] masks [0:1177]; initial begin $readmemh("t.mem", masks);\n'
        '$display("%b", masks[70][103:4]); end endmodule\n'
    )
    subprocess.run(["iverilog", "t.v"], cwd=tmp_path, check=True)
    assert subprocess.check_output(["vvp", "a.out"], cwd=tmp_path, text=True).strip() == as_digits(
        line_table, 70
    )


def test_logic_can_read_which_entries_are_acceptable(line_table, tmp_path, caplog):
    export_table(line_table, tmp_path / "t.mem")
    bits = [line[0] for line in (tmp_path / "t_valid.mem").read_text().splitlines()[2:]]
    assert bits == [f"{entry.acceptable:d}" for entry in line_table] and "0" in bits
    assert f"{bits.count('0')} of the 1,178 entries are not acceptable" in caplog.text


@pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus Verilog is not installed")
def test_a_schedules_module_gives_each_dwells_word(tmp_path):
    Mix("phases", tmp_path, table={}).table()
    (tmp_path / "dwells.csv").write_text("az_deg\n3\n-7\n3\n")
    for out in ("beams.v", "beams.json"):
        run_dtp("schedule", "t.dtp", "dwells.csv", "--slots", 2, "--out", out, cwd=tmp_path)
    (tmp_path / "t.v").write_text(
        "module t; reg clk = 0; reg [1:0] k; beams b(.clk(clk), .dwell(k));\n"
        "initial for (k = 0; k < 3; k = k + 1) begin repeat (4) #1 clk = !clk;\n"
        '$display("%b %b %b", b.acceptable, b.mask, b.phases); end endmodule\n'
    )
    subprocess.run(["iverilog", "t.v", "beams.v"], cwd=tmp_path, check=True)
    words = map(
        dtp.ControlWord.model_validate, json.loads((tmp_path / "beams.json").read_text())["words"]
    )
    printed = subprocess.check_output(["vvp", "a.out"], cwd=tmp_path, text=True)
    for line, word in zip(printed.splitlines(), words, strict=True):
        mask = "".join(f"{on:d}" for on in word.on.tolist())
        assert line == f"1 {mask} " + "".join(f"{code:05b}" for code in word.phase_codes)
