"""The active set of an online search: the few directions in which it holds the pattern down.

It starts with the notches and the high sidelobes. Each violation that a full check then finds is
added, as in a cutting-plane method.
"""

import numpy as np

from dtp.antenna.directions import direction_rows
from dtp.antenna.geometry import SUM
from dtp.antenna.views import views_of
from dtp.base.arrays import Floats
from dtp.model.verdict import BEAM, CONFIDENCE, SIDELOBES, Verdict, limit_key
from dtp.search import sampling
from dtp.search.problem import Problem
from dtp.search.sampling import Group, Samples

_MARGIN_DB = 0.22  # samples miss the very tops of peaks
_LOWER_MARGIN_DB = 0.04  # a lower limit is on the smooth top of the beam
_MOST_GRID_VALUES = 1 << 18  # past this, sampling the high peaks alone is quicker
_MOST_PEAKS = 384
_MOST_IN_A_SECTOR = 1024  # of a larger one, the highest are taken
# below the limit: those that a few flips could lift
_FIRST_PEAKS_DB = 3.0
_LATER_PEAKS_DB = 0.9
_FLANK_BEFORE_A_NULL = 0.9  # of a null's offset: about where the flank meets the sidelobes' level
_MORE_MARGIN = 0.15  # after a set has met its aims and still is not safe enough


