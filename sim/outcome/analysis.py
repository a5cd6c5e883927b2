"""What the radar had at each instant, from what the manifold had really applied by then."""

from collections.abc import Sequence
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.directions import angle_directions
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.model.table import Table
from dtp.programmer.messages import ControlWord
from sim.outcome import baselines
from sim.outcome.trace import Ending, Trace
from sim.rig.manifold import Manifold
from sim.scenario.timeline import Timeline, radiating

Columns = dict[str, NDArray[Any]]
_FLOOR = 1e-12


def _db(power: Floats) -> Floats:
    return 10 * np.log10(np.maximum(power, _FLOOR))


def _latest(times: list[float], time_s: Floats) -> Ints:
    return np.maximum(np.searchsorted(times, time_s, "right") - 1, 0)


def _spans(*keys: Ints) -> list[slice]:
    """Runs of samples over which no key changes."""
    edges = [0, *(np.flatnonzero(np.diff(keys, axis=1).any(axis=0)) + 1).tolist(), len(keys[0])]
    return [slice(*ends) for ends in pairwise(edges)]


class Depth(NamedTuple):
    """One notch of one word."""

    asked_db: float
    promised_db: float
    achieved_db: float | None


def depths(word: ControlWord, usual_db: float, achieved_db: Sequence[float] | None) -> list[Depth]:
    """`usual_db` is for a notch that names no depth."""
    levels = zip(word.notches, word.notch_db, achieved_db or repeat(None), strict=False)
    return [Depth(notch.depth_db or usual_db, promised, real) for notch, promised, real in levels]


