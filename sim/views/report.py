"""`report.html`: one file that works offline."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.arrays import Floats
from dtp.base.writing import replacing
from dtp.programmer.messages import SOURCES
from sim.outcome.analysis import Analysis, Columns
from sim.outcome.baselines import CONTENDERS
from sim.outcome.summary import contenders
from sim.views import frames
from sim.views.setting import in_words

_PICTURE_BYTES = 3_500_000
_MOST_FRAMES = 400
_MOST_CHART_POINTS = 2000


def _points(time_s: Floats, values: Floats, worst: Any) -> dict[str, list[float]]:
    """A long series keeps the worst of each stretch, so that no brief loss is thinned away."""
    known = ~np.isnan(values)
    time_s, values = time_s[known], values[known]
    starts = np.arange(0, len(values), max(-(-len(values) // _MOST_CHART_POINTS), 1))
    kept = worst.reduceat(values, starts) if len(values) else values
    return {"x": time_s[starts].round(5).tolist(), "y": kept.round(3).tolist()}


def _charts(series: Columns, triggers: Columns) -> list[dict[str, Any]]:
    lines = [
        {"label": label, "role": prefix or "main"}
        | _points(series["time_s"], series[f"{prefix}sinr_db"], np.minimum)
        for prefix, label, _ in reversed(CONTENDERS)
    ]
    dots = [
        {"label": source, "role": source, "dots": True}
        | _points(
            triggers["time_s"],
            np.where(triggers["outcome"] == source, triggers["latency_ms"], np.nan),
            np.maximum,
        )
        for source in SOURCES
    ]
    return [
        {"label": "SINR (dB)", "lines": lines, "choice": True},
        {"label": "Latency (ms)", "lines": dots, "log": True},
    ]


def _frames(analysis: Analysis, series: Columns) -> dict[str, Any]:
    antenna, switchings = analysis.manifold.antenna, analysis.trace.switchings
    picture_bytes = (
        1500 if antenna.linear else frames.map_size(antenna) ** 2 * 4 // 3
    ) + antenna.size // 2
    count = min(
        _MOST_FRAMES,
        max(_PICTURE_BYTES - 14 * antenna.size, 0) // picture_bytes + 1,
        len(series["time_s"]),
    )
    pictures: list[dict[str, Any]] = []
    moments, shown = [], None
    for k in np.linspace(0, len(series["time_s"]) - 1, count).round().astype(int).tolist():
        if (state := (analysis.word_at[k], analysis.failure_at[k])) != shown:
            shown, word, failed = state, switchings[state[0]].word, analysis.failed_at(k)
            pattern, before = (
                analysis.manifold.pattern(word, failed),
                switchings[max(state[0] - 1, 0)].word.on,
            )
            pictures.append(
                frames.picture(word, pattern, before, (*failed, *analysis.manifold.stuck))
            )
        jammers = zip(analysis.jammer_bearings, analysis.jammers_on, strict=True)
        moments.append(
            {
                "time_s": round(float(series["time_s"][k]), 5),
                "picture": len(pictures) - 1,
                "jammers": [
                    [round(az[k], 3), round(el[k], 3), bool(on[k])] for (az, el), on in jammers
                ],
                "depths": [
                    [round(level or 0.0, 1) for level in each] for each in analysis.depths[state]
                ],
                "readings": {
                    "SINR": f"{series['sinr_db'][k]:.1f} dB",
                    "Sidelobes": f"{series['psll_db'][k]:.1f} dB",
                    "Gain": f"{series['gain_db'][k]:.1f} dB",
                    "On": f"{series['active'][k]} of {antenna.size}",
                },
            }
        )
    return {"pictures": pictures, "frames": moments}


def _typical_depths(analysis: Analysis) -> list[list[float]]:
    """For each place in a word's notches: medians as asked, promised and achieved; the worst."""
    final = [
        found
        for (word, _), found in analysis.depths.items()
        if analysis.trace.switchings[word].word.final
    ]
    rows = []
    for place in range(max(map(len, final), default=0)):
        levels_db = np.array([found[place] for found in final if len(found) > place], float)
        rows.append(
            [*np.median(levels_db, axis=0).round(1).tolist(), round(levels_db[:, 2].max(), 1)]
        )
    return rows


def write_report(
    path: Path, headline: dict[str, Any], analysis: Analysis, series: Columns, triggers: Columns
) -> None:
    data = headline | _frames(analysis, series)
    data |= {
        "array": frames.describe_array(analysis.manifold.antenna),
        "charts": _charts(series, triggers),
        "setting": in_words(analysis),
        "contenders": contenders(series),
        "depths": _typical_depths(analysis),
    }
    with replacing(path) as draft:
        draft.write_text(frames.page("report.js", json.dumps(data, separators=(",", ":"))), "utf-8")
