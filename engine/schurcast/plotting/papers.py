"""The figures of the four papers: what a published model is made of, and the experiments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.plotting.figures import (
    DATA_COLOUR,
    MARK_COLOUR,
    MODEL_COLOUR,
    band_colour,
    envelope,
    finish,
    new_figure,
)
from schurcast.types import FilePath, Floats

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PALE_COLOUR = "#a9b1ba"
_HEIGHT = 7.0  # inches, of a model's figure
_CHART_HEIGHT = 2.3
_MOST_LINES = 100  # of trials or periods; more would only be ink
_SHOWN_HORIZONS = 5  # of the past, before a null space's forecast


def _line(axes: Axes, first: float, values: Floats, **style: object) -> None:
    shown = envelope(values)
    axes.plot(first + shown, values[shown], **{"color": DATA_COLOUR, "lw": 0.9, **style})  # type: ignore[arg-type]


def _legend(axes: Axes) -> None:
    """Above the axes, where it hides nothing."""
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=5,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1,
    )


def _three_axes(path: FilePath | None, title: str | None) -> tuple[Figure, Axes, Axes, Axes]:
    """A wide one for the series, above a left and a right one that count something."""
    figure = new_figure(path, _HEIGHT, title)
    axes = figure.subplot_mosaic("TT;LR")
    axes["L"].locator_params(axis="x", integer=True)
    return figure, axes["T"], axes["L"], axes["R"]


def _finish(figure: Figure, path: FilePath | None) -> Figure:
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            _legend(axes)
    return finish(figure, path)


def plot_expansion(
    *,
    values: Floats,
    curve: Floats,
    omega: Floats,
    amplitude: Floats,
    relative_residuals: Floats,
    tol: float,
    path: FilePath | None,
    title: str | None,
) -> Figure:
    """`curve` is the model from the first value to beyond the last."""
    figure, top, left, right = _three_axes(path, title)
    samples = len(values)
    _line(top, 1, values, label="data", lw=1.6, color=_PALE_COLOUR)
    _line(top, 1, curve[:samples], color=MODEL_COLOUR, label="model")
    _line(top, samples, curve[samples - 1 :], color=MARK_COLOUR, label="forecast")
    top.set(xlabel="sample", ylabel="value")

    columns = np.arange(1, len(relative_residuals) + 1)
    left.plot(columns, relative_residuals, ".-", color=MODEL_COLOUR, lw=0.8)
    left.axhline(tol, color=MARK_COLOUR, ls=":", label="tolerance")
    left.set(xlabel="columns of the model", ylabel="|residual| / |data|", yscale="log")

    right.vlines(omega, 0, amplitude, color=MODEL_COLOUR)
    right.set(xlabel="frequency (radians a sample)", ylabel="amplitude", xlim=(-0.05, np.pi + 0.05))
    right.set_ylim(bottom=0)
    return _finish(figure, path)


def plot_period_sums(
    *,
    values: Floats,
    sums: Floats,
    next_sum: float,
    shapes: Floats,
    shape: Floats,
    path: FilePath | None,
    title: str | None,
) -> Figure:
    """The top is the paper's Figure 1."""
    figure, top, left, right = _three_axes(path, title)
    _line(top, 1, values, label="data")
    ahead = np.append(values[-1], next_sum * shape)
    _line(top, len(values), ahead, color=MARK_COLOUR, label="forecast: next sum times shape")
    top.set(xlabel="sample", ylabel="value")

    left.plot(np.arange(1, len(sums) + 1), sums, ".-", color=DATA_COLOUR, lw=0.8, label="sums")
    left.plot(len(sums) + 1, next_sum, "o", color=MARK_COLOUR, label="next sum")
    left.set(xlabel="period", ylabel="sum of the period")

    phase = np.arange(1, len(shape) + 1)
    past = right.plot(phase, shapes[-_MOST_LINES:].T, color=_PALE_COLOUR, lw=0.7)
    past[0].set_label("past shapes")
    right.plot(phase, shape, color=MARK_COLOUR, label="shape")
    right.set(xlabel="sample of the period", ylabel="value / sum")
    return _finish(figure, path)


