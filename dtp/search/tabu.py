"""A tabu search in progress, on chosen genes and directions."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.compilation import kernel
from dtp.search.kernels import flips
from dtp.search.problem import Problem
from dtp.search.sampling import BEAM_EDGE, LOWER, OBJECTIVE_V, UPPER, Samples

_KINDS = np.array(
    [flips.MINIMISED, flips.MINIMISED_V, flips.CEILING, flips.CEILING, flips.FLOOR, flips.CEILING]
)
_LANES = 16  # floats in the widest vector register
_KEPT = 4  # sampled directions misrank close sets, so a few are measured in full
_REACH = 0.4  # of a gene's field: few flips add in phase, so nearer directions are enough


MOST_TRIM_LOSS_DB = 0.45
"""The gain that a search may give up to phase trim."""
# A direction's weight is (limit / sidelobe level) to this power. The hinge is relative to each
# limit, so unweighted, a deep notch would drown all else. A power of 2 would even that out; more
# lets a small array's walk pass through a spoilt notch, as one flip there is as large as the limit.
# The steps of a code are small, and need a notch that weighs more.
_WEIGHT_POWER_FEW, _WEIGHT_POWER_MANY = 2.7, 2.2
_WEIGHT_POWER_FEW_TRIM, _WEIGHT_POWER_MANY_TRIM = 1.6, 2.0


class Hinge(NamedTuple):
    knee: float
    """Where a sidelobe begins to cost, as a share of its limit's amplitude."""
    level: float
    """About the sidelobes' amplitude, relative to the beam."""
    notch_knee: float = 0.65
    """Lower than the sidelobes', as one flip moves a notch much further."""


class Trimmed(NamedTuple):
    """The codes that a walk may move."""

    trim: Ints
    """For every element of the array, its code less its steering code."""
    elements: Ints
    """Those that may move. Each is on, or its gene is among the chosen ones."""


