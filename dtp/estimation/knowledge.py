"""What probes have shown of still jammers and of the noise. It outlasts a trigger.

Nothing here changes once it is made, so a step that is abandoned on its thread spoils nothing.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import directions
from dtp.antenna.pattern import Pattern
from dtp.base.allowance import Allowance
from dtp.base.arrays import Bools, Complexes, Floats
from dtp.estimation import still_fit
from dtp.estimation.model import BELOW_THE_NOISE_DB, QuadraticCost, Sighting, bearing_of
from dtp.estimation.pursuit import Pursuit
from dtp.estimation.still_fit import Fit, Jammers, Readings, Variances

FEWEST_TO_LOCATE = 7
"""With fewer readings, some direction always fits."""

_MOST_KEPT = 128  # readings; a step's time grows with their cube
_LIKELIHOOD_RATIO = 4.0  # the log of how much likelier the model must be than none
_AS_GOOD = 3.0  # a mirror image whose cost is within this cannot be ruled out
_CHALLENGE_EVERY = 4  # readings; rival guesses cost most of a step
_FLOOR_READINGS = 5
_FLOOR_DB = 0.7  # wider learns a noise sooner, and more often takes a jammer's remains for it
_NOISE_EVIDENCE = 7.0  # the log of how much better a fitted noise must do than the assumed one
_LEVELS_DB = (-200.0, 150.0)  # beyond these, the sums lose all precision
_FIRST_NOISE_GUESS_DB = 6.0  # under the lowest reading, while a jammer hides the noise


@dataclass(frozen=True)
class Knowledge:
    antenna: Antenna
    grid: Floats
    """Where jammers are sought, along the array's own axes."""
    readings: Readings
    beam_uv: Floats
    """The scan of the oldest readings, about which the jammers have mirror images."""
    noise_db: float
    """One element's, in the readings' unit."""
    learns_noise: bool = False
    """Whether the readings have ruled out the noise that was first assumed."""
    model: Fit | None = None
    variances: Variances = Variances()  # noqa: RUF009
    dithers: int = 0
    """Probes that were aimed a little off the null, to test a learned noise."""

    @cached_property
    def is_significant(self) -> bool:
        """Whether the model passes a likelihood-ratio test against having none."""
        if self.model is None:
            return False
        return self.model.cost < still_fit.cost_with_no_model(self.readings) - _LIKELIHOOD_RATIO

    def after(
        self, pattern: Pattern, power_db: float, fresh: int, allowance: Allowance
    ) -> "Knowledge":
        """With one more reading. `fresh` counts those of the present trigger, this one too."""
        antenna = self.antenna
        towards = antenna.from_own(directions(*self.grid.T))
        on_grid = pattern.powers(towards) / np.maximum(antenna.element_power(towards), 1e-6)
        power = 10 ** (float(np.clip(power_db - self.noise_db, *_LEVELS_DB)) / 10)
        readings = self.readings.latest(_MOST_KEPT - 1).with_one_more(
            pattern.weights.astype(np.complex64), power, on_grid.astype(np.float32)
        )
        more = replace(self, readings=readings)
        if more._is_below_the_noise():
            lowest_db = float(np.sort(readings.levels_db)[1])
            more = replace(more.with_noise(lowest_db - _FIRST_NOISE_GUESS_DB), model=None)
        return _Update(more, self.is_significant, fresh, allowance).result(pattern)

    def _is_below_the_noise(self) -> bool:
        """Too often for outliers. A model that fits the noise follows it down by itself."""
        if self.learns_noise and self.model is not None and self.model.noise_deviation < 0.25:
            return False
        error_db = 20 / math.log(10) * math.sqrt(self.variances.reading)
        levels_db = self.readings.levels_db
        low = np.count_nonzero(levels_db < -max(BELOW_THE_NOISE_DB + 1, 4 * error_db))
        return bool(low >= 2 + len(levels_db) / 12 or low == len(levels_db) >= 2)

    def with_noise(self, change_db: float) -> "Knowledge":
        """The same, with powers counted from a noise so much higher."""
        ratio = 10 ** (change_db / 10)
        model = self.model
        if model is not None:
            model = model._replace(
                jammers=model.jammers._replace(strengths=model.jammers.strengths / ratio),
                cost=model.cost - len(model.expected) * math.log(ratio) / 2,
                expected=model.expected / ratio,
                slopes=model.slopes / math.sqrt(ratio),
                precision=model.precision * ratio,
                noise=1.0,
            )
        readings = self.readings._replace(powers=self.readings.powers / ratio)
        noise_db = self.noise_db + change_db
        return replace(self, readings=readings, model=model, noise_db=noise_db, learns_noise=True)

    def recalibrated(self, antenna: Antenna, allowance: Allowance) -> "Knowledge":
        """For another calibration. The readings stay true, and the weights behind them change."""
        ones = np.ones(antenna.size, np.complex64)
        old = self.antenna.calibrated(ones)
        new = antenna.calibrated(ones)
        weights = self.readings.weights * (new / np.where(np.abs(old) > 1e-6, old, 1))
        readings = self.readings._replace(weights=weights, overlaps=weights @ weights.conj().T)
        other = replace(self, antenna=antenna, readings=readings)
        if self.model is None:
            return other
        plain = self.model.jammers._replace(errors=None)
        fits = [
            still_fit.fit(
                antenna, readings, start, self.variances, 8, allowance, self.model.outliers
            )
            for start in (plain, *other.images(plain))
        ]
        return replace(other, model=min(fits, key=lambda each: each.cost))

    def images(self, jammers: Jammers) -> list[Jammers]:
        """With each one mirrored, and with all."""
        singles = []
        every = jammers
        for k in range(len(jammers.uv)):
            if image := still_fit.with_image(self.antenna, jammers, k, self.beam_uv):
                singles.append(image)
            every = still_fit.with_image(self.antenna, every, k, self.beam_uv) or every
        return singles + [every] * (len(singles) > 1)

    def level_db(self, weights: Complexes) -> float:
        """The reading that the model expects with these weights, over noise alone."""
        assert self.model
        jammers = self.model.jammers
        powers = np.abs(still_fit.responses_to(self.antenna, jammers) @ weights) ** 2
        return 10 * math.log10(
            1 + jammers.strengths @ powers.sum(axis=1) / (np.abs(weights) ** 2).sum()
        )

    def cost(self, caution: float) -> QuadraticCost:
        """The expected power: that of the estimated responses, plus the variance that is left.

        That variance is the errors' prior, less what the readings have shown of them. `caution`
        weighs it: 1 gives the true expectation, and less tries sets that may be better.
        """
        assert self.model
        model = self.model
        size = self.antenna.size
        variance = model.variances.element
        amplitudes = np.sqrt(model.jammers.strengths)
        responses = still_fit.responses_to(self.antenna, model.jammers)
        mean_rows = (amplitudes[:, None, None] * responses).reshape(-1, size)
        slopes = (amplitudes[:, None, None] * model.slopes).reshape(-1, len(model.expected))
        metric = np.eye(len(mean_rows) + len(model.expected), dtype=complex)
        metric[len(mean_rows) :, len(mean_rows) :] = (
            -caution * (variance / 2) ** 2 * model.precision * (slopes.conj().T @ slopes)
        )
        prior = caution * variance * model.jammers.strengths.sum() * responses.shape[1]
        return QuadraticCost(
            np.vstack([mean_rows, self.readings.weights.conj()]), None, metric, prior
        )

    def sightings(self, allowance: Allowance | None = None) -> tuple[Sighting, ...]:
        """The strongest first. Given an allowance, mirror images that fit worse are left out."""
        model = self.model
        if model is None or not self.is_significant:
            return ()

        def cost(start: Jammers) -> float:
            if allowance is None:
                return 0.0
            return still_fit.fit(
                self.antenna, self.readings, start, self.variances, 4, allowance, model.outliers
            ).cost

        jammers = model.jammers
        found = []
        bar = cost(jammers) + _AS_GOOD
        # Two jammers' images may fit as well only together.
        all_fit = len(jammers.uv) > 1 and any(
            cost(each) < bar for each in self.images(jammers)[-1:]
        )
        for k in np.argsort(-jammers.strengths).tolist():
            image = still_fit.with_image(self.antenna, jammers, k, self.beam_uv)
            fits = image and (all_fit or cost(image) < bar)
            mirror = bearing_of(self.antenna, image.uv[k]) if image and fits else None
            jnr_db = round(10 * math.log10(jammers.strengths[k]), 1)
            found.append(Sighting(bearing_of(self.antenna, jammers.uv[k]), jnr_db, mirror))
        return tuple(found)

    def fits_better_if_late(self, allowance: Allowance) -> bool:
        """Whether one jammer explains the readings if each belongs to the probe before."""
        if len(self.readings.powers) <= FEWEST_TO_LOCATE + 4:
            return False
        shifted = self.readings.part(slice(None, -1))._replace(powers=self.readings.powers[1:])
        none = np.zeros(len(shifted.powers), bool)
        costs = [
            still_fit.fit(self.antenna, shifted, guess, Variances(), 6, allowance).cost
            for guess in Pursuit(shifted, self.grid, self.antenna.lobes, none).guesses(
                None, allowance
            )
        ]
        bar = min(
            still_fit.cost_with_no_model(shifted), self.model.cost if self.model else math.inf
        )
        return min(costs, default=math.inf) < bar - 2 * _LIKELIHOOD_RATIO


