"""What dtp asserts is true, or is withheld."""

import itertools
import json
import signal

import numpy as np
import psutil
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dtp
from tests.reference import unit
from tests.rig import run_dtp, wait_until
from tests.unit import Unit, table_of


@pytest.mark.slow
@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    kind=st.sampled_from(["line", "arc", "plane"]),
    band=st.sampled_from([0, 0.1]),
    az_deg=st.sampled_from([0, 20]),
)
@example(seed=0, kind="line", band=0.1, az_deg=20)
@example(seed=0, kind="plane", band=0, az_deg=0)
def test_no_set_or_taper_beats_a_bound(seed, kind, band, az_deg):
    rng, frequency_ratios = (
        np.random.default_rng(seed),
        np.linspace(1 - band, 1 + band, 9 if band else 1),
    )
    x = 0.5 * np.arange(12) + rng.uniform(-0.1, 0.1, 12)
    points = {
        "line": [x, 0 * x, 0 * x],
        "arc": [x, 0 * x, -0.12 * (x - 2.75) ** 2],
        "plane": [x % 2, np.arange(12) // 4 * 0.5, 0 * x],
    }[kind]
    array = {"positions": np.transpose(points).tolist(), "frequency_hz": 1e9}
    array |= {"band_hz": (1e9 * frequency_ratios[[0, -1]]).tolist()} if band else {}
    spec = dtp.load_spec({"array": array, "thinning": {"active": 9}})
    design = dtp.thin(spec, dtp.Demand(scan={"az_deg": az_deg}), evaluations=3000, bound=True)
    if kind == "arc" and design.bound_db is None:  # its beam need not peak at the scan
        return

    sets = np.array([np.isin(range(12), on) for on in itertools.combinations(range(12), 9)], float)
    tapers = np.vstack([sets, rng.dirichlet(np.full(len(sets), 0.02), 200) @ sets])
    antenna, beam, highest = spec.antenna, unit(az_deg), np.zeros(len(tapers))
    grid = np.linspace(-90, 90, 91 if kind == "plane" else 1441)
    directions = unit(grid, grid[:, None] if kind == "plane" else 0).reshape(-1, 3)
    for frequency_ratio in frequency_ratios:
        lobes = (
            antenna.geometry.to_own(frequency_ratio * directions[:, :2] - beam[:2])
            / antenna.geometry.lobes
        )
        outside = directions[np.hypot(*lobes.T) >= 0.95 * design.bound_lobes]
        squinted = [beam[0] / frequency_ratio, 0, np.sqrt(1 - (beam[0] / frequency_ratio) ** 2)]
        ways = frequency_ratio * np.vstack([squinted, outside]) - beam
        fields = np.abs(tapers @ np.exp(2j * np.pi * antenna.positions @ ways.T))
        highest = np.maximum(highest, fields[:, 1:].max(axis=1, initial=0) / fields[:, 0])
    assert design.bound_db <= min(design.psll_db, 20 * np.log10(highest.min() + 1e-15) + 0.1)


@pytest.mark.parametrize("beam_deg", [12, 30, 60])
def test_a_wide_beam_gets_its_low_sidelobes(beam_deg):
    sections = {"accept": {"psll_db": -50}, "weights": {"main_beam_deg": beam_deg}}
    weights = dtp.synthesise(dtp.load_spec({"array": {"shape": [48]}} | sections))
    figures, values = weights.figures(), np.abs(weights.values)
    assert figures["acceptable"]
    loss_db = -10 * np.log10(values.sum() ** 2 / (48 * values @ values))
    assert figures["gain_loss_db"] == pytest.approx(loss_db, abs=0.01)


def test_weights_are_impossible_only_past_dolphs_level():
    """16 elements whose main lobe ends at ±10° reach 1 / T15(1 / cos(π/2 sin 10°))."""
    dolph_db = -20 * np.log10(
        np.cosh(15 * np.arccosh(1 / np.cos(np.pi / 2 * np.sin(np.radians(10)))))
    )
    for margin_db in (-1, 1):
        sections = {"accept": {"psll_db": dolph_db + margin_db}, "weights": {"main_beam_deg": 20}}
        figures = dtp.synthesise(dtp.load_spec({"array": {"shape": [16]}} | sections)).figures()
        assert (
            figures["acceptable"] if margin_db > 0 else figures["reason"].startswith("impossible")
        )


@pytest.mark.parametrize(("gain_db", "phase_deg"), [(0.5, 5), (3, 0), (0, 45), (3, 45)])
def test_confidence_does_not_flatter(gain_db, phase_deg):
    hardware = {"amplitude_error_db": gain_db, "phase_error_deg": phase_deg}
    spec, rng = (
        dtp.load_spec({"array": {"shape": [64]}, "hardware": hardware}),
        np.random.default_rng(0),
    )
    on = rng.random(64) < 0.8
    errors = rng.normal(0, 1, (2, 4000, 64))
    units = on * 10 ** (gain_db * errors[0] / 20) * np.exp(1j * np.radians(phase_deg * errors[1]))
    fields = np.abs(units @ Unit(spec).waves(np.linspace(30, 33, 30)).T)
    levels_db = 20 * np.log10(fields.max(axis=1) / np.abs(units.sum(axis=1)))
    for fraction in (80, 95):
        notch = {"az_deg": [30, 33], "depth_db": np.percentile(levels_db, fraction)}
        assert (
            dtp.measure(spec, on, dtp.Demand(notches=[notch])).confidence < fraction / 100 + 0.015
        )


def test_the_rest_of_an_impossible_demand_is_met(tmp_path):
    sections = {"accept": {"psll_db": -17}, "hardware": {"phase_error_deg": 3}}
    programmer = dtp.Programmer(
        table_of(tmp_path, [80], thinning={"keep_aperture": True}, **sections)
    )
    notches = [{"az_deg": [30, 32], "depth_db": -70}, {"az_deg": [-41, -40], "depth_db": -28}]
    for failed in ([], [0]):
        programmer.set_failed(failed)
        word = programmer.answer({"scan": {"az_deg": 3}, "notches": notches}, evaluations=10**6)
        assert word.impossible and word.psll_db <= -17 and word.notch_db[1] <= -28


def test_measure_judges_a_word_by_its_own_codes(tmp_path):
    (tmp_path / "s.toml").write_text("[array]\nshape = [40]\n[control]\nphase_bits = 4\n")
    table = table_of(tmp_path, [40], control={"phase_bits": 4})
    word = dtp.Programmer(table).answer({"scan": {"az_deg": 13}, "notches": [{"az_deg": [50, 51]}]})
    (tmp_path / "w.json").write_text(word.to_json())
    figures = json.loads(run_dtp("measure", "s.toml", "w.json", "--json", cwd=tmp_path).stdout)
    assert (
        figures["notch_db"] == pytest.approx(word.notch_db, abs=0.01)
        and "w.json" in figures["judged_for"]
    )
    (tmp_path / "w.json").write_text(word.model_copy(update={"phases": "00" * 40}).to_json())
    assert "crc32" in run_dtp("measure", "s.toml", "w.json", cwd=tmp_path).stderr


@pytest.mark.parametrize(
    "command", ["thin --seconds 600", "weights --algorithm ide --iterations 1000000"]
)
def test_sigterm_keeps_the_best_so_far(processes, tmp_path, command):
    (tmp_path / "s.toml").write_text("[array]\nshape = [40]\n")
    process = processes.dtp(*command.split(), "s.toml", "--out", "best.json", cwd=tmp_path)
    wait_until(lambda: "Array" in process.log.read_text())
    # Loading the kernels takes about as much of the processor as starting did, on any machine.
    cpu_times = psutil.Process(process.pid).cpu_times
    starting_s = cpu_times().user
    wait_until(lambda: cpu_times().user > 4 * starting_s, 300)
    process.send_signal(signal.SIGTERM)
    process.wait(60)
    assert json.loads((tmp_path / "best.json").read_text())["interrupted"]
