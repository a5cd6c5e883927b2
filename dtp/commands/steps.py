"""Steps that many commands share: reading a spec, checking outputs, and ending with a design."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer
from typer import Option

import dtp
from dtp.base.errors import Interrupted
from dtp.base.writing import check_suffix, check_writable
from dtp.commands.output import print_figures, say_what_was_read

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
DesignOut = Annotated[Path | None, Option(help="Write the design to this .json or .csv file.")]


def loaded_spec(source: str) -> "dtp.Spec":
    spec = dtp.load_spec(source)
    say_what_was_read(spec)
    return spec


def best_so_far(work: Callable[[], _Result]) -> _Result:
    """Return what the work gives or, after Ctrl-C or SIGTERM, what it had by then."""
    try:
        return work()
    except Interrupted as stopped:
        log.warning("interrupted; this is the best that was found so far")
        return stopped.result


def check_outputs(out: Path | None, plot: Path | None = None, *suffixes: str) -> None:
    """Check that the outputs can be written before the work starts, so that a bad path loses
    nothing.
    """
    if out:
        if suffixes:
            check_suffix(out, *suffixes)
        check_writable(out)
    if plot:
        from dtp.plots.patterns import check_plot_path

        check_plot_path(plot)


def finish(
    design: "dtp.Design", out: Path | None, plot: Path | None, as_json: bool, **first: object
) -> None:
    if out:
        design.save(out)
    if plot:
        from dtp.plots.patterns import plot_design, save_figure

        save_figure(plot_design(design), plot)
    print_figures(first | design.figures(), as_json)
    raise typer.Exit(0 if design.acceptable else 1)
