"""The commands under `dtp table`, and `dtp schedule`."""

import logging
import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import dtp
import lookup_tables
from dtp.base.errors import InputError
from dtp.commands import options
from dtp.commands.output import print_figures, print_json, progress, say_what_was_read
from dtp.commands.steps import check_outputs, loaded_spec

log = logging.getLogger(__name__)
table_app = typer.Typer(no_args_is_help=True, help="Build, inspect and export look-up tables.")
app = typer.Typer()
app.add_typer(table_app, name="table")
Failed = Annotated[str, Option(help="Failed elements, such as 3,17, besides the table's own.")]
StuckOn = Annotated[str, Option(help="Elements that are stuck on, besides the table's own.")]
_SHOWN_PROBLEMS = 20
_NOTABLE_LOSS_DB = 0.1
_OTHER_FORMATS = (
    ".json",
    ".csv",
    ".mat",
    ".h",
    ".mem",
    ".v",
    ".txt",
    ".xlsx",
    ".npy",
    ".toml",
    ".png",
)


@table_app.command()
def build(
    spec: options.SpecFile,
    out: Annotated[Path, Option(help="The table file, such as array.dtp.")],
    algorithm: options.Algorithm = "auto",
    seconds: Annotated[
        float | None,
        Option(help="The rough time for all searches. Builds then differ from run to run."),
    ] = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler: tcp://HOST:PORT.")] = None,
    earlier: Annotated[
        Path | None, Option("--from", help="Keep this table's sets wherever they still answer.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Build a table, or resume a build that was stopped."""
    loaded = loaded_spec(spec)
    _check_table_name(out)
    inherited = dtp.load_table(earlier) if earlier else None
    check_outputs(out)
    if loaded.demand.notches or loaded.demand.psll_db:
        log.warning(
            "a table ignores [demand], so its entries do not have that section's notches or "
            "limit; give them in [table] and [accept]"
        )
    try:
        with progress("Solved") as on_progress:
            table = lookup_tables.build_table(
                loaded,
                out,
                algorithm=algorithm,
                seed=seed,
                seconds=seconds,
                workers=workers,
                scheduler=scheduler,
                on_progress=on_progress,
                earlier=inherited,
            )
    except KeyboardInterrupt:
        log.info("Stopped. Run the same command to resume.")
        raise
    figures = lookup_tables.table_info(table)
    print_figures(figures, as_json)
    lost = figures["eirp_loss_db"]
    if (
        loaded.thinning.objective == "psll"
        and lost
        and lost["median"] > _NOTABLE_LOSS_DB
        and len(set(loaded.active_range)) > 1
    ):
        log.info(
            "For the lowest sidelobes, the entries give up %.1f dB of gain and %.1f dB of EIRP. "
            'With thinning.objective = "gain" they give up only what the limits need.',
            figures["gain_loss_db"]["median"],
            lost["median"],
        )
    _warn_of_gaps(table, figures)


def _check_table_name(out: Path) -> None:
    if out.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{out}: a table is a .dtp file; `dtp table export` writes the other formats"
        )


def _warn_of_gaps(table: "dtp.Table", figures: dict[str, Any]) -> None:
    if figures.get("holes"):
        log.warning(
            "the cover has holes, in %.2f%% of its envelope; `dtp table info --plot` shows where",
            100 - figures["covered_percent"],
        )
    # Notches on and beside the beam are gaps in every table; a scan with no set is a failure.
    if unmet := figures["scans"] - figures["acceptable_scans"]:
        plain = (entry for entry in table if entry.notch_db is None and not entry.acceptable)
        log.warning("%d scans have no acceptable set; the first: %s", unmet, next(plain).reason)
        raise typer.Exit(1)


@table_app.command()
def repair(
    table: options.TableFile,
    out: Annotated[Path, Option(help="The mended table.")],
    failed: Failed = "",
    stuck_on: StuckOn = "",
    calibration: Annotated[
        Path | None, Option(help="A calibration file that replaces the table's.")
    ] = None,
    workers: options.Workers = None,
    as_json: options.AsJson = False,
) -> None:
    """Mend a table for changed hardware, with the fewest toggles."""
    if not (failed or stuck_on or calibration):
        raise InputError("say what has changed: give --failed, --stuck-on or --calibration")
    before = dtp.load_table(table)
    _check_table_name(out)
    check_outputs(out)
    with progress("Solved") as on_progress:
        after = lookup_tables.repair_table(
            before,
            out,
            failed=options.elements_in("--failed", failed),
            stuck_on=options.elements_in("--stuck-on", stuck_on),
            calibration=calibration,
            workers=workers,
            on_progress=on_progress,
        )
    changes = lookup_tables.table_diff(before, after)
    _print_changes(changes, as_json)
    if lost := changes["became_unacceptable"]:
        log.warning("%d entries that were acceptable could not be mended", lost)
    _warn_of_gaps(after, lookup_tables.table_info(after))


@table_app.command()
def diff(
    before: Annotated[Path, Argument(help="The earlier .dtp file.")],
    after: Annotated[Path, Argument(help="The later .dtp file.")],
    as_json: options.AsJson = False,
) -> None:
    """Say what differs between two tables. It exits with 1 if anything does."""
    changes = lookup_tables.table_diff(dtp.load_table(before), dtp.load_table(after))
    _print_changes(changes, as_json)
    raise typer.Exit(0 if changes["same"] else 1)


def _print_changes(changes: dict[str, Any], as_json: bool) -> None:
    if not as_json:
        of_the_spec = {f"spec: {name}": how for name, how in changes["spec"].items()}
        first = changes.get("first_changed", [])[:_SHOWN_PROBLEMS]
        changes = of_the_spec | changes | {"spec": None, "first_changed": first}
    print_figures(changes, as_json)


@table_app.command()
def info(
    table: options.TableFile, plot: options.Plot = None, as_json: options.AsJson = False
) -> None:
    """Show a table's coverage, size and quality."""
    loaded = dtp.load_table(table)
    say_what_was_read(loaded.spec)
    if plot:
        from dtp.plots.patterns import save_figure

        check_outputs(None, plot)
        save_figure(lookup_tables.plot_coverage(loaded), plot)
    print_figures(lookup_tables.table_info(loaded), as_json)


@table_app.command()
def verify(
    table: options.TableFile,
    strict: Annotated[
        bool, Option("--strict", help="Fail on any entry that is not acceptable, and on holes.")
    ] = False,
    failed: Failed = "",
    stuck_on: StuckOn = "",
    as_json: options.AsJson = False,
) -> None:
    """Measure every entry again, and prove the cover again. With failures, say what they lose."""
    from dtp.formats.tables.table_file import AlteredTableError
    from lookup_tables.quality import unacceptable_with
    from lookup_tables.survey import Survey

    broken = options.elements_in("--failed", failed), options.elements_in("--stuck-on", stuck_on)
    problems = []
    try:
        loaded = dtp.load_table(table)
    except AlteredTableError as error:
        problems.append(str(error))
        loaded = dtp.load_table(table, check=False)
    with progress("Verified") as on_progress:
        problems += lookup_tables.verify_table(loaded, on_progress)
    figures: dict[str, Any] = {"not_acceptable": int((loaded.column("acceptable") == 0).sum())}
    if loaded.spec.grid.cover:
        figures["holes"] = Survey(loaded).holes
    is_ok = not (problems or (strict and any(figures.values())))
    if any(broken):
        figures |= unacceptable_with(loaded, *broken)
        is_ok = is_ok and not (figures["entries_lost"] or figures.get("patches_lost"))
    if as_json:
        print_json({"entries": len(loaded), "ok": is_ok, "problems": problems} | figures)
        raise typer.Exit(0 if is_ok else 1)
    if problems:
        print(*problems[:_SHOWN_PROBLEMS], f"Problems in all: {len(problems)}", sep="\n")
    else:
        print(f"All {len(loaded):,} entries measure as stored.")
        if loaded.spec.grid.cover:
            print(f"Every set of the cover is proved again. Holes: {figures['holes']:,}.")
    print(f"Entries that are not acceptable: {figures['not_acceptable']:,}.")
    if any(broken):
        patches = f", and {figures['patches_lost']:,} patches" if "patches_lost" in figures else ""
        print(
            f"With those failures, {figures['entries_lost']:,} more entries miss a limit{patches}."
        )
    raise typer.Exit(0 if is_ok else 1)


@table_app.command()
def export(
    table: options.TableFile,
    out: Annotated[Path, Option(help="A .json, .csv, .mat, .h, .mem or .v file.")],
    as_json: options.AsJson = False,
) -> None:
    """Write a table in the format that the suffix names."""
    loaded = dtp.load_table(table)
    check_outputs(out)
    lookup_tables.export_table(loaded, out)
    print_figures({"entries": len(loaded), "out": str(out)}, as_json)


@app.command()
def schedule(
    table: options.TableFile,
    dwells: Annotated[Path, Argument(help="A sheet with a row for each dwell, or JSON.")],
    out: Annotated[Path, Option(help="A .json, .csv, .mat, .h, .mem or .v file.")],
    slots: Annotated[
        int | None, Option(min=1, help="Store equal words once, in at most this many slots.")
    ] = None,
    deadline_ms: Annotated[float, Option(help="The deadline of each dwell's search.")] = 250.0,
    columns: options.Columns = "",
    plot: Annotated[Path | None, Option(help="With [power]: a map of each element's duty.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Solve a list of dwells ahead, and write a word for each."""
    from dtp.formats.sequences.dwells import read_dwells
    from dtp.programmer.messages import MAX_DWELLS
    from lookup_tables.export.records import ScheduleRecords, slots_for
    from lookup_tables.export.writers import check_format, write_records

    loaded = dtp.load_table(table)
    say_what_was_read(loaded.spec)
    listed, lines = read_dwells(dwells, MAX_DWELLS, options.names_in(columns))
    check_format(out)
    check_outputs(out, plot)
    if plot and not loaded.spec.antenna.feed.hardware.supply:
        raise InputError("--plot: needs a [power] section in the table's spec")
    try:
        words = dtp.Programmer(loaded, deadline_ms=deadline_ms).schedule(listed)
    except InputError as error:
        place = re.match(r"dwells\[(\d+)\]", str(error))
        line = f", line {lines[int(place[1])]}" if place and lines else ""
        raise InputError(f"{dwells}{line}: {error}") from None
    shared = slots_for(words) if slots else None
    unmet = [k for k, word in enumerate(words) if not word.acceptable]
    figures = {
        "dwells": len(words),
        "acceptable": len(words) - len(unmet),
        "first_unacceptable": f"dwell {unmet[0]}: {words[unmet[0]].reason}" if unmet else None,
        "mean_toggles": sum(word.toggles for word in words[1:]) / (len(words) - 1)
        if words[1:]
        else None,
        "slots": shared and max(shared) + 1,
    }
    if loaded.spec.accept.keep_out:
        figures["blanked"] = sum(bool(word.blanked) for word in words)
    records = ScheduleRecords(loaded, words, shared)
    if heat := records.heat():
        figures |= heat.figures()
    if plot and heat:
        from dtp.plots.heat import plot_heat
        from dtp.plots.patterns import save_figure

        save_figure(plot_heat(loaded.spec, heat), plot)
    if shared and slots and max(shared) >= slots:
        log.error(
            "the dwells need %d slots, and there are %d; nothing is written", max(shared) + 1, slots
        )
        print_figures(figures, as_json)
        raise typer.Exit(1)
    write_records(records, out)
    print_figures(figures | {"out": str(out)}, as_json)
    raise typer.Exit(1 if unmet else 0)
