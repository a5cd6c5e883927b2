"""Null jammers that no one has located, from readings of the received power alone.

Probes that differ widely locate the jammers. Once a model explains the readings, each probe is the
set that it expects to be quietest, and each reading teaches it more of the elements' errors.
Nothing here changes once it is made, so a step that is abandoned on its thread spoils nothing.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan, directions
from dtp.base.arrays import Bools, Floats
from dtp.model.verdict import Verdict
from dtp.search.online import probes
from dtp.search.online.allowance import Allowance
from dtp.search.online.jammers import (
    Fit,
    Jammers,
    Readings,
    Spreads,
    cost_with_no_model,
    fit,
    responses_to,
    with_image,
)
from dtp.search.online.pursuit import Pursuit, search_grid
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem

_MOST_KEPT = 128  # readings; a step's time grows with their cube
_FEWEST_TO_LOCATE = 7  # with fewer, some direction always fits
_CONVINCING = 4.0  # the log of how much likelier the model must be than none
_AT_THE_NOISE_DB, _AGREE_DB = 0.3, 1.5  # for the mean of two readings of a set, and their gap
_MENDING_STEPS = 150  # a probe that takes more is given up for a less bold one
_AS_GOOD = 3.0  # a mirror image whose cost is within this cannot be ruled out
_HOPEFUL = 0.5  # the weight of what is unknown, until the last few readings need it in full
_SECOND_THOUGHTS = 4  # a convincing model is challenged at every so many readings


class Knowledge(NamedTuple):
    """What the readings have shown. It outlasts a trigger."""

    grid: Floats
    readings: Readings
    model: Fit | None = None
    spreads: Spreads = Spreads()
    beam_uv: Floats | None = None
    """The scan of the oldest readings, about which the jammers have mirror images."""

    @property
    def convincing(self) -> bool:
        model = self.model
        return model is not None and model.cost < cost_with_no_model(self.readings) - _CONVINCING


class Found(NamedTuple):
    bearing: Scan
    jnr_db: float
    mirror: Scan | None


@dataclass(frozen=True)
class Adaptation:
    problem: Problem
    start: Verdict
    """An acceptable set."""
    knowledge: Knowledge
    seed: int
    probe: Verdict | None = None
    """The set to read next; None if there is no more to gain."""
    read: tuple[Verdict, ...] = ()
    levels_db: tuple[float, ...] = ()
    """For each set that was read for this demand, its reading over the noise."""
    found: tuple[Found, ...] = ()
    boldness: float = 1.0
    evaluations: int = 0
    """Of flips, in making the present probe acceptable."""

    @classmethod
    def begin(
        cls, problem: Problem, start: Verdict, known: Knowledge | None, seed: int
    ) -> "Adaptation":
        antenna = problem.goal.antenna
        beam_uv = antenna.to_own(problem.goal.scan_uv)
        grid = search_grid(antenna, beam_uv)
        if known is None or not known.convincing or not np.array_equal(grid, known.grid):
            nothing = np.empty((0, 0), np.complex64)
            readings = Readings(
                nothing.reshape(0, antenna.size),
                np.empty(0),
                nothing,
                np.empty((0, len(grid)), np.float32),
            )
            return cls(
                problem,
                start,
                Knowledge(grid, readings, beam_uv=beam_uv),
                seed,
                start,
            )
        return cls(problem, start, known, seed, start)

    def first_step(self, allowance: Allowance) -> "Adaptation":
        """With something known, the first probe is already aimed, unless `start` is quiet."""
        model, antenna = self.knowledge.model, self.problem.goal.antenna
        if (
            model is None
            or _over_the_noise_db(antenna, model.jammers, self.start) < _AT_THE_NOISE_DB
        ):
            return self
        return self._with_next_probe(allowance, 2)

    def after(self, power_db: float, left: int, allowance: Allowance) -> "Adaptation":
        """Take the probe's reading, over one element's noise. `left` more may be asked for."""
        assert self.probe
        pattern, known, antenna = self.probe.pattern, self.knowledge, self.problem.goal.antenna
        towards = antenna.from_own(directions(*known.grid.T))
        powers = pattern.powers(towards) / np.maximum(antenna.element_power(towards), 1e-6)
        power = 10 ** (
            min(max(power_db, -100), 150) / 10
        )  # beyond this, the sums lose all precision
        weights = pattern.weights.astype(np.complex64)
        readings = known.readings.latest(_MOST_KEPT - 1).with_one_more(
            weights, power, powers.astype(np.float32)
        )
        levels_db = (*self.levels_db, 10 * math.log10(power / readings.noise[-1]))
        now = replace(self, read=(*self.read, self.probe), levels_db=levels_db, evaluations=0)
        now = replace(now, knowledge=now._learned(known._replace(readings=readings)))
        if not left or now._at_the_noise():
            return replace(now, probe=None, found=now._bearings(doubting=True))
        now = replace(now, found=now._bearings(doubting=False))
        return now._with_next_probe(allowance, left)

    def best(self) -> tuple[Verdict, float | None]:
        """The set that is expected to be quietest of those read, and its reading over the noise."""
        if not self.read:
            return self.probe or self.start, None
        known, keys = self.knowledge, [each.on.tobytes() for each in self.read]
        own: dict[bytes, list[float]] = {}
        for key, level_db in zip(keys, self.levels_db, strict=True):
            own.setdefault(key, []).append(level_db)
        if self._at_the_noise():
            return self.read[-1], max(float(np.mean(self.levels_db[-2:])), 0.0)
        expected_db = np.array([_settled_db(own[key]) for key in keys])
        if known.model and known.convincing:
            count = min(len(keys), len(known.readings.powers))
            modelled_db = 10 * np.log10(known.model.expected / known.readings.noise)[-count:]
            doubted_db = np.maximum(modelled_db, self.levels_db[-count:])
            expected_db[-count:] = np.where(known.model.wild[-count:], doubted_db, modelled_db)
        index = int(np.argmin(expected_db))
        return self.read[index], max(min(float(expected_db[index]), max(self.levels_db)), 0.0)

    def _at_the_noise(self) -> bool:
        """Only a second reading of the same set tells a quiet one from a wild reading."""
        if len(self.read) < 2 or self.read[-1] is not self.read[-2]:
            return False
        one, other = self.levels_db[-2:]
        return (one + other) / 2 <= _AT_THE_NOISE_DB and abs(one - other) < _AGREE_DB

    def _learned(self, known: Knowledge) -> Knowledge:
        antenna, readings, old = self.problem.goal.antenna, known.readings, known.model
        count, fresh = len(readings.powers), len(self.read)
        if old is None and count < _FEWEST_TO_LOCATE:
            return known
        wild, fits = np.zeros(count, bool), []
        if old is not None:
            wild[:-1] = old.wild[len(old.wild) - count + 1 :]
            fits = [fit(antenna, readings, old.jammers, known.spreads, 2, wild)]
        surprised = not fits or fits[0].wild[-1]
        if fits and count > fresh and (fresh <= 3 or surprised):  # another scan tells images apart
            fits += [
                fit(antenna, readings, each, known.spreads, 3, wild)
                for each in self._images(fits[0].jammers)
            ]
        model = min(fits, key=lambda each: each.cost, default=None)
        if model and count > fresh and np.count_nonzero(model.wild[-min(fresh, 3) :]) >= 2:
            # The jammers have changed. Their old bearings remain as a guess.
            readings, beam_uv = readings.latest(fresh), antenna.to_own(self.problem.goal.scan_uv)
            hint = fit(antenna, readings, model.jammers._replace(errors=None), known.spreads, 4)
            return Knowledge(known.grid, readings, hint, known.spreads, beam_uv)
        if count >= _FEWEST_TO_LOCATE and (
            surprised or not self.knowledge.convincing or count % _SECOND_THOUGHTS == 0
        ):
            trusted = wild if self.knowledge.convincing else np.zeros(count, bool)
            for guess in Pursuit(readings, known.grid, antenna.lobes, trusted).guesses(
                model and model.jammers
            ):
                if not any(self._alike(guess, each.jammers) for each in fits):
                    fits.append(fit(antenna, readings, guess, known.spreads, 4, trusted))
            if model and len(model.jammers.uv) > 1:
                fits.append(
                    fit(antenna, readings, _without_weakest(model.jammers), known.spreads, 2, wild)
                )
            model = min(fits, key=lambda each: each.cost, default=None)
        if model is None:
            return known
        known = known._replace(model=model)
        return known._replace(
            spreads=model.spreads if known.convincing else Spreads(reading=model.spreads.reading)
        )

    def _images(self, jammers: Jammers) -> list[Jammers]:
        """With each one mirrored, and with all."""
        antenna, beam_uv = self.problem.goal.antenna, self.knowledge.beam_uv
        assert beam_uv is not None
        singles = [with_image(antenna, jammers, k, beam_uv) for k in range(len(jammers.uv))]
        every = jammers
        for k in range(len(jammers.uv)):
            every = with_image(antenna, every, k, beam_uv) or every
        found = [each for each in singles if each]
        return found + [every] * (len(found) > 1)

    def _alike(self, one: Jammers, other: Jammers) -> bool:
        if len(one.uv) != len(other.uv):
            return False
        antenna, beam_uv = self.problem.goal.antenna, self.knowledge.beam_uv
        assert beam_uv is not None
        places = np.vstack([other.uv, 2 * beam_uv - other.uv])
        gaps = np.abs(one.uv[:, None] - places)
        if antenna.lattice:
            periods = np.array([1 / axis.pitch for axis in antenna.lattice])
            gaps = np.abs(gaps - np.rint(gaps / periods) * periods)
        return bool(
            (
                (gaps / antenna.lobes)[..., : 2 - antenna.collinear].sum(axis=2).min(axis=1) < 0.25
            ).all()
        )

    def _bearings(self, doubting: bool) -> tuple[Found, ...]:
        """With `doubting`, each mirror image is fitted; if not, all that are in sight are given."""
        known, antenna = self.knowledge, self.problem.goal.antenna
        if known.model is None or known.beam_uv is None or not known.convincing:
            return ()
        jammers, found = known.model.jammers, []

        def cost(start: Jammers) -> float:
            return fit(
                antenna, known.readings, start, known.spreads, 2, known.model and known.model.wild
            ).cost

        bar = cost(jammers) + _AS_GOOD if doubting else math.inf
        for k in np.argsort(-jammers.strengths).tolist():
            image = with_image(antenna, jammers, k, known.beam_uv)
            mirror = (
                _bearing(antenna, image.uv[k])
                if image and (not doubting or cost(image) < bar)
                else None
            )
            jnr_db = round(10 * math.log10(jammers.strengths[k]), 1)
            found.append(Found(_bearing(antenna, jammers.uv[k]), jnr_db, mirror))
        return tuple(found)

    def _with_next_probe(self, allowance: Allowance, left: int) -> "Adaptation":
        known, problem, read = self.knowledge, self.problem, self.read
        repeated = len(read) > 1 and read[-1] is read[-2]
        if read and self.levels_db[-1] <= _AT_THE_NOISE_DB + 0.1 and not repeated:
            return replace(self, probe=read[-1])
        best, convinced = self.best()[0], known.convincing
        if (
            left == 1 and not convinced
        ) or not problem.genes.count:  # it may have been a wild reading
            return replace(self, probe=best)
        rng, now = np.random.default_rng([self.seed, len(read)]), self
        if known.model and convinced:
            caution = 1.0 if left <= 3 else _HOPEFUL
            on = probes.quietest(
                problem, best, known.readings, known.model, [each.on for each in read], caution, rng
            )
            now = now if on is None else now._mended(on, allowance, rng)
            if now is not self and now.probe:
                return now
        for _ in range(3):
            now = now._mended(
                probes.scattered(problem, self.start, now.boldness, rng), allowance, rng
            )
            if now.probe:
                return now
            now = replace(now, boldness=now.boldness / 2)
        return replace(now, probe=best)

    def _mended(self, on: Bools, allowance: Allowance, rng: np.random.Generator) -> "Adaptation":
        """With the acceptable set nearest to `on` as its probe, if one is found quickly."""
        limited = replace(
            allowance, evaluations=_MENDING_STEPS * self.problem.genes.count, cut_after=math.inf
        )
        verdict, evaluations = reoptimise(
            self.problem, self.problem.goal.check(on), limited, int(rng.integers(1 << 30)), []
        )
        return replace(
            self,
            probe=verdict if verdict.acceptable else None,
            evaluations=self.evaluations + evaluations,
        )


def _bearing(antenna: Antenna, own_uv: Floats) -> Scan:
    u, v = antenna.from_own(own_uv)
    return Scan.from_uv(u, v, decimals=2)


def _settled_db(levels_db: list[float]) -> float:
    """From one set's readings alone. One far below the noise is wild, unless another agrees."""
    if len(levels_db) == 1:
        return levels_db[0] if levels_db[0] > -_AGREE_DB else math.inf
    return max(levels_db) if len(levels_db) == 2 else float(np.median(levels_db))


def _without_weakest(jammers: Jammers) -> Jammers:
    keep = np.arange(len(jammers.uv)) != np.argmin(jammers.strengths)
    return Jammers(
        jammers.uv[keep],
        jammers.strengths[keep],
        None if jammers.errors is None else jammers.errors[keep],
    )


def _over_the_noise_db(antenna: Antenna, jammers: Jammers, verdict: Verdict) -> float:
    weights = verdict.pattern.weights
    fields = responses_to(antenna, jammers) @ weights
    return 10 * math.log10(
        1 + jammers.strengths @ (np.abs(fields) ** 2).sum(axis=1) / (np.abs(weights) ** 2).sum()
    )
