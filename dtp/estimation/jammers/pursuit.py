"""Guesses at the jammers: the paths along which the words' patterns follow the readings."""

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.work_budget import WorkBudget
from dtp.estimation.jammers import kernels
from dtp.estimation.jammers.belief import LOG_POWER, PLACE, RATE, TRACK_SIZE
from dtp.estimation.jammers.settings import REFIT
from dtp.estimation.jammers.window import ReadingWindow

MOST_CELLS = 400_000
"""Enough for 128×128 at half a wavelength."""
FASTEST_UV_PER_S = 0.5
"""The fastest jammer that is looked for: about 30°/s."""
_LINE_PATHS, _PLANE_PATHS = (24, 0.3), (1, 0.6)  # rates on each side of 0; lobes between their ends


class Pursuit:
    """Matching pursuit on the readings that are `used`.

    Guesses are track states, with powers over N.

    If a fraction of them is clipped, the patterns are clipped to match.
    """

    def __init__(
        self, window: ReadingWindow, used: Bools, clipped_fraction: float, budget: WorkBudget
    ) -> None:
        self._geometry = geometry = window.geometry
        self._used = used
        self._budget = budget
        self._patterns = self._unclipped = window.patterns(used, budget)
        self._is_clipped = clipped_fraction > 0
        if self._is_clipped:
            rank = int((1 - clipped_fraction) * (len(self._patterns) - 1))
            self._patterns = np.minimum(self._patterns, np.partition(self._patterns, rank, 0)[rank])
        grid = geometry.transform
        u, v = np.meshgrid(grid.u, grid.v * (not geometry.collinear), indexing="ij")
        self._places = np.column_stack([u.ravel(), v.ravel()])
        self._is_visible = np.hypot(*self._places.T) <= 1

        ago_s = window.ago_s[used]
        most, lobes_apart = _LINE_PATHS if geometry.collinear else _PLANE_PATHS
        steps = lobes_apart * geometry.lobes / max(np.ptp(ago_s), 1e-6)
        counts = np.minimum(np.rint(FASTEST_UV_PER_S / steps), most) * (1, geometry.axis_count - 1)
        by_axis = (np.arange(-n, n + 1) * step for n, step in zip(counts, steps, strict=True))
        self._rates = np.stack(np.meshgrid(*by_axis), axis=-1).reshape(-1, 2)
        cells = np.rint(self._rates[:, None] * ago_s[:, None] / (grid.step_u, grid.step_v))
        self._shifts = (cells @ (len(grid.v), 1)).astype(np.int64)
        """The number of cells from its end at which each path lay, by path and reading."""

    def _state(self, cell: int, strength: float, path: int | None = None) -> Floats:
        geometry = self._geometry
        state = np.zeros(TRACK_SIZE)
        state[PLACE] = self._places[cell]
        state[RATE] = 0 if path is None else self._rates[path]
        if geometry.alike and geometry.transform.layers:  # the grid then holds no element
            u, v = geometry.from_own(state[PLACE])
            directions = np.array([[u, v, max(1 - u * u - v * v, 0) ** 0.5, 1.0]])
            strength /= max(geometry.element_power(directions)[0], 1e-3)
        state[LOG_POWER] = np.log(max(strength, 1e-6))
        return state

    def _distinct(self, scores: Floats, count: int) -> Ints:
        """Return the `count` cells with the highest scores, none of them on another's lobe."""
        scores = np.where(self._is_visible, scores, -1)
        most = min(40 * count, len(scores) - 1)
        left = np.argpartition(-scores, most)[:most]
        left = left[np.argsort(-scores[left])]
        left = left[scores[left] > 0]
        chosen: list[int] = []
        while len(left) and len(chosen) < count:
            chosen.append(left[0])
            gaps = (self._places[left] - self._places[left[0]]) / self._geometry.lobes
            left = left[np.hypot(*gaps.T) > REFIT.guesses_apart_lobes]
        return np.array(chosen, np.int64)

    def singles(self, excess: Floats, count: int) -> list[Floats]:
        """Return the paths that best follow these powers, by correlation of amplitudes."""
        wanted = np.sqrt(np.maximum(excess[self._used], 0))
        wanted = np.minimum(wanted, 5 * np.percentile(wanted, 75))  # a cap on outliers
        power = float(np.mean(wanted**2))
        wanted -= wanted.mean()
        if not wanted.any():
            return []
        self._budget.checkpoint()
        unit = (wanted / np.linalg.norm(wanted)).astype(np.float32)
        scores, paths = kernels.best_correlations(self._patterns, unit, self._shifts)
        guesses = []
        for cell in self._distinct(scores, count).tolist():
            cells = np.clip(cell + self._shifts[paths[cell]], 0, len(scores) - 1)
            heard = float(np.mean(self._patterns[np.arange(len(cells)), cells] ** 2))
            guesses.append(self._state(cell, scores[cell] * power / (heard + 1e-30), paths[cell]))
        return guesses

    def pairs(self, excess: Floats, count: int) -> list[list[Floats]]:
        """Find pairs of still jammers, by least squares of the powers on the patterns.

        A direction whose column of patterns is c lowers the misfit of y by (c·y)² / (c·c).
        """
        powers = np.maximum(excess[self._used], 0)
        usual = float(np.median(powers))
        if self._is_clipped or not usual:
            return []
        powers = np.minimum(powers, 12 * usual)  # further up, it is likelier to be an outlier
        # Errors add about the same to every amplitude, so a power's variance grows with it.
        row_weights = (1 / np.sqrt(powers / usual + 0.3)).astype(np.float32)
        columns = self._patterns**2 * row_weights[:, None]
        norms = np.einsum("mc,mc->c", columns, columns) + np.float32(1e-20)
        matches = (row_weights * powers / usual).astype(np.float32) @ columns
        alone = np.maximum(matches, 0) ** 2 / norms
        found = []
        for first in self._distinct(alone, REFIT.first_choices_of_a_pair).tolist():
            self._budget.checkpoint()
            overlaps = columns[:, first] @ columns
            fractions = overlaps / norms[first]
            left = matches - fractions * matches[first]
            strengths = left / (norms * np.float32(1.001) - fractions * overlaps)
            firsts = matches[first] / norms[first] - fractions * strengths
            gains = strengths * left * ((strengths > 0) & (firsts > 0) & self._is_visible)
            second = int(gains.argmax())
            if gains[second] > 0:
                total = float(alone[first] + gains[second])
                found.append(
                    (total, (first, usual * firsts[second]), (second, usual * strengths[second]))
                )
        highest = max(found, default=(1.0,))[0]
        unlike = {
            round(total / highest, 4): pair for total, *pair in sorted(found)
        }  # mirror images
        return [[self._state(*each) for each in pair] for pair in [*unlike.values()][-count:]]
