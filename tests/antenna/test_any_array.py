"""Arrays as users have them: typed, turned, curved, irregular and wideband."""

import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtp
from dtp.antenna.layout import lattice
from lookup_tables import build_table
from tests.reference import Reference, unit


def turned(points, turn_deg):
    plane = (points[:, 0] + 1j * points[:, 1]) * np.exp(1j * np.radians(turn_deg))
    return np.column_stack([plane.real, plane.imag, points[:, 2]])


def bent(points, radius):
    angle = (points[:, 0] - points[:, 0].mean()) / radius
    return np.column_stack([radius * np.sin(angle), points[:, 1], radius * (np.cos(angle) - 1)])


def spec_at(points, array=None, **sections):
    return dtp.load_spec({"array": {"positions": points.tolist(), **(array or {})}, **sections})


@pytest.mark.slow
@settings(max_examples=25)
@given(
    shape=st.sampled_from([(24,), (9, 6)]),
    jitter=st.sampled_from([0, 0.0008, 0.08]),
    turn_deg=st.sampled_from([0, 30, 77]),
    radius=st.sampled_from([None, 9]),
    cosine=st.sampled_from([None, 1.5]),
    bits=st.sampled_from([None, 4]),
    half_band=st.sampled_from([0, 0.03]),
    seed=st.integers(0, 1000),
)
def test_every_level_is_that_of_a_direct_sum(
    shape, jitter, turn_deg, radius, cosine, bits, half_band, seed
):
    rng, points, plane = np.random.default_rng(seed), lattice(shape), len(shape) - 1
    points[:, : len(shape)] += jitter * rng.uniform(-1, 1, (len(points), len(shape)))
    points = turned(bent(points, radius) if radius else points, turn_deg * plane)
    array = {"element": {"cosine": cosine} if cosine else "isotropic", "frequency_hz": 1e9}
    if half_band:
        array["band_hz"] = [1e9 * (1 - half_band), 1e9 * (1 + half_band)]
    spec = spec_at(points, array, control={"phase_bits": bits})
    on, scan = rng.random(len(points)) < 0.8, (rng.uniform(-25, 10), rng.uniform(-20, 20) * plane)
    sector = {"az_deg": (38, 43), "el_deg": (-6, 1) if plane else None}
    demand = dtp.Demand(scan={"az_deg": scan[0], "el_deg": scan[1]}, notches=[sector])
    verdict, options = dtp.measure(spec, on, demand), {}
    if bits:
        options["weights"] = np.exp(2j * np.pi * spec.antenna.phase_codes(demand.scan) / 2**bits)
    if cosine:
        options["gain"] = lambda d: d[..., 2] ** cosine
    frequency_ratios = np.unique(1 + half_band * np.linspace(-1, 1, 13))
    across = [
        Reference(points, on, scan, frequency_ratio=frequency_ratio, **options)
        for frequency_ratio in frequency_ratios
    ]
    notch_db = max(each.sector_db(*sector.values()) for each in across)
    assert verdict.notch_db[0] == pytest.approx(notch_db, abs=0.05)
    psll_db = max(each.psll_db() for each in across[:: 6 if plane else 1])
    assert verdict.psll_db == pytest.approx(psll_db, abs=0.05)


def test_a_deep_notch_counts_the_positions_as_typed():
    points = lattice((200,))
    points[:, 0] += 0.0009 * np.sign(np.sin(2 * np.pi * points[:, 0] * np.sin(np.radians(50))))
    demand = {"notches": [{"az_deg": [50, 50.02], "depth_db": -60}]}
    design = dtp.thin(spec_at(points, demand=demand), evaluations=10**6, stop_when_acceptable=True)
    true_db = Reference(points, design.on).sector_db((50, 50.02))
    assert design.verdict.notch_db[0] == pytest.approx(true_db, abs=0.05)


def test_the_worst_sidelobe_of_an_arc_may_lie_inside_its_band():
    points = bent(lattice((40,), (0.7, 0.7)), 12)
    on, frequency_ratios = np.random.default_rng(3).random(40) < 0.7, np.linspace(0.85, 1.15, 121)
    spec = spec_at(points, {"frequency_hz": 1e9, "band_hz": [0.85e9, 1.15e9]})
    worst_db = max(
        Reference(points, on, (15, 0), frequency_ratio=frequency_ratio).psll_db()
        for frequency_ratio in frequency_ratios
    )
    found = dtp.measure(spec, on, dtp.Demand(scan={"az_deg": 15}))
    assert found.psll_db == pytest.approx(worst_db, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(60,), (20, 6)])
