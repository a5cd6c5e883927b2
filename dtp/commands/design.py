"""`dtp init`, `check`, `thin`, `measure`, `pattern` and `weights`."""

import logging
import re
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

import typer
from typer import Argument, Option

import dtp
from dtp.base.errors import InputError, Interrupted
from dtp.base.writing import check_suffix, check_writable, replacing
from dtp.commands import options
from dtp.commands.output import as_text, print_figures, say_what_was_read

log = logging.getLogger(__name__)
app = typer.Typer()
_SHEETS_SHOWN = 12
_Result = TypeVar("_Result")


SetFile = Annotated[
    Path, Argument(metavar="SET", help="A design, a word, weights, or a file of 0 and 1.")
]
DesignOut = Annotated[Path | None, Option(help="Write the design to this .json or .csv file.")]


def loaded_spec(source: str) -> "dtp.Spec":
    spec = dtp.load_spec(source)
    say_what_was_read(spec)
    return spec


def best_so_far(work: Callable[[], _Result]) -> _Result:
    """What the work gives or, after Ctrl-C or SIGTERM, what it had by then."""
    try:
        return work()
    except Interrupted as stopped:
        log.warning("interrupted; this is the best that was found so far")
        return stopped.result


def check_outputs(out: Path | None, plot: Path | None = None, *suffixes: str) -> None:
    """Before the work starts, so that a bad path loses nothing."""
    if out:
        if suffixes:
            check_suffix(out, *suffixes)
        check_writable(out)
    if plot:
        from dtp.plots.patterns import check_plot_path

        check_plot_path(plot)


@app.command()
def init(
    path: Annotated[Path | None, Argument(help="Default: spec.toml.")] = None,
    out: Annotated[Path | None, Option(help="The same as PATH.")] = None,
    example: Annotated[str | None, Option(help="Copy an example, such as plane32x32.")] = None,
) -> None:
    """Write a commented spec to start from."""
    from dtp.formats.examples import SCENARIOS, examples, file_or_example

    source = Path(__file__).with_name("starting_spec.toml")
    command = "thin {} --out design.json --plot design.png"
    if example in examples(SCENARIOS):
        source = examples(SCENARIOS)[example]
        command = "sim {}"
    elif example:
        source = file_or_example(example)
    path = path or out or Path("scenario.toml" if command == "sim {}" else "spec.toml")
    if path.is_file():
        raise InputError(f"{path}: already exists; give another name")
    with replacing(path) as draft:
        draft.write_bytes(source.read_bytes())
    print(f"Wrote {path}. Next: dtp {command.format(path)}")
    for name in re.findall(r'^track = "(.*)"', source.read_text("utf-8"), re.MULTILINE):
        if not (path.parent / name).exists():
            shutil.copyfile(source.with_name(name), path.parent / name)


@app.command()
def check(
    spec: Annotated[
        str,
        Argument(
            metavar="SPEC", help="A TOML spec or an example's name; or any file that dtp reads."
        ),
    ],
    plot: options.Plot = None,
    kind: Annotated[
        str | None, Option("--as", help="What a sheet holds, such as positions or dwells.")
    ] = None,
    columns: options.Columns = "",
    as_json: options.AsJson = False,
) -> None:
    """Say what was read from a spec and its files, or from one file, and what was left."""
    from dtp.formats.describe import description
    from dtp.formats.examples import is_a_spec
    from dtp.formats.sheets.account import accounts

    with accounts() as kept:
        if kind or not is_a_spec(Path(spec)):
            if plot:
                raise InputError("--plot: needs a spec")
            from dtp.formats.any_file import file_description

            figures = file_description(Path(spec), kind, options.names_in(columns))
        else:
            loaded = dtp.load_spec(spec)
            check_outputs(None, plot)
            if plot:
                from dtp.plots.patterns import plot_spec, save_figure

                save_figure(plot_spec(loaded), plot)
            figures = description(loaded)
    sheets = [account.figures() for account in kept]
    print_figures(figures | {"sheets": sheets} if as_json else figures, as_json)
    for sheet in () if as_json else sheets[:_SHEETS_SHOWN]:
        print(f"\n{as_text(sheet['file'])}")
        lines = {f"  lines {numbers}": role for role, numbers in sheet["lines"].items()}
        print_figures(
            lines | {f"  column {as_text(label)}": role for label, role in sheet["columns"]}, False
        )


