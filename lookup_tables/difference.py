"""What differs between two tables: in the spec, the entries and the cover."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from dtp.base.validation import check_kind
from dtp.formats.tables.table_file import make_header
from dtp.model.table import Table, lookup_of, patches_of
from lookup_tables.inheritance import numbers_by_demand
from lookup_tables.quality import range_of, toggles_between
from lookup_tables.survey import Survey

_SAME_DB = 0.005
_LONGEST_SHOWN = 200  # characters of a value
_ENTRIES_LISTED = 1000
_OF_JSON = {
    "description": "",
    "extras": "hardware.",
    "feed": "",
    "hardware": "hardware.",
    "power": "power.",
}


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, dict):
        yield name.rstrip(".").removeprefix("sections."), value
        return
    for key, inner in value.items():
        yield from _flattened(f"{name}{key}.", inner)


def _facts(table: Table) -> dict[str, Any]:
    """Return each key of a table's spec. An array stands as its bytes."""
    facts: dict[str, Any] = {}
    for name, stored in make_header(table.spec, table.algorithm, "", table.seed).items():
        if name in _OF_JSON:
            facts |= _flattened(_OF_JSON[name], json.loads(stored))
        elif name != "version":
            facts[name] = stored
    tolerances = table.spec.antenna.feed.hardware.tolerances.model_dump()
    control = table.spec.antenna.feed.control
    # A table of an older format leaves these out, which is no difference.
    facts |= {f"hardware.{name}": value for name, value in tolerances.items()}
    facts |= {
        "hardware.phase_trim_deg": control.phase_trim_deg,
        "gain_step_db": control.gain_step_db,
    }
    return {name: value for name, value in facts.items() if value not in (None, [], "")}


def _spec_changes(before: Table, after: Table) -> dict[str, str]:
    def shown(value: Any) -> str:
        return "none" if value is None else json.dumps(value)

    old, new = _facts(before), _facts(after)
    changes = {}
    for name in dict.fromkeys([*old, *new]):
        if (pair := (old.get(name), new.get(name)))[0] != pair[1]:
            is_long = any(isinstance(x, bytes) or len(shown(x)) > _LONGEST_SHOWN for x in pair)
            how = "added" if pair[0] is None else "removed" if pair[1] is None else "changed"
            changes[name] = how if is_long else " to ".join(map(shown, pair))
    return changes


def _entry_changes(before: Table, after: Table) -> dict[str, Any]:
    """Return the changes between two tables' entries, which are matched by their demands."""
    old, new = numbers_by_demand(before), numbers_by_demand(after)
    pairs = [(old[key], number) for key, number in new.items() if key in old]
    was, now = np.array(pairs, int).reshape(-1, 2).T
    figures: dict[str, Any] = {
        "entries_added": len(new) - len(pairs),
        "entries_removed": len(old) - len(pairs),
        "entries_in_both": len(pairs),
    }
    if before.spec.antenna.size != after.spec.antenna.size:
        return figures | {"entries_changed": len(pairs)}
    toggles = toggles_between(before.masks[was], after.masks[now])
    is_changed = toggles > 0
    for one, other in ((before.trims, after.trims), (before.attenuations, after.attenuations)):
        if one is not None or other is not None:
            codes = (0 if one is None else one[was]), (0 if other is None else other[now])
            is_changed |= np.not_equal(*codes).any(axis=1)
    rises = {
        name: after.column(name)[now] - before.column(name)[was]
        for name in ("psll_db", "notch_db", "acceptable")
    }
    has_beams = ~(before.blanked[was] | after.blanked[now])
    has_moved = (np.abs(list(rises.values())) > _SAME_DB).any(axis=0)
    return figures | {
        "entries_changed": int(is_changed.sum()),
        "entries_with_other_levels": int(has_moved.sum()),
        "became_acceptable": int((rises["acceptable"] > 0).sum()),
        "became_unacceptable": int((rises["acceptable"] < 0).sum()),
        "toggles": range_of(toggles[is_changed]),
        "psll_rise_db": range_of(rises["psll_db"][has_moved & has_beams]),
        "notch_rise_db": range_of(rises["notch_db"][has_moved & has_beams]),
        "first_changed": now[is_changed][:_ENTRIES_LISTED].tolist(),
    }


def _cover_changes(before: Table, after: Table) -> dict[str, Any]:
    if not (before.spec.grid.cover or after.spec.grid.cover):
        return {}
    old, new = (set(lookup_of(table).sets) for table in (before, after))
    patches = [[each[:4] for each in patches_of(table)] for table in (before, after)]
    return {
        "cover_changed": patches[0] != patches[1],
        "sets_kept": len(old & new),
        "sets_added": len(new - old),
        "sets_removed": len(old - new),
        "covered_percent": [
            Survey(table).covered_percent if table.spec.grid.cover else None
            for table in (before, after)
        ],
    }


def table_diff(before: Table, after: Table) -> dict[str, Any]:
    """Return what differs from `before` to `after`, as JSON values. `same` is true if nothing does.

    `spec` says what became of each key that differs. `toggles` is over the entries whose sets
    changed, and `first_changed` has the numbers in `after` of up to 1,000 of them.

    >>> table = dtp.load_table("line100.dtp")
    >>> lookup_tables.table_diff(table, table)["same"]
    True
    """
    check_kind("before", before, Table)
    check_kind("after", after, Table)
    figures = {"spec": _spec_changes(before, after)} | _entry_changes(before, after)
    figures |= _cover_changes(before, after)
    signs = ["spec", "cover_changed", "entries_with_other_levels"]
    signs += ["entries_added", "entries_removed", "entries_changed"]
    same = not any(figures.get(name) for name in signs)
    return {"same": same, "checksums": [before.checksum, after.checksum]} | figures
