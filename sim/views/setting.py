"""A run's array, errors and jammers, in words."""

import numpy as np

from dtp.antenna.directions import angle_directions
from dtp.formats.describe import array_in_words
from sim.outcome.analysis import Analysis


def in_words(analysis: Analysis) -> list[str]:
    scenario = analysis.timeline.scenario
    manifold = analysis.manifold
    fewest, most = analysis.table.spec.active_range
    lines = [f"Array: {array_in_words(manifold.antenna)}. Thinning keeps {fewest} to {most} on."]
    given = manifold.imperfections
    flaws = []
    if given.amplitude_error_db or given.phase_error_deg:
        flaws.append(
            f"errors of {given.amplitude_error_db:g} dB and {given.phase_error_deg:g}° RMS"
        )
    if given.leakage_db is not None:
        flaws.append(f"{given.leakage_db:g} dB of leakage")
    if failing := len({*manifold.stuck, *analysis.timeline.failures[-1].failed}):
        flaws.append(f"{failing} elements that fail or stick")
    if given.calibrate:
        flaws.append(
            f"calibrated to {given.calibration_error_db:g} dB and {given.calibration_error_deg:g}°"
        )
    lines.append(f"Hardware: {'; '.join(flaws) or 'perfect'}.")
    if found := analysis.trace.calibrated:
        broken = len(found.failed) + len(found.stuck_on)
        lines.append(
            f"Calibration: before the run, from a beacon. By its own estimate it leaves "
            f"{found.amplitude_error_db:.2f} dB and {found.phase_error_deg:.1f}°, and it found "
            f"{broken} broken elements. Every rival is given the same calibration."
        )
    for k, (jammer, (az, el)) in enumerate(
        zip(scenario.jammers, analysis.jammer_bearings, strict=True)
    ):
        on = analysis.jammers_on[k]
        if not on.any():
            lines.append(f"{jammer.name or f'Jammer {k}'}: never on.")
            continue
        ends = [
            f"az {a:.1f}°" + (f", el {e:.1f}°" if el.any() else "")
            for a, e in zip(az[on][[0, -1]], el[on][[0, -1]], strict=True)
        ]
        place = f"at {ends[0]}" if ends[0] == ends[1] else f"moving from {ends[0]} to {ends[1]}"
        times_s = analysis.timeline.time_s[on]
        how = "blinking" if jammer.blink else "on"
        when = "" if on.all() else f", {how} from {times_s[0]:.1f} to {times_s[-1]:.1f} s"
        known = "its bearing is reported" if jammer.reported else "no one knows its bearing"
        name = jammer.name or f"Jammer {k}"
        power = f"{jammer.jnr_db:g} dB over one element's noise"
        lines.append(f"{name[0].upper()}{name[1:]}: {power}, {place}{when}; {known}.")
    if (share := _in_the_main_lobe(analysis)) > 0:
        lines.append(
            f"For {share:.1%} of the time a jammer is within the main lobe. Switches cannot null "
            "it there, and any other null there costs the target too."
        )
    return lines + ["There is no jammer."] * (not scenario.jammers)


def _in_the_main_lobe(analysis: Analysis) -> float:
    """The share of samples with a jammer within one lobe of the target."""
    antenna = analysis.manifold.antenna
    target = angle_directions(*analysis.target_bearing)[:, :2]
    within = np.zeros(len(target), bool)
    for bearing, on in zip(analysis.jammer_bearings, analysis.jammers_on, strict=True):
        lobes = antenna.to_own(angle_directions(*bearing)[:, :2] - target) / antenna.lobes
        within |= on & (np.linalg.norm(lobes[:, : 2 - antenna.collinear], axis=1) < 1)
    return float(within.mean())
