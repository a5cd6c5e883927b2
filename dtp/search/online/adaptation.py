"""The policy for probes, which null jammers that no one has located.

Probes that differ widely locate the jammers. Once a model explains the readings, each probe is the
set that it expects to read lowest, and each reading teaches it more of the elements' errors.

Nothing here changes once it is made, so a step that is abandoned on its thread spoils nothing.
"""

import math
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from dtp.base.arrays import Floats
from dtp.base.work_budget import WorkBudget
from dtp.estimation.jammers import withholding
from dtp.estimation.jammers.forecast import DwellForecast, Forecast, in_every_channel
from dtp.estimation.jammers.memory import JammerMemory
from dtp.estimation.jammers.posterior import probe_cost
from dtp.estimation.jammers.refit import FEWEST_TO_LOCATE
from dtp.estimation.jammers.window import is_steady
from dtp.estimation.model import BELOW_THE_NOISE_DB, JammerEstimate, Observation, QuadraticCost
from dtp.model.verdict import Verdict
from dtp.search.online import null_search
from dtp.search.online.tracked import Conclusion
from dtp.search.problem import Problem

_AT_THE_NOISE_DB = 0.3  # for the mean of two readings of a set
_NEAR_THE_NOISE_DB = 0.7  # for one reading
_DITHERS = 8  # more are surer of a learned noise, and take more readings
_DITHER_AMPLITUDE = 0.8  # of the noise's
_GOLDEN_ANGLE_RAD = math.pi * (3 - math.sqrt(5))
_AGREE_DB = 1.5  # between two readings of a set, or a reading and the model
_FEWEST_SETS_AT_THE_NOISE = (
    3  # one set may null a jammer by chance, or hide it under too high a noise
)
_MOST_OUTLIERS = 0.2  # a larger fraction says that the model is wrong
_MOST_STRAY = 3.0  # times the noise; with more, the model is missing a jammer
_STILL_TRUE = 4  # readings: an older one may be of a jammer that has drifted since
_HOPEFUL = 0.65  # the weight of what is unknown, until a set at the noise or the last few readings
_NULL_SEARCH_STEPS = 300
_SEARCHES = 3
_NULL_DB = 8.0  # under the loudest reading
_SHARP_DB = 0.6  # of a reading's error
_ALIKE_DB, _MOST_PERTURBATION = 2.0, 4.0
_NOISE_KNOWN_NEPERS = 0.25  # about 1 dB


