"""The array factor of any layout on a grid of (u, v) along its own axes."""

import math

import numpy as np

from dtp.antenna.kernels.fft import FftAxis, from_grid, to_grid
from dtp.antenna.kernels.fields import TAPS
from dtp.antenna.layout import find_lattice_axis
from dtp.base.arrays import Complexes, Floats, Ints

SAMPLES_PER_LOBE = 4
_COARSEST_STEP = 1 / 24  # a small array's grid must still follow its element pattern
_ON_LATTICE_WAVELENGTHS = 1e-7  # any further off, a deep notch would show it
_LEAST_OVERSAMPLING = 1.4  # with less, spreading needs too many places an element
_SERIES_ERROR = 3e-5  # of one element's field, so it adds up to far below any notch
_MOST_GRID_VALUES = 1 << 27


class Transform:
    """The transform from weights to a grid of the array factor.

    Heights are expanded in Chebyshev polynomials of w, with a layer of the grid for each term.

    `points` are centred, in the array's own axes. The grid covers `reach` times visible space.
    """

    def __init__(
        self,
        points: Floats,
        lobes: Floats,
        reach: float,
        linear: bool,
        per_lobe: int = SAMPLES_PER_LOBE,
    ) -> None:
        self._x, self.u, self.step_u = _plan(points[:, 0], lobes[0], reach, per_lobe)
        self._y, self.v, self.step_v = _plan(
            points[:, 1], 0 if linear else lobes[1], reach, per_lobe
        )
        self.axes = self._x, self._y
        self.cells = len(self.u) * len(self.v)
        self.reach = reach
        most_layers = min(len(points) // TAPS, _MOST_GRID_VALUES // self.cells)
        self._series = _height_series(points[:, 2], reach, most_layers)
        self.layers = 0 if self._series is None else len(self._series)
        """0 if there would be so many that direct sums are the better way."""

    def forward(self, weights: Complexes) -> Complexes:
        """Return the array factor on the grid, as if the array were flat."""
        return to_grid(np.ascontiguousarray(weights, np.complex64)[None], self._x, self._y)

    def layered(self, weights: Complexes) -> Complexes:
        if self._series is None or self.layers == 1:
            return self.forward(weights)
        return to_grid(self._series * np.asarray(weights, np.complex64), self._x, self._y)

    def adjoint(self, grid: Complexes) -> Complexes:
        return from_grid(np.ascontiguousarray(grid, np.complex64), self._x, self._y)


def _height_series(heights: Floats, reach: float, most_terms: int) -> Complexes | None:
    """Return the coefficients of exp(j2π z w), for w from 0 to `reach`, by term and element."""
    swing = math.pi * reach * float(np.abs(heights).max())
    if swing < 1e-8:
        return np.ones((1, 1), np.complex64)
    count = 2
    # Term m is a Bessel function, below 2 (swing / 2)^m / m!.
    while count * math.log(swing / 2) - math.lgamma(count + 1) > math.log(_SERIES_ERROR / 2):
        count += 1
    if count > most_terms:
        return None
    angles = (np.arange(count) + 0.5) * np.pi / count
    values = np.exp(1j * np.pi * reach * np.outer(1 + np.cos(angles), heights))
    terms = np.cos(np.outer(np.arange(count), angles)) @ values * (2 / count)
    terms[0] /= 2
    return terms.astype(np.complex64)


def _plan(
    values: Floats, lobe: float, reach: float, per_lobe: int
) -> tuple[FftAxis, Floats, float]:
    """Return the plan along one axis, the grid's values on it, and their step.

    A lobe of 0 gives one.
    """
    whole = np.ones((len(values), 1))
    if not lobe:
        return _axis(np.zeros(len(values), np.int64), whole, 1, 1, 1, 0), np.zeros(1), 2.0

    def half_of(step: float) -> int:
        return math.ceil(reach / step) + TAPS // 2

    length = 32
    kernel_width = 7
    while True:  # the shortest transform that resolves the lobes and leaves room for the kernel
        places = length // per_lobe
        step = min(
            _COARSEST_STEP, (places - kernel_width - 1) / length / (float(np.ptp(values)) + 1e-9)
        )
        if step > 0 and (oversampling := length / (2 * half_of(step))) >= _LEAST_OVERSAMPLING:
            break
        length *= 2
    if lattice := find_lattice_axis(values, _ON_LATTICE_WAVELENGTHS):
        least = max(per_lobe * lattice.sites, math.ceil(1 / (lattice.pitch * _COARSEST_STEP)))
        if least <= 2 * length:
            length = 1 << (least - 1).bit_length()
            step = 1 / (lattice.pitch * length)
            plan = _axis(lattice.index, whole, lattice.sites, per_lobe, length, half_of(step))
            return plan, np.arange(-half_of(step), half_of(step) + 1) * step, step
    kernel_width -= oversampling >= 1.7
    # The "exponential of a semicircle" of Barnett, Magland and af Klinteberg (2019).
    sharpness = 0.97 * math.pi * kernel_width * (1 - 0.5 / oversampling)

    def bump(offsets: Floats) -> Floats:
        return np.exp(
            sharpness * (np.sqrt(np.maximum(1 - (2 * offsets / kernel_width) ** 2, 0)) - 1)
        )

    at = values * length * step + (places - 1) / 2
    first = np.ceil(at - kernel_width / 2).astype(np.int64)
    fractions = bump(first[:, None] + np.arange(kernel_width) - at[:, None])
    plan = _axis(first, fractions, places, per_lobe, length, half_of(step))
    bins = np.arange(-half_of(step), half_of(step) + 1)
    nodes = (np.arange(32) + 0.5) * kernel_width / 64
    blur = np.cos(2 * np.pi * np.outer(bins / length, nodes)) @ bump(nodes) * kernel_width / 32
    return plan._replace(centring=(plan.centring / blur).astype(np.complex64)), bins * step, step


def _axis(
    sites: Ints, fractions: Floats, places: int, padding: int, length: int, half: int
) -> FftAxis:
    bits = length.bit_length() - 1
    bins = np.arange(-half, half + 1)
    digits = np.arange(places)[:, None] >> np.arange(bits) & 1
    angles = np.concatenate(
        [[0], *(np.pi * np.arange(1 << bit) / (1 << bit) for bit in range(bits))]
    )
    return FftAxis(
        sites,
        fractions.astype(np.float32),
        digits @ (1 << np.arange(bits)[::-1]),
        padding,
        np.cos(angles).astype(np.float32),
        np.sin(angles).astype(np.float32),
        bins % length,
        np.exp(-1j * np.pi * (places - 1) * bins / length).astype(np.complex64),
    )
