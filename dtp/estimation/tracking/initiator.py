"""The tracker's initiator: new jammers from readings that the present tracks do not explain.

It is a matching pursuit over paths. What is unexplained is correlated with the words' own patterns
along each bearing and rate. The best few paths are refined by Gauss-Newton on the amplitudes, and
the search is repeated on what they leave. A likelihood-ratio test decides.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan, directions
from dtp.antenna.pattern import Pattern
from dtp.base.allowance import Allowance
from dtp.base.arrays import Complexes, Floats, Ints
from dtp.estimation import kernels
from dtp.estimation.model import plane_waves
from dtp.estimation.tracking.belief import (
    LOG_POWER,
    PLACE,
    RATE,
    TRACK_SIZE,
    Observation,
    phase_slopes,
)

_FASTEST_UV_PER_S = 0.5  # about 30°/s
_LINE_PATHS, _PLANE_PATHS = (24, 0.3), (1, 0.6)  # rates on each side of 0; lobes between their ends
# more find weaker jammers sooner, and take longer
_FIRST_PATHS = 6
_LATER_PATHS = 3
_KEPT = 2
_STEPS = 7
_LONGEST_STEP_LOBES = 0.2
_TAIL = 4.0  # degrees of freedom of the residuals' Student's t, which discounts outliers
# in nepers of likelihood
_COST_A_PARAMETER = 3.0
_EVIDENCE = 4.0
_WHOLE_DEVIATION = 0.2  # a misfit that element errors of this size would not give is another jammer
_FEWEST_FOR_A_PART = 40  # readings, before a jammer is accepted that explains only some


@dataclass
class Unexplained:
    """A reading, and the `background` power that noise and the present tracks should give."""

    seen: Observation
    power: float
    background: float
    background_variance: float
    """Of its amplitude."""

    @cached_property
    def noise_power(self) -> float:
        return float((np.abs(self.seen.weights) ** 2).sum())

    def amplitudes_on(self, antenna: Antenna) -> Floats:
        """The word's array factor, on the grid of the antenna's transform."""
        if "_amplitudes" not in vars(self):
            seen = self.seen
            grid = antenna.transform
            if antenna.flat and seen.scale == 1:
                amplitudes = np.abs(grid.forward(seen.weights))
            else:
                u, v = np.meshgrid(grid.u, grid.v, indexing="ij")
                rim = np.maximum(np.hypot(u, v), 1)
                towards = antenna.from_own(directions(u / rim, v / rim))
                amplitudes = np.sqrt(Pattern(seen.antenna, seen.weights, Scan()).powers(towards))
            self._amplitudes: Floats = amplitudes.astype(np.float32).ravel()
        return self._amplitudes


class Path(NamedTuple):
    """A candidate jammer."""

    state: Floats
    """As a track's, at the time of the latest reading."""
    origin_uv: Floats
    terms: Complexes
    """By reading, polarisation and element: w · a(origin)."""


class Hypothesis(NamedTuple):
    paths: list[Path]
    cost: float
    """The negative log of its likelihood, with a price on each parameter."""
    residual_powers: Floats
    covariance: Floats
    """Of the paths' states, one after another."""
    error_variance: float
    """Of an element's error, if the whole misfit is due to that."""