class ActiveSet:
    def __init__(self, problem: Problem, start: Verdict) -> None:
        self._goal = goal = problem.goal
        self._start = start
        self._groups: list[tuple[str, Group]] = []
        self._vast: list[tuple[str, Group]] = []
        self._aims_db: dict[tuple[str, int] | str, float] = {}
        self._edges = sampling.beam_edges(goal)
        geometry = goal.geometry
        self.is_by_peaks = not geometry.collinear and (
            (8 / geometry.lobes).prod() * problem.genes.count > _MOST_GRID_VALUES
        )
        """Whether sidelobes are sampled only where a check has found them high."""

        per_lobe = 10 if geometry.collinear else 4
        for bound, group in zip(goal.bounds, sampling.bound_groups(goal, per_lobe), strict=True):
            self._hold(bound.name, group)
        if goal.psll_limit_db is not None:
            self._hold_sidelobes(problem, goal.psll_limit_db - goal.psll_margin_db)
        for channel in geometry.channels[1:]:
            self._hold_difference(channel, per_lobe)
        self.level = min(10 ** (self._aims_db.get(SIDELOBES, start.psll_db) / 20), 0.15)
        """The sidelobes' approximate amplitude, relative to the beam."""

    def _hold(self, name: str, group: Group) -> None:
        self._aims_db[limit_key(name, group.channel)] = group.limit_db
        is_vast = len(group.directions) > _MOST_IN_A_SECTOR and group.role != sampling.SIDELOBE
        (self._vast if is_vast and group.channel == SUM else self._groups).append((name, group))

    def _hold_sidelobes(self, problem: Problem, aim_db: float) -> None:
        goal = self._goal
        self._aims_db[SIDELOBES] = aim_db
        widest = problem.spec.thinning.max_beam_growth * 1.5
        self._radii = np.minimum(self._start.pattern.null_lobes(1.0), widest)
        if (growth := problem.spec.thinning.max_null_growth) is not None:
            nulls = growth * np.array(goal.filled.null_lobes(1.0))
            self._radii = np.minimum(self._radii, _FLANK_BEFORE_A_NULL * nulls)
        if goal.geometry.collinear:
            cut = sampling.cut_directions(goal, 0, 4, float(self._radii[0]), distinct=True)
            self._groups.append((SIDELOBES, Group(cut, sampling.SIDELOBE)))
        elif not self.is_by_peaks:
            grid = sampling.visible_directions(goal, 4)
            symmetry = problem.genes.symmetry
            self._add_sidelobes(sampling.sidelobe_directions(goal, grid, symmetry, 0.0))

    def _hold_difference(self, channel: int, per_lobe: float) -> None:
        goal = self._goal
        for name, group in sampling.difference_bounds(goal, channel, per_lobe):
            self._hold(name, group)
        if (limit_db := goal.spec.accept.difference_psll_db) is not None:
            directions = (
                sampling.difference_edge(goal)
                if self.is_by_peaks
                else sampling.difference_sidelobes(goal, 4)
            )
            aim_db = limit_db - goal.psll_margin_db
            self._hold(SIDELOBES, Group(directions, sampling.SIDELOBE, aim_db, channel))

    def _add_sidelobes(self, directions: Floats) -> None:
        outside = np.hypot(*(sampling.lobes_from_beam(self._goal, directions) / self._radii).T) >= 1
        self._groups.append((SIDELOBES, Group(directions[outside], sampling.SIDELOBE)))

    def _add_high_peaks(self, latest: Verdict, within_db: float) -> None:
        if SIDELOBES in self._aims_db:
            peaks = latest.pattern.maxima(self._aims_db[SIDELOBES] - within_db)
            self._add_sidelobes(direction_rows(*peaks[:_MOST_PEAKS, 1:].T))
        for view in (
            views_of(latest.pattern, latest.excitation) if self._goal.geometry.monopulse else ()
        ):
            if aim_db := self._aims_db.get((SIDELOBES, view.channel)):
                for index, frequency_ratio in enumerate(view.pattern.geometry.frequency_ratios):
                    level, u, v = view.high_sidelobes(aim_db - within_db, index).T
                    directions = direction_rows(u, v, frequency_ratio)[
                        np.argsort(-level)[:_MOST_PEAKS]
                    ]
                    group = Group(directions, sampling.SIDELOBE, channel=view.channel)
                    self._groups.append((SIDELOBES, group))

    def samples(self, latest: Verdict, met_its_aims: bool = False) -> Samples:
        """Return the active samples after the `latest` check.

        `met_its_aims` says that no sample was violated.
        """
        first = latest is self._start
        if self.is_by_peaks:
            self._add_high_peaks(latest, _FIRST_PEAKS_DB if first else _LATER_PEAKS_DB)
        for name, group in self._vast:
            sign = 1 if group.role == sampling.LOWER else -1
            powers = sign * latest.pattern.powers(group.directions)
            worst = np.argpartition(powers, _MOST_IN_A_SECTOR)[:_MOST_IN_A_SECTOR]
            self._groups.append((name, group._replace(directions=group.directions[worst])))
        for violation in latest.violations if self.is_by_peaks or not first else ():
            if violation.where:
                role = sampling.LOWER if violation.lower else sampling.UPPER
                group = Group(direction_rows(*violation.where[1:]), role, channel=violation.channel)
                self._groups.append((violation.subject, group))
            elif violation.subject == BEAM and not first:
                self._edges = self._edges._replace(limit_db=self._edges.limit_db - 0.05)
            elif violation.subject == CONFIDENCE and met_its_aims:
                self._aim_lower(latest)
        return sampling.join([*(self._aimed(*named) for named in self._groups), self._edges])

    def _aimed(self, name: str, group: Group) -> Group:
        directions, role, _, channel = group
        margin_db = _LOWER_MARGIN_DB if role == sampling.LOWER else -_MARGIN_DB
        return Group(directions, role, self._aims_db[limit_key(name, channel)] + margin_db, channel)

    def _aim_lower(self, latest: Verdict) -> None:
        """Aim lower for the limits that hold most of the risk."""
        margins_db = {bound.name: bound.margin_db for bound in self._goal.notches}
        for key, risk in latest.risks.items():
            if risk > max(latest.risks.values()) / 3:
                name = key if isinstance(key, str) else key[0]
                margin_db = margins_db.get(name, self._goal.psll_margin_db)
                self._aims_db[key] -= max(_MORE_MARGIN * margin_db, 0.1)
