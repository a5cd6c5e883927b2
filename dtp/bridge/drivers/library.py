"""The vendors' libraries, which are an extra."""

from importlib import import_module
from types import ModuleType

from dtp.base.errors import InputError


def library(name: str, driver: str) -> ModuleType:
    try:
        return import_module(name)
    except (
        ImportError,
        OSError,
        AttributeError,
        TypeError,
    ) as error:  # pylibiio with no libiio gives the last two
        native = ", and libiio itself (on Debian: apt install libiio0)" * (name == "adi")
        raise InputError(
            f"the driver {driver} needs a library that did not load ({error}). Install it with pip "
            f"install 'dtp[hardware]'{native}"
        ) from None
