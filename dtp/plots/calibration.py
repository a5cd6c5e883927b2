"""A calibration over the aperture."""

import numpy as np
from matplotlib.figure import Figure, FigureBase

from dtp.estimation.beacon.calibration import Calibration
from dtp.model.spec import Spec
from dtp.plots.figures import new_figure
from dtp.plots.patterns import BLUE, VERMILION, in_users_unit, marker_area


def plot_calibration(spec: Spec, found: Calibration) -> Figure:
    """Plot each element's gain and phase, with the broken ones marked."""
    antenna = spec.antenna
    x, y, unit = in_users_unit(spec)
    figure = new_figure(11, 8.2 if found.bearings else 5.2)
    aperture: FigureBase = figure
    if found.bearings:
        rows = figure.add_gridspec(2, height_ratios=(5, 3))
        aperture, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        _plot_errors_by_bearing(below, found)
    working = ~np.isin(antenna.geometry.ids, found.failed)
    panels = aperture.subplots(*((2, 1) if antenna.geometry.linear else (1, 2)))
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
            aperture.colorbar(dots, ax=axes, label=label, shrink=0.85)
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
        f"{found.phase_error_deg:.1f}° RMS "
        + ("at a bearing that it has not seen" if found.bearings else "near the beacon's bearing")
    )
    return figure


def _plot_errors_by_bearing(figure: FigureBase, found: Calibration) -> None:
    """Plot the errors against whichever angle varies, or against the angle from boresight if both
    do.
    """
    az_deg, el_deg, _, *errors = np.array(found.bearings, float).T
    angles, name = (el_deg, "Elevation") if np.ptp(el_deg) else (az_deg, "Azimuth")
    if np.ptp(az_deg) and np.ptp(el_deg):
        angles = np.degrees(np.arccos(np.cos(np.radians(az_deg)) * np.cos(np.radians(el_deg))))
        name = "Angle from boresight"
    stated = found.amplitude_error_db, found.phase_error_deg
    labels = "Amplitude error (dB RMS)", "Phase error (° RMS)"
    for axes, values, overall, label in zip(
        figure.subplots(1, 2), errors, stated, labels, strict=True
    ):
        axes.plot(angles, values, "o", color=BLUE, label="at a bearing, fitted without it")
        axes.axhline(overall, color=VERMILION, linestyle="--", label="stated")
        axes.set(xlabel=f"{name} (°)", ylabel=label, ylim=(0, 1.4 * np.nanmax(values)))
        axes.grid(alpha=0.3)
    axes.legend(loc="upper center", ncols=2, fontsize="small")
