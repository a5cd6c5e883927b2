"""What each way of running the array receives at some instants, in the simulated world."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.directions import Scan
from dtp.base.arrays import Bools, Floats, Ints
from dtp.model.table import Table
from sim.outcome import baselines
from sim.outcome.trace import Trace
from sim.rig.manifold import Manifold
from sim.scenario.timeline import Timeline
from sim.world.circuit import Excited
from sim.world.emitters import Arrival, received
from sim.world.radiation import unit_vectors

Columns = dict[str, NDArray[Any]]
_FLOOR = 1e-12
_VALUES_AT_ONCE = 1 << 17  # of instants and elements


def in_db(power: Any) -> Floats:
    return 10 * np.log10(np.maximum(power, _FLOOR))


def latest(times: Any, time_s: Floats) -> Ints:
    return np.maximum(np.searchsorted(times, time_s, "right") - 1, 0)


def joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Reception:
    """The signals that dtp and the baselines receive over a run.

    The baselines have the same hardware, calibration and failures, and steer with no delay.

    A state is the number of a word, a cue or a change of failures.
    """

    def __init__(self, table: Table, timeline: Timeline, manifold: Manifold, trace: Trace) -> None:
        self._timeline = timeline
        self._manifold = manifold
        self._trace = trace
        spec = table.spec
        if measured := trace.calibration or next((c for _, c in timeline.calibrations), None):
            spec = spec.calibrated(measured.gain_db, measured.phase_deg, measured.phase_states)
        self._known = lru_cache(64)(
            lambda frequency_ratio: (
                spec.antenna.tuned(frequency_ratio) if frequency_ratio != 1 else spec.antenna
            )
        )
        self._fixed = _set_nearest_to_boresight(table)
        self._taper = baselines.taylor_taper(spec.antenna)
        self._every = np.ones(spec.antenna.size, bool)
        self._rivals = lru_cache(4)(self._new_rivals)
        self.dynamic = lru_cache(4)(self._dynamic)
        self.baselines = lru_cache(2)(self._baselines)

    def states(self, time_s: Floats) -> Ints:
        """Return rows of the word, the cue and the failures in force at each instant."""
        timeline = self._timeline
        changes = (
            [each.time_s for each in self._trace.switchings],
            timeline.cued_s,
            [each.time_s for each in timeline.failures],
        )
        return np.array([latest(times, time_s) for times in changes])

    def spans(self, states: Ints) -> Iterator[slice]:
        """Yield the runs of instants over which no state changes."""
        count = states.shape[1]
        edges = {*(np.flatnonzero(np.diff(states).any(axis=0)) + 1).tolist(), count}
        edges.update(range(0, count, max(_VALUES_AT_ONCE // len(self._every), 1)))
        return (slice(*ends) for ends in pairwise(sorted(edges)))

    def _dynamic(self, word: int, failure: int, channel: int = 0) -> Excited:
        failed = self._timeline.failures[failure].failed
        return self._manifold.excited(self._trace.switchings[word].word, failed, channel)

    def _new_rivals(self, scan: Scan, carrier: float) -> baselines.Rivals:
        return baselines.Rivals(
            self._known(carrier), scan, self._manifold.steered(scan, carrier), carrier
        )

    def filled(self, scan: Scan, carrier: float, failure: int) -> Excited:
        closed = self._manifold.conducting(self._every, self._timeline.failures[failure].failed)
        return Excited(self._manifold.circuit, self._rivals(scan, carrier).steered(closed))

    def unnulled(self, cue: int, failure: int) -> dict[str, Excited]:
        """Return the baselines that are only steered, by their prefixes."""
        timeline = self._timeline
        manifold = self._manifold
        trigger = timeline.cues[cue].trigger
        rivals = self._rivals(trigger.scan, manifold.scale(trigger.frequency_hz))
        failed = timeline.failures[failure].failed
        closed = manifold.conducting(self._every, failed)
        settings = {
            "filled_": rivals.steered(closed),
            "fixed_": rivals.steered(manifold.conducting(self._fixed, failed)),
            "taylor_": rivals.steered(closed, self._taper),
        }
        return {prefix: Excited(manifold.circuit, setting) for prefix, setting in settings.items()}

    def _baselines(self, cue: int, failure: int) -> dict[str, Excited]:
        timeline = self._timeline
        trigger = timeline.cues[cue].trigger
        found = self.unnulled(cue, failure)
        filled = found["phase_only_"] = found["gain_phase_"] = found["filled_"]
        rivals = self._rivals(trigger.scan, filled.setting.carrier)
        start_s, stop_s = np.append(timeline.cued_s[cue : cue + 2], timeline.duration_s)[
            :2
        ].tolist()
        if notches := [
            *trigger.notches,
            *timeline.true_notches(trigger.scan, start_s, stop_s - 1e-9),
        ]:
            told = timeline.reports[
                latest([each.time_s for each in timeline.reports], np.array(start_s))
            ]
            fields = rivals.fields_in(notches, self._trace.known_faults(told).failed)
            for prefix, nulled in (
                ("phase_only_", rivals.phase_only),
                ("gain_phase_", rivals.gain_and_phase),
            ):
                found[prefix] = Excited(filled.circuit, nulled(filled.setting.closed, fields))
        return found

    def beam_power(self, excited: Excited, scan: Scan) -> float:
        carrier = excited.setting.carrier
        waves = self._manifold.aperture.plane_waves(unit_vectors(scan.az_deg, scan.el_deg), carrier)
        return max(float(received(excited, [Arrival(carrier, waves)])[0]), _FLOOR)

    def at(self, time_s: Floats, target_units: Floats, snr_db: Floats) -> Columns:
        """Return the columns for a target in these directions.

        A baseline's columns start with its prefix.
        """
        states = self.states(time_s)
        return joined(
            [
                self._in_span(
                    time_s[span], target_units[span], snr_db[span], *states[:, span.start].tolist()
                )
                for span in self.spans(states)
            ]
        )

    def _in_span(
        self,
        time_s: Floats,
        target_units: Floats,
        snr_db: Floats,
        word: int,
        cue: int,
        failure: int,
    ) -> Columns:
        surroundings = self._timeline.surroundings
        own_noise = surroundings.detector.own_noise
        strengths = surroundings.strengths(time_s) * self._timeline.fades[:, cue, None]

        @lru_cache(2)  # a word that lags may be for another frequency than its cue
        def arriving(carrier: float) -> tuple[Arrival, list[list[Arrival]]]:
            target = Arrival(carrier, self._manifold.aperture.plane_waves(target_units, carrier))
            return target, [
                surroundings.arriving(k, time_s, carrier) for k in range(len(strengths))
            ]

        def heard(excited: Excited) -> tuple[Floats, Floats, Floats]:
            """Return the target's power, each jammer's at strength 1, and all but the target."""
            target, jammers = arriving(excited.setting.carrier)
            jammed = np.reshape([received(excited, each) for each in jammers], strengths.shape)
            return (
                received(excited, [target]),
                jammed,
                noise_of(excited) + (strengths * jammed).sum(axis=0),
            )

        def noise_of(excited: Excited) -> float:
            return max(excited.noise_power + own_noise, _FLOOR)

        columns: Columns = {}
        contenders = {"": self.dynamic(word, failure), **self.baselines(cue, failure)}
        for prefix, excited in contenders.items():
            signal, jammed, unwanted = heard(excited)
            columns[f"{prefix}sinr_db"] = snr_db + in_db(signal / unwanted)
            columns[f"{prefix}gain_db"] = in_db(signal / max(excited.noise_power, _FLOOR))
            if prefix in ("", "filled_", "fixed_"):
                scan = (
                    self._timeline.cues[cue].trigger
                    if prefix
                    else self._trace.switchings[word].word
                ).scan
                columns[f"{prefix}jamming_db"] = in_db(unwanted / noise_of(excited))
                levels_db = in_db(jammed / self.beam_power(excited, scan)) if len(jammed) else ()
                columns |= {f"{prefix}jammer_{k}_db": each for k, each in enumerate(levels_db)}
        for channel, axis in enumerate(self._manifold.antenna.geometry.difference_axes, 1):
            excited = self.dynamic(word, failure, channel)
            columns[f"{axis}_difference_jamming_db"] = in_db(heard(excited)[2] / noise_of(excited))
        filled = contenders["filled_"]
        best = baselines.mvdr_sinr(filled, *arriving(filled.setting.carrier), strengths, own_noise)
        columns["mvdr_sinr_db"] = snr_db + in_db(best)
        columns["no_jammer_sinr_db"] = columns["filled_sinr_db"] + columns["filled_jamming_db"]
        return columns


def _set_nearest_to_boresight(table: Table) -> Bools:
    """Return the set nearest to boresight, of the entries with no notch that are not blanked."""
    off_boresight = np.hypot(table.column("scan_az_deg"), table.column("scan_el_deg"))
    is_plain = np.isnan(table.column("notch_db")) & ~table.blanked
    return table.on(int(np.argmin(np.where(is_plain, off_boresight, np.inf))))
