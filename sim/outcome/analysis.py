"""What the radar had at each instant, from what the manifold had really applied by then."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.directions import angle_directions
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Floats, Ints
from dtp.model.goal import is_impossible
from dtp.model.table import Table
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


class Analysis:
    """The baselines have the same hardware and failures, and steer with no delay."""

    def __init__(self, table: Table, timeline: Timeline, manifold: Manifold, trace: Trace) -> None:
        self.timeline, self.manifold, self.trace, self._table = timeline, manifold, trace, table
        time_s = timeline.time_s
        self.cue_at = _latest([cue.time_s for cue in timeline.cues], time_s)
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
        cues, time_s = self.timeline.cues, self.timeline.time_s
        az, el = np.array([(cue.trigger.scan.az_deg, cue.trigger.scan.el_deg) for cue in cues])[
            self.cue_at
        ].T
        after = np.array([-1 if cue.target is None else cue.target for cue in cues])[self.cue_at]
        for index, track in enumerate(self.timeline.targets):
            az[after == index], el[after == index] = track.at(time_s[after == index])
        return az, el

    def failed_at(self, sample: int) -> tuple[int, ...]:
        return self.timeline.failures[self.failure_at[sample]].failed

    def _measured(self, pattern: Pattern, on: Bools, span: slice) -> Columns:
        radar = self.timeline.scenario.radar
        towards = self._towards[span]
        signal, *jammed = pattern.powers(towards.reshape(-1, 4)).reshape(len(towards), -1).T
        noise = max(float((np.abs(pattern.weights) ** 2).sum()), _FLOOR)
        interference = (self._strengths[:, span] * np.reshape(jammed, (-1, len(towards)))).sum(
            axis=0
        )
        active = int(self.manifold.conducting(on, self.failed_at(span.start)).sum())
        columns = {
            "sinr_db": radar.snr_db + _db(signal / (noise + interference)),
            "gain_db": _db(signal / noise),
            "psll_db": np.full(len(towards), pattern.psll_db()),
            "active": np.full(len(towards), active),
            "power_w": np.full(len(towards), active * radar.element_power_w),
        }
        return columns | {
            f"jammer_{k}_db": _db(p / pattern.beam_power) for k, p in enumerate(jammed)
        }

    def _dynamic(self, span: slice) -> Columns:
        word = self.trace.switchings[self.word_at[span.start]].word
        return self._measured(
            self.manifold.pattern(word, self.failed_at(span.start)), word.on, span
        )

    def _baseline(self, on: Bools, span: slice) -> Columns:
        antenna, scan = (
            self.manifold.antenna,
            self.timeline.cues[self.cue_at[span.start]].trigger.scan,
        )
        weights = self.manifold.weights(on, antenna.steering(scan), self.failed_at(span.start))
        return self._measured(Pattern(antenna, weights, scan), on, span)

    def _fixed_set(self) -> Bools:
        """The table's entry with no notch that is nearest to boresight."""
        table = self._table
        off_boresight = np.hypot(table.column("scan_az_deg"), table.column("scan_el_deg"))
        return table.on(
            int(np.argmin(np.where(np.isnan(table.column("notch_db")), off_boresight, np.inf)))
        )

    def series(self) -> Columns:
        """A value for each sample. The baselines' columns start `filled_` and `fixed_`."""
        columns: Columns = {"time_s": self.timeline.time_s}
        columns["target_az_deg"], columns["target_el_deg"] = self.target_bearing
        columns |= _joined(
            "", [self._dynamic(span) for span in _spans(self.word_at, self.failure_at)]
        )
        for name, on in (
            ("filled_", np.ones(self.manifold.antenna.size, bool)),
            ("fixed_", self._fixed_set()),
        ):
            columns |= _joined(
                name, [self._baseline(on, s) for s in _spans(self.cue_at, self.failure_at)]
            )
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
        cues, default_ms = self.timeline.cues, self.timeline.scenario.programmer.deadline_ms
        endings = [self.trace.endings.get(k, Ending("unanswered")) for k in range(len(cues))]
        words = [ending.word for ending in endings]

        def of_words(name: str) -> Floats:
            return np.array([getattr(word, name) if word else np.nan for word in words], float)

        outcome = np.array([ending.outcome for ending in endings])
        deadline_ms = np.array([cue.trigger.deadline_ms or default_ms for cue in cues])
        gave_up = np.array([bool(w and w.reason and not is_impossible(w.reason)) for w in words])
        return {
            "time_s": np.array([cue.time_s for cue in cues]),
            "az_deg": np.array([cue.trigger.scan.az_deg for cue in cues]),
            "el_deg": np.array([cue.trigger.scan.el_deg for cue in cues]),
            "notches": np.array([len(cue.trigger.notches) for cue in cues]),
            "outcome": outcome,
            "acceptable": of_words("acceptable") == 1,
            "latency_ms": np.array([ending.latency_ms for ending in endings], float),
            "elapsed_ms": of_words("elapsed_ms"),
            "toggles": of_words("toggles"),
            "psll_db": of_words("psll_db"),
            "missed_deadline": gave_up
            | (of_words("elapsed_ms") > deadline_ms)
            | (outcome == "unanswered"),
        }


def _joined(prefix: str, parts: list[Columns]) -> Columns:
    return {prefix + name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def summarise(series: Columns, triggers: Columns) -> dict[str, float]:
    """The figures of `SUMMARY_FIGURES`. Means of SINR and gain are of their dB values."""
    sinr_db, filled_db, fixed_db = (series[f"{p}sinr_db"].mean() for p in ("", "filled_", "fixed_"))
    worded = ~np.isnan(triggers["latency_ms"])
    latency_ms, outcome = triggers["latency_ms"][worded], triggers["outcome"]
    toggles = triggers["toggles"][worded][1:]  # the first counts from all off
    figures = {
        "mean_sinr_db": sinr_db,
        "p5_sinr_db": np.percentile(series["sinr_db"], 5),
        "filled_mean_sinr_db": filled_db,
        "fixed_mean_sinr_db": fixed_db,
        "sinr_over_filled_db": sinr_db - filled_db,
        "sinr_over_fixed_db": sinr_db - fixed_db,
        "median_psll_db": np.median(series["psll_db"]),
        "worst_psll_db": series["psll_db"].max(),
        "mean_gain_db": series["gain_db"].mean(),
        "mean_active": series["active"].mean(),
        "mean_power_w": series["power_w"].mean(),
        "power_saved_percent": 100
        * (1 - series["active"].sum() / max(series["filled_active"].sum(), 1)),
        "mean_toggles": toggles.mean() if len(toggles) else 0.0,
        "median_latency_ms": np.median(latency_ms),
        "p99_latency_ms": np.percentile(latency_ms, 99),
        "triggers": len(outcome),
        "acceptable_percent": 100 * triggers["acceptable"][worded].mean(),
        "table_percent": 100 * (outcome[worded] == "table").mean(),
        "superseded": (outcome == "superseded").sum(),
        "unanswered": (outcome == "unanswered").sum(),
        "missed_deadlines": triggers["missed_deadline"].sum(),
    }
    return {name: np.asarray(value).item() for name, value in figures.items()}
