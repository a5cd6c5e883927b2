"""A tabu search in progress, on chosen genes and directions."""

from collections.abc import Iterator

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.compilation import kernel
from dtp.search.kernels import flips
from dtp.search.problem import Problem
from dtp.search.watched import BEAM_EDGE, LOWER, OBJECTIVE_V, UPPER, Samples

_KINDS = np.array(
    [flips.MINIMISED, flips.MINIMISED_V, flips.CEILING, flips.CEILING, flips.FLOOR, flips.CEILING]
)
_LANES = 16  # floats in the widest vector register
_KEPT = 4  # watched directions misrank close sets, so a few are measured in full
_NOTCH_KNEE = 0.65  # lower than the sidelobes', as one flip moves a notch much further
_REACH = 0.4  # of a gene's field: few flips add in phase, so nearer directions are enough


def padded(chosen: Ints) -> Ints:
    """Repeat genes up to a whole number of vector lanes; the search ignores the repeats."""
    return chosen.take(np.arange(-(-len(chosen) // _LANES) * _LANES), mode="wrap")


@kernel
def _hinges(
    role: Ints, limit: Floats, knee: float, level: float, small: bool
) -> tuple[Ints, Floats, Floats, Floats]:
    """Each direction's kind, inverse limit, knee and weight."""
    kinds, terms = np.empty(len(role), np.int64), np.empty((3, len(role)), np.float32)
    for s in range(len(role)):
        kinds[s], terms[0, s], terms[1, s] = _KINDS[role[s]], 1 / limit[s] ** 2, knee**2
        if role[s] == LOWER:
            terms[1, s] = 1.02
        elif role[s] == UPPER or role[s] == BEAM_EDGE:
            terms[1, s] = 0.99 if limit[s] > 0.3 else _NOTCH_KNEE**2
        # The hinge is relative to each limit, so unweighted, a deep notch would drown all else.
        # A power of 2 would even that out; more lets a small array's walk pass through a spoilt
        # notch, as one flip there is as large as the limit.
        relative = 1.0 if role[s] <= OBJECTIVE_V else min(limit[s], 1.0) / level
        terms[2, s] = 2 * relative**2 if relative > 1 else relative ** (2.7 if small else 2.2)
    return kinds, terms[0], terms[1], terms[2]


class Walk:
    """`stored` holds the fields of `padded(chosen)`, and `field` that of the whole set.

    The hinge starts at `knee` times each limit. `level` is about the sidelobes' amplitude.
    """

    def __init__(
        self,
        problem: Problem,
        bits: Bools,
        chosen: Ints,
        samples: Samples,
        stored: Floats,
        field: Floats,
        knee: float,
        level: float,
        tuning: flips.Tuning,
    ) -> None:
        genes, role, limit = problem.genes, samples.role, samples.limit
        self._problem, self._bits, self._chosen, self._tuning = problem, bits, chosen, tuning
        kinds, inverses, knees, weights = _hinges(role, limit, knee, level, genes.few)
        self._window = flips.Window(
            stored,
            problem.source.beam_shares[padded(chosen)],
            genes.sizes[chosen],
            genes.edges[chosen],
            kinds,
            inverses,
            knees,
            _REACH * len(genes.members),
            weights,
        )
        self.state = flips.State(
            bits[chosen],
            np.ascontiguousarray(field, np.float32),
            weights.copy(),
            genes.edge_counts(bits),
            np.zeros(len(chosen), np.int64),
        )
        self.steps = 0
        self._kept, self._scores = np.zeros((_KEPT, len(chosen)), bool), np.full(_KEPT, np.inf)

    @property
    def bits(self) -> Bools:
        """Where the walk now stands."""
        return self._whole(self.state.bits)

    def _whole(self, part: Bools) -> Bools:
        bits = self._bits.copy()
        bits[self._chosen] = part
        return bits

    def advance(self, steps: int, seed: int) -> int:
        """Take up to `steps` more, and return how many were taken."""
        genes, bits, first = self._problem.genes, self.bits, self.steps
        self.steps = flips.tabu_search(
            self._window,
            self.state,
            float(self._problem.source.beam(bits)),
            (int(genes.sizes @ bits), genes.fewest, genes.most),
            self._tuning,
            (first, first + steps),
            1 + seed * 7919 % (1 << 30),
            self._kept,
            self._scores,
        )
        return self.steps - first

    def best_sets(self) -> Iterator[tuple[float, Bools]]:
        """The best few that it passed, each with its score on the watched directions."""
        pairs = zip(self._scores.tolist(), self._kept, strict=True)
        return ((score, self._whole(part)) for score, part in pairs if score < np.inf)
