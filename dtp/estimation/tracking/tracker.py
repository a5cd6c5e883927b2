"""The tracker: it takes readings in any order, and starts, follows and deletes tracks."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import directions
from dtp.base.allowance import Allowance
from dtp.base.arrays import Floats
from dtp.estimation.knowledge import Knowledge
from dtp.estimation.model import MOST_JAMMERS, NEPERS_A_DB, mirror_image
from dtp.estimation.tracking.belief import (
    ERROR_VARIANCES,
    LOG_NOISE,
    LOG_POWER,
    PLACE,
    TRACK_SIZE,
    Belief,
    Observation,
    Track,
)
from dtp.estimation.tracking.forecast import LOST_LOBES, Forecast
from dtp.estimation.tracking.initiator import Hypothesis, Initiator, Unexplained
from dtp.estimation.tracking.noise_floor import NoiseFloor
from dtp.estimation.tracking.updater import updated

# unexplained readings
_WINDOW = 72
_SHORT_WINDOW = 16
_FEWEST_TO_START = 12
# so many of the recent readings unexplained are more than outliers
_RECENT = 8
_ALARM = 3
_FORGOTTEN_AFTER = 48  # explained readings in a row
_TRY_EVERY = 4  # readings, and less often as tries fail
_OUTLIER_CHANCE = 0.02
_SILENT_S = 2.0  # then a track is deleted
_OLDEST_S = 1.0  # a reading that is later than this tells too little of the present
_SAME_JAMMER_LOBES = 0.8
_NEIGHBOUR_LOBES = 2.5
_DOUBTED_NEPERS = 1.5  # of a neighbour's power: a false track then fades, and a true one recovers
_UNDERSTATED = 2.0  # a fit to few readings usually understates the errors' variance by so much
_OVERSTATED = 3.0  # a variance this far above a later fit's was not of the errors alone
_CAUTION = 4.0  # on the variances of a new track, whose fit took the errors to be independent
# the deviations of a jammer that adapting found
_SEEDED_LOBES = 0.02
_SEEDED_UV_PER_S = 0.01


class Tracker:
    """One thread at a time may call `take`. Any thread may use the forecast that it returns."""

    def __init__(self, antenna: Antenna) -> None:
        self._belief = Belief.empty(antenna)
        self._floor = NoiseFloor()
        self._reading_variance = 0.025**2
        self._unexplained: deque[Unexplained] = deque(maxlen=_WINDOW)
        self._recent: deque[bool] = deque(maxlen=_RECENT)
        """For each recent reading, whether it was unexplained."""
        self._explained_in_a_row = 0
        self._too_old_in_a_row = 0
        self._since_try = 0
        self._failed_tries = 0
        self._knows_errors = False
        self._may_be_pausing = False
        """Whether a jammer with no track was heard lately."""
        self._has_lost_a_track = False

    def forget_misfits(self) -> None:
        """A change of the hardware, and not a new jammer, may have caused them."""
        self._unexplained.clear()
        self._recent.clear()
        self._may_be_pausing &= not self._belief.tracks

    def recalibrate(self, antenna: Antenna) -> None:
        self._belief = self._belief.recalibrated(antenna)

    def seed(self, known: Knowledge, time_s: float) -> Forecast:
        """Take over the jammers that adapting has found."""
        assert known.model
        antenna = self._belief.antenna
        jammers = known.model.jammers
        self._floor.assume(known.noise_db, known.learns_noise)
        self._belief = replace(self._belief, time_s=time_s, tracks=())
        moving = np.array([1, not antenna.collinear])
        deviations = [0.2, *_SEEDED_LOBES * antenna.lobes * moving, *_SEEDED_UV_PER_S * moving]
        for uv, strength in zip(jammers.uv, jammers.strengths, strict=True):
            gain = antenna.element_power(antenna.from_own(directions(*uv)))[0]
            state = np.array(
                [self._floor.log_noise + math.log(strength / max(gain, 1e-6)), *uv, 0, 0]
            )
            beam_uv = tuple(antenna.from_own(known.beam_uv).tolist())
            self._start(state, np.diag(np.square(deviations)), known.variances.element, beam_uv)
        return Forecast(self._belief, doubt="no reading has come since adapting", read_s=time_s)

    def take(self, readings: Sequence[Observation], allowance: Allowance) -> Forecast:
        for seen in readings:
            self._take(seen)
        self._since_try += len(readings)
        is_due = self._since_try >= _TRY_EVERY * (1 + min(self._failed_tries // 24, 7))
        if self._is_alarmed and is_due and len(self._unexplained) >= _FEWEST_TO_START:
            self._initiate(allowance)
        return self._forecast()

    @property
    def _is_alarmed(self) -> bool:
        return sum(self._recent) >= _ALARM

    def _take(self, seen: Observation) -> None:
        if seen.time_s < self._belief.time_s - _OLDEST_S:
            self._too_old_in_a_row += 1
            if self._too_old_in_a_row < _RECENT and self._belief.tracks:
                return
            # The rig's clock was set back.
            self._belief = replace(self._belief, time_s=seen.time_s, tracks=())
            self._unexplained.clear()
        self._too_old_in_a_row = 0
        self._belief = self._belief.predicted(seen.time_s)
        self._delete_tracks()
        power = self._floor.take(seen, is_masked=bool(self._belief.tracks))
        if self._floor.has_moved:
            self._belief = self._belief.with_prior(slice(LOG_NOISE, 1), *self._floor.prior())
            self._recent.clear()
            self._forget_the_unexplained()
        if self._belief.tracks:
            is_explained = self._follow(seen, power)
        else:
            is_explained = self._floor.is_quiet
            self._note(seen, power, is_explained)
        self._recent.append(not is_explained)
        self._may_be_pausing |= self._is_alarmed
        self._explained_in_a_row = (self._explained_in_a_row + 1) * is_explained
        if self._explained_in_a_row >= _FORGOTTEN_AFTER:
            self._forget_the_unexplained()

    def _forget_the_unexplained(self) -> None:
        self._unexplained.clear()
        self._failed_tries = 0
        self._has_lost_a_track = self._may_be_pausing = False

    def _follow(self, seen: Observation, power: float) -> bool:
        """While another jammer is heard, a reading that seems to fit may do so by chance."""
        before = self._belief
        chance = max(_OUTLIER_CHANCE, sum(self._recent) / (_RECENT + 1))
        update = updated(before, seen, power, self._reading_variance, chance)
        is_explained = update.explained > 0.5
        self._note(seen, power, is_explained)
        if not self._is_alarmed:
            tracks = tuple(_heard(track, seen, is_explained) for track in update.belief.tracks)
            self._belief = replace(update.belief, tracks=tracks)
            self._reading_variance = update.reading_variance
            self._floor.follow(self._belief.mean[LOG_NOISE], self._belief.covariance[0, 0])
        return is_explained

    def _note(self, seen: Observation, power: float, is_explained: bool) -> None:
        if is_explained:
            return
        belief = self._belief
        jamming = 0.0
        if belief.tracks:
            outlook = belief.outlook(seen.time_s, seen.scale)
            each = belief.expect(seen.weights, outlook).jamming(len(belief.tracks))
            jamming = float(each @ [track.sounding for track in belief.tracks])
        noise = math.exp(self._floor.log_noise) * float((np.abs(seen.weights) ** 2).sum())
        if power > noise + jamming:
            self._unexplained.append(Unexplained(seen, power, noise + jamming, jamming / 4))

    def _delete_tracks(self) -> None:
        belief = self._belief
        kept = []
        for track in belief.tracks:
            doubt_lobes = belief.lobes_of_doubt(belief.place_deviation(track, belief.time_s))
            is_in_sight = np.hypot(*belief.mean[track.part][PLACE]) < 1.02
            if (
                doubt_lobes < LOST_LOBES
                and belief.time_s - track.heard_s < _SILENT_S
                and is_in_sight
            ):
                kept.append(track)
            elif track.sounding > 0.5:
                self._has_lost_a_track = True
        if len(kept) < len(belief.tracks):
            self._belief = replace(belief, tracks=tuple(kept))

    def _initiate(self, allowance: Allowance) -> None:
        """Long and short windows take turns: jammers that blink may sound together only briefly."""
        self._since_try = 0
        self._failed_tries += 1
        belief = self._belief
        readings = list(self._unexplained)
        if self._failed_tries % 3 == 0:
            readings = readings[-_SHORT_WINDOW:]
        initiator = Initiator(
            belief.antenna, readings, belief.errors, self._reading_variance, allowance
        )
        if found := initiator.search(max(MOST_JAMMERS - len(belief.tracks), 1)):
            beams = {each.seen.beam_uv for each in readings}
            self._adopt(found, initiator.time_s, beams.pop() if len(beams) == 1 else None)

    def _adopt(
        self, found: Hypothesis, time_s: float, only_beam_uv: tuple[float, float] | None
    ) -> None:
        moved = np.eye(TRACK_SIZE) + (self._belief.time_s - time_s) * np.diag([0, 1, 1], 2)
        for k, path in enumerate(found.paths):
            own = slice(k * TRACK_SIZE, (k + 1) * TRACK_SIZE)
            covariance = _CAUTION * moved @ found.covariance[own, own] @ moved.T
            self._start(moved @ path.state, covariance, found.error_variance, only_beam_uv)
        self._recent.clear()
        self._forget_the_unexplained()

    def _start(
        self, state: Floats, covariance: Floats, error_variance: float, only_beam_uv: tuple | None
    ) -> None:
        """A new track replaces one at its bearing or, if all are in use, of the weakest."""
        belief = self._belief
        others = [
            track
            for track in belief.tracks
            if not self._is_at(track, state[PLACE], _SAME_JAMMER_LOBES)
        ]
        others.sort(
            key=lambda track: -track.sounding * math.exp(belief.mean[track.part][LOG_POWER])
        )
        others = others[: MOST_JAMMERS - 1]
        slot = min(set(range(MOST_JAMMERS)) - {track.slot for track in others})
        track = Track(slot, belief.time_s, only_beam_uv=only_beam_uv)
        if not belief.tracks:
            belief = belief.with_prior(slice(LOG_NOISE, 1), *self._floor.prior())
        variance = max(_UNDERSTATED * error_variance, belief.antenna.variance)
        variance = float(np.clip(variance, *ERROR_VARIANCES))
        # A fit this good shows that an earlier one took another jammer for the elements' errors.
        if not self._knows_errors or belief.error_variance > _OVERSTATED * variance:
            belief = belief.with_unknown_errors(variance)
            self._knows_errors = True
        for other in others:  # a neighbour may have slipped off this very jammer
            if self._is_at(other, state[PLACE], _NEIGHBOUR_LOBES):
                power = other.part.start + LOG_POWER
                doubted = belief.mean[power] - _DOUBTED_NEPERS, np.array([[_DOUBTED_NEPERS**2]])
                belief = belief.with_prior(slice(power, power + 1), *doubted)
        self._belief = replace(
            belief.with_prior(track.part, state, covariance), tracks=(*others, track)
        )

    def _is_at(self, track: Track, uv: Floats, within_lobes: float) -> bool:
        antenna = self._belief.antenna
        places = [self._belief.place(track, self._belief.time_s)]
        if track.only_beam_uv is not None:
            image = mirror_image(antenna, places[0], antenna.to_own(track.only_beam_uv))
            places += [] if image is None else [image]
        return any(np.hypot(*(place - uv) / antenna.lobes) < within_lobes for place in places)

    def _forecast(self) -> Forecast:
        belief = self._belief
        doubt = None
        latest = list(self._recent)[-2:]
        if self._is_alarmed or any(latest) or self._may_be_pausing:
            doubt = "the latest readings hold power that no track explains"
            if self._has_lost_a_track or (belief.tracks and self._is_alarmed):
                doubt = f"a track is lost, or another jammer has come: {doubt}"
        elif len(self._recent) < _ALARM:
            doubt = "too few readings have come"
        elif belief.tracks and belief.covariance[0, 0] > (1.5 * NEPERS_A_DB) ** 2:
            doubt = "the noise is not known yet: no reading has been quiet enough to show it"
        if not belief.tracks:
            doubt = self._floor.doubt or doubt
        wants_variety = self._is_alarmed and (bool(belief.tracks) or self._floor.wants_variety)
        return Forecast(belief, wants_variety, doubt, self._floor.remark, belief.time_s)


def _heard(track: Track, seen: Observation, is_explained: bool) -> Track:
    if track.sounding < 0.9 or not is_explained:
        return track
    only_beam_uv = track.only_beam_uv if track.only_beam_uv == seen.beam_uv else None
    return track._replace(heard_s=max(track.heard_s, seen.time_s), only_beam_uv=only_beam_uv)
