"""A power meter or an analyser, through PyVISA."""

import math
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import Field

from dtp.base.validation import Model, Positive, Whole
from dtp.bridge.devices import HardwareError, as_power_db, problem_in
from dtp.bridge.drivers.library import library
from dtp.bridge.drivers.pluto import SettlingTime


class ScpiSettings(Model):
    driver: Literal["scpi"]
    resource: Annotated[str, Field(min_length=1)]
    settle_ms: SettlingTime = 1.0
    setup: tuple[str, ...] = ()
    """Commands for each new connection. For `READ?`, `INIT:CONT OFF` goes before them."""
    query: Annotated[str, Field(min_length=1)] = "READ?"
    """The query for a reading. It must start a new measurement: FETCh? may give the last word's."""
    place: Whole = 0
    """The place of the power in an answer of several values, counted from 0."""
    unit: Literal["dB", "W"] = "dB"
    timeout_ms: Annotated[Positive, Field(le=9000)] = 2000.0
    visa_library: Literal["@py", "@ivi"] = "@py"
    """PyVISA's own, or the one that an instrument's maker installed."""


class Scpi:
    """A power meter or an analyser that speaks SCPI.

    After any failure it connects again, so that an answer that comes late is never read.
    """

    def __init__(self, settings: ScpiSettings) -> None:
        self._settings = settings
        self._visa = library("pyvisa", "scpi")
        if settings.visa_library == "@py":
            library("pyvisa_py", "scpi")
        self._instrument: Any = None

    def _connect(self) -> None:
        settings = self._settings
        self._instrument = instrument = self._visa.ResourceManager(
            settings.visa_library
        ).open_resource(
            settings.resource,
            open_timeout=int(settings.timeout_ms),
            timeout=settings.timeout_ms,
            read_termination="\n",
            write_termination="\n",
        )
        if not settings.resource.upper().endswith("SOCKET"):  # other links keep an unread answer
            with suppress(self._visa.Error, NotImplementedError):
                instrument.clear()
        stop_running = ["INIT:CONT OFF"] * settings.query.lstrip(":").upper().startswith("READ")
        for command in (*stop_running, *settings.setup):  # a meter that runs freely refuses READ?
            (instrument.query if "?" in command else instrument.write)(command)

    def read(self) -> float:
        settings = self._settings
        try:
            if self._instrument is None:
                self._connect()
            answer = self._instrument.query(settings.query)
            value = as_power_db(answer.replace(";", ",").split(",")[settings.place].strip())
            return 10 * math.log10(value) + 30 if settings.unit == "W" else value
        except Exception as error:  # PyVISA passes on its back end's own kinds
            with suppress(Exception):
                self._instrument.close()
            self._instrument = None
            raise HardwareError(f"{settings.resource}: {problem_in(error)}") from None