@app.command()
def thin(
    spec: options.SpecFile,
    out: DesignOut = None,
    algorithm: options.Algorithm = "auto",
    seconds: Annotated[float | None, Option(help="The search's wall time.")] = None,
    evaluations: Annotated[int | None, Option(help="A budget that repeats exactly.")] = None,
    target_db: Annotated[float | None, Option(help="Stop at this objective.")] = None,
    stop_when_acceptable: Annotated[
        bool, Option("--stop-when-acceptable", help="Stop at the first acceptable set.")
    ] = False,
    bound: Annotated[
        bool, Option("--bound", help="Also give bound_db, which no set can beat.")
    ] = False,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the set of elements with the lowest sidelobes."""
    loaded = loaded_spec(spec)
    check_outputs(out, plot, ".json", ".csv")
    design = best_so_far(
        partial(
            dtp.thin,
            loaded,
            algorithm=algorithm,
            seconds=seconds,
            evaluations=evaluations,
            target_db=target_db,
            stop_when_acceptable=stop_when_acceptable,
            seed=seed,
            bound=bound,
        )
    )
    _finish(design, out, plot, as_json)


@app.command()
def measure(
    spec: options.SpecFile,
    on: SetFile,
    out: DesignOut = None,
    plot: options.Plot = None,
    columns: options.Columns = "",
    as_json: options.AsJson = False,
) -> None:
    """Judge a set from elsewhere, for the spec's demand or else for the one in its file."""
    design, judged_for = given_design(loaded_spec(spec), on, columns)
    check_outputs(out, plot, ".json", ".csv")
    _finish(design, out, plot, as_json, judged_for=judged_for)


@app.command()
def pattern(
    spec: options.SpecFile,
    on: SetFile,
    out: Annotated[Path, Option(help="A .csv, .mat or .ffd file.")],
    frequency_hz: Annotated[
        float | None, Option(help="With the phases as they are. Default: the set's own.")
    ] = None,
    channel: Annotated[str, Option(help="sum, az or el.")] = "sum",
    step_deg: Annotated[
        float | None, Option(help="Default: 1, 0.5 or 0.25, by the array's size.")
    ] = None,
    columns: options.Columns = "",
    as_json: options.AsJson = False,
) -> None:
    """Write a set's pattern over azimuth and elevation, for other tools."""
    from dtp.formats.patterns.export import SUFFIXES, FarPattern, write_pattern

    design, judged_for = given_design(loaded_spec(spec), on, columns)
    check_outputs(out, None, *SUFFIXES)
    goal = design.goal
    channels = ("sum", *goal.geometry.difference_axes)
    if channel.lower() not in channels:
        raise InputError(
            f"--channel: should be {' or '.join(map(str, channels))}; array.monopulse "
            "gives the others"
        )
    scale = 1.0 if frequency_hz is None else goal.spec.frequency_scale(frequency_hz)
    far = FarPattern(
        goal.antenna, design.verdict.excitation, goal.scan, channels.index(channel.lower()), scale
    )
    step_deg = far.usual_step_deg() if step_deg is None else step_deg
    count = write_pattern(out, far, step_deg, frequency_hz or goal.spec.origin.frequency_hz)
    figures = {
        "steered_for": judged_for,
        "directions": count,
        "step_deg": step_deg,
        "gain_dbi": far.beam_dbi,
    }
    print_figures(figures | {"out": str(out)}, as_json)


def given_design(loaded: "dtp.Spec", on: Path, columns: str = "") -> tuple["dtp.Design", str]:
    """The design in a file, and which demand it is judged for, in words."""
    from dtp.formats.sets import read_any_set
    from dtp.search.offline.thinning import as_design

    given = read_any_set(loaded, on, options.names_in(columns))
    demand = loaded.demand
    whose = "the spec's [demand]"
    if not demand.model_fields_set:
        demand = given.demand or demand
        whose = f"the demand in {on.name}" if given.demand else "the default demand"
    elif given.demand and given.demand.scan != demand.scan:
        log.warning("%s has another demand; to use that, take [demand] out of the spec", on.name)
    design = as_design(
        given.spec, given.on, demand, given.codes_for(demand.scan), given.taper_for(demand.scan)
    )
    scan = f"az {demand.scan.az_deg:g}°, el {demand.scan.el_deg:g}°"
    return design, f"{whose}: a scan to {scan}; notches: {len(demand.notches)}"


def _finish(
    design: "dtp.Design", out: Path | None, plot: Path | None, as_json: bool, **first: str
) -> None:
    if out:
        design.save(out)
    if plot:
        from dtp.plots.patterns import plot_design, save_figure

        save_figure(plot_design(design), plot)
    print_figures(first | design.figures(), as_json)
    raise typer.Exit(0 if design.acceptable else 1)


@app.command()
def weights(
    spec: options.SpecFile,
    out: Annotated[Path | None, Option(help="Write the weights to this .json or .csv.")] = None,
    algorithm: Annotated[str, Option(help="auto, convex, ide or de.")] = "auto",
    design: Annotated[Path | None, Option(help="Weight only what this design has on.")] = None,
    iterations: Annotated[int, Option(help="For ide and de: at most so many.")] = 400,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Synthesise amplitudes, or amplitudes and phases."""
    from dtp.formats.sets import read_any_set

    loaded = loaded_spec(spec)
    on = read_any_set(loaded, design).on if design else None
    check_outputs(out, plot, ".json", ".csv")
    found = best_so_far(
        partial(
            dtp.synthesise, loaded, algorithm=algorithm, on=on, seed=seed, iterations=iterations
        )
    )
    if out:
        found.save(out)
    if plot:
        from dtp.plots.patterns import plot_weights, save_figure

        save_figure(plot_weights(found), plot)
    print_figures(found.figures(), as_json)
    raise typer.Exit(0 if found.verdict.acceptable else 1)
