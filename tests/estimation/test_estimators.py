"""The estimators on their own: slopes against finite differences, and fits against known truth."""

from dataclasses import replace

import numpy as np
import pytest

import dtp
from dtp.base.work_budget import WorkBudget
from dtp.estimation.beacon.fit import BeaconFit, Probes
from dtp.estimation.jammers import fit as jammer_fit
from dtp.estimation.jammers.belief import FIRST_ERROR, Belief, JammerTrack
from dtp.estimation.jammers.refit import assumed_noise
from dtp.estimation.jammers.updater import updated
from dtp.estimation.jammers.window import ReadingWindow, WordPattern
from dtp.estimation.model import Observation, Scatter

BENT = [[x / 2, y / 2, 0.04 * (x - 2.5) ** 2] for x in range(6) for y in range(4)]
ARRAYS = {"line": {"shape": [24]}, "plane": {"shape": [6, 4]}, "bent": {"positions": BENT}}
STATE = np.array([5.0, 0.31, -0.2, 0.05, 0.02, 0.004, 0.006])
"""Of a track: log power, u and v, their rates, and their smears."""


def geometry_of(name):
    return dtp.load_spec({"array": ARRAYS[name]}).antenna.geometry


def state_on(geometry, is_smeared):
    across = not geometry.collinear
    return STATE * [1, 1, across, 1, across, is_smeared, is_smeared * across]


def random_weights(rng, count=24):
    return ((rng.random(count) < 0.7) * np.exp(2j * np.pi * rng.random(count))).astype(np.complex64)


def differences(function, at, places, step):
    """Central ones, with a column for each place."""
    shifts = step * np.eye(len(at))[places]
    return np.column_stack([(function(at + s) - function(at - s)) / (2 * step) for s in shifts])


def assert_close(slopes, expected):
    sizes = np.abs(expected).max(axis=0)
    assert sizes.min() > 0 and (np.abs(slopes - expected).max(axis=0) < 0.02 * sizes).all()


def window_of(geometry, rng, count, power_db=lambda weights, time_s: 30.0, frequency_ratio=1.0):
    seen = []
    for time_s in np.linspace(0, 0.4, count):
        weights = random_weights(rng)
        noise = float(np.vdot(weights, weights).real)
        level_db = power_db(weights, time_s)
        seen.append(
            Observation(time_s, level_db, weights, noise, frequency_ratio, (0.0, 0.0), None)
        )
    return ReadingWindow(geometry, seen, [WordPattern(geometry, each) for each in seen])


def hypothesis(state, is_smeared=False, log_noise=0.0, errors=None):
    path, noise = jammer_fit.Path(state, is_smeared), assumed_noise(0.0)
    return jammer_fit.Hypothesis(
        (path,), noise, log_noise, Scatter(), 0.05**2, np.zeros(48), errors
    )


def heard(geometry, weights, u, v):
    """In dB, from a jammer 25 dB over one element's noise, by a direct sum."""
    wave = np.exp(2j * np.pi * geometry.positions @ (u, v, np.sqrt(1 - u * u - v * v)))
    return 10 * np.log10(np.vdot(weights, weights).real + 316 * abs(wave @ weights) ** 2)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("is_smeared", [False, True])
def test_the_filters_jacobian(array, is_smeared):
    geometry, rng = geometry_of(array), np.random.default_rng(0)
    empty, weights = Belief.empty(geometry), random_weights(rng)
    mean = np.zeros(len(empty.mean))
    mean[1:8], mean[FIRST_ERROR:] = state_on(geometry, is_smeared), rng.normal(0, 0.05, 48)
    # With a covariance of I, the cross covariance is the Jacobian itself.
    tracks = (JammerTrack(0, 0.0, is_smeared),)
    belief = replace(empty, mean=mean, covariance=np.eye(len(mean)), tracks=tracks)

    def expected(at):
        own = replace(belief, mean=at)
        return own.expect(weights, own.predictions(0.1, 1.03))

    on = np.flatnonzero(weights)[:4]
    places = [0, *(1 + np.flatnonzero(mean[1:8])), *(FIRST_ERROR + on), *(FIRST_ERROR + 24 + on)]
    numeric = differences(lambda at: expected(at).mean, mean, places, 1e-3)
    assert_close(expected(mean).cross[:, places], numeric)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("is_smeared", [False, True])
