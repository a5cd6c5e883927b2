"""`dtp bridge` and `dtp wiring`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import dtp
from dtp.base.errors import InputError
from dtp.base.logs import set_up_logging
from dtp.commands import options
from dtp.commands.output import print_figures
from dtp.commands.steps import loaded_spec

app = typer.Typer()


@app.command()
def bridge(
    table: options.TableFile,
    hardware: Annotated[
        Path, Option(help="A TOML file that names the drivers and their addresses.")
    ],
    broker: options.BrokerUrl = options.LOCAL_BROKER,
    prefix: options.Prefix = "dtp",
    http_port: options.HttpPort = None,
    log_json: options.LogJson = False,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    credentials_file: options.CredentialsFile = None,
) -> None:
    """Apply words to a real beamformer, and send its readings."""
    from dtp.bridge.rig_file import load_rig
    from dtp.service.broker import Broker
    from dtp.service.running import run_until_signalled

    set_up_logging("json" if log_json else "timed")
    at = Broker.from_url(broker, ca_file, cert_file, key_file, credentials_file)
    loaded = dtp.load_table(table)
    beamformer, receiver, settle_ms = load_rig(hardware, loaded.spec)
    run_until_signalled(
        dtp.Bridge(loaded, beamformer, receiver, prefix=prefix, settle_ms=settle_ms).run(
            at, http_port
        )
    )


@app.command()
def wiring(
    spec: options.SpecFile,
    first: Annotated[Path, Argument(help="A calibration, from dtp calibrate.")],
    second: Annotated[Path, Argument(help="A calibration with the beacon moved.")],
    az: Annotated[list[float], Option(help="The beacon's azimuth, once for each calibration.")],
    el: Annotated[
        list[float] | None,
        Option(help="The beacon's elevation, for both calibrations or for each."),
    ] = None,
    range_m: Annotated[
        list[float] | None, Option(help="The beacon's range, if the calibrations were given one.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Check the order of the elements and the sign of the phase, from two calibrations."""
    import numpy as np

    from dtp.bridge.wiring import check_wiring
    from dtp.estimation.beacon.calibration import beacon_field
    from dtp.formats.feed.calibration import read_calibration
    from dtp.formats.sheets.joining import ElementKeys
    from dtp.search.online.beacon import range_wavelengths

    if len(az) != 2 or max(len(el or ()), len(range_m or ())) > 2:
        raise InputError(
            "give --az twice, once for each calibration; and --el and --range-m at most twice"
        )
    loaded = loaded_spec(spec)
    geometry = loaded.antenna.geometry
    responses = []
    waves = []
    for k, path in zip((0, -1), (first, second), strict=True):
        own = read_calibration(path, ElementKeys(geometry.positions, loaded.origin)).responses
        responses.append(np.where(own == 0, np.nan, own))
        scan = dtp.Scan(az_deg=az[k], el_deg=el[k] if el else 0.0)
        waves.append(
            beacon_field(geometry, scan, range_wavelengths(loaded, range_m[k] if range_m else None))
        )
    found = check_wiring(geometry, responses[1] * responses[0].conj(), waves[1] * waves[0].conj())
    print_figures(found._asdict(), as_json)
    raise typer.Exit(0 if found.is_right else 1)
