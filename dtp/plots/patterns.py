"""Matplotlib figures of designs and weights. Each part can also draw on axes that you give it."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from dtp.antenna.antenna import Antenna
from dtp.antenna.coupling import Coupling
from dtp.antenna.directions import Scan, Sector, angle_directions, direction_rows
from dtp.antenna.pattern import Pattern
from dtp.antenna.views import channel_name
from dtp.base.arrays import Bools, Floats
from dtp.base.errors import InputError
from dtp.base.writing import check_writable, replacing
from dtp.formats.checking.describe import CUT_DEG, element_cuts_db
from dtp.formats.positions.placing import typical_spacing
from dtp.formats.sheets.joining import runs_in_order
from dtp.model.design import Design
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.model.verdict import Verdict
from dtp.model.weights import Weights
from dtp.plots.feed import plot_coupling, plot_states
from dtp.plots.figures import figure_of, new_figure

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
_MOST_LABELS = 256
_LEVEL_LABEL = "Level relative to the beam (dB)"


def check_plot_path(path: Path) -> None:
    if path.suffix.lower().lstrip(".") not in {"png", "svg", "pdf", "eps", "jpg"} & set(
        FigureCanvasBase.get_supported_filetypes()
    ):
        raise InputError(f"{path}: a plot's name should end in .png, .svg, .pdf, .eps or .jpg")
    check_writable(path)


def save_figure(figure: Figure, path: Path) -> None:
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    with replacing(path) as draft, rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(draft, dpi=130, format=path.suffix.lstrip(".").lower())


def in_users_unit(spec: Spec) -> tuple[Floats, Floats, str]:
    """Return the elements' x and y, and the unit's name."""
    x, y, _ = spec.antenna.positions.T / spec.origin.wavelengths_a_unit
    return x, y, spec.origin.unit.replace("wavelength", "wavelengths")


def marker_area(antenna: Antenna) -> float:
    """Return a marker's area in square points, so that neighbouring elements nearly touch."""
    side = 170 * typical_spacing(antenna.positions) / (max(antenna.geometry.extent[:2]) + 0.5)
    return float(np.clip(side**2, 0.5, 60))


def plot_aperture(axes: Axes, spec: Spec, on: Bools) -> None:
    antenna = spec.antenna
    x, y, unit = in_users_unit(spec)
    if antenna.geometry.linear:
        width = float(np.clip(500 / antenna.size, 0.3, 6))
        axes.vlines(x[on], 0, 1, colors=BLUE, linewidth=width, label="on")
        axes.vlines(x[~on], 0, 0.25, colors=GREY, linewidth=width, label="off")
        axes.set(yticks=[], ylim=(0, 1.05))
    else:
        area = marker_area(antenna)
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
    beam: Pattern | None = None,
) -> None:
    """Plot the cut in azimuth, or in elevation, through the beam or another direction.

    A difference pattern's levels count against the sum `beam`.
    """
    through = through or pattern.scan
    angles = np.linspace(-90, 90, int(np.clip(40 / pattern.geometry.lobes.min(), 721, 40001)))
    az, el = (through.az_deg, angles) if elevation else (angles, through.el_deg)
    powers = pattern.powers(angle_directions(az, el)) / (beam or pattern).beam_power
    axes.plot(
        angles, 10 * np.log10(np.maximum(powers, 1e-12)), color=colour, linewidth=0.9, label=label
    )
    name = "Elevation" if elevation else "Azimuth"
    axes.set(xlabel=f"{name} (°)", ylabel=_LEVEL_LABEL, xlim=(-90, 90), ylim=(-60, 3))
    axes.set_xticks(range(-90, 91, 30))
    axes.grid(alpha=0.3)


def uv_levels_db(pattern: Pattern, size: int) -> Floats:
    """Return levels by v and u, each from -1 to 1; NaN outside visible space."""
    u, v = np.meshgrid(*[(np.arange(size) + 0.5) * 2 / size - 1] * 2)
    visible = u**2 + v**2 <= 1
    levels = np.full((size, size), np.nan)
    powers = pattern.powers(direction_rows(u[visible], v[visible]))
    levels[visible] = 10 * np.log10(np.maximum(powers / pattern.beam_power, 1e-12))
    return levels


