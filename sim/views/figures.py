"""A run as a matplotlib figure, for papers."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dtp.base.arrays import Floats
from dtp.plots.patterns import BLUE, COLOURS, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION
from sim.outcome.analysis import Columns
from sim.outcome.baselines import CONTENDERS
from sim.views.charts import summarised

if TYPE_CHECKING:
    from sim.play.results import Results

_CONTENDER_COLOURS = (BLUE, ORANGE, GREY, GREEN, PURPLE, SKY, "black")


def plot_results(results: "Results") -> Figure:
    """SINR, the level towards each jammer, sidelobes, elements on and latency, over time.

    Each line is the median of a short stretch, and the band is dynamic thinning's whole range.
    """
    series = results.series
    names = results.headline()["jammers"]
    figure = Figure(figsize=(9, 9 + 2 * bool(names)), layout="constrained")
    heights = [2] + [1] * (3 + bool(names))
    sinr, *jammed, psll, active, latency = figure.subplots(
        len(heights), sharex=True, height_ratios=heights
    )
    figure.suptitle(results.scenario.name, parse_math=False)
    for axes, column, label in (
        (sinr, "sinr_db", "SINR (dB)"),
        (psll, "psll_db", "Sidelobes (dB)"),
        (active, "active", "Elements on"),
    ):
        for (prefix, name, _), colour in zip(CONTENDERS, _CONTENDER_COLOURS, strict=True):
            if prefix + column in series:
                _plot_stretches(axes, series, series[prefix + column], name, colour, not prefix)
        axes.set_ylabel(label)
    for k, name in enumerate(names):
        level_db = np.where(series[f"jammer_{k}_on"], series[f"jammer_{k}_db"], np.nan)
        _plot_stretches(jammed[0], series, level_db, name.replace("$", r"\$"), COLOURS[k % 8], True)
        jammed[0].set(ylabel="Towards jammers (dB)", ylim=(-75, 3))
    _plot_latency(latency, results.triggers)
    for axes in (sinr, *jammed, latency):
        axes.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure


def _plot_stretches(
    axes: Axes, series: Columns, values: Floats, label: str, colour: str, is_main: bool
) -> None:
    line = {
        name: np.array(each, float) for name, each in summarised(series["time_s"], values).items()
    }
    style = {"linewidth": 1.6, "zorder": 3} if is_main else {"linewidth": 0.9, "zorder": 2}
    axes.plot(line["x"], line["y"], color=colour, label=label)[0].update(style)
    if is_main:
        axes.fill_between(line["x"], line["low"], line["high"], color=colour, alpha=0.15, lw=0)


def _plot_latency(axes: Axes, triggers: Columns) -> None:
    for source, colour, marker in (
        ("table", BLUE, "."),
        ("cache", GREEN, "+"),
        ("optimised", VERMILION, "x"),
        ("adapted", PURPLE, "D"),
    ):
        chosen = triggers["outcome"] == source
        points = triggers["time_s"][chosen], triggers["latency_ms"][chosen]
        axes.plot(*points, marker, color=colour, markersize=3, label=source)
    axes.set(ylabel="Latency (ms)", xlabel="Time (s)")
    if np.nanmax(triggers["latency_ms"]) > 0:
        axes.set_yscale("log")
