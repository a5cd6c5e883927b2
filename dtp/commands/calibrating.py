"""`dtp calibrate`."""

import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import dtp
from dtp.base.errors import InputError
from dtp.base.writing import write_csv
from dtp.commands import options
from dtp.commands.output import print_figures, print_table, progress
from dtp.commands.steps import check_outputs, loaded_spec

if TYPE_CHECKING:
    from dtp.commands.calibration_plans import Asked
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
        list[float] | None,
        Option(help="The beacon's azimuth; repeat it for several. Default: the plan's, or 0."),
    ] = None,
    el: Annotated[
        list[float] | None, Option(help="The beacon's elevation: one for each --az.")
    ] = None,
    range_m: Annotated[
        float | None, Option(help="The beacon's range, if it is in the near field.")
    ] = None,
    count: Annotated[
        int | None, Option(min=1, help="The probes at each bearing. Default: 6 an element.")
    ] = None,
    plan: Annotated[
        Path | None, Option(help="Write the probes to this .csv; with --readings, read them.")
    ] = None,
    readings: Annotated[Path | None, Option(help="A sheet with probe and power_db.")] = None,
    broker: Annotated[
        str | None, Option(help="Have the programmer on this broker take the readings.")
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
    from dtp.base.validation import check_seed
    from dtp.commands import calibration_plans as plans
    from dtp.service.broker import Broker

    if bool(broker) + bool(hardware) + bool(plan or readings) != 1:
        raise InputError(
            "give --plan to write the probes, --readings to fit them, --broker or --hardware"
        )
    check_seed(seed)
    loaded = loaded_spec(spec)
    if gain_states and not (hardware and loaded.antenna.feed.gain_bits):
        raise InputError("--gain-states: needs --hardware, and control.gain_bits in the spec")
    asked = plans.Asked(loaded, az or (), el or (), range_m, count, bool(states), seed)
    beacon, *others = asked.bearings()
    if broker and others:
        raise InputError("--broker: takes one bearing; for several, use --plan or --hardware")
    if plan and not readings:
        return print_figures(plans.write_probes(asked, plan), as_json)
    if out is None:
        raise InputError("give --out for the calibration, such as cal.csv")
    try:
        runs = readings and plans.recorded_runs(asked, plan, readings, options.names_in(columns))
        check_outputs(out, plot, ".csv")
        check_outputs(states, None, ".csv")
        check_outputs(gain_states, None, ".csv")
        written = [each.resolve() for each in (out, states, gain_states) if each]
        if len(set(written)) < len(written):
            raise InputError("--states, --gain-states and --out: each should be another file")
        if runs:
            found, beacon = _fitted(runs), runs[0].scan
        elif hardware:
            found = _from_hardware(asked, hardware, out, gain_states)
        else:
            at = Broker.from_url(str(broker), ca_file, cert_file, key_file, credentials_file)
            found = _over_mqtt(loaded, asked.trigger(beacon), at, prefix, out)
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
    _print_result(found, beacon, out, as_json)


def _print_result(found: "dtp.Calibration", beacon: "dtp.Scan", out: Path, as_json: bool) -> None:
    figures = found.figures() | {"out": str(out)}
    if not found.bearings:
        figures["errors_hold"] = f"only near az {beacon.az_deg:g}°, el {beacon.el_deg:g}°"
        log.info(
            "From one bearing, the errors hold only near that one: real elements' patterns differ. "
            "For errors that hold in other directions, give several --az and --el."
        )
    if found.bearings and not as_json:
        del figures["bearings"]
        print_table(found.bearings[0]._fields, found.bearings)
        print()
    print_figures(figures, as_json)


def _fitted(runs: list["BeaconRun"]) -> "dtp.Calibration":
    from dtp.base.work_budget import WorkBudget
    from dtp.estimation.beacon.bearings import from_bearings

    with progress("Fitting") as on_progress:
        return from_bearings(
            [run.evidence for run in runs],
            WorkBudget(),
            lambda fraction: on_progress(round(fraction * _FIT_STEPS), _FIT_STEPS),
        )


def _wait_for_the_positioner(beacon: "dtp.Scan") -> None:
    place = f"az {beacon.az_deg:g}°, el {beacon.el_deg:g}°"
    print(f"Put the beacon at {place}, and press Enter.", file=sys.stderr, flush=True)
    if not sys.stdin.readline():
        raise InputError(
            f"the input ended before the beacon was at {place}; send a line for each bearing"
        )


def _from_hardware(
    asked: "Asked", path: Path, out: Path, gain_states: Path | None
) -> "dtp.Calibration":
    import numpy as np

    from dtp.base.work_budget import WorkBudget
    from dtp.bridge.probing import Bench
    from dtp.bridge.rig_file import load_rig
    from dtp.commands.calibration_plans import save_beside
    from dtp.programmer.procedures.calibrating import probing
    from dtp.programmer.procedures.steps import drive

    runs = asked.runs()
    rig = load_rig(path, asked.spec)
    if rig.receiver is None:
        raise InputError(f"{path}: needs a [receiver] to calibrate with")
    probes: list[dict[str, Any]] = []
    powers_db: list[float] = []

    def take_readings(run: "BeaconRun") -> None:
        def read(probe: Any) -> float:
            powers_db.append(bench.read(probe))
            probes.append(asked.row(run, run.probe))
            on_progress(run.taken + 1, run.count)
            return powers_db[-1]

        with Bench(run, rig) as bench, progress("Readings") as on_progress:
            drive(probing(run), read, lambda work: work.run(WorkBudget()))

    try:
        for run in runs:
            if len(runs) > 1:
                _wait_for_the_positioner(run.scan)
            take_readings(run)
        found = _fitted(runs)
        if gain_states:
            calibrated = asked.spec.calibrated(found.gain_db, found.phase_deg).antenna
            working = np.setdiff1d(np.arange(calibrated.size), found.failed)
            with Bench(runs[-1], rig) as bench:
                codes, gains_db = bench.gain_states(calibrated, working)
            write_csv(gain_states, {"code": codes.tolist(), "gain_db": gains_db.round(3).tolist()})
            log.info("Give %s as hardware.gain_states in the spec.", gain_states)
        return found
    except (dtp.DtpError, KeyboardInterrupt):
        save_beside(out, probes, powers_db)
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
            beacon = {f"beacon_{name}": angle for name, angle in fields.get("beacon", {}).items()}
            self._probes[key] = fields["scan"] | parts | beacon
        elif topic == "reading" and isinstance(fields.get("power_db"), int | float):
            self._powers_db.setdefault(key, fields["power_db"])
            self._on_reading(len(self._powers_db))
        elif topic == "event" and fields.get("code") == "hardware":
            self.problem = str(fields.get("message"))
        elif topic == "calibration":
            self.responses = fields

    def save_beside(self, out: Path) -> None:
        from dtp.commands.calibration_plans import save_beside

        read = [key for key in self._probes if key in self._powers_db]
        save_beside(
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
