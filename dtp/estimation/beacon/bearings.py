"""One calibration from a beacon at several bearings, with errors that hold between them.

At bearing b, element k receives x_bk = L_b · c_k · w_bk · exp(e_bk). Here L is that bearing's
unknown level, c is the response, w is the wave that the spec predicts, and e is how far the
element's real pattern departs from the spec's. One fit of c takes all the readings together, so a
bearing may have few. The errors are cross-validated: c is fitted again without a bearing, and
compared with what that bearing's readings show.

Shapes: M readings, N elements. A pair of variances is of ln(amplitude) and of phase in radians.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtp.base.arrays import Bools, Complexes, Floats
from dtp.base.work_budget import WorkBudget
from dtp.estimation.beacon import calibration
from dtp.estimation.beacon.calibration import (
    AMPLE_READINGS_AN_ELEMENT,
    DB_A_NEPER,
    FEWEST_READINGS_AN_ELEMENT,
    BearingError,
    Calibration,
    CalibrationError,
)
from dtp.estimation.beacon.evidence import Evidence, OnProgress
from dtp.estimation.beacon.fit import BeaconFit, Probes
from dtp.estimation.beacon.leftovers import leftovers
from dtp.estimation.beacon.settings import BEARINGS

_SIMULATED_READINGS = 4000  # they give a variance to 2%
_MOST_DRAWS = 24
_SPEC_LIMITS = 3.0, 45.0  # the most that [hardware] takes, in dB and degrees


def from_bearings(
    bearings: Sequence[Evidence], budget: WorkBudget, on_progress: OnProgress
) -> Calibration:
    """Calibrate from one or more bearings.

    Raises `CalibrationError` if the readings do not determine the responses.
    """
    bearings = [each for each in bearings if _count(each)] or bearings[:1]
    if len(bearings) == 1:
        return bearings[0].result(budget, on_progress)
    states = None
    if bearings[0].learns_states:  # the scatter between bearings would hide them
        states = max(bearings, key=_count).result(budget).phase_states
        assert states
        bearings = [each.with_states(states, budget) for each in bearings]
    first = bearings[0]
    antenna, flat = first.spec.antenna, np.ones(len(first.wave), complex)

    own_fits = [_fitted_alone(each, budget) for each in bearings]
    on_progress(0.4)
    own: dict[int, Complexes] = {
        number: fit.responses / np.where(each.wave == 0, 1, each.wave)
        for number, (each, fit) in enumerate(zip(bearings, own_fits, strict=True))
        if fit
    }
    stuck_votes = [fit.off_fractions == 1 for fit in own_fits if fit]
    stuck_on = (
        np.flatnonzero(np.mean(stuck_votes, axis=0) > 0.5).tolist() if own else first.stuck_on
    )
    started = antenna.built_as(calibration=_mean_of([*own.values()])) if own else antenna
    fit = calibration.fit_readings(started, flat, *_pooled(bearings), stuck_on, budget)
    floor = leftovers(fit).floor
    on_progress(0.7)

    dead, stuck = calibration.broken_in(fit, flat, first.failed)
    working = ~(dead | np.isin(antenna.geometry.ids, first.failed))
    variances = _cross_validated(fit, floor, own, working, budget)
    counts = np.array([*map(_count, bearings)])
    is_known = ~np.isnan(variances[:, 0])
    if not is_known.any():
        raise CalibrationError(
            "the readings are too few to show the scatter between bearings: without any one "
            f"bearing, the others need {FEWEST_READINGS_AN_ELEMENT} readings an element in all"
        )
    fractions = np.minimum(counts, FEWEST_READINGS_AN_ELEMENT * antenna.size)[is_known]
    overall = np.average(variances[is_known], axis=0, weights=fractions)
    if not own and overall.sum() > BEARINGS.chance_variance:
        raise CalibrationError(
            "no responses explain the readings: those at one bearing do not predict those at "
            "another. Check that they belong to these probes and bearings, or take "
            f"{AMPLE_READINGS_AN_ELEMENT} an element at one bearing"
        )
    on_progress(1.0)

    found = calibration.relative_to_the_mean(
        fit.responses, antenna, dead, stuck, first.failed, int(counts.sum())
    )
    errors = (
        BearingError(each.beacon.az_deg, each.beacon.el_deg, int(count), *_in_db_and_degrees(pair))
        for each, count, pair in zip(bearings, counts, variances, strict=True)
    )
    found = replace(
        found, labels=first.spec.origin.labels, phase_states=states, bearings=tuple(errors)
    )
    is_too_large = np.greater(np.array(_in_db_and_degrees(overall), float), _SPEC_LIMITS).any()
    remark = (
        "the scatter between bearings is more than [hardware] takes: check the bearings and the "
        "positions, or give each element's own pattern in array.element.files"
    )
    nepers, radians = np.sqrt(overall).tolist()
    return calibration.with_errors(found, nepers, radians, [remark] if is_too_large else [])


def _count(evidence: Evidence) -> int:
    return int(np.isfinite(evidence.powers_db).sum())


def _in_db_and_degrees(variances: Floats) -> tuple[float | None, float | None]:
    if np.isnan(variances).any():
        return None, None
    nepers, radians = np.sqrt(variances).tolist()
    return round(DB_A_NEPER * nepers, 3), round(math.degrees(radians), 2)


def _fitted_alone(evidence: Evidence, budget: WorkBudget) -> BeaconFit | None:
    """Return the fit to one bearing's readings; None if it has too few to stand alone."""
    count, size = _count(evidence), len(evidence.wave)
    try:
        if count >= BEARINGS.fewest_to_hear:
            calibration.check_for_a_beacon(evidence.powers_db, evidence.probes)
        try:
            fit = evidence.fitted(budget, lambda fraction: None)
            calibration.check_fit(fit)
        except CalibrationError:
            if count < max(AMPLE_READINGS_AN_ELEMENT * size, 2 * size + 8):
                return None
            evidence.result(budget)  # which may find how they were misread
            raise
    except CalibrationError as error:
        beacon = evidence.beacon
        raise CalibrationError(
            f"at az {beacon.az_deg:g}°, el {beacon.el_deg:g}°: {error}"
        ) from None
    return (
        fit
        if count >= AMPLE_READINGS_AN_ELEMENT * size or fit.error_db < BEARINGS.sure_fit_db
        else None
    )


