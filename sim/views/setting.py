"""A run's array, errors and jammers, in words."""

from dtp.formats.describe import array_in_words
from sim.outcome.analysis import Analysis


def in_words(analysis: Analysis) -> list[str]:
    scenario, manifold = analysis.timeline.scenario, analysis.manifold
    fewest, most = analysis.table.spec.active_range
    lines = [f"Array: {array_in_words(manifold.antenna)}. Thinning keeps {fewest} to {most} on."]
    given, flaws = manifold.imperfections, []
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
        name, power = jammer.name or f"Jammer {k}", f"{jammer.jnr_db:g} dB over one element's noise"
        lines.append(f"{name[0].upper()}{name[1:]}: {power}, {place}{when}; {known}.")
    return lines + ["There is no jammer."] * (not scenario.jammers)
