"""A map of what a table covers, on which its gaps show."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dtp.base.arrays import Bools, Floats
from dtp.base.validation import check_kind
from dtp.model.table import Table, heat_of
from dtp.plots.figures import figure_of, new_figure
from dtp.plots.heat import plot_duty
from dtp.plots.patterns import BLUE, GREY, ORANGE, VERMILION
from lookup_tables.survey import Survey

_STATES = {"acceptable": BLUE, "not met": ORANGE, "impossible": GREY}
_OUTSIDE = "#DDDDDD"
_DEPTH_LABEL = "Proved notch level (dB)"
_PIXELS = 120
_DEMANDS_ON_A_PLANE = 60_000


def _mean_map(axes: Axes, x: Floats, y: Floats, values: Floats, **style: Any) -> QuadMesh:
    (xs, column), (ys, row) = (np.unique(axis.round(6), return_inverse=True) for axis in (x, y))
    cells = row * len(xs) + column
    shape = (len(ys), len(xs))
    is_known = ~np.isnan(values)
    counts = np.bincount(cells[is_known], minlength=len(xs) * len(ys))
    sums = np.bincount(cells[is_known], values[is_known], len(counts))
    means = sums / np.where(counts, counts, np.nan)
    return axes.pcolormesh(_edges(xs), _edges(ys), means.reshape(shape), **style)


def _edges(centres: Floats) -> Floats:
    gaps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    return np.concatenate(
        [centres[:1] - gaps[0] / 2, centres + np.append(gaps, gaps[-1])[: len(centres)] / 2]
    )


def plot_coverage(table: Table, ax: Axes | None = None) -> Figure:
    """Draw a `table`'s sidelobes by scan, and which notches it meets and how deeply.

    On matplotlib's axes `ax`, it draws the sidelobes alone. It returns the figure.

    >>> lookup_tables.plot_coverage(dtp.load_table("line100.dtp")).savefig("coverage.png")
    """
    check_kind("table", table, Table)
    if ax is not None:
        figure = figure_of(ax)
        _plot_scans(ax, table, np.isnan(table.column("notch_db")))
        return figure
    if table.spec.grid.cover:
        return _plot_cover(table)
    az, el, acceptable = (
        table.column(name) for name in ("scan_az_deg", "scan_el_deg", "acceptable")
    )
    notched = ~np.isnan(table.column("notch_db"))
    notch_az, notch_el = table.notch_centres_deg()
    on_a_plane = np.ptp(el) > 0 or np.ptp(notch_el) > 0
    panels = 3 if notched.any() else 1
    figure, (scans, *rest) = _panels(table, panels)
    figure.suptitle(f"{int(acceptable.sum()):,} of {len(table):,} entries are acceptable")
    _plot_scans(scans, table, ~notched)
    if not rest:
        return figure
    if on_a_plane:
        for axes, name, x, y in zip(
            rest, ("Scan", "Notch"), (az, notch_az), (el, notch_el), strict=True
        ):
            fractions = 100 * acceptable[notched]
            image = _mean_map(
                axes, x[notched], y[notched], fractions, cmap="cividis", vmin=0, vmax=100
            )
            axes.set(xlabel=f"{name} azimuth (°)", ylabel=f"{name} elevation (°)")
            _colour_bar(image, "Notch entries that are acceptable (%)")
        return figure
    state = (1 - acceptable + table.impossible)[notched]
    colours = ListedColormap(list(_STATES.values()))
    _mean_map(rest[0], az[notched], notch_az[notched], state, cmap=colours, vmin=0, vmax=2)
    rest[0].set(xlabel="Scan azimuth (°)", ylabel="Notch azimuth (°)", title="Entries with a notch")
    met = notched & (acceptable > 0)
    depths_db = np.where(met, table.column("notch_db"), np.nan)[notched]
    _colour_bar(_mean_map(rest[1], az[notched], notch_az[notched], depths_db), _DEPTH_LABEL)
    rest[1].set(xlabel="Scan azimuth (°)", ylabel="Notch azimuth (°)", title="Acceptable entries")
    _add_legend(figure, _STATES)
    return figure


def _panels(table: Table, count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many empty axes. With `[power]`, the map of duty follows them."""
    heat = heat_of(table)
    columns = count + (heat is not None)
    figure = new_figure(0.8 + 5.3 * columns, 4.8)
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    if heat:
        plot_duty(panels.pop(), table.spec, heat)
    return figure, panels


def _add_legend(figure: Figure, colours: dict[str, str]) -> None:
    keys = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))


def _colour_bar(image: QuadMesh, label: str) -> None:
    assert isinstance(image.axes, Axes)
    image.axes.figure.colorbar(image, ax=image.axes, label=label)


