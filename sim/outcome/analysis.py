"""What the radar had at each instant, from what the manifold had really applied by then."""

from collections.abc import Sequence
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np

from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Floats
from dtp.model.gain import Beam, Gain
from dtp.model.heat import Heat
from dtp.model.spec import Spec
from dtp.model.table import Table
from dtp.programmer.messages import ControlWord
from sim.outcome.reception import Columns, Reception, in_db
from sim.outcome.trace import Ending, Trace
from sim.rig.manifold import Manifold
from sim.scenario.figures import CONTENDERS
from sim.scenario.surroundings import radiating
from sim.scenario.timeline import Change, Timeline
from sim.world.circuit import Excited
from sim.world.detector import detection_chance
from sim.world.radiation import phasors, unit_vectors

_LOSSES = ("gain_loss_db", "eirp_loss_db")


class Depth(NamedTuple):
    """One notch of one word."""

    asked_db: float
    promised_db: float
    achieved_db: float | None


def depths(word: ControlWord, usual_db: float, achieved_db: Sequence[float] | None) -> list[Depth]:
    """Return the depths of a word's notches. `usual_db` is for a notch that names none."""
    levels = zip(word.notches, word.notch_db, achieved_db or repeat(None), strict=False)
    return [Depth(notch.depth_db or usual_db, promised, real) for notch, promised, real in levels]


def toggles_between(words: Sequence[ControlWord]) -> list[int]:
    """Return the toggles from each word to the next.

    A word's own figure counts from the one that was made before it.
    """
    bits = [int(word.mask, 16) for word in words]
    return [(one ^ other).bit_count() for one, other in zip(bits, bits[:1] + bits, strict=False)]