class Initiator:
    def __init__(
        self,
        antenna: Antenna,
        readings: Sequence[Unexplained],
        errors: Complexes,
        reading_variance: float,
        allowance: Allowance,
    ) -> None:
        self._antenna = antenna
        self._allowance = allowance
        self._axes = 2 - antenna.collinear
        times_s = np.array([each.seen.time_s for each in readings])
        self.time_s = float(times_s.max())
        self._ago_s = times_s - self.time_s
        self._span_s = max(float(np.ptp(times_s)), 1e-6)
        self._scales = np.array([each.seen.scale for each in readings])
        self._weights = (np.array([each.seen.weights for each in readings]) * (1 + errors)).astype(
            np.complex64
        )
        self._powers = np.array([each.power for each in readings])
        self._background = np.array([each.background for each in readings])
        self._noise_power = float(np.mean([each.noise_power for each in readings]))
        self._variances = reading_variance * self._powers
        self._variances += [each.background_variance for each in readings]
        patterns = []
        for each in readings:
            allowance.checkpoint()
            patterns.append(each.amplitudes_on(antenna))
        self._patterns = np.array(patterns)
        self._rates, self._shifts = self._paths_on_the_grid()

    def _paths_on_the_grid(self) -> tuple[Floats, Ints]:
        """Each path's rate, and for each reading its distance in cells from where it ends."""
        antenna = self._antenna
        grid = self._antenna.transform
        most, lobes_apart = _LINE_PATHS if antenna.collinear else _PLANE_PATHS
        steps = lobes_apart * antenna.lobes / self._span_s
        counts = np.minimum(np.rint(_FASTEST_UV_PER_S / steps), most) * (1, self._axes - 1)
        by_axis = (np.arange(-n, n + 1) * step for n, step in zip(counts, steps, strict=True))
        rates = np.stack(np.meshgrid(*by_axis), axis=-1).reshape(-1, 2)
        cells = np.rint(rates[:, None] * self._ago_s[:, None] / (grid.step_u, grid.step_v))
        return rates, (cells @ (len(grid.v), 1)).astype(np.int64)

    def search(self, most: int) -> Hypothesis | None:
        """Up to `most` jammers, if they pass the test against there being none."""
        residual = np.sqrt(self._powers) - np.sqrt(self._background)
        scale = self._residual_scale(residual - np.median(residual), 0)
        none = Hypothesis(
            [], self._cost(residual - np.median(residual), scale), self._excess(0.0), np.eye(0), 0.0
        )
        best = none
        frontier = [none]
        for depth in range(min(most, len(self._powers) // 10)):
            rivals = [
                self._refined([*parent.paths, path])
                for parent in frontier
                for path in self._candidates(parent, _LATER_PATHS if depth else _FIRST_PATHS)
            ]
            frontier = sorted(rivals, key=lambda each: each.cost)[:_KEPT]
            if frontier and frontier[0].cost < best.cost - _EVIDENCE:
                best = frontier[0]
            elif best.paths and self._is_whole(best):
                break
        is_enough = self._is_whole(best) or len(self._powers) >= _FEWEST_FOR_A_PART
        return best if best.paths and is_enough else None

    @staticmethod
    def _is_whole(found: Hypothesis) -> bool:
        return found.error_variance < _WHOLE_DEVIATION**2

    def _excess(self, jamming: Floats | float) -> Floats:
        return self._powers - self._background - jamming

    def _candidates(self, parent: Hypothesis, count: int) -> list[Path]:
        antenna = self._antenna
        grid = self._antenna.transform
        wanted = np.sqrt(np.maximum(parent.residual_powers, 0))
        wanted = np.minimum(wanted, 5 * np.percentile(wanted, 75))  # a cap on outliers
        power = float(np.mean(wanted**2))
        wanted -= wanted.mean()
        if not wanted.any():
            return []
        self._allowance.checkpoint()
        unit = (wanted / np.linalg.norm(wanted)).astype(np.float32)
        scores, paths = kernels.best_correlations(self._patterns, unit, self._shifts)
        order = np.argpartition(-scores, min(40 * count, len(scores) - 1))[: 40 * count]
        order = order[np.argsort(-scores[order])]
        places = np.column_stack([grid.u[order // len(grid.v)], grid.v[order % len(grid.v)]])
        places[:, 1] *= self._axes - 1
        open_ = np.hypot(*places.T) <= 1
        found: list[Any] = []
        while open_.any() and len(found) < count:
            k = int(open_.argmax())
            open_ &= np.hypot(*((places - places[k]) / antenna.lobes).T) > 0.6
            scales, which = np.unique(self._scales, return_inverse=True)
            waves = plane_waves(antenna, np.tile(places[k], (len(scales), 1)), scales)
            terms = waves[which] * self._weights[:, None]
            state = np.array([0.0, *places[k], *self._rates[paths[order[k]]]])
            path = Path(state, places[k], terms)
            heard = float(np.mean((np.abs(self._fields(path)[0]) ** 2).sum(axis=1)))
            state[LOG_POWER] = math.log(0.8 * scores[order[k]] * power / (heard + 1e-30) + 1e-30)
            found.append(path)
        return found

    def _fields(self, path: Path) -> Complexes:
        moves = path.state[PLACE] - path.origin_uv + self._ago_s[:, None] * path.state[RATE]
        points = np.ascontiguousarray(phase_slopes(self._antenna, path.origin_uv))
        return kernels.moved_fields(path.terms, points, moves * self._scales[:, None])

    def _residual_scale(self, residual: Floats, parameters: int) -> float:
        """The variance that every amplitude has besides its own."""
        typical = (np.median(np.abs(residual)) / 0.7) ** 2
        typical *= len(residual) / max(len(residual) - 1.5 * parameters, 2)
        return max(typical - np.median(self._variances), 0.1 * np.median(self._variances))

    def _cost(self, residual: Floats, scale: float) -> float:
        variances = self._variances + scale
        misfit = (_TAIL + 1) / 2 * np.log1p(residual**2 / (_TAIL * variances))
        return float((misfit + np.log(variances) / 2).sum())

    def _refined(self, paths: list[Path]) -> Hypothesis:
        """Steps are in nepers, in lobes, and in lobes over the readings' span."""
        lobes = self._antenna.lobes * (1, self._axes - 1)
        units = np.tile([1, *lobes, *lobes / self._span_s], len(paths))
        parameters = len(paths) * (1 + 2 * self._axes)
        others = 0.0  # the power of jammers that are not among the paths
        for step in range(_STEPS + 1):
            self._allowance.checkpoint()
            jamming, jacobian = self._jamming(paths)
            model = np.sqrt(self._background + jamming + others)
            residual = np.sqrt(self._powers) - model
            scale = self._residual_scale(residual, parameters)
            variances = self._variances + scale
            weights = (_TAIL + 1) / (_TAIL * variances + residual**2)
            jacobian = np.column_stack([jacobian * units, np.full(len(model), 4 * scale)])
            jacobian /= 2 * model[:, None]
            normal = jacobian.T @ (weights[:, None] * jacobian) + np.eye(len(units) + 1)
            if step == _STEPS:
                break
            change = np.linalg.solve(normal, (weights * residual) @ jacobian)
            moves = change[:-1].reshape(-1, TRACK_SIZE)
            change /= max(np.abs(moves[:, 1:]).max() / _LONGEST_STEP_LOBES, np.abs(moves).max(), 1)
            others = max(others + 4 * scale * change[-1], 0.0)
            paths = [
                path._replace(state=path.state + move)
                for path, move in zip(paths, moves * units[:TRACK_SIZE], strict=True)
            ]
        price = _COST_A_PARAMETER * parameters / 2 + len(paths) * math.log(self._patterns.shape[1])
        strength = sum(math.exp(path.state[LOG_POWER]) for path in paths) / len(paths)
        return Hypothesis(
            paths,
            self._cost(residual, scale) + price,
            self._excess(jamming),
            np.linalg.inv(normal)[:-1, :-1] * np.outer(units, units),
            2 * scale / (strength * self._noise_power + 1e-30),
        )

    def _jamming(self, paths: list[Path]) -> tuple[Floats, Floats]:
        """The paths' summed power in each reading, and its slopes by their states."""
        total = np.zeros(len(self._powers))
        columns = []
        for path in paths:
            fields = self._fields(path)
            strength = math.exp(path.state[LOG_POWER])
            power = strength * (np.abs(fields[0]) ** 2).sum(axis=1)
            by_place = (
                2 * strength * (fields[0].conj() * fields[1:]).real.sum(axis=2) * self._scales
            )
            columns += [power, *by_place, *(by_place * self._ago_s)]
            total += power
        return total, np.array(columns).T