def test_the_fits_jacobian(array, is_smeared):
    geometry, rng = geometry_of(array), np.random.default_rng(1)
    window = window_of(geometry, rng, 16, frequency_ratio=1.03)
    unknowns = np.concatenate([[0.0], state_on(geometry, is_smeared), rng.normal(0, 0.05, 48)])

    def linearised(at):
        solver = jammer_fit._GaussNewton(window, hypothesis(at[1:8], is_smeared, errors=at[8:]))
        solver.unknowns[0] = at[0]
        solver.linearise()
        return solver

    places = [0, *(1 + np.flatnonzero(unknowns[1:8])), 8, 20, 32, 55]
    solver = linearised(unknowns)
    numeric = differences(lambda at: linearised(at).model, unknowns, places, 1e-3)
    assert_close(np.hstack([solver.jacobian, solver.by_errors])[:, places], numeric)


@pytest.mark.parametrize("array", ARRAYS)
def test_the_fit_finds_a_moving_jammer_within_its_own_errors(array):
    geometry, rng = geometry_of(array), np.random.default_rng(2)
    true = state_on(geometry, False)

    def power_db(weights, time_s):
        place = true[1:3] + (time_s - 0.4) * true[3:5]
        return heard(geometry, weights, *place) + rng.normal(0, 0.2)

    start = true * [1, 1, 1, 0, 0, 0, 0] + 0.2 * np.r_[1, geometry.lobes[0], np.zeros(5)]
    fit = jammer_fit.fitted(
        window_of(geometry, rng, 96, power_db), hypothesis(start), 12, WorkBudget()
    )
    true[0] = np.log(316)
    deviations = np.sqrt(fit.covariance.diagonal()[1:])
    assert (np.abs(fit.found.paths[0].state - true) <= 4 * deviations).all()
    assert deviations[1] < 0.05 * geometry.lobes[0] and fit.outliers.sum() <= 1


@pytest.mark.slow
def test_the_filter_narrows_in_on_a_jammer_and_passes_over_an_outlier():
    geometry, rng = geometry_of("line"), np.random.default_rng(3)
    belief = Belief.empty(geometry).with_unknown_errors(0.01**2)
    variances = np.array([0.05, 0.5, 0.01, 0, 0.01, 0, 0, 0]) ** 2
    belief = belief.with_prior(np.arange(8), np.array([0, 5.5, 0.32, 0, 0, 0, 0, 0]), variances)
    belief = replace(belief, tracks=(JammerTrack(0, 0.0),))

    def reading(extra_db=0.0):
        weights = random_weights(rng)
        power_db = heard(geometry, weights, 0.31, 0) + rng.normal(0, 0.2) + extra_db
        return Observation(
            0.0, power_db, weights, np.vdot(weights, weights).real, 1.0, (0, 0), None
        )

    for _ in range(40):
        belief = updated(belief, reading(), 0.02).belief
    deviation = belief.place_deviation(belief.tracks[0], 0.0)[0]
    assert abs(belief.mean[2] - 0.31) < 4 * deviation < 0.004
    wild = updated(belief, reading(30), 0.02)
    assert wild.explained < 0.01 and abs(wild.belief.mean[2] - belief.mean[2]) < 1e-5


@pytest.fixture
def beacon():
    """A fit to exact readings, with leakage; the true responses; and the matrix of the probes."""
    rng, size, count = np.random.default_rng(4), 12, 120
    on = (rng.random((count, size)) < 0.6).astype(np.uint8)
    probes = Probes(np.zeros((count, 2, size), np.int8), on)
    for number in range(count):
        probes.store(number, np.exp(2j * np.pi * rng.random(size)))
    matrix = (probes.phasors[:, 0] + 1j * probes.phasors[:, 1]) / 127 * np.where(on, 1, 0.05)
    true = rng.normal(1, 0.1, size) * np.exp(2j * np.pi * rng.random(size))
    return (
        BeaconFit(probes, np.abs(matrix @ true) ** 2, np.full(size, 0.05), WorkBudget()),
        true,
        matrix,
    )


def test_the_beacons_jacobian_and_its_adjoint(beacon):
    fit, true, matrix = beacon
    fit.start_from(true)
    rng = np.random.default_rng(5)
    change, fields = (rng.normal(size=(count, 2)) @ (1, 1j) for count in (12, 120))
    above, below = (np.abs(matrix @ (fit.responses + step * change)) for step in (1e-6, -1e-6))
    slopes = (fit.phases.conj() * fit.field_change(change)).real
    assert np.allclose(slopes, (above - below) / 2e-6, atol=1e-3)
    assert np.allclose(fit._adjoint(fields), matrix.conj().T @ fields, atol=1e-3)


def test_the_beacons_fit_needs_no_start(beacon):
    fit, true, _ = beacon
    fit.spectral_start(np.ones(12))
    fit.converge()
    fit.refine(lambda fraction: None)
    ratios = fit.responses / true
    assert np.abs(ratios / ratios.mean() - 1).max() < 2e-3
