"""`dtp init`, `dtp thin` and `dtp weights`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dtp.base.errors import InputError
from dtp.commands import options
from dtp.commands.output import print_figures

app = typer.Typer()


def check_outputs(source: str | Path, out: Path | None, plot: Path | None = None) -> None:
    """Before the work starts, so that a bad path loses nothing."""
    from dtp.base.writing import check_writable

    if out:
        check_writable(out)
        if out.resolve() == Path(source).resolve():
            raise InputError(f"{out}: is the input; give --out another name")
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
    from dtp.base.writing import replacing
    from dtp.formats.examples import file_or_example

    source = file_or_example(example) if example else Path(__file__).with_name("starting_spec.toml")
    path = path or out or Path("spec.toml")
    if path.is_file():
        raise InputError(f"{path}: already exists; give another name")
    with replacing(path) as draft:
        draft.write_bytes(source.read_bytes())
    print(f"Wrote {path}. Next: dtp thin {path} --out design.json --plot design.png")


@app.command()
def thin(
    spec: options.SpecFile,
    out: Annotated[Path | None, Option(help="Write the design to this JSON file.")] = None,
    algorithm: options.Algorithm = "auto",
    seconds: Annotated[float | None, Option(help="The search's wall time.")] = None,
    evaluations: Annotated[int | None, Option(help="A budget that repeats exactly.")] = None,
    target_db: Annotated[float | None, Option(help="Stop at this objective.")] = None,
    stop_when_acceptable: Annotated[
        bool, Option("--stop-when-acceptable", help="Stop at the first acceptable set.")
    ] = False,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the set of elements with the lowest sidelobes."""
    import dtp
    from dtp.base.writing import write_json

    loaded = dtp.load_spec(spec)
    check_outputs(spec, out, plot)
    design = dtp.thin(
        loaded,
        algorithm=algorithm,
        seconds=seconds,
        evaluations=evaluations,
        target_db=target_db,
        stop_when_acceptable=stop_when_acceptable,
        seed=seed,
    )
    if out:
        write_json(out, design.to_dict())
    if plot:
        from dtp.plots.patterns import plot_design, save_figure

        save_figure(plot_design(design), plot)
    print_figures(design.figures(), as_json)
    raise typer.Exit(0 if design.acceptable else 1)


@app.command()
def weights(
    spec: options.SpecFile,
    out: Annotated[Path | None, Option(help="Write the weights to this .json or .csv.")] = None,
    algorithm: Annotated[str, Option(help="ide or de.")] = "ide",
    design: Annotated[Path | None, Option(help="Weight only what this design has on.")] = None,
    iterations: Annotated[int, Option(help="At most; it stops when the aims are met.")] = 400,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Synthesise amplitudes, or amplitudes and phases."""
    import dtp
    from dtp.formats.sets import read_set
    from dtp.search.weighting.synthesis import resolve

    loaded = dtp.load_spec(spec)
    check_outputs(spec, out, plot)
    method = resolve(algorithm)[1].replace(iterations=iterations)
    on = read_set(loaded, design) if design else None
    found = dtp.synthesise(loaded, algorithm=method, on=on, seed=seed)
    if out:
        found.save(out)
    if plot:
        from dtp.plots.patterns import plot_weights, save_figure

        save_figure(plot_weights(found), plot)
    print_figures(found.figures(), as_json)
    raise typer.Exit(0 if found.verdict.acceptable else 1)
