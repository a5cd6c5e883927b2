"""The directions that a re-optimisation watches. Each fault that a check finds is added to them."""

import numpy as np

from dtp.antenna.directions import directions
from dtp.base.arrays import Floats
from dtp.model.verdict import BEAM, CONFIDENCE, SIDELOBES, Verdict
from dtp.search import watched
from dtp.search.problem import Problem
from dtp.search.watched import Group, Samples

_MARGIN_DB = 0.22  # watched directions miss the very tops of peaks
_MOST_GRID_VALUES = 1 << 18  # past this, watching the high peaks alone is quicker
_MOST_PEAKS = 384
_MOST_IN_A_SECTOR = 1024  # of a larger one, the highest are watched
_FIRST_PEAKS_DB, _LATER_PEAKS_DB = 3.0, 0.9  # below the limit: those that a few flips could lift
_MORE_MARGIN = 0.15  # after a set has met its aims and still is not safe enough


class Watch:
    def __init__(self, problem: Problem, start: Verdict) -> None:
        self._goal = goal = problem.goal
        self._start, antenna = start, goal.antenna
        self._limit_db = goal.psll_limit_db and goal.psll_limit_db - goal.psll_margin_db
        self.level = min(10 ** ((self._limit_db or start.psll_db) / 20), 0.15)
        bounds = watched.bound_groups(goal, 10 if antenna.collinear else 4)
        named = [(bound.name, group) for bound, group in zip(goal.bounds, bounds, strict=True)]
        self._vast = [pair for pair in named if len(pair[1].towards) > _MOST_IN_A_SECTOR]
        self._groups = [pair for pair in named if len(pair[1].towards) <= _MOST_IN_A_SECTOR]
        self._aims_db = {name: group.limit_db for name, group in named}
        self._edges = watched.beam_edges(goal)
        self._by_peaks = False
        if self._limit_db is None:
            return
        self._aims_db[SIDELOBES] = self._limit_db
        widest = problem.spec.thinning.max_beam_growth * 1.5
        self._radii = [min(radius, widest) for radius in start.pattern.null_lobes(1.0)]
        if antenna.collinear:
            cut = watched.cut_directions(goal, 0, 4, self._radii[0], distinct=True)
            self._groups.append((SIDELOBES, Group(cut, watched.SIDELOBE)))
        elif (8 / antenna.lobes).prod() * problem.genes.count <= _MOST_GRID_VALUES:
            grid, symmetry = watched.visible_directions(goal, 4), problem.genes.symmetry
            self._add_sidelobes(watched.sidelobe_directions(goal, grid, symmetry, 0.0))
        else:
            self._by_peaks = True

    def _add_sidelobes(self, towards: Floats) -> None:
        outside = np.hypot(*(watched.lobes_from_beam(self._goal, towards) / self._radii).T) >= 1
        self._groups.append((SIDELOBES, Group(towards[outside], watched.SIDELOBE)))

    def samples(self, latest: Verdict, met_its_aims: bool = False) -> Samples:
        first = latest is self._start
        if self._by_peaks and self._limit_db:
            floor_db = self._limit_db - (_FIRST_PEAKS_DB if first else _LATER_PEAKS_DB)
            self._add_sidelobes(directions(*latest.pattern.maxima(floor_db)[:_MOST_PEAKS, 1:].T))
        for name, group in self._vast:
            powers = latest.pattern.powers(group.towards) * (
                1 if group.role == watched.LOWER else -1
            )
            worst = np.argpartition(powers, _MOST_IN_A_SECTOR)[:_MOST_IN_A_SECTOR]
            self._groups.append((name, group._replace(towards=group.towards[worst])))
        for fault in latest.faults if self._by_peaks or not first else ():
            if fault.where:
                role = watched.LOWER if fault.lower else watched.UPPER
                self._groups.append((fault.subject, Group(directions(*fault.where[1:]), role)))
            elif fault.subject == BEAM and not first:
                self._edges = self._edges._replace(limit_db=self._edges.limit_db - 0.05)
            elif fault.subject == CONFIDENCE and met_its_aims:
                self._aim_lower(latest)
        tightened = [
            Group(
                towards,
                role,
                self._aims_db[name] + (0.04 if role == watched.LOWER else -_MARGIN_DB),
            )
            for name, (towards, role, _) in self._groups
        ]
        return watched.join([*tightened, self._edges])

    def _aim_lower(self, latest: Verdict) -> None:
        margins_db = {bound.name: bound.margin_db for bound in self._goal.notches}
        for name, risk in latest.risks.items():
            if risk > max(latest.risks.values()) / 3:
                margin_db = margins_db.get(name, self._goal.psll_margin_db)
                self._aims_db[name] -= max(_MORE_MARGIN * margin_db, 0.1)