class Analysis:
    def __init__(self, table: Table, timeline: Timeline, manifold: Manifold, trace: Trace) -> None:
        self.timeline = timeline
        self.manifold = manifold
        self.trace = trace
        self.table = table
        self.depths: dict[tuple[int, int], list[Depth]] = {}
        """The notches' depths, by the word and the state of failures, once `series` has run."""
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
        """Make the reception anew each time, since it holds caches, which results should not."""
        return Reception(self.table, self.timeline, self.manifold, self.trace)

    def _target_bearing(self) -> tuple[Floats, Floats]:
        """Return a tracked target's true bearing or, in a search, the latest commanded scan."""
        az, el = self._scans_deg[self.cue_at].T
        for index, track in enumerate(self.timeline.targets):
            its = self._target_at == index
            az[its], el[its] = track.at(self.timeline.time_s[its])
        return az, el

    def failed_at(self, sample: int) -> tuple[int, ...]:
        return self.timeline.failures[self.failure_at[sample]].failed

    def _watts(self, closed: Bools) -> float:
        """Return the DC power, by the spec's `[power]` if it has one."""
        if supply := self.table.spec.antenna.feed.hardware.supply:
            return supply.watts(closed)
        return int(closed.sum()) * self.timeline.scenario.radar.element_power_w

    def _measured(self, excited: Excited, pattern: Pattern | None) -> dict[str, float]:
        closed = excited.setting.closed
        psll_db = pattern.psll_db() if pattern and closed.any() else np.nan
        return {"psll_db": psll_db, "active": int(closed.sum()), "power_w": self._watts(closed)}

    @cached_property
    def _stretches(self) -> list[tuple[ControlWord, Change, float]]:
        """Each word and state of failures that came together, and for how many seconds."""
        timeline, switchings = self.timeline, self.trace.switchings
        changes_s = [each.time_s for each in switchings] + [
            each.time_s for each in timeline.failures
        ]
        starts_s = np.unique(np.clip([0.0, *changes_s], 0, None))
        starts_s = starts_s[starts_s < timeline.duration_s]
        words, _, failures = self._reception().states(starts_s).tolist()
        durations_s = np.diff(starts_s, append=timeline.duration_s).tolist()
        return [
            (switchings[word].word, timeline.failures[failure], seconds)
            for word, failure, seconds in zip(words, failures, durations_s, strict=True)
        ]

    def _closed(self, word: ControlWord, failures: Change) -> Bools:
        return self.manifold.conducting(self.manifold.switched(word), failures.failed)

    @cached_property
    def heat(self) -> Heat | None:
        """The watts and duties over the run; None without `[power]`."""
        if (supply := self.table.spec.antenna.feed.hardware.supply) is None:
            return None
        masks = [np.packbits(self._closed(word, failed)) for word, failed, _ in self._stretches]
        return Heat.of(supply, np.array(masks), np.array([each[2] for each in self._stretches]))

    def site_figures(self) -> dict[str, float | None]:
        """Return the keep-outs' figures, over every word that was applied, and not only at the
        samples of time."""
        spec = self.table.spec
        margins_db = np.array(
            [_site_margins_db(spec, self.manifold, w, failed) for w, failed, _ in self._stretches]
        )
        seconds = np.array([each[2] for each in self._stretches])
        is_blanked = np.array([bool(word.blanked) for word, _, _ in self._stretches])
        return {
            "sites_lit": int((margins_db < 0).any(axis=0).sum()),
            "site_lit_s": float(seconds @ (margins_db < 0).any(axis=1)),
            "site_margin_db": float(margins_db.min()) if margins_db.min() < np.inf else None,
            "blanked_percent": 100 * float(seconds @ is_blanked / seconds.sum()),
        }

    def _of_a_word(self, reception: Reception, number: int, failure: int) -> dict[str, float]:
        """Return a word's figures.

        Its losses are towards its own scan, so they hold nothing of its being late.
        """
        word = self.trace.switchings[number].word
        excited = reception.dynamic(number, failure)
        if word.blanked:  # with no beam it has no levels, and its loss shows in the SINR
            self.depths[number, failure] = []
            return self._measured(excited, None) | dict.fromkeys(_LOSSES, np.nan)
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
        """Return a value for each sample. A baseline's columns start with its prefix."""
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
        """Return the mean chance of detection over the dwells that point at a target, by each
        contender's prefix."""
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
        """Return whether each cue's direction is within the half-power beam of even weights."""
        geometry = self.manifold.antenna.geometry
        frequency_ratios = [
            self.manifold.scale(cue.trigger.frequency_hz) for cue in self.timeline.cues
        ]
        offsets = (units - unit_vectors(*self._scans_deg.T)) * np.array(frequency_ratios)[:, None]
        lobes = (geometry.to_own(offsets[:, :2]) / geometry.lobes)[:, : geometry.axis_count]
        is_within = np.linalg.norm(lobes, axis=1) < 1
        for k in np.flatnonzero(is_within).tolist():
            is_within[k] = abs(phasors(geometry.centred @ offsets[k]).mean()) ** 2 >= 0.5
        return is_within

    def triggers(self) -> Columns:
        """Return a value for each trigger; NaN where it got no word."""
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
            "psll_db": np.where(of_words("blanked") == 1, np.nan, of_words("psll_db")),
            "missed_deadline": gave_up
            | is_late
            | (of_words("elapsed_ms") > deadline_ms)
            | np.array([word is None for word in words]),
            **{
                name: np.array([(word and getattr(word, name)) or "" for word in words], object)
                for name in ("mask", "phases", "gains")
            },
        }


def _site_margins_db(
    spec: Spec, manifold: Manifold, word: ControlWord, failures: Change
) -> list[float]:
    """Return how far under its limit each site lies, with the world's own weights.

    Negative is lit.
    """
    sites = spec.accept.keep_out
    excited = manifold.excited(word, failures.failed)
    if word.is_for_calibrating or not excited.setting.closed.any():
        return [np.inf] * len(sites)
    pattern = manifold.measures_of(excited, word.scan, word.frequency_hz, gridded=False)
    beam = Beam(pattern.beam_power, excited.noise_power)
    eirp_dbm = Gain.of(beam, beam, spec.antenna.rating).eirp_dbm or 0.0
    # A blanked array has no beam, so only a limit in dBm binds the elements that are stuck on.
    return [
        site.max_eirp_dbm - eirp_dbm - pattern.sector_db(site)
        if site.max_eirp_dbm is not None
        else np.inf
        if word.blanked
        else (site.depth_db or spec.accept.notch_db) - pattern.sector_db(site)
        for site in sites
    ]
