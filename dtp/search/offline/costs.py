"""The cost of a whole population at once, for the published methods and users' own."""

import numpy as np

from dtp.base.arrays import Bools, Floats
from dtp.search import sampling
from dtp.search.bac import bulk_powers
from dtp.search.kernels.flips import EXCESS_WEIGHT
from dtp.search.problem import Problem, mask_cost
from dtp.search.sampling import Group

_MOST_STORED_VALUES = 1 << 23
_RAY_LOBES = np.arange(0.5, 3.01, 0.1)  # the main lobe ends somewhere along these
_RAYS = 72
_SAMPLES_TO_A_NULL = 48
_BETWEEN_SAMPLES_DB = 0.1
_FLOOR = 1e-3  # of amplitude: a set with no sidelobe at all must not outweigh every penalty


class PopulationCosts:
    """The costs of a population, by BAC, or by transform where stored fields would be too large or
    do not add up.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        goal = problem.goal
        genes = problem.genes
        per_lobe = 12 if goal.geometry.collinear else 6
        far = sampling.objective_groups(goal, genes.symmetry, per_lobe, _RAY_LOBES[-1])
        rays, self._counted = self._rays()
        to_nulls = sampling.rays_to_the_widest_nulls(goal, _SAMPLES_TO_A_NULL)
        groups = [*rays, *far, *sampling.fixed_groups(goal, 8)]
        self._judged = sum(len(group.directions) for group in groups)
        self._samples = sampling.join([*groups, Group(to_nulls, sampling.SIDELOBE)])
        self._on_rays = len(self._counted)
        self._worst_objective = -np.inf
        self._by_gene: Floats | None = None
        values = len(self._samples.role) * genes.count * problem.source.components
        if values <= _MOST_STORED_VALUES and not (goal.feed.coupling or problem.own_objective):
            stored = problem.source.stored(self._samples.directions)
            self._by_gene = np.ascontiguousarray(stored.transpose(2, 1, 0))
            self._filled = self._by_gene.sum(axis=0) + problem.source.base(self._samples.directions)

    def _rays(self) -> tuple[list[Group], Bools]:
        """Return samples along rays from the beam, and which of them count if they are sidelobe."""
        goal = self._problem.goal
        thinning = self._problem.spec.thinning
        around = 2 if goal.geometry.collinear else _RAYS
        mirrored = goal.antenna.mirrored and goal.scan.uv == (0, 0)
        turns = (
            np.arange(around // 2 if mirrored and not thinning.sidelobe_region else around) / around
        )
        plan = []
        if thinning.objective.startswith("planes"):
            plan += [
                (turn, sampling.OBJECTIVE + k % 2, 0.0) for k, turn in enumerate(np.arange(4) / 4)
            ]
        elif thinning.pattern_objective == "psll":
            plan += [(turn, sampling.OBJECTIVE, 0.0) for turn in turns]
        plain = thinning.pattern_objective == "psll" and not thinning.sidelobe_region
        if goal.psll_limit_db is not None and not plain:
            plan += [
                (turn, sampling.SIDELOBE, goal.psll_limit_db - goal.psll_margin_db)
                for turn in turns
            ]
        parts = []
        counted = [np.empty(0, bool)]
        for turn, role, limit_db in plan:
            directions = sampling.ray_directions(goal, turn, _RAY_LOBES)
            parts.append(Group(directions, role, limit_db))
            inside = np.ones(len(directions), bool)
            if thinning.sidelobe_region and role == sampling.OBJECTIVE:
                sector = thinning.sidelobe_region.about(goal.scan)
                inside = sampling.in_sector(goal, sector, directions[:, 0], directions[:, 1])
            counted.append(inside)
        return parts, np.concatenate(counted)

    def costs(self, population: Bools) -> Floats:
        """Return each set's cost: the objective in dB plus penalties, or the mask cost.

        Lower is better.
        """
        problem = self._problem
        genes = self._problem.genes
        if problem.own_objective:
            return self._own_costs(population)
        if self._by_gene is None:
            return np.array([problem.assess(bits).score for bits in population])
        beam = problem.source.beam(population)
        levels = np.sqrt(bulk_powers(self._by_gene, self._filled, population)) / beam[:, None]
        sampling.keep_rising(levels[:, : self._on_rays], len(_RAY_LOBES))
        levels[:, : self._on_rays] *= self._counted
        levels, on_the_flanks = np.split(levels, [self._judged], axis=1)
        role = self._samples.role[: self._judged]
        limit = self._samples.limit[: self._judged]
        active = population @ genes.sizes
        miscount = np.maximum(np.maximum(genes.fewest - active, active - genes.most), 0)
        if on_the_flanks.size:  # a flank that never rises has its null too far out
            flanks = on_the_flanks.reshape(len(population), -1, _SAMPLES_TO_A_NULL)
            never_rises = (np.diff(flanks) <= 0).all(axis=2)
            miscount = miscount + (never_rises * (1 + 30 * flanks[:, :, -1])).max(axis=1)
        if genes.loads:  # it counts as a few elements too many
            miscount = miscount + [3 * (not genes.fit_the_supply(bits)) for bits in population]
        if problem.spec.thinning.objective == "mask":
            return mask_cost(levels, limit, role == sampling.LOWER) + miscount

        def highest_db(chosen: Bools, values: Floats) -> Floats:
            return 20 * np.log10(values[:, chosen].max(axis=1, initial=_FLOOR))

        costs = highest_db(role == sampling.OBJECTIVE, levels)
        if problem.counts_elements:
            limit_db = problem.goal.psll_limit_db
            over_db = (
                0 if limit_db is None else np.maximum(costs - limit_db + _BETWEEN_SAMPLES_DB, 0)
            )
            fraction_db = 10 * np.log10(np.maximum(active, 1) / genes.sizes.sum())
            if problem.objective == "power":
                sets = np.array([genes.expand(bits) for bits in population])
                fraction_db = 10 * np.log10(np.maximum(problem.fractions(sets), 1e-9))
            costs = EXCESS_WEIGHT * over_db + (
                -fraction_db if problem.objective == "gain" else fraction_db
            )
        elif problem.objective != "psll":
            other = highest_db(role == sampling.OBJECTIVE_V, levels)
            summed = problem.spec.thinning.objective == "planes-sum"
            costs = costs + other if summed else np.maximum(costs, other)
        fixed = role > sampling.OBJECTIVE_V
        ratio = np.maximum(levels[:, fixed], 1e-15) / limit[fixed]
        ratio = np.where(role[fixed] == sampling.LOWER, 1 / ratio, ratio)
        edge = role[fixed] == sampling.BEAM_EDGE
        excess_db = np.maximum(highest_db(~edge, ratio), 0)
        excess_db += 10 * np.maximum(highest_db(edge, ratio), 0)
        return costs + EXCESS_WEIGHT * (excess_db + miscount)

    def _own_costs(self, population: Bools) -> Floats:
        """Return each set's cost by the user's own objective.

        The objective's unit is unknown, so by Deb's rule a set that misses a limit costs more than
        any acceptable one so far.
        """
        found = [self._problem.assess(bits) for bits in population]
        values = np.array([each.objective_db for each in found])
        shortfalls_db = np.array([each.verdict.shortfall_db for each in found])
        is_met = np.array([each.verdict.acceptable for each in found]) & np.isfinite(values)
        self._worst_objective = values[np.isfinite(values)].max(initial=self._worst_objective)
        worst = self._worst_objective if np.isfinite(self._worst_objective) else 0.0
        return np.where(is_met, values, worst + 1 + shortfalls_db)