def plot_map(
    axes: Axes, pattern: Pattern, notches: Sequence[Sector] = (), sites: Sequence[Sector] = ()
) -> None:
    """Plot the pattern over (u, v), with notches outlined in orange and keep-out `sites` in red."""
    size = int(np.clip(10 / pattern.geometry.lobes.min(), 200, 600))
    levels = uv_levels_db(pattern, size)
    image = axes.imshow(levels, "viridis", origin="lower", extent=(-1, 1, -1, 1), vmin=-60, vmax=0)
    for notch, colour in [
        *((each, ORANGE) for each in notches),
        *((each, "red") for each in sites),
    ]:
        left, right = notch.az_deg
        low, high = notch.elevations_deg
        rise = np.linspace(low, high, 12)
        outline = angle_directions(np.repeat([left, right], 12), np.concatenate([rise, rise[::-1]]))
        axes.add_patch(Polygon(outline[:, :2], fill=False, edgecolor=colour, linewidth=1.2))
    ticks = [-1, -0.5, 0, 0.5, 1]
    axes.set(xlabel="u = cos(el) sin(az)", ylabel="v = sin(el)", xticks=ticks, yticks=ticks)
    axes.figure.colorbar(image, ax=axes, label=_LEVEL_LABEL, shrink=0.85)


def _mark_limits(axes: Axes, goal: Goal, verdict: Verdict, elevation: bool, through: Scan) -> None:
    if goal.psll_limit_db is not None:
        axes.axhline(goal.psll_limit_db, color=GREEN, linestyle="--", label="sidelobe limit")
    for bound in goal.bounds:
        along = bound.sector.az_deg
        across = bound.sector.elevations_deg
        at = through.el_deg
        if elevation:
            along, across, at = across, along, through.az_deg
        if goal.geometry.linear or across[0] <= at <= across[1]:
            is_a_mask = bound in goal.masks
            kind = "keep-out" if bound.is_keep_out else "mask" if is_a_mask else "notch"
            colour = {"keep-out": "darkred", "mask": "black", "notch": VERMILION}[kind]
            if not is_a_mask:
                shade = "red" if bound.is_keep_out else ORANGE
                axes.axvspan(*along, color=shade, alpha=0.2, linewidth=0)
            limit_db = bound.limit_for(verdict)
            label = f"{kind} {'floor' if bound.lower else 'limit'}"
            axes.hlines(limit_db, *along, colors=colour, lw=1 if bound.lower else 2, label=label)
            axes.set_ylim(bottom=min(axes.get_ylim()[0], limit_db - 15))


def _cuts(goal: Goal) -> list[tuple[str, bool, Scan]]:
    """Return each cut's title, whether it is in elevation, and a direction on it.

    None comes twice.
    """
    if goal.geometry.linear:
        return [("", False, goal.scan)]
    middles = {"the beam": goal.scan} | {
        name: Scan(az_deg=sum(sector.az_deg) / 2, el_deg=sum(sector.elevations_deg) / 2)
        for name, sector, *_ in goal.notches
    }
    cuts: dict[tuple[bool, float], tuple[list[str], Scan]] = {}
    for name, middle in middles.items():
        for key in ((False, round(middle.el_deg, 2)), (True, round(middle.az_deg, 2))):
            cuts.setdefault(key, ([], middle))[0].append(name)
    return [
        (
            f"Through {' and '.join(names)}, at {'az' if elevation else 'el'} {at:g}°",
            elevation,
            middle,
        )
        for (elevation, at), (names, middle) in cuts.items()
    ]


