"""The errors that dtp raises on purpose."""

from typing import Any


class DtpError(Exception):
    """Something failed for a reason that the message states."""


class InputError(DtpError, ValueError):
    """A file, argument or message cannot be used. The message names the cause and the place."""


class BrokerError(DtpError):
    """The MQTT broker could not be reached, refused the client or gave no answer."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended some work early. `result` is the best that it had by then."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KeyboardInterrupt, ()
