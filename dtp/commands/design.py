"""`dtp init`, `check`, `thin` and `weights`."""

import re
import shutil
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import dtp
from dtp.base.errors import InputError
from dtp.base.writing import replacing
from dtp.commands import judging, options
from dtp.commands.output import as_text, print_figures
from dtp.commands.steps import DesignOut, best_so_far, check_outputs, finish, loaded_spec

app = typer.Typer()
_SHEETS_SHOWN = 12


@app.command()
def init(
    path: Annotated[Path | None, Argument(help="The file to write. Default: spec.toml.")] = None,
    out: Annotated[Path | None, Option(help="The same as PATH.")] = None,
    example: Annotated[str | None, Option(help="Copy an example, such as plane32x32.")] = None,
) -> None:
    """Write a commented spec to start from."""
    from dtp.formats.specs.examples import SCENARIOS, examples, file_or_example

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
    from dtp.formats.checking.describe import description
    from dtp.formats.sheets.account import accounts
    from dtp.formats.specs.examples import is_a_spec

    with accounts() as kept:
        if kind or not is_a_spec(Path(spec)):
            if plot:
                raise InputError("--plot: needs a spec")
            from dtp.formats.checking.any_file import file_description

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
    evaluations: Annotated[
        int | None, Option(help="A budget of evaluations, for results that repeat.")
    ] = None,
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
    finish(design, out, plot, as_json)


@app.command()
def weights(
    spec: options.SpecFile,
    out: Annotated[Path | None, Option(help="Write the weights to this .json or .csv.")] = None,
    algorithm: Annotated[str, Option(help="auto, convex, ide or de.")] = "auto",
    design: Annotated[Path | None, Option(help="Weight only what this design has on.")] = None,
    iterations: Annotated[int, Option(help="The most iterations of ide or de.")] = 400,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Synthesise amplitudes, or amplitudes and phases."""
    from dtp.formats.sets.reader import read_any_set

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


app.add_typer(judging.app)
