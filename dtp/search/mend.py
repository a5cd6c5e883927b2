"""Re-optimisation: flip as few genes as it takes to make a good set acceptable."""

import math
import threading
import time
from dataclasses import dataclass, field

import numpy as np

from dtp.antenna.antenna import directions
from dtp.arrays import Floats
from dtp.goal import Verdict
from dtp.search import samples as roles
from dtp.search.problem import Problem
from dtp.search.samples import Samples
from dtp.search.tabu_kernels import Tuning
from dtp.search.walk import Walk, padded

_TUNING = Tuning(6, 0.01, 0.2, summed_cuts=False, stop_when_met=True)
_KNEE = 0.76
_MARGIN = 0.975  # watched directions miss the very tops of peaks
_MOST_GRID_VALUES = 1 << 18
_MOST_VALUES = 1 << 22
_MOST_PEAKS = 384
_VALUES_A_CHUNK = 1 << 23  # under a millisecond between looks at the clock


@dataclass(frozen=True)
class Allowance:
    """A search ends at `deadline` on `time.perf_counter`, after `evaluations`, or when told to."""

    deadline: float = math.inf
    evaluations: float = math.inf
    cancelled: threading.Event = field(default_factory=threading.Event)


def mend(problem: Problem, start: Verdict, allowance: Allowance, seed: int) -> tuple[Verdict, int]:
    """The first acceptable set near `start`, or else the best; and the evaluations made."""
    goal, genes, rng = problem.goal, problem.genes, np.random.default_rng(seed)
    began = time.perf_counter()
    best = latest = start
    bits = genes.contract(start.on)
    watch = _Watch(problem, start)
    evaluations, check_seconds, setup_seconds = 0, 0.0, 0.0

    def may_go_on() -> bool:
        """Leaves time to measure what was found."""
        reserve = 1.5 * (check_seconds or min(setup_seconds, 0.25 * (allowance.deadline - began)))
        in_time = time.perf_counter() + reserve < allowance.deadline
        return in_time and evaluations < allowance.evaluations and not allowance.cancelled.is_set()

    while not best.acceptable and may_go_on():
        samples = watch.samples(latest)
        width = max(_MOST_VALUES // max(len(samples.role) * problem.source.components, 1), 64)
        chosen = np.arange(genes.count)
        if genes.count > width:
            chosen = rng.choice(genes.count, width, replace=False)
        stored = problem.source.stored(samples.towards, padded(chosen))
        fields = problem.source.total(latest.pattern.field, samples.towards)
        walk = Walk(problem, bits, chosen, samples, stored, fields, _KNEE, watch.level, _TUNING)
        setup_seconds = setup_seconds or time.perf_counter() - began
        chunk = max(_VALUES_A_CHUNK // max(stored.size, 1 << 14), 4)
        while may_go_on() and (walk.steps < 4 * width or genes.count <= width):
            taken = walk.advance(chunk, rng)
            evaluations += max(taken, 1) * len(chosen)
            if taken < chunk:
                break
        passed = walk.best_sets()
        if not passed or allowance.cancelled.is_set():
            break
        bits, checking = passed[0][1], time.perf_counter()
        latest = goal.check(genes.expand(bits))
        check_seconds = time.perf_counter() - checking
        best = latest if latest.shortfall_db < best.shortfall_db else best
    return best, evaluations


class _Watch:
    """The directions that a mend watches. Each fault that a check finds is added to them."""

    def __init__(self, problem: Problem, start: Verdict) -> None:
        self._goal, goal, antenna = problem.goal, problem.goal, problem.goal.antenna
        self._limit_db = goal.psll_limit_db
        self.level = min(10 ** ((self._limit_db or start.psll_db) / 20), 0.15)
        self._parts = [roles.fixed_samples(goal, 10 if antenna.linear else 4)]
        cells = (8 / antenna.lobes[: 2 - antenna.linear]).prod()
        self._whole_grid = antenna.linear or cells * problem.genes.count <= _MOST_GRID_VALUES
        self._start, self._edge_margin = start, 1.0
        if self._limit_db is not None:
            nulls = [start.pattern.first_null_offset(phi) for phi in (0, 90)[: 2 - antenna.linear]]
            radii = [
                null / lobe if null else 1.0
                for null, lobe in zip(nulls, antenna.lobes, strict=False)
            ]
            self._radii = np.minimum(radii, problem.spec.thinning.max_beam_growth * 1.5)
            if self._whole_grid:
                self._add_sidelobes(roles.visible_directions(goal, 4), problem)

    def _add_sidelobes(self, towards: Floats, problem: Problem | None = None) -> None:
        assert self._limit_db is not None
        if problem:
            towards = roles.sidelobe_directions(self._goal, towards, problem.genes.symmetry)
        outside = np.hypot(*(roles.lobes_from_beam(self._goal, towards) / self._radii).T) >= 1
        self._parts.append(roles.uniform(towards[outside], roles.SIDELOBE, self._limit_db))

    def samples(self, latest: Verdict) -> Samples:
        if self._limit_db is not None and not self._whole_grid:
            below_db = 3.0 if latest is self._start else 0.9
            peaks = latest.pattern.maxima(self._limit_db - below_db)[:_MOST_PEAKS]
            self._add_sidelobes(directions(*peaks[:, 1:].T))
        for fault in latest.faults if latest is not self._start or not self._whole_grid else ():
            if fault.where:
                towards = directions(*fault.where[1:])
                role = roles.LOWER if fault.lower else roles.UPPER
                self._parts.append(roles.uniform(towards, role, fault.limit_db))
        samples = roles.join(self._parts)
        if latest is not self._start and any(not fault.where for fault in latest.faults):
            self._edge_margin *= 0.995
        margins = np.array([1, 1, _MARGIN, _MARGIN, 1.005, self._edge_margin])
        return samples._replace(limit=samples.limit * margins[samples.role])
