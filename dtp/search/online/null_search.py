"""Sets near an acceptable one: the best by an estimator's cost, or just a different one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.feed import Codes
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.work_budget import WorkBudget
from dtp.estimation.model import QuadraticCost
from dtp.model.verdict import Verdict
from dtp.search import pace, sampling
from dtp.search.kernels.nulling import Flips, NullingLimits, lowest_cost
from dtp.search.moves import MoveList, Moves
from dtp.search.online import shaping
from dtp.search.online.active_set import ActiveSet
from dtp.search.online.improve import improve
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem
from dtp.search.sampling import Samples

_MOST_MOVES = 160  # the search looks at every pair of them
_CAUTIONS = 1.0, 1.6, 1.6 * 1.6
"""For each attempt: how many deviations of the codes' rounding it aims within the limits."""
_REPAIR_STEPS = 150  # a set that takes more is given up for a smaller perturbation
_PASSING_FIELD = 1.5  # in elements: how far a walk may spoil a notch on its way
_MOST_SHAPED = 256
_FEW_SWITCHES = 24
_CODE_SPREAD = 0.15  # in nepers and in radians
_ENOUGH_BY_CODES = 0.1  # of the noise: 0.4 dB
_NO_SUPPLY = np.zeros((0, 0), np.float32), np.zeros(0, np.float32)


class NullResult(NamedTuple):
    verdict: Verdict | None
    """An acceptable set, if there is one."""
    evaluations: int


def repaired(problem: Problem, near: Verdict, budget: WorkBudget, seed: int) -> NullResult:
    """Return the acceptable set nearest to this one, if it is found quickly."""
    limited = budget.part(
        _REPAIR_STEPS * problem.genes.count * (1 + 4 * problem.goal.feed.has_free_codes)
    )
    verdict, evaluations = reoptimise(problem, near, limited, seed)
    return NullResult(verdict if verdict.acceptable else None, evaluations)


