"""The next set to try: one unlike the others, or the one that the model expects to be quietest."""

import math
from collections.abc import Sequence

import numpy as np

from dtp.base.arrays import Bools, Complexes
from dtp.model.verdict import Verdict
from dtp.search import watched
from dtp.search.kernels.nulling import Flips, Limits, lowest_cost
from dtp.search.online.jammers import Fit, Readings, responses_to
from dtp.search.online.watch import Watch
from dtp.search.problem import Problem

_MOST_GENES = 160  # the search looks at every pair of them
_STEPS = 300


def scattered(problem: Problem, start: Verdict, boldness: float, rng: np.random.Generator) -> Bools:
    """`start` with genes swapped at random. It may need mending."""
    genes = problem.genes
    bits = genes.contract(start.on)
    on, off = np.flatnonzero(bits), np.flatnonzero(~bits)
    count = max(round(boldness * math.sqrt(genes.count)), 1)
    for side in (on, off):
        bits[rng.choice(side, min(count, (len(side) + 1) // 2), replace=False)] ^= True
    return genes.expand(genes.repair(bits, rng))


def quietest(
    problem: Problem,
    start: Verdict,
    readings: Readings,
    model: Fit,
    tried: Sequence[Bools],
    caution: float,
    rng: np.random.Generator,
) -> Bools | None:
    """The untried set near `start` with the lowest expected reading, as far as the watch shows.

    `caution` weighs what the model does not know of a set: 1 is the true expectation, and less
    tries sets that may be better.
    """
    goal, genes, source = problem.goal, problem.genes, problem.source
    bits = genes.contract(start.on)
    moved = np.array([genes.contract(on) for on in tried], bool).reshape(-1, genes.count) != bits
    # Genes that recent probes flipped are the ones whose errors are known.
    merit = moved[-12:].any(axis=0) * 0.6 + rng.random(genes.count)
    chosen = np.sort(np.argsort(-merit)[:_MOST_GENES])
    signs = np.where(bits[chosen], -1, 1).astype(np.float32)
    members = genes.members[:, chosen]
    steps = goal.steering[members] * (members >= 0) * signs * np.float32(1 - goal.antenna.leakage)

    def by_flip(rows: Complexes) -> tuple[Complexes, Complexes]:
        """Linear forms of the weights: their values now, and what each flip adds."""
        return rows @ start.pattern.weights, (rows[..., members] * steps).sum(axis=-2)

    jammers, variance = model.jammers, model.spreads.element
    responses = responses_to(goal.antenna, jammers)
    amplitudes = np.sqrt(jammers.strengths)[:, None, None]
    now, added = by_flip((amplitudes * responses).reshape(-1, goal.antenna.size))
    costs, linear = (added.conj().T @ added).real, 2 * (now.conj() @ added).real
    # What the readings have shown of the errors is taken off their prior variance.
    slopes = (amplitudes * model.slopes).reshape(-1, len(readings.powers))
    known = caution * (variance / 2) ** 2 * model.precision * (slopes.conj().T @ slopes)
    now, added = by_flip(readings.weights.conj())
    through = known @ added
    costs -= (added.conj().T @ through).real
    linear -= 2 * (now.conj() @ through).real
    prior = caution * variance * jammers.strengths.sum() * responses.shape[1]
    linear += prior * signs * (np.abs(steps) ** 2).sum(axis=0)

    samples = Watch(problem, start).samples(start)
    field, beam = source.total(start.pattern.field, samples.towards), float(source.beam(bits))
    levels, lower = (field**2).sum(axis=0) / beam**2, samples.role == watched.LOWER
    # The watch has margins, which an acceptable start need not keep.
    powers = np.where(
        lower, -np.minimum(samples.limit**2, levels), np.maximum(samples.limit**2, levels)
    )
    order = np.argsort(-levels / np.abs(powers))  # so that a flip that fails is found out early
    keys = rng.integers(1 << 62, size=genes.count)
    flips = Flips(
        (costs + np.diag(linear)).astype(np.float32),
        np.ascontiguousarray(
            source.stored(samples.towards[order], chosen).T * signs[:, None, None]
        ),
        source.beam_shares[chosen] * signs,
        genes.sizes[chosen] * signs.astype(np.int64),
        keys[chosen],
    )
    best = np.zeros(len(chosen), bool)
    lowest = lowest_cost(
        flips,
        Limits(powers[order].astype(np.float32), genes.fewest, genes.most),
        np.ascontiguousarray(field[:, order]),
        (beam, int(genes.sizes @ bits)),
        np.bitwise_xor.reduce(moved * keys, axis=1),
        rng.integers(2, 8, _STEPS),
        best,
    )
    bits[chosen[best]] ^= True
    return genes.expand(bits) if lowest < np.inf else None
