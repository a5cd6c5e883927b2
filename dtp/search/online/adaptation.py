"""Null jammers that no one has located, by probing and reading the received power.

Probes that differ widely locate the jammers. Once a model explains the readings, each probe is the
set that it expects to be quietest, and each reading teaches it more of the elements' errors.

Nothing here changes once it is made, so a step that is abandoned on its thread spoils nothing.
"""

import math
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from dtp.base.allowance import Allowance
from dtp.base.arrays import Floats
from dtp.estimation import model
from dtp.estimation.knowledge import FEWEST_TO_LOCATE, Knowledge
from dtp.estimation.model import BELOW_THE_NOISE_DB, QuadraticCost, Sighting
from dtp.estimation.pursuit import search_grid
from dtp.estimation.still_fit import Readings
from dtp.model.verdict import Verdict
from dtp.search.online import quiet
from dtp.search.problem import Problem

_AT_THE_NOISE_DB = 0.3  # for the mean of two readings of a set
_NEAR_THE_NOISE_DB = 0.7  # for one reading
_DITHERS = 8  # more are surer of a learned noise, and take more readings
_DITHER_AMPLITUDE = 0.8  # of the noise's
_GOLDEN_ANGLE_RAD = math.pi * (3 - math.sqrt(5))
_AGREE_DB = 1.5  # between two readings of a set, or a reading and the model
_FEWEST_QUIET_SETS = 3  # one set may null a jammer by chance, or hide it under too high a noise
_MOST_OUTLIERS = 0.2  # a larger share says that the model is wrong
_STILL_TRUE = 4  # readings: an older one may be of a jammer that has drifted since
_HOPEFUL = 0.5  # the weight of what is unknown, until a quiet set or the last few readings
_QUIET_STEPS = 300
_NOISE_KNOWN_NEPERS = 0.25  # about 1 dB


class Conclusion(NamedTuple):
    verdict: Verdict
    interference_db: float | None
    """None if the readings do not bear out a figure."""
    remark: str | None
    sightings: tuple[Sighting, ...]


