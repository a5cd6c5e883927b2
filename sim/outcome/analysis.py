"""What the radar had at each instant, from what the manifold had really applied by then."""

from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Floats
from dtp.model.table import Table
from dtp.programmer.messages import ControlWord
from sim.outcome.reception import Columns, Reception, in_db
from sim.outcome.trace import Ending, Trace
from sim.rig.manifold import Manifold
from sim.scenario.figures import CONTENDERS
from sim.scenario.surroundings import radiating
from sim.scenario.timeline import Timeline
from sim.world.circuit import Excited
from sim.world.detector import detection_chance
from sim.world.radiation import phasors, unit_vectors


class Depth(NamedTuple):
    """One notch of one word."""

    asked_db: float
    promised_db: float
    achieved_db: float | None


def depths(word: ControlWord, usual_db: float, achieved_db: Sequence[float] | None) -> list[Depth]:
    """`usual_db` is for a notch that names no depth."""
    levels = zip(word.notches, word.notch_db, achieved_db or repeat(None), strict=False)
    return [Depth(notch.depth_db or usual_db, promised, real) for notch, promised, real in levels]


def toggles_between(words: Sequence[ControlWord]) -> list[int]:
    """From each to the next. A word's own figure counts from the one that was made before it."""
    bits = [int(word.mask, 16) for word in words]
    return [(one ^ other).bit_count() for one, other in zip(bits, bits[:1] + bits, strict=False)]


