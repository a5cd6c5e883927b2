"""A run as a matplotlib figure, for papers."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from dtp.plots.patterns import BLUE, COLOURS, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION
from sim.outcome.baselines import CONTENDERS

if TYPE_CHECKING:
    from sim.play.results import Results

_ARRAYS = (
    ("filled_", "filled array", GREY),
    ("fixed_", "fixed thinned set", ORANGE),
    ("", "dynamic thinning", BLUE),
)


def plot_results(results: "Results") -> Figure:
    """SINR, the level towards each jammer, sidelobes, elements on and latency, over time."""
    series, triggers, names = results.series, results.triggers, results.headline()["jammers"]
    figure = Figure(figsize=(9, 8 + 2 * bool(names)), layout="constrained")
    sinr, *jammed, psll, active, latency = figure.subplots(4 + bool(names), sharex=True)
    figure.suptitle(results.scenario.name, parse_math=False)
    panels = (
        (sinr, "sinr_db", "SINR (dB)"),
        (psll, "psll_db", "Sidelobes (dB)"),
        (active, "active", "Elements on"),
    )
    for axes, column, label in panels:
        for prefix, name, colour in _ARRAYS:
            axes.plot(
                series["time_s"], series[prefix + column], color=colour, linewidth=0.9, label=name
            )
        axes.set_ylabel(label)
    for (prefix, name, _), colour in zip(
        CONTENDERS[3:], (GREEN, PURPLE, SKY, "black"), strict=True
    ):
        sinr.plot(
            series["time_s"],
            series[f"{prefix}sinr_db"],
            color=colour,
            linewidth=0.6,
            label=name,
            zorder=1,
        )
    sinr.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    for k, name in enumerate(names):
        level_db = np.where(series[f"jammer_{k}_on"], series[f"jammer_{k}_db"], np.nan)
        jammed[0].plot(
            series["time_s"],
            level_db,
            color=COLOURS[k % 8],
            linewidth=0.9,
            label=name.replace("$", r"\$"),
        )
    for axes in jammed:
        axes.set(ylabel="Towards jammers (dB)", ylim=(-75, 3))
        axes.legend(ncols=4, loc="upper right")
    for source, colour, marker in (
        ("table", BLUE, "."),
        ("cache", GREEN, "+"),
        ("optimised", VERMILION, "x"),
        ("adapted", PURPLE, "D"),
    ):
        chosen = triggers["outcome"] == source
        latency.plot(
            triggers["time_s"][chosen],
            triggers["latency_ms"][chosen],
            marker,
            color=colour,
            markersize=4,
            label=source,
        )
    latency.set(ylabel="Latency (ms)", xlabel="Time (s)")
    if np.nanmax(triggers["latency_ms"]) > 0:
        latency.set_yscale("log")
    latency.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure
