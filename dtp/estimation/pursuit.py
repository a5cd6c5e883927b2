"""Guesses at where the jammers are: the directions whose patterns best add up to the readings."""

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.base.allowance import Allowance
from dtp.base.arrays import Bools, Floats, Ints
from dtp.base.errors import InputError
from dtp.estimation.model import MOST_JAMMERS
from dtp.estimation.still_fit import Jammers, Readings

MOST_DIRECTIONS = 250_000
"""Enough for 128×128 at half a wavelength."""

_VALUES_A_CHECKPOINT = 200_000  # about a millisecond
_FIRST_CHOICES = 24  # of a pair: with two jammers, the best single direction is often neither


def search_grid(antenna: Antenna, beam_uv: Floats) -> Floats:
    """Rows of u and v along the array's own axes. A line's lie in the cut through the beam."""
    if antenna.collinear:
        across = beam_uv[1] if antenna.linear else 0.0
        along = np.linspace(-1, 1, int(16 / antenna.lobes[0]) + 16) * np.sqrt(1 - across**2)
        grid = np.column_stack([along, np.full(len(along), across)])
    else:
        u, v = np.meshgrid(*(np.linspace(-1, 1, int(8 / lobe) + 8) for lobe in antenna.lobes))
        grid = np.column_stack([u.ravel(), v.ravel()])[np.hypot(u, v).ravel() <= 1]
    if len(grid) > MOST_DIRECTIONS:
        raise InputError(
            f"adapt: this array resolves {len(grid):,} directions; the limit is {MOST_DIRECTIONS:,}"
        )
    return grid


class Pursuit:
    """Orthogonal matching pursuit: least squares of the readings on the probes' patterns.

    A direction whose column of patterns is c lowers the misfit of y by (c·y)² / (c·c).
    """

    def __init__(self, readings: Readings, grid: Floats, lobes: Floats, outliers: Bools) -> None:
        self._grid = grid
        self._lobes = lobes
        usual = float(np.median(readings.powers))
        powers = np.minimum(
            readings.powers, 12 * usual
        )  # further up, it is likelier to be an outlier
        # Errors add about the same to every amplitude, so a power's variance grows with it.
        scales = (np.where(outliers, 0.3, 1) / np.sqrt(powers + 0.3 * usual)).astype(np.float32)
        self._wanted = (scales * (powers - readings.noise)).astype(np.float32)
        self._columns = readings.patterns * scales[:, None]
        self._norms = np.einsum("nd,nd->d", self._columns, self._columns) + np.float32(1e-20)
        self._matches = self._wanted @ self._columns

    def guesses(self, known: Jammers | None, allowance: Allowance) -> list[Jammers]:
        """The best one, the best pairs, and the known ones with one more or with one moved."""
        alone = np.maximum(self._matches, 0) ** 2 / self._norms
        firsts = self._distinct(alone, _FIRST_CHOICES)
        batch = max(_VALUES_A_CHECKPOINT // len(alone), 1)
        partners = []
        for start in range(0, len(firsts), batch):
            allowance.checkpoint()
            partners.append(self._best_partners(firsts[start : start + batch]))
        seconds, gains = map(np.concatenate, zip(*partners, strict=True))
        totals = alone[firsts] + gains
        _, unlike = np.unique(-np.round(totals / (totals.max() + 1e-30), 4), return_index=True)
        options = [[firsts[0]], *([firsts[k], seconds[k]] for k in unlike[:2])]
        if known is not None:
            cells = [int(np.argmin(self._distances(uv))) for uv in known.uv]
            kept = [cells] * (len(cells) < MOST_JAMMERS)
            kept += [cells[:k] + cells[k + 1 :] for k in range(len(cells)) if len(cells) > 1]
            for each in kept:
                allowance.checkpoint()
                options.append(self._one_more(each))
        return [guess for cells in options if (guess := self._jammers(cells))]

    def _best_partners(self, firsts: Ints) -> tuple[Ints, Floats]:
        """For each first direction, the best second one and its gain. Both must be positive."""
        overlaps = self._columns[:, firsts].T @ self._columns
        shares = overlaps / self._norms[firsts, None]
        matches = self._matches - shares * self._matches[firsts, None]
        strengths = matches / (self._norms * np.float32(1.001) - shares * overlaps)
        first_stays = (self._matches / self._norms)[firsts, None] > shares * strengths
        gains = strengths * matches * ((strengths > 0) & first_stays)
        return gains.argmax(axis=1), gains.max(axis=1)

    def _distances(self, uv: Floats, cells: Ints | slice = slice(None)) -> Floats:
        return np.abs((self._grid[cells] - uv) / self._lobes).sum(axis=1)

    def _distinct(self, scores: Floats, count: int) -> Ints:
        """The highest, none of them on another's lobe or its mirror image."""
        most = min(12 * count, len(scores) - 1)
        left = np.argpartition(-scores, most)[:most]
        chosen = list[int]()
        left = left[np.argsort(-scores[left])]
        while len(left) and len(chosen) < count:
            chosen.append(left[0])
            left = left[self._distances(self._grid[left[0]], left) > 0.3]
        return np.array(chosen)

    def _one_more(self, cells: list[int]) -> list[int]:
        basis = np.linalg.qr(self._columns[:, cells])[0]
        along = basis.T @ self._columns
        matches = np.maximum(self._matches - (self._wanted @ basis) @ along, 0)
        return [*cells, int(np.argmax(matches**2 / (self._norms * 1.001 - (along**2).sum(axis=0))))]

    def _jammers(self, cells: list[int]) -> Jammers | None:
        strengths = np.linalg.lstsq(self._columns[:, cells], self._wanted)[0].astype(float)
        return Jammers(self._grid[cells], strengths) if strengths.min() > 0 else None
