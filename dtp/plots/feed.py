"""The coupling and the states of a feed, as `dtp check` draws them."""

import numpy as np
from matplotlib.axes import Axes

from dtp.antenna.coupling import Coupling
from dtp.antenna.geometry import Geometry
from dtp.antenna.states import States

_COLOUR = "#0072B2"
_MOST_DOTS = 20_000
_MOST_CURVES = 32


def plot_coupling(matrix: Axes, by_distance: Axes, coupling: Coupling, geometry: Geometry) -> None:
    """Plot the coupling as a matrix, and against distance.

    Ports in the wrong order show as strong coupling between elements that are far apart.
    """
    levels_db = 20 * np.log10(np.abs(coupling.s) + 1e-6)
    image = matrix.imshow(levels_db, "viridis", vmin=-60, vmax=0)
    matrix.set(xlabel="Element", ylabel="Element", title="Coupling")
    matrix.locator_params(integer=True)
    matrix.figure.colorbar(image, ax=matrix, label="|S| (dB)")
    rows = slice(None, None, -(-levels_db.size // _MOST_DOTS))
    distances = np.linalg.norm(geometry.positions[rows, None] - geometry.positions, axis=2)
    by_distance.plot(
        distances.ravel(), levels_db[rows].ravel(), ".", color=_COLOUR, ms=4, alpha=0.5
    )
    by_distance.set(
        xlabel="Distance between the elements (wavelengths)",
        ylabel="|S| (dB)",
        title="It should fall with distance",
    )
    by_distance.grid(alpha=0.3)


def plot_states(gains: Axes, phases: Axes, states: States, name: str) -> None:
    values = states.at(1.0)[:_MOST_CURVES].T
    gains.plot(states.codes, 20 * np.log10(np.abs(values)), ".-", color=_COLOUR, lw=0.8)
    phases.plot(
        states.codes, np.degrees(np.unwrap(np.angle(values), axis=0)), ".-", color=_COLOUR, lw=0.8
    )
    for axes, label in ((gains, "Gain (dB)"), (phases, "Phase (°)")):
        axes.set(xlabel="Code", ylabel=label, title=f"The {name}'s {label.split()[0].lower()}")
        axes.grid(alpha=0.3)