def test_turning_an_array_costs_nothing(shape):
    points = lattice(shape)
    upright, slanted = (
        dtp.thin(spec_at(turned(points, turn)), evaluations=3 * 10**6) for turn in (0, 40)
    )
    assert slanted.acceptable and slanted.psll_db < upright.psll_db + 0.7


def test_a_slanted_line_is_not_impossible():
    spec = spec_at(turned(lattice((40,)), 35), {"element": {"cosine": 1}}, accept={"psll_db": -15})
    assert dtp.thin(spec, evaluations=10**6).acceptable


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    thinning = {"active": [30, 50], "keep_aperture": True}
    spec = dtp.load_spec({"array": {"shape": [60]}, "thinning": thinning, "table": {}})
    return build_table(spec, tmp_path_factory.mktemp("kept") / "t.dtp", workers=1)


def test_an_impossible_notch_spares_the_others(kept):
    notches = [{"az_deg": [-1, 1]}, {"az_deg": [30, 32]}]
    word = dtp.Programmer(kept).answer(
        {"scan": {"az_deg": 0}, "notches": notches}, evaluations=10**6
    )
    assert word.impossible and not word.acceptable and word.notch_db[1] <= -35


def test_the_aperture_is_part_of_the_verdict(kept):
    on = kept.on(0).copy()
    assert dtp.measure(kept.spec, on).acceptable
    on[0] = False
    assert "outermost" in dtp.measure(kept.spec, on).reason


def nec2(folder, name, places, volts):
    """Dipoles along y with loads of 50 ohms, at the frequency where a metre is a wavelength."""
    wires = [f"GW {k + 1} 7 {x} -0.23 0 {x} 0.23 0 0.001" for k, x in enumerate(places)]
    loads = [f"LD 4 {k + 1} 4 4 50 0" for k in range(len(places))]
    drives = [f"EX 0 {k + 1} 4 0 {v.real:.6f} {v.imag:.6f}" for k, v in enumerate(volts) if v]
    cards = [
        "CE",
        *wires,
        "GE 0",
        *loads,
        *drives,
        "FR 0 1 0 0 299.8 0",
        "RP 0 181 4 1000 0 0 1 90",
        "EN",
    ]
    (folder / f"{name}.in").write_text("\n".join(cards) + "\n")
    subprocess.run(["nec2c", "-i", f"{name}.in", "-o", f"{name}.out"], cwd=folder, check=True)
    return (folder / f"{name}.out").read_text()


@pytest.mark.skipif(not shutil.which("nec2c"), reason="nec2c is not installed")
def test_embedded_patterns_sum_to_what_nec2_gives_for_the_whole_array(tmp_path):
    places, on = np.array([0, 0.2, 0.75, 1.0, 1.6, 2.1]) - 1, np.array([1, 1, 0, 1, 1, 1])
    for k, volts in enumerate(np.eye(6, dtype=complex)):
        nec2(tmp_path, f"e{k}", places, volts)
    whole = nec2(tmp_path, "all", places, on * np.exp(-2j * np.pi * places * unit(10)[0]))
    rows = [line.split() for line in whole.partition("RADIATION PATTERNS")[2].splitlines()]
    e_phi = {float(row[0]): float(row[-2]) for row in rows if len(row) > 10 and row[1] == "0.00"}
    element = {"files": "e*.out", "phase_reference": "origin"}
    array = {"positions": [[x, 0] for x in places], "frequency_hz": 299.8e6, "element": element}
    verdict = dtp.measure(
        dtp.load_spec({"array": array}, tmp_path), on, dtp.Demand(scan={"az_deg": 10})
    )
    angles = [0, 25, 33, 48, 70]
    expected = [20 * np.log10(e_phi[angle] / e_phi[10]) for angle in angles]
    np.testing.assert_allclose(verdict.pattern.level_db(angles), expected, atol=0.05)


def test_a_beam_that_squints_past_the_horizon_is_impossible():
    array = {"element": {"cosine": 1}, "frequency_hz": 1e9, "band_hz": [0.98e9, 1.02e9]}
    spec = spec_at(lattice((16,)), array, demand={"scan": {"az_deg": 85}})
    figures = dtp.thin(spec, evaluations=100).figures()
    assert figures["psll_db"] == 100 and not figures["acceptable"]
    assert figures["reason"].startswith("impossible: at the bottom of the band, the beam squints")
