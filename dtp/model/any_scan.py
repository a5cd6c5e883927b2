"""One array whose pattern bounds an array's patterns at every scan of a range.

If the elements are alike and steered exactly, the level at an offset Δ from the beam is

    |A(Δ)| / |A(0)| · g(s + Δ) / g(s),

where A is the array factor, g is the element's field and s is the scan, all in (u, v) times the
frequency over the centre frequency. Only g knows of s. So the bounding array has the element
G(Δ) = max over s of g(s + Δ) / g(s), and it is larger by a factor K that brings every offset that
any scan sees into its visible space. Its verdict at boresight, at Δ / K, holds for all the scans.
"""

import math
from dataclasses import replace

import numpy as np

from dtp.antenna import element as elements
from dtp.antenna.antenna import Antenna, Rating
from dtp.antenna.directions import Scan, angle_directions, direction_rows
from dtp.antenna.feed import Control, Feed
from dtp.antenna.geometry import Geometry
from dtp.antenna.hardware import Hardware
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Floats
from dtp.base.errors import InputError
from dtp.model.spec import Spec

PIXELS_FOR_A_PROOF, PIXELS_FOR_A_START = 128, 32
"""The number of pixels in a unit of u. G is rounded outwards by about three of them."""
_GROWTH_GUARD = 0.02  # of the growth allowed: between two probing scans it varies by far less
_PROBE_STEP_DEG = 15.0
_GRATING_LOBE_DB = -6.0
_WEAKEST_FIELD = 1e-3  # of the element's peak
_FREQUENCIES = 9


def check(spec: Spec) -> None:
    """Raise `InputError` if the spec has `any_scan`, and that cannot be proved for its array."""
    if spec.grid.any_scan and (cause := obstacle(spec)):
        raise InputError(
            f"table.any_scan: cannot be proved for this array, as {cause}. Leave it out, and the "
            "cover is proved at each scan of the grid"
        )


def obstacle(spec: Spec) -> str | None:
    """Return why a set cannot be proved for every scan of the spec's range, if it cannot."""
    geometry, feed = spec.antenna.geometry, spec.antenna.feed
    causes = {
        "phase codes round differently at each scan": feed.shifter,
        "coupling changes the pattern with the scan": feed.coupling,
        "the elements' heights change the pattern with the scan": not geometry.flat,
        "each element has a pattern of its own, so scanning does not just move the array's": (
            geometry.element.kind == elements.EMBEDDED
        ),
        "the feed changes the weights across the band": spec.antenna.dispersive,
        "masks follow the beam in angle, and the pattern follows it in (u, v)": spec.thinning.masks,
        "keep-outs stay where they are while the pattern moves": spec.accept.keep_out,
    }
    if cause := next((cause for cause, applies in causes.items() if applies), None):
        return cause
    if growth_at_boresight(spec) is None:
        return "the beam may reach the horizon at the range's edge, where its width is not bounded"
    return None


def probing_scans(spec: Spec) -> list[Scan]:
    """Return the scans at which the beam's width is measured: across the range, edges included."""
    az, el = (
        np.linspace(
            axis.start, axis.stop, math.ceil((axis.stop - axis.start) / _PROBE_STEP_DEG) + 1
        )
        for axis in spec.grid.scan_axes
    )
    return [Scan(az_deg=az_deg, el_deg=el_deg) for el_deg in el.tolist() for az_deg in az.tolist()]


def guarded_growth(spec: Spec) -> float:
    """Return the beam's growth that a probing scan may show."""
    allowed = spec.thinning.max_beam_growth
    return allowed - _GROWTH_GUARD * abs(allowed - 1)


