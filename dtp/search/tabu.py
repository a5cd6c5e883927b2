"""A tabu search in progress, on chosen genes and directions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dtp.antenna.feed import Codes
from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.compilation import kernel
from dtp.model.genes import Genes
from dtp.search.bac import FieldSource
from dtp.search.kernels import draw, flips
from dtp.search.moves import Devices, Moves
from dtp.search.sampling import BEAM_EDGE, LOWER, OBJECTIVE_V, UPPER, Samples

_KINDS = np.array(
    [flips.MINIMISED, flips.MINIMISED_V, flips.CEILING, flips.CEILING, flips.FLOOR, flips.CEILING]
)
_LANES = 16  # floats in the widest vector register
_KEPT = 4  # sampled directions misrank close sets, so a few are measured in full
_REACH = 0.4  # of a gene's field: few flips add in phase, so nearer directions are enough
_STEP_REACH = 0.1  # likewise, where only codes move
# A direction's weight is (limit / sidelobe level) to this power. The hinge is relative to each
# limit, so unweighted, a deep notch would drown all else. A power of 2 would even that out; more
# lets a small array's walk pass through a spoilt notch, as one flip there is as large as the limit.
# The steps of a code are small, and need a notch that weighs more.
_WEIGHT_POWER_FEW, _WEIGHT_POWER_MANY = 2.7, 2.2
_WEIGHT_POWER_FEW_TRIM, _WEIGHT_POWER_MANY_TRIM = 1.6, 2.0
_NO_TOGGLE_LIMIT = np.zeros(0), np.zeros(1)


class Hinge(NamedTuple):
    knee: float
    """Where a sidelobe begins to cost, as a fraction of its limit's amplitude."""
    level: float
    """The sidelobes' approximate amplitude, relative to the beam."""
    notch_knee: float = 0.65
    """Lower than the sidelobes', as one flip moves a notch much further."""
    weight_power: float | None = None
    """A power of the weights in place of the usual one."""