@dataclass(frozen=True)
class Adaptation:
    problem: Problem
    start: Verdict
    """An acceptable set."""
    frequency_ratio: float
    """The demand's frequency over the table's."""
    memory: JammerMemory
    seed: int
    probe: Verdict | None = None
    """The set to read next; None if there is no more to gain."""
    read: tuple[Verdict, ...] = ()
    """The sets that were read for this demand."""
    powers_db: tuple[float, ...] = ()
    """The probes' readings over Σ|v|², in the rig's unit."""
    is_late: bool = False
    """Whether the readings fit better if each belongs to the probe before."""
    perturbation: float = 1.0
    dithers: int = 0
    """Probes that were aimed a little off the null, to test a learned noise."""
    aimed: int = 0
    """Probes that were aimed at a null. They are much alike, so they may all read the same."""
    evaluations: int = 0
    """The evaluations of moves, in making the present probe acceptable."""
    inherited: JammerMemory | None = None
    """What earlier triggers left, for as long as this one's readings agree with it."""
    images: tuple[JammerMemory, ...] = ()
    """The mirror images of `inherited`. While one of them agrees, the jammers have not changed."""

    def begun(self, budget: WorkBudget) -> "Adaptation":
        """Make the first probe. With something known it is already aimed, unless `start` is at the
        noise.
        """
        has_a_past = self._is_located or bool(self.memory.kept)
        first = replace(
            self,
            probe=self.start,
            inherited=self.memory if has_a_past else None,
            images=self.memory.mirror_images(self.problem.goal.scan_uv, budget),
        )
        if not self._is_located or self._modelled_db(self.start) < _AT_THE_NOISE_DB:
            return first
        return first._with_next_probe(budget, 2)

    @property
    def levels_db(self) -> Floats:
        """Each reading of this demand, over noise alone."""
        return np.array(self.powers_db) - self.memory.noise_db

    @property
    def _is_located(self) -> bool:
        return bool(self.memory.belief.tracks)

    def _jammer_estimates(self) -> tuple[JammerEstimate, ...]:
        return DwellForecast(
            Forecast(self.memory.belief, read_s=None), 0.0, self.frequency_ratio, False
        ).jammer_estimates()

    def _modelled_db(self, verdict: Verdict) -> float:
        """Return a set's level over noise alone, with the errors as they are estimated."""
        belief = self.memory.belief
        jamming = probe_cost(belief, None, self.frequency_ratio, 0.0).of(verdict.excitation.weights)
        jamming *= (1 + belief.scatter.fading) / verdict.excitation.noise_power
        return 10 * math.log10(1 + belief.scatter.stray + jamming)

    def after(self, power_db: float, left: int, budget: WorkBudget) -> "Adaptation":
        """Take the probe's reading, in the rig's unit. `left` more may be asked for."""
        assert self.probe
        excitation = self.probe.excitation
        weights = excitation.weights.astype(np.complex64)
        beam_uv = self.problem.goal.scan_uv
        seen = Observation(
            0.0, power_db, weights, excitation.noise_power, self.frequency_ratio, beam_uv, None
        )
        memory, inherited = self.memory, self.inherited
        if inherited and inherited.is_contradicted_by(seen):
            inherited = None
        # An image's errors are out of date, so it cannot tell how deep a later null is.
        is_a_null = seen.level_db < max(self.powers_db, default=-math.inf) - _NULL_DB
        images = tuple(each for each in self.images if each.predicts(seen, is_a_null))
        if (self.inherited or self.images) and not (inherited or images):
            memory = memory.with_only_the_last(len(self.read))
        now = replace(
            self,
            inherited=inherited,
            images=images,
            memory=memory.after_a_probe(seen, len(self.read) + 1, budget),
            read=(*self.read, self.probe),
            powers_db=(*self.powers_db, seen.level_db),
            evaluations=0,
        )
        if left and now._steady_db() is None and not now._is_nulled():
            return now._with_next_probe(budget, left)
        is_late = now._steady_db() is None and not now._model_holds()
        is_late = is_late and now.memory.fits_better_if_late(budget)
        return replace(
            now, probe=None, memory=now.memory.with_images_tried(budget), is_late=is_late
        )

    # What the readings show

    def _steady_db(self) -> float | None:
        """Return the level over the noise, if no change of set moves it: then no sidelobe is
        jammed."""
        levels_db = self.levels_db
        sets = len({id(each) for each in self.read})
        if sets < _FEWEST_SETS_AT_THE_NOISE or self._is_located:
            return None
        level_db = float(np.median(levels_db))
        if np.abs(levels_db).max() < 2.5 * _AT_THE_NOISE_DB and abs(levels_db.mean()) < 0.4:
            return level_db
        are_varied = sets - self.aimed > FEWEST_TO_LOCATE
        return level_db if are_varied and is_steady(levels_db) else None

    def _model_holds(self) -> bool:
        fit = self.memory.fit
        if fit is None or not self._is_located:
            return False
        fresh = fit.excluded[-len(self.read) :]
        is_silent = np.abs(self.levels_db[-len(fresh) :]) < _NEAR_THE_NOISE_DB
        pauses = np.count_nonzero(fresh & is_silent) > 2  # then any quiet reading may be a pause
        is_explained = fit.found.scatter.stray < _MOST_STRAY and not pauses
        return bool(
            is_explained and fresh.sum() <= _MOST_OUTLIERS * len(fresh) and not fresh[-3:].all()
        )

    def _sets_at_the_noise(self) -> int:
        """Count the different sets that have read at the noise."""
        at_the_noise = np.abs(self.levels_db) < _NEAR_THE_NOISE_DB
        return len({each.pattern.weights.tobytes() for each in compress(self.read, at_the_noise)})

    def _noise_is_untested(self) -> bool:
        """Return whether a learned noise level still needs a test.

        A learned noise may be what the sets at the noise, which are much alike, leave of a jammer.
        """
        memory = self.memory
        is_learned = memory.is_noise_learned and abs(memory.noise_db - (memory.given_db or 0.0)) > 1
        return is_learned and (self.dithers < _DITHERS or not self._has_a_sharp_floor())

    def _has_a_sharp_floor(self) -> bool:
        """Return whether the readings support the learned noise level.

        More noise than was assumed is believed only if the readings stop short at it.
        """
        memory = self.memory
        if memory.noise_db < (memory.given_db or 0.0) + _AGREE_DB:
            return True
        below = np.count_nonzero(self.levels_db < -_AGREE_DB)
        return bool(memory.belief.scatter.error_db < _SHARP_DB and below <= len(self.read) / 16)

    def _knows_the_noise(self) -> bool:
        is_fitted = self.memory.belief.covariance[0, 0] < _NOISE_KNOWN_NEPERS**2
        is_met_again = self._sets_at_the_noise() >= self.dithers // 3
        return not self.memory.is_noise_learned or (
            is_fitted and is_met_again and not self._noise_is_untested()
        )

    def _is_nulled(self) -> bool:
        """Return whether two readings of one set are at the noise, and the model puts that down to
        a null and not a pause."""
        if len(self.read) < 2 or self.read[-1] is not self.read[-2] or not self._model_holds():
            return False
        one, other = self.levels_db[-2:]
        expected_db = self._modelled_db(self.read[-1])
        agree = abs(one - other) < _AGREE_DB and expected_db < _AGREE_DB
        is_at_the_noise = abs(one + other) / 2 <= _AT_THE_NOISE_DB and agree
        # If the noise was given too high, one set may read at it by chance.
        return is_at_the_noise and self._sets_at_the_noise() >= 2 and self._knows_the_noise()

    def _expected_db(self) -> Floats:
        """Return, for each reading, what its set should give if it were read again."""
        levels_db = self.levels_db
        keys = np.array([hash(each.pattern.weights.tobytes()) for each in self.read])
        expected_db = np.array([_settled_db(levels_db[keys == key]) for key in keys])
        if (fit := self.memory.fit) and self._is_located:
            count = min(len(keys), len(fit.expected_db))
            modelled_db = fit.expected_db[-count:]
            contradicted_db = np.maximum(modelled_db, levels_db[-count:])
            expected_db[-count:] = np.where(fit.excluded[-count:], contradicted_db, modelled_db)
        return expected_db

    def _lowest_read(self) -> Verdict:
        return self.read[int(np.argmin(self._expected_db()))] if self.read else self.start

    def conclusion(self) -> Conclusion:
        """Return the set to leave in force, and what can truly be said of it."""
        if not self.read:
            return Conclusion(self.probe or self.start, None, "no reading came", ())
        if (steady_db := self._steady_db()) is not None:
            return self._without_a_jammer(steady_db)
        remark = withholding.noise_remark(self.memory.given_db, self.memory.noise_db)
        jammer_estimates = self._jammer_estimates()
        if not self._model_holds():
            why = "; ".join(filter(None, (self._why_no_model_fits(), remark)))
            return Conclusion(
                self._lowest_read(), None, why, () if self.is_late else jammer_estimates
            )
        expected_db = self._expected_db()
        recent = np.arange(len(self.read))[-_STILL_TRUE:]
        index = len(self.read) - 1 if self._is_nulled() else recent[expected_db[recent].argmin()]
        verdict = self.read[index]
        level_db = float(self.levels_db[index])
        if expected_db[index] > expected_db.min() + _AGREE_DB:
            why = "the best set was read too long ago, and a jammer may have moved since"
            return Conclusion(self._lowest_read(), None, why, jammer_estimates)
        if not self._knows_the_noise():
            why = "the noise is not known: too few readings were quiet enough; give noise_db"
            return Conclusion(verdict, None, why, jammer_estimates)
        if self._is_nulled():
            return Conclusion(
                verdict, max(self.levels_db[-2:].mean(), 0.0), remark, jammer_estimates
            )
        level_db = max(float(expected_db[index]), level_db - _AGREE_DB / 2, 0.0)
        return Conclusion(verdict, level_db, remark, jammer_estimates)

    def _without_a_jammer(self, level_db: float) -> Conclusion:
        steady_db = self.memory.noise_db + level_db
        given_db = self.memory.given_db
        if steady_db > (given_db or 0.0) + BELOW_THE_NOISE_DB:
            why = withholding.steady_above_the_noise(steady_db - (given_db or 0.0))
            return Conclusion(self.read[0], None, why, ())
        interference_db = max(steady_db - (given_db or 0.0), 0.0)
        return Conclusion(
            self.read[0], interference_db, withholding.noise_remark(given_db, steady_db), ()
        )

    def _why_no_model_fits(self) -> str:
        levels_db = self.levels_db
        is_silent = np.abs(levels_db) < 2 * _AT_THE_NOISE_DB
        if self.is_late:
            cause = "each seems to belong to the probe before, as from a receiver's queued buffers"
        elif len(levels_db) <= FEWEST_TO_LOCATE:
            cause = "they are too few"
        elif is_silent.sum() > 2 and not self.memory.is_noise_learned:
            cause = "a jammer seems to pause or blink, which `track` follows"
        else:
            cause = "a jammer may move or blink, there may be too many, or noise_db may be wrong"
        return f"no model of still jammers fits the readings: {cause}"

    # What to read next

    def _with_next_probe(self, budget: WorkBudget, left: int) -> "Adaptation":
        problem = self.problem
        read = self.read
        was_repeated = len(read) > 1 and read[-1] is read[-2]
        is_at_the_noise = bool(read) and abs(self.levels_db[-1]) <= _AT_THE_NOISE_DB + 0.1
        is_dithered = left > 3 and self._noise_is_untested() and self._sets_at_the_noise() > 0
        if is_at_the_noise and self._is_located and not (was_repeated or is_dithered):
            return replace(self, probe=read[-1])
        best = self._lowest_read()
        if left == 1 or not problem.genes.count:  # the last reading confirms the best set
            return replace(self, probe=best)
        rng = np.random.default_rng([self.seed, len(read)])
        evaluations = 0
        if self._is_located:
            caution = 1.0 if left <= 3 or self._sets_at_the_noise() else _HOPEFUL
            cost = probe_cost(self.memory.belief, self.memory.fit, self.frequency_ratio, caution)
            is_again = problem.goal.feed.has_free_codes and len(read) > 1 and left > 3
            if is_dithered or is_again:
                size = _DITHER_AMPLITUDE * (
                    1 if is_dithered else min(0.3 * abs(self.levels_db[-1]), 1.0)
                )
                cost = _dithered(cost, size * math.sqrt(best.excitation.noise_power), len(read))
            # A floor that is really another jammer stays only while the sets are much alike.
            other = (
                is_dithered
                and null_search.perturbed(
                    problem, self.start, self.perturbation, rng, budget
                ).verdict
            )
            search = null_search.NullSearch(
                problem, other or best, in_every_channel(problem.goal.geometry, cost), rng
            )
            probe, evaluations = self._unread(search, budget)
            if probe:
                counted = replace(self, aimed=self.aimed + 1, dithers=self.dithers + is_dithered)
                return replace(counted, probe=probe, evaluations=evaluations)
        size = self.perturbation
        if len(read) > _FEWEST_SETS_AT_THE_NOISE and np.std(self.levels_db[-8:]) < _ALIKE_DB:
            size = min(1.25 * size, _MOST_PERTURBATION)  # the sets are too alike to locate anything
        for _ in range(3):
            budget.checkpoint()
            probe, more = null_search.perturbed(problem, self.start, size, rng, budget)
            evaluations += more
            if probe:
                return replace(self, probe=probe, perturbation=size, evaluations=evaluations)
            size /= 2
        return replace(self, probe=best, perturbation=size, evaluations=evaluations)

    def _unread(self, search: null_search.NullSearch, budget: WorkBudget) -> null_search.NullResult:
        """Return the lowest-cost acceptable set that is new.

        A repair may lead back to one that is not.
        """
        tried = [each.on for each in self.read]
        known = {each.pattern.weights.tobytes() for each in self.read}
        evaluations = 0
        near = None
        for _ in range(_SEARCHES):
            budget.checkpoint()
            if not (near := search.nearest(_NULL_SEARCH_STEPS, tried, near)):
                break
            probe, more = null_search.repaired(self.problem, near, budget, self.seed + len(tried))
            evaluations += more
            if probe and probe.pattern.weights.tobytes() not in known:
                return null_search.NullResult(probe, evaluations)
            tried.append(near.on)
        return null_search.NullResult(None, evaluations)


def _dithered(cost: QuadraticCost, amplitude: float, number: int) -> QuadraticCost:
    """Aim the jammers' fields a little off zero. If they are not truly zero, some phases of this
    offset read lower than was expected, and the fit corrects itself."""
    offset = amplitude * np.exp(1j * _GOLDEN_ANGLE_RAD * number) / math.sqrt(len(cost.rows))
    return cost._replace(targets=np.full(len(cost.rows), offset, np.complex64))


def _settled_db(levels_db: Floats) -> float:
    """Return the level from one set's readings alone.

    One far below the noise is an outlier, unless repeated.
    """
    if len(levels_db) == 1:
        return levels_db[0] if levels_db[0] > -_AGREE_DB else math.inf
    return float(levels_db.max() if len(levels_db) == 2 else np.median(levels_db))
