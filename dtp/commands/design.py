"""`dtp init`, `check`, `thin`, `measure` and `weights`."""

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
from dtp.commands.output import print_figures, say_what_was_read

log = logging.getLogger(__name__)
app = typer.Typer()
_Result = TypeVar("_Result")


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
    spec: options.SpecFile, plot: options.Plot = None, as_json: options.AsJson = False
) -> None:
    """Say what was read from a spec and its files."""
    from dtp.formats.describe import description

    loaded = dtp.load_spec(spec)
    check_outputs(None, plot)
    if plot:
        from dtp.plots.patterns import plot_spec, save_figure

        save_figure(plot_spec(loaded), plot)
    print_figures(description(loaded), as_json)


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
    on: Annotated[Path, Argument(metavar="SET", help="A design, a word, or a file of 0 and 1.")],
    out: DesignOut = None,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Judge a set from elsewhere, for the spec's demand or else for the one in its file."""
    from dtp.formats.sets import read_any_set
    from dtp.search.offline.thinning import as_design

    loaded = loaded_spec(spec)
    given = read_any_set(loaded, on)
    check_outputs(out, plot, ".json", ".csv")
    demand = loaded.demand
    whose = "the spec's [demand]"
    if not demand.model_fields_set:
        demand = given.demand or demand
        whose = f"the demand in {on.name}" if given.demand else "the default demand"
    elif given.demand and given.demand.scan != demand.scan:
        log.warning("%s has another demand; to use that, take [demand] out of the spec", on.name)
    design = as_design(given.spec, given.on, demand, given.trim_for(demand.scan))
    scan = f"az {demand.scan.az_deg:g}°, el {demand.scan.el_deg:g}°"
    _finish(
        design,
        out,
        plot,
        as_json,
        judged_for=f"{whose}: a scan to {scan}; notches: {len(demand.notches)}",
    )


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