def plot_null_space(
    *,
    values: Floats,
    singular_values: Floats,
    solutions: Floats,
    averaged: slice,
    path: FilePath | None,
    title: str | None,
) -> Figure:
    """`solutions` is (sizes from 1, steps), of which the rows `averaged` make the forecast."""
    figure, top, left, right = _three_axes(path, title)
    steps = solutions.shape[1]
    past = values[-_SHOWN_HORIZONS * steps :]
    ahead = np.arange(1, steps + 1)
    _line(top, 1 - len(past), past, label="data")
    each = top.plot(ahead, solutions[averaged].T, color=_PALE_COLOUR, lw=0.6)
    each[0].set_label("each size that is averaged")
    top.plot(ahead, solutions[averaged].mean(axis=0), color=MARK_COLOUR, label="forecast")
    top.set(xlabel="step after the last sample", ylabel="value")

    # The paper counts the singular vectors from the weakest.
    left.plot(np.arange(1, len(singular_values) + 1), singular_values[::-1], color=DATA_COLOUR)
    left.set(xlabel="size of the null space", ylabel="its largest singular value")
    if singular_values.any():
        left.set_yscale("log")
    sizes = np.arange(1, len(solutions) + 1)
    for code, step in enumerate((1, steps // 3, steps)):
        right.plot(
            sizes, solutions[:, step - 1], color=band_colour(code), lw=0.8, label=f"step {step}"
        )
    # The smallest null spaces give wild solutions, which would flatten the others.
    shown = np.append(past, solutions[averaged])
    margin = np.ptp(shown) / 2 or 1.0
    right.set_ylim(shown.min() - margin, shown.max() + margin)
    right.set(xlabel="size of the null space", ylabel="solution")
    for axes, label in ((left, "averaged sizes"), (right, None)):
        ends = averaged.start + 0.5, averaged.stop + 0.5
        axes.axvspan(*ends, color=MARK_COLOUR, alpha=0.2, lw=0, label=label)
    return _finish(figure, path)


def plot_skeleton(
    *,
    window: Floats,
    skeleton: Floats,
    trials: pd.DataFrame,
    determinants: Floats,
    path: FilePath | None,
    title: str | None,
) -> Figure:
    """The paper's Figures 3, 2 and 5."""
    figure, top, left, right = _three_axes(path, title)
    from matplotlib.patches import Ellipse  # now that new_figure has asked for the extra

    last = len(window) - 1
    kept = trials[~trials["deleted"]]
    deleted = trials[trials["deleted"]]
    forecast = kept["forecast"].mean()
    top.plot(window, ".-", color=DATA_COLOUR, lw=1.8, label="data")
    top.plot(skeleton, "--", color=MODEL_COLOUR, label="skeleton")
    for part, colour, style, label in (
        (kept, _PALE_COLOUR, "-", "kept trials"),
        (deleted, DATA_COLOUR, ":", "deleted trials"),
    ):
        ends = [[window[-1], end] for end in part["forecast"][:_MOST_LINES]]
        for index, pair in enumerate(ends):
            name = None if index else label
            top.plot([last, last + 1], pair, style, color=colour, lw=0.7, label=name)
    top.plot(last + 1, forecast, "o", color=MARK_COLOUR, label="forecast")
    # Wild trials would flatten the data. The right panel shows where they all end.
    shown = np.concatenate([window, skeleton, [forecast]])
    margin = np.ptp(shown) / 2 or 1.0
    top.set_ylim(shown.min() - margin, shown.max() + margin)
    top.set(xlabel="sample of the base fragment", ylabel="value")

    left.plot(determinants, ".-", color=DATA_COLOUR, lw=0.8)
    left.axvline(last // 2, color=MARK_COLOUR, ls=":", label=f"n = {last // 2}")
    left.set(xlabel="n (the Hankel minor has n + 1 rows)", ylabel="|determinant|")
    if determinants.any():
        left.set_yscale("log")

    # The circle of the kept trials is an ellipse in the data's units.
    cloud = trials[["total_correction", "forecast"]].to_numpy()
    width, height = 2 * kept["distance"].max() * cloud.std(axis=0)
    centre = tuple(cloud.mean(axis=0))
    right.add_patch(Ellipse(centre, width, height, fill=False, color=_PALE_COLOUR))
    right.plot(kept["total_correction"], kept["forecast"], ".", color=MODEL_COLOUR, label="kept")
    right.plot(
        deleted["total_correction"], deleted["forecast"], "x", color=DATA_COLOUR, label="deleted"
    )
    right.plot(*centre, "+", color=MARK_COLOUR, ms=14, mew=2, label="centre")
    right.set(xlabel="sum of |corrections|", ylabel="forecast of the trial")
    return _finish(figure, path)


class Chart(NamedTuple):
    """Lines by name, each with the x of its first value. The first line is the data."""

    title: str
    lines: Mapping[str, tuple[int, Floats]]
    xlabel: str = "sample"
    ylabel: str = "value"
    is_log: bool = False


def plot_charts(charts: Sequence[Chart], columns: int, path: FilePath, title: str) -> Figure:
    rows = -(-len(charts) // columns)
    figure = new_figure(path, _CHART_HEIGHT * rows + 0.6, title)
    colours = (DATA_COLOUR, MARK_COLOUR, MODEL_COLOUR, band_colour(2))
    for index, chart in enumerate(charts):
        axes = figure.add_subplot(rows, columns, index + 1)
        for colour, (name, (first, values)) in zip(colours, chart.lines.items(), strict=False):
            _line(axes, first, values, color=colour, label=name if len(chart.lines) > 1 else None)
        # The legend takes the line below the title.
        axes.set_title(chart.title, loc="left", fontsize="medium", pad=6 + 10 * (columns > 1))
        axes.set(
            xlabel=chart.xlabel, ylabel=chart.ylabel, yscale="log" if chart.is_log else "linear"
        )
    return _finish(figure, path)
