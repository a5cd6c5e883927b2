import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtp
from dtp import Demand, Notch, Scan
from dtp.antenna import element
from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import direction_rows
from dtp.antenna.geometry import Geometry
from dtp.antenna.layout import lattice
from dtp.search.bac import bulk_powers
from dtp.search.problem import Problem
from tests.reference import Reference

HAUPT_HALF = (
    "11111111111111111111111111111111111111111111001111"
    "10011111110111110100001010111001001011100010101101"
)


def filled(shape, az_deg=0, spacing=0.5):
    spec = dtp.load_spec({"array": {"shape": shape, "spacing": spacing}})
    return dtp.measure(spec, np.ones(spec.antenna.size), Demand(scan=Scan(az_deg=az_deg)))


@pytest.mark.parametrize(
    ("shape", "az_deg", "spacing", "psll_db"),
    [([100], 0, 0.5, -13.26), ([16], 0, 0.5, -13.15), ([16], 70, 0.5, -3.61), ([32], 45, 0.7, 0)],
)
def test_known_sidelobes(shape, az_deg, spacing, psll_db):
    assert filled(shape, az_deg, spacing).psll_db == pytest.approx(psll_db, abs=0.006)


def test_known_widths_and_directivities():
    line = filled([100])
    assert line.hpbw_deg == pytest.approx(1.015, abs=0.001)
    assert line.pattern.null_width_deg() == pytest.approx(2 * np.degrees(np.arcsin(0.02)), abs=0.02)
    assert line.pattern.directivity_dbi() == pytest.approx(20.00, abs=0.005)
    assert filled([8, 8]).pattern.directivity_dbi() == pytest.approx(19.74, abs=0.005)


def test_grating_lobe_is_where_theory_puts_it():
    lobe = filled([32], 45, 0.7).pattern.highest_sidelobe()
    assert np.degrees(np.arcsin(lobe.u)) == pytest.approx(-46.2, abs=0.05)


def test_both_conventions_of_direction():
    assert Scan(az_deg=30, el_deg=10).uv == pytest.approx((0.4924, 0.1736), abs=5e-5)
    polar = Demand.model_validate({"scan": {"theta_deg": 30, "phi_deg": 120}})
    assert polar.scan.uv == pytest.approx((-0.25, 0.4330), abs=5e-5)


def test_haupts_design():
    half = [int(bit) for bit in HAUPT_HALF]
    verdict = dtp.measure(dtp.load_spec({"array": {"shape": [200]}}), half[::-1] + half)
    assert verdict.on.sum() == 154
    assert verdict.psll_db == pytest.approx(-22.14, abs=0.006)


