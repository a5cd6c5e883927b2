"""A calibration's probes and readings, and the fits that can be made of them."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.antenna.hardware import responses
from dtp.antenna.states import States
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.work_budget import WorkBudget
from dtp.estimation.beacon import calibration
from dtp.estimation.beacon.calibration import Calibration, CalibrationError, PhaseStates
from dtp.estimation.beacon.fit import BeaconFit, Probes
from dtp.model.spec import Spec

_MOST_RETRIED_PRODUCTS = 1 << 20  # of elements and readings
_GOOD_FIT_DB = 0.6


class BeaconProbe(NamedTuple):
    on: Bools
    scan: Scan
    codes: Ints | None


class Aim(NamedTuple):
    """A first fit's responses: of the elements that switch, and of those that are stuck on."""

    switched: Complexes
    stuck: Complexes


OnProgress = Callable[[float], None]


@dataclass(frozen=True)
class Evidence:
    """The probes and readings of a calibration so far. A job may hold it while the run goes on."""

    spec: Spec
    beacon: Scan
    wave: Complexes
    probes: Probes
    powers_db: Floats
    settings: Sequence[BeaconProbe]
    """The probes as they were set, if they have been kept."""
    failed: Sequence[int]
    stuck_on: Sequence[int]
    learns_states: bool

    def fitted(self, budget: WorkBudget, on_progress: OnProgress) -> BeaconFit:
        return calibration.fit_readings(
            self.spec.antenna,
            self.wave,
            self.probes,
            self.powers_db,
            self.stuck_on,
            budget,
            on_progress,
        )

    def aim(self, budget: WorkBudget) -> Aim | None:
        """Return a first fit's responses, with which later probes aim near nulls; None if the fit
        fails.

        A reading's error is relative, so one near a null tells the most.
        """
        try:
            fit = self.fitted(budget, lambda fraction: None)
        except CalibrationError:
            return None
        return Aim(
            fit.responses * (fit.off_fractions < 1), fit.responses * (fit.off_fractions == 1)
        )

    def _through_the_ports(
        self, failed: Collection[int], stuck_on: Collection[int], budget: WorkBudget
    ) -> list[Complexes]:
        """Return coupling's factors on each probe's fields, given what is known of the switches."""
        found = []
        for probe in self.settings:
            budget.checkpoint()
            on = probe.on.copy()
            on[list(stuck_on)], on[list(failed)] = True, False
            found.append(_coupled(self.spec.antenna, self.wave, on))
        return found

    def _remade(self, antenna: Antenna, coupled: list[Complexes], budget: WorkBudget) -> Probes:
        probes = self.probes._replace(phasors=np.empty_like(self.probes.phasors))
        for number, (probe, factors) in enumerate(zip(self.settings, coupled, strict=True)):
            budget.checkpoint()
            probes.store(number, _driven(antenna, probe) * factors)
        return probes

    def with_states(self, states: PhaseStates, budget: WorkBudget) -> "Evidence":
        """Return these readings with their probes remade for phase states that are now known."""
        values = responses(states.gain_db, states.phase_deg)[None, None]
        antenna = self.spec.antenna.built_as(phase_states=States(values, states.codes, np.ones(1)))
        probes = self._remade(antenna, self._through_the_ports((), (), budget), budget)
        return replace(self, probes=probes, learns_states=False)

    def result(
        self, budget: WorkBudget, on_progress: OnProgress = lambda fraction: None
    ) -> Calibration:
        """Fit the calibration.

        Raises `CalibrationError` if the readings do not determine the responses.
        """
        try:
            return self._result(budget, on_progress)
        except CalibrationError as error:
            raise CalibrationError(self._misreading(budget) or str(error)) from None

    def _result(self, budget: WorkBudget, on_progress: OnProgress) -> Calibration:
        antenna = self.spec.antenna
        feed = antenna.feed
        fit = self.fitted(budget, on_progress)
        dead, stuck = (
            np.flatnonzero(each).tolist()
            for each in calibration.broken_in(fit, self.wave, self.failed)
        )
        coupled = cache(partial(self._through_the_ports, dead, stuck, budget))
        if feed.coupling and (dead or set(stuck) != set(self.stuck_on)):  # a dead element reflects
            fit.probes = self._remade(antenna, coupled(), budget)
            fit.fields = fit.forward(fit.responses)
            fit.refine(on_progress)
        state_indices = None
        if feed.shifter and self.settings:
            ids = antenna.geometry.ids
            state_indices = np.array(
                [
                    feed.shifter.indices_of("phases", np.asarray(each.codes), ids)
                    for each in self.settings
                ],
                np.uint8,
            )
        states = None
        if self.learns_states and feed.shifter and state_indices is not None:
            every = np.arange(feed.shifter.state_count)
            codes = feed.shifter.codes(every, every * 0)
            order = np.argsort(codes)

            def store(values: Complexes) -> None:
                table = States(values[order][None, None], codes[order], np.ones(1))
                fit.probes = self._remade(antenna.built_as(phase_states=table), coupled(), budget)

            first = feed.shifter.values(every, every * 0).astype(complex)
            values = calibration.learn_states(fit, state_indices, first, store)[order]
            states = PhaseStates(
                (20 * np.log10(np.abs(values))).round(4),
                (np.angle(values, deg=True) % 360).round(3),
                codes[order],
            )
        readings = int(np.isfinite(self.powers_db).sum())
        found = calibration.calibration_from(
            fit, antenna, self.wave, self.failed, readings, state_indices
        )
        return replace(found, labels=self.spec.origin.labels, phase_states=states)

    def _misreading(self, budget: WorkBudget) -> str | None:
        """Return the way in which the readings were misread, if they fit well once they are taken
        another way."""
        if self.probes.on.size > _MOST_RETRIED_PRODUCTS:
            return None
        powers_db = self.powers_db
        ways = {
            "they are half of their dB, as from 10 log10 of a magnitude: double that scale": 2
            * powers_db,
            "they are twice their dB, as from 20 log10 of a power: halve that scale": powers_db / 2,
            "they have the other sign, as a loss does: change that sign": -powers_db,
            "each belongs to the probe before: they are numbered from 1, where probes "
            "count from 0, "
            "or the receiver lags by one": np.append(powers_db[1:], np.nan),
            "each belongs to the next probe: the first one is missing": np.append(
                np.nan, powers_db[:-1]
            ),
        }
        for cause, otherwise_db in ways.items():
            with suppress(CalibrationError):
                fit = replace(self, powers_db=otherwise_db).fitted(budget, lambda fraction: None)
                calibration.check_fit(fit)
                if fit.error_db < _GOOD_FIT_DB:
                    return f"the readings fit only if {cause}"
        return None


def probe_phasors(antenna: Antenna, wave: Complexes, probe: BeaconProbe) -> Complexes:
    """Return the factor on each element's response and the beacon's wave, if the element is on."""
    return _driven(antenna, probe) * _coupled(antenna, wave, probe.on)


def _driven(antenna: Antenna, probe: BeaconProbe) -> Complexes:
    feed = antenna.feed
    ids = antenna.geometry.ids
    if feed.shifter is None or probe.codes is None:
        return antenna.steering(probe.scan) * feed.full_gains
    state_indices = feed.shifter.indices_of("phases", probe.codes, ids)
    return feed.shifter.values(state_indices, ids) * feed.full_gains


def _coupled(antenna: Antenna, wave: Complexes, on: Bools) -> Complexes:
    """Return coupling's factor on each drive's field towards the beacon."""
    if (coupling := antenna.feed.coupling) is None:
        return np.ones(1, np.complex64)
    return coupling.loaded(on).by_drive(wave) / np.where(wave == 0, 1, wave)
