"""The ways to run an array that a scenario compares, and the figures of its summary."""

from typing import NamedTuple


class Contender(NamedTuple):
    prefix: str
    """The prefix of its columns."""
    label: str
    needs: str


CONTENDERS = (
    Contender("", "dynamic thinning", "a switch for each element or tile"),
    Contender("fixed_", "fixed thinned set", "fewer elements, and no switches"),
    Contender("filled_", "filled array", "every element on"),
    Contender("taylor_", "Taylor taper", "a fixed attenuator for each element (30 dB, n̄ = 4)"),
    Contender(
        "phase_only_",
        "phase-only nulling",
        "fine phase shifters, and every jammer's bearing, which it is told",
    ),
    Contender(
        "gain_phase_",
        "gain and phase nulling",
        "an attenuator and a phase shifter for each element, and every jammer's bearing, "
        "which it is told",
    ),
    Contender("mvdr_", "MVDR", "a receiver for each element"),
    Contender("no_jammer_", "no jammer", "nothing can do better: the filled array, unjammed"),
)
SUMMARY_FIGURES = {
    "mean_sinr_db": "mean SINR, dB",
    "p5_sinr_db": "5th percentile of SINR, dB",
    "filled_mean_sinr_db": "the filled array's mean SINR, dB",
    "fixed_mean_sinr_db": "a fixed set's mean SINR, dB",
    "sinr_over_filled_db": "SINR over the filled array's, dB",
    "sinr_over_fixed_db": "SINR over a fixed set's, dB",
    "median_psll_db": "median sidelobe level, dB",
    "worst_psll_db": "worst sidelobe level, dB",
    "mean_gain_db": "mean gain, dB",
    "mean_active": "mean count of elements on",
    "mean_power_w": "mean power, W",
    "energy_j": "energy, J",
    "filled_energy_j": "the filled array's energy, J",
    "power_saved_percent": "power saved, %",
    "mean_toggles": "mean toggles a word",
    "median_latency_ms": "median latency, ms",
    "p99_latency_ms": "99th percentile of latency, ms",
    "triggers": "triggers",
    "acceptable_percent": "words that were acceptable, %",
    "table_percent": "words from the table, %",
    "superseded": "triggers superseded",
    "unanswered": "triggers unanswered",
    "missed_deadlines": "deadlines missed",
    "taylor_mean_sinr_db": "a Taylor taper's mean SINR, dB",
    "phase_only_mean_sinr_db": "phase-only nulling's mean SINR, dB",
    "mvdr_mean_sinr_db": "MVDR's mean SINR, dB",
    "no_jammer_mean_sinr_db": "mean SINR with no jammer, dB",
    "gain_loss_db": "gain lost to thinning, dB",
    "eirp_loss_db": "EIRP lost to thinning, dB",
    "lag_loss_db": "gain lost to words that came after the beam had moved, dB",
    "clear_range_percent": "range beside the filled array's, unjammed, %",
    "jammed_range_percent": "range beside the filled array's, jammed, %",
    "toggles_per_s": "toggles a second",
    "notches_held_percent": "promised notches that held, %",
    "readings": "readings taken",
    "median_jamming_db": "median loss to jamming, dB",
    "p95_jamming_db": "95th percentile of the loss to jamming, dB",
    "p5_over_taylor_db": "5th percentile of SINR over a Taylor taper's, dB",
    "missed_percent": "deadlines missed, %",
    "late_words": "scheduled words that came late",
    "gain_phase_mean_sinr_db": "gain and phase nulling's mean SINR, dB",
} | {
    f"{prefix}p5_sinr_db": f"5th percentile of SINR with {label}, dB"
    for prefix, label, _ in CONTENDERS[1:]
}
"""Each figure's name, and what it is in words."""
DIFFERENCE_FIGURES = {
    f"{axis}_difference_jamming_db": f"mean loss to jamming in the {axis} difference channel, dB"
    for axis in ("az", "el")
}
"""The figure that only an array with a difference channel has."""
DETECTION_FIGURES = {
    f"{prefix}detection_percent": f"chance of detection{' with ' + label if prefix else ''}, %"
    for prefix, label, _ in CONTENDERS
}
"""The figures that only a scenario with `radar.pfa` has."""
SITE_FIGURES = {
    "sites_lit": "keep-outs that were ever lit",
    "site_lit_s": "time for which a keep-out was lit, s",
    "site_margin_db": "least margin under a keep-out's limit, dB",
    "blanked_percent": "time for which the array was blanked, %",
}
"""The figures that only a spec with keep-outs has."""
POWER_FIGURES = {"peak_power_w": "highest DC power, W"}
"""The figures that only a spec with `[power]` has."""
FIGURES = SUMMARY_FIGURES | DIFFERENCE_FIGURES | DETECTION_FIGURES | SITE_FIGURES | POWER_FIGURES