def growth_at_boresight(spec: Spec) -> float | None:
    """Return the growth in (u, v) that keeps the beam within its limit, in angle, at the widest
    scan.

    A beam from x - a to x + a in sines has the half width h and the middle m in angle, where
    cos(m) sin(h) = a and sin(m) cos(h) = x. None if the beam may reach the horizon.
    """
    geometry = spec.antenna.geometry
    filled = Pattern(
        Antenna(Geometry(geometry.positions)), np.ones(geometry.size, np.complex64), Scan(), False
    )
    az, el = (math.radians(max(-axis.start, axis.stop)) for axis in spec.grid.scan_axes)
    growths = [guarded_growth(spec)]
    cuts = zip(filled.hpbw_deg(), (az, el), (math.cos(el), 1.0), strict=False)
    for width_deg, scan_rad, radius in cuts:
        x, a = math.sin(scan_rad), math.sin(math.radians(width_deg / 2)) / max(radius, 1e-9)
        if x and x + a >= 1:
            return None
        half_rad = growths[0] * (math.asin(min(x + a, 1)) - math.asin(max(x - a, -1))) / 2
        if x and x >= math.cos(half_rad) ** 2:
            return None
        if x:
            growths.append(math.sqrt(1 - (x / math.cos(half_rad)) ** 2) * math.sin(half_rad) / a)
    return min(growths)


class AnyScan:
    """The array that bounds every scan.

    Its `spec` has the limits that make its verdict hold for all of them.

    With `pixels` for a start, it only guides a search, and an array with phase codes has one too.
    """

    def __init__(self, spec: Spec, pixels: int = PIXELS_FOR_A_PROOF) -> None:
        antenna = spec.antenna
        geometry = antenna.geometry
        az, el = (max(-axis.start, axis.stop) for axis in spec.grid.scan_axes)
        self.dilation = geometry.band[1] + math.hypot(*Scan(az_deg=az, el_deg=el).uv)
        """The factor K by which the bounding array is larger."""
        self.level_offset_db = 0.0
        """The offset to add to the bounding array's levels."""
        bounding = self._geometry(geometry)
        peak_dbi = antenna.rating.peak_gain_dbi
        if geometry.element.kind or (not geometry.linear and has_a_grating_lobe(bounding)):
            far_field, self.level_offset_db, scan_loss_db = _worst_element(
                spec, self.dilation, pixels
            )
            bounding = self._geometry(geometry, elements.shared(far_field))
            boresight_db = 10 * math.log10(bounding.element_power(direction_rows(0, 0))[0])
            peak_dbi = None if peak_dbi is None else peak_dbi - scan_loss_db - boresight_db
        elif pixels == PIXELS_FOR_A_START and geometry.lattice and not has_a_grating_lobe(bounding):
            periods = [1 / axis.pitch for axis in geometry.lattice[: geometry.axis_count]]
            self.dilation = min(self.dilation, math.hypot(*periods) / 2)  # the rest repeats
            bounding = self._geometry(geometry)

        limits_db = {
            name: max(limit_db - self.level_offset_db, -200.0)
            for name in ("psll_db", "notch_db", "difference_psll_db")
            if (limit_db := getattr(spec.accept, name)) is not None
        }
        growth = growth_at_boresight(spec) or spec.thinning.max_beam_growth
        rating = Rating(peak_dbi, antenna.rating.element_power_dbm)
        self.spec = replace(
            spec,
            antenna=Antenna(bounding, _steered_exactly(antenna.feed), rating),
            accept=spec.accept.model_copy(update=limits_db),
            thinning=spec.thinning.model_copy(update={"max_beam_growth": growth}),
        )

    def _geometry(self, real: Geometry, element: elements.Element | None = None) -> Geometry:
        positions = real.positions * self.dilation
        return Geometry(positions, element, monopulse=real.monopulse, like=real)


def has_a_grating_lobe(geometry: Geometry) -> bool:
    filled = Pattern(Antenna(geometry), np.ones(geometry.size, np.complex64), Scan())
    return filled.psll_db() > _GRATING_LOBE_DB


def _steered_exactly(feed: Feed) -> Feed:
    """Return the feed with exact steering in place of phase codes.

    Phase codes cancel the calibration's phases, so exact steering in their place does too.
    """
    hardware: Hardware = replace(feed.hardware, delays=None, coupling=None, phase_states=None)
    if feed.shifter and hardware.calibration is not None:
        hardware = replace(hardware, calibration=np.abs(hardware.calibration) + 0j)
    control = Control(None, 0.0, feed.gain_bits, feed.control.gain_step_db)
    return Feed(feed.size, control, hardware)


