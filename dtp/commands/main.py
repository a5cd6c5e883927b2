"""The `dtp` command. Each package's commands join it through the `dtp.commands` entry points."""

import gc
import logging
import signal
import sys
from importlib.machinery import PathFinder
from importlib.metadata import entry_points, version
from importlib.util import module_from_spec
from pathlib import Path
from typing import Annotated

import typer

from dtp.base.errors import DtpError
from dtp.base.logs import set_up_logging
from dtp.base.writing import guarding_inputs

BAD_INPUT = 2
_OBJECTS_OF_A_START = 300_000


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"dtp {version('dtp')}")
        raise typer.Exit


def _import_own_package(name: str) -> None:
    """Import a package from beside dtp, as a user's own `sim.py` may come first on the path."""
    found = (
        None
        if name in sys.modules
        else PathFinder.find_spec(name, [str(Path(__file__).parents[2])])
    )
    if found and found.loader:
        sys.modules[name] = module_from_spec(found)
        found.loader.exec_module(sys.modules[name])


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )

    @app.callback()
    def root(
        _: Annotated[
            bool,
            typer.Option(
                "--version", callback=_print_version, is_eager=True, help="Show the version."
            ),
        ] = False,
    ) -> None:
        """Thin phased arrays in real time. Start with `dtp demo`.

        Exit status: 0 done; 1 the result is not acceptable or a check failed; 2 bad input.
        """

    for entry in entry_points(group="dtp.commands"):
        _import_own_package(entry.module.partition(".")[0])
        app.add_typer(entry.load())
    return app


def _collect_late() -> None:
    """Put off the first garbage collection.

    Importing makes many objects and little garbage; looking for it is a tenth of a start.
    """
    usual = gc.get_threshold()

    def back_to_usual(_phase: str, _info: dict[str, int]) -> None:
        gc.set_threshold(*usual)
        gc.callbacks.remove(back_to_usual)

    gc.set_threshold(_OBJECTS_OF_A_START)
    gc.callbacks.append(back_to_usual)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    set_up_logging("plain")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # end as cleanly as on Ctrl-C
    _collect_late()
    try:
        with guarding_inputs():
            build_app()(prog_name="dtp")
    except DtpError as error:
        logging.getLogger(__name__).error("%s", error)
        sys.exit(BAD_INPUT)
    finally:
        gc.freeze()  # or Python would go through every object once more as it exits
