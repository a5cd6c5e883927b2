"""The errors that dtp raises on purpose."""

from typing import Any


class DtpError(Exception):
    """Something failed for a reason that the message states.

    >>> issubclass(dtp.InputError, dtp.DtpError)
    True
    """


class InputError(DtpError, ValueError):
    """A file, argument or message cannot be used. The message names the cause and the place.

    >>> try:
    ...     dtp.Scan(az_deg=100)
    ... except dtp.InputError as error:
    ...     print(error)
    Scan: az_deg: should be less than or equal to 90, not 100
    """


class BrokerError(DtpError):
    """The MQTT broker could not be reached, refused the client or gave no answer.

    >>> issubclass(dtp.BrokerError, dtp.DtpError)
    True
    """


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended some work early. `result` is the best that it had by then."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KeyboardInterrupt, ()
