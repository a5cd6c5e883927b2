"""The figure of a trade study."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dtp.plots.figures import figure_of, new_figure
from dtp.plots.patterns import BLUE, COLOURS, GREEN, GREY, ORANGE, VERMILION


def plot_trade(rows: list[dict[str, Any]], ax: Axes | None = None) -> Figure:
    """Plot sidelobes, losses, power and range against the count; on `ax`, the sidelobes alone."""
    figure = new_figure(8, 9.5)
    sidelobes, losses, fractions = figure.subplots(3, sharex=True, height_ratios=[3, 2, 2])
    if ax is not None:
        figure, sidelobes = figure_of(ax), ax
        ax.set_xlabel("Elements on")
    sound = [row for row in rows if not row.get("failed_share")]
    counts = np.array([row["active"] for row in sound])

    def column(name: str, chosen: list[dict[str, Any]] = sound) -> np.ndarray:
        return np.array([row.get(name) for row in chosen], float)

    sidelobes.plot(counts, column("psll_db"), "o-", color=BLUE, label="found", zorder=3)
    if (unmet := column("acceptable") == 0).any():
        sidelobes.plot(
            counts[unmet],
            column("psll_db")[unmet],
            "x",
            color=VERMILION,
            ms=10,
            label="misses a limit",
            zorder=4,
        )
    if np.isfinite(column("bound_db")).any():
        sidelobes.plot(
            counts, column("bound_db"), "--", color=GREY, label="bound, for that set's main lobe"
        )
    for k, fraction in enumerate(sorted({row.get("failed_share", 0) for row in rows} - {0})):
        own = [row for row in rows if row.get("failed_share") == fraction]
        colour = COLOURS[(k + 1) % len(COLOURS)]
        for how, words, style in (("left", "left alone", ":"), ("solved", "solved again", "-")):
            low, middle, high = (column(f"{how}_psll_p{p}_db", own) for p in (5, 50, 95))
            sidelobes.plot(
                counts, middle, style, color=colour, label=f"{100 * fraction:g}% failed, {words}"
            )
            sidelobes.fill_between(counts, low, high, color=colour, alpha=0.12, lw=0)
    sidelobes.set(ylabel="Highest sidelobe (dB)", title="What thinning buys and costs")
    for name, absolute, unit, colour in (
        ("gain", "gain_dbi", "dBi", BLUE),
        ("EIRP", "eirp_dbm", "dBm", ORANGE),
    ):
        known = column(absolute)
        label = name + f": {known[0]:.1f} to {known[-1]:.1f} {unit}" * bool(
            np.isfinite(known).all()
        )
        losses.plot(counts, -column(f"{name.lower()}_loss_db"), "o-", color=colour, label=label)
    losses.set(ylabel="Beside the filled array (dB)")
    fractions.plot(counts, column("range_percent"), "o-", color=BLUE, label="a radar's range")
    fractions.plot(counts, column("power_percent"), "o-", color=ORANGE, label="radiated power")
    if np.isfinite(watts := column("dc_power_w")).all():
        label = f"DC power: {watts[0]:.4g} to {watts[-1]:.4g} W"
        fractions.plot(counts, column("dc_power_percent"), "s-", color=GREEN, label=label)
    fractions.set(xlabel="Elements on", ylabel="Of the filled array's (%)")
    fractions.locator_params(axis="x", integer=True)
    for axes in (sidelobes, losses, fractions):
        axes.grid(alpha=0.3)
        axes.legend(fontsize=9)
    return figure
