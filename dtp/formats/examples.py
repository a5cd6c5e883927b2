"""The example files that ship with dtp, by name."""

from importlib.util import find_spec
from pathlib import Path

from dtp.base.errors import InputError

SPECS, SCENARIOS = "lookup_tables", "sim"


def examples(package: str = SPECS) -> dict[str, Path]:
    """The package is found, not imported: the core depends on neither."""
    found = find_spec(package)
    places = (found.submodule_search_locations if found else None) or []
    return {path.stem: path for at in places for path in sorted(Path(at).glob("examples/*.toml"))}


def file_or_example(source: str | Path, package: str = SPECS, folder: Path = Path()) -> Path:
    path, known = folder / source, examples(package)
    try:
        if path.is_file() or (path.exists() and str(source) not in known):
            return path
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if str(source) in known:
        return known[str(source)]
    raise InputError(f"{path}: no such file, and no such example. Examples: {', '.join(known)}")