def _layout(goal: Goal, verdict: Verdict, label: str, reference: str) -> tuple[Figure, Axes]:
    """Plot the pattern beside the filled array's, and leave empty axes for the aperture."""
    antenna = goal.antenna
    pattern = verdict.pattern
    cuts = _cuts(goal)
    rows = (len(cuts) + 1) // 2
    figure = new_figure(10, 6.3 if antenna.geometry.linear else 5 + 3 * rows)
    if antenna.geometry.linear:
        aperture, *panels = figure.subplots(2, height_ratios=[1, 4])
    else:
        grid = figure.subplots(1 + rows, 2, height_ratios=[4] + [2.6] * rows)
        aperture, field_map, *panels = grid.ravel()
        plot_map(field_map, pattern, goal.demand.notches, goal.spec.accept.keep_out)
    for unused in panels[len(cuts) :]:
        unused.remove()
    filled = Pattern(antenna, goal.filled.weights, goal.scan)
    filled_label = f"{reference}: {filled.psll_db():.2f} dB"
    keys = dict[str, Artist]()
    for axes, (title, elevation, through) in zip(panels, cuts, strict=False):
        plot_cut(axes, filled, filled_label, GREY, elevation, through)
        for channel, levels in enumerate(verdict.difference, 1):
            seen = Pattern(antenna, antenna.view(verdict.excitation, channel).weights, goal.scan)
            name = (
                f"{channel_name(antenna.geometry, channel).removeprefix('the ')}: "
                f"{levels.psll_db:.2f} dB"
            )
            plot_cut(axes, seen, name, (PURPLE, SKY)[channel - 1], elevation, through, pattern)
        plot_cut(axes, pattern, label, BLUE, elevation, through)
        _mark_limits(axes, goal, verdict, elevation, through)
        axes.set_title(title, fontsize=10)
        handles, names = axes.get_legend_handles_labels()
        keys |= dict(zip(names, handles, strict=True))
    figure.legend(
        list(keys.values()), list(keys), loc="outside lower center", ncols=min(len(keys), 4)
    )
    said = "Acceptable" if verdict.acceptable else f"Not acceptable: {verdict.reason}"
    if verdict.lights_a_site:
        said = f"Must not be applied, as it lights a keep-out: {verdict.reason}"
    if verdict.acceptable and verdict.confidence is not None:
        said += f", with a confidence of {verdict.confidence:.3f}"
    colour = "black" if verdict.acceptable else VERMILION
    figure.suptitle(textwrap.fill(textwrap.shorten(said, 300), 110), color=colour, fontsize=11)
    return figure, aperture


def _plot_one_cut(ax: Axes, goal: Goal, verdict: Verdict, label: str) -> Figure:
    """Plot the azimuth cut in the next colour, so that several designs can share the axes."""
    figure = figure_of(ax)
    curves = sum(not str(line.get_label()).endswith("limit") for line in ax.lines)
    plot_cut(ax, verdict.pattern, label, COLOURS[curves % len(COLOURS)])
    _mark_limits(ax, goal, verdict, False, goal.scan)
    handles, names = ax.get_legend_handles_labels()
    keys = dict(zip(names, handles, strict=True))
    ax.legend(list(keys.values()), list(keys), fontsize=8)
    return figure


