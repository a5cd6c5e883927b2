"""A quick look at many sets in a notch, to spare most of them the full check."""

import math

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.field_kernels import Sources, element_terms, height
from dtp.antenna.sector_kernels import beam_at
from dtp.arrays import Bools, Floats, Ints
from dtp.compiled import kernel, leaf_kernel

_GOLDEN = (math.sqrt(5) - 1) / 2


@leaf_kernel
def _power(terms: Floats, rows: int, on: Bools) -> float:
    power = 0.0
    for row in range(rows):
        term, total = terms[row], np.float32(0)
        for k in range(len(on)):
            total += term[k] * np.float32(on[k])
        power += total * total
    return power


@kernel
def unpack_sets(
    masks: NDArray[np.uint8], rows: Ints, working: Bools, current: Bools
) -> tuple[Bools, Ints]:
    """Some rows' sets without the failed elements, and the toggles that each would take."""
    sets, toggles = np.empty((len(rows), len(working)), np.bool_), np.zeros(len(rows), np.int64)
    for k in range(len(rows)):
        mask, on = masks[rows[k]], sets[k]
        for element in range(len(working)):
            on[element] = (mask[element >> 3] >> (7 - (element & 7)) & 1) & working[element]
        count = 0
        for element in range(len(working)):
            count += on[element] != current[element]
        toggles[k] = count
    return sets, toggles


@kernel
def screen_notch(
    sources: Sources,
    scan_uv: tuple[float, float],
    box: Floats,
    samples: int,
    limit: float,
    sets: Bools,
    excess: Floats,
) -> None:
    """Add to `excess` how far each set's amplitude passes `limit` in the box, on average.

    The samples spread evenly in any prefix, so a set that fails early is judged on a few.
    """
    terms = np.empty((4, sets.shape[1]), np.float32)
    beams, over, seen = np.empty(len(sets)), np.zeros(len(sets)), np.zeros(len(sets))
    scale = (box[2, 0] + box[2, 1]) / 2
    u, v = beam_at(scan_uv, scale)
    rows = element_terms(sources, u, v, height(u, v), scale, terms)
    for k in range(len(sets)):
        beams[k] = max(_power(terms, rows, sets[k]), 1e-30)
    for sample in range(samples):
        along = float(sample) if sample < 2 else (sample * _GOLDEN) % 1
        az = box[0, 0] + (box[0, 1] - box[0, 0]) * along
        el = box[1, 0] + (box[1, 1] - box[1, 0]) * (sample * math.sqrt(2) % 1)
        u, v = math.cos(el) * math.sin(az), math.sin(el)
        element_terms(sources, u, v, height(u, v), scale, terms)
        alive = False
        for k in range(len(sets)):
            if sample < 6 or over[k] + excess[k] == 0:
                over[k] += max(math.sqrt(_power(terms, rows, sets[k]) / beams[k]) - limit, 0.0)
                seen[k] += 1
                alive |= over[k] + excess[k] == 0
        if sample >= 5 and not alive:
            break
    for k in range(len(sets)):
        excess[k] += over[k] / seen[k]