def perturbed(
    problem: Problem, start: Verdict, size: float, rng: np.random.Generator, budget: WorkBudget
) -> NullResult:
    """Swap `size` times the root of the count of genes at random in `start`, and repair the result.

    Where one switch would be too much, the codes are shaken instead.
    """
    genes = problem.genes
    feed = problem.goal.feed
    if feed.has_free_codes and (genes.count <= _FEW_SWITCHES or shaping.can_taper(feed)):
        spread = size * _CODE_SPREAD * (rng.normal(size=(feed.size, 2)) @ (1, 1j))
        wanted = feed.factors(start.excitation.steering, start.codes) * np.exp(spread)
        codes = feed.nearest_codes(start.excitation.steering, wanted / np.abs(wanted).max())
        return repaired(
            problem, problem.goal.check(start.on, codes), budget, int(rng.integers(1 << 30))
        )
    bits = genes.contract(start.on)
    count = max(round(size * math.sqrt(genes.count)), 1)
    for side in (np.flatnonzero(bits), np.flatnonzero(~bits)):
        bits[rng.choice(side, min(count, (len(side) + 1) // 2), replace=False)] ^= True
    near = problem.goal.check(genes.expand(genes.repair(bits, rng)), start.codes)
    return repaired(problem, near, budget, int(rng.integers(1 << 30)))


@dataclass(frozen=True)
class Held:
    """The directions in which a walk from `moves` keeps its limits, the tightest first."""

    moves: Moves
    samples: Samples
    directions: Floats
    field: Floats
    limits: NullingLimits
    beam: float
    active: int

    @classmethod
    def of(cls, problem: Problem, moves: Moves, samples: Samples) -> "Held":
        goal = problem.goal
        genes = problem.genes
        bits = genes.contract(moves.excitation.on)
        field = moves.field(samples.directions)
        beam = moves.beam(bits)
        count = int(genes.sizes @ bits)
        fewest = genes.fewest
        if goal.most_losses_db:
            fewest = max(fewest, min(int(goal.fewest_for_the_floors()), count))
        order, limits = _limits(samples, field, beam, fewest, genes.most)
        return cls(moves, samples, samples.directions[order], field[:, order], limits, beam, count)

    @cached_property
    def flips(self) -> MoveList:
        """The flips of every gene."""
        return self.moves.listed_flips(self.directions, np.arange(self.moves.source.genes.count))


def start_bytes(antenna: Antenna) -> int:
    """Return the approximate size of what a start keeps: its pattern and, if they are few, its
    flips' fields."""
    geometry = antenna.geometry
    cells = geometry.transform.cells * len(geometry.frequency_ratios)
    flips = antenna.size if antenna.size <= _MOST_MOVES else 0
    return 8 * cells * (max(geometry.transform.layers, 1) + flips) + 200 * antenna.size + 20_000


class NullSearch:
    """A search that minimises a cost by flips and then, where the array has them, by its codes."""

    def __init__(
        self, problem: Problem, start: Verdict, cost: QuadraticCost, rng: np.random.Generator
    ) -> None:
        self._problem = problem
        self._start = start
        self._cost = cost
        self._rng = rng
        self._active_set: ActiveSet | None = None
        self._caution = _CAUTIONS[0]
        self.evaluations = 0

    def _moves(self, verdict: Verdict) -> Moves:
        return Moves(self._problem.source, verdict.pattern, verdict.excitation)

    def _held(self, latest: Verdict) -> Held:
        """Return the directions to hold, with the peaks that the `latest` try let through."""
        problem = self._problem
        start = self._start
        first: Held | None = problem.first_held
        if latest is start and first and first.moves.excitation is start.excitation:
            return first
        if self._active_set is None:
            self._active_set = ActiveSet(problem, start)
            samples = self._active_set.samples(start, met_its_aims=True)
            if latest is start:
                problem.first_held = first = Held.of(problem, self._moves(start), samples)
                return first
        samples = self._active_set.samples(latest, met_its_aims=True)
        return Held.of(problem, self._moves(start), samples)

    def acceptable(self, steps: int, budget: WorkBudget) -> Verdict:
        """Return the lowest-cost set that passes a full check. That may be the start."""
        cautions = iter(_CAUTIONS)

        def attempt(latest: Verdict) -> Verdict | None:
            self._caution = next(cautions, 0.0)
            if not self._caution or budget.spent(0) >= 1:
                return None
            with pace.timed("null", latest):
                return self.nearest(steps, (), latest)

        return improve(self._start, attempt, "null", budget)

    def nearest(
        self, steps: int, tried: Sequence[Bools], latest: Verdict | None = None
    ) -> Verdict | None:
        """Return the lowest-cost set but the `tried` ones, within the limits as far as samples
        show."""
        goal = self._problem.goal
        start = self._start
        held = self._held(latest or start)
        if not goal.feed.has_free_codes:
            on = self._flipped(held, steps, tried)
            return None if on is None else start if on is start.on else goal.check(on, start.codes)
        # Codes do more than switches, and more finely. Switches get a turn if they fall short.
        found = goal.check(start.on, self._coded(held, steps))
        is_enough = self._loss(found) < _ENOUGH_BY_CODES or shaping.can_taper(goal.feed)
        if (
            not (found.acceptable and is_enough)
            and (on := self._flipped(held, steps, ())) is not start.on
            and on is not None
        ):
            flipped = Held.of(
                self._problem, Moves.of(held.moves.source, on, start.codes), held.samples
            )
            other = goal.check(on, self._coded(flipped, steps))
            found = min(found, other, key=lambda each: (not each.acceptable, self._loss(each)))
        return found

    def _loss(self, verdict: Verdict) -> float:
        """Return the cost, over the noise."""
        return self._cost.of(verdict.excitation.weights) / verdict.excitation.noise_power

    def _flipped(self, held: Held, steps: int, tried: Sequence[Bools]) -> Bools | None:
        genes = self._problem.genes
        start = self._start
        rng = self._rng
        bits = genes.contract(start.on)
        chosen = np.arange(genes.count)
        keys = np.zeros(genes.count, np.int64)
        barred = chosen[:0]
        is_known = np.zeros(1)
        if tried:
            moved = np.array([genes.contract(on) for on in tried], bool) != bits
            keys = rng.integers(1 << 62, size=genes.count)
            barred = np.bitwise_xor.reduce(moved * keys, axis=1)
            is_known = moved[-12:].any(axis=0)  # recent probes have shown these genes' errors
        if genes.count > _MOST_MOVES:
            merit = is_known * 0.6 + rng.random(genes.count)
            chosen = np.sort(np.argpartition(-merit, _MOST_MOVES)[:_MOST_MOVES])
            choices = held.moves.listed_flips(held.directions, chosen)
        else:
            choices = held.flips
        supply = genes.loads.linear_limits(bits, chosen, genes.most_w) if genes.loads else None
        taken, change = self._best(held, choices, steps, keys[chosen], barred, supply)
        if not tried and change >= 0:
            return start.on
        bits[chosen[taken]] ^= True
        return genes.expand(bits) if change < np.inf else None

    def _coded(self, held: Held, steps: int) -> Codes:
        """Solve for continuous weights, quantise them, then refine by ±1 code."""
        moves = held.moves
        on = moves.excitation.on
        elements = self._rng.permutation(np.flatnonzero(on))[:_MOST_SHAPED]
        if not len(elements):
            return moves.excitation.codes
        wishes = shaping.Wishes(self._cost.rows, self._cost.targets)
        codes = shaping.shaped(moves, held.samples, elements, self._caution, wishes)
        held = Held.of(self._problem, Moves.of(moves.source, on, codes), held.samples)
        moves = held.moves

        devices = moves.devices(elements[: _MOST_MOVES // 2], 1)
        which, ways = np.nonzero(np.column_stack([devices.lowest < 1, devices.highest > 1]))
        chosen = self._rng.permutation(len(which))[:_MOST_MOVES]
        which, ways = which[chosen], 2 * ways[chosen] - 1
        choices = moves.listed_steps(held.directions, devices, which, ways)
        none = np.zeros(len(which), np.int64)
        taken, change = self._best(held, choices, steps, none, none[:0])
        moved = np.bincount(which[taken], ways[taken], len(devices.elements)).astype(np.int64)
        return moves.codes_after(devices, moved) if change < 0 else codes

    def _best(
        self,
        held: Held,
        choices: MoveList,
        steps: int,
        keys: Ints,
        barred: Ints,
        supply: tuple[Floats, Floats] | None = None,
    ) -> tuple[Bools, float]:
        """Return the moves to take, and what they add to the cost."""
        costs, now = self._pair_costs(held, choices)
        flips = Flips(
            costs, choices.fields, choices.beams, choices.counts, keys, *(supply or _NO_SUPPLY)
        )
        taken = np.zeros(len(keys), bool)
        change = lowest_cost(
            flips,
            held.limits,
            held.field.copy(),
            (held.beam, held.active),
            barred,
            self._rng.integers(2, 8, steps),
            self._cost.negligible - now if self._cost.negligible else -np.inf,
            taken,
        )
        self.evaluations += steps * len(keys)
        return taken, change

    def _pair_costs(self, held: Held, choices: MoveList) -> tuple[Floats, float]:
        """Return the matrix of `nulling.Flips`, and the cost at the start."""
        cost = self._cost
        moves = held.moves
        excitation = moves.excitation

        def terms(rows: Complexes, left: Complexes, crosstalk: Floats | None = None) -> Floats:
            added = (moves.by_drive(rows)[:, choices.members] * choices.changes).sum(axis=1)
            parts = np.vstack([added.real, added.imag])
            pairs = parts.T @ parts
            if crosstalk is not None:  # a field that the sum of two flips leaves out
                pairs += crosstalk * (pairs.diagonal() + pairs.diagonal()[:, None])
            pairs.reshape(-1)[:: len(pairs) + 1] += 2 * (left.conj() @ added).real
            return pairs

        left = cost.rows @ excitation.weights - cost.targets
        now = float(np.vdot(left, left).real)
        pairs = terms(cost.rows, left, choices.crosstalk)
        if cost.known is not None:
            pairs -= terms(cost.known, cost.known @ excitation.weights)
        is_of_codes = not choices.counts.any()
        if cost.power_weight or is_of_codes:
            drives = excitation.drive[choices.members]
            noise = (np.abs(drives + choices.changes) ** 2 - np.abs(drives) ** 2).sum(axis=0)
            alone = cost.power_weight * noise
            if is_of_codes:  # an attenuator must not buy quiet with gain
                alone += noise - 2 * (now + excitation.noise_power) * choices.beams / held.beam
            pairs.reshape(-1)[:: len(pairs) + 1] += alone
        return pairs.astype(np.float32, copy=False), now


def _limits(
    samples: Samples, field: Floats, beam: float, fewest: int, most: int
) -> tuple[Ints, NullingLimits]:
    """Return the limits, in an order that puts the tightest first, so that a move that fails is
    found out early."""
    levels = (field**2).sum(axis=0) / beam**2
    lower = samples.role == sampling.LOWER
    # The samples have margins, which an acceptable start need not keep.
    powers = np.where(
        lower, -np.minimum(samples.limit**2, levels), np.maximum(samples.limit**2, levels)
    )
    loose = (np.sqrt(np.abs(powers)) + _PASSING_FIELD / beam) ** 2
    is_notch = (samples.role == sampling.UPPER) & (samples.limit * beam < 2 * _PASSING_FIELD)
    passing = np.where(is_notch, loose, powers)
    order = np.argsort(-levels / np.abs(powers))
    powers, passing = (each[order].astype(np.float32) for each in (powers, passing))
    return order, NullingLimits(powers, passing, fewest, most)
