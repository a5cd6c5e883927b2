"""A map of what a table covers, on which its gaps show."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dtp.base.arrays import Bools, Floats
from dtp.model.table import Table
from dtp.plots.patterns import BLUE, GREY, ORANGE

_STATES = {"acceptable": BLUE, "not met": ORANGE, "impossible": GREY}


def _mean_map(axes: Axes, x: Floats, y: Floats, values: Floats, **style: Any) -> QuadMesh:
    (xs, column), (ys, row) = (np.unique(axis.round(6), return_inverse=True) for axis in (x, y))
    cells = row * len(xs) + column
    shape = (len(ys), len(xs))
    counts = np.bincount(cells, minlength=len(xs) * len(ys))
    means = np.bincount(cells, values, len(counts)) / np.where(counts, counts, np.nan)
    return axes.pcolormesh(_edges(xs), _edges(ys), means.reshape(shape), **style)


def _edges(centres: Floats) -> Floats:
    gaps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    return np.concatenate(
        [centres[:1] - gaps[0] / 2, centres + np.append(gaps, gaps[-1])[: len(centres)] / 2]
    )


def plot_coverage(table: Table) -> Figure:
    """The scans' sidelobes, and which notches are met at which scans."""
    az, el, acceptable = (
        table.column(name) for name in ("scan_az_deg", "scan_el_deg", "acceptable")
    )
    notched = ~np.isnan(table.column("notch_db"))
    notch_az, notch_el = table.notch_centres_deg()
    on_a_plane = np.ptp(el) > 0 or np.ptp(notch_el) > 0
    panels = int(1 + notched.any() * (1 + on_a_plane))
    figure = Figure(figsize=(1 + 5 * panels, 4.8), layout="constrained")
    scans, *rest = figure.subplots(1, panels, squeeze=False)[0]
    figure.suptitle(f"{int(acceptable.sum()):,} of {len(table):,} entries are acceptable")
    _plot_scans(scans, table, ~notched)
    if not rest:
        return figure
    if on_a_plane:
        for axes, name, x, y in zip(
            rest, ("Scan", "Notch"), (az, notch_az), (el, notch_el), strict=True
        ):
            shares = 100 * acceptable[notched]
            image = _mean_map(
                axes, x[notched], y[notched], shares, cmap="cividis", vmin=0, vmax=100
            )
            axes.set(xlabel=f"{name} azimuth (°)", ylabel=f"{name} elevation (°)")
            figure.colorbar(image, ax=axes, label="Notch entries that are acceptable (%)")
        return figure
    state = (1 - acceptable + table.impossible)[notched]
    colours = ListedColormap(list(_STATES.values()))
    _mean_map(rest[0], az[notched], notch_az[notched], state, cmap=colours, vmin=0, vmax=2)
    rest[0].set(xlabel="Scan azimuth (°)", ylabel="Notch azimuth (°)", title="Entries with a notch")
    keys = [Patch(color=colour, label=name) for name, colour in _STATES.items()]
    figure.legend(handles=keys, loc="outside lower right", ncols=3)
    return figure


def _plot_scans(axes: Axes, table: Table, rows: Bools) -> None:
    az, el, psll_db = (
        table.column(name)[rows] for name in ("scan_az_deg", "scan_el_deg", "psll_db")
    )
    failed = table.column("acceptable")[rows] == 0
    limit_db = table.spec.accept.psll_db
    label = "Peak sidelobe level (dB)"
    if np.ptp(el) > 0:
        top = (
            max(psll_db.max(), psll_db.min() + 1)
            if limit_db is None
            else max(psll_db.max(), limit_db)
        )
        image = _mean_map(axes, az, el, psll_db, cmap="viridis", vmax=top)
        axes.figure.colorbar(image, ax=axes, label=label)
        axes.set(ylabel="Scan elevation (°)")
    else:
        axes.plot(az, psll_db, ".-", color=BLUE)
        axes.set(ylabel=label, ylim=(psll_db.min() - 2, max(psll_db.max(), limit_db or -300) + 2))
        if limit_db is not None:
            axes.axhline(limit_db, color=GREY, linestyle="--", label="limit")
    if failed.any():
        heights = el if np.ptp(el) > 0 else psll_db
        axes.plot(az[failed], heights[failed], "x", color="black", label="not acceptable")
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    axes.set(xlabel="Scan azimuth (°)", title="Entries with no notch")
