"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtp.base.errors import InputError

SpecFile = Annotated[
    str, Argument(metavar="SPEC", help="A TOML spec, or an example's name, such as line100.")
]
TableFile = Annotated[Path, Argument(metavar="TABLE", help="A .dtp file.")]
Algorithm = Annotated[str, Option(help="auto, tsga, sga, bde, binary-de, oga, biwo, ibiwo or ift.")]
Seed = Annotated[int, Option(help="The seed of the random numbers.")]
Workers = Annotated[int | None, Option(help="The number of processes. Default: one for each core.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]
Columns = Annotated[
    str, Option(help="Your own name for each of the sheet's columns, or skip; with commas.")
]
Plot = Annotated[Path | None, Option(help="Draw the result in this .png, .svg or .pdf file.")]

BrokerUrl = Annotated[str, Option("--broker", help="mqtt://HOST:PORT or mqtts://HOST:PORT.")]
Prefix = Annotated[str, Option(help="The first part of every MQTT topic.")]
CaFile = Annotated[Path | None, Option(help="For mqtts: the CA's certificate (PEM).")]
CertFile = Annotated[Path | None, Option(help="For mqtts: this client's certificate (PEM).")]
KeyFile = Annotated[Path | None, Option(help="For mqtts: this client's key (PEM).")]
CredentialsFile = Annotated[
    Path | None,
    Option(help="A file with NAME:PASSWORD. Default: DTP_MQTT_USERNAME and DTP_MQTT_PASSWORD."),
]
HttpPort = Annotated[
    int | None, Option(min=0, max=65535, help="Serve /metrics and /health here, on loopback.")
]
LogJson = Annotated[bool, Option("--log-json", help="Log a JSON object on each line.")]
LOCAL_BROKER = "mqtt://127.0.0.1:1883"


def names_in(columns: str) -> list[str]:
    return [name.strip() for name in columns.split(",")] if columns else []


def elements_in(option: str, text: str) -> list[int]:
    """Return the element numbers in a list such as 3,17."""
    words = text.replace(",", " ").split()
    if not all(word.isdecimal() for word in words):
        raise InputError(f"{option}: should be element numbers, such as 3,17, not {text!r}")
    return [int(word) for word in words]
