"""Where a broker is, and how to be let in."""

import os
import re
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from dtp.base.errors import InputError
from dtp.formats.text.decoding import read_text

USERNAME_VARIABLE = "DTP_MQTT_USERNAME"
PASSWORD_VARIABLE = "DTP_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
# OpenSSL's X509_V_ERR_ codes, from x509_vfy.h. The last are for what VERIFY_X509_STRICT checks.
_WRONG_NAME, _OUT_OF_DATE, _NOT_STRICT = (62, 64), (9, 10), (32, *range(78, 95))


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = field(default=None, repr=False)
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def distrust(self, error: ssl.SSLCertVerificationError) -> str:
        """Return why the broker's certificate was refused, and how to mend that."""
        advice = "check that --ca-file is the CA that signed it"
        if error.verify_code in _WRONG_NAME:
            advice = "connect by a name that the certificate's subjectAltName has"
        elif error.verify_code in _OUT_OF_DATE:
            advice = "renew it, or check this machine's clock"
        elif error.verify_code in _NOT_STRICT:
            advice = (
                "it or its CA lacks an extension that Python 3.13 and later demand, such as the "
                "CA's keyUsage. Make them again by the recipe in the manual's page on wiring a rig"
            )
        return f"{self} has no trusted certificate ({error.verify_message}); {advice}"

    def certificate_alert(self, seconds: float) -> str | None:
        """Return why the broker refuses this client's certificate, if it does. This blocks.

        In TLS 1.3 the refusal comes after the handshake, where the MQTT client drops it.
        """
        assert self.tls
        try:
            with (
                socket.create_connection((self.host, self.port), seconds) as plain,
                self.tls.wrap_socket(plain, server_hostname=self.host) as secured,
            ):
                secured.recv(1)
        except OSError as error:
            alert = str(getattr(error, "reason", "")).partition("_ALERT_")[2]
            if re.search("CERTIFICATE|UNKNOWN_CA|DECRYPT|ACCESS_DENIED", alert):
                return alert.lower().replace("_", " ")
        return None

    @classmethod
    def from_url(
        cls,
        url: str,
        ca_file: Path | None = None,
        cert_file: Path | None = None,
        key_file: Path | None = None,
        credentials_file: Path | None = None,
    ) -> "Broker":
        """Parse a broker's URL.

        Credentials come from the file if one is given, and else from the environment.
        """
        if "@" in url:  # a command line is visible to every user of the machine
            raise InputError(
                f"broker: keep credentials out of the URL; set {USERNAME_VARIABLE} and "
                f"{PASSWORD_VARIABLE}, or give --credentials-file"
            )
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            host = parts.hostname
            port = _PORTS[parts.scheme] if parts.port is None else parts.port
            if not host or not port or parts.scheme not in _PORTS or parts.path.strip("/"):
                raise ValueError
            host.encode("idna")
        except (ValueError, KeyError):
            raise InputError(
                f"broker: should be mqtt://HOST:PORT or mqtts://HOST:PORT, not {url!r}"
            ) from None
        if parts.scheme == "mqtt" and (ca_file or cert_file or key_file):
            raise InputError("broker: certificates go with an mqtts:// URL")
        tls = _tls_context(ca_file, cert_file, key_file) if parts.scheme == "mqtts" else None
        return cls(host, port, tls, *_credentials(credentials_file))


def _credentials(path: Path | None) -> tuple[str | None, str | None]:
    if path is None:
        username = os.environ.get(USERNAME_VARIABLE)
        password = os.environ.get(PASSWORD_VARIABLE)
        if password and not username:
            raise InputError(f"{PASSWORD_VARIABLE} is set, so {USERNAME_VARIABLE} must be too")
        return username or None, password or None
    lines = [line for line in read_text(path, 1).split("\n") if line.strip()]
    parts = lines[0].split(":", 1) if len(lines) == 1 else lines
    if len(parts) != 2:
        raise InputError(f"{path}: should hold NAME:PASSWORD, or the two on a line each")
    return parts[0].strip(), parts[1]


def _tls_context(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    if key and not cert:
        raise InputError("broker: --key-file goes with --cert-file")
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InputError(f"{ca}: is not a PEM certificate: {error.strerror}") from None
    try:
        if cert:
            context.load_cert_chain(cert, key, password="")  # never prompt in a service
    except OSError as error:
        raise InputError(
            f"{cert}, {key or 'with no --key-file'}: are not a PEM certificate and its unencrypted "
            f"key: {error.strerror}"
        ) from None
    return context