def _mean_of(responses: list[Complexes]) -> Complexes:
    """Return the mean of several sets of responses, less each one's own level and common phase."""
    first = responses[0] / np.linalg.norm(responses[0])
    aligned = (x / np.linalg.norm(x) * np.exp(1j * np.angle(np.vdot(x, first))) for x in responses)
    return np.mean([*aligned], axis=0) * math.sqrt(len(first))


def _pooled(bearings: Sequence[Evidence]) -> tuple[Probes, Floats]:
    """Pool all bearings' probes, each with its wave in its phasors, and their readings scaled to
    about 0 dB."""
    sizes = [len(each.powers_db) for each in bearings]
    numbers = np.repeat(np.arange(len(bearings)), sizes)
    on = np.concatenate([each.probes.on for each in bearings])
    phasors = np.empty((len(on), 2, on.shape[1]), np.int8)
    pooled = Probes(phasors, on, bearings[0].probes.scale, numbers)
    row = 0
    for each in bearings:
        wave = each.wave / np.abs(each.wave).max() / each.probes.scale
        for real, imaginary in each.probes.phasors:
            pooled.store(row, (real + 1j * imaginary) * wave)
            row += 1
    powers_db = np.concatenate([each.powers_db for each in bearings])
    medians_db = np.array([np.nanmedian(each.powers_db) for each in bearings])
    return pooled, calibration.without_clipped(powers_db) - medians_db[numbers]


def _cross_validated(
    fit: BeaconFit, floor: float, own: dict[int, Complexes], working: Bools, budget: WorkBudget
) -> Floats:
    """Return each bearing's error variances for responses fitted without it; shape (bearings, 2),
    NaN if unknown.

    `own` has the responses that each bearing gives alone, where it has the readings for that.
    """
    numbers = fit.probes.bearings
    assert numbers is not None
    variances = np.full((numbers.max() + 1, 2), np.nan)
    scarce = {}
    for fold in range(min(len(variances), BEARINGS.most_folds)):
        is_left_out = numbers % BEARINGS.most_folds == fold
        if (fit.valid & ~is_left_out).sum() < FEWEST_READINGS_AN_ELEMENT * len(working):
            continue
        others = _part_of(fit, ~is_left_out, fit.responses, budget)
        for _ in range(BEARINGS.refit_steps):
            others.step(floor)
            others.fit_levels()
        for number in range(fold, len(variances), BEARINGS.most_folds):
            if number in own:
                variances[number] = _variances_of(own[number][working] / others.responses[working])
            elif (fit.valid & (numbers == number)).sum() >= BEARINGS.fewest_to_score:
                scarce[number] = _part_of(fit, numbers == number, others.responses, budget)
    if scarce:
        variances[list(scarce)] = _variances_by_simulation([*scarce.values()], working)
    return variances


