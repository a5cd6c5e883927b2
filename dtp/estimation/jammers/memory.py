"""All that readings have shown of the jammers. Tracking and adapting share it.

A tracked word's reading goes through the filter, and a refit steps in when that does badly. A
probe's reading is of jammers that stand still, and they are few, so each one gets a refit.

A memory never changes. So a job that is abandoned or fails spoils nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from dtp.antenna.geometry import Geometry
from dtp.base.arrays import Floats
from dtp.base.work_budget import WorkBudget
from dtp.estimation.jammers import withholding
from dtp.estimation.jammers.belief import (
    ERROR_VARIANCES,
    FIRST_ERROR,
    LOG_NOISE,
    PLACE,
    RATE,
    Belief,
    JammerTrack,
)
from dtp.estimation.jammers.fit import Fit, Hypothesis, Noise, Path, reading_cost
from dtp.estimation.jammers.forecast import LOST_LOBES, Forecast
from dtp.estimation.jammers.posterior import belief_from, probe_cost
from dtp.estimation.jammers.refit import EVIDENCE, FEWEST_TO_LOCATE, Refit, assumed_noise
from dtp.estimation.jammers.settings import MEMORY
from dtp.estimation.jammers.updater import updated
from dtp.estimation.jammers.window import ReadingWindow, WordPattern
from dtp.estimation.model import NEPERS_A_DB, OUTLIER_CHANCE, Observation

_Item = TypeVar("_Item")

WINDOW = 96
"""Readings. Nothing older is refitted, so nothing older can mislead."""


class KeptReading(NamedTuple):
    """A reading in the window."""

    seen: Observation
    pattern: WordPattern
    cost: float = 0.0
    """The reading's negative log likelihood, under the belief when it came."""


class Errors(NamedTuple):
    """What is known of the elements' errors from before the window."""

    mean: Floats
    variance: float


def _latest(items: tuple[_Item, ...], item: _Item, count: int) -> tuple[_Item, ...]:
    return (*items[-(count - 1) :], item)


