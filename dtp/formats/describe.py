"""What a spec's array is, in words, so that a misread file shows before any result does."""

from typing import Any

import numpy as np

from dtp.antenna import element
from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import angle_directions
from dtp.base.arrays import Floats
from dtp.formats.joining import runs_in_order
from dtp.formats.positions.placing import typical_spacing
from dtp.model.spec import Origin, Spec

CUT_DEG = np.linspace(-90, 90, 721)


def _lengths(wavelengths: Floats, origin: Origin) -> str:
    def listed(values: Floats) -> str:
        return " × ".join(f"{value:.4g}" for value in values)

    words = f"{listed(wavelengths)} wavelengths"
    if origin.unit == "wavelength":
        return words
    return f"{listed(wavelengths / origin.wavelengths_a_unit)} {origin.unit} ({words})"


def _extent(antenna: Antenna) -> Floats:
    extent = np.ptp(antenna.own, axis=0)
    return extent[extent > 1e-6]


def _element_kind(antenna: Antenna) -> str:
    return {
        element.ISOTROPIC: "isotropic elements",
        element.COSINE: f"cos^{antenna.element.cosine:g} elements",
        element.SHARED: "elements with one tabulated pattern",
        element.EMBEDDED: "elements with a pattern each",
    }[antenna.element.kind]


def array_in_words(antenna: Antenna, origin: Origin | None = None) -> str:
    shape = "a line" if antenna.collinear else "a plane"
    shape = shape if antenna.flat else f"{shape} with heights"
    turn = f", turned by {np.degrees(antenna.turn_rad):.3g}°" if antenna.turn_rad else ""
    extent = _lengths(_extent(antenna), origin or Origin())
    return f"{antenna.size:,} {_element_kind(antenna)} on {shape} of {extent}{turn}"


def element_cuts_db(antenna: Antenna) -> list[Floats]:
    """In azimuth and in elevation over `CUT_DEG`, relative to the element's peak."""
    cuts = angle_directions(CUT_DEG, 0.0), angle_directions(0.0, CUT_DEG)
    return [10 * np.log10(np.maximum(antenna.element_power(cut), 1e-12)) for cut in cuts]


def _element_figures(antenna: Antenna) -> dict[str, str]:
    if antenna.element.kind == element.ISOTROPIC:
        return {}
    az, el = (grid.ravel() for grid in np.meshgrid(CUT_DEG[::4], CUT_DEG[::4]))
    powers = antenna.element_power(angle_directions(az, el))
    top = int(np.argmax(powers - 1e-9 * np.hypot(az, el)))
    widths = [np.ptp(CUT_DEG[cut >= cut.max() - 3.0103]) for cut in element_cuts_db(antenna)]
    below_db = 10 * np.log10(powers[top] / max(powers[len(powers) // 2], 1e-30))
    return {
        "element peak": f"az {az[top]:g}°, el {el[top]:g}°; boresight is {below_db:.1f} dB lower",
        "element beamwidth": f"{widths[0]:.0f}° in azimuth, {widths[1]:.0f}° in elevation",
    }


def _hardware_figures(antenna: Antenna) -> dict[str, str]:
    hardware = antenna.hardware
    found = {}
    given = hardware.tolerances
    if hardware.calibration is not None:
        working = np.delete(hardware.calibration, hardware.failed)
        gain_db = 20 * np.log10(np.abs(working) + 1e-10)
        phase_deg = np.angle(working * working.mean().conj(), deg=True)
        gains = f"gains from {gain_db.min():.2f} to {gain_db.max():.2f} dB"
        found["calibration"] = f"{gains}; phases spread by {phase_deg.std():.1f}° RMS"
    for name, broken in (("dead elements", hardware.failed), ("stuck on", hardware.stuck_on)):
        if broken:
            found[name] = ", ".join(map(str, broken))
    if given.variance or given.leakage or hardware.calibration is not None:
        found["off elements"] = (
            "taken as matched loads; reflective switches cost some dB of notch depth"
        )
    if hardware.switches is not None:
        sizes = np.unique(hardware.switches, return_counts=True)[1]
        found["switches"] = f"{len(sizes)}, with {sizes.min()} to {sizes.max()} elements each"
    if given.leakage_db is not None:
        found["leakage"] = f"{given.leakage_db:g} dB"
    if given.variance:
        sizes_rms = f"{given.amplitude_error_db:g} dB and {given.phase_error_deg:g}° RMS"
        found["errors"] = f"{sizes_rms}, with a confidence of {given.confidence:g}"
    return found


def description(spec: Spec) -> dict[str, Any]:
    antenna = spec.antenna
    origin = spec.origin
    fewest, most = spec.active_range
    hertz = origin.frequency_hz
    low, high = (edge * (hertz or 0) / 1e9 for edge in antenna.band)
    edges = f"; the band is {low:.6g} to {high:.6g} GHz" if low < high else ""
    return {
        "array": array_in_words(antenna, origin),
        **{f"file {k}": note for k, note in enumerate(origin.notes, 1)},
        "elements": antenna.size,
        "on": f"{fewest} to {most}",
        "spacing": _lengths(np.array([typical_spacing(antenna.positions)]), origin),
        "extent": _lengths(_extent(antenna), origin),
        "frequency": hertz and f"{hertz / 1e9:.6g} GHz{edges}",
        **_element_figures(antenna),
        "phase bits": antenna.phase_bits,
        "phase trim": f"±{antenna.trim_steps} codes" if antenna.trim_steps else None,
        "monopulse": antenna.monopulse,
        **_hardware_figures(antenna),
        "element map": None if runs_in_order(origin.labels) else dict(enumerate(origin.labels)),
    }