def _part_of(fit: BeaconFit, rows: Bools, responses: Complexes, budget: WorkBudget) -> BeaconFit:
    """Return a fit to some of the readings, started from these responses."""
    probes = fit.probes
    assert probes.bearings is not None
    own = Probes(probes.phasors[rows], probes.on[rows], probes.scale, probes.bearings[rows])
    part = BeaconFit(own, np.where(fit.valid, fit.powers, np.nan)[rows], fit.off_fractions, budget)
    part.start_from(responses)
    part.noise = fit.noise * (np.linalg.norm(part.responses) / np.linalg.norm(fit.responses)) ** 2
    part.fit_levels()
    return part


def _variances_of(ratios: Complexes) -> Floats:
    """Return the variances of ln(amplitude) and phase, about their common gain and phase, which no
    pattern's shape depends on."""
    sizes = np.maximum(np.abs(ratios) / np.median(np.abs(ratios)), BEARINGS.deepest_null)
    phases = np.angle(ratios * np.sum(ratios / np.abs(ratios)).conj())
    return np.array([np.var(np.log(sizes), ddof=1), np.var(phases, ddof=1)])


def _variances_by_simulation(parts: list[BeaconFit], working: Bools) -> Floats:
    """Find the variances of e at which simulated readings miss as far as the real ones; shape
    (parts, 2).

    The size of the misses gives their sum. The split between amplitude and phase, which is shared,
    comes from the direction of the least change of the responses that would explain the misses.
    The readings' own errors count as scatter, so the result errs high.
    """
    rng = np.random.default_rng(0)
    draws = min(-(-_SIMULATED_READINGS // sum(len(part.powers) for part in parts)), _MOST_DRAWS)

    def simulated(part: BeaconFit, deviations: complex) -> Floats:
        """Return the mean misses for random errors.

        `deviations` is real for amplitude, and imaginary for phase.
        """
        changed = (
            part.responses * np.exp(deviations * rng.normal(size=len(working)))
            for _ in range(draws)
        )
        noise = part.model - np.abs(part.fields) ** 2
        powers = (np.abs(part.forward(each)) ** 2 + noise for each in changed)
        return np.mean([_misses(part, each, working) for each in powers], axis=0)

    real = np.array([_misses(part, part.powers, working) for part in parts])
    totals = 2 * real[:, 0] + 1e-8
    for _ in range(3):
        of_amplitude, of_phase = (
            np.array(
                [
                    simulated(part, unit * math.sqrt(total))
                    for part, total in zip(parts, totals, strict=True)
                ]
            )
            for unit in (1, 1j)
        )
        seen, amplitude_alone, phase_alone = (
            each[:, 2].sum() / each[:, 1:].sum() for each in (real, of_amplitude, of_phase)
        )
        phase_fraction = np.clip(
            (seen - amplitude_alone) / max(phase_alone - amplitude_alone, 1e-3), 0.1, 0.9
        )
        expected = (1 - phase_fraction) * of_amplitude[:, 0] + phase_fraction * of_phase[:, 0]
        totals = np.minimum(totals * real[:, 0] / expected + 1e-8, 2 * BEARINGS.chance_variance)
    return np.outer(totals, [1 - phase_fraction, phase_fraction])


def _misses(part: BeaconFit, powers: Floats, working: Bools) -> Floats:
    """Return three measures of misfit: the mean square by which readings miss the model's
    amplitudes at the best level, and the squared relative changes of amplitudes and of phases that
    would explain that."""
    read, modelled = np.sqrt(powers) * part.valid, np.sqrt(part.model) * part.valid
    residuals = read * math.sqrt(modelled @ modelled / (read @ read)) - modelled
    bound = math.sqrt(BEARINGS.outlier_variances * np.median(residuals[part.valid] ** 2) / 0.455)
    residuals = residuals.clip(-bound, bound)
    part.weights = part.valid * 1.0
    change = (part.solve(residuals, iterations=4) / part.responses)[working]
    return np.array(
        [
            residuals @ residuals / (modelled @ modelled),
            *(x @ x for x in (change.real, change.imag)),
        ]
    )
