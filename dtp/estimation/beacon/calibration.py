"""A calibration from a beacon's readings, or the reason why they do not give one."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna import hardware
from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan, direction_rows
from dtp.antenna.element import EMBEDDED
from dtp.antenna.geometry import Geometry
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import DtpError
from dtp.base.lazy import Result
from dtp.base.work_budget import WorkBudget
from dtp.base.writing import check_suffix, write_csv
from dtp.estimation.beacon.fit import BeaconFit, Probes
from dtp.estimation.beacon.leftovers import by_codes, leftovers, likely_cause
from dtp.estimation.beacon.settings import BEACON
from dtp.estimation.model import clipping_in, robust_deviation

FEWEST_READINGS_AN_ELEMENT = 3
DB_A_NEPER = 20 / math.log(10)
DEAD_GAIN_DB = -60.0
"""The gain that is given for a dead element."""

AMPLE_READINGS_AN_ELEMENT = 5  # with so many, false minima are rare


_Restart = Callable[[Complexes, Floats], BeaconFit]
"""Fits again from these responses, and these fractions that pass an off switch."""


class CalibrationError(DtpError):
    """The readings do not determine the elements' responses. Nothing has changed.

    >>> issubclass(dtp.CalibrationError, dtp.DtpError)
    True
    """


@dataclass(frozen=True)
class PhaseStates:
    """The complex gain of each phase code, for all elements alike."""

    gain_db: Floats
    phase_deg: Floats
    codes: Ints

    def save(self, path: str | Path) -> None:
        """Write a CSV file for `hardware.phase_states`."""
        check_suffix(Path(path), ".csv", ".txt")
        columns = {"code": self.codes, "gain_db": self.gain_db, "phase_deg": self.phase_deg}
        write_csv(Path(path), {name: values.tolist() for name, values in columns.items()})

    def __getitem__(self, name: str) -> Any:
        """Give a field by its name, as the message does."""
        return getattr(self, name)


class BearingError(NamedTuple):
    """RMS errors at one bearing, of responses that were fitted without it. None if unknown."""

    az_deg: float
    el_deg: float
    readings: int
    amplitude_error_db: float | None
    phase_error_deg: float | None


@dataclass(frozen=True)
class Calibration(metaclass=Result):
    """Each element's response, relative to the mean of those that work.

    `Programmer.calibrate` gives one. `gain_db` and `phase_deg` have the shape (N,).
    `amplitude_error_db` and `phase_error_deg` are the RMS errors that are left, and `failed` and
    `stuck_on` list the broken elements.

    >>> def read(word):  # a perfect array, with a strong beacon at boresight
    ...     u = word.scan.uv[0]
    ...     field = word.on @ np.exp(-1j * np.pi * u * np.arange(100))
    ...     return 10 * np.log10(word.on.sum() + 1000 * abs(field) ** 2)
    >>> programmer = dtp.Programmer(dtp.load_table("line100.dtp"))
    >>> programmer.calibrate({"scan": {"az_deg": 0}}, read).save("cal.csv")
    """

    gain_db: Floats = field(repr=False)
    phase_deg: Floats = field(repr=False)
    failed: list[int]
    stuck_on: list[int]
    readings: int
    amplitude_error_db: float
    phase_error_deg: float
    """What it leaves unknown, RMS, as `[hardware]` wants them."""
    labels: tuple[str, ...] = field(default=(), repr=False)
    """The position file's own number or name for each element, if it has them."""
    phase_states: "PhaseStates | None" = field(default=None, repr=False)
    """The phase states, if they were asked for."""
    remark: str | None = None
    """What the readings suggest is wrong with the rig, or is missing from the spec."""
    bearings: tuple["BearingError", ...] = field(default=(), repr=False)
    """The errors at each bearing, if there were several. With one, the errors hold only near it."""

    @property
    def error_variance(self) -> float:
        """The variance of an element's relative error, as it is left."""
        return (self.amplitude_error_db * math.log(10) / 20) ** 2 + math.radians(
            self.phase_error_deg
        ) ** 2

    def figures(self) -> dict[str, Any]:
        """Return every figure but the responses, as JSON values."""
        names = ("readings", "amplitude_error_db", "phase_error_deg", "failed", "stuck_on")
        figures = {name: getattr(self, name) for name in names}
        if self.bearings:
            figures["bearings"] = [each._asdict() for each in self.bearings]
        return figures | ({"remark": self.remark} if self.remark else {})

    def message(self) -> hardware.CalibrationMessage:
        """Return the calibration as it is published."""
        fields: dict[str, Any] = {"gain_db": self.gain_db, "phase_deg": self.phase_deg}
        if states := self.phase_states:
            fields["phase_states"] = {"gain_db": states.gain_db, "phase_deg": states.phase_deg}
        return hardware.CalibrationMessage(**fields)

    def save(self, path: str | Path) -> None:
        """Write a CSV file for `hardware.calibration`. It marks any broken elements."""
        check_suffix(Path(path), ".csv", ".txt")
        numbers = np.arange(len(self.gain_db))
        elements = np.array(self.labels) if self.labels else numbers
        columns = {"element": elements, "gain_db": self.gain_db, "phase_deg": self.phase_deg}
        for name in ("failed", "stuck_on"):
            if broken := getattr(self, name):
                columns[name] = np.isin(numbers, broken).astype(int)
        write_csv(Path(path), {name: values.tolist() for name, values in columns.items()})


