"""Results go to stdout, and progress to stderr."""

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dtp.model.spec import Spec

_LOG_EVERY_SECONDS = 5.0
_DRAW_EVERY_SECONDS = 0.1


def as_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.2f}" if abs(value) >= 1 or value == 0 else f"{value:.3g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value)) or "-"
    if isinstance(value, Mapping):
        inner = (
            (k, f"({as_text(v)})" if isinstance(v, Mapping) else as_text(v))
            for k, v in value.items()
        )
        return ", ".join(f"{key} {text}" for key, text in inner)
    return "-" if value is None else "".join(c if c.isprintable() else "?" for c in str(value))


def print_json(value: Any) -> None:
    print(json.dumps(value))


def print_figures(figures: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        return print_json(figures)
    shown = {name: value for name, value in figures.items() if value not in (None, [], {})}
    shown.pop("element_duty", None)  # a plot shows it better
    width = max(map(len, shown))
    for name, value in shown.items():
        print(f"{name:<{width}}  {as_text(value)}")


def print_table(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    lines = [list(headings), *([as_text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        rest = (cell.rjust(width) for cell, width in zip(line[1:], widths[1:], strict=True))
        print("  ".join([line[0].ljust(widths[0]), *rest]))


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a progress callback, which draws a bar on a terminal, and else prints a few lines."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    terminal = sys.stderr.isatty()
    # No refresh thread: workers are forked while the bar is shown.
    bar = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        redirect_stdout=False,
        disable=not terminal,
        speed_estimate_period=120,
    )
    task = bar.add_task(label, total=None)
    shown = time.monotonic()

    def update(done: int, total: int) -> None:
        nonlocal shown
        bar.update(task, completed=done, total=total)
        pause = _DRAW_EVERY_SECONDS if terminal else _LOG_EVERY_SECONDS
        if time.monotonic() - shown >= pause or done == total:
            shown = time.monotonic()
            left = bar.tasks[0].time_remaining
            bar.refresh()
            if not terminal:
                rest = f", about {left:.0f} s left" if left else ""
                print(f"{label}: {done:,} of {total:,}{rest}", file=sys.stderr, flush=True)

    if terminal:
        with bar:
            yield update
    else:
        yield update


def say_what_was_read(spec: "Spec") -> None:
    from dtp.formats.checking.describe import array_in_words

    logging.getLogger(__name__).info("Array: %s.", array_in_words(spec.antenna, spec.origin))
