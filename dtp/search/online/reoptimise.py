"""Re-optimisation: flip as few genes as it takes to make a good set acceptable."""

import time

import numpy as np

from dtp.antenna.directions import directions
from dtp.base.arrays import Floats
from dtp.model.goal import Verdict
from dtp.search import watched
from dtp.search.kernels.flips import Tuning
from dtp.search.online.allowance import Allowance
from dtp.search.problem import Problem
from dtp.search.tabu import Walk, padded
from dtp.search.watched import Group, Samples

_TUNING = Tuning(6, 0.01, 0.2, summed_cuts=False, stop_when_met=True)
_KNEE = 0.76
_MARGIN_DB = 0.22  # watched directions miss the very tops of peaks
_MOST_GRID_VALUES = 1 << 18
_MOST_VALUES = 1 << 22
_MOST_PEAKS = 384
_VALUES_A_CHUNK = 1 << 23  # under a millisecond between looks at the clock


def mend(problem: Problem, start: Verdict, allowance: Allowance, seed: int) -> tuple[Verdict, int]:
    """The first acceptable set near `start`, or else the best; and the evaluations made."""
    goal, genes = problem.goal, problem.genes
    began = time.perf_counter()
    best = latest = start
    bits = genes.contract(start.on)
    watch = _Watch(problem, start)
    evaluations, check_seconds, setup_seconds = 0, 0.0, 0.0

    def may_go_on() -> bool:
        """Leaves time to measure what was found."""
        reserve = 1.5 * (check_seconds or min(setup_seconds, 0.25 * (allowance.deadline - began)))
        return allowance.spent(evaluations, reserve) < 1

    while not best.acceptable and may_go_on():
        samples = watch.samples(latest)
        width = max(_MOST_VALUES // max(len(samples.role) * problem.source.components, 1), 64)
        chosen = np.arange(genes.count)
        if genes.count > width:
            chosen = np.random.default_rng(seed + evaluations).choice(
                genes.count, width, replace=False
            )
        stored = problem.source.stored(samples.towards, padded(chosen))
        fields = problem.source.total(latest.pattern.field, samples.towards)
        walk = Walk(problem, bits, chosen, samples, stored, fields, _KNEE, watch.level, _TUNING)
        setup_seconds = setup_seconds or time.perf_counter() - began
        chunk = max(_VALUES_A_CHUNK // max(stored.size, 1 << 14), 4)
        while may_go_on() and (walk.steps < 4 * width or genes.count <= width):
            chunk = max(int(min(chunk, (allowance.evaluations - evaluations) / len(chosen))), 1)
            taken = walk.advance(chunk, seed + evaluations)
            evaluations += max(taken, 1) * len(chosen)
            if taken < chunk:
                break
        passed = next(walk.best_sets(), None)
        if passed is None or allowance.cancelled.is_set():
            break
        bits, checking = passed[1], time.perf_counter()
        latest = goal.check(genes.expand(bits))
        check_seconds = time.perf_counter() - checking
        best = latest if latest.shortfall_db < best.shortfall_db else best
    return best, evaluations


class _Watch:
    """The directions that a mend watches. Each fault that a check finds is added to them."""

    def __init__(self, problem: Problem, start: Verdict) -> None:
        self._goal = goal = problem.goal
        self._start, self._limit_db, antenna = start, goal.psll_limit_db, goal.antenna
        self.level = min(10 ** ((self._limit_db or start.psll_db) / 20), 0.15)
        self._groups = watched.bound_groups(goal, 10 if antenna.linear else 4)
        self._edges = watched.beam_edges(goal)
        self._by_peaks = False
        if self._limit_db is None:
            return
        widest = problem.spec.thinning.max_beam_growth * 1.5
        self._radii = [
            min((start.pattern.first_null_offset(90 * axis) or lobe) / lobe, widest)
            for axis, lobe in enumerate(antenna.lobe_pair[: 2 - antenna.linear])
        ]
        if antenna.linear:
            cut = watched.cut_directions(goal, 0, 4, self._radii[0], distinct=True)
            self._groups.append(Group(cut, watched.SIDELOBE, self._limit_db))
        elif (8 / antenna.lobes).prod() * problem.genes.count <= _MOST_GRID_VALUES:
            grid, symmetry = watched.visible_directions(goal, 4), problem.genes.symmetry
            self._add_sidelobes(watched.sidelobe_directions(goal, grid, symmetry, 0.0))
        else:
            self._by_peaks = True

    def _add_sidelobes(self, towards: Floats) -> None:
        outside = np.hypot(*(watched.lobes_from_beam(self._goal, towards) / self._radii).T) >= 1
        self._groups.append(Group(towards[outside], watched.SIDELOBE, self._limit_db or 0.0))

    def samples(self, latest: Verdict) -> Samples:
        first = latest is self._start
        if self._by_peaks and self._limit_db:
            peaks = latest.pattern.maxima(self._limit_db - (3.0 if first else 0.9))[:_MOST_PEAKS]
            self._add_sidelobes(directions(*peaks[:, 1:].T))
        for fault in latest.faults if self._by_peaks or not first else ():
            if fault.where:
                role = watched.LOWER if fault.lower else watched.UPPER
                self._groups.append(Group(directions(*fault.where[1:]), role, fault.limit_db))
            elif not first:
                self._edges = self._edges._replace(limit_db=self._edges.limit_db - 0.05)
        tightened = [
            Group(towards, role, limit_db + (0.04 if role == watched.LOWER else -_MARGIN_DB))
            for towards, role, limit_db in self._groups
        ]
        return watched.join([*tightened, self._edges])
