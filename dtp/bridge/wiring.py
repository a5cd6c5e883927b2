"""The wiring check: from two calibrations, with the beacon at two places.

Each element's own response cancels in their ratio. What is left is the change of the beacon's wave
at the element that a channel really drives, or its conjugate if the phase has the other sign.
"""

from typing import NamedTuple

import numpy as np

from dtp.antenna import layout
from dtp.antenna.geometry import Geometry
from dtp.base.arrays import Complexes, Ints

_FITS_DEG = 12.0  # RMS: calibrations leave less, with a margin for a beacon's place
_CLEARLY_WORSE = 2.0  # times the best one's misfit
_MOST_ASSIGNED = 64  # elements: more have phases too close to tell one from the next


class Finding(NamedTuple):
    is_right: bool | None
    """Whether the wiring is right; None if the two places cannot tell."""
    advice: str
    misfit_deg: float
    order: list[int] | None = None
    """The element that each number of a word really drives, if the wiring is wrong."""


class _Wiring(NamedTuple):
    misfit_deg: float
    sign: int
    order: Ints

    @property
    def is_in_order(self) -> bool:
        return bool((self.order == np.arange(len(self.order))).all())


def check_wiring(geometry: Geometry, ratios: Complexes, change: Complexes) -> Finding:
    """Find the order of the elements and the sign of the phase that explain two calibrations.

    `ratios` are the second calibration's responses over the first's; NaN for a broken element.

    `change` is the second beacon's wave over the first's, as both calibrations took it to be.
    """
    is_read = np.isfinite(ratios)
    expected = np.exp(1j * np.angle(change))
    seen = np.exp(1j * np.angle(np.where(is_read, ratios, 1))) * expected

    def tried(sign: int, order: Ints) -> _Wiring:
        left = (seen * expected[order] ** -sign)[is_read]
        return _Wiring(float(np.angle(left * left.sum().conj(), deg=True).std()), sign, order)

    usual = [tried(sign, order) for order in _turned_over(geometry) for sign in (1, -1)]
    fitting = _as_good_as_the_best(usual)
    if not fitting and geometry.size <= _MOST_ASSIGNED and is_read.all():
        return _scrambled(
            [tried(sign, _assigned(seen, expected**sign)) for sign in (1, -1)], expected, usual[0]
        )
    if not fitting:
        return _unexplained(usual[0])
    best = fitting[0]
    if best is usual[0]:
        # Reversing both the order and the sign changes no far-field power, so it is harmless.
        if any(each.sign == -1 and each.is_in_order for each in fitting):
            return Finding(
                None,
                "the beacon's two places are too alike to tell; move it further, along the array",
                best.misfit_deg,
            )
        others = [each for each in fitting[1:] if each.sign == 1]
        unseen = "; but this move of the beacon cannot show the order along the other axis" * bool(
            others
        )
        return Finding(
            True,
            f"the order of the elements and the sign of the phase are right{unseen}",
            best.misfit_deg,
        )
    of_sign = next((each for each in fitting if each.is_in_order), None)
    of_order = next((each for each in fitting if each.sign == 1), None)
    if of_sign and of_order:
        advice = (
            "either the phase has the other sign, or the elements are in reverse order. From the "
            "far field the two "
            "give the same powers, so change just one: set phase_sign = -1, or reverse the "
            "channels. To tell which "
            "it is, put the beacon at two ranges, one of them near the array, and give both "
            "with --range-m"
        )
        return Finding(False, advice, best.misfit_deg, of_order.order.tolist())
    return _to_change(of_sign or of_order or best)


def _as_good_as_the_best(wirings: list[_Wiring]) -> list[_Wiring]:
    least_deg = min(each.misfit_deg for each in wirings)
    bar_deg = min(max(_CLEARLY_WORSE * least_deg, least_deg + 1), _FITS_DEG)
    return [each for each in wirings if each.misfit_deg <= bar_deg]


def _turned_over(geometry: Geometry) -> list[Ints]:
    """Return the right order, and each that mirrors or transposes the layout onto itself."""
    x, y, z = geometry.own.T
    orders = {}
    for a, b in ((x, y), (y, x)):
        for along, across in ((1, 1), (-1, -1), (-1, 1), (1, -1)):
            distances, order = layout.nearest(
                geometry.own, np.column_stack([along * a, across * b, z])
            )
            if distances.max() < 0.05:
                orders[order.tobytes()] = order
    return list(orders.values())


def _assigned(seen: Complexes, expected: Complexes) -> Ints:
    """Return the order that fits best.

    No reading shows a common phase, so each anchor for it is tried.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    options = []
    for common in seen[0] / expected:
        costs = np.angle(seen[:, None] / (common * expected)) ** 2
        rows, order = linear_sum_assignment(costs)
        options.append((float(costs[rows, order].sum()), order))
    return min(options, key=lambda each: each[0])[1]


def _scrambled(wirings: list[_Wiring], expected: Complexes, as_given: _Wiring) -> Finding:
    phases_deg = np.sort(np.angle(expected, deg=True))
    gaps_deg = np.diff(phases_deg, append=phases_deg[0] + 360)
    fitting = _as_good_as_the_best(wirings)
    if not fitting:
        return _unexplained(as_given)
    best = min(fitting, key=lambda each: (each.sign < 0, each.misfit_deg))
    # Phases that are close may be swapped, and ones that go evenly round the circle may be shifted.
    if gaps_deg.min() < 4 * best.misfit_deg or gaps_deg.max() < 1.5 * np.median(gaps_deg):
        advice = (
            "the elements are out of order. To see how, move the beacon less than one lobe, so "
            "that each element's phase changes by another amount"
        )
        return Finding(False, advice, as_given.misfit_deg)
    return _to_change(best)


def _unexplained(as_given: _Wiring) -> Finding:
    advice = (
        "no order and sign explain the two calibrations; check the beacon's bearings, the spacing "
        "and the frequency"
    )
    return Finding(False, advice, as_given.misfit_deg)


def _to_change(wiring: _Wiring) -> Finding:
    changes = ["the phase has the other sign: change phase_sign"] * (wiring.sign < 0)
    if not wiring.is_in_order:
        changes.append(
            "the elements are in another order: in the channels, put order[k] in place of each k"
        )
    order = None if wiring.is_in_order else wiring.order.tolist()
    return Finding(False, "; ".join(changes), wiring.misfit_deg, order)
