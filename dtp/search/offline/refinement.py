"""Local search for the offline objective: refine one set, with its main lobe's size held."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints
from dtp.search import sampling
from dtp.search.kernels.flips import Tuning
from dtp.search.moves import Moves
from dtp.search.problem import Candidate, Problem
from dtp.search.sampling import Samples
from dtp.search.tabu import Hinge, Walk, padded

_MOST_STORED_VALUES = 1 << 24  # 64 MB
# what stays in a processor's cache
_WINDOW_GENES = 256
_WINDOW_VALUES = 1 << 22
_RANKING_SAMPLES = 256  # the highest peaks, which choose a window's genes
_VALUES_A_CHUNK = 1 << 29  # about 10 ms of work between looks at the clock


class Shape(NamedTuple):
    """The values that a search holds fixed. Evolution finds the best ones along with the genes."""

    radius_u: float
    radius_v: float
    """The radius of the main lobe, in lobes."""
    tilt_db: float = 0.0
    """How much higher the v cut may be than the u cut, when their sum is the objective."""


class LocalSearch:
    """A tabu refinement.

    It stores every gene's field if that fits, and else works on a window of genes at a time.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        goal = problem.goal
        genes = problem.genes
        lobes_in_view = 2 / goal.geometry.lobes
        small = genes.count * lobes_in_view.prod() < 5e4 * genes.sizes.max()
        per_lobe = (8 if genes.few else 5) if goal.geometry.collinear else 6 if small else 4
        groups = sampling.objective_groups(goal, genes.symmetry, per_lobe)
        groups += sampling.fixed_groups(goal, 10 if small or goal.geometry.collinear else 6)
        self._samples = sampling.join(groups)
        self._offsets = sampling.lobes_from_beam(goal, self._samples.directions)
        self._knee = 0.68 if genes.few else 0.87
        objective = problem.spec.thinning.objective
        self._tuning = Tuning(5, 0.01, 0.2, objective == "planes-sum", objective == "mask")
        self._everything: Ints = np.arange(genes.count)
        self._stored: Floats | None = None
        values = len(self._samples.role) * problem.source.components * genes.count
        fits = values <= _MOST_STORED_VALUES or genes.count <= _WINDOW_GENES // 4
        if fits and not goal.feed.coupling:  # coupled fields do not add up
            self._stored = problem.source.stored(self._samples.directions, padded(self._everything))
            self._base = problem.source.base(self._samples.directions)

    def _shaped(self, shape: Shape) -> Samples:
        role = self._samples.role
        limit = self._samples.limit.copy()
        limit[role == sampling.OBJECTIVE_V] = 10 ** (shape.tilt_db / 20)
        main_lobe = np.hypot(*(self._offsets / shape[:2]).T) < 1
        limit[main_lobe & (role <= sampling.SIDELOBE)] = np.inf
        return self._samples._replace(limit=limit)

    def refine(
        self,
        bits: Bools,
        shape: Shape,
        steps: int,
        rng: np.random.Generator,
        out_of_time: Callable[[], bool],
    ) -> tuple[Candidate, int]:
        """Return the best set met in `steps` flips, and the number of flips that were evaluated."""
        problem = self.problem
        samples = self._shaped(shape)
        moves = None
        stored = self._stored
        if stored is not None:
            chosen = self._everything
            field = np.einsum("scg,g->cs", stored[:, :, : len(bits)], bits.astype(np.float32))
            field += self._base
        else:
            moves = Moves.of(problem.source, problem.genes.expand(bits))
            field = moves.field(samples.directions)
        amplitudes = np.linalg.norm(field, axis=0) / problem.source.beam(bits)
        sidelobes = (samples.role <= sampling.SIDELOBE) & (samples.limit < np.inf)
        level = float(np.clip(0.8 * amplitudes[sidelobes].max(initial=0), 0.003, 0.15))
        if self._stored is None:
            heat = (
                amplitudes
                / samples.limit
                / np.where(samples.role <= sampling.OBJECTIVE_V, level, 1)
            )
            heat[samples.role > sampling.SIDELOBE] += 0.5
            chosen, hottest = self._window(bits, field, heat, rng)
            samples = samples.take(hottest)
            field = field[:, hottest]
        walk = Walk(
            problem.source,
            problem.genes,
            bits,
            chosen,
            samples,
            field,
            Hinge(self._knee, level),
            self._tuning,
            stored,
            moves,
        )
        chunk = max(_VALUES_A_CHUNK // walk.stored_values, 16)
        while walk.steps < steps and not (walk.steps and out_of_time()):
            wanted = min(chunk, steps - walk.steps)
            if walk.advance(wanted, int(rng.integers(1 << 30))) < wanted:
                break
        return self._best_measured(walk, bits, out_of_time), max(walk.steps, 1) * len(chosen)

    def _best_measured(
        self, walk: Walk, start: Bools, out_of_time: Callable[[], bool]
    ) -> Candidate:
        """Measure a walk's best sets in full, and return the best.

        Sampled directions miss the tops of peaks, so the runners-up may really be better.
        """
        best = None
        for score, bits in [*walk.best_sets()] or [(0.0, start)]:
            if best and out_of_time():
                break
            if best is None or score < best.score or not best.verdict.acceptable:
                found = self.problem.assess(bits)
                best = found if best is None or found.rank < best.rank else best
        assert best is not None
        return best

    def _window(
        self, bits: Bools, field: Floats, heat: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Ints]:
        """Return the genes whose flip most lowers the top peaks, and directions to sample."""
        source = self.problem.source
        hottest = np.argsort(-heat)
        peaks = hottest[: min(_RANKING_SAMPLES, _WINDOW_VALUES // len(bits))]
        pull = field[:, peaks] * np.maximum(heat[peaks] - heat[peaks[-1]], 1e-6)
        slope = np.einsum("scg,cs->g", source.stored(self._samples.directions[peaks]), pull)
        merit = slope + rng.normal(0, 0.5 * slope.std() + 1e-12, len(bits))
        on, off = np.flatnonzero(bits), np.flatnonzero(~bits)
        half = _WINDOW_GENES // 2
        chosen = np.concatenate(
            [on[np.argsort(-merit[on])[:half]], off[np.argsort(merit[off])[:half]]]
        )
        return chosen, hottest[: _WINDOW_VALUES // (_WINDOW_GENES * source.components)]