class Analysis:
    """The baselines have the same hardware, calibration and failures, and steer with no delay."""

    def __init__(self, table: Table, timeline: Timeline, manifold: Manifold, trace: Trace) -> None:
        self.timeline = timeline
        self.manifold = manifold
        self.trace = trace
        self.table = table
        self.depths: dict[tuple[int, int], list[Depth]] = {}
        """By the word and the state of failures, once `series` has run."""
        self._known = manifold.antenna
        if measured := trace.calibration or next((c for _, c in timeline.calibrations), None):
            self._known = table.spec.calibrated(measured.gain_db, measured.phase_deg).antenna
        time_s = timeline.time_s
        cued_s = [cue.time_s for cue in timeline.cues]
        self.cue_at = _latest(cued_s, time_s)
        self._report_at_cue = _latest([each.time_s for each in timeline.reports], np.array(cued_s))
        self.word_at = _latest([switching.time_s for switching in trace.switchings], time_s)
        self.failure_at = _latest([change.time_s for change in timeline.failures], time_s)
        self.jammer_bearings = [track.at(time_s) for track in timeline.jammers]
        self.jammers_on = [radiating(jammer, time_s) for jammer in timeline.scenario.jammers]
        self.target_bearing = self._target_bearing()
        bearings = [self.target_bearing, *self.jammer_bearings]
        self._towards = np.stack([angle_directions(*bearing) for bearing in bearings], axis=1)
        self._strengths = np.array(
            [
                10 ** (j.jnr_db / 10) * on
                for j, on in zip(timeline.scenario.jammers, self.jammers_on, strict=True)
            ]
        ).reshape(-1, len(time_s))

    def _target_bearing(self) -> tuple[Floats, Floats]:
        """Where a tracked target truly is; in a search, where the beam was last told to be."""
        cues = self.timeline.cues
        time_s = self.timeline.time_s
        az, el = np.array([(cue.trigger.scan.az_deg, cue.trigger.scan.el_deg) for cue in cues])[
            self.cue_at
        ].T
        after = np.array([-1 if cue.target is None else cue.target for cue in cues])[self.cue_at]
        for index, track in enumerate(self.timeline.targets):
            az[after == index], el[after == index] = track.at(time_s[after == index])
        return az, el

    def failed_at(self, sample: int) -> tuple[int, ...]:
        return self.timeline.failures[self.failure_at[sample]].failed

    def _received(self, pattern: Pattern, span: slice) -> Columns:
        snr_db = self.timeline.scenario.radar.snr_db
        towards = self._towards[span]
        signal, *jammed = pattern.powers(towards.reshape(-1, 4)).reshape(len(towards), -1).T
        noise = max(float((np.abs(pattern.weights) ** 2).sum()), _FLOOR)
        interference = (self._strengths[:, span] * np.reshape(jammed, (-1, len(towards)))).sum(
            axis=0
        )
        columns = {
            "sinr_db": snr_db + _db(signal / (noise + interference)),
            "gain_db": _db(signal / noise),
            "jamming_db": _db(1 + interference / noise),
        }
        return columns | {
            f"jammer_{k}_db": _db(p / pattern.beam_power) for k, p in enumerate(jammed)
        }

    def _measured(self, pattern: Pattern, on: Bools, span: slice) -> Columns:
        active = int(self.manifold.conducting(on, self.failed_at(span.start)).sum())
        power_w = active * self.timeline.scenario.radar.element_power_w
        constants = {"psll_db": pattern.psll_db(), "active": active, "power_w": power_w}
        sinr, gain, *jammed = self._received(pattern, span).items()
        steady = [
            (name, np.full(span.stop - span.start, value)) for name, value in constants.items()
        ]
        return dict([sinr, gain, *steady, *jammed])

    def _dynamic(self, span: slice) -> Columns:
        state = int(self.word_at[span.start]), int(self.failure_at[span.start])
        word = self.trace.switchings[state[0]].word
        pattern = self.manifold.pattern(word, self.failed_at(span.start))
        achieved_db = [pattern.sector_db(notch) for notch in word.notches]
        self.depths[state] = depths(word, self.table.spec.accept.notch_db, achieved_db)
        columns = self._measured(pattern, self.manifold.switched(word), span)
        antenna = pattern.antenna
        for channel, axis in enumerate(antenna.difference_axes, 1):
            weights = pattern.weights * antenna.view_factors(channel)
            received = self._received(Pattern(antenna, weights, word.scan, False), span)
            columns[f"{axis}_difference_jamming_db"] = received["jamming_db"]
        return columns

    def _baselines(self, span: slice, fixed: Bools, taper: Floats) -> Columns:
        trigger = self.timeline.cues[self.cue_at[span.start]].trigger
        scan = trigger.scan
        frequency_hz = trigger.frequency_hz
        antenna = self.manifold.antenna_at(frequency_hz)
        known = (
            self._known.tuned(self.manifold.scale(frequency_hz)) if frequency_hz else self._known
        )
        failed = self.failed_at(span.start)
        every = np.ones(antenna.size, bool)
        steering = known.steering(scan)
        snr_db = self.timeline.scenario.radar.snr_db

        def pattern(on: Bools, drive: Complexes, gridded: bool = True) -> Pattern:
            weights = self.manifold.weights(on, drive, failed, frequency_hz)
            return Pattern(antenna, weights, scan, gridded)

        filled = pattern(every, steering)
        columns = _joined("filled_", [self._measured(filled, every, span)])
        columns |= _joined("fixed_", [self._measured(pattern(fixed, steering), fixed, span)])
        told = self.timeline.reports[self._report_at_cue[self.cue_at[span.start]]]
        first_s, last_s = self.timeline.time_s[span][[0, -1]].tolist()
        notches = [*trigger.notches, *self.timeline.true_notches(scan, first_s, last_s)]
        nulling = baselines.phase_only(
            known, steering, notches, self.trace.known_faults(told).failed
        )
        for prefix, drive in (("taylor_", steering * taper), ("phase_only_", nulling)):
            received = self._received(pattern(every, drive, gridded=False), span)
            columns |= {prefix + name: received[name] for name in ("sinr_db", "gain_db")}
        # Most samples of a span repeat the one before.
        states = np.column_stack(
            [self._towards[span].reshape(span.stop - span.start, -1), self._strengths[:, span].T]
        )
        _, first, which = np.unique(states, axis=0, return_index=True, return_inverse=True)
        best = [
            baselines.mvdr_sinr(antenna, filled.weights, self._towards[k], self._strengths[:, k])
            for k in span.start + first
        ]
        columns["mvdr_sinr_db"] = snr_db + _db(np.array(best)[which.ravel()])
        columns["no_jammer_sinr_db"] = snr_db + columns["filled_gain_db"]
        return columns

    def _fixed_set(self) -> Bools:
        """The table's entry with no notch that is nearest to boresight."""
        table = self.table
        off_boresight = np.hypot(table.column("scan_az_deg"), table.column("scan_el_deg"))
        return table.on(
            int(np.argmin(np.where(np.isnan(table.column("notch_db")), off_boresight, np.inf)))
        )

    def series(self) -> Columns:
        """A value for each sample. A baseline's columns start with its prefix."""
        columns: Columns = {"time_s": self.timeline.time_s}
        columns["target_az_deg"], columns["target_el_deg"] = self.target_bearing
        columns |= _joined(
            "", [self._dynamic(span) for span in _spans(self.word_at, self.failure_at)]
        )
        fixed = self._fixed_set()
        taper = baselines.taylor_taper(self._known)
        spans = _spans(self.cue_at, self.failure_at)
        columns |= _joined("", [self._baselines(span, fixed, taper) for span in spans])
        for k, (az, el) in enumerate(self.jammer_bearings):
            columns |= {
                f"jammer_{k}_az_deg": az,
                f"jammer_{k}_el_deg": el,
                f"jammer_{k}_on": self.jammers_on[k],
            }
        words = [switching.word for switching in self.trace.switchings]
        for name in ("seq", "final", "source", "acceptable", "toggles", "elapsed_ms"):
            columns[name] = np.array([getattr(word, name) for word in words])[self.word_at]
        return columns

    def triggers(self) -> Columns:
        """A value for each trigger; NaN where it got no word."""
        cues = self.timeline.cues
        default_ms = self.timeline.scenario.programmer.deadline_ms
        endings = [self.trace.endings.get(k, Ending("unanswered")) for k in range(len(cues))]
        words = [ending.word for ending in endings]

        def of_words(name: str) -> Floats:
            return np.array([getattr(word, name) if word else np.nan for word in words], float)

        outcome = np.array([ending.outcome for ending in endings])
        deadline_ms = np.array([cue.trigger.own_deadline_ms or default_ms for cue in cues])
        gave_up = np.array([bool(w and not (w.acceptable or w.impossible)) for w in words])
        is_late = np.array([ending.is_late for ending in endings])
        return {
            "time_s": np.array([cue.time_s for cue in cues]),
            "az_deg": np.array([cue.trigger.scan.az_deg for cue in cues]),
            "el_deg": np.array([cue.trigger.scan.el_deg for cue in cues]),
            "notches": np.array([len(cue.trigger.notches) for cue in cues]),
            "outcome": outcome,
            "acceptable": of_words("acceptable") == 1,
            "readings": of_words("readings"),
            "latency_ms": np.array([ending.latency_ms for ending in endings], float),
            "elapsed_ms": of_words("elapsed_ms"),
            "toggles": of_words("toggles"),
            "psll_db": of_words("psll_db"),
            "missed_deadline": gave_up
            | is_late
            | (of_words("elapsed_ms") > deadline_ms)
            | (outcome == "unanswered"),
        }


def _joined(prefix: str, parts: list[Columns]) -> Columns:
    return {prefix + name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
