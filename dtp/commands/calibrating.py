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
    from dtp.estimation.beacon.evidence import Probe
    from dtp.search.online.beacon import BeaconRun
    from dtp.service.broker import Broker

log = logging.getLogger(__name__)
app = typer.Typer()
_PATIENCE_SECONDS = 10.0
_FIT_STEPS = 10


@app.command()
def calibrate(
    spec: options.SpecFile,
    az: Annotated[
        float | None, Option(help="The beacon's azimuth. Default: the plan's, or 0.")
    ] = None,
    el: Annotated[float | None, Option(help="Its elevation, likewise.")] = None,
    range_m: Annotated[float | None, Option(help="For a beacon in the near field.")] = None,
    count: Annotated[int | None, Option(min=1, help="Of probes. Default: 6 an element.")] = None,
    plan: Annotated[
        Path | None, Option(help="Write the probes to this .csv; with --readings, read them.")
    ] = None,
    readings: Annotated[Path | None, Option(help="A sheet with probe and power_db.")] = None,
    broker: Annotated[
        str | None, Option(help="Have the programmer there take the readings.")
    ] = None,
    hardware: Annotated[
        Path | None, Option(help="Take the readings with the drivers in this file.")
    ] = None,
    out: Annotated[Path | None, Option(help="Write the calibration to this .csv.")] = None,
    states: Annotated[
        Path | None, Option(help="Also learn the phase states, and write them to this .csv.")
    ] = None,
    gain_states: Annotated[
        Path | None,
        Option(help="With --hardware: also measure the attenuators, and write them to this .csv."),
    ] = None,
    columns: options.Columns = "",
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

    if bool(broker) + bool(hardware) + bool(plan or readings) != 1:
        raise InputError(
            "give --plan to write the probes, --readings to fit them, --broker or --hardware"
        )
    check_seed(seed)
    loaded = loaded_spec(spec)
    if gain_states and not (hardware and loaded.antenna.feed.gain_bits):
        raise InputError("--gain-states: needs --hardware, and control.gain_bits in the spec")
    beacon = {"az_deg": az, "el_deg": el, "range_m": range_m}
    if plan and readings:
        beacon = _as_planned(beacon, plan, loaded)
    settings = {"readings": count, "range_m": beacon.pop("range_m"), "states": bool(states)}
    scan = {name: value or 0.0 for name, value in beacon.items()}
    trigger = checked(dtp.Trigger, {"scan": scan, "calibrate": settings})
    if plan and not readings:
        return print_figures(_write_plan(loaded, trigger, seed, plan), as_json)
    if out is None:
        raise InputError("give --out for the calibration, such as cal.csv")
    try:
        run = (
            _recorded_run(loaded, trigger, seed, plan, readings, options.names_in(columns))
            if readings
            else None
        )
        check_outputs(out, plot, ".csv")
        check_outputs(states, None, ".csv")
        check_outputs(gain_states, None, ".csv")
        written = [each.resolve() for each in (out, states, gain_states) if each]
        if len(set(written)) < len(written):
            raise InputError("--states, --gain-states and --out: each should be another file")
        if run:
            found = _fitted(run)
        elif hardware:
            found = _from_hardware(
                loaded, _new_run(loaded, trigger, seed, count), hardware, out, gain_states
            )
        else:
            at = Broker.from_url(str(broker), ca_file, cert_file, key_file, credentials_file)
            found = _over_mqtt(loaded, trigger, at, prefix, out)
    except dtp.CalibrationError as error:
        log.error("nothing has changed: %s", error)
        raise typer.Exit(1) from None
    found.save(out)
    if states and found.phase_states:
        found.phase_states.save(states)
    if found.remark:
        log.warning("%s", found.remark)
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
    asked = trigger.calibrate
    return BeaconRun(
        spec, trigger.scan, count, asked.range_m, seed=seed, learns_states=asked.states
    )


def _as_planned(
    given: dict[str, float | None], plan: Path, spec: "dtp.Spec"
) -> dict[str, float | None]:
    """With the plan's beacon, where none is given. With phase codes, every probe's scan is that."""
    from dtp.formats.probes import read_plan

    _, first = next(read_plan(plan), ("", {}))
    own = first if spec.antenna.phase_bits else {}
    planned = {name: first.get(f"beacon_{name}", own.get(name)) for name in given}
    for name, value in given.items():
        if value is not None and planned[name] not in (None, value):
            log.warning(
                "%s: is for a beacon with %s %g, and %g is given and used",
                plan,
                name,
                planned[name],
                value,
            )
    return {name: planned[name] if value is None else value for name, value in given.items()}


def _write_plan(spec: "dtp.Spec", trigger: "dtp.Trigger", seed: int, path: Path) -> dict[str, Any]:
    from dtp.formats.probes import write_plan
    from dtp.programmer.words.dcc import probe_bytes

    assert trigger.calibrate
    check_suffix(path, ".csv")
    check_writable(path)
    run = _new_run(spec, trigger, seed, trigger.calibrate.readings)

    beacon = {
        f"beacon_{name}": value
        for name, value in run.scan.model_dump().items()
        if value and not spec.antenna.phase_bits
    }
    beacon |= {"beacon_range_m": trigger.calibrate.range_m} if trigger.calibrate.range_m else {}

    def rows() -> Iterator[dict[str, Any]]:
        for probe in map(run.planned, range(run.count)):
            yield probe.scan.model_dump() | probe_bytes(run, probe) | beacon

    write_plan(path, rows())
    return {"probes": run.count, "plan": str(path)}


def _probe_in(spec: "dtp.Spec", place: str, fields: dict[str, Any]) -> "Probe":
    import numpy as np

    from dtp.base.arrays import unpack_mask
    from dtp.base.validation import checked
    from dtp.estimation.beacon.evidence import Probe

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
    spec: "dtp.Spec",
    trigger: "dtp.Trigger",
    seed: int,
    plan: Path | None,
    readings: Path,
    named: list[str],
) -> "BeaconRun":
    """With no plan, the probes are made again from the spec and the seed."""
    from dtp.formats.probes import read_plan, read_readings
    from dtp.search.online.beacon import MOST_PRODUCTS

    powers_db = read_readings(readings, min(MOST_PRODUCTS // spec.antenna.size, 1 << 20), named)
    run = _new_run(spec, trigger, seed, len(powers_db))
    probes: Iterator[Probe] = map(run.planned, range(run.count))
    if plan:
        probes = (_probe_in(spec, *row) for row in read_plan(plan))
    for power_db, probe in zip(powers_db.tolist(), probes, strict=False):
        run.record(probe, power_db)
    if run.taken < run.count:
        raise InputError(
            f"{readings}: has a reading for probe {run.count - 1}, and those of {plan} are 0 to "
            f"{run.taken - 1}; number the readings from 0"
        )
    log.info("The beacon is taken to be at az %g°, el %g°.", run.scan.az_deg, run.scan.el_deg)
    return run


def _fitted(run: "BeaconRun") -> "dtp.Calibration":
    from dtp.base.allowance import Allowance

    with progress("Fitting") as on_progress:
        return run.evidence.result(
            Allowance(), lambda share: on_progress(round(share * _FIT_STEPS), _FIT_STEPS)
        )


def _save_beside(out: Path, probes: list[dict[str, Any]], powers_db: list[float]) -> None:
    """So that readings that were taken are not lost with a calibration that fails."""
    from dtp.formats.probes import write_plan

    if probes:
        plan, readings = (out.with_name(f"{out.stem}-{name}.csv") for name in ("plan", "readings"))
        write_plan(plan, probes)
        write_csv(readings, {"probe": range(len(probes)), "power_db": powers_db})
        log.info(
            "The %d readings so far are saved: --plan %s --readings %s", len(probes), plan, readings
        )


def _from_hardware(
    spec: "dtp.Spec", run: "BeaconRun", path: Path, out: Path, gain_states: Path | None
) -> "dtp.Calibration":
    import numpy as np

    from dtp.base.allowance import Allowance
    from dtp.bridge.probing import Bench
    from dtp.bridge.rig_file import load_rig
    from dtp.programmer.procedures.calibrating import probing
    from dtp.programmer.procedures.steps import drive
    from dtp.programmer.words.dcc import probe_bytes

    rig = load_rig(path, spec)
    if rig.receiver is None:
        raise InputError(f"{path}: needs a [receiver] to calibrate with")
    probes: list[dict[str, Any]] = []
    powers_db: list[float] = []

    def read(probe: Any) -> float:
        powers_db.append(bench.read(probe))
        probes.append(run.probe.scan.model_dump() | probe_bytes(run, run.probe))
        on_progress(len(probes), run.count)
        return powers_db[-1]

    try:
        with Bench(run, rig) as bench:
            with progress("Readings") as on_progress:
                drive(probing(run), read, lambda work: work.run(Allowance()))
            found = _fitted(run)
            if gain_states:
                calibrated = spec.calibrated(found.gain_db, found.phase_deg).antenna
                working = np.setdiff1d(np.arange(calibrated.size), found.failed)
                codes, gains_db = bench.gain_states(calibrated, working)
                write_csv(
                    gain_states, {"code": codes.tolist(), "gain_db": gains_db.round(3).tolist()}
                )
                log.info("Give %s as hardware.gain_states in the spec.", gain_states)
        return found
    except (dtp.DtpError, KeyboardInterrupt):
        _save_beside(out, probes, powers_db)
        raise


class _Transcript:
    """A calibration as it passes on the broker."""

    def __init__(self, trigger_id: str, on_reading: Callable[[int], None]) -> None:
        self._id = trigger_id
        self._on_reading = on_reading
        self._probes: dict[object, dict[str, Any]] = {}
        self._powers_db: dict[object, float] = {}
        self.responses: dict[str, Any] = {}
        self.problem = ""
        """The latest that the bridge reported."""

    def hear(self, topic: str, fields: dict[str, Any]) -> None:
        key = str(fields.get("boot")), str(fields.get("seq"))
        if topic == "control" and fields.get("id") == self._id and fields.get("probe"):
            parts = {
                name: bytes.fromhex(fields[name])
                for name in ("mask", "phases", "gains")
                if name in fields
            }
            self._probes[key] = fields["scan"] | parts
        elif topic == "reading" and isinstance(fields.get("power_db"), int | float):
            self._powers_db.setdefault(key, fields["power_db"])
            self._on_reading(len(self._powers_db))
        elif topic == "event" and fields.get("code") == "hardware":
            self.problem = str(fields.get("message"))
        elif topic == "calibration":
            self.responses = fields

    def save_beside(self, out: Path) -> None:
        read = [key for key in self._probes if key in self._powers_db]
        _save_beside(
            out, [self._probes[key] for key in read], [self._powers_db[key] for key in read]
        )


def _over_mqtt(
    spec: "dtp.Spec", trigger: "dtp.Trigger", broker: "Broker", prefix: str, out: Path
) -> "dtp.Calibration":
    import secrets

    import numpy as np

    from dtp.estimation.beacon.calibration import PhaseStates
    from dtp.search.online.beacon import default_readings
    from dtp.service import client
    from dtp.service.running import run_interruptibly

    assert trigger.calibrate
    trigger = trigger.replace(id=f"calibrate-{secrets.token_hex(4)}")
    assert trigger.calibrate
    total = trigger.calibrate.readings or default_readings(spec.antenna, trigger.calibrate.states)
    with progress("Readings") as on_progress:
        heard = _Transcript(str(trigger.id), lambda count: on_progress(count, total))
        try:
            answer = run_interruptibly(
                client.send(broker, prefix, trigger, _PATIENCE_SECONDS, heard.hear)
            )
            if "calibration" not in answer:
                error = InputError if answer.get("code") == "invalid" else dtp.CalibrationError
                raise error(str(answer.get("message")) + f"; {heard.problem}" * bool(heard.problem))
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
    if (states := heard.responses.get("phase_states")) and (shifter := spec.antenna.feed.shifter):
        found["phase_states"] = PhaseStates(
            np.array(states["gain_db"]), np.array(states["phase_deg"]), shifter.known_codes
        )
    found["remark"] = answer["calibration"].get("remark")
    return dtp.Calibration(
        gain_db, phase_deg, readings=answer["readings"], labels=spec.origin.labels, **found
    )
