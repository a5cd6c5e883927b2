"""What happens when in a scenario: the triggers that a rig would send, and the failures."""

import logging
import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.antenna.hardware import CalibrationMessage
from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.model.demand import Notch
from dtp.model.spec import Spec, Steps
from dtp.programmer.messages import (
    MAX_DEADLINE_MS,
    Adapt,
    Calibrate,
    ControlWord,
    Faults,
    Track,
    Trigger,
)
from sim.rig.manifold import Manifold
from sim.scenario.cues import Cue, blocks_of, replayed, sent_ahead
from sim.scenario.record import read_record
from sim.scenario.schema import Scenario, Spell
from sim.scenario.surroundings import Surroundings, radiating, track_of

log = logging.getLogger(__name__)

MAX_TRIGGERS = 200_000
MAX_SAMPLES = 200_000
_DEFAULT_SAMPLES = 1999  # a prime, so that samples do not keep step with the dwells
# a longer dwell is cut into such short ones
_LONGEST_TRACKED_DWELL_S = 0.05
_REPEAT_S = 0.01
_MOST_REPEATS = 20_000
_MAIN_LOBE = 1.0  # in lobes: the filled array's first null, within which no set has one


class Change(NamedTuple):
    """The elements that have failed, from one time on."""

    time_s: float
    failed: tuple[int, ...]
    stuck_on: tuple[int, ...] = ()


class _Look(NamedTuple):
    time_s: float
    scan: Scan | None
    """The scan; None leaves the beam where it is."""
    target: int | None = None


