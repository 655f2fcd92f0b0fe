"""What all figures share. Long series are thinned to what the pixels can show."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.files.output import atomic, check_writable
from schurcast.types import Array, FilePath, Floats, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DATA_COLOUR, MODEL_COLOUR, MARK_COLOUR = "#39424e", "#1f77b4", "#d9541e"
_BAND_COLOURS = ("#39424e", "#e69f00", "#009e73", "#cc79a7", "#7a4fb5", "#8c564b", "#b8b800")
COLUMNS, _ROWS = 2000, 600  # cells of the thinning, finer than the pixels
_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


def band_colour(code: int) -> str:
    return _BAND_COLOURS[code % len(_BAND_COLOURS)]


def check_plot_path(path: FilePath) -> None:
    optional("matplotlib", "A plot", "plot")
    if check_writable(path).suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot write a plot as {path}; end the name in .png, .svg or .pdf.")


def new_figure(path: FilePath | None, height: float, title: str | None) -> Figure:
    """Without a path it belongs to pyplot, so that notebooks and `show()` display it."""
    module = optional(
        "matplotlib.pyplot" if path is None else "matplotlib.figure", "A plot", "plot"
    )
    if path is not None:
        check_plot_path(path)
    figure = (module.figure if path is None else module.Figure)(
        figsize=(10, height), layout="constrained"
    )
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def finish(figure: Figure, path: FilePath | None) -> Figure:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        if isinstance(locator := axes.xaxis.get_major_locator(), AutoDateLocator):
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if path is not None:
        with atomic(path) as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)
    return figure


def envelope(values: Floats) -> Integers:
    """The positions of the lowest and the highest value in each column of cells."""
    if len(values) <= 2 * COLUMNS:
        return np.arange(len(values))
    size = math.ceil(len(values) / COLUMNS)
    picked = [0, len(values) - 1]
    for first in range(0, len(values), size):
        run = values[first : first + size]
        picked += (
            [first]
            if np.isnan(run).all()
            else [first + int(np.nanargmin(run)), first + int(np.nanargmax(run))]
        )
    return np.unique(picked)


def visible(x: Floats, y: Floats) -> Integers:
    """One point for each cell that holds any, so that no outlier is lost."""
    if len(x) <= 20 * COLUMNS:
        return np.arange(len(x))
    column, row = (
        ((v - v.min()) * (n / (np.ptp(v) or 1))).astype(np.int64)
        for v, n in ((x, COLUMNS // 2), (y, _ROWS // 2))
    )
    owner = np.full((COLUMNS + 1) * (_ROWS + 1), -1)
    owner[column * (_ROWS + 1) + row] = np.arange(len(x))
    return owner[owner >= 0]


def draw_points(
    axes: Axes,
    x: Floats,
    y: Floats,
    stamps: Callable[[Floats], Array] = lambda x: x,
    crowd: int = 0,
    **style: Any,
) -> None:
    """`crowd`: the number of points in these axes, if there are others."""
    shown = visible(x, y)
    size = float(np.clip(130 / math.sqrt(max(len(x), crowd, 1)), 1.2, 5))
    style = {"color": DATA_COLOUR, "ms": size, "mew": 0, "rasterized": len(shown) > 5000, **style}
    axes.plot(stamps(x[shown]), y[shown], ".", **style)
