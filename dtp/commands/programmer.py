"""`dtp serve`, `dtp send` and `dtp schema`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from dtp.base.errors import InputError
from dtp.base.logs import set_up_logging
from dtp.commands import calibrating, hardware, options
from dtp.commands.output import print_figures, say_what_was_read

app = typer.Typer()
app.add_typer(calibrating.app)
app.add_typer(hardware.app)
_PATIENCE_SECONDS = 5.0


@app.command()
def serve(
    table: options.TableFile,
    broker: Annotated[
        str | None, Option(help="mqtt://HOST:PORT or mqtts://… Default: start one on loopback.")
    ] = None,
    port: Annotated[int, Option(min=0, max=65535, help="The embedded broker's port.")] = 1883,
    prefix: options.Prefix = "dtp",
    deadline_ms: Annotated[float, Option(help="The deadline of triggers that give none.")] = 250.0,
    record: Annotated[Path | None, Option(help="Append all traffic here, as JSON Lines.")] = None,
    watch: Annotated[
        bool, Option("--watch", help="Reload the table when its file changes, as SIGHUP does.")
    ] = False,
    state: Annotated[
        Path | None, Option(help="Keep the faults and the calibration in this JSON file.")
    ] = None,
    interim: Annotated[
        bool, Option("--interim/--no-interim", help="Whether a word may precede the final one.")
    ] = True,
    http_port: options.HttpPort = None,
    log_json: options.LogJson = False,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    credentials_file: options.CredentialsFile = None,
) -> None:
    """Run the programmer: answer triggers with control words."""
    from contextlib import nullcontext

    from dtp.formats.tables.table_file import load_table
    from dtp.programmer.messages import Topics
    from dtp.search.warmup import ONLINE, warm_up
    from dtp.service.broker import Broker
    from dtp.service.embedded import embedded_broker
    from dtp.service.keeping import StateFile
    from dtp.service.recorder import Recorder
    from dtp.service.reloading import TableSource
    from dtp.service.running import run_until_signalled, short_collections
    from dtp.service.server import Service

    set_up_logging("json" if log_json else "timed")
    access = ca_file, cert_file, key_file, credentials_file
    if not broker and any(access):
        raise InputError("certificates and credentials go with --broker")
    given = Broker.from_url(broker, *access) if broker else None
    Topics.under(prefix)
    source = TableSource(table, watch)
    loaded = load_table(table)
    say_what_was_read(loaded.spec)
    state_file = StateFile(state) if state else None
    recorder = Recorder(record, table) if record else None
    warm_up(loaded.spec.antenna, *ONLINE)

    async def run() -> None:
        async with nullcontext(given) if given else embedded_broker(port) as at:
            service = Service(
                loaded,
                at,
                prefix=prefix,
                deadline_ms=deadline_ms,
                recorder=recorder,
                source=source,
                state_file=state_file,
                interim=interim,
            )
            with short_collections():
                await service.run(http_port)

    run_until_signalled(run())


def _notch(text: str) -> dict[str, Any]:
    """Parse a notch that is written as AZ:AZ[,EL:EL][@DEPTH]."""
    sector, _, depth = text.partition("@")
    try:
        ranges = [[float(end) for end in part.split(":")] for part in sector.split(",")]
        if len(ranges) == 1 and len(ranges[0]) == 4:
            ranges = [ranges[0][:2], ranges[0][2:]]
        if len(ranges) > 2 or any(len(ends) != 2 for ends in ranges):
            raise ValueError
        fields: dict[str, Any] = dict(zip(("az_deg", "el_deg"), ranges, strict=False))
        return fields | {"depth_db": float(depth) if depth else None}
    except ValueError:
        raise InputError(f"--notch: should be like 40:43 or 40:43,-2:2@-40, not {text!r}") from None


@app.command()
def send(
    broker: options.BrokerUrl = options.LOCAL_BROKER,
    az: Annotated[float, Option(help="The scan's azimuth, in degrees.")] = 0.0,
    el: Annotated[float, Option(help="The scan's elevation, in degrees.")] = 0.0,
    notch: Annotated[
        list[str] | None,
        Option(help="A notch: AZ:AZ, then if wanted ,EL:EL and @DEPTH_DB. Repeatable."),
    ] = None,
    psll_db: Annotated[float | None, Option(help="The sidelobe limit.")] = None,
    deadline_ms: Annotated[
        float | None, Option(help="The time allowed from the trigger's arrival to its word.")
    ] = None,
    adapt: Annotated[
        int | None, Option(help="Null unlocated jammers with so many readings.")
    ] = None,
    track: Annotated[bool, Option("--track", help="Null the jammers that are tracked.")] = False,
    noise_db: Annotated[
        float | None, Option(help="One element's noise, in the readings' unit.")
    ] = None,
    frequency_hz: Annotated[float | None, Option(help="Steer and judge at this frequency.")] = None,
    prefix: options.Prefix = "dtp",
    as_json: options.AsJson = False,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    credentials_file: options.CredentialsFile = None,
) -> None:
    """Send one trigger and print its answer."""
    import secrets

    from dtp.base.validation import checked
    from dtp.programmer.messages import Trigger
    from dtp.service import client
    from dtp.service.broker import Broker
    from dtp.service.running import run_async

    noise = {} if noise_db is None else {"noise_db": noise_db}
    fields = {
        "id": f"send-{secrets.token_hex(4)}",
        "scan": {"az_deg": az, "el_deg": el},
        "notches": [_notch(text) for text in notch or ()],
        "psll_db": psll_db,
        "deadline_ms": deadline_ms,
        "adapt": None if adapt is None else {"readings": adapt} | noise,
        "track": noise if track else None,
        "frequency_hz": frequency_hz,
    }
    trigger = checked(Trigger, fields)
    at = Broker.from_url(broker, ca_file, cert_file, key_file, credentials_file)
    answer = run_async(
        client.send(at, prefix, trigger, _PATIENCE_SECONDS + (trigger.own_deadline_ms or 0) / 1e3)
    )
    if not as_json:
        answer.pop("notches", None)
    print_figures(answer, as_json)
    raise typer.Exit(0 if answer.get("acceptable") else 1)


@app.command()
def schema(prefix: options.Prefix = "dtp", as_json: options.AsJson = True) -> None:
    """Print the MQTT protocol as an AsyncAPI 3 document, in JSON."""
    from dtp.service.asyncapi import document

    print(json.dumps(document(prefix), indent=2))