def padded(chosen: Ints) -> Ints:
    """Repeat genes up to a whole number of vector lanes; the search ignores the repeats."""
    return chosen.take(np.arange(-(-len(chosen) // _LANES) * _LANES), mode="wrap")


@kernel
def _hinges(
    role: Ints, limit: Floats, knee: float, level: float, notch_knee: float, weight_power: float
) -> tuple[Ints, Floats, Floats, Floats]:
    """Each direction's kind, inverse limit, knee and weight."""
    kinds = np.empty(len(role), np.int64)
    terms = np.empty((3, len(role)), np.float32)
    for s in range(len(role)):
        kinds[s] = _KINDS[role[s]]
        terms[0, s] = 1 / limit[s] ** 2
        terms[1, s] = knee**2
        if role[s] == LOWER:
            terms[1, s] = 1.02
        elif role[s] == UPPER or role[s] == BEAM_EDGE:
            terms[1, s] = 0.99 if limit[s] > 0.3 else notch_knee**2
        relative = 1.0 if role[s] <= OBJECTIVE_V else min(limit[s], 1.0) / level
        terms[2, s] = 2 * relative**2 if relative > 1 else relative**weight_power
    return kinds, terms[0], terms[1], terms[2]


class Walk:
    """A tabu search from the set `bits`, which may flip the `chosen` genes.

    `field` is the whole set's, by component and sample. `stored` holds the fields of
    `padded(chosen)`, if the caller has them already.
    """

    def __init__(
        self,
        problem: Problem,
        bits: Bools,
        chosen: Ints,
        samples: Samples,
        field: Floats,
        hinge: Hinge,
        tuning: flips.Tuning,
        stored: Floats | None = None,
        trimmed: Trimmed | None = None,
    ) -> None:
        genes = problem.genes
        source = problem.source
        self._problem = problem
        self._bits = bits
        self._chosen = chosen
        self._tuning = tuning
        self._trimmed = trimmed
        self._codes: flips.Codes | None = None
        self._trim_loss = 0.0
        weight_power = _WEIGHT_POWER_FEW if genes.few else _WEIGHT_POWER_MANY
        if trimmed:
            stored, beam_shares = self._with_code_steps(samples, trimmed)
            weight_power = _WEIGHT_POWER_FEW_TRIM if genes.few else _WEIGHT_POWER_MANY_TRIM
        else:
            stored = source.stored(samples.towards, padded(chosen)) if stored is None else stored
            beam_shares = source.beam_shares[padded(chosen)]
        kinds, inverses, knees, weights = _hinges(samples.role, samples.limit, *hinge, weight_power)
        self._window = flips.Window(
            stored,
            beam_shares,
            genes.sizes[chosen],
            genes.edges[chosen],
            kinds,
            inverses,
            knees,
            _REACH * len(genes.members),
            weights,
        )
        self._state = flips.State(
            bits[chosen],
            np.ascontiguousarray(field, np.float32),
            weights.copy(),
            genes.edge_counts(bits),
            np.zeros(stored.shape[2], np.int64),
        )
        self.steps = 0
        self.moves = len(chosen) + 2 * len(trimmed.elements if trimmed else ())
        self.stored_values = stored.size
        self.is_partial = len(chosen) < genes.count
        self._kept = np.zeros((_KEPT, len(chosen)), bool)
        self._scores = np.full(_KEPT, np.inf)
        self._kept_trim = self._codes.trim.copy() if self._codes else np.empty(0, np.int64)

    def _with_code_steps(self, samples: Samples, trimmed: Trimmed) -> tuple[Floats, Floats]:
        """The stored fields and beam shares of every move: flips, steps up, and steps down."""
        genes = self._problem.genes
        source = self._problem.source
        chosen = self._chosen
        antenna = self._problem.goal.antenna
        trim, elements = trimmed
        turns = antenna.trim_factors(trim)
        step = antenna.trim_factors(np.array([1, -1])) - 1
        step_rad = 2 * math.pi / 2 ** (antenna.phase_bits or 8)
        shares = source.element_shares
        stepped = np.tile(elements, 2)
        changes = (turns[elements] * step[:, None]).ravel()
        lanes = padded(np.arange(len(chosen) + len(stepped)))
        # A step is a group of one element, whose weight is the change that the step makes.
        members = np.full((len(genes.members), len(chosen) + len(stepped)), -1)
        members[:, : len(chosen)] = genes.members[:, chosen]
        members[0, len(chosen) :] = stepped
        factors = turns[members]
        factors[0, len(chosen) :] = changes
        members = members[:, lanes]
        factors = factors[:, lanes]
        beam_shares = (shares[members] * factors.real * (members >= 0)).sum(axis=0)

        places = np.full(genes.count, -1)
        places[chosen] = np.arange(len(chosen))
        losses = genes.expand(self._bits) * shares * (1 - turns.real)
        self._trim_loss = float(losses.sum())
        allowed = float(source.beam(self._bits)) * (1 - 10 ** (-MOST_TRIM_LOSS_DB / 20))
        self._codes = flips.Codes(
            trim[elements].astype(np.int64),
            places[genes.gene_of[elements]],
            shares[elements],
            antenna.trim_steps,
            step_rad,
            allowed - self._trim_loss + float(losses[elements].sum()),
        )
        return source.grouped(samples.towards, members, factors), beam_shares.astype(np.float32)

    def _whole(self, part: Bools) -> Bools:
        bits = self._bits.copy()
        bits[self._chosen] = part
        return bits

    def advance(self, steps: int, seed: int) -> int:
        """Take up to `steps` more, and return how many were taken."""
        genes = self._problem.genes
        source = self._problem.source
        bits = self._whole(self._state.bits)
        first = self.steps
        self.steps, beam = flips.tabu_search(
            self._window,
            self._state,
            self._codes,
            float(source.beam(bits)) - self._trim_loss,
            (int(genes.sizes @ bits), genes.fewest, genes.most),
            self._tuning,
            (first, first + steps),
            1 + seed * 7919 % (1 << 30),
            (self._kept, self._scores, self._kept_trim),
        )
        if self._codes:
            self._trim_loss = float(source.beam(self._whole(self._state.bits))) - beam
        return self.steps - first

    def best_sets(self) -> Iterator[tuple[float, Bools]]:
        """The best few that it passed, each with its score on the sampled directions."""
        pairs = zip(self._scores.tolist(), self._kept, strict=True)
        return ((score, self._whole(part)) for score, part in pairs if score < np.inf)

    def best_trim(self) -> Ints | None:
        """The codes that go with the first of `best_sets`."""
        if self._trimmed is None:
            return None
        trim = self._trimmed.trim.copy()
        trim[self._trimmed.elements] = self._kept_trim
        return trim
