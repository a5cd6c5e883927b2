"""`dtp demo`, `dtp sim`, `dtp manifold` and `dtp monitor`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import dtp
import sim
from dtp.base.errors import InputError
from dtp.commands import options
from dtp.commands.output import as_text, print_json, print_table, progress, say_what_was_read

if TYPE_CHECKING:
    from sim.play.results import Results

app = typer.Typer()
Out = Annotated[Path, Option(help="The folder for the report and the results.")]
Figures = Annotated[bool, Option("--figures", help="Also write run.png and run.pdf.")]


def _table(scenario: "sim.Scenario", out: Path) -> "dtp.Table":
    from dtp.base.writing import check_writable, note_input
    from sim.play.results import FILES
    from sim.play.simulation import table_for

    for mover in (*scenario.targets, *scenario.jammers):
        if isinstance(mover.track, str):
            note_input(Path(mover.track))
    for name in FILES:
        check_writable(out / name)
    with progress("Entries") as on_progress:
        table = table_for(scenario, out / "table.dtp", on_progress)
    say_what_was_read(table.spec)
    return table


def _tell(results: "Results") -> None:
    figures = results.typical
    head = results.headline()
    print(f"{as_text(head['name'])}: {head['duration_s']:g} s in {head['clock']} time")
    from sim.scenario.figures import CONTENDERS
    from sim.views.setting import in_words

    for line in in_words(results._analysis, figures):
        print(as_text(line))

    if results.runs > 1:
        print(f"The figures are medians of {results.runs} runs.")
    names = {"mean_sinr_db": "mean", "p5_sinr_db": "5th percentile"}
    names |= {"detection_percent": "detection, %"} if "detection_percent" in figures else {}
    rows = [[label, *(figures[prefix + name] for name in names)] for prefix, label, _ in CONTENDERS]
    print_table(["SINR, dB", *names.values()], rows)
    if figures["gain_loss_db"] is not None:  # or else it was always blanked
        print(
            f"Thinning loses {figures['gain_loss_db']:.1f} dB of gain and saves "
            f"{figures['power_saved_percent']:.0f}% of the transmit power. Range is "
            f"{figures['clear_range_percent']:.0f}% of the filled array's, or "
            f"{figures['jammed_range_percent']:.0f}% when jammed."
        )
    if "peak_power_w" in figures:
        energies_j = figures["energy_j"], figures["filled_energy_j"]
        print("Energy: {:.4g} J, beside the filled array's {:.4g} J.".format(*energies_j))
    if "sites_lit" in figures:
        print(
            f"Keep-outs that were lit: {figures['sites_lit']:g}. The array was blanked for "
            f"{figures['blanked_percent']:.1f}% of the time, which lowers its SINR."
        )
    print(
        f"{figures['triggers']:g} triggers, {figures['superseded']:g} superseded, "
        f"{figures['missed_deadlines']:g} missed deadlines. Words: "
        f"{figures['acceptable_percent']:.1f}% acceptable, "
        f"{figures['table_percent']:.0f}% from the table.\n"
        f"Loss to jamming: median {figures['median_jamming_db']:.1f} dB, "
        f"95th percentile {figures['p95_jamming_db']:.1f} dB.\n"
        f"Latency: median {figures['median_latency_ms']:.2f} ms, "
        f"p99 {figures['p99_latency_ms']:.2f} ms."
    )
    if results.runs > 1:
        rows = [[name, *figures.values()] for name, figures in results.percentiles.items()]
        print_table([f"over {results.runs} runs", "p5", "p50", "p95"], rows)
    for check in results.requirements:
        bound = "at least" if check["bound"] == "min" else "at most"
        verdict = "met" if check["met"] else "FAILED"
        measured = f"{check['figure']} is {as_text(check['value'])}"
        print(f"{verdict}: {measured} ({bound} {check['limit']:g})")


def _finish(results: "Results", out: Path, figures: bool, as_json: bool) -> None:
    results.save(out)
    if figures:
        from dtp.plots.patterns import save_figure

        figure = sim.plot_results(results)
        for name in ("run.png", "run.pdf"):
            save_figure(figure, out / name)
    if as_json:
        print_json(results.headline())
    else:
        _tell(results)
        print(f"Report: {out / 'report.html'}")
    raise typer.Exit(0 if results.passed else 1)


def _sweep(scenario: "sim.Scenario", vary: list[str], out: Path, as_json: bool, **how: Any) -> None:
    from dtp.base.writing import check_writable, write_csv
    from dtp.plots.patterns import save_figure
    from sim.play.sweep import parse_variation
    from sim.views.figures import plot_sweep

    values = dict(map(parse_variation, vary))
    if len(values) < len(vary):
        raise InputError("--vary: a key is given twice")
    for name in ("sweep.csv", "sweep.png"):
        check_writable(out / name)
    with progress("Runs") as on_progress:
        rows = sim.sweep(scenario, values, on_progress=on_progress, **how)
    write_csv(out / "sweep.csv", {name: [row[name] for row in rows] for name in rows[0]})
    save_figure(plot_sweep(rows, list(values)), out / "sweep.png")
    if as_json:
        print_json({"rows": rows})
    else:
        shown = [
            *values,
            *(
                name
                for name in ("mean_sinr_db", "p5_sinr_db", "detection_percent", "passed")
                if name in rows[0]
            ),
        ]
        print_table(shown, [[row[name] for name in shown] for row in rows])
        print(f"Sheet: {out / 'sweep.csv'}\nPlot: {out / 'sweep.png'}")
    raise typer.Exit(0 if all(row["passed"] for row in rows) else 1)


@app.command()
def demo(
    out: Out = Path("dtp-demo"), figures: Figures = False, as_json: options.AsJson = False
) -> None:
    """Run the whole system, with nothing to set up."""
    from dtp.formats.specs.examples import SCENARIOS, examples

    scenario = sim.load_scenario(examples(SCENARIOS)["radar-loop"])
    _finish(sim.simulate(scenario, _table(scenario, out), real_time=True), out, figures, as_json)


@app.command("sim")
def play(
    scenario: Annotated[
        str, Argument(help="A TOML scenario, a .jsonl record, or an example such as two-jammers.")
    ],
    out: Out = Path("dtp-sim"),
    table: Annotated[Path | None, Option(help="Use this table in place of the scenario's.")] = None,
    seed: Annotated[int | None, Option(help="Use this seed in place of the scenario's.")] = None,
    runs: Annotated[int, Option(min=1, help="The number of Monte Carlo runs.")] = 1,
    vary: Annotated[
        list[str] | None,
        Option(help="A sweep: KEY=A,B,C, such as jammers.0.jnr_db=20,30. Repeatable."),
    ] = None,
    real_time: Annotated[
        bool, Option("--real-time", help="Play in real time, over an embedded broker.")
    ] = False,
    broker: Annotated[str | None, Option(help="Play in real time, over this broker.")] = None,
    prefix: options.Prefix = "dtp",
    rig_manifold: Annotated[
        bool, Option("--rig-manifold", help="Follow the rig's own manifold, and start none.")
    ] = False,
    figures: Figures = False,
    workers: options.Workers = None,
    as_json: options.AsJson = False,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    credentials_file: options.CredentialsFile = None,
) -> None:
    """Play a scenario, and write its report."""
    from dtp.service.broker import Broker

    if (runs > 1 or vary) and (real_time or broker or rig_manifold):
        raise InputError(
            "--runs and --vary use the virtual clock, so give no broker and no --real-time"
        )
    at = Broker.from_url(broker, ca_file, cert_file, key_file, credentials_file) if broker else None
    loaded = sim.load_scenario(scenario)
    if table:
        loaded = loaded.model_copy(update={"table": str(table), "spec": None})
    if vary:
        return _sweep(loaded, vary, out, as_json, runs=runs, seed=seed, workers=workers)
    built = _table(loaded, out)
    if runs > 1:
        with progress("Runs") as on_progress:
            results = sim.monte_carlo(
                loaded, runs, built, seed=seed, workers=workers, on_progress=on_progress
            )
    else:
        results = sim.simulate(
            loaded,
            built,
            seed=seed,
            real_time=real_time,
            broker=at,
            prefix=prefix,
            rig_manifold=rig_manifold,
        )
    _finish(results, out, figures, as_json)


def _source(option: str, text: str, strength: str) -> dict[str, Any]:
    from sim.scenario.schema import Jammer

    place, _, jnr_db = text.partition("@")
    try:
        az_deg, el_deg = map(float, place.split(",") if "," in place else (place, "0"))
        given = Jammer(az_deg=az_deg, el_deg=el_deg, jnr_db=float(jnr_db or 30))
    except ValueError:
        raise InputError(
            f"{option}: should be like 35 or 35,-10@30, within ±90°, not {text!r}"
        ) from None
    return {"az_deg": az_deg, "el_deg": el_deg, strength: given.jnr_db}


@app.command()
def manifold(
    table: options.TableFile,
    broker: options.BrokerUrl = options.LOCAL_BROKER,
    prefix: options.Prefix = "dtp",
    world: Annotated[
        Path | None, Option(help="A scenario, for its manifold, receiver, jammers and beacon.")
    ] = None,
    switching_ms: Annotated[
        float | None, Option(help="The delay before a word takes effect.")
    ] = None,
    coupling: Annotated[str | None, Option(help="A Touchstone file. Default: the table's.")] = None,
    off_reflection: Annotated[
        str | None, Option(help="An off switch's load: open, short or matched.")
    ] = None,
    phase_states: Annotated[
        str | None, Option(help="The phase states, as a sheet or a folder. Default: the table's.")
    ] = None,
    gain_states: Annotated[
        str | None, Option(help="The gain states, as a sheet or a folder. Default: the table's.")
    ] = None,
    state_error_db: Annotated[
        float | None, Option(help="The RMS gain error of each phase code.")
    ] = None,
    state_error_deg: Annotated[
        float | None, Option(help="The RMS phase error of each phase code.")
    ] = None,
    leakage_db: Annotated[
        float | None, Option(help="The leakage through an off switch, such as -40.")
    ] = None,
    amplitude_error_db: Annotated[
        float | None, Option(help="The elements' RMS gain error. Default: the table's.")
    ] = None,
    phase_error_deg: Annotated[
        float | None, Option(help="The elements' RMS phase error. Default: the table's.")
    ] = None,
    stuck_off: Annotated[str, Option(help="Elements that are stuck off, such as 3,17.")] = "",
    stuck_on: Annotated[str, Option(help="Elements that are stuck on.")] = "",
    stuck_at_random: Annotated[int, Option(help="How many more are stuck off, at random.")] = 0,
    calibrate: Annotated[
        bool, Option("--calibrate", help="Publish the manifold's own responses as a calibration.")
    ] = False,
    calibration_error_db: Annotated[
        float | None, Option(help="The RMS gain error of --calibrate.")
    ] = None,
    calibration_error_deg: Annotated[
        float | None, Option(help="The RMS phase error of --calibrate.")
    ] = None,
    jammer: Annotated[
        list[str] | None,
        Option(help="A jammer: AZ[,EL][@JNR_DB], such as 35@30. Repeatable."),
    ] = None,
    beacon: Annotated[
        str | None, Option(help="A beacon to calibrate from: AZ[,EL][@SNR_DB], such as 0@30.")
    ] = None,
    beacon_range_m: Annotated[
        float | None, Option(help="The beacon's range, if it is in the near field.")
    ] = None,
    noise_db: Annotated[
        float | None, Option(help="One element's noise, in the readings' unit.")
    ] = None,
    reading_error_db: Annotated[
        float | None, Option(help="A reading's RMS error. Default: 0.2.")
    ] = None,
    reading_ms: Annotated[
        float | None, Option(help="How long a reading takes. Default: 1.")
    ] = None,
    saturation_db: Annotated[
        float | None, Option(help="The receiver's clipping level, over the filled array's noise.")
    ] = None,
    shared_noise_db: Annotated[
        float | None, Option(help="Noise added after the combiner, over the filled array's noise.")
    ] = None,
    seed: options.Seed = 0,
    http_port: options.HttpPort = None,
    log_json: options.LogJson = False,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    credentials_file: options.CredentialsFile = None,
) -> None:
    """Run the simulated RF manifold, with a receiver that reads probes and tracked words."""
    import time

    from dtp.base.logs import set_up_logging
    from dtp.base.validation import checked
    from dtp.service.broker import Broker
    from dtp.service.running import run_until_signalled
    from sim.rig.devices import SimulatedRig
    from sim.scenario.schema import World, load_world
    from sim.scenario.surroundings import Surroundings

    set_up_logging("json" if log_json else "timed")
    content = load_world(world).model_dump(exclude_unset=True) if world else {}
    flags: dict[str, dict[str, Any]] = {
        "manifold": {
            "switching_ms": switching_ms,
            "coupling": coupling,
            "off_reflection": off_reflection,
            "phase_states": phase_states,
            "gain_states": gain_states,
            "state_error_db": state_error_db,
            "state_error_deg": state_error_deg,
            "leakage_db": leakage_db,
            "amplitude_error_db": amplitude_error_db,
            "phase_error_deg": phase_error_deg,
            "stuck_off": options.elements_in("--stuck-off", stuck_off) or None,
            "stuck_on": options.elements_in("--stuck-on", stuck_on) or None,
            "stuck_at_random": stuck_at_random or None,
            "calibrate": calibrate
            or (calibration_error_db, calibration_error_deg) != (None, None)
            or None,
            "calibration_error_db": calibration_error_db,
            "calibration_error_deg": calibration_error_deg,
        },
        "receiver": {
            "noise_db": noise_db,
            "error_db": reading_error_db,
            "reading_ms": reading_ms,
            "saturation_db": saturation_db,
            "shared_noise_db": shared_noise_db,
        },
    }
    if beacon is not None:
        flags["beacon"] = _source("--beacon", beacon, "snr_db") | {"range_m": beacon_range_m}
    for part, given in flags.items():
        content[part] = (content.get(part) or {}) | {
            key: value for key, value in given.items() if value is not None
        }
    content["jammers"] = [
        *content.get("jammers", ()),
        *(_source("--jammer", text, "jnr_db") for text in jammer or ()),
    ]
    stated = checked(World, content)
    at = Broker.from_url(broker, ca_file, cert_file, key_file, credentials_file)
    loaded = dtp.load_table(table)
    hardware = sim.Manifold(loaded.spec.antenna, stated.manifold, seed, origin=loaded.spec.origin)
    surroundings = Surroundings(stated, hardware, seed)
    started = time.monotonic()

    def listen(word: "dtp.ControlWord") -> float:
        """Return a word's reading, at the time that it names or else now."""
        return surroundings.reading_db(
            word, max(time.monotonic() - started if word.time_s is None else word.time_s, 0)
        )

    # With a beacon, it leaves its broken elements for the calibration to find.
    rig = SimulatedRig(
        hardware, listen, stated.receiver.reading_ms, reports_itself=not stated.beacon
    )
    run_until_signalled(dtp.Bridge(loaded, rig, rig, prefix=prefix).run(at, http_port))


@app.command()
def monitor(
    table: options.TableFile,
    broker: options.BrokerUrl = options.LOCAL_BROKER,
    prefix: options.Prefix = "dtp",
    host: Annotated[
        str, Option(help="The address to serve on. The page has no login.")
    ] = "127.0.0.1",
    port: Annotated[
        int, Option(min=0, max=65535, help="The page's port; 0 takes any free one.")
    ] = 8050,
    allow_host: Annotated[
        list[str] | None, Option(help="Another name by which browsers reach it. Repeatable.")
    ] = None,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    credentials_file: options.CredentialsFile = None,
) -> None:
    """Serve a live, read-only page of the broker's traffic."""
    from dtp.service.broker import Broker
    from dtp.service.running import run_until_signalled
    from sim.views.monitor import Monitor

    at = Broker.from_url(broker, ca_file, cert_file, key_file, credentials_file)
    run_until_signalled(
        Monitor(dtp.load_table(table), at, prefix).run(host, port, allow_host or ())
    )