@dataclass(frozen=True)
class Adaptation:
    problem: Problem
    start: Verdict
    """An acceptable set."""
    knowledge: Knowledge
    given_noise_db: float | None
    seed: int
    probe: Verdict | None = None
    """The set to read next; None if there is no more to gain."""
    read: tuple[Verdict, ...] = ()
    """The sets that were read for this demand."""
    powers_db: tuple[float, ...] = ()
    """Their readings over Σ|w|², in the rig's unit."""
    sightings: tuple[Sighting, ...] = ()
    is_late: bool = False
    """Whether the readings fit better if each belongs to the probe before."""
    perturbation: float = 1.0
    evaluations: int = 0
    """Of moves, in making the present probe acceptable."""

    @classmethod
    def begin(
        cls,
        problem: Problem,
        start: Verdict,
        known: Knowledge | None,
        noise_db: float | None,
        seed: int,
        allowance: Allowance,
        aimed: Verdict | None = None,
    ) -> "Adaptation":
        """With something known, the first probe is already aimed, unless `start` is quiet.

        `aimed` is the set that a tracker expects to be quiet.
        """
        antenna = problem.goal.antenna
        known = carried_over(known, problem, allowance)
        if known and noise_db is not None and not known.learns_noise and known.noise_db != noise_db:
            known = None
        if known is None:
            beam_uv = antenna.to_own(problem.goal.scan_uv)
            grid = search_grid(antenna, beam_uv)
            none = Readings.none(antenna.size, len(grid))
            known = Knowledge(antenna, grid, none, beam_uv, noise_db or 0.0)
        first = cls(problem, start, known, noise_db, seed, aimed or start)
        if aimed or known.model is None or known.level_db(start.pattern.weights) < _AT_THE_NOISE_DB:
            return first
        return first._with_next_probe(allowance, 2)

    @property
    def levels_db(self) -> Floats:
        """Each reading of this demand, over noise alone."""
        return np.array(self.powers_db) - self.knowledge.noise_db

    def after(self, power_db: float, left: int, allowance: Allowance) -> "Adaptation":
        """Take the probe's reading, in the rig's unit. `left` more may be asked for."""
        assert self.probe
        pattern = self.probe.pattern
        noise_power = float((np.abs(pattern.weights) ** 2).sum())
        now = replace(
            self,
            knowledge=self.knowledge.after(pattern, power_db, len(self.read) + 1, allowance),
            read=(*self.read, self.probe),
            powers_db=(*self.powers_db, power_db - 10 * math.log10(noise_power + 1e-30)),
            evaluations=0,
        )
        known = now.knowledge
        if left and now._steady_db() is None and not now._is_nulled():
            return replace(now, sightings=known.sightings())._with_next_probe(allowance, left)
        is_late = now._steady_db() is None and not now._model_holds()
        is_late = is_late and known.fits_better_if_late(allowance)
        return replace(now, probe=None, sightings=known.sightings(allowance), is_late=is_late)

    # What the readings show

    def _steady_db(self) -> float | None:
        """The level over the noise, if no change of set moves it: then no sidelobe is jammed."""
        levels_db = self.levels_db
        sets = len({id(each) for each in self.read})
        if sets < _FEWEST_QUIET_SETS or self.knowledge.is_significant:
            return None
        level_db = float(np.median(levels_db))
        if np.abs(levels_db).max() < 2.5 * _AT_THE_NOISE_DB and abs(levels_db.mean()) < 0.4:
            return level_db
        return level_db if sets > FEWEST_TO_LOCATE and model.is_steady(levels_db) else None

    def _model_holds(self) -> bool:
        known = self.knowledge
        if known.model is None or not known.is_significant:
            return False
        fresh = known.model.outliers[-len(self.read) :]
        return bool(fresh.sum() <= _MOST_OUTLIERS * len(fresh) and not fresh[-3:].all())

    def _quiet_sets(self) -> int:
        """How many different sets have read at the noise."""
        at_the_noise = np.abs(self.levels_db) < _NEAR_THE_NOISE_DB
        return len({each.pattern.weights.tobytes() for each in compress(self.read, at_the_noise)})

    def _noise_is_untested(self) -> bool:
        """A learned noise may be what the quiet sets, which are much alike, leave of a jammer."""
        known = self.knowledge
        is_learned = known.learns_noise and abs(known.noise_db - (self.given_noise_db or 0.0)) > 1
        return is_learned and known.dithers < _DITHERS

    def _knows_the_noise(self) -> bool:
        known = self.knowledge
        is_fitted = known.model is not None and known.model.noise_deviation < _NOISE_KNOWN_NEPERS
        return not known.learns_noise or (is_fitted and not self._noise_is_untested())

    def _is_nulled(self) -> bool:
        """Two readings of one set are at the noise, and the model says why: it is not a pause."""
        if len(self.read) < 2 or self.read[-1] is not self.read[-2] or not self._model_holds():
            return False
        one, other = self.levels_db[-2:]
        expected_db = self.knowledge.level_db(self.read[-1].pattern.weights)
        agree = abs(one - other) < _AGREE_DB and expected_db < _AGREE_DB
        is_quiet = abs(one + other) / 2 <= _AT_THE_NOISE_DB and agree
        # If the noise was given too high, one set may read at it by chance.
        return is_quiet and self._quiet_sets() >= 2 and self._knows_the_noise()

    def _expected_db(self) -> Floats:
        """For each reading, what its set should give if it were read again."""
        known = self.knowledge
        levels_db = self.levels_db
        keys = np.array([hash(each.pattern.weights.tobytes()) for each in self.read])
        expected_db = np.array([_settled_db(levels_db[keys == key]) for key in keys])
        if known.model and known.is_significant:
            count = min(len(keys), len(known.readings.powers))
            modelled_db = 10 * np.log10(known.model.expected / known.readings.noise)[-count:]
            doubted_db = np.maximum(modelled_db, levels_db[-count:])
            expected_db[-count:] = np.where(known.model.outliers[-count:], doubted_db, modelled_db)
        return expected_db

    def _quietest_read(self) -> Verdict:
        return self.read[int(np.argmin(self._expected_db()))] if self.read else self.start

    def conclusion(self) -> Conclusion:
        """The set to leave in force, and what can truly be said of it."""
        known = self.knowledge
        if not self.read:
            return Conclusion(self.probe or self.start, None, "no reading came", ())
        if (steady_db := self._steady_db()) is not None:
            return self._without_a_jammer(steady_db)
        remark = model.noise_remark(self.given_noise_db, known.noise_db)
        if not self._model_holds():
            why = "; ".join(filter(None, (self._why_no_model_fits(), remark)))
            return Conclusion(
                self._quietest_read(), None, why, () if self.is_late else self.sightings
            )
        assert known.model
        expected_db = self._expected_db()
        recent = np.arange(len(self.read))[-_STILL_TRUE:]
        index = len(self.read) - 1 if self._is_nulled() else recent[expected_db[recent].argmin()]
        verdict = self.read[index]
        level_db = float(self.levels_db[index])
        if expected_db[index] > expected_db.min() + _AGREE_DB:
            why = "the quietest set was read too long ago, and a jammer may have moved since"
            return Conclusion(self._quietest_read(), None, why, self.sightings)
        if not self._knows_the_noise():
            why = "the noise is not known: too few readings were quiet enough; give noise_db"
            return Conclusion(verdict, None, why, self.sightings)
        if self._is_nulled():
            return Conclusion(verdict, max(self.levels_db[-2:].mean(), 0.0), remark, self.sightings)
        level_db = max(float(expected_db[index]), level_db - _AGREE_DB / 2, 0.0)
        return Conclusion(verdict, level_db, remark, self.sightings)

    def _without_a_jammer(self, level_db: float) -> Conclusion:
        steady_db = self.knowledge.noise_db + level_db
        given_db = self.given_noise_db
        if steady_db > (given_db or 0.0) + BELOW_THE_NOISE_DB:
            why = model.steady_above_the_noise(steady_db - (given_db or 0.0))
            return Conclusion(self.read[0], None, why, ())
        interference_db = max(steady_db - (given_db or 0.0), 0.0)
        return Conclusion(
            self.read[0], interference_db, model.noise_remark(given_db, steady_db), ()
        )

    def _why_no_model_fits(self) -> str:
        levels_db = self.levels_db
        is_silent = np.abs(levels_db) < 2 * _AT_THE_NOISE_DB
        if self.is_late:
            cause = "each seems to belong to the probe before, as from a receiver's queued buffers"
        elif len(levels_db) <= FEWEST_TO_LOCATE:
            cause = "they are too few"
        elif is_silent.sum() > 2 and not self.knowledge.learns_noise:
            cause = "a jammer seems to pause or blink, which `track` follows"
        else:
            cause = "a jammer may move or blink, there may be too many, or noise_db may be wrong"
        return f"no model of still jammers fits the readings: {cause}"

    # What to read next

    def _with_next_probe(self, allowance: Allowance, left: int) -> "Adaptation":
        known = self.knowledge
        problem = self.problem
        read = self.read
        was_repeated = len(read) > 1 and read[-1] is read[-2]
        is_quiet = bool(read) and abs(self.levels_db[-1]) <= _AT_THE_NOISE_DB + 0.1
        is_dithered = left > 3 and self._noise_is_untested() and self._quiet_sets() > 0
        if is_quiet and known.is_significant and not (was_repeated or is_dithered):
            return replace(self, probe=read[-1])
        best = self._quietest_read()
        if left == 1 or not problem.genes.count:  # the last reading confirms the best set
            return replace(self, probe=best)
        rng = np.random.default_rng([self.seed, len(read)])
        evaluations = 0
        if known.is_significant:
            caution = 1.0 if left <= 3 or self._quiet_sets() else _HOPEFUL
            cost = known.cost(caution)
            if is_dithered:
                cost = _dithered(cost, best, known.dithers)
                known = replace(known, dithers=known.dithers + 1)
            search = quiet.QuietSearch(problem, best, cost, rng)
            allowance.checkpoint()
            if near := search.nearest(_QUIET_STEPS, [each.on for each in read]):
                probe, evaluations = quiet.repaired(problem, near, allowance, self.seed + len(read))
                if probe:
                    return replace(self, knowledge=known, probe=probe, evaluations=evaluations)
        size = self.perturbation
        for _ in range(3):
            allowance.checkpoint()
            probe, more = quiet.perturbed(problem, self.start, size, rng, allowance)
            evaluations += more
            if probe:
                return replace(self, probe=probe, perturbation=size, evaluations=evaluations)
            size /= 2
        return replace(self, probe=best, perturbation=size, evaluations=evaluations)


