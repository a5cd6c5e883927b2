"""The data that the report and the live page draw: the array, and one picture for each state."""

import base64
from collections.abc import Collection
from importlib.resources import files
from typing import Any

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import angle_directions, direction_rows
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Floats
from dtp.model.spec import Spec
from dtp.plots.patterns import uv_levels_db
from dtp.programmer.messages import ControlWord, Faults
from sim.rig.manifold import Manifold

LEVEL_SPAN_DB = 70
_CUT_POINTS = 900


def page(script: str, data_json: str = "null") -> str:
    """Return one self-contained page: the shared view, and the script that feeds it."""
    folder = files("sim.views") / "page"
    text = {
        name: (folder / name).read_text("utf-8")
        for name in ("page.html", "view.css", "draw.js", "view.js", script)
    }
    code = "\n".join(text[name] for name in ("draw.js", "view.js", script))
    head, tail = text["page.html"].replace("/*style*/", text["view.css"]).split("/*script*/")
    # An escaped "<" cannot end the element, whatever names the data holds.
    return head.replace("/*data*/", data_json.replace("<", "\\u003c")) + code + tail


def map_size(antenna: Antenna) -> int:
    return int(np.clip(8 / antenna.geometry.lobes.min(), 96, 200))


def describe_array(spec: Spec) -> dict[str, Any]:
    antenna = spec.antenna
    return {
        "sites": [
            {"az_deg": site.az_deg, "el_deg": site.elevations_deg} for site in spec.accept.keep_out
        ],
        "x": antenna.geometry.centred[:, 0].round(3).tolist(),
        "y": antenna.geometry.centred[:, 1].round(3).tolist(),
        "linear": antenna.geometry.linear,
        "map_size": map_size(antenna),
        "span_db": LEVEL_SPAN_DB,
        "difference_axes": list(antenna.geometry.difference_axes),
    }


def _encoded(values: Any) -> str:
    return base64.b64encode(np.asarray(values, np.uint8).tobytes()).decode()


def _levels_db(pattern: Pattern) -> Floats:
    if not pattern.geometry.linear:
        return uv_levels_db(pattern, map_size(pattern.antenna))
    within = int(np.ceil(16 / pattern.geometry.lobes[0] / _CUT_POINTS))  # keep every lobe's top
    count = _CUT_POINTS * within
    levels = pattern.level_db((np.arange(count) + 0.5) * 180 / count - 90, pattern.scan.el_deg)
    return levels.reshape(_CUT_POINTS, within).max(axis=1)


def _as_bytes(levels_db: Floats) -> str:
    """Encode levels as bytes: 0 outside visible space, and 1 to 255 across the span."""
    scaled = 1 + 254 * np.clip(1 + levels_db / LEVEL_SPAN_DB, 0, 1)
    return _encoded(np.nan_to_num(scaled).round())


def _difference_levels(
    manifold: Manifold, word: ControlWord, failed: Collection[int], pattern: Pattern
) -> dict[str, str]:
    """Return the difference patterns' levels by axis, relative to the sum beam."""
    antenna = pattern.antenna
    levels = {}
    for channel, axis in enumerate(antenna.geometry.difference_axes, 1):
        own = manifold.measures_of(
            manifold.excited(word, failed, channel), word.scan, word.frequency_hz
        )
        if antenna.geometry.linear:
            az_deg = (np.arange(_CUT_POINTS) + 0.5) * 180 / _CUT_POINTS - 90
            powers = own.powers(angle_directions(az_deg, pattern.scan.el_deg))
        else:
            size = map_size(antenna)
            u, v = np.meshgrid(*[(np.arange(size) + 0.5) * 2 / size - 1] * 2)
            powers = own.powers(direction_rows(u.ravel(), v.ravel()))
            powers = np.where(np.hypot(u, v).ravel() <= 1, powers, np.nan)
        levels[str(axis)] = _as_bytes(10 * np.log10(powers / pattern.beam_power + 1e-30))
    return levels


def broken(size: int, faults: Faults) -> dict[str, str]:
    """Return the broken elements as packed bits."""
    return {
        name: _encoded(np.packbits(np.isin(np.arange(size), listed))) for name, listed in faults
    }


def picture(
    manifold: Manifold, word: ControlWord, before: Bools | None, faults: Faults
) -> dict[str, Any]:
    """Return what the page draws of a word.

    Masks are packed bits; levels and gains have a byte each.

    If the switches `before` are not known, the count of toggles is the word's own.
    """
    pattern = manifold.pattern(word, faults.failed, stuck_on=faults.stuck_on)
    toggled = word.on != (word.on if before is None else before)
    gains = None
    if (codes := word.gain_codes) is not None and (attenuator := manifold.circuit.attenuator):
        sizes = np.abs(attenuator.gives(codes, 1.0))
        gains = _encoded(np.rint(255 * sizes / np.abs(attenuator.values).max()))
    fields = {
        "seq",
        "id",
        "final",
        "source",
        "acceptable",
        "reason",
        "scan",
        "notches",
        "late",
        "probe",
        "blanked",
        "jammers",
    }
    return word.model_dump(mode="json", include=fields) | {
        "on": _encoded(np.packbits(word.on)),
        "toggled": _encoded(np.packbits(toggled)),
        "toggles": word.toggles if before is None else int(toggled.sum()),
        **broken(word.elements, faults),
        "gains": gains,
        "calibrating": word.is_for_calibrating,
        "levels": "" if word.blanked else _as_bytes(_levels_db(pattern)),
        "difference": {}
        if word.blanked
        else _difference_levels(manifold, word, faults.failed, pattern),
    }
