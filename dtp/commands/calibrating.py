"""`dtp calibrate`."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import dtp
from dtp.base.errors import InputError
from dtp.base.writing import check_suffix, check_writable, write_csv
from dtp.commands import options
from dtp.commands.design import check_outputs, loaded_spec
from dtp.commands.output import print_figures, progress

if TYPE_CHECKING:
    from dtp.search.online.beacon import BeaconRun, Probe
    from dtp.service.broker import Broker

log = logging.getLogger(__name__)
app = typer.Typer()
_PATIENCE_SECONDS = 10.0
_FIT_STEPS = 10


@app.command()
def calibrate(
    spec: options.SpecFile,
    az: Annotated[float, Option(help="The beacon's azimuth, in degrees.")] = 0.0,
    el: Annotated[float, Option(help="The beacon's elevation, in degrees.")] = 0.0,
    range_m: Annotated[float | None, Option(help="For a beacon in the near field.")] = None,
    count: Annotated[int | None, Option(min=1, help="Of probes. Default: 6 an element.")] = None,
    plan: Annotated[
        Path | None, Option(help="Write the probes to this .csv; with --readings, read them.")
    ] = None,
    readings: Annotated[Path | None, Option(help="A sheet with probe and power_db.")] = None,
    broker: Annotated[
        str | None, Option(help="Have the programmer there take the readings.")
    ] = None,
    out: Annotated[Path | None, Option(help="Write the calibration to this .csv.")] = None,
    plot: options.Plot = None,
    seed: options.Seed = 0,
    prefix: options.Prefix = "dtp",
    as_json: options.AsJson = False,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    credentials_file: options.CredentialsFile = None,
) -> None:
    """Measure each element's response, and find broken ones, from a beacon's received power."""
    from dtp.base.validation import check_seed, checked
    from dtp.service.broker import Broker

    if bool(broker) == bool(plan or readings):
        raise InputError("give --plan to write the probes, --readings to fit them, or --broker")
    check_seed(seed)
    loaded = loaded_spec(spec)
    settings = {"readings": count, "range_m": range_m}
    trigger = checked(dtp.Trigger, {"scan": {"az_deg": az, "el_deg": el}, "calibrate": settings})
    if plan and not readings:
        return print_figures(_write_plan(loaded, trigger, seed, plan), as_json)
    if out is None:
        raise InputError("give --out for the calibration, such as cal.csv")
    try:
        if readings:
            run = _recorded_run(loaded, trigger, seed, plan, readings)
            check_outputs(out, plot, ".csv")
            found = _fitted(run)
        else:
            check_outputs(out, plot, ".csv")
            at = Broker.from_url(str(broker), ca_file, cert_file, key_file, credentials_file)
            found = _over_mqtt(loaded, trigger, at, prefix, out)
    except dtp.CalibrationError as error:
        log.error("nothing has changed: %s", error)
        raise typer.Exit(1) from None
    found.save(out)
    if plot:
        from dtp.plots.calibration import plot_calibration
        from dtp.plots.patterns import save_figure

        save_figure(plot_calibration(loaded, found), plot)
    print_figures(found.figures() | {"out": str(out)}, as_json)


def _new_run(spec: "dtp.Spec", trigger: "dtp.Trigger", seed: int, count: int | None) -> "BeaconRun":
    from dtp.search.online.beacon import BeaconRun
    from dtp.search.warmup import warm_up

    assert trigger.calibrate
    warm_up(spec.antenna, "calibrating")
    return BeaconRun(spec, trigger.scan, count, trigger.calibrate.range_m, seed=seed)


def _write_plan(spec: "dtp.Spec", trigger: "dtp.Trigger", seed: int, path: Path) -> dict[str, Any]:
    from dtp.formats.probes import write_plan
    from dtp.programmer.dcc import rig_bytes

    assert trigger.calibrate
    check_suffix(path, ".csv")
    check_writable(path)
    run = _new_run(spec, trigger, seed, trigger.calibrate.readings)

    def rows() -> Iterator[dict[str, Any]]:
        for probe in map(run.planned, range(run.count)):
            parts = rig_bytes(spec.antenna, probe.on, probe.codes, run.failed, run.stuck_on)
            yield probe.scan.model_dump() | parts

    write_plan(path, rows())
    return {"probes": run.count, "plan": str(path)}


def _probe_in(spec: "dtp.Spec", place: str, fields: dict[str, Any]) -> "Probe":
    import numpy as np

    from dtp.base.arrays import unpack_mask
    from dtp.base.validation import checked
    from dtp.search.online.beacon import Probe

    size = spec.antenna.size
    bits = spec.antenna.phase_bits
    mask = fields.get("mask", b"")
    phases = fields.get("phases", b"")
    if (len(mask), len(phases)) != ((size + 7) // 8, size * bool(bits)) or max(
        phases, default=0
    ) >> (bits or 8):
        raise InputError(f"{place}: its mask or phases are not for this spec's array")
    scan = checked(dtp.Scan, {name: fields[name] for name in ("az_deg", "el_deg")}, place)
    return Probe(unpack_mask(mask, size), scan, np.frombuffer(phases, np.uint8) if bits else None)


def _recorded_run(
    spec: "dtp.Spec", trigger: "dtp.Trigger", seed: int, plan: Path | None, readings: Path
) -> "BeaconRun":
    """With no plan, the probes are made again from the spec and the seed."""
    from dtp.formats.probes import read_plan, read_readings
    from dtp.search.online.beacon import MOST_PRODUCTS

    powers_db = read_readings(readings, min(MOST_PRODUCTS // spec.antenna.size, 1 << 20))
    run = _new_run(spec, trigger, seed, len(powers_db))
    probes: Iterator[Probe] = map(run.planned, range(run.count))
    if plan:
        probes = (_probe_in(spec, *row) for row in read_plan(plan))
    for power_db, probe in zip(powers_db.tolist(), probes, strict=False):
        run.record(probe, power_db)
    if run.taken < run.count:
        raise InputError(
            f"{readings}: has a reading for probe {run.count - 1}, and those of {plan} are 0 to "
            f"{run.taken - 1}"
        )
    log.info("The beacon is taken to be at az %g°, el %g°.", run.scan.az_deg, run.scan.el_deg)
    return run


def _fitted(run: "BeaconRun") -> "dtp.Calibration":
    from dtp.base.allowance import Allowance

    with progress("Fitting") as on_progress:
        return run.result(
            Allowance(), lambda share: on_progress(round(share * _FIT_STEPS), _FIT_STEPS)
        )


class _Transcript:
    """A calibration as it passes on the broker."""

    def __init__(self, trigger_id: str, on_reading: Callable[[int], None]) -> None:
        self._id = trigger_id
        self._on_reading = on_reading
        self._probes: dict[object, dict[str, Any]] = {}
        self._powers_db: dict[object, float] = {}
        self.responses: dict[str, Any] = {}

    def hear(self, topic: str, fields: dict[str, Any]) -> None:
        key = str(fields.get("boot")), str(fields.get("seq"))
        if topic == "control" and fields.get("id") == self._id and fields.get("probe"):
            parts = {
                name: bytes.fromhex(fields[name]) for name in ("mask", "phases") if name in fields
            }
            self._probes[key] = fields["scan"] | parts
        elif topic == "reading" and isinstance(fields.get("power_db"), int | float):
            self._powers_db.setdefault(key, fields["power_db"])
            self._on_reading(len(self._powers_db))
        elif topic == "calibration":
            self.responses = fields

    def save_beside(self, out: Path) -> None:
        from dtp.formats.probes import write_plan

        if read := [key for key in self._probes if key in self._powers_db]:
            plan, readings = (
                out.with_name(f"{out.stem}-{name}.csv") for name in ("plan", "readings")
            )
            write_plan(plan, (self._probes[key] for key in read))
            powers_db = [self._powers_db[key] for key in read]
            write_csv(readings, {"probe": range(len(read)), "power_db": powers_db})
            log.info(
                "The %d readings so far are saved: --plan %s --readings %s",
                len(read),
                plan,
                readings,
            )


def _over_mqtt(
    spec: "dtp.Spec", trigger: "dtp.Trigger", broker: "Broker", prefix: str, out: Path
) -> "dtp.Calibration":
    import secrets

    import numpy as np

    from dtp.search.online.beacon import default_readings
    from dtp.service import client
    from dtp.service.running import run_interruptibly

    assert trigger.calibrate
    trigger = trigger.replace(id=f"calibrate-{secrets.token_hex(4)}")
    assert trigger.calibrate
    total = trigger.calibrate.readings or default_readings(spec.antenna.size)
    with progress("Readings") as on_progress:
        heard = _Transcript(str(trigger.id), lambda count: on_progress(count, total))
        try:
            answer = run_interruptibly(
                client.send(broker, prefix, trigger, _PATIENCE_SECONDS, heard.hear)
            )
            if "calibration" not in answer:
                error = InputError if answer.get("code") == "invalid" else dtp.CalibrationError
                raise error(str(answer.get("message")))
        except (dtp.DtpError, KeyboardInterrupt):
            heard.save_beside(out)
            raise
    gain_db, phase_deg = (
        np.array(heard.responses.get(name, ())) for name in ("gain_db", "phase_deg")
    )
    if len(gain_db) != spec.antenna.size:
        raise InputError(
            f"the programmer's calibration has {len(gain_db)} elements, "
            f"and not the spec's {spec.antenna.size}"
        )
    found = {
        name: answer["calibration"][name]
        for name in ("failed", "stuck_on", "amplitude_error_db", "phase_error_deg")
    }
    return dtp.Calibration(
        gain_db, phase_deg, readings=answer["readings"], labels=spec.origin.labels, **found
    )
