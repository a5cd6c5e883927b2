"""Read a design back from its file."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from dtp.base.errors import InputError
from dtp.base.validation import check_kind, shorten
from dtp.formats.sets.reader import read_any_set
from dtp.formats.specs.reader import load_spec
from dtp.formats.text.decoding import read_text
from dtp.model.design import NEWEST_FORMAT, Design, Progress
from dtp.model.spec import Spec
from dtp.search.offline.thinning import as_design

_MOST_MEGABYTES = 64
_SAME_DB = 0.05


def load_design(path: str | Path, spec: Spec | None = None) -> Design:
    """Read the JSON file at `path`, from `Design.save` or `dtp thin`, and measure its set again.

    `spec` is needed only if the array was given by files, such as patterns or wiring.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> design = dtp.thin(spec, evaluations=2000)
    >>> design.save("design.json")
    >>> bool((dtp.load_design("design.json").on == design.on).all())
    True
    """
    if not isinstance(path, str | Path):
        raise InputError(f"path: should be a file's name, not {shorten(path)}")
    path = Path(path)
    try:
        saved = json.loads(read_text(path, _MOST_MEGABYTES))
        if saved["format"] != "dtp-design":
            raise ValueError(f"its format is {shorten(saved['format'])}")
        if saved["version"] > NEWEST_FORMAT:
            raise ValueError("its format is newer; upgrade dtp")
        if saved.get("blanked"):
            raise ValueError(f"it is blanked, and holds no set: {saved['reason']}")
        history = {name: saved[name] for name in ("algorithm", "seed", "seconds", "evaluations")}
        history["convergence"] = tuple(Progress(**point) for point in saved["convergence"])
        history |= {name: saved.get(name) for name in ("bound_db", "bound_lobes", "objective")}
        history["objective_db"], psll_db = saved["objective_db"], float(saved["psll_db"])
        own_spec = spec or _spec_in(saved)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: is not a design file of `dtp thin`: {cause}") from None
    needs_its_spec = InputError(f"{path}: does not hold its whole array; give its spec too")
    if own_spec is None:
        raise needs_its_spec
    check_kind("spec", own_spec, Spec)
    given = read_any_set(own_spec, path)
    assert given.demand
    design = as_design(given.spec, given.on, given.demand, *given.setting_for(given.demand.scan))
    is_as_saved = (
        abs(design.psll_db - psll_db) < _SAME_DB and design.acceptable == saved["acceptable"]
    )
    if spec is None and not is_as_saved:
        raise needs_its_spec
    return replace(design, **history)


def _spec_in(saved: dict[str, Any]) -> Spec | None:
    """Return the spec that a design file holds, or None.

    An older file has only the positions, which serve for an ideal array.
    """
    if (sections := saved.get("spec", {})) is None or (not sections and "hardware" in saved):
        return None
    array = {"positions": saved["positions"], "check_spacing": False} | sections.get("array", {})
    sections = sections or {"thinning": {"active": saved["active"], "max_beam_growth": 100}}
    return load_spec(sections | {"array": array, "hardware": saved.get("hardware", {})})
