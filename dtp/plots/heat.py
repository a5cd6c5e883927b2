"""A map of how much of the time each element is on."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dtp.model.heat import Heat
from dtp.model.spec import Spec
from dtp.plots.figures import new_figure
from dtp.plots.patterns import BLUE, in_users_unit, marker_area


def plot_duty(axes: Axes, spec: Spec, heat: Heat) -> None:
    x, y, unit = in_users_unit(spec)
    if spec.antenna.geometry.linear:
        width = float(np.clip(300 / len(x), 0.3, 5))
        axes.vlines(x, 0, 100 * heat.duty, colors=BLUE, linewidth=width)
        axes.set(ylabel="Duty (%)", ylim=(0, 105))
    else:
        area = 1.6 * marker_area(spec.antenna)
        dots = axes.scatter(
            x, y, area, 100 * heat.duty, marker="s", cmap="inferno", vmin=0, vmax=100, linewidths=0
        )
        axes.set(ylabel=f"y ({unit})", aspect="equal", facecolor="#bbbbbb")
        axes.figure.colorbar(dots, ax=axes, label="Duty (%)", shrink=0.85)
    axes.set_xlabel(f"x ({unit})")
    title = f"{heat.mean_w:.4g} W on average; {heat.supply.filled_w:.4g} W when filled"
    if groups := ", ".join(f"{name} with {on} on" for name, on in heat.fullest_groups().items()):
        title += f"\nFullest: {groups}"
    axes.set_title(title, fontsize=10, parse_math=False)


def plot_heat(spec: Spec, heat: Heat) -> Figure:
    figure = new_figure(7, 4.8)
    plot_duty(figure.subplots(), spec, heat)
    return figure