@dataclass(frozen=True)
class JammerMemory:
    belief: Belief
    settled: Errors
    settling: Errors | None = None
    """Newer errors, which replace `settled` once a window of readings has confirmed them."""
    given_db: float | None = None
    is_noise_learned: bool = False
    kept: tuple[KeptReading, ...] = ()
    fit: Fit | None = None
    """The fit of the probes.

    While there is one, the jammers are still, and the belief has no time.
    """
    probed: Fit | None = None
    """The fit of the probes, kept through a fault, which changes no element's error."""
    is_still: bool = False
    missed: tuple[bool, ...] = ()
    """For each recent reading, whether it was unexplained."""
    excesses_db: tuple[float, ...] = ()
    """The excess in dB of each reading since the belief was last replaced, over what that expected.
    """
    since_refit: int = 0
    idle_refits: int = 0
    explained_in_a_row: int = 0
    steps_back: int = 0
    """Readings in a row whose words are newer, and whose times are older."""
    ambiguity: str | None = None
    """What the latest refit could not decide."""

    @classmethod
    def empty(cls, geometry: Geometry, given_db: float | None = None) -> "JammerMemory":
        unknown = Errors(np.zeros(2 * geometry.size), MEMORY.unknown_error_variance)
        return cls(Belief.empty(geometry), unknown)._assuming(given_db)

    def _assuming(self, given_db: float | None) -> "JammerMemory":
        noise = assumed_noise(given_db or 0.0)
        belief = self.belief.with_prior(np.array([LOG_NOISE]), noise.log_power, noise.deviation**2)
        return replace(
            self,
            belief=belief,
            given_db=given_db,
            is_noise_learned=False,
            missed=(),
            excesses_db=(),
        )

    def told_of(self, noise_db: float | None) -> "JammerMemory":
        """Return a copy that takes a trigger's `noise_db`, which counts only when it changes.

        After a large step the receiver's gain may have changed, and every power with it.
        """
        if noise_db is None or noise_db == self.given_db:
            return self
        has_a_past = self.kept or self.belief.tracks
        if has_a_past and abs(noise_db - self.noise_db) > MEMORY.noise_step_db:
            return replace(self.empty(self.belief.geometry, noise_db), is_still=self.is_still)
        return replace(self._assuming(noise_db), fit=None)

    @property
    def noise_db(self) -> float:
        return float(self.belief.mean[LOG_NOISE]) / NEPERS_A_DB

    # Changes from outside

    def without_readings(self) -> "JammerMemory":
        """Return a copy without readings, for when the hardware has changed and their weights are
        in doubt."""
        tracks = tuple(track._replace(readings=WINDOW) for track in self.belief.tracks)
        belief = replace(self.belief, tracks=tracks)
        return replace(
            self, belief=belief, kept=(), fit=None, missed=(), excesses_db=(), ambiguity=None
        )

    def recalibrated(self, variance: float) -> "JammerMemory":
        """Return a copy that keeps the tracks and forgets the errors, which were relative to the
        old calibration."""
        variance = max(variance, ERROR_VARIANCES[0], self.belief.error_variance)
        unknown = Errors(np.zeros_like(self.settled.mean), variance)
        belief = self.belief.with_unknown_errors(variance)
        memory = replace(self, belief=belief, settled=unknown, settling=None, probed=None)
        return memory.without_readings()

    def held_still(self, time_s: float) -> "JammerMemory":
        """Return a copy for probing, with any tracks stopped where they are at this time."""
        if self.is_still:
            return self
        belief = self._with_live_tracks(self.belief.predicted(time_s))
        for track in belief.tracks:
            belief = belief.with_prior(np.arange(track.part.stop)[track.part][RATE], 0.0, 0.0)
        return replace(self, belief=belief.at_time(0.0), is_still=True).without_readings()

    def _set_moving(self, time_s: float) -> "JammerMemory":
        belief = self.belief.at_time(time_s)
        axes = np.array([1, not belief.geometry.collinear])
        for track in belief.tracks:
            rates = np.arange(track.part.stop)[track.part][RATE]
            belief = belief.with_prior(rates, 0.0, (0.02 * axes) ** 2)
        settled = (
            Errors(belief.mean[FIRST_ERROR:], belief.error_variance)
            if belief.tracks
            else self.settled
        )
        memory = replace(self, belief=belief, is_still=False, settled=settled, probed=None)
        return memory.without_readings()

    # Tracking

    def after(self, readings: Sequence[Observation], budget: WorkBudget) -> "JammerMemory":
        """Return a copy that has taken in the readings of some tracked words."""
        memory = self
        for seen in readings:
            memory = memory.told_of(seen.noise_db)._on_the_clock_of(seen)
            if (
                seen.time_s > memory.belief.time_s - MEMORY.oldest_reading_s
                and not memory.steps_back
            ):
                memory = memory._filtered(seen)
        return memory._refitted(budget) if memory._is_refit_due else memory

    def _on_the_clock_of(self, seen: Observation) -> "JammerMemory":
        """Return a copy that has allowed for any gap or step in the readings' clock.

        A late reading has an old word. Two new words with old times mean a stepped clock.
        """
        if self.is_still:
            return self._set_moving(seen.time_s)
        belief = self.belief
        if not self.kept:
            is_behind = seen.time_s < belief.time_s
            return (
                replace(self, belief=belief.at_time(seen.time_s), steps_back=0)
                if is_behind
                else self
            )
        if seen.time_s >= belief.time_s or seen.order < max(each.seen.order for each in self.kept):
            usual_s = (belief.time_s - self.kept[0].seen.time_s) / len(self.kept)
            is_a_gap = 0 < MEMORY.gap_readings * usual_s < seen.time_s - belief.time_s
            return (
                replace(self, steps_back=0, kept=() if is_a_gap else self.kept)
                if is_a_gap or self.steps_back
                else self
            )
        if not self.steps_back:
            return replace(self, steps_back=1)
        return replace(self, belief=belief.at_time(seen.time_s), steps_back=0, kept=())

    def _with_live_tracks(self, belief: Belief) -> Belief:
        def is_alive(track: JammerTrack) -> bool:
            uncertainty_lobes = belief.uncertainty_lobes(
                belief.place_deviation(track, belief.time_s)
            )
            is_in_sight = math.hypot(*belief.mean[track.part][PLACE]) < 1.02
            is_heard = belief.time_s - track.heard_s < MEMORY.silent_s
            return uncertainty_lobes < LOST_LOBES and is_heard and is_in_sight

        alive = tuple(filter(is_alive, belief.tracks))
        return belief if len(alive) == len(belief.tracks) else replace(belief, tracks=alive)

    @property
    def _is_alarmed(self) -> bool:
        return sum(self.missed) >= MEMORY.alarm_readings

    def _filtered(self, seen: Observation) -> "JammerMemory":
        """Take one reading through the filter.

        While another jammer is heard, a reading that seems to fit may do so by chance.
        """
        belief = self._with_live_tracks(self.belief.predicted(seen.time_s))
        outlier_chance = max(OUTLIER_CHANCE, sum(self.missed) / (MEMORY.recent_readings + 1))
        update = updated(belief, seen, outlier_chance)
        is_decided = True
        is_a_new_beam = any(t.only_beam_uv not in (None, seen.beam_uv) for t in belief.tracks)
        if is_a_new_beam and (image := belief.mirrored()):
            other = updated(image, seen, outlier_chance)
            is_decided = abs(other.cost - update.cost) > EVIDENCE
            update = min(update, other, key=lambda each: each.cost) if is_decided else update
        is_explained = update.explained > 0.5
        if not self._is_alarmed:
            tracks = tuple(
                _heard(each, seen, is_explained, is_decided) for each in update.belief.tracks
            )
            belief = replace(update.belief, tracks=tracks)
        in_a_row = self.explained_in_a_row + 1 if is_explained else self.explained_in_a_row // 2
        settled, settling = self.settled, self.settling
        if in_a_row >= WINDOW and belief.tracks:
            settled, in_a_row = settling or settled, 0
            settling = Errors(belief.mean[FIRST_ERROR:], belief.error_variance)
        return replace(
            self,
            belief=belief,
            settled=settled,
            settling=settling,
            kept=_latest(
                self.kept,
                KeptReading(seen, WordPattern(belief.geometry, seen), update.cost),
                WINDOW,
            ),
            missed=_latest(self.missed, not is_explained, MEMORY.recent_readings),
            excesses_db=_latest(self.excesses_db, update.excess_db, withholding.READINGS_KEPT),
            since_refit=self.since_refit + 1,
            explained_in_a_row=in_a_row,
        )

    @property
    def _is_blind(self) -> bool:
        """Whether more is heard than the tracks explain."""
        return self._is_alarmed or self.belief.scatter.stray > 1

    @property
    def _is_refit_due(self) -> bool:
        first, longest = MEMORY.pauses_if_unexplained if self._is_blind else MEMORY.pauses_if_loud
        pause = min(first << self.idle_refits // (4 if self._is_blind else 1), longest)
        if self.since_refit < pause or len(self.kept) < MEMORY.fewest_readings:
            return False
        recent_db = [each.seen.level_db for each in self.kept[-2 * MEMORY.recent_readings :]]
        return self._is_blind or sum(recent_db) / len(recent_db) - self.noise_db > MEMORY.loud_db

    def _refitted(self, budget: WorkBudget) -> "JammerMemory":
        newest_s = self.belief.time_s
        count = max(
            sum(each.seen.time_s > newest_s - MEMORY.longest_window_s for each in self.kept),
            MEMORY.short_window_readings,
        )
        is_short = self._is_blind and self.idle_refits % 3 == 2
        kept = self.kept[-(MEMORY.short_window_readings if is_short else count) :]
        window = self._window(kept)
        refit = Refit(window, self._present(window), self.given_db or 0.0, budget)
        best = refit.best()
        ambiguity = withholding.ambiguity(window, best, self.given_db)
        memory = replace(
            self, since_refit=0, idle_refits=min(self.idle_refits + 1, 999), ambiguity=ambiguity
        )
        if self.idle_refits > 24:  # what seemed settled may be what misleads
            memory = replace(
                memory,
                settled=Errors(0 * self.settled.mean, MEMORY.unknown_error_variance),
                settling=None,
                idle_refits=12 + self.idle_refits % 3,
            )
        if (
            ambiguity
            or best.cost
            > sum(each.cost for each in kept) + reading_cost(self.belief.scatter) - EVIDENCE
        ):
            return memory
        memory = memory._adopting(window, best)
        has_found = len(best.found.paths) > len(self.belief.tracks)
        return replace(
            memory,
            belief=memory.belief.predicted(newest_s),
            kept=tuple(
                each._replace(cost=(best.cost - reading_cost(best.found.scatter)) / len(kept))
                for each in kept
            ),
            idle_refits=0 if has_found else memory.idle_refits,
        )

    # Refits

    def _window(self, kept: Sequence[KeptReading]) -> ReadingWindow:
        seen, patterns, _ = zip(*kept, strict=True)
        return ReadingWindow(self.belief.geometry, seen, patterns)

    def _present(self, window: ReadingWindow) -> Hypothesis:
        belief = self.belief
        paths = []
        for track in belief.tracks:
            state = belief.mean[track.part].copy()
            state[PLACE] = belief.place(track, window.time_s)
            paths.append(Path(state, track.is_smeared, state if track.readings >= WINDOW else None))
        log_noise = float(belief.mean[LOG_NOISE])
        noise = assumed_noise(self.given_db or 0.0)
        if self.is_noise_learned:
            noise = Noise(log_noise, max(3 * math.sqrt(belief.covariance[0, 0]), 0.1), 0.0, True)
        variance = float(np.clip(self.settled.variance, *ERROR_VARIANCES))
        return Hypothesis(
            tuple(paths), noise, log_noise, belief.scatter, variance, self.settled.mean
        )

    def _adopting(self, window: ReadingWindow, fit: Fit) -> "JammerMemory":
        return replace(
            self,
            belief=belief_from(window, fit, WINDOW),
            is_noise_learned=fit.found.noise.is_learned,
            settling=None,
            missed=(),
            excesses_db=(),
            explained_in_a_row=0,
        )

    # Probing

    def _excess_db(self, seen: Observation, caution: float) -> float:
        """Return a probe's reading over the level that the known jammers give.

        With a `caution` of 1 that level includes their uncertainty, and with 0 it does not.
        """
        belief = self.belief
        jamming = 0.0
        if belief.tracks:
            jamming = probe_cost(belief, self.fit, seen.frequency_ratio, caution).of(seen.weights)
        expected = 1 + jamming * (1 + belief.scatter.fading) / seen.noise_power
        return seen.level_db - self.noise_db - 10 * math.log10(expected)

    def is_contradicted_by(self, seen: Observation) -> bool:
        """Return whether a probe reads far louder than the known jammers and their uncertainty
        allow, or far under the noise."""
        under_the_noise_db = self.noise_db - seen.level_db
        return max(self._excess_db(seen, 1.0), under_the_noise_db) > MEMORY.contradiction_db

    def predicts(self, seen: Observation, may_be_quieter: bool) -> bool:
        """Return whether a probe reads about as loud as the known jammers would make it."""
        is_too_quiet = not may_be_quieter and self._excess_db(seen, 0.0) < -MEMORY.contradiction_db
        return not (is_too_quiet or self.is_contradicted_by(seen))

    def mirror_images(
        self, beam_uv: tuple[float, float], budget: WorkBudget
    ) -> tuple["JammerMemory", ...]:
        """Return copies with jammers mirrored through an earlier beam, which this beam can tell
        apart."""
        earlier_uv = next((t.only_beam_uv for t in self.belief.tracks if t.only_beam_uv), None)
        if not (self.fit and self.kept and earlier_uv and earlier_uv != beam_uv):
            return ()
        window = self._window(self.kept)
        refit = Refit(window, self.fit.found, self.given_db or 0.0, budget)
        images = refit.images(self.fit, window.geometry.to_own(earlier_uv))
        return tuple(replace(self._adopting(window, fit), fit=fit) for _, fit in images)

    def with_only_the_last(self, count: int) -> "JammerMemory":
        """Return a new memory with only the last `count` readings, for when the jammers have
        changed."""
        anew = self.empty(self.belief.geometry, self.given_db)
        return replace(anew, is_still=True, kept=self.kept[max(len(self.kept) - count, 0) :])

    def after_a_probe(self, seen: Observation, fresh: int, budget: WorkBudget) -> "JammerMemory":
        """Return a copy refitted to one more probe.

        `fresh` counts this trigger's readings, this one too.
        """
        kept = _latest(
            self.kept,
            KeptReading(seen, WordPattern(self.belief.geometry, seen)),
            MEMORY.most_probes,
        )
        window = self._window(kept)
        present = self._present(window)
        if self.fit and self.fit.found.paths:
            excluded = np.append(self.fit.excluded, False)[-len(kept) :]
            present = replace(self.fit.found, excluded=excluded)
        if not present.paths and len(kept) < FEWEST_TO_LOCATE:
            return replace(self, kept=kept)

        refit = Refit(window, present, self.given_db or 0.0, budget)
        best = refit.present_alone(2) if present.paths else None
        is_surprised = best is None or bool(best.outliers[-1])
        if best and (len(kept) > fresh or self.fit is None) and (fresh <= 3 or is_surprised):
            beam_uv = next((t.only_beam_uv for t in self.belief.tracks if t.only_beam_uv), None)
            if beam_uv and beam_uv != seen.beam_uv:  # another scan tells images apart
                images = refit.images(best, window.geometry.to_own(beam_uv))
                best = min([best, *(fit for _, fit in images)], key=lambda fit: fit.cost)
            if len(kept) > fresh and np.count_nonzero(best.outliers[-min(fresh, 3) :]) >= 2:
                return self.with_only_the_last(fresh - 1).after_a_probe(seen, fresh, budget)
        if best is None or (
            len(kept) >= FEWEST_TO_LOCATE
            and (is_surprised or len(kept) % MEMORY.challenge_every_probes == 0)
        ):
            best = refit.best(best)
        if withholding.ambiguity(window, best, self.given_db):
            return replace(self, kept=kept, fit=None, belief=replace(self.belief, tracks=()))
        return replace(self._adopting(window, best), kept=kept, fit=best, probed=best)

    def with_images_tried(self, budget: WorkBudget) -> "JammerMemory":
        """After probing, let a jammer keep its mirror image only if that fits about as well."""
        tracks = self.belief.tracks
        if not (self.fit and tracks and (beam_uv := tracks[0].only_beam_uv)):
            return self
        window = self._window(self.kept)
        refit = Refit(window, self.fit.found, self.given_db or 0.0, budget)
        bar = refit.present_alone(4).cost + EVIDENCE
        images = refit.images(self.fit, window.geometry.to_own(beam_uv))
        ambiguous = {k for chosen, fit in images if fit.cost < bar for k in chosen}
        tracks = tuple(
            t if k in ambiguous else t._replace(only_beam_uv=None) for k, t in enumerate(tracks)
        )
        return replace(self, belief=replace(self.belief, tracks=tracks))

    def fits_better_if_late(self, budget: WorkBudget) -> bool:
        """Return whether jammers explain the readings if each belongs to the probe before."""
        if len(self.kept) <= FEWEST_TO_LOCATE + 4:
            return False
        shifted = [
            word._replace(seen=word.seen._replace(power_db=later.seen.power_db))
            for word, later in zip(self.kept, self.kept[1:], strict=False)
        ]
        window = self._window(shifted)
        best = Refit(
            window, replace(self._present(window), paths=()), self.given_db or 0.0, budget
        ).best()
        return (
            bool(best.found.paths)
            and best.cost < (self.fit.cost if self.fit else math.inf) - 3 * EVIDENCE
        )

    # What it expects

    def forecast(self) -> Forecast:
        belief = self.belief
        remark = withholding.noise_remark(self.given_db, self.noise_db)
        if self.is_still:
            uncertainty: str | None = "no reading has come since adapting"
            return Forecast(belief, False, uncertainty, remark, None, self.probed)
        uncertainty = self.ambiguity or withholding.uncertainty(
            belief, self.missed, self.excesses_db
        )
        return Forecast(belief, self._is_blind, uncertainty, remark, belief.time_s)


def _heard(
    track: JammerTrack, seen: Observation, is_explained: bool, is_decided: bool
) -> JammerTrack:
    """Return a track with this reading counted, if the reading confirms it.

    `is_decided` says that a reading at another beam tells the track from its image.
    """
    if track.probability_active < 0.9 or not is_explained:
        return track
    return track._replace(
        heard_s=max(track.heard_s, seen.time_s),
        readings=track.readings + 1,
        only_beam_uv=None
        if is_decided and track.only_beam_uv != seen.beam_uv
        else track.only_beam_uv,
    )