class Analysis:
    def __init__(self, table: Table, timeline: Timeline, manifold: Manifold, trace: Trace) -> None:
        self.timeline = timeline
        self.manifold = manifold
        self.trace = trace
        self.table = table
        self.depths: dict[tuple[int, int], list[Depth]] = {}
        """By the word and the state of failures, once `series` has run."""
        time_s = timeline.time_s
        self.word_at, self.cue_at, self.failure_at = self._reception().states(time_s)
        self.jammer_bearings = [track.at(time_s) for track in timeline.jammers]
        self.jammers_on = [radiating(jammer, time_s) for jammer in timeline.scenario.jammers]
        self._target_at = np.array(
            [-1 if cue.target is None else cue.target for cue in timeline.cues]
        )[self.cue_at]
        self._scans_deg = np.array(
            [(cue.trigger.scan.az_deg, cue.trigger.scan.el_deg) for cue in timeline.cues]
        )
        self.target_bearing = self._target_bearing()

    def _reception(self) -> Reception:
        """It holds caches, which results should not."""
        return Reception(self.table, self.timeline, self.manifold, self.trace)

    def _target_bearing(self) -> tuple[Floats, Floats]:
        """Where a tracked target truly is; in a search, where the beam was last told to be."""
        az, el = self._scans_deg[self.cue_at].T
        for index, track in enumerate(self.timeline.targets):
            its = self._target_at == index
            az[its], el[its] = track.at(self.timeline.time_s[its])
        return az, el

    def failed_at(self, sample: int) -> tuple[int, ...]:
        return self.timeline.failures[self.failure_at[sample]].failed

    def _measured(self, excited: Excited, pattern: Pattern) -> dict[str, float]:
        active = int(excited.setting.closed.sum())
        power_w = active * self.timeline.scenario.radar.element_power_w
        return {"psll_db": pattern.psll_db(), "active": active, "power_w": power_w}

    def _of_a_word(self, reception: Reception, number: int, failure: int) -> dict[str, float]:
        """Its losses are towards its own scan, so they hold nothing of its being late."""
        word = self.trace.switchings[number].word
        excited = reception.dynamic(number, failure)
        pattern = self.manifold.measures_of(excited, word.scan, word.frequency_hz)
        achieved_db = [pattern.sector_db(notch) for notch in word.notches]
        self.depths[number, failure] = depths(word, self.table.spec.accept.notch_db, achieved_db)
        filled = reception.filled(word.scan, excited.setting.carrier, failure)
        eirp_loss_db = in_db(
            reception.beam_power(filled, word.scan) / reception.beam_power(excited, word.scan)
        )
        gain_loss_db = eirp_loss_db + in_db(excited.noise_power) - in_db(filled.noise_power)
        return self._measured(excited, pattern) | {
            "gain_loss_db": float(gain_loss_db),
            "eirp_loss_db": float(eirp_loss_db),
        }

    def _of_a_cue(self, reception: Reception, cue: int, failure: int) -> dict[str, float]:
        trigger = self.timeline.cues[cue].trigger
        figures: dict[str, float] = {}
        for prefix, excited in reception.unnulled(cue, failure).items():
            if prefix != "taylor_":
                pattern = self.manifold.measures_of(excited, trigger.scan, trigger.frequency_hz)
                figures |= {
                    prefix + name: value for name, value in self._measured(excited, pattern).items()
                }
        return figures

    def series(self) -> Columns:
        """A value for each sample. A baseline's columns start with its prefix."""
        timeline = self.timeline
        radar = timeline.scenario.radar
        reception = self._reception()
        columns: Columns = {"time_s": timeline.time_s}
        columns["target_az_deg"], columns["target_el_deg"] = self.target_bearing
        snr_db = np.array([*map(radar.snr_of, timeline.scenario.targets), radar.snr_db])[
            self._target_at
        ]
        columns |= reception.at(timeline.time_s, unit_vectors(*self.target_bearing), snr_db)
        for figures_of, numbers in ((self._of_a_word, self.word_at), (self._of_a_cue, self.cue_at)):
            states, which = np.unique([numbers, self.failure_at], axis=1, return_inverse=True)
            rows = [figures_of(reception, *state) for state in states.T.tolist()]
            columns |= {
                name: np.array([row[name] for row in rows])[which.ravel()] for name in rows[0]
            }
        for k, (az, el) in enumerate(self.jammer_bearings):
            columns |= {
                f"jammer_{k}_az_deg": az,
                f"jammer_{k}_el_deg": el,
                f"jammer_{k}_on": self.jammers_on[k],
            }
        words = [switching.word for switching in self.trace.switchings]
        for name in ("seq", "final", "source", "acceptable", "elapsed_ms"):
            columns[name] = np.array([getattr(word, name) for word in words])[self.word_at]
        columns["toggles"] = np.array(toggles_between(words))[self.word_at]
        columns["search"] = self._target_at < 0
        return columns

    def detection(self) -> dict[str, float | None]:
        """By each contender's prefix: the mean chance over the dwells that point at a target."""
        timeline = self.timeline
        radar = timeline.scenario.radar
        assert radar.pfa
        middles_s = (timeline.cued_s + np.append(timeline.cued_s[1:], timeline.duration_s)) / 2
        reception = self._reception()
        chances: dict[str, list[Floats]] = {each.prefix: [] for each in CONTENDERS}
        for target, track in zip(timeline.scenario.targets, timeline.targets, strict=True):
            units = unit_vectors(*track.at(middles_s))
            is_there = (middles_s >= target.start_s) & (middles_s < (target.stop_s or np.inf))
            if len(dwells := np.flatnonzero(is_there & self._is_in_the_beam(units))):
                columns = reception.at(
                    middles_s[dwells], units[dwells], np.full(len(dwells), radar.snr_of(target))
                )
                for prefix, found in chances.items():
                    sinr = 10 ** (columns[f"{prefix}sinr_db"] / 10)
                    found.append(detection_chance(sinr, radar.pfa, radar.pulses, target.swerling))
        return {
            prefix: float(np.concatenate(found).mean()) if found else None
            for prefix, found in chances.items()
        }

    def _is_in_the_beam(self, units: Floats) -> Bools:
        """For each cue, whether a direction is within the half-power beam of even weights."""
        geometry = self.manifold.antenna.geometry
        scales = [self.manifold.scale(cue.trigger.frequency_hz) for cue in self.timeline.cues]
        offsets = (units - unit_vectors(*self._scans_deg.T)) * np.array(scales)[:, None]
        lobes = (geometry.to_own(offsets[:, :2]) / geometry.lobes)[:, : geometry.axis_count]
        is_within = np.linalg.norm(lobes, axis=1) < 1
        for k in np.flatnonzero(is_within).tolist():
            is_within[k] = abs(phasors(geometry.centred @ offsets[k]).mean()) ** 2 >= 0.5
        return is_within

    def triggers(self) -> Columns:
        """A value for each trigger; NaN where it got no word."""
        cues = self.timeline.cues
        default_ms = self.timeline.scenario.programmer.deadline_ms
        endings = [self.trace.endings.get(k, Ending("unanswered")) for k in range(len(cues))]
        words = [ending.word for ending in endings]

        def of_words(name: str) -> Floats:
            return np.array([getattr(word, name) if word else np.nan for word in words], float)

        toggles = np.full(len(words), np.nan)
        toggles[[word is not None for word in words]] = toggles_between([*filter(None, words)])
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
            "toggles": toggles,
            "psll_db": of_words("psll_db"),
            "missed_deadline": gave_up
            | is_late
            | (of_words("elapsed_ms") > deadline_ms)
            | (outcome == "unanswered"),
            **{
                name: np.array([(word and getattr(word, name)) or "" for word in words], object)
                for name in ("mask", "phases", "gains")
            },
        }