def _plot_cover(table: Table) -> Figure:
    """Plot a cover. A pixel shows a hole if any demand in it has no set."""
    survey = Survey(table)
    az, el = table.spec.grid.scan_axes
    notch_az, notch_el = (
        np.linspace(low, high, _PIXELS if high > low else 1)
        for low, high in survey.centre_ranges_deg.tolist()
    )
    scan_az, scan_el = (
        np.linspace(axis.start, axis.stop, _PIXELS // 2 if axis.count > 1 else 1)
        if table.spec.grid.any_scan
        else np.array(axis.angles_deg)
        for axis in (az, el)
    )
    if len(notch_el) == 1 and el.count == 1:
        notch_az = np.linspace(notch_az[0], notch_az[-1], 4 * _PIXELS)
        grids = [each.ravel() for each in np.meshgrid(scan_az, scan_el, notch_az, notch_el)]
        answers = survey.answers(np.column_stack(grids[:2]), np.column_stack(grids[2:]))
        maps = [("Scan azimuth", grids[0], "Notch azimuth", grids[2])]
    else:
        answers = survey.drawn(_DEMANDS_ON_A_PLANE)
        notches = map(_snapped, answers.centres_deg.T, (notch_az[::2], notch_el[::4]))
        scans = map(_snapped, answers.scans_deg.T, (scan_az, scan_el))
        maps = [
            (f"{name} azimuth", x, f"{name} elevation", y)
            for name, (x, y) in (("Notch", notches), ("Scan", scans))
        ]

    figure, (first, *rest) = _panels(table, 1 + len(maps))
    holes = "with holes" if survey.holes else "with no hole"
    figure.suptitle(f"The cover answers {survey.covered_percent:g}% of its envelope, {holes}")
    _plot_scans(first, table, np.ones(len(table), bool))
    is_hole = answers.is_in_envelope & (answers.sets < 0)
    for axes, (x_name, x, y_name, y) in zip(rest, maps, strict=True):
        axes.set(xlabel=f"{x_name} (°)", ylabel=f"{y_name} (°)", facecolor=_OUTSIDE)
        axes.set_title(
            "Notches, by direction" if x_name.startswith("Notch") else "Notches, by scan"
        )
        depths_db = np.where(answers.is_in_envelope, answers.notch_db, np.nan)
        _colour_bar(_mean_map(axes, x, y, depths_db, vmax=table.spec.accept.notch_db), _DEPTH_LABEL)
        _mean_map(axes, x, y, np.where(is_hole, 1.0, np.nan), cmap=ListedColormap([VERMILION]))
    _add_legend(figure, {"has a hole": VERMILION, "outside the envelope": _OUTSIDE})
    return figure


def _snapped(values: Floats, grid: Floats) -> Floats:
    return grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, values)]


def _plot_scans(axes: Axes, table: Table, rows: Bools) -> None:
    az, el, psll_db = (
        table.column(name)[rows] for name in ("scan_az_deg", "scan_el_deg", "psll_db")
    )
    failed = table.column("acceptable")[rows] == 0
    is_blanked = table.blanked[rows]
    if not is_blanked.all():  # they have no sidelobes, and must not stretch the scale
        psll_db = np.where(is_blanked, psll_db[~is_blanked].max(), psll_db)
    limit_db = table.spec.accept.psll_db
    label = "Peak sidelobe level (dB)"
    if np.ptp(el) > 0:
        top = (
            max(psll_db.max(), psll_db.min() + 1)
            if limit_db is None
            else max(psll_db.max(), limit_db)
        )
        shown_db = np.where(is_blanked, np.nan, psll_db)
        image = _mean_map(axes, az, el, shown_db, vmin=psll_db.min(), cmap="viridis", vmax=top)
        _colour_bar(image, label)
        axes.set(ylabel="Scan elevation (°)")
    else:
        axes.plot(az, np.where(is_blanked, np.nan, psll_db), ".-", color=BLUE)
        axes.set(ylabel=label, ylim=(psll_db.min() - 2, max(psll_db.max(), limit_db or -300) + 2))
        if limit_db is not None:
            axes.axhline(limit_db, color=GREY, linestyle="--", label="limit")
    heights = el if np.ptp(el) > 0 else psll_db
    for name, chosen, mark in (
        ("not acceptable", failed & ~is_blanked, "x"),
        ("blanked", is_blanked, "s"),
    ):
        if chosen.any():
            axes.plot(az[chosen], heights[chosen], mark, color="black", label=name)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    axes.set(xlabel="Scan azimuth (°)", title="Entries with no notch")
