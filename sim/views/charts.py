"""The charts against time that the report and the live page draw.

A chart has a label and lines. A line has `x` and `y`, with None for a gap. It may be drawn as
`dots`, and it may have a band from `low` to `high`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dtp.base.arrays import Floats
from dtp.programmer.messages import SOURCES, ControlWord
from sim.outcome.analysis import Analysis
from sim.outcome.reception import Columns
from sim.scenario.figures import CONTENDERS

Chart = dict[str, Any]
_STRETCHES = 160  # about as many as a phone can tell apart
_MOST_DOTS = 1200
_DEVIATIONS = 2  # of a track's bearing, either way


def _listed(values: Floats) -> list[float | None]:
    return [None if np.isnan(value) else value for value in np.round(values, 4).tolist()]


def summarised(time_s: Floats, values: Floats) -> dict[str, Any]:
    """Return the median of each stretch of time, and a band from its lowest to its highest."""
    count = min(_STRETCHES, len(values))
    times = np.array_split(time_s, count)
    parts = np.array_split(values, count)
    return {
        name: _listed(np.array([figure(part) for part in source]))
        for name, figure, source in (
            ("x", np.mean, times),
            ("y", np.median, parts),
            ("low", np.min, parts),
            ("high", np.max, parts),
        )
    }


def _highest_dots(time_s: Floats, values: Floats) -> dict[str, Any]:
    """Thin out too many dots. Each stretch keeps its highest, so that no brief delay is lost."""
    known = ~np.isnan(values)
    time_s = time_s[known]
    values = values[known]
    starts = np.arange(0, len(values), max(-(-len(values) // _MOST_DOTS), 1))
    kept = np.maximum.reduceat(values, starts) if len(values) else values
    return {"dots": True, "x": _listed(time_s[starts]), "y": _listed(kept)}


def bearing_lines(words: Sequence[tuple[float, ControlWord]], angle: str) -> list[dict[str, Any]]:
    """Return the beam, the notches and the jammers that were found, in `az` or `el`."""
    words = words[:: -(-len(words) // _MOST_DOTS) or 1]
    beam = [(t, getattr(word.scan, f"{angle}_deg"), 0.0) for t, word in words]
    notches = []
    found = []
    for time_s, word in words:
        for notch in word.notches:
            low, high = notch.az_deg if angle == "az" else notch.elevations_deg
            notches.append((time_s, (low + high) / 2, (high - low) / 2))
        for jammer in word.jammers or ():
            reach = _DEVIATIONS * (getattr(jammer, f"{angle}_error_deg") or 0.0)
            for place in filter(None, (jammer, jammer.mirror)):
                found.append((time_s, getattr(place, f"{angle}_deg"), reach))

    def dots(label: str, role: str, points: list[tuple[float, float, float]]) -> dict[str, Any]:
        time_s, middle, reach = np.reshape(points, (-1, 3)).T
        columns = {"x": time_s, "y": middle, "low": middle - reach, "high": middle + reach}
        return {"label": label, "role": role, "dots": True} | {
            name: _listed(values) for name, values in columns.items()
        }

    return [
        dots("beam", "beam", beam),
        dots("notch", "notch", notches),
        dots("found or tracked, ±2σ", "track", found),
    ]


def bearing_charts(linear: bool, lines: Callable[[str], list[dict[str, Any]]]) -> list[Chart]:
    angles = {"az": "Azimuth (°)"} | ({} if linear else {"el": "Elevation (°)"})
    return [
        {
            "title": "Bearings" + f" in {label.split()[0].lower()}" * (not linear),
            "label": label,
            "lines": lines(angle),
            "wide": True,
        }
        for angle, label in angles.items()
    ]


def charts_of_a_run(analysis: Analysis, series: Columns, triggers: Columns) -> list[Chart]:
    time_s = series["time_s"]
    geometry = analysis.manifold.antenna.geometry
    words = [(each.time_s, each.word) for each in analysis.trace.switchings]

    def bearings(angle: str) -> list[dict[str, Any]]:
        step = -(-len(time_s) // _MOST_DOTS)
        x = []
        y = []
        for k in range(len(analysis.jammers_on)):
            truth = np.where(series[f"jammer_{k}_on"], series[f"jammer_{k}_{angle}_deg"], np.nan)
            x += [*_listed(time_s[::step]), 0.0]
            y += [*_listed(truth[::step]), None]
        lines = [
            *bearing_lines(words, angle),
            {"label": "true jammer", "role": "truth", "x": x, "y": y},
        ]
        return [line for line in lines if line["x"]]

    sinr = [
        {"label": label, "role": prefix or "main"} | summarised(time_s, series[f"{prefix}sinr_db"])
        for prefix, label, _ in reversed(CONTENDERS)
    ]
    channels = {"sum": ""} | {
        f"{a} difference": f"{a}_difference_" for a in geometry.difference_axes
    }
    jamming = [
        {"label": f"{name} channel", "role": prefix or "sum"}
        | summarised(time_s, series[f"{prefix}jamming_db"])
        for name, prefix in channels.items()
    ]
    latency = [
        {"label": source, "role": source}
        | _highest_dots(
            triggers["time_s"],
            np.where(triggers["outcome"] == source, triggers["latency_ms"], np.nan),
        )
        for source in SOURCES
    ]
    note = "Each line is the median of a short stretch. The band is dynamic thinning's whole range."
    return [
        {"label": "SINR (dB)", "lines": sinr, "choice": True, "wide": True, "note": note},
        *bearing_charts(geometry.linear, bearings),
        {"label": "Loss to jamming (dB)", "lines": jamming},
        {"label": "Latency (ms)", "lines": latency, "log": True},
    ]
