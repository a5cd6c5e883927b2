"""A run's results, as arrays and as files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dtp.base.lazy import Result
from dtp.base.writing import write_csv, write_json
from sim.outcome.analysis import Analysis
from sim.outcome.reception import Columns
from sim.outcome.summary import Summary
from sim.scenario.schema import Scenario
from sim.views.report import write_report

FORMAT_VERSION = 1
FILES = ("run.json", "series.csv", "triggers.csv", "report.html")
PERCENTILES = (5, 50, 95)


def listed(values: NDArray[Any], decimals: int = 6) -> list[Any]:
    """Return the values for JSON, with None for NaN."""
    if values.dtype.kind != "f":
        return values.tolist()
    return [None if value != value else value for value in values.round(decimals).tolist()]


@dataclass(frozen=True)
class Results(metaclass=Result):
    """The results of a scenario, from `simulate` or `monte_carlo`.

    `summary` has its figures by name. `series` has an array for each quantity, with a value for
    each sample of time, and `triggers` has one with a value for each trigger. Names end in their
    units.

    >>> scenario = sim.load_scenario({"duration_s": 0.1, "scans": [{"az_deg": [0, 1]}]})
    >>> table = dtp.load_table("line100.dtp")
    >>> sim.simulate(scenario, table).series["sinr_db"].shape
    (1999,)
    """

    scenario: Scenario = field(repr=False)
    seed: int
    summary: Summary
    series: Columns = field(repr=False)
    triggers: Columns = field(repr=False)
    _analysis: Analysis = field(repr=False)
    other_summaries: tuple[Summary, ...] = field(default=(), repr=False)
    """The summaries of the seeds after the first, in a Monte Carlo run."""

    def __repr__(self) -> str:
        figures = self.typical
        state = ("passed" if self.passed else "FAILED") if self.requirements else "no requirements"
        words = f"{figures['acceptable_percent']:.0f}% of words acceptable"
        return f"<Results: mean SINR {figures['mean_sinr_db']:.1f} dB, {words}, {state}>"

    @property
    def runs(self) -> int:
        return 1 + len(self.other_summaries)

    def _across_runs(self, name: str) -> list[float]:
        """Return a figure's values in the runs that have it."""
        values = (summary.get(name) for summary in (self.summary, *self.other_summaries))
        return [value for value in values if value is not None]

    @property
    def percentiles(self) -> dict[str, Summary]:
        """The percentiles of each summary figure over the runs."""
        return {
            name: {
                f"p{p}": float(np.percentile(values, p)) if values else None for p in PERCENTILES
            }
            for name in self.summary
            for values in [self._across_runs(name)]
        }

    @property
    def typical(self) -> Summary:
        """Each figure's median over the runs."""
        if self.runs == 1:
            return self.summary
        return {name: each["p50"] for name, each in self.percentiles.items()}

    @property
    def requirements(self) -> list[dict[str, Any]]:
        """Each bound of `[require]`, with the worst value of any run.

        A figure with no value meets no bound.
        """
        checks = []
        for name, wanted in self.scenario.require.items():
            values = self._across_runs(name)
            for side, limit, worst in (
                ("min", wanted.min, min(values, default=None)),
                ("max", wanted.max, max(values, default=None)),
            ):
                if limit is not None:
                    met = worst is not None and (
                        worst >= limit if side == "min" else worst <= limit
                    )
                    checks.append(
                        {"figure": name, "bound": side, "limit": limit, "value": worst, "met": met}
                    )
        return checks

    @property
    def passed(self) -> bool:
        return all(check["met"] for check in self.requirements)

    def headline(self) -> dict[str, Any]:
        """Return everything but the arrays, as JSON values."""
        document = {
            "name": self.scenario.name,
            "clock": self._analysis.trace.clock,
            "seed": self.seed,
            "runs": self.runs,
            "duration_s": self._analysis.timeline.duration_s,
            "jammers": [j.name or f"jammer {k}" for k, j in enumerate(self.scenario.jammers)],
            "passed": self.passed,
            "requirements": self.requirements,
            "summary": self.summary,
        }
        if heat := self._analysis.heat:
            document["heat"] = heat.figures()
        return document | ({"percentiles": self.percentiles} if self.runs > 1 else {})

    def save(self, folder: str | Path) -> None:
        """Write `run.json`, `series.csv`, `triggers.csv` and `report.html`."""
        folder = Path(folder)
        tables = {"series": self.series, "triggers": self.triggers}
        arrays = {
            name: {k: listed(v) for k, v in columns.items()} for name, columns in tables.items()
        }
        header = {"format": "dtp-run", "version": FORMAT_VERSION}
        write_json(folder / "run.json", header | self.headline() | arrays)
        for name, columns in arrays.items():
            write_csv(folder / f"{name}.csv", columns)
        write_report(
            folder / "report.html", self.headline(), self._analysis, self.series, self.triggers
        )
