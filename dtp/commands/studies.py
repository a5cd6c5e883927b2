"""`dtp trade`, `dtp compare` and `dtp reproduce`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import dtp
from dtp.base.errors import InputError
from dtp.commands import options
from dtp.commands.output import as_text, print_json, print_table, progress
from dtp.commands.steps import best_so_far, check_outputs, loaded_spec

app = typer.Typer()


def _numbers(option: str, text: str) -> list[Any]:
    """Return the numbers in a list such as 1,2,3. A fraction may be given in per cent."""
    try:
        values = [
            float(word[:-1]) / 100 if word.endswith("%") else float(word)
            for word in text.replace(",", " ").split()
        ]
        return [value if value % 1 else int(value) for value in values]
    except ValueError:
        raise InputError(
            f"{option}: should be numbers with commas between them, not {text!r}"
        ) from None


@app.command()
def trade(
    spec: options.SpecFile,
    out: Annotated[Path | None, Option(help="Write the sheet to this .csv.")] = None,
    seconds: Annotated[float, Option(help="The time for the whole curve.")] = 10.0,
    counts: Annotated[
        str,
        Option(
            help="Counts of elements on, such as 60,70,80. Default: ten across the spec's range."
        ),
    ] = "",
    failures: Annotated[
        str, Option(help="Fractions of the elements that fail, such as 0.02,0.1.")
    ] = "",
    draws: Annotated[int, Option(help="The random draws for each of --failures.")] = 10,
    bound: Annotated[
        bool | None,
        Option(
            "--bound/--no-bound",
            help="Add the sidelobes' lower bound. Default: up to 300 elements.",
        ),
    ] = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Give sidelobes, gain, EIRP, power and range against the count of elements on."""
    loaded = loaded_spec(spec)
    check_outputs(out, plot, ".csv")
    how: dict[str, Any] = {
        "seconds": seconds,
        "failures": _numbers("--failures", failures),
        "draws": draws,
        "bound": bound,
        "seed": seed,
    }
    with progress("Counts") as on_progress:
        found = best_so_far(
            partial(dtp.trade, loaded, _numbers("--counts", counts), on_progress=on_progress, **how)
        )
    if out:
        found.save(out)
    if plot:
        from dtp.plots.patterns import save_figure

        save_figure(found.plot(), plot)
    if as_json:
        return print_json({"rows": found.rows})
    for has_failures in (False, True):
        if rows := [row for row in found.rows if bool(row.get("failed_share")) == has_failures]:
            names = [name for name in rows[0] if has_failures or name != "failed_share"]
            print_table(names, [[row.get(name) for name in names] for row in rows])


@app.command()
def compare(
    spec: options.SpecFile,
    algorithms: Annotated[
        list[str] | None,
        Option(
            "--algorithm",
            "--algorithms",
            help="The methods; repeat it, or use commas. Default: all.",
        ),
    ] = None,
    seeds: Annotated[int, Option(help="Runs of each method.")] = 5,
    seconds: Annotated[
        float | None,
        Option(help="Each run's time, on one core. Default: each method's own budget."),
    ] = None,
    evaluations: Annotated[
        int | None, Option(help="Each run's evaluations, in place of time.")
    ] = None,
    plot: Annotated[Path, Option(help="The convergence plot.")] = Path("dtp-compare.png"),
    workers: options.Workers = None,
    as_json: options.AsJson = False,
) -> None:
    """Run methods side by side on your own spec."""
    import dtp
    from dtp.plots.patterns import save_figure
    from dtp.search.offline.methods import all_methods

    loaded = loaded_spec(spec)
    check_outputs(None, plot)
    names = [name.strip() for given in algorithms or all_methods() for name in given.split(",")]
    with progress("Runs") as on_progress:
        run = partial(
            dtp.compare,
            loaded,
            names,
            seeds=seeds,
            seconds=seconds,
            evaluations=evaluations,
            workers=workers,
            on_progress=on_progress,
        )
        comparison = best_so_far(run)
    save_figure(comparison.plot(), plot)
    rows = comparison.rows()
    if as_json:
        return print_json(rows)
    print_table(
        [
            "algorithm",
            "best",
            "median",
            "mean",
            "worst",
            "std",
            "acceptable",
            "evaluations",
            "seconds",
        ],
        [
            [
                *(row[key] for key in ("algorithm", "best", "median", "mean", "worst", "std")),
                f"{row['acceptable']}/{row['runs']}",
                f"{row['evaluations']:,.0f}",
                row["seconds"],
            ]
            for row in rows
        ],
    )
    print(f"Convergence: {plot}")


def _cells(row: dict[str, Any]) -> list[Any]:
    published = row["published"] and f"{as_text(float(row['published']))} {row['statistic']}"
    label = f"{row['label']} ({row['unit']})" if row["unit"] else row["label"]
    ours = (
        row[key]
        for key in ("best", "mean", "worst", "hpbw_deg", "auto", "auto_hpbw_deg", "reproduced")
    )
    return [label, row["method"], f"{row['acceptable']}/{row['runs']}", published, *ours]


@app.command()
def reproduce(
    cases: Annotated[
        list[str] | None, Argument(help="The cases to run; see --list. Default: all.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Make only two runs of each case.")] = False,
    out: Annotated[Path, Option(help="The folder for plots and figures.")] = Path("dtp-reproduce"),
    list_only: Annotated[bool, Option("--list", help="Name the cases and stop.")] = False,
    workers: options.Workers = None,
    as_json: options.AsJson = False,
) -> None:
    """Run the papers' cases, and compare with their figures."""
    from dtp.base.writing import check_writable, write_json
    from dtp.plots.patterns import save_figure
    from dtp.studies import reproduce as study
    from dtp.studies.cases import CASES

    if list_only:
        for name, case in CASES.items():
            print(f"{name:<13} {case.paper}: {case.title}")
        return
    names = [name.lower() for name in cases or () if name.lower() != "all"]
    study.check_cases(names)
    check_writable(out / "figures.json")
    with progress("Runs") as on_progress:
        results = study.reproduce(names, quick, workers, on_progress)
    figures = {name: [result.figures() for result in rows] for name, rows in results.items()}
    write_json(out / "figures.json", figures)
    for name, rows in results.items():
        save_figure(study.plot_case(CASES[name], rows), out / f"{name}.png")
    if as_json:
        return print_json(figures)
    headings = ["", "method", "valid", "published", "best", "mean", "worst", "width°"]
    headings += ["auto", "width°", "reproduced"]
    for name in results:
        print(f"{name}: {CASES[name].paper}, {CASES[name].title}")
        print_table(headings, [_cells(row) for row in figures[name]])
        print()
    print("A width is the best run's half-power beamwidth in azimuth; by default it may grow 30%.")
    print(f"Plots and figures: {out}")
