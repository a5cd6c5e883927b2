"""A setting in dtp's own JSON: a design, weights, or a control word."""

import json
import logging
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dtp.base.arrays import Bools, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import Model, Positive, checked
from dtp.formats.sets.given import GivenSet, checked_amplitudes, with_gains, with_phases
from dtp.model.demand import OWN_LIMITS, Demand
from dtp.model.design import NEWEST_FORMAT, checked_set, hardware_of
from dtp.model.spec import Active, Spec

log = logging.getLogger(__name__)
_NEWEST_WORD = 4


class _Tuning(Model):
    frequency_hz: Positive | None = None
    active: Active = None


def from_json(spec: Spec, path: Path, text: str) -> GivenSet:
    try:
        document = json.loads(text)
        asked = {key: document[key] for key in ("scan", "notches") if key in document}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    if "psll_limit_db" in document:
        asked["psll_db"] = document["psll_limit_db"]
    asked |= {name: document[name] for name in OWN_LIMITS if name in document}
    demand = checked(Demand, asked, str(path)) if asked else None
    if "mask" in document:
        return _from_word(spec, path, document)._replace(demand=demand)
    given = GivenSet(spec, _from_design(spec, path, document), demand)
    if "amplitude" in document:
        return _with_weights(given, path, document)
    given = with_gains(given, path, document.get("gain_bits"), document.get("gain_codes"))
    bits, codes = document.get("phase_bits"), document.get("phase_codes")
    feed = spec.antenna.feed
    if feed.has_free_codes or document.get("trim_loss_db"):
        return with_phases(given, path, bits, codes)
    hardware = json.loads(json.dumps(hardware_of(feed))).get("hardware")
    if bits == feed.phase_bits and document.get("hardware") == hardware:
        return with_phases(given, path, bits, codes)._replace(follows_the_scan=True)
    steered = spec.antenna.phase_codes((demand or spec.demand).scan)
    if codes and (steered is None or codes != steered.tolist()):
        log.warning(
            "%s: its phase codes are not used: they are for other hardware, so the set is steered "
            "as the spec says",
            path,
        )
    return given


def _from_design(spec: Spec, path: Path, document: dict[str, Any]) -> Bools:
    """Return the elements that are on in a file that `dtp thin` wrote for this array."""
    try:
        if document.get("version", 1) > NEWEST_FORMAT:
            raise ValueError("its format is newer; upgrade dtp")
        on = checked_set(spec, document["on"])
        positions = np.array(document["positions"], float)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: is not a design file for this array: {error}") from None
    if positions.shape != (len(on), 3) or not np.allclose(
        positions, spec.antenna.positions, atol=1e-3
    ):
        raise InputError(f"{path}: is a design for other positions than the spec's")
    return on


def _with_weights(given: GivenSet, path: Path, document: dict[str, Any]) -> GivenSet:
    try:
        amplitudes, phases_deg = np.array([document["amplitude"], document.get("phase_deg")], float)
        if amplitudes.shape != given.on.shape or not np.isfinite(amplitudes + phases_deg).all():
            raise ValueError
    except (ValueError, TypeError):
        raise InputError(
            f"{path}: should have an amplitude and a phase_deg for each element"
        ) from None
    return given._replace(
        amplitudes=checked_amplitudes(path, amplitudes), phases_rad=np.radians(phases_deg)
    )


def _from_word(spec: Spec, path: Path, word: dict[str, Any]) -> GivenSet:
    size = spec.antenna.size
    if not isinstance(version := word.get("version", 1), int) or version > _NEWEST_WORD:
        raise InputError(f"{path}: its format is newer; upgrade dtp")
    try:
        mask, phases, switches, gains = (
            bytes.fromhex(word.get(name) or "")
            for name in ("mask", "phases", "switch_mask", "gains")
        )
    except (ValueError, TypeError):
        raise InputError(f"{path}: its mask, phases, switch_mask or gains is not hex") from None
    if word.get("elements", size) != size or len(mask) != (size + 7) // 8:
        raise InputError(f"{path}: its mask is not for the spec's {size} elements")
    if word.get("crc32") not in (None, zlib.crc32(mask + phases + switches + gains)):
        raise InputError(f"{path}: its crc32 is not that of its mask and its codes")
    tuning = checked(
        _Tuning,
        {name: word.get(name) for name in _Tuning.model_fields} | _own_count(word),
        str(path),
    )
    spec = spec.at_frequency(tuning.frequency_hz) if tuning.frequency_hz else spec
    spec = spec if tuning.active is None else spec.with_active(tuning.active)
    on = unpack_mask(mask, size)
    if switches:
        on = as_switched(spec, path, on, switches)
    feed = spec.antenna.feed
    given = with_gains(GivenSet(spec, on), path, word.get("gain_bits", feed.gain_bits), list(gains))
    return with_phases(given, path, word.get("phase_bits", feed.phase_bits), list(phases))


def _own_count(word: dict[str, Any]) -> dict[str, None]:
    """Overrule `active` for a table's export, in which it is a figure and no demand."""
    return {} if "seq" in word else {"active": None}


def as_switched(spec: Spec, path: object, on: Bools, packed: bytes) -> Bools:
    switches = spec.antenna.feed.hardware.switches
    if switches is None or len(packed) != switches.max() // 8 + 1:
        raise InputError(f"{path}: its switch_mask is not for the spec's control.switches")
    failed, stuck_on = spec.broken_elements((), ())
    switched = unpack_mask(packed, switches.max() + 1)[switches]
    switched[failed] = False
    switched[stuck_on] = True
    if (differ := switched != on).any():
        log.warning(
            "%s: its mask and its switch_mask differ in %d elements, the first being %d. It is "
            "judged by its switches, as if none had failed",
            path,
            differ.sum(),
            differ.argmax(),
        )
    return switched