def _dithered(cost: QuadraticCost, near: Verdict, number: int) -> QuadraticCost:
    """Aim the jammers' fields a little off zero. If they are not truly zero, some phases of this
    offset read lower than the noise that was learned, and the fit corrects itself."""
    amplitude = _DITHER_AMPLITUDE * float(np.linalg.norm(near.pattern.weights))
    assert cost.metric is not None
    is_a_field = cost.metric.diagonal().real == 1  # the other rows are of the readings
    offset = amplitude * np.exp(1j * _GOLDEN_ANGLE_RAD * number) / math.sqrt(is_a_field.sum())
    return cost._replace(targets=offset * is_a_field)


def carried_over(
    known: Knowledge | None, problem: Problem, allowance: Allowance
) -> Knowledge | None:
    """What is known, if it holds a model and serves this array at this frequency."""
    antenna = problem.goal.antenna
    if known is None or not known.is_significant:
        return None
    if not np.array_equal(search_grid(antenna, antenna.to_own(problem.goal.scan_uv)), known.grid):
        return None
    if not np.array_equal(antenna.positions, known.antenna.positions):
        return None
    is_same = antenna.hardware.calibration is known.antenna.hardware.calibration
    return known if is_same else known.recalibrated(antenna, allowance)


def nulled_again(
    problem: Problem, start: Verdict, known: Knowledge, seed: int, allowance: Allowance
) -> Conclusion:
    """The quietest set by what is already known, with no new readings."""
    carried = carried_over(known, problem, allowance)
    if carried is None:
        return Conclusion(start, None, "what was learned does not serve this demand", ())
    search = quiet.QuietSearch(problem, start, carried.cost(1.0), np.random.default_rng(seed))
    why = "the hardware has changed, and this word has not been read"
    return Conclusion(search.acceptable(_QUIET_STEPS, allowance), None, why, carried.sightings())


def _settled_db(levels_db: Floats) -> float:
    """From one set's readings alone. One far below the noise is an outlier, unless repeated."""
    if len(levels_db) == 1:
        return levels_db[0] if levels_db[0] > -_AGREE_DB else math.inf
    return float(levels_db.max() if len(levels_db) == 2 else np.median(levels_db))
