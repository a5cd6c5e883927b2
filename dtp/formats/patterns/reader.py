"""Element pattern files. The content tells the format; plain columns are what is left."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from types import ModuleType

from dtp.base.errors import InputError
from dtp.formats.patterns import solvers
from dtp.formats.patterns.columns import Values, read_pattern_table
from dtp.formats.patterns.grid import PatternFile, PatternRows, to_grid
from dtp.formats.patterns.solvers import grasp_cut
from dtp.formats.sheets.cells import plain
from dtp.formats.text.decoding import read_text
from dtp.formats.text.foreign import refuse_foreign

_MOST_MEGABYTES = 320  # two million rows as CST writes them


def read_pattern(
    path: Path,
    values: Values | None = None,
    columns: Sequence[str] = (),
    cut_set: int | None = None,
) -> PatternFile:
    """Read a pattern file of any format.

    `values` and `columns` are for plain columns, and `cut_set` for GRASP's cuts.
    """
    return to_grid(path, _rows(path, values, columns, cut_set))


def _rows(
    path: Path, values: Values | None, columns: Sequence[str], cut_set: int | None
) -> PatternRows:
    """Read a file's rows. On returning, the text is freed before the grid is made."""
    text = plain(read_text(path, _MOST_MEGABYTES))
    if cut_set is not None:
        if not grasp_cut.recognises(path, text):
            raise InputError(f"{path}: is not a GRASP .cut file, so leave out cut_set")
        return grasp_cut.read(path, text, cut_set)
    if solver := solver_of(path, text):
        return solver.read(path, text)
    refuse_foreign(path, text)
    return read_pattern_table(path, text, values, columns)


def solver_of(path: Path, text: str) -> ModuleType | None:
    """Return the reader of the solver that wrote the file, if one did."""
    modules = (
        import_module(f"{solvers.__name__}.{each.name}") for each in iter_modules(solvers.__path__)
    )
    return next((each for each in modules if each.recognises(path, text)), None)
