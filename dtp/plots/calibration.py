"""A calibration over the aperture."""

import numpy as np
from matplotlib.figure import Figure

from dtp.estimation.beacon.calibration import Calibration
from dtp.model.spec import Spec
from dtp.plots.figures import new_figure
from dtp.plots.patterns import BLUE, VERMILION, in_users_unit, marker_area


def plot_calibration(spec: Spec, found: Calibration) -> Figure:
    """Each element's gain and phase, with the broken ones marked."""
    antenna = spec.antenna
    x, y, unit = in_users_unit(spec)
    figure = new_figure(11, 5.2)
    working = ~np.isin(antenna.geometry.ids, found.failed)
    panels = figure.subplots(*((2, 1) if antenna.geometry.linear else (1, 2)))
    quantities = (found.gain_db, "Gain (dB)"), (found.phase_deg, "Phase (°)")
    for axes, (values, label) in zip(panels, quantities, strict=True):
        heights = values * working if antenna.geometry.linear else y
        if antenna.geometry.linear:
            axes.plot(x[working], values[working], ".", color=BLUE)
            axes.set(xlabel=f"x ({unit})", ylabel=label)
            axes.grid(alpha=0.3)
        else:
            reach = np.abs(values[working]).max()
            dots = axes.scatter(
                x[working],
                y[working],
                2 * marker_area(antenna),
                values[working],
                marker="s",
                cmap="RdBu_r",
                vmin=-reach,
                vmax=reach,
                linewidths=0,
            )
            axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", aspect="equal")
            figure.colorbar(dots, ax=axes, label=label, shrink=0.85)
        for broken, marker, colour, name in (
            (found.failed, "x", "black", "dead"),
            (found.stuck_on, "o", VERMILION, "stuck on"),
        ):
            if broken:
                axes.plot(
                    x[broken],
                    heights[broken],
                    marker,
                    color=colour,
                    fillstyle="none",
                    label=f"{name}: {len(broken)}",
                )
    if found.failed or found.stuck_on:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle(
        f"From {found.readings:,} readings; it leaves {found.amplitude_error_db:.2f} dB and "
        f"{found.phase_error_deg:.1f}° RMS"
    )
    return figure
