"""The errors that dtp raises on purpose."""


class DtpError(Exception):
    """Something failed for a reason that the message states."""


class InputError(DtpError, ValueError):
    """A file, argument or message cannot be used. The message names the cause and the place."""


class BrokerError(DtpError):
    """The MQTT broker could not be reached, refused the client or gave no answer."""
