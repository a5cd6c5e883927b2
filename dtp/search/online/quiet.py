"""Sets near an acceptable one: the quietest by an estimator's cost, or just a different one."""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dtp.base.allowance import Allowance
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.estimation.model import QuadraticCost
from dtp.model.verdict import Verdict
from dtp.search import sampling
from dtp.search.kernels.nulling import Flips, Limits, lowest_cost
from dtp.search.online.active_set import ActiveSet
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem
from dtp.search.sampling import Samples

_MOST_MOVES = 160  # the search looks at every pair of them
_ATTEMPTS = 3  # each adds the peaks that the one before let through
_REPAIR_STEPS = 150  # a set that takes more is given up for a smaller perturbation
_PASSING_FIELD = 1.5  # in elements: how far a walk may spoil a notch on its way
_MOST_CODE_STEPS = 2  # in one move: larger ones cost more gain than they save moves


class Found(NamedTuple):
    verdict: Verdict | None
    """An acceptable set, if there is one."""
    evaluations: int


def repaired(problem: Problem, near: Verdict, allowance: Allowance, seed: int) -> Found:
    """The acceptable set nearest to this one, if it is found quickly."""
    limited = allowance.part(_REPAIR_STEPS * problem.genes.count)
    verdict, evaluations = reoptimise(problem, near, limited, seed)
    return Found(verdict if verdict.acceptable else None, evaluations)