class _Update:
    """The model after one more reading: the old one refitted, or a rival that does better."""

    def __init__(
        self, known: Knowledge, was_significant: bool, fresh: int, allowance: Allowance
    ) -> None:
        self._known = known
        self._was_significant = was_significant
        self._fresh = fresh
        self._allowance = allowance
        self._count = len(known.readings.powers)
        self._outliers = np.zeros(self._count, bool)
        if known.model is not None:
            self._outliers[:-1] = known.model.outliers[
                len(known.model.outliers) - self._count + 1 :
            ]
        self._fits: list[Fit] = []

    def _fit(self, start: Jammers, steps: int, outliers: Bools, fits_noise: bool = False) -> Fit:
        known = self._known
        settings = (
            known.variances,
            steps,
            self._allowance,
            outliers,
            fits_noise or known.learns_noise,
        )
        return still_fit.fit(known.antenna, known.readings, start, *settings)

    def _best(self) -> Fit | None:
        return min(self._fits, key=lambda each: each.cost, default=None)

    def result(self, pattern: Pattern) -> Knowledge:
        known = self._known
        fresh = self._fresh
        if known.model is None and self._count < FEWEST_TO_LOCATE:
            return known
        if known.model is not None:
            self._fits.append(self._fit(known.model.jammers, 2, self._outliers))
        surprised = not self._fits or self._fits[0].outliers[-1]
        is_inherited = bool(self._fits) and self._count > fresh
        if is_inherited and (fresh <= 3 or surprised):  # another scan tells images apart
            images = known.images(self._fits[0].jammers)
            self._fits += [self._fit(each, 3, self._outliers) for each in images]
        best = self._best()
        if best and is_inherited and np.count_nonzero(best.outliers[-min(fresh, 3) :]) >= 2:
            return self._afresh(best, pattern)
        is_due = surprised or not self._was_significant or self._count % _CHALLENGE_EVERY == 0
        if self._count >= FEWEST_TO_LOCATE and is_due:
            self._challenge(best)
        if (best := self._best()) is None:
            return known
        known = replace(known, model=best)
        if best.noise != 1:
            known = known.with_noise(10 * math.log10(best.noise))
        variances = best.variances
        if not known.is_significant:
            variances = Variances(reading=variances.reading)
        return replace(known, variances=variances)

    def _afresh(self, stale: Fit, pattern: Pattern) -> Knowledge:
        """The jammers have changed. Their old bearings remain as a guess."""
        known = self._known
        readings = known.readings.latest(self._fresh)
        guess = stale.jammers._replace(errors=None)
        hint = still_fit.fit(known.antenna, readings, guess, known.variances, 4, self._allowance)
        beam_uv = known.antenna.to_own(pattern.scan.uv)
        return replace(known, readings=readings, model=hint, beam_uv=beam_uv)

    def _challenge(self, best: Fit | None) -> None:
        known = self._known
        doubted = self._outliers if self._was_significant else np.zeros(self._count, bool)
        pursuit = Pursuit(known.readings, known.grid, known.antenna.lobes, doubted)
        for guess in pursuit.guesses(best and best.jammers, self._allowance):
            if not any(self._alike(guess, each.jammers) for each in self._fits):
                self._fits.append(self._fit(guess, 4, doubted))
        if best and len(best.jammers.uv) > 1:
            self._fits.append(self._fit(still_fit.without_weakest(best.jammers), 2, self._outliers))
        if best and self._was_significant and not known.learns_noise:
            self._challenge_the_noise(best)

    def _challenge_the_noise(self, best: Fit) -> None:
        """The assumed noise is in doubt only if even the lowest readings stay well off it.

        What is left of several jammers can pass for noise, so with several they must be level too.
        """
        lowest_db = np.sort(self._known.readings.levels_db)[:_FLOOR_READINGS]
        if self._count < 2 * FEWEST_TO_LOCATE or abs(lowest_db[2]) < 1:
            return
        if len(best.jammers.uv) > 1 and np.ptp(lowest_db) > _FLOOR_DB:
            return
        rival = self._fit(best.jammers, 6, np.zeros(self._count, bool), fits_noise=True)
        if rival.cost < min(each.cost for each in self._fits) - _NOISE_EVIDENCE:
            self._fits.append(rival)

    def _alike(self, one: Jammers, other: Jammers) -> bool:
        """Whether their jammers lie within a quarter lobe of each other, or of their images."""
        if len(one.uv) != len(other.uv):
            return False
        antenna = self._known.antenna
        gaps = np.abs(one.uv[:, None] - np.vstack([other.uv, 2 * self._known.beam_uv - other.uv]))
        if antenna.lattice:
            periods = np.array([1 / axis.pitch for axis in antenna.lattice])
            gaps = np.abs(gaps - np.rint(gaps / periods) * periods)
        lobes_apart = (gaps / antenna.lobes)[..., : 2 - antenna.collinear].sum(axis=2)
        return bool((lobes_apart.min(axis=1) < 0.25).all())
