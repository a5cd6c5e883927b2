"""What a spec's array is, in words, so that a misread file shows before any result does."""

from typing import Any

import numpy as np

from dtp.antenna import element
from dtp.antenna.antenna import Antenna
from dtp.antenna.coupling import Coupling
from dtp.antenna.directions import angle_directions
from dtp.antenna.states import States
from dtp.antenna.supply import Supply
from dtp.base.arrays import Floats
from dtp.base.validation import from_to
from dtp.formats.positions.placing import typical_spacing
from dtp.formats.sheets.joining import runs_in_order
from dtp.model.demand import Demand
from dtp.model.goal import Goal
from dtp.model.spec import KeepOut, Origin, Spec

CUT_DEG = np.linspace(-90, 90, 721)


def _lengths(wavelengths: Floats, origin: Origin) -> str:
    def listed(values: Floats) -> str:
        return " × ".join(f"{value:.4g}" for value in values)

    words = f"{listed(wavelengths)} wavelengths"
    if origin.unit == "wavelength":
        return words
    return f"{listed(wavelengths / origin.wavelengths_a_unit)} {origin.unit} ({words})"


def _extent(antenna: Antenna) -> Floats:
    extent = np.ptp(antenna.geometry.own, axis=0)
    return extent[extent > 1e-6]


def _element_kind(antenna: Antenna) -> str:
    return {
        element.ISOTROPIC: "isotropic elements",
        element.COSINE: f"cos^{antenna.geometry.element.cosine:g} elements",
        element.SHARED: "elements with one tabulated pattern",
        element.EMBEDDED: "elements with a pattern each",
    }[antenna.geometry.element.kind]


def array_in_words(antenna: Antenna, origin: Origin | None = None) -> str:
    shape = "a line" if antenna.geometry.collinear else "a plane"
    shape = shape if antenna.geometry.flat else f"{shape} with heights"
    turn = (
        f", turned by {np.degrees(antenna.geometry.turn_rad):.3g}°"
        if antenna.geometry.turn_rad
        else ""
    )
    extent = _lengths(_extent(antenna), origin or Origin())
    return f"{antenna.size:,} {_element_kind(antenna)} on {shape} of {extent}{turn}"


def element_cuts_db(antenna: Antenna) -> list[Floats]:
    """Return the element's pattern in azimuth and in elevation over `CUT_DEG`, relative to the
    element's peak."""
    cuts = angle_directions(CUT_DEG, 0.0), angle_directions(0.0, CUT_DEG)
    return [10 * np.log10(np.maximum(antenna.geometry.element_power(cut), 1e-12)) for cut in cuts]


