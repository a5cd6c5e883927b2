"""The account of a sheet: what became of every line and every column that holds anything."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtp.base.arrays import Ints
from dtp.base.validation import shorten

log = logging.getLogger(__name__)
LEFT = "not read"
_MOST_SHOWN = 8
_kept: ContextVar[list["Account"] | None] = ContextVar("accounts", default=None)


class Account(NamedTuple):
    path: Path
    what: str
    lines: dict[str, Sequence[int] | Ints]
    """The lines' numbers, by what they were taken for."""
    columns: list[tuple[str, str]]
    """Each column's heading or place, and what it was read as."""

    def figures(self) -> dict[str, Any]:
        lines = {role: _ranges(numbers) for role, numbers in self.lines.items() if len(numbers)}
        return {"file": f"{self.path.name}: {self.what}", "lines": lines, "columns": self.columns}

    def report(self, option: str) -> None:
        """Warn of what was left. `option` is where users name the columns."""
        if (kept := _kept.get()) is not None:
            kept.append(self)
        if len(lines := self.lines.get(LEFT, ())):
            log.warning(
                "%s, line %s: is not a data row, and is not read", self.path, _ranges(lines)
            )
        if left := [heading for heading, role in self.columns if role == LEFT]:
            listed = ", ".join(left[:_MOST_SHOWN]) + " and more" * (len(left) > _MOST_SHOWN)
            subject = f"columns {listed} are" if left[1:] else f"column {listed} is"
            log.warning("%s: the %s not read; %s can name or skip each", self.path, subject, option)


def column_label(place: int, heading: str) -> str:
    return shorten(heading) if heading else str(place + 1)


@contextmanager
def accounts() -> Iterator[list[Account]]:
    """Gather the accounts of the sheets that are read within the block."""
    kept: list[Account] = []
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)


def _ranges(numbers: Sequence[int] | Ints) -> str:
    runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1)[:_MOST_SHOWN] + 1)
    shown = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:_MOST_SHOWN]]
    return ", ".join(shown) + f" and {len(runs[-1]):,} more" * (len(runs) > _MOST_SHOWN)
