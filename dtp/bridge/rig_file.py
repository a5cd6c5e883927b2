"""A rig's file, and the drivers that it names."""

from pathlib import Path
from typing import Any, NamedTuple

from dtp.antenna.feed import Feed
from dtp.base.errors import InputError
from dtp.base.validation import Model, checked, shorten
from dtp.bridge.devices import Beamformer, Receiver
from dtp.bridge.drivers.adar1000 import Adar1000, Adar1000Settings
from dtp.bridge.drivers.pluto import Pluto, PlutoSettings
from dtp.bridge.drivers.scpi import Scpi, ScpiSettings
from dtp.formats.toml_file import read_toml

_RECEIVERS: dict[str, Any] = {"pluto": (PlutoSettings, Pluto), "scpi": (ScpiSettings, Scpi)}


class _RigFile(Model):
    beamformer: Adar1000Settings
    receiver: dict[str, Any] | None = None


class Rig(NamedTuple):
    beamformer: Beamformer
    receiver: Receiver | None = None
    settle_ms: float = 0.0


def load_rig(path: Path, feed: Feed) -> Rig:
    """Nothing is connected until it is first used."""
    given = checked(_RigFile, _RigFile.fold_choices(read_toml(path)), str(path))
    try:
        beamformer = Adar1000(given.beamformer, feed)
        if given.receiver is None:
            return Rig(beamformer)
        if (name := str(given.receiver.get("driver", "")).lower()) not in _RECEIVERS:
            raise InputError(
                f"receiver.driver: should be {' or '.join(_RECEIVERS)}, not {shorten(name)}"
            )
        model, driver = _RECEIVERS[name]
        settings = checked(model, given.receiver | {"driver": name}, "receiver")
        return Rig(beamformer, driver(settings), settings.settle_ms)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
