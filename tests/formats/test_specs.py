import numpy as np
import pytest

import dtp
from dtp.formats.specs.examples import examples

ARRAY = "[array]\nshape = [10, 6]\n"


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "spec.toml").write_bytes(text.encode(encoding))
    return dtp.load_spec(tmp_path / "spec.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_letter_case(tmp_path, encoding):
    spec = load(
        tmp_path,
        '# ±30°\r\n[Array]\r\nShape = [10, 6]\r\n[THINNING]\r\nsymmetry = "Quadrant"\r\n',
        encoding,
    )
    assert (spec.antenna.size, spec.thinning.symmetry) == (60, "quadrant")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (ARRAY + "spaceing = 0.5", "array: unknown key 'spaceing'; did you mean 'spacing'?"),
        (ARRAY + "[thining]", "did you mean 'thinning'?"),
        (
            ARRAY + "[demand]\nnotches = [{ az_deg = [1, 2], depth = -30 }]",
            "demand.notches[0]: unknown key 'depth'; did you mean 'depth_db'?",
        ),
        (ARRAY + "element = { cosin = 1 }", "did you mean 'cosine'?"),
        (ARRAY + "spacing = 0,5", "line 3, column 12); write decimals with a point"),
        (ARRAY + "spacing = -1", "array.spacing: should be a length above 0"),
        (ARRAY + '[thinning]\nsymmetry = "radial"', "'none', 'mirror' or 'quadrant'"),
        (ARRAY + "[thinning]\nactive = 61", "within the 60 elements"),
        (ARRAY + "[thinning]\nactive = [50, 40]", "rising [min, max]"),
        (ARRAY + '[thinning]\nactive = 42\nsymmetry = "quadrant"', "groups of 4"),
        (
            ARRAY + 'lattice = "triangular"\n[thinning]\nsymmetry = "quadrant"',
            "no quadrant symmetry",
        ),
        (ARRAY + "[accept]\npsll_db = 18", "accept.psll_db: should be less than 0"),
        (ARRAY + "[demand]\nscan = { az_deg = nan }", "demand.scan.az_deg"),
        (ARRAY + "[control]\nphase_bits = 9", "less than or equal to 8"),
        (ARRAY + "band_hz = [1e9, 2e9]", "frequency_hz within it"),
        ("[array]\nshape = [100000, 100000]", "2 to 65,536"),
        ("[array]\nshape = [10, 10]\nspacing = 500", "Check the unit"),
        ('[array]\npositions = "absent.csv"', "absent.csv: cannot be read"),
        ("a = " + "[" * 5000, "nested"),
        ("", "array: is required"),
    ],
    ids=range(20),
)
def test_errors_name_the_file_the_key_and_what_is_allowed(tmp_path, text, words):
    with pytest.raises(dtp.InputError, match=r"spec\.toml") as refusal:
        load(tmp_path, text)
    assert words in str(refusal.value)


def test_lattice_numbering_and_shapes():
    def positions(**array):
        return dtp.load_spec({"array": array}).antenna.positions

    assert positions(shape=[3, 2], spacing=[0.5, 0.6])[[1, 3], :2].tolist() == [
        [0, -0.3],
        [-0.5, 0.3],
    ]
    triangle = positions(shape=[2, 2], lattice="triangular")[:3]
    assert np.linalg.norm(triangle - np.roll(triangle, 1, axis=0), axis=1) == pytest.approx(0.5)
    assert len(positions(shape=[40, 20], aperture="ellipse")) == pytest.approx(
        200 * np.pi, rel=0.02
    )
    assert len(positions(shape=[40, 20], aperture="circle")) == pytest.approx(100 * np.pi, rel=0.02)
    rings = positions(rings=[{"radius": 0, "count": 1}, {"radius": 0.5, "count": 4}])
    assert rings[:3, :2].tolist() == [[0, 0], [0.5, 0], [0, 0.5]]


def test_the_examples_load():
    assert {dtp.load_spec(name).antenna.size for name in examples()} == {
        8,
        100,
        200,
        384,
        1024,
        4096,
    }
