"""`report.html`: one file that works offline."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.writing import replacing
from dtp.programmer.messages import Faults
from sim.outcome.analysis import Analysis
from sim.outcome.reception import Columns
from sim.scenario.figures import CONTENDERS, FIGURES
from sim.views import frames
from sim.views.charts import charts_of_a_run
from sim.views.setting import in_words

_PICTURE_BYTES = 3_500_000
_MOST_FRAMES = 400


def _frames(analysis: Analysis, series: Columns) -> dict[str, Any]:
    antenna = analysis.manifold.antenna
    switchings = analysis.trace.switchings
    picture_bytes = (
        1500 if antenna.geometry.linear else frames.map_size(antenna) ** 2 * 4 // 3
    ) * len(antenna.geometry.channels) + antenna.size // 2
    count = min(
        _MOST_FRAMES,
        max(_PICTURE_BYTES - 14 * antenna.size, 0) // picture_bytes + 1,
        len(series["time_s"]),
    )
    pictures: list[dict[str, Any]] = []
    moments = []
    shown = None
    for k in np.linspace(0, len(series["time_s"]) - 1, count).round().astype(int).tolist():
        if (state := (analysis.word_at[k], analysis.failure_at[k])) != shown:
            shown = state
            word = switchings[state[0]].word
            own = analysis.manifold.faults
            faults = Faults(failed=(*analysis.failed_at(k), *own.failed), stuck_on=own.stuck_on)
            before = switchings[state[0] - 1].word.on if state[0] else None
            pictures.append(frames.picture(analysis.manifold, word, before, faults))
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
                    "Sidelobes": f"{series['psll_db'][k]:.1f} dB".replace("nan dB", "none"),
                    "Gain": f"{series['gain_db'][k]:.1f} dB",
                    "On": f"{series['active'][k]} of {antenna.size}",
                },
            }
        )
    return {"pictures": pictures, "frames": moments}


def _typical_depths(analysis: Analysis) -> list[list[float]]:
    """Return, for each place in a word's notches: medians as asked, promised and achieved; the
    worst."""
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
        "array": frames.describe_array(analysis.table.spec),
        "charts": charts_of_a_run(analysis, series, triggers),
        "figure_names": FIGURES,
        "setting": in_words(analysis, headline["summary"]),
        "contenders": [each._asdict() for each in CONTENDERS],
        "marks": [
            {"time_s": now.time_s, "label": f"{len(set(now.failed) - set(before.failed))} fail"}
            for before, now in pairwise(analysis.timeline.failures)
            if set(now.failed) - set(before.failed)
        ],
        "depths": _typical_depths(analysis),
    }
    with replacing(path) as draft:
        draft.write_text(frames.page("report.js", json.dumps(data, separators=(",", ":"))), "utf-8")