def layout(kind, rng):
    if kind == "line":
        return lattice((int(rng.integers(8, 60)),), (rng.uniform(0.4, 0.7), 0.5))
    if kind in ("plane", "triangular"):
        return lattice(tuple(rng.integers(4, 9, 2)), (0.55, 0.5), kind == "triangular")
    return rng.uniform(-1.5, 1.5, (30, 3)) * (1, 1, 0.3 * (kind == "heights"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["line", "plane", "triangular", "irregular", "heights"])
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), cosine=st.sampled_from([0, 1.5]))
def test_measures_agree_with_direct_summation(kind, seed, cosine):
    rng = np.random.default_rng(seed)
    antenna = Antenna(Geometry(layout(kind, rng), element.cosine(cosine) if cosine else None))
    on = rng.random(antenna.size) < 0.8
    scan = rng.uniform(-35, 35, 2) * (1, not antenna.geometry.linear)
    notch = Notch(az_deg=(50, 56), el_deg=None if antenna.geometry.linear else (-9, -3))
    demand = Demand(scan=Scan(az_deg=scan[0], el_deg=scan[1]), notches=(notch,))
    verdict = dtp.measure(dtp.Spec(antenna), on, demand)
    reference = Reference(antenna.positions, on, scan, lambda d: np.abs(d[..., 2]) ** cosine)
    assert verdict.psll_db == pytest.approx(reference.psll_db(), abs=0.05)
    assert verdict.notch_db[0] == pytest.approx(
        reference.sector_db(notch.az_deg, notch.el_deg), abs=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(("core", "seed"), [(1.4, 39), (1.1, 57)])
def test_a_shoulder_on_the_main_lobe_is_a_sidelobe(core, seed):
    """A dense core in a sparse ring: some rays dip on the main lobe's flank, and others do not."""
    positions = lattice((12, 12))
    fills = np.where(np.hypot(*positions.T[:2]) < core, 1, 0.1)
    on = np.random.default_rng(seed).random(144) < fills
    verdict = dtp.measure(dtp.Spec(Antenna(Geometry(positions))), on)
    assert verdict.psll_db > verdict.pattern.maxima(-40)[1, 0] + 1
    assert verdict.psll_db == pytest.approx(Reference(positions, on).psll_db(), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plane", "irregular", "heights"])
@pytest.mark.parametrize("cosine", [None, 1.0])
def test_directivity_agrees_with_integration(kind, cosine):
    positions = layout(kind, np.random.default_rng(3))[:16]
    spec = dtp.Spec(Antenna(Geometry(positions, cosine and element.cosine(cosine))))
    verdict = dtp.measure(spec, np.ones(16), Demand(scan=Scan(az_deg=25, el_deg=-10)))
    gain = cosine and (lambda d: np.maximum(d[..., 2], 0))
    expected = Reference(positions, np.ones(16), (25, -10), gain).directivity_dbi()
    assert verdict.pattern.directivity_dbi() == pytest.approx(expected, abs=0.02)


def test_embedded_patterns_count_with_their_phases():
    theta, phi = np.radians(np.arange(0, 181.0)), np.radians(np.arange(0, 361.0, 2))
    tilts = np.linspace(-1, 1, 12)
    u = np.sin(theta)[:, None] * np.cos(phi)
    fields = (
        element.FarField(
            ((1 + 0.3 * t * u) * np.exp(1j * t * t * u))[None, ..., None], np.ones(1), theta, phi
        )
        for t in tilts
    )
    antenna = Antenna(Geometry(lattice((4, 3)), element.embedded(fields, 12)))
    verdict = dtp.measure(dtp.Spec(antenna), np.ones(12), Demand(scan=Scan(az_deg=15)))

    def gain(d):
        return (1 + 0.3 * tilts * d[..., :1]) * np.exp(1j * tilts**2 * d[..., :1])

    assert verdict.psll_db == pytest.approx(
        Reference(antenna.positions, 1, (15, 0), gain).psll_db(), abs=0.05
    )


def test_levels_hold_across_a_band():
    array = {"shape": [40], "frequency_hz": 10e9, "band_hz": [9.6e9, 10.4e9]}
    demand = {"scan": {"az_deg": 20}, "notches": [{"az_deg": [-32, -30], "depth_db": -30}]}
    spec = dtp.load_spec({"array": array, "demand": demand})
    design = dtp.thin(spec, evaluations=400_000)
    across = [
        Reference(spec.antenna.positions, design.on, (20, 0), frequency_ratio=s)
        for s in np.linspace(0.96, 1.04, 41)
    ]
    assert design.acceptable
    assert design.verdict.notch_db[0] == pytest.approx(
        max(r.sector_db((-32, -30)) for r in across), abs=0.03
    )
    assert design.psll_db == pytest.approx(max(r.psll_db() for r in across), abs=0.03)


@pytest.mark.parametrize("jitter", [0, 0.1])
@pytest.mark.parametrize("shape", [(9,), (7, 5)])
def test_transforms_equal_the_sum_and_have_true_adjoints(shape, jitter):
    points, rng = lattice(shape, (0.6, 0.45)), np.random.default_rng(0)
    points[:, : len(shape)] += jitter * rng.normal(size=(len(points), len(shape)))
    antenna = Antenna(Geometry(points))
    weights = rng.normal(size=antenna.size) + 1j * rng.normal(size=antenna.size)
    transform, (x, y, _) = antenna.geometry.transform, antenna.geometry.own.T
    basis = np.exp(2j * np.pi * (transform.u[:, None, None] * x + transform.v[:, None] * y))
    grid = transform.forward(weights)
    np.testing.assert_allclose(grid, basis @ weights, atol=2e-3 if jitter else 1e-4)
    np.testing.assert_allclose(
        transform.adjoint(grid), np.einsum("uvk,uv->k", basis.conj(), grid), rtol=3e-3
    )


@pytest.mark.parametrize("symmetry", ["none", "mirror", "quadrant"])
def test_bac_equals_the_sum_of_what_is_on(symmetry):
    spec = dtp.load_spec({"array": {"shape": [7, 5]}, "thinning": {"symmetry": symmetry}})
    problem = Problem(spec, Demand(scan=Scan(az_deg=20, el_deg=5)))
    directions = direction_rows(np.linspace(-0.9, 0.9, 25), 0.3)
    by_gene = np.ascontiguousarray(problem.source.stored(directions).transpose(2, 1, 0))
    bits = np.random.default_rng(0).random((1, problem.genes.count)) < 0.7
    reference = Reference(spec.antenna.positions, problem.genes.expand(bits[0]), (20, 5))
    found = bulk_powers(by_gene, by_gene.sum(axis=0), bits)[0] ** 0.5
    np.testing.assert_allclose(found, reference.amplitude(directions[:, :3]), atol=1e-4)


def test_each_condition_of_acceptance_can_fail():
    spec = dtp.load_spec({"array": {"shape": [40]}, "thinning": {"active": [30, 40]}})
    everything, middle = np.ones(40), np.abs(np.arange(40) - 19.5) < 15
    assert dtp.measure(spec, everything, Demand(psll_db=-13.2)).acceptable
    notch = Notch(az_deg=(10, 20), depth_db=-30)
    for verdict, words in (
        (dtp.measure(spec, everything, Demand(psll_db=-13.3)), "the highest sidelobe is at -13.24"),
        (dtp.measure(spec, everything, Demand(notches=(notch,))), "notch 0 is at"),
        (dtp.measure(spec, np.arange(40) % 4 > 1), "elements on is 20, outside 30 to 40"),
        (dtp.measure(spec, middle), "the beam is 1.334 times"),
        (dtp.measure(spec, everything, failed=[3]), "a failed element is on"),
    ):
        assert not verdict.acceptable
        assert words in verdict.reason


def test_notches_too_vast_to_measure_are_refused():
    spec = dtp.load_spec({"array": {"shape": [200, 200]}})
    with pytest.raises(dtp.InputError, match="the limit is 30,000"):
        dtp.measure(
            spec, np.ones(40_000), Demand(notches=[Notch(az_deg=(5, 90), el_deg=(-90, 90))])
        )
