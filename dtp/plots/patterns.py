"""Matplotlib figures of designs and weights. Each part can also draw on axes that you give it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Sector, angle_directions, directions
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Floats
from dtp.base.errors import InputError
from dtp.base.writing import check_writable, replacing
from dtp.model.design import Design
from dtp.model.goal import Goal
from dtp.model.weights import Weights

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#999999"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, "#000000", GREY)
_LEVEL_LABEL = "Level relative to the beam (dB)"


def check_plot_path(path: Path) -> None:
    if path.suffix.lower().lstrip(".") not in {"png", "svg", "pdf", "eps", "jpg"} & set(
        FigureCanvasBase.get_supported_filetypes()
    ):
        raise InputError(f"{path}: a plot's name should end in .png, .svg, .pdf, .eps or .jpg")
    check_writable(path)


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=130, format=path.suffix.lstrip(".").lower())


def plot_aperture(axes: Axes, antenna: Antenna, on: Bools) -> None:
    x, y, _ = antenna.positions.T
    if antenna.linear:
        width = float(np.clip(500 / antenna.size, 0.3, 6))
        axes.vlines(x[on], 0, 1, colors=BLUE, linewidth=width, label="on")
        axes.vlines(x[~on], 0, 0.25, colors=GREY, linewidth=width, label="off")
        axes.set(yticks=[], ylim=(0, 1.05))
    else:
        area = np.clip(
            (190 / max(antenna.extent[:2])) ** 2 * antenna.extent[:2].prod() / antenna.size, 0.5, 60
        )
        axes.scatter(x[on], y[on], area, BLUE, marker="s", linewidths=0, label="on")
        axes.scatter(x[~on], y[~on], area, "#dddddd", marker="s", linewidths=0, label="off")
        axes.set(ylabel="y (wavelengths)", aspect="equal")
    axes.set(xlabel="x (wavelengths)", title=f"{on.sum()} of {len(on)} elements on (blue)")


def plot_cut(
    axes: Axes, pattern: Pattern, label: str, colour: str = BLUE, elevation: bool = False
) -> None:
    """The cut through the beam in azimuth, or in elevation."""
    angles = np.linspace(-90, 90, int(np.clip(40 / pattern.antenna.lobes.min(), 721, 40001)))
    az, el = (pattern.scan.az_deg, angles) if elevation else (angles, pattern.scan.el_deg)
    axes.plot(angles, pattern.level_db(az, el), color=colour, linewidth=0.9, label=label)
    name = "Elevation" if elevation else "Azimuth"
    axes.set(xlabel=f"{name} (°)", ylabel=_LEVEL_LABEL, xlim=(-90, 90), ylim=(-60, 3))
    axes.set_xticks(range(-90, 91, 30))
    axes.grid(alpha=0.3)


def uv_levels_db(pattern: Pattern, size: int) -> Floats:
    """Levels by v and u, each from -1 to 1; NaN outside visible space."""
    u, v = np.meshgrid(*[(np.arange(size) + 0.5) * 2 / size - 1] * 2)
    visible = u**2 + v**2 <= 1
    levels = np.full((size, size), np.nan)
    powers = pattern.powers(directions(u[visible], v[visible]))
    levels[visible] = 10 * np.log10(np.maximum(powers / pattern.beam_power, 1e-12))
    return levels


def plot_map(axes: Axes, pattern: Pattern, notches: Sequence[Sector] = ()) -> None:
    """The pattern over (u, v), with notches outlined."""
    size = int(np.clip(10 / pattern.antenna.lobes.min(), 200, 600))
    levels = uv_levels_db(pattern, size)
    image = axes.imshow(levels, "viridis", origin="lower", extent=(-1, 1, -1, 1), vmin=-60, vmax=0)
    for notch in notches:
        (left, right), (low, high) = notch.az_deg, notch.elevations_deg
        rise = np.linspace(low, high, 12)
        outline = angle_directions(np.repeat([left, right], 12), np.concatenate([rise, rise[::-1]]))
        axes.add_patch(Polygon(outline[:, :2], fill=False, edgecolor=ORANGE, linewidth=1.2))
    ticks = [-1, -0.5, 0, 0.5, 1]
    axes.set(xlabel="u = cos(el) sin(az)", ylabel="v = sin(el)", xticks=ticks, yticks=ticks)
    axes.figure.colorbar(image, ax=axes, label=_LEVEL_LABEL, shrink=0.85)


def _mark_limits(axes: Axes, goal: Goal, elevation: bool) -> None:
    if goal.psll_limit_db is not None:
        axes.axhline(goal.psll_limit_db, color=GREEN, linestyle="--", label="sidelobe limit")
    label = "notch limit"
    for bound in goal.notches:
        along, across, at = bound.sector.az_deg, bound.sector.elevations_deg, goal.scan.el_deg
        if elevation:
            along, across, at = across, along, goal.scan.az_deg
        if goal.antenna.linear or across[0] <= at <= across[1]:
            axes.axvspan(*along, color=ORANGE, alpha=0.2, linewidth=0)
            axes.hlines(bound.limit_db, *along, colors=VERMILION, linewidth=2, label=label)
            axes.set_ylim(bottom=min(axes.get_ylim()[0], bound.limit_db - 15))
            label = ""


def _layout(goal: Goal, pattern: Pattern, label: str, reference: str) -> tuple[Figure, Axes]:
    """The pattern beside the filled array's, and empty axes for the aperture."""
    antenna = goal.antenna
    figure = Figure(figsize=(10, 6 if antenna.linear else 8), layout="constrained")
    if antenna.linear:
        aperture, *cuts = figure.subplots(2, height_ratios=[1, 4])
    else:
        aperture, field_map, *cuts = figure.subplots(2, 2, height_ratios=[4, 3]).ravel()
        plot_map(field_map, pattern, goal.demand.notches)
    filled = Pattern(antenna, goal.steering, goal.scan)
    for elevation, axes in enumerate(cuts):
        plot_cut(axes, filled, f"{reference}: {filled.psll_db():.2f} dB", GREY, bool(elevation))
        plot_cut(axes, pattern, label, BLUE, bool(elevation))
        _mark_limits(axes, goal, bool(elevation))
    figure.legend(*cuts[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure, aperture


def plot_design(design: Design) -> Figure:
    label = f"thinned: {design.psll_db:.2f} dB"
    figure, aperture = _layout(design.goal, design.verdict.pattern, label, "filled")
    plot_aperture(aperture, design.goal.antenna, design.on)
    return figure


def plot_weights(weights: Weights) -> Figure:
    goal, label = weights.goal, f"weighted: {weights.verdict.psll_db:.2f} dB"
    label += " in azimuth" if goal.spec.weights.cut_only else ""
    figure, axes = _layout(goal, weights.verdict.pattern, label, "uniform")
    (x, y, _), amplitude = goal.antenna.positions.T, np.abs(weights.values)
    if goal.antenna.linear:
        axes.vlines(x, 0, amplitude, colors=BLUE, linewidth=float(np.clip(300 / len(x), 0.3, 5)))
        axes.set(xlabel="x (wavelengths)", ylabel="Amplitude", ylim=(0, 1.05))
    else:
        dots = axes.scatter(
            x, y, np.clip(2e4 / len(x), 2, 150), amplitude, vmin=0, vmax=1, cmap="cividis"
        )
        axes.set(xlabel="x (wavelengths)", ylabel="y (wavelengths)", aspect="equal")
        figure.colorbar(dots, ax=axes, label="Amplitude", shrink=0.85)
    return figure


Curve = tuple[Sequence[float], Sequence[float]]


def plot_convergence(axes: Axes, runs: Mapping[str, Sequence[Curve]], along: str, of: str) -> None:
    """For each label, the mean of its runs' best values so far."""
    for index, (label, curves) in enumerate(runs.items()):
        first = max(max(x[0] for x, _ in curves), 1e-4)
        grid = np.geomspace(first, max(max(x[-1] for x, _ in curves), first * 1.05), 300)
        values = [
            np.take(y, np.maximum(np.searchsorted(x, grid, "right") - 1, 0)) for x, y in curves
        ]
        style = "-" if index < len(COLOURS) else "--"
        axes.plot(
            grid, np.mean(values, axis=0), style, color=COLOURS[index % len(COLOURS)], label=label
        )
    axes.set(xscale="log", xlabel=along, ylabel=of)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
