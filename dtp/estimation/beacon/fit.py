"""Each element's response, from the power that probes receive from one beacon.

Reading m is p_m = g_m · (|Σ_k a_mk · s_mk · x_k|² + n · on_m). Here a is the probe's phasor, s is 1
or the leakage as the switch says, x is the response times the beacon's own field, n is an element's
noise, and g is the beacon's slow drift. This is phase retrieval. It is solved by Gauss-Newton on
the amplitudes, with conjugate gradients for each step, so the matrix stays in single bytes.
With wholly unknown phases, it starts from a spectral estimate (Luo, Alghamdi and Lu, 2019).

Shapes: M readings, N elements.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from dtp.base.arrays import Complexes, Floats, Ints
from dtp.base.work_budget import WorkBudget
from dtp.estimation.beacon import kernels
from dtp.estimation.beacon.settings import BEACON
from dtp.estimation.model import OUTLIER_DEVIATIONS, robust_rms

_VALUES_A_CHECKPOINT = 1 << 21  # under a millisecond
FINAL_FLOOR = BEACON.variance_floors[-1]


class Probes(NamedTuple):
    phasors: Ints
    """int8 (M, 2, N): the real and imaginary parts, times `scale`."""
    on: Ints
    """uint8 (M, N)."""
    scale: float = 127.0
    bearings: Ints | None = None
    """(M,): the number of each probe's bearing, if there are several. Each has its own level."""

    @property
    def rounding_variance(self) -> float:
        return 1 / 12 / self.scale**2

    def store(self, number: int, phasors: Complexes) -> None:
        parts = np.array([phasors.real, phasors.imag]) * self.scale
        self.phasors[number] = np.rint(parts).clip(-127, 127)

    def first(self, count: int) -> "Probes":
        return Probes(self.phasors[:count], self.on[:count], self.scale)


