"""From a scenario to what happens when: the triggers that a rig would send, and the failures."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.base.arrays import Bools, Floats
from dtp.base.errors import InputError
from dtp.model.demand import Notch
from dtp.model.spec import Steps
from dtp.programmer.messages import Trigger
from sim.rig.manifold import Manifold
from sim.scenario.record import read_record
from sim.scenario.schema import Jammer, Scenario, Spell
from sim.scenario.tracks import track_of

MAX_TRIGGERS = 200_000
MAX_SAMPLES = 200_000
_DEFAULT_SAMPLES = 1999  # a prime, so that samples do not keep step with the dwells
_CLEAR_OF_THE_BEAM_LOBES = 2.5


class Cue(NamedTuple):
    time_s: float
    trigger: Trigger
    target: int | None = None
    """Which target the beam is after, if any."""


class Change(NamedTuple):
    """From this time on, these are all the failed elements."""

    time_s: float
    failed: tuple[int, ...]


class _Look(NamedTuple):
    time_s: float
    scan: Scan | None
    """None leaves the beam where it is."""
    target: int | None = None


def radiating(jammer: Jammer, time_s: Floats) -> Bools:
    active = (time_s >= jammer.start_s) & (time_s < (jammer.stop_s or math.inf))
    if jammer.blink:
        period = jammer.blink.on_s + jammer.blink.off_s
        active &= (time_s - jammer.start_s + 1e-9) % period < jammer.blink.on_s
    return active


class Timeline:
    def __init__(self, scenario: Scenario, manifold: Manifold, seed: int) -> None:
        self.scenario, self._antenna = scenario, manifold.antenna
        self._rng = np.random.default_rng([seed, 1])
        self.targets = [track_of(t, f"targets[{k}]") for k, t in enumerate(scenario.targets)]
        self.jammers = [track_of(j, f"jammers[{k}]") for k, j in enumerate(scenario.jammers)]
        record = read_record(Path(scenario.replay)) if scenario.replay else None
        recorded_s = record.triggers[-1][0] * 1.01 + 0.1 if record else 0.0
        self.duration_s = scenario.duration_s or recorded_s
        samples = self.duration_s / scenario.step_s if scenario.step_s else _DEFAULT_SAMPLES
        if not 1 <= samples <= MAX_SAMPLES:
            raise InputError(
                f"step_s: gives {samples:,.0f} samples; there may be 1 to {MAX_SAMPLES:,}"
            )
        step_s = scenario.step_s or self.duration_s / samples
        self.time_s = (np.arange(int(samples + 1e-6)) + 0.5) * step_s
        self._room = MAX_TRIGGERS
        if record:
            self._take_room(len(record.triggers))
            self.cues = [Cue(*each) for each in record.triggers if each[0] < self.duration_s]
        else:
            self.cues = self._cues()
        self.failures, self.reports = self._changes(manifold, record.faults if record else [])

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
            times = self._ticks(target, target.update_s)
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
        looks += [_Look(time_s, None) for time_s in refreshes - {look.time_s for look in looks}]
        looks.sort(key=lambda look: look.time_s)
        times = np.array([look.time_s for look in looks])
        reports = [self._reports(index, times) for index in range(len(self.jammers))]
        cues, scan, target = [], Scan(), None
        for k, look in enumerate(looks):
            if look.scan:
                scan, target = look.scan, look.target
            wanted = (notch for each in reports if (notch := each[k]))
            notches = tuple(n for n in wanted if _clear_of_the_beam(self._antenna, scan, n))
            cues.append(Cue(look.time_s, Trigger(scan=scan, notches=notches), target))
        return cues

    def _reports(self, index: int, time_s: Floats) -> list[Notch | None]:
        """The notch that the rig would ask for at each time, from what it knows of a jammer."""
        jammer = self.scenario.jammers[index]
        seen_s = np.maximum(time_s - jammer.report_delay_s, 0)
        errors = self._rng.normal(0, jammer.bearing_error_deg, (2, len(time_s)))
        bearings = np.array(self.jammers[index].at(seen_s)) + errors
        half = jammer.notch_width_deg / 2
        az, el = np.clip(bearings[..., None] + (-half, half), -90, 90).round(4).tolist()
        if self._antenna.linear:  # its true elevation still changes the u that it is seen at
            el = [
                (middle, middle) if middle else None
                for middle in self.jammers[index].at(seen_s)[1].tolist()
            ]
        return [
            Notch(az_deg=across, el_deg=up, depth_db=jammer.depth_db) if active else None
            for across, up, active in zip(az, el, radiating(jammer, seen_s), strict=True)
        ]

    def _changes(
        self, manifold: Manifold, recorded: list[tuple[float, tuple[int, ...]]]
    ) -> tuple[list[Change], list[Change]]:
        """What has really failed, and what the programmer is told."""
        size = self._antenna.size
        healthy, failing = set(range(size)) - set(manifold.stuck), []
        for index, failure in sorted(
            enumerate(self.scenario.failures), key=lambda pair: pair[1].time_s
        ):
            self._antenna.check_elements(f"failures[{index}].elements", failure.elements)
            healthy -= set(failure.elements)
            if failure.count > len(healthy):
                raise InputError(f"failures[{index}].count: only {len(healthy)} elements are left")
            drawn = self._rng.choice(sorted(healthy), failure.count, replace=False).tolist()
            healthy -= set(drawn)
            failing.append((failure, {*failure.elements, *map(int, drawn)}))
        for _, failed in recorded:
            self._antenna.check_elements("replay", failed)

        def accumulated(additions: list[tuple[float, set[int]]]) -> list[Change]:
            changes = []
            for time_s in sorted({0.0, *(t for t, _ in additions), *(t for t, _ in recorded)}):
                failed = set(next((f for t, f in reversed(recorded) if t <= time_s), ()))
                failed = failed.union(*(more for t, more in additions if t <= time_s))
                changes.append(Change(time_s, tuple(sorted(failed))))
            return [change for change in changes if change.time_s < self.duration_s]

        told = [(f.time_s + f.report_delay_s, which) for f, which in failing if f.reported]
        real = [(failure.time_s, which) for failure, which in failing]
        return accumulated(real), accumulated([(0.0, set(manifold.stuck)), *told])


def _clear_of_the_beam(antenna: Antenna, scan: Scan, notch: Notch) -> bool:
    """No set can notch its own main lobe, and asking would cost the other notches too."""
    nearest = Scan(
        az_deg=min(max(scan.az_deg, notch.az_deg[0]), notch.az_deg[1]),
        el_deg=min(max(scan.el_deg, notch.elevations_deg[0]), notch.elevations_deg[1]),
    )
    du, dv = np.subtract(nearest.uv, scan.uv) / antenna.lobes
    return math.hypot(du, 0 if antenna.linear else dv) >= _CLEAR_OF_THE_BEAM_LOBES