def plot_spec(spec: Spec) -> Figure:
    """Plot the layout, with the elements' order, the element's two cuts, and any coupling and
    states."""
    hardware = spec.antenna.feed.hardware
    figure = new_figure(11, 4.8 + 3.6 * len(hardware.tables))
    x, y, unit = in_users_unit(spec)
    (layout, cuts), *rows = figure.subplots(1 + len(hardware.tables), 2, squeeze=False)
    for (left, right), (name, table) in zip(rows, hardware.tables.items(), strict=True):
        if isinstance(table, Coupling):
            plot_coupling(left, right, table, spec.antenna.geometry)
        else:
            plot_states(
                left, right, table, "phase shifter" if name == "phase_states" else "attenuator"
            )
    dots = layout.scatter(x, y, np.clip(1e4 / len(x), 1, 40), np.arange(len(x)), cmap="cividis")
    layout.set(
        xlabel=f"x ({unit})",
        ylabel=f"y ({unit})",
        title=f"{len(x):,} elements, seen from boresight",
    )
    layout.set_aspect("equal", "datalim")
    figure.colorbar(dots, ax=layout, label="Element number, as in a word")
    if not runs_in_order(spec.origin.labels):
        layout.set_title(f"{layout.get_title()}, with their file's labels")
        for k in range(0, len(x), -(-len(x) // _MOST_LABELS)):
            layout.annotate(
                spec.origin.labels[k][:12],
                (x[k], y[k]),
                (0, 4),
                textcoords="offset points",
                ha="center",
                fontsize=6,
                parse_math=False,
            )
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


def plot_design(design: Design, ax: Axes | None = None) -> Figure:
    """Draw a `design`'s aperture and pattern beside the filled array's, with its limits and masks.

    On matplotlib's axes `ax`, it draws the azimuth cut alone. It returns the figure.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> dtp.plot_design(dtp.thin(spec, evaluations=1000)).savefig("design.png")
    """
    label = f"thinned: {design.psll_db:.2f} dB"
    if ax is not None:
        return _plot_one_cut(ax, design.goal, design.verdict, label)
    figure, aperture = _layout(design.goal, design.verdict, label, "filled")
    goal, on = design.goal, design.verdict.on
    if (attenuation := design.verdict.codes.attenuation) is None:
        plot_aperture(aperture, goal.spec, on)
    else:
        _plot_amplitudes(aperture, goal.spec, np.abs(goal.feed.gain_factors(attenuation)) * on)
        aperture.set_title(
            f"{on.sum()} of {len(on)} on; {design.verdict.gain.gain_loss_db:.2f} dB of gain lost"
        )
    return figure


def plot_weights(weights: Weights, ax: Axes | None = None) -> Figure:
    """Draw the amplitudes of `weights`, and their pattern beside the uniform array's.

    On matplotlib's axes `ax`, it draws the azimuth cut alone. It returns the figure.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> dtp.plot_weights(dtp.synthesise(spec)).savefig("weights.png")
    """
    goal = weights.goal
    label = f"weighted: {weights.verdict.psll_db:.2f} dB"
    label += " in azimuth" if goal.spec.weights.cut_only else ""
    if ax is not None:
        return _plot_one_cut(ax, goal, weights.verdict, label)
    figure, axes = _layout(goal, weights.verdict, label, "uniform")
    _plot_amplitudes(axes, goal.spec, np.abs(weights.values))
    return figure


def _plot_amplitudes(axes: Axes, spec: Spec, amplitude: Floats) -> None:
    x, y, unit = in_users_unit(spec)
    if spec.antenna.geometry.linear:
        axes.vlines(x, 0, amplitude, colors=BLUE, linewidth=float(np.clip(300 / len(x), 0.3, 5)))
        axes.set(xlabel=f"x ({unit})", ylabel="Amplitude", ylim=(0, 1.05))
    else:
        dots = axes.scatter(
            x, y, np.clip(2e4 / len(x), 2, 150), amplitude, vmin=0, vmax=1, cmap="cividis"
        )
        axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", aspect="equal")
        axes.figure.colorbar(dots, ax=axes, label="Amplitude", shrink=0.85)


Curve = tuple[Sequence[float], Sequence[float], Sequence[bool]]
"""Where along the run, the best value there, and whether that set met the demand, if known."""


def plot_convergence(axes: Axes, runs: Mapping[str, Sequence[Curve]], along: str, of: str) -> None:
    """Plot the mean of each label's best values so far, over its runs.

    Meeting the demand comes before the objective, so a curve may rise until it does.
    """
    any_missed = False
    for index, (label, curves) in enumerate(runs.items()):
        first = max(max(curve[0][0] for curve in curves), 1e-4)
        grid = np.geomspace(first, max(max(curve[0][-1] for curve in curves), first * 1.05), 300)
        values = np.zeros(len(grid))
        is_met = np.ones(len(grid), bool)
        for steps, best, met in curves:
            latest = np.maximum(np.searchsorted(steps, grid * (1 + 1e-9), "right") - 1, 0)
            values += np.take(best, latest) / len(curves)
            is_met &= np.take(met, latest) if len(met) else True
        colour = COLOURS[index % len(COLOURS)]
        style = "-" if index < len(COLOURS) else "--"
        axes.plot(grid, values, ":", color=colour, linewidth=1.2)
        axes.plot(
            grid, np.where(is_met, values, np.nan), style, color=colour, linewidth=2, label=label
        )
        any_missed |= not is_met.all()
    if any_missed:
        axes.plot(
            [],
            [],
            ":",
            color=GREY,
            label="demand not yet met in every run: the level may rise to meet it",
        )
    axes.set(xscale="log", xlabel=along, ylabel=of)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