class BeaconFit:
    """A fit of the elements' responses to readings of power.

    `powers` are in any unit, with NaN for a reading that is lost or must not count.

    `off_fractions` is what each element passes when its switch is off.
    """

    def __init__(
        self, probes: Probes, powers: Floats, off_fractions: Floats, budget: WorkBudget
    ) -> None:
        self.probes = probes
        self._budget = budget
        self.off_fractions = off_fractions.astype(float)
        self.valid = np.isfinite(powers)
        self._counts = probes.on.sum(axis=1, dtype=np.int64).astype(float) + 1e-9
        typical = np.median(powers[self.valid]) / math.log(2)
        self.powers = np.where(self.valid, powers / typical, 1.0)
        """The readings, scaled to a mean of about 1; shape (M,)."""
        self.responses: Complexes = np.zeros(len(off_fractions), complex)
        self.noise = 0.0
        self.drift = np.ones(len(powers))
        self.error_variance = 1.0
        """The variance of a reading's relative amplitude."""
        self.rival_distance = 0.0
        """The distance from the responses to those that another start led to, if one was tried."""
        self.inliers = self.valid.copy()
        self.weights = np.ones(len(powers))
        self._stuck_scores = np.zeros(len(off_fractions))
        self.by_states: Complexes | None = None
        """(M, code): each field's slopes by shared phase states, while those are unknowns too."""
        self.fields: Complexes = np.zeros(len(powers), complex)

    # The matrix

    def blocks(self) -> list[slice]:
        count, size = self.probes.on.shape
        rows = max(_VALUES_A_CHECKPOINT // size, 1)
        return [slice(first, first + rows) for first in range(0, count, rows)]

    def forward(self, x: Complexes) -> Complexes:
        off = x * self.off_fractions
        fields = np.empty((len(self.powers), 2), np.float32)
        parts = (np.array([off.real, off.imag, x.real, x.imag]) / self.probes.scale).astype(
            np.float32
        )
        for rows in self.blocks():
            self._budget.checkpoint()
            kernels.probe_fields(
                self.probes.phasors[rows], self.probes.on[rows], parts, fields[rows]
            )
        return fields.view(np.complex64)[:, 0].astype(complex)

    def _sums(self, fields: Complexes) -> tuple[Complexes, Complexes]:
        """Return Σ_m conj(a_mk) · fields_m over the probes with element k off, and with it on."""
        parts = fields.astype(np.complex64).view(np.float32).reshape(-1, 2)
        sums = np.zeros((4, len(self.responses)), np.float32)
        for rows in self.blocks():
            self._budget.checkpoint()
            kernels.probe_adjoint(
                self.probes.phasors[rows], self.probes.on[rows], parts[rows], sums
            )
        every, on = (sums[0::2] + 1j * sums[1::2]).astype(complex) / self.probes.scale
        return every - on, on

    def _adjoint(self, fields: Complexes) -> Complexes:
        off, on = self._sums(fields)
        return on + self.off_fractions * off

    # The model

    @property
    def model(self) -> Floats:
        """Each reading's power as the model has it, without the drift."""
        return np.abs(self.fields) ** 2 + self.noise * self._counts + 1e-12

    @property
    def residuals(self) -> Floats:
        return np.sqrt(self.powers / self.drift) - np.sqrt(self.model)

    @property
    def misfit(self) -> float:
        """The readings' typical amplitude error, over their RMS amplitude."""
        return robust_rms(self.residuals[self.valid])

    @property
    def error_db(self) -> float:
        """The RMS error of a reading, in dB."""
        return 20 / math.log(10) * math.sqrt(self.error_variance)

    def start_from(self, responses: Complexes) -> None:
        fields = self.forward(responses)
        scale = math.sqrt(math.log(2) / (np.median(np.abs(fields[self.valid]) ** 2) + 1e-30))
        self.responses = responses * scale
        self.fields = fields * scale
        self.noise = 0.0
        self.drift = np.ones(len(self.powers))

    def spectral_start(self, magnitudes: Floats) -> None:
        """Start the responses at the leading eigenvector of Σ_m (1 - 1/p_m) a_m a_mᴴ, by Lanczos's
        method.

        `magnitudes` are about those of the responses, and are kept.
        """
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

        size = len(self.responses)
        fractions = np.maximum(1 - 1 / np.maximum(self.powers, 1e-3), -2.0) * self.valid
        # Probes that only scan share a direction, and those that point along it would drown all.
        rows = np.flatnonzero(self.powers > 8)
        fractions[rows] = 0

        def times(x: Complexes) -> Complexes:
            return self._adjoint(fractions * self.forward(x.ravel()))

        operator = LinearOperator((size, size), times, dtype=complex)
        start = np.exp(2j * np.pi * np.random.default_rng(0).random(size))
        try:
            leading = eigsh(
                operator, 1, which="LA", v0=start, tol=0.02, maxiter=BEACON.spectral_iterations
            )[1][:, 0]
        except (ArpackNoConvergence, TypeError, ValueError):  # too few elements, or no leader
            leading = start
        self.start_from(magnitudes * np.exp(1j * np.angle(leading)))

    # Gauss-Newton

    def reweigh(self, floor: float) -> None:
        """Weight the readings by Huber's rule, and give outliers next to no weight."""
        variances = np.minimum(self.model, 4 * self.powers / self.drift) + floor
        normalised = np.abs(self.residuals) / np.sqrt(variances)
        freedom = max(1 - 2 * len(self.responses) / self.valid.sum(), 0.15)
        deviation = robust_rms(normalised[self.valid]) / math.sqrt(freedom) + 1e-9
        self.inliers = self.valid & (normalised < OUTLIER_DEVIATIONS * deviation)
        tempered = np.minimum(1.5 * deviation / (normalised + 1e-30), 1)
        self.weights = self.valid * np.where(self.inliers, tempered, tempered**3) / variances

    @property
    def phases(self) -> Complexes:
        """The slope of each reading's amplitude by its field."""
        return self.fields / np.sqrt(self.model)

    def field_change(self, change: Complexes) -> Complexes:
        """Return each field's change, shape (M,), for a change of the responses and then of any
        shared states."""
        size = len(self.responses)
        shared = 0 if self.by_states is None else self.by_states @ change[size:]
        return self.forward(change[:size]) + shared

    def solve(self, residuals: Floats, iterations: int = 2 * BEACON.fine_iterations) -> Complexes:
        """Return the change that best fits these residuals, by weighted least squares."""
        phases = self.phases
        ridge = 1e-4 * self.weights.sum()

        def adjoint(values: Floats) -> Complexes:
            fields = phases * self.weights * values
            shared = [] if self.by_states is None else [fields @ self.by_states.conj()]
            return np.concatenate([self._adjoint(fields), *shared])

        def normal(x: Complexes) -> Complexes:
            return adjoint((phases.conj() * self.field_change(x)).real) + ridge * x

        return _conjugate_gradients(normal, adjoint(residuals), iterations)

    def step(self, floor: float, iterations: int = BEACON.fine_iterations) -> None:
        self.reweigh(floor)
        self.responses = self.responses + self.solve(self.residuals, iterations)
        self.fields = self.forward(self.responses)
        slopes = self._counts / (2 * np.sqrt(self.model))
        change = (self.weights * slopes) @ self.residuals / (self.weights @ slopes**2)
        self.noise = min(max(self.noise + 0.7 * change, 0.0), 0.9 / self._counts.mean())

    def _fit_drift(self) -> None:
        if self.probes.bearings is not None:
            return self.fit_levels()
        count = int(self.inliers.sum())
        times = np.linspace(-1, 1, len(self.powers))
        degree = min(BEACON.drift_degree, count // 50)
        log_ratios = np.clip(np.log(self.powers / self.drift / self.model), -1, 1)
        weights = np.sqrt(self.weights * self.model) * self.inliers
        basis = legendre.legvander(times, degree)
        terms = np.linalg.lstsq(basis * weights[:, None], log_ratios * weights, rcond=1e-3)[0]
        self.drift = self.drift * np.exp(basis @ terms)

    def fit_levels(self) -> None:
        """Fit a level for each bearing, in place of a drift, by least squares on amplitudes."""
        bearings = self.probes.bearings
        assert bearings is not None
        read, modelled = np.sqrt(self.powers), np.sqrt(self.model)
        products, squares = (
            np.bincount(bearings, self.inliers * modelled * each) for each in (read, modelled)
        )
        self.drift = ((products + 1e-9) / (squares + 1e-9))[bearings] ** 2

    def converge(self) -> None:
        """Take rough steps until they no longer improve the fit."""
        history = [math.inf] * 3
        for _ in range(BEACON.most_rough_steps):
            self.step(BEACON.variance_floors[0], BEACON.rough_iterations // 2)
            if self.probes.bearings is not None:
                self.fit_levels()
            history.append(self.misfit)
            if history[-1] > 0.95 * history[-4] or history[-1] < 0.05:
                return

    def refine(self, on_progress: Callable[[float], None]) -> None:
        for k, floor in enumerate(BEACON.variance_floors):
            self.step(floor, BEACON.fine_iterations if floor <= 0.03 else BEACON.rough_iterations)
            self._fit_drift()
            self._find_stuck()
            on_progress((k + 1) / len(BEACON.variance_floors))
        self.reweigh(BEACON.variance_floors[-1])
        exact = self.model + self.probes.rounding_variance / 0.023**2
        squares = (self.residuals**2 / exact)[self.inliers & (self.model > 0.2)]
        freedom = max(1 - 1.6 * len(self.responses) / self.inliers.sum(), 0.1)
        self.error_variance = float(squares.mean()) / freedom if len(squares) else 1.0

    def _find_stuck(self) -> None:
        """Find stuck elements by a score test: whether the residuals follow what one would add
        while off."""
        phases = self.phases
        residuals = self.residuals
        weights = self.valid / (self.model + 0.5)
        bound = 3 * robust_rms(residuals[self.valid])
        residuals = np.clip(residuals, -bound, bound)
        scores = (self.responses.conj() * self._sums(phases * weights * residuals)[0]).real
        off_fraction = 1 - self.probes.on[:: -(-len(weights) // 1000)].mean(axis=0)
        information = (
            np.abs(self.responses) ** 2 * off_fraction * (weights * np.abs(phases) ** 2).sum() / 2
        )
        fractions = scores / (information + 1e-30)
        scatter = np.sqrt(np.mean((weights * residuals**2)[self.valid]) / (information + 1e-30))
        is_working = np.abs(self.responses) > 0.3 * np.median(np.abs(self.responses))
        self._stuck_scores = np.where(is_working & (self.off_fractions < 1), fractions / scatter, 0)
        is_stuck = is_working & (fractions > np.maximum(BEACON.stuck_deviations * scatter, 0.3))
        is_free = (self.off_fractions == 1) & (fractions < -0.3)
        if is_stuck.any() or is_free.any():
            self.off_fractions = np.where(
                is_stuck, 1.0, np.where(is_free, self.off_fractions.min(), self.off_fractions)
            )
            self.fields = self.forward(self.responses)

    def stuck_suspects(self, count: int) -> list[int]:
        """Return the elements that came nearest to failing the test for being stuck on, nearest
        first."""
        likeliest = np.argsort(-self._stuck_scores)[:count]
        return likeliest[self._stuck_scores[likeliest] > 0].tolist()

    def unseen_fraction(self) -> float:
        """Return the fraction of a random change of the responses, by power, that the readings
        miss."""
        rng = np.random.default_rng(2)
        change = self.responses * (rng.normal(size=(len(self.responses), 2)) @ (1, 1j))
        turn = 1j * self.responses  # no reading shows a common phase
        change -= turn * np.vdot(turn, change).real / np.vdot(turn, turn).real
        seen = (self.phases.conj() * self.forward(change)).real
        missed = change - self.solve(seen)[: len(change)]
        return float(np.vdot(missed, missed).real / np.vdot(change, change).real)


def _conjugate_gradients(
    times: Callable[[Complexes], Complexes], wanted: Complexes, iterations: int
) -> Complexes:
    """Solve times(x) = wanted by conjugate gradients, for a map that is linear over the reals,
    symmetric and positive (Hestenes and Stiefel).
    """
    x = np.zeros_like(wanted)
    residual = wanted.copy()
    direction = wanted.copy()
    size = first = np.vdot(wanted, wanted).real
    for _ in range(iterations):
        if size <= 1e-5 * first:
            break
        product = times(direction)
        length = size / np.vdot(direction, product).real
        x += length * direction
        residual -= length * product
        before = size
        size = np.vdot(residual, residual).real
        direction = residual + size / before * direction
    return x