def perturbed(
    problem: Problem, start: Verdict, size: float, rng: np.random.Generator, allowance: Allowance
) -> Found:
    """`start` with `size` times the root of its genes swapped at random, and then repaired."""
    genes = problem.genes
    bits = genes.contract(start.on)
    count = max(round(size * math.sqrt(genes.count)), 1)
    for side in (np.flatnonzero(bits), np.flatnonzero(~bits)):
        bits[rng.choice(side, min(count, (len(side) + 1) // 2), replace=False)] ^= True
    near = problem.goal.check(genes.expand(genes.repair(bits, rng)), trim=start.trim)
    return repaired(problem, near, allowance, int(rng.integers(1 << 30)))


class _Moves(NamedTuple):
    """Each move multiplies some elements' steering weights by factors, and adds that."""

    members: Ints
    """By rank and move; -1 where a move has fewer."""
    factors: Complexes
    counts: Ints
    """What each adds to the number of elements on."""


class _Held(NamedTuple):
    """The directions in which a walk from `start` keeps its limits, the tightest first."""

    start: Verdict
    samples: Samples
    towards: Floats
    field: Floats
    limits: Limits
    beam: float
    active: int

    @classmethod
    def of(cls, problem: Problem, start: Verdict, samples: Samples) -> "_Held":
        genes = problem.genes
        source = problem.source
        bits = genes.contract(start.on)
        field = source.total(start.pattern.field, samples.towards)
        beam = float(source.beam(bits))
        if start.trim is not None:
            turns = problem.goal.antenna.trim_factors(start.trim)
            beam -= float((start.on * source.element_shares) @ (1 - turns.real))
        order, limits = _limits(samples, field, beam, genes.fewest, genes.most)
        count = int(genes.sizes @ bits)
        return cls(start, samples, samples.towards[order], field[:, order], limits, beam, count)


_FIRST_HELD: WeakKeyDictionary[Problem, _Held] = WeakKeyDictionary()
"""A tracked scan starts from the same sets again and again."""


class QuietSearch:
    """Minimises a cost by flips and then, with phase trim, by steps of the codes."""

    def __init__(
        self, problem: Problem, start: Verdict, cost: QuadraticCost, rng: np.random.Generator
    ) -> None:
        self._problem = problem
        self._start = start
        self._cost = cost
        self._rng = rng
        self._active_set: ActiveSet | None = None
        self.evaluations = 0

    def _held(self, latest: Verdict) -> _Held:
        """With the peaks that the `latest` try let through."""
        problem = self._problem
        start = self._start
        first = _FIRST_HELD.get(problem)
        if latest is start and first and first.start is start:
            return first
        if self._active_set is None:
            self._active_set = ActiveSet(problem, start)
            samples = self._active_set.samples(start, met_its_aims=True)
            if latest is start:
                _FIRST_HELD[problem] = first = _Held.of(problem, start, samples)
                return first
        return _Held.of(problem, start, self._active_set.samples(latest, met_its_aims=True))

    def acceptable(self, steps: int, allowance: Allowance) -> Verdict:
        """The quietest set that passes a full check. That may be the start."""
        latest = self._start
        for _ in range(_ATTEMPTS):
            if allowance.spent(0) >= 1 or (found := self.nearest(steps, (), latest)) is None:
                break
            if found.acceptable:
                return found
            latest = found
        return self._start

    def nearest(
        self, steps: int, tried: Sequence[Bools], latest: Verdict | None = None
    ) -> Verdict | None:
        """The quietest set but the `tried` ones, within the limits as far as samples show."""
        goal = self._problem.goal
        start = self._start
        held = self._held(latest or start)
        on = self._flipped(held, steps, tried)
        if on is None:
            return None
        found = start if on is start.on else goal.check(on, trim=start.trim)
        if goal.antenna.trim_steps and found.acceptable:
            trim = self._trimmed(_Held.of(self._problem, found, held.samples), steps)
            trimmed = goal.check(on, trim=trim)
            return trimmed if trimmed.acceptable else found
        return found

    def _flipped(self, held: _Held, steps: int, tried: Sequence[Bools]) -> Bools | None:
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
        signs = np.where(bits[chosen], -1, 1)
        members = genes.members[:, chosen]
        factors = np.empty(members.shape, np.complex64)
        factors[:] = signs
        if start.trim is not None:
            factors *= self._problem.goal.antenna.trim_factors(start.trim[members])
        moves = _Moves(members, factors, genes.sizes[chosen] * signs)
        taken, change = self._best(held, moves, steps, keys[chosen], barred)
        if not tried and change >= 0:
            return start.on
        bits[chosen[taken]] ^= True
        return genes.expand(bits) if change < np.inf else None

    def _trimmed(self, held: _Held, steps: int) -> Ints:
        antenna = self._problem.goal.antenna
        start = held.start
        rng = self._rng
        trim = np.zeros(antenna.size, np.int8) if start.trim is None else start.trim.copy()
        elements = rng.permutation(np.flatnonzero(start.on & self._problem.genes.free))[
            :_MOST_MOVES
        ]
        sizes = rng.integers(1, _MOST_CODE_STEPS + 1, len(elements)) * rng.choice(
            (-1, 1), len(elements)
        )
        after = np.clip(trim[elements] + sizes, -antenna.trim_steps, antenna.trim_steps)
        factors = antenna.trim_factors(after) - antenna.trim_factors(trim[elements])
        none = np.zeros(len(elements), np.int64)
        moves = _Moves(elements[None], factors[None], none)
        taken, change = self._best(held, moves, steps, none, none[:0])
        if change < 0:
            trim[elements[taken]] = after[taken]
        return trim

    def _best(
        self, held: _Held, moves: _Moves, steps: int, keys: Ints, barred: Ints
    ) -> tuple[Bools, float]:
        """The moves to take, and what they add to the cost."""
        source = self._problem.source
        costs, now = self._pair_costs(held.start, moves)
        shares = source.element_shares[moves.members] * moves.factors.real * (moves.members >= 0)
        flips = Flips(
            costs,
            np.ascontiguousarray(source.grouped(held.towards, moves.members, moves.factors).T),
            shares.sum(axis=0),
            moves.counts.astype(np.int64),
            keys,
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

    def _pair_costs(self, start: Verdict, moves: _Moves) -> tuple[Floats, float]:
        """The matrix of `nulling.Flips`, and the cost at the start."""
        goal = self._problem.goal
        cost = self._cost
        changes = goal.steering[moves.members] * moves.factors * (moves.members >= 0)
        changes *= np.float32(1 - goal.antenna.leakage)
        added = (cost.rows[:, moves.members] * changes).sum(axis=1)
        residual = cost.rows @ start.pattern.weights - (0 if cost.targets is None else cost.targets)
        weighted = added if cost.metric is None else cost.metric @ added
        pairs = np.vstack([added.real, added.imag]).T @ np.vstack([weighted.real, weighted.imag])
        alone = 2 * (residual.conj() @ weighted).real
        if cost.power_weight:
            alone += cost.power_weight * np.sign(moves.counts) * (np.abs(changes) ** 2).sum(axis=0)
        pairs.reshape(-1)[:: len(pairs) + 1] += alone
        return pairs.astype(np.float32, copy=False), float(np.vdot(residual, residual).real)


def _limits(
    samples: Samples, field: Floats, beam: float, fewest: int, most: int
) -> tuple[Ints, Limits]:
    """In an order that puts the tightest first, so that a move that fails is found out early."""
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
    return order, Limits(powers, passing, fewest, most)
