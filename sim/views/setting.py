"""A run's array, errors and jammers, in words."""

from collections import Counter

import numpy as np

from dtp.antenna.directions import angle_directions
from dtp.base.validation import counted, from_to
from dtp.formats.checking.describe import array_in_words
from sim.outcome.analysis import Analysis
from sim.outcome.summary import Summary, lag_remark
from sim.scenario.schema import Jammer

_JAMMED_DB = 3.0
_SOURCES = {
    "table": "came straight from the table",
    "cache": "had been solved earlier in the run",
    "optimised": "were re-optimised in real time",
    "adapted": "were adapted in real time to null what the readings showed",
}


def in_words(analysis: Analysis, summary: Summary) -> list[str]:
    scenario = analysis.timeline.scenario
    manifold = analysis.manifold
    active = from_to(*analysis.table.spec.active_range)
    lines = [f"Array: {array_in_words(manifold.antenna)}. Thinning keeps {active} on."]
    given = manifold.imperfections
    told = manifold.antenna.feed.hardware
    flaws = []
    if given.amplitude_error_db or given.phase_error_deg:
        flaws.append(
            f"errors of {given.amplitude_error_db:g} dB and {given.phase_error_deg:g}° RMS"
        )
    if network := manifold.circuit.network:
        flaws.append(
            "coupled elements" + ", with switches that reflect" * bool(network.off_reflection)
        )
    if given.state_error_db or given.state_error_deg:
        flaws.append(
            f"phase states that are uneven by {given.state_error_db:g} dB and "
            f"{given.state_error_deg:g}°"
        )
    files = {
        "phase_states": "phase states",
        "gain_states": "gain states",
        "element": "element pattern",
    }
    flaws += [f"its own {words}" for name, words in files.items() if getattr(given, name)]
    if (clips_db := scenario.receiver.saturation_db) is not None:
        flaws.append(f"a receiver that clips at {clips_db:g} dB")
    if (shared_db := scenario.receiver.shared_noise_db) is not None:
        flaws.append(f"{shared_db:g} dB of noise after the combiner")
    if given.leakage_db is not None:
        flaws.append(f"{given.leakage_db:g} dB of leakage")
    if failing := len({*manifold.stuck, *analysis.timeline.failures[-1].failed}):
        flaws.append(counted(failing, "broken element"))
    if given.calibrate:
        flaws.append(
            f"calibrated to {given.calibration_error_db:g} dB and {given.calibration_error_deg:g}°"
        )
    lines.append(f"Hardware: {'; '.join(flaws) or 'perfect'}.")
    if flaws:
        known = [name.replace("_", " ") for name in told.tables] + ["a calibration"] * (
            told.calibration is not None or given.calibrate
        )
        known += ["how the switches reflect"] * bool(told.coupling and told.coupling.off_reflection)
        known += ["the element's pattern"] * bool(manifold.antenna.geometry.element.kind) + [
            "where a beacon is"
        ] * bool(scenario.beacon)
        known += ["failures as they are reported"] * any(
            each.reported for each in scenario.failures
        )
        lines.append(f"dtp is told: the layout{''.join(f'; {each}' for each in known)}.")
    lines.append(_where_the_words_came_from(analysis))
    if found := analysis.trace.calibrated:
        measured = analysis.trace.calibration
        learned = " and the phase states" * bool(measured and measured.phase_states)
        broken = len(found.failed) + len(found.stuck_on)
        lines.append(
            f"Calibration: before the run, from a beacon. By its own estimate it leaves "
            f"{found.amplitude_error_db:.2f} dB and {found.phase_error_deg:.1f}°, and it found "
            f"{counted(broken, 'broken element')}{learned}. "
            "Every rival is given the same calibration."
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
        bearing = "its bearing is reported" if jammer.reported else "no one knows its bearing"
        name = jammer.name or f"Jammer {k}"
        power = f"{jammer.jnr_db:g} dB over one element's noise"
        lines.append(
            f"{name[0].upper()}{name[1:]}: {power}, {place}{when}{_habits(jammer)}; {bearing}."
        )
    if (fraction := _in_the_main_lobe(analysis)) > 0:
        lines.append(
            f"For {fraction:.1%} of the time a jammer is within the main lobe. Switches cannot "
            "null it there, and any other null there costs the target too."
        )
    for axis in manifold.antenna.geometry.difference_axes:
        if (loss_db := summary[f"{axis}_difference_jamming_db"]) > _JAMMED_DB:
            lines.append(
                f"The {axis} difference channel is jammed: it loses {loss_db:.1f} dB on average."
            )
    if scenario.radar.pfa:
        lines.append(
            f"Detection: {scenario.radar.pfa:g} false alarms a look, against noise and jamming "
            "alone. There is no clutter."
            + " No dwell points at a target."
            * (summary["detection_percent"] is None)
        )
    return (
        lines
        + [*filter(None, [lag_remark(summary)])]
        + ["There is no jammer."] * (not scenario.jammers)
    )


def _where_the_words_came_from(analysis: Analysis) -> str:
    words = [switching.word for switching in analysis.trace.switchings]
    sources = Counter(word.source for word in words)
    parts = [f"{count:,} {_SOURCES[source]}" for source, count in sources.most_common()]
    return (
        f"Words: of the {len(words):,} that were applied, {'; '.join(parts)}. Each began from a "
        f"look-up table of {counted(len(analysis.table), 'set')}, which was built before the run."
    )


def _habits(jammer: Jammer) -> str:
    habits = []
    if law := jammer.fluctuation:
        habits.append(
            "Rayleigh fading" if law == "rayleigh" else f"a power that varies by {law:g} dB"
        )
    if jammer.bandwidth_hz:
        habits.append(f"a band of {jammer.bandwidth_hz / 1e6:g} MHz")
    if jammer.echo:
        habits.append(f"an echo of {jammer.echo.level_db:g} dB")
    return f", with {' and '.join(habits)}" if habits else ""


def _in_the_main_lobe(analysis: Analysis) -> float:
    """Return the fraction of samples with a jammer within one lobe of the target."""
    geometry = analysis.manifold.antenna.geometry
    target = angle_directions(*analysis.target_bearing)[:, :2]
    within = np.zeros(len(target), bool)
    for bearing, on in zip(analysis.jammer_bearings, analysis.jammers_on, strict=True):
        lobes = geometry.to_own(angle_directions(*bearing)[:, :2] - target) / geometry.lobes
        within |= on & (np.linalg.norm(lobes[:, : geometry.axis_count], axis=1) < 1)
    return float(within.mean())