def padded(chosen: Ints) -> Ints:
    """Repeat genes up to a whole number of vector lanes; the search ignores the repeats."""
    return chosen.take(np.arange(-(-len(chosen) // _LANES) * _LANES), mode="wrap")


@kernel
def _hinges(
    role: Ints, limit: Floats, knee: float, level: float, notch_knee: float, weight_power: float
) -> tuple[Ints, Floats, Floats, Floats]:
    """Return each direction's kind, inverse limit, knee and weight."""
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


def _draw(genes: Genes, bits: Bools, chosen: Ints) -> draw.Draw:
    loads = genes.loads
    if loads is None or not len(chosen):
        return draw.UNLIMITED
    supply = loads.supply
    counts = loads.counts(bits)
    excess = np.maximum(counts - supply.caps, 0).sum()
    over_w = max(loads.watts(bits) - genes.most_w, -draw.UNLIMITED_W)
    return draw.Draw(
        loads.groups[chosen],
        loads.amounts[chosen],
        counts,
        np.maximum(loads.group_sizes, 1),
        supply.caps,
        supply.awake_w,
        np.array([over_w, excess, draw.FIRST_PRICE * (genes.most_w < np.inf)]),
        float(supply.element_w),
        float(loads.step_w) or 1.0,
    )


def _toggle_limit(genes: Genes, bits: Bools, chosen: Ints) -> tuple[Floats, Floats]:
    """Return the toggles that each of the `chosen` genes adds by going on, and those still to
    spare.

    A set's mean distance from the reference sets is Σ size · |bit - mean of their bits|.
    """
    if genes.reference is None:
        return _NO_TOGGLE_LIMIT
    mean_bits, most_toggles = genes.reference
    spare = most_toggles - genes.sizes @ np.abs(bits - mean_bits)
    return (genes.sizes * (1 - 2 * mean_bits))[chosen], np.array([spare])


class Walk:
    """A tabu search from the set `bits`, which may flip the `chosen` genes and move the `devices`.

    `field` is the whole set's, by component and sample. `stored` holds the fields of
    `padded(chosen)`, if the caller has them already; then it needs no `moves`.
    """

    def __init__(
        self,
        source: FieldSource,
        genes: Genes,
        bits: Bools,
        chosen: Ints,
        samples: Samples,
        field: Floats,
        hinge: Hinge,
        tuning: flips.Tuning,
        stored: Floats | None = None,
        moves: Moves | None = None,
        devices: Devices | None = None,
    ) -> None:
        self._source = source
        self._genes = genes
        self._bits = bits
        self._chosen = chosen
        self._tuning = tuning
        self._moves = moves
        self._devices = devices
        self._steps: flips.CodeSteps | None = None
        self._beam_offset = 0.0
        """What codes and coupling add to the beam."""
        if moves and not moves.is_plain:
            self._beam_offset = moves.beam(bits) - float(source.beam(bits))
        weight_power = _WEIGHT_POWER_FEW if genes.few else _WEIGHT_POWER_MANY
        if moves and devices:
            stored, beam_fractions = self._with_steps(moves, devices, samples.directions)
            weight_power = _WEIGHT_POWER_FEW_TRIM if genes.few else _WEIGHT_POWER_MANY_TRIM
        elif moves:
            stored = moves.flip_fields(samples.directions, padded(chosen))
            beam_fractions = moves.flip_beams(padded(chosen))
        else:
            assert stored is not None
            beam_fractions = source.beam_fractions[padded(chosen)]
        kinds, inverses, knees, weights = _hinges(
            samples.role, samples.limit, *hinge[:3], hinge.weight_power or weight_power
        )
        toggles, spare_toggles = _toggle_limit(genes, bits, chosen)
        self._window = flips.MoveWindow(
            stored,
            beam_fractions,
            genes.sizes[chosen],
            genes.edges[chosen],
            kinds,
            inverses,
            knees,
            _REACH * len(genes.members) if len(chosen) else _STEP_REACH,
            weights,
            toggles,
        )
        self._state = flips.SearchState(
            bits[chosen],
            np.ascontiguousarray(field, np.float32),
            weights.copy(),
            genes.edge_counts(bits),
            np.zeros(stored.shape[2], np.int64),
            spare_toggles,
        )
        self._draw = _draw(genes, bits, chosen)
        self.steps = 0
        self.moves = len(chosen) + 2 * len(devices.elements if devices else ())
        self.stored_values = stored.size
        self.may_flip = len(chosen) > 0
        self.is_partial = 0 < len(chosen) < genes.count
        self._kept = np.zeros((_KEPT, len(chosen)), bool)
        self._scores = np.full(_KEPT, np.inf)
        self._kept_indices = (
            self._steps.state_indices.copy() if self._steps else np.empty(0, np.int64)
        )

    def _with_steps(
        self, moves: Moves, devices: Devices, directions: Floats
    ) -> tuple[Floats, Floats]:
        """Return the stored fields and beam fractions of every move: flips, steps up, and steps
        down."""
        chosen = self._chosen
        count = len(devices.elements)
        width = len(padded(np.arange(len(chosen) + 2 * count)))
        stored = np.empty((len(directions), self._source.components, width), np.float32)
        stored[:, :, len(chosen) + 2 * count :] = 0
        beam_fractions = np.zeros(width, np.float32)
        if len(chosen):
            stored[:, :, : len(chosen)] = moves.flip_fields(directions, chosen)
            beam_fractions[: len(chosen)] = moves.flip_beams(chosen)
        self._steps = moves.code_steps(directions, devices, chosen)
        flips.set_step_columns(stored, beam_fractions, self._steps, len(chosen))
        return stored, beam_fractions

    def _whole(self, part: Bools) -> Bools:
        bits = self._bits.copy()
        bits[self._chosen] = part
        return bits

    def advance(self, steps: int, seed: int) -> int:
        """Take up to `steps` more, and return how many were taken."""
        genes = self._genes
        source = self._source
        bits = self._whole(self._state.bits)
        first = self.steps
        self.steps, beam = flips.tabu_search(
            self._window,
            self._state,
            self._steps,
            self._draw,
            float(source.beam(bits)) + self._beam_offset,
            (int(genes.sizes @ bits), genes.fewest, genes.most),
            self._tuning,
            (first, first + steps),
            1 + seed * 7919 % (1 << 30),
            (self._kept, self._scores, self._kept_indices),
        )
        if self._moves and (self._steps or not self._moves.is_plain):
            self._beam_offset = beam - float(source.beam(self._whole(self._state.bits)))
        return self.steps - first

    def best_sets(self) -> Iterator[tuple[float, Bools]]:
        """Yield the best few sets that the walk passed, each with its score on the sampled
        directions."""
        pairs = zip(self._scores.tolist(), self._kept, strict=True)
        return ((score, self._whole(part)) for score, part in pairs if score < np.inf)

    @property
    def latest_set(self) -> Bools:
        return self._whole(self._state.bits)

    def best_codes(self) -> Codes:
        """Return the codes that go with the first of `best_sets`."""
        assert self._moves
        if self._devices is None:
            return self._moves.excitation.codes
        return self._moves.codes_after(self._devices, self._kept_indices - self._devices.middle)
