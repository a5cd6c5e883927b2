"""Matplotlib figures of designs and weights. Each part can also draw on axes that you give it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from dtp.antenna.directions import Scan, Sector, angle_directions, directions
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Floats
from dtp.base.errors import InputError
from dtp.base.writing import check_writable, replacing
from dtp.formats.describe import CUT_DEG, element_cuts_db
from dtp.formats.positions.placing import typical_spacing
from dtp.model.design import Design
from dtp.model.goal import Goal
from dtp.model.spec import Spec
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


def in_users_unit(spec: Spec) -> tuple[Floats, Floats, str]:
    """The elements' x and y, and the unit's name."""
    x, y, _ = spec.antenna.positions.T / spec.origin.wavelengths_a_unit
    return x, y, spec.origin.unit.replace("wavelength", "wavelengths")


def plot_aperture(axes: Axes, spec: Spec, on: Bools) -> None:
    antenna, (x, y, unit) = spec.antenna, in_users_unit(spec)
    if antenna.linear:
        width = float(np.clip(500 / antenna.size, 0.3, 6))
        axes.vlines(x[on], 0, 1, colors=BLUE, linewidth=width, label="on")
        axes.vlines(x[~on], 0, 0.25, colors=GREY, linewidth=width, label="off")
        axes.set(yticks=[], ylim=(0, 1.05))
    else:
        area = np.clip(
            (170 * typical_spacing(antenna.positions) / (max(antenna.extent[:2]) + 0.5)) ** 2,
            0.5,
            60,
        )
        axes.scatter(x[on], y[on], area, BLUE, marker="s", linewidths=0, label="on")
        axes.scatter(x[~on], y[~on], area, "#dddddd", marker="s", linewidths=0, label="off")
        axes.set(ylabel=f"y ({unit})", aspect="equal")
    axes.set(xlabel=f"x ({unit})", title=f"{on.sum()} of {len(on)} elements on (blue)")


def plot_cut(
    axes: Axes,
    pattern: Pattern,
    label: str,
    colour: str = BLUE,
    elevation: bool = False,
    through: Scan | None = None,
) -> None:
    """The cut in azimuth, or in elevation, through the beam or another direction."""
    through = through or pattern.scan
    angles = np.linspace(-90, 90, int(np.clip(40 / pattern.antenna.lobes.min(), 721, 40001)))
    az, el = (through.az_deg, angles) if elevation else (angles, through.el_deg)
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


def _mark_limits(axes: Axes, goal: Goal, elevation: bool, through: Scan) -> None:
    if goal.psll_limit_db is not None:
        axes.axhline(goal.psll_limit_db, color=GREEN, linestyle="--", label="sidelobe limit")
    label = "notch limit"
    for bound in goal.notches:
        along, across, at = bound.sector.az_deg, bound.sector.elevations_deg, through.el_deg
        if elevation:
            along, across, at = across, along, through.az_deg
        if goal.antenna.linear or across[0] <= at <= across[1]:
            axes.axvspan(*along, color=ORANGE, alpha=0.2, linewidth=0)
            axes.hlines(bound.limit_db, *along, colors=VERMILION, linewidth=2, label=label)
            axes.set_ylim(bottom=min(axes.get_ylim()[0], bound.limit_db - 15))
            label = ""


def _layout(goal: Goal, pattern: Pattern, label: str, reference: str) -> tuple[Figure, Axes]:
    """The pattern beside the filled array's, and empty axes for the aperture."""
    antenna = goal.antenna
    views = [("", False, goal.scan)]
    if not antenna.linear:
        views = [("Through the beam", elevation, goal.scan) for elevation in (False, True)]
        for name, sector, *_ in goal.notches:
            middle = Scan(az_deg=sum(sector.az_deg) / 2, el_deg=sum(sector.elevations_deg) / 2)
            views.append((f"Through {name}, at el {middle.el_deg:g}°", False, middle))
            views.append((f"Through {name}, at az {middle.az_deg:g}°", True, middle))
    rows = len(views) // 2
    figure = Figure(figsize=(10, 6 if antenna.linear else 4.8 + 3 * rows), layout="constrained")
    if antenna.linear:
        aperture, *cuts = figure.subplots(2, height_ratios=[1, 4])
    else:
        aperture, field_map, *cuts = figure.subplots(
            1 + rows, 2, height_ratios=[4] + [2.6] * rows
        ).ravel()
        plot_map(field_map, pattern, goal.demand.notches)
    filled = Pattern(antenna, goal.steering, goal.scan)
    filled_label, keys = f"{reference}: {filled.psll_db():.2f} dB", dict[str, Artist]()
    for axes, (title, elevation, through) in zip(cuts, views, strict=True):
        plot_cut(axes, filled, filled_label, GREY, elevation, through)
        plot_cut(axes, pattern, label, BLUE, elevation, through)
        _mark_limits(axes, goal, elevation, through)
        axes.set_title(title, fontsize=10)
        keys |= {
            name: handle for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    figure.legend(list(keys.values()), list(keys), loc="outside lower center", ncols=4)
    return figure, aperture


def plot_spec(spec: Spec) -> Figure:
    """The layout, with the elements' order, and the element's two cuts."""
    figure, (x, y, unit) = Figure(figsize=(11, 4.8), layout="constrained"), in_users_unit(spec)
    layout, cuts = figure.subplots(1, 2)
    dots = layout.scatter(x, y, np.clip(1e4 / len(x), 1, 40), np.arange(len(x)), cmap="cividis")
    layout.set(
        xlabel=f"x ({unit})",
        ylabel=f"y ({unit})",
        title=f"{len(x):,} elements, seen from boresight",
    )
    layout.set_aspect("equal", "datalim")
    figure.colorbar(dots, ax=layout, label="Element number")
    for levels_db, name, style in zip(
        element_cuts_db(spec.antenna), ("azimuth", "elevation"), ("-", "--"), strict=True
    ):
        cuts.plot(CUT_DEG, levels_db, style, color=BLUE if style == "-" else ORANGE, label=name)
    cuts.set(
        xlabel="Angle from boresight (°)",
        ylabel="Level (dB)",
        title="The element",
        xlim=(-90, 90),
        ylim=(-30, 2),
        xticks=range(-90, 91, 30),
    )
    cuts.grid(alpha=0.3)
    cuts.legend()
    return figure


def plot_design(design: Design) -> Figure:
    label = f"thinned: {design.psll_db:.2f} dB"
    figure, aperture = _layout(design.goal, design.verdict.pattern, label, "filled")
    plot_aperture(aperture, design.goal.spec, design.on)
    return figure


def plot_weights(weights: Weights) -> Figure:
    goal, label = weights.goal, f"weighted: {weights.verdict.psll_db:.2f} dB"
    label += " in azimuth" if goal.spec.weights.cut_only else ""
    figure, axes = _layout(goal, weights.verdict.pattern, label, "uniform")
    (x, y, unit), amplitude = in_users_unit(goal.spec), np.abs(weights.values)
    if goal.antenna.linear:
        axes.vlines(x, 0, amplitude, colors=BLUE, linewidth=float(np.clip(300 / len(x), 0.3, 5)))
        axes.set(xlabel=f"x ({unit})", ylabel="Amplitude", ylim=(0, 1.05))
    else:
        dots = axes.scatter(
            x, y, np.clip(2e4 / len(x), 2, 150), amplitude, vmin=0, vmax=1, cmap="cividis"
        )
        axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", aspect="equal")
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
