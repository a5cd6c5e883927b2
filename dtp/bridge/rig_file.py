"""A rig's file, and the drivers that it names."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from dtp.base.errors import InputError
from dtp.base.validation import Model, checked, shorten
from dtp.bridge.devices import Beamformer, Receiver
from dtp.bridge.drivers.adar1000 import Adar1000, Adar1000Settings
from dtp.bridge.drivers.cn0566 import INTERMEDIATE_HZ, PLUTO_GAIN_DB, Cn0566
from dtp.bridge.drivers.pluto import Pluto, PlutoSettings
from dtp.bridge.drivers.scpi import Scpi, ScpiSettings
from dtp.formats.text.toml import read_toml
from dtp.model.spec import Spec

log = logging.getLogger(__name__)
_RECEIVERS: dict[str, Any] = {"pluto": (PlutoSettings, Pluto), "scpi": (ScpiSettings, Scpi)}


class _RigFile(Model):
    beamformer: Adar1000Settings
    receiver: dict[str, Any] | None = None


class Rig(NamedTuple):
    beamformer: Beamformer
    receiver: Receiver | None = None
    settle_ms: float = 0.0


def _receiver(fields: dict[str, Any], is_on_the_kit: bool) -> tuple[Receiver, float]:
    """Return the receiver that a section describes, with its settling time in ms."""
    if (name := str(fields.get("driver", "")).lower()) not in _RECEIVERS:
        raise InputError(
            f"receiver.driver: should be {' or '.join(_RECEIVERS)}, not {shorten(name)}"
        )
    if is_on_the_kit and name == "pluto":
        fields = {"frequency_hz": INTERMEDIATE_HZ, "gain_db": PLUTO_GAIN_DB} | fields
    elif is_on_the_kit:
        log.warning(
            "each of the kit's chips has its own output, so a meter hears half of the elements "
            "unless a combiner adds the two"
        )
    model, driver = _RECEIVERS[name]
    settings = checked(model, fields | {"driver": name}, "receiver")
    return driver(settings), settings.settle_ms


def load_rig(path: Path, spec: Spec) -> Rig:
    """Read a rig file. Nothing is connected until it is first used."""
    given = checked(_RigFile, _RigFile.fold_choices(read_toml(path)), str(path))
    settings, feed = given.beamformer, spec.antenna.feed
    try:
        receiver, settle_ms = None, 0.0
        if given.receiver is not None:
            receiver, settle_ms = _receiver(given.receiver, is_on_the_kit=bool(settings.board))
        if settings.channels is not None:
            return Rig(Adar1000(settings, feed, settings.channels), receiver, settle_ms)
        pluto = receiver if isinstance(receiver, Pluto) else None
        return Rig(Cn0566(settings, feed, spec.origin.frequency_hz, pluto), receiver, settle_ms)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