def _element_figures(antenna: Antenna) -> dict[str, str]:
    if antenna.geometry.element.kind == element.ISOTROPIC:
        return {}
    az, el = (grid.ravel() for grid in np.meshgrid(CUT_DEG[::4], CUT_DEG[::4]))
    powers = antenna.geometry.element_power(angle_directions(az, el))
    top = int(np.argmax(powers - 1e-9 * np.hypot(az, el)))
    widths = [np.ptp(CUT_DEG[cut >= cut.max() - 3.0103]) for cut in element_cuts_db(antenna)]
    below_db = 10 * np.log10(powers[top] / max(powers[len(powers) // 2], 1e-30))
    return {
        "element peak": f"az {az[top]:g}°, el {el[top]:g}°; boresight is {below_db:.1f} dB lower",
        "element beamwidth": f"{widths[0]:.0f}° in azimuth, {widths[1]:.0f}° in elevation",
    }


def _coupling_figures(antenna: Antenna, coupling: Coupling) -> dict[str, str]:
    sizes = np.abs(coupling.s)
    own_db, mutual_db = (
        20 * np.log10(each.max() + 1e-15)
        for each in (sizes.diagonal(), sizes - np.diag(sizes.diagonal()))
    )
    reflection = coupling.off_reflection
    return {
        "coupling": f"up to {mutual_db:.1f} dB between ports; the worst match is {own_db:.1f} dB",
        "off elements": f"reflect {abs(reflection):.2g} at {np.angle(reflection, deg=True):.0f}°"
        if reflection
        else "are matched loads; if the switches reflect, give hardware.off_reflection",
    }


def _left_out_by_one_pattern(antenna: Antenna) -> str | None:
    """Return a remark on what one pattern for all elements leaves out, if it does.

    Embedded pattern k is about one element's times Σ_j (I - S)_jk exp(j 2π (r_j - r_k)·d).
    """
    geometry = antenna.geometry
    coupling = antenna.feed.hardware.coupling
    kind = geometry.element.kind
    if kind == element.EMBEDDED or (coupling.isolated if coupling else kind != element.SHARED):
        return None
    remedy = "give each element's own pattern, or an isolated one with the coupling"
    if coupling is None:
        return (
            "leaves out how elements at the array's edges differ, which fills deep "
            f"notches; {remedy}"
        )
    angles_deg = np.arange(-60, 61, 15.0)
    directions = angle_directions(angles_deg[:, None], angles_deg[::2] * (not geometry.linear))
    waves = np.exp(2j * np.pi * directions[:, :3] @ geometry.positions.T)
    factors = 1 - waves @ coupling.s / waves
    differences = np.abs(factors / factors.mean(axis=1, keepdims=True) - 1) ** 2
    worst_db = 10 * np.log10(differences.mean(axis=0).max() + 1e-30)
    floor_db = 10 * np.log10(differences.mean() / geometry.size + 1e-30)
    return (
        f"leaves out how elements at the array's edges differ: by up to {worst_db:.0f} dB of "
        "their field, "
        f"which fills notches to about {floor_db:.0f} dB; {remedy}"
    )


def _states_in_words(states: States) -> str:
    values = states.at(1.0)
    gain_db = 20 * np.log10(np.abs(values))
    phases_deg = np.sort(np.angle(values, deg=True) % 360, axis=1)
    span_deg = 360 - np.diff(phases_deg, append=phases_deg[:, :1] + 360).max()
    return (
        f"{len(states.codes)} codes; gains from {gain_db.min():.2f} to {gain_db.max():.2f} dB; "
        f"phases span {span_deg:.0f}°"
    )


def _hardware_figures(antenna: Antenna) -> dict[str, str]:
    hardware = antenna.feed.hardware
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
    if hardware.coupling:
        found |= _coupling_figures(antenna, hardware.coupling)
    elif not hardware.ideal or antenna.geometry.element.kind > element.COSINE:
        found["off elements"] = (
            "taken as matched loads; for switches that reflect, give hardware.coupling and "
            "off_reflection"
        )
    if left_out := _left_out_by_one_pattern(antenna):
        found["one pattern"] = left_out
    for kind, states in (("phase", hardware.phase_states), ("gain", hardware.gain_states)):
        if states:
            found[f"{kind} states"] = _states_in_words(states)
    if hardware.switches is not None:
        sizes = np.unique(hardware.switches, return_counts=True)[1]
        found["switches"] = f"{len(sizes)}, with {from_to(sizes.min(), sizes.max())} in each"
    if given.leakage_db is not None:
        found["leakage"] = f"{given.leakage_db:g} dB"
    if given.variance:
        sizes_rms = f"{given.amplitude_error_db:g} dB and {given.phase_error_deg:g}° RMS"
        found["errors"] = f"{sizes_rms}, with a confidence of {given.confidence:g}"
    return found


def _supply_figures(supply: Supply | None) -> dict[str, str]:
    if supply is None:
        return {}
    found = {"power": f"{supply.element_w:g} W an element; {supply.filled_w:g} W when filled"}
    sizes = supply.counts(np.ones(supply.size, bool))
    for grouping, span in supply.spans():
        own = sizes[span]
        words = f"{len(own)}, with {from_to(own.min(), own.max())} elements in each"
        words += f"; {grouping.awake_w:g} W while awake" * bool(grouping.awake_w)
        words += f"; at most {grouping.max_on} on" * (grouping.max_on is not None)
        found[f"group {grouping.name}"] = words
    return found


def site_in_words(site: KeepOut, usual_db: float) -> str:
    az_low, az_high, el_low, el_high = site.edges_deg
    place = f"az {az_low:g}° to {az_high:g}°, el {el_low:g}° to {el_high:g}°"
    limit = f"{site.depth_db or usual_db:g} dB of the beam"
    limit = limit if site.max_eirp_dbm is None else f"{site.max_eirp_dbm:g} dBm of EIRP"
    return f"{site.name + ', ' if site.name else ''}{place}, at most {limit}"


def _filled_figures(spec: Spec) -> dict[str, float]:
    if spec.antenna.rating.peak_gain_dbi is None:  # then no kernel need be loaded
        return {}
    figures = Goal(spec, Demand()).filled_gain.figures(2)
    return {f"filled {name}": value for name, value in figures.items() if "loss" not in name}


def description(spec: Spec) -> dict[str, Any]:
    antenna = spec.antenna
    origin = spec.origin
    fewest, most = spec.active_range
    hertz = origin.frequency_hz
    low, high = (edge * (hertz or 0) / 1e9 for edge in antenna.geometry.band)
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
        "phase trim": f"±{antenna.feed.control.phase_trim_deg:g}°" if antenna.feed.trims else None,
        "gain bits": antenna.feed.gain_bits,
        **_filled_figures(spec),
        "monopulse": antenna.geometry.monopulse,
        **_hardware_figures(antenna),
        **_supply_figures(antenna.feed.hardware.supply),
        **{
            f"keep-out {k}": site_in_words(site, spec.accept.notch_db)
            for k, site in enumerate(spec.accept.keep_out)
        },
        "element map": None if runs_in_order(origin.labels) else dict(enumerate(origin.labels)),
    }