def _worst_element(
    spec: Spec, dilation: float, pixels: int
) -> tuple[elements.FarField, float, float]:
    """Return the bounding element G at Δ / K, its level at boresight in dB, and the element's loss
    at the worst scan in dB.

    The true G has a cusp at Δ = 0, which would split the beam. So its top is raised to a flat one.
    """
    from scipy.ndimage import maximum_filter  # slow to import

    geometry = spec.antenna.geometry
    half = math.ceil(geometry.band[1] * pixels) + 1
    strongest, weakest, weakest_at_centre = _element_by_pixel(geometry, half, pixels)
    side = 2 * half + 1
    ratios = np.zeros((2 * side - 1, 2 * side - 1), np.float32)  # by offset, from -2 half
    rows, columns = _scan_pixels(spec, pixels) + half
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        seen = ratios[side - 1 - row :, side - 1 - column :][:side, :side]
        np.maximum(seen, strongest / weakest[row, column], out=seen)
    ratios = maximum_filter(ratios, 5)  # between nodes of the table, which lie a pixel apart

    steps = math.ceil(math.pi / 2 * dilation * pixels)
    theta, phi = np.linspace(0, np.pi / 2, steps + 1), np.linspace(0, 2 * np.pi, 4 * steps + 1)
    radii = dilation * np.sin(theta)
    at_u, at_v = (
        np.rint(np.outer(radii * pixels, part(phi))).astype(int).clip(-2 * half, 2 * half)
        for part in (np.cos, np.sin)
    )
    field = ratios[at_u + 2 * half, at_v + 2 * half]
    is_core = radii <= max(geometry.lobe_pair[: geometry.axis_count]) / 2 + 2 / pixels
    field[is_core] = top = field[is_core].max()
    far_field = elements.FarField(field[None, :, :, None], np.ones(1), theta, phi)
    scan_loss_db = -20 * math.log10(weakest_at_centre[rows, columns].min())
    return far_field, 20 * math.log10(top), scan_loss_db


def _element_by_pixel(geometry: Geometry, half: int, pixels: int) -> tuple[Floats, Floats, Floats]:
    """Return the element's field, from -`half` to `half` pixels in u and in v.

    These are its highest within a pixel and its lowest within half of one, each over the band and
    relative to boresight; and that lowest at the centre frequency, relative to its peak.
    """
    from scipy.ndimage import maximum_filter, minimum_filter

    axis = np.arange(-2 * half, 2 * half + 1) / (2 * pixels)
    radius = np.hypot(axis[:, None], axis)
    low, high = geometry.band
    known = geometry.element.frequency_ratios
    frequency_ratios = {
        *np.linspace(low, high, _FREQUENCIES),
        *known[(low < known) & (known < high)],
    } - {1.0}

    def field_at(frequency_ratio: float) -> Floats:
        shrink = np.maximum(radius, frequency_ratio)  # past the rim, it is the rim's
        power = geometry.element_power(
            direction_rows(axis[:, None] / shrink, axis / shrink, frequency_ratio)
        )
        return np.sqrt(power).reshape(radius.shape).clip(_WEAKEST_FIELD)

    at_centre = field_at(1.0)
    strongest = weakest = at_centre / at_centre[2 * half, 2 * half]
    for field in map(field_at, frequency_ratios):
        field /= field[2 * half, 2 * half]
        strongest, weakest = np.maximum(strongest, field), np.minimum(weakest, field)
    visible = np.where(radius <= high + 0.5 / pixels, strongest, 0).astype(np.float32)
    return (
        maximum_filter(visible, 5)[::2, ::2],
        minimum_filter(weakest.astype(np.float32), 3)[::2, ::2],
        minimum_filter(at_centre, 3)[::2, ::2],
    )


def _scan_pixels(spec: Spec, pixels: int) -> np.ndarray:
    """Return every pixel that the range of scans touches, as two rows: u and v."""
    az, el = (
        np.linspace(axis.start, axis.stop, math.ceil((axis.stop - axis.start) * pixels / 20) + 1)
        for axis in spec.grid.scan_axes
    )
    uv = angle_directions(az[:, None], el)[:, :2] * pixels
    return np.unique(np.rint(uv).astype(np.int32).view(np.int64)).view(np.int32).reshape(-1, 2).T
