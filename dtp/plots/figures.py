"""Figures that need no pyplot, and that a notebook still shows."""

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dtp.base.errors import InputError
from dtp.base.validation import shorten


class _ShownFigure(Figure):
    """A figure that shows itself in a notebook, which draws a plain one only once pyplot has been
    used."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def new_figure(width_in: float, height_in: float) -> Figure:
    return _ShownFigure(figsize=(width_in, height_in), layout="constrained")


def figure_of(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True) if isinstance(ax, Axes) else None
    if figure is None:
        raise InputError(f"ax: should be matplotlib's Axes, not {shorten(ax)}")
    return figure


def axes_or_new(ax: Axes | None, width_in: float, height_in: float) -> tuple[Figure, Axes]:
    if ax is not None:
        return figure_of(ax), ax
    figure = new_figure(width_in, height_in)
    return figure, figure.subplots()
