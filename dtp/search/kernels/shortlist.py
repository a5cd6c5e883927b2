"""Compiled choice of the stored sets that are worth a full check, and their order."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.kernels.fields import Sources, element_terms, height
from dtp.antenna.kernels.sectors import (
    AZ_HIGH,
    AZ_LOW,
    EL_HIGH,
    EL_LOW,
    LIMIT,
    RATIO_HIGH,
    RATIO_LOW,
    Resolution,
    beam_at,
    sector_counts,
)
from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.compilation import allocating_inner_kernel, inner_kernel, kernel, leaf_kernel

_FLIPS_AN_ELEMENT_OF_EXCESS = 3  # about what it takes to lower a notch by one element's field
KEY_SIZE = 5
# more seldom adds a hit, and slows all
_NEAR_SCANS = 4
_NEAR_NOTCHES = 16
_NEAR_SOLVED = 4
_FEWEST_SAMPLES, _MOST_SAMPLES = 3, 64  # a screen only: what passes is measured in full
_GOLDEN = (math.sqrt(5) - 1) / 2


class Index(NamedTuple):
    """Rows of the store by key, sorted on the key's first part."""

    keys: Floats
    rows: Ints


class Store(NamedTuple):
    masks: NDArray[np.uint8]
    """The table's sets, then the cache's, and last the one in force."""
    scans: Index
    notches: Index
    solved: Index
    scan_weight: float
    """How much a difference of scan counts beside one of notch offset."""
    linear: bool
    lobes: Resolution
    frequency_ratio: float = 1.0
    """The demand's frequency over the table's. A pattern narrows in (u, v) by this factor."""


@kernel
def demand_key(store: Store, scan_uv: tuple[float, float], sectors: Floats) -> Floats:
    """Return the notches' summed offset from the beam, the weighted scan, and the number of
    notches."""
    key = np.zeros(KEY_SIZE)
    for sector in sectors:
        az, el = (sector[AZ_LOW] + sector[AZ_HIGH]) / 2, (sector[EL_LOW] + sector[EL_HIGH]) / 2
        key[0] += store.frequency_ratio * (math.cos(el) * math.sin(az) - scan_uv[0])
        key[1] += 0.0 if store.linear else store.frequency_ratio * (math.sin(el) - scan_uv[1])
    key[2], key[3] = store.scan_weight * scan_uv[0], store.scan_weight * scan_uv[1]
    key[4] = len(sectors)
    return key


@inner_kernel
def _nearest(index: Index, key: Floats, rows: Ints, distances: Floats) -> int:
    """Fill `rows` with the nearest, going out along the sorted part until none can be nearer."""
    keys = index.keys
    found = 0
    above = 0
    high = len(keys)
    while above < high:
        middle = (above + high) // 2
        above, high = (middle + 1, high) if keys[middle, 0] < key[0] else (above, middle)
    below = above - 1
    while below >= 0 or above < len(keys):
        down = key[0] - keys[below, 0] if below >= 0 else np.inf
        up = keys[above, 0] - key[0] if above < len(keys) else np.inf
        if found == len(rows) and min(down, up) ** 2 >= distances[found - 1]:
            break
        at, below, above = (below, below - 1, above) if down < up else (above, below, above + 1)
        distance = 0.0
        for part in range(KEY_SIZE):
            distance += (keys[at, part] - key[part]) ** 2
        if found < len(rows) or distance < distances[found - 1]:
            found = min(found + 1, len(rows))
            place = found - 1
            while place and distances[place - 1] > distance:
                rows[place] = rows[place - 1]
                distances[place] = distances[place - 1]
                place -= 1
            rows[place] = index.rows[at]
            distances[place] = distance
    return found


