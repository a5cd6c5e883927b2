"""The simulator: a manifold, scenarios and their reports. The names here are its public API."""

from typing import TYPE_CHECKING

from dtp.base.lazy import lazy_names

if TYPE_CHECKING:
    from sim.play.results import Results
    from sim.play.simulation import monte_carlo, simulate
    from sim.play.sweep import sweep
    from sim.rig.manifold import Imperfections, Manifold
    from sim.scenario.schema import Scenario, load_scenario
    from sim.views.figures import plot_results

__all__ = [
    "Imperfections",
    "Manifold",
    "Results",
    "Scenario",
    "load_scenario",
    "monte_carlo",
    "plot_results",
    "simulate",
    "sweep",
]

__getattr__ = lazy_names(
    __name__,
    {
        "play.results": "Results",
        "play.simulation": "monte_carlo simulate",
        "play.sweep": "sweep",
        "rig.manifold": "Imperfections Manifold",
        "scenario.schema": "Scenario load_scenario",
        "views.figures": "plot_results",
    },
)


def __dir__() -> list[str]:
    return list(__all__)
