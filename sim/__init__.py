"""The simulator: a manifold, scenarios and their reports. The names here are its public API."""

from typing import TYPE_CHECKING

from dtp.lazy import lazy_names

if TYPE_CHECKING:
    from sim.figures import plot_results
    from sim.manifold import Imperfections, Manifold
    from sim.play import monte_carlo, simulate
    from sim.results import Results
    from sim.scenario import Scenario, load_scenario

__all__ = [
    "Imperfections",
    "Manifold",
    "Results",
    "Scenario",
    "load_scenario",
    "monte_carlo",
    "plot_results",
    "simulate",
]

__getattr__ = lazy_names(
    __name__,
    {
        "figures": "plot_results",
        "manifold": "Imperfections Manifold",
        "play": "monte_carlo simulate",
        "results": "Results",
        "scenario": "Scenario load_scenario",
    },
)
