"""A run as a matplotlib figure, for papers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dtp.base.arrays import Floats
from dtp.plots.figures import figure_of, new_figure
from dtp.plots.patterns import BLUE, COLOURS, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION
from sim.outcome.reception import Columns
from sim.scenario.figures import CONTENDERS
from sim.views.charts import summarised

if TYPE_CHECKING:
    from sim.play.results import Results

_MOST_PANELS = 6
_CONTENDER_COLOURS = (BLUE, ORANGE, GREY, GREEN, PURPLE, VERMILION, SKY, "black")


def plot_results(results: "Results", ax: Axes | None = None) -> Figure:
    """Draw the SINR, the levels towards jammers, sidelobes, count and latency of `results`.

    Each line is the median of a short stretch, and the band is dynamic thinning's whole range. On
    matplotlib's axes `ax`, it draws the SINR alone. It returns the figure.

    >>> scenario = sim.load_scenario({"duration_s": 0.1, "scans": [{"az_deg": [0, 1]}]})
    >>> table = dtp.load_table("line100.dtp")
    >>> sim.plot_results(sim.simulate(scenario, table)).savefig("run.png")
    """
    series = results.series
    names = results.headline()["jammers"]
    figure = new_figure(9, 9 + 2 * bool(names))
    heights = [2] + [1] * (3 + bool(names))
    sinr, *jammed, psll, active, latency = figure.subplots(
        len(heights), sharex=True, height_ratios=heights
    )
    figure.suptitle(results.scenario.name, parse_math=False)
    if ax is not None:
        figure, sinr = figure_of(ax), ax
        ax.set_xlabel("Time (s)")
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
    for axes in (sinr, *jammed, psll, active, latency):
        axes.grid(alpha=0.3)
    return figure


def plot_sweep(rows: list[dict[str, Any]], keys: Sequence[str]) -> Figure:
    """Plot the results against the first key, with a column of panels for each combination of the
    others.
    """
    along, *others = keys
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault("\n".join(f"{key} = {row[key]}" for key in others), []).append(row)
    labels = {"mean_sinr_db": "Mean SINR (dB)", "p5_sinr_db": "5th percentile of SINR (dB)"}
    labels |= {"detection_percent": "Detection (%)"} if "detection_percent" in rows[0] else {}
    shown = list(groups.items())[:_MOST_PANELS]
    figure = new_figure(max(3.6 * len(shown), 8), 3 * len(labels) + 1)
    grid = figure.subplots(len(labels), len(shown), sharex=True, sharey="row", squeeze=False)
    is_numeric = all(type(row[along]) in (int, float) for row in rows)
    for panels, (title, own) in zip(grid.T, shown, strict=True):
        own = sorted(own, key=lambda row: row[along]) if is_numeric else own
        x = [row[along] if is_numeric else str(row[along]).replace("$", r"\$") for row in own]
        for axes, name in zip(panels, labels, strict=True):
            for (prefix, label, _), colour in zip(CONTENDERS, _CONTENDER_COLOURS, strict=True):
                values = np.array([row[prefix + name] for row in own], float)
                axes.plot(
                    x,
                    values,
                    ".-" if prefix else "o-",
                    color=colour,
                    label=label,
                    lw=1 if prefix else 2.2,
                )
            axes.grid(alpha=0.3)
        panels[0].set_title(title, fontsize=10, parse_math=False)
        panels[-1].set_xlabel(along, parse_math=False)
    for axes, label in zip(grid[:, 0], labels.values(), strict=True):
        axes.set_ylabel(label)
    if len(groups) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(groups)} combinations; the sheet has all")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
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