@allocating_inner_kernel
def _near_rows(
    store: Store, scan_uv: tuple[float, float], sectors: Floats, in_force: bool
) -> tuple[Ints, Floats]:
    """Return the near rows, and each one's squared distance from the demand.

    The nearest scan's is first.
    """
    each = max(_NEAR_NOTCHES // max(len(sectors), 1), 2)
    rows = np.empty(_NEAR_SCANS + each * len(sectors) + _NEAR_SOLVED + 1, np.int64)
    distances = np.empty(len(rows))
    key: Floats = np.zeros(KEY_SIZE)
    key[0], key[1] = scan_uv
    scans = 1 if len(sectors) and len(store.notches.rows) else _NEAR_SCANS
    count = _nearest(store.scans, key, rows[:scans], distances)
    if len(sectors):
        for k in range(count):
            distances[k] = np.inf
    for k in range(len(sectors)):
        key = demand_key(store, scan_uv, sectors[k : k + 1])
        count += _nearest(store.notches, key, rows[count : count + each], distances[count:])
    key = demand_key(store, scan_uv, sectors)
    count += _nearest(store.solved, key, rows[count : count + _NEAR_SOLVED], distances[count:])
    rows[count] = len(store.masks) - 1
    distances[count] = np.inf
    return rows[: count + in_force], distances[: count + in_force]


@inner_kernel
def _power(terms: Floats, components: int, on: Bools, leakage: float) -> float:
    power = 0.0
    for component in range(components):
        term = terms[component]
        total = np.float32(0)
        for k in range(len(on)):
            total += term[k] * (np.float32(1) if on[k] else np.float32(leakage))
        power += float(total * total)
    return power


@allocating_inner_kernel
def _add_excess(
    sources: Sources,
    scan_uv: tuple[float, float],
    lobes: Resolution,
    leakage: float,
    sector: Floats,
    sets: Bools,
    excess: Floats,
) -> None:
    """Add how far each set's amplitude passes the sector's limit, on average.

    The samples spread evenly in any prefix, so a set that fails early is judged on a few.
    """
    terms = np.empty((4, sets.shape[1]), np.float32)
    beams = np.empty(len(sets))
    over = np.zeros(len(sets))
    seen = np.zeros(len(sets))
    frequency_ratio = (sector[RATIO_LOW] + sector[RATIO_HIGH]) / 2
    counts = sector_counts(sector, lobes, 6.0)
    u, v = beam_at(scan_uv, frequency_ratio)
    components = element_terms(sources, u, v, height(u, v), frequency_ratio, terms)
    for k in range(len(sets)):
        beams[k] = max(_power(terms, components, sets[k], leakage), 1e-30)
    for sample in range(min(counts[0] * counts[1], _MOST_SAMPLES)):
        along = float(sample) if sample < 2 else (sample * _GOLDEN) % 1
        az = sector[AZ_LOW] + (sector[AZ_HIGH] - sector[AZ_LOW]) * along
        el = sector[EL_LOW] + (sector[EL_HIGH] - sector[EL_LOW]) * (sample * math.sqrt(2) % 1)
        u, v = math.cos(el) * math.sin(az), math.sin(el)
        element_terms(sources, u, v, height(u, v), frequency_ratio, terms)
        alive = sample + 1 < _FEWEST_SAMPLES
        for k in range(len(sets)):
            if sample < _FEWEST_SAMPLES or over[k] + excess[k] == 0:
                level = math.sqrt(_power(terms, components, sets[k], leakage) / beams[k])
                over[k] += max(level - sector[LIMIT], 0.0)
                seen[k] += 1
                alive |= over[k] + excess[k] == 0
        if not alive:
            break
    for k in range(len(sets)):
        excess[k] += over[k] / seen[k]


@kernel
def shortlist(
    store: Store,
    sources: Sources,
    scan_uv: tuple[float, float],
    sectors: Floats,
    own_notches: int,
    leakage: float,
    free: Bools,
    stuck: Bools,
    in_force: Bools,
) -> tuple[Ints, Bools, Floats]:
    """Return the near rows, their sets as the hardware has them, and three rows of figures.

    Those are each set's toggles, its excess in the notches, and the squared distance in (u, v)
    from the demand that it was stored for.
    `in_force` is empty before the first word.
    """
    rows, distances = _near_rows(store, scan_uv, sectors[:own_notches], len(in_force) > 0)
    sets = np.empty((len(rows), len(free)), np.bool_)
    figures = np.zeros((3, len(rows)))
    for k in range(len(rows)):
        mask = store.masks[rows[k]]
        on = sets[k]
        count = 0
        for element in range(len(free)):
            on[element] = mask[np.uint64(element >> 3)] >> (7 - (element & 7)) & 1
        for element in range(len(free)):  # apart, as this loop vectorises
            on[element] = on[element] & free[element] | stuck[element]
        for element in range(len(in_force)):
            count += on[element] != in_force[element]
        figures[0, k], figures[2, k] = count, distances[k]
    for k in range(len(sectors)):
        _add_excess(sources, scan_uv, store.lobes, leakage, sectors[k], sets, figures[1])
    return rows, sets, figures


@leaf_kernel
def best_start(rows: Ints, sets: Bools, figures: Floats, entries: int) -> int:
    """Return the set of a shortlist that should take the fewest flips.

    Rows from `entries` are solved ones.

    Counting the way back to the table keeps a long run from drifting off its low sidelobes.
    """
    toggles, excess = figures[0], figures[1]
    best = 0
    lowest = np.inf
    size = sets.shape[1]
    for k in range(len(rows)):
        drift = size if rows[k] >= entries else 0
        for stored in range(len(rows)):
            if drift and rows[stored] < entries:
                count = 0
                for element in range(size):
                    count += sets[k, element] != sets[stored, element]
                drift = min(drift, count)
        flips = _FLIPS_AN_ELEMENT_OF_EXCESS * excess[k] * size + toggles[k] + drift
        if flips < lowest:
            best = k
            lowest = flips
    return best