def beacon_field(geometry: Geometry, scan: Scan, range_wavelengths: float | None) -> Complexes:
    """Return what each ideal element receives from a beacon: a plane wave, or a spherical one.

    The range counts from the array's centre. Embedded patterns are taken in their stronger
    polarisation, which the beacon should match.
    """
    directions = direction_rows(*scan.uv)
    waves = geometry.element_fields(np.ones(geometry.size, np.complex64), directions)[0].astype(
        complex
    )
    wave = np.linalg.eigh(waves @ waves.conj().T)[1][:, -1].conj() @ waves
    if range_wavelengths is None:
        return wave
    rays = range_wavelengths * directions[0, :3] - geometry.centred
    distances = np.linalg.norm(rays, axis=1)
    extra_path = distances - range_wavelengths + geometry.centred @ directions[0, :3]
    wave *= np.exp(-2j * np.pi * extra_path) * range_wavelengths / distances
    if geometry.element.kind != EMBEDDED:
        own = geometry.element_power(direction_rows(*(rays / distances[:, None]).T[:2]))
        wave *= np.sqrt(own / max(geometry.element_power(directions)[0], 1e-30))
    return wave


def check_for_a_beacon(powers_db: Floats, probes: Probes) -> None:
    """Raise `CalibrationError` if the readings hardly depend on the probes."""
    known = np.isfinite(powers_db)
    counts = np.maximum(probes.on.sum(axis=1, dtype=np.int64), 1)
    scatter_db = robust_deviation((powers_db - 10 * np.log10(counts))[known])
    if scatter_db < BEACON.no_beacon_db:
        raise CalibrationError(
            f"the readings vary by only {scatter_db:.1f} dB from probe to probe, where a beacon "
            "gives about 5: there is no beacon, or it is too weak, or the detector is saturated"
        )


def without_clipped(powers_db: Floats) -> Floats:
    """Return the readings, with NaN in place of those at the detector's limit."""
    is_known = np.isfinite(powers_db)
    clipping = clipping_in(powers_db[is_known], are_random=True)
    if clipping is None:
        return powers_db
    is_clipped = clipping.is_clipped(powers_db)
    if (fraction := is_clipped[is_known].mean()) > BEACON.most_clipped:
        raise CalibrationError(
            f"{100 * fraction:.0f}% of the readings lie at about {clipping.ceiling_db:.1f} dB: "
            "the detector is saturated; weaken the beacon"
        )
    return np.where(is_clipped, np.nan, powers_db)


