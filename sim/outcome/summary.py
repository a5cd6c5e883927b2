"""A run in a few figures."""

from typing import Any

import numpy as np

from sim.outcome.analysis import Analysis, toggles_between
from sim.outcome.reception import Columns
from sim.scenario.figures import CONTENDERS, DIFFERENCE_FIGURES

_NOTABLE_LAG_DB = 0.5
Summary = dict[str, Any]
"""A number for each figure, or None for a fraction of nothing."""


def summarise(analysis: Analysis, series: Columns, triggers: Columns) -> Summary:
    """Return the figures of `SUMMARY_FIGURES`. Means of SINR and gain are of their dB values."""
    sinr_db, filled_db, fixed_db = (series[f"{p}sinr_db"].mean() for p in ("", "filled_", "fixed_"))
    worded = ~np.isnan(triggers["latency_ms"])
    latency_ms = triggers["latency_ms"][worded]
    outcome = triggers["outcome"]
    toggles = triggers["toggles"][worded][1:]
    has_a_beam = ~np.isnan(series["psll_db"])
    has_a_beam |= ~has_a_beam.any()  # the figures are then NaN, which becomes None
    psll_db = series["psll_db"][has_a_beam]
    gain_loss_db, eirp_loss_db = (
        series[name][has_a_beam].mean() for name in ("gain_loss_db", "eirp_loss_db")
    )
    lag_loss_db = (series["filled_gain_db"] - series["gain_db"])[has_a_beam].mean() - gain_loss_db
    duration_s = analysis.timeline.duration_s
    mean_w = analysis.heat.mean_w if analysis.heat else series["power_w"].mean()
    # A radar's range goes as the fourth root of what it radiates at the target and then receives.
    radiated_db = -eirp_loss_db - lag_loss_db
    clear_db = (series["sinr_db"] + series["jamming_db"] - series["no_jammer_sinr_db"])[
        has_a_beam
    ].mean()
    jammed_db = (series["sinr_db"] - series["filled_sinr_db"])[has_a_beam].mean()
    applied = [each.word for each in analysis.trace.switchings]
    promised = [
        n for depths in analysis.depths.values() for n in depths if n.promised_db <= n.asked_db
    ]
    held = [n.achieved_db is not None and n.achieved_db <= n.asked_db for n in promised]
    p5_db, taylor_p5_db = (np.percentile(series[f"{p}sinr_db"], 5) for p in ("", "taylor_"))
    figures = {
        "mean_sinr_db": sinr_db,
        "p5_sinr_db": p5_db,
        "filled_mean_sinr_db": filled_db,
        "fixed_mean_sinr_db": fixed_db,
        "sinr_over_filled_db": sinr_db - filled_db,
        "sinr_over_fixed_db": sinr_db - fixed_db,
        "median_psll_db": np.median(psll_db),
        "worst_psll_db": psll_db.max(),
        "mean_gain_db": series["gain_db"].mean(),
        "mean_active": series["active"].mean(),
        "mean_power_w": mean_w,
        "energy_j": mean_w * duration_s,
        "filled_energy_j": series["filled_power_w"].mean() * duration_s,
        "power_saved_percent": 100
        * (1 - series["active"].sum() / max(series["filled_active"].sum(), 1)),
        "mean_toggles": toggles.mean() if len(toggles) else None,
        "median_latency_ms": np.median(latency_ms),
        "p99_latency_ms": np.percentile(latency_ms, 99),
        "triggers": len(outcome),
        "acceptable_percent": 100 * triggers["acceptable"][worded].mean(),
        "table_percent": 100 * (outcome[worded] == "table").mean(),
        "superseded": (outcome == "superseded").sum(),
        "unanswered": (outcome == "unanswered").sum(),
        "missed_deadlines": triggers["missed_deadline"].sum(),
        **{
            f"{p}mean_sinr_db": series[f"{p}sinr_db"].mean()
            for p in ("taylor_", "phase_only_", "gain_phase_", "mvdr_", "no_jammer_")
        },
        "gain_loss_db": gain_loss_db,
        "eirp_loss_db": eirp_loss_db,
        "lag_loss_db": lag_loss_db,
        "clear_range_percent": 100 * 10 ** ((radiated_db + clear_db) / 40),
        "jammed_range_percent": 100 * 10 ** ((radiated_db + jammed_db) / 40),
        "toggles_per_s": sum(toggles_between(applied)) / duration_s,
        "notches_held_percent": 100 * np.mean(held) if held else None,
        "readings": analysis.trace.readings,
        "median_jamming_db": np.median(series["jamming_db"]),
        "p95_jamming_db": np.percentile(series["jamming_db"], 95),
        "p5_over_taylor_db": p5_db - taylor_p5_db,
        "missed_percent": 100 * triggers["missed_deadline"].mean(),
        "late_words": sum(ending.is_late for ending in analysis.trace.endings.values()),
        **{name: series[name].mean() for name in DIFFERENCE_FIGURES if name in series},
        **{f"{p}p5_sinr_db": np.percentile(series[f"{p}sinr_db"], 5) for p, _, _ in CONTENDERS[1:]},
    }
    if analysis.timeline.scenario.radar.pfa:
        for prefix, chance in analysis.detection().items():
            figures[f"{prefix}detection_percent"] = chance and 100 * chance
    if analysis.table.spec.accept.keep_out:
        figures |= analysis.site_figures()
    if analysis.heat:
        figures["peak_power_w"] = analysis.heat.watts.max()
    return {
        name: np.asarray(value).item() if value == value else None
        for name, value in figures.items()
    }


def lag_remark(summary: Summary) -> str | None:
    if (summary["lag_loss_db"] or 0.0) < _NOTABLE_LAG_DB:
        return None
    return (
        f"The beam lags its cues, which costs {summary['lag_loss_db']:.1f} dB more and "
        "is not a cost of "
        "thinning. Send the dwells ahead, with a larger programmer.look_ahead_s."
    )