class Timeline:
    def __init__(self, scenario: Scenario, manifold: Manifold, seed: int) -> None:
        self.scenario = scenario
        self._antenna = manifold.antenna
        self._rng = np.random.default_rng([seed, 1])
        self.targets = [track_of(t, f"targets[{k}]") for k, t in enumerate(scenario.targets)]
        self.surroundings = Surroundings(scenario, manifold, seed)
        self.jammers = self.surroundings.tracks
        record = read_record(Path(scenario.replay)) if scenario.replay else None
        recorded = replayed(record, partial(_is_playable, manifold)) if record else []
        if record and not recorded:
            raise InputError(
                "replay: all that the record asks for was refused, or cancelled before its time"
            )
        recorded_s = recorded[-1].time_s * 1.01 + 0.1 if record else 0.0
        self.duration_s = scenario.duration_s or recorded_s
        samples = self.duration_s / scenario.step_s if scenario.step_s else _DEFAULT_SAMPLES
        if not 1 <= samples <= MAX_SAMPLES:
            raise InputError(
                f"step_s: gives {samples:,.0f} samples; there may be 1 to {MAX_SAMPLES:,}"
            )
        step_s = scenario.step_s or self.duration_s / samples
        self.time_s = (np.arange(int(samples + 1e-6)) + 0.5) * step_s
        self._room = MAX_TRIGGERS
        self._warn_of_idle_parts()
        if record:
            self._take_room(len(recorded))
            self.cues = [cue for cue in recorded if cue.time_s < self.duration_s] or recorded[:1]
        else:
            self.cues = self._cues()
            if notice_s := scenario.programmer.look_ahead_s:
                self.cues = sent_ahead(self.cues, notice_s)
        self.blocks = blocks_of(self.cues)
        self.cued_s = np.array([cue.time_s for cue in self.cues])
        self.fades = self.surroundings.fades(len(self.cues))
        """Each jammer's power in each dwell over its mean, by jammer and cue."""
        self.calibrating: Trigger | None = None
        """The trigger that comes before the run, if there is a beacon."""
        if beacon := scenario.beacon:
            calibrate = Calibrate(
                readings=beacon.readings, range_m=beacon.range_m, states=beacon.states
            )
            self.calibrating = Trigger(scan=beacon.scan, calibrate=calibrate)
        self.failures, self.reports = self._changes(manifold, record.faults if record else [])
        self.calibrations = [(0.0, manifold.calibration)] if manifold.calibration else []
        """What the programmer is told, and when."""
        built = CalibrationMessage.of(
            self._antenna.feed.calibrated(np.ones(self._antenna.size, complex))
        )
        for time_s, calibration in record.calibrations if record else ():
            if calibration and len(calibration.gain_db) != self._antenna.size:
                raise InputError(f"replay: a calibration does not have {self._antenna.size} values")
            self.calibrations += [(time_s, calibration or built)] * (time_s < self.duration_s)

    def _warn_of_idle_parts(self) -> None:
        scenario = self.scenario
        end_s = self.duration_s
        for name in ("scans", "targets", "jammers", "failures", "bursts"):
            for k, part in enumerate(getattr(scenario, name)):
                key = "start_s" if isinstance(part, Spell) else "time_s"
                if (at_s := getattr(part, key)) >= end_s:
                    _warn_once(f"{name}[{k}].{key} is {at_s:g}, and the run ends at {end_s:g} s")
        for name, tracks in (("targets", self.targets), ("jammers", self.jammers)):
            for k, (time_s, _, _) in enumerate(tracks):
                if len(time_s) > 1 and (time_s[0] >= end_s or time_s[-1] <= 0):
                    _warn_once(
                        f"{name}[{k}].track: its times run from {time_s[0]:.10g} to "
                        f"{time_s[-1]:.10g} s, outside the run's 0 to {end_s:g} s, so it stands "
                        "still. If they are clock times, count time_s from the start of the run"
                    )

    def reading_db(self, word: ControlWord, time_s: float) -> float:
        """Return the reading at an instant, with a word applied. Each probe has its own fade."""
        dwell = max(int(np.searchsorted(self.cued_s, time_s, "right")) - 1, 0)
        fades = None if word.probe else self.fades[:, dwell]
        return self.surroundings.reading_db(word, time_s, self.failed_at(max(time_s, 0)), fades)

    def failed_at(self, time_s: float) -> tuple[int, ...]:
        """Return the elements that have really failed by then."""
        return self.failures[bisect_right(self.failures, time_s, key=lambda c: c.time_s) - 1].failed

    def _take_room(self, count: float) -> None:
        self._room -= math.ceil(min(count, 1e18))
        if self._room < 0:
            raise InputError(f"the scenario has more than the limit of {MAX_TRIGGERS:,} triggers")

    def _ticks(self, spell: Spell, period_s: float) -> list[float]:
        stop_s = min(spell.stop_s or math.inf, self.duration_s)
        count = max((stop_s - spell.start_s) / period_s - 1e-9, 0)
        self._take_room(count)
        return (spell.start_s + period_s * np.arange(math.ceil(count))).round(9).tolist()

    def _looks(self) -> Iterator[_Look]:
        scenario = self.scenario
        for sweep in scenario.scans:
            across, up = (
                Steps(start=a, stop=b, step=sweep.step_deg) for a, b in (sweep.az_deg, sweep.el_deg)
            )
            for k, time_s in enumerate(self._ticks(sweep, sweep.dwell_s)):
                row, column = divmod(k % (across.count * up.count), across.count)
                yield _Look(time_s, Scan(az_deg=across.at(column), el_deg=up.at(row)))
        for index, (target, track) in enumerate(zip(scenario.targets, self.targets, strict=True)):
            times = self._ticks(target, target.update_s) if target.cued else []
            for time_s, az, el in zip(times, *track.at(times), strict=True):
                yield _Look(time_s, Scan(az_deg=float(az), el_deg=float(el)), index)
        for burst in scenario.bursts:
            self._take_room(burst.count)
            for k, az in enumerate(self._rng.uniform(*burst.az_deg, burst.count).tolist()):
                yield _Look(burst.time_s + k * burst.spacing_ms / 1e3, Scan(az_deg=az))

    def _cues(self) -> list[Cue]:
        looks = [look for look in self._looks() if look.time_s < self.duration_s]
        refreshes = {0.0}
        for jammer in self.scenario.jammers:
            refreshes.update(self._ticks(jammer, jammer.update_s) if jammer.update_s else ())
            is_heard = self.scenario.adapts and not jammer.reported  # the rig hears it come on
            if is_heard and jammer.start_s < self.duration_s:
                refreshes.add(jammer.start_s)
        if self.scenario.tracks:
            refreshes.update(self._repeats(refreshes | {look.time_s for look in looks}))
        looks += [_Look(time_s, None) for time_s in refreshes - {look.time_s for look in looks}]
        looks.sort(key=lambda look: look.time_s)
        times = np.array([look.time_s for look in looks])
        reports = [self._reports(index, times) for index in range(len(self.jammers))]
        unlocated = np.zeros(len(looks), bool)
        for jammer in self.scenario.jammers:
            unlocated |= radiating(jammer, times) & (self.scenario.adapts and not jammer.reported)
        receiver = self.scenario.receiver
        gaps_s = np.diff(times, append=self.duration_s)
        adapt = Adapt(readings=receiver.readings, noise_db=receiver.noise_db)
        track = Track(**receiver.model_dump(include={"noise_db"}, exclude_unset=True))
        tracks = self.scenario.tracks
        cues = []
        scan = Scan()
        target = None
        for k, look in enumerate(looks):
            if look.scan:
                scan = look.scan
                target = look.target
            wanted = (notch for each in reports if (notch := each[k]))
            notches = tuple(n for n in wanted if _clear_of_the_beam(self._antenna, scan, n))
            trigger = Trigger(scan=scan, notches=notches)
            if tracks:  # from the start: the rig does not know when a jammer will come
                trigger = trigger.model_copy(update={"track": track, "time_s": look.time_s})
            if unlocated[k]:  # it may adapt until the beam moves on
                deadline_ms = min(max(950 * float(gaps_s[k]), 1.0), MAX_DEADLINE_MS)
                trigger = trigger.replace(adapt=adapt, deadline_ms=deadline_ms)
            cues.append(Cue(look.time_s, trigger, target))
        return cues

    def _repeats(self, times_s: set[float]) -> Iterator[float]:
        """Yield the times at which a staring beam repeats its trigger, as tracking has one reading
        a trigger."""
        period_s = max(_REPEAT_S, self.duration_s / _MOST_REPEATS)
        for start_s, stop_s in pairwise([*sorted(times_s), self.duration_s]):
            if stop_s - start_s > _LONGEST_TRACKED_DWELL_S + 1e-6:
                yield from self._ticks(Spell(start_s=start_s, stop_s=stop_s), period_s)

    def true_notches(self, scan: Scan, start_s: float, stop_s: float) -> list[Notch]:
        """Return the notches for a rival that is told what the rig's own reports lack: each
        unreported jammer's path, every echo's, and how far a band smears them."""
        notches = []
        for index, jammer in enumerate(self.scenario.jammers):
            band = self.surroundings.bands[index]
            paths = self.surroundings.paths(index, np.array([start_s, stop_s]))
            is_on = jammer.start_s <= stop_s < (jammer.stop_s or math.inf)
            for path in paths[jammer.reported and not any(band) :] if is_on else ():
                sines = np.sin(np.radians(path))[..., None] * np.add(1, band)
                az, el = np.degrees(np.arcsin(sines.clip(-1, 1)))
                notches.append(Notch(az_deg=(az.min(), az.max()), el_deg=(el.min(), el.max())))
        return [notch for notch in notches if _clear_of_the_beam(self._antenna, scan, notch)]

    def _reports(self, index: int, time_s: Floats) -> list[Notch | None]:
        """Return the notch that the rig would ask for at each time, as it knows the jammer."""
        jammer = self.scenario.jammers[index]
        seen_s = np.maximum(time_s - jammer.report_delay_s, 0)
        errors = self._rng.normal(0, jammer.bearing_error_deg, (2, len(time_s)))
        bearings = np.array(self.jammers[index].at(seen_s)) + errors
        half = jammer.notch_width_deg / 2
        az, el = np.clip(bearings[..., None] + (-half, half), -90, 90).round(4).tolist()
        # On a line, its true elevation still changes the u that it is seen at.
        if self._antenna.geometry.linear:
            el = [
                (middle, middle) if middle else None
                for middle in self.jammers[index].at(seen_s)[1].tolist()
            ]
        return [
            Notch(az_deg=across, el_deg=up, depth_db=jammer.depth_db) if active else None
            for across, up, active in zip(
                az, el, radiating(jammer, seen_s) & jammer.reported, strict=True
            )
        ]

    def _changes(
        self, manifold: Manifold, recorded: list[tuple[float, Faults]]
    ) -> tuple[list[Change], list[Change]]:
        """Return what has really failed, and what the programmer is told."""
        size = self._antenna.size
        own = Faults(failed=()) if self.scenario.beacon else manifold.faults  # it must find them
        healthy = set(range(size)) - set(manifold.stuck)
        failing = []
        for index, failure in sorted(
            enumerate(self.scenario.failures), key=lambda pair: pair[1].time_s
        ):
            self._antenna.geometry.check_elements(f"failures[{index}].elements", failure.elements)
            healthy -= set(failure.elements)
            if failure.count > len(healthy):
                raise InputError(f"failures[{index}].count: only {len(healthy)} elements are left")
            drawn = self._rng.choice(sorted(healthy), failure.count, replace=False).tolist()
            healthy -= set(drawn)
            failing.append((failure, {*failure.elements, *map(int, drawn)}))
        for _, faults in recorded:
            self._antenna.geometry.check_elements("replay", faults.failed + faults.stuck_on)

        def accumulated(additions: list[tuple[float, set[int]]]) -> list[Change]:
            changes = []
            for time_s in sorted({0.0, *(t for t, _ in additions), *(t for t, _ in recorded)}):
                known = next((f for t, f in reversed(recorded) if t <= time_s), Faults(failed=()))
                failed = set(known.failed).union(*(more for t, more in additions if t <= time_s))
                stuck_on = {*known.stuck_on, *own.stuck_on} - failed
                changes.append(Change(time_s, tuple(sorted(failed)), tuple(sorted(stuck_on))))
            return [change for change in changes if change.time_s < self.duration_s]

        told = [(f.time_s + f.report_delay_s, which) for f, which in failing if f.reported]
        real = [(failure.time_s, which) for failure, which in failing]
        return accumulated(real), accumulated([(0.0, set(own.failed)), *told])


@lru_cache(maxsize=64)
def _warn_once(message: str) -> None:
    """Warn once, though a timeline is made before the table is built and again for every seed."""
    log.warning("%s", message)


def _clear_of_the_beam(antenna: Antenna, scan: Scan, notch: Notch) -> bool:
    """Return whether a notch is clear of the main lobe, where no jammer can be notched."""
    middle = Scan(az_deg=sum(notch.az_deg) / 2, el_deg=sum(notch.elevations_deg) / 2)
    along, across = (
        antenna.geometry.to_own(np.subtract(middle.uv, scan.uv)) / antenna.geometry.lobes
    )
    return math.hypot(along, 0 if antenna.geometry.collinear else across) >= _MAIN_LOBE


def _is_playable(manifold: Manifold, trigger: Trigger) -> bool:
    """Return whether a trigger can be played, as a record also holds hops that the programmer
    refused."""
    try:
        return not trigger.frequency_hz or bool(
            Spec(manifold.antenna, origin=manifold.origin).frequency_scale(trigger.frequency_hz)
        )
    except InputError:
        return False