def fit_readings(
    antenna: Antenna,
    wave: Complexes,
    probes: Probes,
    powers_db: Floats,
    stuck_on: Collection[int],
    budget: WorkBudget,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> BeaconFit:
    """Fit the responses to the readings.

    It starts from the calibration in force, and if that fails from the readings alone.
    """
    usable = int(np.isfinite(powers_db).sum())
    _check_count(usable, antenna.size)
    check_for_a_beacon(powers_db, probes)
    powers_db = without_clipped(powers_db)
    _check_count(int(np.isfinite(powers_db).sum()), antenna.size, usable)
    off_fractions = np.full(antenna.size, antenna.feed.leakage)
    off_fractions[list(stuck_on)] = 1
    powers = 10 ** (np.clip(powers_db - np.nanmedian(powers_db), -100, 60) / 10)

    fit = BeaconFit(probes, powers, off_fractions, budget)
    fit.start_from(antenna.feed.calibrated(wave).astype(complex))
    if fit.misfit < 2.5 * BEACON.good_misfit:
        fit.converge()
    if fit.misfit > BEACON.good_misfit:
        rival = BeaconFit(probes, powers, off_fractions, budget)
        rival.spectral_start(np.abs(wave))
        rival.converge()
        fit = min(fit, rival, key=lambda each: each.misfit)
    fit.refine(on_progress)

    def restarted(start: Complexes, fractions: Floats) -> BeaconFit:
        rival = BeaconFit(probes, powers, fractions, budget)
        rival.start_from(start)
        rival.converge()
        rival.refine(on_progress)
        return rival

    restarts = min(BEACON.most_restarts, BEACON.restarted_products // probes.on.size)
    if usable >= AMPLE_READINGS_AN_ELEMENT * antenna.size:
        return _confirmed(fit, restarted, np.abs(wave), min(restarts, 3))
    best = _with_hidden_stuck(fit, restarted, restarts)
    best = _confirmed(best, restarted, np.abs(wave), restarts)
    # The first fit's suspects have been tried already.
    return best if best is fit else _with_hidden_stuck(best, restarted, restarts)


def _with_hidden_stuck(fit: BeaconFit, restarted: _Restart, restarts: int) -> BeaconFit:
    """Look for stuck elements that the fit has hidden.

    With few readings, the responses bend to hide an element that is stuck on. So the likeliest ones
    are each taken as stuck, and kept so if the fit is then clearly better.
    """
    suspects = fit.stuck_suspects(BEACON.stuck_suspects)
    for _ in range(restarts):
        if fit.error_db < BEACON.usual_reading_error_db or not suspects:
            break
        fractions = fit.off_fractions.copy()
        fractions[suspects.pop(0)] = 1
        rival = restarted(fit.responses, fractions)
        if rival.misfit < BEACON.clearly_better * fit.misfit and rival.error_db < fit.error_db:
            fit = rival
            suspects = fit.stuck_suspects(BEACON.stuck_suspects)
    return fit


def _confirmed(fit: BeaconFit, restarted: _Restart, magnitudes: Floats, restarts: int) -> BeaconFit:
    """Restart a poor fit from disturbed phases, and keep the best.

    A poor fit may be a false minimum, or the readings may be noisy. If they are, a fit from a
    disturbed start comes back to the same answer. `rival_distance` says how near one came.
    """
    rng = np.random.default_rng(0)
    for attempt in range(restarts):
        if fit.error_db < BEACON.usual_reading_error_db:
            break
        turns = rng.normal(0, BEACON.disturbance_rad, len(magnitudes))
        start = magnitudes * np.exp(1j * (np.angle(fit.responses) + turns))
        rival = restarted(start, fit.off_fractions)
        distance = _distance(fit.responses, rival.responses)
        if rival.misfit < fit.misfit:
            fit = rival
            fit.rival_distance = distance
        else:
            fit.rival_distance = min(fit.rival_distance, distance) if attempt else distance
        if fit.rival_distance < BEACON.same_answer:
            break
    return fit


def _distance(one: Complexes, other: Complexes) -> float:
    """Return the RMS relative difference of two sets of responses, less their common gain and
    phase."""
    aligned = other * np.vdot(other, one) / np.vdot(other, other)
    return float(np.linalg.norm(one - aligned) / np.linalg.norm(one))


def _check_count(usable: int, elements: int, read: int | None = None) -> None:
    if usable < (fewest := max(FEWEST_READINGS_AN_ELEMENT * elements, 2 * elements + 8)):
        cause = "" if read in (None, usable) else "the detector is saturated, so "
        raise CalibrationError(
            f"{cause}{usable:,} usable readings are too few for {elements:,} elements: at least "
            f"{fewest:,} are needed, and six an element are usual"
        )


def check_fit(fit: BeaconFit) -> None:
    error_db = fit.error_db
    outliers = 1 - fit.inliers.sum() / fit.valid.sum()
    if error_db > BEACON.worst_reading_error_db or outliers > BEACON.most_outliers:
        raise CalibrationError(
            f"no responses explain the readings: they are off by {error_db:.1f} dB RMS, and "
            f"{100 * outliers:.0f}% by far more. They may belong to other probes or lag behind "
            "them, the detector may compress, or the beacon may be unsteady"
        )
    if (
        error_db > BEACON.suspect_reading_error_db
        and fit.rival_distance > BEACON.worst_error_left / 2
    ):
        raise CalibrationError(
            "the readings are too few to settle the responses: different ones explain them about "
            "equally well. Take more of them or, if a shifter's error depends on its "
            "code, learn the "
            "phase states too"
        )
    # A detector that compresses reads low at the top, and the fit then reads high further down.
    errors_db = 10 * np.log10(fit.powers / fit.drift / fit.model)[fit.valid]
    order = np.argsort(fit.model[fit.valid])
    top_db = float(np.median(errors_db[order[-max(len(order) // 20, 5) :]]))
    if top_db < -max(BEACON.compression_db, 20 * error_db / math.sqrt(len(order))):
        raise CalibrationError(
            f"the strongest readings are {-top_db:.1f} dB too low: the detector is saturated or "
            "compresses; weaken the beacon"
        )


def broken_in(fit: BeaconFit, wave: Complexes, failed: Collection[int]) -> tuple[Bools, Bools]:
    """Return the elements that are dead, and the working ones that are stuck on."""
    sizes = np.abs(fit.responses) / (np.abs(wave) + 1e-30)
    unread = np.isin(np.arange(len(wave)), list(failed))
    dead = ~unread & (sizes < BEACON.dead_fraction * np.median(sizes[~unread]))
    return dead, (fit.off_fractions == 1) & ~(dead | unread)


def mirror_remark(responses: Complexes, wave: Complexes) -> str | None:
    """Return a warning if the responses look mirrored.

    A rig that turns the beacon's wave into its conjugate leaves twice that wave's slope.
    """
    turns, beacon = np.exp(1j * np.angle([responses, wave]))
    as_mirrored = abs(np.mean(turns * beacon**2))
    if as_mirrored < max(2 * abs(turns.mean()), 0.5, 2.4 / math.sqrt(len(turns))):
        return None
    return (
        "the phases slope towards the beacon's mirror image: the elements may be in reverse order, "
        "the phase may have the other sign, or the beacon may be on the other side"
    )


def calibration_from(
    fit: BeaconFit,
    antenna: Antenna,
    wave: Complexes,
    failed: Collection[int],
    readings: int,
    state_indices: Ints | None,
) -> Calibration:
    """Turn a fit into a calibration.

    The `failed` elements were kept off, so they keep the response that they had. `state_indices`
    are the probes' phase states.
    """
    check_fit(fit)
    left = leftovers(fit)
    if np.abs(wave).min() < 1e-3 * np.abs(wave).max():
        raise CalibrationError(f"element {np.abs(wave).argmin()} has a null towards the beacon")
    responses = fit.responses / wave
    unread: Bools = np.isin(antenna.geometry.ids, list(failed))
    dead, stuck = broken_in(fit, wave, failed)
    working = ~(dead | unread)

    errors = (left.errors[:, : antenna.size] / fit.responses)[:, working]
    errors -= errors.mean(axis=1, keepdims=True)
    # What the readings cannot see stays at its start, which may be wrong by as much as they differ.
    prior = antenna.feed.responses[working]
    moved = responses[working] / np.where(np.abs(prior) > 1e-6, prior, 1)
    unseen = (
        max(fit.unseen_fraction() - BEACON.unseen_fraction, 0)
        * float(np.var(moved) / np.mean(np.abs(moved) ** 2))
        / 2
    )
    if fit.by_states is not None:
        unseen += (
            float(np.var(left.errors[:, antenna.size :], axis=1).mean()) / 2 * state_scale(fit) ** 2
        )
    nepers, radians = (
        BEACON.error_margin * math.sqrt(np.mean(part**2) + unseen)
        for part in (errors.real, errors.imag)
    )
    if max(nepers, radians) > BEACON.worst_error_left:
        raise CalibrationError(
            f"the readings would leave errors of {DB_A_NEPER * nepers:.1f} dB and "
            f"{math.degrees(radians):.0f}°; take more of them, or use a stronger beacon"
        )

    nepers, radians = (
        math.sqrt(each**2 + BEACON.error_margin**2 * left.word_variance)
        for each in (nepers, radians)
    )
    remarks = [mirror_remark(responses[working], wave[working])]
    if left.is_sure:
        size = math.sqrt(left.word_variance)
        remarks.append(
            f"errors of about {DB_A_NEPER * size:.2f} dB and "
            f"{math.degrees(size):.1f}° change "
            "from word to word, and count among those that are left: "
            f"{likely_cause(fit, antenna.geometry, wave, state_indices)}"
        )

    found = relative_to_the_mean(responses, antenna, dead, stuck, failed, readings)
    return with_errors(found, nepers, radians, remarks)


def with_errors(
    found: Calibration, nepers: float, radians: float, remarks: Iterable[str | None]
) -> Calibration:
    return replace(
        found,
        amplitude_error_db=round(DB_A_NEPER * nepers, 3),
        phase_error_deg=round(math.degrees(radians), 2),
        remark="; ".join(filter(None, remarks)) or None,
    )


def relative_to_the_mean(
    responses: Complexes,
    antenna: Antenna,
    dead: Bools,
    stuck: Bools,
    failed: Collection[int],
    readings: int,
) -> Calibration:
    """Turn complex responses of the shape (N,) into a calibration, whose errors are still to be
    stated."""
    unread = np.isin(antenna.geometry.ids, list(failed))
    working = ~(dead | unread)
    gain_db = 20 * np.log10(np.abs(responses) + 1e-30)
    gain_db -= gain_db[working].mean()
    phase_deg = np.angle(responses * responses[working].sum().conj(), deg=True)
    phase_deg = (phase_deg - phase_deg[working].mean() + 180) % 360 - 180
    gain_db[dead] = DEAD_GAIN_DB
    phase_deg[dead] = 0.0
    before = antenna.feed.responses[unread]
    gain_db[unread] = np.maximum(20 * np.log10(np.abs(before) + 1e-30), DEAD_GAIN_DB)
    phase_deg[unread] = np.angle(before, deg=True)
    return Calibration(
        gain_db.round(4),
        phase_deg.round(3),
        np.flatnonzero(dead | unread).tolist(),
        np.flatnonzero(stuck).tolist(),
        readings,
        amplitude_error_db=0.0,
        phase_error_deg=0.0,
    )


def state_scale(fit: BeaconFit) -> float:
    """Return the factor from a state's unknown to its relative change, which sizes it like a
    response's."""
    return 1 / float(np.sqrt(np.mean(np.abs(fit.responses) ** 2)))


def learn_states(
    fit: BeaconFit, state_indices: Ints, states: Complexes, store: Callable[[Complexes], None]
) -> Complexes:
    """Fit one table of phase states with the responses. `store` remakes the probes for a table."""
    size = len(fit.responses)
    first = states
    for floor in BEACON.state_variance_floors:
        scale = state_scale(fit)
        fit.reweigh(floor)
        fit.by_states = scale * by_codes(fit, state_indices, len(states))
        change = fit.solve(fit.residuals)
        fit.by_states = None
        states = states * (1 + scale * change[size:])
        common = np.mean(states / first)  # no reading tells it from the responses'
        states = states / common
        store(states)
        fit.responses = (fit.responses + change[:size]) * common
        fit.fields = fit.forward(fit.responses)
    fit.refine(lambda fraction: None)
    fit.by_states = state_scale(fit) * by_codes(fit, state_indices, len(states))
    return states
